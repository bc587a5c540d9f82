"""Which species make good axes for a network, and on which scale. The landscape and the figures choose alike."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array

_CLASH = 0.02  # marks that are nearer than this share of the page hide each other
_EDGE_ON = 0.03  # a cycle that encloses less than this share of the box around it looks like a line
_THIN = 1e-3  # paths that cover less area lie on a line, as where one species only follows the other
_CANDIDATES = 12  # species tried as axes
_COMPARED = 400  # fixed points, and paths, that a pair of axes is judged on
_SPENT = 1e-4
_WIDE = 30  # the least ratio of amounts that may get a logarithmic axis
_MORE_EVEN = 0.1  # what that axis must add to the entropy of the gaps between the states


def importance(q: Array) -> Array:
    """How much each species varies over these points: relatively, with a leaning to the abundant ones.

    Of a single point, it is each species' amount.
    """
    extent = np.ptp(q, axis=0) if len(q) > 1 else np.abs(q).sum(axis=0)
    change = extent**1.5 / largest(q)
    return (change / (change.max() or 1.0)).round(3)


def largest(q: Array) -> Array:
    """Each species' largest amount, to divide by."""
    return np.abs(q).max(axis=0, initial=np.finfo(float).tiny)


def leading(q: Array, count: int) -> list[int]:
    """The columns of the most important species, in the model's order."""
    return sorted(np.argsort(-importance(q), kind="stable")[:count].tolist())


def suits_logarithm(amounts: Array) -> bool:
    """Whether a logarithmic axis spaces the states with these amounts more evenly than a linear one."""
    amounts = np.unique(amounts[np.isfinite(amounts)])
    positive = amounts[amounts > 0]
    if len(positive) < 2 or amounts[0] < 0 or positive[-1] < _WIDE * positive[0]:
        return False

    def entropy(places: Array) -> float:
        gaps = np.diff(places) / np.ptp(places)
        return float(-gaps[gaps > 0] @ np.log(gaps[gaps > 0]))

    return entropy(np.log(np.maximum(amounts, positive[0] / 10))) > entropy(amounts) + _MORE_EVEN


def climb(q: Array, nep: Array) -> Array:
    """The points of an extinction until its action is all but spent. The survivors may then go far, for free."""
    return q[: nep.searchsorted((1 - _SPENT) * nep[-1]) + 1]


class Scene(NamedTuple):
    """What is to be seen of a network. Each array has a column for each species."""

    points: Array  # the fixed points that matter
    cycles: Sequence[Array]
    paths: Sequence[Array]

    @property
    def landmarks(self) -> Array:
        """What sets the scales. A cycle's troughs do not: a spike from nearly nothing is best seen on a linear axis."""
        return np.vstack([self.points, *([np.mean(q, axis=0), q.max(axis=0)] for q in self.cycles)])

    @property
    def cloud(self) -> Array:
        """The points, and a sample of the curves."""
        curves = [q[:: len(q) // 40 + 1] for q in (*self.cycles, *self.paths)[:_COMPARED]]
        return np.concatenate([self.points, *curves])

    def ranked_pairs(self) -> list[list[int]]:
        """Pairs of columns. The first keeps the points apart and the cycles open, and fills the page best."""
        cloud, landmarks = self.cloud, self.landmarks
        change, candidates = importance(cloud), leading(cloud, _CANDIDATES)
        floors = {k: a[a > 0].min() / 10 for k in candidates if suits_logarithm(a := landmarks[:, k])}

        def rank(pair: list[int]) -> tuple[int, int, bool, float]:
            def flat(q: Array) -> Array:
                return np.column_stack([np.log(q[:, k].clip(floors[k])) if k in floors else q[:, k] for k in pair])

            clashes, fill = merit(flat(self.points), flat(cloud))
            loops = (on_page(loop, loop) for loop in map(flat, self.cycles))
            edge_on = sum(abs(float(np.trapezoid(loop[:, 1], loop[:, 0]))) < _EDGE_ON for loop in loops)
            return clashes, edge_on, _area(flat(cloud)) < _THIN, -round(fill * change[pair].prod(), 6)

        return sorted(map(list, combinations(candidates, 2)), key=rank)


def on_page(xy: Array, extent: Array) -> Array:
    """Positions on a page that runs from 0 to 1 over the points `extent`."""
    low, span = np.nanmin(extent, axis=0), np.nanmax(extent, axis=0) - np.nanmin(extent, axis=0)
    return (xy - low) / np.where(span > 1e-6 * np.abs(low), span, np.inf)


def merit(points: Array, cloud: Array) -> tuple[int, float]:
    """The number of marks that clash, and how well the marks and the paths fill the page."""
    marks = on_page(points[:_COMPARED], cloud)
    gaps = np.linalg.norm(marks[:, None] - marks, axis=2)[np.triu_indices(len(marks), 1)]
    return int((gaps < _CLASH).sum()), float((_area(cloud) + 0.02) * gaps.min(initial=0.4))


def _area(cloud: Array) -> float:
    """The product of its standard deviations on the page, along its two principal axes."""
    return float(np.sqrt(max(np.linalg.det(np.cov(on_page(cloud, cloud).T)), 0.0))) if len(cloud) > 2 else 0.0
