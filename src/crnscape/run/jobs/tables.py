"""Joining pieces of rows into NAME.parquet and NAME.csv. The bytes do not depend on how the rows were cut."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from crnscape.network.columns import frame
from crnscape.results import PARQUET_ONLY
from crnscape.run.jobs.rows import CELLS_PER_PIECE, Layout, Piece, Texts, as_text, cells, csv_lines


def write_tables(folder: Path, layout: Layout, pieces: Iterable[Piece]) -> None:
    with ExitStack() as files:
        tables = {name: _Table(folder, name, dtypes, files) for name, dtypes in layout.items()}
        for piece in pieces:
            tables[piece.table].add(piece)
        for table in tables.values():
            table.write(whole_groups=False)


class _Table:
    def __init__(self, folder: Path, name: str, dtypes: dict[str, str], files: ExitStack) -> None:
        sample = {column: np.full(1, "" if dtype == "|O" else 0, dtype) for column, dtype in dtypes.items()}
        self._schema = pa.Schema.from_pandas(frame(sample), preserve_index=False)  # so that pandas restores its types
        self._waiting = self._schema.empty_table()
        # Coordinates never repeat, and trying a dictionary on them takes most of the time of writing.
        repeating = [c.name for c in self._schema if c.type != pa.float64() or c.name.startswith("param_")]
        file = files.enter_context((folder / f"{name}.parquet").open("wb"))
        self._parquet = files.enter_context(pq.ParquetWriter(file, self._schema, use_dictionary=repeating))
        self._csv = None if name in PARQUET_ONLY else files.enter_context((folder / f"{name}.csv").open("wb"))
        if self._csv:
            self._csv.write(csv_lines([map(as_text, dtypes)]))

    def add(self, piece: Piece) -> None:
        columns = {name: piece.columns.get(name) for name in self._schema.names}
        columns |= {name: np.full(piece.length, np.nan) for name, column in columns.items() if column is None}
        arrays = [_arrow(column, kind) for column, kind in zip(columns.values(), self._schema.types, strict=True)]
        self._waiting = pa.concat_tables([self._waiting, pa.Table.from_arrays(arrays, schema=self._schema)])
        self.write(whole_groups=True)
        if self._csv and list(piece.columns) == list(columns):
            self._csv.write(piece.csv.data)
        elif self._csv:
            plain = {name: c.column() if isinstance(c, Texts) else c for name, c in columns.items()}
            self._csv.write(csv_lines(zip(*map(cells, plain.items()), strict=True)))  # type: ignore[arg-type]

    def write(self, whole_groups: bool) -> None:
        size = max(1, CELLS_PER_PIECE // len(self._schema))
        while len(self._waiting) >= (size if whole_groups else 1):
            self._parquet.write_table(self._waiting.slice(0, size).combine_chunks())
            self._waiting = self._waiting.slice(size)


def _arrow(column: Any, kind: pa.DataType) -> pa.Array:
    if isinstance(column, Texts):
        return pa.array(column.values, kind).take(np.repeat(np.arange(len(column.values)), column.repeats))
    has_gaps = column.dtype.kind == "f" and np.isnan(column).any()  # NumPy finds out faster than Arrow
    return pa.array(column, from_pandas=bool(has_gaps)).cast(kind)  # NaN is empty
