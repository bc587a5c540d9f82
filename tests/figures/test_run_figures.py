"""The figures of sweeps, of the landscape and of the simulation."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import crnscape
from crnscape.figures.sweep import draw_counts, draw_phases, sweep_pages
from crnscape.figures.sweep_view import SweepView
from tests.figures.drawn import assert_legible, labelled, pages_of, printed, quietly

pytestmark = pytest.mark.slow
LINE = {"bifurcation_diagram", "sweep_barriers", "sweep_nep"}
CUT_SHORT = {"refine": False, "tolerance": 1e-7, "afgd": crnscape.AfgdOptions(max_iterations=2)}


def swept(model, values=None, **options):
    sweep = SweepView(quietly(crnscape.parameter_sweep, crnscape.load(model), values, **options)._source)
    pages = dict(sweep_pages(sweep))
    return sweep, pages, {name: assert_legible(page) for name, page in pages.items()}


def test_the_bifurcation_diagram_is_the_cubic_with_its_folds():
    _, pages, _ = swept("schlogl1", {"k0": "5.4:6.6:9"})
    assert set(pages) == LINE
    (ax,) = printed(pages["bifurcation_diagram"])[0].axes
    for label, inside in (("stable branch 0", False), ("stable branch 2", False), ("not stable", True)):
        k0, x = labelled(ax, label).T
        assert x**3 - 6 * x**2 + 11 * x == pytest.approx(k0)
        assert ((np.abs(x - 2) < 3**-0.5) == inside).all()
    assert np.unique(labelled(ax, "fold")[:, 0]) == pytest.approx(6 + np.array([-2, 2]) / 27**0.5)
    assert labelled(ax, "coexistence")[0, 0] == pytest.approx(6.1026787430)


def test_a_value_where_states_cannot_be_compared_is_not_drawn_as_a_tie():
    """At d = 1/2 the one saddle is not hyperbolic, so no escape joins the two states."""
    sweep, _, words = swept("schlogl2", {"d": [0.2, 0.4, 0.2, 0.5]})
    assert sweep.states.query("param_d == 0.5")["nep"].isna().all()
    assert "not known" in words["sweep_nep"]
    assert len(sweep.view().points) == 9  # though its value is listed twice


def test_the_phase_diagram_has_a_cell_for_each_value():
    sweep, pages, words = swept("schlogl1", {"k0": [5, 6, 6.2, 7], "k1": [11, 11.05]})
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
    _, pages, words = swept("schlogl2", scenarios=table)
    assert set(pages) == {"scenarios"}
    assert all(name in words["scenarios"] for name in ("published", "frac{weak", "_single", "unknown"))


@pytest.mark.parametrize("model", ["schlogl1", "schlogl2"])
def test_the_landscape_and_the_simulation_are_drawn(model):
    extras = {"volumes": [200, 300], "landscape": {"points": 6}, "simulate": {"events": 2e7, "replicates": 3}}
    pages = pages_of(quietly(crnscape.heteroclinic_network, crnscape.load(model), **extras))
    said = {
        "landscape": "NEP",
        "simulated_occupancy": "V = 300",
        "simulated_paths": "s.e.",
        "simulated_switching": "95%",
    }
    for name, words in said.items():
        assert words in assert_legible(pages[name])


def test_lifetimes_along_a_sweep_are_those_of_the_largest_size():
    sweep, pages, words = swept("schlogl1", {"k0": [5.5, 6, 6.1]}, volumes=[100, 600])
    lives = sweep.source.table("lifetimes").query("volume == 600 and id == 0").dropna(subset="log_lifetime")
    drawn = labelled(printed(pages["sweep_lifetimes"])[0].axes[0], "stable branch 0")
    assert drawn == pytest.approx(lives[["param_k0", "log_lifetime"]].to_numpy())
    assert "at V = 600" in words["sweep_lifetimes"] and "not known" in words["sweep_lifetimes"]


def test_a_descent_that_is_cut_short_shows_in_every_figure_that_rests_on_it():
    extras = {"finite_size": True, "landscape": {"points": 4}, "simulate": {"events": 1e5, "replicates": 2}}
    network = quietly(crnscape.heteroclinic_network, crnscape.load("toggle"), volumes=[30], **extras, **CUT_SHORT)
    assert set(network.escapes["status"]) == {"unconverged"}
    words = {name: assert_legible(page) for name, page in pages_of(network).items()}
    words |= swept("selkov", {"r1.k": [54, 54.1]}, volumes=[30], **CUT_SHORT)[2]
    silent = {name for name, text in words.items() if "unconverged" not in text and "†" not in text}
    assert silent == {"reactions", "proxy_network", "bifurcation_diagram"}
