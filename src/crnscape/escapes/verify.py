"""Checks of a finished path that do not rest on the method that found it. docs/verification.md explains them."""

from dataclasses import replace
from math import inf, nan, sqrt

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Kind
from crnscape.escapes.lift import Trajectory, middles
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import HISTORY_COLUMNS, Escape, Status
from crnscape.escapes.stored import StoredPath
from crnscape.kernel import function
from crnscape.model.model import Model
from crnscape.model.system import System

_hamilton_flow, _path_defect = function("hamilton_flow"), function("path_defect")
_closest_approach = function("closest_approach")

# The action is stationary, so a path whose action is right to ε is itself right to about √ε. A defect may be this many
# times √tolerance: errors grow some fourfold over a span, and are largest at single points.
DEFECT_MARGIN = 10.0
INTEGRATION_ERROR = 1e-5  # what one span's integration may add to the defect
# The share of the action at the end of an extinction that is not checked. There the momentum of a dying species may
# diverge, and the action depends on it too little for any minimiser to resolve it.
LAST_TRACES = 1e-3
MAX_FLOW_STEPS = 400  # each way, for Δ

LARGE_DEFECT = Code(
    "large_defect", Kind.FAILURE, "Hamilton's equations depart from it by {defect:.1e}, where {limit:.1e} is allowed"
)


def eom_defect(model: Model, escape: Escape, system: System | None = None) -> tuple[float, float]:
    """How far Hamilton's equations, integrated over short spans, depart from the path; and how much the spans cover.

    The defect is the root of the action that it would take to close all gaps, over the path's own. It is free of units.
    The coverage is the share of the action that lies within the spans. `system` is as in `StoredPath.of`.
    """
    if not len(escape.t) == len(escape.q) == len(escape.p):
        raise ValueError(f"the path has {len(escape.t)} times, {len(escape.q)} points and {len(escape.p)} momenta")
    if len(escape.t) < 2:
        return (0.0, 1.0) if len(escape.t) else (nan, nan)
    path = StoredPath.of(model, escape, system)
    if path.system.is_large and not escape.timed and not escape.extinction:
        from crnscape.escapes.sparse_defect import defect  # slow to import

        return defect(path)
    gains = np.abs(np.diff(escape.nep[: len(path.t)]) if escape.timed else path.gains)  # p·dx is the action if H = 0
    if not 0 < (action := gains.sum()) < inf or not (path.t[1:] >= path.t[:-1]).all():
        return inf, 0.0
    if ((path.end <= 0) & (path.start > 0)).any():
        gains = gains[: np.searchsorted(np.cumsum(gains), (1 - LAST_TRACES) * action) + 1]
    costs, covered = np.empty(len(gains)), np.empty(len(gains))
    checked = (array[: len(gains) + 1] for array in (path.t, path.x, path.p))
    jumps, negligible = model.breakpoints(path.t[0], path.t[-1]), INTEGRATION_ERROR**2 * action
    _path_defect(path.system.compiled, len(gains) + 1, *checked, negligible, len(jumps), jumps, costs, covered)
    # Where the equations could not be integrated at all, the whole gain is in doubt.
    return sqrt((costs.sum() + gains[covered == 0].sum()) / action), min(float(gains @ covered / action), 1.0)


def defect_limit(tolerance: float) -> float:
    """The largest defect of a path whose action is converged to this relative tolerance."""
    return DEFECT_MARGIN * max(sqrt(tolerance), INTEGRATION_ERROR)


def verified(model: Model, escape: Escape, tolerance: float, system: System | None = None) -> Escape:
    """The escape with its defect and coverage. If the defect is too large it is `unconverged`, and has no prefactor."""
    defect, coverage = eom_defect(model, escape, system)
    escape = replace(escape, eom_defect=defect, eom_coverage=coverage)
    if escape.status not in (Status.CONVERGED, Status.INDIRECT) or defect <= defect_limit(tolerance):
        return escape
    return escape.demoted(Status.UNCONVERGED, LARGE_DEFECT(defect=defect, limit=defect_limit(tolerance)))


def with_delta(model: Model, escape: Escape) -> Escape:
    """The escape with the paper's Δ of its path, which also stands in the last row of its history if that has none."""
    if len(escape.t) < 3:
        return escape
    delta = escape.delta
    if np.isnan(delta):
        path = StoredPath.of(model, escape)
        with np.errstate(all="ignore"):
            delta = best_trajectory(path, path.t, path.x, path.p)[0]
    history, column = escape.history.copy(), HISTORY_COLUMNS.index("delta")
    history[-1:, column] = np.where(np.isnan(history[-1:, column]), delta, history[-1:, column])
    return replace(escape, delta=delta, history=history)


def _extents(x: Array, p: Array) -> Array:
    """(2d,): of x and p. A component that hardly moves is measured against the others, or it would end the track."""
    top = x.max(axis=0)
    across, momenta = top - x.min(axis=0), p.max(axis=0) - p.min(axis=0)
    across = np.maximum(across, 0.1 * (across / top).max() * top)
    return np.append(across, np.maximum(momenta, 0.1 * (across * momenta).max() / across) + 1e-300)


def _integrated(system: System, t: Array, x: Array, p: Array, index: int, scale: Array) -> tuple[Array, Array]:
    """Rows (t, x, p) of the solution of Hamilton's equations through one point of a path: backwards, and forwards."""
    start = np.concatenate([t[index, None], x[index], p[index]])
    first_step = (t[min(index + 1, len(t) - 1)] - t[index - 1]) / 2
    tracks = []
    for duration in (-2 * t[-1], 2 * t[-1]):
        track = np.empty((MAX_FLOW_STEPS, len(start)))
        track[0] = start
        rows = _hamilton_flow(system.compiled, duration, first_step, scale, 1e-6, len(track), track)
        tracks.append(track[:rows])
    return tracks[0], tracks[1]


def closest_approach(problem: Problem | StoredPath, track: Array, goal: Array) -> tuple[float, int]:
    """The least Euclidean distance, in the model's coordinates q, from a track to the point `goal`, and its row."""
    offsets = problem.system.amounts(track[:, 1 : 1 + len(goal)]) - problem.system.amounts(goal)
    row = np.empty(1, dtype=np.int32)
    return _closest_approach(offsets.shape[1], len(offsets), np.ascontiguousarray(offsets), row), int(row[0])


def best_trajectory(
    problem: Problem | StoredPath, t: Array, x: Array, p: Array, samples: int = 2
) -> tuple[float, Array]:
    """The paper's Δ, over a sample of the points, and the rows (t, x, p) of the trajectory that attains it.

    Δ is the sum of the closest approaches to the two ends. It depends on the units, and fast modes inflate it on
    a perfect path, so it decides nothing: `eom_defect` does.
    """
    length = np.cumsum(np.abs((x[1:] - x[:-1]) / (x.max(axis=0) + 1e-300)).sum(axis=1))
    found, scale = [], _extents(x, p)
    for index in np.searchsorted(length, length[-1] * np.arange(1, samples + 1) / (samples + 1)) + 1:
        back, forth = _integrated(problem.system, t, x, p, index, scale)
        (behind, first), (ahead, last) = (
            closest_approach(problem, back, problem.start),
            closest_approach(problem, forth, problem.end),
        )
        found.append((behind + ahead, np.concatenate([back[first:0:-1], forth[: last + 2]])))
    return min(found, key=lambda pair: pair[0])


def delta_of(problem: Problem | StoredPath, path: Trajectory, samples: int = 2) -> float:
    return best_trajectory(problem, *middles(path), samples)[0]
