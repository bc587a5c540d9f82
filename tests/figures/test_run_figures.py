"""The figures that need a whole run: sweeps, the landscape and the simulation."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from crnscape.figures.sweep.pages import sweep_pages
from crnscape.figures.sweep.phases import draw_counts, draw_phases
from crnscape.figures.views.network import View
from crnscape.figures.views.sweep import Sweep
from crnscape.results import Results
from tests.figures.drawn import assert_legible, labelled, pages_of, printed
from tests.workflow.running import run

pytestmark = pytest.mark.slow
LINE = {"bifurcation_diagram", "sweep_barriers", "sweep_nep"}


def swept(model, folder, *flags):
    run(model, folder / "out", *flags)
    sweep = Sweep(Results.open(folder / "out"))
    pages = dict(sweep_pages(sweep))
    return sweep, pages, {name: assert_legible(page) for name, page in pages.items()}


def test_the_bifurcation_diagram_is_the_cubic_with_its_folds(tmp_path):
    _, pages, _ = swept("schlogl1", tmp_path, "--sweep", "k0=5.4:6.6:9")
    assert set(pages) == LINE
    (ax,) = printed(pages["bifurcation_diagram"])[0].axes
    for label, inside in (("stable branch 0", False), ("stable branch 2", False), ("not stable", True)):
        k0, x = labelled(ax, label).T
        assert x**3 - 6 * x**2 + 11 * x == pytest.approx(k0)
        assert ((np.abs(x - 2) < 3**-0.5) == inside).all()
    assert np.unique(labelled(ax, "fold")[:, 0]) == pytest.approx(6 + np.array([-2, 2]) / 27**0.5)
    assert labelled(ax, "coexistence")[0, 0] == pytest.approx(6.1026787430)


def test_a_value_where_states_cannot_be_compared_is_not_drawn_as_a_tie(tmp_path):
    """At d = 1/2 the one saddle is not hyperbolic, so no escape joins the two states."""
    sweep, _, words = swept("schlogl2", tmp_path, "--sweep", "d=0.2,0.4,0.2,0.5")
    assert sweep.states.query("param_d == 0.5")["nep"].isna().all()
    assert "not known" in words["sweep_nep"]
    assert len(sweep.view().points) == 9  # though its value is listed twice


def test_the_phase_diagram_has_a_cell_for_each_value(tmp_path):
    sweep, pages, words = swept("schlogl1", tmp_path, "--sweep", "k0=5,6,6.2,7", "--sweep", "k1=11,11.05")
    assert set(pages) == LINE | {"phase_diagram"}
    assert "At k1 = 11" in words["sweep_nep"]
    phases, counts = Figure().subplots(2)
    draw_phases(phases, sweep, sweep.cases, sweep.keys)
    draw_counts(counts, sweep.cases, sweep.keys)
    low, also_low, high, also_high = phases.collections[0].get_array()[0]  # coexistence is at k0 = 6.10
    assert low == also_low != high == also_high
    assert counts.collections[0].get_array()[0].tolist() == [0, 1, 1, 0]


def test_scenarios_keep_their_names(tmp_path):
    table = tmp_path / "scenarios.csv"
    table.write_text("scenario,k0,d\npublished,,\n$\\frac{weak$,6.1,0.02\n_single,7,\n")
    _, pages, words = swept("schlogl2", tmp_path, "--scenarios", table)
    assert set(pages) == {"scenarios"}
    assert all(name in words["scenarios"] for name in ("published", "frac{weak", "_single", "infinite"))


@pytest.mark.parametrize("model", ["schlogl1", "schlogl2"])
def test_the_landscape_and_the_simulation_are_drawn(model, tmp_path):
    config = tmp_path / "config.yaml"
    config.write_text("volume: [40, 80]\nlandscape: {points: 6}\nsimulate: {events: 2e6, replicates: 3}\n")
    run(model, tmp_path / "out", "--config", config)
    results = Results.open(tmp_path / "out")
    pages = pages_of(View({name: results.table(name) for name in results.tables}))
    said = {
        "landscape": "NEP",
        "simulated_occupancy": "V = 80",
        "simulated_paths": "s.e.",
        "simulated_switching": "95%",
    }
    for name, words in said.items():
        assert words in assert_legible(pages[name])
