"""Working through a batch so that a task which crashes, or is killed, costs no other."""

import multiprocessing
import os
import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from crnscape.errors import InputError
from crnscape.files import write_json, write_text
from crnscape.run.folder.layout import Run
from crnscape.run.jobs.batches import Task, missing

Compute = Callable[[Run, Task], Any]
REFUSED = 2  # the exit status for bad input
REFUSAL_MARK = "The input was refused."  # the last line of such a job's log


def work_through(run: Run, kind: str, tasks: Sequence[Task], compute: Compute) -> None:
    """The tasks run in a child process. One that the child dies on gets a second try, and then a note of failure."""
    tried = set()
    pending = missing(run, kind, tasks)
    for task in pending:
        (run.failures / task["key"]).unlink(missing_ok=True)
    while pending:
        child = multiprocessing.get_context("fork").Process(target=_work, args=(run, kind, pending, compute))
        child.start()
        child.join()
        if not child.exitcode:
            return
        if run.refusal.exists():
            sys.exit(REFUSED)
        if child.exitcode == os.EX_IOERR:
            sys.exit(child.exitcode)
        pending = [task for task in missing(run, kind, pending) if not (run.failures / task["key"]).exists()]
        if pending and pending[0]["key"] in tried:
            end = signal.Signals(-child.exitcode).name if child.exitcode < 0 else f"status {child.exitcode}"
            write_text(run.failures / pending.pop(0)["key"], f"its process ended twice with {end}")
        elif pending:
            tried.add(pending[0]["key"])


def list_results(run: Run, kind: str, tasks: Sequence[Task], listing: Path) -> None:
    """The output of a batch's job: where in the store each result is, or why there is none."""
    outcomes = [{"name": t["name"], "key": t["key"], "failure": run.failure(kind, t["key"])} for t in tasks]
    write_json(listing, {"folder": str(run.store.root / kind), "tasks": outcomes})


def _work(run: Run, kind: str, tasks: Sequence[Task], compute: Compute) -> None:
    for number, task in enumerate(tasks, 1):
        print(f"task {number} of {len(tasks)} ({task['name']})", file=sys.stderr, flush=True)
        try:
            result = compute(run, task)
        except Exception as error:
            if isinstance(error, InputError) and kind == "fixed_points":  # later stages have results to lose
                refuse(run, error)
            traceback.print_exc()
            write_text(run.failures / task["key"], f"it stopped with {type(error).__name__}: {error}")
            continue
        try:
            run.store.put(kind, task["key"], result)
        except OSError as error:  # a full disk is no fault of the task's, and must not be reported as one
            print(error, file=sys.stderr)
            sys.exit(os.EX_IOERR)


def refuse(run: Run, error: InputError) -> None:
    write_text(run.refusal, str(error))
    print(error, REFUSAL_MARK, sep="\n", file=sys.stderr)
    sys.exit(REFUSED)
