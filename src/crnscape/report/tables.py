"""Tables as text, for the summary, the report and notebooks alike."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from math import inf, isfinite, isnan, log, nan, sqrt
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crnscape.arrays import Array
from crnscape.diagnostics import Diagnostic, has, is_unverified
from crnscape.figures.source import UNVERIFIED, Source, doubted, method_name, with_diagnostics
from crnscape.figures.sweep_view import SweepView
from crnscape.figures.view import Estimate, Modes, View, leading, with_unit
from crnscape.model.lattice import Lattice
from crnscape.network.caveats import ALREADY_GONE, CAN_BE_LOST
from crnscape.network.rates import FEW
from crnscape.report.numbers import (
    UNCHECKED,
    UNKNOWN,
    Magnitude,
    duration,
    estimated_duration,
    estimated_error,
    from_log,
    measured,
    molecules,
    prefactor,
    relative_error,
    shown,
    span,
    stated,
    sure_digits,
    unit_note,
)

MOST_ROWS = 2000  # of one table, to keep the page quick and small enough to send
# These are there to be drawn, and are too long to read.
_DRAWN = {"paths", "history", "refinement", "landscape", "distribution", "simulated_occupancy", "simulated_paths"}
_DRAWN |= {"sample_runs", "passage_paths", "continuation"}


RATE = "An escape's rate at size V is prefactor * exp(-V * action)."
_WEIGHT = "At system size V, a state's share of the time goes as exp(-V * NEP). NEP is its non-equilibrium potential."
_SPECIES = 6  # columns of amounts
_SPECIES_WITH_RANGES = 4
_LETTERS = 72  # of the names of those columns together

_SCARCE = 2  # further species that are shown for having a small count
_FORMULA = 60  # letters of a conserved total
_FEW = "!"  # after a count that is too small for the asymptotic theory
_FEW_NOTE = f"{_FEW} marks a count below {FEW}."

_METHODS = {
    "master_equation": "They are from the master equation, with their errors.",
    "sampling": "A sampled time has one standard error.",
}
_MODE_SPECIES = 4  # columns of amounts

Record = Mapping[Any, Any]  # a row of a DataFrame
Column = tuple[str, Callable[[Record], object]]  # a heading, and what a record has under it


class Row(NamedTuple):
    cells: Sequence[str]
    caveats: Sequence[Diagnostic] = ()
    escape: str = ""  # the one that choosing this row shows
    doubted: bool = False  # it did not converge, or rests on something that did not


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Row]
    note: str = ""  # how to read it
    omitted: int = 0  # further rows
    closing: str = ""  # refers to the notes

    @classmethod
    def of(cls, name: str, title: str, records: Iterable[Record], columns: Sequence[Column], *notes: str) -> "Table":
        """A row for each record, with its `diagnostics`. One with a `status` is an escape."""
        rows = []
        for record in records:
            cells = [shown(cell(record)) for _, cell in columns]
            caveats = record.get("diagnostics", ())
            key = escape_key(record["stable"], record["saddle"]) if "status" in record else ""
            is_doubted = record.get("status") in UNVERIFIED or is_unverified(caveats)
            rows.append(Row(cells, caveats, key, is_doubted))
        return cls(name, title, [heading for heading, _ in columns], rows, " ".join(filter(None, notes)))

    def head(self, most: int) -> "Table":
        omitted = self.omitted + max(len(self.rows) - most, 0)
        return replace(self, rows=self.rows[:most], omitted=omitted)

    def at(self, where: str) -> "Table":
        """As the table of one value of a sweep."""
        return replace(self, title=f"{self.title}, at {where}") if where else self


def escape_key(stable: int, saddle: int) -> str:
    return f"{stable}-{saddle}"


def full_tables(source: Source) -> list[Table]:
    """The tables as the results folder has them."""
    tables = {name: source.table(name) for name in source.tables if name not in _DRAWN}
    return [_full_table(name, rows) for name, rows in tables.items() if len(rows)]


def _full_table(name: str, table: pd.DataFrame) -> Table:
    head = table.head(MOST_ROWS)
    unsure = doubted(with_diagnostics(head)).tolist() if "caveat" in head else [False] * len(head)
    header = [column for column in head if column != "caveat_codes"]
    values = zip(*(head[column].tolist() for column in header), strict=True)
    rows = [Row(list(map(shown, row)), doubted=flag) for row, flag in zip(values, unsure, strict=True)]
    return Table(name, name, header, rows, omitted=len(table) - len(head))


def finite_size_tables(view: View) -> list[Table]:
    return [table for table in (passages_table(view), modes_table(view)) if table.rows]


def network_tables(view: View, lattice: Lattice | None, most_apart: float = inf) -> list[Table]:
    """Those that have rows: what the states are, how long they last, and then the escapes behind that."""
    tables = [states_table(view, lattice), cycles_table(view), molecules_table(view, lattice), totals_table(view)]
    tables += [lifetimes_table(view), clocks_table(view), simulated_table(view), barriers_table(view, most_apart)]
    tables.append(routes_table(view))
    return [table for table in tables if table.rows]


def leading_species(view: View, q: Array | None = None, most: int = _SPECIES) -> list[str]:
    """Those that differ most among the points `q`, or else the stable states, in the model's order."""
    if q is None:
        q = view.extremes(view.attractors.index if len(view.attractors) else range(len(view.points)))
    for count in range(min(most, _SPECIES_WITH_RANGES) if view.cycles else most, 0, -1):
        names = [view.species[k] for k in leading(q, count)]
        if len("".join(names)) <= _LETTERS:
            break
    return names


