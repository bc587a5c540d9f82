"""The ways in which a stable state can lose species for good, beside those that are pairs.

Once a population is gone, the rest relaxes for free to an attractor of that face of the orthant. Such a point makes
a pair only if it has one unstable direction, and its branch leads straight back. That fails for a population in
several patches, for one whose rival could invade too, and for a prey whose predator dies with it.
"""

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.fixed_points.classify import slopes
from crnscape.fixed_points.faces import live_system
from crnscape.fixed_points.result import FixedPoint, Kind, Pair
from crnscape.model.model import Model
from crnscape.network.chain import closure
from crnscape.network.portrait import Portrait
from crnscape.network.solved import Solved


def wanted_escapes(model: Model, portrait: Portrait) -> list[Pair]:
    """The pairs, and after them each stable point with each other boundary point at which it can die out."""
    found, fixed_points = portrait.pairs(), portrait.fixed_points
    paired = {pair.saddle for pair in found}
    ends = [b for b in fixed_points if b.kind in (Kind.SADDLE, Kind.REPELLER) and not b.q.all() and b.id not in paired]
    invaders = {b.id: _invaders(model, b) for b in ends}
    return found + [
        Pair(a.id, b.id, None)
        for a in fixed_points
        for b in ends
        # With two invaders, the loss of either comes first and is counted elsewhere.
        if a.kind == Kind.STABLE and not b.q[a.q == 0].any() and sum(a.q[group].all() for group in invaders[b.id]) == 1
    ]


def _invaders(model: Model, point: FixedPoint) -> list[Mask]:
    """The groups of absent species that can grow by themselves. None if the point is unstable among those present."""
    system, absent = live_system(model), np.flatnonzero(point.q == 0)
    growth = ((system.jumps @ system.basis.T).T @ slopes(system, point.q))[np.ix_(absent, absent)]
    feeds = closure(growth != 0)
    groups = {tuple(absent[loop]): _unstable(growth[np.ix_(loop, loop)]) for loop in feeds & feeds.T}
    if sum(groups.values()) < point.unstable_directions:
        return []
    return [np.isin(np.arange(len(point.q)), group) for group, unstable in groups.items() if unstable]


def _unstable(matrix: Array) -> int:
    return int((np.linalg.eigvals(matrix).real > 1e-13 * np.abs(matrix).max()).sum())


def uncharted(solved: Solved) -> Mask:
    """The attractors that could lose species for good where no escape ends, as when the rest then grows or cycles."""
    points, present = solved.fixed_points, solved.coordinates > 0
    ends = {*solved.attractors.tolist(), *(pair.saddle for pair, _ in solved.every_escape)}
    faces = np.array(points.faces, dtype=bool).reshape(-1, present.shape[1])

    def attracts(end: int, face: Mask) -> bool:
        if (present[end] > face).any():
            return False
        invaders = _invaders(solved.model, points[end])
        return points[end].kind == Kind.STABLE or bool(invaders) and not any(face[group].all() for group in invaders)

    def has_a_gap(own: Mask) -> bool:
        smaller = faces[(faces <= own).all(axis=1) & (faces < own).any(axis=1)]
        largest = (face for face in smaller if (smaller >= face).all(axis=1).sum() == 1)
        return any(not any(attracts(end, face) for end in ends) for face in largest)

    return np.array([has_a_gap(own) for own in present[solved.attractors]], dtype=bool)
