"""A model's rate equations, ready to integrate, with the sizes against which its amounts are judged."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from crnscape.arrays import Array
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.classify import jacobian, slopes
from crnscape.dynamics.faces import Faces
from crnscape.dynamics.scales import typical_amounts
from crnscape.kernel.rosenbrock import NO_STOPS, Halt, Stops, Track, integrate
from crnscape.model.structure import Growth
from crnscape.model.system import System

ROUGH = 1e-6  # a tolerance that is enough to tell where a trajectory leads
FAR = 1e12  # times the largest amount known of a species, is infinity
EARLY = 1e-12  # the share of a time by which the rates are read early, to be short of a jump
STRETCH = 2000  # steps, in one call of the integrator
# The following are shares of a species' least known amount.
OVERDRAWN = 1e-6  # a negative amount that is more than rounding
FLOOR, TRACE = 1e-8, 1e-60  # the second is for a species that can be absent: the time that it takes to recover counts
HELD_FLOOR, HELD_TRACE = 1e-3, 1e-40  # the same, where traces are held. That is less than a molecule at any size.


def joined(tracks: list[Track]) -> Track:
    """The rows of tracks that follow one another in time, of which only the first has a row for its start."""
    return Track(np.concatenate([track.t for track in tracks]), np.concatenate([track.terms for track in tracks]))


@dataclass(frozen=True, eq=False)
class Equations:
    """All the species are integrated, as one that followed from a conservation law would lose its digits.

    With `holds_traces`, a slight inflow keeps a species that all but dies out from underflowing, so that it recovers
    from any trough. That would falsify a cycle's period.
    """

    system: System
    known: Array  # (rows, species): amounts that occur, such as those at the fixed points
    holds_traces: bool = False
    trace: float = TRACE

    @cached_property
    def balance(self) -> Balance:
        return Balance.of(self.system)

    @cached_property
    def _seen(self) -> Array:
        return np.vstack([self.known, typical_amounts(self.system.model)])

    @cached_property
    def smallest(self) -> Array:
        return np.where(self._seen > 0, self._seen, np.inf).min(axis=0)

    @cached_property
    def largest(self) -> Array:
        return self._seen.max(axis=0)

    @cached_property
    def floor(self) -> Array:
        """(species,): below this, an amount is no longer followed to its own relative precision."""
        if self.holds_traces:
            return self.smallest * np.where(Faces.of(self.system).mortal, HELD_TRACE, HELD_FLOOR)
        return self.smallest * np.where((self.known == 0).any(axis=0), self.trace, FLOOR)

    def has_deep_trough(self, q: Array) -> bool:
        """Whether a species that can be absent recovers from below its floor in these rows, after an unknown time."""
        is_below = (q < self.floor) & (self.known == 0).any(axis=0)
        return bool((is_below[:-1] & ~is_below[1:]).any())

    @cached_property
    def _limits(self) -> dict[str, Any]:
        far = FAR * np.maximum(self.largest, self.system.model.initial)
        return {"floor": self.floor, "far": far, "lowest": -OVERDRAWN * self.smallest}

    def scale(self, q: Array) -> Array:
        """What a distance from the point q is relative to: each species' own amount, if it has one."""
        return np.where(q > 0, q, self.smallest)

    def drift(self, q: Array) -> Array:
        return self.balance.compiled.drift(q)

    def inflow(self, start: Array) -> Array | None:
        """What holds the species of `start` at about their floor, if traces are held."""
        if not self.holds_traces or not (held := Faces.of(self.system).mortal & (start > 0)).any():
            return None
        turnover = (self.balance.changes * slopes(self.system, start)).sum(axis=0)
        fastest = np.abs([turnover, self.drift(start) / self.largest]).max()
        return fastest * self.floor * held

    def run(
        self, start: Array, steps: int, stops: Stops = NO_STOPS, tolerance: float = ROUGH, **options: Any
    ) -> tuple[Track, int]:
        """The trajectory from `start`, and why it ended. The `options` are those of `integrate`."""
        network = self.balance.compiled
        return integrate(network, start, tolerance=tolerance, steps=steps, stops=stops, **self._limits, **options)

    def across(self, start: Array, edges: Array, steps: int, tolerance: float = ROUGH) -> tuple[Track, int]:
        """From the first of the times `edges` to the last, in up to so many steps. The rates may jump at each."""
        tracks, halt = [Track(edges[:1], Track.point(start).terms)], int(Halt.TIME_UP)
        for now, end in zip(edges[:-1], edges[1:] - EARLY * edges[-1], strict=True):
            while now < end:
                more, halt = self.run(
                    tracks[-1].q[-1], min(steps, STRETCH), tolerance=tolerance, time=now, duration=end - now
                )
                if len(more) > 1:
                    tracks.append(Track(more.t[1:], more.terms[1:].copy()))
                now, steps = end if halt == Halt.TIME_UP else more.t[-1], steps - len(more)
                if halt not in (Halt.TIME_UP, Halt.RUNNING) or steps <= 0:
                    return joined(tracks), Halt.RUNNING if halt == Halt.TIME_UP else halt
        return joined(tracks), halt

    def modes(self, q: Array) -> Iterator[tuple[complex, Array]]:
        """The eigenvalues at the fixed point q by falling real part, each with a real direction in its eigenspace.

        A direction is a change of all the amounts, of at most 1 relative to `scale(q)`. It holds only for a mode that
        does not decay: that leaves a species exactly absent unless an invasion brings it in, whatever the rounding.
        """
        system, scale = self.system, self.scale(q)
        unit = system.coordinates(scale)
        rates, vectors = np.linalg.eig(jacobian(system, q) * unit / unit[:, None])
        if (stays_absent := q == 0).any():
            stays_absent &= ~Growth(self.balance.changes, slopes(system, q), q == 0).invaders(or_neutral=True)
        for mode in np.argsort(-rates.real, kind="stable"):
            direction = system.basis @ (unit * vectors[:, mode]) / scale
            direction = (direction / direction[np.abs(direction).argmax()]).real
            direction[stays_absent | (q == 0) & (np.abs(direction) < 1e-10)] = 0
            yield complex(rates[mode]), direction * scale

    def system_for(self, lowest: Array) -> System:
        """The class in the coordinates that suit a trajectory with these least amounts."""
        return System.of(self.system.model, amounts=lowest, active=self.balance.live)
