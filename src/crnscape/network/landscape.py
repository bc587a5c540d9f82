"""The NEP, or quasipotential, on a grid of one or two species: the least, over the attractors and over the amounts of
all other species, of an attractor's NEP plus the action from it. By the contraction principle, that is the limit of
−ln(P)/V for the marginal distribution P of those species.

The grid is cut into patches that are solved apart, each by `marching.py`.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.flow.follow import Flow
from crnscape.dynamics.symmetries import permuted_points
from crnscape.errors import InputError
from crnscape.escapes.arrivals import Arrivals, Surfaces, winds
from crnscape.escapes.newton import Budget
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Status, permuted
from crnscape.model.model import Model
from crnscape.model.structure import scope
from crnscape.model.system import LARGE, System
from crnscape.network.columns import Columns, caveat_columns, from_rows, named
from crnscape.network.grid import Ranges, chosen_species, grid_axes, grid_points
from crnscape.network.marching import CUT_SHORT, NO_PATH, RIVAL_UNSETTLED, Height, March, Point, Route
from crnscape.network.portrait import Portrait, centre
from crnscape.network.potential import potential
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved

NO_LANDSCAPE = Code("no_landscape", Kind.DOUBT, "no landscape: it needs {needs}")
OTHER_AXES = Code(
    "landscape_other_axes",
    Kind.DESCRIPTION,
    "the landscape is over {axes}, as a species that is constant, absent or fixed by the other axis can be no axis",
)
GAPS = Code(
    "landscape_gaps",
    Kind.DOUBT,
    "the landscape is unconverged or missing at {count} of its {total} points",
    explains=(NO_PATH.name, RIVAL_UNSETTLED.name, CUT_SHORT.name),
)

OUTSIDE = "outside"  # the status of a grid point where a conserved total leaves nothing for another species
MOST_POINTS = 1_000_000
_POINTS = {1: 201, 2: 49}  # on each axis, by their number
_FEWER_POINTS = {1: 41, 2: 21}  # the same where paths wind, or are costly
_COSTLY = 5e4  # the points of the network's longest path, times the cube of the dimension
_POINTS_FOR_ONE_JOB = 250, 1250  # a grid of more than the first is shared out, in patches of at most the second
_SAME_AXIS = 1e-12  # the relative difference of two axes that is only rounding
_COARSE = 9  # the most points on each axis of the coarse grid
_WORK_PER_POINT = 3e9  # the bound on a patch's work, in the kernel's operations. A core does 2e9 a second.


@dataclass(frozen=True)
class LandscapeOptions:
    points: int | None = None  # on each axis
    tolerance: float = 1e-6  # relative, of each action; never tighter than that of the escapes
    ranges: Ranges = field(default_factory=dict)
    axes: Sequence[str] = ()  # one or two species. By default, those that best part the states.
    scale: str = "auto"  # of the grid: "linear", "log" or "auto"


class Sources(NamedTuple):
    """The attractors that paths start from, and the routes from them that the network has."""

    portrait: Portrait
    ids: Indices
    nep: Array
    routes: tuple[Route, ...]


class Mirror(NamedTuple):
    """A symmetry of the network that swaps the two axes, so that half of the grid gives the rest."""

    order: Indices  # it takes the point q to q[order]
    images: list[int | None]  # of each fixed point


@dataclass(frozen=True, eq=False)
class Patch:
    """A band of the grid."""

    held: Indices  # the species of the axes
    axes: tuple[Array, ...]  # the values on each axis of the whole grid
    rows: Indices  # the patch's own points, by where they stand in the table. The first axis changes slowest.
    sources: Sources
    options: EscapeOptions
    mirror: Mirror | None = None  # with one, the patch also gives the image of each of its points


@dataclass(frozen=True, eq=False)
class PatchResult:
    held: Indices
    rows: Indices
    y: Array  # (rows, axes)
    heights: tuple[Height, ...]


def plan_landscape(
    solved: Solved, options: LandscapeOptions, escape_options: EscapeOptions, symmetry: bool = True
) -> tuple[list[Patch], list[Diagnostic]]:
    """Independent pieces of work, or the reason why there is no landscape."""
    if options.points is not None and options.points < 2:
        raise InputError(f"the landscape needs at least 2 points on each axis, not {options.points}")
    if solved.model.period:
        return [], [NO_LANDSCAPE(needs="constant rates, as under forcing the NEP changes with the phase")]
    if (system := live_system(solved.model)).is_large:
        return [], [NO_LANDSCAPE(needs=f"at most {LARGE} independent species, and there are {system.dimension}")]
    # Next to an absorbing state the NEP is infinite everywhere. Conditional on survival there is something to see.
    routes = Routes.of(solved).surviving()
    nep, _ = potential(routes)
    if not len(nep) or np.isnan(nep).any():
        return [], [NO_LANDSCAPE(needs="a stable state, and the NEP of each")]
    ids, nep = routes.ids[nep < np.inf], nep[nep < np.inf]
    if not (present := solved.coordinates[ids].any(axis=0)).all():  # what has died out for good can be no axis
        active = np.any([scope(solved.model, q)[1] for q in solved.coordinates[ids]], axis=0)
        system = System.of(solved.model, amounts=solved.model.initial * present, active=active)
    if not system.dimension:
        return [], [NO_LANDSCAPE(needs="a stable state in which some reaction can still happen")]
    held = chosen_species(solved, system, options.axes)
    longest = max((len(escape.t) for _, escape in solved.every_escape), default=100)
    is_winding = any(winds(solved.portrait[id]) for id in ids)
    is_costly = is_winding or longest * system.dimension**3 > _COSTLY
    side = options.points or (_FEWER_POINTS if is_costly else _POINTS)[len(held)]
    if (size := side ** len(held)) > MOST_POINTS:
        raise InputError(f"a landscape has at most {MOST_POINTS:,} points, and {side} on each axis make {size:,}")
    axes = tuple(grid_axes(solved, system, side, options.ranges, held, options.scale))

    sources = Sources(solved.portrait, ids, nep, tuple(_routes(solved, ids, nep)))
    loose = replace(escape_options, tolerance=max(options.tolerance, escape_options.target))
    fewest, most = (count // (10 if is_winding else 1) for count in _POINTS_FOR_ONE_JOB)
    mirror = _mirror(solved, held, axes, ids) if symmetry else None
    rows = np.flatnonzero(np.tri(side)) if mirror else np.arange(size)
    bands = np.array_split(rows, max(-(-len(rows) // most), 1 + (len(rows) > fewest)))
    patches = [Patch(np.array(held), axes, band, sources, loose, mirror) for band in bands]
    names = [solved.model.species[k] for k in held]
    return patches, [OTHER_AXES(axes=" and ".join(names))] if options.axes and names != list(options.axes) else []


def _mirror(solved: Solved, held: list[int], axes: Sequence[Array], ids: Indices) -> Mirror | None:
    points = len(solved.fixed_points)
    if len(held) < 2 or ids.max() >= points or not np.allclose(axes[0], axes[1], rtol=_SAME_AXIS, atol=0):
        return None
    for order, images in permuted_points(solved.model, solved.coordinates[:points]):
        if order[held].tolist() == held[::-1] and {images[id] for id in ids} == set(ids):
            return Mirror(order, images)
    return None


def _routes(solved: Solved, ids: Indices, nep: Array) -> Iterator[Route]:
    """Each route of the network, and on down the far side of its saddle, where the NEP stays level.

    Such a valley is the least where the saddle is cheaper to reach from this side, or nothing comes back from the
    other. It can be narrower than the grid's spacing, so that neighbours would not hand it on.
    """
    for pair, escape in solved.every_route:
        if pair.stable in ids and len(escape.t) > 2:
            k = int(np.flatnonzero(ids == pair.stable)[0])
            for branch in solved.relaxations:
                if (branch.saddle, branch.target) == (pair.saddle, pair.target) and len(branch.t) > 1:
                    escape = escape.then_relaxing(branch.t + branch.t[1], branch.q)
                    break
            yield Route(k, escape.t, escape.q, escape.p, nep[k] + escape.nep)


def solve_patch(model: Model, patch: Patch) -> PatchResult:
    grid = _Grid(model, patch)
    march, own = _march(model, patch, len(grid.points)), [point for point in grid.own if point]
    for k, source in enumerate(march.sources):
        y = source.places[:1, patch.held]
        for point in () if source.winds else filter(None, [*grid.nearest(y), *grid.nearest(y, grid.marks)]):
            march.afresh(point, k)
    march.spread()
    for point, (k, source) in product((point for point in own if point.coarse), enumerate(march.sources)):
        if source.winds or point.best and point.best.source == k:
            march.afresh(point, k)
    march.spread()
    for route in patch.sources.routes:
        for passed, row in {point: row for row, point in enumerate(grid.nearest(route.q[:, patch.held]))}.items():
            if passed and passed.is_wanted:
                march.along(passed, route, row)
    march.spread()
    for point in own:
        march.from_corners(point)
    march.settle(own)
    heights = [march.height(point) if point else Height(np.nan, np.nan, None, OUTSIDE) for point in grid.own]
    found = dict(zip(patch.rows.tolist(), heights, strict=True))
    if patch.mirror:
        (order, images), side = patch.mirror, len(patch.axes[0])
        for row, height in list(found.items()):
            stable = None if height.stable is None else images[height.stable]
            image = replace(height, stable=stable, caveats=permuted(height.caveats, order, model.species))
            found.setdefault(row % side * side + row // side, image)
    rows = np.array(list(found))
    return PatchResult(patch.held, rows, grid_points(patch.axes)[rows], tuple(found.values()))


def heights_at(model: Model, patch: Patch, y: Array) -> list[Height]:
    """At any amounts y (points, axes) of a patch's species, each solved in its own right from every attractor."""
    march, points = _march(model, patch, len(y)), [Point(row) for row in y]
    for point, k in product(points, np.argsort(march.levels).tolist()):
        march.afresh(point, k)
    march.settle(points)
    return list(map(march.height, points))


