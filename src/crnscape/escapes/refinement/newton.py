"""Damped Newton on one mesh, down to a point where the second variation is positive."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dsbmv
from scipy.linalg.lapack import dpbtrf, dpbtrs

from crnscape.arrays import Array
from crnscape.escapes.refinement.mesh import Mesh
from crnscape.kernel import address, function
from crnscape.model.system import System

_galerkin = function("galerkin", "d", "**i******dddd")

# The action hardly notices where one element ends and the next begins. These stiffnesses, relative to each element's
# own, take that freedom out of Newton's matrix. They change the steps and not the minimum. The values are
# empirical: much larger ones can stall the descent, and at zero the matrix is singular.
SLIDE, STRETCH = 1e-6, 1e-4
# Each log-duration also gets this many times the step's expected gain as a stiffness: a trust region that keeps its
# change below about a half, and holds it still while the path around it is far from settled.
TRUST = 10.0
# What is tried, in turn, for a positive matrix: a factor on the stiffnesses, and the weight of the indefinite part.
REMEDIES = ((1, 1.0), (10, 1.0), (100, 1.0), (10, 0.99), (10, 0.9), (10, 0.7), (10, 0.4), (10, 0.0))
# The e-folds that a coordinate may cover in one element. Over more, a path can hide cost between quadrature nodes.
MAX_SPAN = 3.0


@dataclass(frozen=True, eq=False)
class Point:
    """A mesh and its action. Arrays have a row for each quadrature node."""

    mesh: Mesh
    action: float
    p: Array
    terms: Array  # the node's share of ∫L dt and of ∫H dt


@dataclass(frozen=True, eq=False)
class Step:
    """Newton's step from a point, in the free unknowns: all but the two ends."""

    change: Array
    gains: Array  # each unknown's share of the expected gain
    decrement: float  # their sum
    damping: float  # the stiffness of the log-durations
    brake: float  # a stiffness of all unknowns, which keeps any from changing by more than a factor e
    theta: float  # 1 if the second variation is positive
    factor: Array


