"""Writing tables a piece at a time, so that a long sweep needs no more memory than a short one."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from crnscape.network.columns import Columns, frame, stacked

PARQUET_ONLY = ("paths", "history", "refinement")
_CELLS_PER_PIECE = 1_000_000
# A spreadsheet runs a cell that begins so as a formula.
_FORMULA = r"^(?=\s*[-=+@＝＋－＠]|[\t\r\n])"


class Tables(ExitStack):
    """NAME.parquet and NAME.csv for each name, complete once the context is left."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder
        self._blocks: dict[str, list[Columns]] = defaultdict(list)
        self._cells: Counter[str] = Counter()
        self._parquet: dict[str, pq.ParquetWriter] = {}
        self._csv: dict[str, TextIO] = {}

    @property
    def names(self) -> list[str]:
        return list(self._blocks)

    def add(self, name: str, block: Columns, hold: bool = False) -> None:
        """Blocks that are held until the end may differ in their columns of numbers."""
        self._blocks[name].append(block)
        self._cells[name] += sum(map(len, block.values()))
        if self._cells[name] >= _CELLS_PER_PIECE and not hold:
            self._write(name)

    def __exit__(self, *error: Any) -> None:
        try:
            for name in self.names if error[0] is None else ():
                self._write(name)
        finally:
            super().__exit__(*error)

    def _write(self, name: str) -> None:
        blocks, self._blocks[name], self._cells[name] = self._blocks[name], [], 0
        if not blocks:
            return
        every = dict.fromkeys(column for block in blocks for column in block)
        rows = frame(stacked([_padded(block, every) for block in blocks]))
        table = pa.Table.from_pandas(rows, preserve_index=False, nthreads=1)
        if is_first := name not in self._parquet:
            file = self.enter_context((self._folder / f"{name}.parquet").open("wb"))
            # Coordinates never repeat, and trying a dictionary on them takes most of the time of writing.
            repeating = [column for column in rows if rows[column].dtype != float or column.startswith("param_")]
            self._parquet[name] = self.enter_context(pq.ParquetWriter(file, table.schema, use_dictionary=repeating))
            if name not in PARQUET_ONLY:
                path = self._folder / f"{name}.csv"
                self._csv[name] = self.enter_context(path.open("w", encoding="utf-8", newline=""))
        self._parquet[name].write_table(table.cast(self._parquet[name].schema))
        if name in self._csv:
            _as_text(rows).to_csv(self._csv[name], index=False, header=is_first, lineterminator="\n")


def _padded(block: Columns, names: Iterable[str]) -> Columns:
    return {name: block[name] if name in block else np.full(length(block), np.nan) for name in names}


def length(block: Columns) -> int:
    return len(next(iter(block.values())))


def _as_text(rows: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before any text that a spreadsheet would take for a formula."""
    texts = [name for name in rows if not pd.api.types.is_numeric_dtype(rows[name])]
    return rows.assign(**{name: rows[name].astype(object).replace(_FORMULA, "'", regex=True) for name in texts})
