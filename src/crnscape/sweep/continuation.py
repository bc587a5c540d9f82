"""Which fixed point or cycle at one value of the parameters is which at another, and where a branch ends.

This is natural-parameter continuation, in steps short enough not to change branch.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.classify import BLUR, classify, conditioning, jacobian
from crnscape.dynamics.cycles.find import cycle_near
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.polish import newton_step, polish, polish_all
from crnscape.dynamics.scales import separation, typical_amounts
from crnscape.dynamics.states import Complex, Cycle, FixedPoint, FixedPoints, Stability
from crnscape.model.model import Builder, Model
from crnscape.network.portrait import Portrait, centre

RESOLUTION = 1e-10  # the shortest step, relative to the parameters
MAX_STEPS = 400  # for one point: it takes about 30 to close in on a fold

HOPF, FOLD, LOOP, DOUBLING = "Hopf point", "fold of cycles", "loop through a fixed point", "period doubling"
BRANCHING = "branching of cycles"
_RESOLUTION = 1e-7  # the shortest step, relative to the parameters
_MAX_STEPS = 150  # for one cycle: it takes about 40 to close in on an end
_SMALL = 0.02  # a cycle whose amounts all vary by less than this share has shrunk into its fixed point
_NEUTRAL = 0.1  # at a fold the logarithm of a multiplier is zero, and within this of it where the steps give out
_TOUCHES = 0.01  # of its ranges: a cycle that passes this near to a fixed point runs through it
_FOLDS = 7.0  # the e-folds of the distance to an end over which the growth of the period is measured
HARDLY_MOVED, SAME_CYCLE = 0.03, 1e-3  # the change of a cycle's period and ranges, relative to their size


@dataclass(frozen=True, eq=False)
class Place:
    """The model at one value of the swept parameters."""

    value: Mapping[str, float]
    model: Model

    @staticmethod
    def at(name: str, value: float, build: Builder) -> "Place":
        return Place({name: value}, build({name: value}))

    @cached_property
    def balance(self) -> Balance:
        return Balance.of(live_system(self.model))

    def polished(self, q: Array) -> Array | None:
        return polish(self.balance.system, q)

    def eigenvalues(self, guess: Array) -> tuple[Array, Complex]:
        """The fixed point near a guess, or failing that the guess itself, and the eigenvalues there."""
        q = guess if (root := self.polished(guess)) is None else root
        return q, np.linalg.eigvals(jacobian(self.balance.system, q)).astype(complex)

    def towards(self, other: "Place", share: float, build: Builder) -> "Place":
        """On the straight line to the other, in the logarithm of each parameter that keeps its sign."""
        ends = {name: (a, other.value[name]) for name, a in self.value.items()}
        value = {name: a * (b / a) ** share if a * b > 0 else a + share * (b - a) for name, (a, b) in ends.items()}
        return Place(value, build(value))

    def meets(self, other: "Place", within: float = RESOLUTION) -> bool:
        return all(abs(a - other.value[name]) <= within * abs(a) for name, a in self.value.items())


class BranchEnd(NamedTuple):
    """A point that could be carried no further."""

    point: int
    place: Place
    q: Array
    is_fold: bool  # its Jacobian became singular, while no amount ran off to zero or infinity


class Sample(NamedTuple):
    place: Place
    point: FixedPoint


class StabilityChange(NamedTuple):
    """A change of stability, between two states of a point. If they are one, the change is at that very place."""

    point: int
    before: Sample
    after: Sample


class Continuation:
    """The points as far as they have come from a place, and what happened on the way."""

    def __init__(self, build: Builder, start: Place, points: Sequence[FixedPoint]) -> None:
        self.build = build
        self.q = np.array([point.q for point in points]).reshape(-1, len(start.model.species))
        self.steps = np.zeros(len(points), dtype=int)
        self.endings: list[BranchEnd] = []
        self.crossings: list[StabilityChange] = []
        self._known = [
            Sample(start, point) for point in points
        ]  # the last at which each was hyperbolic, if it ever was
        self._last_move = np.ones(len(points))
        self._floor = 1e-3 * self.q + 1e-300  # or an amount that goes to zero would never get there

    def carry(self, points: Indices, start: Place, end: Place, pieces: float = 1.0, depth: int = 0) -> Indices:
        """Returns those that arrive. The way is cut into at least so many pieces."""
        arrived = np.zeros(len(points), dtype=bool)
        if pieces <= 1 and len(points):
            arrived = self._step(points, start, end, is_long=depth < 10)
        rest = points[~arrived]
        is_over = (self.steps[rest] > MAX_STEPS) | (depth > 45 or start.meets(end))
        if is_over.any():
            stuck = rest[is_over]
            is_fold = (conditioning(start.balance, self.q[stuck]).radius > 3e-12) & (self._last_move[stuck] < 1e-2)
            self.endings += [
                BranchEnd(k, start, self.q[k].copy(), fold) for k, fold in zip(stuck, is_fold, strict=True)
            ]
            rest = rest[~is_over]
        if len(rest):
            middle = start.towards(end, 0.49, self.build)  # a half would often fall on a bifurcation at a round value
            rest = self.carry(rest, start, middle, pieces / 2, depth + 1)
            rest = self.carry(rest, middle, end, pieces / 2, depth + 1)
        return np.concatenate([points[arrived], rest])

    @np.errstate(all="ignore")
    def _step(self, points: Indices, start: Place, end: Place, is_long: bool) -> Mask:
        """Takes the step where one step of Newton's method, from either end, comes close to the other end."""
        before = self.q[points]
        after = polish_all(end.balance, before, max_steps=12)
        scale = np.maximum(np.maximum(before, after), self._floor[points])
        move = np.abs((after - before) / scale).max(axis=1)
        ok = (move < 0.3) & end.model.admits(after)
        if not ok.any():
            return ok
        before, after, scale = before[ok], after[ok], scale[ok]
        misses = (
            before + newton_step(end.balance, before)[0] - after,
            after + newton_step(start.balance, after)[0] - before,
        )
        blur = np.minimum(conditioning(start.balance, before).radius + conditioning(end.balance, after).radius, BLUR)
        follows = np.abs(np.array(misses) / scale).max(axis=(0, 2)) <= 0.2 * move[ok] + blur
        ok[ok] = follows
        before, after, points = before[follows], after[follows], points[ok]
        for k, point in zip(points.tolist(), classify(end.balance.system, after) if ok.any() else [], strict=True):
            self._note(k, Sample(end, point), is_long)
        self.q[points], self._last_move[points] = after, separation(before, after)
        self.steps[points] += 1
        return ok

    def _note(self, k: int, new: Sample, is_long: bool) -> None:
        """A branch that meets a non-hyperbolic point in a long step goes through it. One that ends there slows down."""
        old = self._known[k]
        on_border = [state for state in (old, new) if state.point.kind == Stability.NONHYPERBOLIC]
        if not on_border and old.point.unstable_directions != new.point.unstable_directions:
            self.crossings.append(StabilityChange(k, old, new))
        elif len(on_border) == 1 and is_long:
            self.crossings.append(StabilityChange(k, on_border[0], on_border[0]))
        if new.point.kind != Stability.NONHYPERBOLIC:
            self._known[k] = new


