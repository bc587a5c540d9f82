"""The species on the axes, their scale and their range: as the user asks, and by default."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import crnscape
from crnscape.errors import InputError
from crnscape.network.axes import Scene, suits_logarithm

STATES = {"low": "X1 < 1.5 and X3 < 1.5", "$high$": "X1 > 2.5 and X3 > 2.5"}


@cache
def network(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if name == "measles":
            return crnscape.heteroclinic_network(crnscape.load(Path(__file__).parents[1] / "models/routes/measles.crn"))
        grid = {"axes": ["X3", "X1"], "points": 4}
        return crnscape.heteroclinic_network(crnscape.load(name), solver="search", states=STATES, landscape=grid)


def drawn(name, figure, **frame):
    """The axes, and all the text on them."""
    network(name).plot(figure, ax := Figure().subplots(), **frame)
    ax.figure.draw_without_rendering()
    labels = [text for artist in ax.artists for text in getattr(artist, "texts", ())]
    return ax, " ".join(" ".join(text.get_text().split()) for text in (*ax.texts, *labels))


@pytest.mark.parametrize("figure", ["heteroclinic_network", "proxy_network", "landscape"])
def test_the_axes_are_as_asked(figure):
    ax, words = drawn("schlogl3", figure, axes=["X1", "X3"], scale="log", ranges={"X3": (0.8, 2)})
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_xscale(), ax.get_yscale()) == ("X1", "X3", "log", "log")
    assert ax.get_ylim() == pytest.approx((0.8, 2))
    assert "0 (low)" in words and "Beyond the axes" in words


def test_one_axis_has_the_nep_as_its_height():
    ax, _ = drawn("schlogl3", "heteroclinic_network", axes="X2")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("X2", "NEP")


def test_a_landscape_keeps_its_own_species_and_says_so():
    ax, words = drawn("schlogl3", "landscape", axes=["X2"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("X3", "X1")
    assert "keeps those axes" in words and "least NEP over the other species" in words


@pytest.mark.parametrize("figure", ["nep", "heteroclinic_network"])
def test_a_name_is_text(figure):
    assert r"(\$high\$)" in drawn("schlogl3", figure)[1]


def test_one_escape_is_steered_alike():
    model = network("schlogl3").model
    escape = crnscape.escape(model, [1, 1, 1], [1.5, 1.2, 1.1])
    escape.plot(ax := Figure().subplots(), axes=("X3", "X2"), scale="log", ranges={"X2": (1, 2)})
    assert (ax.get_xlabel(), ax.get_yscale(), ax.get_ylim()) == ("X3", "log", (1, 2))
    with pytest.raises(InputError, match="no species"):
        escape.plot(axes="Y")


def test_a_spiral_fills_the_page_and_not_the_epidemic_that_relaxes_to_it():
    ax, words = drawn("measles", "heteroclinic_network")
    paths = network("measles").paths
    peak = paths[paths.kind == "escape"][f"q_{ax.get_ylabel()}"].max()
    assert peak < ax.get_ylim()[1] < 1.2 * peak and ax.get_xlim()[1] < 0.1
    assert "0 (extinction) at (1, 0)" in words
    assert drawn("measles", "proxy_network")[0].get_yscale() == "symlog"


@pytest.mark.parametrize(
    ("amounts", "is_log"), [([0.004, 0.5, 1, 1.5, 2], False), ([1, 10, 100, 1000], True), ([0, 1, 3], False)]
)
def test_an_axis_is_logarithmic_where_that_spaces_the_states_more_evenly(amounts, is_log):
    assert suits_logarithm(np.array(amounts, dtype=float)) == is_log


def test_a_species_that_only_follows_another_is_not_its_partner():
    s = np.linspace(1, 3, 50)
    path = np.column_stack([100 * s, 5000 * s, s + np.sin(np.pi * s) / 5])
    assert Scene(path[[0, 24, -1]], [], [path]).ranked_pairs()[-1] == [0, 1]
