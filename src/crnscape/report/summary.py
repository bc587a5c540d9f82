"""The closing summary: its outline, which a notebook shows too, its notes, and the whole as plain text."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from crnscape.diagnostics import REMARK, Code, Diagnostic, Kind, gravest_first, worded
from crnscape.figures.source import DAGGER, Source, has_network, is_sweep
from crnscape.figures.sweep_view import SweepView
from crnscape.figures.view import View
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.network.caveats import NO_RIVAL
from crnscape.pipeline.config import place
from crnscape.report.numbers import counted
from crnscape.report.sweep import has_events_table, sweep_tables
from crnscape.report.tables import Table, finite_size_tables, network_tables
from crnscape.report.time import fates_table, swept_time_tables, time_tables

_NEEDS_A_SIZE = Code(
    "needs_a_size", Kind.ADVICE, "for times and counts, give a size: --cell-volume '1 fL', or --volume V"
)
HEADINGS = {
    Kind.SCOPE: "Read this first",
    Kind.FAILURE: "What is missing or unverified",
    Kind.DOUBT: "What to distrust",
    Kind.DESCRIPTION: "What the numbers mean",
    Kind.ADVICE: "What to try",
}
_UNVERIFIED = f"{DAGGER} did not converge, or rests on what did not."
_ROWS = 12  # of any one list; the tables have the rest
_WIDTH = 110
_VARIANTS = 2  # of one code's words. With more, the first stands for the rest.


class Notes:
    """All that is said beside some tables, each thing once. The notes that rows refer to have numbers."""

    def __init__(self, of_run: Sequence[Diagnostic], of_rows: Iterable[Diagnostic]) -> None:
        self._notes: dict[Diagnostic, list[Diagnostic]] = {}  # by the caveat of a row
        unsaid: dict[Code, list[Diagnostic]] = {}
        for caveat in dict.fromkeys(of_rows):
            same = [each for each in of_run if each == caveat]
            if said := same or [each for each in of_run if caveat.code.name in each.code.explains]:
                # A description of the run names its states, and needs no mark on their rows.
                self._notes[caveat] = [each for each in said if same or each.kind <= Kind.DOUBT]
            else:
                unsaid.setdefault(caveat.code, []).append(caveat)
        for code, variants in unsaid.items():
            if len(variants) > _VARIANTS and code != REMARK:
                text = f"in one row, {variants[0]}. The column `caveat` has the like for each of the others"
                self._notes |= {caveat: [worded(code, text)] for caveat in variants}
            else:
                self._notes |= {caveat: [caveat] for caveat in variants}
        needed = [note for notes in self._notes.values() for note in notes]
        self._every = gravest_first([*of_run, *needed])
        numbered = (note for note in self._every if note in needed and note.kind is not Kind.ADVICE)
        self._numbers = {note: number for number, note in enumerate(numbered, 1)}

    @classmethod
    def of(cls, source: Source, view: View, tables: Iterable[Table], more: Iterable[Diagnostic] = ()) -> "Notes":
        of_run = list(source.diagnostics)
        if not source.volumes and (
            view.escapes or view.cycles or view.has("amounts_over_time") or view.has("first_passage_times")
        ):
            of_run.append(_NEEDS_A_SIZE())
        return cls(of_run, [*(caveat for table in tables for row in table.rows for caveat in row.caveats), *more])

    @property
    def sections(self) -> dict[Kind, list[tuple[int | None, str]]]:
        """The sentences of each kind that has any, the gravest first, each with its number if it has one."""
        by_kind = groupby(self._every, lambda note: note.kind)
        return {kind: [(self._numbers.get(note), note.sentence) for note in notes] for kind, notes in by_kind}

    def numbers(self, caveats: Iterable[Diagnostic]) -> list[int]:
        notes = {note for caveat in caveats for note in self._notes[caveat]}
        return [number for note, number in self._numbers.items() if note in notes]

    def applied(self, table: Table) -> Table:
        """With a column for the marks of single rows, and a closing line for those of all."""
        each = [self.numbers(row.caveats) for row in table.rows]
        shared = [number for number in each[0] if all(number in own for own in each)]
        marks, closing = [cited([number for number in own if number not in shared]) for own in each], []
        for k in (k for k, row in enumerate(table.rows) if row.doubted):
            marks[k], closing = f"{DAGGER} {marks[k]}".strip(), [_UNVERIFIED]
        if any(marks):
            rows = [row._replace(cells=[*row.cells, mark]) for row, mark in zip(table.rows, marks, strict=True)]
            table = replace(table, header=[*table.header, "notes"], rows=rows)
        if shared:
            closing.append(f"{'For every row, see' if len(each) > 1 else 'See'} {cited(shared)}.")
        return replace(table, closing=" ".join(closing))


def cited(numbers: Sequence[int]) -> str:
    """Such as "[1, 3-6]"."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return f"[{', '.join(parts)}]" if parts else ""


