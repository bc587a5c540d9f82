"""The equations of a fixed point, combined so that fast reactions do not drown slow ones in rounding.

There is one equation for each species, and each is a sum of terms. The terms are the rates, for d combinations of
the rate equations, and the amounts and the number 1, for the conservation laws. Everything here works on many points
at once, and in all the species, so that no small amount is ever the difference of large ones.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Mask
from crnscape.model.system import System

NOISE = 8 * np.finfo(float).eps  # of an equation, relative to the size of its terms


@dataclass(frozen=True, eq=False)
class Balance:
    system: System

    @staticmethod
    @lru_cache(maxsize=8)
    def of(system: System) -> "Balance":
        """The same one each time, with all that it has worked out."""
        return Balance(system)

    @cached_property
    def live(self) -> Mask:
        """(jumps,): those that are not switched off."""
        return np.abs(self.system.jumps).sum(axis=1) > 0

    @cached_property
    def moving(self) -> Mask:
        """(species,): those that a live jump changes."""
        return np.abs(self.system.basis).sum(axis=1) > 0

    @cached_property
    def stoichiometry(self) -> Array:
        """(jumps, species), of the live jumps and the moving species."""
        return self.system.model.stoichiometry * self.live[:, None] * self.moving

    @cached_property
    def changes(self) -> Array:
        """(jumps, species): what each live jump does to q."""
        return self.system.model.changes * self.live[:, None]

    @cached_property
    def compiled(self) -> kernel.Network:
        """The live jumps for the kernel, with every species as a coordinate."""
        species = len(self.system.offset)
        return System(self.system.model, np.arange(species), np.eye(species), np.zeros(species), self.changes).compiled

    @cached_property
    def laws(self) -> Array:
        """The conservation laws over molecules, in which their coefficients are small fractions."""
        sizes = np.array(self.system.model.sizes)
        return self.system.conservation_laws / sizes * np.delete(sizes, self.system.independent)[:, None]

    def terms(self, q: Array) -> tuple[Array, Array]:
        """(points, terms), and their derivatives (points, terms, species)."""
        model, (count, species) = self.system.model, q.shape
        jumps = len(model.jumps)
        values, slopes = np.ones((count, jumps + species + 1)), np.zeros((count, jumps + species + 1, species))
        values[:, :jumps], values[:, jumps:-1] = model.rates(q), q
        slopes[:, :jumps], slopes[:, jumps:-1] = model.rates_by_species(q), np.eye(species)
        # A root of an amount has an infinite slope at zero. That amount is held there, so the slope is not needed.
        return values, np.where(np.isfinite(slopes), slopes, 0.0)

    def coefficients(self, weights: Array) -> Array:
        """(points, species, terms): equations of which each has lost the terms that are the largest in earlier ones."""
        system, sizes = self.system, np.array(self.system.model.sizes)
        jumps, d = len(self.stoichiometry), system.dimension
        rows = np.zeros((len(weights), len(sizes), weights.shape[1]))
        rows[:, :d, :jumps] = _eliminate(self.stoichiometry.T[system.independent], weights[:, :jumps])
        if d < len(sizes):
            laws = _eliminate(self.laws, weights[:, jumps:-1] * sizes) * sizes
            rows[:, d:, jumps:-1], rows[:, d:, -1] = laws, -laws @ system.offset
        return rows

    def linearise(self, q: Array, rows: Array | None = None) -> "Linearised":
        values, slopes = self.terms(q)
        # An amount is itself rounded, and a steep law magnifies that.
        weights = np.abs(values) + (np.abs(slopes) @ q[..., None])[..., 0]
        rows = self.coefficients(weights) if rows is None else rows
        size = np.abs(rows) @ weights[..., None]
        scaled = rows / np.where(size > 0, size, np.inf)
        touched = np.abs(values[:, : len(self.stoichiometry)]) @ np.abs(self.stoichiometry) > 0
        free = ((q > 0) | touched)[:, None]
        influence = (np.abs(scaled) @ np.abs(slopes) * free).max(axis=1)
        return Linearised(rows, (scaled @ values[..., None])[..., 0], scaled @ slopes * free, influence)


@dataclass(frozen=True, eq=False)
class Linearised:
    """Each equation is divided by the size of its terms. An absent species that nothing makes has a column of zeros."""

    rows: Array  # (points, species, terms): the coefficients, before that division
    residual: Array  # (points, species)
    jacobian: Array  # (points, species, species)
    influence: Array  # (points, species): the largest slope of any equation's terms, before they cancel


def _eliminate(matrix: Array, weights: Array) -> Array:
    """(points, rows, columns): Gaussian elimination of independent rows, with pivots where weight·entry is largest."""
    rows = np.repeat(matrix[None], len(weights), axis=0)
    weights = np.where(np.isfinite(weights), weights, 0.0) + 1e-300
    each, unused = np.arange(len(weights)), np.ones(rows.shape[:2], dtype=bool)
    largest = (np.abs(rows) * weights[:, None]).max(axis=2, initial=0.0)
    for _ in range(len(matrix) - 1):
        row = np.where(unused, largest, -1.0).argmax(axis=1)
        pivot, unused[each, row] = rows[each, row], False
        column = (np.abs(pivot) * weights).argmax(axis=1)
        point, other = np.nonzero(rows[each, :, column] * unused)  # few, as a jump changes few species
        removed = (rows[point, other, column[point]] / pivot[point, column[point]])[:, None] * pivot[point]
        left = rows[point, other] - removed
        left[np.abs(left) <= 1e-11 * np.abs(removed)] = 0
        rows[point, other], largest[point, other] = left, (np.abs(left) * weights[point]).max(axis=1)
    return rows
