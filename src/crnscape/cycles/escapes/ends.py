"""The two kinds of state that an escape joins, each with its linear theory.

A path is held at one point of a cycle, and is free to travel along the cycle at no cost. So no phase is lost by
holding it, if it has turns enough. What the missing turns would gain is ½·pᵀΣp, where p is the momentum that holds the
path and Σ the covariance of the noise across the cycle. It falls by the square of a multiplier with each turn.

A `place` is the index of an element of the cycle's orbit, and stands for its start. A point has the one place 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

from crnscape.arrays import Array
from crnscape.cycles.escapes.legs import Leg
from crnscape.cycles.floquet import product
from crnscape.cycles.periodic import Periodic
from crnscape.model.system import System

PHASES = 12  # at which a way out is tried
MERGED = 4  # elements of an orbit to one of a path. The refinement divides them as it needs.
FIRST_SHARE = 1e-3  # of the action: what a first guess leaves out at either end


class TooLong(Exception):
    """A route would need more elements than are allowed."""


class Push(NamedTuple):
    """A way out of an attractor in its linear theory. All of it scales with the momentum, and the cost as its square."""

    place: int
    momentum: Array  # in the attractor's own linear coordinates
    offset: Array  # (d,): where it leads, as the change of ln x
    cost: float

    def times(self, factor: float) -> "Push":
        return Push(self.place, factor * self.momentum, factor * self.offset, factor**2 * self.cost)


@dataclass(frozen=True, eq=False)
class OnCycle:
    cycle: Periodic
    gone: Array  # (d,): the amount that stands for an absent species, whose logarithm a path must have

    @cached_property
    def places(self) -> Array:
        """(places, d): x."""
        return np.maximum(self.cycle.orbit.values[:, 0], self.gone)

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
    def _spreads(self) -> Array:
        """(places, d − 1, d − 1): Σ. Along an unstable direction it is that of reversed time."""
        floquet = self.cycle.floquet
        maps, noise = floquet.maps_across, floquet.noise_across
        if self.cycle.is_stable:
            return _periodic_covariance(maps, noise)
        right, left = floquet.dominant_mode
        next_right, next_left = np.roll(right, -1, axis=0), np.roll(left, -1, axis=0)
        onto_stable = np.eye(maps.shape[1]) - next_right[..., None] * next_left[:, None]
        stable = _periodic_covariance(onto_stable @ maps, onto_stable @ noise @ onto_stable.swapaxes(1, 2))
        shrinking = 1 / np.einsum("ni,nij,nj->n", next_left, maps, right)[::-1, None, None]
        along = np.einsum("ni,nij,nj->n", next_left, noise, next_left)[::-1, None, None] * shrinking**2
        unstable = np.roll(_periodic_covariance(shrinking, along)[::-1], 1, axis=0)
        return stable + unstable * right[..., None] * right[:, None]

    @cached_property
    def _to_logs(self) -> Array:
        """(places, d, d − 1): from the directions across the cycle to changes of ln x."""
        orbit = self.cycle.orbit
        return self.cycle.floquet.frames * (orbit.units * ~orbit.absent / self.places)[..., None]

    def truncation(self, place: int, force: Array) -> float:
        """What endless turns would gain over a path that is held at `place`. `force` is by ln x."""
        momentum = force @ self._to_logs[place]
        return float(abs(momentum @ self._spreads[place] @ momentum) / 2)

    def logs(self, t: Array) -> Array:
        return np.log(np.maximum(self.cycle.orbit.at(t), self.gone))

    def _times(self, first: int, last: int) -> Array:
        """Those of the places from `first` to `last`, which count on through any number of turns."""
        orbit = self.cycle.orbit
        turns, places = np.divmod(np.arange(first, last + 1), len(self.places))
        return turns * orbit.period + orbit.edges[places]

    def turn(self, place: int) -> Leg:
        return Leg.along(_merged(self._times(place, place + len(self.places))), self.logs)

    def pushes(self) -> Iterator[Push]:
        """Along the mode that decays most slowly, to both sides."""
        rows = self.cycle.floquet.dominant_mode[1]
        for place in self.tried:
            yield self._push(place, rows[place])
            yield self._push(place, -rows[place])

    def pushes_to(self, x: Array) -> Iterator[Push]:
        """From each place that is tried, and from the nearest, to whichever of the points x is nearest to it."""
        gaps = np.log(x)[None] - np.log(self.places)[:, None]
        distances = np.linalg.norm(gaps, axis=2)
        for place in dict.fromkeys([int(distances.min(axis=1).argmin()), *self.tried]):
            offset = gaps[place, distances[place].argmin()]
            across = np.linalg.lstsq(self._to_logs[place], offset, rcond=None)[0]
            push = self._push(place, _inverse(self._spreads[place]) @ across)
            yield push._replace(offset=offset)

    def _push(self, place: int, momentum: Array) -> Push:
        across = self._spreads[place] @ momentum
        return Push(place, momentum, self._to_logs[place] @ across, float(momentum @ across / 2))

    def leaving(self, push: Push, most: int) -> tuple[int, Leg]:
        """The cheapest way to the push's offset in the linear theory, and the place at which it begins."""
        count, maps = len(self.places), self.cycle.floquet.maps_across
        turns = np.log(1 / FIRST_SHARE) / self.decay
        steps = int(np.ceil((turns + 1) * count))
        if steps > MERGED * most:
            raise TooLong
        momenta = np.empty((steps + 1, len(push.momentum)))
        momenta[-1] = push.momentum
        places = np.arange(push.place - steps, push.place + 1) % count
        for k in reversed(range(steps)):
            momenta[k] = momenta[k + 1] @ maps[places[k]]
        offsets = (self._to_logs[places] @ self._spreads[places] @ momenta[..., None])[..., 0]
        t = self._times(push.place - steps, push.place)
        # What the linear theory leaves of the offset, mostly a change of phase, is made up in the last part of a turn.
        offsets += (push.offset - offsets[-1]) * np.exp(8 * (t - t[-1]) / self.cycle.orbit.period)[:, None]
        widest = 2 * np.abs(push.offset).max()  # where a species is scarce, the linear theory overdoes its change
        offsets = offsets.clip(-widest, widest) * np.minimum(4 * (t - t[0]) / (t[-1] - t[0]), 1)[:, None]
        spline = CubicSpline(t, offsets)
        return int(places[0]), Leg.along(_merged(t), lambda times: self.logs(times) + spline(times))

    def arriving(self, x: Array, most: int) -> tuple[int, Leg]:
        """A way from a nearby point x onto the cycle, and the place at which it ends."""
        count = len(self.places)
        place = int(np.linalg.norm(np.log(self.places / x)[:, ~self.cycle.orbit.absent], axis=1).argmin())
        steps = int(np.ceil((np.log(1 / FIRST_SHARE) / self.decay + 0.5) * count))
        if steps > MERGED * most:
            raise TooLong
        t = self._times(place, place + steps)
        offset = np.log(x / self.places[place])

        def logs(times: Array) -> Array:
            return self.logs(times) + offset * ((t[-1] - times) / (t[-1] - t[0]))[..., None] ** 3

        return (place + steps) % count, Leg.along(_merged(t), logs)


