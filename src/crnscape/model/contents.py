"""What a model holds, and the rates that follow from it. `Model` adds new values, storage and display."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.model.frozen import FrozenDict, read_only
from crnscape.model.laws import Laws
from crnscape.model.units import Units

_ROUNDING = 1e-9  # by which a state on a bound may seem to be beyond it, relative to the terms of the bound


@dataclass(frozen=True)
class Jump:
    """One direction of one reaction.

    Attributes:
        name: That of its reaction, with "(reverse)" for the way back. A jump that is assumed for an equation is
            called after what it does, such as "birth of X".
        reactants: The molecules that it takes, by species. Those that are held or left out do not appear.
        products: The molecules that it gives.
        law: Its rate in amount per time, for people to read.
        mass_action: Whether its propensity at size V has the falling factorials n(n − 1)… of the reactants.
    """

    name: str
    reactants: Mapping[str, float]
    products: Mapping[str, float]
    law: str
    mass_action: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "reactants", FrozenDict(self.reactants))
        object.__setattr__(self, "products", FrozenDict(self.products))


def stoichiometry_of(jumps: Sequence[Jump], species: Sequence[str]) -> Array:
    """(jumps, species): the change in molecules."""
    rows = [[jump.products.get(s, 0) - jump.reactants.get(s, 0) for s in species] for jump in jumps]
    return np.array(rows, dtype=float).reshape(len(jumps), len(species))


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    """The fields are explained in `Model`."""

    name: str
    species: tuple[str, ...]
    sizes: tuple[float, ...]
    parameters: Mapping[str, float]  # in the order that `laws` indexes them
    jumps: tuple[Jump, ...]
    laws: Laws
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    bounds: tuple[tuple[float, ...], ...] = ()
    units: Units = Units()
    assumptions: tuple[str, ...] = ()
    initial_given: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", FrozenDict(self.parameters))

    @cached_property
    def stoichiometry(self) -> Array:
        """(jumps, species): the change in molecules."""
        return read_only(stoichiometry_of(self.jumps, self.species))

    @cached_property
    def changes(self) -> Array:
        """(jumps, species): ν_r, the change in q at V = 1."""
        return read_only(self.stoichiometry / np.array(self.sizes))

    @cached_property
    def tape_values(self) -> Array:
        """(steps,): the constants and parameters of `laws`, where the kernel looks for them."""
        return read_only(self.laws.values(np.array(list(self.parameters.values()), dtype=float)))

    @cached_property
    def initial(self) -> Array:
        """(species,): the initial q, which fixes the conserved totals. Zero where the file gives none."""
        return read_only(self._run(np.zeros(len(self.species)), self.laws.initial))

    def admits(self, q: ArrayLike) -> Mask:
        """(...): whether q is within the `bounds`. Beyond them the laws mean nothing, and their roots are false.

        Args:
            q: (..., species): one state or an array of them, in the order of `species`.
        """
        rows = np.array(self.bounds, dtype=float).reshape(-1, 1 + len(self.species))
        terms = np.asarray(q, dtype=float)[..., None, :] * rows[:, 1:]
        return (rows[:, 0] + terms.sum(axis=-1) >= -_ROUNDING * np.abs(terms).sum(axis=-1)).all(axis=-1)

    def rates(self, q: ArrayLike) -> Array:
        """(..., jumps): the rate a_r(q) of each jump. `rates(q) @ changes` is the drift dq/dt.

        Args:
            q: (..., species): one state or an array of them, in the order of `species`.
        """
        return self._run(q, self.laws.rates)

    def rates_by_species(self, q: ArrayLike) -> Array:
        """(..., jumps, species): ∂a_r/∂q_i, how each rate moves with each species.

        Args:
            q: (..., species): one state or an array of them, in the order of `species`.
        """
        return self._matrix(q, self.laws.gradient, len(self.jumps), len(self.species))

    def rates_by_parameter(self, q: ArrayLike) -> Array:
        """(..., jumps, parameters): ∂a_r/∂θ_k, how each rate moves with each of the `parameters`.

        Args:
            q: (..., species): one state or an array of them, in the order of `species`.
        """
        return self._matrix(q, self.laws.by_parameter, len(self.jumps), len(self.parameters))

    def initial_by_parameter(self) -> Array:
        """(species, parameters): how the initial values, and so the conserved totals, move with each parameter."""
        return self._matrix(self.initial, self.laws.initial_by_parameter, len(self.species), len(self.parameters))

    def _run(self, q: ArrayLike, outputs: Indices) -> Array:
        points = np.asarray(q, dtype=float)
        if points.shape[-1:] != (len(self.species),):
            raise ValueError(f"expected {len(self.species)} coordinates, got an array of shape {points.shape}")
        return kernel.run_tape(self.laws.steps, self.tape_values, points, outputs)

    def _matrix(self, q: ArrayLike, entries: Indices, rows: int, columns: int) -> Array:
        values = self._run(q, entries[:, 2])
        matrix = np.zeros((*values.shape[:-1], rows, columns))
        matrix[..., entries[:, 0], entries[:, 1]] = values
        return matrix
