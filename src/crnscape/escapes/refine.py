"""From a route to many digits: Newton's method on a mesh that adapts until a richer one changes nothing."""

from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes import newton
from crnscape.escapes.filters import interpolate
from crnscape.escapes.mesh import Mesh, basis_of
from crnscape.escapes.newton import Minimum, minimise
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem

DEGREE, RICHER = 4, 6
GRADING = 6.0  # the largest ratio of neighbouring durations: beside a far longer element, a fast layer would go unseen


@dataclass(frozen=True, eq=False)
class Refined:
    minimum: Minimum  # on the richer mesh
    error: float  # absolute: the mesh, the truncation at both ends, the iteration and rounding
    steps: int

    @property
    def action(self) -> float:
        return self.minimum.point.action


def first_mesh(problem: Problem, t: Array, x: Array) -> Mesh:
    """Elements of equal steps in a measure of both distance and turning, with time to rest at each fixed point."""
    origin = problem.inner_start
    if problem.dying.any():
        t, x = _to_boundary(problem, t, x)
    u = np.log(np.maximum(x, np.minimum(origin, problem.inner_end) * 1e-3) / origin)
    u[0], u[-1] = 0, np.log(problem.inner_end / origin)
    # The last decades of a species that dies out cost next to nothing, and get few elements.
    importance = np.where(problem.dying, np.exp(np.minimum(u[1:], 0) / 4) + 0.1, 1)
    steps = np.sqrt((((u[1:] - u[:-1]) * importance) ** 2).sum(axis=1)) + 1e-300
    length = np.concatenate([[0], np.cumsum(steps)])
    speed = np.log(steps / (t[1:] - t[:-1] + 1e-300))
    # Tails within a hundredth of the length are left to the resting elements.
    weight = np.minimum(1, 30 * np.minimum(length[1:-1], length[-1] - length[1:-1]) / min(length[-1], 1))
    change = np.abs(speed[1:] - speed[:-1]) * weight
    measure = steps * max(4 / length[-1], 0.7)
    measure[1:] += change / 4
    measure[:-1] += change / 4
    measure = np.concatenate([[0], np.cumsum(measure)])
    edges = np.interp(np.linspace(0, measure[-1], min(int(measure[-1]), 100) + 2), measure, t)
    durations = edges[1:] - edges[:-1]
    values = interpolate(edges[:-1, None] + durations[:, None] * basis_of(DEGREE).knots, t, u)
    mesh = Mesh.through(origin, values, durations)
    waits = [
        rest.wait(last, 4 / rest.slowest) if rest else np.empty(0)
        for rest, last in zip(problem.rests, durations[[0, -1]], strict=True)
    ]
    return _divide(mesh.padded(waits[0][::-1], waits[1]), np.ones(mesh.elements + len(waits[0]) + len(waits[1])))


def _to_boundary(problem: Problem, t: Array, x: Array) -> tuple[Array, Array]:
    """Replaces the last segment by the approach to a boundary: exponential to a fixed point, and else in finite time."""
    left = np.geomspace(1, min(0.5, (problem.inner_end / x[-2])[problem.dying].min()), 30)[1:]
    rest = problem.rests[1]
    times = -np.log(left) / abs(rest.eigenvalues.real.max()) if rest else (t[-1] - t[-2]) * (1 - left)
    points = problem.end + left[:, None] * (x[-2] - problem.end)
    return np.concatenate([t[:-1], t[-2] + times]), np.concatenate([x[:-1], points])


def _divide(mesh: Mesh, pieces: Array) -> Mesh:
    """Cuts each element into equal pieces, and then wherever it is much longer than a neighbour."""
    counts = pieces.astype(int)
    parent = np.repeat(np.arange(mesh.elements), counts)
    width = 1 / counts[parent]
    begin = (np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)) * width
    for _ in range(60):
        h = mesh.durations[parent] * width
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
    return mesh.divided(parent, begin, begin + width, DEGREE)


def _transfer(p: Array, old: Mesh, new: Mesh) -> Array:
    """Momenta for the nodes of `new`, as a warm start: those of the nearest old node."""
    nearest = np.abs(new.basis.nodes[:, None] - old.basis.nodes).argmin(axis=1)
    return p.reshape(old.elements, old.degree + 1, -1)[:, nearest].reshape(-1, p.shape[1])


def refine(problem: Problem, mesh: Mesh, options: EscapeOptions, tolerance: float) -> Refined | None:
    """None if the mesh's action is infinite."""
    system, d = problem.system, problem.system.dimension
    scale = newton.evaluate(system, mesh).action
    if not scale < np.inf:
        return None
    steps, accuracy = 0, max(1e-5, tolerance / 10)
    best = None
    for _ in range(40):
        floor = 1e-3 * min(tolerance, 1e-6) * scale
        coarse = minimise(system, mesh, None, accuracy, floor, min(100, max(1, options.max_newton_steps - steps)))
        raised = coarse.point.mesh.raised(RICHER)
        fine = minimise(system, raised, _transfer(coarse.point.p, mesh, raised), tolerance / 10, floor, 1)
        scale = coarse.point.action
        hopeful = fine.decrement < 3 * tolerance * scale
        if hopeful:
            gains = fine.first_gains
            fine = minimise(system, raised, fine.point.p, tolerance / 300, floor, 30)
        else:
            gains = fine.first_gains
        steps += coarse.steps + fine.steps
        cuts = [
            rest.truncation(force) if rest else 0.0
            for rest, force in zip(problem.rests, (fine.gradient[:d], fine.gradient[-d:]), strict=True)
        ]
        gap = abs(coarse.point.action - fine.point.action) + fine.decrement
        error = gap + 2 * sum(cuts)
        if newton.DEBUG:
            print(f"N={mesh.elements} S={fine.point.action:.13g} gap={gap / scale:.1e} cuts={cuts[0] / scale:.1e},{cuts[1] / scale:.1e} pos={fine.positive}")
        if not fine.point.action < np.inf:
            if coarse.point.action == np.inf:
                break
            gains = np.ones(mesh.elements)
        else:
            best = Refined(fine, error, steps)
        goal = tolerance * scale
        if error <= goal and fine.positive or steps >= options.max_newton_steps or mesh.elements >= options.max_elements:
            break
        # An element's share of the error falls as its duration to the power 2·DEGREE.
        share = 0.3 * goal / mesh.elements
        pieces = np.clip(np.ceil((gains / share) ** (1 / (2 * DEGREE - 1))), 1, 3)
        mesh = (fine if hopeful else coarse).point.mesh
        waits = [
            rest.wait(last, max(1, np.log(cut / (0.02 * goal)) / 2) / rest.slowest)
            if rest and cut > 0.1 * goal
            else np.empty(0)
            for rest, cut, last in zip(problem.rests, cuts, mesh.durations[[0, -1]], strict=True)
        ]
        pieces = np.concatenate([np.ones(len(waits[0])), pieces, np.ones(len(waits[1]))])
        mesh = _divide(mesh.padded(waits[0][::-1], waits[1]), pieces)
        accuracy = max(tolerance / 10, min(accuracy, 1e-4 * error / scale))
    return best