def _march(model: Model, patch: Patch, size: int) -> March:
    portrait, budget = patch.sources.portrait, Budget(_WORK_PER_POINT * (size + _COARSE))
    states = portrait.fixed_points, portrait.cycles
    sources = [Arrivals(model, *states, id, patch.held, patch.options, budget) for id in patch.sources.ids.tolist()]
    return March(sources, patch.sources.nep, Flow(live_system(model), portrait.fixed_points.points))


class _Grid:
    """A patch's points and the coarse ones, by their index on each axis. Those outside the totals are left out."""

    def __init__(self, model: Model, patch: Patch) -> None:
        self.axes, side = patch.axes, len(patch.axes[0])
        self.marks = np.unique(np.linspace(0, side - 1, min(_COARSE, side // 4 + 2)).round().astype(int)).tolist()
        own = dict.fromkeys(map(tuple, np.transpose(np.unravel_index(patch.rows, [side] * len(self.axes))).tolist()))
        inside = centre(patch.sources.portrait[patch.sources.ids[0]])
        surfaces = Surfaces.of(live_system(model), patch.held, inside)
        self.points: dict[tuple[int, ...], Point] = {}
        for place in own | dict.fromkeys(product(self.marks, repeat=len(self.axes))):
            y = np.array([axis[i] for axis, i in zip(self.axes, place, strict=True)])
            if surfaces.nearest(inside, y) is not None:
                self.points[place] = Point(y, place in own)
        self.own = list(map(self.points.get, own))
        for place, point in self.points.items():
            self._link(place, point)

    def nearest(self, y: Array, among: Sequence[int] = ()) -> list[Point | None]:
        """For each row of y, the nearest point, or the nearest that has these indices on each axis."""
        indices = np.array(among or range(len(self.axes[0])))
        gaps = (np.abs(column[:, None] - axis[indices]) for column, axis in zip(y.T, self.axes, strict=True))
        return list(map(self.points.get, zip(*(indices[gap.argmin(axis=1)].tolist() for gap in gaps), strict=True)))

    def _link(self, place: tuple[int, ...], point: Point) -> None:
        marks = self.marks

        def at(places: Iterable[tuple[int, ...]]) -> list[Point]:
            return [self.points[other] for other in dict.fromkeys(places) if other in self.points]

        around = at(product(*((i - 1, i, i + 1) for i in place)))
        point.neighbours = [other for other in around if other.is_wanted and other is not point]
        point.cell = at(product(*((marks[bisect_right(marks, i) - 1], marks[bisect_left(marks, i)]) for i in place)))
        if all(i in marks for i in place):
            for axis, k in enumerate(map(marks.index, place)):
                beside = marks[max(k - 1, 0) : k] + marks[k + 1 : k + 2]
                point.coarse += at((*place[:axis], i, *place[axis + 1 :]) for i in beside)


def landscape_tables(solved: Solved, results: Sequence[PatchResult]) -> dict[str, Columns]:
    routes = Routes.of(solved).surviving()
    inherited, margin = dict(zip(routes.ids.tolist(), potential(routes)[1], strict=True)), routes.uncertainty
    order = np.argsort(np.array([row for result in results for row in result.rows], dtype=int))
    heights = [height for result in results for height in result.heights]
    heights = [heights[i] for i in order]
    rows = [(height.nep, height.error + margin, height.stable, height.status) for height in heights]
    caveats = caveat_columns((*height.caveats, *inherited.get(height.stable, ())) for height in heights)
    species = [solved.model.species[k] for k in results[0].held] if results else []
    y = np.vstack([np.empty((0, len(species))), *(result.y for result in results)])[order]
    columns = from_rows({"nep": float, "nep_error": float, "stable": float, "status": str}, rows)
    return {"landscape": named("q", species, y) | columns | caveats}


def landscape_doubts(results: Sequence[PatchResult]) -> list[Diagnostic]:
    statuses = [height.status for result in results for height in result.heights if height.status != OUTSIDE]
    bad = sum(status in (Status.UNCONVERGED, Status.FAILED) for status in statuses)
    return [GAPS(count=bad, total=len(statuses))] if bad else []
