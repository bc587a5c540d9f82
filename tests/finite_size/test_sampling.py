"""Splitting against exact times. The seeds are fixed, and the bounds are the errors that the tables state."""

import numpy as np
import pytest

from crnscape.diagnostics import Kind
from crnscape.errors import InputError
from crnscape.stochastic.finite_size import FiniteSizeOptions, plan_finite_size, solve_piece
from tests import master_equation as exact
from tests.finite_size.answers import RUNAWAY, answer, sampled, sizes
from tests.network.networks import solved
from tests.support import case


def check(found, log_times, most_error):
    passages = found.passages
    assert (passages.method == "sampling").all() and passages.log_error.max() < most_error
    assert np.all(np.abs(passages.log_mean_time - log_times) < 3 * passages.log_error)


@pytest.mark.parametrize(
    ("name", "volume", "log_time"),
    [("sis", 100, 18.6683), ("annihilation", 50, 30.017), ("host_vector", 40, 15.3382), ("patches", 40, 15.4817)],
)
def test_times_until_extinction(name, volume, log_time):
    check(sampled(sizes(name), volume, 4e7), log_time, 0.3)


def test_switching_and_occupancies_with_rate_laws():
    found, known = sampled(solved("toggle"), 20, 3e7), answer(solved("toggle"), 20)
    check(found, known.passages.log_mean_time, 0.3)
    gaps = np.abs(found.modes.log_probability - known.modes.log_probability)
    assert np.all(gaps < 3 * found.modes.log_probability_error)


def test_on_a_line_the_passage_is_that_between_two_states():
    rates = exact.schlogl(np.arange(1000.0), 150)
    times = [exact.chain_log_time(*rates, *way) for way in ((150, 450), (450, 150))]
    check(sampled(solved("schlogl1"), 150, 6e7), times, 0.25)


def test_running_away():
    check(sampled(solved(RUNAWAY), 10, 1e7), answer(solved(RUNAWAY), 10).passages.log_mean_time, 0.2)


def test_a_slow_promoter_is_found_without_the_master_equation():
    found = sampled(sizes("slow_gene"), 1, 6e7)
    assert found.modes.q_X.to_numpy() == pytest.approx([20, 200], rel=0.05)
    check(found, np.log([506.4, 517.7]), 0.4)


def test_a_fast_promoter_is_no_mode():
    text = case("sizes/slow_gene.crn").read_text().replace("0.0001", "0.5").replace("0.002", "50")
    assert sampled(solved(text), 1, 1e6).modes.attractor.tolist() == [0]


def test_a_replicate_is_seeded_and_shows_its_progress():
    def tally(index, seed, progress=None):
        pieces, _ = plan_finite_size(sizes("sis"), [100], FiniteSizeOptions("sampling", events=2e6, seed=seed))
        return solve_piece(sizes("sis").model, pieces[index], progress).replicates[0][0].log_ends[-1]

    seen = []
    assert tally(0, 0, seen.append) == tally(0, 0) and len({tally(0, 0), tally(1, 0), tally(0, 1)}) == 3
    assert len(seen) > 10 and seen == sorted(seen) and seen[0] < 0.1 and seen[-1] == 1


@pytest.mark.parametrize("method", ["auto", "master_equation", "sampling"])
def test_past_the_limits_there_is_no_work_and_no_number_but_advice(method):
    network = sizes("host_vector")
    pieces, _ = plan_finite_size(network, [1e6], FiniteSizeOptions(method))
    assert [(piece.goals, piece.replicate) for piece in pieces] == [(None, None)]
    found = answer(network, 1e6, method=method)
    assert found.passages.log_mean_time.isna().all() and found.passages.caveat.str.contains("lower the volume").all()
    assert [doubt.kind for doubt in found.doubts] == [Kind.FAILURE, Kind.ADVICE]


@pytest.mark.filterwarnings("ignore:No initial value")
def test_bursts_of_few_molecules_are_foreseen_to_need_sampling():
    pieces, _ = plan_finite_size(sizes("exclusive_switch"), [1], FiniteSizeOptions())
    assert [piece.replicate for piece in pieces] == list(range(16))
    assert [(mode.attractor, mode.caveats) for mode in pieces[0].sampling.community.modes] == [(0, ()), (2, ())]


def test_the_events_that_a_refusal_suggests_are_enough():
    (caveat,) = sampled(sizes("sis"), 100, 1e4).passages.caveat
    check(sampled(sizes("sis"), 100, float(caveat.split()[-1])), 18.6683, 1.0)


def test_settings_that_cannot_work_are_refused():
    for settings in ({"method": "exact"}, {"replicates": 2}, {"events": 0}):
        with pytest.raises(InputError):
            FiniteSizeOptions(**settings)
    with pytest.raises(InputError, match="--volume"):
        plan_finite_size(sizes("sis"), [], FiniteSizeOptions())
    assert "a count would be above" in answer(sizes("sis"), 6e23).doubts[0].text


@pytest.mark.slow
@pytest.mark.parametrize(("name", "volume", "log_time"), [("sis", 60, None), ("host_vector", 20, 7.7060)])
def test_the_95_percent_interval_covers_the_exact_time(name, volume, log_time):
    log_time = log_time or answer(sizes(name), volume).passages.log_mean_time[0]
    found = [sampled(sizes(name), volume, 2e6, seed=seed).passages.iloc[0] for seed in range(100)]
    scores = np.array([(passage.log_mean_time - log_time) / passage.log_error for passage in found])
    print(f"covered: {(np.abs(scores) < 1.96).sum()} of 100")
    assert (np.abs(scores) < 1.96).sum() >= 90 and scores.std() > 0.7


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No initial value")
def test_the_exclusive_switch_is_sampled_to_ten_percent():
    passages = answer(sizes("exclusive_switch"), 1).passages
    assert (passages.method == "sampling").all() and passages.log_error.max() < 0.1
    # Forward flux sampling gives 1.16e6 ± 7%.
    assert np.all(np.abs(passages.log_mean_time - np.log(1.16e6)) < 2.5 * np.hypot(passages.log_error, 0.07))


@pytest.mark.slow
def test_the_passage_from_a_cycle():
    """Z alone is Schlögl's model, and oscillation in X and Y does not act back on it."""
    volume = 300
    rates = exact.schlogl(np.arange(6.0 * volume), volume)
    passage = sampled(solved(case("cycles/driven.crn")), volume, 5e8).passages.iloc[1]
    log_time = exact.chain_log_time(*rates, volume, 3 * volume)
    assert abs(passage.log_mean_time - log_time) < 3 * passage.log_error < 1


@pytest.mark.parametrize(
    ("volume", "years", "error"), [(3e5, 26.5, 1.1), pytest.param(5e5, 101.8, 4.6, marks=pytest.mark.slow)]
)
def test_measles_fades_out_in_plain_trajectories_on_a_small_budget(volume, years, error):
    """The outside values are from 400 Gillespie runs."""
    (passage,) = answer(solved(case("routes/measles.crn")), volume, events=3e7).passages.itertuples()
    assert abs(passage.log_mean_time - np.log(years)) < 2 * np.hypot(passage.log_error, error / years) < 1
