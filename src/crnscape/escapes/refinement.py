"""From a mesh to many digits: adaptive finite elements, with a hierarchical error estimate (Bank and Smith, 1993).

The action of a polynomial path is an upper bound on the least one. Each round minimises it at degree 4, and then
sees what degree 6 gains. That gain is the error of degree 4, and is quoted for the far better path of degree 6.

The shares below are empirical. They decide how the work is spent, and not what is claimed of the result.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from math import inf, sqrt
from sys import float_info

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Kind
from crnscape.escapes.candidate import Candidate, Route
from crnscape.escapes.mesh import DEGREE, RICHER, Mesh, basis_of
from crnscape.escapes.meshing import coarsened, divide, equidistributed, narrowed
from crnscape.escapes.newton import FIRST_STEPS, QUICK_STEPS, Budget, Minimum, Newton
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.softness import MANY_ELEMENTS, MOST_SLIPS, Softness

INDEFINITE = Code(
    "indefinite", Kind.FAILURE, "its second variation is not positive, so it is not known to be a minimum"
)

# The goal is the error that is allowed: the tolerance times the action. These are shares of it.
FLOOR = 1e-3  # what is too small to matter
MESH_SHARE = 0.1  # what a new mesh is laid out to miss by
END_SHARE, END_AIM = 0.1, 0.02  # an end that is cut short by more than the first is lengthened to the second
WARY = 100  # the most that one lengthening aims to gain, while the truncation exceeds the action and so is noise
COARSE_SHARE, FINE_SHARE = 0.3, 0.01  # what Newton's method may leave ungained, at each degree
ERROR_FLOOR = 0.1  # no error is stated below this, as the iteration and the floor were set by the tolerance
SLOW_FLOOR = 0.9  # the same after a slow descent, in whose valley the decrement shows only a part of what is left

FIRST_ACCURACY = 1e-5  # relative, of the solve on the first mesh
STEPS_PER_MESH, FINE_STEPS = 60, 20  # the most Newton steps, at each degree
LEFT_TO_GAIN = 10  # by a descent that was cut short, over what its last steps gained. A guess.
UNFINISHED = 2.0  # a margin on the error of an unfinished path, which is mostly the prediction of a quadratic model
SLOW_GOAL = 100  # where convergence is slow: the mesh tolerance, as a multiple of the Newton decrement
# A slow descent with less than this share to gain, on no more elements than this, is only moving those about.
NEAR, CHEAP_MESH = 1e-5, 100
SIGNIFICANT = 3  # a saving must be this many times the error of the action to be believed
ROUNDING = 4 * float_info.epsilon  # of the traffic of reactions along the path
# A descent that is this far from its end after its first steps goes on with a soft mesh, unless it began with this many
# turns. The valley of a spiral is of another kind, and slips would lose its phase.
FAR, MANY_TURNS = 1e-3, 4
SOFT_STEPS, SOFT_GOAL = 20, 30  # on a soft mesh: the most Newton steps, and the goal as a multiple of the accuracy
MOST_STALLS = 4  # rounds in a row that lower neither the action nor its error


@dataclass(frozen=True, eq=False)
class Refined:
    problem: Problem
    minimum: Minimum  # at the richer degree
    error: float  # absolute: the mesh, the truncation at both ends, the iteration and rounding
    actions: tuple[float, ...]  # on the way, at the start of each Newton step
    softness: Softness | None = None  # the stage of the continuation, if there was one

    @property
    def mesh(self) -> Mesh:
        return self.minimum.mesh

    @property
    def action(self) -> float:
        return self.minimum.action

    @property
    def steps(self) -> int:
        return len(self.actions)

    def meets(self, tolerance: float) -> bool:
        return not self.softness and self.error <= tolerance * self.action and self.minimum.is_sound(tolerance)

    def unfinished(self) -> "Refined":
        """With the error of a path that was given up on.

        A slow descent may have far more left to gain than its next step shows. And among paths that differ in phase it
        can stall, where H still shows the error of the path. That of the action is of second order in it. A path
        that still slips may have slipped past any obstacle.
        """
        late_gain = LEFT_TO_GAIN * abs(self.actions[self.steps * 7 // 8] - self.action)
        stalled = min(self.minimum.residual**2 + bool(self.softness), 1.0) * self.action
        return replace(self, error=max(UNFINISHED * self.error, late_gain, stalled))

    @cached_property
    def route(self) -> Route:
        """At the start, the quadrature nodes and the end."""
        mesh, (inner_t, u) = self.mesh, self.mesh.at_nodes()
        t, x = np.zeros(len(u) + 2), np.empty((len(u) + 2, u.shape[1]))
        t[1:-1], t[-1] = inner_t, mesh.durations.sum()
        x[0], x[1:-1] = self.problem.start, mesh.chart.x(u)
        condition = self.problem.last.condition
        x[-1] = np.where(condition.free & (condition.price == 0), mesh.last, self.problem.end)
        return Route(np.maximum.accumulate(t), x)

    @cached_property
    def nep(self) -> Array:
        """The action so far, along `route`."""
        terms = self.minimum.terms[:, 0].reshape(self.mesh.elements, -1)
        totals, nep = terms.sum(axis=1, keepdims=True), np.zeros(terms.size + 2)
        nep[1:-1], nep[-1] = (totals.cumsum(axis=0) - totals + terms @ self.mesh.basis.running_sum.T).ravel(), np.inf
        return np.minimum(np.maximum.accumulate(nep), self.action)

    def candidate(self, sharper: Callable[[], Iterable[Candidate]] = tuple) -> Candidate:
        minimum, (t, x) = self.minimum, self.route
        p, weights = np.empty(x.shape), np.zeros(len(t))
        p[1:-1], weights[1:-1] = minimum.p, (self.mesh.durations[:, None] * self.mesh.basis.weights).ravel()
        for end in (self.problem.first, self.problem.last):
            end.momenta(x, p, minimum, self.error)
        return Candidate(
            self.action, self.error, t, x, p, self.nep, weights, () if minimum.positive else (INDEFINITE(),),
            hamiltonian_residual=minimum.residual,
            gradient_residual=sqrt(abs(minimum.decrement) / self.action),
            sharper=sharper, record={"refinement": np.array(self.actions)},
        )  # fmt: skip


def better(one: Refined, other: Refined, tolerance: float) -> Refined:
    """The lower of two paths, if their errors tell them apart, and else the more certain."""
    if abs(one.action - other.action) > one.error + other.error:
        return min(one, other, key=lambda found: found.action)
    return min(one, other, key=lambda found: (not found.meets(tolerance), found.error))


def refine(
    problem: Problem,
    mesh: Mesh,
    options: EscapeOptions,
    tolerance: float,
    budget: Budget | None = None,
    near: float | None = None,
    may_soften: bool = True,
) -> Refined | None:
    """The best path found from `mesh`, whether or not it meets the tolerance. None if none had a finite action.

    `near` is about the action, where the mesh is that of a similar path and may be good enough as it is.
    A soft mesh forgets most of a good guess, so one that is good may forbid it with `may_soften`.
    """
    refinement = _Refinement(problem, options, tolerance, budget or Budget())
    refinement.may_soften = may_soften
    return refinement.run(mesh, near)


def resumed(
    refined: Refined, options: EscapeOptions, tolerance: float, budget: Budget | None = None, pieces: int = 1
) -> Refined:
    """Refined further, under other limits or to another tolerance, with each element first cut into `pieces`."""
    refinement = _Refinement(refined.problem, options, tolerance, budget or Budget())
    refinement.actions = list(refined.actions)
    refinement.step_limit += refined.steps
    refinement.softness, refinement.may_soften = refined.softness, refined.error > FAR * refined.action
    refinement.is_slow = refined.steps > STEPS_PER_MESH and not refined.softness
    return refinement.run(divide(refined.mesh, pieces), refined.action) or refined


class _Refinement:
    def __init__(self, problem: Problem, options: EscapeOptions, tolerance: float, budget: Budget) -> None:
        self.problem, self.tolerance, self.budget = problem, tolerance, budget
        self.step_limit, self.element_limit = options.max_newton_steps, options.max_elements
        self.newton = Newton(problem.system, problem.last.condition, budget)
        self.accuracy = max(FIRST_ACCURACY, COARSE_SHARE * tolerance)
        self.actions: list[float] = []  # at the start of each Newton step
        self.best: Refined | None = None
        self.stalls = 0
        self.softness: Softness | None = None
        self.may_soften = True
        self.is_slow = False  # whether the iteration has been seen to hold the action up, and not the mesh

    def run(self, mesh: Mesh, near: float | None) -> Refined | None:
        self.may_soften &= self.softness is None
        self.first_mesh = mesh
        if near is None:
            start = self.newton.evaluate(mesh)
            scale, warm = start.action, start.p
        else:
            scale = self.newton.scale = near
            warm, self.accuracy = None, COARSE_SHARE * self.tolerance
        while 0 < scale < inf and self.stalls < MOST_STALLS:
            floor = FLOOR * (SOFT_GOAL * self.softness.accuracy if self.softness else self.tolerance) * scale
            self.newton.softness = self.softness.of_element(scale, mesh.elements) if self.softness else 0.0
            self.newton.slides = self.softness is not None and mesh.elements < MANY_ELEMENTS  # it has far to go
            coarse = self._solved(mesh, warm, floor)
            if not 0 < coarse.action < inf or (next_mesh := self._next_mesh(coarse, floor)) is None:
                break
            mesh, scale, warm = next_mesh, coarse.action, None
        return self.best

    def _solved(self, mesh: Mesh, warm: Array | None, floor: float) -> Minimum:
        """At the lower degree. Slow convergence is at first blamed on the mesh, and is cut short."""
        steps = max(min(STEPS_PER_MESH, self.step_limit - len(self.actions)), 1)
        if self.softness:
            coarse = self.newton.descend(mesh, warm, self.softness.accuracy, floor, min(steps, SOFT_STEPS))
            if self.softness.accuracy * coarse.action < coarse.decrement < inf:
                coarse = self._coarsened(coarse, floor)
        elif self.is_slow:
            coarse = self.newton.with_pattern_moves(mesh, warm, self.accuracy, floor, steps)
        else:
            coarse = self.newton.descend(mesh, warm, self.accuracy, floor, min(steps, FIRST_STEPS))
        self.actions += coarse.actions
        return coarse

    def _coarsened(self, coarse: Minimum, floor: float) -> Minimum:
        """Of a descent that is under way, at no more cost than its last steps gained. It leaves elements behind."""
        allowance = coarse.late_gain / coarse.mesh.elements
        evaluate = partial(self.newton.evaluate, floor=floor)
        for first in () if self.problem.last.condition.timed else (0, 1):
            if (joined := evaluate(coarsened(coarse, evaluate, allowance, first))).action < inf:
                coarse = replace(joined, actions=coarse.actions, decrement=coarse.decrement, positive=coarse.positive)
        return coarse

    def _next_mesh(self, coarse: Minimum, floor: float) -> Mesh | None:
        """Estimates the error, keeps the best path, and adapts the mesh. None ends the refinement."""
        first, last, mesh = self.problem.first, self.problem.last, coarse.mesh
        is_last = len(self.actions) >= self.step_limit or mesh.elements >= self.element_limit or self.budget.work <= 0
        is_far = len(self.actions) >= FIRST_STEPS and coarse.decrement > FAR * coarse.action
        if self.may_soften and is_far and not is_last and _turns(self.first_mesh) < MANY_TURNS:
            self.softness, self.may_soften = Softness(), False
            return narrowed(coarse)
        if coarse.spans.max() > self.newton.max_span and not is_last:
            if not self.softness:
                return narrowed(coarse)
            self.softness = self.softness.after(replace(coarse, decrement=inf))
            return last.shortened(narrowed(coarse, self.newton.max_span), floor)
        fine = self._enriched(coarse, floor if self.softness else FLOOR * self.tolerance * coarse.action, is_last)
        if fine.action == inf:  # between the coarse nodes, the path leaves the states that the model admits
            return None if is_last else divide(mesh, 2)
        truncations = first.truncation(fine), last.truncation(fine)
        error, rounding = (
            self._error(coarse, fine, floor) + sum(truncations) + self._slipped(fine),
            ROUNDING * fine.traffic,
        )
        stated = max(error + rounding, (SLOW_FLOOR if self.is_slow else ERROR_FLOOR) * self.tolerance * coarse.action)
        found = Refined(self.problem, fine, stated, tuple(self.actions), self.softness)
        shortcut = None if is_last else last.shortcut(coarse, SIGNIFICANT * stated)
        if found.meets(self.tolerance) and not shortcut:
            self.best = found
            return None
        self._keep(found)
        if shortcut:
            return divide(shortcut)
        if self.softness and not is_last:
            return last.shortened(self._next_stage(self.softness, coarse, fine, truncations), floor)
        if is_last or fine.is_sound(self.tolerance) and error < rounding:
            return None
        goal = max(self._next_goal(coarse, fine, error), rounding)
        return last.shortened(self._adapted(fine, truncations, goal), floor)

    def _enriched(self, coarse: Minimum, floor: float, is_last: bool) -> Minimum:
        """At the richer degree. It is solved only if the first step shows that this mesh may be the last."""
        mesh = coarse.mesh
        warm = coarse.p.reshape(mesh.elements, DEGREE + 2, -1)[:, _nearest_nodes()].reshape(-1, mesh.d)
        enough = max(self.tolerance * coarse.action, 3 * ROUNDING * coarse.traffic)
        steps = FINE_STEPS
        if is_last:  # the momenta gain far more by it than the action does
            steps, enough = QUICK_STEPS, max(enough, NEAR * coarse.action)
        fine = self.newton.descend(mesh.raised(RICHER), warm, FINE_SHARE * self.tolerance, floor, steps, enough)
        self.actions += fine.actions
        return fine

    def _error(self, coarse: Minimum, fine: Minimum, floor: float) -> float:
        """Of the mesh and the iteration."""
        error, steps = abs(coarse.action - fine.action) + abs(fine.decrement), len(coarse.actions)
        # A descent that was cut short may be a slow one, and then has far more left to gain than its next step shows.
        if steps > QUICK_STEPS and coarse.decrement > self.accuracy * coarse.action + floor:
            error += min(LEFT_TO_GAIN * coarse.late_gain, coarse.action)
        return error

    def _slipped(self, fine: Minimum) -> float:
        """What a soft path saves. To first order that is what it pays, and at most the excess of its true action."""
        if fine.slips <= 2 * MOST_SLIPS * fine.action:
            return 2 * fine.slips
        hard = Newton(self.problem.system, self.problem.last.condition, self.budget).evaluate(fine.mesh)
        return hard.action - fine.action if hard.action < inf else fine.action

    def _keep(self, found: Refined) -> None:
        best = self.best
        progress = best is None or found.error < best.error / 1.5 or found.action < best.action - best.error / 10
        self.stalls = 0 if progress else self.stalls + 1
        if best is None or best.softness:
            self.best = found
        elif max(found.error, best.error, abs(found.action - best.action)) <= self.tolerance * found.action:
            self.best = min(found, best, key=lambda one: (not one.minimum.positive, one.minimum.residual))
        elif not found.action + found.error > best.action + best.error:
            self.best = found

    def _next_goal(self, coarse: Minimum, fine: Minimum, error: float) -> float:
        """What the next mesh is to be good for. Sets the accuracy of the solve on it, too."""
        scale, unsettled = coarse.action, min(coarse.decrement, coarse.action)
        # A coarse mesh can itself make the second variation negative, by favouring some timings over others.
        goal = self.tolerance * scale if fine.is_sound(self.tolerance) else min(self.tolerance * scale, error / 10)
        is_near = unsettled < NEAR * scale and fine.mesh.elements <= CHEAP_MESH
        is_stuck = len(coarse.actions) > QUICK_STEPS and fine.decrement < 3 * unsettled
        self.is_slow |= len(self.actions) > STEPS_PER_MESH or is_stuck and not is_near
        if not self.is_slow:  # dividing is cheaper than squeezing the last digits from a coarse mesh
            self.accuracy = max(COARSE_SHARE * self.tolerance, min(self.accuracy, 1e-2 * error / scale))
            return max(goal, 3 * unsettled)
        # Newton's method is still on its way, and its own gains are no reason to divide an element.
        self.accuracy = max(COARSE_SHARE * self.tolerance / 3, min(self.accuracy, 1e-4 * error / scale))
        return max(3 * goal, SLOW_GOAL * unsettled)

    def _next_stage(self, stage: Softness, coarse: Minimum, fine: Minimum, truncations: tuple[float, float]) -> Mesh:
        """Moves the continuation on. The force at an end is noise until the path has settled."""
        self.softness, self.is_slow, self.stalls = stage.after(coarse), False, 0
        self.accuracy = max(self.softness.accuracy, COARSE_SHARE * self.tolerance)
        level = self.softness.accuracy * coarse.action
        goal = max(SOFT_GOAL * level, SLOW_GOAL * min(coarse.decrement, coarse.action))
        return self._adapted(fine, truncations if fine.decrement < SLOW_GOAL * level else (0.0, 0.0), goal)

    def _adapted(self, fine: Minimum, truncations: tuple[float, float], goal: float) -> Mesh:
        """Divides the elements in which the richer degree gained, and lengthens an end that was cut short."""
        mesh = equidistributed(fine, MESH_SHARE * goal)
        if self.is_slow:  # a valley may lead through an end that is cut short
            goal = max(goal / SLOW_GOAL, self.tolerance * fine.action)
        for end, cut in zip((self.problem.first, self.problem.last), truncations, strict=True):
            if END_SHARE * goal < cut < inf:
                factor, elements = cut / (END_AIM * goal), mesh.elements
                mesh = end.lengthened(mesh, min(factor, WARY) if cut > fine.action else factor)
                if end.condition.free.all() and end.side and not end.condition.timed:
                    mesh = self._with_tail_solved(mesh, elements, goal)
        return mesh

    def _with_tail_solved(self, mesh: Mesh, first: int, goal: float) -> Mesh:
        """From this element on. A rough tail can cost far more than the path, and a descent would then spoil that."""
        scale, begin = self.newton.scale, first * mesh.stride
        tail = self.newton.evaluate(replace(mesh, z=mesh.z[begin:]))
        if FAR * scale < tail.action < inf:
            tail = self.newton.descend(tail.mesh, tail.p, FAR, FLOOR * goal, STEPS_PER_MESH)
            mesh = replace(mesh, z=np.append(mesh.z[:begin], tail.mesh.z))
        self.newton.scale = scale
        return mesh


def _turns(mesh: Mesh) -> int:
    """The peaks of the coordinate that has most."""
    rises = np.diff(mesh.coefficients[:, 0], axis=0)
    return int(((rises[:-1] > 0) & (rises[1:] < 0)).sum(axis=0).max())


@cache
def _nearest_nodes() -> Indices:
    """For each node of the richer degree, the nearest one of the lower."""
    return np.abs(basis_of(RICHER).nodes[:, None] - basis_of(DEGREE).nodes).argmin(axis=1)
