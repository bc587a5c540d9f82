"""Where and how a cycle ends when a parameter changes."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import crnscape
from crnscape.network.portrait import portrait
from crnscape.sweep.bifurcations import local_events, merged
from crnscape.sweep.cycles import DOUBLING, FOLD, LOOP
from crnscape.sweep.line import Line
from crnscape.sweep.points import HOPF
from crnscape.sweep.stations import Station
from tests.cycles.solved import model, states
from tests.fixed_points.networks import builder
from tests.support import case

SLOW = pytest.mark.slow


def about_a_centre(growth, turning):
    """Rate equations with dr/dt = r·growth and dθ/dt = turning, about (3, 3). In both, x = X − 3 and s = r²."""
    x, y = "(X - 3)", "(Y - 3)"
    growth, turning = (f"({text.replace('s', f'({x}^2 + {y}^2)').replace('x', x)})" for text in (growth, turning))
    return builder(f"""m = 1 | -> X; X*(99 + {x}*{growth}/X - {y}*{turning}/X) | X -> ; 99*X
        -> Y; Y*(99 + {y}*{growth}/Y + {x}*{turning}/Y) | Y -> ; 99*Y | X = 4.2 | Y = 3""")


def followed(build, name, *values):
    models = {value: build({name: value}) for value in values}
    line = Line([Station({name: value}, portrait(each), each.species) for value, each in models.items()], build)
    line.follow(line.stations)
    return line


def events(line):
    """Those of cycles."""
    found = merged(local_events(line))
    assert not any(event.diagnostics for event in found)
    return [(event.detail, event.value) for event in found if event.detail]


@SLOW
def test_a_relaxation_oscillation_is_followed_through_its_canard_to_the_hopf_point():
    line = followed(model("brusselator.crn", a=0.03).at, "b", 0.9, 1.2)
    (event,) = merged(local_events(line))
    assert (event.detail, event.value) == (HOPF, pytest.approx(1 + 0.03**2, rel=1e-8))
    assert line.branch_of(line.stations[1], 1) in map(line.first, event.branches)


@SLOW
def test_two_cycles_meet_in_a_fold():
    """r² = 1 ± √(m − 1)."""
    line = followed(about_a_centre("m - 1 - (s - 1)^2", "1"), "m", 0.8, 1.25)
    assert events(line) == [(FOLD, pytest.approx(1, rel=1e-8))]
    for branch in (branch for branch in line.branches if branch.is_cycle):
        y = np.array([node.y for node in branch.nodes])
        radius, m = branch.problem.amounts(y)[:, 2] - 3, [line.space.values(s[:1])["m"] for s in y]
        assert 1 + (radius**2 - 1) ** 2 == pytest.approx(m, rel=1e-5)


@SLOW
def test_a_saddle_node_appears_on_a_cycle():
    """The period is 2π/√(m² − 1)."""
    line = followed(about_a_centre("1 - s", "m - x"), "m", 0.9, 1.2)
    assert events(line) == [(LOOP, pytest.approx(1, rel=1e-7))]
    for node in line.branches[-1].nodes:
        m = line.space.values(node.y[:1])["m"]
        assert np.hypot(1, 2 * np.pi / np.exp(node.y[-1])) == pytest.approx(m, rel=1e-7)


def test_a_cycle_ends_where_the_branch_of_a_saddle_stops_leading_to_it():
    ((what, end),) = events(followed(model("oscillator.crn").at, "a", 0.9, 0.97))

    def comes_to_rest(a):
        def drift(_, q):
            net = q[0] * q[1] ** 2 - 0.039 * q[1] ** 3
            return [a - 0.094 * q[0] - net, 0.014 - q[1] + net]

        beside = portrait(model("oscillator.crn", a=a)).fixed_points[1].q * [1, 1.001]
        return solve_ivp(drift, (0, 400), beside, "DOP853", rtol=1e-11, atol=1e-13).y[1, -1] < 0.02

    assert what == LOOP
    assert comes_to_rest(end - 1e-6)
    assert not comes_to_rest(end + 1e-6)


@SLOW
def test_one_of_two_rhythms_ends_with_the_cycle_between_them():
    line = followed(model("birhythmic.ant").at, "v", 0.2, 0.255)
    (event,) = merged(local_events(line))
    small, large, between = (line.branch_of(line.stations[1], id) for id in (1, 2, 3))
    assert (event.detail, set(event.branches)) == (FOLD, {large, between})
    assert line.branch_of(line.stations[0], 1) == small


@SLOW
def test_a_doubled_cycle_ends_where_the_simple_one_has_the_multiplier_minus_one():
    (one, first), (other, second) = events(followed(model("doubling.crn").at, "k", 15.9, 16.2))
    assert (one, other, first) == (DOUBLING, DOUBLING, pytest.approx(second, rel=1e-6))


def test_a_cycle_that_exists_at_no_value_of_the_sweep_is_followed_from_its_hopf_point():
    (birth, born), (death, died) = events(followed(crnscape.load(case("cycles/ringed_focus.crn")).at, "a", 1.2, 1.4))
    assert (birth, death) == (HOPF, LOOP)
    assert born < 1.28 < died  # where the file has its cycle


@SLOW
@pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
@pytest.mark.parametrize(
    ("name", "a"),
    [
        ("oscillator.crn", 0.95041),
        ("oscillator.crn", 0.950407),
        ("ringed_focus.crn", 1.2652),
        ("ringed_focus.crn", 1.280567),
    ],
)
def test_next_to_a_loop_or_a_hopf_point_there_is_a_result_or_a_status(name, a):
    assert len(states(name, a=a).cycles.orbits) == (a != 0.950407)
    escapes = crnscape.heteroclinic_network(model(name, a=a)).escapes
    good = escapes.status.isin(["converged", "indirect"])
    assert (escapes.action_error[good] <= 1e-6 * escapes.action[good]).all()
    assert escapes.caveat[~good].str.len().all()
