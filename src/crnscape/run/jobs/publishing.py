"""The steps that publish: one set of tables with its summary and its record, and then the figures and the report."""

import platform
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from crnscape.diagnostics import Kind, is_unverified
from crnscape.files import write_json, write_text
from crnscape.network.columns import frame
from crnscape.pipeline.config import Config, Settings
from crnscape.pipeline.stages import run_record
from crnscape.pipeline.uncertainty import over_the_draws
from crnscape.report.summary import summary
from crnscape.results import PARQUET_ONLY, RECORD, SUMMARY, Results
from crnscape.run.folder import Reading, Run, publish
from crnscape.run.jobs.rows import (
    CELLS_PER_PIECE,
    Layout,
    Piece,
    RowWriter,
    Texts,
    as_text,
    cells,
    contents,
    csv_lines,
    pieces,
)

DOUBTFUL = 3  # the exit status where all tables are written, but part of them is missing or unverified
_LIBRARIES = ("crnscape", "snakemake", "numpy", "scipy", "sympy", "bertini2", "python-libsbml", "antimony")


def tables(run: Run, settings: Settings, plan: str, *files: str) -> None:
    """`files` hold rows: those of the networks in their order, and then those of a sweep as a whole."""
    config, reading, staged = Config.from_settings(settings), Reading.open(run, plan), run.scratch / "staged" / "tables"
    shutil.rmtree(staged, ignore_errors=True)
    staged.mkdir(parents=True)
    layout: Layout = {}
    networks, diagnostics = [], []
    for part in map(contents, map(Path, files)):
        for table, columns in part["layout"].items():
            layout.setdefault(table, {}).update(columns)
        networks += part.get("networks", [])
        diagnostics += part.get("diagnostics", [])
    write_tables(staged, layout, (piece for file in files for piece in pieces(Path(file))))
    if config.vary:
        layout |= _sum_up_draws(config, staged, list(layout), run.scratch / "draws.zip")

    model = reading.at(reading.first)
    record = run_record(config, model, networks, diagnostics)
    found = record["diagnostics"]
    results = Results(
        staged,
        name=model.name,
        species=list(model.species),
        tables=list(layout),
        config=config.decisive(),
        versions=_versions(),
        doubts=[each.sentence for each in found],
        leading=[each.sentence for each in found if each.kind == Kind.SCOPE],
        exit_status=DOUBTFUL if is_unverified(found) else 0,
        **record,
    )
    write_text(staged / SUMMARY, summary(results, model))
    _record(results, reading)
    publish(run, "tables", staged, reading.sha256)


def _sum_up_draws(config: Config, staged: Path, written: list[str], file: Path) -> Layout:
    """Adds the tables that follow from the whole of the others."""
    rows = RowWriter(file)

    def read(name: str) -> pd.DataFrame:
        return pd.read_parquet(staged / f"{name}.parquet") if name in written else pd.DataFrame()

    for name, columns in over_the_draws(config, read).items():
        rows.add(name, columns)
    rows.close()
    write_tables(staged, rows.layout, pieces(file))
    return rows.layout


def figures(run: Run, settings: Settings, plan: str, drawn: str, threads: str) -> None:
    from crnscape.report.page import write_report  # slow to import

    reading = Reading.open(run, plan)
    write_report(Results.open(run.folder), Path(drawn), workers=int(threads), model=reading.at(reading.first))
    publish(run, "figures", Path(drawn), reading.sha256)


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):  # some machines do without bertini2 or antimony
            found[name] = version(name)
    return found


def _record(results: Results, reading: Reading) -> None:
    name = Path("model") / results.config["model"]
    record = (results.folder / RECORD).parent
    (record / name).parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(reading.run.folder / reading.file, record / name)
    settings = yaml.safe_dump(results.config | {"model": name.as_posix()}, sort_keys=False, allow_unicode=True)
    write_text(record / "config.yaml", "# To repeat this run: crnscape run --config THIS_FILE --out DIR\n" + settings)
    write_json(results.folder / RECORD, results.to_json() | {"model_sha256": reading.sha256})


def write_tables(folder: Path, layout: Layout, pieces: Iterable[Piece]) -> None:
    """Join the pieces into NAME.parquet and NAME.csv. The bytes do not depend on how the rows were cut."""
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
