"""How far a result can be trusted, and how the stable states rank."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from crnscape.arrays import Mask
from crnscape.network.caveats import SEPARATE

DAGGER = "†"  # after the name of whatever did not converge, or depends on something that did not
UNVERIFIED = ("unconverged", "failed")
_TIE = 1e-6  # of a state's barrier: an NEP below this counts as 0


def separated(cells: Iterable[str]) -> list[str]:
    """Each caveat of these cells once. One that another repeats after a colon is left out."""
    parts = list(dict.fromkeys(part for cell in cells for part in cell.split("; ") if part))
    return [part for part in parts if not any(other.endswith(f": {part}") for other in parts)]


def doubted(table: pd.DataFrame) -> Mask:
    """The rows that rest on an escape that did not converge, going by their caveat."""
    return table["caveat"].str.contains("|".join(UNVERIFIED), na=False).to_numpy(bool)


def ranked_states(attractors: pd.DataFrame) -> pd.DataFrame:
    """With a column `doubted`. Separate pieces each have a zero of their own, so their NEP is made empty."""
    is_apart = attractors["caveat"].str.contains(SEPARATE, regex=False)
    return attractors.assign(nep=attractors["nep"].mask(is_apart), doubted=doubted(attractors))


def most_stable(states: pd.DataFrame) -> pd.Series:
    """Which rows have the least NEP. Several do where they tie, as by symmetry."""
    return states["nep"] <= _TIE * states["barrier"].where(np.isfinite(states["barrier"]), 0.0)
