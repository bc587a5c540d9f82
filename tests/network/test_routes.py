"""Routes far from the straight line are found, and their rates add up to what the master equation gives."""

from dataclasses import replace

import numpy as np
import pytest

from crnscape.escapes.filters import interpolate
from crnscape.escapes.options import AfgdOptions, EscapeOptions
from crnscape.escapes.rivals import merged
from crnscape.escapes.solve import solve_escape
from crnscape.network.pair import with_guess
from crnscape.network.rates import MarkovChain
from crnscape.network.routes import Routes
from crnscape.network.solve import solve_network
from tests.master_equation import MasterEquation
from tests.network.networks import frames, model_of, solved
from tests.support import case

STRESS, SWITCH, PAIR = (
    case(f"routes/{name}") for name in ("stress_kills.ant", "hidden_extinction.ant", "two_routes.crn")
)
NO_SEARCH = EscapeOptions(afgd=AfgdOptions(guess="straight"))


def times(network, volume):
    """ln of the lifetime and of the survival time of each attractor, by the asymptotic formula."""
    return [each.logs for each in MarkovChain(Routes.of(network).at(volume), volume).lifetimes()[:2]]


def exact_time(rates, volume, box, start, is_target):
    """ln of the mean first passage, where X and Y each change by one at the `rates(x, y)`: up, down, up, down."""

    def jumps(x, y):
        steps = (1, 0), (-1, 0), (0, 1), (0, -1), (-1, 1), (1, -1)
        return zip(steps, (volume * rate for rate in rates(x / volume, y / volume)), strict=False)

    equation = MasterEquation(jumps, np.multiply(box, volume))
    targets = np.flatnonzero(is_target(*(equation.n / volume)))
    return np.log(equation.mean_times(targets)[equation.state(start * volume)])


def stressed(pace, growth, harm):
    """The text of a population Y that a fluctuating X kills, and its rates."""
    text = f"=> X; {pace}\nX => ; {pace}*X\n=> Y; {growth}*Y\nY => ; Y*(1 + Y + {harm}*X^8/(2.5^8 + X^8))\nX = 1; Y = 2"
    return text, lambda x, y: (pace + 0 * x, pace * x, growth * y, y * (1 + y + harm * x**8 / (2.5**8 + x**8)))


def test_a_stress_kills_sooner_than_chance_does():
    network = solved(STRESS)
    table = frames(network)["routes"]
    assert table.status.tolist() == ["converged"] * 2 and table.share.tolist() == [1, 1]
    assert table.action[0] == frames(network)["escapes"].action[0] < 0.6 * table.action[1]
    for volume, exact in ((24, 20.471), (36, 29.95)):  # the master equation on a box
        assert times(network, volume)[1][0] == pytest.approx(exact, abs=0.2)
    assert set(frames(network)["paths"].query("kind == 'route'").side) == {1}


@pytest.mark.parametrize("seed", range(5))
def test_random_stresses_meet_the_master_equation(seed):
    pace, growth, harm = np.exp(np.random.default_rng(seed).uniform(*np.log([[0.03, 3, 5], [0.3, 5, 12]]))).round(3)
    text, rates = stressed(pace, growth, harm)
    network, volume = solved(text), 16
    exact = exact_time(rates, volume, (6, 7), network.coordinates[1], lambda x, y: y == 0)
    assert times(network, volume)[1][0] == pytest.approx(exact, abs=0.4)


@pytest.mark.parametrize("options", [EscapeOptions(), EscapeOptions(refine=False)])
def test_one_escape_by_itself_finds_the_route_too(options):
    network = solved(STRESS)
    found = solve_escape(network.model, *network.coordinates[[1, 0]], options)
    assert found.action < 0.85  # the slope of the exact ln T is 0.79, and the straight route costs 1.52


@pytest.mark.parametrize(("pace", "exact"), [(0.2, 9.487), (1, 10.35)])
def test_a_population_dies_out_from_a_state_that_it_does_not_grow_into(pace, exact):
    """The switch falls at almost the same action, while Y dips to under one molecule. That must not count in full."""
    network = solved(SWITCH, e=pace)
    least = frames(network)["routes"].query("stable == 3").groupby("saddle").action.min()
    assert 0.97 * least[0] < least[2] < least[0]
    assert times(network, 30)[1][1] == pytest.approx(exact, abs=0.2)


def test_a_trough_that_is_too_deep_to_resolve_changes_no_time():
    network = solved(SWITCH, e=0.02)
    lifetime, survival = (each[1] for each in times(network, 30))
    exact = exact_time(
        lambda x, y: (0.02 * (1 + 11 * x**4 / (256 + x**4) * y / (0.1 + y)), 0.02 * x, 4 * y, y * (1 + 0.13 * x + y)),
        20, (16, 5), network.coordinates[3], lambda x, y: y == 0,
    )  # fmt: skip
    assert lifetime == pytest.approx(survival, abs=0.01)
    assert times(network, 20)[1][1] == pytest.approx(exact, abs=0.4)


