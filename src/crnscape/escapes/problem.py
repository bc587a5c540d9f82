"""What is to be solved: the two ends, on the smallest system that holds the path between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.escapes.ends.rest import Rest
from crnscape.model.model import Model
from crnscape.model.system import System

# The refinement works in ln x, so it stops this fraction of the way short of an end where a species is absent.
BOUNDARY_GAP = 1e-15


class Unreachable(Exception):
    """No sequence of reactions leads from the start to the end."""


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    start: Array  # (d,): a fixed point
    end: Array
    end_is_fixed: bool

    @classmethod
    def between(cls, model: Model, start: Array, end: Array, frozen: Mask | None = None) -> "Problem":
        """From the points q `start` and `end`, leaving out the `frozen` species and those that cannot appear."""
        present, active = _reachable(model, start, end)
        if missing := [name for name, absent in zip(model.species, ~present & (end > 0), strict=True) if absent]:
            raise Unreachable(f"no reaction can make {', '.join(missing)} from this state")
        goal = end if frozen is None else np.where(frozen, start, end)
        system = System.of(model, start, amounts=np.minimum(start, goal), active=active, frozen=frozen)
        x = system.coordinates(goal)
        if not _same_class(system, x, goal):
            raise Unreachable("the reactions that can occur conserve a total in which the two points differ")
        return cls(system, system.coordinates(start), x, is_fixed(model, end))

    @cached_property
    def dying(self) -> Mask:
        """(d,): the coordinates that go to zero."""
        return self.end <= 0

    @cached_property
    def extinction(self) -> bool:
        """Whether species die out for good. They then only approach zero, exponentially."""
        return bool(self.dying.any()) and self.end_is_fixed

    @cached_property
    def inner_start(self) -> Array:
        return np.where(self.start > 0, self.start, BOUNDARY_GAP * np.where(self.dying, self.start.max(), self.end))

    @cached_property
    def inner_end(self) -> Array:
        return self.end + BOUNDARY_GAP * (self.inner_start - self.end) if self.dying.any() else self.end

    @cached_property
    def rests(self) -> tuple[Rest, Rest | None]:
        """The linear theory at the start, and at the end if that is a fixed point."""
        last = Rest.at(self.system, self.inner_end) if self.end_is_fixed else None
        return Rest.at(self.system, self.inner_start), last


def is_fixed(model: Model, q: Array) -> bool:
    """Whether production and loss balance for every species, to about the precision of a polished root."""
    rates = model.rates(q)
    return bool((np.abs(rates @ model.changes) <= 1e-11 * (np.abs(rates) @ np.abs(model.changes))).all())


def _same_class(system: System, x: Array, q: Array) -> bool:
    terms = np.abs(system.offset) + np.abs(system.basis) @ np.abs(x)
    return bool((np.abs(system.amounts(x) - q) <= 1e-9 * terms).all())


def _reachable(model: Model, start: Array, end: Array) -> tuple[Mask, Mask]:
    """The species that can be present on a path from `start`, and the jumps that can occur on it."""
    present = start > 0
    typical = np.maximum(start, end)
    typical = np.where(typical > 0, typical, typical.max())
    probes = np.array([start, end, (start + end) / 2, 0.01 * typical, typical, 3 * typical])
    while True:
        active = np.asarray((model.rates(probes * present) > 0).any(axis=0))
        active &= ~(model.stoichiometry[:, ~present] < 0).any(axis=1)
        grown = present | (model.stoichiometry[active] > 0).any(axis=0)
        if (grown == present).all():
            return present, active
        present = grown
