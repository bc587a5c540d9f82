"""The closing summary: the states, the barriers and what to distrust, on one screen."""

import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from math import exp, floor, isfinite, isnan, log
from typing import Any

import pandas as pd

from crnscape.model.names import listing
from crnscape.results import Results
from crnscape.run.config import LABEL

_ROWS = 12  # of any one list; the tables have the rest
_SPECIES = 6
_WIDTH = 110


def summary(results: Results, model: object = None) -> str:
    body = _sweep(results) if results.swept or results.config["scenarios"] else _single(results)
    text = "\n\n".join([*body, _distrust(results.doubts)]) + "\n"
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)  # a name must not steer the terminal


def place(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in values.items())


def _single(results: Results) -> Iterator[str]:
    points, escapes = results.table("fixed_points"), results.table("escapes")
    states = results.table("attractors").merge(points, on="id")
    states = states.loc[states["nep"].round(9).sort_values(kind="stable").index]
    found = counted(len(points), "fixed point")
    found = f"{counted(len(states), 'stable state')} among {found}" if len(points) else found
    yield (f"{_title(results)}: {found}, and {counted(len(escapes), 'escape')}.\n{_solver(results)}")
    shown = results.species[:_SPECIES]
    if len(states):
        more = f" ({len(shown)} of the {len(results.species)} species)" if shown != results.species else ""
        yield _table(
            f"Stable states, the most stable first{more}. A state's weight at size V goes as exp(-V * NEP).",
            ["state", "NEP", *shown],
            [[s["id"], f"{s['nep']:.6g}", *(f"{s[f'q_{name}']:.6g}" for name in shown)] for s in _records(states)],
        )
    if len(escapes):
        yield _barriers(escapes)
    if len(others := results.table("extinctions")):
        yield _table(
            "Other ways to die out. Each ends at a fixed point on the boundary.",
            ["from", "at", "action", "error", "status"],
            [
                [row["stable"], row["saddle"], f"{row['action']:.8g}", f"{row['action_error']:.1g}", row["status"]]
                for row in _records(others.sort_values("action", kind="stable"))
            ],
        )
    if "lifetimes" in results.tables and len(states):
        lives = results.table("lifetimes").merge(results.table("occupancy"), on=["volume", "id"])
        yield _table(
            "Lifetimes, in the model's unit of time.",
            ["V", "state", "lifetime", "occupancy"],
            [
                [f"{row['volume']:g}", row["id"], from_log(row["log_lifetime"]), from_log(row["log_probability"])]
                for row in _records(lives)
            ],
        )
    if "simulated_switching" in results.tables and len(switching := results.table("simulated_switching")):
        yield _switching(switching)


def _switching(switching: pd.DataFrame) -> str:
    rows = [
        [
            *(_cell(row[name]) for name in ("volume", "source", "target", "switches")),
            f"{from_log(row['log_time_low'])} to {from_log(row['log_time_high'])}",
            from_log(row["predicted_log_time"]),
        ]
        for row in _records(switching)
    ]
    header = ["V", "from", "to", "switches seen", "simulated (95%)", "predicted"]
    return _table("Mean times until a switch.", header, rows)


def _barriers(escapes: pd.DataFrame) -> str:
    """Escapes that agree in all but their ids, as symmetric ones do, take one row."""
    alike: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for escape in _records(escapes.sort_values("action", kind="stable")):
        alike.setdefault((f"{escape['action']:.8g}", escape["status"]), []).append(escape)
    few, rows = len(escapes) <= _ROWS, []
    for (action, status), group in alike.items():
        for escape in sorted(group, key=lambda e: (e["stable"], e["saddle"]))[: None if few else 1]:
            target = "-" if pd.isna(escape["target"]) else escape["target"]
            others = "" if few or len(group) == 1 else f"and {len(group) - 1} more of this height"
            error = f"{escape['action_error']:.1g}"
            rows.append([escape["stable"], escape["saddle"], target, action, error, status, others])
    title = "Barriers, the lowest first. An escape's rate at size V goes as exp(-V * action)."
    return _table(title, ["from", "saddle", "to", "action", "error", "status", ""], rows)


def _sweep(results: Results) -> Iterator[str]:
    keys = [LABEL] * any(LABEL in row for row in results.config["scenarios"]) + [f"param_{n}" for n in results.swept]
    states, statuses = results.table("attractors"), results.table("escapes", ["status"])["status"]
    values = results.table("networks")
    counts = ", ".join(f"{count} {status}" for status, count in statuses.value_counts().items())
    yield (
        f"{_title(results)}: {counted(len(values), 'network')}, over {listing(results.swept)}, with "
        f"{counted(len(statuses), 'escape')}{counts and f' ({counts})'}.\n{_solver(results)}"
    )
    best = states.sort_values("nep", kind="stable").drop_duplicates(keys)[[*keys, "id", "barrier"]]
    values = values.merge(best.astype({"id": "Int64"}), on=keys, how="left")
    picked = values.iloc[sorted({round(k * (len(values) - 1) / (_ROWS - 1)) for k in range(_ROWS)})]
    some = f", at {len(picked)} of the {len(values)} values" if len(picked) < len(values) else ""
    yield _table(
        f"The most stable state, and the lowest barrier out of it{some}.",
        [*(key.removeprefix("param_") for key in keys), "stable states", "most stable", "barrier"],
        [[*(_cell(row[key]) for key in (*keys, "attractors", "id", "barrier"))] for row in _records(picked)],
    )
    if "bifurcations" in results.tables:
        events, name = results.table("bifurcations"), results.swept[0]
        rows = [[event["kind"], f"{event[f'param_{name}']:.7g}"] for event in _records(events)]
        yield _table("Bifurcations.", ["kind", name], rows) if rows else "No bifurcation was found in this range."


def _title(results: Results) -> str:
    return results.name + (f" with {place(results.config['set'])}" if results.config["set"] else "")


def _solver(results: Results) -> str:
    proven = "complete" if results.complete else "not proven complete"
    return f"The list of fixed points is {proven} (solver: {', '.join(results.solvers)})."


def _distrust(doubts: Sequence[str]) -> str:
    lines = [textwrap.fill(text, _WIDTH, initial_indent="  - ", subsequent_indent="    ") for text in doubts[:_ROWS]]
    if len(doubts) > _ROWS:
        lines.append(f"  ... and {len(doubts) - _ROWS} more, in record/run.json")
    return "\n".join(["What to distrust:", *lines]) if lines else "No warnings."


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [[str(cell) for cell in row] for row in (header, *rows[:_ROWS])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [("  " + "   ".join(map(str.ljust, row, widths))).rstrip() for row in cells]
    return "\n".join([title, *lines, *([f"  ... and {len(rows) - _ROWS} more"] if len(rows) > _ROWS else [])])


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.to_dict("records")


def _cell(value: Any) -> str:
    return "-" if pd.isna(value) else f"{value:.6g}" if isinstance(value, float) else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count > 1)}"


def from_log(logarithm: float) -> str:
    """exp(logarithm), even where that is beyond the range of floating point."""
    if isnan(logarithm):
        return "unknown"
    if not isfinite(logarithm) or abs(logarithm) < 700:
        return f"{exp(logarithm):.3g}"
    if abs(logarithm) > 1e6:  # from here on, the error of the action leaves no digit of the mantissa
        return f"10^{logarithm / log(10):.6g}"
    power = floor(logarithm / log(10))
    mantissa, carry = f"{exp(logarithm - power * log(10)):.2e}".split("e")
    return f"{mantissa}e{power + int(carry):+d}"
