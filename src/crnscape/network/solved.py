"""A network whose escapes are all known: what the tables, the landscape and the simulation start from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Kind, has
from crnscape.dynamics.states import FixedPoints, Pair, Relaxation
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait, centre

# In place of an escape that is not listed.
ONLY_A_CHAIN = Code("only_a_chain", Kind.DESCRIPTION, "the cheapest way is by other escapes, one after the other")


@dataclass(frozen=True, eq=False)
class Solved:
    model: Model
    portrait: Portrait
    pairs: Sequence[Pair]
    escapes: Sequence[Escape]  # escapes[i] belongs to pairs[i]
    extinctions: Sequence[tuple[Pair, Escape]] = ()  # those that are no pair's
    # To a saddle on the edge of other basins, past an attractor in between. The target is the saddle's far side.
    shortcuts: Sequence[tuple[Pair, Escape]] = ()

    @classmethod
    def of(cls, model: Model, portrait: Portrait, found: Sequence[tuple[Pair, Escape]]) -> "Solved":
        """From each of `extinctions.wanted_escapes` with its escape, and after them any shortcuts."""
        paired = portrait.pairs()
        escapes = [escape for _, escape in found[: len(paired)]]
        others = [(pair, escape) for pair, escape in found[len(paired) :] if not has(escape.diagnostics, ONLY_A_CHAIN)]
        extinctions = [(pair, escape) for pair, escape in others if pair.target is None]
        shortcuts = [(pair, escape) for pair, escape in others if pair.target is not None]
        return cls(model, portrait, paired, escapes, extinctions, shortcuts)

    @property
    def fixed_points(self) -> FixedPoints:
        return self.portrait.fixed_points

    @property
    def relaxations(self) -> Sequence[Relaxation]:
        return self.portrait.relaxations

    @property
    def every_escape(self) -> list[tuple[Pair, Escape]]:
        return [*zip(self.pairs, self.escapes, strict=True), *self.extinctions, *self.shortcuts]

    @property
    def every_route(self) -> list[tuple[Pair, Escape]]:
        """Each escape, followed by its rivals."""
        return [(pair, route) for pair, escape in self.every_escape for route in (escape, *escape.rivals)]

    @property
    def attractors(self) -> Indices:
        """The ids of the stable points and cycles. Arrays over attractors are in this order."""
        return self.portrait.attractors

    @cached_property
    def coordinates(self) -> Array:
        """(states, species): q, by id. A cycle has its mean over time."""
        states = self.portrait.states
        return np.array(list(map(centre, states)), dtype=float).reshape(len(states), len(self.model.species))
