"""The NEP on a grid: at each point, the least over the attractors of their NEP plus the action from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.errors import InputError
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Status
from crnscape.escapes.solve import solve_escape
from crnscape.fixed_points.faces import live_system
from crnscape.fixed_points.flow.follow import Flow
from crnscape.fixed_points.newton.roots import separation
from crnscape.fixed_points.result import FixedPoints
from crnscape.model.model import Model
from crnscape.network.columns import Columns, from_rows, named
from crnscape.network.doubts import Doubt
from crnscape.network.grid import MAX_AXES, Ranges, axis_species, grid_axes, grid_points
from crnscape.network.potential import barriers, potential
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved

OUTSIDE = "outside"  # the status of a grid point where a conserved total leaves nothing for another species
_POINTS = {1: 101, 2: 21}  # on each axis, by their number
_CAUTION = 10  # a rough action is trusted to this many times its stated error, and never to more than three digits
_NEAR = 0.1  # of the way to the next fixed point: that close to an attractor, the landscape is its own
_PATCH = 60  # grid points in one job: a few seconds of work, against a second to start it


@dataclass(frozen=True)
class LandscapeOptions:
    points: int | None = None  # on each axis
    tolerance: float = 1e-6  # relative, of each action; never tighter than that of the escapes
    ranges: Ranges = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Patch:
    """Some of the grid's points, with all that is needed to solve them."""

    q: Array  # (points, species)
    fixed_points: FixedPoints
    attractors: Indices  # ids
    nep: Array  # of each attractor
    barriers: Array  # the least action out of each one's basin
    options: EscapeOptions


@dataclass(frozen=True)
class Height:
    """The landscape at one point."""

    nep: float
    error: float
    stable: int | None  # the attractor that gives it
    status: str
    caveat: str


@dataclass(frozen=True, eq=False)
class PatchResult:
    q: Array
    heights: tuple[Height, ...]


def plan_landscape(
    solved: Solved, options: LandscapeOptions, escape_options: EscapeOptions
) -> tuple[list[Patch], list[Doubt]]:
    """Independent pieces of work, or the reason why there is no landscape."""
    if options.points is not None and options.points < 2:
        raise InputError(f"the landscape needs at least 2 points on each axis, not {options.points}")
    system = live_system(solved.model)
    # Next to an absorbing state the NEP is infinite everywhere. Conditional on survival there is something to see.
    routes = Routes.of(solved).surviving()
    nep, _ = potential(routes)
    if not 0 < system.dimension <= MAX_AXES:
        return [], [Doubt(f"No landscape: it needs one or two independent species, and there are {system.dimension}.")]
    if not len(nep) or np.isnan(nep).any():
        return [], [Doubt("No landscape: it needs a stable point, and the NEP of each.")]
    axes = grid_axes(solved, system, options.points or _POINTS[system.dimension], options.ranges)
    q = system.amounts(grid_points(axes))
    loose = replace(escape_options, tolerance=max(options.tolerance, escape_options.target))
    parts = np.array_split(q, -(-len(q) // _PATCH))
    return [Patch(part, solved.fixed_points, routes.ids, nep, barriers(routes), loose) for part in parts], []


def solve_patch(model: Model, patch: Patch) -> PatchResult:
    flow = Flow(live_system(model), patch.fixed_points.points, *patch.q.clip(0))
    return PatchResult(patch.q, tuple(_height(model, patch, flow, q) for q in patch.q))


def landscape_tables(solved: Solved, results: Sequence[PatchResult]) -> dict[str, Columns]:
    """The `landscape` table, from the results in the order of their patches."""
    system, routes = live_system(solved.model), Routes.of(solved).surviving()
    inherited = dict(zip(routes.ids.tolist(), potential(routes)[1], strict=True))
    rows = []
    for height in (height for result in results for height in result.heights):
        caveat = "; ".join(filter(None, (height.caveat, inherited.get(height.stable))))
        error = height.error + routes.uncertainty
        rows.append((height.nep, error, height.stable, height.status, caveat))
    q = np.vstack([np.empty((0, len(solved.model.species))), *(result.q for result in results)])
    columns = from_rows({"nep": float, "nep_error": float, "stable": float, "status": str, "caveat": str}, rows)
    return {"landscape": named("q", axis_species(system), system.coordinates(q)) | columns}


def landscape_doubts(results: Sequence[PatchResult]) -> list[Doubt]:
    statuses = [height.status for result in results for height in result.heights if height.status != OUTSIDE]
    bad = sum(status in (Status.UNCONVERGED, Status.FAILED) for status in statuses)
    return [Doubt(f"The landscape is unconverged or missing at {bad} of its {len(statuses)} points.")] if bad else []


def _height(model: Model, patch: Patch, flow: Flow, q: Array) -> Height:
    if (q < 0).any() or not model.admits(q):
        return Height(np.nan, np.nan, None, OUTSIDE, "")
    relaxation = flow.follow(q)
    # From any attractor but its own, the way to q crosses the edge of that attractor's basin first.
    is_foreign = (patch.attractors != relaxation.target) & (relaxation.target is not None)
    bounds = patch.nep + np.where(is_foreign, np.nan_to_num(patch.barriers, nan=0.0, posinf=0.0), 0.0)
    best = Height(np.inf, 0.0, None, Status.INFINITE.value, "no reaction leads to this point")
    floor = np.inf  # the least that any attractor might give
    for k in np.argsort(np.where(is_foreign, bounds, -np.inf), kind="stable"):
        stable, budget = int(patch.attractors[k]), best.nep - patch.nep[k]
        if not bounds[k] < best.nep or best.nep < np.inf and _is_beaten(model, patch, stable, q, budget):
            continue
        guide = (relaxation.t, relaxation.q) if stable == relaxation.target else None
        escape = solve_escape(model, patch.fixed_points[stable].q, q, patch.options, guide)
        nep = patch.nep[k] + escape.action
        floor = min(floor, np.fmax(nep - escape.action_error, bounds[k]))
        if nep < best.nep:
            best = Height(nep, escape.action_error, stable, escape.status.value, escape.caveat)
    if best.stable is None and floor < np.inf:
        return Height(np.nan, np.nan, None, Status.FAILED.value, "no path to this point was found")
    if floor < best.nep * (1 - patch.options.target) - best.error:
        caveat = "the path from another attractor was not settled, and may give less"
        return Height(best.nep, best.nep - floor, best.stable, Status.UNCONVERGED.value, caveat)
    return best


def _is_beaten(model: Model, patch: Patch, stable: int, q: Array, budget: float) -> bool:
    """Whether a rough path from this attractor shows that it cannot reach q within the budget of action.

    A path through another attractor is beaten too. It costs no less than starting there, and is slow to converge.
    """
    rough = replace(patch.options, tolerance=max(patch.options.target, 1e-2), max_newton_steps=25, max_elements=30)
    if rough.afgd.guess == "auto":  # spirals or else a line: no relaxation leads there, and looking for one takes time
        rough = replace(rough, afgd=replace(rough.afgd, guess="spiral"))
    escape = solve_escape(model, patch.fixed_points[stable].q, q, rough)
    if not len(escape.q):
        return escape.status is Status.INFINITE
    if escape.action - _CAUTION * (escape.action_error + 1e-4 * escape.action) > budget:
        return True
    points = np.array([point.q for point in patch.fixed_points])
    return escape.action + escape.action_error > budget and any(
        separation(escape.q, points[k]).min() < _NEAR * separation(np.delete(points, k, axis=0), points[k]).min()
        for k in patch.attractors
        if k != stable
    )
