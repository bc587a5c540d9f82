"""Which modes there are, where a passage ends, and which species are solved for."""

import numpy as np
import pytest

from crnscape.network.columns import frame
from crnscape.stochastic.community import communities
from crnscape.stochastic.master.metastable import may_hide_modes
from crnscape.stochastic.master.projection import Excursions, StateSet
from crnscape.stochastic.master.solve import project
from crnscape.stochastic.simulation import SimulationOptions, plan_simulation, simulate, simulation_tables
from tests import master_equation as exact
from tests.finite_size.answers import answer, sampled, sizes
from tests.network.networks import EPIDEMIC, solved
from tests.support import case

STAIRS = "(0.259 + 1.81*{x}^6/(1 + {x}^6) + 4.84*{x}^8/(3.61^8 + {x}^8))"
TELEGRAPH = "G <=> Gon, 1e-3, 2e-3\nGon --50--> Gon + X\nX --1--> 0\ninitial G = 1\ninitial Gon = 0\n"


def stairs(x):
    return 0.259 + 1.81 * x**6 / (1 + x**6) + 4.84 * x**8 / (3.61**8 + x**8)


def bursting(burst):
    return solved(f"=> {burst} X; {STAIRS.format(x='X')}/{burst}\nX => ; X\nX = 1\n")


def time_to_pass_the_middle(burst, volume):
    equation = exact.MasterEquation(
        lambda n: [((burst,), volume * stairs(n / volume) / burst), ((-1,), n)], [4 * volume]
    )
    low, middle = np.rint(volume * bursting(burst).coordinates[[0, 2], 0]).astype(int)
    return np.log(equation.mean_times(np.arange(middle, 4 * volume))[low])


@pytest.mark.parametrize(("burst", "volume"), [(4, 100), (2, 70), (25, 300)])
def test_a_burst_that_jumps_over_the_target_has_arrived(burst, volume):
    passage = answer(bursting(burst), volume).passages.iloc[0]
    assert passage.log_mean_time == pytest.approx(time_to_pass_the_middle(burst, volume), abs=1e-6)


@pytest.mark.slow
def test_sampling_and_the_simulation_count_it_too():
    network, log_time = bursting(25), time_to_pass_the_middle(25, 200)
    passage = sampled(network, 200, 1e7).passages.iloc[0]
    assert abs(passage.log_mean_time - log_time) < 3 * passage.log_error < 1
    replicates, _ = plan_simulation(network, [200], SimulationOptions(events=6e7))
    tables = simulation_tables(network, replicates, [simulate(network.model, own) for own in replicates])
    row = frame(tables["simulated_switching"]).query("source == 0 and target == 2").iloc[0]
    assert row.log_time == pytest.approx(log_time, abs=3 / np.sqrt(row.switches)) and row.switches > 50


@pytest.mark.slow
def test_in_two_species_those_that_slip_by_the_target_have_arrived():
    def jumps(x, y):
        return [((4, 0), 20 * stairs(y / 20) / 4), ((-1, 0), x), ((0, 1), 5 * x), ((0, -1), 5 * y)]

    text = f"=> 4 X; {STAIRS.format(x='Y')}/4\nX => ; X\n=> Y; 5*X\nY => ; 5*Y\nX = 1\nY = 1\n"
    equation, passage = exact.MasterEquation(jumps, [120, 120]), answer(solved(text), 20).passages.iloc[0]
    early, late = (
        equation.mean_times(np.flatnonzero(equation.n.sum(axis=0) > n))[equation.state([5, 5])] for n in (60, 110)
    )
    assert early < np.exp(passage.log_mean_time) < late


def test_sampling_keeps_an_attractor_that_the_pilot_runs_hardly_visit():
    modes = sampled(sizes("sampled_switch"), 80, 1e8, seed=10).modes
    assert modes.attractor.tolist() == [0, 2]
    assert abs(modes.log_probability[0] - np.log(0.00278)) < 2 * modes.log_probability_error[0] < 1


@pytest.mark.parametrize("binding", ["2, 3", "20, 3", "200, 3"])
def test_a_flat_distribution_is_one_mode(binding):
    assert len(answer(solved(case("sizes/flat_cycle.crn").read_text().replace("2, 3", binding)), 1).modes) == 1


