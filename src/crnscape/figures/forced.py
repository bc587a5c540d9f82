"""Escapes under periodic forcing, against the clock of the inputs."""

import numpy as np
from matplotlib.axes import Axes

from crnscape.arrays import Array
from crnscape.figures import style
from crnscape.figures.footnotes import excerpt, pathless
from crnscape.figures.sheet import Notes, Sheet
from crnscape.figures.view import CycleView, EscapeView, View, class_name, leading

_ESCAPES, _SPECIES = 3, 2
_IDLE = 1e-3  # the share of the action, at either end, that is spent too slowly to be worth drawing
_SPIKY = 20  # a species whose orbit spans this factor gets a logarithmic axis
_MOST_LINES = 30  # that mark whole periods


def forced_page(view: View, period: float, sheet: Sheet) -> Notes:
    """A column for each escape: some species between the orbits that it joins, and below them the action."""
    groups = sorted(view.classes, key=lambda group: view.base(group[0]))[:_ESCAPES]
    shown = leading(np.vstack([group[0].q for group in groups]), _SPECIES)
    sheet.set_size_inches(min(style.WIDE, 1.5 + 3.5 * len(groups)), 2.2 + 1.7 * len(shown))
    ratios = [2] * len(shown) + [1]
    grid = sheet.subplots(len(shown) + 1, len(groups), squeeze=False, sharex="col", height_ratios=ratios)
    for axes, group in zip(grid.T, groups, strict=True):
        _draw_escape(list(axes), view, group[0], shown, period)
        axes[0].set_title(style.plain(class_name(group), 48))
    labels = [*(style.amount_label(view.units, view.species[k], 24) for k in shown), "action spent"]
    for ax, label in zip(grid[:, 0], labels, strict=True):
        ax.set_ylabel(label)
    some = excerpt(len(groups), len(view.classes), "different barriers, those of the most stable states first")
    return [some, excerpt(len(shown), len(view.species), "species, those that vary most"), *pathless(view)]


def _draw_escape(axes: list[Axes], view: View, route: EscapeView, shown: list[int], period: float) -> None:
    t = view.rows("paths", route).query("kind == 'escape'")["t"].to_numpy()
    busy = t[np.searchsorted(np.maximum.accumulate(route.nep), route.nep[-1] * np.array([_IDLE, 1 - _IDLE]))]
    first, last = np.floor(busy[0] / period), np.ceil(busy[1] / period)
    kept = (t >= first * period) & (t <= last * period)
    turns, look = t[kept] / period - first, style.UNCONVERGED if route.doubted else style.ESCAPE
    low, high = view.extremes(route.ends[:1])
    for ax, k in zip(axes, shown, strict=False):
        ax.plot(turns, route.q[kept, k], label=style.qualified("escape", route.doubted), **look)
        if 0 < _SPIKY * low[k] < high[k]:
            ax.set_yscale("log", nonpositive="mask")
    for end, number in zip((0, -1), route.ends, strict=True):
        for orbit in (orbit for orbit in view.orbits if orbit.id == number and not orbit.is_constant):
            q = _in_step(orbit, t, period, end, route.q[end])[kept]
            cycle = style.varied(style.STABLE_CYCLE if orbit.is_stable else style.UNSTABLE_CYCLE, lw=0.8, zorder=2)
            for ax, k in zip(axes, shown, strict=False):
                ax.plot(turns, q[:, k], label=f"{'stable' if orbit.is_stable else 'unstable'} cycle", **cycle)
    axes[-1].plot(turns, route.nep[kept], **look)
    axes[-1].set(xlim=(0, last - first), xlabel="time, in periods of the inputs")
    for ax in axes if last - first <= _MOST_LINES else ():
        for turn in np.arange(1, last - first):
            ax.axvline(turn, color=style.PALE, lw=0.5, zorder=0)


def _in_step(orbit: CycleView, t: Array, period: float, end: int, point: Array) -> Array:
    """(times, species): the orbit at these times. Of a subharmonic's shifts by whole periods, that nearest the end."""
    own = orbit.row["period"]
    shifts = [
        np.column_stack([np.interp((t + turn * period) % own, orbit.t, column) for column in orbit.q.T])
        for turn in range(round(own / period))
    ]
    return min(shifts, key=lambda q: float(np.abs(q[end] - point).sum()))
