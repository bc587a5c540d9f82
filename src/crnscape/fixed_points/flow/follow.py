"""Following the rate equations from one point, until it is clear where they lead."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA

from crnscape.arrays import Array, Indices
from crnscape.fixed_points.classify import conditioning, slopes
from crnscape.fixed_points.closeness import separation
from crnscape.fixed_points.flow.recurrence import closes, spirals_in
from crnscape.fixed_points.newton.balance import Balance
from crnscape.fixed_points.newton.polish import newton_step
from crnscape.fixed_points.result import FixedPoint, Kind, Outcome
from crnscape.fixed_points.scales import typical_amounts
from crnscape.model.system import System

CLOSE = 1e-5  # a path begins and ends this near a fixed point, relative to the distance from that point to the next
TOLERANCE = 1e-8
FAR = 1e12  # times the largest amount at any fixed point, is infinity
TRACE = 1e-40  # of a species' least amount at any fixed point: less than a molecule, in a system of any size
MAX_STEPS = 40_000
POINTS = 200  # kept of a path, unless it has many turns


class Trace(NamedTuple):
    target: int | None
    outcome: Outcome
    t: Array
    q: Array


class Flow:
    """The rate equations among known fixed points. Distances are relative to each species' own amount."""

    def __init__(self, system: System, points: Sequence[FixedPoint], *visited: Array) -> None:
        model, species = system.model, len(system.offset)
        self.system, self.points, self._balance = system, points, Balance.of(system)
        self.q = np.array([point.q for point in points])
        seen = np.vstack([self.q, *visited, typical_amounts(model)])
        self.largest, self.smallest = seen.max(axis=0), np.where(seen > 0, seen, np.inf).min(axis=0)
        self._scales = np.where(self.q > 0, self.q, self.smallest)
        self._blur = conditioning(self._balance, self.q).radius
        self._near: dict[int, float] = {}
        # All the species are integrated, as one that followed from a conservation law would lose its digits.
        self._changes = model.changes * self._balance.live[:, None]
        self._drift = System(
            model, np.arange(species), np.eye(species), np.zeros(species), self._changes
        ).compiled.drift
        # A species that all but dies out near an unstable point may recover, so it is followed much further down.
        self._recovers = (self.q[[point.kind != Kind.STABLE for point in points]] == 0).any(axis=0)
        self._floor = self.smallest * np.where(self._recovers, TRACE, 1e-3)

    def near(self, id: int) -> float:
        """The distance at which a path has arrived at a fixed point, or begins from it.

        Next to a bifurcation it must be well short of the nearest other point, and yet beyond the reach of rounding.
        """
        if id not in self._near:
            room = separation(np.delete(self.q, id, axis=0), self.q[id]).min(initial=1.0)
            # The approach to a non-hyperbolic point is too slow to follow as far.
            wanted = 1e-3 if self.points[id].kind == Kind.NONHYPERBOLIC else CLOSE
            self._near[id] = float(min(max(wanted * room, min(self._blur[id], 1e-4)), room / 10))
        return self._near[id]

    def drift(self, q: Array) -> Array:
        return self._drift(np.maximum(q, 0.0))  # rounding may take an amount below zero, where a root is undefined

    def follow(self, start: Array, origin: FixedPoint | None = None) -> Trace:
        tolerance = min(max(1e-3 * self.near(origin.id), 1e-13), TOLERANCE) if origin else TOLERANCE
        fastest = max(np.abs(self._jacobian(start).diagonal()).max(), (np.abs(self.drift(start)) / self.largest).max())
        if not 0 < fastest < np.inf:
            return Trace(None, Outcome.UNRESOLVED, np.zeros(1), start[None])
        # Below its floor such a species would be lost in the solver's error, or underflow. A trickle keeps it there.
        trickle = fastest * self._floor * (self._recovers & (start > 0))
        solver = LSODA(
            lambda _, q: self.drift(q) + trickle, 0.0, start, 1e100 / fastest, first_step=1e-3 / fastest,
            rtol=tolerance, atol=tolerance * self._floor, jac=lambda _, q: self._jacobian(q),
        )  # fmt: skip
        times, path = [0.0], [start]
        fate: tuple[int | None, Outcome] | None = None
        has_left, next_look = origin is None, 500
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # failure is read from the status
            while fate is None:
                for _ in range(16):
                    solver.step()
                    if solver.status != "running" or not np.isfinite(solver.y @ solver.y):
                        break
                    times.append(solver.t)
                    path.append(solver.y)
                else:
                    has_left = has_left or bool(origin and separation(path[-1], origin.q) > 2 * self.near(origin.id))
                    fate = self._fate(path[-1], None if has_left else origin)
                    if fate is None and has_left and self._rests_elsewhere(path[-16], path[-1]):
                        fate = None, Outcome.UNRESOLVED
                    if fate is None and len(path) >= next_look:
                        next_look = min(next_look * 3 // 2, MAX_STEPS)
                        fate = self._recurrence(np.array(times), np.array(path), is_last=len(path) >= MAX_STEPS)
                    continue
                fate = self._fate(path[-1], origin, far=1e3) or (None, Outcome.UNRESOLVED)
        t, q = np.array(times), np.array(path)
        if fate[0] is not None:
            distant = np.flatnonzero(self._distance(q, fate[0]) > self.near(fate[0]))
            t, q = t[: distant.max(initial=0) + 2], q[: distant.max(initial=0) + 2]
        keep = self._thin(t, q)
        return Trace(*fate, t[keep], q[keep] if fate[1] == Outcome.OUTSIDE else np.maximum(q[keep], 0.0))

    def _jacobian(self, q: Array) -> Array:
        return self._changes.T @ slopes(self.system, np.maximum(q, 0.0))

    def _distance(self, q: Array, id: int | slice) -> Array:
        return (np.abs(q - self.q[id]) / self._scales[id]).max(axis=-1)

    def _fate(self, q: Array, origin: FixedPoint | None, far: float = FAR) -> tuple[int | None, Outcome] | None:
        if (q > far * self.largest).any():
            return None, Outcome.UNBOUNDED
        if q.min() < 0 and ((q < -1e-6 * self.smallest) & (self.drift(q) < 0)).any():
            return None, Outcome.OUTSIDE
        distances = self._distance(q, slice(None))
        point = self.points[int(distances.argmin())]
        if point is origin or distances[point.id] > self.near(point.id):
            return None
        if point.kind != Kind.STABLE and (self.drift(q)[point.q == 0] > 0).any():
            return None  # a species that is absent there is growing, so the path only passes by
        return point.id, Outcome.FIXED_POINT

    def _rests_elsewhere(self, earlier: Array, q: Array) -> bool:
        """Whether the path has stopped at a fixed point that is not listed. In a stiff model, slow is not stopped."""
        scale = np.maximum(q, self.smallest)
        if (np.abs(q - earlier) > CLOSE * scale).any() or self._distance(q, slice(None)).min() < 1e-3:
            return False
        step = newton_step(self._balance, np.maximum(q, 0.0)[None])[0][0]
        return bool((np.abs(step) <= 10 * TOLERANCE * np.where(self.drift(q) > 0, np.abs(q), scale)).all())

    def _recurrence(self, t: Array, q: Array, is_last: bool) -> tuple[int | None, Outcome] | None:
        """The fate of a path that goes round and round. When the steps run out, a slow approach has to do."""
        t, q = t[len(t) // 2 :], q[len(t) // 2 :]
        if closes(t, q, self.drift(q), 1e-5):
            return None, Outcome.CYCLE
        if not is_last:
            return None
        point = self.points[int(self._distance(q[-1], slice(None)).argmin())]
        if point.kind == Kind.STABLE and spirals_in(
            t, (q - point.q) / self._scales[point.id], point.eigenvalues[0].real
        ):
            return point.id, Outcome.FIXED_POINT
        return None, Outcome.CYCLE if closes(t, q, self.drift(q), 1e-3) else Outcome.UNRESOLVED

    def _thin(self, t: Array, q: Array) -> Indices:
        """An even share of the solver's steps, which are short where the path turns or an amount changes fast."""
        rising = np.flatnonzero(np.diff(t, prepend=-1.0) > 1e-14 * t)
        change = np.diff(q[rising], axis=0)
        change[np.abs(change) < TOLERANCE * np.abs(q[rising[1:]])] = 0
        turns = (change[1:] * change[:-1] < 0).sum(axis=0).max()
        count = min(len(rising), max(POINTS, 8 * turns), 20 * POINTS)
        return rising[np.linspace(0, len(rising) - 1, count).round().astype(int)]
