"""The state space: fixed points and cycles, with the relaxations or the escapes between them."""

from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from crnscape.arrays import Array, Mask
from crnscape.figures import style
from crnscape.figures.footnotes import excerpt, limits, unlisted
from crnscape.figures.projection import Labels, Projection, Scale, arrowhead
from crnscape.figures.sheet import Notes, Sheet, colour_bar
from crnscape.figures.view import (
    Branch,
    CycleView,
    EscapeView,
    View,
    arc_length,
    joined,
    largest,
    leading,
    resampled,
    with_unit,
)

_HIGHER = "^sphv<>"  # markers for 2, 3, ... unstable directions

_WINDING = 6  # reversals of a species
_SHADES = 128  # of the NEP along an escape. A stretch of one shade is one line, which is quicker than many segments.
_LONGEST = 20_000  # points of one escape as drawn. One that winds round a cycle can need them all.
_UNFINISHED: dict[str, tuple[str, style.Style]] = {
    "cycle": ("relaxation onto a cycle", {"color": style.GREEN, "lw": 0.6}),
    "unbounded": ("relaxation without bound", {"color": style.ORANGE}),
    "outside": ("relaxation to negative amounts", {"color": style.PURPLE}),
    "unresolved": ("relaxation with no known end", {"color": style.VERMILION, "ls": style.UNCONVERGED["ls"]}),
}

_CYCLES = 4  # on one page
_PERIODS = 2  # so that a peak at the start of the period is seen whole
_SHARED_AXIS = 20  # species whose peaks differ by less than this factor share an axis as they are


def plane_axes(sheet: Sheet, view: View, projection: Projection) -> Axes:
    crowded = view.in_network.sum() > 20 and not projection.is_line
    sheet.set_size_inches((style.WIDE, 6.0) if crowded else (5.0, 3.2 if projection.is_line else 4.3))
    return sheet.subplots()


def proxy_page(view: View, projection: Projection, sheet: Sheet) -> Notes:
    projection = projection.around_relaxations(view)
    draw_proxy_network(plane_axes(sheet, view, projection), view, projection)
    if projection.is_line:
        sheet.set_size_inches(5.0, 1.6)
    hidden = int((~marked(view)).sum())
    left_out = f"Not shown: {hidden} fixed points with more than one unstable direction." if hidden else ""
    return [*projection.notes(view), left_out, *unlisted(view)]


def network_page(view: View, projection: Projection, sheet: Sheet) -> Notes:
    whole, projection = projection, projection.around_escapes(view)
    draw_network(plane_axes(sheet, view, projection), view, projection, relaxing=projection.limits == whole.limits)
    unplaced = projection.is_line and np.isnan(view.levels[: len(view.q)][marked(view)]).any()
    on_axis = "A mark on the axis has no known NEP." if unplaced else ""
    return [*projection.notes(view), on_axis, *limits(view), *unlisted(view)]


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


def draw_network(ax: Axes, view: View, projection: Projection, coloured: bool = True, relaxing: bool = True) -> None:
    """The escapes, coloured by the NEP along them or in one colour. With one axis, the NEP is their height."""
    projection.apply(ax)
    is_plain = projection.is_line or len(view.routes) > style.CROWD or view.orbits  # spirals would hide the escapes
    lines = [] if is_plain or not relaxing else draw_relaxations(ax, view, projection, False)
    lines += draw_escapes(ax, view, projection, coloured and not projection.is_line)
    lines += draw_rivals(ax, view, projection)
    draw_fixed_points(ax, view, projection, lines, heights=view.levels)
    if projection.is_line:
        ax.set_ylabel(nep_label(view))
        ax.margins(y=0.12)


def marked(view: View) -> Mask:
    """The fixed points that are drawn. Where those outside the network are many, they would only hide it."""
    return view.in_network | ((~view.in_network).sum() <= style.CROWD or not view.in_network.any())


def draw_fixed_points(
    ax: Axes, view: View, projection: Projection, lines: Sequence[Array] = (), heights: Array | float = 0.0
) -> None:
    """The cycles, and marks by the number of unstable directions, with ids placed clear of the `lines`."""
    heights = np.broadcast_to(heights, len(view.places))
    xy = projection(view.q, heights[: len(view.q)])
    loops = draw_cycles(ax, view, projection, heights[len(view.q) :])
    _draw_marks(ax, view, xy, projection.shows(xy))
    _write_ids(ax, view, projection, xy, loops, lines)


