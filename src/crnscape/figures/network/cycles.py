"""Each cycle by itself: as a closed curve, and against time."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from crnscape.figures.canvas import style
from crnscape.figures.canvas.projection import Projection, Scale
from crnscape.figures.canvas.sheet import Notes, Sheet
from crnscape.figures.network.states import draw_loop
from crnscape.figures.views.network import View
from crnscape.figures.views.paths import Orbit
from crnscape.figures.views.species import largest, leading, with_unit

_CYCLES = 4  # on one page
_PERIODS = 2  # so that a peak at the start of the period is seen whole
_ALIKE = 20  # species whose peaks differ by less than this factor share an axis as they are


def cycles_page(view: View, sheet: Sheet) -> Notes:
    orbits = sorted(view.orbits, key=lambda orbit: not orbit.is_stable)[:_CYCLES]
    shown = leading(np.vstack([orbit.q for orbit in orbits]), len(style.SERIES))
    sheet.set_size_inches(style.WIDE, 0.7 + 2.3 * len(orbits))
    grid = sheet.subplots(len(orbits), 2, squeeze=False, width_ratios=(2, 3))
    for (left, right), orbit in zip(grid, orbits, strict=True):
        draw_closed_curve(left, view, orbit, shown)
        draw_time_course(right, view, orbit, shown)
        left.set_title(f"{'stable' if orbit.is_stable else 'unstable'} cycle {orbit.id}")
        right.set_title(f"period {orbit.row['period']:.6g} {view.units.time}".rstrip())
    return [
        f"The {len(shown)} of the {len(view.species)} species that vary most." * (len(shown) < len(view.species)),
        f"{len(orbits)} of the {len(view.orbits)} cycles, the stable ones first." * (len(orbits) < len(view.orbits)),
        *(f"Cycle {orbit.id}: {orbit.row['caveat']}." for orbit in orbits if orbit.row["caveat"]),
    ]


def draw_closed_curve(ax: Axes, view: View, orbit: Orbit, columns: list[int]) -> None:
    """Over the two of these species in which the cycle is most open."""
    span = np.ptp(orbit.q, axis=0)
    boxed = (orbit.q - orbit.q.min(axis=0)) / np.where(span > 1e-6 * largest(orbit.q), span, np.inf)

    def area(pair: tuple[int, int]) -> float:
        return round(abs(np.trapezoid(boxed[:, pair[1]], boxed[:, pair[0]])), 6)

    names = [view.species[k] for k in max(combinations(columns, 2), key=area)]
    projection = Projection.onto(view, names, [Scale(), Scale()])
    projection.apply(ax)
    loop = projection(orbit.q)
    draw_loop(ax, loop, projection.page(loop, loop), orbit.is_stable, named=False)
    ax.locator_params(nbins=5)


def draw_time_course(ax: Axes, view: View, orbit: Orbit, columns: list[int]) -> None:
    """Species of very different amounts, or of different units, are each divided by their peak."""
    peaks = largest(np.vstack([other.q for other in view.orbits]))
    units = {view.units.of(view.species[k]) for k in columns}
    is_scaled = len(units) > 1 or peaks[columns].max() > _ALIKE * peaks[columns].min()
    t = np.concatenate([orbit.t + turn * orbit.row["period"] for turn in range(_PERIODS)])
    for k, colour in zip(columns, style.SERIES, strict=False):
        name, amounts = view.species[k], np.tile(orbit.q[:, k], _PERIODS)
        peak = f"peak {peaks[k]:.3g} {view.units.of(name)}".rstrip()
        label = with_unit(style.plain(name, 24), peak * bool(is_scaled))
        ax.plot(t, amounts / peaks[k] if is_scaled else amounts, color=colour, label=style.listed(label))
    ax.set(xlim=(t[0], t[-1]), xlabel=with_unit("time", view.units.time))
    ax.set_ylabel("share of the peak" if is_scaled else with_unit("amount", units.pop()))
