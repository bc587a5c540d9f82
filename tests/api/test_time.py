"""Time courses, first passages and named states as a user of Python meets them, in words and figures too."""

from math import exp, inf

import numpy as np
import pytest
from scipy.stats import poisson

import crnscape
from crnscape.network import pair
from tests.figures.drawn import assert_legible, labelled, model_of, pages_of, printed
from tests.report.test_summary import flowing, table
from tests.support import case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
BIRTHS = "k = 2\n0 --k--> X\n"  # X is Poisson with the mean k·V·t
STATES = {"off": "X < 0.9", "on": "X > 0.9"}


@pytest.fixture(scope="module")
def pulse():
    return crnscape.load(case("time/pulse.ant"))


def test_the_share_after_a_pulse_is_in_the_summary_and_the_figure(pulse):
    course = crnscape.time_course(pulse, 40, volumes=[50], states={"_$o^n$": "X > 0.9"})
    assert table(course.summary, "Share")[0]["t = 40"] == "0.2056"
    assert table(course.summary, "Time course")[0]["t = 10"] == "0.7918 (0.42)"
    pages = pages_of(course)
    (ax,) = printed(pages["states_over_time"])[0].axes
    assert labelled(ax, r" _\$o^n\$")[-1] == pytest.approx([40, 0.205637], rel=1e-4)
    assert all(words in assert_legible(pages["time_course"]) for words in ("single runs", "5% to 95%", "a0"))


def test_without_a_volume_there_are_the_rate_equations_and_the_action():
    model = crnscape.load(case("time/threshold.crn"), {"initial.P": 0})
    rows = crnscape.time_course(model, 3, times=[0.5, 2]).amounts_over_time
    assert rows.time.tolist() == [0.5, 2, 3] and set(rows.volume) == {inf}
    assert rows["mean"].tolist() == pytest.approx(20 * (1 - np.exp(-rows.time)), rel=1e-5)
    hit = crnscape.first_passage(model, "P >= 40", start=0)
    assert hit.first_passage_times.action.item() == pytest.approx(40 * np.log(2) - 20, rel=1e-6)
    assert "action 7.7259" in assert_legible(pages_of(hit)["passage_paths"]) and "give a size" in hit.summary


def test_a_start_is_a_state_of_the_model_before_its_pulse_and_solves_no_escape(pulse, monkeypatch):
    monkeypatch.setattr(pair, "solve_escape", None)
    by_name, by_id = (crnscape.time_course(pulse, 1, states=STATES, start=start, times=2) for start in ("on", 2))
    x = by_name.amounts_over_time["mean"][0]
    assert x > 0.9 and x == pytest.approx(0.25 + 1.6 * x**4 / (1 + x**4)) == by_id.amounts_over_time["mean"][0]


def test_unnamed_states_are_basins_and_are_explained(pulse):
    course = crnscape.time_course(pulse, 40, volumes=[50], times=2)
    assert course.states_over_time.probability.tolist() == pytest.approx([1, 0, 0.795, 0.205], abs=0.002)
    assert "basins of state 0 (X = 0.2569), state 2 (X = 1.666)" in flowing(course.summary)


def test_a_rare_chance_is_drawn_in_powers_of_ten(tmp_path):
    hit = crnscape.first_passage(model_of(tmp_path, BIRTHS), "X >= 60", 4, volumes=[1], times=5)
    assert table(hit.summary, "First passage")[0]["chance by t = 4"] == f"{poisson.sf(59, 8):.4g}"
    (ax,) = printed(pages_of(hit)["first_passage"])[0].axes
    t, height = labelled(ax, "V = 1").T
    assert height == pytest.approx(np.log10(poisson.sf(59, 2 * t)), abs=1e-3) and t[-1] == 4


@pytest.mark.parametrize("asked", [{"values": {"k": [1, 2, 3]}}, {"scenarios": [{"k": 1}, {"k": 2, "initial.X": 0}]}])
def test_a_sweep_in_time(tmp_path, asked):
    model = model_of(tmp_path, BIRTHS)
    sweep = crnscape.parameter_sweep(
        model, until=2, reach="some", states={"some": "X > 0"}, volumes=[1], times=3, **asked
    )
    chances = [1 - exp(-2 * k) for k in sweep.networks.param_k]
    assert sweep.states_over_time.query("time == 2").probability.tolist() == pytest.approx(chances, rel=1e-5)
    shown = [float(row["chance by t = 2"]) for row in table(sweep.summary, "First passage")]
    assert shown == pytest.approx(chances, rel=1e-3)
    for name in ("sweep_time_course", "sweep_states", "sweep_first_passage"):
        assert "t = 2" in assert_legible(pages_of(sweep)[name])


def test_a_sweep_leaves_out_the_values_that_lack_the_start():
    model = crnscape.load("schlogl1")
    sweep = crnscape.parameter_sweep(model, {"k0": [5, 6]}, until=1, states={"high": "X > 2"}, start="high", times=2)
    assert sweep.amounts_over_time.param_k0.tolist() == [6, 6] and sweep.amounts_over_time["mean"][1] == pytest.approx(
        3
    )
    assert sweep.doubts[0].startswith("At k0 = 5: There is no time course")


def test_states_are_named_in_the_tables_the_summary_and_the_figures():
    states = {"HIGH": "X > 2", "any": "X > 0", "none": "X > 9"}
    network = crnscape.heteroclinic_network(crnscape.load("schlogl1"), states=states).at(900, check=False)
    for rows in (network.attractors, network.lifetimes, network.occupancy):
        assert dict(zip(rows.id, rows.name, strict=True)) == {0: "any", 2: "HIGH"}
    assert [(row["state"], row["error"]) for row in table(network.summary, "Lifetimes")][1] == ("2 (HIGH)", "unchecked")
    assert "“none”" in network.summary and "“HIGH”, “any”, and takes the first" in flowing(network.summary)
    assert all("2 (HIGH)" in assert_legible(pages_of(network)[name]) for name in ("heteroclinic_network", "lifetimes"))


def test_the_summary_says_where_one_case_ends_up():
    network = crnscape.heteroclinic_network(crnscape.load(case("time/invasion.crn")), volumes=[1], check=False)
    fates = {row["fate"]: float(row["chance"]) for row in table(network.summary, "Where the initial values")}
    assert fates == pytest.approx({"settles in state 1": 0.328, "dies out": 0.672}, abs=0.03)


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"until": 0}, "until: must be above 0"),
        ({"until": float("nan")}, "not a finite number"),
        ({"times": [1, 9]}, "9 is not between 0 and the end, 4"),
        ({"times": 1}, "their number must be from 2"),
        ({"states": {"on": "Y > 1"}}, "state on: .*'Y' is no species"),
        ({"states": {"on": "__import__('os')"}}, "state on: "),
        ({"states": {"3": "X > 1"}}, "a number is an id"),
        ({"start": "on"}, "neither the name nor the id"),
        ({"start": 7}, "no state 7 .* Choose among state 0"),
        ({"start": "both", "states": {"both": "X > 0"}}, "2 stable states"),
        ({"method": "exact"}, "not one of auto"),
    ],
)
def test_bad_questions_are_refused(pulse, asked, cause):
    with pytest.raises(crnscape.InputError, match=cause):
        crnscape.time_course(pulse, **{"until": 4} | asked)


def test_a_network_of_a_model_with_a_pulse_is_refused(pulse):
    with pytest.raises(crnscape.InputError, match="no steady states.*--until"):
        crnscape.heteroclinic_network(pulse)
