"""Pseudo-arclength continuation (Keller, 1977): a curve of solutions, and the zeros of test functions along it.

A `Problem` takes one step. `trace` chooses the steps, locates the events and sees where the curve ends. The first
coordinates of a point y are the parameters, scaled to run from 0 to 1. The others are logarithms, so no step depends
on a model's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.balance import NOISE, WorkLimit
from crnscape.errors import InputError

LOST, CLOSED = "lost", "closed"  # two of the ways for a curve to end
AT_EDGE = 1e-6  # a curve that comes this near to the end of a range has reached it
STALLED = 1e-8  # a speed of the parameters at which they have converged, while the solution runs on
_NARROWED = 3e-3  # of a step: the bracket within which a test function is taken as linear
_MOST_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Node:
    y: Array
    tangent: Array  # dy/d(arc)
    tests: Array  # an event lies where one changes its sign
    arc: float = 0.0
    bend: float = 0.0  # the angle from the tangent at the node before
    unstable_directions: int = 0
    is_stable: bool = False
    event: str = ""  # what happens here, or why the curve ends
    turns: bool = False  # whether the parameter of a branch turns back here
    state: Any = None  # what the problem needs for its next step


class Problem(ABC):
    parameters = 1
    bend = 0.12  # the most in a step, which makes the nodes a smooth curve to the eye
    stride = 1 / 30  # the longest step in a parameter
    reach = 0.3  # and in a logarithm
    finest = 2e-3  # two zeros of a test that are closer than this may be missed
    shortest = 1e-8
    most_steps = 3000  # in one direction, with those that are refused
    cost = 0.0  # of a step, in operations

    @abstractmethod
    def start(self, sign: int) -> Node | None:
        """The first node, heading one way or the other."""

    @abstractmethod
    def step(self, node: Node, length: float, pinned: int | None = None) -> Node | None:
        """The solution on the plane across the tangent, or that at which the `pinned` parameter is as predicted."""

    @abstractmethod
    def event(self, node: Node, before: Node, after: Node) -> Node:
        """The `node`, with the name of what happens between two that lie close on either side of it."""

    def ending(self, nodes: Sequence[Node], is_stuck: bool) -> str | None:
        """Why the curve ends at its last node, if it does. Empty for an end that needs no name."""
        speeds = [np.abs(node.tangent[: self.parameters]).max() for node in nodes[-3:]]
        if max(speeds) < STALLED and nodes[-1].arc > 1:
            return ""  # an amount runs to zero or to infinity
        return LOST if is_stuck else None

    def longest(self, node: Node) -> float:
        speed = np.abs(node.tangent)
        return 1 / max(speed[: self.parameters].max() / self.stride, speed.max() / self.reach)


def trace(
    problem: Problem, work: WorkLimit, limit: Callable[[Node], float] | None = None, signs: Sequence[int] = (-1, 1)
) -> list[Node]:
    """The whole curve through the problem's start, or none. `limit` bounds the step from a node."""
    curve: list[Node] = []
    for sign in signs:
        if (first := _tried(problem.start, sign)) is None:
            return []
        nodes = _Tracer(problem, work, limit).run(first)
        back = [replace(node, tangent=-node.tangent, arc=-node.arc) for node in reversed(curve)]
        curve = back + nodes[1:] if back and back[-1].event else back[:-1] + nodes
        if nodes[-1].event == CLOSED:
            break
    return [replace(node, state=None) for node in curve] if len(curve) > 1 else []


def _tried(attempt: Callable[..., Node | None], *arguments: Any) -> Node | None:
    """None also where the model cannot take the values, or the equations are not finite."""
    try:
        with np.errstate(all="ignore"):
            return attempt(*arguments)
    except (InputError, np.linalg.LinAlgError):
        return None


