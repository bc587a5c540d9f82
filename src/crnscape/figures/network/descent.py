"""How AFGD, and then Newton's method, went down to each escape."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from crnscape.arrays import Array
from crnscape.figures.canvas import style
from crnscape.figures.views.network import View
from crnscape.figures.views.paths import Route


def excess(history: pd.DataFrame, action: float) -> Array:
    """How far each iteration is from the final action, relatively. Empty where it is not off at all."""
    gap = np.abs(history["action"].to_numpy() - action) / (abs(action) or 1.0)
    return np.where(gap > 0, gap, np.nan)


def draw_descent(ax: Axes, history: pd.DataFrame, action: float, doubted: bool = False) -> None:
    """One escape's rows of `history`, against the `action` that it ended with. May be called again to overlay."""
    iteration = history["iteration"].to_numpy()
    dots: style.Style = {"marker": ".", "ms": 3} if len(history) < 30 else {}
    look = style.UNCONVERGED if doubted else style.ESCAPE
    label = "|action / final action − 1|" + f", unconverged ({style.DAGGER})" * doubted
    ax.plot(iteration, excess(history, action), label=label, **look | dots)
    ax.plot(iteration, _positive(history["step"]), color=style.GREY, lw=0.5, alpha=0.7, zorder=1, label="step", **dots)
    if (history["cutoff"] > 0).any():  # only the paper's own step has a filter
        ax.plot(iteration, _positive(history["cutoff"]), color=style.GREEN, lw=0.9, label="filter cutoff", **dots)
    if (history["delta"] > 0).any():
        ax.plot(iteration, _positive(history["delta"]), "s", ms=3, color=style.ORANGE, label="distance Δ")
    for annealed in iteration[1:][np.diff(history["points"]) != 0]:
        ax.axvline(annealed, color=style.PALE, lw=0.8, zorder=0, label="more points")
    ax.set(yscale="log", xlabel="iteration")
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.yaxis.set_major_locator(LogLocator(numticks=6))
    ax.yaxis.set_minor_locator(NullLocator())


def refinement(view: View, route: Route) -> tuple[Array, Array]:
    """The iterations of Newton's method, counted on from those of AFGD, and their excess. None without refinement."""
    if "refinement" not in view.tables:
        return np.empty(0), np.empty(0)
    rows = view.rows("refinement", route)
    return route.row["afgd_iterations"] + 1 + rows["iteration"].to_numpy(), excess(rows, route.row["action"])


def draw_refinement(ax: Axes, view: View, route: Route) -> None:
    """Newton's steps, down to the stated error of the result. What lies below that has no meaning."""
    iteration, gap = refinement(view, route)
    if not len(iteration):
        return
    colour, error = style.VERMILION if route.doubted else style.BLUE, route.row["action_error"] / route.row["action"]
    dots: style.Style = {"marker": "o", "ms": 3, "mfc": "white", "mew": 0.7} if len(gap) < 30 else {}
    ax.plot(iteration, np.fmax(gap, error), color=colour, lw=0.7, label="Newton's method", **dots)
    ax.plot(iteration[-1] + 1, error, "*", ms=7, color=colour, label=f"{style.DAGGER * route.doubted}final error")


def _positive(values: Sequence[float]) -> Array:
    return np.where(np.asarray(values) > 0, values, np.nan)