def shown_species(view: View, lattice: Lattice | None) -> dict[str, list[str]]:
    """The species behind each column of amounts: a leading one, or one of a lattice's in all its sites."""
    if lattice is None:
        return {name: [name] for name in leading_species(view)}
    sites = defaultdict(list)
    for name in view.species:
        sites[name.rsplit("_", len(lattice.shape))[0]].append(name)
    return dict(list(sites.items())[:_SPECIES_WITH_RANGES])


def amount(view: View, number: int, names: Sequence[str], digits: int = 6) -> str:
    """That of a fixed point, or the range over a cycle and over these species."""
    if cycle := view.cycles.get(number):
        found, digits = np.array([cycle[f"{end}_{name}"] for end in ("min", "max") for name in names]), min(digits, 4)
    else:
        found = view.q[number, np.isin(view.species, names)]
    return span(np.fmin.reduce(found), np.fmax.reduce(found), digits)


def some_species(view: View, shown: Sized) -> str:
    return f" ({len(shown)} of the {len(view.species)} species)" if len(shown) < len(view.species) else ""


def _some_columns(view: View, shown: Mapping[str, list[str]]) -> str:
    names = [name for group in shown.values() for name in group]
    return some_species(view, names) + (", with the range over the sites" if len(names) > len(shown) else "")


def _by_species(view: View, shown: Mapping[str, list[str]], cell: Callable[[list[str], Record], str]) -> list[Column]:
    return [(with_unit(title, view.units.of(names[0])), partial(cell, names)) for title, names in shown.items()]


def size_column(view: View) -> Column:
    return view.sizes.header, lambda row: view.sizes.entry(row["volume"])


