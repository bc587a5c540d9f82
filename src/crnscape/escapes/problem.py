"""What is to be solved: the two ends, on the smallest system that holds the path between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.scales import ranks
from crnscape.escapes.ends import FIRST, LAST, Boundary, End, FreePoint, RestingPoint, stand_in
from crnscape.escapes.mesh import Chart
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.model.structure import scope
from crnscape.model.system import LARGE, System

BALANCED = 1e-11  # net production over traffic at a fixed point: about the precision of a polished root
SAME_TOTAL = 1e-9  # the relative difference at which two values of a conserved total are told apart
LEAST_LATTICE = 9  # species


class Unreachable(Exception):
    """No sequence of reactions leads from the start to the end."""


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    first: End
    last: End

    @classmethod
    def between(cls, model: Model, start: Array, end: Array, frozen: Mask | None = None) -> "Problem":
        """From the points q `start` and `end`, leaving out the `frozen` species and those that cannot appear."""
        system = reachable(model, start, end, frozen)
        x = system.coordinates(end if frozen is None else np.where(frozen, start, end))
        origin = system.coordinates(start)
        first = RestingPoint(system, origin, FIRST, stand_in(origin, x))
        kind = FreePoint if not is_fixed(model, end) else RestingPoint if x.all() else Boundary
        return cls(system, first, kind(system, x, LAST, stand_in(x, first.inner)))

    @cached_property
    def chart(self) -> Chart:
        return Chart.between(self.system, self.first.inner, self.last.inner)

    @property
    def start(self) -> Array:
        return self.first.x

    @property
    def end(self) -> Array:
        return self.last.x

    @property
    def is_extinction(self) -> bool:
        return isinstance(self.last, Boundary)


def reachable(model: Model, start: Array, end: Array, frozen: Mask | None = None) -> System:
    """The smallest system that holds a path between the points q."""
    present, active = scope(model, start, end)
    if missing := [name for name, absent in zip(model.species, ~present & (end > 0), strict=True) if absent]:
        raise Unreachable(f"no reaction can make {listing(missing)} from this state")
    goal = end if frozen is None else np.where(frozen, start, end)
    system = System.of(model, start, amounts=np.minimum(start, goal), active=active, frozen=frozen)
    x, basis = system.coordinates(goal), system.sparse_basis if system.is_large else system.basis
    if not (np.abs(system.amounts(x) - goal) <= SAME_TOTAL * (np.abs(system.offset) + abs(basis) @ np.abs(x))).all():
        raise Unreachable("the reactions that can occur conserve a total in which the two points differ")
    return system


def is_fixed(model: Model, q: Array) -> bool:
    """Whether production and loss balance for every species."""
    rates, changes = model.rates(q), model.sparse_changes if len(q) > LARGE else model.changes
    return bool((np.abs(rates @ changes) <= BALANCED * (np.abs(rates) @ abs(changes))).all())


def is_lattice(start: Array) -> bool:
    """Whether there are many species, and most of them repeat from site to site."""
    present = start[start > 0]
    return len(present) >= LEAST_LATTICE and 2 * len(np.unique(ranks(present))) <= len(present)
