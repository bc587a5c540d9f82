"""The words of the `caveat` columns that follow from the network as a whole."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from crnscape.arrays import Mask

Texts = NDArray[np.object_]
Flags = Mapping[str, Mask]  # a caveat, and where it applies

CONDITIONAL = "conditional on survival: "  # begins the caveat of each escape that leads to no attractor
EXTINCTION = f"{CONDITIONAL}an escape leads to extinction"
ABSORPTION = f"{CONDITIONAL}an escape leads to an absorbing state"
FORK = "an escape leads on to another saddle, whose two branches are taken as equally likely"
INCOMPLETE = "the list of fixed points is not proven complete"
UNCHARTED = "species may die out by a route that is not counted, as the rest then settles at no ordinary fixed point"
NO_RIVAL = "there is one state and no rival was found"
NO_EDGE = "the edge of the basins was not found, so a way out of a state is unknown"
UNLISTED = "there is an attractor that is not listed, being irregular or unidentified"
ELSEWHERE = "the initial values lead to no listed attractor"
ABSORBING = "absorbing: no escape leads out, so in the long run it holds all the weight"
TRANSIENT = "no weight in the long run: the system ends in an absorbing state, or in states with no way back"
SEPARATE = "the network is in separate pieces that no reactions can join, and each is normalised by itself"
NO_ROUTE = "no route leads there"
MAY_NOT_ARRIVE = "the system may never arrive, as it can end in a state with no way back"
ALREADY_GONE = "no survival time: the population is already gone"
NO_PREFACTOR = "known in its exponent only: the state's slowest relaxation rate stands in for a missing prefactor"
TRY_FINITE_SIZE = "--finite-size answers this without asymptotics"


def words(flags: Flags, rows: int) -> Texts:
    """The `caveat` column: in each row, the caveats that apply to it."""
    column = np.full(rows, "", dtype=object)
    for caveat, applies in flags.items():
        if applies.any():
            column[applies] = [joined(before, caveat) for before in column[applies]]
    return column


def joined(*caveats: str) -> str:
    return "; ".join(filter(None, caveats))
