"""Fits to design goals. 1-Schlögl has closed forms for all of them."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize

import crnscape
from crnscape import Barrier, InputError, Lifetime, Occupancy, Position
from crnscape.fitting.follow import Follower
from tests.master_equation import chain_log_time, schlogl
from tests.support import case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
LOW, HIGH = {"X": 1}, {"X": 3}


@pytest.fixture(scope="module")
def model():
    return crnscape.load("schlogl1")


def roots(k0=6.0, k1=11.0, k2=6.0, k3=1.0):
    return np.sort(np.roots([-k3, k2, -k1, k0]).real)


def barrier(k0=6.0, k1=11.0, k2=6.0, k3=1.0):
    """Out of the low state, by quadrature."""
    low, saddle, _ = roots(k0, k1, k2, k3)
    return quad(lambda x: np.log((k1 * x + k3 * x**3) / (k0 + k2 * x**2)), low, saddle, epsabs=1e-14)[0]


def test_the_two_states_have_equal_nep_at_the_known_value(model):
    fit = crnscape.fit(model, ["k0"], [Occupancy(HIGH, 0.5, volume=1e9)])
    assert fit.status == "converged"
    assert fit.parameters["k0"] == pytest.approx(6.1026787430, rel=2e-8)
    assert np.ptp(fit.network.attractors.nep) < 1e-8
    assert model.parameters["k0"] == 6 and fit.model.parameters["k0"] == fit.parameters["k0"]


def test_a_barrier_and_a_position_are_met(model):
    fit = crnscape.fit(model, ["k0", "k1"], [Barrier(LOW, 0.02), Position(LOW, {"X": 0.9})])
    assert fit.status == "converged" and np.abs(fit.residuals).max() < 1e-6
    assert (barrier(**fit.parameters), roots(**fit.parameters)[0]) == pytest.approx((0.02, 0.9), rel=1e-6)
    assert fit.open_combinations == [] and np.isnan(list(fit.uncertainties.values())).all()


def test_a_fitted_lifetime_is_that_of_the_master_equation(model):
    volume = 2000
    fit = crnscape.fit(model, "k0", [Lifetime(LOW, 1e8, volume)])
    low, _, high = np.round(volume * roots(**fit.parameters)).astype(int)
    exact = chain_log_time(*schlogl(np.arange(6 * volume), volume, fit.parameters["k0"]), low, high)
    assert fit.status == "converged" and exact == pytest.approx(np.log(1e8), abs=0.05)


def test_spare_freedom_gives_the_least_change(model):
    start = np.array([6.0, 11.0, 6.0])
    met = {"type": "eq", "fun": lambda x: np.log(barrier(*start * np.exp(x)) / 0.02)}
    least = minimize(lambda x: x @ x, np.zeros(3), method="SLSQP", constraints=met, tol=1e-14)
    fit = crnscape.fit(model, ["k0", "k1", "k2"], [Barrier(LOW, 0.02)])
    assert fit.status == "converged" and len(fit.open_combinations) == 2
    assert np.log(list(fit.parameters.values()) / start) == pytest.approx(least.x, abs=0.01 * np.linalg.norm(least.x))


def test_a_bound_holds_and_the_other_parameter_makes_up_for_it(model):
    alone = crnscape.fit(model, {"k0": (5.9, None)}, [Barrier(LOW, 0.02)])
    assert alone.status == "unreachable" and 5.9 <= alone.parameters["k0"] < 5.9001
    assert alone.targets.found[0] == pytest.approx(barrier(k0=5.9), rel=1e-3)
    assert "k0 is at its bound." in alone.doubts
    both = crnscape.fit(model, ["k0", "k1"], [Barrier(LOW, 0.02)], bounds={"k0": (5.99, 7)})
    assert both.status == "converged" and both.parameters["k0"] >= 5.99
    assert barrier(**both.parameters) == pytest.approx(0.02, rel=1e-5)


def test_a_target_beyond_a_fold_gives_the_nearest_that_can_be_had(model):
    fit = crnscape.fit(model, ["k0"], [Position(LOW, {"X": 1.9})])
    assert fit.status == "unreachable" and "cannot be had" in fit.doubts[0]
    assert fit.targets.found[0] == pytest.approx(2 - 3**-0.5, rel=0.01)  # the fold of the cubic
    assert len(fit.network.attractors) == 2


@pytest.mark.slow
def test_with_more_freedom_the_fit_goes_around_that_fold(model):
    fit = crnscape.fit(model, list(model.parameters), [Position(LOW, {"X": 1.9})])
    k0, k1, k2, k3 = fit.parameters.values()
    assert fit.status == "converged" and np.polyval([-k3, k2, -k1, k0], 1.9) == pytest.approx(0, abs=1e-5)


def test_a_state_that_appears_on_the_way_is_in_the_result(model):
    fit = crnscape.fit(model.at({"k0": 5}), ["k0"], [Position(LOW, {"X": 1.0})])
    assert fit.parameters["k0"] == pytest.approx(6) and fit.network.fixed_points.q_X.tolist() == pytest.approx(
        [1, 2, 3]
    )
    assert "The fit changed the number of stable states from 1 to 2." in fit.doubts


def test_a_parameter_that_moves_no_target_stays():
    toggle = crnscape.load(case("named_toggle.ant"))
    fit = crnscape.fit(toggle.at({"a": 1e-9}), ["b", "d"], [Position({"v": 3.5}, {"v": 2.0})])
    assert fit.parameters == pytest.approx({"b": 2, "d": 1}) and fit.open_combinations == [{"d": 1.0}]


@pytest.mark.slow
def test_three_parameters_on_two_species_take_few_networks(monkeypatch):
    toggle = crnscape.load(case("named_toggle.ant"))
    truth = {"a": 4.4, "b": 4.0, "d": 1.15}
    wanted = crnscape.heteroclinic_network(toggle.at(truth), volumes=[60])
    times = np.exp(wanted.lifetimes.log_lifetime).tolist()
    u = wanted.fixed_points.q_u[wanted.attractors.id].tolist()
    targets = [Lifetime({"u": u[k]}, times[k], 60) for k in (0, 1)] + [Position({"u": 4}, {"u": max(u)})]
    moved, trials = Follower.moved, []
    monkeypatch.setattr(Follower, "moved", lambda *arguments: trials.append(1) or moved(*arguments))
    fit = crnscape.fit(toggle, list(truth), targets)
    assert fit.status == "converged" and len(trials) < 20
    assert fit.parameters == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize(
    ("free", "targets", "cause"),
    [
        (["k00"], [Barrier(LOW, 0.02)], "k0"),
        ([], [Barrier(LOW, 0.02)], "no parameter is free"),
        (["k0"], [], "no target"),
        (["k0"], [0.02], "must be a Barrier"),
        (["k0"], [Barrier({"Y": 1}, 0.02)], "'Y'"),
        (["k0"], [Barrier({"X": 2}, 0.02)], "two states"),
        (["k0"], [Barrier(LOW, -1)], "positive"),
        (["k0"], [Occupancy(LOW, 1.5, 600)], "between 0 and 1"),
        (["k0"], [Lifetime(LOW, "1 week", 600)], "unit of time"),
        ({"k0": (7, 5)}, [Barrier(LOW, 0.02)], "lower bound"),
        ({"k0": (7, 8)}, [Barrier(LOW, 0.02)], "lost on the way"),
    ],
)
def test_bad_input_names_its_cause(model, free, targets, cause):
    with pytest.raises(InputError, match=cause):
        crnscape.fit(model, free, targets)


def test_a_barrier_needs_a_rival_to_start_from(model):
    with pytest.raises(InputError, match="no value at the starting parameters"):
        crnscape.fit(model.at({"k0": 5}), ["k0"], [Barrier(LOW, 0.02)])
