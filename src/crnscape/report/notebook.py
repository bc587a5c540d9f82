"""Fragments of HTML for Jupyter: the summary of a network or a sweep, and the checks of one escape."""

from collections.abc import Iterable, Mapping
from html import escape

from crnscape.escapes.result import Escape
from crnscape.figures.source import Source
from crnscape.figures.views.species import leading
from crnscape.figures.views.standing import UNVERIFIED
from crnscape.model.model import Model
from crnscape.network.caveats import joined
from crnscape.report.checks import checks
from crnscape.report.numbers import located, stated
from crnscape.report.outline import Outline
from crnscape.report.tables.states import RATE
from crnscape.report.tables.table import Table, lettered

_ROWS = 8
_SPECIES = 6
# No colour of text or background is set, so that it suits a dark theme too.
_FLAGGED = ' style="border-left: 3px solid #D55E00; padding-left: 0.6em"'
_LEFT = ' style="text-align: left"'
_FLUSH = ' style="margin-left: 0"'


def html(source: Source) -> str:
    outline = Outline.of(source, None, _ROWS)
    letters = lettered(outline.tables)
    caveats = "<br>".join(f"[{mark}] {escape(caveat)}" for caveat, mark in letters.items())
    parts = [
        _doubts("Read this first", outline.leading),
        f"<p><b>{escape(outline.headline)}</b><br>{'<br>'.join(map(escape, outline.remarks))}</p>",
        *(_table(table, letters) for table in outline.tables),
        f"<p><small>{caveats}</small></p>" * bool(caveats),
        _doubts("What to distrust", outline.doubts),
    ]
    return _fragment(parts)


def escape_html(model: Model, found: Escape) -> str:
    """Its ends, its action and its checks. Nothing is computed for the sake of the display."""
    facts = checks(vars(found) | {"caveat": joined(found.caveat, found.prefactor_caveat, *model.assumptions)})
    if len(found.q):
        ends = found.q[[0, -1]]
        shown = leading(ends, _SPECIES)
        places = [located([model.species[k] for k in shown], [stated(x) for x in q[shown]], model.units) for q in ends]
        more = ", …" * (len(shown) < len(model.species))
        facts[:0] = [("from", places[0] + more), ("to extinction at" if found.extinction else "to", places[1] + more)]
    rows = "".join(f"<tr><th{_LEFT}>{escape(name)}</th><td{_LEFT}>{escape(text)}</td></tr>" for name, text in facts)
    unsure = [f"This escape is {found.status}."] * (found.status in UNVERIFIED)
    title = f"<p><b>An escape of {escape(model.name)}.</b> {RATE}</p>"
    return _fragment([_doubts("Read this first", unsure), title, f"<table{_FLUSH}><tbody>{rows}</tbody></table>"])


def _fragment(parts: Iterable[str]) -> str:
    # The classes keep MathJax from reading a name between dollar signs as a formula.
    return f'<div class="crnscape tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _doubts(heading: str, doubts: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(doubt)}</li>" for doubt in doubts)
    return f"<div{_FLAGGED}><b>{heading}</b><ul>{items}</ul></div>" * bool(items)


def _table(table: Table, letters: Mapping[str, str]) -> str:
    has_caveats = any(row.caveats for row in table.rows)
    lines = ["".join(f"<th{_LEFT}>{escape(name)}</th>" for name in [*table.header, *["caveats"] * has_caveats])]
    for row in table.rows:
        marks = " ".join(f'<abbr title="{escape(caveat)}">[{letters[caveat]}]</abbr>' for caveat in row.caveats)
        lines.append("".join(f"<td{_LEFT}>{cell}</td>" for cell in [*map(escape, row.cells), *[marks] * has_caveats]))
    more = f" The first {len(table.rows)} of {len(table.rows) + table.omitted} rows." * bool(table.omitted)
    body = "".join(f"<tr>{line}</tr>" for line in lines[1:])
    return (
        f"<p><b>{escape(table.title)}.</b> {escape(table.note)}{more}</p>"
        f"<table{_FLUSH}><thead><tr>{lines[0]}</tr></thead><tbody>{body}</tbody></table>"
    )
