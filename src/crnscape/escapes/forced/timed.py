"""Meshes whose elements keep their times, and whose edges lie on the jumps of the rates."""

from collections.abc import Callable

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.cycles.stroboscope import spaced
from crnscape.dynamics.scales import typical_amounts
from crnscape.escapes.ends import LARGEST_FALL
from crnscape.escapes.mesh import DEGREE, ROOM, Chart, Mesh, basis_of
from crnscape.escapes.problem import Problem
from crnscape.escapes.scheduler import Policy
from crnscape.model.model import Model
from crnscape.model.system import System

# Where all phases or timings cost almost the same, the last digits of the action take long to find.
TIMED = Policy(accepted=1e-6)
PER_PERIOD = 3  # elements, at least
STENCIL = 4  # the points before a jump of the rates, from which a path is extrapolated to it


def edges_of(model: Model, edges: Array) -> Array:
    """About these edges, with one on each jump of the rates, one at the start of each period and several within it."""
    fixed = np.concatenate([edges[[0, -1]], model.breakpoints(edges[0], edges[-1])])
    if model.period:
        starts = model.period * np.arange(np.ceil(edges[0] / model.period), edges[-1] / model.period)
        fixed = np.append(fixed, starts)
        counts = np.append(0, np.ceil(np.diff(edges) * PER_PERIOD / model.period - 1e-6).cumsum())
        edges = np.interp(np.arange(counts[-1] + 1), counts, edges)
    return spaced(fixed, edges)


def knots(edges: Array) -> Array:
    """(elements, DEGREE + 1): the times through which a mesh on these edges is laid."""
    return edges[:-1, None] + np.diff(edges)[:, None] * basis_of(DEGREE).knots


def chart_of(problem: Problem) -> Chart:
    """With a ceiling also from each conserved total that bounds one coordinate alone, as an enzyme's does."""
    system, crowding = problem.system, problem.chart.crowding.copy()
    for level, slopes in zip(system.offset, system.basis, strict=True):
        if np.count_nonzero(slopes) == 1 and level > 0:
            crowding = np.maximum(crowding, -slopes / level)
    has_room = crowding * np.maximum(problem.first.inner, problem.last.inner) < 1 - ROOM
    origin = np.where(problem.start > 0, problem.start, system.coordinates(typical_amounts(system.model)))
    return Chart(origin, np.where(has_room & (problem.last.condition.price == 0), crowding, 0.0))


def mesh_along(chart: Chart, edges: Array, x: Callable[[Array], Array]) -> Mesh:
    return Mesh.through(chart, chart.u(x(knots(edges))), np.diff(edges))


def follow(system: System, t: Array, x: Array, given: Mask) -> None:
    """From the first of the rows x at the times t, fills in the coordinates not `given` by their rate equations.

    The steps are linearly implicit, which is rough but stable however stiff the model is.
    """
    others = np.flatnonzero(~given)
    still, block = np.zeros(x.shape[1]), np.ix_(others, others)
    for k in range(1, len(t) if len(others) else 0):
        now = x[k, others] = x[k - 1, others]
        _, drift, _, _, jacobian, _ = system.compiled.derivatives(
            np.sqrt(x[k] * x[k - 1]), still, (t[k] + t[k - 1]) / 2
        )
        matrix, step = jacobian[block], t[k] - t[k - 1]
        matrix.flat[:: len(others) + 1] = np.minimum(matrix.diagonal(), 0)
        if np.isfinite(matrix).all():
            change = np.linalg.solve(np.eye(len(others)) - step * matrix, step * drift[others])
            x[k, others] = np.fmin(np.fmax(now + change, LARGEST_FALL * now), now / LARGEST_FALL)


def at_jumps(t: Array, rows: Array, jumps: Array) -> Array:
    """A path's `rows`, which are continuous but have a kink at each of the times `jumps`, extrapolated to those."""
    before = (t.searchsorted(jumps)[:, None] - 1 - np.arange(STENCIL)).clip(0)
    offsets = (t[before] - jumps[:, None]) / (jumps - t[before[:, -1]])[:, None]
    return np.linalg.solve(offsets[..., None] ** np.arange(STENCIL), rows[before])[:, 0]


def inner_jumps(model: Model, t: Array) -> Array:
    """The jumps of the rates that have a whole element of the path on either side."""
    return model.breakpoints(t[STENCIL], t[-STENCIL]) if len(t) > 2 * STENCIL else np.empty(0)
