"""Integrating the rate equations, stiff or not: the Python side of rosenbrock.c."""

import ctypes
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from crnscape.arrays import Array
from crnscape.kernel import Network, address, function

_rosenbrock = function("""
    int rosenbrock(const Network *net, double tolerance, const double *floor, const double *far, double end_time,
                   int boxes, int stop_count, const double *stops, int rows, double *track, int *reason)
""")

# A track that is stored has about FEW_ROWS rows, or more where that would leave its turns too angular to draw.
FEW_ROWS, WIDEST_STRIDE, MOST_ROWS = 400, 6, 4000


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
    """A path of the rate equations, step by step."""

    rows: Array  # (steps + 1, 1 + 3·species): t, q, and two vectors that interpolate the step which ends there

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, steps: slice) -> "Track":
        return Track(self.rows[steps])

    @property
    def t(self) -> Array:
        return self.rows[:, 0]

    @property
    def q(self) -> Array:
        return self.rows[:, 1 : 1 + self.rows.shape[1] // 3]

    def at(self, t: Array) -> Array:
        """(..., species): the amounts at any times within the track, to third order in the steps."""
        step = np.clip(np.searchsorted(self.t, t), 1, len(self) - 1)
        begin, end = self.t[step - 1], self.t[step]
        s = np.clip((t - begin) / np.where(end > begin, end - begin, 1.0), 0, 1)[..., None]
        after, bulge, skew = np.split(self.rows[step, 1:], 3, axis=-1)
        return np.maximum((1 - s) * self.q[step - 1] + s * (after + (1 - s) * (bulge + s * skew)), 0.0)

    def thinned(self) -> tuple[Array, Array]:
        """t and q at an even share of the steps. Of a very long path, only its beginning and its end are kept."""
        steps = np.flatnonzero(np.diff(self.t, prepend=-1.0) > 0)
        steps = np.append(steps[: -1 : min(1 + len(steps) // FEW_ROWS, WIDEST_STRIDE)], steps[-1])
        if len(steps) > MOST_ROWS:
            steps = np.concatenate([steps[: MOST_ROWS // 2], steps[-MOST_ROWS // 2 :]])
        return self.t[steps], self.q[steps]

    def followed_by(self, later: "Track") -> "Track":
        """With the steps of a track that begins where this one ends."""
        rows = np.concatenate([self.rows, later.rows[1:]])
        rows[len(self) :, 0] += self.t[-1] - later.t[0]
        return Track(rows)


@dataclass(frozen=True, eq=False)
class Stops:
    """Places at which to end an integration. The boxes come first, and then the gates.

    A path ends in a box. It must pass through a gate: cross the plane at its centre along the normal, within the radii.
    """

    rows: Array  # (stops, 3, species): the centre, the radii, and the normal of a gate
    boxes: int


NO_STOPS = Stops(np.empty((0, 3, 0)), 0)


def integrate(
    network: Network,
    start: Array,
    *,
    tolerance: float,
    floor: Array,
    far: Array,
    steps: int,
    stops: Stops = NO_STOPS,
    duration: float = np.inf,
) -> tuple[Track, int]:
    """The path from `start`, and the index of the stop that it reached or else a `Halt`.

    The coordinates of `network` are all its species. Each step's error is at most tolerance·(amount + floor), and the
    path ends once an amount is beyond `far`.
    """
    floor, far = network.points(floor), network.points(far)
    places = network.points(stops.rows) if len(stops.rows) else stops.rows
    rows = np.empty((steps + 1, 1 + 3 * network.d))
    rows[0] = 0
    rows[0, 1 : 1 + network.d] = start
    reason = ctypes.c_int()
    filled = _rosenbrock(
        network.address, tolerance, address(floor), address(far), duration, stops.boxes, len(places), address(places),
        len(rows), address(rows), ctypes.addressof(reason),
    )  # fmt: skip
    return Track(rows[:filled]), reason.value
