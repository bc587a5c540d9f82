"""What the summary and a notebook's display say, before it is set as text or as HTML."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf

from crnscape.figures.source import Source, Tables, is_sweep
from crnscape.figures.views.network import View
from crnscape.figures.views.sweep import Sweep
from crnscape.findings.sweep import place
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.report.numbers import counted
from crnscape.report.tables.finite_size import modes_table, passages_table
from crnscape.report.tables.states import barriers_table, cycles_table, states_table
from crnscape.report.tables.sweep import events_table, values_table
from crnscape.report.tables.table import Table
from crnscape.report.tables.times import clocks_table, lifetimes_table, molecules_table, simulated_table, totals_table

NEEDS_A_SIZE = "For times and numbers of molecules, give a size: --cell-volume '1 fL', or --volume V."


@dataclass(frozen=True)
class Outline:
    leading: Sequence[str]  # the doubts that change what the whole answer means
    headline: str
    remarks: Sequence[str]
    tables: Sequence[Table]
    doubts: Sequence[str]  # the others

    @classmethod
    def of(cls, source: Source, model: Model | None, rows: int) -> "Outline":
        """With at most this many rows in a table."""
        model = model or source.model()
        if is_sweep(source):
            sweep = Sweep(source, model.units)
            found, view = _sweep_found(sweep), sweep.view()
            tables = [values_table(sweep, rows), events_table(sweep)]
            tables += [table.at(sweep.where) for table in finite_size_tables(view)]
        else:
            view = View(Tables.of(source), model.units, source.cell_volumes)
            found, tables = _network_found(view), finite_size_tables(view) + network_tables(view, rows)
        changed = source.config.get("set")
        headline = f"{source.name}{f' with {place(changed)}' if changed else ''}: {found}."
        remarks = [_solver(source), *unit_remarks(model), *assumptions(model, source.doubts)]
        if "bifurcations" in source.tables and not any(table.name == "events" and table.rows for table in tables):
            remarks.append("No bifurcation was found in this range.")
        if not source.volumes and (view.escapes or view.cycles):
            remarks.append(NEEDS_A_SIZE)
        shown = [table.head(rows) for table in tables if table.rows]
        return cls(source.leading, headline, remarks, shown, other_doubts(source))


def finite_size_tables(view: View) -> list[Table]:
    return [table for table in (passages_table(view), modes_table(view)) if table.rows]


def network_tables(view: View, most_apart: float = inf) -> list[Table]:
    """Those that have rows: what the states are, how long they last, and then the escapes behind that."""
    tables = [states_table(view), cycles_table(view), molecules_table(view), totals_table(view)]
    tables += [lifetimes_table(view), clocks_table(view), simulated_table(view), barriers_table(view, most_apart)]
    return [table for table in tables if table.rows]


def other_doubts(source: Source) -> list[str]:
    return [doubt for doubt in source.doubts if doubt not in source.leading]


def unit_remarks(model: Model) -> list[str]:
    """The units that were taken, and where they come from."""
    units = model.units
    amounts = listing(dict.fromkeys(filter(None, map(units.of, model.species))), 3)
    taken = " and ".join(filter(None, (amounts and f"amounts in {amounts}", units.time and f"time in {units.time}")))
    return [" ".join([*[f"Units: {taken}."] * bool(taken), *units.remarks])] * bool(taken or units.remarks)


def assumptions(model: Model, doubts: Sequence[str]) -> Iterator[str]:
    """Those that no doubt states already."""
    said = " ".join(doubts).casefold()
    return (f"Assumed: {text}." for text in model.assumptions if text.casefold() not in said)


def inventory(view: View) -> list[str]:
    """The states and cycles, counted: "2 stable states among 3 fixed points"."""
    stable = sum(cycle["unstable_directions"] == 0 for cycle in view.cycles.values())
    states = counted(len(view.attractors) - stable, "stable point" if view.cycles else "stable state")
    if len(view.points) > len(view.attractors) - stable:
        states += f" among {counted(len(view.points), 'fixed point')}"
    else:
        states = f"{states}, with no other fixed point" if len(view.points) else "no fixed point"
    parts = [*[counted(stable, "stable cycle")] * bool(stable), states]
    return parts + [counted(len(view.cycles) - stable, "unstable cycle")] * (len(view.cycles) > stable)


def _network_found(view: View) -> str:
    escapes = f", and {counted(len(view.escapes), 'escape')}" * bool(view.escapes)
    return ", ".join(inventory(view)) + escapes


def _sweep_found(sweep: Sweep) -> str:
    statuses = sweep.escapes["status"]
    counts = ", ".join(f"{count} {status}" for status, count in statuses.value_counts().items())
    over = f", over {listing(sweep.source.swept)}" * bool(sweep.source.swept)
    networks = counted(len(sweep.source.table("networks")), "network")
    return f"{networks}{over}, with {counted(len(statuses), 'escape')}{counts and f' ({counts})'}"


def _solver(source: Source) -> str:
    solvers = f" (solver: {', '.join(source.solvers)})" * bool(source.solvers)
    return f"The list of fixed points is {'complete' if source.complete else 'not proven complete'}{solvers}."