@pytest.mark.slow
def test_a_route_may_end_at_a_saddle_of_other_basins():
    """With an Allee effect, the only saddle towards extinction borders on the low state. The high one dies by it."""
    network = solved(SWITCH.read_text().replace("4*Y", "4.7*Y^2/(0.08 + Y)"), e=0.02)
    ((pair, _),) = network.shortcuts
    assert pair == (4, 1, 0)

    def rates(x, y):
        made = 0.02 * (1 + 11 * x**4 / (256 + x**4) * y / (0.1 + y))
        return made, 0.02 * x, 4.7 * y**2 / (0.08 + y), y * (1 + 0.13 * x + y)

    exact = exact_time(rates, 20, (17, 5), network.coordinates[4], lambda x, y: y == 0)
    assert times(network, 20)[1][2] == pytest.approx(exact, abs=0.6)


@pytest.mark.slow
def test_dying_out_by_way_of_the_next_attractor_is_not_counted_again():
    """Y hardly acts on the switch, and is safe while X is low."""
    switch = "=> X; 0.2 + 2.5*X^4/(1.7 + X^4)\nX => ; X\n"
    network = solved(switch + "=> Y; 6*Y\nY => ; Y*(1 + Y + 4*X^4/(1.7 + X^4))\nX = 1; Y = 1")

    def rates(x, y):
        return 0.2 + 2.5 * x**4 / (1.7 + x**4), x, 6 * y, y * (1 + y + 4 * x**4 / (1.7 + x**4))

    exact = exact_time(rates, 24, (5, 8), network.coordinates[network.attractors[0]], lambda x, y: y == 0)
    assert times(network, 24)[1][0] == pytest.approx(exact, abs=0.4)
    assert all(escape.status != "unconverged" for _, escape in network.every_escape)


@pytest.mark.parametrize("d", [1.1, 1.4, 1.5])
def test_two_routes_that_no_symmetry_relates_add_up_as_mirror_images_do(d):
    mirrored, skewed = solved(PAIR, d=d), solved(PAIR, d=d, a=1.00001)
    assert [len(frames(each)["routes"].query("stable == 0")) for each in (mirrored, skewed)] == [1, 2]
    assert times(skewed, 90)[0][0] == pytest.approx(times(mirrored, 90)[0][0], abs=0.01)


def test_two_routes_of_almost_equal_action_meet_the_master_equation():
    assert times(solved(PAIR, a=1.0001), 90)[0][0] == pytest.approx(9.777, abs=0.1)


def test_minima_of_exactly_equal_action_both_count_if_no_symmetry_relates_them():
    """The laws of Y are written otherwise, so that no permutation keeps the network."""
    laws = "=> X; 1.5 + 5*X^2\nX => ; 5.75*X + X^3\nX => Y; 1.1*X\nY => X; 1.1*Y\n"
    network = solved(laws + "=> Y; 1.5 + 5*Y^2\nY => ; 5.75*Y + Y^3*(1 + 1e-13*Y)\nX = 1; Y = 1")
    first, second = frames(network)["routes"].query("stable == 0").itertuples()
    assert first.action == pytest.approx(second.action, rel=1e-8) and first.share == second.share == 1


def test_a_path_that_is_no_minimum_is_pushed_downhill():
    """The symmetric path has the action of one compartment twice over, 0.102914."""
    escape = solved(PAIR, d=1).escapes[0]
    assert escape.status == "converged" and escape.mirror_images
    assert escape.action == pytest.approx(0.094856, abs=1e-6)


def test_a_path_that_is_no_minimum_states_no_small_error():
    network = solved(PAIR, d=1)
    escape = solve_escape(network.model, *network.coordinates[:2], replace(NO_SEARCH, max_newton_steps=1))
    assert escape.status == "unconverged" and escape.action - escape.action_error < 0.094856 < escape.action


def on_lattice(corners, volume=20):
    steps = np.linspace(0, len(corners) - 1, 100)
    return np.round(volume * interpolate(steps, np.arange(len(corners)), np.array(corners, dtype=float))) / volume


def test_a_rough_curve_adds_the_route_that_it_leads_to():
    plain = solve_network(model_of(STRESS), NO_SEARCH, solver="search")
    rough = on_lattice([[1, 2.9], [2, 2.3], [2.6, 0.5], [2.6, 0]])
    better = with_guess(plain, 1, rough, EscapeOptions())
    assert times(plain, 36)[1][0] > 50 and times(better, 36)[1][0] == pytest.approx(29.95, abs=0.2)
    assert with_guess(better, 1, rough, EscapeOptions()) is better
    assert with_guess(plain, 1, on_lattice([[1, 2.9], [1.1, 1], [1, 0]]), EscapeOptions()) is plain


def test_a_rough_curve_through_another_attractor_adds_nothing():
    network = solved("schlogl2")
    assert with_guess(network, 0, on_lattice([[1, 1], [2.84, 1.16], [3, 3]], 50), EscapeOptions()) is network


def test_an_earlier_escape_hands_on_its_rivals():
    earlier, model = solved(STRESS).escapes[0], solved(STRESS).model
    later = solve_escape(model, earlier.q[0], earlier.q[-1], guess=earlier)
    assert [one.action for one in later.rivals] == pytest.approx([one.action for one in earlier.rivals], rel=1e-7)
    assert len(merged(model, [earlier, later]).rivals) == 1


def test_the_turns_of_one_spiral_count_once():
    network = solved("0 --0.005--> S\nS --0.005--> 0\nS + I --4--> 2 I\nI --1--> 0\n")
    (escape,) = network.escapes
    twice = replace(network, escapes=[replace(escape, rivals=(replace(escape, action=1.00001 * escape.action),))])
    assert frames(twice)["routes"].share.tolist() == [1, 0]
