"""The least action at which a condition first holds: by a given time, or ever.

With unlimited time the way may lead from attractor to attractor, over saddles, and each relaxation is free. So the
least is a shortest path in the graph of the fixed points, whose last leg ends on the condition's surface.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.cycles.forced import forced_equations
from crnscape.dynamics.cycles.stroboscope import Stroboscope
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.fixed_points.find import find_fixed_points
from crnscape.dynamics.flow.follow import Flow
from crnscape.dynamics.flow.relax import relaxations
from crnscape.dynamics.scales import typical_amounts
from crnscape.dynamics.states import FixedPoint, Outcome, Stability
from crnscape.escapes.descent import Descended
from crnscape.escapes.ends import FIRST, SAME_POINT, End, RestingPoint, stand_in
from crnscape.escapes.forced.duration import HAS_EVENTS, Arrival, Departure, bent, flow_from, relaxing, system_from
from crnscape.escapes.forced.surface import Region, least_end
from crnscape.escapes.forced.timed import TIMED
from crnscape.escapes.guess import FirstGuess
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem, Unreachable, is_fixed
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.scheduler import Scheduler
from crnscape.escapes.solve import solve_escape
from crnscape.kernel.rosenbrock import Track
from crnscape.model.conditions import Condition
from crnscape.model.model import Model
from crnscape.model.system import System

ARRIVALS, PER_PERIOD, MOST_ARRIVALS = 12, 6, 60  # the times of arrival that are compared: in all, in a period, at most
BEST_ARRIVALS = 3  # of those, from which a path is solved
SIDE_SHARE = 0.25  # of the bound on the work, for each leg of a way
MOST_DOUBLINGS = 5  # of the horizon, where the rate equations never come to rest
MOST_LEGS = 40  # that are solved
SAMPLES = 8  # in each step of the integrator, at which the condition is tested

NO_WAY = Code("no_way_to_condition", Kind.FAILURE, "no path to the condition was found")
NEEDS_HORIZON = Code(
    "action_needs_duration", Kind.DOUBT, "what reads the time does not repeat, so the action needs a duration"
)
STILL_FALLING = Code("action_still_falling", Kind.FAILURE, "its action still falls with more time")
CUT_SHORT = Code("ways_cut_short", Kind.FAILURE, "there are too many ways over saddles to compare them all")


def passage_escape(
    model: Model,
    start: Array,
    condition: Condition,
    duration: float | None = None,
    options: EscapeOptions = EscapeOptions(),  # noqa: B008, as it is frozen
) -> Escape:
    """From the amounts `start` at t = 0 to where the condition holds, at any time up to `duration`.

    The action is 0 if the rate equations lead there. A numerical failure is a status, never an exception.
    """
    if condition.holds(start):
        return relaxing(np.zeros(1), start[None])
    if model.events or duration is None and (condition.reads_time or model.reads_time and not model.period):
        return Escape.without_path(Status.FAILED, len(start), HAS_EVENTS() if model.events else NEEDS_HORIZON())

    def escapes() -> Iterator[Escape | None]:
        passage = _Passage(_through(model, start), start, condition, duration, options)
        if not passage.system.dimension:
            raise Unreachable("no reaction can happen in this state")
        yield passage.ever() if duration is None else passage.by(duration)

    found = Scheduler(options).result(escapes(), len(start), NO_WAY())
    return replace(found, rivals=())


def _through(model: Model, start: Array) -> Model:
    """The model with the conserved totals of `start`."""
    system = live_system(model) if model.is_steady else System.of(model)
    if np.allclose(system.amounts(system.coordinates(start)), start, rtol=0, atol=SAME_POINT * start.max()):
        return model
    return model.at({f"initial.{name}": value for name, value in zip(model.species, start.tolist(), strict=True)})


def least(escapes: Iterable[Escape | None]) -> Escape | None:
    """One that did not converge counts only if it is clearly lower."""

    def rank(escape: Escape) -> float:
        return escape.action * (1 + TIMED.accepted * (escape.status is Status.UNCONVERGED))

    return min((escape for escape in escapes if escape and len(escape.t)), key=rank, default=None)


def followed_by(one: Escape, other: Escape) -> Escape:
    """Two legs as one path."""
    q, p, weights = (np.concatenate([getattr(one, name), getattr(other, name)]) for name in ("q", "p", "weights"))
    t, nep = np.append(one.t, one.t[-1] + other.t), np.append(one.nep, one.action + other.nep)
    status = Status.UNCONVERGED if Status.UNCONVERGED in (one.status, other.status) else Status.CONVERGED
    both = Escape(
        status, one.action + other.action, one.action_error + other.action_error, t, q, p, nep, weights,
        eom_defect=np.fmax(one.eom_defect, other.eom_defect), extinction=other.extinction,
        eom_coverage=np.fmin(one.eom_coverage, other.eom_coverage),
    )  # fmt: skip
    return both.noting(*one.diagnostics, *other.diagnostics)


@dataclass(frozen=True, eq=False)
class _Passage:
    model: Model
    start: Array
    condition: Condition
    duration: float | None
    options: EscapeOptions

    @cached_property
    def system(self) -> System:
        return self._system_from(self.start)

    def _system_from(self, q: Array) -> System:
        """What can happen from q, with the absent species and those that the condition reads as coordinates."""
        return system_from(
            self.model, q, np.where(self.condition.species, 1e-300 * np.sign(q), q), self.duration or 0.0
        )

    @cached_property
    def _leg_options(self) -> EscapeOptions:
        return replace(self.options, max_newton_steps=int(SIDE_SHARE * self.options.max_newton_steps) + 1)

    def by(self, horizon: float) -> Escape | None:
        """The time of arrival is a variable too, and the action may have a minimum at each pulse or season."""
        flow = flow_from(self.system, self.start, horizon)
        if free := self._for_free(flow):
            return free
        return least(self._arriving_by(region, flow, horizon) for region in self._regions(self.system))

    def _arriving_by(self, region: Region, flow: Track, horizon: float) -> Escape | None:
        period = self.model.period or inf
        even = np.linspace(0, horizon, ARRIVALS + 1)[1:]
        late = horizon - np.arange(0, min(horizon, 2 * period), period / PER_PERIOD) if period < inf else even
        near = flow.t[self.condition.margin(flow.q, flow.t).argmax()]
        times = np.unique(np.concatenate([even, late, self.model.breakpoints(0.0, horizon)[-MOST_ARRIVALS:], [near]]))
        times = times[times > 0]

        def guesses(t: float, only_late: bool) -> Iterator[FirstGuess]:
            for problem in self._problems(region, self.start, flow.at(np.array(t)), t, is_timed=True):
                yield from bent(problem, flow, t, self.options, only_late)

        costs = np.array([min((guess.estimate for guess in guesses(t, True)), default=inf) for t in times])
        is_dip = (costs <= np.append(inf, costs[:-1])) & (costs <= np.append(costs[1:], inf)) & (costs < inf)
        chosen = {horizon, *times[is_dip][costs[is_dip].argsort()][:BEST_ARRIVALS].tolist()}
        return least(self._to_surface(region, guesses(t, False), horizon) for t in sorted(chosen))

    def ever(self) -> Escape | None:
        if self.model.period:
            ending = Stroboscope(forced_equations(self.model)[0]).follow(self.start)
            return self._for_free(ending.track) or self._at_length(ending.t[-1])
        points = find_fixed_points(self.model, "search")
        branches = relaxations(self.model, points)
        ending = Flow(live_system(self.model), points.points, self.start).follow(self.start)
        if free := self._for_free(ending.track):
            return free
        if ending.outcome == Outcome.CYCLE:
            return self._at_length(ending.t[-1] / 4)

        ways: dict[int, Escape] = {}  # the cheapest so far to each fixed point that is still to be left
        found: list[Escape | None] = []

        def reach(id: int | None, before: Escape, leg: Escape | None) -> None:
            if id is not None and leg and len(leg.t) and (way := least([ways.get(id), followed_by(before, leg)])):
                ways[id] = way

        def exits(id: int | None) -> list[FixedPoint]:
            """The saddles of an attractor's basin, and the states of the condition in which a population is gone."""
            ends = {branch.saddle for branch in branches if branch.target == id is not None}
            return [
                p for p in points if p.id in ends or p.kind != Stability.STABLE and not p.q.all() and self._holds(p)
            ]

        here = relaxing(np.zeros(1), self.start[None])
        reach(ending.target, here, relaxing(ending.t, ending.q))
        if ending.target is None or not np.allclose(self.start, points[ending.target].q, rtol=SAME_POINT, atol=0):
            found.append(self._direct(self.start, ending.track))
            for point in exits(ending.target):
                reach(point.id, here, self._climb_from_start(point))
        done: set[int] = set()
        while pending := ways.keys() - done:
            point = points[min(pending, key=lambda id: (ways[id].action, id))]
            way, best = ways[point.id], least(found)
            if best and best.action <= way.action:
                break
            if len(done) == MOST_LEGS:
                return best and best.demoted(Status.UNCONVERGED, CUT_SHORT())
            done.add(point.id)
            if self._holds(point):
                found.append(way)
            elif own := [branch for branch in branches if branch.saddle == point.id and len(branch.t) > 1]:
                for branch in own:
                    track = Track(branch.t, np.pad(branch.q[:, None], ((0, 0), (0, 3), (0, 0))))
                    last = self._for_free(track) or self._direct(point.q, track)
                    found.append(last and followed_by(way, last))
                    reach(branch.target, way, down := relaxing(branch.t, branch.q))
                    if branch.outcome == Outcome.CYCLE and not (last and not last.action):
                        last = replace(self, start=branch.q[-1])._at_length(branch.t[-1] / 4)
                        found.append(last and followed_by(followed_by(way, down), last))
            if not self._holds(point) and (point.kind == Stability.STABLE or not way.action):
                found.append((last := self._direct(point.q)) and followed_by(way, last))
                for saddle in (saddle for saddle in exits(point.id) if saddle.id not in done):
                    returning = [(b.t, b.q) for b in branches if (b.saddle, b.target) == (saddle.id, point.id)]
                    reach(
                        saddle.id,
                        way,
                        solve_escape(self.model, point.q, saddle.q, self.options, *returning, prefactor=False),
                    )
        return least(found)

    def _at_length(self, horizon: float) -> Escape | None:
        """Where the rate equations go round and round: by ever later times, until the action stops falling."""
        found = self.by(horizon)
        for _ in range(MOST_DOUBLINGS):
            horizon *= 2
            if not found or not (later := self.by(horizon)):
                break
            gain, found = found.action - later.action, least([found, later]) or found
            if gain <= (self.options.tolerance or TIMED.accepted) * found.action / 2:
                return replace(found, action_error=found.action_error + max(gain, 0.0))
        return found and replace(found, action_error=found.action).demoted(Status.UNCONVERGED, STILL_FALLING())

    def _holds(self, point: FixedPoint) -> bool:
        return bool(self.condition.holds(point.q))

    def _for_free(self, track: Track) -> Escape | None:
        """The track until the condition first holds, if it does."""
        t = np.interp(np.arange(SAMPLES * (len(track) - 1) + 1) / SAMPLES, np.arange(len(track)), track.t)
        if len(track) < 2 or not (holds := self.condition.holds(track.at(t), t)).any():
            return None
        kept = track.thinned()[0]
        t = np.append(kept[kept < t[holds.argmax()]], t[holds.argmax()])
        return relaxing(t, track.at(t))

    def _regions(self, system: System) -> list[Region]:
        regions = (Region(system, self.condition, atoms) for atoms in self.condition.clauses)
        return [region for region in regions if not region.free.all()]

    def _problems(self, region: Region, start: Array, near: Array, t: float, is_timed: bool) -> Iterator[Problem]:
        """From the amounts `start` to each point of the region that is near the amounts `near`."""
        system = region.system
        origin, typical = system.coordinates(start), system.coordinates(typical_amounts(self.model))
        for x in region.nearest(system.coordinates(near), t, typical):
            x = np.where(region.free & (x <= 0), typical, x)
            first: End = Departure.at(system, origin)
            if not is_timed and is_fixed(self.model, start):
                first = RestingPoint(system, origin, FIRST, stand_in(origin, x))
            # With unlimited time, the loss of a population is an escape to a fixed point.
            if is_timed or system.drift(x)[x <= 0].all():
                yield Problem(system, first, Arrival.at(first, x, region.free, is_timed))

    def _direct(self, start: Array, flow: Track | None = None) -> Escape | None:
        """In any time, and by way of no fixed point. The `flow` from the start may come near the surface."""
        system = self._system_from(start)

        def guesses(region: Region) -> Iterator[Iterable[FirstGuess]]:
            nearest = 0
            if flow is not None:
                nearest = int(self.condition.margins(flow.q)[:, list(region.atoms)].min(axis=1).argmax())
                moved = np.abs(flow.q - flow.q[0]).sum(axis=1)
                if nearest in (0, len(flow) - 1):  # a flow that never turns is left before it comes to rest
                    nearest = int((moved < 0.9 * moved[-1]).sum())
            if flow is not None and nearest:
                for problem in self._problems(region, start, flow.q[nearest], 0.0, is_timed=False):
                    yield bent(problem, flow, flow.t[nearest], self.options)[:1]
            if flow is None or start.all() and not is_fixed(self.model, start):
                for problem in self._problems(region, start, start, 0.0, is_timed=False):
                    yield Descended(problem, self._leg_options, []).guesses()

        return least(
            self._to_surface(region, some, None) for region in self._regions(system) for some in guesses(region)
        )

    def _climb_from_start(self, saddle: FixedPoint) -> Escape | None:
        scheduler = Scheduler(self._leg_options, TIMED)

        def escapes() -> Iterator[Escape | None]:
            problem = Problem.between(self.model, self.start, saddle.q)
            problem = replace(problem, first=Departure.at(problem.system, problem.start))
            yield scheduler.solve(Descended(problem, self._leg_options, []).guesses())

        return scheduler.result(escapes(), len(self.start), NO_WAY())

    def _to_surface(self, region: Region, guesses: Iterable[FirstGuess], horizon: float | None) -> Escape | None:
        scheduler = Scheduler(self._leg_options, TIMED)
        minima = scheduler.minimise(guesses)
        return least(
            scheduler.judge(one.guess.name, *least_end(scheduler, region, one.path, horizon)) for one in minima
        )
