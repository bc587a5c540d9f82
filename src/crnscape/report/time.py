"""What happens by when, as tables and in words: the time course, the first passages and the fates."""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf, isfinite, isnan, log, nan
from operator import itemgetter

import numpy as np
import pandas as pd

from crnscape.figures.source import method_name
from crnscape.figures.sweep_view import SweepView, within
from crnscape.figures.view import View, varying_species, with_unit
from crnscape.model.names import listing
from crnscape.report.numbers import (
    NOTABLE_ERROR,
    UNKNOWN,
    Magnitude,
    duration,
    from_log,
    measured,
    shown,
    stated,
    sure_digits,
    unit_note,
    with_error,
)
from crnscape.report.tables import Column, Record, Table, case_columns, size_column, spread_over

_TIMES = 5  # columns of a table
_SPECIES = 6
_ACTION = "At large V, the rate of a rare passage, or its chance under a passing input, goes as exp(-V * action)."
_CERTAIN = 0.99  # a fate as likely as this needs no table
_LISTED = 4  # species, states or conditions in a paragraph


def time_tables(view: View) -> list[Table]:
    """Those that have rows."""
    tables = []
    for name, build in _BUILDERS.items():
        if view.has(name):
            rows = view.tables[name]
            sizes = [size_column(view)] if np.isfinite(rows["volume"]).any() else []
            tables.append(build(view, _with_chances(rows, view.records("first_passage"), "volume"), "volume", sizes))
    return tables


