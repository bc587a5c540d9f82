"""The roots found so far, by whatever means: each polished, each once, and in an order that depends on nothing else."""

from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.fixed_points.classify import classify, conditioning
from crnscape.fixed_points.closeness import ranks, separation
from crnscape.fixed_points.newton.balance import Balance
from crnscape.fixed_points.newton.multiple import centred, slides
from crnscape.fixed_points.newton.polish import polish_all
from crnscape.fixed_points.result import FixedPoint
from crnscape.fixed_points.scales import typical_amounts


class Added(NamedTuple):
    polished: Array  # the roots that the guesses led to
    new: int


class Roots:
    def __init__(self, balance: Balance) -> None:
        self.balance = balance
        self.q = np.empty((0, len(balance.system.offset)))
        self._reach = np.empty(0)  # within which another root is the same
        self._is_multiple = np.empty(0, dtype=bool)
        self.continuum: Array | None = None  # a fixed point that is not isolated, if one was met

    def on(self, present: Mask) -> Array:
        return self.q[((self.q > 0) == present).all(axis=1)]

    def add(self, guesses: Array, are_roots: bool = False) -> Added:
        """Polishes the guesses. If they are known to be near true roots, one that slides is on a continuum for sure."""
        q = polish_all(self.balance, guesses)
        q = q[np.isfinite(q).all(axis=1) & self.balance.system.model.admits(q)]
        if not len(q):
            return Added(q, 0)
        radius, direction, singular = conditioning(self.balance, q)
        sliding = np.zeros(len(q), dtype=bool)
        if singular.any():
            sliding[singular] = slides(self.balance, q[singular], direction[singular])
            self._note_continuum(q[sliding], np.inf if are_roots else 1e4)
        added = 0
        for k in np.flatnonzero(~sliding)[np.argsort(-radius[~sliding], kind="stable")]:  # the most singular first
            root, reach = q[k], max(radius[k] / 2, 1e-12)
            is_known = separation(self.q, root) <= self._reach
            if (is_known & (self._is_multiple | ~singular[k])).any():
                continue
            if singular[k]:
                root, extent = centred(self.balance, root, direction[k])
                reach = 2 * extent
            others = separation(self.q, root) > reach  # a multiple root takes in the simple ones within its blur
            added += bool(others.all())
            self.q, self._reach = np.vstack([self.q[others], root]), np.append(self._reach[others], reach)
            self._is_multiple = np.append(self._is_multiple[others], singular[k])
        return Added(q, added)

    def _note_continuum(self, q: Array, reach: float) -> None:
        """Not from a point far out, where two terms can agree to rounding without meeting, as x/(1 + x) and 1 do."""
        typical = typical_amounts(self.balance.system.model)
        distance = np.abs(np.log(np.where(q > 0, q / typical, 1.0))).max(axis=1)
        if self.continuum is None and distance.min(initial=np.inf) < np.log(reach):
            self.continuum = q[distance.argmin()]

    def fixed_points(self) -> list[FixedPoint]:
        """Ordered by their coordinates, with the species sorted by name."""
        if not len(self.q):
            return []
        names = self.balance.system.model.species
        columns = self.q.T[np.argsort(names)[::-1]]
        order = np.lexsort([*columns, *map(ranks, columns)])
        return classify(self.balance.system, self.q[order], self._is_multiple[order])
