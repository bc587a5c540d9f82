"""Writing tables a piece at a time, so that a long sweep needs no more memory than a short one."""

from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from crnscape.network.columns import Columns, frame, stacked

PARQUET_ONLY = ("paths", "history")
_CELLS_PER_PIECE = 1_000_000
# A spreadsheet runs a cell that begins so as a formula.
_FORMULA = r"^(?=\s*[-=+@＝＋－＠]|[\t\r\n])"


class TableWriter(ExitStack):
    """NAME.parquet and NAME.csv, complete once the context is left."""

    def __init__(self, folder: Path, name: str) -> None:
        super().__init__()
        self._folder, self._name = folder, name
        self._blocks: list[Columns] = []
        self._cells = 0
        self._parquet: pq.ParquetWriter | None = None
        self._csv: TextIO | None = None

    def add(self, block: Columns) -> None:
        self._blocks.append(block)
        self._cells += sum(map(len, block.values()))
        if self._cells >= _CELLS_PER_PIECE:
            self.flush()

    def flush(self) -> None:
        if not self._blocks:
            return
        rows = frame(stacked(self._blocks))
        self._blocks, self._cells = [], 0
        table = pa.Table.from_pandas(rows, preserve_index=False, nthreads=1)
        first = self._parquet is None
        if self._parquet is None:
            file = self.enter_context((self._folder / f"{self._name}.parquet").open("wb"))
            # Coordinates never repeat, and trying a dictionary on them takes most of the time of writing.
            repeating = [name for name in rows if rows[name].dtype != float or name.startswith("param_")]
            self._parquet = self.enter_context(pq.ParquetWriter(file, table.schema, use_dictionary=repeating))
            if self._name not in PARQUET_ONLY:
                path = self._folder / f"{self._name}.csv"
                self._csv = self.enter_context(path.open("w", encoding="utf-8", newline=""))
        self._parquet.write_table(table.cast(self._parquet.schema))
        if self._csv:
            as_text(rows).to_csv(self._csv, index=False, header=first, lineterminator="\n")


def as_text(rows: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before any text that a spreadsheet would take for a formula."""
    texts = [name for name in rows if not pd.api.types.is_numeric_dtype(rows[name])]
    return rows.assign(**{name: rows[name].astype(object).replace(_FORMULA, "'", regex=True) for name in texts})