def swept_time_tables(sweep: SweepView, most: int) -> list[Table]:
    """At the largest size, and at as many values as make `most` rows. Of the amounts, those of one species."""
    tables, view = [], sweep.view()
    chances = sweep.in_time("first_passage").to_dict("records")
    for name, build in _BUILDERS.items():
        if len(rows := sweep.in_time(name)):
            if name == "amounts_over_time":
                rows = rows[rows["species"] == varying_species(rows, 1, view.species)[0]]
            each = rows[next(key for key in ("species", "name", "condition") if key in rows)].nunique()
            cases = spread_over(within(sweep.cases, rows), max(most // each, 2))
            table = build(view, _with_chances(within(rows, cases), chances, "case"), "case", case_columns(sweep))
            some = f"{len(cases)} of the {len(sweep.cases)} values" if len(cases) < len(sweep.cases) else ""
            tables.append(table.at(" and ".join(filter(None, [sweep.size_of(rows), some]))))
    return tables


def _with_chances(rows: pd.DataFrame, chances: Sequence[Record], by: str) -> pd.DataFrame:
    """Rows of `first_passage_times` gain those of `first_passage`: the last at a finite time, and that for `ever`."""
    if "condition" not in rows:
        return rows
    last = {(row[by], row["condition"], row["time"] == inf): row for row in sorted(chances, key=itemgetter("time"))}
    keys = list(zip(rows[by], rows["condition"], strict=True))
    return rows.assign(**{name: [last.get((*key, name == "ever")) for key in keys] for name in ("last", "ever")})


def _by_time(rows: pd.DataFrame, by: list[str], cell: Callable[[Record], str]) -> tuple[list[Record], list[Column]]:
    """A record for each group, with all its rows under `rows`, and a column for each of some evenly spread times."""
    records: list[Record] = []
    for _, group in rows.groupby(by, sort=False):
        own = {row["time"]: row for row in group.to_dict("records")}
        caveats = tuple(dict.fromkeys(each for row in own.values() for each in row["diagnostics"]))
        records.append({**own[max(own)], "rows": own, "diagnostics": caveats})

    def at(time: float, record: Record) -> str:
        return cell(record["rows"][time]) if time in record["rows"] else UNKNOWN

    times = spread_over(rows[["time"]].drop_duplicates(), _TIMES)["time"]
    return records, [(f"t = {time:.4g}", partial(at, time)) for time in times]


def _accuracy(error: str) -> list[Column]:
    def largest(record: Record) -> str:
        return shown(pd.Series([row[error] for row in record["rows"].values()]).max(), 1) or UNKNOWN

    return [("error", largest), ("method", lambda row: method_name(row["method"]))]


def _clock(view: View) -> str:
    return f"t is in {view.units.time}." if view.units.time else ""


def _amounts_table(view: View, rows: pd.DataFrame, by: str, keys: list[Column]) -> Table:
    names, count = varying_species(rows, _SPECIES, view.species), rows["species"].nunique()
    records, times = _by_time(rows[rows["species"].isin(names)], [by, "species"], _amount)
    columns = [*keys, ("species", lambda row: with_unit(row["species"], view.units.of(row["species"]))), *times]
    title = "Time course" + (f" ({len(names)} of the {count} species)" if len(names) < count else "")
    if not np.isfinite(rows["volume"]).any():
        return Table.of("amounts", title, records, columns, "By the rate equations, without noise.", _clock(view))
    note = "The mean, and in brackets the standard deviation between runs. The error is the largest of the mean."
    return Table.of("amounts", title, records, columns + _accuracy("mean_error"), note, _clock(view))


def _amount(row: Record) -> str:
    if not isfinite(row["mean"]):
        return UNKNOWN
    mean, sd = float(measured(row["mean"], row["mean_error"] / 10, 4)), float(f"{row['sd']:.2g}")
    return f"{mean:g} ({sd:g})" if sd > 0 else f"{mean:g}"


def _shares_table(view: View, rows: pd.DataFrame, by: str, keys: list[Column]) -> Table:
    records, times = _by_time(rows, [by, "name"], _share)
    columns: list[Column] = [*keys, ("state", itemgetter("name")), *times]
    columns += _accuracy("error") if np.isfinite(rows["volume"]).any() else []
    return Table.of("shares", "Share of the runs in each state", records, columns, _clock(view))


def _share(row: Record) -> str:
    return measured(row["probability"], row["error"] / 10, 4)


def _passage_table(view: View, rows: pd.DataFrame, by: str, keys: list[Column]) -> Table:
    records = rows.to_dict("records")
    for record in records:
        parts = list(filter(None, [record["last"], record["ever"], record]))
        record["diagnostics"] = tuple(dict.fromkeys(each for part in parts for each in part["diagnostics"]))
        known = [part for part in parts if not isnan(part.get("log_probability", part.get("log_mean_time")))]
        record["methods"] = listing(dict.fromkeys(method_name(part["method"]) for part in known or [record]))
    columns: list[Column] = [*keys, ("condition", itemgetter("condition"))]
    notes = []
    if np.isfinite(rows["volume"]).any():
        if last := next((record["last"] for record in records if record["last"]), None):
            columns.append((f"chance by t = {last['time']:g}", lambda row: _chance(row["last"])))
        columns += [("chance ever", lambda row: _chance(row["ever"])), ("mean time", partial(_mean_time, view))]
        columns.append(("method", itemgetter("methods")))
        notes.append(unit_note(view.units))
    elif np.isfinite(rows["log_mean_time"]).any():
        columns.append(("time by the rate equations", partial(_mean_time, view)))
    if rows["action"].notna().any() or len(columns) == len(keys) + 1:
        columns.append(("action", lambda row: stated(row["action"])))
        notes.append(_ACTION)
    return Table.of("first_passage", "First passage", records, columns, *notes)


def _with_error(number: Magnitude, error: float) -> str:
    return number if error <= NOTABLE_ERROR else with_error(number, error)


def _chance(row: Record | None) -> str:
    logarithm, error = (row["log_probability"], row["log_error"]) if row else (nan, nan)
    return _with_error(from_log(logarithm, sure_digits(error)), error)


def _mean_time(view: View, row: Record) -> str:
    error = row["log_error"]
    return _with_error(duration(row["log_mean_time"], view.units, sure_digits(error), "infinite"), error)


_BUILDERS = {
    "amounts_over_time": _amounts_table,
    "states_over_time": _shares_table,
    "first_passage_times": _passage_table,
}


def fates_table(view: View) -> Table:
    def fate(row: Record) -> str:
        where = "" if pd.isna(row["attractor"]) else f" in {view.called(row['attractor'])}"
        return row["fate"].replace("_", " ") + where

    columns = [size_column(view), ("fate", fate), ("chance", _share), ("error", lambda row: shown(row["error"], 1))]
    columns.append(("method", lambda row: method_name(row["method"])))
    rows = view.records("fates")
    open_at = {row["volume"] for row in rows if 1 - _CERTAIN < row["probability"] < _CERTAIN}
    rows = [row for row in rows if row["volume"] in open_at and row["probability"] > 0]
    return Table.of("fates", "Where the initial values end up", rows, columns)


def time_words(view: View) -> dict[str, list[str]]:
    """The end of the time course and the first passages, at the first size. The tables have the rest."""

    def first_size(name: str) -> pd.DataFrame:
        rows = view.tables[name]
        return rows[rows["volume"] == rows["volume"].iloc[0]]

    def at(row: Record) -> str:
        return f"At {view.sizes.name(row['volume'])}" if isfinite(row["volume"]) else "By the rate equations"

    def by(row: Record) -> str:
        return f"t = {duration(log(row['time']), view.units, 6)}"

    course, passage = [], []
    if view.has("amounts_over_time"):
        rows = first_size("amounts_over_time")
        ends = (
            rows[rows["species"].isin(varying_species(rows, _LISTED, view.species))]
            .query("time == time.max()")
            .to_dict("records")
        )
        amounts = [
            f"{row['species']} = {stated(row['mean'], 4)} {view.units.of(row['species'])}".strip() for row in ends
        ]
        course.append(f"{at(ends[0])}, the mean at {by(ends[0])} is {', '.join(amounts)}.")
    if view.has("states_over_time"):
        ends = first_size("states_over_time").query("time == time.max()").to_dict("records")
        shares = listing((f"{_share(row)} in “{row['name']}”" for row in ends), _LISTED)
        course.append(f"The share of the runs is then {shares}.")
    if view.has("first_passage_times"):
        rows = _with_chances(first_size("first_passage_times"), view.records("first_passage"), "volume")
        for row in rows.to_dict("records")[:_LISTED]:
            if not isfinite(row["volume"]):
                passage.append(f"The least action to reach {row['condition']} is {stated(row['action'])}.")
                continue
            soon = f"{_chance(row['last'])} by {by(row['last'])}, and " if row["last"] else ""
            passage.append(f"{at(row)}, the chance to reach {row['condition']} is {soon}{_chance(row['ever'])} ever.")
            passage.append(f"The mean time is {_mean_time(view, row)}.")
    return {"Time course": course, "First passage": passage}