@dataclass
class _Tracer:
    problem: Problem
    work: WorkLimit
    limit: Callable[[Node], float] | None

    def run(self, first: Node) -> list[Node]:
        problem, nodes, length = self.problem, [first], self.problem.longest(first) / 2
        for _ in range(problem.most_steps):
            here = nodes[-1]
            gaps, speed = self._to_edges(here)
            if (gaps < AT_EDGE * 1e-3).any():
                return nodes
            length = min(length, problem.longest(here), self.limit(here) if self.limit else np.inf)
            edge = int((gaps / speed).argmin())
            pinned = edge if gaps[edge] <= 1.05 * length * speed[edge] else None
            length = length if pinned is None else gaps[edge] / speed[edge]
            found = self._advance(here, length, pinned)
            if not found:
                length /= 2
                if length < problem.shortest or not self.work:
                    break
                continue
            if _passes(first, here, found[-1]):
                return [*nodes, replace(first, arc=here.arc + _distance(here, first), event=CLOSED)]
            for node in found:
                nodes.append(node)
                if (ending := problem.ending(nodes, False)) is not None:
                    return [*nodes[:-1], replace(node, event=ending)]
            if len(found) == 1:
                length *= min(0.7 * problem.bend / (found[0].bend + 1e-9), 1.7) if length > 8 * problem.shortest else 9
                length = _towards_zeros(here, found[0], length, problem.finest)
        if (self._to_edges(nodes[-1])[0] < 30 * problem.shortest + AT_EDGE).any():
            return nodes
        return [*nodes[:-1], replace(nodes[-1], event=problem.ending(nodes, True) or "")]

    def _to_edges(self, node: Node) -> tuple[Array, Array]:
        """For each parameter, what is left of its range in the direction that it moves, and its speed."""
        y, tangent = node.y[: self.problem.parameters], node.tangent[: self.problem.parameters]
        gaps = np.where(tangent > 0, 1 - y, y)
        return np.where(np.abs(tangent) > STALLED / 10, gaps, np.inf), np.abs(tangent) + 1e-300

    def _step(self, node: Node, length: float, pinned: int | None = None) -> Node | None:
        """A corner, as of a piecewise law, is passed in the shortest of steps."""
        problem = self.problem
        found = _tried(problem.step, node, length, pinned) if self.work.spend(problem.cost) else None
        if found is None or found.bend > problem.bend and length > 4 * problem.shortest:
            return None
        return found if np.abs(found.y[: problem.parameters] - 0.5).max() <= 0.5 + AT_EDGE * 1e-3 else None

    def _advance(self, before: Node, length: float, pinned: int | None) -> list[Node]:
        """The next node. If there is an event on the way: the first such, and a node just past it.

        A step fails if its event cannot be located, as it has then jumped to another curve.
        """
        if (after := self._step(before, length, pinned)) is None:
            return []
        if not (changed := _changed(before, after)).any():
            return [] if length > self.problem.finest and _may_turn_twice(before, after) else [after]
        width, margin = max(_NARROWED * length, 4 * self.problem.shortest), 0.015
        if not changed[1:].any():  # the curve turns, maybe on another one. It is singular there, and so not neared.
            if length > 4 * self.problem.finest:
                return []
            width = np.inf
        while after.arc - before.arc > width:
            # Regula falsi, aimed beside the zero, so that the bracket closes from both sides and never lands on it.
            share, margin = _first_zero(before, after), min(1.5 * margin, 0.4)
            share += np.copysign(margin, 0.5 - share)
            if (middle := self._step(before, share * (after.arc - before.arc))) is None:
                return []
            before, after = (before, middle) if _changed(before, middle).any() else (middle, after)
            if not _changed(before, after).any():
                return []
        share = _first_zero(before, after)
        y, tangent = _hermite(*_stacked([before, after]), np.zeros(1, dtype=int), np.array([share]))
        node = Node(
            y[0], tangent[0], after.tests, before.arc + share * (after.arc - before.arc), 0.0,
            min(before.unstable_directions, after.unstable_directions), before.is_stable or after.is_stable,
        )  # fmt: skip
        return [self.problem.event(node, before, after), after]


def _changed(a: Node, b: Node) -> Mask:
    return (a.tests > 0) != (b.tests > 0)


def _first_zero(a: Node, b: Node) -> float:
    changed = _changed(a, b)
    return float((a.tests[changed] / (a.tests - b.tests)[changed]).min())


