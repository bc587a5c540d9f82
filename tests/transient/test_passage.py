"""First passage against closed forms, SciPy's matrix exponential on a box, and values from Storm."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

from tests.support import case
from tests.transient.asking import generator_on, reaching

THRESHOLD, FUTILE = case("time/threshold.crn"), case("time/futile_cycle.crn")
BRANCHING = "X --{}--> 2 X; X --{}--> 0; initial X = {}"


def log_mean_time_to_40(volume):
    """For `THRESHOLD`, a chain of births and deaths."""
    logs = stats.poisson.logpmf(np.arange(40 * volume), 20 * volume)
    return logsumexp((np.logaddexp.accumulate(logs) - logs)[20 * volume :]) - np.log(20 * volume)


def covers(row, log, most_error, column="log_probability"):
    return abs(row[column] - log) <= 3 * row.log_error + 1e-9 and row.log_error < most_error


def test_a_threshold():
    chances, mean = reaching(THRESHOLD, "P >= 40", 100)
    assert np.exp(chances.log_probability[[0, 100, np.inf]]).tolist() == pytest.approx([0, 0.0502346, 1], rel=2e-6)
    assert covers(mean, log_mean_time_to_40(1), 1e-6, "log_mean_time")
    assert mean.action == pytest.approx(40 * np.log(2) - 20, rel=1e-5)


def test_rare_chances_keep_their_digits_at_every_time():
    chances, mean = reaching("0 --3--> X; initial X = 0", "X >= 60", 5)
    rows = chances.iloc[1:-1]
    assert rows.log_probability.values == pytest.approx(stats.poisson.logsf(59, 3 * rows.index), abs=1e-4)
    assert mean.log_mean_time == pytest.approx(np.log(20))


def test_a_very_long_time():
    chances, _ = reaching(THRESHOLD, "P >= 100", 1e30)
    assert covers(
        chances.loc[1e30], np.log(-np.expm1(-1e30 / np.exp(reaching(THRESHOLD, "P >= 100")[1].log_mean_time))), 1e-4
    )


def test_the_futile_cycle_and_the_invasion():
    assert np.exp(reaching(FUTILE, "W <= 25", 100)[0].log_probability[100]) == pytest.approx(1.73815e-7, rel=1e-5)
    chances, mean = reaching(case("time/invasion.crn"), "I >= 50")
    assert np.exp(chances.log_probability[np.inf]) == pytest.approx(0.327995, rel=1e-5)
    assert "among_arrivals" in mean.caveat_codes


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_against_a_box(seed):
    a, b, c, d = np.random.default_rng(seed).uniform(0.5, 2, 4).round(2)
    text = f"0 --{3 * a}--> X; X --{b}--> Y; X + Y --{c / 10}--> 0; Y --{d}--> 0; initial X = 1; initial Y = 0"
    states = [(x, y) for x in range(12) for y in range(12 - x)]
    rates = generator_on(
        states,
        lambda x, y: {(x + 1, y): 3 * a, (x - 1, y + 1): b * x, (x - 1, y - 1): c / 10 * x * y, (x, y - 1): d * y},
    )
    chances, mean = reaching(text, "X + Y >= 12", 6, times=3)
    start = states.index((1, 0))
    assert covers(chances.loc[6], np.log(expm(6 * rates)[start, -1]), 1e-4)
    assert covers(mean, np.log(-np.linalg.inv(rates[:-1, :-1])[start].sum()), 1e-4, "log_mean_time")


@pytest.mark.parametrize(
    ("text", "condition", "chance"),
    [(BRANCHING.format(2, 1, 5), "X <= 0", 2.0**-5), (BRANCHING.format(1, 2, 1), "X >= 200", 2.0**-200)],
    ids=["runs away", "dies out"],
)
def test_the_gamblers_ruin(text, condition, chance):
    assert covers(reaching(text, condition)[0].loc[np.inf], np.log(chance), 1e-4)


def test_an_unbounded_trap_ends_the_passage():
    text = "0 --5--> S; S --0.1--> 0; I --2--> 2 I; I --1--> 0; initial S = 50; initial I = 1"
    assert covers(reaching(text, "I >= 4 and S >= 0")[0].loc[np.inf], np.log(8 / 15), 1e-4)


@pytest.mark.slow
def test_an_infinite_mean_time_is_not_given():
    chances, mean = reaching(BRANCHING.format(1, 1, 1), "X <= 0", 9, events=1e7)
    assert covers(chances.loc[9], np.log(0.9), 1e-4) and covers(chances.loc[np.inf], 0, 1e-3)
    assert np.isnan(mean.log_mean_time) and "infinite" in mean.caveat


@pytest.mark.parametrize(
    ("source", "condition", "log", "code"),
    [
        (THRESHOLD, "P >= 20", 0, "holds_at_start"),
        ("0 --3--> X; initial X = 9", "X <= 3", -np.inf, "never_holds"),
        ("0 --3--> 2 X; 2 X --1--> 0; initial X = 0", "X == 3", -np.inf, "never_holds"),
        (case("time/invasion.crn"), "S > 1000", -np.inf, "never_holds"),
    ],
)
def test_what_the_structure_decides(source, condition, log, code):
    chances, _ = reaching(source, condition, 5)
    assert (chances.log_probability == log).all() and chances.caveat_codes.str.contains(code).all()


@pytest.mark.parametrize(("method", "most_error"), [("master_equation", 1e-4), ("sampling", 0.02)])
def test_a_pulse_and_the_time_after_it(method, most_error):
    text = "make: => X; k\nk = 0.1; X = 0\nat time > 2: k = 1\nat time > 3: k = 0"
    chances, mean = reaching(text, "X >= 1", 2.5, times=2, method=method, events=4e6)
    assert covers(chances.loc[2.5], np.log(-np.expm1(-0.7)), most_error)
    assert covers(chances.loc[np.inf], np.log(ever := -np.expm1(-1.2)), most_error)
    waited = 10 * -np.expm1(-0.2) + np.exp(-0.2) * -np.expm1(-1) - 3 * np.exp(-1.2)
    assert covers(mean, np.log(waited / ever), most_error, "log_mean_time")


def test_the_mean_time_under_periodic_rates():
    mean = reaching("make: => X; 0.1*(1 + sin(time))\nX = 0", "X >= 1")[1]
    t = np.linspace(0, 400, 400_001)
    assert covers(mean, np.log(np.trapezoid(np.exp(-0.1 * (t + 1 - np.cos(t))), t)), 2e-3, "log_mean_time")


def test_splitting_covers_a_rare_chance():
    rows = [
        reaching("0 --3--> X; initial X = 0", "X >= 40", 5, times=2, method="sampling", events=1e7, seed=seed)[0].loc[5]
        for seed in range(2)
    ]
    assert all(row.method == "splitting" and covers(row, stats.poisson.logsf(39, 15), 0.2) for row in rows)


@pytest.mark.slow
def test_splitting_on_the_futile_cycle():
    assert covers(reaching(FUTILE, "W <= 25", 100, method="sampling")[0].loc[100], np.log(1.73815e-7), 0.1)


@pytest.mark.slow
def test_splitting_gives_a_long_mean_time():
    mean = reaching(THRESHOLD, "P >= 50", method="sampling", events=3e7)[1]
    exact = reaching(THRESHOLD, "P >= 50")[1].log_mean_time
    assert mean.method == "splitting" and covers(mean, exact, 0.3, "log_mean_time")


@pytest.mark.slow
def test_a_large_volume_is_extrapolated():
    chances, mean = reaching(THRESHOLD, "P >= 40", 100, volume=150_000, times=2)
    assert mean.method == "asymptotic" and covers(mean, exact := log_mean_time_to_40(150_000), 0.5, "log_mean_time")
    assert covers(chances.loc[100], np.log(100) - exact, 0.5)


@pytest.mark.parametrize(("volume", "method"), [(1e8, "linear_noise"), (np.inf, "rate_equations")])
def test_the_rate_equations_get_there(volume, method):
    mean = reaching("0 --20--> P; P --1--> 0; initial P = 0", "P >= 10", volume=volume)[1]
    assert mean.method == method and mean.action == 0 and covers(mean, np.log(np.log(2)), 1e-4, "log_mean_time")
