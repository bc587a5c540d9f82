"""The Hamiltonian of a large system at many points at once, with its noise D = H_pp factorised.

Every species is a coordinate, as a total that spans a lattice would fill the matrices if it were eliminated. The
momenta of the species that the conservation laws determine are held at zero, which makes D regular on the others.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from crnscape.arrays import Array, Indices, Mask
from crnscape.dynamics.balance import WorkLimit
from crnscape.dynamics.nucleation.equations import SparseEquations
from crnscape.kernel import Matrix
from crnscape.model.system import System


def factorised(matrix: Matrix, negligible: float | None = None) -> Any:
    """SuperLU, for a matrix whose pattern is symmetric. It is positive definite, unless entries may be `negligible`.

    The incomplete factorisation also reserves a third of the memory.
    """
    matrix = sparse.csc_array(matrix)
    ordering = {"permc_spec": "MMD_AT_PLUS_A", "relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
    try:
        if negligible is None:
            return splu(matrix, diag_pivot_thresh=0.0, **ordering)
        return spilu(matrix, negligible / np.abs(matrix.data).max(), 3, "basic", diag_pivot_thresh=0.01, **ordering)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


@dataclass(frozen=True, eq=False)
class Space:
    """The species that a path moves in."""

    system: System  # unreduced
    reduced: System

    @classmethod
    def of(cls, reduced: System) -> "Space":
        return cls(System.unreduced(reduced.model, abs(reduced.sparse_jumps).sum(axis=1) > 0), reduced)

    @cached_property
    def is_independent(self) -> Mask:
        return np.isin(np.arange(self.system.dimension), self.reduced.independent)

    @cached_property
    def places(self) -> tuple[Indices, Indices]:
        """The row and the column of each entry of the pattern."""
        pattern = self.system.compiled.pattern[0]
        return np.repeat(np.arange(pattern.rows), np.diff(pattern.start)), pattern.column

    @cached_property
    def _equations(self) -> SparseEquations:
        return SparseEquations(self.system.model, WorkLimit(), can_slide=True)

    def root_near(self, q: Array) -> Array | None:
        """The fixed point in this class that Newton's method reaches from q."""
        root, reduced = self._equations.root_near(q), self.reduced
        return (
            root
            if root is not None and np.allclose(reduced.amounts(reduced.coordinates(root)), root, 1e-9, 0)
            else None
        )

    def noise(self, q: Array, p: Array) -> "Noise":
        return Noise(self, self.system.compiled.sparse_derivatives(q, p)[3])

    def slopes(self, q: Array, p: Array) -> tuple[Array, ...]:
        """H, H_p and H_x."""
        return self.system.compiled.sparse_derivatives(q, p, order=1)[:3]

    def exponents(self, p: Array) -> Array:
        """(points,): the largest |ν·p|."""
        return np.abs(self.system.sparse_jumps @ p.T).max(axis=0)


class Noise:
    """D at each of some points, factorised."""

    def __init__(self, space: Space, values: Array) -> None:
        (rows, columns), self._is_independent = space.places, space.is_independent
        self.diagonal = values[:, rows == columns]
        regular = np.where(self._is_independent[rows] & self._is_independent[columns], values, rows == columns)
        matrix = space.system.blocks(regular).T
        matrix.eliminate_zeros()
        self._factors = factorised(matrix)

    def solve(self, velocity: Array) -> Array:
        """The momenta p with D·p = velocity."""
        return self._factors.solve((velocity * self._is_independent).ravel()).reshape(velocity.shape)


def times(blocks: Matrix, rows: Array) -> Array:
    """Each block of a matrix times its row."""
    return (blocks @ rows.ravel()).reshape(rows.shape)
