"""The paper's filtering and resampling routines."""

import numpy as np

from crnscape.arrays import Array
from crnscape.model.system import System


def butterworth(y: Array, cutoff: float, order: int = 4) -> Array:
    """Low-pass filters the columns of y with zero phase, and keeps the first and last rows.

    The cutoff counts half-waves along y. Less the line between its ends, y is continued as an odd function, on which
    filtering forwards and then backwards is the real gain 1/(1 + (k/cutoff)^(2·order)) on each sine.
    """
    n = len(y) - 1
    line = y[0] + np.arange(n + 1)[:, None] * ((y[-1] - y[0]) / n)
    wiggle = y - line
    spectrum = np.fft.rfft(np.concatenate([wiggle, -wiggle[-2:0:-1]]), axis=0)
    spectrum /= 1 + (np.arange(n + 1)[:, None] / cutoff) ** (2 * order)
    smooth = line + np.fft.irfft(spectrum, axis=0)[: n + 1]
    smooth[[0, -1]] = y[[0, -1]]
    return smooth


def interpolate(at: Array, known: Array, y: Array) -> Array:
    """Linear interpolation of the columns of y."""
    return np.stack([np.interp(at, known, column) for column in y.T], axis=-1)


def arc_length(system: System, x: Array) -> Array:
    """Length from the start, measured in √amount: a species' own fluctuations are the yardstick, and units cancel."""
    roots = np.sqrt(np.maximum(system.amounts(x) * system.model.sizes, 0))
    return np.concatenate([[0.0], np.cumsum(np.sqrt(((roots[1:] - roots[:-1]) ** 2).sum(axis=1)))])


def _uniform(x: Array, parameter: Array, points: int) -> Array:
    return interpolate(np.linspace(0, parameter[-1], points), parameter, x)


def space_uniform_sampling(system: System, x: Array, points: int) -> Array:
    return _uniform(x, arc_length(system, x), points)


def filter_in_time_uniform(x: Array, t: Array, cutoff: float, order: int = 4) -> Array:
    """Smooths a curve as a function of time, and returns it at its own times.

    Even steps in time leave the fast stretches short of points, so the uniform sampling is made finer than the curve.
    """
    points = 4 * (len(x) - 1) + 1
    return interpolate(t, np.linspace(0, t[-1], points), butterworth(_uniform(x, t, points), cutoff, order))
