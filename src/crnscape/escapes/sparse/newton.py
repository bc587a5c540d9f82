"""Newton's method on one mesh, by conjugate gradients in a trust region (Steihaug, 1983).

The preconditioner is the first term of the second variation in action.py. Its inverse is the covariance of the
linearised process along the path, which takes one sweep backwards in time and one forwards, with a sparse
factorisation for each element. What it leaves out is smooth in time and small far from a nucleus, so the iterations
do not grow with the mesh or with the lattice.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy import sparse

from crnscape.arrays import Array
from crnscape.escapes.space import factorised, times
from crnscape.escapes.sparse.action import Action

DAMPED = 15.0  # e-folds in one element, beyond which the Radau rule no longer lets an unstable mode grow
DROPPED = 1e-3  # rates in the preconditioner's factors that are this far below an element's own
MOST_ITERATIONS = 400  # of conjugate gradients, for one step
ITERATIONS_PER_STEP = 4  # the bound on those of one refinement, for each of `max_newton_steps`
HALVINGS = 12  # of a step that does not lower the action
SUFFICIENT, GOOD = 0.05, 0.6  # shares of the predicted gain: to accept a step, and to widen the trust region
SEARCHED = 1e-3  # by how much the residual of a random force falls in the search for negative curvature
REUSE = 1e-4  # a preconditioner is kept for as long as the steps gain less than this share of the action


class Covariance:
    """The preconditioner. Where a mode grows, as towards a saddle, A is shifted so that it decays instead.

    Its steps are normal to the `held` directions (points, species).
    """

    def __init__(self, action: Action, held: Sequence[Array]) -> None:
        mesh, system = action.path.mesh, action.space.system
        self._mesh, self._noise, self._reduced = mesh, action.H.H_pp, action.space.reduced
        self._inflow = -mesh.rule.slopes[:, :1] / mesh.durations[:, None, None]
        slopes, identity = mesh.rule.slopes[:, 1:], sparse.eye_array(system.dimension)
        across, size = sparse.kron(slopes, identity, "csr"), mesh.degree * system.dimension
        spread = np.sqrt(action.noise.diagonal)
        unit = np.where(spread > 0, spread, 1.0)[mesh.degree - 1 :: mesh.degree]
        seeds = times(self._noise, np.random.default_rng(0).normal(size=spread.shape) / unit.repeat(mesh.degree, 0))
        self._factors, probe, growth = [], np.zeros(system.dimension), 0.0
        for e, h in enumerate(mesh.durations):
            nodes = slice(e * mesh.degree, (e + 1) * mesh.degree)
            A, shift = system.blocks(action.values[4][nodes]), 2 * growth * (0 < growth * h < DAMPED)
            self._factors.append(factorised(across / h - A + shift * sparse.eye_array(size), DROPPED / h))
            # Power iteration along the path follows the mode that grows fastest.
            for seed, share in (action.path.velocity[nodes][0], 0.3), (seeds[nodes][0], 0.03):
                probe = probe + share * seed / (np.linalg.norm(seed / unit[e]) + 1e-300)
            stages = self._factors[-1].solve((self._inflow[e] * probe).ravel())
            probe, change = stages[-len(probe) :] / unit[e], (A @ stages)[-len(probe) :] / unit[e]
            growth = probe @ change / (probe @ probe + 1e-300)
            probe *= unit[e] / (np.linalg.norm(probe) + 1e-300)
        self._anchors: list[tuple[Array, Array]] = []
        for direction in held:
            normal = self.free(mesh.weights * action.noise.solve(direction))
            response = self(normal)
            self._anchors.append((normal, response / np.vdot(normal, response)))

    def __call__(self, force: Array) -> Array:
        shape, count = force.shape, len(self._factors)
        rows = self.free(force).reshape(count, self._mesh.degree, -1)
        for e in reversed(range(count)):
            rows[e] = self._factors[e].solve(rows[e].ravel(), "T").reshape(rows[e].shape)
            if e:
                rows[e - 1, -1] += self._inflow[e, :, 0] @ rows[e]
        rows = times(self._noise, rows.reshape(shape) / self._mesh.weights).reshape(rows.shape)
        for e in range(count):
            if e:
                rows[e] += self._inflow[e] * rows[e - 1, -1]
            rows[e] = self._factors[e].solve(rows[e].ravel()).reshape(rows[e].shape)
        rows[-1, -1] = 0
        return rows.reshape(shape)[:, self._reduced.independent] @ self._reduced.sparse_basis.T

    def free(self, force: Array) -> Array:
        """Without what holds the conserved totals, the end in its place, and the path in the held directions."""
        given, force = force, np.zeros(force.shape)
        force[:, self._reduced.independent] = given @ self._reduced.sparse_basis
        for normal, response in self._anchors:
            force -= normal * np.vdot(response, given)
        force[-1] = 0
        return force


class Step(NamedTuple):
    shift: Array
    length: float  # in the norm of the preconditioner, in which half its square is an action
    slope: float  # the action is predicted to change by slope·s + curvature·s²/2, for the share s of the step
    curvature: float
    is_interior: bool  # whether it is the minimum of that model
    iterations: int

    def gain(self, share: float = 1.0) -> float:
        return -share * (self.slope + share * self.curvature / 2)


def conjugate_gradients(action: Action, covariance: Covariance, force: Array, radius: float, share: float) -> Step:
    """Solves Hessian·step = force, until the residual has fallen to this share or the step has reached the radius.

    With no radius, a direction of negative curvature is returned by itself, with the length 1.
    """
    residual, step = covariance.free(force), np.zeros(force.shape)
    direction = covariance(residual)
    first = size = float(np.vdot(residual, direction))
    # The products of the step and the direction, in the norm of the preconditioner.
    step_step, step_direction, direction_direction = 0.0, 0.0, size
    curvature, is_interior = 0.0, False
    for count in range(MOST_ITERATIONS):
        if is_interior := not size > share**2 * first:
            break
        product = action.hessian(direction)
        bend = float(np.vdot(direction, product))
        if bend <= 0 and radius == inf:
            return Step(direction / sqrt(direction_direction), 1.0, 0.0, bend / direction_direction, False, count)
        room = sqrt(step_direction**2 + direction_direction * (radius**2 - step_step))
        most = (room - step_direction) / direction_direction
        stride = min(size / bend, most) if bend > 0 else most
        step += stride * direction
        curvature += stride**2 * bend
        step_step += stride * (2 * step_direction + stride * direction_direction)
        if stride == most:
            break
        residual = covariance.free(residual - stride * product)
        descent = covariance(residual)
        size, before = float(np.vdot(residual, descent)), size
        step_direction = size / before * (step_direction + stride * direction_direction)
        direction_direction = size + (size / before) ** 2 * direction_direction
        direction = descent + size / before * direction
    return Step(step, sqrt(step_step), -float(np.vdot(force, step)), curvature, is_interior, count)


class Newton:
    """Keeps the count of its work from mesh to mesh."""

    def __init__(self, is_anchored: bool, most_steps: int) -> None:
        self.is_anchored, self.most_steps = is_anchored, most_steps
        self.history: list[float] = []  # the action at the start of each step
        self.iterations = 0  # of conjugate gradients
        self.decrement = inf  # what the last step expected to gain

    @property
    def is_spent(self) -> bool:
        return max(len(self.history), self.iterations / ITERATIONS_PER_STEP) >= self.most_steps

    def _covariance(self, action: Action, *held: Array) -> Covariance:
        """A path between fixed points may shift in time at no cost, so that direction is held."""
        return Covariance(action, [action.path.velocity, *held] if self.is_anchored else held)

    def minimise(self, action: Action, tolerance: float, most_steps: int, *held: Array) -> Action:
        """Until a step gains less than this share of the action. It does not move in the `held` directions."""
        radius, covariance, self.decrement = sqrt(action.value), None, inf
        for _ in range(most_steps):
            if self.is_spent:
                break
            self.history.append(action.value)
            if covariance is None or self.decrement > REUSE * action.value:
                covariance = None  # frees its memory first
                covariance = self._covariance(action, *held)
            share = min(max(self.decrement / action.value, 1e-12) ** 0.25, 0.05)
            step = conjugate_gradients(action, covariance, -action.gradient, radius, share)
            self.decrement, self.iterations = step.gain(), self.iterations + step.iterations
            if step.is_interior and self.decrement <= tolerance * action.value:
                return moved(action, step.shift) or action
            if (found := _line_search(action, step, 0.0)) is None:
                break
            lower, taken = found
            if taken < 1:
                radius = taken * step.length
            elif action.value - lower.value > GOOD * step.gain():
                radius = max(radius, 2 * step.length)
            action = lower
        return action

    def descent(self, action: Action, tolerance: float) -> Action | None:
        """A lower path along a direction of negative curvature, or None if this one is a minimum.

        Conjugate gradients can balance a random force only if the Hessian is positive. That force has no symmetry.
        """
        mesh, noise = action.path.mesh, action.noise.diagonal
        force = np.random.default_rng(1).normal(size=noise.shape) / np.sqrt(np.where(noise > 0, noise, inf))
        force *= np.sqrt(mesh.weights * action.lagrangian.clip(0)[:, None] ** 0.5)
        step = conjugate_gradients(action, self._covariance(action), force, inf, SEARCHED)
        if step.curvature >= 0:
            return None
        length = sqrt(action.value) / 2
        step = step._replace(shift=length * step.shift, slope=0.0, curvature=length**2 * step.curvature)
        found = _line_search(action, step, tolerance * action.value)
        return found and found[0]


def moved(action: Action, shift: Array) -> Action | None:
    path, p = action.path, action.momenta(shift)
    p /= np.maximum(action.space.exponents(p), 1)[:, None]
    return Action.of(action.space, replace(path, shift=path.shift + shift, p=path.p + p))


def _line_search(action: Action, step: Step, least: float) -> tuple[Action, float] | None:
    """The path after the first share 1, ½, ¼… of the step that gains enough, and that share."""
    for share in 0.5 ** np.arange(HALVINGS):
        trial = moved(action, share * step.shift)
        if trial and action.value - trial.value > max(SUFFICIENT * step.gain(share), least):
            return trial, float(share)
    return None
