"""Conserved totals as a reader needs them: whose initial values matter, and whether the file gives them."""

from collections.abc import Collection, Sequence

import numpy as np

from crnscape.errors import InputError
from crnscape.model.conservation import conservation_laws, written_sum
from crnscape.model.contents import Jump, stoichiometry_of
from crnscape.model.names import listing


class Totals:
    def __init__(self, species: Sequence[str], jumps: Sequence[Jump]) -> None:
        if not species:
            raise InputError("no reaction changes a species, so there is nothing to compute")
        self._species, self._stoichiometry = species, stoichiometry_of(jumps, species)
        laws = conservation_laws(self._stoichiometry)
        self.members = [name for name, weights in zip(species, laws.T, strict=True) if weights.any()]
        totals = laws[laws.min(axis=1) >= 0]
        self._limited = [name for name, weights in zip(species, totals.T, strict=True) if weights.any()]

    def check(self, given: Collection[str]) -> list[str]:
        """Given the species that have an initial value: warnings about those that lack one and need it."""
        never_made = [
            name for name, changes in zip(self._species, self._stoichiometry.T, strict=True) if max(changes) <= 0
        ]
        return self._check_totals(given) + [
            f"{name} is never made and has no initial value, so it is always absent. Check its spelling. "
            "If it stands for a source, write the empty side in its place."
            for name in never_made
            if name not in given and name not in self.members
        ]

    def _check_totals(self, given: Collection[str]) -> list[str]:
        """Refuse a total none of whose species has an initial value, and warn where only some have."""
        missing = [name for name in self.members if name not in given]
        if not missing:
            return []
        columns = [self._species.index(name) for name in missing]
        for law in conservation_laws(self._stoichiometry[:, columns]):
            if law.min() >= 0 or len(missing) == len(self.members):
                first = missing[np.flatnonzero(law)[0]]
                raise InputError(
                    f"{written_sum(law, missing)} is conserved, but no initial values fix its total. "
                    f"Give them in the file ('initial {first} = 1' in reaction text), or with --set initial.{first}=1"
                )
        return [f"No initial value is given for {listing(missing)}. The conserved totals take it as 0."]

    def accumulating(self, jumps: Sequence[Jump], bounded: bool = True) -> list[str]:
        """A warning for each species that the jumps make and never remove, unless a total keeps it `bounded`."""
        removed = {s for jump in jumps for s, count in jump.reactants.items() if count > jump.products.get(s, 0)}
        made = {s for jump in jumps for s, count in jump.products.items() if count > jump.reactants.get(s, 0)}
        return [
            f"{name} is made but never removed, so there is no steady state while it is being made. "
            f"If it is only a waste product, use --hold {name}."
            for name in self._species
            if name in made and name not in removed and not (bounded and name in self._limited)
        ]
