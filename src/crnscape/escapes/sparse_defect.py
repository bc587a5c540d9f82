"""The defect of a stored path of a large system, as verify.py defines it, with all spans integrated together."""

from math import inf, sqrt

import numpy as np
from scipy.integrate import solve_ivp

from crnscape.arrays import Array
from crnscape.escapes.space import Space, times
from crnscape.escapes.stored import StoredPath

GROWTH = 1.5  # e-folds by which an error may grow over a span
STENCIL = 8  # the most stored points that an interpolation uses
PRECISION = 1e-6  # of the integration, as a share of the change that would cost the whole action


def defect(path: StoredPath) -> tuple[float, float]:
    """With its coverage. A span runs from each point towards the next, and stands for the whole of that step."""
    space, t, q = Space.of(path.system), path.t, path.system.amounts(path.x)
    p = np.zeros(q.shape)
    p[:, path.system.independent] = path.p
    gains, steps = np.abs(np.vecdot(p[1:] + p[:-1], np.diff(q, axis=0))) / 2, np.diff(t)
    if not 0 < (action := gains.sum()) < inf or not (steps > 0).all():
        return inf, 0.0
    H, _, H_x, *values = space.system.compiled.sparse_derivatives(q[:-1], p[:-1])
    if not np.isfinite(H).all():
        return inf, 0.0
    rows, columns = space.places
    variance = values[0][:, rows == columns]
    rate = np.maximum(_growth_rate(space, variance, *values), space.exponents(H_x))
    span = np.minimum(steps, GROWTH / rate)[:, None]
    spread = np.sqrt(np.where(variance > 0, variance, 1.0) * span)
    units, first = np.array([spread, 1 / spread]), np.array([q[:-1], p[:-1]])

    def velocity(_: float, y: Array) -> Array:
        H_p, H_x = space.slopes(*(first + y.reshape(first.shape) * units))[1:]
        return (np.array([H_p, -H_x]) * span / units).ravel()

    allowed = PRECISION * sqrt(action / first.size)
    flow = solve_ivp(velocity, (0, 1), np.zeros(first.size), t_eval=[1], first_step=0.3, rtol=1e-12, atol=allowed)
    if not flow.success:
        return inf, 0.0
    last = first + flow.y.reshape(first.shape) * units
    middle = np.array([(q[:-1] + np.abs(last[0])) / 2, (p[:-1] + last[1]) / 2])
    noise, D = space.noise(*middle), space.system.sparse_derivatives(*middle).H_pp
    # The stored points do not say which polynomial lies between them, so the gap is the least over the degrees.
    target, costs = t[:-1] + span[:, 0], np.full(len(steps), inf)
    nearest = np.argsort(np.abs(t - target[:, None]), axis=1)[:, :STENCIL]
    gap, product = last, np.ones(span.shape)
    differences: list[Array] = []
    for points in nearest.T:  # Newton's divided differences
        difference = np.array([q[points], p[points]])
        for earlier, known in zip(differences, nearest.T, strict=False):
            difference = (difference - earlier) / (t[points] - t[known])[:, None]
        differences.append(difference)
        gap, product = gap - difference * product, product * (target - t[points])[:, None]
        cost = np.vecdot(gap[0], noise.solve(gap[0])) / span[:, 0] + np.vecdot(gap[1], times(D, gap[1])) * span[:, 0]
        costs = np.fmin(costs, np.abs(cost) / 2)
    covered = span[:, 0] / steps
    return sqrt((costs / covered).sum() / action), min(float(gains @ covered / action), 1.0)


def _growth_rate(space: Space, variance: Array, D: Array, A: Array, B: Array) -> Array:
    """(points,): a bound on the sizes of H_px and of √(H_pp·H_xx), from their row sums in units of the noise."""
    (rows, columns), starts = space.places, space.system.compiled.pattern[0].start[:-1]
    spread = np.sqrt(variance)
    scaled = A * spread[:, columns] / spread[:, rows], D / spread[:, rows] / spread[:, columns]
    drift, noise, bend = (
        np.add.reduceat(np.abs(np.nan_to_num(values, posinf=0, neginf=0)), starts, axis=1).max(axis=1)
        for values in (*scaled, B * spread[:, rows] * spread[:, columns])
    )
    return drift + np.sqrt(noise * bend)
