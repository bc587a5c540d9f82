"""Rival routes, escapes under forcing and the errors of times, in the figures and the summary."""

import numpy as np
import pytest

import crnscape
from tests.figures.drawn import assert_legible, labelled, model_of, pages_of, printed
from tests.report.test_summary import table
from tests.support import case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
FORCED = "=> X; 0.25*(1 + 0.3*sin(2*pi*time/6)) + 1.6*X^4/(1 + X^4)\nX => ; X\nX = 0.3\n"


def test_a_rival_route_is_listed_and_drawn_as_the_mirror_image_that_it_nearly_is():
    network = crnscape.heteroclinic_network(crnscape.load(case("routes/two_routes.crn"), {"a": 1.0001}))
    assert [(row["from"], row["rate counted"]) for row in table(network.summary, "Rival routes")] == [("0", "yes")] * 2
    rival = labelled(printed(pages_of(network)["heteroclinic_network"])[0].axes[0], "rival route")
    least = network.escape(0, 1).q
    assert rival.max(axis=0) == pytest.approx(least.max(axis=0)[::-1], rel=0.01)
    assert np.diff(rival).mean() * np.diff(least).mean() < 0


def test_a_forced_switch_of_one_species_is_drawn_against_time(tmp_path):
    network = crnscape.heteroclinic_network(model_of(tmp_path, FORCED, "forced.ant"))
    assert network.summary.startswith("forced: 2 stable cycles and 1 unstable cycle, with 2 escapes.")
    pages = pages_of(network)
    assert "stable cycle 0, period 6" in assert_legible(pages["cycles"])
    assert "in periods of the inputs" in assert_legible(pages["forced_escapes"])
    amounts, _, spent, _ = printed(pages["forced_escapes"])[0].axes
    assert spent.lines[0].get_ydata()[-1] == pytest.approx(0.11294082, rel=2e-3)
    path, start, end = (labelled(amounts, name) for name in ("escape", "stable cycle", "unstable cycle"))
    assert (path[0], path[-1]) == (pytest.approx(start[0], abs=0.01), pytest.approx(end[-1], abs=0.01))


def test_a_state_with_no_lifetime_gets_no_panel():
    network = crnscape.heteroclinic_network(crnscape.load(case("cycles/oscillator.crn")), volumes=[100], check=False)
    page = pages_of(network)["lifetimes"]
    assert len(printed(page)[0].axes) == 1 and "unchecked" in assert_legible(page)


def test_two_times_that_differ_are_both_named_and_checked_ones_agree():
    network = crnscape.heteroclinic_network(crnscape.load("schlogl1"))
    bare, checked = (network.at(300, finite_size=True, check=check) for check in (False, True))
    exact, formula = (f"{np.exp(rows.log_mean_time[0]):.3g}" for rows in (bare.passages, bare.rates))
    assert any(f"is {exact} at finite size, but {formula} in `rates`" in doubt for doubt in bare.doubts)
    assert not any("at finite size, but" in doubt for doubt in checked.doubts)
    row = table(checked.summary, "Lifetimes")[0]
    assert row["error"].startswith("± ") and row["checked by"] == "master equation"
