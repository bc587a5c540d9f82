"""From a mesh to many digits: Newton's method, on a mesh that adapts until a richer one changes nothing.

The action of a polynomial path is an upper bound on the least one. Each round minimises it at degree 4, and then
sees what degree 6 gains. That gain is the error of degree 4, and is quoted for the far better path of degree 6.

The shares below are empirical. They decide how the work is spent, and not what is claimed of the result.
"""

from functools import cache
from math import inf
from sys import float_info

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.escapes.elements.mesh import DEGREE, RICHER, Mesh, basis_of
from crnscape.escapes.elements.newton import MAX_SPAN, Budget, Minimum, Newton
from crnscape.escapes.elements.valley import FEW_STEPS, FIRST_STEPS, along_valley
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.meshing import divide
from crnscape.escapes.refinement.refined import Refined

# The goal is the error that is allowed: the tolerance times the action. These are shares of it.
FLOOR = 1e-3  # what is too small to matter
MESH_SHARE = 0.1  # what a new mesh is laid out to miss by
END_SHARE, END_AIM = 0.1, 0.02  # an end that is cut short by more than the first is lengthened to the second
COARSE_SHARE, FINE_SHARE = 0.3, 0.01  # what Newton's method may leave ungained, at each degree
VOUCHED = 0.1  # no error is stated below this, as the iteration and the floor were set by the tolerance

FIRST_ACCURACY = 1e-5  # relative, of the solve on the first mesh
STEPS_PER_MESH, FINE_STEPS = 60, 20  # the most Newton steps, at each degree
LEFT_TO_GAIN = 10  # by a descent that was cut short, over what its last steps gained. A guess.
CREEPING = 100  # the goal of a mesh on which the descent creeps, over what its next step would gain
# A slow descent with less than this share to gain, on no more elements than this, is only moving those about.
NEAR, CHEAP_MESH = 1e-5, 100
SURELY = 3  # a saving must be this many times the error of the action to be believed
ROUNDING = 4 * float_info.epsilon  # of the traffic of reactions along the path
MOST_PIECES = 3  # that an element is cut into in one round
MOST_STALLS = 4  # rounds in a row that lower neither the action nor its error


def refine(
    problem: Problem,
    mesh: Mesh,
    options: EscapeOptions,
    tolerance: float,
    budget: Budget | None = None,
    near: float | None = None,
) -> Refined | None:
    """The best path found from `mesh`, whether or not it meets the tolerance. None if none had a finite action.

    `near` is about the action, where the mesh is that of a similar path and may be good enough as it is.
    """
    return _Refinement(problem, options, tolerance, budget or Budget()).run(mesh, near)


def resumed(
    refined: Refined, options: EscapeOptions, tolerance: float, budget: Budget | None = None, pieces: int = 1
) -> Refined:
    """Refined further, under other limits or to another tolerance, with each element first cut into `pieces`."""
    refinement = _Refinement(refined.problem, options, tolerance, budget or Budget())
    refinement.actions = list(refined.actions)
    refinement.step_limit += refined.steps
    refinement.is_creeping = refined.steps > STEPS_PER_MESH
    return refinement.run(divide(refined.mesh, np.full(refined.mesh.elements, pieces)), refined.action) or refined


