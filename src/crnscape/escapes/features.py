"""What a finished path reveals: another fixed point on the way, a needless loop, or a broken symmetry."""

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.ends.rest import Rest
from crnscape.escapes.problem import Problem
from crnscape.fixed_points.newton.polish import polish
from crnscape.model.model import Model

MOST_IMAGES = 10_000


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
        q = polish(system, system.amounts(x[index]))
        if q is None or problem.extinction and not system.coordinates(q)[problem.dying].any():
            continue
        root = system.coordinates(q)
        root = np.where(root > 0, root, x[index])
        if (np.abs(ends - root) <= 1e-7 * np.maximum(root, np.ptp(x, axis=0))).all(axis=1).any():
            continue
        if Rest.at(system, root).cost(x).min() + np.abs(root - system.coordinates(q)) @ sizes < within:
            return q
    return None


def shortcut(problem: Problem, x: Array, nep: Array) -> int | None:
    """Where the path x passes so close to its end that stopping there should be cheaper than the loop that follows."""
    if (rest := problem.rests[1]) is None or problem.dying.any():
        return None
    costs = rest.cost(x)
    leaves_again = np.maximum.accumulate(costs[::-1])[::-1] > np.maximum(10 * costs, 1e-3 * nep[-1])
    totals = np.where(leaves_again, nep + costs, np.inf)
    return int(totals.argmin()) if totals.min() < 1.001 * nep[-1] else None


def mirror_images(model: Model, q: Array, resolution: float) -> int:
    """Into how many paths, itself included, the permutations that keep the network and both ends carry the path q.

    Paths that differ by less than `resolution` of their extent are the same. The count stops at MOST_IMAGES.
    """
    noticeable = resolution * np.ptp(q, axis=0).max()
    ends = q[[0, -1]]
    first, second = np.nonzero(
        np.triu((np.abs(ends[:, :, None] - ends[:, None]) <= 1e-7 * ends[:, None]).all(axis=0), 1)
    )
    if not (np.abs(q[:, first] - q[:, second]) > noticeable).any():
        return 1
    from crnscape.network.symmetry import symmetries  # the graph library is slow to import, and seldom needed

    generators = symmetries(model, fixing=(q[0], q[-1]))
    # Species with the same course get the same label, and an image is an arrangement of the labels.
    labels = np.array([(np.abs(q - column[:, None]).max(axis=0) <= noticeable).argmax() for column in q.T])
    images, unexplored = {tuple(labels)}, [labels]
    while unexplored and len(images) < MOST_IMAGES:
        arrangement = unexplored.pop()
        for image in (arrangement[order] for order in generators):
            if tuple(image) not in images:
                images.add(tuple(image))
                unexplored.append(image)
    return min(len(images), MOST_IMAGES)
