"""Sharing tasks out among jobs, and working through a batch so that a task which crashes costs no other.

The steps `model` and `pairs` only share out. They run on the machine that submits, and do no numerics.
"""

import multiprocessing
import os
import signal
import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from math import ceil
from pathlib import Path
from typing import Any

from crnscape.errors import InputError
from crnscape.files import atomic, checksum, digest, read_json, write_json, write_text
from crnscape.pipeline.config import Config, Settings, asks_in_time
from crnscape.run.folder import REFUSED, Reading, Run, withdraw_all

# Its `key` in the store, a `name` for logs, and the arguments of its kind. Those of one `stretch` stay in one job.
Task = dict[str, Any]

_MOST_VALUES = 500  # in a job, so that progress shows and a cluster's time limit is not met
_MOST_ESCAPES = 500
_WORTH_A_JOB = 100  # starting a job on a cluster takes as long as this many quick escapes or values
_ROUNDS = 3  # jobs for each core, so that the cores end together although the jobs differ


def model(run: Run, settings: Settings, plan: str, parts: str, slots: str) -> None:
    """Read the model, and share the values of a sweep out among the jobs that find fixed points."""
    config = Config(**settings)
    reading = Reading.of(run, config)
    if not run.store.holds("reading", reading.key):
        from crnscape.pipeline.questions import checked_against  # with NumPy

        run.store.put("reading", reading.key, checked_against(config, config.read()))
    with atomic(run.folder / reading.file) as draft:
        draft.write_bytes(Path(config.model).read_bytes())
    if checksum(run.folder / reading.file) != reading.sha256:
        run.store.path("reading", reading.key).unlink()
        raise InputError("the file changed while it was being read. Run again", config.model)
    batches = write_batches(Path(parts), _values(config), values_per_job(config.count, int(slots), config.batch))
    recorded = {name: value for name, value in vars(reading).items() if name != "run"}
    write_json(Path(plan), {"reading": recorded, "jobs": {"parts": list(batches)}})


def _values(config: Config) -> list[Task]:
    """One for each network."""
    cases, checked = list(config.cases()), config.checked
    cut = [range(1)]
    if config.is_sweep:
        from crnscape.sweep.order import stretches  # with NumPy

        cut = stretches([case.values for case, _ in cases])
    return [
        {
            "key": str(index),
            "name": f"value{index}" if config.is_sweep else "all",
            "index": index,
            "case": vars(cases[index][0]),
            "parameters": cases[index][1],
            "checked": index in checked,
            "stretch": stretch.start,
        }
        for stretch in cut
        for index in stretch
    ]


def pairs(run: Run, settings: Settings, plan: str, escapes: str, slots: str, *files: str) -> None:
    """Plan a job for each class of escapes that is not stored."""
    withdraw_all(run)  # not sooner: up to here the input may be refused, and then nothing is to be lost
    parts = {Path(path).stem: read_json(Path(path)) for path in files}
    networks = [network for part in parts.values() for network in part]
    swept = networks[0]["case"]["values"]
    if not (swept or asks_in_time(settings)) and (reason := run.failure("fixed_points", networks[0]["portrait"])):
        sys.exit(f"The search for fixed points failed: {reason}")

    tasks = missing(run, "escape", list(_escapes(networks)))
    batches = write_batches(Path(escapes), tasks, settings["batch"] or escapes_per_job(len(tasks), int(slots)))
    homes = {task["key"]: name for name, batch in batches.items() for task in batch}

    def needed_by(some: Iterable[Task]) -> list[str]:
        return sorted({homes[key] for network in some for _, key, _ in network["classes"] if key in homes})

    jobs = {"escapes": list(batches)} | {f"escapes of {name}": needed_by(part) for name, part in parts.items()}
    write_json(Path(plan), {"jobs": jobs})


