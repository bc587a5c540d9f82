"""The path of least action in a given time, between any two points. The rates may read the time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, inf, log

import numpy as np
from scipy.special import expit

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.flow.equations import Equations
from crnscape.dynamics.flow.follow import MAX_STEPS, TOLERANCE
from crnscape.dynamics.scales import typical_amounts
from crnscape.escapes.ends import FIRST, LAST, SAME_POINT, End, FreePoint, stand_in
from crnscape.escapes.forced.timed import TIMED, edges_of, mesh_along
from crnscape.escapes.guess import FirstGuess
from crnscape.escapes.newton import Condition, Minimum
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import SAME_TOTAL, Problem, Unreachable
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.scheduler import Scheduler, TooManyTurns
from crnscape.kernel.rosenbrock import Track
from crnscape.model.model import Model
from crnscape.model.structure import scope
from crnscape.model.system import System

ELEMENTS = 16  # of even length, in a first mesh
STEPS_PER_ELEMENT = 4  # of the integrator, which shows where the rate equations need more
SECTORS = 4  # of the time, in each of which the cheapest guess is solved
WIDTH_RATIO, MOST_WIDTHS, MOST_MIDDLES = 4.0, 7, 16  # of the stretch in which a guess leaves the rate equations
# A species that is gone at the end keeps this share of its amount. It vanishes in proportion to the time that is left,
# which rounding blurs. One that is absent at the start grows from far less.
LAST_TRACE = 1e-11
GRADED = 3.0  # the ratio of the durations of elements, next to such an end

NO_GUESS = Code(
    "no_timed_guess",
    Kind.FAILURE,
    "no first guess has a finite action: each needs a reaction that cannot occur in time",
)
HAS_EVENTS = Code("action_with_events", Kind.DOUBT, "a model with events has no path of least action here")


@dataclass(frozen=True, eq=False)
class Arrival(FreePoint):
    """The end of a path at any point, in a given time if it is `timed`. The `free` coordinates may end anywhere."""

    free: Mask
    timed: bool

    @classmethod
    def at(cls, first: End, x: Array, free: Mask, timed: bool) -> "Arrival":
        trace = LAST_TRACE * np.where(first.x > 0, first.x, _typical(first.system))
        return cls(first.system, x, LAST, np.where(x > 0, x, trace), free, timed)

    @cached_property
    def condition(self) -> Condition:
        return Condition.held(len(self.x))._replace(free=self.free, timed=self.timed)


class Departure(FreePoint):
    """The start of a path at any point."""

    @classmethod
    def at(cls, system: System, x: Array) -> "Departure":
        return cls(system, x, FIRST, stand_in(x, _typical(system)))

    def momenta(self, x: Array, p: Array, minimum: Minimum, error: float) -> None:
        """The force on a mere trace is lost in rounding."""
        super().momenta(x, p, minimum, error)
        p[0] = p[0] if self.x.all() else p[1]


def _typical(system: System) -> Array:
    return system.coordinates(typical_amounts(system.model))


def system_from(model: Model, start: Array, amounts: Array, duration: float = 0.0) -> System:
    """With the jumps that can happen from `start` within the `duration`. The least of `amounts` are its coordinates."""
    moments, q, active = [model], start, np.zeros(len(model.jumps), dtype=bool)
    if model.reads_time and not model.period:
        edges = edges_of(model, np.linspace(0, duration, ELEMENTS + 1))
        moments = [model.frozen(t) for t in (edges[1:] + edges[:-1]) / 2]
    for moment in moments:
        present, jumps = scope(moment, q)
        q, active = np.where(present & (q == 0), typical_amounts(moment), q), active | jumps
    return System.of(model, start, amounts=amounts, active=active)


def flow_from(system: System, start: Array, duration: float) -> Track:
    """The rate equations from the amounts `start` at t = 0, as far as they can be followed."""
    edges = np.unique(np.concatenate([[0.0, duration], system.model.breakpoints(0.0, duration)]))
    return Equations(system, np.array([start, 0 * start])).across(start, edges, MAX_STEPS, TOLERANCE)[0]


def relaxing(t: Array, q: Array) -> Escape:
    """A stretch of the rate equations, which costs nothing."""
    zero = np.zeros(len(t))
    return Escape(Status.CONVERGED, 0.0, 0.0, t, q, np.zeros(q.shape), zero, zero)


def timed_escape(model: Model, start: Array, end: Array, duration: float, options: EscapeOptions) -> Escape:
    """From the amounts `start` at t = 0 to `end` at t = `duration`. A numerical failure is a status."""
    scheduler = Scheduler(options, TIMED)

    def escapes() -> Iterator[Escape | None]:
        system = system_from(model, start, np.minimum(start, end), duration)
        if not np.allclose(system.amounts(system.coordinates(end)), end, rtol=0, atol=SAME_TOTAL * (start + end).max()):
            raise Unreachable("the reactions that can occur in that time do not lead from the one point to the other")
        flow = flow_from(system, start, duration)
        if (np.abs(flow.at(np.array(duration)) - end) <= SAME_POINT * end).all():
            yield relaxing(t := np.union1d(flow.thinned()[0][:-1], duration), flow.at(t))
        x = system.coordinates(end)
        first = Departure.at(system, system.coordinates(start))
        problem = Problem(system, first, Arrival.at(first, x, np.zeros(len(x), dtype=bool), True))
        yield scheduler.solve(bent(problem, flow, duration, options))

    return scheduler.result(escapes(), len(start), NO_GUESS())


def bent(
    problem: Problem, flow: Track, duration: float, options: EscapeOptions, only_late: bool = False
) -> list[FirstGuess]:
    """First guesses that leave the rate equations for the end along a logistic curve, the cheapest first.

    They do so at any time, or `only_late`. Each is tried as a sum with the flow, and as a factor on it.
    """
    system, first, last = problem.system, problem.first, problem.last
    steps = flow.t[flow.t < duration][::STEPS_PER_ELEMENT]
    graded = duration * GRADED ** -np.arange(1, 8 - log(LAST_TRACE, GRADED) * 1.2)
    even = [steps, np.linspace(0, duration, ELEMENTS + 1), graded[: 0 if first.x.all() else None]]
    even.append(duration - graded[(graded > LAST_TRACE * duration / GRADED) & (not last.x.all())])
    if len(steps) + len(edges_of(system.model, np.array([0, duration]))) > options.max_elements:
        raise TooManyTurns

    def on_flow(t: Array) -> Array:
        return np.maximum(system.coordinates(flow.at(t)) + (first.inner - first.x), np.finfo(float).tiny)

    def x(middle: float, width: float, is_factor: bool, t: Array) -> Array:
        left = expit((middle - t) / width) - expit((middle - duration) / width)
        left = (left / left.flat[0])[..., None]
        path = on_flow(t)
        moved = path * (last.inner / path[-1, -1]) ** (1 - left) if is_factor else left * path + (1 - left) * last.inner
        return np.where(last.condition.free, path, moved)

    best: dict[int, FirstGuess] = {}
    for width in _widths(problem, duration):
        count = 0 if only_late else min(ceil(duration / width), MOST_MIDDLES)
        for middle in np.linspace(duration, 0, count + 1).tolist():
            near = (middle + width * np.arange(-6, 7, 1.5)).clip(0, duration)
            edges = edges_of(system.model, _apart(np.concatenate([*even, near])))
            for is_factor in (False, True)[: 1 + bool(last.x.all())]:
                mesh = mesh_along(problem.chart, edges, partial(x, middle, width, is_factor))
                name = f"leaving the rate equations at t = {middle:.3g}, within {width:.3g}"
                guess, sector = FirstGuess(name, problem, mesh), round((SECTORS - 1) * middle / duration)
                if (action := guess.action()) < (best[sector].estimate if sector in best else inf):
                    best[sector] = replace(guess, estimate=action)
    return sorted(best.values(), key=lambda guess: guess.estimate)


def _widths(problem: Problem, duration: float) -> list[float]:
    """From the whole duration down to the fastest time scale at either end."""
    slopes = problem.system.derivatives([problem.first.inner, problem.last.inner], t=np.array([0, duration])).H_px
    folds = max(duration * np.nan_to_num(np.abs(slopes.diagonal(axis1=1, axis2=2)), posinf=0.0).max(), WIDTH_RATIO)
    return np.geomspace(duration, duration / folds, min(ceil(log(folds, WIDTH_RATIO)) + 1, MOST_WIDTHS)).tolist()


def _apart(edges: Array) -> Array:
    """Sorted, without those that would leave a sliver between two far longer elements."""
    edges = np.unique(edges)
    gaps = np.diff(edges)
    slivers = np.flatnonzero(GRADED**2 * gaps < np.minimum(np.append(inf, gaps[:-1]), np.append(gaps[1:], inf)))
    return np.delete(edges, np.minimum(slivers + 1, len(gaps) - 1))
