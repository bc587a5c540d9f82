"""The time and memory of a call."""

import time
import tracemalloc
from collections.abc import Callable

ROUNDS = 3
REPEATED = 0.5  # seconds for which a longer call is repeated


def best_times(*calls: Callable[[], object], budget: float = 0.09) -> list[float]:
    """The least CPU time of each call, in seconds, from as many repeats as fit in its budget.

    The calls take turns, so that a slow spell of the machine does not fall on one side of a ratio.
    """
    best = [float("inf")] * len(calls)
    for _ in range(ROUNDS):
        for k, call in enumerate(calls):
            first = last = time.process_time()
            while last <= first + budget / ROUNDS:
                call()
                began, last = last, time.process_time()
                best[k] = min(best[k], last - began)
    return best


def peak_memory(call: Callable[[], object]) -> int:
    """The most bytes that Python and NumPy held at once for the call."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
