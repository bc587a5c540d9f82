"""An escape that begins or ends on a cycle, and its first guesses. docs/cycles.md explains the method.

A poor guess can end in a minimum that is a thousand times too high, so several are always tried.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.cycles.basins import EDGE_STEPS, PATIENCE, Basins
from crnscape.dynamics.cycles.periodic import Periodic
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.flow.edge import along_edge
from crnscape.dynamics.flow.equations import Equations
from crnscape.dynamics.states import Cycle, Cycles, FixedPoint, FixedPoints, Outcome
from crnscape.escapes import spiral
from crnscape.escapes.candidate import Route
from crnscape.escapes.cycles.near_cycle import NearCycle, NearPoint, Perturbation
from crnscape.escapes.cycles.prefactor import cycle_prefactor
from crnscape.escapes.ends import FIRST, LAST, Boundary, FreePoint, stand_in
from crnscape.escapes.filters import interpolate
from crnscape.escapes.guess import MOST_GUESSES, FirstGuess, declines
from crnscape.escapes.mesh import Leg
from crnscape.escapes.meshing import divide
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.scheduler import WITH_CYCLES, Scheduler
from crnscape.kernel.rosenbrock import Stops, Track
from crnscape.model.model import Model
from crnscape.model.system import System

NO_GUESS = Code("no_path_with_cycle", Kind.FAILURE, "no path to or from the cycle was found")

LINEAR = 3e-4  # in amplitudes: nearer to the cycle than this, a path's action is lost in rounding
# A path of many turns gets more than `max_elements`. An element's memory goes as the dimension squared, so the factor
# is 1 at the dimension ROOMY, and keeps within these bounds.
ROOMY, ROOM = 5, (0.1, 1.6)

OVER_EDGE, DIRECT = 3, 2  # how many guesses of each kind are made
EDGE_ROUNDS = 12
FARTHEST = 6.0  # e-folds of any amount, out to which the edge of the basin is looked for
ARRIVED = 0.05  # of the least distance between the two states
STEPS_PER_ELEMENT = 2  # of the integrator
OFFSET = 1e-4  # in amplitudes: how near to an unstable cycle its relaxation begins
NEAREST_PHASES = 6  # from which a point is aimed at
SCARCE = 0.1  # of its least amount on the cycle: a species that is absent at that point is first brought down to this


def cycle_escape(
    model: Model, points: FixedPoints, cycles: Cycles, start: int, goal: int, options: EscapeOptions
) -> Escape:
    """The path of least action between the states with these ids. A numerical failure is a status."""
    scheduler = Scheduler(_roomy(model, options), WITH_CYCLES, cycle_prefactor)
    pair = StatePair(model, points, cycles, start, goal, scheduler.options.max_elements)

    def escapes() -> Iterator[Escape | None]:
        yield scheduler.solve(islice(_to_extinction(pair) if pair.dying.any() else _across_basin(pair), MOST_GUESSES))

    return scheduler.result(escapes(), len(model.species), NO_GUESS())


def near_cycle(
    model: Model, points: FixedPoints, cycles: Cycles, start: int, system: System, options: EscapeOptions
) -> NearCycle:
    """The linearisation about the stable cycle with the id `start`, in the coordinates of this system."""
    pair = StatePair(model, points, cycles, start, start, _roomy(model, options).max_elements)
    cycle = pair.state(start)
    assert isinstance(cycle, Cycle)
    return NearCycle(Periodic.of(pair.equations, cycle, system), pair.most)


def _roomy(model: Model, options: EscapeOptions) -> EscapeOptions:
    room = np.clip((ROOMY / live_system(model).dimension) ** 2, *ROOM)
    return replace(options, max_elements=int(room * options.max_elements))


def within_linear_range(source: NearCycle, x: Array) -> Escape | None:
    """The linearisation's answer for a point that is all but on the cycle, as a path of two points."""
    orbit = source.cycle.orbit
    if not x.all() or orbit.distance(orbit.system.amounts(x)[None])[0] > 100 * LINEAR:
        return None
    beside = source.beginning_beside(x)
    distance = np.abs((x - beside.places[0]) / orbit.units.min(axis=0)).max()
    if distance > LINEAR:
        return None
    p = np.array([0 * x, beside.hessian(0) @ (x - beside.places[0])])
    action, q = float(p[1] @ (x - beside.places[0]) / 2), orbit.system.amounts(np.array([beside.places[0], x]))
    error = 10 * distance * action  # the next term of the action is cubic
    t, nep = np.array([0.0, orbit.period]), np.array([0.0, action])
    return Escape(Status.CONVERGED, action, error, t, q, orbit.system.momenta(p), nep, np.zeros(2))


