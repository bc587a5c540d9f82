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
from crnscape.report.tables.states import barriers_table, cycles_table, states_table
from crnscape.report.tables.sweep import events_table, values_table
from crnscape.report.tables.table import Table
from crnscape.report.tables.times import Sizes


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
            found, sizes = _sweep_found(sweep), Sizes(sweep.view(), source.cell_volumes)
            tables = [values_table(sweep, rows), events_table(sweep)]
            tables += [table.at(sweep.where) for table in (sizes.modes(), sizes.passages())]
        else:
            view = View(Tables.of(source), model.units)
            found, tables = _network_found(view), network_tables(Sizes(view, source.cell_volumes), rows)
        changed = source.config.get("set")
        headline = f"{source.name}{f' with {place(changed)}' if changed else ''}: {found}."
        remarks = [_solver(source), *unit_remarks(model), *assumptions(model, source.doubts)]
        if "bifurcations" in source.tables and not any(table.name == "events" and table.rows for table in tables):
            remarks.append("No bifurcation was found in this range.")
        shown = [table.head(rows) for table in tables if table.rows]
        return cls(source.leading, headline, remarks, shown, other_doubts(source))


def network_tables(sizes: Sizes, most_apart: float = inf) -> list[Table]:
    """Those that have rows. Times that were found without asymptotics come first."""
    view = sizes.view
    tables = [sizes.modes(), sizes.passages(), states_table(view), cycles_table(view), barriers_table(view, most_apart)]
    tables += [sizes.molecules(), sizes.totals(), sizes.lifetimes(), sizes.clocks(), sizes.simulated()]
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
    points = counted(len(view.points), "fixed point")
    parts = [counted(stable, "stable cycle")] * bool(stable) + [
        f"{states} among {points}" if len(view.points) else points
    ]
    return parts + [counted(len(view.cycles) - stable, "unstable cycle")] * (len(view.cycles) > stable)


def _network_found(view: View) -> str:
    return f"{', '.join(inventory(view))}, and {counted(len(view.escapes), 'escape')}"


def _sweep_found(sweep: Sweep) -> str:
    statuses = sweep.escapes["status"]
    counts = ", ".join(f"{count} {status}" for status, count in statuses.value_counts().items())
    over = f", over {listing(sweep.source.swept)}" * bool(sweep.source.swept)
    networks = counted(len(sweep.source.table("networks")), "network")
    return f"{networks}{over}, with {counted(len(statuses), 'escape')}{counts and f' ({counts})'}"


def _solver(source: Source) -> str:
    solvers = f" (solver: {', '.join(source.solvers)})" * bool(source.solvers)
    return f"The list of fixed points is {'complete' if source.complete else 'not proven complete'}{solvers}."
