"""How the rate of an escape from or to a cycle depends on the volume.

The path is the best of a closed family, which has a member for each phase of the cycle. Their actions exceed the least
by about ripple·(1 − cos phase). Summed over the family, the rate gains the factor I₀(V·ripple)·exp(−V·ripple), which is
1 while V·ripple is small and 1/√(2π·V·ripple) once it is large. An escape's prefactor and power are those of whichever
limit is nearer at ordinary volumes, and `log_correction` is what that limit leaves out.

A nucleus that slides over a lattice is such a family too, with its position for the phase, and a ripple for each
direction. That is negative if the path is the worst of its family.
"""

import numpy as np
from scipy.special import i0e

from crnscape.escapes.flat_saddle import log_gain
from crnscape.escapes.last_steps import log_gompertz_factor
from crnscape.escapes.result import Escape

SHARP = 1 / (20 * np.pi)  # the ripple, as a share of the action, at which the two limits cross at V·action = 10


def is_sharp(ripple: float, action: float) -> bool:
    return ripple > SHARP * action


def log_family(ripple: float, volume: float) -> float:
    """ln of the factor above."""
    x = volume * ripple
    return float(np.log(i0e(x)) + abs(x) - x)


def log_correction(escape: Escape, volume: float) -> float:
    """ln of the rate over prefactor·V^power·exp(−V·action). Flat saddles and Gompertz growth add to it."""
    x, limit = volume * escape.ripple, 0.0
    for ripple in (escape.ripple, *escape.pinning):
        limit += log_family(ripple, volume)
        limit += np.log(2 * np.pi * volume * ripple) / 2 if is_sharp(ripple, escape.action) else 0.0
    if count := len(escape.phase_actions):  # the sum over the phases as they are, over that with the cosine
        cosine = np.exp(-x * (1 - np.cos(2 * np.pi * np.arange(count) / count)))
        limit += np.log(np.exp(-volume * escape.phase_actions).sum() / cosine.sum())
    growth = log_gompertz_factor(volume, *escape.gompertz) if escape.gompertz else 0.0
    return float(limit + growth + log_gain(escape.far_barrier, escape.action, volume))
