"""Fixed points and cycles, the relaxations between them (proxy network), and the escapes (heteroclinic network)."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patches import FancyArrowPatch

from crnscape.arrays import Array, Mask
from crnscape.figures.canvas import style
from crnscape.figures.canvas.labels import Labels
from crnscape.figures.canvas.projection import Projection
from crnscape.figures.canvas.sheet import colour_bar
from crnscape.figures.views.curves import arc_length, joined, resampled
from crnscape.figures.views.network import View
from crnscape.figures.views.paths import Route

_CROWD = 60  # with more paths, lines are thin and have no arrowheads, and only stable states are numbered
_HIGHER = "^sphv<>"  # markers for 2, 3, ... unstable directions
_SHADES = 128  # of the NEP along an escape. A stretch of one shade is one line, which is quicker than many segments.
_LONGEST = 20_000  # points of one escape as drawn. One that winds round a cycle can need them all.
_UNFINISHED: dict[str, tuple[str, style.Style]] = {
    "cycle": ("relaxation onto a cycle", {"color": style.GREEN, "lw": 0.6}),
    "unbounded": ("relaxation without bound", {"color": style.ORANGE}),
    "outside": ("relaxation to negative amounts", {"color": style.PURPLE}),
    "unresolved": ("relaxation with no known end", {"color": style.VERMILION, "ls": style.UNCONVERGED["ls"]}),
}


def draw_proxy_network(ax: Axes, view: View, projection: Projection) -> None:
    """The fixed points, and the relaxations from the saddles."""
    projection.apply(ax)
    lines = draw_relaxations(ax, view, projection)
    draw_fixed_points(ax, view, projection, lines)
    if len(view.places) == 1 and not view.orbits:  # a lone point has no extent to set the scale by
        ax.update_datalim(projection(np.array([[0.0], [2.0]]) * np.where(view.q > 0, view.q, 0.5)))
    if projection.is_line:
        ax.set(yticks=[], ylim=(-1, 1))
        ax.spines["left"].set_visible(False)


def draw_network(ax: Axes, view: View, projection: Projection, coloured: bool = True) -> None:
    """The escapes, coloured by the NEP along them or in one colour. With one axis, the NEP is their height."""
    projection.apply(ax)
    is_plain = projection.is_line or len(view.routes) > _CROWD or view.orbits  # spirals would hide the escapes
    lines = [] if is_plain else draw_relaxations(ax, view, projection, False)
    lines += draw_escapes(ax, view, projection, coloured and not projection.is_line)
    draw_fixed_points(ax, view, projection, lines, heights=view.levels)
    if projection.is_line:
        ax.set_ylabel(nep_label(view))
        ax.margins(y=0.12)


def nep_label(view: View) -> str:
    return "NEP" if view.has_common_zero else "NEP above the start of each escape"


def marked(view: View) -> Mask:
    """The fixed points that are drawn. Where those outside the network are many, they would only hide it."""
    return view.in_network | ((~view.in_network).sum() <= _CROWD or not view.in_network.any())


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
    kinds, unstable = view.points["kind"].to_numpy(), view.points["unstable_directions"].to_numpy()
    shown, is_placed = marked(view), np.isfinite(xy[:, 1])
    shrink = min(1.0, max(0.45, (_CROWD / max(shown.sum(), 1)) ** 0.3))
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
    is_crowded = view.in_network.sum() > _CROWD
    named = is_placed & (kinds == "stable" if is_crowded else shown if shown.sum() <= _CROWD / 2 else view.in_network)
    corners = [loop[projection.page(loop, loop).sum(axis=1).argmax()] for loop in loops]  # the upper right of each
    labels = Labels(ax, np.vstack([xy[named], *corners]), [*lines, *loops])
    numbered = [(point, xy[point], kinds[point] == "stable") for point in np.flatnonzero(named).tolist()]
    numbered += [(orbit.id, corner, orbit.is_stable) for orbit, corner in zip(view.orbits, corners, strict=True)]
    deaths = {escape["saddle"] for escape in view.escapes if escape["extinction"]}
    for number, place, is_stable in sorted(numbered, key=lambda entry: not entry[2]):
        name = f"{number}{' (extinction)' * (number in deaths and not is_crowded)}"
        labels.add(place, name, fontweight="bold" if is_stable else "normal", fontsize=6 if is_crowded else 7.5)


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
        _arrowhead(ax, loop, page, style.INK, 15, share, look["zorder"])


def draw_relaxations(ax: Axes, view: View, projection: Projection, arrows: bool = True) -> list[Array]:
    """Returns the lines that it drew."""
    branches, drawn = [branch for branch in view.branches if len(branch.q) > 1], []
    # A branch that runs off must not set the scale, so it is cut at twice the reach of the points and cycles.
    reach = 2 * np.abs(np.vstack([view.q, view.extremes(view.cycles)])).max(axis=0, initial=0.0)
    reach[reach == 0] = reach.max() or 1.0
    for outcome in dict.fromkeys(branch.outcome for branch in branches):
        label, look = _UNFINISHED.get(outcome, ("relaxation", {}))
        look = style.RELAXATION | look | ({"lw": 0.35} if len(branches) > _CROWD else {})
        paths = [branch.q for branch in branches if branch.outcome == outcome]
        if outcome in ("unbounded", "unresolved"):
            paths = [q[: np.append((np.abs(q) > reach).any(axis=1), True).argmax() + 1] for q in paths]
        lines = [projection(q) for q in paths]
        ax.plot(*joined(lines).T, label=label, **look)
        drawn += lines
        for line in lines if arrows and len(branches) <= _CROWD else ():
            _arrowhead(ax, line, projection.page(line, np.concatenate([projection(view.places), line])), look["color"])
    return drawn


def escape_lines(view: View, projection: Projection) -> list[Array]:
    """For each escape, rows (x, y, NEP) at even steps on the page. Without a path, its two ends."""
    ends = np.column_stack([projection(view.places, view.levels), view.levels])

    def rows(route: Route) -> Array:
        if len(route.q):
            return np.column_stack([projection(route.q, view.base(route) + route.nep), view.base(route) + route.nep])
        level = np.full(2, view.base(route))  # how high it would climb is not known
        return np.column_stack([projection(view.places[list(route.ends)], level), level])

    exact = list(map(rows, view.routes))
    extent, step = np.concatenate([ends, *exact]), 0.004 if len(exact) <= _CROWD else 0.012
    lengths = [arc_length(projection.page(line, extent)) for line in exact]
    return [resampled(line, s, int(min(s[-1] / step, _LONGEST)) + 2) for line, s in zip(exact, lengths, strict=True)]


def draw_escapes(ax: Axes, view: View, projection: Projection, coloured: bool) -> list[Array]:
    """Returns the lines that it drew."""
    lines, statuses = escape_lines(view, projection), [route.row["status"] for route in view.routes]
    # Many lines, or a few that wind many times, are drawn thinner. A line across the page has 250 points.
    crowding = max(len(lines), sum(map(len, lines)) / 250 * bool(view.orbits), 1)
    width = style.ESCAPE["lw"] * min(1.0, max(0.45, (12 / crowding) ** 0.3))
    sound = [line for line, status in zip(lines, statuses, strict=True) if status in ("converged", "indirect")]
    norm = Normalize(0.0, max((line[:, 2].max() for line in sound), default=1.0) or 1.0)
    if sound and coloured:
        pieces = [piece for line in sound for piece in _stretches(line, norm(line[:, 2]))]
        paint = LineCollection([piece[:, :2] for piece in pieces], cmap=style.NEP_COLOURS, norm=norm, capstyle="round")
        paint.set(array=[piece[:, 2].mean() for piece in pieces], linewidth=width, zorder=style.ESCAPE["zorder"])
        ax.add_collection(paint)
        colour_bar(ax, paint, nep_label(view))
        style.key(ax, "escape", style.ESCAPE | {"color": style.NEP_COLOURS(0.5)})
    elif sound:
        ax.plot(*joined(sound).T, label="escape", **style.varied(style.ESCAPE, lw=width))
    for line in sound if len(lines) <= _CROWD else ():
        # An escape that winds has its arrow on the last stretch, which is apart from the rest.
        share = max(0.535, 1 - 100 / len(line)) if view.orbits else 0.535
        colour = style.NEP_COLOURS(norm(line[int(share * len(line)), 2])) if coloured else style.ESCAPE["color"]
        _arrowhead(ax, line[:, :2], np.linspace(0, 1, len(line))[:, None], colour, 7 + 5 * width, share)
    others = {
        "unconverged": ("unconverged escape", style.UNCONVERGED),
        "failed": ("failed escape (no path)", style.FAILED),
    }
    for status, (label, look) in others.items():
        if chosen := [line for line, found in zip(lines, statuses, strict=True) if found == status]:
            ax.plot(*joined(chosen).T, label=label, **look)
    return [line[:, :2] for line, status in zip(lines, statuses, strict=True) if status != "infinite"]


def _stretches(line: Array, shade: Array) -> list[Array]:
    """The line in pieces of one shade each. `shade` runs from 0 to 1."""
    changes = np.flatnonzero(np.diff(np.floor(np.asarray(shade) * _SHADES))) + 1
    bounds = np.unique([0, *changes, len(line) - 1])
    return [line[first : last + 1] for first, last in pairwise(bounds)]


def _arrowhead(
    ax: Axes, line: Array, page: Array, colour: object, size: float = 10, share: float = 0.535, zorder: float = 3.5
) -> None:
    """At this share of the line's length on the page. Just past the middle, it misses one that comes the other way."""
    along = arc_length(page)
    if along[-1] > 0.04:  # or the head would hide the line
        spots = share * along[-1] + np.array([0, 1e-4 * along[-1]])
        tail, head = zip(*(np.interp(spots, along, column) for column in line.T), strict=True)
        look: style.Style = {"arrowstyle": "-|>", "mutation_scale": size, "color": colour, "lw": 0, "zorder": zorder}
        ax.add_artist(FancyArrowPatch(tail, head, shrinkA=0, shrinkB=0, in_layout=False, **look))
