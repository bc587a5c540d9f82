"""Exact rates under periodic forcing, from the master equation on a box. It shares no code with crnscape."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# The change in molecules, and the rate in amount per time as a function of t and of each amount.
Reaction = tuple[Sequence[int], Callable[..., np.ndarray]]


def log_mean_time(
    reactions: Sequence[Reaction],
    period: float,
    volume: float,
    box: Sequence[float],
    start: Sequence[float],
    is_over: Callable[..., np.ndarray],
    steps: int = 120,
) -> float:
    """ln of 1 over the rate, averaged over a period, at which the quasi-stationary law flows to where `is_over` holds.

    The law is stepped by the Crank–Nicolson rule, with the rates of each step's middle, until it repeats.
    """
    shape = tuple(int(top * volume) + 1 for top in box)
    counts = np.indices(shape).reshape(len(shape), -1)
    counts = counts[:, ~is_over(*counts / volume)]
    size, dt = counts.shape[1], period / steps
    index = np.full(shape, -1)
    index[tuple(counts)] = np.arange(size)

    def stepper(t: float) -> tuple:
        entries, lost = [(np.ones(size), np.arange(size), np.arange(size))], np.zeros(size)
        for change, rate in reactions:
            after = counts + np.array(change)[:, None]
            rows = np.flatnonzero(((after >= 0) & (after < np.array(shape)[:, None])).all(axis=0))
            flux, to = (volume * rate(t, *counts / volume) * np.ones(size))[rows], index[tuple(after[:, rows])]
            entries += [(-dt / 2 * flux * (to >= 0), to.clip(0), rows), (dt / 2 * flux, rows, rows)]
            lost[rows] += flux * (to < 0)
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csc_array((values, places), (size, size))
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0), lost

    steppers = [stepper(dt * (k + 0.5)) for k in range(steps)]
    law = np.exp(-((counts / volume - np.array(start)[:, None]) ** 2).sum(axis=0) * volume * 10)
    for _ in range(10):  # implicit Euler steps damp the fast modes, which the rule would only turn over
        law = steppers[0][0].solve(law)
    last = np.nan
    for _ in range(5000):
        law, gone = law / law.sum(), 0.0
        for factor, lost in steppers:
            middle = factor.solve(law)
            law, gone = 2 * middle - law, gone + dt * lost @ middle
        rate = -np.log1p(-gone) / period
        if abs(rate - last) < 1e-4 * min(period, 1) * rate:
            return float(-np.log(rate))
        last = rate
    raise AssertionError("the law did not come to repeat")
