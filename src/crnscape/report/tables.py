"""The report's tables, as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from crnscape.figures.view import UNVERIFIED, View, doubted
from crnscape.report.answer import leading_species
from crnscape.report.numbers import measured, shown
from crnscape.report.summary import from_log
from crnscape.results import Results

MOST_ROWS = 2000  # of one table, to keep the page quick and small enough to send
# These are there to be drawn, and are too long to read.
_DRAWN = ("paths", "history", "refinement", "landscape", "simulated_occupancy", "simulated_paths")


class Row(NamedTuple):
    cells: Sequence[str]
    doubted: bool = False
    escape: str = ""  # the one that choosing this row shows


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    header: list[str]
    rows: list[Row]
    total: int  # rows, of which the first MOST_ROWS are here


def escape_key(stable: int, saddle: int) -> str:
    return f"{stable}-{saddle}"


def states_table(view: View) -> Table:
    names, states = leading_species(view), view.attractors.join(view.points.drop(columns="id"))
    states = states.loc[states["nep"].round(12).sort_values(kind="stable").index].reset_index()
    some = f" ({len(names)} of the {len(view.species)} species)" * (names != view.species)
    header = {"id": "state", "nep": "NEP", "barrier": "lowest barrier out"} | {f"q_{name}": name for name in names}
    rows = _rows(states[[*header, "caveat"]], digits=6)
    return Table("states", f"Stable states{some}", [*header.values(), "caveat"], rows, len(states))


def barriers_table(view: View) -> Table:
    rows = []
    for route in view.by_height[:MOST_ROWS]:
        row = route.row
        action = measured(row["action"], row["action_error"]), shown(row["action_error"], 1)
        cells = [*map(str, route.ends), shown(row["target"]), *action, shown(row["prefactor"], 3), row["status"]]
        rows.append(Row(cells, route.doubted, escape_key(*route.ends)))
    header = ["from", "saddle", "to", "barrier", "error", "prefactor", "status"]
    return Table("barriers", "Barriers", header, rows, len(view.routes))


def lifetimes_table(view: View) -> Table:
    lives = pd.DataFrame(columns=["caveat"])
    if "lifetimes" in view.tables:
        both = view.tables["lifetimes"].merge(view.tables["occupancy"], on=["volume", "id"], suffixes=("", "_too"))
        caveats = [
            dict.fromkeys(filter(None, "; ".join(pair).split("; ")))
            for pair in both[["caveat", "caveat_too"]].to_numpy()
        ]
        lives = both[["volume", "id"]].assign(
            lifetime=[from_log(value).replace("inf", "∞") for value in both["log_lifetime"]],
            occupancy=list(map(from_log, both["log_probability"])),
            caveat=pd.array(list(map("; ".join, caveats)), dtype="str"),
        )
    header = ["V", "state", "lifetime", "occupancy", "caveat"]
    return Table("lifetimes", "Lifetimes", header, _rows(lives) if len(lives) else [], len(lives))


def full_tables(results: Results) -> list[Table]:
    tables = {name: results.table(name) for name in results.tables if name not in _DRAWN}
    return [Table(name, name, list(rows), _rows(rows), len(rows)) for name, rows in tables.items() if len(rows)]


def _rows(table: pd.DataFrame, digits: int = 10) -> list[Row]:
    table = table.head(MOST_ROWS)
    unsure = (
        table["status"].isin(UNVERIFIED)
        if "status" in table
        else doubted(table)
        if "caveat" in table
        else [False] * len(table)
    )
    values = zip(*(table[name].tolist() for name in table), strict=True)
    return [Row([shown(value, digits) for value in row], flag) for row, flag in zip(values, unsure, strict=True)]
