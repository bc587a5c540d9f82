"""Periodic forcing at finite size, against the master equation on a whole box."""

import numpy as np
import pytest

from crnscape.network.columns import frame
from crnscape.network.portrait import portrait
from crnscape.stochastic.cores import Core
from crnscape.stochastic.process import JumpProcess
from crnscape.stochastic.simulation import SimulationOptions, plan_simulation, simulate, simulation_tables
from tests.finite_size.answers import answer, sampled
from tests.network.networks import model_of, solved
from tests.periodic_master_equation import log_mean_time

SIS = "S => I; 2*(1 + 0.3*cos(2*pi*time/5))*S*I\nI => S; I\nS = 0.5\nI = 0.5\n"
GENE = "=> X; 0.25*(1 + 0.3*sin(2*pi*time/6)) + 1.6*X^4/(1 + X^4)\nX => ; X\nX = 0.3\n"


@pytest.mark.parametrize(("volume", "log_time"), [(50, 8.716), (100, 16.822), (400, 65.299)])
def test_a_seasonal_epidemic_dies_out(volume, log_time):
    found = answer(solved(SIS), volume)
    (passage,) = found.passages.itertuples()
    assert passage.log_mean_time == pytest.approx(log_time, abs=1e-3) and passage.log_error < 1e-3
    assert passage.method == "master_equation" and found.distribution.probability.sum() == pytest.approx(1)


@pytest.mark.parametrize(("volume", "log_times"), [(100, [15.40, 6.89]), (200, [27.02, 11.57])])
def test_a_forced_gene_switches(volume, log_times):
    """The outside values are inverse rates, and are rounded."""
    passages = answer(solved(GENE), volume).passages
    assert np.all(np.abs(passages.log_mean_time - log_times) < 0.01 + passages.log_error)
    assert passages.log_error.max() < 0.01


def test_births_that_are_off_at_the_start_of_each_period():
    network = solved("=> X; piecewise(5, sin(pi*time) < 0, 0)*X\nX => ; X*(1 + X)\nX = 1\n")
    reactions = [((1,), lambda t, x: 5 * (t > 1) * x), ((-1,), lambda t, x: x * (1 + x))]
    log_time = log_mean_time(reactions, 2, 25, [9], [3], lambda x: x == 0, steps=600)
    assert answer(network, 25).passages.log_mean_time[0] == pytest.approx(log_time, abs=2e-3)


@pytest.mark.slow
def test_two_species():
    network = solved("=> S; 1\nS => ; S\nS => I; 6*(1 + 0.4*cos(2*pi*time/3))*S*I\nI => ; 2*I\nS = 0.3\nI = 0.3\n")
    reactions = [
        ((1, 0), lambda t, s, i: 1),
        ((-1, 0), lambda t, s, i: s),
        ((-1, 1), lambda t, s, i: 6 * (1 + 0.4 * np.cos(2 * np.pi * t / 3)) * s * i),
        ((0, -1), lambda t, s, i: 2 * i),
    ]
    log_time = log_mean_time(reactions, 3, 70, [1.2, 1.2], [0.3, 0.3], lambda s, i: i == 0, steps=60)
    (passage,) = answer(network, 70).passages.itertuples()
    assert abs(passage.log_mean_time - log_time) < 2 * passage.log_error < 0.03


@pytest.mark.parametrize(
    ("text", "log_times"), [(SIS, [16.822]), pytest.param(GENE, [15.40, 6.89], marks=pytest.mark.slow)]
)
def test_splitting_follows_the_phase(text, log_times):
    passages = sampled(solved(text), 100, 3e7).passages
    assert np.all(np.abs(passages.log_mean_time - log_times) < 3 * passages.log_error)
    assert passages.log_error.max() < 0.3


@pytest.mark.parametrize(("text", "volume"), [(SIS, 30), (GENE, 35)])
def test_the_simulation_keeps_the_clock(text, volume):
    network = solved(text)
    replicates, _ = plan_simulation(network, [volume], SimulationOptions(events=3e7))
    tables = simulation_tables(network, replicates, [simulate(network.model, own) for own in replicates])
    rows, known = frame(tables["simulated_switching"]), answer(network, volume).passages
    assert rows.switches.min() > 80 and np.all(np.abs(rows.log_time - known.log_mean_time) < 3 / np.sqrt(rows.switches))


@pytest.mark.slow
def test_both_years_of_a_biennial_epidemic_are_in_its_core_but_no_other_season():
    model = model_of(
        "=> S; 0.05\nS => ; 0.05*S\nS => I; 250*(1 + 0.1*cos(2*pi*time))*S*I\nI => ; 50*I\nS = 0.2\nI = 0.001\n"
    )
    found, process = portrait(model), JumpProcess(model, 1e9)
    cycle = next(found[id] for id in found.attractors if found[id].period == pytest.approx(2))
    core = Core.of(process, found, cycle.id, 2)
    q = np.column_stack([np.interp([0, 1, 0.5, 1.5], cycle.t, amounts) for amounts in cycle.q.T])
    assert core.holds(process.positions(q * process.scale), phase=0).tolist() == [True, True, False, False]