@dataclass(frozen=True, eq=False)
class StatePair:
    """Two states, of which one at least is a cycle, on the smallest system that holds a path between them."""

    model: Model
    points: FixedPoints
    cycles: Cycles
    start: int  # the ids of the two states
    goal: int
    most: int  # elements of a mesh

    def state(self, id: int) -> FixedPoint | Cycle:
        return self.points[id] if id < len(self.points) else self.cycles.orbits[id - len(self.points)]

    @cached_property
    def first(self) -> Array:
        """(rows, species): the amounts at the start: one row for a point, and many for a cycle."""
        return np.atleast_2d(self.state(self.start).q)

    @cached_property
    def last(self) -> Array:
        return np.atleast_2d(self.state(self.goal).q)

    @cached_property
    def equations(self) -> Equations:
        known = np.array([*(point.q for point in self.points), self.last[0], self.first[0]])
        return Equations(live_system(self.model), known)

    @cached_property
    def basins(self) -> Basins:
        cycles = [Periodic.of(self.equations, cycle) for cycle in self.cycles.orbits]
        return Basins(self.equations, self.points.points, cycles)

    @cached_property
    def system(self) -> System:
        """Raises `Unreachable` if no reactions lead from the one state to the other."""
        return Problem.between(self.model, self.first[0], self.last[0]).system

    @cached_property
    def dying(self) -> Mask:
        """(d,): the coordinates that go to zero."""
        return np.asarray(~self.system.coordinates(self.last).any(axis=0))

    @cached_property
    def source(self) -> NearCycle | NearPoint:
        return self._near(self.state(self.start))

    @cached_property
    def target(self) -> NearCycle | NearPoint:
        """Only if nothing dies out."""
        return self._near(self.state(self.goal))

    def logs(self, q: Array) -> Array:
        """ln x at the amounts q."""
        return np.log(self.system.coordinates(np.maximum(q, self.equations.floor)))

    def _near(self, state: FixedPoint | Cycle) -> NearCycle | NearPoint:
        if isinstance(state, Cycle):
            return NearCycle(Periodic.of(self.equations, state, self.system), self.most)
        x = self.system.coordinates(state.q)
        return NearPoint(self.system, x, FIRST, x, self.most)


def _across_basin(pair: StatePair) -> Iterator[FirstGuess]:
    """To a saddle or an unstable cycle, the more promising first.

    A climb of many turns is a spiral guess. The others leave the attractor as its linearisation would. The best of
    those stop at the edge of the basin, and let the rate equations carry them along it, which costs nothing.
    """
    yield from _spirals(pair)
    towards = sorted(pair.source.perturbations_to(pair.target.places), key=lambda kick: kick.cost)
    _perturbed(pair, towards[0], None)  # raises `TooManyTurns` before any edge is tracked
    yield from islice(_over_edge(pair, [*pair.source.perturbations(), *towards[:4]]), OVER_EDGE)
    for kick in towards[:DIRECT]:
        yield _perturbed(pair, kick, None)


def _guess(name: str, pair: StatePair, first: int, leg: Leg, last: int) -> FirstGuess:
    ends = pair.source.end(FIRST, first), pair.target.end(LAST, last)
    return FirstGuess(name, Problem(pair.system, *ends), divide(leg.mesh()))


def _spirals(pair: StatePair) -> Iterator[FirstGuess]:
    source, target = pair.source, pair.target
    if not isinstance(target, NearCycle):
        return
    for start in (target.cycle.beside(sign * OFFSET) for sign in (1, -1)):
        ending = pair.basins.run(start, spiral.STEPS_PER_ELEMENT * pair.most, tolerance=spiral.TOLERANCE)
        if ending.target == pair.start and (leg := spiral.reversed_turns(ending.track, pair.logs)):
            first, departure = source.departing(np.exp(leg.logs[0, 0]))
            last, arrival = target.bridge(np.exp(leg.logs[-1, -1]), 1.0)
            yield _guess("spiral of reversed turns", pair, first, departure + leg + arrival, last)


def _reached(pair: StatePair, kick: Perturbation) -> Array:
    return pair.system.amounts(pair.source.places[kick.place] * np.exp(kick.offset))


