"""Newton's method on one mesh, down to a path whose second variation is positive. kernel/newton.h has its parts."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Mask
from crnscape.escapes.candidate import allowed_residual
from crnscape.escapes.mesh import Mesh
from crnscape.model.system import System

_minimise, _Ends, _Descent = kernel.function("minimise"), kernel.struct("Ends"), kernel.struct("Descent")

# The e-folds that a coordinate may cover in one element. Over more, a path can hide cost between quadrature nodes.
MAX_SPAN = 3.0
CALL_WORK = 1e5  # the Python around one call of the kernel, in the kernel's units of work

QUICK_STEPS = 5  # a descent of no more steps than this is converging fast
FIRST_STEPS, STEPS_PER_MOVE = 12, 7  # before the first pattern move, and after each
MOVE_LENGTHS = 2.0, 0.5, 0.0  # as multiples of the last displacement. After one fails, the next is tried.
# The most that a move changes a log-duration by. Near a fixed point those drift freely, and moves would compound it.
MOST_STRETCH = 0.15
NEGLIGIBLE = 100  # times the accuracy: the action of a tail that a pattern move need not extrapolate
STRICTER = 0.03  # on the accuracy after a move, as the decrement in a curved valley is far less than what is left


class Condition(NamedTuple):
    """The boundary condition at the last point of a path. Each array has an entry for each coordinate."""

    free: Mask  # it may end anywhere. The others end where the mesh has them.
    price: Array  # a linear terminal penalty: the action for each unit of it that is left
    fading: Mask  # it falls through many decades on the way
    timed: bool = False  # for the whole path: it keeps to the times of its mesh, so H need not vanish

    @classmethod
    def held(cls, d: int) -> "Condition":
        nothing = np.zeros(d, dtype=bool)
        return cls(nothing, np.zeros(d), nothing)


@dataclass
class Budget:
    """The work that is left, as the kernel counts it. Unlike a time, that is the same on every machine."""

    work: float = inf
    whole: "Budget | None" = None  # the one that this is a part of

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
    p: Array  # (nodes, d): the momenta at the quadrature nodes
    terms: Array  # (nodes, 2): each node's share of ∫L dt and of ∫H dt
    gradient: Array  # in the layout of mesh.z
    spans: Array  # (elements,): the e-folds through which amounts that matter move
    first_gains: Array  # (elements,): where the first step expected its gain
    actions: list[float]  # at the start of each step
    slips: float = 0.0  # the part of the action that is paid for slipping, on a soft mesh

    @property
    def residual(self) -> float:
        """∫|H|dt over the action."""
        return float(np.abs(self.terms[:, 1]).sum() / self.action)

    @property
    def late_gain(self) -> float:
        """What the second half of the steps gained."""
        return abs(self.actions[len(self.actions) // 2] - self.action)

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
        self.softness = 0.0  # as in kernel/galerkin.c
        self.slides = False  # whether sliding along the path goes undamped, even if it has many turns
        free, fading = condition.free.astype(np.int32), condition.fading.astype(np.int32)
        self._ends = _Ends(
            d=len(free), sizes=sizes_of(system), price=condition.price, free=free, fading=fading, timed=condition.timed
        )

    @property
    def max_span(self) -> float:
        """A soft path claims nothing, and on longer elements it gets further in each step."""
        return 2 * MAX_SPAN if self.softness else MAX_SPAN

    def evaluate(self, mesh: Mesh, floor: float = 0.0) -> Minimum:
        """The action and the momenta of a path as it is."""
        return self.descend(mesh, None, accuracy=0, floor=floor, max_steps=0)

    def descend(
        self, mesh: Mesh, warm: Array | None, accuracy: float, floor: float, max_steps: int, first_gain: float = inf
    ) -> Minimum:
        """Until a step would gain less than `accuracy`, relative to the action, or the path outgrows the mesh.

        `warm` is a guess of the momenta. `floor` is an action too small to matter. If the first step would gain more
        than `first_gain`, it is not taken. A few steps may overdraw the budget.
        """
        elements, nodes = mesh.elements, mesh.elements * (mesh.degree + 2)
        z, p = mesh.z.copy(), np.zeros((nodes, mesh.d)) if warm is None else np.array(warm, order="C")
        terms, gradient, actions = np.zeros((nodes, 2)), np.zeros(len(z)), np.zeros(max_steps)
        spans, gains = np.zeros((2, elements))
        run = _Descent(
            elements=elements, scale=self.scale, floor=floor, accuracy=accuracy, max_first_gain=first_gain,
            max_span=self.max_span, max_steps=max_steps, softness=self.softness, slides=self.slides,
            max_work=self.budget.work if max_steps > QUICK_STEPS else inf,
        )  # fmt: skip
        origin, crowding = map(np.ascontiguousarray, mesh.chart)
        results = z, p, terms, gradient, spans, gains, actions
        _minimise(self.system.compiled, mesh.basis.rule, self._ends, run, origin, crowding, *results)
        self.scale = run.action if run.action < inf else self.scale
        self.budget.spend(run.work + CALL_WORK)
        return Minimum(
            Mesh(mesh.chart, mesh.degree, z), run.action, run.decrement, bool(run.positive), run.traffic,
            p, terms, gradient, spans, gains, actions[: run.steps].tolist(), run.slips,
        )  # fmt: skip

    def with_pattern_moves(self, mesh: Mesh, warm: Array | None, accuracy: float, floor: float, steps: int) -> Minimum:
        """As `descend`, for slow convergence, with the pattern moves of Hooke and Jeeves (1961).

        The action often has a long valley that is narrow, curved and all but flat: when a spiral leaves its last turn,
        or how long a path stays on a slow manifold. A step that must lower the action covers a hundredth of it. But
        from far up its side, Newton's method is back at the bottom in a few steps. So the last displacement is
        extrapolated, however much that raises the action, and the move is kept if the steps after it end lower.
        """
        here = self.descend(mesh, warm, accuracy, floor, min(steps, FIRST_STEPS))
        actions, displacement, lengths = here.actions, np.zeros(len(mesh.z)), [0.0]
        while lengths and QUICK_STEPS < len(actions) < steps and self.budget.work > 0 and here.spans.max() <= MAX_SPAN:
            move = _limited(lengths.pop(0) * displacement, here, NEGLIGIBLE * accuracy * here.action)
            moved = replace(here.mesh, z=here.mesh.z + move)
            there = self.descend(moved, here.p, STRICTER * accuracy, floor, STEPS_PER_MOVE)
            actions = actions + [min(action, here.action) for action in there.actions]
            if here.action - there.action > accuracy * there.action:
                displacement, lengths = there.mesh.z - here.mesh.z, list(MOVE_LENGTHS)
            if there.action < here.action:
                here = there
        return replace(here, actions=actions)


def _limited(move: Array, here: Minimum, negligible: float) -> Array:
    """The last elements, where they cost next to nothing, have moved at random. They follow the one before them."""
    mesh, d = here.mesh, here.mesh.d
    rows = move[:-d].reshape(mesh.elements, -1)
    rows[:, d] = rows[:, d].clip(-MOST_STRETCH, MOST_STRETCH)
    left = here.terms[::-1, 0].cumsum()[::-1][:: mesh.degree + 2]  # from each element on
    if move[-d:].any() and (first := int((left > negligible).sum())) < mesh.elements:  # the end is not held
        move[-d:] = rows[first:, :d] = rows[first, :d] * (move[-d:] != 0)
        rows[first:, d:] = 0
    return move
