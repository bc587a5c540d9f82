"""Writing figures as Markdown, and putting them into a page."""

import re
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def figure(value: float) -> str:
    """Three significant digits, with no exponent below a million."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if 1000 <= rounded < 1e6 else _short_exponent(f"{rounded:.3g}")


def small(value: float) -> str:
    return _short_exponent(f"{value:.1e}") if value else "0"


def duration(seconds: float) -> str:
    units = [(365.25 * 86400, "years"), (86400, "days"), (3600, "h"), (1, "s"), (1e-3, "ms"), (1e-6, "µs")]
    size, unit = next((pair for pair in units if seconds >= pair[0]), units[-1])
    return f"{figure(seconds / size)} {unit}"


def megabytes(size: float) -> str:
    return f"{figure(size / 1e6)} MB"


def with_block(page: str, name: str, text: str) -> str:
    """The page with `text` in place of what stands between the two markers of this name."""
    opening, closing = f"<!-- measured: {name} -->\n", f"<!-- end: {name} -->"
    before, opened, rest = page.partition(opening)
    _, closed, after = rest.partition(closing)
    if not (opened and closed):
        raise ValueError(f"the page lacks {opening.strip()} or {closing}")
    return f"{before}{opening}{text}\n{closing}{after}"


def _short_exponent(text: str) -> str:
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", text)
