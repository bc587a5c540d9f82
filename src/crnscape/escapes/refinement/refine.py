"""From a route to many digits: Newton's method on a mesh that adapts until a richer one changes nothing.

The action of a polynomial path is an upper bound on the least one. Each round minimises it at degree 4, and then
sees what degree 6 gains. That gain is the error of degree 4, and is quoted for the far better path of degree 6.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.mesh import Mesh
from crnscape.escapes.refinement.meshing import DEGREE, divide
from crnscape.escapes.refinement.newton import Minimum, Point, evaluate, minimise, spans

RICHER = 6
STEPS_PER_MESH = 60
CREEP = 10  # what a descent that was cut short may have left, over what its last steps gained. A guess.


@dataclass(frozen=True, eq=False)
class Refined:
    problem: Problem
    minimum: Minimum  # at the richer degree
    error: float  # absolute: the mesh, the truncation at both ends, the iteration and rounding
    steps: int
    actions: tuple[float, ...]  # on the way, at the start of each Newton step

    @property
    def mesh(self) -> Mesh:
        return self.minimum.point.mesh

    @property
    def action(self) -> float:
        return self.minimum.point.action

    def meets(self, tolerance: float) -> bool:
        return self.minimum.positive and self.error <= tolerance * self.action

    @cached_property
    def route(self) -> tuple[Array, Array]:
        """t and x at the start, the quadrature nodes and the end."""
        t, x, _ = self.mesh.sample(self.mesh.basis.nodes)
        ends = self.problem.start, self.problem.end
        return np.concatenate([[0], t, [self.mesh.durations.sum()]]), np.concatenate([ends[:1], x, ends[1:]])

    @cached_property
    def p(self) -> Array:
        """Along `route`. The momentum vanishes at a fixed point, unless a species has died out there."""
        p, problem = self.minimum.point.p, self.problem
        if problem.extinction:
            # The last traces of a species are too cheap to be resolved, so its momentum is held where it still was.
            resolved = self.route[1][1:-1] > 1e4 * self.error / problem.system.coordinates(problem.system.model.sizes)
            last = np.where(problem.dying, len(p) - 1 - resolved[::-1].argmax(axis=0), len(p) - 1)
            p = np.take_along_axis(p, np.minimum(np.arange(len(p))[:, None], last), axis=0)
        last = (
            p[-1:] * problem.dying
            if problem.end_is_fixed
            else self.minimum.gradient[None, -p.shape[1] :] / problem.inner_end
        )
        return np.concatenate([np.zeros_like(last), p, last])

    @cached_property
    def nep(self) -> Array:
        """The action so far, along `route`."""
        terms = self.minimum.point.terms[:, 0].reshape(self.mesh.elements, -1)
        totals = terms.sum(axis=1, keepdims=True)
        inner = np.cumsum(totals, axis=0) - totals + terms @ self.mesh.basis.running_sum.T
        return np.maximum.accumulate(np.concatenate([[0], inner.ravel(), [self.action]]).clip(0, self.action))


def weights(mesh: Mesh) -> Array:
    """The time that each quadrature node stands for."""
    return np.outer(mesh.durations, mesh.basis.weights).ravel()


def _floor_of_error(problem: Problem, point: Point) -> float:
    """What no mesh can remove: rounding where opposite rates cancel, and the last bit of the way to a boundary."""
    system, mesh = problem.system, point.mesh
    rates = system.model.rates(system.amounts(mesh.sample(mesh.basis.nodes)[1]))
    traffic = weights(mesh) @ (rates * np.abs(point.p @ system.jumps.T)).sum(axis=1)
    skipped = np.abs(problem.inner_end - problem.end) @ (1 + np.abs(point.p[-1])) * problem.dying.any()
    return float(4 * np.finfo(float).eps * traffic + 2 * skipped * max(system.model.sizes))


def _lingering(problem: Problem, point: Point, goal: float) -> float:
    """What the path spends after the dying species are as good as gone. Were they really gone, it is nothing."""
    if not problem.extinction:
        return 0.0
    amounts = point.mesh.sample(point.mesh.basis.nodes)[1] * problem.system.coordinates(problem.system.model.sizes)
    gone = amounts[:, problem.dying].max(axis=1) < goal / 300
    return float(point.terms[gone, 0].sum())


def _transfer(point: Point, new: Mesh) -> Array:
    """Momenta for the nodes of `new`, which has the same elements, as a warm start: those of the nearest old node."""
    nearest = np.abs(new.basis.nodes[:, None] - point.mesh.basis.nodes).argmin(axis=1)
    return point.p.reshape(new.elements, -1, len(new.origin))[:, nearest].reshape(-1, len(new.origin))


def _adapted(problem: Problem, mesh: Mesh, gains: Array, cuts: list[float], goal: float) -> Mesh:
    """Divides the elements in which the richer degree gained, and rests longer at an end that was cut short."""
    # An element's share of the error falls as its duration to the power 2·DEGREE + 1, and it has `pieces` of them.
    pieces = np.clip(np.ceil((gains / (0.3 * goal / mesh.elements)) ** (1 / (2 * DEGREE - 1))), 1, 3)
    before, after = (
        rest.wait(last, max(1, np.log(cut / (0.02 * goal)) / 2) / rest.slowest)
        if rest and cut > 0.1 * goal
        else np.empty(0)
        for rest, cut, last in zip(problem.rests, cuts, mesh.durations[[0, -1]], strict=True)
    )
    return divide(mesh.padded(before[::-1], after), np.concatenate([np.ones(len(before)), pieces, np.ones(len(after))]))


def refine(problem: Problem, mesh: Mesh, options: EscapeOptions, tolerance: float) -> Refined | None:
    """The best path found from `mesh`, whether or not it meets the tolerance. None if none had a finite action."""
    system, d = problem.system, problem.system.dimension
    start = evaluate(system, mesh)
    scale, warm = start.action, start.p
    steps, accuracy, best, stalls = 0, 1e-5, None, 0
    actions: list[float] = []
    while 0 < scale < np.inf and stalls < 4:
        # A dying species comes to rest at about the floor, where it goes on costing for as long as the path waits.
        floor = (1e-5 if problem.dying.any() else 1e-3) * tolerance * scale
        budget = min(STEPS_PER_MESH, options.max_newton_steps - steps)
        coarse = minimise(system, mesh, warm, accuracy, floor, budget)
        actions += coarse.actions
        # A descent that is cut short may be creeping, and then has far more left to gain than its next step shows.
        creep = CREEP * coarse.late_gain * (coarse.decrement > accuracy * scale + floor)
        steps, scale, mesh, warm = steps + coarse.steps, coarse.point.action, coarse.point.mesh, None  # type: ignore[assignment]
        if scale == np.inf:
            break
        spent = steps >= options.max_newton_steps or mesh.elements >= options.max_elements
        if not spent and (wide := spans(system, coarse.point, floor)).max() > 1:
            mesh = divide(mesh, np.where(wide > 0.7, np.ceil(1.5 * wide).clip(1, 4), 1))
            continue

        raised, goal = mesh.raised(RICHER), tolerance * scale
        fine = minimise(system, raised, _transfer(coarse.point, raised), tolerance / 30, floor, 1)
        gains, unavoidable = fine.first_gains, 0.0
        if fine.decrement < goal or spent or best is not None and fine.decrement > best.error / 10:
            if fine.point.action < np.inf:
                unavoidable = _floor_of_error(problem, fine.point)
            if fine.decrement < 3 * max(goal, unavoidable):
                fine = minimise(system, raised, fine.point.p, tolerance / 100, floor, 20)
                mesh = fine.point.mesh
        steps += fine.steps
        actions += fine.actions
        if fine.point.action == np.inf:
            if spent:
                break
            mesh = divide(mesh, np.full(mesh.elements, 2))
            continue

        forces = fine.gradient[:d], fine.gradient[-d:] * ~problem.dying
        cuts = [rest.truncation(force) if rest else 0.0 for rest, force in zip(problem.rests, forces, strict=True)]
        error = abs(scale - fine.point.action) + abs(fine.decrement) + min(creep, scale)
        error += 2 * sum(cuts) + _lingering(problem, fine.point, goal)
        # The iteration and the stiffnesses were set by the tolerance, so far less than it cannot be vouched for.
        found = Refined(problem, fine, max(error + unavoidable, tolerance * scale / 10), steps, tuple(actions))
        if found.meets(tolerance):
            return found
        # A round that neither lowers the action nor its error has stalled.
        if best is None or found.error < best.error / 1.5 or found.action < best.action - best.error / 10:
            stalls = 0
        else:
            stalls += 1
        if best is None or not found.action + found.error > best.action + best.error:
            best = found
        if spent or fine.positive and error < unavoidable:
            break
        # A coarse mesh can itself make the second variation negative, by favouring some timings over others.
        goal = goal if fine.positive else min(goal, error / 10)
        if steps < STEPS_PER_MESH:  # dividing is cheaper than squeezing the last digits from a coarse mesh
            goal = max(goal / 3, min(coarse.decrement, scale))
            accuracy = max(0.3 * tolerance, min(accuracy, 1e-2 * error / scale))
        else:  # Newton's method is still on its way, and its own gains are no reason to divide an element
            goal = max(goal, 30 * min(coarse.decrement, scale))
            accuracy = max(tolerance / 10, min(accuracy, 1e-4 * error / scale))
        mesh = _adapted(problem, mesh, gains, cuts, max(goal, unavoidable))
    return best


def resumed(
    refined: Refined, options: EscapeOptions, tolerance: float, solve: Callable[..., Refined | None] = refine
) -> Refined:
    """Refined further, under other limits or to another tolerance."""
    further = solve(refined.problem, divide(refined.mesh, np.ones(refined.mesh.elements)), options, tolerance)
    return replace(further, actions=refined.actions + further.actions) if further else refined


def better(one: Refined, other: Refined | None, tolerance: float) -> Refined:
    """The lower of two paths, if their errors tell them apart, and else the more certain."""
    if other is None:
        return one
    if abs(one.action - other.action) > one.error + other.error:
        return min(one, other, key=lambda found: found.action)
    return min(one, other, key=lambda found: (not found.meets(tolerance), found.error))
