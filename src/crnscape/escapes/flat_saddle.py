"""The rate over a saddle that is about to merge with the attractor beyond it, in a fold.

The Gaussian prefactor then vanishes with the saddle's eigenvalue, and the true rate does not. Along the unstable
direction the drift is λy + βy², so the action is a cubic. It falls by the `far_barrier` Δ from the saddle to that
attractor. Kramers' integral up to there, over its Gaussian approximation, depends only on x = V·Δ:

    F(x) = √(3x/π) ∫ exp(−x·(3s² − 2s³)) ds,  from s = −∞ to 1.
"""

from math import inf

import numpy as np

from crnscape.arrays import Array
from crnscape.model.system import System

# F is within 8% of 1 for x above 0.3, like the terms in 1/V that no rate includes. So the correction fades out as the
# far barrier rises to this share of the action.
FLAT = 0.25
DISTANCES = np.geomspace(1e-5, 0.9, 400)  # from the saddle, as the largest relative change of an amount
TAIL = 40.0  # the exponent at which the integral is cut off


def far_barrier(system: System, saddle: Array, along: Array, normal: Array) -> float:
    """Δ at the coordinates `saddle`, from its right and left unstable eigenvectors. `along` points to the far side.

    It is ∫2·drift/noise along that line, up to where the drift turns round, and infinite if that is not near.
    """
    along = along / np.abs(along[saddle > 0] / saddle[saddle > 0]).max()
    steps = system.jumps @ normal / (normal @ along)
    rates = system.model.rates(system.amounts(saddle + DISTANCES[:, None] * along))
    slopes = 2 * (rates @ steps) / (rates @ steps**2)
    if not len(turned := np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))):
        return inf
    return float(np.trapezoid(slopes[: turned[0] + 1].clip(0), DISTANCES[: turned[0] + 1]))


def log_gain(barrier: float, action: float, volume: float) -> float:
    """ln of the rate over the Gaussian one, for this far `barrier`."""
    if not barrier < FLAT * action:
        return 0.0
    x = volume * barrier
    width = np.sqrt(TAIL / x)
    low, high = -min(width, np.cbrt(TAIL / x)), min(width, 1.0)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    s = low + (high - low) * (nodes + 1) / 2
    integral = (high - low) / 2 * weights @ np.exp(-x * s * s * (3 - 2 * s))
    return float(-np.log(np.sqrt(3 * x / np.pi) * integral) * (1 - barrier / (FLAT * action)))
