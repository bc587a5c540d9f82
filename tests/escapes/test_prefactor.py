"""Prefactors against closed forms, and their absence where the formula does not hold."""

from dataclasses import replace

import numpy as np
import pytest

import crnscape
from crnscape.escapes.cycles.ripple import log_correction
from crnscape.escapes.transport import riccati
from tests.fixed_points.networks import builder
from tests.master_equation import chain_log_time, schlogl
from tests.support import reference

FROM_ONE, FROM_THREE = 0.12582, 0.29239
# From 1 without falling factorials: birth(1)·sqrt(U″(1)·|U″(2)|)/2π, with U′ = ln(death/birth).
PLAIN = 12 * np.sqrt(2 / 12 / 30) / (2 * np.pi)


@pytest.mark.parametrize("tolerance", [1e-8, 1e-3])
@pytest.mark.parametrize(("start", "expected"), [(1, FROM_ONE), (3, FROM_THREE)])
def test_one_compartment(start, expected, tolerance):
    path = crnscape.escape(crnscape.load("schlogl1"), [start], [2], tolerance=tolerance)
    assert path.prefactor == pytest.approx(expected, rel=2.5e-3)


def test_toggle():
    model = crnscape.load("toggle")
    found = [
        crnscape.escape(model, want["stable"], want["saddle"]).prefactor for want in reference("toggle")["escapes"]
    ]
    assert found == pytest.approx([0.0565, 0.0414], rel=0.02)


@pytest.mark.parametrize("other", [1, 3])
def test_an_uncoupled_copy_changes_nothing(other):
    path = crnscape.escape(crnscape.load("schlogl2", {"d": 0}), [1, other], [2, other])
    assert path.prefactor == pytest.approx(FROM_ONE, rel=5e-3)


@pytest.mark.parametrize("speed", [0.3, 3.0, 1e6])
def test_a_change_of_coordinates_changes_nothing(tmp_path, speed):
    """An independent Poisson species Y, slower or far faster than X, and then the same in X and Z = X + Y."""
    plain = "=> X; 6 + 6*X^2\nX => ; 11*X + X^3\n"
    mixed = "=> X + Z; 6 + 6*X^2\nX + Z => ; 11*X + X^3\n"
    mixed += f"=> Z; 5*{speed}\nZ => ; {speed}*(Z - X)\n"
    (tmp_path / "plain.ant").write_text(plain + "X = 1\n")
    (tmp_path / "mixed.ant").write_text(mixed + "X = 1; Z = 6\n")
    one = crnscape.escape(crnscape.load(tmp_path / "plain.ant"), [1], [2])
    assert one.prefactor == pytest.approx(PLAIN, rel=5e-3)
    with pytest.warns(crnscape.CrnscapeWarning):
        model = crnscape.load(tmp_path / "mixed.ant")
    assert crnscape.escape(model, {"X": 1, "Z": 6}, {"X": 2, "Z": 7}).prefactor == pytest.approx(
        one.prefactor, rel=5e-3
    )


@pytest.mark.parametrize("speed", [0.05, 1.0, 1e5])
def test_detailed_balance_with_a_slow_or_a_stiff_mode(tmp_path, speed):
    """Where the law is known, Eyring and Kramers give the prefactor without any path, from its values at the two ends.

    X trades with Y by the same laws by which it is born and dies, so Y is Poisson and independent of X. Then only the
    saddle's unstable eigenvalue differs from the case without Y, where it is 1.
    """
    text = f"=> X; 6 + 6*X^2\nX => ; 11*X + X^3\nX => Y; {speed}*(11*X + X^3)\nY => X; {speed}*Y*(6 + 6*X^2)\n"
    (tmp_path / "balanced.ant").write_text(text + "X = 1; Y = 1\n")
    path = crnscape.escape(crnscape.load(tmp_path / "balanced.ant"), [1, 1], [2, 1])
    jacobian = [[1 + speed, 30 * speed], [-speed, -30 * speed]]
    growth = np.linalg.eigvals(jacobian).real.max()
    assert path.prefactor == pytest.approx(growth * PLAIN, rel=5e-3)


def test_none_to_a_point_that_is_no_saddle():
    path = crnscape.escape(crnscape.load("schlogl1"), [1], [1.5])
    assert np.isnan(path.prefactor) and "saddle" in path.prefactor_caveat


@pytest.mark.parametrize("name", ["wilhelm_inflow", "selkov", "schlogl3"])
def test_finer_meshes_do_not_drift(name):
    """Errors of the implicit steps would add up with their number."""
    want, model = reference(name)["escapes"][1], crnscape.load(name)
    coarse, fine = (crnscape.escape(model, want["stable"], want["saddle"], tolerance=x) for x in (1e-8, 1e-12))
    assert fine.prefactor == pytest.approx(coarse.prefactor, rel=1e-3)


