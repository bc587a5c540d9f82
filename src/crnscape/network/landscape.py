"""The NEP, or quasipotential, on a grid: the least over the attractors of their NEP plus the action from them.

The grid is cut into patches that are solved apart. In each, a point is first reached from the attractor of its own
basin, with its neighbour's path as the guess. Then each best path is offered to the neighbours that have another, until
none gains, as in a label-correcting search for shortest paths. That finds every attractor's region, as it is connected.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.flow.follow import Flow
from crnscape.dynamics.scales import separation
from crnscape.dynamics.states import Outcome
from crnscape.errors import InputError
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.solve import solve_escape
from crnscape.model.model import Model
from crnscape.network.columns import Caveats, Columns, caveat_columns, from_rows, named
from crnscape.network.grid import MAX_AXES, Ranges, axis_species, grid_axes, grid_points
from crnscape.network.portrait import Portrait
from crnscape.network.potential import barriers, potential
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved

NO_LANDSCAPE = Code("no_landscape", Kind.DOUBT, "no landscape: it needs {needs}")
NO_PATH = Code("landscape_no_path", Kind.FAILURE, "no path to this point was found")
RIVAL_UNSETTLED = Code(
    "landscape_rival", Kind.FAILURE, "the path from another attractor was not settled, and may give less"
)
OUT_OF_REACH = Code("landscape_out_of_reach", Kind.DESCRIPTION, "no reaction leads to this point")
GAPS = Code(
    "landscape_gaps",
    Kind.DOUBT,
    "the landscape is unconverged or missing at {count} of its {total} points",
    explains=(NO_PATH.name, RIVAL_UNSETTLED.name),
)

_POINTS = {1: 201, 2: 49}  # on each axis, by their number
_SIDE = {1: 400, 2: 25}  # the most points along the side of a patch
_POINTS_FOR_ONE_JOB = 250  # a grid of more points is shared between two jobs at least
_AROUND_CYCLES = 21, 7  # points and side: both are fewer with a stable cycle, as a path from it takes longer
_ANCHORS = 6  # one point in this many, on each axis, is an anchor: see `Patch`
OUTSIDE = "outside"  # the status of a grid point where a conserved total leaves nothing for another species
_SAFETY_FACTOR = (
    10  # a rough action is trusted to this many times its stated error, and never to more than three digits
)
_NEAR = 0.1  # of the way to the next fixed point: that close to an attractor, the landscape is its own
_KINK = 0.15  # two neighbours have different routes if the trapezoid rule misses by this share of the curvature


@dataclass(frozen=True)
class LandscapeOptions:
    points: int | None = None  # on each axis
    tolerance: float = 1e-6  # relative, of each action; never tighter than that of the escapes
    ranges: Ranges = field(default_factory=dict)
    axes: Sequence[str] = ()  # one or two species. By default, those that best part the states.
    scale: str = "auto"  # of the grid: "linear", "log" or "auto"


@dataclass(frozen=True, eq=False)
class Sources:
    """The attractors that paths start from. The arrays are over them."""

    portrait: Portrait
    ids: Indices
    nep: Array
    barriers: Array  # the least action out of each one's basin


@dataclass(frozen=True, eq=False)
class Patch:
    """A block of the grid. Its arrays are over its points, with the first axis changing slowest."""

    shape: tuple[int, ...]
    rows: Indices  # where each point stands in the table
    q: Array  # (points, species)
    is_anchor: Mask  # the points that take no first guess from a neighbour, and try every attractor
    sources: Sources
    options: EscapeOptions

    def at(self, q: Array) -> "Patch":
        """Any other points, each solved in its own right."""
        return replace(self, shape=(len(q),), rows=np.arange(len(q)), q=q, is_anchor=np.ones(len(q), dtype=bool))


def plan_landscape(
    solved: Solved, options: LandscapeOptions, escape_options: EscapeOptions
) -> tuple[list[Patch], list[Diagnostic]]:
    """Independent pieces of work, or the reason why there is no landscape."""
    if options.points is not None and options.points < 2:
        raise InputError(f"the landscape needs at least 2 points on each axis, not {options.points}")
    if solved.model.period:
        return [], [NO_LANDSCAPE(needs="constant rates, as under forcing the NEP changes with the phase")]
    system = live_system(solved.model)
    # Next to an absorbing state the NEP is infinite everywhere. Conditional on survival there is something to see.
    routes = Routes.of(solved).surviving()
    nep, _ = potential(routes)
    if not 0 < system.dimension <= MAX_AXES:
        return [], [NO_LANDSCAPE(needs=f"one or two independent species, and there are {system.dimension}")]
    if not len(nep) or np.isnan(nep).any():
        return [], [NO_LANDSCAPE(needs="a stable state, and the NEP of each")]
    has_cycle = any(map(solved.portrait.is_cycle, routes.ids))
    usual, longest = _AROUND_CYCLES if has_cycle else (_POINTS[system.dimension], _SIDE[system.dimension])
    axes = grid_axes(solved, system, options.points or usual, options.ranges)
    rows = np.arange(len(axes[0]) ** len(axes)).reshape([len(axis) for axis in axes])
    q, anchors = system.amounts(grid_points(axes)), np.zeros(rows.shape, dtype=bool)
    anchors[(slice(_ANCHORS // 2, None, _ANCHORS),) * rows.ndim] = True
    anchors[_valleys(solved, routes.ids, nep, axes)] = True

    parts = [-(-len(rows) // longest)] * rows.ndim
    parts[0] = max(parts[0], 2 if rows.size > _POINTS_FOR_ONE_JOB else 1)
    sides = [np.array_split(np.arange(len(rows)), count) for count in parts]
    for axis, cut in enumerate(sides):
        seams = [k for side in cut[1:] for k in (side[0] - 1, side[0])]  # no guess crosses from one patch to the next
        np.moveaxis(anchors, axis, 0)[seams] = True

    sources = Sources(solved.portrait, routes.ids, nep, barriers(routes))
    loose = replace(escape_options, tolerance=max(options.tolerance, escape_options.target))
    blocks = [rows[np.ix_(*block)] for block in product(*sides)]
    return [Patch(b.shape, b.ravel(), q[b.ravel()], anchors.flat[b.ravel()], sources, loose) for b in blocks], []


def _valleys(solved: Solved, ids: Indices, nep: Array, axes: list[Array]) -> tuple[Indices, ...]:
    """The grid points along which one attractor's NEP may run down into another's basin, as an index.

    That happens beyond a saddle that is cheaper to reach from the other side. Such a valley can be narrower than the
    grid's spacing, so that neighbours would not hand it on.
    """
    levels = dict(zip(ids.tolist(), nep, strict=True))
    heights: dict[tuple, float] = {
        pair[:2]: levels.get(pair.stable, np.nan) + escape.action for pair, escape in solved.every_escape
    }
    lopsided = {
        (pair.saddle, pair.target)
        for pair in solved.pairs
        if heights[pair[:2]] < (1 - 1e-6) * heights.get((pair.target, pair.saddle), np.nan)
    }
    paths = [branch.q for branch in solved.relaxations if (branch.saddle, branch.target) in lopsided]
    x = live_system(solved.model).coordinates(np.vstack([np.empty((0, len(solved.model.species))), *paths]))
    return tuple(np.abs(x[:, k, None] - axis).argmin(axis=1) for k, axis in enumerate(axes))


@dataclass(frozen=True)
class Height:
    nep: float
    error: float
    stable: int | None  # the attractor that gives it
    status: str
    caveats: Caveats = ()


@dataclass(frozen=True, eq=False)
class PatchResult:
    rows: Indices
    q: Array
    heights: tuple[Height, ...]


def solve_patch(model: Model, patch: Patch) -> PatchResult:
    flow = Flow(live_system(model), patch.sources.portrait.fixed_points.points, *patch.q.clip(0))
    points = {i: _Point(model, patch, flow, q) for i, q in enumerate(patch.q) if (q >= 0).all() and model.admits(q)}
    around = {i: [points[j] for j in _neighbours(patch.shape, i) if j in points] for i in points}
    for i, point in points.items():
        point.begin([] if patch.is_anchor[i] else around[i])

    index = {point: i for i, point in points.items()}
    waiting = deque(points.values())
    while waiting:
        point = waiting.popleft()
        waiting.extend(other for other in around[index[point]] if other.gains_from(point))

    outside = Height(np.nan, np.nan, None, OUTSIDE)
    heights = tuple(points[i].height() if i in points else outside for i in range(len(patch.q)))
    return PatchResult(patch.rows, patch.q, heights)


def _neighbours(shape: tuple[int, ...], i: int) -> Iterator[int]:
    """The nearest come first."""
    for step in sorted(product((0, -1, 1), repeat=len(shape)), key=np.count_nonzero)[1:]:
        place = np.add(np.unravel_index(i, shape), step)
        if ((place >= 0) & (place < shape)).all():
            yield int(np.ravel_multi_index(tuple(place), shape))


class _Point:
    """One grid point, with the best path so far from each attractor. Those are counted by k, as in `Sources`."""

    def __init__(self, model: Model, patch: Patch, flow: Flow, q: Array) -> None:
        self.model, self.sources, self.options, self.q = model, patch.sources, patch.options, q
        self.paths: dict[int, Escape] = {}
        self.tried: set[int] = set()
        self.tried_cold: set[int] = set()
        self.home: int | None = None  # the attractor in whose basin it lies
        trace, portrait = flow.follow(q), self.sources.portrait
        self.relaxation = trace.t, trace.q
        # From any attractor but its own, the way here crosses the edge of that attractor's basin first.
        is_foreign = np.zeros(len(self.sources.ids), dtype=bool)
        if trace.target is not None:
            is_foreign = self.sources.ids != trace.target
        elif trace.outcome == Outcome.CYCLE:
            is_foreign = self.sources.ids < len(portrait.fixed_points)
        if is_foreign.sum() == len(is_foreign) - 1 and trace.outcome in (Outcome.FIXED_POINT, Outcome.CYCLE):
            self.home = int(is_foreign.argmin())
        self.bounds = self.sources.nep + is_foreign * np.nan_to_num(self.sources.barriers, nan=0.0, posinf=0.0)

    @property
    def owner(self) -> int | None:
        found = [k for k in self.paths if self._nep_from(k) < np.inf]
        return min(found, key=self._nep_from, default=None)

    @property
    def nep(self) -> float:
        return np.inf if (k := self.owner) is None else self._nep_from(k)

    def begin(self, neighbours: list["_Point"]) -> None:
        """Without neighbours, or without a converged path from home, every attractor is tried."""

        def guess(k: int) -> Escape | None:
            return next((other.paths[k] for other in neighbours if _is_converged(other.paths.get(k))), None)

        if self.home is not None:
            self._try(self.home, guess(self.home))
        if not neighbours or self.home is None or not _is_converged(self.paths.get(self.home)):
            for k in np.argsort(self.bounds, kind="stable").tolist():
                if k != self.home:
                    self._try(k, guess(k))

    def gains_from(self, other: "_Point") -> bool:
        """Tries the neighbour's best path, unless it is known to be of no use here."""
        if (k := other.owner) is None or not _is_converged(offered := other.paths[k]):
            return False
        if k in self.tried and self.sources.portrait.is_cycle(self.sources.ids[k]):
            return False
        before, step = self.nep, self.q - other.q
        if k in self.paths and self._is_same_route(self.paths[k], offered, step):
            return False
        # The momentum at a path's end is the slope of its action, and so tells what to expect here.
        promises_gain = other.nep + offered.p[-1] @ step < before
        if promises_gain or k not in self.tried:
            self._try(k, offered)
        is_close_call = promises_gain or offered.status is Status.INDIRECT
        if is_close_call and self.owner != k and k not in self.tried_cold:
            self._try(k, None)  # the guess may have led astray
        return self.nep < before * (1 - 2 * self.options.target)

    def height(self) -> Height:
        # The least that any attractor might give, for all that its path tells.
        lows = [np.fmax(self._nep_from(k) - path.action_error, self.bounds[k]) for k, path in self.paths.items()]
        floor = min(lows, default=np.inf)
        if (k := self.owner) is None:
            if floor < np.inf:
                return Height(np.nan, np.nan, None, Status.FAILED.value, (NO_PATH(),))
            return Height(np.inf, 0.0, None, Status.INFINITE.value, (OUT_OF_REACH(),))
        best, stable = self.paths[k], int(self.sources.ids[k])
        if floor < self.nep * (1 - self.options.target) - best.action_error:
            return Height(self.nep, self.nep - floor, stable, Status.UNCONVERGED.value, (RIVAL_UNSETTLED(),))
        return Height(self.nep, best.action_error, stable, best.status.value, best.diagnostics)

    def _nep_from(self, k: int) -> float:
        return float(self.sources.nep[k] + self.paths[k].action)

    def _is_same_route(self, own: Escape, other: Escape, step: Array) -> bool:
        """Along one route, the change in action fits the slopes at its two ends."""
        if not _is_converged(own) or (own.status, other.status) == (Status.INDIRECT, Status.CONVERGED):
            return False
        slopes = own.p[-1] @ step, other.p[-1] @ step
        miss = own.action - other.action - sum(slopes) / 2
        return bool(miss <= _KINK * abs(slopes[0] - slopes[1]) + 4 * self.options.target * own.action)

    def _try(self, k: int, guess: Escape | None) -> None:
        self.tried.add(k)
        if guess is None or self.sources.portrait.is_cycle(self.sources.ids[k]):  # a cycle's path takes no guess
            self.tried_cold.add(k)
        if not self.bounds[k] < self.nep:
            return
        if k not in self.paths and self.nep < np.inf and self._is_dominated(k, guess):
            return
        found = self._path(k, self.options, guess)
        if k not in self.paths or _upper_bound(found) < _upper_bound(self.paths[k]):
            self.paths[k] = found

    def _is_dominated(self, k: int, guess: Escape | None) -> bool:
        """Whether a rough path from this attractor shows that it gives no less than is known.

        A path through another attractor is dominated too. It costs no less than starting there, and converges slowly.
        """
        rough = replace(self.options, tolerance=max(self.options.target, 1e-2), max_newton_steps=25, max_elements=30)
        if rough.afgd.guess == "auto":  # no relaxation leads there, and looking for one takes time
            rough = replace(rough, afgd=replace(rough.afgd, guess="spiral"))
        escape, budget = self._path(k, rough, guess), self.nep - self.sources.nep[k]
        if not len(escape.q):
            return escape.status is Status.INFINITE
        if escape.action - _SAFETY_FACTOR * (escape.action_error + 1e-4 * escape.action) > budget:
            return True
        points = np.array([point.q for point in self.sources.portrait.fixed_points])
        return escape.action + escape.action_error > budget and any(
            separation(escape.q, points[id]).min() < _NEAR * separation(np.delete(points, id, 0), points[id]).min()
            for id in np.delete(self.sources.ids, k).tolist()
            if not self.sources.portrait.is_cycle(id)
        )

    def _path(self, k: int, options: EscapeOptions, guess: Escape | None) -> Escape:
        portrait, id = self.sources.portrait, int(self.sources.ids[k])
        if portrait.is_cycle(id):
            from crnscape.escapes.cycles.solve import escape_to_point  # slow to import, and few models need it

            return escape_to_point(self.model, portrait.fixed_points, portrait.cycles, id, self.q, options)
        guide = self.relaxation if k == self.home else None
        return solve_escape(self.model, portrait[id].q, self.q, options, guide, prefactor=False, guess=guess)


