"""How species die out: which of them must go, and a first guess of the way."""

from math import ceil, log

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.escapes.candidate import Route
from crnscape.model.system import System

MARGINAL = 1e-9  # a loop that decays slower than this, relative to its fastest rate, does not die by itself
STEP = 0.5  # in e-folds of the seeds
ONSET = 5.0  # the e-folds over which a decline from rest gathers pace
PACE_RATIO, MOST_PACES = 4.0, 8  # of the paces that are tried
LARGEST_FALL = 0.1  # the share of a survivor that is left after one step, at least


def seeds_at(system: System, x: Array, dying: Mask) -> Mask:
    """(d,): those of the `dying` coordinates that lead to a loop which grows near the boundary point x.

    The other dying ones vanish by themselves once these have. Where no loop grows, all count.
    """
    growth = system.jacobian(np.where(dying, 0.0, x))[np.ix_(dying, dying)]
    if not np.isfinite(growth).all():
        return dying
    leads = (growth != 0) | np.eye(len(growth), dtype=bool)  # [i, j]: j leads to i
    for _ in range(len(growth).bit_length()):
        leads = leads @ leads
    spectra = (np.linalg.eigvals(growth[np.ix_(loop, loop)]) for loop in leads & leads.T)
    invades = np.array([roots.real.max() >= -MARGINAL * np.abs(roots).max() for roots in spectra])
    seeds = dying.copy()
    seeds[dying] = leads[invades].any(axis=0)
    return seeds if seeds.any() else dying


def paces(system: System, start: Array, seeds: Mask) -> Array:
    """Rates of decline that are worth a try: from the slowest relaxation at the start to the turnover of the seeds."""
    H = system.derivatives(start)
    sizes = system.coordinates(system.model.sizes)
    turnover = (H.H_pp.diagonal() * sizes / start)[seeds].min() / 2
    slowest = min(np.abs(np.linalg.eigvals(H.H_px)).min(), turnover / PACE_RATIO)
    if not 0 < slowest < turnover < np.inf:
        return np.empty(0)
    return np.geomspace(turnover, slowest, min(ceil(log(turnover / slowest) / log(PACE_RATIO)) + 1, MOST_PACES))


def decline(system: System, x: Array, seeds: Mask, pace: float, folds: float, from_rest: bool = False) -> Route:
    """From x, the seeds fall by this many e-folds at a steady pace, while the others follow the rate equations.

    Those take linearly implicit Euler steps, which is rough but stable however stiff they are.
    """
    clock = np.arange(0, folds + ONSET * from_rest + STEP, STEP)
    left = (1 + np.exp(-ONSET)) / (1 + np.exp(clock - ONSET)) if from_rest else np.exp(-clock)
    rows, others = x * np.where(seeds, left[:, None], 1.0), np.flatnonzero(~seeds)
    still, block, inertia = np.zeros(len(x)), np.ix_(others, others), np.eye(len(others)) * pace / STEP
    for before, row in zip(rows, rows[1:] if len(others) else (), strict=False):
        now = row[others] = before[others]
        _, drift, _, _, jacobian, _ = system.compiled.derivatives(row, still)
        # A species that grows takes an explicit step, as an implicit one may overshoot into decay.
        matrix = jacobian[block]
        matrix.flat[:: len(others) + 1] = np.minimum(matrix.diagonal(), 0)
        change = np.linalg.solve(inertia - matrix, drift[others]) if np.isfinite(matrix).all() else 0.0
        row[others] = np.fmin(np.fmax(now + change, LARGEST_FALL * now), now / LARGEST_FALL)
    return Route(clock / pace, rows)
