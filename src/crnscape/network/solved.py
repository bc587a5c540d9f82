"""A network whose escapes are all known: what the tables, the landscape and the simulation start from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.escapes.result import Escape
from crnscape.fixed_points.result import FixedPoints, Pair, Relaxation, pairs
from crnscape.model.model import Model


@dataclass(frozen=True, eq=False)
class Solved:
    model: Model
    fixed_points: FixedPoints
    relaxations: Sequence[Relaxation]
    pairs: Sequence[Pair]
    escapes: Sequence[Escape]  # escapes[i] belongs to pairs[i]
    extinctions: Sequence[tuple[Pair, Escape]] = ()  # those that are no pair's

    @classmethod
    def of(
        cls, model: Model, points: FixedPoints, relaxations: Sequence[Relaxation], found: Sequence[tuple[Pair, Escape]]
    ) -> "Solved":
        """From each of `extinctions.wanted_escapes` with its escape."""
        paired = pairs(points, relaxations)
        escapes = [escape for _, escape in found[: len(paired)]]
        return cls(model, points, relaxations, paired, escapes, found[len(paired) :])

    @property
    def every_escape(self) -> list[tuple[Pair, Escape]]:
        return [*zip(self.pairs, self.escapes, strict=True), *self.extinctions]

    @property
    def attractors(self) -> Indices:
        """The ids of the stable points. Arrays over attractors are in this order."""
        return np.array([point.id for point in self.fixed_points.points if point.kind == "stable"], dtype=np.int64)

    @property
    def coordinates(self) -> Array:
        """(fixed points, species): q, by id."""
        points = self.fixed_points.points
        return np.array([point.q for point in points], dtype=float).reshape(len(points), len(self.model.species))
