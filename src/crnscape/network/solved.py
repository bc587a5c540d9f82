"""A network whose escapes are all known: what the tables, the landscape and the simulation start from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.escapes.result import Escape
from crnscape.fixed_points.result import FixedPoints, Pair, Relaxation
from crnscape.model.model import Model


@dataclass(frozen=True, eq=False)
class Solved:
    model: Model
    fixed_points: FixedPoints
    relaxations: Sequence[Relaxation]
    pairs: Sequence[Pair]
    escapes: Sequence[Escape]  # escapes[i] belongs to pairs[i]

    @property
    def attractors(self) -> Indices:
        """The ids of the stable points. Arrays over attractors are in this order."""
        return np.array([point.id for point in self.fixed_points.points if point.kind == "stable"], dtype=np.int64)

    @property
    def coordinates(self) -> Array:
        """(fixed points, species): q, by id."""
        points = self.fixed_points.points
        return np.array([point.q for point in points], dtype=float).reshape(len(points), len(self.model.species))
