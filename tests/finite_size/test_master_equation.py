"""The master equation on the states that it chooses, against closed forms and plain solves on a whole box."""

import numpy as np
import pytest
from scipy.stats import poisson

from crnscape.kernel.threads import using_threads
from crnscape.network.chain import Passages
from crnscape.stochastic.community import communities
from crnscape.stochastic.master import projection
from crnscape.stochastic.master.elimination import AbsorbingChain, Graph, entrances
from crnscape.stochastic.master.solve import solve_master_equation
from tests import master_equation as exact
from tests.finite_size.answers import RUNAWAY, answer, sizes
from tests.network.networks import EPIDEMIC, solved
from tests.support import case


@pytest.mark.parametrize(
    ("name", "volume", "log_time", "digits"),
    [
        ("sis", 100, 18.6683, 4),
        ("sis", 1000, 191.31, 2),
        ("annihilation", 50, 30.017, 3),
        ("host_vector", 20, 7.7060, 4),
        ("host_vector", 40, 15.3382, 4),
        ("allee", 50, np.log(12_233), 4),
        ("patches", 20, 7.8827, 4),
        ("patches", 40, 15.4817, 4),
    ],
)
def test_times_until_extinction(name, volume, log_time, digits):
    found = answer(sizes(name), volume)
    (passage,), (mode,) = found.passages.itertuples(), found.modes.itertuples()
    assert passage.log_mean_time == pytest.approx(log_time, abs=10.0**-digits + passage.log_error)
    assert passage.log_error < 0.002 and passage.method == "master_equation" and found.passages.target.isna().all()
    assert mode.log_lifetime == passage.log_mean_time and "conditional on survival" in mode.caveat
    assert found.doubts == []


@pytest.mark.parametrize("volume", [300, 7500, pytest.param(60_000, marks=pytest.mark.slow)])
def test_times_keep_their_digits_at_e_to_the_100_and_beyond_the_range_of_a_double(volume):
    found, rates = answer(solved("schlogl1"), volume), exact.schlogl(np.arange(5.0 * volume), volume)
    times = [exact.chain_log_time(*rates, *way) for way in ((volume, 3 * volume), (3 * volume, volume))]
    assert np.all(np.abs(found.passages.log_mean_time - times) < found.passages.log_error + 1e-8)
    assert found.passages.log_error.max() < 0.002
    law, counts = exact.chain_log_probability(*rates), np.arange(5 * volume)
    assert found.modes.log_probability[1] == pytest.approx(np.logaddexp.reduce(law[counts > 2 * volume]), abs=0.02)


def test_the_stationary_distribution():
    table = answer(solved("0 --3--> X\nX --1--> 0\n"), 10).distribution.query("probability > 1e-6")
    assert table.probability.to_numpy() == pytest.approx(poisson.pmf(np.rint(10 * table.q_X), 30), rel=1e-4)
    assert table.probability.sum() == pytest.approx(1, abs=1e-5)


def test_rate_laws_that_are_not_mass_action_in_two_species():
    found, equation = answer(solved("toggle"), 30), exact.toggle(30)
    centres = [equation.state(30 * q) for q in found.modes.filter(regex="^q_").to_numpy()]
    law = equation.stationary(centres[1])
    table = found.distribution.query("probability > 1e-5")
    counts = np.rint(30 * table.filter(regex="^q_").to_numpy()).astype(int)
    assert table.probability.to_numpy() == pytest.approx(equation.on_box(law)[tuple(counts.T)], rel=1e-3)
    assert found.modes.probability[1] == pytest.approx(law @ equation.committor(*centres), rel=1e-4)
    (community,) = communities(solved("toggle"), 30)
    ends = [np.flatnonzero(core.holds(equation.n.T)) for core in community.cores]
    times = [equation.mean_times(end)[start] for start, end in zip(centres, ends[::-1], strict=True)]
    assert np.exp(found.passages.log_mean_time.to_numpy()) == pytest.approx(times, rel=1e-3)


def test_the_quasi_stationary_distribution_where_dying_out_is_quick():
    def jumps(n):
        return [((1,), 2 * n * (8 - n) / 8), ((-1,), n)]

    found = answer(sizes("sis"), 8)
    values, vectors = np.linalg.eig(exact.MasterEquation(jumps, [9]).generator.toarray()[1:, 1:].T)
    law = np.abs(vectors[:, values.argmax()])
    table = found.distribution
    infected = table.q_I if "q_I" in table else 1 - table.q_S
    assert table.probability.to_numpy()[np.argsort(infected)] == pytest.approx(law / law.sum(), rel=1e-5)


