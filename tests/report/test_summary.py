"""The summary, and the same in a notebook, as a user reads them."""

import re
from math import inf, log, nan

import numpy as np
import pytest

import crnscape
from crnscape.diagnostics import Code, Kind
from crnscape.figures.view import Estimate
from crnscape.model.units import Units
from crnscape.network.caveats import NO_PREFACTOR
from crnscape.report.numbers import duration, estimated_duration
from crnscape.report.summary import Notes
from tests.figures.drawn import BRUSSELATOR, model_of, network_of, pages_of, printed, quietly
from tests.support import case

MICROMOLAR = case("typed/micromolar.ant")


def table(summary, title):
    """The rows of the table whose title begins so, each as a dict by the header."""
    (block,) = (block for block in summary.split("\n\n") if block.startswith(title))
    header, *rows = (line for line in block.splitlines() if line.startswith("  "))
    starts = [match.start() for match in re.finditer(r"\S+(?: \S+)*", header)]

    def cells(line):
        return [line[start:end].strip() for start, end in zip(starts, [*starts[1:], None], strict=True)]

    return [dict(zip(cells(header), cells(row), strict=True)) for row in rows]


def notes(summary, title, row=0):
    """The words of the notes that a row of a table refers to, by itself or with all the others."""
    (block,) = (block for block in summary.split("\n\n") if block.startswith(title))
    marks = table(summary, title)[row].get("notes", "") + " ".join(re.findall(r"[Ss]ee \[.*", block))
    texts = dict(re.findall(r"^  \[(\d+)\] (.*?)(?=\n  \[|\n   -|\n\n|\Z)", summary, re.S | re.M))
    spans = [range(int(low), int(high or low) + 1) for low, high in re.findall(r"(\d+)(?:-(\d+))?", marks)]
    return flowing(" ".join(texts[str(number)] for span in spans for number in span))


def flowing(summary):
    return " ".join(summary.split())


@pytest.mark.parametrize(
    ("minutes", "text"),
    [(99.1, "99.1 min"), (23_282, "23,300 min (16 days)"), (7.72e7, "7.72e+07 min (147 years)"), (nan, "unknown")],
)
def test_times_are_given_as_people_say_them(minutes, text):
    assert duration(log(minutes), Units("min", 60.0)) == text


def test_times_beyond_floating_point_and_without_a_prefactor():
    assert duration(1000 * log(10) + log(2), Units()) == "2.00e+1000"
    assert duration(inf, Units()) == "for ever"
    assert estimated_duration(Estimate(log(7123), nan, (NO_PREFACTOR(),)), Units()) == "roughly 7,000"
    assert estimated_duration(Estimate(log(180), nan, (NO_PREFACTOR(),)), Units()) == "roughly 200"


def test_a_switch_in_a_cell_is_given_in_molecules_and_days():
    summary = network_of(MICROMOLAR, "1 fL").summary
    assert "Amounts are in µM. Times are in min." in summary
    assert "at 1 fL, as the volume of the compartment cell" in flowing(summary)
    molecules = table(summary, "Molecules in each state")
    assert [(row["size"], row["X"]) for row in molecules] == [("1 fL", "602"), ("1 fL", "1,807")]
    # Those of the birth-death chain with the laws as written are 25,269 and 118.8.
    assert [row["lifetime"] for row in table(summary, "Lifetimes")] == ["25,300 min (18 days)", "119 min"]


def test_absurd_numbers_of_molecules_give_advice_and_no_time():
    summary = network_of(MICROMOLAR, 600).summary
    assert [row["lifetime"] for row in table(summary, "Lifetimes")] == ["unknown"] * 2
    assert "--cell-volume '1 fL'" in flowing(summary) and "No warnings" not in summary


def test_one_promoter_is_named_on_the_row_and_finite_size_is_suggested():
    summary = network_of(case("sizes/slow_gene.crn"), 1).summary
    assert "one state and no rival was found" in flowing(summary.split("\n\n")[0])
    (row,) = table(summary, "Lifetimes")
    assert row["lifetime"] == "unknown"
    assert "Off + On" in notes(summary, "Lifetimes") and "--finite-size" in summary.partition("What to try:")[2]
    assert not re.search(r"\binf|for ever\n|No warnings", summary)


def test_each_thing_is_said_once_and_under_its_own_heading():
    summary = network_of(case("sizes/sis.crn"), 5, 8, 200).summary
    blocks = {block.partition(":\n")[0]: flowing(block) for block in summary.split("\n\n")[-3:]}
    assert list(blocks) == ["What to distrust", "What the numbers mean", "What to try"]
    for block, words in zip(
        blocks.values(), ("needs its check", "conditional on survival", "--finite-size"), strict=True
    ):
        assert words in block and flowing(summary).count(words) == 1
    assert all("rests on the check" in notes(summary, "Lifetimes", row) for row in (0, 1))
    assert notes(summary, "Lifetimes", 2) == ""
    assert "molecule" not in summary  # these are people


