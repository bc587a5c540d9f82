"""Where two tables give a time for the same passage, whether they agree within their errors."""

from collections.abc import Iterator, Mapping
from math import hypot, isfinite, isnan, log, nan
from typing import Any

import numpy as np

from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.network.columns import Columns

DISAGREE = Code(
    "times_disagree",
    Kind.DOUBT,
    "at V = {volume:g} the time from state {source} to {end} is {direct} {how}, but {estimate} {where}. Unless the "
    "first has a caveat of its own, trust it, as it rests on no asymptotic formula",
)
_FLOOR = 0.1  # in ln T. Times that are closer agree whatever their errors, as they count from slightly different starts
_FORMULA = 0.2  # its usual error in ln T, at the small sizes that can be simulated

Row = dict[str, Any]


def disagreements(tables: Mapping[str, Columns]) -> Iterator[Diagnostic]:
    """Of the times at finite size, and of the simulated ones, with those from the escapes."""
    states = {(mode["volume"], mode["id"]): mode["attractor"] for mode in _rows(tables, "modes")}
    rates = {(row["volume"], row["source"], row["target"]): row for row in _rows(tables, "rates")}
    lives = {(row["volume"], row["id"]): row for row in _rows(tables, "lifetimes")}
    for row in _rows(tables, "passages"):
        volume, is_death = row["volume"], isnan(row["target"])
        source, target = (states.get((volume, row[end]), nan) for end in ("source", "target"))
        other = lives.get((volume, source)) if is_death else rates.get((volume, source, target))
        column, table = ("log_survival_time", "lifetimes") if is_death else ("log_mean_time", "rates")
        if other:
            error = hypot(*np.nan_to_num([row["log_error"], other[f"{column}_error"]]))
            times = row["log_mean_time"], other[column]
            yield from _compared(volume, source, target, times, error, "at finite size", f"in `{table}`")
    for row in _rows(tables, "simulated_switching"):
        ends = row["volume"], row["source"], row["target"]
        estimate, own, where = row["predicted_log_time"], _FORMULA, "by the formula"
        if other := rates.get(ends):
            estimate, own, where = -other["log_rate"], np.nan_to_num(other["log_mean_time_error"]), "in `rates`"
        bound = row["log_time_high" if estimate > row["log_time"] else "log_time_low"]
        error = hypot(own, (bound - row["log_time"]) / 2)
        yield from _compared(*ends, (row["log_time"], estimate), error, "in the simulation", where)


def _compared(
    volume: float, source: float, target: float, times: tuple[float, float], error: float, how: str, where: str
) -> Iterator[Diagnostic]:
    """`times` and `error` are in logarithms."""
    if isfinite(gap := times[0] - times[1]) and abs(gap) > max(_FLOOR, 2 * error):
        direct, estimate = (f"{np.exp(time):.3g}" if abs(time) < 700 else f"10^{time / log(10):.2f}" for time in times)
        end = "extinction" if isnan(target) else f"state {target:.0f}"
        yield DISAGREE(
            volume=volume, source=int(source), end=end, direct=direct, how=how, estimate=estimate, where=where
        )


def _rows(tables: Mapping[str, Columns], name: str) -> list[Row]:
    columns = tables.get(name, {})
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