def states_table(view: View, lattice: Lattice | None) -> Table:
    """The attractors. Where there is none, the fixed points are all that can be shown."""
    species, states = shown_species(view, lattice), view.attractors
    amounts = _by_species(view, species, lambda names, row: amount(view, row["id"], names))
    some = _some_columns(view, species)
    if states.empty:
        columns: list[Column] = [("id", itemgetter("id")), ("kind", itemgetter("kind")), *amounts]
        return Table.of("states", f"Fixed points, none of them stable{some}", view.points.to_dict("records"), columns)

    def named(state: Record) -> str:
        marks = [state.get("name"), "cycle" if state["id"] in view.cycles and not view.period else ""]
        name = with_unit(str(state["id"]), ", ".join(filter(None, marks)))
        return f"{name} *" if state.get("from_initial") else name

    columns, title, notes = [("state", named), ("barrier", lambda row: stated(row["barrier"]))], "The stable state", []
    if len(states) > 1:
        columns.insert(1, ("NEP", lambda row: stated(row["nep"])))
        title = "Stable states"
        if states["nep"].notna().any():
            title, notes = "Stable states, the most stable first", [_WEIGHT]
    rows = states.loc[_rounded(states["nep"]).sort_values(kind="stable").index].reset_index().to_dict("records")
    if any(row.get("from_initial") for row in rows):
        notes.append("* marks where the initial values lead.")
    return Table.of("states", title + some, rows, columns + amounts, *notes)


def cycles_table(view: View) -> Table:
    """The spread of the period is left to the table of clocks, where there is one."""

    def spread(cycle: Record) -> str:
        if cycle["unstable_directions"]:
            return ""
        return f"{100 * period_spread(cycle, 1.0):.3g}% / sqrt(V)" if cycle["period_variance"] >= 0 else UNKNOWN

    columns: list[Column] = [
        ("cycle", itemgetter("id")),
        ("kind", lambda row: "unstable" if row["unstable_directions"] else "stable"),
        ("period", lambda row: duration(log(row["period"]), view.units, 8)),
        ("multiplier", lambda row: stated(row["multiplier"], 5)),
    ]
    if not (view.period or view.has("clocks")) and any(orbit.is_stable for orbit in view.orbits):
        columns.append(("spread of one period at size V", spread))
    note = "Each turn multiplies a small departure from a cycle by its Floquet multiplier."
    return Table.of("cycles", "Cycles", view.cycles.values(), columns, note)


def period_spread(cycle: Record, volume: float) -> float:
    """The standard deviation of one period, as a share of it."""
    return float(sqrt(cycle["period_variance"] / volume) / cycle["period"])


def barriers_table(view: View, most_apart: float = inf) -> Table:
    """Of more than `most_apart` escapes, those that agree in all but their ids, as symmetric ones do, take one row."""
    alike: dict[tuple[str, str], list[Record]] = {}
    for escape in sorted(view.escapes, key=lambda escape: (isnan(escape["action"]), np.nan_to_num(escape["action"]))):
        alike.setdefault((f"{escape['action']:.8g}", escape["status"]), []).append(escape)
    rows = []
    for group in alike.values():
        group.sort(key=itemgetter("stable", "saddle"))
        if len(view.escapes) > most_apart and len(group) > 1:
            group = [{**group[0], "alike": f" (and {len(group) - 1} more alike)"}]
        rows += group
    over = "over" if any(row["saddle"] in view.cycles or row["extinction"] for row in view.escapes) else "saddle"
    columns: list[Column] = [
        ("from", lambda row: view.label(row["stable"])),
        (over, itemgetter("saddle")),
        ("to", partial(_beyond, view)),
        ("action", lambda row: measured(row["action"], row["action_error"], 8)),
        ("error", lambda row: shown(row["action_error"], 1) if isfinite(row["action"]) else ""),
        ("prefactor", prefactor),
        ("status", lambda row: row["status"] + row.get("alike", "")),
    ]
    notes = [RATE]
    if any(row.get("copies", 1) > 1 for row in rows):
        columns.insert(-1, ("copies", lambda row: shown(row.get("copies"))))
        notes = ["The rate at size V is copies * prefactor * exp(-V * action). A copy is the same nucleus elsewhere."]
    if any(row.get("ripple", 0) > 0 for row in view.escapes):
        notes.append("On a cycle it has one more factor, for the phases at which the path can leave or arrive.")
    return Table.of("barriers", "Barriers, the lowest first", rows, columns, *notes)


