"""Tables as plain dicts of NumPy columns, which are cheap to build by the thousand, and their DataFrames."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Diagnostic, caveat_codes, caveat_text

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]
Caveats = tuple[Diagnostic, ...]  # those of one row
Flags = Mapping[Diagnostic, Mask]  # a caveat, and the rows to which it applies
# These hold integers. Where one may be empty it is built from floats, with NaN for empty.
IDS = ("id", "stable", "saddle", "source", "target", "side", "attractor")


def named(prefix: str, species: Sequence[str], values: Array) -> Columns:
    """The columns `q_<species>` or `p_<species>` of an array (rows, species)."""
    return {f"{prefix}_{name}": values[:, k] for k, name in enumerate(species)}


def from_rows(types: Mapping[str, type], rows: Sequence[Sequence[object]]) -> Columns:
    """Columns of the given types, which they keep when there are no rows. None in a float column is NaN."""
    return {
        name: np.array([row[k] for row in rows], dtype=object if kind is str else kind)
        for k, (name, kind) in enumerate(types.items())
    }


def caveat_columns(rows: Iterable[Iterable[Diagnostic]]) -> Columns:
    """The columns `caveat` and `caveat_codes`, from the diagnostics of each row."""
    keys = list(map(tuple, rows))
    cells = {key: (caveat_text(key), caveat_codes(key)) for key in set(keys)}
    return from_rows({"caveat": str, "caveat_codes": str}, [cells[key] for key in keys])


def flagged(flags: Flags, count: int) -> list[Caveats]:
    """For each of `count` rows, the caveats that apply to it."""
    rows: list[Caveats] = [()] * count
    for caveat, applies in flags.items():
        for k in applies.nonzero()[0].tolist():
            rows[k] += (caveat,)
    return rows


def stacked(blocks: Sequence[Columns]) -> Columns:
    """One table from several. A column of numbers that some of them lack, as grids may an axis, is empty there."""
    names = dict.fromkeys(name for block in blocks for name in block)

    def column(block: Columns, name: str) -> np.ndarray:
        return block[name] if name in block else np.full(len(next(iter(block.values()))), np.nan)

    return {name: np.concatenate([column(block, name) for block in blocks]) for name in names}


def frame(columns: Columns) -> "pd.DataFrame":
    import pandas as pd  # here, as it takes longer to import than most jobs take to run

    def typed(name: str, column: np.ndarray) -> object:
        if column.dtype == object:
            return pd.Series(column, dtype="str").array
        return pd.array(column, dtype="Int64") if name in IDS and column.dtype.kind == "f" else column

    return pd.DataFrame({name: typed(name, column) for name, column in columns.items()})  # `astype` takes far longer
