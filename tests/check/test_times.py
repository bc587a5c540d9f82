"""The best estimates and their errors. Exact values are from the master equation on a box, or from Gillespie runs."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import crnscape
from benchmarks.random_networks.compare import compared, trial
from crnscape.network.solved import Solved
from crnscape.stochastic.check import job
from crnscape.stochastic.check.direct import SourceProjection
from crnscape.stochastic.check.gaps import Asymptotic, Measurement
from crnscape.stochastic.community import communities
from tests.master_equation import chain_log_time, schlogl
from tests.network.networks import solved as solved_network
from tests.support import case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
slow = pytest.mark.slow


@cache
def network(name, **values):
    return crnscape.heteroclinic_network(crnscape.load(case(name) if "/" in name else name).at(values))


def changed(found, change):
    solved = found.solved
    escapes = [(pair, change(escape)) for pair, escape in solved.every_escape]
    return crnscape.Network(Solved.of(solved.model, solved.portrait, escapes))


@pytest.mark.parametrize(
    ("name", "values", "volume", "state", "column", "exact", "uncertainty"),
    [
        ("hidden_extinction.ant", {}, 30, 3, "log_survival_time", 9.487, 0),
        ("hidden_extinction.ant", {"e": 1}, 30, 3, "log_survival_time", 10.35, 0),
        ("stress_kills.ant", {}, 12, 1, "log_survival_time", 11.093, 0),
        ("stress_kills.ant", {}, 36, 1, "log_survival_time", 29.95, 0),
        ("beside_fold.crn", {}, 300, 0, "log_lifetime", 13.57, 0),
        ("beside_fold.crn", {"k": 5.616}, 300, 0, "log_lifetime", 13.61, 0),
        pytest.param("two_routes.crn", {"d": 1.558}, 90, 0, "log_lifetime", 10.345, 0, marks=slow),
        pytest.param("two_routes.crn", {"a": 1.0001}, 90, 0, "log_lifetime", 9.777, 0, marks=slow),
        pytest.param("measles.crn", {}, 3e5, 1, "log_lifetime", np.log(26.5), 0.04, marks=slow),
        pytest.param("measles.crn", {}, 5e5, 1, "log_lifetime", np.log(101.8), 0.045, marks=slow),
    ],
)
def test_times_that_the_formula_gets_wrong(name, values, volume, state, column, exact, uncertainty):
    row = network(f"routes/{name}", **values).at(volume).lifetimes.set_index("id").loc[state]
    assert row[f"{column}_error"] < 0.3
    assert row[column] == pytest.approx(exact, abs=2 * np.hypot(row[f"{column}_error"], uncertainty))
    assert row.checked_by == ("sampling" if uncertainty else "master_equation")


@slow
def test_two_volumes_that_need_sampling_share_the_work():
    rows = network("routes/measles.crn").at(3e5, 5e5).lifetimes
    assert (rows.log_lifetime_error < 0.3).all()
    assert (abs(rows.log_lifetime - np.log([26.5, 101.8])) < 2 * np.hypot(rows.log_lifetime_error, 0.045)).all()


@pytest.mark.parametrize("volume", [400, 500_000])
def test_a_switch_at_its_own_size_and_far_beyond_the_check(volume):
    found, chain = network("schlogl1").at(volume), schlogl(np.arange(4.0 * volume), volume)
    exact = [chain_log_time(*chain, volume, 3 * volume), chain_log_time(*chain, 3 * volume, volume)]
    for table, column in ((found.lifetimes, "log_lifetime"), (found.rates, "log_mean_time")):
        assert (abs(table[column] - exact) <= table[f"{column}_error"]).all()
        assert (table[f"{column}_error"] < 0.05).all()
    assert found.rates.log_rate.to_numpy() == pytest.approx(-found.rates.log_mean_time)
    assert (found.checks["size"] == volume).any() == (volume == 400)


def test_a_beaker_is_checked_at_sizes_that_can_be_counted():
    assert np.isfinite(network("schlogl1").at(1e17).lifetimes.log_lifetime_error).all()


def test_a_missed_route_is_found_from_the_check():
    whole = network("routes/stress_kills.ant")
    missing = changed(whole, lambda escape: replace(escape.rivals[-1], rivals=()))
    assert missing.attractors.barrier[0] > 1.5
    found = missing.at(2000)
    assert found.attractors.barrier[0] == pytest.approx(whole.attractors.barrier[0], rel=1e-6)
    assert "the search had missed" in " ".join(found.doubts)


@pytest.mark.parametrize(("gaps", "is_doubted"), [((-0.3, 2), True), ((0, 2), True), ((1, 2), True), ((2, 2), False)])
def test_a_gap_that_grows_is_doubted_whatever_its_first_sign(gaps, is_doubted):
    solved = network("schlogl1").solved
    formula, exit = Asymptotic(solved), tuple(solved.attractors.tolist())
    measured = [
        Measurement(volume, *exit, "master_equation", formula.log_rate(exit, volume) + gap, 0.01)
        for volume, gap in zip((500, 1000), gaps, strict=True)
    ]
    doubts = job.check_diagnostics(solved, job.Checked(measured, [], []))
    assert [each.code for each in doubts] == [job.MISSED_ROUTE] * is_doubted


@slow
def test_a_gap_that_only_falls_back_to_zero_is_not_carried_on_downwards(tmp_path):
    """Gray and Scott's reactor, next to where its other state is lost. No time is exponentially above the formula's."""
    text = "0 <=> U, 0.04, 0.04\nU + 2 V --1--> 3 V\n0 <=> V, 1e-4, 0.0975455\ninitial U = 0.4\ninitial V = 0.25\n"
    (file := tmp_path / "reactor.crn").write_text(text)
    row = crnscape.heteroclinic_network(crnscape.load(file), volumes=[2000]).lifetimes.iloc[-1]
    assert row.log_lifetime == pytest.approx(row.asymptotic_log_lifetime, abs=5)


def test_the_checks_cores_keep_to_one_setting_of_a_slow_promoter():
    """The promoter is on for 60% of the time at the high fixed point, so that one's ellipsoid holds both settings."""
    gene = solved_network("""off => on; 0.003*off*(0.05 + 1.5*X^6/(X^6 + 22^6))
    on => off; 0.003*on
    => X; 5*off + 60*on
    X => ; X
    off = 1; on = 0; X = 5""")
    (community,) = communities(gene, 1)
    projection = SourceProjection(community.process(gene.model), community, 0, 2e9)
    assert projection.grow([1], -np.inf, 2e9)
    states, on = projection.found.states, gene.model.species.index("on")
    assert set(states.counts[community.cores[1].holds(states.positions), on]) == {0, 1}
    assert [set(states.counts[core, on]) for core in projection.exits().cores] == [{0}, {1}]


