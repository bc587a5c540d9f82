"""The sums of amounts that no jump changes, in the form that people would write them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from crnscape.arrays import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def conservation_laws(stoichiometry: "Array | csr_array") -> Array:
    """(laws, species): sums of amounts that no jump changes. Where that is simple, no weight is negative."""
    jumps, species = stoichiometry.nonzero()
    laws, is_left = np.eye(stoichiometry.shape[1], order="F"), np.ones(stoichiometry.shape[1], dtype=bool)
    entries = stoichiometry[jumps, species] if len(jumps) else np.empty(0)
    for begin, end in pairwise(np.flatnonzero(np.diff(jumps, prepend=-1, append=-1)).tolist()):
        change = laws[:, species[begin:end]] @ entries[begin:end]
        moved = np.flatnonzero((np.abs(change) >= 1e-9) & is_left)
        if moved.size:
            # Eliminating with a law that moves against all the others only ever adds laws, as in Farkas's algorithm.
            minority = min(moved[change[moved] > 0], moved[change[moved] < 0], key=lambda rows: len(rows) or np.inf)
            pivot = minority[0]
            rest = laws[moved] - np.outer(change[moved] / change[pivot], laws[pivot])
            laws[moved], is_left[pivot] = np.where(np.abs(rest) < 1e-9, 0.0, rest), False
    laws = np.ascontiguousarray(laws[is_left])
    for _ in range(len(laws)):
        mixed = [law for law in laws if law.min() < 0]
        if not any([_lessen_negatives(law, laws) for law in mixed]):  # noqa: C419 (every law gets its turn)
            break
    return np.array([law / np.abs(law[law != 0]).min() for law in laws]).reshape(laws.shape)


def _lessen_negatives(law: Array, laws: Array) -> bool:
    """Cancel a negative weight, in place, by adding a law that has none."""
    for other in laws[laws.min(axis=1) >= 0]:
        shared = (law < 0) & (other > 0)
        if shared.any():
            law += other * (-law[shared] / other[shared]).max()
            law[np.abs(law) < 1e-9] = 0
            return True
    return False


def written_sum(weights: Array, species: Sequence[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {abs(weight):.10g} {name}".replace(" 1 ", " ", 1)
        for weight, name in zip(weights, species, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def written_side(side: Mapping[str, float]) -> str:
    """One side of a reaction, such as "A + 2 B"."""
    return written_sum(np.array(list(side.values())), list(side)) or "0"
