"""The roots found so far, by whatever means: each polished, each once, and in an order that depends on nothing else."""

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.fixed_points.balance import Balance
from crnscape.fixed_points.classify import BLUR, classify, conditioning
from crnscape.fixed_points.closeness import ranks, separation
from crnscape.fixed_points.polish import polish_all
from crnscape.fixed_points.result import FixedPoint
from crnscape.fixed_points.scales import typical_amounts


class Roots:
    def __init__(self, balance: Balance) -> None:
        self.balance = balance
        self.q = np.empty((0, len(balance.system.offset)))
        self.radius = np.empty(0)
        self.continuum: Array | None = None  # a fixed point that is not isolated, if one was met

    def on(self, present: Mask) -> Array:
        return self.q[((self.q > 0) == present).all(axis=1)]

    def add(self, guesses: Array) -> int:
        """Polishes the guesses, and returns how many new roots they gave."""
        q = polish_all(self.balance, guesses)
        q = q[np.isfinite(q).all(axis=1) & self.balance.system.model.admits(q)]
        if not len(q):
            return 0
        radius, direction, singular = conditioning(self.balance, q)
        isolated = np.ones(len(q), dtype=bool)
        if singular.any():
            isolated[singular] = self._are_isolated(q[singular], direction[singular])
        before = len(self.q)
        # Of the copies of a multiple root, the most singular is the nearest to it.
        for k in np.flatnonzero(isolated)[np.argsort(-radius[isolated], kind="stable")]:
            reach = BLUR if singular[k] else max(radius[k], 1e-12)
            if not (separation(self.q, q[k]) <= np.minimum(self.radius, reach) * 2).any():
                self.q, self.radius = np.vstack([self.q, q[k]]), np.append(self.radius, reach)
        return len(self.q) - before

    def _are_isolated(self, q: Array, direction: Array) -> Mask:
        """Pushed along its weak direction, a multiple root is found again, while a point of a continuum slides."""
        stays = np.ones(len(q), dtype=bool)
        for pushed in q * np.exp(30 * BLUR * np.array([direction, -direction])):
            moved = polish_all(self.balance, pushed)
            stays &= separation(moved, pushed) < separation(moved, q)
        # Far out, two terms can agree to rounding without ever meeting, as x/(1 + x) and 1 do.
        typical = typical_amounts(self.balance.system.model)
        central = stays & (separation(np.where(q > 0, q, typical), typical) < 1 - 1e-4)
        if central.any() and self.continuum is None:
            self.continuum = q[central.argmax()]
        return ~stays

    def fixed_points(self) -> list[FixedPoint]:
        """Ordered by their coordinates, with the species sorted by name."""
        if not len(self.q):
            return []
        names = self.balance.system.model.species
        columns = self.q.T[np.argsort(names)[::-1]]
        return classify(self.balance.system, self.q[np.lexsort([*columns, *map(ranks, columns)])])
