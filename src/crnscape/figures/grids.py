"""Values on a grid or along a path, beside the escapes: the landscape, the simulation and the master equation's law."""

from dataclasses import replace
from math import log

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from crnscape.arrays import Array, Mask
from crnscape.figures import style
from crnscape.figures.escapes import DISTANCE, RISE
from crnscape.figures.footnotes import caveats_by_volume, excerpt, limits, pathless
from crnscape.figures.plane import draw_network, plane_axes
from crnscape.figures.projection import Labels, Projection, Scale
from crnscape.figures.sheet import Notes, Sheet, colour_bar, panels
from crnscape.figures.source import UNVERIFIED, doubted, having
from crnscape.figures.style import power_of_ten
from crnscape.figures.view import EscapeView, Sizes, View, species_of, with_unit
from crnscape.network.caveats import LOSSES

_IMPROBABILITY = "−ln(occupancy) / V"

_CONTOURS = 24
_SIZES = 4
_DEPTH = 6.0  # decades below the likeliest cell that are shown at least
_HEADROOM = 1.3  # and this multiple of the depth of the least likely saddle or mode
_LEVELS = 8  # a species that takes no more values than this, as a promoter's state does, gets a curve for each
_MODE: style.Style = {"ls": "", "marker": "s", "ms": 9, "mfc": "none", "mec": style.ORANGE, "mew": 1.4, "zorder": 7}


def landscape_page(view: View, sheet: Sheet) -> Notes:
    grid = view.tables["landscape"]
    projection, names = grid_projection(view, grid), species_of(grid)
    draw_landscape(plane_axes(sheet, view, projection), view)
    hidden = f"At each point, the least NEP over the other species. Paths are projected onto {' and '.join(names)}."
    notes = [hidden if len(names) < view.dimension else "", *projection.notes(view)[1:], *limits(view)]
    if view.frame.axes and set(view.frame.axes) != set(names):
        notes.append(f"The landscape was computed over {' and '.join(names)}, and keeps those axes.")
    if having(grid, *LOSSES).any():
        notes.append("The landscape is conditional on survival.")
    if (grid["status"] == "outside").any():
        notes.append("The conserved totals leave no state where it is blank.")
    if count := int(grid["status"].isin(UNVERIFIED).sum()):
        notes.append(f"{count} of its {len(grid)} points did not converge.")
    return notes


def draw_landscape(ax: Axes, view: View) -> None:
    grid = view.tables["landscape"]
    projection = grid_projection(view, grid)
    xy = positions(grid, view)
    if projection.is_line:
        ax.plot(xy[:, 0], grid["nep"].to_numpy(), color=style.SKY, lw=4, zorder=1, label="landscape")
    else:
        draw_contours(ax, view, grid, "NEP")
    if (unsure := grid["status"].isin(UNVERIFIED).to_numpy()).any():
        marks = np.column_stack([xy, grid["nep"].fillna(0)])[unsure, :2]
        ax.plot(*marks.T, label="grid point that did not converge", **style.varied(style.DOUBTED, ms=3, mew=0.7))
    draw_network(ax, view, projection, coloured=False, relaxing=False)
    if projection.is_line:
        limit_height(ax, view, grid)


def _axes_of(view: View, grid: pd.DataFrame) -> list[str]:
    """The grid's species, in the user's order."""
    names = species_of(grid)
    return list(view.frame.axes) if set(view.frame.axes) == set(names) else names


def positions(grid: pd.DataFrame, view: View) -> Array:
    return grid[[f"q_{name}" for name in _axes_of(view, grid)]].to_numpy(float)


def grid_projection(view: View, grid: pd.DataFrame) -> Projection:
    """Onto the grid's own species and within its window. Unless the user chooses, the scale is that of its steps."""
    names, scales, windows = _axes_of(view, grid), [], []
    for name, values in zip(names, map(np.unique, positions(grid, view).T), strict=True):
        steps, window = np.diff(values), view.frame.ranges.get(name, values[[0, -1]].tolist())
        grows = len(steps) > 2 and steps[-1] > 4 * steps[1] and window[0] > 0
        is_log = view.frame.scale == "log" or view.frame.scale == "auto" and grows
        window = [window[0] or values[values > 0].min(), window[1]] if is_log else window
        scales.append(Scale.of_amounts(values, "log" if is_log else "linear", window))
        windows.append(window if window[0] < window[1] else None)
    return replace(Projection.onto(view, names, scales), limits=tuple(windows))