def _perturbed(pair: StatePair, kick: Perturbation, track: Track | None) -> FirstGuess:
    """Out along the perturbation, on along the track if there is one, and from there to the target."""
    first, leg = pair.source.leaving(kick)
    if track is not None and len(track) > 1:
        steps = np.linspace(0, len(track) - 1, len(track) // STEPS_PER_ELEMENT + 2).round().astype(int)
        leg += Leg.along(np.unique(track.t[steps]), lambda t: pair.logs(track.at(t)))
    last, arrival = pair.target.arriving(np.exp(leg.logs[-1, -1]))
    name = f"perturbation at place {kick.place}" + ("" if track is None else ", along the edge of the basin")
    return _guess(name, pair, first, leg + arrival, last)


def _over_edge(pair: StatePair, kicks: list[Perturbation]) -> Iterator[FirstGuess]:
    source, target = np.log(pair.source.places), np.log(pair.target.places)
    apart = _distances(source[:: 1 + len(source) // 200], target).min()
    unit = apart * np.maximum(pair.first.mean(axis=0), pair.equations.floor)
    brackets = [found for kick in kicks if (found := _to_edge(pair, kick, apart))]
    for inside, outside in sorted(brackets, key=lambda both: both[0].cost + both[1].cost):
        ends = _reached(pair, inside), _reached(pair, outside)
        for edge in islice(along_edge(pair.basins.settle, pair.start, *ends, unit), EDGE_ROUNDS):
            logs = pair.logs(edge.q)
            arrived = _distances(logs, target) < ARRIVED * apart
            if arrived.any():
                kick = outside._replace(offset=logs[0] - source[outside.place])
                yield _perturbed(pair, kick, edge[: int(arrived.argmax()) + 1])
                break


def _distances(logs: Array, ring: Array) -> Array:
    """From each point to the closed curve through the points of `ring`."""
    least = np.full(len(logs), np.inf)
    for corner, chord in zip(ring, np.roll(ring, -1, axis=0) - ring, strict=True):
        along = np.clip((logs - corner) @ chord / (chord @ chord + 1e-300), 0, 1)
        least = np.minimum(least, np.linalg.norm(logs - corner - along[:, None] * chord, axis=1))
    return least


def _to_edge(pair: StatePair, kick: Perturbation, apart: float) -> tuple[Perturbation, Perturbation] | None:
    """Two strengths of a perturbation, a few percent apart, from which the system does and does not return."""
    kick = kick.times(1 / np.linalg.norm(kick.offset))

    def returns(strength: float) -> bool | None:
        q = _reached(pair, kick.times(strength))
        if not ((q >= 0).all() and pair.model.admits(q)):
            return None
        ending = pair.basins.run(q, EDGE_STEPS, tolerance=1e-5)
        return ending.target == pair.start if ending.outcome != Outcome.OUTSIDE else None

    low, high = 0.0, apart / 2
    while verdict := returns(high):
        low, high = high, 1.6 * high
        if high > FARTHEST:
            return None
    for _ in range(20):
        if high - low < 0.03 * high:
            break
        middle = (low + high) / 2
        if at_middle := returns(middle):
            low = middle
        else:
            high, verdict = middle, at_middle
    return None if verdict is None else (kick.times(low), kick.times(high))


@dataclass(frozen=True, eq=False)
class BoundaryCycle(Boundary):
    """The survivors relax to a cycle."""

    pair: StatePair

    @cached_property
    def seeds(self) -> Mask:
        cycle = self.pair.state(self.pair.goal)
        assert isinstance(cycle, Cycle)
        return Periodic.of(self.pair.equations, cycle, self.system).floquet.seeds

    def completed(self, escape: Escape) -> Escape | None:
        pair = self.pair
        gate = Stops(pair.basins.stop(pair.goal)[None], boxes=0)
        track, reason = pair.equations.run(np.maximum(escape.q[-1], 0.0), PATIENCE, gate)
        if reason < 0:
            return None
        t, q = track.thinned()
        q[-1, ~pair.last.any(axis=0)] = 0
        return escape.then_relaxing(t[1:], q[1:])


def _to_extinction(pair: StatePair) -> Iterator[FirstGuess]:
    """A steady decline from each phase of the source, at the pace that is cheapest there. The cheapest come first."""
    system, source = pair.system, pair.source
    x = system.coordinates(pair.last[0])
    ends = system, x, LAST, stand_in(x, source.places.min(axis=0))
    last = BoundaryCycle(*ends, pair) if len(pair.last) > 1 else Boundary(*ends)
    trough, found = int(source.places[:, last.seeds].sum(axis=1).argmin()), []
    for place in dict.fromkeys([trough, *(source.tried if isinstance(source, NearCycle) else ())]):
        guesses = sorted(declines(Problem(system, source.end(FIRST, place), last)), key=FirstGuess.action)
        kept = guesses[:1] if isinstance(source, NearCycle) else guesses
        found += [replace(guess, name=f"{guess.name} from place {place}") for guess in kept]
    yield from sorted(found, key=FirstGuess.action)


def guesses_to_point(source: NearCycle, x: Array) -> Iterator[FirstGuess]:
    """The linearisation's ways to the point from several phases of the cycle, the cheapest first."""
    system, least = source.cycle.orbit.system, source.places.min(axis=0)
    last, aim = FreePoint(system, x, LAST, stand_in(x, least)), np.where(x > 0, x, SCARCE * least)
    kicks, found = sorted(source.perturbations_to(aim[None]), key=lambda kick: float(kick.offset @ kick.offset)), []
    for kick in kicks[:NEAREST_PHASES]:
        first, leg = source.leaving(kick)
        if not x.all():
            t, tail = last.approached(Route(np.array([0.0, leg.durations[-1]]), np.array([aim, x])))
            leg += Leg.along(np.unique(t), lambda times: interpolate(times, t, np.log(tail)))  # noqa: B023
        problem = Problem(system, source.end(FIRST, first), last)
        found.append(FirstGuess(f"perturbation at place {kick.place}", problem, divide(leg.mesh())))
    yield from sorted(found, key=FirstGuess.action)