def routes_table(view: View) -> Table:
    """Every route of each pair that has more than one."""
    pairs = {route.ends for route in view.rivals}
    columns: list[Column] = [
        ("from", lambda row: view.label(row["stable"])),
        ("over", itemgetter("saddle")),
        ("action", lambda row: measured(row["action"], row["action_error"], 8)),
        ("prefactor", prefactor),
        ("status", itemgetter("status")),
        (
            "rate counted",
            lambda row: "no" if not row["share"] else "yes" if row["share"] == 1 else f"{row['share']:.0%}",
        ),
    ]
    rows = [row for row in view.records("routes") if (row["stable"], row["saddle"]) in pairs]
    note = "Each is a local minimum of the action. Their rates add, but for one that only continues another escape."
    return Table.of("routes", "Rival routes", rows, columns, note)


def _rounded(values: pd.Series) -> pd.Series:
    """To the digits that are trusted, whatever the unit, so that mirror images keep the order of their ids."""
    return values.map(lambda value: float(f"{value:.7g}"))


def _beyond(view: View, escape: Record) -> str:
    return "extinction" if escape["extinction"] else "-" if pd.isna(escape["target"]) else view.label(escape["target"])


def molecules_table(view: View, lattice: Lattice | None) -> Table:
    counts = [row for row in view.records("molecules") if not pd.isna(row["id"])]
    species = shown_species(view, lattice) if counts else {}
    taken = {name for names in species.values() for name in names}
    scarce = list(dict.fromkeys(row["name"] for row in counts if row["few"] and row["name"] not in taken))
    species |= {name: [name] for name in scarce[:_SCARCE]}
    cells = {(row["volume"], row["id"], row["name"]): row for row in counts}

    def extremes(names: list[str], state: Record) -> str:
        rows = list(filter(None, (cells.get((state["volume"], state["id"], name)) for name in names)))
        return " to ".join(dict.fromkeys(_count(end(rows, key=itemgetter("molecules"))) for end in (min, max) if rows))

    states = [{"volume": volume, "id": int(id)} for volume, id in dict.fromkeys(key[:2] for key in cells)]
    columns: list[Column] = [size_column(view), ("state", lambda row: view.label(row["id"]))]
    columns += [(title, partial(extremes, names)) for title, names in species.items()]
    notes = ["A cycle's are means over one period."] if any(row["id"] in view.cycles for row in states) else []
    title = f"{_counted_in(view).capitalize()} in each state{_some_columns(view, species)}"
    return Table.of("molecules", title, states, columns, *notes, _few_note(counts))


def totals_table(view: View) -> Table:
    """Those with a small count come first."""
    totals = sorted((row for row in view.records("molecules") if pd.isna(row["id"])), key=lambda row: not row["few"])
    columns = [size_column(view), ("total", lambda row: _shortened(row["name"])), (_counted_in(view), _count)]
    return Table.of("totals", "Conserved totals", totals, columns, _few_note(totals))


def _counted_in(view: View) -> str:
    """Only the units can tell that a species is made of molecules, and not of cells or people."""
    return "molecules" if view.units.volume_per_litre else "counts"


def _few_note(counts: Iterable[Record]) -> str:
    return _FEW_NOTE if any(row["few"] for row in counts) else ""


