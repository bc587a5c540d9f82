"""Damped Newton on one mesh, down to a path whose second variation is positive. The work is in kernel/newton.c."""

import ctypes
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.escapes.candidate import allowed_residual
from crnscape.escapes.elements.mesh import Mesh
from crnscape.kernel import address, fields, function
from crnscape.model.system import System

_minimise = function(
    "int minimise(const Network *net, const Rule *rule, const double *ends, Descent *descent, double *results)"
)

# The e-folds that a coordinate may cover in one element. Over more, a path can hide cost between quadrature nodes.
MAX_SPAN = 3.0
CALL_WORK = 1e5  # the Python around one call of the kernel, in the kernel's units of work


class _Descent(ctypes.Structure):
    """`Descent` in kernel/newton.c, which explains the fields."""

    _fields_ = fields("""
        int elements, max_steps; double accuracy, scale, floor, give_up, max_span, max_work;
        int steps, positive; double action, decrement, traffic, widest, work;
    """)


class Condition(NamedTuple):
    """What holds the last point of a path. Each array has an entry for each coordinate."""

    free: Mask  # it may end anywhere. The others end where the mesh has them.
    price: Array  # the action that is charged for each unit of it that is left
    fading: Mask  # it falls through many decades on the way

    @classmethod
    def held(cls, d: int) -> "Condition":
        nothing = np.zeros(d, dtype=bool)
        return cls(nothing, np.zeros(d), nothing)


@dataclass
class Budget:
    """The work that is left, as the kernel counts it. Unlike a time, that is the same on every machine."""

    work: float = inf
    whole: "Budget | None" = None  # the one that this is a part of
    is_cut_short: bool = False  # whether a minimiser gave up for want of it

    def part(self, work: float) -> "Budget":
        return Budget(min(work, self.work), self)

    def spend(self, work: float) -> None:
        self.work -= work
        if self.whole:
            self.whole.spend(work)


@dataclass(eq=False)
class Minimum:
    """Where a descent stopped. If the action is infinite, no path can be taken there and the rest means nothing."""

    mesh: Mesh
    action: float
    decrement: float  # what one more Newton step would gain
    positive: bool  # whether the second variation is positive, which makes this a minimum
    traffic: float  # ∫ Σ a_r·|ν_r·p| dt: the size of the terms that cancel in H
    widest: float  # the largest of the `spans`
    p: Array  # (nodes, d): the momenta at the quadrature nodes
    terms: Array  # (nodes, 2): each node's share of ∫L dt and of ∫H dt
    gradient: Array  # in the layout of mesh.z
    spans: Array  # (elements,): the e-folds through which amounts that matter move
    first_gains: Array  # (elements,): where the first step expected its gain
    actions: list[float]  # at the start of each step

    @property
    def residual(self) -> float:
        """∫|H|dt over the action."""
        return float(np.abs(self.terms[:, 1]).sum() / self.action)

    def is_sound(self, tolerance: float) -> bool:
        """Whether this is a minimum, on which H vanishes as nearly as the tolerance calls for."""
        return self.positive and self.residual <= allowed_residual(tolerance)

    def force(self, side: int) -> Array:
        """(d,): the slope of the action by ln x at the first (0) or last (−1) point, which is the force holding it."""
        chart, d = self.mesh.chart, self.mesh.d
        rows = slice(-d, None) if side else slice(d)
        return self.gradient[rows] * (1 + chart.origin * chart.crowding * np.exp(self.mesh.z[rows]))


def sizes_of(system: System) -> Array:
    """(d,): the amount that a unit of each coordinate stands for, and so about the action that it is worth."""
    return system.coordinates(system.model.sizes)


class Newton:
    """Newton's method for the paths of one system that end under one condition."""

    def __init__(self, system: System, condition: Condition, budget: Budget) -> None:
        self.system, self.budget = system, budget
        self.scale = 1.0  # about the action: the last that was found
        self._ends = np.array([*np.ones((2, system.dimension)), sizes_of(system), *condition])  # the chart comes first

    def evaluate(self, mesh: Mesh) -> Minimum:
        """The action and the momenta of a path as it is."""
        return self.descend(mesh, None, accuracy=0, floor=0, max_steps=0)

    def descend(
        self, mesh: Mesh, warm: Array | None, accuracy: float, floor: float, max_steps: int, give_up: float = inf
    ) -> Minimum:
        """Until a step would gain less than `accuracy`, relative to the action, or the path outgrows the mesh.

        `warm` is a guess of the momenta. `floor` is an action too small to matter. If the first step would gain more
        than `give_up`, it is not taken.
        """
        d, elements, unknowns = mesh.d, mesh.elements, len(mesh.z)
        nodes = elements * (mesh.degree + 2)
        terms = unknowns + nodes * d  # where each part of the results begins
        gradient = terms + 2 * nodes
        spans = gradient + unknowns
        gains, actions = spans + elements, spans + 2 * elements
        results = np.zeros(actions + max_steps)
        results[:unknowns], self._ends[0], self._ends[1] = mesh.z, *mesh.chart
        p = results[unknowns:terms].reshape(nodes, d)
        if warm is not None:
            p[:] = warm
        run = _Descent(elements, max_steps, accuracy, self.scale, floor, give_up, MAX_SPAN, self.budget.work)
        if not _minimise(
            self.system.compiled.address, mesh.basis.address, address(self._ends), ctypes.byref(run), address(results)
        ):
            raise MemoryError(f"no room for a mesh of {elements} elements")
        self.scale = run.action if run.action < inf else self.scale
        self.budget.spend(run.work + CALL_WORK)
        return Minimum(
            Mesh(mesh.chart, mesh.degree, results[:unknowns]), run.action, run.decrement, bool(run.positive),
            run.traffic, run.widest, p, results[terms:gradient].reshape(nodes, 2), results[gradient:spans],
            results[spans:gains], results[gains:actions], results[actions : actions + run.steps].tolist(),
        )  # fmt: skip
