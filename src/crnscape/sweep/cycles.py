"""Branches of cycles, as problems for continuation, on the collocation equations of `dynamics.cycles`.

The elements move along with a free cycle. Each has a change of duration of its own, which keeps its end from sliding
along the cycle. The jumps of a relaxation oscillation so keep their fine elements, and allow long steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crnscape.arrays import Array
from crnscape.dynamics.classify import jacobian
from crnscape.dynamics.cycles.collocation import NEUTRAL, Orbit, needed_pieces, responses, solve_ring
from crnscape.dynamics.cycles.floquet import Floquet
from crnscape.dynamics.cycles.stroboscope import seasons, spaced, turns
from crnscape.dynamics.faces import Faces
from crnscape.dynamics.flow.equations import Equations
from crnscape.dynamics.states import Complex, Cycle
from crnscape.model.model import Model
from crnscape.model.system import System
from crnscape.sweep.continuation import LOST, Node, Problem, angle
from crnscape.sweep.points import HOPF
from crnscape.sweep.stations import Space

FOLD, LOOP, DOUBLING = "fold of cycles", "loop through a fixed point", "period doubling"
BRANCHING, TORUS = "branching of cycles", "torus bifurcation"

SMALL = 3e-3  # the relative swing at which a cycle has shrunk into its Hopf point
_CONVERGED = 1e-7  # the relative change of the parameter for each e-fold of the period, at the end of a branch
_FLAT = 1e-5  # a speed of the parameter whose sign may be an error of the elements, as in a canard explosion
_STEP, _SLACK = 0.2, 2.0  # a typical step, and the most slack of an element, in its units
_FEWEST_ELEMENTS, _MOST_ELEMENTS = 12, 700


@dataclass(frozen=True, eq=False)
class _Direction:
    """A change of a cycle."""

    orbit: Orbit
    x: Array  # (elements, STAGES, d)
    stretches: Array  # (elements,): of the logarithm of each duration
    s: float

    @property
    def stretch(self) -> float:
        """Of the logarithm of the period."""
        return float(self.stretches @ self.orbit.durations / self.orbit.period)

    @cached_property
    def scale(self) -> Array:
        """The amounts, but for those in troughs."""
        return np.where(self.orbit.absent, 1.0, self.orbit.x + self.orbit.x.max(axis=(0, 1)) / 30)

    def across(self, scale: Array) -> Array:
        """The change of the nodes on this scale, without their sliding along a free cycle."""
        change, velocity = self.x / scale, self.orbit.velocity / scale * (not self.orbit.is_forced)
        along = (change * velocity).sum(axis=2) / ((velocity**2).sum(axis=2) + 1e-300)
        return np.asarray(change - along[..., None] * velocity)

    @cached_property
    def vector(self) -> Array:
        """In the norm of the arclength, which is a mean over the length of the cycle, or if it is forced, the nodes."""
        scale = self.scale
        lengths = np.linalg.norm(self.orbit.velocity / scale, axis=2) * self.orbit.durations[:, None]
        weights = np.ones(lengths.shape) if self.orbit.is_forced else lengths
        return np.r_[self.s, self.stretch, (self.across(scale) * np.sqrt(weights / weights.sum())[..., None]).ravel()]

    def times(self, factor: float) -> "_Direction":
        return _Direction(self.orbit, factor * self.x, factor * self.stretches, factor * self.s)


@dataclass(frozen=True, eq=False)
class _State:
    tangent: _Direction
    multipliers: Complex
    pieces: Array  # into how many each element should be cut


class CycleBranch(Problem):
    """After the parameter, y has the logarithms of the cycle's `marks` that are not zero.

    The tests are the parameter's speed, one for a multiplier through 1, and the logarithm of each one's modulus.
    """

    bend, stride, reach, finest, shortest, most_steps = 0.16, 1 / 30, 0.5, 0.02, 1e-6, 600

    def __init__(self, space: Space, s: float, guess: Orbit, growing: Array | None = None) -> None:
        """The cycle is sought at s, or else, in the plane across `growing`, wherever it lies."""
        self.space, self.s, self.guess, self.growing = space, s, guess, growing
        self._least = guess.path[1].min(axis=0)
        self._species = guess.path[1].any(axis=0)
        self.present = np.r_[self._species, self._species, True]

    @classmethod
    def through(cls, space: Space, s: float, cycle: Cycle) -> "CycleBranch":
        system = space.system(space.model([s]), cycle.q.min(axis=0))
        equations = _equations(system, cycle.lowest, cycle.highest)
        return cls(space, s, Orbit.stored(equations, cycle.t, cycle.q, system))

    @classmethod
    def from_hopf(cls, space: Space, s: float, q: Array) -> "CycleBranch":
        """It begins as a small ellipse in the plane of the critical eigenvector."""
        system = space.system(space.model([s]), q)
        rates, vectors = np.linalg.eig(jacobian(system, q))
        mode = np.where(rates.imag > 0, np.abs(rates.real) / (np.abs(rates) + 1e-300), np.inf).argmin()
        vector = system.basis @ vectors[:, mode] * (q > 0)
        vector *= SMALL / 2 / np.abs(vector[q > 0] / q[q > 0]).max()
        edges = np.linspace(0, 2 * np.pi / rates[mode].imag, _FEWEST_ELEMENTS + 1)
        guess = Orbit.along(
            _equations(system, q),
            edges,
            lambda t: q + (np.exp(1j * rates[mode].imag * t)[..., None] * vector).real,
        )
        return cls(space, s, guess, guess.x - guess.system.coordinates(q))

    def amounts(self, y: Array) -> Array:
        found = np.zeros((*y.shape[:-1], len(self.present)))
        found[..., self.present] = np.exp(y[..., 1:])
        return found

    def start(self, sign: int) -> Node | None:
        x = np.zeros(self.guess.x.shape) if self.growing is None else self.growing
        normal = _Direction(self.guess, sign * x, np.zeros(len(x)), sign * float(self.growing is None))
        return self._corrected(self._remeshed(normal, needed_pieces(self.guess)), self.s, None, 0.0)

    def step(self, node: Node, length: float, pinned: int | None = None) -> Node | None:
        tangent: _Direction = node.state.tangent
        orbit, change = tangent.orbit, length * tangent.x
        # An amount in a deep trough changes by factors.
        in_trough = orbit.x * np.exp((change / (orbit.x + orbit.floor)).clip(-30, 30))
        x = np.where(orbit.x > orbit.swing / 30, orbit.x + change, in_trough)
        moved = replace(orbit, x=x, durations=orbit.durations * np.exp(length * tangent.stretches))
        normal = self._remeshed(
            replace(tangent, orbit=moved, x=tangent.across(tangent.scale) * tangent.scale), node.state.pieces
        )
        return self._corrected(normal, node.y[0] + length * tangent.s, node, length, pinned is not None)

    def _remeshed(self, direction: _Direction, pieces: Array) -> _Direction:
        """On elements that share the error evenly."""
        orbit = direction.orbit
        pieces = np.maximum(pieces, 0.7 * np.maximum(np.roll(pieces, 1), np.roll(pieces, -1)))
        counts = np.append(0, np.cumsum((1.25 * pieces).clip(0.6, 4)))
        if not counts[-1] < _MOST_ELEMENTS:
            raise np.linalg.LinAlgError("the cycle needs too many elements")
        edges = np.interp(
            np.linspace(0, counts[-1], max(int(counts[-1]) + 2, _FEWEST_ELEMENTS + 1)), counts, orbit.edges
        )
        if orbit.is_forced:
            edges = spaced(_seasons(orbit.system.model, turns(orbit)), edges)
        self.cost = 2e7 + len(edges) * (4e5 + 20 * orbit.x[0].size ** 3)
        x = replace(orbit, x=direction.x).on(edges).x
        return _Direction(orbit.on(edges), x, np.full(len(x), direction.stretch), direction.s)

    def _in(self, model: Model, orbit: Orbit) -> Orbit:
        """The same nodes in another model. A forced orbit keeps in step with the seasons."""
        system, durations = self.space.system(model, self._least), orbit.durations
        if bool(model.period) != orbit.is_forced or not np.array_equal(system.independent, orbit.system.independent):
            raise np.linalg.LinAlgError("the model is of another kind")
        if orbit.is_forced:
            old, new = (_seasons(each, turns(orbit)) for each in (orbit.system.model, model))
            if len(old) != len(new):
                raise np.linalg.LinAlgError("the forcing has other seasons")
            durations = np.diff(np.interp(orbit.edges, old, new))
        return replace(orbit, system=system, durations=durations)

    def _corrected(
        self, normal: _Direction, s: float, before: Node | None, length: float, is_pinned: bool = False
    ) -> Node | None:
        orbit, previous = normal.orbit, np.inf
        plane = np.eye(1, len(normal.vector))[0] * np.sign(normal.s) if is_pinned else normal.vector
        moved = np.linalg.norm(normal.across(orbit.units[:, None]), axis=2).max(axis=1)
        slack = (_STEP * moved).clip(1e-7, _SLACK) if before else np.ones(len(orbit.x))
        for _ in range(12):
            orbit = self._in(self.space.model([s]), orbit)
            one, along = self._linear_solutions(orbit, s, slack)
            along = along.times(1 / float(plane @ along.vector))
            excess = float(plane @ one.vector)
            x, stretches = one.x - excess * along.x, one.stretches - excess * along.stretches
            size = max(np.abs(x / orbit.units[:, None]).max(), np.abs(stretches).max() / 2)
            if not size < min(2 * previous, 2):
                return None
            x = np.maximum(orbit.x + x, orbit.x / 10 - orbit.floor)
            orbit = replace(orbit, x=x, durations=orbit.durations * np.exp(stretches))
            s += one.s - excess * along.s
            if size < 1e-7 or previous / 3 < size < 1e-5:
                along = replace(along, orbit=self._in(self.space.model([s]), orbit))
                return self._node(
                    along.times(1 / np.linalg.norm(along.vector)), s, before, length, _bend(normal, along)
                )
            previous = size
        return None

    def _linear_solutions(self, orbit: Orbit, s: float, slack: Array) -> list[_Direction]:
        """One step of Newton's method, and the direction in which it is free.

        An element's stretch τ minimises |change of its end|² + (slack·τ)². So one that is shorter than the way that
        the cycle moves, as at the foot of a jump, keeps its duration.
        """
        model, step = self.space.beside(np.array([s]), 0)
        d = orbit.x.shape[2]
        response = responses(orbit, (_increments(self._in(model, orbit)) - _increments(orbit)) / step)
        by_stretch, response = response[..., d, None], np.delete(response, d, axis=2)
        chord = by_stretch[:, -d:].swapaxes(1, 2) * (not orbit.is_forced)
        stretches = -(chord @ response[:, -d:]) / ((chord**2).sum(axis=2) + slack[:, None] ** 2)[..., None]
        response = response + by_stretch * stretches
        known = solve_ring(orbit, response)
        x = (response @ known).reshape(*orbit.x.shape, 2) * orbit.units[:, None, :, None]
        return [_Direction(orbit, x[..., k], (stretches @ known)[:, 0, k], known[0, d, k]) for k in (0, 1)]

    def _node(self, tangent: _Direction, s: float, before: Node | None, length: float, bend: float) -> Node | None:
        orbit = tangent.orbit
        multipliers, pieces = Floquet.of(orbit).multipliers, needed_pieces(orbit)
        q = orbit.path[1]
        if (
            before
            and pieces.max() > 2.5
            or not np.isfinite(multipliers).all()
            or not orbit.system.model.admits(q).all()
        ):
            return None
        lowest, highest = orbit.extremes()
        found = np.r_[np.maximum(lowest, 1e-12 * highest), highest, orbit.period][self.present]
        change, species = tangent.x.reshape(len(q) - 1, -1) @ orbit.system.basis.T, np.arange(q.shape[1])
        nodes = np.r_[q[1:].argmin(axis=0), q[1:].argmax(axis=0)], np.r_[species, species]
        rates = np.r_[change[nodes] * (q[1:][nodes] > 2e-12 * np.r_[highest, highest]), 0][self.present] / found
        rates[-1] = tangent.stretch
        growth = np.log(np.abs(multipliers) + 1e-300).clip(-3, 3) - NEUTRAL
        # A large multiplier may pass both −1 and 1 within one step, which leaves its modulus above 1.
        speed, through_one = tangent.s, (-1) ** _parity(multipliers) * np.abs(growth).min(initial=1.0)
        if before and abs(speed) < _FLAT:  # the parameter then turns back where a multiplier passes 1
            speed = _FLAT * np.sign(before.tests[0] * before.tests[1] * through_one)
        count = int((growth > 0).sum())
        y, tests, state = (
            np.r_[s, np.log(found)],
            np.r_[speed, through_one, growth],
            _State(tangent, multipliers, pieces),
        )
        arc = before.arc + length if before else 0.0
        return Node(y, np.r_[tangent.s, rates], tests, arc, bend, count, not count, state=state)

    def _swing(self, node: Node) -> tuple[float, float]:
        """The greatest logarithm of a highest amount over its lowest, and its rate of change."""
        swings, rates = (np.diff(part[1:-1].reshape(2, -1), axis=0)[0] for part in (node.y, node.tangent))
        return swings.max(), rates[swings.argmax()]

    def longest(self, node: Node) -> float:
        swing, rate = self._swing(node)
        short_of_a_point = np.inf if self.guess.is_forced else swing / (abs(rate) + 1e-300) * (0.6 if rate < 0 else 2)
        return min(self.stride / (abs(node.tangent[0]) + 1e-300), self.reach, short_of_a_point)

    def event(self, node: Node, before: Node, after: Node) -> Node:
        if not self.guess.is_forced and self._swing(node)[0] < 5 * SMALL:
            return node  # so near a Hopf point, a multiplier is 1 to within its error
        turned, through_one = (before.tests[:2] > 0) != (after.tests[:2] > 0)
        if through_one:
            return replace(node, event=FOLD if turned else BRANCHING, turns=bool(turned))
        if before.unstable_directions != after.unstable_directions:
            multiplier = after.state.multipliers[node.unstable_directions]
            return replace(node, event=TORUS if multiplier.imag else DOUBLING if multiplier.real < 0 else BRANCHING)
        if abs(after.tests[1]) > 0.3:  # no multiplier is near 1, so no other branch is here
            return replace(node, event=FOLD, turns=True)
        orbit = after.state.tangent.orbit  # it ends on another branch
        halves = np.abs(orbit.at(orbit.edges + orbit.period / 2) - orbit.at(orbit.edges)) / orbit.swing
        return replace(node, event=DOUBLING if halves.max() < 0.2 else BRANCHING, turns=True)

    def ending(self, nodes: Sequence[Node], is_stuck: bool) -> str | None:
        last = nodes[-1]
        if last.event:
            return last.event if last.turns and last.event != FOLD else LOST if is_stuck else None
        swing, rate = self._swing(last)
        if len(nodes) > 12:
            is_stuck |= last.arc - nodes[-12].arc < (0.12 if all(map(is_vertical, nodes[-12:])) else 1e-3) * min(
                swing, 1
            )
        if not self.guess.is_forced and swing < SMALL * (5 if is_stuck else 1) and rate < 0:
            return HOPF
        span = max(axis.span for axis in self.space.axes)
        speed = max(abs(node.tangent[0]) for node in nodes[-2:]) * span
        if speed < _CONVERGED * (30 if is_stuck else 1):
            if last.tangent[-1] > 0.5 and np.abs(last.tangent[1:-1]).max() < (0.2 if is_stuck else 0.03) * min(
                swing, 1
            ):
                return LOOP  # only the period still changes
            highest = slice(1 + self._species.sum(), -1)
            if (last.y[highest] < np.max([node.y[highest] for node in nodes], axis=0) + np.log(SMALL)).any():
                return BRANCHING  # it has run into the orbit without that species
        return LOST if is_stuck else None


class CycleLink(CycleBranch):
    """Only as far as the parameter goes one way."""

    stride = 1.0

    def ending(self, nodes: Sequence[Node], is_stuck: bool) -> str | None:
        return FOLD if nodes[-1].turns else super().ending(nodes, is_stuck)


def is_vertical(node: Node) -> bool:
    """Whether the cycle changes while the parameter does not, as in a canard explosion."""
    return bool(abs(node.tangent[0]) < _FLAT)


def _bend(a: _Direction, b: _Direction) -> float:
    """From the unit tangent a. The diagram shows how the parameter turns, so the turn of the nodes counts for less."""
    turn = np.arcsin(np.clip([a.s, b.s / np.linalg.norm(b.vector)], -1, 1))
    return float(max(abs(turn[1] - turn[0]), angle(a.vector, b.vector) / 4))


def _equations(system: System, *known: Array) -> Equations:
    """A species that can die out is resolved in its deepest troughs."""
    return Equations(system, np.array([*known, known[0] * ~Faces.of(system).mortal]))


def _increments(orbit: Orbit) -> Array:
    """The drift at the nodes, times the duration of their element."""
    drift = orbit.system.derivatives(np.maximum(orbit.x, 0.0), t=orbit.times).H_p
    return drift * orbit.durations[:, None, None]


def _seasons(model: Model, periods: int) -> Array:
    times = seasons(model)
    return np.append((times[:-1] + times[-1] * np.arange(periods)[:, None]).ravel(), periods * times[-1])


def _parity(multipliers: Complex) -> int:
    return int(((multipliers.imag == 0) & (multipliers.real > 1 + NEUTRAL)).sum() % 2)
