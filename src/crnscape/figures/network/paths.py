"""The relaxations and the escapes, as lines between the states."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from crnscape.arrays import Array
from crnscape.figures.canvas import style
from crnscape.figures.canvas.arrows import arrowhead
from crnscape.figures.canvas.projection import Projection
from crnscape.figures.canvas.sheet import colour_bar
from crnscape.figures.views.curves import arc_length, joined, resampled
from crnscape.figures.views.network import View
from crnscape.figures.views.paths import Route

_SHADES = 128  # of the NEP along an escape. A stretch of one shade is one line, which is quicker than many segments.
_LONGEST = 20_000  # points of one escape as drawn. One that winds round a cycle can need them all.
_UNFINISHED: dict[str, tuple[str, style.Style]] = {
    "cycle": ("relaxation onto a cycle", {"color": style.GREEN, "lw": 0.6}),
    "unbounded": ("relaxation without bound", {"color": style.ORANGE}),
    "outside": ("relaxation to negative amounts", {"color": style.PURPLE}),
    "unresolved": ("relaxation with no known end", {"color": style.VERMILION, "ls": style.UNCONVERGED["ls"]}),
}


def nep_label(view: View) -> str:
    return "NEP" if view.has_common_zero else "NEP above the start of each escape"


def draw_relaxations(ax: Axes, view: View, projection: Projection, arrows: bool = True) -> list[Array]:
    """Returns the lines that it drew."""
    branches, drawn = [branch for branch in view.branches if len(branch.q) > 1], []
    # A branch that runs off must not set the scale, so it is cut at twice the reach of the points and cycles.
    reach = 2 * np.abs(np.vstack([view.q, view.extremes(view.cycles)])).max(axis=0, initial=0.0)
    reach[reach == 0] = reach.max() or 1.0
    for outcome in dict.fromkeys(branch.outcome for branch in branches):
        label, look = _UNFINISHED.get(outcome, ("relaxation", {}))
        look = style.RELAXATION | look | ({"lw": 0.35} if len(branches) > style.CROWD else {})
        paths = [branch.q for branch in branches if branch.outcome == outcome]
        if outcome in ("unbounded", "unresolved"):
            paths = [q[: np.append((np.abs(q) > reach).any(axis=1), True).argmax() + 1] for q in paths]
        lines = [projection(q) for q in paths]
        ax.plot(*joined(lines).T, label=label, **look)
        drawn += lines
        for line in lines if arrows and len(branches) <= style.CROWD else ():
            arrowhead(ax, line, projection.page(line, np.concatenate([projection(view.places), line])), look["color"])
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
    extent, step = np.concatenate([ends, *exact]), 0.004 if len(exact) <= style.CROWD else 0.012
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
    for line in sound if len(lines) <= style.CROWD else ():
        # An escape that winds has its arrow on the last stretch, which is apart from the rest.
        share = max(0.535, 1 - 100 / len(line)) if view.orbits else 0.535
        colour = style.NEP_COLOURS(norm(line[int(share * len(line)), 2])) if coloured else style.ESCAPE["color"]
        arrowhead(ax, line[:, :2], np.linspace(0, 1, len(line))[:, None], colour, 7 + 5 * width, share)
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
