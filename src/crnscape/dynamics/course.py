"""The rate equations in time, with inputs and events: the mean of a large system, and on request its linear noise."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.course_noise import MOST_MEMORY, Moment, Noise
from crnscape.kernel.rosenbrock import Halt, Track, integrate
from crnscape.model.model import Model
from crnscape.model.system import System
from crnscape.model.tape import Op
from crnscape.model.timeline import EventFailure, Timeline

TOLERANCE = 1e-9
FLOOR, OVERDRAWN = 1e-10, 1e-6  # shares of the least initial amount, as in flow/equations.py
MOST_STEPS, MOST_STOPS = 2_000_000, 10_000  # of the integrator, and at switches and events
_CROWD, _INSTANT = 200, 1e-9  # so many stops within this share of the time will have no end
_STEPS = 100  # between two looks at the triggers
_SAMPLES, _PARTS, _ROUNDS = 8, 16, 10  # a trigger is sampled in each step, and a change is narrowed down in rounds
_MOST_CHANGES = 64  # that are narrowed down at once
_FAILURES: dict[int, str] = {
    Halt.FAR: "an amount grows without bound",
    Halt.NEGATIVE: "a rate law takes an amount below zero",
    Halt.BROKEN: "a rate is undefined, or changes too abruptly to follow",
}


@dataclass(frozen=True, eq=False)
class Course:
    """Rows are NaN from where it failed."""

    q: Array  # (times, species)
    variables: Array  # (times, variables)
    covariance: Array | None  # (times, species, species): that of q at V = 1. NaN if it is too much work
    firings: list[tuple[float, str]]  # when each event was carried out
    failure: str
    # (times,): how far each is from the nearest event, in standard deviations of that event's time at V = 1. Where
    # √V times this is small, some trajectories are past the event and some are not, and the linear noise fails.
    clearance: Array

    @property
    def complete(self) -> bool:
        return not self.failure


def course(model: Model, times: Array, start: Array | None = None, noise: bool = False) -> Course:
    """At these rising times, from `start` at time 0. A time at which an event happens has the state after it."""
    run = _Run(model, np.asarray(times, dtype=float), model.initial if start is None else start, noise)
    try:
        with np.errstate(all="ignore"):
            run.finish()
        failure = ""
    except EventFailure as error:
        failure = f"at time {run.t:.6g}, {error}"
    unknown = np.broadcast_to(np.nan, (*run.rows.shape, len(run.q))) if noise else None
    covariance, clearance = (run.noise.rows, run.noise.clearance) if run.noise else (unknown, run.times + np.inf)
    return Course(run.rows, run.variable_rows, covariance, run.firings, failure, clearance)


class _Run:
    def __init__(self, model: Model, times: Array, start: Array, noise: bool) -> None:
        self.line = line = Timeline(model, np.ones(len(start)))  # it then sees q unrounded, as the search does
        self.times, self.t, self.q, self.memory = times, 0.0, np.array(start, dtype=float), line.memory
        self.rows = np.full((len(times), len(self.q)), np.nan)
        self.variable_rows = np.full((len(times), len(model.variables)), np.nan)
        self.firings: list[tuple[float, str]] = []
        self.noise = Noise(model, times) if noise and len(self.memory) <= MOST_MEMORY else None
        self._least = min(self.q[self.q > 0], default=1.0)
        self._watched = np.array([*line.guards, *line.tape.comparisons(line.guards, [Op.SPECIES, Op.TIME])], dtype=int)
        self._reads_state = any(line.tape.reads(trigger, Op.SPECIES) for trigger in line.guards)
        self._steps = 0

    @property
    def variables(self) -> Array:
        return self.memory[: len(self.line.model.variables)]

    def finish(self) -> None:
        until, before = self.times[-1], (self.t, self.q)
        recent = deque([-np.inf], maxlen=_CROWD)
        for _ in range(MOST_STOPS):
            if self.t - recent[0] < _INSTANT * self.t and len(recent) == _CROWD:
                raise EventFailure("events follow each other ever faster, as when two of them share one threshold")
            recent.append(self.t)
            memory, q = self.memory.copy(), self.q.copy()
            actions, later = self.line.settle(self.t, until, self.q, self.memory)
            self.firings += [(self.t, self.line.model.events[a.event].name) for a in actions if a.is_done]
            if self.noise:
                self.noise.through_events(before, Moment(self.t, q, memory), actions, self.q, self.variables)
            self._write(self.times == self.t, self.q)
            if self.t >= until:
                return
            before = self._follow(min(later, until))
        raise EventFailure(f"there have been {MOST_STOPS:,} events and switches, which is the limit")

    def _write(self, rows: Mask, q: Array) -> None:
        self.rows[rows], self.variable_rows[rows] = q, self.variables

    def _follow(self, end: float) -> tuple[float, Array]:
        """Goes on to `end`, or to where a trigger changes. Returns a time and a state just before that."""
        model, n = self.line.model.between_events(self.variables), len(self.q)
        network = System.unreduced(model).compiled
        floor, lowest = np.full(n, FLOOR * self._least), np.full(n, -OVERDRAWN * self._least)
        for edge in self.line.pieces(self.t, end, self.variables)[1:]:
            step, last = (
                0.0,
                edge - max(4 * np.spacing(edge), 1e-200),
            )  # the laws at the edge are those of the next piece
            while self.t < edge:
                track, halt = Track(np.array([self.t]), Track.point(self.q).terms), int(Halt.TIME_UP)
                if self.t < last:
                    track, halt = integrate(
                        network, self.q, tolerance=TOLERANCE, far=np.full(n, 1e300), steps=_STEPS, time=self.t,
                        duration=last - self.t, first_step=step, stiffest=np.inf, floor=floor, lowest=lowest,
                    )  # fmt: skip
                if halt in (Halt.TIME_UP, Halt.RESTING):
                    track = Track(
                        np.append(track.t, edge), np.concatenate([track.terms, Track.point(track.q[-1]).terms])
                    )
                change = self._first_change(track)
                self._move_along(track, change[1] if change else track.t[-1], model)
                if change:
                    return change[0], track.at(np.array(change[0]))
                self._steps += len(track)
                if halt in _FAILURES or self._steps > MOST_STEPS:
                    raise EventFailure(
                        _FAILURES.get(halt, f"the rate equations have taken {MOST_STEPS:,} steps, the limit")
                    )
                step = track.t[-1] - track.t[-2]
        return float(np.nextafter(end, 0)), self.q.copy()

    def _move_along(self, track: Track, end: float, model: Model) -> None:
        passed = (self.times > self.t) & (self.times <= end)
        self._write(passed, track.at(self.times[passed]))
        if self.noise:
            self.noise.along(track, end, model)
        self.t, self.q = float(end), track.at(np.array(end))

    def _first_change(self, track: Track) -> tuple[float, float] | None:
        """Two close times between which a trigger first changes. Each comparison in it is narrowed down on its own, so
        that a trigger such as 5 < X < 5.1 is not stepped over."""
        if not self._reads_state or len(track) < 2:
            return None
        count = len(self.line.guards)
        known = self.memory[len(self.variables) :][:count] != 0
        t = np.interp(np.arange(_SAMPLES * (len(track) - 1) + 1) / _SAMPLES, np.arange(len(track)), track.t)
        t = np.union1d(t, t[0] + (t[1] - t[0]) * 0.25 ** np.arange(1, 12))  # an event may have left it at the threshold
        found = None
        for _ in range(_ROUNDS + 1):
            values = self.line.model.evaluate(self._watched, track.at(t), t, self.variables)
            changed = np.flatnonzero(((values[1:, :count] != 0) != known).any(axis=1))
            moves = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))[:_MOST_CHANGES]
            if changed.size:
                found, moves = (t[changed[0]], t[changed[0] + 1]), np.append(moves[moves < changed[0]], changed[0])
            if not moves.size:
                break
            t = np.unique(np.linspace(t[moves], t[moves + 1], _PARTS + 1))
        return found
