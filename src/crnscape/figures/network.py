"""The fixed points, the relaxations between them (the proxy network), and the escapes (the heteroclinic network)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patches import FancyArrowPatch

from crnscape.arrays import Array, Mask
from crnscape.figures import style
from crnscape.figures.labels import Labels, arc_length, resampled
from crnscape.figures.projection import Projection
from crnscape.figures.view import View

_CROWD = 60  # with more paths, lines are thin and have no arrowheads, and only stable states are numbered
_HIGHER = "^sphv<>"  # markers for 2, 3, ... unstable directions
_UNFINISHED = {
    "cycle": ("relaxation onto a cycle", {"color": style.GREEN}),
    "unbounded": ("relaxation without bound", {"color": style.ORANGE}),
    "outside": ("relaxation to negative amounts", {"color": style.PURPLE}),
    "unresolved": ("relaxation with no known end", {"color": style.VERMILION, "ls": style.UNCONVERGED["ls"]}),
}


def draw_proxy_network(ax: Axes, view: View, projection: Projection) -> None:
    """The fixed points, and the relaxations from the saddles."""
    projection.apply(ax)
    lines = draw_relaxations(ax, view, projection)
    draw_fixed_points(ax, view, projection, lines)
    if len(view.points) == 1:  # a lone point has no extent to set the scale by
        ax.update_datalim(projection(np.array([[0.0], [2.0]]) * np.where(view.q > 0, view.q, 0.5)))
    if projection.is_line:
        ax.set(yticks=[], ylim=(-1, 1))
        ax.spines["left"].set_visible(False)


def draw_network(ax: Axes, view: View, projection: Projection, coloured: bool = True) -> None:
    """The escapes, coloured by the NEP along them or in one colour. With one axis, the NEP is their height."""
    projection.apply(ax)
    lines = [] if projection.is_line or len(view.routes) > _CROWD else draw_relaxations(ax, view, projection, False)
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
    """Marks by the number of unstable directions, with ids placed clear of the `lines`."""
    xy = np.nan_to_num(projection(view.q, heights))
    kinds, unstable = view.points["kind"].to_numpy(), view.points["unstable_directions"].to_numpy()
    shown = marked(view)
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
        if (members & shown).any():
            size = shrink ** (0.5 if mark is style.STABLE else 1)
            ax.plot(
                *xy[members & shown].T, label=label, **style.varied(mark, ms=mark["ms"] * size, mew=mark["mew"] * size)
            )
    is_crowded = view.in_network.sum() > _CROWD
    named = kinds == "stable" if is_crowded else shown if shown.sum() <= _CROWD / 2 else view.in_network
    labels = Labels(ax, xy[named], lines)
    for point in sorted(np.flatnonzero(named), key=lambda point: kinds[point] != "stable"):
        weight = "bold" if kinds[point] == "stable" else "normal"
        labels.add(xy[point], str(point), fontweight=weight, fontsize=6 if is_crowded else 7.5)


def draw_relaxations(ax: Axes, view: View, projection: Projection, arrows: bool = True) -> list[Array]:
    """Returns the lines that it drew."""
    branches, drawn = [branch for branch in view.branches if len(branch.q) > 1], []
    # A branch that runs off must not set the scale, so it is cut at twice the reach of the fixed points.
    reach = 2 * np.abs(view.q).max(axis=0, initial=0.0)
    reach[reach == 0] = reach.max() or 1.0
    for outcome in dict.fromkeys(branch.outcome for branch in branches):
        label, look = _UNFINISHED.get(outcome, ("relaxation", {}))
        look = style.RELAXATION | look | ({"lw": 0.35} if len(branches) > _CROWD else {})
        paths = [branch.q for branch in branches if branch.outcome == outcome]
        if outcome in ("unbounded", "unresolved"):
            paths = [q[: np.append((np.abs(q) > reach).any(axis=1), True).argmax() + 1] for q in paths]
        lines = [projection(q) for q in paths]
        ax.plot(*_joined(lines).T, label=label, **look)
        drawn += lines
        for line in lines if arrows and len(branches) <= _CROWD else ():
            _arrowhead(ax, line, projection.page(line, np.concatenate([projection(view.q), line])), look["color"])
    return drawn


def escape_lines(view: View, projection: Projection) -> list[Array]:
    """For each escape, rows (x, y, NEP) at even steps on the page. Without a path, its two ends."""
    ends = np.nan_to_num(np.column_stack([projection(view.q, view.levels), view.levels]))
    exact = [
        np.column_stack([projection(route.q, view.base(route) + route.nep), view.base(route) + route.nep])
        if len(route.q)
        else ends[list(route.ends)]
        for route in view.routes
    ]
    extent, step = np.concatenate([ends, *exact]), 0.004 if len(exact) <= _CROWD else 0.012
    lengths = [arc_length(projection.page(line, extent)) for line in exact]
    return [resampled(line, s, int(min(s[-1] / step, 4000)) + 2) for line, s in zip(exact, lengths, strict=True)]


def draw_escapes(ax: Axes, view: View, projection: Projection, coloured: bool) -> list[Array]:
    """Returns the lines that it drew."""
    lines, statuses = escape_lines(view, projection), [route.row["status"] for route in view.routes]
    width = style.ESCAPE["lw"] * min(1.0, max(0.45, (12 / max(len(lines), 1)) ** 0.3))
    sound = [line for line, status in zip(lines, statuses, strict=True) if status in ("converged", "indirect")]
    norm = Normalize(0.0, max((line[:, 2].max() for line in sound), default=1.0))
    if sound and coloured:
        pieces = np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in sound])
        paint = LineCollection(list(pieces[..., :2]), cmap=style.NEP_COLOURS, norm=norm, capstyle="round")
        paint.set(array=pieces[..., 2].mean(axis=1), linewidth=width, zorder=style.ESCAPE["zorder"])
        ax.add_collection(paint)
        ax.figure.colorbar(paint, ax=ax, label=nep_label(view), aspect=30, pad=0.02).outline.set_visible(False)
        style.key(ax, "escape", style.ESCAPE | {"color": style.NEP_COLOURS(0.5)})
    elif sound:
        ax.plot(*_joined(sound).T, label="escape", **style.varied(style.ESCAPE, lw=width))
    for line in sound if len(lines) <= _CROWD else ():
        colour = style.NEP_COLOURS(norm(line[len(line) // 2, 2])) if coloured else style.ESCAPE["color"]
        _arrowhead(ax, line[:, :2], np.linspace(0, 1, len(line))[:, None], colour, 5 + 5 * width)
    others = {
        "unconverged": ("unconverged escape", style.UNCONVERGED),
        "failed": ("failed escape (no path)", style.FAILED),
    }
    for status, (label, look) in others.items():
        if chosen := [line for line, found in zip(lines, statuses, strict=True) if found == status]:
            ax.plot(*_joined(chosen).T, label=label, **look)
    return [line[:, :2] for line, status in zip(lines, statuses, strict=True) if status != "infinite"]


def _joined(lines: Sequence[Array]) -> Array:
    """As one line with gaps, which draws far faster than many."""
    return np.concatenate([part for line in lines for part in (line[:, :2], np.full((1, 2), np.nan))])


def _arrowhead(ax: Axes, line: Array, page: Array, colour: object, size: float = 10) -> None:
    along = arc_length(page)
    if along[-1] > 0.04:  # or the head would hide the line
        tail, head = resampled(line, along, 201)[[107, 108]]
        look = {"arrowstyle": "-|>", "mutation_scale": size, "color": colour, "lw": 0, "shrinkA": 0, "shrinkB": 0}
        ax.add_artist(FancyArrowPatch(tuple(tail), tuple(head), zorder=3.5, in_layout=False, **look))  # type: ignore[arg-type]
