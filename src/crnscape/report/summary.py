"""The closing summary, as plain text: the states, the barriers, the times, and what to distrust."""

import re
import textwrap
from collections.abc import Mapping, Sequence

from crnscape.figures.source import Source
from crnscape.model.model import Model
from crnscape.report.outline import Outline
from crnscape.report.tables.table import Table, lettered

_ROWS = 12  # of any one list; the tables have the rest
_WIDTH = 110


def summary(source: Source, model: Model | None = None) -> str:
    """Giving the `model` spares reading its file again."""
    outline = Outline.of(source, model, _ROWS)
    letters = lettered(outline.tables)
    blocks = [
        _listed("Read this first:", outline.leading),
        "\n".join(map(_filled, [outline.headline, *outline.remarks])),
        *(_table(table, letters) for table in outline.tables),
        "\n".join(["Caveats:", *(_filled(text, f"  [{mark}] ") for text, mark in letters.items())]) * bool(letters),
        _listed("What to distrust:", outline.doubts) or "No warnings." * (not outline.leading and not letters),
    ]
    text = "\n\n".join(filter(None, blocks)) + "\n"
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)  # a name must not steer the terminal


def _listed(heading: str, doubts: Sequence[str]) -> str:
    lines = [_filled(text, "  - ") for text in doubts[:_ROWS]]
    lines += [f"  ... and {len(doubts) - _ROWS} more, in the report and in `doubts`"] * (len(doubts) > _ROWS)
    return "\n".join([heading, *lines]) * bool(lines)


def _filled(text: str, mark: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=mark, subsequent_indent=" " * len(mark), break_on_hyphens=False)


def _table(table: Table, letters: Mapping[str, str]) -> str:
    marks = [f"[{' '.join(sorted(map(letters.__getitem__, row.caveats)))}]" * bool(row.caveats) for row in table.rows]
    cells = [
        [*table.header, "caveats" * any(marks)],
        *([*row.cells, m] for row, m in zip(table.rows, marks, strict=True)),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [("  " + "   ".join(map(str.ljust, row, widths))).rstrip() for row in cells]
    more = [f"  ... and {table.omitted} more"] * bool(table.omitted)
    return "\n".join([_filled(f"{table.title}. {table.note}"), *lines, *more])