def test_no_doubt_of_a_row_is_left_without_a_note():
    rng = np.random.default_rng(0)
    codes = [Code(f"c{k}", Kind(1 + k % 4), "row {n}") for k in range(8)]
    for _ in range(200):
        of_rows = [codes[k](n=n) for k, n in rng.integers(0, [8, 4], (6, 2))]
        of_run = [Code(f"r{k}", codes[k].kind, f"run {k}", (codes[k].name,))() for k in rng.integers(0, 8, 3)]
        found = Notes(of_run, of_rows)
        kinds = {number: kind for kind, said in found.sections.items() for number, _ in said}
        for caveat in (each for each in of_rows if each.kind <= Kind.DOUBT):
            assert [kinds[number] for number in found.numbers([caveat])] == [caveat.kind]
        assert list(found.sections) == sorted({each.kind for each in of_rows + of_run})


def test_with_finite_size_those_times_lead():
    summary = network_of(case("sizes/slow_gene.crn"), 1, finite_size=True).summary
    headline, first_table = summary.split("\n\n")[:2]
    assert "2 long-lived modes" in headline and first_table.startswith("Mean times at finite size")
    times = [float(row["mean time"]) for row in table(summary, "Mean times at finite size")]
    assert times == pytest.approx([506.4, 517.7], rel=0.01)
    assert "--finite-size" not in summary


def test_the_asymptotic_time_stands_beside_the_exact_one():
    (row,) = table(network_of(case("sizes/allee.crn"), 50, finite_size=True).summary, "Mean times at finite size")
    assert (row["to"], row["mean time"]) == ("extinction", "12,230")
    assert float(row["estimate"].replace(",", "")) == pytest.approx(12_233, rel=0.1)


def test_a_continuum_opens_the_summary_and_is_not_called_no_fixed_point(tmp_path):
    model = model_of(tmp_path, "S + I --3--> 2 I\nI --1--> R\ninitial S = 0.99\ninitial I = 0.01\n")
    summary = quietly(crnscape.heteroclinic_network, model).summary
    opening = flowing(summary.split("\n\n")[0])
    assert opening.startswith("Read this first") and "continuum" in opening and "initial values" in opening
    assert "no fixed point" not in summary and "is complete" not in summary


def test_a_clock_has_its_period_and_how_long_it_keeps_its_phase(tmp_path):
    summary = quietly(crnscape.heteroclinic_network, model_of(tmp_path, BRUSSELATOR), volumes=[1000]).summary
    assert "1 stable cycle and 1 fixed point that is not stable" in flowing(summary)
    assert float(table(summary, "Cycles")[0]["period"]) == pytest.approx(7.15692)
    assert float(table(summary, "How well")[0]["periods until the phase is lost"]) > 1


def test_a_name_stays_text_in_a_notebook_and_in_a_terminal(tmp_path):
    model = model_of(tmp_path, "0 --1--> X\nX --1--> 0\n", "<b onclick=a>\x1b[2J.crn")
    network = quietly(crnscape.heteroclinic_network, model)
    assert "&lt;b onclick=a&gt;" in network._repr_html_() and "<b onclick" not in network._repr_html_()
    assert "\x1b" not in network.summary


@pytest.mark.slow
def test_a_sweep_at_finite_size_has_the_exact_lifetime_ahead_of_the_estimate():
    """The mean passage time of a birth and death process is a double sum."""
    size, n = 300, np.arange(900)
    births, deaths = 6 * size + 6 * n * (n - 1) / size, 11 * n + n * (n - 1) * (n - 2) / size**2
    weights = np.cumprod(np.append(1, births[:-1] / deaths[1:]))
    exact = (np.cumsum(weights) / (weights * births))[size:].sum()
    values = {"k0": [5, 6]}
    sweep = quietly(crnscape.parameter_sweep, crnscape.load("schlogl1"), values, volumes=[size], finite_size=True)
    _, row, _ = table(sweep.summary, "The states at each value")
    assert list(row)[-4:-1] == ["lifetime at V = 300", "estimate", "its error"]
    assert float(row["lifetime at V = 300"]) == pytest.approx(exact, rel=0.01)
    (ax,) = printed(pages_of(sweep)["sweep_lifetimes"])[0].axes
    assert np.isclose(ax.containers[0].lines[0].get_ydata().astype(float), log(exact), atol=0.01).any()
