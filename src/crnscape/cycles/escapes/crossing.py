"""What is to be solved: the two states, on the smallest system that holds a path between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.cycles.basins import Basins
from crnscape.cycles.equations import Equations
from crnscape.cycles.escapes.ends import AtPoint, OnCycle, State
from crnscape.cycles.periodic import Periodic
from crnscape.cycles.result import Cycle, Cycles
from crnscape.fixed_points.result import FixedPoint, FixedPoints, Pair
from crnscape.model.model import Model
from crnscape.model.system import System

GONE = 1e-15  # of its least amount at the start: a species that dies out is followed down to this


@dataclass(frozen=True, eq=False)
class Crossing:
    model: Model
    points: FixedPoints
    cycles: Cycles
    pair: Pair

    def state(self, id: int) -> FixedPoint | Cycle:
        return self.points[id] if id < len(self.points) else self.cycles.orbits[id - len(self.points)]

    @cached_property
    def first(self) -> Array:
        """(rows, species): the amounts at the start: one row for a point, and many for a cycle."""
        return np.atleast_2d(self.state(self.pair.stable).q)

    @cached_property
    def last(self) -> Array:
        return np.atleast_2d(self.state(self.pair.saddle).q)

    @cached_property
    def missing(self) -> Mask:
        """(species,): those that the end has and the start has not. Nothing can make them."""
        return np.asarray(self.last.any(axis=0) & ~self.first.any(axis=0))

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.model, np.array([*(point.q for point in self.points), self.last[0], self.first[0]]))

    @cached_property
    def basins(self) -> Basins:
        cycles = [Periodic.of(self.equations, cycle) for cycle in self.cycles.orbits]
        return Basins(self.equations, self.points.points, cycles)

    @cached_property
    def system(self) -> System:
        absent = ~self.first.any(axis=0)
        active = self.equations.live & ~self.model.stoichiometry[:, absent].any(axis=1)
        if absent.any():  # a jump may also need an absent species without changing it
            active &= self.model.rates(np.vstack([self.first, self.last])).any(axis=0)
        lowest = np.minimum(self.first.min(axis=0), self.last.min(axis=0))
        return System.of(self.model, self.first[0], amounts=lowest, active=active)

    @cached_property
    def dying(self) -> Mask:
        """(d,): the coordinates that go to zero."""
        return np.asarray(~self.system.coordinates(self.last).any(axis=0))

    @cached_property
    def gone(self) -> Array:
        x = self.system.coordinates(self.first)
        return GONE * np.where(x > 0, x, np.inf).min(axis=0)

    @cached_property
    def source(self) -> State:
        return self._end(self.state(self.pair.stable))

    @cached_property
    def target(self) -> State:
        return self._end(self.state(self.pair.saddle))

    def _end(self, state: FixedPoint | Cycle) -> State:
        if isinstance(state, Cycle):
            return OnCycle(Periodic.of(self.equations, state, self.system), self.gone)
        x = self.system.coordinates(state.q)
        return AtPoint(self.system, np.where(x > 0, x, self.gone))
