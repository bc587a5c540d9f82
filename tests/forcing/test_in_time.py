"""Escapes in a given time and to a condition, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar
from scipy.special import xlogy

import crnscape
from crnscape.errors import InputError
from tests.forcing.models import GENE, forced, hill, loaded
from tests.master_equation import chain_log_time

pytestmark = pytest.mark.filterwarnings("error::crnscape.CrnscapeWarning")

BIRTH = "=> P; 20\nP => ; P\nP = 20"
PAIR = "=> A; 20\nA => ; A\n=> B; 10\nB => ; 2*B\nA = 20; B = 5"
SWITCH = "=> X; 0.25 + 1.6*X^4/(1 + X^4)\nX => ; X\nX = 0.24"
LOW, SADDLE, HIGH = (brentq(lambda x: 0.25 + hill(x) - x, *ends) for ends in [(0.1, 0.5), (0.5, 1.2), (1.2, 2)])


def poisson(x, mean=20):
    return xlogy(x, x / mean) - x + mean


def legendre(cumulant, x, highest=30):
    found = minimize_scalar(
        lambda p: cumulant(p) - p * x, bounds=(-60, highest), method="bounded", options={"xatol": 1e-10}
    )
    return -found.fun


def birth_and_death(start, end, time, born=None):
    """Those born and still alive are Poisson, and the survivors of the start are binomial."""
    alive = np.exp(-time)
    born = 20 * (1 - alive) if born is None else born
    return legendre(lambda p: born * np.expm1(p) + start * np.log1p(alive * np.expm1(p)), end)


def climb(low, high):
    return quad(lambda x: np.log(x / (0.25 + hill(x))), low, high, epsabs=1e-13)[0]


def action(text, *ends, **options):
    escape = crnscape.escape(loaded(text), *ends, **options)
    assert escape.action_error <= 1e-6 * escape.action
    return pytest.approx(escape.action, abs=escape.action_error + 1e-9 * escape.action)


@pytest.mark.parametrize(
    ("start", "end", "time"),
    [(30, 70, 30), (30, 70, 0.01), (20, 40, 1000), (40, 40, 3), (0, 40, 2), (20, 0, 1), (0, 0, 1), (20, 20, 3)],
)
def test_birth_and_death_in_a_given_time(start, end, time):
    assert round(birth_and_death(start, end, time), 12) == action(BIRTH, [start], [end], duration=time)


@pytest.mark.parametrize("seed", range(6))
def test_rates_that_read_the_time(seed):
    """A pulse on top of nothing or of a wave."""
    random = np.random.default_rng(seed)
    start, end, time, level = *random.uniform(0.5, 30, 2), random.uniform(1, 6), seed % 2 * 5
    on, off = np.sort(random.uniform(0, time, 2))
    text = f"=> P; {level}*(1 + sin(3*time)) + piecewise(20, time > {on} && time < {off}, 0)\nP => ; P\nP = 1"
    born = quad(lambda t: level * (1 + np.sin(3 * t)) * np.exp(t - time), 0, time)[0]
    born += 20 * (np.exp(off - time) - np.exp(on - time))
    end = end if level else start * np.exp(-time) + born * random.uniform(1.2, 2)
    assert birth_and_death(start, end, time, born) == action(text, [start], [end], duration=time)


def test_the_sensitivities_of_a_timed_path_hold_its_ends():
    escape = crnscape.escape(loaded("=> P; k\nP => ; P\nk = 20; P = 20"), [20], [40], duration=1)
    up, down = (birth_and_death(20, 40, 1, k * (1 - np.exp(-1))) for k in (20.01, 19.99))
    assert escape.sensitivities.derivative["k"] == pytest.approx((up - down) / 0.02, rel=1e-5)


@pytest.mark.parametrize(
    ("start", "condition", "time", "expected"),
    [
        (20, "P >= 40", None, poisson(40)),
        (30, "P >= 40", None, poisson(40) - poisson(30)),
        (0, "P >= 40", None, poisson(40)),
        (0, "P >= 15", None, 0),
        (50, "P >= 40", None, 0),
        (20, "P >= 40 or P <= 8", None, poisson(8)),
        (20, "P <= 0", None, 20),
        (20, "P >= 40", 1, birth_and_death(20, 40, 1)),
        (0, "P >= 15", 0.5, birth_and_death(0, 15, 0.5)),
        (35, "P >= 40", 10, poisson(40) - poisson(35)),  # it is cheapest at once
    ],
)
def test_a_threshold(start, condition, time, expected):
    assert expected == action(BIRTH, [start], condition, duration=time)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("A + B >= 40", poisson(40, 25)),
        ("B > A", (20**0.5 - 5**0.5) ** 2),
        ("A >= 30 and B >= 8", poisson(30) + poisson(8, 5)),
        ("A >= 30 and B >= 2", poisson(30)),
        ("A >= 30 or B >= 8", poisson(8, 5)),
        ("(A - 20)^2 >= 100", poisson(30)),
        ("A*B >= 200", minimize_scalar(lambda a: poisson(a) + poisson(200 / a, 5), (20, 25, 40)).fun),
    ],
)
def test_faces_and_corners(condition, expected):
    assert expected == action(PAIR, [20, 5], condition)


def test_a_species_that_the_condition_does_not_read_ends_where_it_likes():
    """The cumulant function of a protein obeys a backward equation in the momenta of it and its mRNA."""

    def cumulant(p):
        def slope(_, y):
            return [y[1] * (1 + y[0]) * 8 - 4 * y[0], -y[1], 6 * y[0]]

        return solve_ivp(slope, (0, 2), [0, np.expm1(p), 0], rtol=1e-12, atol=1e-12).y[2, -1]

    text = "=> M; 6\nM => ; 4*M\n=> P; 8*M\nP => ; P\nM = 0; P = 0"
    assert legendre(cumulant, 25, 0.6) == action(text, [0, 0], "P >= 25", duration=2)


@pytest.mark.parametrize(
    ("start", "condition", "expected"),
    [
        (0.24, "X > 0.8", climb(LOW, 0.8)),
        (0.24, "X > 1.3", climb(LOW, SADDLE)),
        (0.7, "X > 1.3", climb(0.7, SADDLE)),
        (0.24, "X > 2.5", climb(LOW, SADDLE) + climb(HIGH, 2.5)),
    ],
)
def test_ways_over_a_saddle(start, condition, expected):
    assert expected == action(SWITCH, [start], condition)


def test_a_long_time_is_spent_at_the_fixed_points():
    assert climb(LOW, SADDLE) + climb(HIGH, 2.5) == action(SWITCH, [0.24], [2.5], duration=100)


def test_the_action_is_the_slope_of_the_exact_time():
    def exact(volume):
        n = np.arange(3 * volume)
        return chain_log_time(volume * (0.25 + hill(n / volume)), n * 1.0, round(LOW * volume), round(1.3 * volume))

    slope = (exact(4000) - exact(2000)) / 2000
    assert crnscape.escape(loaded(SWITCH), [0.24], "X > 1.3").action == pytest.approx(slope, rel=1e-4)


def test_a_surface_through_the_saddle_of_a_toggle():
    model = loaded("=> U; 0.1 + 3/(1 + W^2)\nU => ; U\n=> W; 0.1 + 3/(1 + U^2)\nW => ; W\nU = 3; W = 0.1")
    barrier = crnscape.heteroclinic_network(model).escapes.action[0]
    assert crnscape.escape(model, [3, 0.1], "W > U").action == pytest.approx(barrier, rel=1e-6)


def test_one_founder_dies_out_as_in_a_branching_process():
    text = "X => 2 X; 1.5*X\nX => ; X + 1e-9*X^2\nX = 1"
    assert crnscape.escape(loaded(text), [1], "X <= 0").action == pytest.approx(np.log(1.5), rel=1e-6)


@pytest.mark.slow
def test_under_forcing_a_far_threshold_costs_the_escape():
    model = forced(GENE, "sine", 6, 0.3)
    assert crnscape.escape(model, [0.1], "X > 1.3").action == pytest.approx(0.11294082, rel=2e-6)


@pytest.mark.parametrize(
    ("text", "end", "options", "message"),
    [
        (BIRTH, [40], {"duration": 0}, "positive number"),
        (BIRTH, [40], {"duration": np.inf}, "positive number"),
        (BIRTH, [40], {"duration": "3"}, "positive number"),
        (BIRTH, [40], {"duration": 1, "refine": False}, "neither"),
        (BIRTH, "Q > 3", {}, "Q"),
        (BIRTH + "\nat time > 1: P = 0", [40], {"duration": 2}, "events"),
        ("=> P; 20 + time\nP => ; P\nP = 20", [40], {}, "needs a `duration`"),
        ("=> P; 20 + time\nP => ; P\nP = 20", "P > 40", {}, "needs a `duration`"),
    ],
)
@pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
def test_refusals(text, end, options, message):
    with pytest.raises(InputError, match=message):
        crnscape.escape(loaded(text), [20], end, **options)


def test_what_no_reaction_can_make_costs_infinitely_much():
    model = loaded("=> A; 1\nA => ; A\nB => 2 B; B\nB => ; 2*B\nA = 1; B = 1")
    assert crnscape.escape(model, [1, 0], [1, 1], duration=1).status == "infinite"


def test_the_size_of_an_outbreak_where_no_fixed_point_is_isolated():
    """Counted in reactions, it is a random walk whose steps are infections with the odds 0.8·S."""
    model = loaded("S => I; 0.8*S*I\nI => R; I\nS = 0.99; I = 0.01; R = 0")
    exact = [chance_of_size(volume) for volume in (3000, 6000)]
    slope = (exact[0] - exact[1] - np.log(2) / 2) / 3000
    assert crnscape.escape(model, model.initial, "R >= 0.3").action == pytest.approx(slope, rel=5e-3)


def chance_of_size(volume):
    """ln of the chance that 0.3·volume are ever infected."""
    first, size = volume // 100, 3 * volume // 10
    law, infected = np.eye(1, size + 1, first)[0], np.arange(size + 1)
    odds = 0.8 * (1 - infected / volume) * (infected < size)
    for step in range(2 * size):
        law[:-1] *= 2 * infected[:-1] - first > step  # someone is still infectious
        moved = law * odds / (1 + odds)
        law = law - moved + np.roll(moved, 1)
    return np.log(law[-1])