def test_a_fast_equilibrium_has_a_limit(tmp_path):
    """Far from detailed balance, a stiff mode needs several halvings of the mesh."""
    text = "=> P; 0.2 + 12*D/(20 + D)\nP => ; P\n2 P -> D; fast*(P^2 - D)\nfast = 1; P = 1; D = 1\n"
    (tmp_path / "dimer.ant").write_text(text)
    models = (crnscape.load(tmp_path / "dimer.ant", {"fast": fast}) for fast in (1e3, 1e4))
    slower, faster = (crnscape.heteroclinic_network(model).escapes.prefactor.tolist() for model in models)
    assert faster == pytest.approx(slower, rel=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_the_riccati_equation_keeps_a_stiff_rest_whatever_its_rounding(seed):
    """G = −2A is at rest where D = 1 and A is symmetric. An inverse is symmetric only to its rounding."""
    rng, rates = np.random.default_rng(seed), np.array([0.01, 1, 1e5])
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    A = np.tile(-(turn * rates) @ turn.T, (30, 1, 1))
    skew = np.triu(np.full((3, 3), 1e-2), 1)
    G = riccati(10.0 * np.arange(30), A, np.tile(np.eye(3), (30, 1, 1)), 0 * A, -2 * A[0] + skew - skew.T, 4)
    assert np.linalg.eigvalsh(G[-1]) == pytest.approx(2 * rates, rel=1e-2)


@pytest.mark.parametrize("order", [1, 2])
def test_the_riccati_equation_converges_at_its_order(order):
    """dG/dt = −G² has the solution G₀(1 + t·G₀)⁻¹. The first step is of order 1, which limits the whole to 2."""
    first, errors = np.array([[2.0, 1], [1, 3]]), []
    for points in (101, 201):
        D = np.tile(np.eye(2), (points, 1, 1))
        G = riccati(np.linspace(0, 1, points), 0 * D, D, 0 * D, first, order)
        errors.append(np.abs(G[-1] - first @ np.linalg.inv(np.eye(2) + first)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_the_prefactor_follows_from_its_logarithm():
    path = crnscape.escape(crnscape.load("schlogl1"), [1], [2])
    assert path.log_prefactor == pytest.approx(np.log(FROM_ONE), abs=2.5e-3)
    huge = replace(path, log_prefactor=2000.0)
    assert huge.has_prefactor and huge.log_prefactor == 2000 and np.isnan(huge.prefactor)
    given = crnscape.Escape(path.status, 1.0, 0.0, path.t, path.q, path.p, path.nep, path.weights, prefactor=0.1)
    assert (given.prefactor, given.log_prefactor) == (0.1, np.log(0.1))


def test_the_riccati_equation_restarts_where_its_coefficients_jump():
    """dG/dt = −D·G², so 1/G gains ∫D dt."""
    t, D = np.r_[np.linspace(0, 1, 201), np.linspace(1, 2, 201)], np.repeat([1.0, 5.0], 201)[:, None, None]
    assert riccati(t, 0 * D, D, 0 * D, np.ones((1, 1)), 4)[-1, 0, 0] == pytest.approx(1 / 7, rel=2e-4)


def test_the_riccati_equation_does_not_amplify_a_weakly_damped_oscillation_on_coarse_steps():
    """G = 2γ is at rest, and an offset from it decays as exp(−2γt) while it turns."""
    damping, points = 0.005, 1000
    A, D = (np.tile(m, (points, 1, 1)) for m in ([[-damping, 1], [-1, -damping]], np.eye(2)))
    first = 2 * damping * np.diag([1.001, 0.999])
    G = riccati(0.8 * np.arange(points), A, D, 0 * A, first, 4, coarse=points)
    assert G[-1] == pytest.approx(2 * damping * np.eye(2), abs=1e-8)


@pytest.mark.parametrize("inflow", [5.6152, 5.62, 5.7])
def test_the_rate_over_a_flat_saddle_is_right_at_every_volume(network, inflow):
    """The fold is at 5.6151. Without the correction, the times are up to ten times too long."""
    low, saddle, high = np.sort(np.roots([1, -6, 11, -inflow]).real)
    path = crnscape.escape(
        network(f"0 --{inflow}--> X", "X --11--> 0", "2 X --6--> 3 X", "3 X --1--> 2 X"), [low], [saddle]
    )
    for volume in (300, 3000, 30_000):
        chain = schlogl(np.arange(4 * volume), volume, inflow)
        log_time = volume * path.action - path.log_prefactor - log_correction(path, volume)
        assert log_time == pytest.approx(chain_log_time(*chain, round(low * volume), round(high * volume)), abs=0.06)


def test_the_far_barrier_of_a_flat_saddle_is_the_action_of_the_way_back():
    text = "-> U; 4/(1 + W^2) | U -> ; U | -> W; 3.235/(1 + U^2) | W -> ; W | U = 1 | W = 1"
    back, forth = sorted(crnscape.heteroclinic_network(builder(text)({})).solved.escapes, key=lambda one: one.action)
    assert forth.far_barrier == pytest.approx(back.action, rel=0.15) and back.action < 0.01 * forth.action
    assert log_correction(back, 100) == 0
