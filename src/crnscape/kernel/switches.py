"""The moments at which formulas of the time jump or have a kink: the Python side of switches.c."""

from collections.abc import Sequence

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.errors import InputError
from crnscape.kernel.binding import Struct, function, struct

MOST_SWITCHES = 100_000
_WORK = 300  # bounds for each switch: a few for each bit of its time
_find_switches, _find_bounds = function("find_switches"), function("find_bounds")


def program(steps: Sequence[int]) -> Struct:
    return struct("Program")(count=len(steps), step=np.array(steps, dtype=np.int32))


def switches(watched: Sequence[int], needed: Sequence[int]) -> Struct:
    return struct("Switches")(watched=program(watched), needed=program(needed))


def lists(rows: Sequence[Sequence[int] | Indices]) -> Struct:
    start = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    items = np.array([item for own in rows for item in own], dtype=np.int32)
    return struct("Lists")(count=len(rows), start=start, item=items)


def bounds(steps: Indices, values: Array, needed: Struct, begin: float, end: float) -> Array:
    """(steps, 2): the least and the most of the steps of a `program`, from the time `begin` to `end`."""
    ranges = np.zeros((len(steps), 2))
    _find_bounds(len(steps), steps, values, needed, begin, end, ranges)
    return ranges


def breakpoints(steps: Indices, values: Array, watched: Struct, begin: float, end: float) -> Array:
    """The times in (begin, end] at which one of the `switches` takes a new value."""
    times = np.empty(MOST_SWITCHES + 1)
    count = _find_switches(len(steps), steps, values, watched, begin, end, _WORK * len(times), len(times), times)
    if not 0 <= count <= MOST_SWITCHES:
        raise InputError(
            f"the inputs switch more than {MOST_SWITCHES:,} times by the time {end:g}, which is the limit, or sit on "
            "the edge of a comparison. Ask for a shorter time, or write their mean"
        )
    return times[:count].copy()