def _draw_marks(ax: Axes, view: View, xy: Array, is_within: Mask) -> None:
    kinds, unstable = view.points["kind"].to_numpy(), view.points["unstable_directions"].to_numpy()
    shown, is_placed = marked(view) & is_within, np.isfinite(xy[:, 1])
    shrink = min(1.0, max(0.45, (style.CROWD / max(shown.sum(), 1)) ** 0.3))
    groups = {
        "stable state": (kinds == "stable", style.STABLE),
        "non-hyperbolic": (kinds == "nonhyperbolic", style.NONHYPERBOLIC),
    }
    for count in np.unique(unstable[unstable > 0]):
        mark = style.SADDLE if count == 1 else style.UNSTABLE | {"marker": _HIGHER[(count - 2) % len(_HIGHER)]}
        label = f"{count} unstable directions" if count > 1 else "1 unstable direction"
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
    named = (is_stable if is_crowded else otherwise) & np.isfinite(xy[:, 1]) & projection.shows(xy)
    corners = [loop[projection.page(loop, loop).sum(axis=1).argmax()] for loop in loops]  # the upper right of each
    labels = Labels(ax, np.vstack([xy[named], *corners]), [*lines, *loops])
    numbered = [(point, xy[point], is_stable[point]) for point in np.flatnonzero(named).tolist()]
    numbered += [(orbit.id, corner, orbit.is_stable) for orbit, corner in zip(view.orbits, corners, strict=True)]
    deaths = {escape["saddle"] for escape in view.escapes if escape["extinction"] and not is_crowded}
    for number, place, is_bold in sorted(numbered, key=lambda entry: not entry[2]):
        name = f"{number} (extinction)" if number in deaths else style.plain(view.label(number), 24)
        labels.add(place, name, fontweight="bold" if is_bold else "normal", fontsize=6 if is_crowded else 7.5)


def draw_cycles(ax: Axes, view: View, projection: Projection, heights: Array) -> list[Array]:
    """Each cycle as a closed curve with its direction, or over one axis as its range. Returns the curves."""
    loops = [projection(orbit.q, height) for orbit, height in zip(view.orbits, heights, strict=True)]
    for orbit, loop in zip(view.orbits, loops, strict=True):
        if projection.is_line and np.isnan(loop[0, 1]):
            loop[:, 1] = np.nan  # no height is known, so nothing is drawn
        elif orbit.is_constant:
            mark, kind = (style.STABLE, "stable") if orbit.is_stable else (style.SADDLE, "unstable")
            ax.plot(*loop[0], label=f"{kind}, and constant", **mark)
        else:
            draw_loop(ax, loop, projection.page(loop, np.vstack([projection(view.q), *loops])), orbit.is_stable)
    return loops


def draw_loop(ax: Axes, loop: Array, page: Array, is_stable: bool, named: bool = True) -> None:
    """One cycle, `named` in the legend or not. `page` has its points as shares of the axes."""
    look = style.STABLE_CYCLE if is_stable else style.UNSTABLE_CYCLE
    ax.plot(*loop.T, label=f"{'stable' if is_stable else 'unstable'} cycle" if named else "", **look)
    for share in (0.2, 0.7) if arc_length(page)[-1] > 0.25 and np.ptp(loop[:, 1]) else ():
        arrowhead(ax, loop, page, style.INK, 15, share, look["zorder"])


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
        paths = [_smoothed(branch) for branch in branches if branch.outcome == outcome]
        if outcome in ("unbounded", "unresolved"):
            paths = [q[: np.append((np.abs(q) > reach).any(axis=1), True).argmax() + 1] for q in paths]
        lines = [projection(q) for q in paths]
        ax.plot(*joined(lines).T, label=label, **look)
        drawn += lines
        for line in lines if arrows and len(branches) <= style.CROWD else ():
            arrowhead(ax, line, projection.page(line, np.concatenate([projection(view.places), line])), look["color"])
    return drawn


def _smoothed(branch: Branch) -> Array:
    """A relaxation of many turns has few points in each. A monotone cubic joins them, and cannot overshoot."""
    t, rows = np.unique(branch.t, return_index=True)
    if (np.diff(np.diff(branch.q, axis=0) > 0, axis=0).sum(axis=0) < _WINDING).all() or not np.isfinite(t).all():
        return branch.q
    from scipy.interpolate import PchipInterpolator  # slow to import, and few relaxations wind

    return PchipInterpolator(t, branch.q[rows])(np.interp(np.arange(0, len(t) - 0.9, 1 / 8), range(len(t)), t))


def escape_lines(view: View, projection: Projection) -> list[Array]:
    """For each escape, rows (x, y, NEP) at even steps on the page. Without a path, its two ends."""
    ends = np.column_stack([projection(view.places, view.levels), view.levels])

    def rows(route: EscapeView) -> Array:
        if len(route.q):
            line = np.column_stack([projection(route.q, view.base(route) + route.nep), view.base(route) + route.nep])
            return line[: np.flatnonzero(projection.shows(line[:, :2])).max(initial=0) + 2]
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
    crowding = max(len(lines), sum(map(len, lines)) / 250, 1)
    crowding *= _WINDING if max(map(len, lines), default=0) > 250 * _WINDING and not view.orbits else 1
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


