"""The NEP on a grid: at each point, the least over the attractors of their NEP plus the action from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.errors import InputError
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.solve import solve_escape
from crnscape.fixed_points.faces import live_system
from crnscape.fixed_points.flow import Flow
from crnscape.fixed_points.result import FixedPoints
from crnscape.model.model import Model
from crnscape.network.columns import Columns, from_rows, named
from crnscape.network.doubts import Doubt
from crnscape.network.grid import MAX_AXES, Ranges, axis_species, grid_axes, grid_points
from crnscape.network.potential import barriers, potential
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved

OUTSIDE = "outside"  # the status of a grid point where a conserved total leaves nothing for another species
_POINTS = {1: 101, 2: 25}  # on each axis, by their number
_PATCH = 80  # grid points in one job: a few seconds of work, against a second to start it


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
    if (q < 0).any():
        return Height(np.nan, np.nan, None, OUTSIDE, "")
    relaxation = flow.follow(q)
    # From any attractor but its own, the way to q crosses the edge of that attractor's basin first.
    is_foreign = (patch.attractors != relaxation.target) & (relaxation.target is not None)
    bounds = patch.nep + np.where(is_foreign, np.nan_to_num(patch.barriers, nan=0.0, posinf=0.0), 0.0)
    tried: list[tuple[float, int, Escape]] = []
    least, open_bound = np.inf, np.inf
    for k in np.argsort(np.where(is_foreign, bounds, -np.inf), kind="stable"):
        if not bounds[k] < least:
            continue
        stable = int(patch.attractors[k])
        guide = (relaxation.t, relaxation.q) if stable == relaxation.target else None
        escape = solve_escape(model, patch.fixed_points[stable].q, q, patch.options, guide)
        if escape.status is Status.FAILED:
            open_bound = min(open_bound, bounds[k])
        else:
            tried.append((patch.nep[k] + escape.action, stable, escape))
            least = min(least, tried[-1][0])
    if least == np.inf:
        if open_bound < np.inf:
            return Height(np.nan, np.nan, None, Status.FAILED.value, "no path to this point was found")
        return Height(np.inf, 0.0, None, Status.INFINITE.value, "no reaction leads to this point")
    _, stable, best = min(tried, key=lambda candidate: candidate[0])
    floor = min(open_bound, *(nep - escape.action_error for nep, _, escape in tried))
    if least - floor > best.action_error + patch.options.target * least:
        return Height(least, least - floor, stable, Status.UNCONVERGED.value, "another attractor may give less")
    return Height(least, best.action_error, stable, best.status.value, best.caveat)
