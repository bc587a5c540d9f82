"""The asymptotic times and occupancies approach those of the master equation as the volume grows."""

import numpy as np
import pytest
from scipy.special import logsumexp

from tests import master_equation as exact
from tests.network.networks import EPIDEMIC, LOGISTIC, frames, solved

UNEQUAL = """
0 --6--> A\nA --11--> 0\n2 A --6--> 3 A\n3 A --1--> 2 A
0 --18.45--> B\nB --33--> 0\n2 B --18--> 3 B\n3 B --3--> 2 B
"""


def points(network, kind):
    return [point.q for point in network.fixed_points if point.kind == kind]


def test_schlogl_passage_times():
    gaps = {}
    for volume in (600, 1200, 2400, 19200):
        rates = exact.schlogl(np.arange(5.0 * volume), volume)
        times = [exact.chain_log_time(*rates, a * volume, b * volume) for a, b in ((1, 3), (3, 1))]
        if volume == 1200:
            assert np.exp(times) == pytest.approx([8.4932e7, 3552.7], rel=1e-4)
        gaps[volume] = np.abs(np.expm1(frames(solved("schlogl1"), volume)["rates"].log_mean_time - times))
    assert (gaps[1200] < 0.1).all()
    assert (np.diff(list(gaps.values()), axis=0) < 0).all()
    assert (gaps[19200] < 0.005).all()


def test_toggle_times_and_occupancies():
    network, gaps = solved("toggle"), []
    for volume in (20, 40, 80):
        equation = exact.toggle(volume)
        shallow, deep = (equation.state(q * volume) for q in points(network, "stable"))
        probability, chance = equation.stationary(deep), equation.committor(deep, shallow)
        down = equation.mean_times([deep])[shallow]
        # The time back up is too long for a linear solve. The round trip is one over the rate of such excursions.
        up = 1 / (probability[deep] * (equation.rates[[deep]] @ chance)[0]) - down
        tables = frames(network, volume)
        ours = [*tables["rates"].log_mean_time, tables["occupancy"].log_probability[0]]
        gaps.append(np.abs(ours - np.log([down, up, probability @ chance])))
    assert (gaps[2] < gaps[1]).all() and (gaps[1] < gaps[0]).all()
    assert (gaps[2] < 0.15).all()


def test_uncoupled_compartments_have_a_product_law():
    network, gaps = solved(UNEQUAL), []
    (low_a, low_b), _, _, (high_a, high_b) = points(network, "stable")
    ((ridge_a, ridge_b),) = points(network, "repeller")
    for volume in (1000, 2000, 4000, 16000):
        n, weights, flips = np.arange(5.0 * volume), [], []
        for rates, low, ridge, high in (
            (exact.schlogl(n, volume), low_a, ridge_a, high_a),
            (exact.schlogl(n, volume, 6.15, 3), low_b, ridge_b, high_b),
        ):
            law, ends = exact.chain_log_probability(*rates), [round(low * volume), round(high * volume)]
            weights.append([logsumexp(law[n < ridge * volume]), logsumexp(law[n >= ridge * volume])])
            flips.append([-exact.chain_log_time(*rates, *way) for way in (ends, ends[::-1])])
        tables = frames(network, volume)
        # The states are (low, low), (low, high), (high, low), (high, high), and each compartment flips by itself.
        occupancy = tables["occupancy"].log_probability - np.add.outer(*weights).ravel()
        lifetime = tables["lifetimes"].log_lifetime + np.logaddexp.outer(*flips).ravel()
        gaps.append([np.abs(occupancy).max(), np.abs(lifetime).max()])
    assert (np.diff(gaps, axis=0) < 0).all()
    assert max(gaps[-1]) < 0.01


def test_the_lifetime_of_a_logistic_population_grows_by_its_action():
    def log_time(volume):
        n = np.arange(1.0, 4 * volume)
        return logsumexp(np.cumsum(np.log(2 * n / (n + n * (n - 1) / volume))) - np.log(2 * n))

    lifetimes = frames(solved(LOGISTIC), 4000, 4100)["lifetimes"]
    assert np.diff(lifetimes.log_survival_time)[0] == pytest.approx(log_time(4100) - log_time(4000), rel=1e-3)
    assert lifetimes.caveat.str.contains("extinction").all()


def test_the_action_of_an_extinction_in_two_species():
    """The mean time goes as V^(−1/2)·exp(V·action)·(a + b/V), so three volumes give the action."""
    network, volumes, times = solved(EPIDEMIC), np.array([70, 100, 130]), []
    for volume in volumes:

        def jumps(s, i, volume=volume):
            return [((1, 0), volume), ((-1, 0), s), ((-1, 1), 6 * s * i / volume), ((0, -1), 2 * i)]

        equation = exact.MasterEquation(jumps, (1.5 * volume, volume), lambda s, i, top=1.5 * volume: s + i < top)
        times.append(equation.mean_times(np.flatnonzero(equation.n[1] == 0))[equation.state([volume / 3, volume / 3])])
    terms = np.column_stack([volumes, np.ones(3), 1 / volumes])
    action = np.linalg.solve(terms, np.log(times) + np.log(volumes) / 2)[0]
    tables = frames(network)
    assert tables["escapes"].action.tolist() == pytest.approx([action], rel=2e-3)
    assert tables["escapes"].extinction.all() and tables["escapes"].target.isna().all()
    assert tables["attractors"].caveat.str.contains("conditional on survival").all()
