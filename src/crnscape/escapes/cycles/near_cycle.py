"""The linearisation near the cycle or the fixed point at an end: its optimal fluctuations, and the end of the path.

A path is held at one point of a cycle, and is free to travel along the cycle at no cost. So no phase is lost by
holding it, if it has turns enough. What the missing turns would gain is ½·pᵀΣp, where p is the momentum that holds the
path and Σ the covariance of the noise across the cycle. It falls by the square of a Floquet multiplier with each turn.

A `place` is the index of an element of the cycle's orbit, and stands for its start.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from crnscape.arrays import Array
from crnscape.dynamics.cycles.floquet import Floquet, product
from crnscape.dynamics.cycles.periodic import Periodic
from crnscape.dynamics.linear_noise import periodic_covariance
from crnscape.escapes.ends import FIRST, End, RestingPoint, precision
from crnscape.escapes.mesh import Leg, Mesh
from crnscape.escapes.newton import Minimum
from crnscape.escapes.scheduler import TooManyTurns

PHASES = 12  # at which a way out is tried
FIRST_FOLDS = np.log(1e3)  # a first guess leaves out a thousandth of the action at either end
FADE_IN = 0.25  # the share of a way out over which its offset is raised from exactly zero
MERGED = 4  # elements of an orbit to one of a path. The refinement divides them as it needs.


class Perturbation(NamedTuple):
    """A small displacement from an attractor, reached as cheaply as its linearisation allows.

    The offset goes as the momentum, and the cost as its square.
    """

    place: int
    momentum: Array  # in the attractor's own linear coordinates
    offset: Array  # (d,): where it leads, as the change of ln x
    cost: float

    def times(self, factor: float) -> "Perturbation":
        return Perturbation(self.place, factor * self.momentum, factor * self.offset, factor**2 * self.cost)


@dataclass(frozen=True, eq=False)
class NearPoint(RestingPoint):
    """A positive fixed point, seen in changes of ln x. It has the methods of `NearCycle`, and the one place 0."""

    most: int = 0  # elements of a mesh

    def end(self, side: int, place: int) -> End:
        return replace(self, side=side)

    @property
    def places(self) -> Array:
        return self.x[None]

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, and the left eigenvectors as columns."""
        return np.linalg.eig((self.system.jacobian(self.x) * self.x / self.x[:, None]).T)

    def perturbations(self) -> Iterator[Perturbation]:
        """Along the mode that decays most slowly, at each phase if it oscillates."""
        rates, rows = self._modes
        slowest = rates.real.argmax()
        count = PHASES if rates[slowest].imag else 2
        for turn in np.exp(2j * np.pi * np.arange(count) / count):
            yield self._perturbation((turn * rows[:, slowest]).real)

    def perturbations_to(self, x: Array) -> Iterator[Perturbation]:
        for offset in np.log(x[:: 1 + len(x) // PHASES] / self.x):
            yield self._perturbation(precision(self.linear.covariance) @ offset)._replace(offset=offset)

    def _perturbation(self, momentum: Array) -> Perturbation:
        offset = self.linear.covariance @ momentum
        return Perturbation(0, momentum, offset, float(momentum @ offset / 2))

    def _wait(self) -> Array:
        """Times from 0, as close as the modes that have not yet decayed need, until the slowest has."""
        rates = self._modes[0]
        times = [0.0]
        while (alive := 2 * np.abs(rates.real) * times[-1] < FIRST_FOLDS).any():
            times.append(times[-1] + min(1 / np.abs(rates[alive]).max(), 3 * times[-1] or np.inf))
            if len(times) > self.most:
                raise TooManyTurns
        return np.array(times)

    def leaving(self, kick: Perturbation) -> tuple[int, Leg]:
        """The cheapest way to the perturbation's offset."""
        rates, rows = self._modes
        shares, edges = np.linalg.lstsq(rows, kick.momentum, rcond=None)[0], -self._wait()[::-1]

        def logs(t: Array) -> Array:
            offsets = ((np.exp(-rates * t[..., None]) * shares) @ rows.T).real @ self.linear.covariance
            offsets += (kick.offset - offsets[-1, -1]) * (1 - t / edges[0])[..., None] ** 3
            return np.log(self.x) + offsets * np.minimum((1 - t / edges[0]) / FADE_IN, 1)[..., None]

        return 0, Leg.along(edges, logs)

    def arriving(self, x: Array) -> tuple[int, Leg]:
        """A way from a nearby point x to this one."""
        edges, offset = self._wait(), np.log(x / self.x)
        return 0, Leg.along(edges, lambda t: np.log(self.x) + offset * (1 - t / edges[-1])[..., None] ** 3)

    def departing(self, x: Array) -> tuple[int, Leg]:
        """A way from this point to one so near that hardly any action is at stake."""
        duration, offset = 1 / self.slowest, np.log(x / self.x)
        return 0, Leg.along(np.array([0, duration]), lambda t: np.log(self.x) + offset * (t / duration)[..., None])


@dataclass(frozen=True, eq=False)
class NearCycle:
    cycle: Periodic
    most: int = 0  # elements of a mesh

    @cached_property
    def places(self) -> Array:
        """(places, d): x."""
        return np.maximum(self.cycle.orbit.values[:, 0], self.cycle.orbit.floor)

    @cached_property
    def tried(self) -> list[int]:
        """Places that are evenly apart, in time and distance together."""
        orbit = self.cycle.orbit
        lengths = np.linalg.norm(np.diff(np.log(self.places), axis=0, append=np.log(self.places[:1])), axis=1)
        measure = np.cumsum(lengths / lengths.sum() + orbit.durations / orbit.period)
        return np.unique(np.searchsorted(measure, 2 * np.arange(PHASES) / PHASES)).tolist()

    @cached_property
    def decay(self) -> float:
        """By how many e-folds the truncation falls with each turn."""
        moduli = np.abs(self.cycle.floquet.multipliers)
        return float(2 * np.abs(np.log(np.maximum(moduli, 1e-300))).min())

    @cached_property
    def covariances(self) -> Array:
        """(places, d − 1, d − 1): Σ. Along an unstable direction it is that of reversed time."""
        floquet = self.cycle.floquet
        maps, noise = floquet.maps_across, floquet.noise_across
        if self.cycle.is_stable:
            return periodic_covariance(maps, noise)
        right, left = floquet.dominant_mode
        next_right, next_left = np.roll(right, -1, axis=0), np.roll(left, -1, axis=0)
        onto_stable = np.eye(maps.shape[1]) - next_right[..., None] * next_left[:, None]
        stable = periodic_covariance(onto_stable @ maps, onto_stable @ noise @ onto_stable.swapaxes(1, 2))
        shrinking = 1 / np.einsum("ni,nij,nj->n", next_left, maps, right)[::-1, None, None]
        along = np.einsum("ni,nij,nj->n", next_left, noise, next_left)[::-1, None, None] * shrinking**2
        unstable = np.roll(periodic_covariance(shrinking, along)[::-1], 1, axis=0)
        return stable + unstable * right[..., None] * right[:, None]

    @cached_property
    def to_logs(self) -> Array:
        """(places, d, d − 1): from the directions across the cycle to changes of ln x."""
        orbit = self.cycle.orbit
        return self.cycle.floquet.frames * (orbit.units / self.places)[..., None]

    def hessian(self, place: int) -> Array:
        """(d, d): that of the action by x. It is zero along the cycle, and Σ⁻¹ across it."""
        across = self.cycle.floquet.frames[place] / self.cycle.orbit.units[place][:, None]
        return across @ precision(self.covariances[place]) @ across.T

    def mode_of(self, p: Array) -> tuple[complex, np.ndarray]:
        """The mode in which most of the action lies, on a way out that passes place 0 with the momentum p: its
        multiplier, and the gradient by x of the complex logarithm of its amplitude."""
        floquet = self.cycle.floquet
        turn, log_size = product(floquet.maps_across)
        values, rows = np.linalg.eig(turn.T)
        amplitudes = np.linalg.solve(rows, self.to_logs[0].T * self.places[0])  # of the modes, for each momentum
        parts = rows * (amplitudes @ p)
        mode = np.einsum("ik,ij,jk->k", parts.conj(), self.covariances[0], parts).real.argmax()
        return complex(values[mode] * np.exp(log_size)), amplitudes[mode] @ self.hessian(0) / (amplitudes[mode] @ p)

    def beginning_beside(self, x: Array) -> "NearCycle":
        """The same cycle, with its place 0 at the phase that is nearest to x."""
        orbit = self.cycle.orbit.from_time(self._time_beside(x))
        return NearCycle(Periodic(orbit, Floquet.of(orbit), self.cycle.error), self.most)

    def _nearest(self, x: Array) -> int:
        return int(np.linalg.norm(np.log(self.places / x), axis=1).argmin())

    def _time_beside(self, x: Array) -> float:
        place = self._nearest(x)
        low, high = self._times(place - 1, place + 1)[::2]
        for _ in range(4):
            t = np.linspace(low, high, 201)
            nearest = t[np.linalg.norm(self.logs(t) - np.log(x), axis=1).argmin()]
            low, high = nearest - (t[1] - t[0]), nearest + (t[1] - t[0])
        return float(nearest)

    def logs(self, t: Array) -> Array:
        return np.log(np.maximum(self.cycle.orbit.at(t), self.cycle.orbit.floor))

    def _times(self, first: int, last: int) -> Array:
        """Those of the places from `first` to `last`, which count on through any number of turns."""
        orbit = self.cycle.orbit
        turns, places = np.divmod(np.arange(first, last + 1), len(self.places))
        return turns * orbit.period + orbit.edges[places]

    def perturbations(self) -> Iterator[Perturbation]:
        """Along the mode that decays most slowly, to both sides."""
        rows = self.cycle.floquet.dominant_mode[1]
        for place in self.tried:
            yield self._perturbation(place, rows[place])
            yield self._perturbation(place, -rows[place])

    def perturbations_to(self, x: Array) -> Iterator[Perturbation]:
        """From each place that is tried, and from the nearest, to whichever of the points x is nearest to it."""
        gaps = np.log(x)[None] - np.log(self.places)[:, None]
        distances = np.linalg.norm(gaps, axis=2)
        for place in dict.fromkeys([int(distances.min(axis=1).argmin()), *self.tried]):
            offset = gaps[place, distances[place].argmin()]
            across = np.linalg.lstsq(self.to_logs[place], offset, rcond=None)[0]
            kick = self._perturbation(place, precision(self.covariances[place]) @ across)
            yield kick._replace(offset=offset)

    def _perturbation(self, place: int, momentum: Array) -> Perturbation:
        across = self.covariances[place] @ momentum
        return Perturbation(place, momentum, self.to_logs[place] @ across, float(momentum @ across / 2))

    def leaving(self, kick: Perturbation) -> tuple[int, Leg]:
        """The cheapest way to the perturbation's offset in the linearisation, and the place at which it begins."""
        count, maps = len(self.places), self.cycle.floquet.maps_across
        turns = FIRST_FOLDS / self.decay
        steps = int(np.ceil((turns + 1) * count))
        if steps > MERGED * self.most:
            raise TooManyTurns
        momenta = np.empty((steps + 1, len(kick.momentum)))
        momenta[-1] = kick.momentum
        places = np.arange(kick.place - steps, kick.place + 1) % count
        for k in reversed(range(steps)):
            momenta[k] = momenta[k + 1] @ maps[places[k]]
        offsets = (self.to_logs[places] @ self.covariances[places] @ momenta[..., None])[..., 0]
        t = self._times(kick.place - steps, kick.place)
        # What the linearisation leaves of the offset, mostly a change of phase, is made up in the last part of a turn.
        offsets += (kick.offset - offsets[-1]) * np.exp(8 * (t - t[-1]) / self.cycle.orbit.period)[:, None]
        widest = 2 * np.abs(kick.offset).max()  # where a species is scarce, the linearisation overdoes its change
        offsets = offsets.clip(-widest, widest) * np.minimum((t - t[0]) / (t[-1] - t[0]) / FADE_IN, 1)[:, None]
        spline = CubicSpline(t, offsets)
        return int(places[0]), Leg.along(_merged(t), lambda times: self.logs(times) + spline(times))

    def arriving(self, x: Array) -> tuple[int, Leg]:
        """A way from a nearby point x onto the cycle, and the place at which it ends."""
        return self.bridge(x, FIRST_FOLDS / self.decay + 0.5)

    def departing(self, x: Array) -> tuple[int, Leg]:
        """A way from the cycle to a point so near that hardly any action is at stake, and the place it begins at."""
        return self.bridge(x, -1.0)

    def bridge(self, x: Array, turns: float) -> tuple[int, Leg]:
        """From x to the cycle in so many turns, or if they are negative, from the cycle to x."""
        count = len(self.places)
        steps = int(np.ceil(abs(turns) * count))
        if steps > MERGED * self.most:
            raise TooManyTurns
        place, beside = self._nearest(x), self._time_beside(x)
        far = place + (steps if turns > 0 else -steps)
        t = (
            np.append(beside, self._times(place + 2, far))
            if turns > 0
            else np.append(self._times(far, place - 2), beside)
        )
        on, offset = t[-1 if turns > 0 else 0], np.log(x) - self.logs(np.array(beside))

        def logs(times: Array) -> Array:
            return self.logs(times) + offset * ((times - on) / (beside - on))[..., None] ** 3

        return far % count, Leg.along(_merged(t), logs)

    def end(self, side: int, place: int) -> End:
        return OnCycle(self.cycle.orbit.system, self.places[place], side, self.places[place], self, place)


@dataclass(frozen=True, eq=False)
class OnCycle(End):
    near: NearCycle
    place: int

    def truncation(self, minimum: Minimum) -> float:
        """Twice what endless turns would gain."""
        momentum = minimum.force(self.side) @ self.near.to_logs[self.place]
        return float(abs(momentum @ self.near.covariances[self.place] @ momentum))

    def lengthened(self, mesh: Mesh, factor: float) -> Mesh:
        """The new turns get the elements of the path's outermost one, which the refinement has fitted to the cycle."""
        orbit = self.near.cycle.orbit
        elapsed = np.cumsum(mesh.durations if self.side == FIRST else mesh.durations[::-1])
        within = np.append(0.0, elapsed[: np.abs(elapsed - orbit.period).argmin()])
        within = np.append(within[within < orbit.period], orbit.period)
        edges = orbit.edges[self.place] + (within if self.side == FIRST else -within[::-1])
        turn, folds = Leg.along(edges, self.near.logs), np.log(factor)
        room = max(self.near.most - mesh.elements, 0) // len(turn)
        turns, path = turn.repeated(min(int(folds / self.near.decay) + 1, room)), Leg.of(mesh)
        return (turns + path if self.side == FIRST else path + turns).mesh()


def _merged(t: Array) -> Array:
    return t[np.linspace(0, len(t) - 1, max(1, (len(t) - 1) // MERGED) + 1).round().astype(int)]
