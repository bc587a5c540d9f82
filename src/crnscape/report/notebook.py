"""Fragments of HTML for Jupyter: the summary of a network or a sweep, and the checks of one escape."""

from collections.abc import Iterable
from html import escape

from crnscape.diagnostics import Kind
from crnscape.escapes.result import Escape
from crnscape.figures.source import UNVERIFIED, Source
from crnscape.figures.view import leading
from crnscape.model.model import Model
from crnscape.report.numbers import checks, located, stated
from crnscape.report.summary import HEADINGS, Outline
from crnscape.report.tables import RATE, Table

_ROWS = 8
_SPECIES = 6
# No colour of text or background is set, so that it suits a dark theme too.
_FLAGGED = ' style="border-left: 3px solid #D55E00; padding-left: 0.6em"'
_LEFT = ' style="text-align: left"'
_FLUSH = ' style="margin-left: 0"'


def html(source: Source) -> str:
    outline = Outline.of(source, None, _ROWS)
    sections = {kind: _section(kind, notes) for kind, notes in outline.notes.sections.items()}
    opening = f"<p><b>{escape(outline.headline)}</b><br>{'<br>'.join(map(escape, outline.remarks))}</p>"
    return _fragment([sections.pop(Kind.SCOPE, ""), opening, *map(_table, outline.tables), *sections.values()])


def escape_html(model: Model, found: Escape) -> str:
    """Its ends, its action and its checks. Nothing is computed for the sake of the display."""
    caveat = "; ".join(filter(None, [found.caveat, found.prefactor_caveat, *model.assumptions]))
    facts = checks(vars(found) | {"caveat": caveat}, found.q)
    if len(found.q):
        ends = found.q[[0, -1]]
        shown = leading(ends, _SPECIES)
        places = [located([model.species[k] for k in shown], [stated(x) for x in q[shown]], model.units) for q in ends]
        more = ", …" if len(shown) < len(model.species) else ""
        facts[:0] = [("from", places[0] + more), ("to extinction at" if found.extinction else "to", places[1] + more)]
    rows = "".join(f"<tr><th{_LEFT}>{escape(name)}</th><td{_LEFT}>{escape(text)}</td></tr>" for name, text in facts)
    unsure = _section(Kind.SCOPE, [(None, f"This escape is {found.status}.")]) if found.status in UNVERIFIED else ""
    title = f"<p><b>An escape of {escape(model.name)}.</b> {RATE}</p>"
    return _fragment([unsure, title, f"<table{_FLUSH}><tbody>{rows}</tbody></table>"])


def _fragment(parts: Iterable[str]) -> str:
    # The classes keep MathJax from reading a name between dollar signs as a formula.
    return f'<div class="crnscape tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _section(kind: Kind, notes: Iterable[tuple[int | None, str]]) -> str:
    items = "".join(f"<li>{f'[{number}] ' if number else ''}{escape(text)}</li>" for number, text in notes)
    return f"<div{_FLAGGED if kind <= Kind.DOUBT else ''}><b>{HEADINGS[kind]}</b><ul>{items}</ul></div>"


def _table(table: Table) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        return "<tr>" + "".join(f"<{tag}{_LEFT}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    more = f" The first {len(table.rows)} of {len(table.rows) + table.omitted} rows." if table.omitted else ""
    body = "".join(line("td", row.cells) for row in table.rows)
    return (
        f"<p><b>{escape(table.title)}.</b> {escape(table.note)}{more}</p>"
        f"<table{_FLUSH}><thead>{line('th', table.header)}</thead><tbody>{body}</tbody></table>"
        f"<small>{escape(table.closing)}</small>"
    )
