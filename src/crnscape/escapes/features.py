"""What a finished path reveals: another fixed point on the way, or a broken symmetry."""

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.ends import Rest
from crnscape.escapes.problem import Problem
from crnscape.model.model import Model


def stopover(problem: Problem, x: Array, within: float) -> Array | None:
    """A fixed point q, other than the ends, that the path x would touch at an extra action of less than `within`."""
    system = problem.system
    rates = system.model.rates(system.amounts(x))
    imbalance = (np.abs(rates @ system.jumps) / (rates @ np.abs(system.jumps) + 1e-300)).max(axis=1)
    # Between two fixed points the imbalance rises and falls again. A dip between two humps may be a third.
    humps = np.minimum(np.maximum.accumulate(imbalance), np.maximum.accumulate(imbalance[::-1])[::-1])
    inner = imbalance[1:-1]
    dips = (inner <= imbalance[:-2]) & (inner <= imbalance[2:]) & (inner < 0.5 * humps[1:-1])
    dips &= humps[1:-1] > 1e-4 * imbalance.max()
    ends, sizes = np.array([problem.inner_start, problem.inner_end]), system.coordinates(system.model.sizes)
    for index in np.flatnonzero(dips) + 1:
        from crnscape.fixed_points.polish import polish

        q = polish(system, system.amounts(x[index]))
        if q is None:
            continue
        root = system.coordinates(q)
        root = np.where(root > 0, root, x[index])
        if (np.abs(ends - root) <= 1e-7 * np.maximum(root, np.ptp(x, axis=0))).all(axis=1).any():
            continue
        offsets = x / root - 1
        spread = Rest.at(system, root).spread
        scale = np.sqrt(spread.diagonal())
        costs = (offsets / scale @ np.linalg.pinv(spread / scale / scale[:, None]) * (offsets / scale)).sum(axis=1) / 2
        if costs.min() + np.abs(root - system.coordinates(q)) @ sizes < within:
            return q
    return None


def breaks_symmetry(model: Model, q: Array, resolution: float) -> bool:
    """Whether a permutation of species keeps the network and both ends, but moves the path q by more than
    `resolution` of its extent."""
    noticeable = resolution * np.ptp(q, axis=0).max()
    alike = np.isclose(q[[0, -1], :, None], q[[0, -1], None, :], rtol=1e-7, atol=0).all(axis=0)
    first, second = np.nonzero(np.triu(alike, 1))
    if not (np.abs(q[:, first] - q[:, second]) > noticeable).any():
        return False
    from crnscape.network.symmetry import symmetries  # the graph library is slow to import, and seldom needed

    return any(np.abs(q[:, order] - q).max() > noticeable for order in symmetries(model, fixing=(q[0], q[-1])))
