"""A model as it was understood, for people to read: as the text of `crnscape check`, and as HTML for notebooks."""

from html import escape
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crnscape.arrays import Array
from crnscape.model import spelling
from crnscape.model.conservation import conservation_laws, written_side, written_sum

if TYPE_CHECKING:
    from crnscape.model.model import Model

_WIDEST_COLUMN = 48  # characters; a longer cell pushes its own row out, and not the others
_MOST_OPEN_ROWS = 12  # a longer table starts folded in a notebook


class _Section(NamedTuple):
    title: str
    rows: list[tuple[str, ...]]


def describe(model: "Model") -> str:
    """The species, their units, one line per jump with its rate, the conservation laws, the parameters, and doubts."""
    blocks = ["\n  ".join([f"{title}:", *_aligned(rows)]) for title, rows in _sections(model)]
    return "\n\n".join([f"Model: {model.name}", *blocks])


def as_html(model: "Model") -> str:
    """The same as tables. Whatever comes from the file is escaped, and Jupyter is told not to typeset it."""
    parts = [f"<p><strong>Model: {escape(model.name)}</strong></p>"]
    for title, rows in _sections(model):
        cells = ["".join(f'<td style="text-align: left">{escape(cell)}</td>' for cell in row) for row in rows]
        table = "".join(f"<tr>{row}</tr>" for row in cells)
        state = ' open=""' if len(rows) <= _MOST_OPEN_ROWS or title == "Warnings" else ""
        parts.append(f"<details{state}><summary>{escape(title)}</summary><table>{table}</table></details>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _sections(model: "Model") -> list[_Section]:
    laws = conservation_laws(model.sparse_stoichiometry if model.lattice else model.stoichiometry)
    count = len(model.species)
    jumps = [(f"{j.name}:", f"{written_side(j.reactants)} -> {written_side(j.products)}", j.law) for j in model.jumps]
    totals = [(_total(law * np.array(model.sizes), model),) for law in laws]
    parameters = [(name, f"= {value:.10g}") for name, value in model.parameters.items()]
    lattice = model.lattice
    sites = [(f"{lattice}, with {', '.join(lattice.species)} in each site. V is one site's size.",)] if lattice else []
    sections = [
        _Section("Lattice", [*sites]),
        _Section(f"Species ({count}, of which {count - len(laws)} independent)", _species(model)),
        _Section("Units", [(line,) for line in _units(model)]),
        _Section(f"Jumps ({len(model.jumps)}), with their rates in amount per time", [*jumps]),
        _Section("Inputs and events", _inputs(model)),
        _Section("Conservation laws", [*totals] or [("none",)]),
        _Section("Parameters", [*parameters] or [("none",)]),
        _Section("Notes", [(note,) for note in model.notes]),
        _Section("Warnings", [(warning,) for warning in model.warnings]),
    ]
    return [section for section in sections if section.rows]


def _species(model: "Model") -> list[tuple[str, ...]]:
    return [
        (
            name,
            f"initially {value:.10g} {model.units.of(name)}".rstrip(),
            "" if size == 1 else f"a concentration, in a size of {size:.10g}",
        )
        for name, value, size in zip(model.species, model.initial, model.sizes, strict=True)
    ]


def _inputs(model: "Model") -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [(f"{event.name}: {event.text}",) for event in model.events]
    if any(a.target < len(model.species) for event in model.events for a in event.assignments):
        rows.append(("With whole molecules, X = X/2 keeps each with a chance of 1/2. Others are rounded at random.",))
    if model.reads_time:
        rows.append(
            (
                f"The rates repeat with the period {model.period:.10g}."
                if model.period
                else "The rates change with time.",
            )
        )
    return rows


def _units(model: "Model") -> list[str]:
    units = model.units
    labels = ", ".join(dict.fromkeys(units.labels.values()))
    lines = [
        f"Species: {labels or 'not known; --concentration-unit gives it'}",
        f"Time: {units.time or 'not known; --time-unit gives it'}",
    ]
    if units.compartment:
        lines.append(f"The cell: the compartment {units.compartment}")
    if units.declared_volume:
        size = f"{spelling.volume_name(units.litres)}, " if units.litres else ""
        lines.append(f"The file's own size (--cell-volume declared): {size}V = {units.declared_volume:.6g}")
    if units.volume_per_litre:
        lines.append(f"A cell of 1 fL: V = {units.volume_for('1 fL'):.6g}")
    return [*lines, *units.remarks]


def _total(weights: Array, model: "Model") -> str:
    weights = weights / np.abs(weights[weights != 0]).min()
    return f"{written_sum(weights, model.species)} = {weights @ model.initial:.10g}"


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