class CycleEvent(NamedTuple):
    place: Place
    cycle: Cycle
    what: str  # empty for an end of no known kind


@dataclass
class CycleContinuation:
    """How far a cycle came, and what happened on the way."""

    cycle: Cycle
    ending: CycleEvent | None = None  # None if it arrived
    crossings: list[CycleEvent] = field(default_factory=list)  # changes of stability


def carry(cycle: Cycle, start: Place, end: Place, build: Builder) -> CycleContinuation:
    """Steps are halved where the cycle is lost or changes its stability, which closes in on either."""
    carried, here, done, step, in_a_row = CycleContinuation(cycle), start, 0.0, 1.0, 0
    periods = {done: cycle.period}  # by the share of the way
    for _ in range(_MAX_STEPS):
        share = min(done + step, 1.0)
        there = end if share == 1 else start.towards(end, share, build)
        is_shortest = here.meets(there, _RESOLUTION) or step < _RESOLUTION**2
        found = _stepped(carried.cycle, here, there)
        is_changed = found is not None and found.unstable_directions != carried.cycle.unstable_directions
        if found is None or is_changed and not is_shortest:
            if is_shortest:
                break
            step, in_a_row = (share - done) / 2, 0
            continue
        if is_changed:
            carried.crossings.append(CycleEvent(there, found, _crossing(found)))
        carried.cycle, here, done, in_a_row = found, there, share, in_a_row + 1
        periods[done] = found.period
        if done == 1:
            return carried
        step *= 2 if in_a_row > 1 else 1
    carried.ending = CycleEvent(
        here, carried.cycle, _ending(carried.cycle, there, _divergence(periods, (done + share) / 2))
    )
    return carried