def lifetimes_table(view: View) -> Table:
    """A lone state holds all the weight, so it is given no occupancy."""
    lives = view.records("lifetimes")
    if view.has("modes") and all(isnan(life["log_lifetime"]) for life in lives):
        lives = []  # they would add nothing to the times at finite size
    columns: list[Column] = [
        size_column(view),
        ("state", lambda row: view.label(row["id"])),
        ("V * barrier", lambda row: stated(row["volume"] * view.attractors["barrier"][row["id"]], 3)),
        ("lifetime", lambda row: estimated_duration(Estimate.of(row["own"], "log_lifetime"), view.units)),
        ("error", lambda row: estimated_error(Estimate.of(row["own"], "log_lifetime"))),
    ]
    if any(life["log_survival_time"] != inf for life in lives):
        is_lost = any(has(life["diagnostics"], CAN_BE_LOST) for life in lives)  # to what is not listed, and may live on
        columns.append(("time until lost" if is_lost else "time to extinction", partial(_survival, view)))
        columns.append(("its error", lambda row: estimated_error(Estimate.of(row["own"], "log_survival_time"))))
    shares = {(row["volume"], row["id"]): row for row in view.records("occupancy")}
    for life in lives:
        life["own"], life["share"] = dict(life), shares[life["volume"], life["id"]]
        if len(view.attractors) > 1:
            life["diagnostics"] += life["share"]["diagnostics"]
    if len(view.attractors) > 1:
        columns.append(("occupancy", lambda row: from_log(row["share"]["log_probability"])))
    if any(life.get("checked_by") for life in lives):
        columns.append(("checked by", lambda row: method_name(row["checked_by"]) or "-"))
    note = "A lifetime is the mean time to leave a state's basin."
    return Table.of("lifetimes", "Lifetimes", lives, columns, note, checks_note(lives), unit_note(view.units))


def checks_note(lives: Iterable[Record]) -> str:
    """What the errors of these rows of `lifetimes` mean, and what their absence does."""
    times = [
        Estimate.of(life, name) for life in lives for name in ("log_lifetime", "log_survival_time") if name in life
    ]
    notes = {
        False: "The truth lies within twice the error in 95% of cases.",
        True: f"An {UNCHECKED} time is from the asymptotic formula alone, and its error is not known.",
    }
    kinds = {isnan(time.error) for time in times if isfinite(time.logarithm)}
    return " ".join(note for is_unchecked, note in notes.items() if is_unchecked in kinds)


def clocks_table(view: View) -> Table:
    def spread(clock: Record) -> str:
        share = period_spread(view.cycles[clock["id"]], clock["volume"])
        return f"{100 * share:.3g}%" if isfinite(share) else UNKNOWN

    def time(clock: Record) -> str:
        periods = clock["coherent_periods"]
        return duration(log(periods * view.cycles[clock["id"]]["period"]) if periods > 0 else nan, view.units)

    columns: list[Column] = [size_column(view), ("cycle", itemgetter("id")), ("spread of one period", spread)]
    columns += [
        ("periods until the phase is lost", lambda row: stated(row["coherent_periods"], 3)),
        ("which take", time),
    ]
    note = "The spread is a standard deviation."
    return Table.of("clocks", "How well the cycles keep time", view.records("clocks"), columns, note)


def simulated_table(view: View) -> Table:
    def interval(row: Record) -> str:
        low, high = row["log_time_low"], row["log_time_high"]
        seen = f"over {from_log(low)}" if high == inf else f"{from_log(low)} to {from_log(high)}"
        return f"{seen} {view.units.time}".rstrip()

    def asymptotic(row: Record) -> str:
        return estimated_duration(Estimate.of(row, "predicted_log_time"), view.units, "never")

    columns: list[Column] = [
        size_column(view),
        ("from", lambda row: view.label(row["source"])),
        ("to", lambda row: "extinction" if pd.isna(row["target"]) else view.label(row["target"])),
        ("switches seen", itemgetter("switches")),
        ("simulated (95%)", interval),
        ("asymptotic", asymptotic),
    ]
    note = "The asymptotic time is the bare formula's, and gives way to the simulated one where the two differ."
    return Table.of("simulated", "Mean times until a switch", view.records("simulated_switching"), columns, note)


def _survival(view: View, life: Record) -> str:
    if isnan(life["log_survival_time"]) and has(life["diagnostics"], ALREADY_GONE):
        return "-"
    return estimated_duration(Estimate.of(life["own"], "log_survival_time"), view.units, "never")


