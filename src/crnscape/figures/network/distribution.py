"""The master equation's stationary or quasi-stationary distribution, with the escapes."""

from math import log

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from crnscape.arrays import Array, Mask
from crnscape.figures.canvas import style
from crnscape.figures.canvas.labels import Labels
from crnscape.figures.canvas.projection import Projection, Scale
from crnscape.figures.canvas.sheet import Notes, Sheet, colour_bar, panels
from crnscape.figures.canvas.ticks import power_of_ten
from crnscape.figures.network.footnotes import caveats_by_volume, pathless
from crnscape.figures.network.plane import draw_network
from crnscape.figures.views.network import View
from crnscape.figures.views.species import species_of

_PANELS = 4
_DEPTH = 6.0  # decades below the likeliest cell that are shown at least
_HEADROOM = 1.3  # and this multiple of the depth of the least likely saddle or mode
_LEVELS = 8  # a species that takes no more values than this, as a promoter's state does, gets a curve for each
_MODE: style.Style = {"ls": "", "marker": "s", "ms": 9, "mfc": "none", "mec": style.ORANGE, "mew": 1.4, "zorder": 7}
_POWERS = FuncFormatter(lambda power, _: power_of_ten(power))


def distribution_page(view: View, sheet: Sheet) -> Notes:
    """A panel for each volume, the largest ones if there are many."""
    grids = list(view.tables["distribution"].groupby(["volume", "community"]))
    axes = panels(sheet, min(len(grids), _PANELS), columns=2)
    sheet.set_size_inches((5.0, 4.0) if len(axes) == 1 else (style.WIDE, 0.8 + 2.6 * -(-len(axes) // 2)))
    notes, modes = [], view.tables["modes"]
    has_communities = bool(modes["community"].any())
    for ax, ((volume, community), grid) in zip(axes, grids[-_PANELS:], strict=True):
        own = modes[(modes["volume"] == volume) & (modes["community"] == community)]
        draw_distribution(ax, view, grid, own)
        ax.set_title(style.plain(view.sizes.name(volume)) + f", community {community}" * has_communities)
        if len(shown := species_of(grid)) < view.dimension:
            notes.append(f"Over {' and '.join(shown)}, summed over the other species.")
    notes.append(f"The {_PANELS} largest of {len(grids)} sizes." * (len(grids) > _PANELS))
    return [*dict.fromkeys(notes), *pathless(view), *caveats_by_volume(view, view.tables["distribution"])]


def draw_distribution(ax: Axes, view: View, grid: pd.DataFrame, modes: pd.DataFrame) -> None:
    """One volume's rows of `distribution` and of `modes`. Heights are logarithms, as they may be beyond floats."""
    modes = modes[~modes["attractor"].isin(view.cycles)]  # a cycle's mode is at its mean, where it never is
    grid = grid.assign(power=grid["log_probability"] / log(10))
    names = sorted(species_of(grid), key=lambda name: grid[f"q_{name}"].nunique() <= _LEVELS)
    landmarks = np.vstack([view.coordinates(modes), *(route.q[[0, -1]] for route in view.routes if len(route.q))])
    top = grid["power"].max()
    floor = top - max(_DEPTH, _HEADROOM * (top - _powers_at(view, grid, landmarks).min(initial=top)))
    if len(names) == 2 and grid[f"q_{names[1]}"].nunique() > _LEVELS:
        _draw_surface(ax, view, grid, modes, floor)
    else:
        _draw_curves(ax, view, grid, modes, names, floor)


def _powers_at(view: View, grid: pd.DataFrame, q: Array) -> Array:
    """log10 of the probability of the cell that is nearest to each of these points."""
    names = species_of(grid)
    cells, points = grid[[f"q_{name}" for name in names]].to_numpy(), q[:, [view.species.index(n) for n in names]]
    span = np.where(np.ptp(cells, axis=0) > 0, np.ptp(cells, axis=0), 1.0)
    return grid["power"].to_numpy()[[np.abs((cells - point) / span).sum(axis=1).argmin() for point in points]]


def _draw_surface(ax: Axes, view: View, grid: pd.DataFrame, modes: pd.DataFrame, floor: float) -> None:
    projection = Projection.onto(view, species_of(grid), [Scale(), Scale()])
    x, y = (f"q_{name}" for name in species_of(grid))
    table = grid.pivot(index=y, columns=x, values="power")
    powers = np.ma.masked_less(table.fillna(-np.inf).to_numpy(), floor)
    look: style.Style = {"cmap": style.BACKDROP_COLOURS.reversed(), "vmin": floor, "rasterized": True, "zorder": 0}
    mesh = ax.pcolormesh(table.columns, table.index, powers, shading="nearest", **look)
    colour_bar(ax, mesh, "probability", ticks=_decades(), format=_POWERS)
    draw_network(ax, view, projection, coloured=False)
    places = projection(view.coordinates(modes))
    _mark_modes(ax, modes, places, modes["attractor"].isna().to_numpy())  # a state has its own number here
    seen = np.vstack([grid[grid["power"] >= floor][[x, y]].to_numpy(), places, *(projection(r.q) for r in view.routes)])
    margin = 0.04 * np.ptp(seen, axis=0)
    (left, bottom), (right, top) = seen.min(axis=0) - margin, seen.max(axis=0) + margin
    ax.set(xlim=(left, right), ylim=(bottom, top))


def _draw_curves(ax: Axes, view: View, grid: pd.DataFrame, modes: pd.DataFrame, names: list[str], floor: float) -> None:
    """Against the first species. Each escape starts on the distribution, and falls as exp(−V·NEP)."""
    x, column = f"q_{names[0]}", view.species.index(names[0])
    if len(names) == 1:
        ax.plot(*grid.sort_values(x)[[x, "power"]].to_numpy().T, color=style.SKY, lw=3, label="master equation")
    for index, (level, part) in enumerate(grid.groupby(f"q_{names[1]}") if len(names) > 1 else ()):
        colour, label = style.SERIES[(index + 2) % len(style.SERIES)], f"{style.plain(names[1])} = {level:.3g}"
        ax.plot(*part.sort_values(x)[[x, "power"]].to_numpy().T, color=colour, lw=2, label=style.listed(label))
    fall, seen = grid["volume"].iloc[0] / log(10), [grid[x][grid["power"] >= floor].to_numpy()]
    for route in (route for route in view.routes if len(route.q)):
        look = style.UNCONVERGED if route.doubted else style.ESCAPE | {"lw": 1.1}
        label = f"exp(−V·NEP) along an {'unconverged ' * route.doubted}escape"
        ax.plot(route.q[:, column], _powers_at(view, grid, route.q[:1]) - fall * route.nep, label=label, **look)
        seen.append(route.q[:, column])
    q = view.coordinates(modes)
    _mark_modes(ax, modes, np.column_stack([q[:, column], _powers_at(view, grid, q)]), np.full(len(q), True))
    low, high, top = np.concatenate(seen).min(), np.concatenate(seen).max(), grid["power"].max()
    margin = 0.03 * (high - low) or 0.5
    ax.set(xlim=(low - margin, high + margin), xlabel=style.amount_label(view.units, names[0]))
    ax.set(ylim=(floor, top + 0.12 * (top - floor)), ylabel="probability")
    ax.yaxis.set(major_locator=_decades(), major_formatter=_POWERS)


def _mark_modes(ax: Axes, modes: pd.DataFrame, places: Array, is_named: Mask) -> None:
    ax.plot(*places.T, label="mode" * bool(len(places)), **_MODE)
    labels = Labels(ax, places)
    for place, number in zip(places[is_named], modes["id"][is_named], strict=True):
        labels.add(place, f"mode {number}")


def _decades() -> MaxNLocator:
    return MaxNLocator(6, integer=True)
