"""Gillespie simulation beside what the paths predict."""

from math import log

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from crnscape.figures.canvas import style
from crnscape.figures.canvas.ticks import power_of_ten
from crnscape.figures.network.landscape import draw_cells, grid_projection, limit_height, positions
from crnscape.figures.network.plane import draw_network
from crnscape.figures.network.profile import DISTANCE, RISE
from crnscape.figures.views.network import View
from crnscape.figures.views.paths import Route
from crnscape.figures.views.sizes import Sizes
from crnscape.figures.views.species import with_unit
from crnscape.figures.views.standing import doubted

_IMPROBABILITY = "−ln(occupancy) / V"


def draw_occupancy(ax: Axes, view: View, volume: float) -> None:
    """−ln(occupancy)/V under the network."""
    grid = view.tables["simulated_occupancy"]
    grid = grid[grid["volume"] == volume]
    projection = grid_projection(view, grid)
    if projection.is_line:
        label = f"simulated {_IMPROBABILITY}, ± 1 s.e."
        ax.errorbar(positions(grid)[:, 0], grid["nep"], grid["nep_error"], label=label, **style.SIMULATED)
    else:
        draw_cells(ax, view, grid, f"simulated {_IMPROBABILITY}")
    draw_network(ax, view, projection, coloured=False)
    if projection.is_line:
        limit_height(ax, view, grid)


def draw_simulated_path(ax: Axes, view: View, route: Route) -> None:
    """The NEP along one escape, and −ln(occupancy)/V at the same points, at each volume."""
    rows = view.rows("simulated_paths", route)
    look = style.UNCONVERGED if route.doubted else style.ESCAPE
    predicted = rows.drop_duplicates("distance")
    ax.plot(predicted["distance"], predicted["nep"], label=f"NEP{', unconverged' * route.doubted}", **look)
    for index, (volume, part) in enumerate(rows.groupby("volume")):
        size = style.plain(view.sizes.name(volume))
        values = part["distance"], part["simulated_nep"], part["simulated_nep_error"]
        ax.errorbar(*values, label=f"{_IMPROBABILITY} at {size}, ± 1 s.e.", **_at_volume(index))
    ax.set(xlabel=DISTANCE, ylabel=RISE)


def draw_switching(ax: Axes, switching: pd.DataFrame, sizes: Sizes, unit: str = "") -> None:
    """Observed times against predicted ones. The axes hold logarithms, as the times may be beyond floating point."""
    times = switching[["predicted_log_time", "log_time", "log_time_low", "log_time_high"]].to_numpy(float) / log(10)
    is_predicted = np.isfinite(times[:, 0])
    for index, volume in enumerate(np.unique(switching["volume"])):
        x, y, low, high = times[is_predicted & (switching["volume"] == volume).to_numpy()].T
        seen, look, size = np.isfinite(y), style.varied(_at_volume(index), ms=4), style.plain(sizes.name(volume))
        if seen.any():
            bars = [(y - low)[seen], (high - y)[seen]]
            ax.errorbar(x[seen], y[seen], bars, label=f"{size}, with 95% interval", capsize=2, **look)
        if not seen.all():
            label = f"{size}, no switch seen: lower limit"
            ax.plot(x[~seen], low[~seen], "^", color=look["color"], mfc="white", label=label)
    if (unsure := is_predicted & doubted(switching)).any():
        heights = np.where(np.isfinite(times[:, 1]), times[:, 1], times[:, 2])
        ax.plot(times[unsure, 0], heights[unsure], label=style.DOUBT_LABEL, **style.varied(style.DOUBTED, ms=8))
    finite = times[np.isfinite(times)]
    limits = np.floor(finite.min() - 0.05), np.ceil(finite.max() + 0.05)
    ax.plot(limits, limits, color=style.GREY, lw=0.8, zorder=1, label="equality")
    ax.set(xlim=limits, xlabel=with_unit("predicted switching time", unit))
    ax.set(ylim=limits, ylabel=with_unit("observed switching time", unit))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
        if limits[1] - limits[0] <= 6:
            axis.set_ticks((np.arange(*limits)[:, None] + np.log10(range(2, 10))).ravel(), minor=True)
        axis.set_major_formatter(FuncFormatter(lambda power, _: power_of_ten(power)))


def _at_volume(index: int) -> style.Style:
    return style.SIMULATED | {"color": style.series(index + 1)["color"], "marker": style.series(index)["marker"]}