def _may_turn_twice(a: Node, b: Node) -> bool:
    """Whether the first parameter all but stops between the nodes, on the cubic through them, as near a cusp."""
    first, last, mean = a.tangent[0], b.tangent[0], (b.y[0] - a.y[0]) / (b.arc - a.arc)
    u = np.linspace(0, 1, 11)
    speeds = (first + (last - first) * u + (6 * mean - 3 * (first + last)) * u * (1 - u)) * np.sign(mean)
    return bool(first * last > 1e-8 and speeds.min() < 0.1 * abs(first))


def _towards_zeros(a: Node, b: Node, length: float, finest: float) -> float:
    """A step only a little past where a test is heading for zero, so that two zeros close together are both seen.

    It keeps clear of the zero of the first test, where the equations may be singular.
    """
    fall, last = np.abs(a.tests) - np.abs(b.tests), b.arc - a.arc
    ahead = np.divide(last * np.abs(b.tests), fall, out=np.full(len(fall), np.inf), where=fall > 0)
    length = min(length, max(1.5 * ahead.min(), 0.4 * last, finest))
    return 2 * ahead[0] if 0.7 * ahead[0] < length < 1.5 * ahead[0] else length


def _distance(a: Node, b: Node) -> float:
    return float(np.linalg.norm(a.y - b.y))


def _passes(first: Node, a: Node, b: Node) -> bool:
    """Whether the step from a to b closes the curve."""
    is_between = _distance(a, first) + _distance(first, b) <= 1.002 * _distance(a, b)
    return bool(is_between and a.arc > 3 * (b.arc - a.arc) and first.tangent @ b.tangent > 0)


def _stacked(nodes: Sequence[Node]) -> tuple[Array, Array, Array]:
    return np.array([n.arc for n in nodes]), np.array([n.y for n in nodes]), np.array([n.tangent for n in nodes])


def _hermite(arc: Array, y: Array, tangent: Array, step: np.ndarray, share: Array) -> tuple[Array, Array]:
    """The cubic through each `step` at a `share` of it, and its tangent."""
    length, u = (arc[step + 1] - arc[step])[:, None], share[:, None]
    chord, first, last = y[step + 1] - y[step], length * tangent[step], length * tangent[step + 1]
    square, cube = 3 * chord - 2 * first - last, first + last - 2 * chord
    return y[step] + u * (first + u * (square + u * cube)), (1 - u) * tangent[step] + u * tangent[step + 1]


def interpolated(nodes: Sequence[Node], values: Array) -> Array:
    """(values, coordinates): y where its first coordinate, which rises along the nodes, has these values."""
    arc, y, tangent = _stacked(nodes)
    step = (np.maximum.accumulate(y[:, 0]).searchsorted(values) - 1).clip(0, len(nodes) - 2)
    share = np.full(len(values), 0.5)
    for move in 0.5 ** np.arange(2, 22):
        share += np.where(_hermite(arc, y[:, :1], tangent[:, :1], step, share)[0][:, 0] < values, move, -move)
    return _hermite(arc, y, tangent, step, share)[0]


def angle(a: Array, b: Array) -> float:
    return float(np.arccos(np.clip(a @ b / np.sqrt((a @ a) * (b @ b)), -1, 1)))


def corrected(equations: Callable[[Array], tuple[Array, Array]], y: Array, normal: Array) -> tuple[Array, Array] | None:
    """The solution on the plane through y by Newton's method, and the unit tangent on the side of the `normal`.

    `equations` gives residuals that are scaled to their terms, and their Jacobian. Some may be redundant.
    """
    previous = np.inf
    for _ in range(_MOST_ITERATIONS):
        residual, jacobian = equations(y)
        right = np.zeros((len(residual) + 1, 2))
        right[:-1, 0], right[-1, 1] = -residual, 1
        if not np.isfinite(right.sum() + jacobian.sum()):
            return None
        step, tangent = np.linalg.lstsq(np.vstack([jacobian, normal]), right, rcond=1e-13)[0].T
        size, left = np.abs(step).max(), np.abs(residual).max(initial=0.0)
        # Convergence is quadratic until rounding ends it.
        if left < NOISE or left < 1e-9 and (size < 1e-12 or previous / 3 < size < 1e-7):
            return y, tangent / np.linalg.norm(tangent)
        if not size < min(previous, 1.0):
            return None
        y, previous = y + step - normal * (normal @ step), size
    return None