def _stepped(cycle: Cycle, here: Place, there: Place) -> Cycle | None:
    """A long step may land on another cycle, where this one has ended. It counts only if the step back returns."""
    found = cycle_near(there.model, cycle)
    if found is None or _distance(cycle, found) < HARDLY_MOVED:
        return found
    back = None if _is_half(found, cycle) else cycle_near(here.model, found)
    return found if back and _distance(cycle, back) < SAME_CYCLE else None


def counterpart(cycle: Cycle, others: Sequence[Cycle], within: float) -> Cycle | None:
    """The one of `others` that has the same stability, and a period and ranges within this relative distance."""
    alike = [other for other in others if other.unstable_directions == cycle.unstable_directions]
    close = [other for other in alike if _distance(cycle, other) < within]
    return min(close, key=partial(_distance, cycle), default=None)


def _extent(cycle: Cycle) -> Array:
    return np.maximum(cycle.highest - cycle.lowest, (1 if cycle.is_forced else 1e-6) * cycle.highest + 1e-300)


def _distance(cycle: Cycle, other: Cycle) -> float:
    moved = np.abs([other.lowest - cycle.lowest, other.highest - cycle.highest]) / _extent(cycle)
    return max(moved.max(), abs(other.period / cycle.period - 1))


def _is_half(cycle: Cycle | None, doubled: Cycle) -> bool:
    """Whether it is the cycle that is left once the two loops of a doubled one have merged."""
    return cycle is not None and abs(2 * cycle.period / doubled.period - 1) < HARDLY_MOVED


def _crossing(cycle: Cycle) -> str:
    multiplier = cycle.multipliers[np.abs(np.abs(cycle.multipliers) - 1).argmin()]
    return "torus bifurcation" if multiplier.imag else DOUBLING if multiplier.real < 0 else BRANCHING


def _divergence(periods: Mapping[float, float], end: float) -> float:
    """How much the period grows for each e-fold that the distance to the end falls. NaN after too short a way."""
    shares, values = np.array(list(periods.items())).T
    folds = np.log((end - shares) / (end - shares[-1]))
    earlier = np.abs(folds - _FOLDS).argmin()
    return (values[-1] - values[earlier]) / folds[earlier] if folds[earlier] > _FOLDS / 2 else np.nan


def _ending(last: Cycle, beyond: Place, divergence: float) -> str:
    if not last.is_forced and (last.highest - last.lowest <= _SMALL * last.highest).all():
        return HOPF
    if not last.is_forced and _is_loop(last, beyond, divergence):
        return LOOP
    if not (np.abs(last.multipliers - 1) < _NEUTRAL).any():
        return ""
    if last.is_forced and ((last.highest > 0) & (last.highest < _SMALL**2 * typical_amounts(beyond.model))).any():
        return BRANCHING  # it has run into the orbit without that species
    return DOUBLING if _is_half(cycle_near(beyond.model, last), last) else FOLD


def _is_loop(last: Cycle, beyond: Place, divergence: float) -> bool:
    """Whether the cycle runs into the fixed point by its slowest stretch: a homoclinic bifurcation, or a SNIC.

    A saddle-node appears on the cycle itself. A saddle that attracts slowly may still be far from the last cycle that
    can be resolved, but the period already diverges as −ln(distance to the end)/λ, with a leading eigenvalue λ of it.
    """
    speed = np.abs(beyond.model.rates(last.q) @ beyond.model.changes / _extent(last)).max(axis=1)
    if (q := beyond.polished(last.q[speed.argmin()])) is None:
        return False
    rates = classify(beyond.balance.system, q[None])[0].eigenvalues.real
    leading = np.array([side.min(initial=np.inf) for side in (rates[rates > 0], -rates[rates < 0])])
    diverges = np.isfinite(leading).all() and (np.abs(leading * divergence - 1) < 0.5).any()
    return bool(diverges or (np.abs(last.q - q) / _extent(last)).max(axis=1).min() < _TOUCHES)