class _Refinement:
    def __init__(self, problem: Problem, options: EscapeOptions, tolerance: float, budget: Budget) -> None:
        self.problem, self.tolerance, self.budget = problem, tolerance, budget
        self.step_limit, self.element_limit = options.max_newton_steps, options.max_elements
        self.newton = Newton(problem.system, problem.last.condition, budget)
        self.accuracy = max(FIRST_ACCURACY, COARSE_SHARE * tolerance)
        self.actions: list[float] = []  # at the start of each Newton step
        self.best: Refined | None = None
        self.stalls = 0
        self.is_creeping = False  # whether the iteration has been seen to hold the action up, and not the mesh

    def run(self, mesh: Mesh, near: float | None) -> Refined | None:
        if near is None:
            start = self.newton.evaluate(mesh)
            scale, warm = start.action, start.p
        else:
            scale = self.newton.scale = near
            warm, self.accuracy = None, COARSE_SHARE * self.tolerance
        while 0 < scale < inf and self.stalls < MOST_STALLS:
            floor = FLOOR * self.tolerance * scale
            coarse = self._descended(mesh, warm, floor)
            self.actions += coarse.actions
            scale, mesh, warm = coarse.action, coarse.mesh, None  # type: ignore[assignment]
            if not 0 < scale < inf:
                break
            spent = len(self.actions) >= self.step_limit or mesh.elements >= self.element_limit or self.budget.work <= 0
            if coarse.widest > MAX_SPAN and not spent:
                mesh = _narrowed(coarse)
                continue
            fine = self._enriched(coarse, FLOOR * self.tolerance * scale)
            if fine.action == inf:
                if spent:
                    break
                mesh = divide(mesh, np.full(mesh.elements, 2))
                continue
            cuts = self.problem.first.truncation(fine), self.problem.last.truncation(fine)
            error, rounding = self._error(coarse, fine, floor) + sum(cuts), ROUNDING * fine.traffic
            stated = max(error + rounding, VOUCHED * self.tolerance * scale)
            found = Refined(self.problem, fine, stated, tuple(self.actions))
            direct = None if spent else self.problem.last.shortcut(coarse, SURELY * stated)
            if found.meets(self.tolerance) and not direct:
                return found
            self._keep(found)
            if direct:
                mesh = divide(direct, np.ones(direct.elements))
                continue
            if spent or fine.is_sound(self.tolerance) and error < rounding:
                break
            mesh = self._adapted(fine, cuts, max(self._next_goal(coarse, fine, error), rounding))
            mesh = self.problem.last.shortened(mesh, floor)
        return self.best

    def _descended(self, mesh: Mesh, warm: Array | None, floor: float) -> Minimum:
        """At the lower degree. A slow descent is at first taken to be held up by the mesh, and is cut short."""
        steps = max(min(STEPS_PER_MESH, self.step_limit - len(self.actions)), 1)
        if self.is_creeping:
            return along_valley(self.newton, mesh, warm, self.accuracy, floor, steps)
        return self.newton.descend(mesh, warm, self.accuracy, floor, min(steps, FIRST_STEPS))

    def _enriched(self, coarse: Minimum, floor: float) -> Minimum:
        """At the richer degree. It is solved only if the first step shows that this mesh may be the last."""
        mesh = coarse.mesh
        warm = coarse.p.reshape(mesh.elements, DEGREE + 2, -1)[:, _nearest_nodes()].reshape(-1, mesh.d)
        enough = max(self.tolerance * coarse.action, 3 * ROUNDING * coarse.traffic)
        fine = self.newton.descend(mesh.raised(RICHER), warm, FINE_SHARE * self.tolerance, floor, FINE_STEPS, enough)
        self.actions += fine.actions
        return fine

    def _error(self, coarse: Minimum, fine: Minimum, floor: float) -> float:
        """Of the mesh and the iteration."""
        error, steps = abs(coarse.action - fine.action) + abs(fine.decrement), len(coarse.actions)
        # A descent that was cut short may be creeping, and then has far more left to gain than its next step shows.
        if steps > FEW_STEPS and coarse.decrement > self.accuracy * coarse.action + floor:
            error += min(LEFT_TO_GAIN * abs(coarse.actions[steps // 2] - coarse.action), coarse.action)
        return error

    def _keep(self, found: Refined) -> None:
        best = self.best
        progress = best is None or found.error < best.error / 1.5 or found.action < best.action - best.error / 10
        self.stalls = 0 if progress else self.stalls + 1
        if best is None or not found.action + found.error > best.action + best.error:
            self.best = found

    def _next_goal(self, coarse: Minimum, fine: Minimum, error: float) -> float:
        """What the next mesh is to be good for. Sets the accuracy of the solve on it, too."""
        scale, unsettled = coarse.action, min(coarse.decrement, coarse.action)
        # A coarse mesh can itself make the second variation negative, by favouring some timings over others.
        goal = self.tolerance * scale if fine.is_sound(self.tolerance) else min(self.tolerance * scale, error / 10)
        is_near = unsettled < NEAR * scale and fine.mesh.elements <= CHEAP_MESH
        is_stuck = len(coarse.actions) > FEW_STEPS and fine.decrement < 3 * unsettled
        self.is_creeping |= len(self.actions) > STEPS_PER_MESH or is_stuck and not is_near
        if not self.is_creeping:  # dividing is cheaper than squeezing the last digits from a coarse mesh
            self.accuracy = max(COARSE_SHARE * self.tolerance, min(self.accuracy, 1e-2 * error / scale))
            return max(goal, 3 * unsettled)
        # Newton's method is still on its way, and its own gains are no reason to divide an element.
        self.accuracy = max(COARSE_SHARE * self.tolerance / 3, min(self.accuracy, 1e-4 * error / scale))
        return max(3 * goal, CREEPING * unsettled)

    def _adapted(self, fine: Minimum, cuts: tuple[float, float], goal: float) -> Mesh:
        """Divides the elements in which the richer degree gained, and lengthens an end that was cut short."""
        # An element's share of the error falls as its duration to the power 2·DEGREE + 1, and it has `pieces` of them.
        excess = fine.first_gains * (fine.mesh.elements / (MESH_SHARE * goal))
        mesh = divide(fine.mesh, np.fmin(np.ceil(excess ** (1 / (2 * DEGREE - 1))), MOST_PIECES))
        if self.is_creeping:  # a valley may lead through an end that is cut short
            goal = max(goal / CREEPING, self.tolerance * fine.action)
        for end, cut in zip((self.problem.first, self.problem.last), cuts, strict=True):
            if END_SHARE * goal < cut < inf:
                mesh = end.lengthened(mesh, cut / (END_AIM * goal))
        return mesh


def _narrowed(minimum: Minimum) -> Mesh:
    """With the elements divided that span too much, or nearly so."""
    wide = minimum.spans / MAX_SPAN
    return divide(minimum.mesh, np.where(wide > 0.7, np.ceil(1.5 * wide).clip(1, MOST_PIECES + 1), 1))


@cache
def _nearest_nodes() -> Indices:
    """For each node of the richer degree, the nearest one of the lower."""
    return np.abs(basis_of(RICHER).nodes[:, None] - basis_of(DEGREE).nodes).argmin(axis=1)