def test_a_route_that_stays_missing_is_said_to_be_and_the_time_allows_for_it(monkeypatch):
    monkeypatch.setattr(job, "with_guess", lambda solved, *_: solved)
    whole = network("routes/stress_kills.ant")
    found = changed(whole, lambda escape: replace(escape.rivals[-1], rivals=())).at(2000)
    (row,) = found.lifetimes.itertuples()
    assert row.log_lifetime == pytest.approx(whole.at(2000).lifetimes.log_lifetime[0], abs=2 * row.log_lifetime_error)
    assert row.log_lifetime_error < 0.05 * row.log_lifetime
    assert "a cheaper route may be missing" in " ".join(found.doubts)


def test_the_check_supplies_a_missing_prefactor():
    found = changed(network("sizes/sis.crn"), lambda escape: replace(escape, log_prefactor=np.nan, prefactor=np.nan))
    found = found.at(100)
    (escape,), (row,) = found.escapes.itertuples(), found.lifetimes.itertuples()
    assert row.log_lifetime == pytest.approx(18.6683, abs=0.01) and "no_prefactor" not in row.caveat_codes
    assert 100 * escape.action - escape.log_prefactor == pytest.approx(18.6683, abs=0.01)
    assert "measured_prefactor" in escape.caveat_codes