@dataclass(frozen=True, eq=False)
class Station(Place):
    """A place whose states are all known."""

    portrait: Portrait

    @property
    def fixed_points(self) -> FixedPoints:
        return self.portrait.fixed_points

    @cached_property
    def q(self) -> Array:
        return np.array([point.q for point in self.fixed_points]).reshape(-1, len(self.model.species))

    @cached_property
    def room(self) -> Array:
        """The distance from each point to the nearest other."""
        return np.array([np.delete(separation(self.q, q), k).min(initial=1.0) for k, q in enumerate(self.q)])

    def nearest(self, q: Array) -> tuple[int, float]:
        distances = separation(self.q, q)
        return (int(distances.argmin()), float(distances.min())) if len(self.q) else (-1, np.inf)

    def point_at(self, q: Array) -> FixedPoint | None:
        id, distance = self.nearest(q)
        return self.fixed_points[id] if distance < 2 * BLUR else None


class Links(NamedTuple):
    ids: dict[int, int]  # at the second value, for each id at the first that continues
    points: list[Continuation]  # of the first value's points, and back from those of the second's that nothing reached
    cycles: list[list[CycleContinuation]]  # the same for the cycles


def link(first: Station, second: Station, build: Builder, pieces: float = 1.0) -> Links:
    """With more than one piece, the way is taken in that many steps at least, to see what happens along it."""
    if bool(first.model.period) != bool(second.model.period):
        return Links(_across_onset(first, second), [], [[], []])
    links = Links(_obvious(first, second) if pieces <= 1 else {}, [], [[], []])
    ways: list[tuple[Station, Station, Container[int]]]  # with the ids at the start that are already linked
    ways = [(first, second, links.ids), (second, first, links.ids.values())]

    def join(start: Station, own: int, found: int) -> None:
        a, b = (own, found) if start is first else (found, own)
        if a not in links.ids and b not in links.ids.values():
            links.ids[a] = b

    for start, end, known in ways:
        links.points.append(carried := Continuation(build, start, start.fixed_points.points))
        unknown = np.array([k for k in range(len(start.q)) if k not in known], dtype=int)
        # Where branches merge, the one that passes straight through has needed the fewest steps.
        for k in sorted(carried.carry(unknown, start, end, pieces).tolist(), key=lambda k: (carried.steps[k], k)):
            if (found := end.point_at(carried.q[k])) is not None:
                join(start, k, found.id)
    # A value that lies on a fold has one point for the two branches, and it goes to the more stable.
    for (start, end, _), carried in zip(ways, links.points, strict=True):
        for ending in sorted(carried.endings, key=lambda ending: start.fixed_points[ending.point].unstable_directions):
            if (found := end.point_at(ending.q)) is not None and found.kind == Stability.NONHYPERBOLIC:
                join(start, int(ending.point), found.id)
    for (start, end, known), continued in zip(ways, links.cycles, strict=True):
        others = end.portrait.cycles.orbits
        for cycle in (cycle for cycle in start.portrait.cycles.orbits if cycle.id not in known):
            same = counterpart(cycle, others, HARDLY_MOVED) if pieces <= 1 else None
            if same is None:
                continued.append(carry(cycle, start, end, build))
                same = None if continued[-1].ending else counterpart(continued[-1].cycle, others, SAME_CYCLE)
            if same is not None:
                join(start, cycle.id, same.id)
    return links


def _across_onset(first: Station, second: Station) -> dict[int, int]:
    """Where the forcing sets in, points become orbits. Each goes on as the nearest one of its stability."""
    ours, theirs = first.portrait.states, second.portrait.states
    if not ours or not theirs:
        return {}
    apart = np.array([[separation(centre(a), centre(b)) for b in theirs] for a in ours])
    apart[np.not_equal.outer(*([state.unstable_directions for state in side] for side in (ours, theirs)))] = np.inf
    return {a: b for a, b in enumerate(apart.argmin(axis=1).tolist()) if apart[:, b].argmin() == a and apart[a, b] < 1}


def _obvious(first: Station, second: Station) -> dict[int, int]:
    """The points that have hardly moved, next to their distance from the others. In a fine sweep that is nearly all."""
    ids = {}
    for point in first.fixed_points:
        other, distance = second.nearest(point.q)
        if distance < np.inf and distance < 0.1 * min(first.room[point.id], second.room[other]):
            found = second.fixed_points[other]
            if (point.kind, point.unstable_directions) == (found.kind, found.unstable_directions):
                ids[point.id] = other
    return ids