@dataclass(frozen=True, eq=False)
class AtPoint:
    """A fixed point, seen in changes of ln x."""

    system: System
    x: Array  # with a tiny amount for each absent species

    @property
    def places(self) -> Array:
        return self.x[None]

    @cached_property
    def _jacobian(self) -> Array:
        return self.system.jacobian(self.x) * self.x / self.x[:, None]

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, and the left eigenvectors as columns."""
        return np.linalg.eig(self._jacobian.T)

    @cached_property
    def _spread(self) -> Array:
        return solve_continuous_lyapunov(self._jacobian, -self.system.derivatives(self.x).H_pp / np.outer(self.x, self.x))

    def pushes(self) -> Iterator[Push]:
        """Along the mode that decays most slowly, at each phase if it oscillates."""
        rates, rows = self._modes
        slowest = rates.real.argmax()
        count = PHASES if rates[slowest].imag else 2
        for turn in np.exp(2j * np.pi * np.arange(count) / count):
            yield self._push((turn * rows[:, slowest]).real)

    def pushes_to(self, x: Array) -> Iterator[Push]:
        for offset in np.log(x[:: 1 + len(x) // PHASES] / self.x):
            yield self._push(_inverse(self._spread) @ offset)._replace(offset=offset)

    def _push(self, momentum: Array) -> Push:
        offset = self._spread @ momentum
        return Push(0, momentum, offset, float(momentum @ offset / 2))

    def _wait(self, most: int) -> Array:
        """Times from 0, as close as the modes that are still alive need, until the slowest has died away."""
        rates = self._modes[0]
        times = [0.0]
        while (alive := 2 * np.abs(rates.real) * times[-1] < np.log(1 / FIRST_SHARE)).any():
            times.append(times[-1] + min(1 / np.abs(rates[alive]).max(), 3 * times[-1] or np.inf))
            if len(times) > most:
                raise TooLong
        return np.array(times)

    def leaving(self, push: Push, most: int) -> tuple[int, Leg]:
        rates, rows = self._modes
        shares, edges = np.linalg.lstsq(rows, push.momentum, rcond=None)[0], -self._wait(most)[::-1]

        def logs(t: Array) -> Array:
            offsets = ((np.exp(-rates * t[..., None]) * shares) @ rows.T).real @ self._spread
            offsets += (push.offset - offsets[-1, -1]) * (1 - t / edges[0])[..., None] ** 3
            return np.log(self.x) + offsets * np.minimum(4 * (1 - t / edges[0]), 1)[..., None]

        return 0, Leg.along(edges, logs)

    def arriving(self, x: Array, most: int) -> tuple[int, Leg]:
        edges, offset = self._wait(most), np.log(x / self.x)
        return 0, Leg.along(edges, lambda t: np.log(self.x) + offset * (1 - t / edges[-1])[..., None] ** 3)


State = OnCycle | AtPoint


def _merged(t: Array) -> Array:
    return t[np.linspace(0, len(t) - 1, max(1, (len(t) - 1) // MERGED) + 1).round().astype(int)]


def _inverse(spread: Array) -> Array:
    scale = np.sqrt(np.abs(spread.diagonal())) + 1e-300
    return np.linalg.pinv(spread / np.outer(scale, scale), rcond=1e-10, hermitian=True) / np.outer(scale, scale)


def _periodic_covariance(maps: Array, noise: Array) -> Array:
    """The Σ_k with Σ_(k+1) = maps_k·Σ_k·maps_kᵀ + noise_k all the way round."""

    def carried(spread: Array) -> Array:
        spreads = [spread]
        for step, added in zip(maps, noise, strict=True):
            spreads.append(step @ spreads[-1] @ step.T + added)
        return np.array(spreads)

    turn, log_size = product(maps)
    return carried(solve_discrete_lyapunov(turn * np.exp(log_size), carried(0 * noise[0])[-1]))[:-1]