@pytest.mark.parametrize("tolerance", [0.03, 0.003])
@pytest.mark.parametrize("volume", [10, 20])
def test_the_bound_covers_what_a_small_set_loses(monkeypatch, tolerance, volume):
    def jumps(s, i):
        return [((1, 0), volume), ((-1, 0), s), ((-1, 1), 6 * s * i / volume), ((0, -1), 2 * i)]

    equation = exact.MasterEquation(jumps, [6 * volume] * 2)
    time = equation.mean_times(np.flatnonzero(equation.n[1] == 0))[equation.state([volume / 3] * 2)]
    for name, value in {"_FINE_TOLERANCE": tolerance, "_FIRST_STATES": 20}.items():
        monkeypatch.setattr(projection, name, value)
    (community,) = communities(solved(EPIDEMIC), volume)
    process, limits = community.process(solved(EPIDEMIC).model), projection.Limits(tolerance=tolerance)
    (passage,) = solve_master_equation(process, community, community.wanted, limits).passages
    assert passage.log_error / 1000 < abs(passage.log_time - np.log(time)) < passage.log_error < 0.1


def test_a_slow_promoter_makes_two_modes_about_one_fixed_point():
    found = answer(sizes("slow_gene"), 1)
    assert found.modes.q_X.to_numpy() == pytest.approx([20, 200], rel=0.01) and found.modes.attractor.isna().any()
    assert np.exp(found.passages.log_mean_time.to_numpy()) == pytest.approx([506.4, 517.7], rel=0.005)
    assert found.doubts == []


@pytest.mark.slow
def test_two_proteins_that_share_a_promoter():
    found = answer(sizes("shared_promoter"), 1)
    assert len(found.modes) == 2 and np.exp(found.passages.log_mean_time).between(3700, 5400).all()


def test_a_fast_promoter_makes_one_mode():
    text = case("sizes/slow_gene.crn").read_text().replace("0.0001", "0.5").replace("0.002", "50")
    assert len(answer(solved(text), 1).modes) == 1


def test_time_scales_that_are_too_close_are_named():
    close, apart = answer(solved("schlogl1"), 10), answer(solved("schlogl1"), 600)
    assert close.passages.caveat.str.contains("too close").any() and "relaxation times" in close.doubts[0].text
    assert (apart.passages.caveat == "").all() and apart.doubts == []


def test_nothing_dies_where_no_reaction_takes_the_last_molecule():
    found = answer(solved(case("typed/last_molecule.crn")), 1)
    assert found.passages.empty and found.modes.caveat.str.contains("nothing dies out").all()


def test_running_away_ends_a_passage():
    def jumps(n):
        return [((1,), 10 + n * (n - 1) / 10), ((-1,), 3 * n)]

    (passage,) = answer(solved(RUNAWAY), 10).passages.itertuples()
    time = exact.MasterEquation(jumps, [3001]).mean_times([3000])[4]
    assert passage.log_mean_time == pytest.approx(np.log(time), abs=1e-3) and "X grows without bound" in passage.caveat


def test_without_a_stable_state_the_time_is_that_from_the_initial_values():
    found = answer(solved("A --1--> 0\ninitial A = 1\n"), 100)
    assert np.exp(found.passages.log_mean_time[0]) == pytest.approx(sum(1 / n for n in range(1, 101)))
    assert "initial values" in found.modes.caveat[0] and found.doubts == []
    (doubt,) = answer(solved("A --2--> 2 A\nA --1--> 0\ninitial A = 1\n"), 10).doubts
    assert "grow without bound" in doubt.text


@pytest.mark.parametrize("excess", [0, 1e-13, -1e-13])
def test_rounding_does_not_choose_the_axes_of_the_distribution(excess):
    rates = {"A": 1, "B": 1 + excess, "C": 1 + 2 * excess}
    text = "".join(f"0 --{rate}--> {name}\n{name} --1--> 0\n" for name, rate in rates.items())
    assert communities(solved(text), 1)[0].axes.tolist() == [0, 1]


def test_several_volumes_are_answered_each_for_itself():
    both = answer(sizes("host_vector"), 20, 40)
    assert both.passages.volume.tolist() == [20, 40] and both.modes.id.tolist() == [0, 0]
    assert both.distribution.groupby("volume").probability.sum().to_numpy() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(5))
def test_the_small_chain_has_the_fundamental_matrix_of_a_dense_solve(seed):
    rates = np.exp(np.random.default_rng(seed).normal(size=(6, 7))) * (1 - np.eye(6, 7))
    rates[5], rates[:3, 6] = 0, 0  # the last state is a trap, and the first three are lost only by way of others
    expected = np.linalg.inv(np.diag(rates.sum(axis=1))[:5, :5] - rates[:5, :5])
    with np.errstate(divide="ignore"):
        times = np.exp(Passages.of(np.log(rates)).occupation_times)
    assert times[:5, :5] == pytest.approx(expected, rel=1e-12) and not times[:, 5].any()


