"""Inputs and events in the simulator, the master equation's schedule and the rate equations."""

import numpy as np
import pandas as pd
import pytest
import rebop
import roadrunner
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad, solve_ivp

from crnscape.dynamics.course import course
from crnscape.readers.conditions import condition
from crnscape.readers.load import loader
from crnscape.stochastic.process import JumpProcess, Stop, event_stream
from crnscape.stochastic.schedule import schedule
from tests.model.writing import from_antimony
from tests.support import ROOT

SIGNIFICANT = 1e-4


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "model.xml").write_text(from_antimony(text))
        return loader(tmp_path / "model.xml", **options)({}).with_all_species()

    return read


def shared(name):
    if not (path := ROOT.parent / "shared" / "models" / name).exists():
        pytest.skip(f"{name} is not here")
    return path


def simulated(model, times, runs, volume=1, target=None, events=1e8, seed=0):
    process = JumpProcess(model, volume, target=target and condition(target, model))
    stream = event_stream(np.random.default_rng(seed), events)
    return process.runs(stream, np.tile(process.initial, (runs, 1)), np.array(times, dtype=float))


def assert_sample_of(sample, law):
    """By Pearson's test, in bins that are about equally likely."""
    edges = np.unique(law.ppf(np.linspace(0, 1, 12)[1:-1]))
    expected = len(sample) * np.diff([0, *law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    assert not seen[expected == 0].any()
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > SIGNIFICANT


# Rates that read the time


@pytest.mark.parametrize(
    ("rate", "function", "points"),
    [
        ("9*(1 + sin(5*time))", lambda t: 9 * (1 + np.sin(5 * t)), []),
        ("time^3/(1 + time)", lambda t: t**3 / (1 + t), []),
        ("(time - 2)^2", lambda t: (t - 2) ** 2, []),
        ("piecewise(1e7, time > 3 && time < 3.000001, 0)", lambda t: 1e7 * (3 < t < 3.000001), [3, 3.000001]),
        ("1e4*exp(-((time - 3)/1e-3)^2)", lambda t: 1e4 * np.exp(-(((t - 3) / 1e-3) ** 2)), [2.99, 3, 3.01]),
        ("20*(time - floor(time))", lambda t: 20 * (t % 1), [1, 2, 3]),
    ],
)
def test_immigration_at_any_rate_leaves_a_poisson_law(read, rate, function, points):
    model = read(f"=> X; {rate}; X => ; 0.5*X; X = 0")
    mean = quad(lambda t: function(t) * np.exp((t - 4) / 2), 0, 4, points=points or None, limit=200)[0]
    assert_sample_of(simulated(model, [4], 4000).counts[:, 0, 0], stats.poisson(mean))
    found = course(model, [4], noise=True)
    assert found.q[0, 0] == pytest.approx(mean, rel=1e-6)
    assert found.covariance[0, 0, 0] == pytest.approx(mean, rel=5e-3)


@pytest.mark.parametrize(
    ("law", "birth"),
    [
        ("1 + 9*X^2/((2 + sin(3*time))^2 + X^2)", lambda n, t: 1 + 9 * n**2 / ((2 + np.sin(3 * t)) ** 2 + n**2)),
        ("6*(1 + cos(X*time))", lambda n, t: 6 * (1 + np.cos(n * t))),
        ("piecewise(9, X < 3*time, 0.5)", lambda n, t: np.where(n < 3 * t, 9, 0.5)),
    ],
)
def test_a_law_that_mixes_the_time_and_the_state_gives_the_master_equations_law(read, law, birth):
    n = np.arange(40)

    def change(t, p):
        up, down = birth(n, t) * p * (n < n[-1]), n * p
        return np.roll(up, 1) - up + np.roll(down, -1) - down

    exact = solve_ivp(change, (0, 2), 1.0 * (n == 2), rtol=1e-7, atol=1e-10).y[:, -1].clip(0)
    counts = simulated(read(f"=> X; {law}; X => ; X; X = 2"), [2], 20_000).counts.ravel()
    assert_sample_of(counts, stats.rv_discrete(values=(n, exact / exact.sum())))


def test_pairs_are_counted_under_a_rate_constant_that_changes(tmp_path):
    (tmp_path / "pairs.crn").write_text("2 X --time^2--> 0\ninitial X = 3")
    model = loader(tmp_path / "pairs.crn")({})
    assert JumpProcess(model, 1).propensities([[3]], 2.0).tolist() == [[24]]
    runs = simulated(model, [np.inf], 3000, target="X < 2")
    assert (runs.stop == Stop.REACHED).all()
    assert stats.kstest(2 * runs.time**3, "expon").pvalue > SIGNIFICANT  # the hazard is 3·2·t²


def test_a_run_goes_on_from_where_it_ended(read):
    model = read("=> X; k; X = 0; k = 0; at 2 after time > 1: k = 5; at time > 4: k = 0")
    first = simulated(model, [2], 3000)
    stream = event_stream(np.random.default_rng(1), 1e8)
    second = JumpProcess(model, 1).runs(stream, first.last, [3.5, np.inf], first.time, first.memory)
    assert (second.variables[:, :, 0] == [5, 0]).all() and (second.stop == Stop.FROZEN).all()
    assert_sample_of(second.last[:, 0], stats.poisson(5))


def test_a_target_that_moves_is_met_between_two_jumps(read):
    runs = simulated(read("X => ; 1e-12*X; X = 5"), [np.inf], 3, target="X > 20 - 2*time")
    assert_allclose(runs.time, 7.5)


# Whole molecules

EFFECTS = {
    "X = X/2": [stats.binom(1000, 0.5)],
    "X = X - 0.999*X + 3": [stats.binom(1000, 0.001, loc=3)],
    "X = 2.25*X": [stats.binom(1000, 0.25, loc=2000)],
    "X = X + 0.3": [stats.bernoulli(0.3, loc=1000)],
    "X = 0.7*X, Y = Y + 0.3*X": [stats.binom(1000, 0.7), stats.binom(1000, 0.3, loc=7)],
    "X = X - 2.6, Y = Y + 2.6": [stats.bernoulli(0.4, loc=997), stats.bernoulli(0.6, loc=9)],
    "X = X^2/3e5": [stats.bernoulli(1 / 3, loc=3)],
}


@pytest.mark.parametrize("effect", EFFECTS)
def test_an_event_deals_out_whole_molecules(read, effect):
    model = read(f"X => Y; 0*X*Y; X = 1000; Y = 7; at time >= 1: {effect}")
    counts = simulated(model, [1], 5000).counts[:, 0]
    (firing,) = schedule(JumpProcess(model, 1), 1)[-1].firings
    rows, after, chances = firing.law(np.array([[0, 0], [1000, 7]]))
    assert_allclose(np.bincount(rows, chances), 1)
    for i, law in enumerate(EFFECTS[effect]):
        assert_sample_of(counts[:, i], law)
        exact = np.bincount(after[rows == 1, i], chances[rows == 1])
        assert_allclose(exact, law.pmf(np.arange(len(exact))), rtol=1e-9, atol=1e-250)
    if "Y" in effect:
        assert (counts.sum(axis=1) == 1007).all() and (after[rows == 1].sum(axis=1) == 1007).all()


def test_a_huge_number_is_halved_with_the_binomial_variance(read):
    counts = simulated(read("X => ; 0*X; X = 1e14; at time > 0: X = X/2"), [1], 4000).counts[:, 0, 0]
    assert stats.kstest((counts - 5e13) / 5e6, "norm").pvalue > SIGNIFICANT


def test_a_cell_that_grows_and_divides_keeps_a_poisson_law(read):
    model = read(
        "compartment c = 1; c' = ln(2)*c; species X in c; => X; 10*c; X = 0; at c >= 2: c = c/2, X = X/2"
    )  # X is a concentration, and is followed as an amount
    mean = 10 / np.log(2) * (0.75 + 2**0.5 - 1)  # after two divisions and half a cycle
    assert_sample_of(simulated(model, [2.5], 4000).counts[:, 0, 0], stats.poisson(mean))
    found = course(model, [2.5], noise=True)
    assert (found.q[0, 0], found.covariance[0, 0, 0]) == pytest.approx((mean, mean), rel=1e-5)


# The order of events


@pytest.mark.parametrize(
    ("events", "amounts"),
    [
        ("at 2 after sin(8*time) > 0.5: X = X + 1", [1, 1, 2, 3]),  # fired at 0.07, 0.85, 1.64, …, with the X of then
        ("at 2 after sin(8*time) > 0.5, fromTrigger = false: X = X + 1", [1, 1, 3, 5]),
        ("at 2 after time > 0.5 && time < 1, persistent = false: X = 7", [1, 1, 1, 1]),
        ("at 2 after time > 0.5 && time < 1: X = 7", [1, 1, 7, 7]),
        ("at time >= 0: X = 7", [1, 1, 1, 1]),
        ("at time >= 0, t0 = false: X = 7", [7, 7, 7, 7]),
        ("at time == 2: X = 7", [1, 7, 7, 7]),
        ("at time > 2: X = 7", [1, 1, 7, 7]),
        ("at time >= 2: X = 7; at X > 5: X = 3*X", [1, 21, 21, 21]),
        ("at time >= 2, priority = 1: X = X + 1; at time >= 2, priority = 2: X = 5*X", [1, 2, 2, 2]),
        (
            "at time >= 2, priority = 1, fromTrigger = false: X = X + 1; at time >= 2, priority = 2: X = 5*X",
            [1, 6, 6, 6],
        ),
    ],
)
def test_events_keep_to_sbml(read, events, amounts):
    model, times = read(f"X => ; 0*X; X = 1; {events}"), [0, 2, 3, 4.5]
    assert simulated(model, times, 1).counts.ravel().tolist() == amounts
    assert course(model, times).q.ravel().tolist() == amounts
    if stretches := schedule(JumpProcess(model, 1), times[-1]):
        counts = np.array([[1]])
        for firing in (firing for stretch in stretches for firing in stretch.firings):
            counts = firing.law(counts)[1]
        assert counts.tolist() == [amounts[-1:]]


def test_equal_priorities_are_drawn_by_lot(read):
    events = "; ".join(f"at time > 1, priority = 1: X = {k}" for k in range(3))
    model = read(f"X => ; 0*X; X = 9; {events}")
    assert_sample_of(simulated(model, [2], 3000).counts[:, 0, 0], stats.randint(0, 3))
    assert schedule(JumpProcess(model, 1), 2) is None


@pytest.mark.parametrize(
    ("events", "stop", "cause"),
    [
        ("at time > 1: X = 2; at X > 1: X = 0; at X < 1: X = 2", Stop.CASCADE, "without end"),
        ("at time > 1: X = 1/(X - 1)", Stop.UNDEFINED, "not a finite number"),
        ("at -1 after time > 1: X = 2", Stop.UNDEFINED, "negative delay"),
    ],
)
def test_events_that_cannot_be_followed_say_so(read, events, stop, cause):
    model = read(f"X => ; 0*X; X = 1; {events}")
    found = course(model, [0.5, 2])
    assert simulated(model, [2], 1).stop == stop
    assert cause in found.failure and found.q[0] == 1 and np.isnan(found.q[1])


def test_the_work_is_bounded_where_events_come_ever_faster(read):
    model = read("X => ; 0*X; X = 1; n = 1; at time > 2 - 1/n: n = n + 1, X = X + 1")
    assert simulated(model, [3], 1, events=1e5).stop == Stop.EXHAUSTED


def test_the_rate_equations_give_up_on_a_switch_that_chatters(read):
    found = course(read("=> X; u; X => ; X; u = 2; X = 0; at X > 1: u = 0; at X < 1: u = 2"), [5])
    assert "at time 0.693147, events follow each other ever faster" in found.failure


def test_doses_by_the_remainder_of_the_time_add_up(read):
    found = course(read("A => ; A; A = 0; at rem(time, 2) < 1, t0 = false: A = A + 1"), [5])
    assert found.q[0, 0] == pytest.approx(np.exp([-5, -3, -1]).sum(), rel=1e-7)


def test_the_time_of_a_threshold_scatters_as_a_gamma_law(read):
    found = course(read("=> X; 4; X = 0; at X > 2: X = 0"), [0.7], noise=True)
    assert found.clearance == pytest.approx(0.2 / stats.gamma(2, scale=1 / 4).std())


def test_the_schedule_has_the_rates_of_each_stretch(read):
    model = read("=> X; k + piecewise(time, time < 1, 0); X = 0; k = 1; at time >= 2: k = 3; at time >= 4: k = 1")
    stretches = schedule(JumpProcess(model, 1), np.inf)
    assert [(s.begin, s.is_constant) for s in stretches] == [(0, False), (1, True), (2, True), (4, True)]
    assert [s.process.propensities([[0]], 0.5)[0, 0] for s in stretches] == [1.5, 1, 3, 1]
    assert schedule(JumpProcess(read("=> X; k; X = 0; k = 1; at X > 2: k = 3"), 1), 5) is None


# Against other tools


def random_events(rng, delays=False, kinds=7):
    """A small network whose events have every kind of trigger, assignment and option.

    libRoadRunner repeats or drops some delayed events that overlap with others, so it is no judge of those.
    The first four `kinds` of trigger read no species.
    """

    def number(low=0.5, high=2.0):
        return f"{rng.uniform(low, high):.4f}"

    lines = [
        f"compartment c = {number()}; species A in c, B in c; A = {number()}; B = {number()}; age' = 1; age = 0",
        f"k = {number()}; u = 1; n = 0; => A; k*(1 + 0.5*sin({number()}*time)); A => B; u*A; B => ; {number()}*B",
    ]
    for rank in rng.permutation(4):
        moment = rng.choice(["1.2345", number(0, 8)])
        trigger = rng.choice([
            f"time > {moment}", f"time >= {moment}", f"age > {number()}", f"sin({number()}*time) > 0.3",
            f"A > {number(0.5, 1.5)}", f"B < {number(0.5, 1.5)} && time > {moment}", f"A + B > {number()}*time",
        ][:kinds])  # fmt: skip
        effects = [f"A = A*{number(0.3, 0.9)}", f"B = B + {number()}*A", f"k = {number()}", "u = 1.5 - u", "age = 0"]
        chosen = [*rng.choice(effects, 2, replace=False), "n = n + 1"] if rng.random() < 0.85 else [f"c = {number()}"]
        delay = rng.choice(["", "", f"{number(0.1, 1)} after "]) if delays else ""
        flags = ", ".join(f"{flag} = {rng.choice(['true', 'false'])}" for flag in ("t0", "persistent", "fromTrigger"))
        lines.append(f"at {delay}({trigger}), priority = {rank}, {flags}: {', '.join(chosen)}")
    return "\n".join(lines)


def by_roadrunner(sbml, selections, times):
    runner = roadrunner.RoadRunner(sbml)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-13
    runner.integrator.maximum_num_steps, runner.integrator.maximum_time_step = 10**6, times[-1] / 2000
    return np.array(runner.simulate(0, times[-1], len(times), selections))


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))])
def test_the_rate_equations_with_random_events_follow_roadrunner(read, seed):
    text, times = random_events(np.random.default_rng(seed)), np.linspace(0, 10, 21)
    model = read(text)
    found = course(model, times)
    assert found.complete
    assert_allclose(found.q * model.sizes, by_roadrunner(from_antimony(text), ["A", "B"], times), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("number", "until"),
    [(241, 24), (816, 20), (1019, 400), *(pytest.param(n, 200, marks=pytest.mark.slow) for n in (96, 7, 56))],
)
def test_published_models_with_events_follow_roadrunner(number, until):
    path = shared(f"more_biomodels/BIOMD{number:010}.xml")
    times = np.linspace(0, until, 21)  # it sees time == 2 only at an output
    model = loader(path)({}).with_all_species()
    expected = by_roadrunner(str(path), list(model.species), times)
    found = course(model, times).q * model.sizes
    assert (np.abs(found - expected) <= 1e-5 * np.abs(expected).max(axis=0) + 1e-12).all()


