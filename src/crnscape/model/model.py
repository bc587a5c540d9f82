"""A reaction network as one-way jumps with rates: what every reader produces and every later stage consumes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.model.laws import Laws


@dataclass(frozen=True)
class Jump:
    """One direction of one reaction."""

    name: str
    reactants: dict[str, float]  # molecules of each of the model's species; held species are left out
    products: dict[str, float]
    law: str  # the rate, for people to read
    mass_action: bool = False  # at size V its propensity has falling factorials of the reactants, n(n − 1)…


def stoichiometry_of(jumps: Sequence[Jump], species: Sequence[str]) -> Array:
    """(jumps, species): the change in molecules."""
    rows = [[jump.products.get(s, 0) - jump.reactants.get(s, 0) for s in species] for jump in jumps]
    return np.array(rows, dtype=float).reshape(len(jumps), len(species))


@dataclass(frozen=True, eq=False)
class Model:
    """Arrays of coordinates q have the species on their last axis. Rates are in amount per time."""

    name: str
    species: tuple[str, ...]  # those that a reaction changes, in the file's order
    sizes: tuple[float, ...]  # amount per unit of q: the compartment's size for a concentration, else 1
    parameters: dict[str, float]  # under the names that `--set` takes, in the order that `laws` indexes them
    jumps: tuple[Jump, ...]
    laws: Laws
    warnings: tuple[str, ...] = ()  # doubts about how the file was read
    notes: tuple[str, ...] = ()  # what else was decided in reading it
    bounds: tuple[tuple[float, ...], ...] = ()  # rows (c, *w) with c + w·q ≥ 0: pools such as Total − X in the laws

    @cached_property
    def stoichiometry(self) -> Array:
        return stoichiometry_of(self.jumps, self.species)

    @cached_property
    def changes(self) -> Array:
        """(jumps, species): ν_r, the change in q at V = 1."""
        return self.stoichiometry / np.array(self.sizes)

    @cached_property
    def tape_values(self) -> Array:
        return self.laws.values(np.array(list(self.parameters.values()), dtype=float))

    @cached_property
    def initial(self) -> Array:
        """(species,): the initial q, which fixes the conserved totals. Zero where the file gives none."""
        return self._run(np.zeros(len(self.species)), self.laws.initial)

    def admits(self, q: ArrayLike) -> Mask:
        """(...): whether q is within the `bounds`. Beyond them the laws mean nothing, and their roots are false."""
        rows = np.array(self.bounds, dtype=float).reshape(-1, 1 + len(self.species))
        terms = np.asarray(q, dtype=float)[..., None, :] * rows[:, 1:]
        return (rows[:, 0] + terms.sum(axis=-1) >= -1e-9 * np.abs(terms).sum(axis=-1)).all(axis=-1)

    def rates(self, q: ArrayLike) -> Array:
        """(..., jumps): a_r(q)."""
        return self._run(q, self.laws.rates)

    def rates_by_species(self, q: ArrayLike) -> Array:
        """(..., jumps, species): ∂a_r/∂q_i."""
        return self._matrix(q, self.laws.gradient, len(self.jumps), len(self.species))

    def rates_by_parameter(self, q: ArrayLike) -> Array:
        """(..., jumps, parameters): ∂a_r/∂θ_k."""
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

    def to_json(self) -> dict[str, Any]:
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        return data | {"jumps": [asdict(jump) for jump in self.jumps], "laws": self.laws.to_json()}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Model":
        plain: dict[str, Any] = {key: tuple(v) if isinstance(v, list) else v for key, v in data.items()}
        jumps = tuple(Jump(**jump) for jump in data["jumps"])
        bounds = tuple(map(tuple, data["bounds"]))
        plain |= {"jumps": jumps, "bounds": bounds, "laws": Laws.from_json(data["laws"])}
        return cls(**plain)


Builder = Callable[[Mapping[str, float]], Model]  # a model at any settings of its parameters
