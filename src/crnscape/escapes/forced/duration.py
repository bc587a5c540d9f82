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
from crnscape.escapes.ends import FIRST, LAST, RESOLVED, SAME_POINT, End, FreePoint
from crnscape.escapes.forced.timed import TIMED, chart_of, edges_of, mesh_along
from crnscape.escapes.guess import FirstGuess
from crnscape.escapes.newton import Condition, Minimum, sizes_of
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
# A species that is absent at an end has this share of its amount there. It changes in proportion to the time from that
# end, so less would need elements that rounding blurs.
TRACE = 1e-11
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
    fading: Mask  # the coordinates that are absent at either end, or may be

    @classmethod
    def at(cls, first: End, x: Array, free: Mask, timed: bool) -> "Arrival":
        trace = TRACE * np.where(first.x > 0, first.x, _typical(first.system))
        return cls(first.system, x, LAST, np.where(x > 0, x, trace), free, timed, free | (first.x <= 0) | (x <= 0))

    @cached_property
    def condition(self) -> Condition:
        return Condition(self.free, np.zeros(len(self.x)), self.fading, self.timed)


class Departure(FreePoint):
    """The start of a path at any point."""

    @classmethod
    def at(cls, system: System, x: Array) -> "Departure":
        return cls(system, x, FIRST, np.where(x > 0, x, TRACE * _typical(system)))

    def momenta(self, x: Array, p: Array, minimum: Minimum, error: float) -> None:
        """While a species is a mere trace, the path is too cheap to be resolved. So p is held where it first is."""
        super().momenta(x, p, minimum, error)
        if not self.x.all():
            resolved = (x * sizes_of(self.system))[:, self.x <= 0].min(axis=1) > RESOLVED * error
            p[: resolved.argmax()] = p[max(resolved.argmax(), 1)]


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
    system, first, last, chart = problem.system, problem.first, problem.last, chart_of(problem)
    # The edges are graded towards both ends: down to the fastest mode, or to where a species is a mere trace.
    widths = _widths(problem, duration)
    early, late = (widths[-1] * (1.0 if end.x.all() else TRACE) / GRADED for end in (first, last))
    graded = duration * GRADED ** -np.arange(1, log(duration / min(early, late), GRADED))
    steps = flow.t[(early < flow.t) & (flow.t < duration)][::STEPS_PER_ELEMENT]
    even = [steps, np.linspace(0, duration, ELEMENTS + 1), graded[graded > early]]
    even.append(duration - graded[graded > max(late, TRACE * duration / GRADED**2)])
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
    for width in widths:
        count = 0 if only_late else min(ceil(duration / width), MOST_MIDDLES)
        for middle in np.linspace(duration, 0, count + 1).tolist():
            near = (middle + width * np.arange(-6, 7, 1.5)).clip(0, duration)
            edges = edges_of(system.model, _apart(np.concatenate([*even, near])))
            for is_factor in (False, True)[: 1 + bool(last.x.all())]:
                mesh = mesh_along(chart, edges, partial(x, middle, width, is_factor))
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
