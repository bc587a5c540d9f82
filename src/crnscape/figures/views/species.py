"""Which species to show, where there is no room for all."""

import numpy as np
import pandas as pd

from crnscape.arrays import Array


def species_of(table: pd.DataFrame) -> list[str]:
    """The species for which a table has values."""
    return [name[2:] for name in table if name.startswith("q_") and (table.empty or table[name].notna().any())]


def leading(q: Array, count: int) -> list[int]:
    """The columns of the most important species, in the model's order."""
    return sorted(np.argsort(-importance(q), kind="stable")[:count].tolist())


def importance(q: Array) -> Array:
    """How much each species varies over these points: relatively, with a leaning to the abundant ones.

    Of a single point, it is each species' amount.
    """
    extent = np.ptp(q, axis=0) if len(q) > 1 else np.abs(q).sum(axis=0)
    change = extent**1.5 / largest(q)
    return (change / (change.max() or 1.0)).round(3)


def largest(q: Array) -> Array:
    """Each species' largest amount, to divide by."""
    return np.abs(q).max(axis=0, initial=np.finfo(float).tiny)


def with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label
