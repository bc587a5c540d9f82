"""The moments at which formulas of the time jump or have a kink: the Python side of switches.c."""

from collections.abc import Sequence

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.errors import InputError
from crnscape.kernel.binding import Struct, function, struct

MOST_SWITCHES = 100_000
_WORK = 300  # bounds for each switch: a few for each bit of its time
_find_switches = function("find_switches")


def program(steps: Sequence[int]) -> Struct:
    return struct("Program")(count=len(steps), step=np.array(steps, dtype=np.int32))


def breakpoints(
    steps: Indices, values: Array, watched: Sequence[int], needed: Sequence[int], begin: float, end: float
) -> Array:
    """The times in (begin, end] at which a `watched` step takes a new value. It reads only the steps `needed`."""
    times = np.empty(MOST_SWITCHES + 1)
    count = _find_switches(
        len(steps), steps, values, program(needed), program(watched), begin, end, _WORK * len(times), len(times), times
    )
    if not 0 <= count <= MOST_SWITCHES:
        raise InputError(
            f"the inputs switch more than {MOST_SWITCHES:,} times by the time {end:g}, which is the limit, or sit on "
            "the edge of a comparison. Ask for a shorter time, or write their mean"
        )
    return times[:count].copy()
