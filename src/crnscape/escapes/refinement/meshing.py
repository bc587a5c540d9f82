"""Laying a mesh along a route, and dividing its elements."""

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.escapes.filters import interpolate
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.mesh import Mesh, basis_of

DEGREE = 4
GRADING = 6.0  # the largest ratio of neighbouring durations: beside a far longer element, a fast layer would go unseen


def first_mesh(problem: Problem, t: Array, x: Array) -> Mesh:
    """A mesh along the route x(t), with time to rest at each fixed point.

    An element covers a quarter of the length, or 1.4 e-folds of the amounts, or two e-folds of the speed, or a mix.
    These shares are arbitrary, and only the first solve feels them.
    """
    origin = problem.inner_start
    if problem.dying.any():
        t, x = _to_boundary(problem, t, x)
    # A curve need be positive only at the middles of its segments.
    u = np.log(np.where(x > 0, x, np.where(x > 0, x, origin).min(axis=0)) / origin)
    u[0], u[-1] = 0, np.log(problem.inner_end / origin)
    # The tails are left to the resting elements, in which the problem is linear.
    near = 3e-3 * min(np.abs(u).max(), 1)
    first = np.argmax(np.abs(u).max(axis=1) > near) - 1
    last = len(u) - np.argmax(np.abs(u - u[-1]).max(axis=1)[::-1] > near) if problem.end_is_fixed else len(u) - 1
    t, u = t[first : last + 1], np.concatenate([u[:1], u[first + 1 : last], u[-1:]])
    # The last decades of a species that dies out cost next to nothing, and get few elements.
    importance = np.where(problem.dying, 0.5 + np.exp(np.minimum(u[1:], 0) / 4) / 2, 1)
    steps = np.sqrt((((u[1:] - u[:-1]) * importance) ** 2).sum(axis=1)) + 1e-300
    speed = np.log(steps / (t[1:] - t[:-1] + 1e-300))
    change = np.minimum(np.abs(speed[1:] - speed[:-1]), 4) * 0.25
    measure = steps * max(4 / steps.sum(), 0.7)
    measure[1:] += change
    measure[:-1] += change
    measure = np.concatenate([[0], np.cumsum(measure)])
    edges = np.interp(np.linspace(0, measure[-1], min(int(measure[-1]), 100) + 2), measure, t)
    edges = np.unique(edges)
    parent, begin, width = _graded(edges[1:] - edges[:-1], _per_turn(problem, edges[1:] - edges[:-1]))
    durations = (edges[1:] - edges[:-1])[parent]
    times = edges[parent, None] + durations[:, None] * (begin[:, None] + width[:, None] * basis_of(DEGREE).knots)
    values = interpolate(times, t, u)
    values[0, 0], values[-1, -1] = u[0], u[-1]
    mesh = Mesh.through(origin, values, durations * width)
    waits = [
        rest.wait(last, 4 / rest.slowest) if rest else np.empty(0)
        for rest, last in zip(problem.rests, mesh.durations[[0, -1]], strict=True)
    ]
    return mesh.padded(waits[0][::-1], waits[1])


def _per_turn(problem: Problem, durations: Array) -> Array:
    """Into how many pieces to cut each element, so that the modes that ring at either end are resolved.

    A smooth route needs none of this. But a path may be cheaper for swinging along such a mode, and on a mesh that
    cannot swing the smooth one would pass for a minimum. The bound keeps a very fast mode from flooding the mesh.
    """
    modes = np.concatenate([rest.eigenvalues for rest in problem.rests if rest])
    ringing = modes[modes.imag > np.abs(modes.real)]
    turns = np.outer(durations, ringing.imag) / 5 * (np.outer(durations, np.abs(ringing.real)) < 30)
    return np.ceil(turns.max(axis=1, initial=1)).clip(1, 8)


def _to_boundary(problem: Problem, t: Array, x: Array) -> tuple[Array, Array]:
    """Replaces the last segment by the approach to a boundary: exponential to a fixed point, else in finite time."""
    left = np.geomspace(1, min(0.5, (problem.inner_end / x[-2])[problem.dying].min()), 30)[1:]
    rest = problem.rests[1]
    times = -np.log(left) / abs(rest.eigenvalues.real.max()) if rest else (t[-1] - t[-2]) * (1 - left)
    points = problem.end + left[:, None] * (x[-2] - problem.end)
    return np.concatenate([t[:-1], t[-2] + times]), np.concatenate([x[:-1], points])


def divide(mesh: Mesh, pieces: Array, degree: int = DEGREE) -> Mesh:
    parent, begin, width = _graded(mesh.durations, pieces)
    return mesh.divided(parent, begin, begin + width, degree)


def _graded(durations: Array, pieces: Array) -> tuple[Indices, Array, Array]:
    """Cuts each element into equal pieces, and then wherever it is much longer than a neighbour.

    Returns each new element's parent, and where in it the new one begins and how wide it is, as fractions.
    """
    counts = pieces.astype(int)
    parent = np.repeat(np.arange(len(durations)), counts)
    width = 1 / counts[parent]
    begin = (np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)) * width
    for _ in range(60):
        h = durations[parent] * width
        left = np.append(False, h[1:] > GRADING * h[:-1])
        right = np.append(h[:-1] > GRADING * h[1:], False)
        cut = left | right
        if not cut.any():
            break
        share = np.where(left & right, 0.5, np.where(left, 0.25, 0.75))[cut]
        first = np.flatnonzero(cut) + np.arange(cut.sum())
        parent, begin, width = (np.repeat(column, cut + 1) for column in (parent, begin, width))
        width[first] *= share
        width[first + 1] *= 1 - share
        begin[first + 1] += width[first]
    return parent, begin, width
