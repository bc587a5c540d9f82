"""Escapes that begin or end on a cycle, against reference actions, closed forms and differences."""

import numpy as np
import pytest
from scipy.integrate import quad

from crnscape.escapes.arrivals import Arrivals
from crnscape.escapes.cycles.solve import cycle_escape
from crnscape.escapes.newton import Budget
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape, Status
from tests.cycles.solved import escape_with_cycle, model, network, states

SLOW = pytest.mark.slow


def schlogl_action(start, end):
    return quad(lambda z: np.log((11 * z + z**3) / (6 + 6 * z**2)), start, end, epsrel=1e-13)[0]


def to_point(name, q):
    found = states(name)
    start, options = found.cycles.orbits[0].id, EscapeOptions(tolerance=1e-6)
    arrivals = Arrivals(model(name), found.fixed_points, found.cycles, start, np.arange(len(q)), options, Budget())
    path = arrivals.afresh(np.array(q, dtype=float))
    return path if isinstance(path, Escape) else arrivals.verdict(path)


@pytest.mark.parametrize(
    ("name", "ends", "action"),
    [
        ("oscillator.crn", (3, 1), 2.380805e-4),
        ("ringed_focus.crn", (0, 3), 2.796190e-4),
        ("driven.crn", (3, 1), 0.0134602959),
    ],
)
def test_the_reference_actions(name, ends, action):
    row = network(name).escapes.set_index(["stable", "saddle"]).loc[ends]
    assert row.status == "converged"
    assert row.action == pytest.approx(action, rel=1e-6)
    assert row.action_error < 1e-8 * action
    assert row.eom_defect < 1e-3


def test_from_one_cycle_to_another_the_action_is_that_of_the_switch_that_drives_them():
    solved = network("two_rhythms.crn").solved
    assert len(solved.pairs) == 2
    for pair, escape in solved.every_escape:
        exact = schlogl_action(solved.coordinates[pair.stable, 0].round(), 2)
        assert escape.status is Status.CONVERGED
        assert abs(escape.action - exact) <= escape.action_error < 1e-8 * exact


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
def test_the_error_covers_the_turns_that_a_loose_solve_leaves_out(tolerance):
    (pair, sharp), found = escape_with_cycle("oscillator.crn"), states("oscillator.crn")
    options = EscapeOptions(tolerance=tolerance)
    loose = cycle_escape(model("oscillator.crn"), found.fixed_points, found.cycles, *pair[:2], options)
    assert abs(loose.action - sharp.action) <= loose.action_error <= tolerance * sharp.action


def test_a_path_of_more_turns_than_are_allowed_is_a_status():
    (pair, _), found = escape_with_cycle("ringed_focus.crn"), states("ringed_focus.crn")
    options = EscapeOptions(max_elements=10)
    escape = cycle_escape(model("ringed_focus.crn"), found.fixed_points, found.cycles, *pair[:2], options)
    assert escape.status is Status.FAILED
    assert "max_elements" in escape.caveat


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        ("oscillator.crn", "a"),
        pytest.param("ringed_focus.crn", "b", marks=SLOW),
        pytest.param("predator_prey.ant", "K", marks=SLOW),
    ],
)
def test_sensitivities_agree_with_differences(name, parameter):
    value, (pair, _) = model(name).parameters[parameter], escape_with_cycle(name)
    above, below = (escape_with_cycle(name, **{parameter: value * (1 + step)})[1].action for step in (2e-5, -2e-5))
    derivatives = network(name).sensitivities.set_index(["stable", "saddle", "parameter"]).derivative
    assert derivatives[(*pair[:2], parameter)] == pytest.approx((above - below) / (4e-5 * value), rel=1e-4)


@pytest.mark.slow
def test_an_oscillating_population_dies_out():
    found = network("predator_prey.ant")
    escapes = {tuple(escape.q[-1].round(9)): escape for _, escape in found.solved.every_escape}
    assert set(escapes) == {(3.6, 0), (0, 0)}  # the predator alone, or the prey and the predator after it
    assert all(escape.extinction and escape.status is Status.CONVERGED for escape in escapes.values())
    assert escapes[3.6, 0].action < escapes[0, 0].action
    assert np.isfinite(found.at(500).lifetimes.log_survival_time).all()


def test_the_action_to_any_point_is_zero_on_the_cycle_and_quadratic_beside_it():
    (cycle,) = states("brusselator.crn").cycles.orbits
    assert to_point("brusselator.crn", cycle.q[7]).action < 1e-20
    # The first is from the linear theory, and the second from a path.
    nearer, farther = (to_point("brusselator.crn", cycle.q[7] * [1, 1 + offset]) for offset in (1e-5, 1e-3))
    assert len(nearer.t) == 2 < len(farther.t)
    assert farther.action == pytest.approx(1e4 * nearer.action, rel=2e-3)
    assert farther.p[-1] == pytest.approx(1e2 * nearer.p[-1], rel=2e-3)


@pytest.mark.parametrize("q", [(1.2, 3.0), (3.5, 4.5), (0.5, 0.5)])
def test_the_last_momentum_is_the_gradient_of_the_action_to_a_point(q):
    escape = to_point("brusselator.crn", q)
    above, below = ([to_point("brusselator.crn", q + s * e).action for e in np.eye(2)] for s in (1e-2, -1e-2))
    assert escape.status is Status.CONVERGED
    assert escape.p[-1] == pytest.approx((np.array(above) - below) / 2e-2, rel=5e-3, abs=1e-4)