@pytest.mark.parametrize(
    "text",
    [
        "=> X; 2; X => ; 0.1*X; X = 1; at X > 2: X = X/2",
        "=> X; k; X = 1; k = 2; at 0.2 after X > 2: X = X/2 + 0.1, k = 3 - k",
        "=> X; 2; X => Y; X; X = 0; Y = 0; age' = 1; age = -9; at Y > 0.3: age = 0; at age > 0.5: X = X/4, Y = Y + X/2",
    ],
)
def test_the_linear_noise_through_events_is_that_of_a_large_system(read, text):
    model, times, volume, runs = read(text), [0.88, 1.35], 1000, 1200
    found, q = course(model, times, noise=True), simulated(model, times, runs, volume).counts / volume
    deviations = np.sqrt(np.einsum("tii->ti", found.covariance) / volume)
    assert (np.abs(q.mean(axis=0) - found.q) < 4 * deviations / runs**0.5 + 2 / volume).all()
    assert_allclose(q.std(axis=0), deviations, rtol=4 / (2 * runs) ** 0.5)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 30))])
def test_a_linear_network_with_random_timed_events_has_the_moments_of_the_rate_equations(read, seed):
    model, times, volume, runs = read(random_events(np.random.default_rng(seed), True, 4)), [2, 5], 40, 1500
    process = JumpProcess(model, volume)
    found = course(model, times, process.initial / process.scale, noise=True)
    q = simulated(model, times, runs, volume).counts / process.scale
    variances = np.einsum("tii->ti", found.covariance) / volume
    assert (np.abs(q.mean(axis=0) - found.q) < 4 * np.sqrt(variances / runs)).all()
    assert_allclose(q.var(axis=0), variances, rtol=5 * (2 / runs) ** 0.5)


