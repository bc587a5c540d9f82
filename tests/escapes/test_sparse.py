"""The escapes of large systems, against closed forms, reference values and the dense method."""

import numpy as np
import pytest
from scipy import integrate, linalg, optimize

from crnscape.diagnostics import has
from crnscape.escapes import solve
from crnscape.escapes.cycles.ripple import log_correction
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.prefactor import NO_SADDLE
from crnscape.escapes.result import Status
from crnscape.escapes.scheduler import OUT_OF_WORK
from crnscape.escapes.solve import solve_escape
from crnscape.escapes.sparse.prefactor import HALF_PINNED, SOFT
from crnscape.escapes.sparse.riccati import lyapunov
from crnscape.escapes.sparse.solve import SHIFTED
from crnscape.escapes.verify import defect_limit, eom_defect
from crnscape.model.system import System
from crnscape.readers.load import load
from tests.support import case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.errors.CrnscapeWarning")

SCHLOGL = "0 <=> X, 6.2, 11", "2 X <=> 3 X, 6, 1", "initial X = 1"
LOW, MIDDLE, HIGH = np.sort(np.roots([-1, 6, -11, 6.2]))
ONE_SITE = integrate.quad(lambda x: np.log((11 * x + x**3) / (6.2 + 6 * x * x)), HIGH, MIDDLE)[0]


def root(model, q):
    system = System.of(model, q)
    x = optimize.root(system.drift, system.coordinates(q), jac=system.jacobian, tol=1e-14).x
    assert np.abs(system.drift(x)).max() < 1e-11
    return system.amounts(x)


def nucleus(model, centre, d=2.0):
    """The low state of a row of Schlögl's sites, and its nucleus about this place."""
    distance = np.arange(len(model.species)) - centre
    return np.full(len(distance), LOW), root(model, LOW + 1.1 / np.cosh(distance / np.sqrt(d) / 1.9) ** 2)


def by_both_methods(monkeypatch, model, start, end):
    for is_sparse in (True, False):
        monkeypatch.setattr(solve, "_is_sparse", lambda *_, answer=is_sparse: answer)
        yield solve_escape(model, start, end)


def log_rate(escape, volume):
    power = escape.prefactor_power * np.log(volume)
    return escape.log_prefactor + power + log_correction(escape, volume) - volume * escape.action


@pytest.fixture(scope="module")
def ring():
    model = load(case("ring.crn"), {"N": 48})
    return model, solve_escape(model, *nucleus(model, 20))


def test_a_sliding_nucleus_has_the_reference_barrier_and_a_zero_mode(ring):
    _, escape = ring
    assert escape.status is Status.CONVERGED and escape.action == pytest.approx(0.04205577, rel=2e-6)
    assert escape.prefactor_power == 0.5


def test_a_ring_that_is_written_out_has_the_same_prefactor(ring):
    """Its slide comes from the symmetries of the reactions, and that of a lattice from its axes."""
    model = load(case("ring20.crn"))
    escape = solve_escape(model, *nucleus(model, 10))
    assert escape.status is Status.CONVERGED and escape.action == pytest.approx(0.04205537, rel=2e-6)
    assert (escape.log_prefactor, escape.prefactor_power) == (pytest.approx(ring[1].log_prefactor, abs=0.01), 0.5)


def test_a_chain_nucleates_at_its_end_and_in_its_bulk(network, ring):
    model = network("lattice chain 60", "diffuse X, 2", *SCHLOGL)
    at_end, within = (solve_escape(model, *nucleus(model, centre)) for centre in (-0.5, 30))
    assert (at_end.action, at_end.prefactor_power) == (pytest.approx(0.02102788, rel=2e-6), 0)
    assert log_rate(within, 300) == pytest.approx(log_rate(ring[1], 300), abs=0.01)


def test_a_slide_that_no_symmetry_explains_has_no_gaussian_prefactor(network):
    sites = [line.replace("X", f"X{i}") for i in range(41) for line in SCHLOGL]
    model = network(*sites, *(f"X{i} <=> X{i + 1}, 2, 2" for i in range(40)))
    escape = solve_escape(model, *nucleus(model, 20))
    assert escape.status is Status.CONVERGED and has(escape.prefactor_diagnostics, SOFT)


