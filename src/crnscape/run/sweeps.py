"""The values of a sweep: lists, ranges and tables of scenarios."""

import csv
import io
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

from crnscape.errors import InputError
from crnscape.readers.decode import read_text
from crnscape.run.config import LABEL
from crnscape.run.text import number

MOST_VALUES = 100_000
_FORMS = "START:STOP:COUNT, START:STOP:COUNT:log or V1,V2,..."


def values_of(given: str | list[float] | dict[str, Any]) -> list[float]:
    """The distinct values of one swept parameter, in the order given."""
    if isinstance(given, dict):
        values = _range(**given)
    elif isinstance(given, list):
        values = given
    elif ":" in given:
        parts = [part.strip() for part in given.split(":")]
        if len(parts) < 3 or parts[3:] not in ([], ["log"]):
            raise InputError(f"'{given}' is not one of the forms {_FORMS}")
        values = _range(number(parts[0]), number(parts[1]), number(parts[2]), log=len(parts) > 3)
    else:
        values = [number(part) for part in given.split(",")]
        repeats = len(set(values)) < len(values)
        if re.search(r"[0-9],0[0-9]", given) or repeats and re.fullmatch(r"[0-9, ]+", given):
            raise InputError(
                f"'{given}' seems to have decimal commas: write decimal points, with commas between values"
            )
    if not values:
        raise InputError(f"no values are given. Write {_FORMS}")
    return list(dict.fromkeys(values))


def _range(start: float, stop: float, count: float, log: bool = False) -> list[float]:
    """Values are rounded as decimals, so that a range which is extended or refined meets its old values exactly."""
    if count != int(count) or not 1 + (start != stop) <= count <= MOST_VALUES:
        raise InputError(f"COUNT is the number of values, from 2 to {MOST_VALUES:,}, and cannot be {count:g}")
    shares = [Fraction(index, max(int(count) - 1, 1)) for index in range(int(count))]
    if not log:
        first, last = Fraction(repr(start)), Fraction(repr(stop))
        return [float(first + share * (last - first)) for share in shares]
    if min(start, stop) <= 0:
        raise InputError("a log range must start and stop above zero")
    return [start, *(float(f"{start ** (1 - share) * stop**share:.13g}") for share in shares[1:-1]), stop]


def read_scenarios(path: Path) -> list[dict[str, Any]]:
    """A table with a column for each parameter, and perhaps one of names. An empty cell keeps the model's value."""
    rows = _rows(path)
    if len(rows) < 2:
        raise InputError("a table of scenarios needs a header of parameter names, and a row for each scenario", path)
    header_line, header = rows[0]
    scenarios: list[dict[str, Any]] = []
    header = [LABEL if name.lower() in (LABEL, "name") else name for name in header]
    for name in filter(None, header):
        if header.count(name) > 1:
            raise InputError(f"the column '{name}' is there twice", path, header_line)
        if re.fullmatch(r"[-+0-9.,]+|.*\s.*", name):
            cause = f"the first row must name the parameters, and '{name}' is not a name. Start a title with #"
            raise InputError(cause, path, header_line)
    width = max(index for index, name in enumerate(header) if name) + 1
    for line, cells in rows[1:]:
        if len(cells) < width or any(cell for index, cell in enumerate(cells) if index >= width or not header[index]):
            cause = "this row does not match the header. Is a name or a cell missing, or is there a decimal comma?"
            raise InputError(cause, path, line)
        scenarios.append({name: cell for name, cell in zip(header, cells, strict=False) if cell})
        for name in [name for name in scenarios[-1] if name != LABEL]:
            try:
                scenarios[-1][name] = number(scenarios[-1][name])
            except InputError as error:
                raise InputError(f"column {name}: {error.cause}", path, line) from None
    return scenarios


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    """The rows that hold something, with their line numbers."""
    # Only lines above the header are comments: below it, "#1" is a scenario's name.
    text = re.sub(r"\A(\s*#.*)+", lambda comments: "\n" * comments[0].count("\n"), read_text(path))
    declared = re.match(r"sep=(.)$", text, re.MULTILINE)  # as Excel writes it
    text = text[declared.end() :] if declared else text
    header = next((line for line in text.split("\n") if line.strip()), "")
    delimiter = declared[1] if declared else max(",;\t|", key=header.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"not a CSV table: {error}", path, reader.line_num) from None
    return [(line, cells) for line, cells in rows if any(cells)]
