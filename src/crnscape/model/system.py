"""A model on one stoichiometric class, in independent coordinates: the Hamiltonian that the numerics work with.

H(t, x, p) = Σ_r (exp(ν_r·p) − 1) a_r(t, q),    q = offset + basis·x,    x = q[independent].
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.kernel import Matrix, Rows
from crnscape.model.model import Model

LARGE = 40  # species, beyond which matrices are sparse
CANCELLED = 1e-9  # the share of its terms below which a difference of stoichiometries is zero


class Derivatives(NamedTuple):
    """H and its derivatives at each point. H_px[..., i, j] is ∂²H/∂p_i∂x_j."""

    H: Array
    H_p: Array
    H_x: Array
    H_pp: Matrix
    H_px: Matrix
    H_xx: Matrix


@dataclass(frozen=True, eq=False)
class System:
    model: Model
    independent: Indices  # (d,): the species that serve as coordinates
    _basis: Matrix  # this and the jumps are sparse in a large model
    offset: Array  # (species,)
    _jumps: Matrix

    @classmethod
    def of(
        cls,
        model: Model,
        through: Array | None = None,
        *,
        amounts: Array | None = None,
        active: Mask | None = None,
        frozen: Mask | None = None,
    ) -> "System":
        """The class through the point `through`, by default the model's initial values.

        Where a conservation law leaves a choice, the species least in `amounts` become the coordinates, so that no
        small amount is computed as the difference of large ones. Only the `active` jumps count, and the `frozen`
        species stay as they are at `through`.
        """
        through = model.initial if through is None else through
        sizes, stoichiometry = np.array(model.sizes), _stoichiometry(model, active, frozen)
        order = np.arange(len(sizes)) if amounts is None else np.argsort(amounts * sizes, kind="stable")
        independent, places, weights = _row_echelon(stoichiometry, tuple(order.tolist()))
        values = weights * sizes[independent[places[1]]] / sizes[places[0]]
        basis = _matrix(model, values, places, len(independent))
        jumps = _per_size(stoichiometry[:, independent], sizes[independent])
        return cls(model, independent.copy(), basis, through - basis @ through[independent], jumps)

    @classmethod
    def unreduced(cls, model: Model, active: Mask | None = None) -> "System":
        """With every species as a coordinate. H_pp may then be singular, but no conservation law fills a matrix."""
        every = np.arange(len(model.species))
        basis = _matrix(model, np.ones(len(every)), (every, every), len(every))
        jumps = _per_size(_stoichiometry(model, active, None), np.array(model.sizes))
        return cls(model, every, basis, np.zeros(len(every)), jumps)

    @property
    def dimension(self) -> int:
        return len(self.independent)

    @property
    def is_large(self) -> bool:
        """Whether dense matrices are to be avoided: `basis`, `jumps`, `derivatives` and `jacobian`."""
        return self.dimension > LARGE

    @cached_property
    def basis(self) -> Array:
        """(species, d)"""
        return _dense(self._basis)

    @cached_property
    def jumps(self) -> Array:
        """(jumps, d): ν_r, zero for a jump that is switched off."""
        return _dense(self._jumps)

    @cached_property
    def sparse_basis(self) -> Matrix:
        return _sparse(self._basis)

    @cached_property
    def sparse_jumps(self) -> Matrix:
        return _sparse(self._jumps)

    @cached_property
    def conservation_laws(self) -> Array:
        """(species − d, species): rows c with c·q constant, one for each species that is not a coordinate."""
        dependent = np.delete(np.arange(len(self.offset)), self.independent)
        laws = np.zeros((len(dependent), len(self.offset)))
        laws[np.arange(len(dependent)), dependent] = 1
        laws[:, self.independent] -= _dense(self._basis[dependent])
        return laws

    @cached_property
    def compiled(self) -> kernel.CompiledNetwork:
        laws = self.model.laws
        return kernel.CompiledNetwork(
            laws.steps, self.model.tape_values, laws.rates, laws.gradient, laws.hessian,
            self._jumps, self._basis, self.offset,
        )  # fmt: skip

    def amounts(self, x: ArrayLike) -> Array:
        """(..., species): q at the coordinates x."""
        if self.dimension == len(self.offset):
            return np.array(x, dtype=float, order="C")
        if isinstance(self._basis, np.ndarray):
            return self.offset + np.asarray(x) @ self._basis.T
        points = np.asarray(x)
        rows = points.reshape(prod(points.shape[:-1]), self.dimension) @ self._basis.T
        return self.offset + rows.reshape(*points.shape[:-1], len(self.offset))

    def coordinates(self, q: ArrayLike) -> Array:
        """(..., d): x at q."""
        return np.asarray(q, dtype=float)[..., self.independent]

    def momenta(self, p: Array) -> Array:
        """(..., species): the momenta with the same p·dq that have no part along a conservation law."""
        if self.dimension == len(self.offset):
            return p.copy()
        if self.is_large:
            spread, laws = np.zeros((*p.shape[:-1], len(self.offset))), self.conservation_laws
            spread[..., self.independent] = p
            return spread - spread @ laws.T @ np.linalg.solve(laws @ laws.T, laws)
        return np.asarray(p @ np.linalg.solve(self.basis.T @ self.basis, self.basis.T))

    def derivatives(self, x: ArrayLike, p: ArrayLike = 0.0, t: Array | float = 0.0) -> Derivatives:
        """At the points x and p (..., d), and the times t (...). kernel/hamiltonian.h computes them."""
        points, momenta = np.asarray(x, dtype=float), np.asarray(p, dtype=float)
        if momenta.ndim == 0:
            momenta = np.full(points.shape, momenta)
        elif momenta.shape != points.shape:
            points, momenta = np.broadcast_arrays(points, momenta)
        return Derivatives(*self.compiled.derivatives(points, momenta, t))

    def drift(self, x: ArrayLike, t: float = 0.0) -> Array:
        """(..., d): the right-hand side of the rate equations, H_p at p = 0."""
        return self.compiled.drift(np.asarray(x, dtype=float), t)

    def jacobian(self, x: ArrayLike, t: float = 0.0) -> Array:
        return self.derivatives(x, 0.0, t).H_px

    def sparse_derivatives(self, x: Array, p: Array, t: float = 0.0) -> Derivatives:
        """At the points x and p (..., d). Each matrix is sparse, with a block on its diagonal for each point.

        H is NaN where an amount or a rate is negative.
        """
        H, H_p, H_x, *values = self.compiled.sparse_derivatives(x, p, t)
        return Derivatives(H, H_p, H_x, *map(self.blocks, values))

    def sparse_jacobian(self, x: ArrayLike, t: float = 0.0) -> Matrix:
        x = np.asarray(x, dtype=float)
        return self.blocks(self.compiled.sparse_derivatives(x, np.zeros(x.shape), t)[4])

    def blocks(self, values: Array) -> Matrix:
        """The block-diagonal matrix with these values (..., entries) on the pattern of `compiled`."""
        from scipy.sparse import csr_array

        pattern, block = self.compiled.pattern[0], np.arange(prod(values.shape[:-1]), dtype=np.int32)[:, None]
        start = np.append(np.int32(0), pattern.start[1:] + block * values.shape[-1])
        columns, size = (pattern.column + block * self.dimension).ravel(), len(block) * self.dimension
        return csr_array((values.ravel(), columns, start), shape=(size, size))


def _dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _sparse(*arguments: object, **keywords: object) -> Matrix:
    from scipy.sparse import csr_array  # slow to import

    return csr_array(*arguments, **keywords)


def _matrix(model: Model, values: Array, places: tuple[Indices, Indices], columns: int) -> Matrix:
    """With a row for each species."""
    if len(model.species) > LARGE:
        return _sparse((values, places), shape=(len(model.species), columns))
    matrix = np.zeros((len(model.species), columns))
    matrix[places] = values
    return matrix


def _per_size(matrix: Matrix, sizes: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix / sizes)
    return _sparse((matrix.data / sizes[matrix.indices], matrix.indices, matrix.indptr), shape=matrix.shape)


def _stoichiometry(model: Model, active: Mask | None, frozen: Mask | None) -> Matrix:
    is_large = len(model.species) > LARGE
    matrix = model.sparse_stoichiometry if is_large else model.stoichiometry
    if active is not None:
        matrix = matrix * active[:, None]
    if frozen is not None:
        matrix = matrix * ~frozen
    return _sparse(matrix) if is_large else matrix + 0.0  # no zero is negative


@kernel.by_content
def _row_echelon(rows: Rows, order: tuple[int, ...]) -> tuple[Indices, tuple[Indices, Indices], Array]:
    """Sparse Gauss–Jordan elimination. Gives the first independent columns in `order`, sorted, and the entries
    (column, row) of the rows that span the matrix and are the identity there."""
    rank = {column: k for k, column in enumerate(order)}
    reduced: dict[int, dict[int, float]] = {}  # by its pivot, which it leaves out
    holders: dict[int, set[int]] = defaultdict(set)  # the pivots of the rows that may have each column

    def eliminate(row: dict[int, float], pivot: int) -> None:
        factor = row.pop(pivot, 0.0)
        for column, value in reduced[pivot].items() if factor else ():
            row[column] = row.get(column, 0.0) - factor * value
            if abs(row[column]) <= CANCELLED * abs(factor * value):
                del row[column]

    # Rows that begin late come first, so that a new pivot is seldom in an earlier row.
    for entries in sorted(filter(None, rows), key=lambda row: (-min(rank[column] for column, _ in row), len(row))):
        row = dict(entries)
        for column in [column for column in row if column in reduced]:
            eliminate(row, column)
        if row:
            pivot = min(row, key=rank.__getitem__)
            reduced[pivot] = {column: value / row[pivot] for column, value in row.items() if column != pivot}
            changed = holders.pop(pivot, set())
            for other in changed:
                eliminate(reduced[other], pivot)
            for column in reduced[pivot]:
                holders[column] |= changed | {pivot}
    independent = sorted(reduced)
    found = [(i, k, value) for k, pivot in enumerate(independent) for i, value in [(pivot, 1), *reduced[pivot].items()]]
    columns, numbers, values = np.array(found, dtype=float).reshape(-1, 3).T
    # Stoichiometries are small fractions. Restoring them keeps an absent species at exactly zero.
    rounded = np.round(values * 5040) / 5040
    values = np.where(np.abs(values - rounded) < 1e-11, rounded, values) + 0.0
    return np.array(independent, dtype=int), (columns.astype(int), numbers.astype(int)), values
