"""The Poincaré map of a periodically forced model: following the rate equations from one period to the next."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.dynamics.balance import BILLION, WorkLimit
from crnscape.dynamics.cycles.basins import CAPTURE
from crnscape.dynamics.cycles.collocation import Orbit
from crnscape.dynamics.cycles.periodic import Periodic
from crnscape.dynamics.flow.equations import EARLY, ROUGH, Equations, joined
from crnscape.dynamics.flow.follow import Ending
from crnscape.dynamics.states import Outcome
from crnscape.kernel.rosenbrock import Halt, Track
from crnscape.model.model import Model

MOST_PERIODS = 12  # of the forcing, in one period of a subharmonic orbit
FEWEST_ELEMENTS = 8  # of an orbit, in one period of the forcing
CALL_STEPS = 30  # the Python around one call of the integrator, in its steps
WORK, PATIENCE = 20 * BILLION, 0.01  # in all, and the share of it for one trajectory
FIRST_LOOK = 4  # periods, after which a trajectory is first seen whether it closes. Each later look doubles them.
CLOSES = 0.05  # the relative gap at which an orbit is tried for
SAME = 1e-5  # the relative distance within which two orbits are one

_OUTCOMES: dict[int, Outcome] = {Halt.FAR: Outcome.UNBOUNDED, Halt.NEGATIVE: Outcome.OUTSIDE}


@lru_cache(maxsize=8)
def seasons(model: Model) -> Array:
    """The times from 0 to the period between which the rates are smooth."""
    assert model.period
    return spaced(np.concatenate([[0.0, model.period], model.breakpoints(0.0, model.period)]))


def spaced(fixed: Array, optional: Array | None = None) -> Array:
    """The distinct times of `fixed`, sorted, and those `optional` ones within them that would leave no sliver."""
    fixed = np.sort(fixed)
    fixed = fixed[np.append(np.diff(fixed) > 1e3 * EARLY * np.ptp(fixed), True)]
    if optional is None or len(optional := np.unique(optional)) < 2:
        return fixed
    after = fixed.searchsorted(optional).clip(1, len(fixed) - 1)
    room = np.minimum(optional - fixed[after - 1], fixed[after] - optional)
    return np.union1d(fixed, optional[room > np.gradient(optional) / 4])


def turns(orbit: Orbit) -> int:
    """How many periods of the forcing a forced orbit takes."""
    return round(orbit.period / (orbit.system.model.period or np.inf))


class Stroboscope:
    """It keeps each periodic orbit that is found, and numbers them in that order."""

    def __init__(self, equations: Equations, cycles: tuple[Periodic, ...] = ()) -> None:
        self.equations, self.seasons = equations, seasons(equations.system.model)
        self.period = float(self.seasons[-1])
        self.cycles: list[Periodic] = []
        self.neutral = False  # whether an orbit was met that is not isolated
        self.work = WorkLimit(WORK)
        self._points = np.empty((0, len(equations.system.offset)))  # of the orbits, at phase 0
        self._owners: Indices = np.empty(0, dtype=int)
        for cycle in cycles:
            self.add(cycle)

    def points(self, cycle: Periodic) -> Array:
        """(periods, species): the orbit's points of the Poincaré map."""
        return cycle.orbit.amounts(self.period * np.arange(turns(cycle.orbit), dtype=float))

    def add(self, cycle: Periodic | None) -> int | None:
        """The number of an orbit, new or not. None for one that is neutral, or has all but lost a species."""
        if cycle is None or not self.equations.system.model.admits(cycle.q).all() or cycle.orbit.x.min() < 0:
            return None
        if ((cycle.swing > 0) & (cycle.q.max(axis=0) < SAME**2 * self.equations.smallest)).any():
            return None
        orbit = cycle.orbit
        if orbit.system.derivatives(orbit.x, t=orbit.times).H_p[..., orbit.absent].any():
            return None  # collocation keeps out a species that the guess lacks, even if some season makes it
        if cycle.floquet.is_neutral:
            self.neutral = True
            return None
        points = self.points(cycle)
        gaps = (np.abs(self._points - points[0]) / (self._points + points[0] + 1e-300)).max(axis=1)
        if (gaps < SAME).any():
            return int(self._owners[gaps.argmin()])
        self._points = np.vstack([self._points, points])
        self._owners = np.append(self._owners, np.full(len(points), len(self.cycles)))
        self.cycles.append(cycle)
        scales = self.equations.scale(self._points)
        apart = (np.abs(self._points - self._points[:, None]) / scales[:, None]).max(axis=2)
        self._radii = scales * np.minimum(CAPTURE, 0.03 * apart.min(axis=1, where=apart > 0, initial=np.inf))[:, None]
        return len(self.cycles) - 1

    def follow(self, start: Array, time: float = 0.0, tolerance: float = ROUGH, looks: bool = True) -> Ending:
        """From `start` at this time, to the orbit that it leads to. With `looks`, that may be a new one."""
        tracks, limit = [Track(np.array([time]), Track.point(start).terms)], self.work.left - PATIENCE * WORK
        first = int(time / self.period + 1e3 * EARLY)
        for count in range(1, BILLION):
            halt = self._turn(tracks, (first + count - 1) * self.period, tolerance)
            if halt != Halt.TIME_UP:
                return Ending(_OUTCOMES.get(halt, Outcome.UNRESOLVED), joined(tracks))
            is_last = self.work.left < max(limit, 0)
            is_due = count >= FIRST_LOOK and not count & (count - 1) and not self._is_near(tracks[-1].q[-1])
            if looks and (is_last or is_due):
                tracks = [joined(tracks)]
                closing = self.close(tracks[0])
                if (
                    is_last
                    and closing is not None
                    and self.cycles[closing].is_stable
                    and self._is_near(tracks[0].q[-1])
                ):
                    return Ending(Outcome.CYCLE, tracks[0], closing)  # a slow approach has to do
            if (target := self._arrival(tracks[-1].q[-1], start)) is not None:
                return Ending(Outcome.CYCLE, joined(tracks), target)
            if is_last:
                break
        return Ending(Outcome.UNRESOLVED, joined(tracks), is_running=True)

    def close(self, track: Track) -> int | None:
        """The orbit near the last whole periods of a track, if it comes back to about where it was."""
        end = np.floor(track.t[-1] / self.period + 1e3 * EARLY)
        periods = np.arange(min(MOST_PERIODS, end - np.ceil(track.t[0] / self.period)) + 1)
        q = track.at((end - periods) * self.period)
        gaps = (np.abs(q[1:] - q[:1]) / (q[1:] + q[:1] + self.equations.floor)).max(axis=1, initial=0.0)
        if not (gaps < CLOSES).any():
            return None
        count = int((gaps <= min(2 * gaps.min() + SAME, CLOSES)).argmax()) + 1
        begin = (end - count) * self.period
        steps = track.t[track.t >= begin][::2] - begin
        return self.add(self.near(count, lambda t: track.at(begin + t), steps))

    def near(self, count: int, amounts: Callable[[Array], Array], edges: Array) -> Periodic | None:
        """The orbit of `count` periods that Newton's method reaches from `amounts(t)`, which these `edges` resolve."""
        even = spaced(self.seasons, np.linspace(0, self.period, FEWEST_ELEMENTS + 1))
        edges = spaced((even + self.period * np.arange(count)[:, None]).ravel(), edges)
        self.work.spend(100 * (len(edges) + 10 * CALL_STEPS) * self.equations.balance.step_cost)
        return Periodic.near(Orbit.along(self.equations, edges, amounts))

    def _turn(self, tracks: list[Track], origin: float, tolerance: float) -> int:
        """Adds the rest of the period that begins at `origin`."""
        now, cost = max(tracks[-1].t[-1] - origin, 0.0), self.equations.balance.step_cost
        edges = np.append(now, self.seasons[self.seasons > now])
        more, halt = self.equations.across(tracks[-1].q[-1], edges, int(PATIENCE * WORK / cost) + 1, tolerance)
        self.work.spend((len(more) + CALL_STEPS * len(edges)) * cost)
        if len(more) > 1:
            tracks.append(Track(more.t[1:] + origin, more.terms[1:]))
        return halt

    def _is_near(self, q: Array) -> bool:
        """Whether a stable orbit is so near that q is likely to reach it before collocation finds it again."""
        owners = self._owners[(np.abs(q - self._points) <= 2 * CLOSES * (q + self._points)).all(axis=1)]
        return any(self.cycles[owner].is_stable for owner in owners)

    def _arrival(self, q: Array, start: Array) -> int | None:
        """The orbit that q has reached at phase 0. One that could be invaded holds only what has no invader."""
        if not len(self._points):
            return None
        for owner in self._owners[(np.abs(q - self._points) <= self._radii).all(axis=1)].tolist():
            cycle = self.cycles[owner]
            if cycle.is_stable:
                return int(owner)
            if (np.abs(cycle.floquet.multipliers_within) < 1).all():
                system, seeds = cycle.orbit.system, cycle.floquet.seeds
                if not system.coordinates(q + start)[seeds].any():
                    return int(owner)
        return None
