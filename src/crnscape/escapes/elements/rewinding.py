"""A climb of many turns, made from the relaxation that undoes it.

Where the rate equations spiral slowly, the cheapest climb goes round in the same sense as they do, and widens as fast
as they narrow. So the turns of a relaxation are taken in reverse order, each run forwards and blended into the next.
"""

from collections.abc import Callable

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.elements.leg import Leg
from crnscape.kernel.rosenbrock import Track

FEWEST_TURNS = 4
FEWEST_ELEMENTS = 4  # in a turn
STEPS_PER_ELEMENT = 25  # of the integrator, at the tolerance below
OFFSET = 1e-4  # in swings: how near to an unstable cycle its relaxation begins
TOLERANCE = 1e-9  # of the relaxation, whose last turns are tiny


def rewound(track: Track, logs_of: Callable[[Array], Array]) -> Leg | None:
    """The climb from the last turn of `track` to its first. None if it has too few turns.

    `logs_of` gives ln x at the amounts q.
    """
    peaks = peaks_of(track)
    turns, periods = len(peaks) - 1, np.diff(peaks)
    if turns < FEWEST_TURNS:
        return None
    steps = np.interp(peaks, track.t, np.arange(len(track)))

    def turn(k: int) -> Leg:
        """From the peak k + 1 to the peak k."""
        elements = max(FEWEST_ELEMENTS, round((steps[k + 1] - steps[k]) / STEPS_PER_ELEMENT))
        edges = np.interp(np.linspace(steps[k], steps[k + 1], elements + 1), np.arange(len(track)), track.t)
        near = np.clip([k + 1, k, k - 1], 0, turns - 1)

        def logs(t: Array) -> Array:
            s = (t - peaks[k]) / periods[k]
            inner, own, outer = (logs_of(track.at(peaks[j] + s * periods[j])) for j in near)
            c = (2 * s - 1)[..., None]  # a parabola through the three turns, at the same phase of each
            return own + c * (outer - inner) / 2 + c**2 * (outer + inner - 2 * own) / 2

        return Leg.along(edges, logs)

    return Leg.joined([turn(k) for k in reversed(range(1, turns - 1))])


def peaks_of(track: Track) -> Array:
    """The times of the maxima of the species that has them most regularly."""
    t, middles = track.t, (track.t[1:] + track.t[:-1]) / 2
    best, least = np.empty(0), np.inf
    for amount in track.q.T:
        slopes = np.diff(amount) / np.diff(t)
        at = np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
        times = middles[at] + (middles[at + 1] - middles[at]) * slopes[at] / (slopes[at] - slopes[at + 1])
        if len(times) > FEWEST_TURNS and (unevenness := np.abs(np.diff(np.log(np.diff(times)))).mean()) < least:
            best, least = times, unevenness
    return best
