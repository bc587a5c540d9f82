import numpy as np
import pytest

from crnscape.figures.view import View
from crnscape.network.caveats import INCOMPLETE, SEPARATE, UNCONVERGED_ESCAPE
from crnscape.report.numbers import measured
from crnscape.report.tables import barriers_table, passages_table, states_table
from crnscape.report.words import network_answer
from tests.figures.drawn import network_of, tables_of, with_caveat


def answer(tables):
    return {heading: text for heading, text, _ in network_answer(View(tables), None, True)}


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.0123456789, 3e-5, "0.01235"),
        (123.456, 0.0, "123.456"),
        (0.36, 5.0, "0.4"),
        (np.inf, 0.0, "infinite"),
        (np.nan, np.nan, "unknown"),
    ],
)
def test_no_digit_is_printed_beyond_the_error(value, error, text):
    assert measured(value, error) == text


def test_a_tie_names_every_state(tmp_path):
    (tmp_path / "toggle.ant").write_text("=> u; 4/(1+v^2)\nu => ; u\n=> v; 4/(1+u^2)\nv => ; v\nu = 1; v = 1\n")
    assert answer(tables_of(tmp_path / "toggle.ant"))["Most stable"].startswith("States 0, 2 are equally")


def test_separate_pieces_are_not_ranked():
    tables = tables_of("schlogl1")
    tables["attractors"] = with_caveat(tables["attractors"].assign(nep=0.0), SEPARATE)
    assert answer(tables)["Most stable"].startswith("The states cannot be ranked")


def test_doubts_reach_the_words_and_the_rows():
    tables = tables_of("schlogl1")
    tables["escapes"].loc[0, "status"] = "unconverged"
    for name in ("attractors", "lifetimes"):
        tables[name] = with_caveat(tables[name], UNCONVERGED_ESCAPE)
    words = answer(tables)
    assert INCOMPLETE() in network_answer(View(tables), None, complete=False)[0].caveats
    assert all("converge" in words[heading] for heading in ("Most stable", "Barriers", "Lifetimes"))
    assert [(row.escape, row.doubted) for row in barriers_table(View(tables)).rows] == [("2-1", False), ("0-1", True)]
    assert all(row.doubted for row in states_table(View(tables), None).rows)


def test_a_sampled_time_has_its_error_and_no_digit_beyond_it():
    tables = dict(network_of("schlogl1", 200, finite_size=True).tables)
    tables["passages"] = tables["passages"].assign(method="sampling", log_mean_time=np.log(1234.5), log_error=0.1)
    assert passages_table(View(tables)).rows[0].cells[3:5] == ["1,200", "± 11% (sampled)"]
    words = answer(tables)
    assert next(iter(words)) == "At finite size" and "is 1,200, with an error of 11%" in words["At finite size"]


def test_an_asymptotic_time_beside_an_exact_one_says_that_its_escape_did_not_converge():
    tables = dict(network_of("schlogl1", 200, finite_size=True).tables)
    assert not any("unverified" in row.cells[-2] for row in passages_table(View(tables)).rows)
    tables["rates"] = with_caveat(tables["rates"], UNCONVERGED_ESCAPE)
    assert [row.cells[-2].endswith("(unverified)") for row in passages_table(View(tables)).rows] == [True, True]
