"""Lifetimes against the size, and the distribution at one size."""

from math import log

import numpy as np
import pytest
from scipy.special import logsumexp

from crnscape.figures.view import View
from crnscape.network.caveats import NO_PREFACTOR
from crnscape.network.columns import caveat_columns
from tests.figures.drawn import assert_legible, labelled, network_of, pages_of, printed, tables_of
from tests.support import case


def test_the_line_of_an_epidemic_is_the_closed_form_and_the_points_are_exact():
    """At R0 = 2 the time to extinction tends to 2·√(2π/V)·exp(V·(ln 2 − ½))."""
    network = network_of(case("sizes/sis.crn"), 100, 1000, finite_size=True)
    (ax,) = printed(pages_of(network)["lifetimes"])[0].axes
    size, drawn = labelled(ax, "state 1").T
    assert drawn == pytest.approx(log(2) + np.log(2 * np.pi / size) / 2 + size * (log(2) - 0.5), abs=1e-3)
    points = np.concatenate([bar.lines[0].get_xydata() for bar in ax.containers if bar.lines[0].get_marker() == "s"])
    assert points == pytest.approx(np.array([[100, 18.6683], [1000, 191.31]]), abs=0.005)


def test_no_line_is_drawn_where_the_formula_says_nothing():
    view = View(tables_of("schlogl1"))
    (ax,) = printed(pages_of(view)["lifetimes"])[0].axes
    for state, barrier in view.attractors["barrier"].items():
        colour = next(line for line in ax.lines if line.get_label() == f"state {state}").get_color()
        points = np.concatenate([line.get_xydata() for line in ax.lines if line.get_color() == colour])
        assert points[np.isfinite(points[:, 1]), 0].min() * barrier == pytest.approx(1, abs=0.02)


def test_a_line_without_a_prefactor_is_known_in_its_slope_only():
    tables = tables_of("schlogl1")
    for name, (cell,) in caveat_columns([[NO_PREFACTOR()]]).items():
        tables["lifetimes"].loc[0, name] = cell
    words = assert_legible(pages_of(View(tables))["lifetimes"])
    assert "state 0, known in its slope only" in words and "state 2, known" not in words


def test_axes_have_the_real_units():
    pages = pages_of(network_of(case("typed/micromolar.ant"), "1 fL"))
    words = assert_legible(pages["lifetimes"])
    assert all(text in words for text in ("ln(lifetime / min)", "1 fL", "1 day"))
    assert "X (µM)" in assert_legible(pages["heteroclinic_network"])


def test_a_lifetime_that_is_unknown_or_endless_is_named():
    assert "State 0 lasts for ever" in assert_legible(pages_of(network_of(case("sizes/allee.crn"), 50))["lifetimes"])
    words = assert_legible(pages_of(network_of("schlogl1", 30))["lifetimes"])  # V·barrier is 0.4 and 0.17
    assert "Where state 2 has no mark, its lifetime is unknown" in words


def test_the_distribution_is_that_of_detailed_balance():
    size = 200
    (ax,) = printed(pages_of(network_of("schlogl1", size, finite_size=True))["distribution"])[0].axes
    n = np.arange(1, 6 * size)
    births, deaths = 6 * size + 6 * (n - 1) * (n - 2) / size, 11 * n + n * (n - 1) * (n - 2) / size**2
    logs = np.append(0, np.cumsum(np.log(births / deaths)))
    x, power = labelled(ax, "master equation").T
    likely = power > -7
    exact = (logs - logsumexp(logs))[np.round(x[likely] * size).astype(int)] / log(10)
    assert likely.sum() > size and power[likely] == pytest.approx(exact, abs=1e-3)
    assert len(labelled(ax, "exp(−V·NEP) along an escape"))


def test_each_state_of_a_promoter_has_its_own_curve():
    page = pages_of(network_of(case("sizes/slow_gene.crn"), 1, finite_size=True))["distribution"]
    (ax,) = printed(page)[0].axes
    curves = [line.get_xydata() for line in ax.lines if " = " in line.get_label()]
    peaks, cell = sorted(x[power.argmax()] for x, power in map(np.transpose, curves)), np.diff(curves[0][:, 0]).max()
    assert peaks == pytest.approx([20, 200], abs=cell)
    assert {"mode 0", "mode 1"} <= {text for text, _ in printed(page)[1]}


def test_an_extinction_that_is_no_pair_is_drawn_like_any_escape():
    pages = pages_of(network_of(case("sizes/patches.crn"), 20, finite_size=True))
    assert {"nep", "sensitivities", "lifetimes"} <= set(pages)
    assert "0 (extinction)" in assert_legible(pages["heteroclinic_network"])
    path = labelled(printed(pages["distribution"])[0].axes[0], "escape")
    assert path[[0, -1]] == pytest.approx(np.array([[0.8, 0.8], [0, 0]]), abs=1e-3)