def ceiling(view: View, grid: pd.DataFrame) -> float:
    """Half as high again as the network: the walls beyond it are so steep that they would flatten the basins."""
    known = grid[np.isfinite(grid["nep"])]
    if not (known["nep"] > 0).any():
        return 1.0
    if not view.classes:  # with no barrier to go by, the walls are what lies far above most of the grid
        return float(min(known["nep"].max(), 3 * known["nep"][known["nep"] > 0].median()))
    # At a finite size the simulated surface lies well above the NEP, so it is read off at the fixed points.
    projection, cells = grid_projection(view, grid), view.q[view.in_network]
    places = np.column_stack([positions(known, view), np.zeros(len(known))])[:, :2]
    gaps = projection.page(projection(cells), places)[:, None] - projection.page(places, places)
    under = known["nep"].to_numpy()[np.linalg.norm(gaps, axis=2).argmin(axis=1)]
    return float(min(known["nep"].max(), 1.5 * np.nanmax([*under, *view.levels])))


def limit_height(ax: Axes, view: View, grid: pd.DataFrame) -> None:
    top = max(ceiling(view, grid), 1.2 * np.nanmax(view.levels, initial=0.0))
    ax.set_ylim(-0.1 * top, top)


def draw_contours(ax: Axes, view: View, grid: pd.DataFrame, label: str) -> None:
    """The column `nep` of a rectangular grid over two species. Where it is empty, the page stays white."""
    if surface := _surface(view, grid):
        *axes, heights = surface
        levels, roots = _levels(view, ceiling(view, grid)), np.ma.sqrt(heights.clip(0))  # a well's root is a cone
        colours = style.LANDSCAPE_COLOURS(np.linspace(0, 1, len(levels)))
        filled = ax.contourf(*axes, roots, levels**0.5, colors=colours, extend="max", zorder=0)
        walls = levels[-1] * 2 ** np.arange(1, _CONTOURS)
        lines = np.append(levels[1:], walls) ** 0.5
        ax.contour(*axes, roots, lines, colors=style.INK, linewidths=0.25, alpha=0.4, zorder=0.5)
        ticks = [tick for tick in MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(0, levels[-1]) if tick <= levels[-1]]
        colour_bar(ax, filled, label).set_ticks(np.sqrt(ticks).tolist(), labels=[f"{tick:g}" for tick in ticks])


def _levels(view: View, top: float) -> Array:
    """From 0 to `top`. They crowd above the floor of each well, so that a shallow one shows beside a deep one."""
    floors = np.append(0, view.levels[view.attractors.index])
    floors = np.unique((floors[floors < top] / top).round(3))
    shares = np.linspace(0, 1, 1001) ** 2
    rise = np.sqrt((shares[:, None] - floors).clip(0)).sum(axis=1) + len(floors) * np.sqrt(shares) / 4
    levels = top * np.interp(np.linspace(0, rise[-1], _CONTOURS + 1), rise, shares)
    return np.unique([float(f"{level:.{3 if level > top / 3 else 2}g}") for level in levels])


def draw_cells(ax: Axes, view: View, grid: pd.DataFrame, label: str) -> None:
    """The same cell by cell, for values whose noise would tangle the contours."""
    if surface := _surface(view, grid):
        look: style.Style = {"cmap": style.BACKDROP_COLOURS, "vmin": 0, "vmax": ceiling(view, grid), "zorder": 0}
        colour_bar(ax, ax.pcolormesh(*surface, shading="nearest", rasterized=True, **look), label, extend="max")


def _surface(view: View, grid: pd.DataFrame) -> tuple[pd.Index, pd.Index, Array] | None:
    x, y = (f"q_{name}" for name in _axes_of(view, grid))
    table = grid.pivot(index=y, columns=x, values="nep")
    if min(table.shape) < 2 or not np.isfinite(table.to_numpy()).any():
        return None
    return table.columns, table.index, np.ma.masked_invalid(table.to_numpy())


def draw_occupancy(ax: Axes, view: View, volume: float) -> None:
    """−ln(occupancy)/V under the network."""
    grid = view.tables["simulated_occupancy"]
    grid = grid[grid["volume"] == volume]
    projection = grid_projection(view, grid)
    if projection.is_line:
        label = f"simulated {_IMPROBABILITY}, ± 1 s.e."
        ax.errorbar(positions(grid, view)[:, 0], grid["nep"], grid["nep_error"], label=label, **style.SIMULATED)
    else:
        draw_cells(ax, view, grid, f"simulated {_IMPROBABILITY}")
    draw_network(ax, view, projection, coloured=False)
    if projection.is_line:
        limit_height(ax, view, grid)


