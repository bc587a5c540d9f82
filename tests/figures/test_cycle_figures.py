"""Cycles, their escapes, and their ranges along a sweep."""

import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch
from scipy.integrate import solve_ivp

import crnscape
from tests.figures.drawn import BRUSSELATOR, assert_legible, labelled, model_of, network_of, pages_of, printed, quietly
from tests.support import case


def brusselator(b):
    """(points, 2) on the cycle, over several turns."""

    def drift(_, q):
        return 1 + q[0] ** 2 * q[1] - (b + 1) * q[0], b * q[0] - q[0] ** 2 * q[1]

    return solve_ivp(drift, (0, 120), [1, 1], "DOP853", np.linspace(100, 120, 20_000), rtol=1e-9, atol=1e-12).y.T


def area(loop):
    return abs(np.trapezoid(loop[:, 1], loop[:, 0]))


def test_a_cycle_is_a_closed_curve_with_its_direction_and_a_time_course(tmp_path):
    network = quietly(crnscape.heteroclinic_network, model_of(tmp_path, BRUSSELATOR))
    (plane, course), exact = printed(pages_of(network)["cycles"])[0].axes, brusselator(3)
    loop = plane.lines[0].get_xydata()
    assert loop[0] == pytest.approx(loop[-1])
    assert np.linalg.norm(loop[:, None] - exact, axis=2).min(axis=1).max() < 0.01
    arrows = [artist for artist in plane.get_children() if isinstance(artist, FancyArrowPatch)]
    assert arrows
    for tail, head in (np.array(arrow._posA_posB) for arrow in arrows):
        at = np.linalg.norm(exact[:-1] - tail, axis=1).argmin()
        assert (head - tail) @ (exact[at + 1] - exact[at]) > 0
    t, x = labelled(course, " X").T
    assert (t[-1], x.min(), x.max()) == pytest.approx((2 * 7.15692, exact[:, 0].min(), exact[:, 0].max()), rel=1e-3)


@pytest.mark.slow
def test_the_projection_does_not_show_a_cycle_edge_on():
    """Z parts the two states best, but it is constant on the cycle."""
    pages = pages_of(network_of(case("cycles/driven.crn"), 1200))
    ax = printed(pages["heteroclinic_network"])[0].axes[0]
    assert area(labelled(ax, "stable cycle")) > 1
    assert "cycle 3" in assert_legible(pages["lifetimes"])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["oscillator", "ringed_focus", "driven"])
def test_every_figure_of_a_cycles_escapes_is_legible(name):
    words = {n: assert_legible(page) for n, page in pages_of(network_of(case(f"cycles/{name}.crn"), 2e4)).items()}
    assert "stable cycle" in words["heteroclinic_network"] and "counts every turn" in words["nep"]


@pytest.mark.slow
def test_the_bifurcation_diagram_has_the_range_of_a_cycle_and_its_hopf_point(tmp_path):
    sweep = quietly(crnscape.parameter_sweep, model_of(tmp_path, BRUSSELATOR), {"b": [1.5, 2.5, 3]})
    pages = pages_of(sweep)
    assert "sweep_periods" in pages and "sweep_nep" not in pages  # a lone state's NEP is always 0
    ax = printed(pages["bifurcation_diagram"])[0].axes[0]
    colour = next(line.get_color() for line in ax.lines if "oscillating (cycle)" in line.get_label())
    bounds = np.vstack(
        [line.get_xydata() for line in ax.lines if (line.get_color(), line.get_linestyle()) == (colour, "None")]
    )
    for b in (2.5, 3):
        exact = brusselator(b)[:, 0]
        assert bounds[bounds[:, 0] == b, 1] == pytest.approx([exact.min(), exact.max()], rel=1e-4)
    assert labelled(ax, "Hopf point")[0, 0] == pytest.approx(2)