def draw_rivals(ax: Axes, view: View, projection: Projection) -> list[Array]:
    """The other local minima of the action, unless they would crowd the page. Returns the lines that it drew."""
    rivals = [route for route in view.rivals if len(route.q)] if len(view.routes) <= style.CROWD else []
    lines = [projection(route.q, view.base(route) + route.nep) for route in rivals]
    if lines:
        ax.plot(*joined(lines).T, label="rival route", **style.RIVAL)
    return lines


def _stretches(line: Array, shade: Array) -> list[Array]:
    """The line in pieces of one shade each. `shade` runs from 0 to 1."""
    changes = np.flatnonzero(np.diff(np.floor(np.asarray(shade) * _SHADES))) + 1
    bounds = np.unique([0, *changes, len(line) - 1])
    return [line[first : last + 1] for first, last in pairwise(bounds)]


def cycles_page(view: View, sheet: Sheet) -> Notes:
    moving = [orbit for orbit in view.orbits if not orbit.is_constant] or view.orbits
    orbits = sorted(moving, key=lambda orbit: not orbit.is_stable)[:_CYCLES]
    shown = leading(np.vstack([orbit.q for orbit in orbits]), len(style.SERIES))
    widths = (2, 3) if view.dimension > 1 else (3,)  # a forced orbit on a line has no closed curve
    sheet.set_size_inches(style.WIDE if len(widths) > 1 else 5.0, 0.7 + (1.1 + 0.6 * len(widths)) * len(orbits))
    grid = sheet.subplots(len(orbits), len(widths), squeeze=False, width_ratios=widths)
    for (*left, right), orbit in zip(grid, orbits, strict=True):
        name = f"{'stable' if orbit.is_stable else 'unstable'} {style.plain(view.called(orbit.id))}"
        period = f"period {orbit.row['period']:.6g} {view.units.time}".rstrip()
        for ax in left:
            draw_closed_curve(ax, view, orbit, shown)
            ax.set_title(name)
        draw_time_course(right, view, orbit, shown)
        right.set_title(period if left else f"{name}, {period}")
    return [
        excerpt(len(shown), len(view.species), "species, those that vary most"),
        excerpt(len(orbits), len(moving), "cycles, the stable ones first"),
        *(f"Cycle {orbit.id}: {orbit.row['caveat']}." for orbit in orbits if orbit.row["caveat"]),
    ]


def draw_closed_curve(ax: Axes, view: View, orbit: CycleView, columns: list[int]) -> None:
    """Over the two of these species in which the cycle is most open."""
    span = np.ptp(orbit.q, axis=0)
    boxed = (orbit.q - orbit.q.min(axis=0)) / np.where(span > 1e-6 * largest(orbit.q), span, np.inf)

    def area(pair: tuple[int, int]) -> float:
        return round(abs(np.trapezoid(boxed[:, pair[1]], boxed[:, pair[0]])), 6)

    names = [view.species[k] for k in max(combinations(columns, 2), key=area)]
    names = list(view.frame.axes) if len(set(view.frame.axes) & set(view.species)) == 2 else names
    projection = Projection.onto(view, names, [Scale(), Scale()] if view.frame.scale == "auto" else ())
    projection.apply(ax)
    loop = projection(orbit.q)
    draw_loop(ax, loop, projection.page(loop, loop), orbit.is_stable, named=False)
    if view.frame.scale != "log":
        ax.locator_params(nbins=5)


def draw_time_course(ax: Axes, view: View, orbit: CycleView, columns: list[int]) -> None:
    """Species of very different amounts, or of different units, are each divided by their peak."""
    peaks = largest(np.vstack([other.q for other in view.orbits if other is orbit or not other.is_constant]))
    units = {view.units.of(view.species[k]) for k in columns}
    is_scaled = len(units) > 1 or peaks[columns].max() > _SHARED_AXIS * peaks[columns].min()
    t = np.concatenate([orbit.t + turn * orbit.row["period"] for turn in range(_PERIODS)])
    for k, colour in zip(columns, style.SERIES, strict=False):
        name, amounts = view.species[k], np.tile(orbit.q[:, k], _PERIODS)
        peak = f"peak {peaks[k]:.3g} {view.units.of(name)}".rstrip()
        label = with_unit(style.plain(name, 24), peak if is_scaled else "")
        ax.plot(t, amounts / peaks[k] if is_scaled else amounts, color=colour, label=style.listed(label))
    ax.set(xlim=(t[0], t[-1]), xlabel=with_unit("time", view.units.time))
    ax.set_ylabel("share of the peak" if is_scaled else with_unit("amount", units.pop()))