def _escapes(networks: Sequence[Task]) -> Iterator[Task]:
    """One for the first pair of each class. One that is carried has the key of the `earlier` escape."""
    before: list[Task] = []
    for network, following in pairwise([*networks, {"carried": False}]):
        prefix = f"value{network['index']}_" if network["case"]["values"] else ""
        inputs = {"model": network["model"], "portrait": network["portrait"]}
        first = [(pair, key) for pair, key, order in network["classes"] if order is None]
        tasks = [{"key": key, "name": f"{prefix}{pair[0]}_to_{pair[1]}", "pair": pair, **inputs} for pair, key in first]
        if network["carried"]:
            tasks = [t | {"earlier": b["key"], "stretch": b["stretch"]} for t, b in zip(tasks, before, strict=True)]
        elif following["carried"]:
            tasks = [task | {"stretch": network["index"]} for task in tasks]
        yield from (before := tasks)


def even_size(tasks: int, slots: int, most: int, rounds: int = 1) -> int:
    """The size of a batch that gives each of `slots` cores the same number of jobs, and `rounds` at least."""
    jobs = max(rounds, ceil(tasks / (most * slots))) * slots
    return max(1, ceil(tasks / jobs))


def values_per_job(values: int, slots: int, most: int | None = None) -> int:
    return even_size(values, slots, most or _MOST_VALUES, _rounds(values, slots))


def escapes_per_job(escapes: int, slots: int) -> int:
    """An escape has a job to itself only if there is a core to spare for it."""
    return even_size(escapes, slots, _MOST_ESCAPES, _rounds(escapes, slots))


def _rounds(tasks: int, slots: int) -> int:
    return min(_ROUNDS, tasks // (_WORTH_A_JOB * slots)) or 1


def missing(run: Run, kind: str, tasks: Sequence[Task]) -> list[Task]:
    """The distinct tasks whose results the store lacks. No stretch relies on a task of another."""
    distinct = {(task["key"], task.get("stretch")): task for task in tasks}
    return [task for task in distinct.values() if not run.store.holds(kind, task["key"])]


def write_batches(folder: Path, tasks: Sequence[Task], size: int) -> dict[str, Sequence[Task]]:
    """A file for each job, of about `size` tasks. The result has its tasks, by its name."""
    folder.mkdir(parents=True, exist_ok=True)
    shares: dict[int, list[Task]] = defaultdict(list)
    for _, together in groupby(enumerate(tasks), lambda each: each[1].get("stretch", each[1]["key"])):
        places, some = zip(*together, strict=True)
        shares[(places[0] + places[-1]) // 2 // size] += some
    batches: dict[str, Sequence[Task]] = {_name(batch): batch for batch in shares.values()}
    for name, batch in batches.items():
        write_json(folder / f"{name}.json", batch, compact=True)
    return batches


def _name(batch: Sequence[Task]) -> str:
    others = f"_and_{len(batch) - 1}_more" if len(batch) > 1 else ""
    return f"{batch[0]['name']}{others}_{digest([task['key'] for task in batch])[:6]}"


def work_through(run: Run, kind: str, tasks: Sequence[Task], compute: Callable[[Task], Any], listing: str = "") -> None:
    """The tasks run in a child process. One that the child dies on gets a second try, and then a note of failure.

    `listing` is the job's output: where in the store each result is, or why there is none.
    """
    tried = set()
    pending = missing(run, kind, tasks)
    for task in pending:
        (run.failures / task["key"]).unlink(missing_ok=True)
    while pending:
        child = multiprocessing.get_context("fork").Process(target=_work, args=(run, kind, pending, compute))
        child.start()
        child.join()
        if not child.exitcode:
            break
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
    if listing:
        outcomes = [{"name": t["name"], "key": t["key"], "failure": run.failure(kind, t["key"])} for t in tasks]
        write_json(Path(listing), {"folder": str(run.store.root / kind), "tasks": outcomes})


def _work(run: Run, kind: str, tasks: Sequence[Task], compute: Callable[[Task], Any]) -> None:
    for number, task in enumerate(tasks, 1):
        print(f"task {number} of {len(tasks)} ({task['name']})", file=sys.stderr, flush=True)
        try:
            result = compute(task)
        except Exception as error:
            if isinstance(error, InputError) and kind == "fixed_points":  # later stages have results to lose
                run.refuse(error)
            traceback.print_exc()
            write_text(run.failures / task["key"], f"it stopped with {type(error).__name__}: {error}")
            continue
        try:
            run.store.put(kind, task["key"], result)
        except OSError as error:  # a full disk is no fault of the task's, and must not be reported as one
            print(error, file=sys.stderr)
            sys.exit(os.EX_IOERR)