@dataclass(frozen=True)
class Outline:
    headline: str
    remarks: Sequence[str]
    tables: Sequence[Table]
    notes: Notes

    @classmethod
    def of(cls, source: Source, model: Model | None, rows: int) -> "Outline":
        """With at most this many rows in a table."""
        model = model or source.model()
        if is_sweep(source):
            sweep = SweepView(source, model.units, model)
            found, view = _sweep_found(sweep), sweep.view()
            tables = [*(table.head(rows) for table in swept_time_tables(sweep, rows)), *sweep_tables(sweep, rows)]
            tables += [table.at(sweep.where).head(rows) for table in finite_size_tables(view)]
        else:
            view = View.of(source, model)
            found, tables = _network_found(view, source.complete), [*time_tables(view), *finite_size_tables(view)]
            tables += [fates_table(view), *network_tables(view, model.lattice, rows)] if has_network(source) else []
            tables = [table.head(rows) for table in tables]
        if not has_network(source):
            found = _asked(source)
        changed = source.config.get("set")
        headline = f"{source.name}{f' with {place(changed)}' if changed else ''}: {found}."
        remarks = ["" if model.period else _solver(source), unit_remarks(model, view)]
        if "bifurcations" in source.tables and source.table("bifurcations").empty and has_events_table(source):
            remarks.append("No bifurcation was found in this range.")
        shown = [table for table in tables if table.rows]
        notes = Notes.of(source, view, shown)
        return cls(headline, list(filter(None, remarks)), list(map(notes.applied, shown)), notes)


def unit_remarks(model: Model, view: View) -> str:
    """The units that were taken, where they come from, and the V that they make of each real volume."""
    units = model.units
    amounts = listing(dict.fromkeys(filter(None, map(units.of, model.species))), 3)
    taken = [amounts and f"Amounts are in {amounts}.", units.time and f"Times are in {units.time}."]
    if model.period and model.period == view.period:  # a sweep may change it
        taken.append(f"The inputs repeat with a period of {model.period:.8g} {units.time}".rstrip() + ".")
    if cells := [f"V = {volume:.4g} at {view.sizes.name(volume)}" for volume in view.sizes.cells.values()]:
        whose = f", as the volume of the compartment {units.compartment}" if units.compartment else ""
        taken.append(f"The system size is {', and '.join(dict.fromkeys(cells))}{whose}.")
    return " ".join(filter(None, [*taken, *units.remarks]))


def inventory(view: View, complete: bool) -> str:
    """The states and cycles, counted: "2 stable states among 3 fixed points"."""
    stable_cycles = sum(cycle["unstable_directions"] == 0 for cycle in view.cycles.values())
    stable, points = len(view.attractors) - stable_cycles, len(view.points)
    if stable:
        states = counted(stable, "stable point" if view.cycles else "stable state")
        if points > stable:
            states += f" among {counted(points, 'fixed point')}"
    elif points:
        states = f"{counted(points, 'fixed point')} that {'is' if points == 1 else 'are'} not stable"
    else:  # a continuum is not listed
        states = "no fixed point" if complete else "no isolated fixed point"
    cycles = {"stable cycle": stable_cycles, "unstable cycle": len(view.cycles) - stable_cycles}
    found = [counted(count, kind) for kind, count in cycles.items() if count]
    *others, last = (found or ["no cycle"]) if view.period else [*found, states]  # forcing leaves no fixed point
    return f"{', '.join(others)} and {last}" if others else last


