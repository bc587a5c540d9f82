"""Timing the Python interface in a process of its own: `python -m benchmarks.calls escapes|network|passages ARGUMENT`.

This uses only exported names, so that it also runs under an earlier release. It prints seconds, as JSON.
"""

import json
import sys
import time
import warnings
from functools import partial
from inspect import signature
from typing import Any

from threadpoolctl import threadpool_limits

import crnscape
from benchmarks.timing import best_times


def escapes(cases: str) -> list[float]:
    """`cases` is JSON: for each escape its model, parameters, start and end."""
    calls = [partial(crnscape.escape, crnscape.load(name, values), *ends) for name, values, *ends in json.loads(cases)]
    if any(call().status != "converged" for call in calls):
        sys.exit("an escape did not converge")
    return best_times(*calls)


def network(file: str) -> float:
    """By the wall clock, as threads that wait for a core are the question."""
    model, began = crnscape.load(file), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):  # the list of fixed points is not proven complete
        assert len(crnscape.heteroclinic_network(model).escapes)
    return time.perf_counter() - began


def passages(case: str) -> tuple[float, list[float]]:
    """By the wall clock, with the logarithms of their times. `case` is JSON: a file, a volume and the threads."""
    file, volume, threads = json.loads(case)
    options: dict[str, Any] = {"finite_size": {"method": "master_equation"}, "check": False}
    known = signature(crnscape.heteroclinic_network).parameters
    call = partial(
        crnscape.heteroclinic_network, crnscape.load(file), **{k: v for k, v in options.items() if k in known}
    )
    with warnings.catch_warnings(action="ignore"):
        call(volumes=[volume / 30]).passages  # noqa: B018, for the imports
        with threadpool_limits(threads):
            began, times = time.perf_counter(), call(volumes=[volume]).passages.log_mean_time.tolist()
    return time.perf_counter() - began, times


if __name__ == "__main__":
    print(json.dumps({"escapes": escapes, "network": network, "passages": passages}[sys.argv[1]](sys.argv[2])))
