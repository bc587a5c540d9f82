"""Tables as text, for the summary, the report and notebooks alike."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, product
from string import ascii_lowercase
from typing import NamedTuple

import pandas as pd

from crnscape.figures.source import Source
from crnscape.figures.views.standing import UNVERIFIED, doubted, separated
from crnscape.report.numbers import shown

MOST_ROWS = 2000  # of one table, to keep the page quick and small enough to send
# These are there to be drawn, and are too long to read.
_DRAWN = ("paths", "history", "refinement", "landscape", "distribution", "simulated_occupancy", "simulated_paths")


class Row(NamedTuple):
    cells: Sequence[str]
    caveats: Sequence[str] = ()
    escape: str = ""  # the one that choosing this row shows
    doubted: bool = False  # it did not converge, or rests on something that did not

    @classmethod
    def of(cls, cells: Iterable[object], *caveats: str, escape: str = "", status: str = "") -> "Row":
        """From any values, and the `caveat` cells of the rows that they come from."""
        parts = separated(caveats)
        is_doubted = any(word in text for word in UNVERIFIED for text in (status, *parts))
        return cls([cell if isinstance(cell, str) else shown(cell) for cell in cells], parts, escape, is_doubted)


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    note: str = ""  # how to read it
    omitted: int = 0  # further rows

    def head(self, most: int) -> "Table":
        omitted = self.omitted + max(len(self.rows) - most, 0)
        return replace(self, rows=self.rows[:most], omitted=omitted)

    def at(self, where: str) -> "Table":
        """As the table of one value of a sweep."""
        return replace(self, title=f"{self.title}, at {where}") if where else self


def lettered(tables: Iterable[Table]) -> dict[str, str]:
    """A letter for each different caveat of these tables, in the order in which they are met."""
    caveats = dict.fromkeys(caveat for table in tables for row in table.rows for caveat in row.caveats)
    return dict(zip(caveats, _letters(), strict=False))


def escape_key(stable: int, saddle: int) -> str:
    return f"{stable}-{saddle}"


def full_tables(source: Source) -> list[Table]:
    """The tables as the results folder has them."""
    tables = {name: source.table(name) for name in source.tables if name not in _DRAWN}
    return [
        Table(name, name, list(rows), _rows(rows.head(MOST_ROWS)), omitted=max(len(rows) - MOST_ROWS, 0))
        for name, rows in tables.items()
        if len(rows)
    ]


def _rows(table: pd.DataFrame) -> list[Row]:
    if "status" in table:
        unsure = table["status"].isin(UNVERIFIED).tolist()
    else:
        unsure = doubted(table).tolist() if "caveat" in table else [False] * len(table)
    values = zip(*(table[name].tolist() for name in table), strict=True)
    return [Row([shown(value) for value in row], doubted=flag) for row, flag in zip(values, unsure, strict=True)]


def _letters() -> Iterator[str]:
    return ("".join(word) for length in count(1) for word in product(ascii_lowercase, repeat=length))