def _network_found(view: View, complete: bool) -> str:
    found = inventory(view, complete)
    if view.escapes:
        found += f", with {counted(len(view.escapes), 'escape')}"
    counts = Counter(mode["volume"] for mode in view.records("modes"))
    if (most := max(counts.values(), default=0)) > len(view.attractors):
        at = view.sizes.name(counts.most_common(1)[0][0])
        return f"{counted(most, 'long-lived mode')} at {at}, although the rate equations have {found}"
    if view.any_state_has(NO_RIVAL):
        return str(NO_RIVAL()) if len(view.places) == 1 else f"{found}. No rival state was found"
    return found


def _sweep_found(sweep: SweepView) -> str:
    statuses = sweep.escapes["status"]
    counts = ", ".join(f"{count} {status}" for status, count in statuses.value_counts().items())
    over = f", over {listing(sweep.source.swept)}" if sweep.source.swept else ""
    networks = counted(len(sweep.source.table("networks")), "network")
    return f"{networks}{over}, with {counted(len(statuses), 'escape')}{counts and f' ({counts})'}"


def _asked(source: Source) -> str:
    """The headline of a run that has no network."""
    until, reach = source.config.get("until"), source.config.get("reach")
    asked = [f"a time course up to t = {until:g}"] if "amounts_over_time" in source.tables else []
    asked += [f"the first passage to {' and to '.join(reach)}"] if reach else []
    values = (
        f", at {counted(len(source.table('networks')), 'value')} of {listing(source.swept)}" if is_sweep(source) else ""
    )
    return (" and ".join(asked) or "no result") + values


def _solver(source: Source) -> str:
    """If the list is not proven complete, a doubt says so."""
    if not (solvers := ", ".join(filter(None, source.solvers))) and not has_network(source):
        return ""
    if source.complete:
        return f"The list of fixed points is complete (solver: {solvers})."
    return f"The fixed points are from the solver {solvers}."


def summary(source: Source, model: Model | None = None) -> str:
    """Giving the `model` spares reading its file again."""
    outline = Outline.of(source, model, _ROWS)
    sections = {kind: _listed(HEADINGS[kind], notes) for kind, notes in outline.notes.sections.items()}
    is_clean = sections.keys() <= {Kind.ADVICE}
    blocks = [
        sections.pop(Kind.SCOPE, ""),
        "\n".join(map(_filled, [outline.headline, *outline.remarks])),
        *map(_table, outline.tables),
        "No warnings." if is_clean else "",
        *sections.values(),
    ]
    text = "\n\n".join(filter(None, blocks)) + "\n"
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)  # a name must not steer the terminal


def _listed(heading: str, notes: Sequence[tuple[int | None, str]]) -> str:
    """A note that a row refers to is never left out."""
    kept = [(number, text) for k, (number, text) in enumerate(notes) if number or k < _ROWS]
    lines = [_filled(text, f"  [{number}] " if number else "   -  ") for number, text in kept]
    if len(kept) < len(notes):
        lines.append(f"  ... and {len(notes) - len(kept)} more, in the report and in `doubts`")
    return "\n".join([f"{heading}:", *lines])


def _filled(text: str, mark: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=mark, subsequent_indent=" " * len(mark), break_on_hyphens=False)


def _table(table: Table) -> str:
    cells = [table.header, *(row.cells for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [("  " + "   ".join(map(str.ljust, row, widths))).rstrip() for row in cells]
    if table.omitted:
        lines.append(f"  ... and {table.omitted} more")
    return "\n".join(filter(None, [_filled(f"{table.title}. {table.note}"), *lines, table.closing]))