@dataclass(frozen=True, eq=False)
class Minimum:
    point: Point
    gradient: Array  # with the rows of the two ends, where it is the force that holds them
    decrement: float  # what one more Newton step would gain
    positive: bool  # the second variation is
    steps: int
    first_gains: Array  # (elements,): where the first step expected its gain
    actions: tuple[float, ...] = ()  # at the start of each step

    @property
    def late_gain(self) -> float:
        """What the second half of the steps gained, if there were more than a few."""
        return abs(self.actions[len(self.actions) // 2] - self.point.action) if len(self.actions) > 5 else 0.0


def evaluate(
    system: System,
    mesh: Mesh,
    warm: Array | None = None,
    derivatives: tuple[Array, Array] | None = None,
    theta: float = 1.0,
    negligible: float = 0.0,
) -> Point:
    """The action, from the momenta `warm`. Fills the gradient and the band of the Hessian, if they are given."""
    nodes = mesh.elements * len(mesh.basis.nodes)
    p, terms = np.zeros((nodes, system.dimension)) if warm is None else warm.copy(), np.zeros((nodes, 2))
    gradient, band = map(address, derivatives) if derivatives else (None, None)
    action = _galerkin(
        system.compiled.address, mesh.basis.address, mesh.elements, address(mesh.origin), address(mesh.z),
        address(p), address(terms), gradient, band, theta, negligible, SLIDE, STRETCH,
    )  # fmt: skip
    return Point(mesh, action if np.isfinite(action) else np.inf, p, terms)


class Expansion:
    """The action to second order about a mesh. Bands are the lower ones of the free unknowns, as LAPACK has them."""

    def __init__(self, system: System, mesh: Mesh, warm: Array | None, floor: float, theta: float = 1.0) -> None:
        d = system.dimension
        self.system, self.floor = system, floor
        self.gradient, band = np.empty(len(mesh.z)), np.empty((len(mesh.z), mesh.stride + d))
        self.point = evaluate(system, mesh, warm, (self.gradient, band), theta, 30 * floor)
        band[:, 0] += floor
        self.band = band[d:-d].T

    @cached_property
    def indefinite(self) -> Array:
        """The part of the Hessian that is not a sum of squares."""
        squares = Expansion(self.system, self.point.mesh, self.point.p, self.floor, 0.0).band
        squares[0] *= 1 + 1e-13  # against rounding
        return self.band - squares

    def _damped_step(self, damping: float, brake: float) -> Step | None:
        d, stride = self.system.dimension, self.point.mesh.stride
        for boost, theta in REMEDIES:
            band = self.band.copy(order="F") if theta == 1 else self.band - (1 - theta) * self.indefinite
            band[0, ::stride] += boost * damping
            if brake:
                band[0] += boost * brake
            factor, failed = dpbtrf(band, lower=1, overwrite_ab=1)
            if not failed:
                change = dpbtrs(factor, -self.gradient[d:-d], lower=1)[0]
                gains = self.gradient[d:-d] * change / -2
                step = Step(change, gains, float(gains.sum()), damping, brake, theta, factor)
                return step if np.isfinite(step.decrement) else None
        return None

    def step(self, damping: float, brake: float, goal: float) -> Step | None:
        """The step whose damping, starting from the one given, suits its own gain, or the `goal` if that is more."""
        step = None
        for _ in range(12 if self.point.action < np.inf else 0):
            if (step := self._damped_step(min(damping, self.point.action), brake)) is None:
                break
            damping = min(TRUST * max(step.decrement, goal), self.point.action)
            if np.abs(step.change).max() > 1:
                brake = max(5 * brake, 1e-3 * damping / TRUST)
            elif damping / 3 <= step.damping <= 30 * damping:
                break
        return step

    def line_search(self, step: Step) -> Point | None:
        fraction = 1.0
        for _ in range(20):
            trial = self.moved(self.point, fraction * step.change)
            if trial.action < self.point.action - 0.1 * fraction * step.decrement:
                return trial
            fraction /= 2
        return None

    def downhill(self, step: Step, point: Point) -> Point:
        """The lowest point along a direction of negative curvature, which inverse iteration finds."""
        direction = np.random.default_rng(0).standard_normal(len(step.change)) / step.factor[0]
        for _ in range(12):
            pushed = dsbmv(len(self.band) - 1, -1.0, self.indefinite, direction, lower=1)
            direction = dpbtrs(step.factor, pushed, lower=1)[0]
            direction /= np.abs(direction).max()
        best = point
        for sign in (1, -1):
            last = np.inf
            for size in 0.5 ** np.arange(1, 20, 2):
                trial = self.moved(point, sign * size * direction)
                best = trial if trial.action < best.action else best
                if last < min(trial.action, point.action):
                    break
                last = trial.action
        return best

    def moved(self, point: Point, change: Array) -> Point:
        d, z = self.system.dimension, point.mesh.z.copy()
        z[d:-d] += change
        return evaluate(self.system, Mesh(point.mesh.origin, point.mesh.degree, z), point.p)


def spans(system: System, point: Point, floor: float) -> Array:
    """(elements,): in units of MAX_SPAN, and leaving out amounts that are too small to matter to the action."""
    return point.mesh.spans(100 * floor / system.coordinates(system.model.sizes)) / MAX_SPAN


def minimise(system: System, mesh: Mesh, warm: Array | None, accuracy: float, floor: float, max_steps: int) -> Minimum:
    """Descends until a step would gain less than `accuracy`, relative to the action, or the path outgrows the mesh.

    `floor` is a stiffness that every unknown gets. It holds still those that no longer matter, deep in the tails.
    """
    damping, brake, first_gains, steps = np.inf, 0.0, np.ones(mesh.elements), 0
    actions: list[float] = []
    while True:
        steps += 1
        here = Expansion(system, mesh, warm, floor)
        point = here.point
        goal = accuracy * point.action + floor
        if (step := here.step(damping, brake, goal)) is None:
            return Minimum(point, here.gradient, np.inf, False, steps, first_gains)
        if steps == 1:
            first_gains = np.abs(np.add.reduceat(step.gains, np.arange(0, len(step.gains), mesh.stride)))
        # Under a brake, the gain of an unbraked step is known only to be about as large as the brake, or larger.
        decrement = max(step.decrement, step.brake)
        actions.append(point.action)
        minimum = Minimum(point, here.gradient, decrement, step.theta == 1, steps, first_gains, tuple(actions))
        if steps >= max_steps:
            return minimum
        if minimum.positive and decrement <= goal:
            # The step is at hand, and sharpens what is of first order in the path: sensitivities and prefactors.
            last = here.moved(point, step.change)
            return replace(minimum, point=last) if last.action <= point.action else minimum
        # Steps that gain a fraction of what they promise are fighting the mesh, which the caller can improve.
        if steps > 6 and actions[-6] - point.action < step.decrement / 2:
            return minimum
        if steps > 2 and spans(system, point, floor).max() > 1:
            return minimum
        better = (here.line_search(step) if decrement > floor else None) or point
        if not minimum.positive and step.decrement < max(1e-4 * point.action, goal):
            lower = here.downhill(step, better)
            better = lower if better.action - lower.action > min(step.decrement, floor) else better
        if better is point:
            return minimum
        brake = step.brake / 10 if step.brake > max(1e-3 * step.decrement, goal) else 0.0
        mesh, warm, damping = better.mesh, better.p, TRUST * max(step.decrement / 30, goal)
