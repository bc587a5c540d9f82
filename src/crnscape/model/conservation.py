"""The sums of amounts that no jump changes, in the form that people would write them."""

from collections.abc import Mapping, Sequence

import numpy as np

from crnscape.arrays import Array


def conservation_laws(stoichiometry: Array) -> Array:
    """(laws, species): sums of amounts that no jump changes. Where that is simple, no weight is negative."""
    laws = np.eye(stoichiometry.shape[1])
    for jump in stoichiometry:
        change = laws @ jump
        change[np.abs(change) < 1e-9] = 0
        moved = np.flatnonzero(change)
        if moved.size:
            # Eliminating with a law that moves against all the others only ever adds laws, as in Farkas's algorithm.
            minority = min(moved[change[moved] > 0], moved[change[moved] < 0], key=lambda rows: len(rows) or np.inf)
            pivot = minority[0]
            laws[moved] -= np.outer(change[moved] / change[pivot], laws[pivot])
            laws = np.delete(laws, pivot, axis=0)
            laws[np.abs(laws) < 1e-9] = 0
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
