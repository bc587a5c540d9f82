"""Species that no rate reads, such as waste, counters and the sources that editors draw.

They change nothing else, but they keep the whole from having a steady state.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from crnscape.model.conservation import conservation_laws
from crnscape.model.names import listing


class Step(NamedTuple):
    """What matters here of a reaction."""

    changes: Mapping[str, float]
    reads: Collection[str]


class Unread(NamedTuple):
    piling: list[str]  # made without end
    drained: list[str]  # used up at rates that go on without them
    tied: list[str]  # the same, but fixed by a conserved total of the others. These stay, and the first two go


def unread_species(species: Sequence[str], steps: Sequence[Step], dummies: Collection[str] = ()) -> Unread:
    """Those that can be left out, beside the `dummies`, which are known to be among them.

    A product stays if a conserved total bounds it, as the recovered of an epidemic do: where it ends is an answer.
    """
    used_up = {name for step in steps for name, change in step.changes.items() if change < 0}
    kept = [name for name in species if name not in dummies]
    while True:  # a counter may be all that reads another one, and a source all that bounds a product
        present = set(kept)
        read = {name for step in steps if not present.isdisjoint(step.changes) for name in step.reads} & present
        if not read or read == present:
            tied = []
            break
        matrix = np.array([[step.changes.get(name, 0) for name in kept] for step in steps])
        free = _untied(matrix, np.array([name in read for name in kept]))
        totals = conservation_laws(matrix)
        bounded = totals[totals.min(axis=1) >= 0].any(axis=0)
        leaving = {name for k, name in enumerate(kept) if free[k] and (name in used_up or not bounded[k])}
        if not leaving:
            tied = [name for name in kept if name in used_up - read]
            break
        kept = [name for name in kept if name not in leaving]
    gone = [name for name in species if name not in kept]
    return Unread([name for name in gone if name not in used_up], [name for name in gone if name in used_up], tied)


def _untied(stoichiometry: np.ndarray, read: np.ndarray) -> np.ndarray:
    """(species,): whether it can change while all that are read stay as they are."""
    fitted = stoichiometry[:, read] @ np.linalg.lstsq(stoichiometry[:, read], stoichiometry, rcond=None)[0]
    return ~read & (np.abs(stoichiometry - fitted).max(axis=0) > 1e-9 * np.abs(stoichiometry).max(axis=0))


def piling_note(names: Sequence[str]) -> list[str]:
    if not names:
        return []
    return [
        f"Left out, as no rate reads them and they only pile up: {listing(names, most=len(names))}. "
        "The reactions that make them keep their other effects."
    ]
