"""The periodic orbits of forced models, against closed forms and SciPy's integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import crnscape
from crnscape.network.portrait import portrait
from tests.forcing.models import GENE, SIS, forced, loaded
from tests.support import case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


def after(model, q, time):
    """Where the rate equations lead from q at t = 0, which is followed in logarithms."""

    def slope(t, u):
        return model.rates(np.exp(u), t) @ model.changes / np.exp(u)

    return np.exp(solve_ivp(slope, (0, time), np.log(q), "LSODA", rtol=1e-10, atol=1e-10).y[:, -1])


def test_a_linear_model_has_its_closed_form():
    (orbit,) = portrait(loaded("=> X; 10*(1 + sin(time))\nX => ; X\nX = 0")).states
    assert orbit.period == pytest.approx(2 * np.pi)
    assert orbit.q[:, 0] == pytest.approx(10 + 5 * (np.sin(orbit.t) - np.cos(orbit.t)), rel=1e-6)
    assert orbit.multipliers == pytest.approx([np.exp(-2 * np.pi)])


def test_a_rate_that_is_off_at_the_start_of_each_period_is_not_dead():
    text = "=> X; piecewise(0, time - floor(time) < 0.5, 2)\nX => ; X\nX = 0"
    (orbit,) = portrait(loaded(text)).states
    highest = 2 / (1 + np.exp(-0.5))
    assert (orbit.lowest[0], orbit.highest[0]) == pytest.approx((highest * np.exp(-0.5), highest), rel=1e-7)


@pytest.mark.parametrize("wave", ["sine", "square"])
@pytest.mark.parametrize("period", [0.5, 6, 300])
def test_a_saddle_orbit_lies_between_two_stable_ones(wave, period):
    found = portrait(forced(GENE, wave, period, 0.2))
    assert [orbit.unstable_directions for orbit in found.states] == [0, 0, 1]
    assert found.pairs() == [(0, 2, 1), (1, 2, 0)]
    assert found.cycles.initial.target == 0


@pytest.mark.parametrize("beta", [0.8, 2])
def test_the_orbit_without_a_population_is_constant_and_has_the_mean_rate_of_invasion(beta):
    found = portrait(forced(SIS, "sine", 5, 0.3).at({"beta": beta}))
    assert len(found.states) == (2 if beta > 1 else 1)
    assert (found.states[-1].q == [1, 0]).all()
    assert found.states[-1].multipliers == pytest.approx([np.exp(5 * (beta - 1))], rel=1e-6)


def test_an_oscillator_locks_to_every_second_period_or_to_none():
    text = "=> X; 1 + eps*WAVE\nX => Y; 3*X\n2 X + Y => 3 X; X^2*Y\nX => ; X\nX = 1; Y = 1"
    model = forced(text, "sine", 3.5, 0.3)
    (orbit,) = (orbit for orbit in portrait(model).states if orbit.is_stable)
    assert orbit.period == pytest.approx(7)
    assert after(model, orbit.q[0], 7) == pytest.approx(orbit.q[0], rel=1e-6)
    assert after(model, orbit.q[0], 3.5) != pytest.approx(orbit.q[0], rel=0.1)
    free = portrait(forced(text, "sine", 2.71, 0.01))
    assert free.cycles.irregular and not len(free.attractors)


@pytest.mark.slow
def test_measles_has_subharmonics_and_a_face_with_one_way_out():
    model = crnscape.load(case("time/measles_seasonal.ant"))
    found = portrait(model)
    assert {2, 4, 5} <= {round(found[id].period) for id in found.attractors}
    for orbit in (found[id] for id in found.attractors):
        assert after(model, orbit.q[0], orbit.period) == pytest.approx(orbit.q[0], rel=1e-4)
    (face,) = (orbit for orbit in found.states if not orbit.highest.all())
    assert face.multipliers[0].real > 1e70
    assert face.multipliers[1] == pytest.approx(np.exp(-0.02))  # and not the rounding error of the first


@pytest.mark.slow
def test_a_sweep_finds_the_threshold_of_an_epidemic():
    events = crnscape.parameter_sweep(forced(SIS, "square", 5, 0.3), {"beta": [0.9, 1.2]}).bifurcations
    assert events.param_beta.tolist() == pytest.approx([1, 1], rel=1e-5)
    assert set(events.detail) == {"branching of cycles"}


def test_branches_go_on_where_the_forcing_sets_in():
    sweep = crnscape.parameter_sweep(forced(GENE, "sine", 6, 0.3), {"eps": [0, 0.1]})
    assert sweep.bifurcations.empty
    assert sweep.attractors.kind.tolist() == ["point", "point", "cycle", "cycle"]