def test_all_sites_leave_the_high_state_together(ring):
    escape = solve_escape(ring[0], np.full(48, HIGH), np.full(48, MIDDLE))
    assert escape.status is Status.CONVERGED and has(escape.prefactor_diagnostics, NO_SADDLE)
    assert abs(escape.action - 48 * ONE_SITE) < escape.action_error < 1e-8 * escape.action


def test_a_symmetric_path_that_is_no_minimum_is_left(network):
    """From the low state, the uniform saddle is cheaper to reach by way of a droplet."""
    model = network("lattice ring 20", "diffuse X, 2", *SCHLOGL)
    uniform = 20 * integrate.quad(lambda x: np.log((11 * x + x**3) / (6.2 + 6 * x * x)), LOW, MIDDLE)[0]
    escape = solve_escape(model, np.full(20, LOW), np.full(20, MIDDLE), EscapeOptions(max_newton_steps=60))
    assert escape.action < 0.9 * uniform
    assert escape.status is Status.UNCONVERGED and has(escape.diagnostics, OUT_OF_WORK)


def test_either_position_of_a_nucleus_gives_the_better_path(network):
    model = network("lattice ring 24", "diffuse X, 1", *SCHLOGL)
    on_site, on_bond = (solve_escape(model, *nucleus(model, centre, 1.0)) for centre in (12, 11.5))
    assert has(on_site.diagnostics, SHIFTED) and not has(on_bond.diagnostics, SHIFTED)
    assert on_site.action == pytest.approx(on_bond.action, rel=1e-8)
    assert log_rate(on_site, 500) == pytest.approx(log_rate(on_bond, 500), abs=0.01)


def test_a_pinned_nucleus_has_the_gaussian_rate_at_a_large_volume(network, monkeypatch):
    model = network("lattice ring 10", "diffuse X, 0.6", "0 <=> X, 0.9, 4.2", "2 X <=> 3 X, 4.3, 1")
    saddle = root(model, np.roll([0.3, 0.3, 0.32, 0.4, 0.74, 1.51, 0.74, 0.4, 0.32, 0.3], 2))
    sparse, dense = by_both_methods(monkeypatch, model, np.full(10, 0.3), saddle)
    assert sparse.pinning and log_rate(sparse, 1e5) == pytest.approx(log_rate(dense, 1e5), abs=0.01)
    assert -log_rate(sparse, 106) - np.log(14) == pytest.approx(14.71, abs=0.36)  # sampled on 14 sites, to ± 0.18


# Each is a chain with its low state, and a rough nucleus at its first site.
CHAINS = {
    "two species and no detailed balance": (
        "diffuse X, 1; diffuse Y, 0.3; 0 <=> X, 6.3, 11; 2 X -> 2 X + Y, 5; Y -> 0, 5; Y -> Y + X, 6; X + Y -> Y, 1",
        lambda height: {"X": 1.21 + 0.7 * height, "Y": (1.21 + 0.7 * height) ** 2},
    ),
    "a fast promoter, conserved in each site": (
        "diffuse X, 1; 0 <=> X, 0.1, 1; G + 2 X <=> H, 1000, 1000; H -> H + X, 2.1; initial G = 1",
        lambda height: {"X": (x := 0.14 + 0.55 * height), "G": 1 / (1 + x * x), "H": x * x / (1 + x * x)},
    ),
}


