"""The marks of fixed points, and cycles as closed curves, each with its id."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from crnscape.arrays import Array, Mask
from crnscape.figures.canvas import style
from crnscape.figures.canvas.arrows import arrowhead
from crnscape.figures.canvas.labels import Labels
from crnscape.figures.canvas.projection import Projection
from crnscape.figures.views.curves import arc_length
from crnscape.figures.views.network import View

_HIGHER = "^sphv<>"  # markers for 2, 3, ... unstable directions


def marked(view: View) -> Mask:
    """The fixed points that are drawn. Where those outside the network are many, they would only hide it."""
    return view.in_network | ((~view.in_network).sum() <= style.CROWD or not view.in_network.any())


def draw_fixed_points(
    ax: Axes,
    view: View,
    projection: Projection,
    lines: Sequence[Array] = (),
    heights: Array | float = 0.0,
) -> None:
    """The cycles, and marks by the number of unstable directions, with ids placed clear of the `lines`."""
    heights = np.broadcast_to(heights, len(view.places))
    xy = projection(view.q, heights[: len(view.q)])
    loops = draw_cycles(ax, view, projection, heights[len(view.q) :])
    _draw_marks(ax, view, xy)
    _write_ids(ax, view, projection, xy, loops, lines)


def _draw_marks(ax: Axes, view: View, xy: Array) -> None:
    kinds, unstable = view.points["kind"].to_numpy(), view.points["unstable_directions"].to_numpy()
    shown, is_placed = marked(view), np.isfinite(xy[:, 1])
    shrink = min(1.0, max(0.45, (style.CROWD / max(shown.sum(), 1)) ** 0.3))
    groups = {
        "stable state": (kinds == "stable", style.STABLE),
        "non-hyperbolic": (kinds == "nonhyperbolic", style.NONHYPERBOLIC),
    }
    for count in np.unique(unstable[unstable > 0]):
        mark = style.SADDLE if count == 1 else style.UNSTABLE | {"marker": _HIGHER[(count - 2) % len(_HIGHER)]}
        label = f"{count} unstable direction{'s' * int(count > 1)}"
        groups[label] = (unstable == count) & (kinds != "nonhyperbolic"), mark
    for label, (members, mark) in groups.items():
        size = shrink ** (0.5 if mark is style.STABLE else 1)
        look = style.varied(mark, ms=mark["ms"] * size, mew=mark["mew"] * size, label=label)
        if (chosen := members & shown & is_placed).any():
            ax.plot(*xy[chosen].T, **look)
        if (chosen := members & shown & ~is_placed).any():  # on the axis itself, where no height is implied
            ax.plot(xy[chosen, 0], np.zeros(chosen.sum()), transform=ax.get_xaxis_transform(), clip_on=False, **look)
            ax.update_datalim(xy[chosen][:, [0, 0]], updatey=False)


def _write_ids(
    ax: Axes, view: View, projection: Projection, xy: Array, loops: list[Array], lines: Sequence[Array]
) -> None:
    """The stable states come first, as a label that finds no room is left out."""
    is_stable, shown = (view.points["kind"] == "stable").to_numpy(), marked(view)
    is_crowded = view.in_network.sum() > style.CROWD
    otherwise = shown if shown.sum() <= style.CROWD / 2 else view.in_network
    named = (is_stable if is_crowded else otherwise) & np.isfinite(xy[:, 1])
    corners = [loop[projection.page(loop, loop).sum(axis=1).argmax()] for loop in loops]  # the upper right of each
    labels = Labels(ax, np.vstack([xy[named], *corners]), [*lines, *loops])
    numbered = [(point, xy[point], is_stable[point]) for point in np.flatnonzero(named).tolist()]
    numbered += [(orbit.id, corner, orbit.is_stable) for orbit, corner in zip(view.orbits, corners, strict=True)]
    deaths = {escape["saddle"] for escape in view.escapes if escape["extinction"] and not is_crowded}
    for number, place, is_bold in sorted(numbered, key=lambda entry: not entry[2]):
        name = f"{number} (extinction)" if number in deaths else str(number)
        labels.add(place, name, fontweight="bold" if is_bold else "normal", fontsize=6 if is_crowded else 7.5)


def draw_cycles(ax: Axes, view: View, projection: Projection, heights: Array) -> list[Array]:
    """Each cycle as a closed curve with its direction, or over one axis as its range. Returns the curves."""
    loops = [projection(orbit.q, height) for orbit, height in zip(view.orbits, heights, strict=True)]
    for orbit, loop in zip(view.orbits, loops, strict=True):
        if projection.is_line and np.isnan(loop[0, 1]):
            loop[:, 1] = np.nan  # no height is known, so nothing is drawn
        else:
            draw_loop(ax, loop, projection.page(loop, np.vstack([projection(view.q), *loops])), orbit.is_stable)
    return loops


def draw_loop(ax: Axes, loop: Array, page: Array, is_stable: bool, named: bool = True) -> None:
    """One cycle, `named` in the legend or not. `page` has its points as shares of the axes."""
    look = style.STABLE_CYCLE if is_stable else style.UNSTABLE_CYCLE
    ax.plot(*loop.T, label=f"{'stable' if is_stable else 'unstable'} cycle" * named, **look)
    for share in (0.2, 0.7) if arc_length(page)[-1] > 0.25 and np.ptp(loop[:, 1]) else ():
        arrowhead(ax, loop, page, style.INK, 15, share, look["zorder"])