@pytest.mark.parametrize("seed", range(5))
def test_elimination_agrees_with_a_dense_solve_on_random_chains(seed):
    rng = np.random.default_rng(seed)
    places = np.indices((7, 6, 5)).reshape(3, -1).T
    near = np.abs(places[:, None] - places).sum(axis=2)
    sources, targets = np.nonzero((near > 0) & (near <= 2) & (rng.random(near.shape) < 0.6))
    log_rates, log_exits = rng.normal(size=len(sources)), rng.normal(size=len(places)) - 3
    matrix = np.zeros(near.shape)
    matrix[sources, targets] = -np.exp(log_rates)
    matrix += np.diag(np.exp(log_exits) - matrix.sum(axis=1))
    chain, right = (
        AbsorbingChain(Graph(places, sources, targets), log_rates, log_exits, near[0] < 0),
        rng.normal(size=len(places)),
    )
    assert np.exp(chain.integral(right)) == pytest.approx(np.linalg.solve(matrix, np.exp(right)), rel=1e-10)
    assert np.exp(chain.occupation_times(right)) == pytest.approx(np.linalg.solve(matrix.T, np.exp(right)), rel=1e-10)


def random_grid_chain(rng, shape):
    """Jumps between neighbours on a grid, and a slow exit everywhere."""
    places, rows = np.indices(shape).reshape(len(shape), -1).T, np.arange(np.prod(shape)).reshape(shape)
    pairs = np.hstack([[np.delete(rows, end, axis).ravel() for end in (0, -1)] for axis in range(len(shape))])
    sources, targets = np.hstack([pairs, pairs[::-1]])
    return places, sources, targets, rng.normal(size=len(sources)), rng.normal(size=len(places)) - 8


@pytest.mark.parametrize("scale", [0, -700], ids=["plain", "logarithms"])
@pytest.mark.parametrize("shape", [(150,), (23, 19), (9, 8, 7)])
def test_chains_that_share_an_elimination_agree_with_a_dense_solve(shape, scale):
    rng = np.random.default_rng(len(shape))
    places, sources, targets, log_rates, log_exits = random_grid_chain(rng, shape)
    near, far = np.abs(places - 3).max(axis=1) <= 2, (places >= np.array(shape) - 3).all(axis=1)
    graph = Graph(places, sources, targets, entrances(sources, targets, near | far))
    first = AbsorbingChain(graph, log_rates + scale, log_exits + scale, np.arange(graph.size) == graph.last[0])
    assert first.ending_at(np.arange(graph.size) == np.flatnonzero(~graph.is_last)[0]) is None
    for stops in (near, far, near | far):
        matrix, right = np.zeros((graph.size,) * 2), rng.normal(size=graph.size)
        matrix[sources, targets] = -np.exp(log_rates)
        matrix += np.diag(np.exp(log_exits) - matrix.sum(axis=1))
        matrix[stops] = np.eye(graph.size)[stops]
        chain, inverse, slower = first.ending_at(stops), np.linalg.inv(matrix), scale * ~stops
        assert np.exp(chain.committor(stops)) == pytest.approx(inverse @ stops, rel=1e-9)
        assert np.exp(chain.integral(right) + scale) == pytest.approx(inverse @ (np.exp(right) * ~stops), rel=1e-9)
        assert np.exp(chain.occupation_times(right) + slower) == pytest.approx(np.exp(right) @ inverse, rel=1e-9)


def test_threads_change_no_bit_of_a_large_elimination():
    places, sources, targets, log_rates, log_exits = random_grid_chain(np.random.default_rng(0), (36, 34, 32))
    graph, found = Graph(places, sources, targets), []
    for count in (1, 2, 4):
        with using_threads(count):
            chain = AbsorbingChain(graph, log_rates, log_exits, np.zeros(graph.size, bool))
            found.append([chain.integral(log_exits), chain.occupation_times(log_exits)])
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])
    assert np.abs(found[0][0]).max() < 1e-11  # every trajectory leaves, once


def test_a_set_that_has_reached_the_limit_on_its_states_stops_growing(monkeypatch):
    sizes_tried, of = [], projection.Excursions.of
    monkeypatch.setattr(projection.Excursions, "of", lambda *given: sizes_tried.append(len(given[0])) or of(*given))
    network = solved("schlogl1")
    (community,) = communities(network, 1e7)
    seeds = projection.seeded(community.process(network.model), community, projection.Limits(1 / 30))
    found = projection.grown(seeds, np.ones(2), [(0, 1)])
    assert found.is_full and sizes_tried.count(50_000) == 1