def test_a_check_that_is_too_costly_leaves_the_error_empty_and_says_so(monkeypatch):
    monkeypatch.setattr(job, "SOLVING_WORK", 1e5)
    monkeypatch.setattr(job, "SAMPLING_WORK", 1e5)
    found = network("toggle").at(5000)
    assert (
        found.lifetimes.log_lifetime.tolist() == network("toggle").at(5000, check=False).lifetimes.log_lifetime.tolist()
    )
    for table, column in ((found.lifetimes, "log_lifetime_error"), (found.rates, "log_mean_time_error")):
        assert table[column].isna().all() and (table.checked_by == "").all()
        assert table.caveat_codes.str.contains("doubt:unchecked").all()


def test_a_sweep_says_which_values_it_checked():
    sweep = crnscape.parameter_sweep(crnscape.load("schlogl1"), {"k0": "5.9:6.1:21"}, volumes=[1000])
    rows = sweep.lifetimes.query("id == 0")
    assert (rows.checked_by != "").tolist() == [k % 2 == 0 for k in range(21)]
    assert rows.caveat_codes.str.contains("not_checked_here").tolist() == rows.log_lifetime_error.isna().tolist()
    assert any("checked at k0 = 5.9; k0 = 5.92;" in text for text in sweep.doubts)


def test_mirror_images_get_the_same_times():
    found = network("schlogl2", d=0.02).at(40).checks.set_index(["source", "target", "size"]).sort_index().log_rate
    assert found[0, 2].tolist() == found[0, 6].tolist() != []


def test_a_fit_meets_the_exact_lifetime():
    fit = crnscape.fit(crnscape.load("schlogl1"), ["k0"], [crnscape.Lifetime({"X": 1}, 500.0, 300)])
    start, end = np.rint(300 * fit.network.solved.coordinates[[0, 2], 0]).astype(int)
    chain = schlogl(np.arange(1300.0), 300, fit.parameters["k0"])
    assert fit.status == "converged"
    assert chain_log_time(*chain, start, end) == pytest.approx(np.log(500), abs=0.01)
    assert fit.targets.found[0] == pytest.approx(np.exp(fit.network.lifetimes.log_lifetime[0]))


def test_a_lifetime_that_only_the_formula_reaches_is_not_met():
    model = crnscape.load(case("routes/beside_fold.crn")).at({"k": 6})
    fit = crnscape.fit(model, ["k"], [crnscape.Lifetime({"X": 1}, 2e6, 300)])
    assert fit.status == "unreachable" and 7e5 < fit.targets.found[0] < 9e5


@pytest.mark.parametrize("seeds", [range(1, 9), pytest.param(range(1000, 1025), marks=slow)])
def test_random_networks(seeds):
    times = [each for seed in seeds if (found := trial(seed)) for each in compared(seed, found)]
    miss = np.array([abs(each.best - each.exact) - 2 * each.error for each in times])
    assert len(times) >= len(seeds) / 2
    assert np.mean(miss <= 0) >= 0.95 and miss.max() < np.log(2)
    assert np.median([each.error for each in times]) < 0.15


@slow
@pytest.mark.parametrize("seed", [334, 5087])
def test_a_state_that_only_an_invader_upsets_and_a_jump_past_a_brief_state(seed):
    times = list(compared(seed, trial(seed)))
    assert times and not any(abs(each.best - each.exact) > 2 * each.error for each in times)


def test_a_rate_above_that_of_all_reactions_gives_no_time():
    found = changed(network("sizes/sis.crn"), lambda escape: replace(escape, log_prefactor=100.0))
    (row,) = found.at(100, check=False).lifetimes.itertuples()
    assert np.isnan([row.log_lifetime, row.log_survival_time]).all() and "too_fast" in row.caveat_codes
    assert found.at(100).lifetimes.log_lifetime[0] == pytest.approx(18.6683, abs=0.01)
