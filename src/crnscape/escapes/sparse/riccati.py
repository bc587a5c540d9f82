"""A large matrix Riccati equation with sparse coefficients, integrated by dense matrix products alone."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array
from crnscape.kernel import Matrix

ORDER = 4  # of the backward differentiation formula
CORRECTION = 1e-4  # the relative precision of the correction that one step makes to its prediction
MOST_DOUBLINGS = 40


class Coefficients(NamedTuple):
    """dX/dt = F·X + X·Fᵀ + Q + X·R·X"""

    F: Matrix
    Q: Matrix
    R: Matrix


@np.errstate(all="ignore")
def lyapunov(F: Array, Q: Array, slowest: float, precision: float) -> Array:
    """X with F·X + X·Fᵀ + Q = 0, by Smith's doubling (1968). It is NaN unless F is stable.

    `slowest` is roughly the least rate of decay, and only saves work. Bartels and Stewart's method is ten times as slow
    at some hundreds of rows, as its last stage is not made of matrix products.
    """
    shift, identity = np.sqrt(slowest * max(2 * np.abs(F.diagonal()).max() - slowest, slowest)), np.eye(len(F))
    resolvent = np.linalg.inv(shift * identity - F)
    X, cayley = 2 * shift * resolvent @ Q @ resolvent.T, 2 * shift * resolvent - identity
    for _ in range(MOST_DOUBLINGS):
        left = np.linalg.norm(cayley, 1) * np.linalg.norm(cayley, np.inf)
        if not left < np.inf:
            break
        X += cayley @ X @ cayley.T
        if left * left < precision:
            return (X + X.T) / 2
        cayley = cayley @ cayley
    return np.full(F.shape, np.nan)


def integrate(
    t: Array, coefficients: Callable[[int], Coefficients], first: Array, slowest: float
) -> Iterator[tuple[Array, float]]:
    """X and ½·tr(R·X) at each of the rising times, whose index `coefficients` takes. NaN once it has blown up.

    Each step takes one Newton iteration from the extrapolated value, so a steady solution stays exact.
    """
    history = [first]
    yield first, float((coefficients(0).R * first).sum()) / 2
    for k in range(1, len(t)):
        if not np.isfinite(history[-1]).all():
            yield history[-1], np.nan
            continue
        F, Q, R = coefficients(k)
        past = (t[k - len(history) : k] - t[k]) / (step := t[k] - t[k - 1])
        ahead = np.linalg.inv(np.vander(past, increasing=True))[0]
        *weights, own = np.linalg.inv(np.vander(np.append(past, 0), increasing=True))[1] / step
        X = np.tensordot(ahead, history, 1)
        slope = own * X + np.tensordot(weights, history, 1)
        feedback = (R @ X).T
        half = F @ X + feedback @ X / 2
        closed = feedback + F - own / 2 * np.eye(len(X))
        X = X + lyapunov(closed, half + half.T - slope + Q, own / 2 + slowest, CORRECTION)
        history = [*history[-ORDER + 1 :], X]
        yield X, float((R * X).sum()) / 2
