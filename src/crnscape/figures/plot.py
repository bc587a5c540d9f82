"""A run's own figures for notebooks and scripts: on a new pyplot figure, or on the user's axes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crnscape.errors import InputError
from crnscape.escapes.result import Escape
from crnscape.figures import style
from crnscape.figures.gallery import Gallery
from crnscape.figures.plane import draw_escapes
from crnscape.figures.projection import Labels, Projection
from crnscape.figures.sheet import Notes, Page, Sheet, fill, fill_axes
from crnscape.figures.source import Source
from crnscape.figures.style import families
from crnscape.figures.view import View, largest
from crnscape.model.model import Model
from crnscape.network.columns import caveat_columns
from crnscape.pipeline.config import Frame

_SCREEN_DPI = 130  # at which the small type of a printed figure can be read
_PASSAGE = ("first_passage", "passage_paths")
# Short names, each for the first of these figures that there is.
_ALIASES = {
    "network": ("heteroclinic_network", "proxy_network", "time_course", *_PASSAGE, "reactions"),
    "sweep": (
        "phase_diagram",
        "bifurcation_diagram",
        "scenarios",
        "sweep_states",
        "sweep_time_course",
        "sweep_first_passage",
    ),
    "passage": _PASSAGE,
}

_FLAT = 1e-6  # a path whose second extent is less than this share of its first lies on a line


def plot(source: Source, name: str = "network", ax: Axes | None = None) -> Figure:
    """One of the figures that a run saves, by the name of its file.

    "network" is the escapes, or the fixed points and cycles where there is no escape. "sweep" is a sweep's main
    diagram. With `ax` the figure is drawn there in the user's own type, and one of several panels divides that place.
    """
    entries = {entry.name: entry for entry in Gallery(source)}
    for choice in _ALIASES.get(name, (name,)):
        if choice in entries:
            return _drawn(entries[choice].page, entries[choice].notes, ax)
    raise InputError(f"there is no figure {name!r} of these results. They have {', '.join(entries)}")


def plot_escape(model: Model, escape: Escape, ax: Axes | None, frame: Frame) -> Figure:
    """One escape, coloured by the NEP along it. With one independent species the NEP is its height."""
    if not len(escape.q):
        raise InputError(f"this escape is {escape.status}, and has no path to draw: {escape.caveat}")
    return _drawn(partial(escape_page, model, escape, frame=frame), [], ax)


def _drawn(page: Page, notes: Sequence[str], ax: Axes | None) -> Figure:
    if ax is None:
        from matplotlib import pyplot

        # Made before the style is applied: a backend that starts up changes settings, and they must last.
        figure = pyplot.figure(figsize=style.SIZE, dpi=_SCREEN_DPI, facecolor="white", layout="constrained")
        with style.applied(families()):
            fill(figure, page, notes)
            figure.draw_without_rendering()  # ticks are made when they are first drawn, in the style of that moment
    else:
        fill_axes(ax, page, notes)
        figure = ax.figure.figure  # the whole one, if the axes are in a subfigure
    figure._repr_mimebundle_ = partial(_shown_once, figure)  # type: ignore[attr-defined]
    return figure


def _shown_once(figure: Figure, **_: Any) -> None:
    """Jupyter calls this on showing a figure as a cell's value. Closed, it is not shown again at the cell's end."""
    if "inline" in matplotlib.get_backend():
        from matplotlib import pyplot

        pyplot.close(figure)


def escape_page(model: Model, escape: Escape, sheet: Sheet, frame: Frame = Frame()) -> Notes:  # noqa: B008
    view = _network_of_one(model, escape, frame)
    projection = Projection.choose(view).around_escapes(view)
    sheet.set_size_inches(5.0, 3.2 if projection.is_line else 4.3)
    projection.apply(ax := sheet.subplots())
    lines = draw_escapes(ax, view, projection, coloured=not projection.is_line)
    if projection.is_line:
        ax.set_ylabel("NEP above the start")
    ends = projection(view.q, escape.nep[[0, -1]])
    ax.plot(*ends[0], label="start", **style.STABLE)
    ax.plot(*ends[1], label="extinction" if escape.extinction else "end", **style.SADDLE)
    Labels(ax, ends, lines).add(ends[1], f"action {escape.action:.5g}")
    return [*projection.notes(view), f"The escape is {escape.status}: {escape.caveat}." if escape.caveat else ""]


def _network_of_one(model: Model, escape: Escape, frame: Frame) -> View:
    """The tables of a network whose only points are the two ends."""
    amounts = pd.DataFrame(escape.q, columns=[f"q_{name}" for name in model.species])
    extents = np.linalg.svd((escape.q - escape.q[0]) / largest(escape.q), compute_uv=False)
    ends = {"stable": 0, "saddle": 1}
    tables = {
        "fixed_points": amounts.iloc[[0, -1]].assign(id=[0, 1], kind=["stable", "saddle"]),
        "eigenvalues": pd.DataFrame({"id": [0] * max(int((extents > _FLAT * extents[0]).sum()), 1)}),  # the dimension
        "relaxations": pd.DataFrame(columns=["saddle", "side", "target"]),
        "attractors": pd.DataFrame({"id": [0], "nep": 0.0, **caveat_columns([()])}),
        "escapes": pd.DataFrame(
            [ends | {"action": escape.action, "status": str(escape.status), "extinction": escape.extinction}]
        ),
        "paths": amounts.assign(kind="escape", side=np.nan, t=escape.t, nep=escape.nep, **ends),
    }
    return View(tables, model.units, frame=frame)