@pytest.mark.parametrize("name", CHAINS)
def test_several_species_in_a_site_agree_with_the_dense_method(network, monkeypatch, name):
    text, profile = CHAINS[name]
    model = network("lattice chain 7", *text.split("; "))
    start, end = (
        root(model, np.array([profile(h)[name] for h in heights for name in model.lattice.species]))
        for heights in (np.zeros(7), 1 / np.cosh(0.4 * (np.arange(7) + 0.5)) ** 2)
    )
    sparse, dense = by_both_methods(monkeypatch, model, start, end)
    assert sparse.status is dense.status is Status.CONVERGED and sparse.action > 0
    assert sparse.action == pytest.approx(dense.action, abs=sparse.action_error + dense.action_error)
    assert sparse.log_prefactor == pytest.approx(dense.log_prefactor, abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_a_closed_network_in_detailed_balance_has_its_free_energy(network, seed):
    """One total spans all 60 species, and the rates span three decades. The end is no fixed point."""
    rng, count = np.random.default_rng(seed), 60
    rest, lines = rng.uniform(0.5, 2, count), []
    for i in range(count):
        flux, j, (k, m) = 10 ** rng.uniform(-1, 2, 2), (i + 1) % count, (i + rng.choice(range(2, 8), 2, False)) % count
        lines.append(f"S{i} <=> S{j}, {flux[0] / rest[i]}, {flux[0] / rest[j]}")
        lines.append(f"S{i} + S{j} <=> S{k} + S{m}, {flux[1] / rest[[i, j]].prod()}, {flux[1] / rest[[k, m]].prod()}")
    model = network(*lines, *(f"initial S{i} = {amount}" for i, amount in enumerate(rest)))
    end = model.initial * rng.uniform(0.5, 1.5, count)
    end *= rest.sum() / end.sum()
    escape = solve_escape(model, model.initial, end)
    assert escape.status is Status.CONVERGED
    assert abs(escape.action - end @ np.log(end / model.initial)) < escape.action_error


def test_the_verification_rejects_a_path_that_is_slightly_bent(ring):
    model, escape = ring
    bump = 0.005 * np.sin(np.pi * escape.nep / escape.action)[:, None] * (np.arange(48) == 22)
    assert eom_defect(model, escape)[0] < defect_limit(1e-8)
    for bent in ({"q": escape.q + bump}, {"p": escape.p + 0.1 * bump}, {"t": 1.01 * escape.t}):
        assert eom_defect(model, type(escape)(**vars(escape) | bent))[0] > defect_limit(1e-8)


def test_a_warm_start_leads_to_the_same_path(ring):
    model = ring[0].at({"d": 2.2})
    cold, warm = (solve_escape(model, *nucleus(model, 20), guess=one, prefactor=False) for one in (None, ring[1]))
    assert warm.guess == "warm start" and warm.action == pytest.approx(cold.action, rel=1e-8)


def test_the_lyapunov_equation_of_a_stiff_matrix():
    rng = np.random.default_rng(0)
    F = rng.normal(size=(30, 30)) - np.diag(np.geomspace(8, 1e6, 30))
    assert np.allclose(lyapunov(F, np.eye(30), 1.0, 1e-14), linalg.solve_continuous_lyapunov(F, -np.eye(30)))
    assert np.isnan(lyapunov(F + 20 * np.eye(30), np.eye(30), 1.0, 1e-14)).all()


def test_a_half_pinned_nucleus_is_near_its_sampled_time_and_says_so(network):
    """Forward flux sampling gives ln T = 13.86 ± 0.22 at V = 47: see benchmarks/sections/nucleation.py."""
    model = network("lattice ring 14", "diffuse X, 2", "0 <=> X, 0.9, 4.2", "2 X <=> 3 X, 4.3, 1")
    escape = solve_escape(model, np.full(14, 0.3), root(model, 0.3 + 1.1 / np.cosh(0.45 * (np.arange(14) - 7)) ** 2))
    assert has(escape.diagnostics, HALF_PINNED)
    assert -log_rate(escape, 47) - np.log(14) == pytest.approx(13.86, abs=0.44)


@pytest.mark.slow
def test_a_ring_too_small_for_a_nucleus_has_no_gaussian_prefactor(network):
    """The saddle is uniform, but the path to it has a bulge, which may be anywhere."""
    escape = solve_escape(network("lattice ring 9", "diffuse X, 2", *SCHLOGL), np.full(9, LOW), np.full(9, MIDDLE))
    assert escape.status is Status.CONVERGED and escape.mirror_images and has(escape.prefactor_diagnostics, SOFT)