def _count(row: Record) -> str:
    return f"{molecules(row['molecules'])} {_FEW}" if row["few"] else molecules(row["molecules"])


def _shortened(formula: str) -> str:
    return formula if len(formula) <= _FORMULA else formula[: formula.rfind(" + ", 0, _FORMULA)][:_FORMULA] + " + ..."


def passages_table(view: View) -> Table:
    modes, units = Modes(view), view.units

    def error(row: Record) -> str:
        if not isfinite(row["log_mean_time"]):
            return ""
        return relative_error(row["log_error"]) + (" (sampled)" if row["method"] == "sampling" else "")

    def estimated(row: Record) -> str:
        time = modes.estimated_time(row)
        return _qualified(estimated_duration(time, units, "never"), time.caveats)

    columns: list[Column] = [
        size_column(view),
        ("from", lambda row: modes.called(row["volume"], row["source"])),
        ("to", lambda row: modes.called(row["volume"], row["target"])),
        ("mean time", lambda row: duration(row["log_mean_time"], units, sure_digits(row["log_error"]), "never")),
        ("error", error),
    ]
    if not all(isnan(modes.estimated_time(row).logarithm) for row in modes.passages):
        columns += [("estimate", estimated), ("its error", lambda row: estimated_error(modes.estimated_time(row)))]
    notes = [note for method, note in _METHODS.items() if any(row["method"] == method for row in modes.passages)]
    if columns[-1][0] != "error":
        notes.append("The estimate is that of `rates` or `lifetimes`, from the escapes.")
    return Table.of("passages", "Mean times at finite size", modes.passages, columns, *notes, unit_note(units))


def modes_table(view: View) -> Table:
    """Lifetimes are shown only where a mode has several ways out. Else they are the times of its one passage."""
    modes = Modes(view)

    def estimated(row: Record) -> str:
        share, caveats = modes.estimated_share(row)
        return _qualified(from_log(share), caveats)

    def lifetime(row: Record) -> str:
        return duration(row["log_lifetime"], view.units, sure_digits(row["log_lifetime_error"]))

    names = leading_species(view, view.coordinates(view.tables["modes"]), _MODE_SPECIES) if modes.rows else []
    columns = [size_column(view), ("mode", lambda row: modes.called(row["volume"], row["id"]))]
    columns += _by_species(view, {name: [name] for name in names}, lambda own, row: stated(row[f"q_{own[0]}"], 4))
    if _repeats(row["volume"] for row in modes.rows):
        columns.append(("occupancy", lambda row: from_log(row["log_probability"])))
        if len(view.attractors) > 1 and not all(isnan(modes.estimated_share(row)[0]) for row in modes.rows):
            columns.append(("estimate", estimated))
    if _repeats((row["volume"], row["source"]) for row in modes.passages):
        columns += [("lifetime", lifetime), ("error", lambda row: relative_error(row["log_lifetime_error"]))]
    notes = ["A mode is where the system lingers, with or without a fixed point."]
    if any(modes.state(row["volume"], row["id"]) in view.cycles for row in modes.rows):
        notes.append("A cycle's amounts are means.")
    return Table.of("modes", f"Modes at finite size{some_species(view, names)}", modes.rows, columns, *notes)


def _qualified(number: Magnitude, caveats: Iterable[Diagnostic]) -> Magnitude:
    """A number from the escapes, in a row of exact ones, says by itself if it rests on one that did not converge."""
    return Magnitude(f"{number} (unverified)", number.logarithm) if is_unverified(caveats) else number


def _repeats(keys: Iterable[object]) -> bool:
    return any(count > 1 for count in Counter(keys).values())


def spread_over(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    """The first and the last, and others at even steps between."""
    return rows.iloc[np.unique(np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int))]


def case_columns(sweep: SweepView) -> list[Column]:
    """Those that tell the values of a sweep apart."""
    return [(key.removeprefix("param_"), partial(lambda key, row: shown(row[key], 6), key)) for key in sweep.keys]
