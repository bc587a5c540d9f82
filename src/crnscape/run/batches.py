"""Sharing tasks out among jobs."""

from collections.abc import Sequence
from math import ceil
from typing import Any

from crnscape.files import digest, write_json
from crnscape.run.layout import Run

Task = dict[str, Any]  # its `key` in the store, a `name` for logs, and the arguments of its kind

ORDINARY = 64  # up to this many escapes get a job each
_FEWEST_ESCAPES = 16  # in a shared job: with fewer, starting it takes longer than they do
_MOST = 250  # so that progress shows, and a cluster's time limit is not met


def even_size(tasks: int, slots: int, rounds: int = 3) -> int:
    """The size of a batch that gives each of `slots` cores the same number of jobs, and `rounds` at least."""
    jobs = max(rounds, ceil(tasks / (_MOST * slots))) * slots
    return max(1, ceil(tasks / jobs))


def escapes_per_job(escapes: int, slots: int, is_sweep: bool) -> int:
    """In a sweep a whole job for one escape pays only if there is a core to spare for it."""
    if escapes <= (slots if is_sweep else ORDINARY):
        return 1
    return max(even_size(escapes, slots), min(_FEWEST_ESCAPES, ceil(escapes / slots)))


def missing(run: Run, kind: str, tasks: Sequence[Task]) -> list[Task]:
    """The distinct tasks whose results the store lacks."""
    return [task for key, task in {task["key"]: task for task in tasks}.items() if not run.store.holds(kind, key)]


def write_batches(run: Run, kind: str, tasks: Sequence[Task], size: int) -> None:
    run.batches(kind).mkdir(parents=True, exist_ok=True)
    for first in range(0, len(tasks), size):
        batch = tasks[first : first + size]
        name = batch[0]["name"] + (f"_and_{len(batch) - 1}_more" if len(batch) > 1 else "")
        write_json(run.batches(kind) / f"{name}_{digest(batch)[:6]}.json", batch)
