"""Descent by a fixed step along the functional gradient as it comes, which the paper shows to be unstable."""

from collections.abc import Iterator

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.filters import butterworth
from crnscape.escapes.lift import Trajectory, functional_gradient, lift_curve
from crnscape.model.system import System


def plain_gradient(system: System, path: Trajectory) -> Array:
    """g = ṗ + H_x at every point, and zero at the ends, which stay where they are."""
    gradient = np.zeros(path.x.shape)
    gradient[1:-1] = functional_gradient(system, path)[0] / ((path.dt[1:] + path.dt[:-1]) / 2)[:, None]
    return gradient


def stable_step(system: System, path: Trajectory) -> float:
    """The largest step at which a zigzag from point to point does not grow.

    Across the path g is K·ẍ, with K the inverse of H_pp less its part along the path. So the descent is an explicit
    scheme for a heat equation, and is stable up to Δt²/(2K) on the segment where that is least.
    """
    inverse = np.linalg.inv(system.derivatives((path.x[1:] + path.x[:-1]) / 2, path.p).H_pp)
    chords = np.diff(path.x, axis=0)
    along = np.einsum("nij,nj->ni", inverse, chords)
    across = inverse - along[:, :, None] * along[:, None, :] / (along * chords).sum(axis=1)[:, None, None]
    return float((path.dt**2 / (2 * np.linalg.eigvalsh(across)[:, -1])).min())


def fixed_steps(system: System, path: Trajectory, step: float, cutoff: float | None = None) -> Iterator[Trajectory]:
    """`path`, and each x + step·g after it for as long as it can be lifted. A `cutoff` filters g first."""
    while path.possible:
        yield path
        gradient = plain_gradient(system, path)
        path = lift_curve(system, path.x + step * (butterworth(gradient, cutoff) if cutoff else gradient), path.p)
