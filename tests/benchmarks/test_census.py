"""The census's caps and its judge, and the published models that it is for."""

import sys

import pytest

from benchmarks.census import capped
from benchmarks.census.answer import answer
from benchmarks.census.capped import Caps, Ended
from benchmarks.census.command import FULL, Entry, main, shortfall
from tests.support import biomodel

pytest.importorskip("roadrunner")
from benchmarks.census.judge import judge

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


@pytest.mark.parametrize(
    ("program", "caps", "fault"),
    [
        ("pass", Caps(60, 1e9), ""),
        ("exit('no luck')", Caps(60, 1e9), "crashed"),
        ("import time; time.sleep(60)", Caps(0.3, 1e9), "out of time"),
        ("import time; held = b'x' * 10**8; time.sleep(60)", Caps(60, 5e7), "out of memory"),
    ],
)
def test_caps(program, caps, fault, tmp_path):
    ended = capped.run([sys.executable, "-c", program], caps, tmp_path)
    assert (ended.fault, ended.last_words) == (fault, "no luck" * (fault == "crashed"))


@pytest.mark.parametrize(
    ("counts", "cpu", "words"),
    [
        ({}, 59, FULL),
        ({}, 61, "over a minute"),
        ({"no_prefactor": 1}, 1, "no prefactor"),
        ({"no_prefactor": 1, "unconverged": 1}, 1, "unconverged"),
        ({"escapes": 0, "no_edge": True}, 1, "no edge"),
        ({"escapes": 0}, 1, "None"),
    ],
)
def test_what_counts_as_a_full_answer(counts, cpu, words):
    found = {"escapes": 2, "unconverged": 0, "no_prefactor": 0, "no_edge": False} | counts
    assert words in str(shortfall(Entry("1", "", "", Ended(cpu, cpu, 10**8, "", ""), found)))


@pytest.mark.slow
def test_the_judge_rejects_a_point_or_a_period_that_is_one_percent_off(tmp_path):
    switch, clock = (answer(biomodel(number), tmp_path, whole_run=False) for number in (27, 3))
    assert judge(biomodel(27), switch) == (True, "stable point")
    assert judge(biomodel(3), clock) == (True, "cycle")
    moved = [[1.01 * amount for amount in point] for point in switch["stable"]]
    assert not judge(biomodel(27), switch | {"stable": moved})[0]
    ((period, lowest, highest),) = clock["cycles"]
    assert not judge(biomodel(3), clock | {"cycles": [(1.01 * period, lowest, highest)]})[0]


@pytest.mark.slow
def test_the_command_tabulates_a_whole_run_and_a_refusal(capsys):
    main([str(biomodel(27)), str(biomodel(346)), "--seconds", "600"])
    table = capsys.readouterr().out
    assert "| answered, and libRoadRunner agrees: stable point | 1 | 27 |" in table
    assert f"| {FULL} | 1 | 27 |" in table
    assert "| refused | 1 | 346 |" in table


ENDINGS = {
    "continuum": [957, 359, 520, 776, 243, 362, 523],
    "stable point": [305, 464, 676, 416, 71, 64, 172, 428, 550, 252, 670, 312, 208, 174],
    "cycle": [61, 6, 1079, 274],
    "unbounded": [18],
}


@pytest.mark.slow
@pytest.mark.parametrize(("number", "ending"), [(n, ending) for ending, numbers in ENDINGS.items() for n in numbers])
def test_libroadrunner_ends_where_the_answer_says(number, ending, tmp_path):
    found = answer(biomodel(number), tmp_path, whole_run=False)
    assert judge(biomodel(number), found) == (True, ending)
    assert not (found["complete"] and ending == "continuum")
