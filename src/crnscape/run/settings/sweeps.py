"""The values of a sweep: lists and ranges."""

import re
from fractions import Fraction
from typing import Any

from crnscape.errors import InputError
from crnscape.run.settings.text import number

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
