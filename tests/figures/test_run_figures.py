"""The figures of sweeps, of the landscape and of the simulation."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import crnscape
from crnscape.figures.phases import barrier_field
from crnscape.figures.sweep import sweep_pages
from crnscape.figures.sweep_view import SweepView
from tests.figures.drawn import BRUSSELATOR, assert_legible, labelled, model_of, pages_of, printed, quietly

pytestmark = pytest.mark.slow
LINE = {"bifurcation_diagram", "sweep_barriers", "sweep_nep"}
CUT_SHORT = {"refine": False, "tolerance": 1e-7, "afgd": crnscape.AfgdOptions(max_iterations=2)}


def swept(model, values=None, **options):
    sweep = SweepView(quietly(crnscape.parameter_sweep, crnscape.load(model), values, **options)._source)
    pages = dict(sweep_pages(sweep))
    return sweep, pages, {name: assert_legible(page) for name, page in pages.items()}


def test_the_bifurcation_diagram_of_two_values_is_the_whole_cubic():
    _, pages, _ = swept("schlogl1", {"k0": [5.4, 6.6]}, states={"off": "X < 2", "on": "X > 2"})
    (ax,) = printed(pages["bifurcation_diagram"])[0].axes
    folds = 2 + np.array([-1, 1]) / 3**0.5
    for label, side, fold in ((" off", max, folds[0]), (" on", min, folds[1]), ("unstable", min, folds[0])):
        k0, x = labelled(ax, label).T
        assert x**3 - 6 * x**2 + 11 * x == pytest.approx(k0)
        assert side(x) == pytest.approx(fold, rel=1e-4) and len(x) > 10
    assert np.unique(labelled(ax, "fold")[:, 0]) == pytest.approx(6 + np.array([-2, 2]) / 27**0.5)
    assert labelled(ax, "coexistence")[0, 0] == pytest.approx(6.1026787430)


def test_barriers_vanish_at_their_folds_and_potentials_at_coexistence():
    _, pages, _ = swept("schlogl1", {"k0": "5.4:6.6:9"})
    assert set(pages) == LINE
    barrier, nep = (labelled(printed(pages[name])[0].axes[0], " low X") for name in ("sweep_barriers", "sweep_nep"))
    assert barrier[-1] == pytest.approx([6 + 2 / 27**0.5, 0])
    assert nep[nep[:, 1] == 0, 0].max() == pytest.approx(6.1026787430)


def test_the_diagram_has_the_axes_scale_and_range_of_the_run():
    sweep, _, _ = swept("schlogl2", {"d": [0.55, 0.6]})
    frame = {"axes": ["X2"], "scale": "log", "range": {"X2": [0.5, 9]}}
    source = replace(sweep.source, config={**sweep.source.config, **frame})
    (ax,) = printed(dict(sweep_pages(SweepView(source)))["bifurcation_diagram"])[0].axes
    assert (ax.get_ylabel(), ax.get_yscale(), ax.get_ylim()) == ("X2", "log", (0.5, 9))


def test_cycles_are_drawn_from_their_hopf_point(tmp_path):
    sweep = SweepView(quietly(crnscape.parameter_sweep, model_of(tmp_path, BRUSSELATOR), {"b": [1, 3]})._source)
    pages = dict(sweep_pages(sweep))
    assert labelled(printed(pages["bifurcation_diagram"])[0].axes[0], "Hopf point")[0] == pytest.approx([2, 1])
    assert labelled(printed(pages["sweep_periods"])[0].axes[0], "Hopf point")[0] == pytest.approx([2, 2 * np.pi], 1e-5)


def test_tables_without_curves_or_names_are_still_drawn():
    """As those of the first releases are."""
    sweep, pages, _ = swept("schlogl1", {"k0": [5, 6, 6.2, 7], "k1": [11, 11.05]})
    kept = {name: rows for name, rows in sweep.source.data.items() if name not in ("continuation", "boundaries")}
    source = replace(sweep.source, data={k: rows.drop(columns="name", errors="ignore") for k, rows in kept.items()})
    words = {name: assert_legible(page) for name, page in sweep_pages(SweepView(source))}
    assert set(words) == set(pages) == LINE | {"phase_diagram"}
    assert "At k1 = 11" in words["sweep_nep"] and "branch 0" in words["sweep_nep"]
    assert "Straight lines" in words["bifurcation_diagram"] and "each value has a cell" in words["phase_diagram"]


def test_a_value_where_states_cannot_be_compared_is_not_drawn_as_a_tie():
    """At d = 1/2 the one saddle is not hyperbolic, so no escape joins the two states."""
    sweep, _, words = swept("schlogl2", {"d": [0.2, 0.4, 0.2, 0.5]})
    assert sweep.states.query("param_d == 0.5")["nep"].isna().all()
    assert "not known" in words["sweep_nep"]
    assert len(sweep.view().points) == 9  # though its value is listed twice


def test_the_phase_diagram_has_the_regions_and_the_barriers_of_the_closed_form():
    _, pages, words = swept("schlogl1", {"k0": "4:9:9", "k1": "9.5:12.5:9"}, volumes=[300], check=False)
    assert all(text in words["phase_diagram"] for text in ("cusp", "coexistence", "out of low X"))
    assert "V = 300" in words["phase_lifetimes"]
    plane = pages["phase_diagram"].args[0]
    k0, k1 = np.meshgrid(*plane.axes)
    discriminant = 108 * k1 * k0 - 864 * k0 + 36 * k1**2 - 4 * k1**3 - 27 * k0**2  # of the cubic
    field = barrier_field(plane, "low X")
    assert (np.isfinite(field) != (discriminant > 0)).sum() < 0.03 * (discriminant > 0).sum()

    def barrier(k0, k1):
        low, saddle, _ = np.sort(np.roots([1, -6, k1, -k0]).real)
        return quad(lambda x: np.log((k1 * x + x**3) / (k0 + 6 * x**2)), low, saddle)[0]

    some = np.flatnonzero(np.isfinite(field) & (discriminant > 0))[::40]
    exact = np.array(list(map(barrier, k0.flat[some], k1.flat[some])))
    assert np.median(np.abs(field.flat[some] / exact - 1)) < 0.1


def test_scenarios_keep_their_names(tmp_path):
    table = tmp_path / "scenarios.csv"
    table.write_text("scenario,k0,d\npublished,,\n$\\frac{weak$,6.1,0.02\n_single,7,\n")
    _, pages, words = swept("schlogl2", scenarios=table)
    assert set(pages) == {"scenarios"}
    assert all(name in words["scenarios"] for name in ("published", "frac{weak", "_single", "no rival"))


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
    drawn = labelled(printed(pages["sweep_lifetimes"])[0].axes[0], " low X")
    assert drawn == pytest.approx(lives[["param_k0", "log_lifetime"]].to_numpy())
    assert "at V = 600" in words["sweep_lifetimes"] and "no rival" in words["sweep_lifetimes"]


def test_a_descent_that_is_cut_short_shows_in_every_figure_that_rests_on_it():
    extras = {"finite_size": True, "landscape": {"points": 4}, "simulate": {"events": 1e5, "replicates": 2}}
    network = quietly(crnscape.heteroclinic_network, crnscape.load("toggle"), volumes=[30], **extras, **CUT_SHORT)
    assert set(network.escapes["status"]) == {"unconverged"}
    words = {name: assert_legible(page) for name, page in pages_of(network).items()}
    words |= swept("selkov", {"r1.k": [54, 54.1]}, volumes=[30], **CUT_SHORT)[2]
    silent = {name for name, text in words.items() if "unconverged" not in text and "†" not in text}
    assert silent == {"reactions", "proxy_network", "bifurcation_diagram"}