def _is_converged(path: Escape | None) -> bool:
    return path is not None and path.status in (Status.CONVERGED, Status.INDIRECT)


def _upper_bound(path: Escape) -> float:
    return float(np.nan_to_num(path.action + path.action_error, nan=np.inf, posinf=np.inf))


def landscape_tables(solved: Solved, results: Sequence[PatchResult]) -> dict[str, Columns]:
    system, routes = live_system(solved.model), Routes.of(solved).surviving()
    inherited, margin = dict(zip(routes.ids.tolist(), potential(routes)[1], strict=True)), routes.uncertainty
    order = np.argsort([row for result in results for row in result.rows])
    heights = [height for result in results for height in result.heights]
    heights = [heights[i] for i in order]
    rows = [(height.nep, height.error + margin, height.stable, height.status) for height in heights]
    caveats = caveat_columns((*height.caveats, *inherited.get(height.stable, ())) for height in heights)
    q = np.vstack([np.empty((0, len(solved.model.species))), *(result.q for result in results)])[order]
    columns = from_rows({"nep": float, "nep_error": float, "stable": float, "status": str}, rows)
    return {"landscape": named("q", axis_species(system), system.coordinates(q)) | columns | caveats}


def landscape_doubts(results: Sequence[PatchResult]) -> list[Diagnostic]:
    statuses = [height.status for result in results for height in result.heights if height.status != OUTSIDE]
    bad = sum(status in (Status.UNCONVERGED, Status.FAILED) for status in statuses)
    return [GAPS(count=bad, total=len(statuses))] if bad else []