def draw_simulated_path(ax: Axes, view: View, route: EscapeView) -> None:
    """The NEP along one escape, and −ln(occupancy)/V at the same points, at each volume."""
    rows = view.rows("simulated_paths", route)
    look = style.UNCONVERGED if route.doubted else style.ESCAPE
    predicted = rows.drop_duplicates("distance")
    ax.plot(predicted["distance"], predicted["nep"], label=style.qualified("NEP", route.doubted), **look)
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
    ends = np.floor(finite.min() - 0.05), np.ceil(finite.max() + 0.05)
    ax.plot(ends, ends, color=style.GREY, lw=0.8, zorder=1, label="equality")
    ax.set(xlim=ends, xlabel=with_unit("predicted switching time", unit))
    ax.set(ylim=ends, ylabel=with_unit("observed switching time", unit))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(_decades())
        if ends[1] - ends[0] <= 6:
            axis.set_ticks((np.arange(*ends)[:, None] + np.log10(range(2, 10))).ravel(), minor=True)
        axis.set_major_formatter(_powers())


def _at_volume(index: int) -> style.Style:
    return style.SIMULATED | {"color": style.series(index + 1)["color"], "marker": style.series(index)["marker"]}


def size_panels(sheet: Sheet, count: int) -> list[Axes]:
    """A panel for each of so many sizes."""
    axes = panels(sheet, count, columns=2)
    sheet.set_size_inches((5.0, 4.2) if count == 1 else (style.WIDE, 0.8 + 2.6 * -(-count // 2)))
    return axes


def distribution_page(view: View, sheet: Sheet) -> Notes:
    """A panel for each volume, the largest ones if there are many."""
    grids = list(view.tables["distribution"].groupby(["volume", "community"]))
    axes = size_panels(sheet, min(len(grids), _SIZES))
    notes, modes = [], view.tables["modes"]
    has_communities = bool(modes["community"].any())
    for ax, ((volume, community), grid) in zip(axes, grids[-_SIZES:], strict=True):
        own = modes[(modes["volume"] == volume) & (modes["community"] == community)]
        draw_distribution(ax, view, grid, own)
        size = style.plain(view.sizes.name(volume))
        ax.set_title(f"{size}, community {community}" if has_communities else size)
        if len(shown := species_of(grid)) < view.dimension:
            notes.append(f"Over {' and '.join(shown)}, summed over the other species.")
    notes.append(excerpt(_SIZES, len(grids), "sizes, the largest"))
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
    colour_bar(ax, mesh, "probability", ticks=_decades(), format=_powers())
    draw_network(ax, view, projection, coloured=False)
    places = projection(view.coordinates(modes))
    _mark_modes(ax, modes, places, modes["attractor"].isna().to_numpy())  # a state has its own number here
    seen = np.vstack([grid[grid["power"] >= floor][[x, y]].to_numpy(), places, *(projection(r.q) for r in view.routes)])
    margin = 0.04 * np.ptp(seen, axis=0)
    (left, bottom), (right, top) = seen.min(axis=0) - margin, seen.max(axis=0) + margin
    ax.set(xlim=projection.limits[0] or (left, right), ylim=projection.limits[1] or (bottom, top))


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
        label = style.qualified("exp(−V·NEP) along an escape", route.doubted)
        ax.plot(route.q[:, column], _powers_at(view, grid, route.q[:1]) - fall * route.nep, label=label, **look)
        seen.append(route.q[:, column])
    q = view.coordinates(modes)
    _mark_modes(ax, modes, np.column_stack([q[:, column], _powers_at(view, grid, q)]), np.full(len(q), True))
    low, high, top = np.concatenate(seen).min(), np.concatenate(seen).max(), grid["power"].max()
    margin = 0.03 * (high - low) or 0.5
    window = view.frame.ranges.get(names[0], (low - margin, high + margin))
    ax.set(xlim=window, xlabel=style.amount_label(view.units, names[0]))
    ax.set(ylim=(floor, top + 0.12 * (top - floor)), ylabel="probability")
    ax.yaxis.set(major_locator=_decades(), major_formatter=_powers())


def _mark_modes(ax: Axes, modes: pd.DataFrame, places: Array, is_named: Mask) -> None:
    ax.plot(*places.T, label="mode" if len(places) else "", **_MODE)
    labels = Labels(ax, places)
    for place, number in zip(places[is_named], modes["id"][is_named], strict=True):
        labels.add(place, f"mode {number}")


def _decades() -> MaxNLocator:
    return MaxNLocator(6, integer=True)


def _powers() -> FuncFormatter:
    return FuncFormatter(lambda power, _: power_of_ten(power))