def test_a_pulse_and_a_division_give_what_rebop_gives_piece_by_piece(read):
    text = "=> X; k; 2 X => ; 0.1*X*(X - 1); X = 5; k = 2; at time > 1: k = 30; at time > 2: k = 2, X = X/2"
    rng, theirs = np.random.default_rng(0), np.full(200, 5)
    for rate, duration, kept in (2, 1, 1), (30, 1, 0.5), (2, 0.3, 1):
        peer = rebop.Gillespie()
        peer.add_reaction(rate, [], ["X"])
        peer.add_reaction(0.1, ["X", "X"], [])
        ends = [peer.run({"X": int(n)}, duration, 1, rng=rng).X.values[-1] for n in theirs]
        theirs = rng.binomial(ends, kept)
    assert stats.ttest_ind(simulated(read(text), [2.3], 4000).counts.ravel(), theirs).pvalue > SIGNIFICANT


@pytest.mark.parametrize("case", range(1, 40, 2))
def test_the_stochastic_suite_has_its_means_and_deviations(case):
    exact = pd.read_csv(shared(f"stochastic_suite/{case:05}-results.csv")).iloc[[5, 25, 50]]
    model = loader(shared(f"stochastic_suite/{case:05}-sbml-l3v1.xml"))({}).with_all_species()
    count = 50 if case in (5, 23) else 1000  # those have 10,000 molecules
    runs = simulated(model, exact.time, count)
    others = model.observe(runs.counts / model.sizes, exact.time, runs.variables)
    samples = dict(zip([*model.species, *model.observables], np.dstack([runs.counts, others]).T, strict=True))
    for name in (column.removesuffix("-mean") for column in exact if column.endswith("-mean")):
        squares = (samples[name] - exact[f"{name}-mean"].to_numpy()[:, None]) ** 2
        assert (
            np.abs(samples[name].mean(axis=1) - exact[f"{name}-mean"]) <= 4 * exact[f"{name}-sd"] / count**0.5
        ).all()
        assert (np.abs(squares.mean(axis=1) - exact[f"{name}-sd"] ** 2) <= 5 * squares.std(axis=1) / count**0.5).all()
