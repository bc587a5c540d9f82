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
from crnscape.model.system import LARGE, System

NOISE = 8 * np.finfo(float).eps  # of an equation, relative to the size of its terms

_linearise, _descend = kernel.function("linearise_balance"), kernel.function("descend_to_roots")

BILLION = 10**9  # operations: a second or two


@dataclass(frozen=True, eq=False)
class Balance:
    system: System

    @staticmethod
    @lru_cache(maxsize=8)
    def of(system: System) -> "Balance":
        """The same one each time, with all that it has worked out."""
        return Balance(system)

    @property
    def _is_large(self) -> bool:
        return len(self.system.offset) > LARGE

    @cached_property
    def live(self) -> Mask:
        """(jumps,): those that are not switched off."""
        return abs(self.system.sparse_jumps if self._is_large else self.system.jumps).sum(axis=1) > 0

    @cached_property
    def moving(self) -> Mask:
        """(species,): those that a live jump changes."""
        return abs(self.system.sparse_basis if self._is_large else self.system.basis).sum(axis=1) > 0

    @cached_property
    def stoichiometry(self) -> Array:
        """(jumps, species), of the live jumps and the moving species."""
        return self.system.model.stoichiometry * self.live[:, None] * self.moving

    @cached_property
    def changes(self) -> Array:
        """(jumps, species): what each live jump does to q."""
        return self.system.model.changes * self.live[:, None]

    @cached_property
    def unreduced(self) -> System:
        """The live jumps, with every species as a coordinate."""
        return System.unreduced(self.system.model, self.live)

    @property
    def compiled(self) -> kernel.CompiledNetwork:
        return self.unreduced.compiled

    @cached_property
    def laws(self) -> Array:
        """The conservation laws over molecules, in which their coefficients are small fractions."""
        sizes = np.array(self.system.model.sizes)
        return self.system.conservation_laws / sizes * np.delete(sizes, self.system.independent)[:, None]

    @cached_property
    def step_cost(self) -> int:
        """Roughly the operations in a step of Newton's method or of the integrator, by which work is counted."""
        species, laws = len(self.system.offset), self.system.model.laws
        return species**3 // 6 + 10 * species * (species + 10) + 10 * int(laws.rates.max(initial=0))

    def linearise(self, q: Array, rows: Array | None = None) -> "Linearised":
        """At the points q (points, species). Without `rows`, the equations are combined to suit each point."""
        q = np.ascontiguousarray(q, dtype=float)
        count, species = len(q), len(self.system.offset)
        shape = count, species, len(self.live) + species + 1
        here = Linearised(np.empty(shape), np.empty(q.shape), np.empty((count, species, species)), np.empty(q.shape))
        if rows is not None:
            here.rows[:] = rows
        _linearise(self._struct, count, q, rows is not None, here.rows, here.residual, here.jacobian, here.influence)
        return here

    def descend(self, present: Mask, y: Array) -> tuple[Array, Array, int]:
        """Damped Gauss–Newton on log(gain/loss) = 0, from the logarithms y (points, present species).

        Returns where each start got to, the sum of the squared residuals there, and the number of steps in all.
        """
        y, columns = np.array(y, dtype=float, order="C"), np.where(present, np.cumsum(present) - 1, -1).astype(np.int32)
        merits = np.empty(len(y))
        return y, merits, _descend(self._struct, int(present.sum()), columns, len(y), y, merits)

    @cached_property
    def _struct(self) -> kernel.Struct:
        """`Balance` in kernel/roots.c."""
        system = self.system
        return kernel.struct("Balance")(
            net=self.compiled, n=len(system.offset), d=system.dimension, sizes=np.array(system.model.sizes, float),
            changes=np.ascontiguousarray(self.stoichiometry.T[system.independent]),
            laws=np.ascontiguousarray(self.laws), offset=system.offset,
        )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Linearised:
    """Each equation is divided by the size of its terms. An absent species that nothing makes has a column of zeros."""

    rows: Array  # (points, species, terms): the coefficients, before that division
    residual: Array  # (points, species)
    jacobian: Array  # (points, species, species)
    influence: Array  # (points, species): the largest slope of any equation's terms, before they cancel


@dataclass
class WorkLimit:
    """A bound on work, in arithmetic operations so that every machine gives one result. True while some is left."""

    left: float = 2 * BILLION

    def __bool__(self) -> bool:
        return self.left > 0

    def spend(self, operations: float) -> bool:
        """Whether any is left after these."""
        self.left -= operations
        return bool(self)
