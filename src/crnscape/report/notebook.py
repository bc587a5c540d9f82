"""The summary as a fragment of HTML, which Jupyter shows for a network or a sweep."""

from collections.abc import Iterable, Mapping
from html import escape

from crnscape.figures.source import Source
from crnscape.report.outline import Outline
from crnscape.report.tables import Table, lettered

_ROWS = 8
# No colour of text or background is set, so that it suits a dark theme too.
_FLAGGED = ' style="border-left: 3px solid #D55E00; padding-left: 0.6em"'
_LEFT = ' style="text-align: left"'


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
        f'<table style="margin-left: 0"><thead><tr>{lines[0]}</tr></thead><tbody>{body}</tbody></table>'
    )
