"""Whether a path that keeps turning has closed on a cycle, or is winding into a fixed point."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from crnscape.arrays import Array


def closes(t: Array, q: Array, velocity: Array, tolerance: float) -> bool:
    """Whether the path has been at its last point before, relative to how far each species has swung since."""
    rising = np.diff(t, prepend=-np.inf) > 0
    t, q, velocity = t[rising], q[rising], velocity[rising]
    swing, size = np.ptp(q, axis=0), np.abs(q).max(axis=0)
    moves = swing > 1e-6 * size
    if not moves.any():
        return False
    # The last point may be on a slow stretch, where the velocity is the difference of large rates. A chord is not.
    normal = np.where(moves, (q[-1] - q[-2]) / np.where(moves, swing, 1.0) ** 2, 0.0)
    height = (q - q[-1]) @ normal
    for k in np.flatnonzero((height[:-3] < 0) & (height[1:-2] >= 0))[::-1][:32]:
        ends = slice(k, k + 2)
        piece = CubicHermiteSpline(t[ends], q[ends] - q[-1], velocity[ends])
        crossings = CubicHermiteSpline(t[ends], height[ends], velocity[ends] @ normal).roots(extrapolate=False)
        loop = np.ptp(q[k:], axis=0)
        allowed = tolerance * loop + 1e-7 * size * ~moves
        if (loop > 1e-4 * size).any() and (np.abs(piece(crossings)) <= allowed).all(axis=1).any():
            return True
    return False


def spirals_in(t: Array, offset: Array, rate: float) -> bool:
    """Whether the offset from a stable point decays at about the slowest `rate` there, as it does in the linear range.

    On the way to a cycle around that point, it decays ever more slowly instead.
    """
    size = np.linalg.norm(offset, axis=1)
    first, last = (part[size[part].argmax()] for part in np.array_split(np.arange(len(t)), 8)[::7])
    return bool(np.log(size[last] / size[first]) < 0.8 * rate * (t[last] - t[first]))
