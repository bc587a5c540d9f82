"""Barriers and lifetimes of lattices. The references are from Newton's method on the time-discretised Lagrangian."""

import numpy as np
import pytest
from scipy.integrate import quad

import crnscape
from crnscape.diagnostics import is_unverified
from crnscape.network.doubts import network_diagnostics
from crnscape.network.solve import Method
from tests.figures.drawn import model_of, quietly
from tests.support import biomodel, case

SCHLOGL = "0 <=> X, 6.2, 11\n2 X <=> 3 X, 6, 1\ninitial X = 1\n"
LOW, MIDDLE, HIGH = np.sort(np.roots([-1, 6, -11, 6.2]))
ONE_SITE = quad(lambda x: np.log((6.2 + 6 * x**2) / (11 * x + x**3)), MIDDLE, HIGH)[0]  # out of the high state


def network(model, *volumes):
    return quietly(crnscape.heteroclinic_network, model, volumes=volumes)


def test_the_rate_of_nucleation_grows_as_the_ring():
    small, large = (network(crnscape.load(case("ring.crn"), {"N": sites}), 300) for sites in (40, 60))
    for found, sites in (small, 40), (large, 60):
        assert found.attractors.barrier.tolist() == pytest.approx([0.04205577, sites * ONE_SITE], rel=1e-5)
        assert found.escapes.copies.tolist() == [sites, 1]
    assert small.lifetimes.log_lifetime[0] - large.lifetimes.log_lifetime[0] == pytest.approx(np.log(1.5), abs=0.01)
    assert "upper bound" in large.attractors.caveat[1]


@pytest.mark.slow
def test_the_sensitivities_of_a_sliding_nucleus():
    model = crnscape.load(case("ring.crn"), {"N": 44})
    rows = network(model).sensitivities.query("stable == 0").set_index("parameter")
    more, less = (network(model.at({"d": d})).attractors.barrier[0] for d in (2.02, 1.98))
    assert rows.derivative["d"] == pytest.approx((more - less) / 0.04, rel=1e-3)
    assert rows.log_derivative.sum() == pytest.approx(0, abs=1e-6)  # the unit of time changes no action


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "low"), [("ring", 0.04205537), ("chain", 0.02102788)])
def test_the_uniform_route_beats_the_front(tmp_path, kind, low):
    solved = Method().solve(model_of(tmp_path, f"lattice {kind} 20\ndiffuse X, 2\n{SCHLOGL}"))
    up, front, uniform = (escape.action for escape in solved.escapes)
    assert (up, uniform) == pytest.approx((low, 20 * ONE_SITE), rel=1e-5)
    assert front == pytest.approx(0.231310 if kind == "chain" else uniform, rel=2e-5)
    assert not is_unverified(network_diagnostics(solved, [300]))


@pytest.mark.slow
def test_a_front_may_end_at_the_end_of_a_chain_although_its_estimate_is_dearer(tmp_path):
    text = "lattice chain 22\ndiffuse X, 1.5\n0 <=> X, 0.05, 1.9\n2 X <=> 3 X, 3, 1\ninitial X = 0\n"
    _, middle, high = np.sort(np.roots([-1, 3, -1.9, 0.05]))
    together = 22 * quad(lambda x: np.log((0.05 + 3 * x**2) / (1.9 * x + x**3)), middle, high)[0]
    found = network(model_of(tmp_path, text))
    up, down = (found.escapes.query("stable == @id").sort_values("action").iloc[0] for id in found.attractors.id)
    assert (down.saddle, down.status) == (up.saddle, "converged")
    assert down.action < 0.99 * together


def test_no_time_to_extinction_is_given_that_a_front_could_not_keep(tmp_path):
    model = model_of(tmp_path, "lattice chain 40\ndiffuse X, 1.5\nX --2.1--> 0\n2 X <=> 3 X, 3, 1\ninitial X = 2\n")
    quick, slow, rare = network(model, 20, 70, 200).lifetimes.query("log_lifetime < inf").itertuples()
    low, high = np.sort(np.roots([1, -3, 2.1]))
    crossing = 40 / (np.sqrt(1.5 / 2) * (2 * low - high))  # at the speed of a front of Nagumo's equation
    assert np.exp(quick.log_lifetime) < crossing / 2 < crossing < np.exp(slow.log_lifetime) < 5 * crossing
    assert [np.isnan(row.log_survival_time) for row in (quick, slow, rare)] == [True, False, False]
    assert ["slow_fronts" in row.caveat_codes for row in (quick, slow, rare)] == [True, True, False]


def test_weakly_coupled_sites_flip_as_one_site_does(tmp_path):
    alone = quietly(crnscape.heteroclinic_network, model_of(tmp_path, SCHLOGL), volumes=[2000], check=False)
    found = network(model_of(tmp_path, f"lattice complete 14\ndiffuse X, 1e-6\n{SCHLOGL}"), 2000)
    lifetimes = found.lifetimes.log_lifetime.iloc[[0, -1]]
    assert lifetimes.tolist() == pytest.approx(alone.lifetimes.log_lifetime - np.log(14), abs=0.02)
    assert found.occupancy.probability.isna().all()  # the patterns in between are not all listed


def test_all_sites_die_together(tmp_path):
    found = network(model_of(tmp_path, "lattice ring 50\ndiffuse I, 1\nI <=> 2 I, 2, 1\nI -> 0, 1\ninitial I = 1"))
    assert found.attractors.barrier[0] == pytest.approx(50 * quad(lambda x: np.log(2 / (1 + x)), 0, 1)[0], rel=1e-6)
    assert "upper bound" in found.escapes.caveat[0]


def test_an_unknown_barrier_is_a_failure_and_a_lone_state_is_none(tmp_path):
    step = "-> X; piecewise(3, X > 2, 1)\nX -> ; X\nX = 1"  # two states, and no saddle between them
    assert is_unverified(network_diagnostics(Method().solve(model_of(tmp_path, step, "step.ant"))))
    assert not is_unverified(network_diagnostics(Method().solve(model_of(tmp_path, "0 <=> X, 1, 1"))))


@pytest.mark.slow
def test_a_metabolic_network_of_279_species_has_its_steady_state():
    model = quietly(crnscape.load, biomodel(497), {"time": 100})
    (state,) = Method().solve(model).fixed_points
    rates = model.rates(state.q)
    assert state.kind == "stable" and (np.abs(rates @ model.changes) < 1e-9 * rates @ np.abs(model.changes)).all()


def test_a_forced_lattice_is_refused_at_once(tmp_path):
    model = model_of(tmp_path, "lattice ring 50\ndiffuse X, 1\n0 <=> X, 2 + sin(time), 1")
    assert [each.code.name for each in network_diagnostics(Method().solve(model))] == ["forced_too_large"]


def test_a_ring_just_long_enough_for_a_nucleus(tmp_path):
    solved = Method().solve(model_of(tmp_path, f"lattice ring 10\ndiffuse X, 2\n{SCHLOGL}"))
    down = min(escape.action for pair, escape in solved.every_escape if pair.stable)
    assert down == pytest.approx(10 * ONE_SITE, rel=1e-4) and not is_unverified(network_diagnostics(solved, [300]))
