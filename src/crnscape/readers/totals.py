"""What the stoichiometry tells a reader: whose initial values fix a conserved total, and which species only pile up.

Waste, counters and the sources that editors draw change nothing else, but keep the whole from having a steady state.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from crnscape.errors import InputError
from crnscape.model.conservation import conservation_laws, written_sum
from crnscape.model.model import Jump, stoichiometry_of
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
        most = self._stoichiometry.max(axis=0, initial=0)
        never_made = [name for name, change in zip(self._species, most, strict=True) if change <= 0]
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

    def accumulating(self, changes: Sequence[Mapping[str, float]], bounded: bool = True) -> list[str]:
        """A warning for each species that these jumps make and never remove, unless a total keeps it `bounded`."""
        removed = {name for jump in changes for name, change in jump.items() if change < 0}
        made = {name for jump in changes for name, change in jump.items() if change > 0}
        return [
            f"{name} is made but never removed, so there is no steady state while it is being made. "
            f"If it is only a waste product, use --hold {name}."
            for name in self._species
            if name in made and name not in removed and not (bounded and name in self._limited)
        ]


class Step(NamedTuple):
    """What matters here of a reaction."""

    changes: Mapping[str, float]
    reads: Collection[str]


class Unread(NamedTuple):
    piling: list[str]  # made without end
    drained: list[str]  # used up at rates that go on without them
    tied: list[str]  # the same, but fixed by a conserved total of the others. These stay, and the first two go


def unread_species(
    species: Sequence[str], steps: Sequence[Step], dummies: Collection[str] = (), wanted: Collection[str] = ()
) -> Unread:
    """Those that can be left out, beside the `dummies`, which are known to be among them. The `wanted` count as read.

    A product stays if a conserved total bounds it, as the recovered of an epidemic do: where it ends is an answer.
    """
    used_up = {name for step in steps for name, change in step.changes.items() if change < 0}
    kept = [name for name in species if name not in dummies]
    while True:  # a counter may be all that reads another one, and a source all that bounds a product
        present = set(kept)
        read = {name for step in steps if not present.isdisjoint(step.changes) for name in step.reads} & present
        read |= present.intersection(wanted)
        if not read or read == present:
            tied = []
            break
        matrix = stoichiometry_of([Jump("", {}, step.changes, "") for step in steps], kept)
        totals = conservation_laws(matrix)
        free = _untied(totals, np.array([name in read for name in kept]))
        bounded = totals[totals.min(axis=1) >= 0].any(axis=0)
        leaving = {name for k, name in enumerate(kept) if free[k] and (name in used_up or not bounded[k])}
        if not leaving:
            tied = [name for name in kept if name in used_up - read]
            break
        kept = [name for name in kept if name not in leaving]
    gone = [name for name in species if name not in kept]
    return Unread([name for name in gone if name not in used_up], [name for name in gone if name in used_up], tied)


def _untied(laws: np.ndarray, read: np.ndarray) -> np.ndarray:
    """(species,): whether it can change while all that are read stay as they are, given the conservation laws."""
    unread = laws[:, ~read]
    free = np.zeros(len(read), dtype=bool)
    free[~read] = np.abs(np.diagonal(np.linalg.pinv(unread, 1e-10) @ unread) - 1) > 1e-9
    return free


def piling_note(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [
        f"Left out, as no rate reads them and they only pile up: {listing(names, most=len(names))}. "
        "The reactions that make them keep their other effects."
    ]
