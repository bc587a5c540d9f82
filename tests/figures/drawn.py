"""Networks to draw, and what ends up on the page."""

import warnings
from functools import cache
from itertools import combinations
from unittest.mock import patch

import numpy as np
from matplotlib.text import Text

import crnscape
from crnscape.figures.canvas import style
from crnscape.figures.canvas.fonts import quick_families
from crnscape.figures.canvas.projection import Projection
from crnscape.figures.canvas.saving import laid_out
from crnscape.figures.network import pages as catalogue
from crnscape.figures.views.network import View


@cache
def _tables(source, parameters):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return crnscape.heteroclinic_network(crnscape.load(source, dict(parameters)), volumes=[300]).tables


def tables_of(source, **parameters):
    """Copies, which a test may change."""
    return {name: table.copy() for name, table in _tables(source, tuple(parameters.items())).items()}


def view_of(source, **parameters):
    return View(tables_of(source, **parameters))


def pages_of(view):
    return dict(catalogue.network_pages(view, Projection.choose(view)))


def printed(page):
    """The figure, and (text, box) for everything written on it."""
    written = []

    def record(text, renderer):
        if text.get_visible() and text.get_text():
            if hasattr(text, "update_positions"):
                text.update_positions(renderer)
            written.append((text.get_text(), Text.get_window_extent(text, renderer)))

    with style.applied(quick_families()):
        figure, _ = laid_out(page)
        with patch.object(Text, "draw", record):
            figure.draw_without_rendering()
    return figure, written


def assert_legible(page):
    """No text is on another, or off the page. Returns all of it as one string."""
    figure, written = printed(page)
    frame = figure.bbox.padded(2)
    assert [text for text, box in written if not (frame.contains(*box.min) and frame.contains(*box.max))] == []
    assert [(a, b) for (a, one), (b, other) in combinations(written, 2) if one.padded(-1).overlaps(other)] == []
    return " ".join(" ".join(text for text, _ in written).split())


def labelled(ax, label):
    """The points of all lines with this label."""
    points = np.concatenate([line.get_xydata() for line in ax.lines if line.get_label() == label])
    return points[np.isfinite(points).all(axis=1)]
