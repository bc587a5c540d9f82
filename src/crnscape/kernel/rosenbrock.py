"""Integrating the rate equations, stiff or not: the Python side of rosenbrock.c."""

from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.kernel import CompiledNetwork, function

_rosenbrock = function("rosenbrock")

# A track that is stored has about FEW_ROWS rows, or more where that would leave its turns too angular to draw.
FEW_ROWS, WIDEST_STRIDE, MOST_ROWS = 400, 6, 4000
BANDED = 40  # species, beyond which the Jacobian is factorised as a band matrix, if it is one
_NO_PLACES = np.empty(0, dtype=np.int32)
STIFFEST = 1e14  # a step of this many times the fastest time scale has lost the identity in its matrix to rounding


class Halt(IntEnum):
    """Why an integration ended, if not at a stop."""

    RUNNING = -1  # the steps were used up
    RESTING = -2
    FAR = -3
    NEGATIVE = -4  # a law goes on using a species that is gone
    BROKEN = -5  # no step was short enough
    TIME_UP = -6


@dataclass(frozen=True, eq=False)
class Track:
    """A trajectory of the rate equations, step by step."""

    t: Array  # (steps + 1,)
    terms: Array  # (steps + 1, 4, species): q, and the three terms of the dense output of the step that ends there

    @classmethod
    def point(cls, q: Array) -> "Track":
        terms = np.zeros((1, 4, len(q)))
        terms[0, 0] = q
        return cls(np.zeros(1), terms)

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, steps: slice) -> "Track":
        return Track(self.t[steps], self.terms[steps])

    @property
    def q(self) -> Array:
        return self.terms[:, 0]

    def at(self, t: Array) -> Array:
        """(..., species): the amounts at any times within the track, to fourth order in the steps."""
        step = np.clip(np.searchsorted(self.t, t), 1, len(self) - 1)
        begin, end = self.t[step - 1], self.t[step]
        share = np.clip((t - begin) / np.where(end > begin, end - begin, 1.0), 0, 1)
        return np.maximum(self.within(step, share), 0.0)

    def within(self, step: Indices, share: Array) -> Array:
        """(..., species): the dense output at these shares of the steps that end in the rows `step`."""
        s, (after, first, second, third) = share[..., None], np.moveaxis(self.terms[step], -2, 0)
        return (1 - s) * self.q[step - 1] + s * (after + (1 - s) * (first + s * (second + s * third)))

    def thinned(self, fewest: int = 0) -> tuple[Array, Array]:
        """t and q at even shares of the steps. Of a very long track, only its beginning and its end are kept."""
        steps = np.flatnonzero(np.diff(self.t, prepend=-np.inf) > 0)
        if 1 < len(steps) < fewest:
            t = np.unique(np.interp(np.linspace(0, len(steps) - 1, fewest), np.arange(len(steps)), self.t[steps]))
            return t, self.at(t)
        steps = np.append(steps[: -1 : min(1 + len(steps) // FEW_ROWS, WIDEST_STRIDE)], steps[-1])
        if len(steps) > MOST_ROWS:
            steps = np.concatenate([steps[: MOST_ROWS // 2], steps[-MOST_ROWS // 2 :]])
        return self.t[steps], self.q[steps]

    def followed_by(self, later: "Track") -> "Track":
        """With the steps of a track that begins where this one ends."""
        t = np.append(self.t, later.t[1:] + (self.t[-1] - later.t[0]))
        return Track(t, np.concatenate([self.terms, later.terms[1:]]))


@dataclass(frozen=True, eq=False)
class Stops:
    """Places at which to end an integration. The boxes come first, and then the Poincaré sections.

    A trajectory ends in a box. It must cross a section: the plane at its centre, along the normal, within the radii.
    """

    rows: Array  # (stops, 3, species): the centre, the radii, and the normal of a section
    boxes: int


NO_STOPS = Stops(np.empty((0, 3, 0)), 0)


def _banded_places(network: CompiledNetwork) -> Indices:
    """For each species, its place in the reverse Cuthill–McKee order, which keeps the Jacobian's band narrow."""
    pattern = network.pattern[0]
    return _places(pattern.start.tobytes(), pattern.column.tobytes())


@lru_cache(maxsize=8)
def _places(starts: bytes, columns: bytes) -> Indices:
    from scipy.sparse import csgraph, csr_array  # slow to import

    start, column = (np.frombuffer(part, dtype=np.int32).copy() for part in (starts, columns))
    order = csgraph.reverse_cuthill_mckee(csr_array((np.ones(len(column)), column, start)), symmetric_mode=True)
    return np.argsort(order).astype(np.int32)


def step_cost(network: CompiledNetwork) -> float:
    """Roughly the operations in one step of a large network."""
    pattern, n, places = network.pattern[0], network.d, _banded_places(network)
    reach = np.maximum.reduceat(places[pattern.column], pattern.start[:-1]) - places  # of each row, past the diagonal
    is_banded = n > BANDED and 3 * reach.max() < n
    factors = 50 * n * reach.max() + (reach**2.0).sum() / 2 if is_banded else 10 * n * n + (reach**2.0).sum() / 2
    return float(factors + 300 * n + 30 * network.rate_steps + 5 * network.slope_steps)


def integrate(
    network: CompiledNetwork,
    start: Array,
    *,
    tolerance: float,
    floor: Array,
    far: Array,
    steps: int,
    stops: Stops = NO_STOPS,
    time: float = 0.0,
    duration: float = np.inf,
    backward: bool = False,
    inflow: Array | None = None,
    lowest: Array | None = None,
    first_step: float = 0.0,
    stiffest: float = STIFFEST,
) -> tuple[Track, int]:
    """The trajectory from `start` at `time`, and the index of the stop that it reached or else a `Halt`.

    The coordinates of `network` are all its species. Each step's error is at most tolerance·(amount + floor).
    `backward`, the times of the track rise all the same, and the laws see their negatives. `inflow` adds to the drift.

    It is `FAR` once an amount is beyond `far`, and `NEGATIVE` once the laws drive one below `lowest`, by default
    −floor. It is `RESTING` once a step is `stiffest` times the fastest time scale. The track has zero for an amount
    that is negative.
    """
    n, reason = len(start), np.empty(1, dtype=np.int32)
    places = _banded_places(network) if n > BANDED else _NO_PLACES
    rows = np.empty((steps + 1, 1 + 4 * n))
    rows[0] = 0
    rows[0, 0], rows[0, 1 : 1 + n] = time, start
    filled = _rosenbrock(
        network, len(places), places, -1.0 if backward else 1.0, np.zeros(n) if inflow is None else inflow,
        tolerance, floor, -floor if lowest is None else lowest, far, first_step, stiffest, time + duration,
        stops.boxes, len(stops.rows), stops.rows, len(rows), rows, reason,
    )  # fmt: skip
    return Track(rows[:filled, 0], rows[:filled, 1:].reshape(filled, 4, n)), int(reason[0])