@pytest.mark.parametrize(("mutation", "peaks"), [(0.05, 2), (0.1, 2), (0.2, 2), (1, 1), (2, 1)])
def test_neutral_drift_has_as_many_modes_as_its_beta_binomial_law_has_peaks(mutation, peaks):
    text = f"A + B --1--> 2 A\nA + B --1--> 2 B\nA <=> B, {mutation}, {mutation}\ninitial A = 25\ninitial B = 25\n"
    assert len(answer(solved(text), 1).modes) == peaks


@pytest.mark.slow
def test_two_slow_promoters_make_four_modes():
    modes = answer(sizes("two_slow_promoters"), 1).modes
    assert sorted(modes.probability) == pytest.approx([0.0850, 0.1588, 0.3781, 0.3781], abs=2e-4)


@pytest.mark.slow
def test_sampling_takes_no_dip_of_a_protein_for_a_switch_of_its_promoter():
    found = sampled(sizes("two_slow_promoters"), 1, 3e8)
    known = answer(sizes("two_slow_promoters"), 1).passages
    assert len(found.modes) == 4 and found.passages.log_mean_time.count() > 8
    assert (np.abs(found.passages.log_mean_time - known.log_mean_time) / found.passages.log_error).max() < 2.5


def test_sampling_sees_an_arrival_where_hardly_anything_happens():
    passages = sampled(solved(TELEGRAPH.replace("Gon + X", "Gon + X + Y") + "Y --1--> 0\n"), 1, 1e7).passages
    assert np.all(np.abs(passages.log_mean_time - np.log([1005, 505])) < 3 * passages.log_error)


def test_the_first_look_for_modes_sees_a_basin_without_a_centre():
    network = solved("schlogl1")
    (community,) = communities(network, 300)
    found = project(community.process(network.model), community, community.wanted).excursions
    low, high = found.states.counts[found.centres]
    slowest = max(mode.relaxation_time for mode in community.modes)
    for starts, is_hidden in (([low, high], False), ([low], True), ([low, low + 5], True)):
        states = StateSet(found.states.process, found.states.counts, starts=starts)
        assert may_hide_modes(Excursions.of(states, np.array(starts)), slowest) == is_hidden


def test_reporters_are_left_out_and_change_no_time():
    found = answer(solved(case("sizes/reporter_toggle.ant")), 1)
    assert np.exp(found.passages.log_mean_time.to_numpy()) == pytest.approx(690.37, abs=0.01)
    assert found.distribution.filter(regex="^q_").columns.tolist() == ["q_U", "q_W"]
    assert found.modes.q_Green.to_numpy() == pytest.approx(found.modes.q_U) and found.doubts == []


def test_a_mode_without_a_fixed_point_has_its_reporters_means():
    text = case("sizes/slow_gene.crn").read_text() + "X --2--> X + R\nR --0.01--> 0\nR --1--> R + F\nF --4--> 0\n"
    modes = answer(solved(text), 1).modes
    assert modes[["q_R", "q_F"]].to_numpy() == pytest.approx(np.outer([20, 200], [200, 50]), rel=0.01)


@pytest.mark.parametrize(
    ("text", "reporters"),
    [
        (EPIDEMIC.replace("I --2--> 0", "I --2--> R\nR --0.1--> 0"), ["R"]),
        (EPIDEMIC.replace("I --2--> 0", "I --2--> R\nR --0.1--> S\nR --1--> 0"), []),
        (EPIDEMIC + "I + P --9--> I + 2 P\nP --1--> 0\n2 P --1--> P\n", []),  # it can die out
        ("0 --1--> A\nA --1--> 0\nA --6--> A + X\nX --11--> 0\n2 X --6--> 3 X\n3 X --1--> 2 X\n", []),  # it switches
        (TELEGRAPH, []),  # nothing else would be left to show
    ],
)
def test_which_species_are_reporters(text, reporters):
    network = solved(text)
    assert (
        np.array(network.model.species)[communities(network, 1 if "Gon" in text else 20)[0].reporters].tolist()
        == reporters
    )


def test_an_epidemic_is_over_although_some_are_still_immune():
    with_immune = answer(solved(EPIDEMIC.replace("I --2--> 0", "I --2--> R\nR --0.01--> 0")), 15).passages
    assert with_immune.log_mean_time[0] == pytest.approx(answer(solved(EPIDEMIC), 15).passages.log_mean_time[0])
