"""Sharing tasks out among jobs, and working through a batch so that a task which crashes costs no other.

The steps `model` and `pairs` only share out. They run on the machine that submits, and do no numerics.
"""

import multiprocessing
import os
import signal
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from math import ceil
from pathlib import Path
from typing import Any

from crnscape.errors import InputError
from crnscape.files import atomic, checksum, digest, read_json, write_json, write_text
from crnscape.pipeline.config import Config, Settings, asks_in_time
from crnscape.run.folder import REFUSED, Reading, Run, withdraw_all

Task = dict[str, Any]  # its `key` in the store, a `name` for logs, and the arguments of its kind

_LONGEST_CHAIN = 25  # a longer one saves little more, and is harder to share out
_FEWEST_CHAINS = 16  # so that a short sweep of a slow model still fills the cores
_MOST_VALUES = 500  # in a job, so that progress shows and a cluster's time limit is not met
_MOST_ESCAPES = 500
_MOST_STRETCHES = 10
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
    """One for each network. A chain runs along the last of the swept parameters, which changes fastest."""
    line, chain = len(next(reversed(config.sweep.values()), [None])), chain_length(config.count)
    checked = config.checked
    return [
        {
            "key": str(index),
            "name": f"value{index}" if config.is_sweep else "all",
            "index": index,
            "case": vars(case),
            "parameters": parameters,
            "checked": index in checked,
            "chained": bool(index % line and index % chain),
        }
        for index, (case, parameters) in enumerate(config.cases())
    ]


def pairs(run: Run, settings: Settings, plan: str, escapes: str, stretches: str, slots: str, *files: str) -> None:
    """Plan a job for each class of escapes that is not stored, and for each stretch of a sweep of one parameter."""
    withdraw_all(run)  # not sooner: up to here the input may be refused, and then nothing is to be lost
    parts = {Path(path).stem: read_json(Path(path)) for path in files}
    networks = [network for part in parts.values() for network in part]
    swept = networks[0]["case"]["values"]
    if not (swept or asks_in_time(settings)) and (reason := run.failure("fixed_points", networks[0]["portrait"])):
        sys.exit(f"The search for fixed points failed: {reason}")

    tasks = missing(run, "escape", [task for network in networks for task in _escapes(network)])
    batches = write_batches(Path(escapes), tasks, settings["batch"] or escapes_per_job(len(tasks), int(slots)))
    homes = {task["key"]: name for name, batch in batches.items() for task in batch}

    def needed_by(some: Iterable[Task]) -> list[str]:
        return sorted({homes[key] for network in some for _, key, _ in network["classes"] if key in homes})

    tasks = _stretches(run, networks) if len(swept) == 1 else []
    surveys = write_batches(Path(stretches), tasks, stretches_per_job(len(tasks), int(slots)))
    parts |= {name: [network for task in batch for network in task["networks"]] for name, batch in surveys.items()}
    jobs = {"escapes": list(batches), "stretches": list(surveys)}
    write_json(Path(plan), {"jobs": jobs | {f"escapes of {name}": needed_by(part) for name, part in parts.items()}})


def _escapes(network: Task) -> list[Task]:
    """One for the first pair of each class."""
    prefix = f"value{network['index']}_" if network["case"]["values"] else ""
    inputs = {"model": network["model"], "portrait": network["portrait"]}
    first = [(pair, key) for pair, key, order in network["classes"] if order is None]
    return [{"key": key, "name": f"{prefix}{pair[0]}_to_{pair[1]}", "pair": pair, **inputs} for pair, key in first]


def _stretches(run: Run, networks: list[Task]) -> list[Task]:
    """A sweep of one parameter is searched for bifurcations a stretch at a time."""
    from crnscape.sweep.branches import stretches  # slow to import

    steady = [network for network in networks if network["portrait"] == network["states"]]
    found = [network for network in steady if not run.failure("fixed_points", network["portrait"])]
    by_value = {value: network for network in found for value in network["case"]["values"].values()}
    span, tasks = [min(by_value, default=0), max(by_value, default=0)], []
    for number, values in enumerate(filter(None, stretches(list(by_value)))):
        some = [by_value[value] for value in values]
        key = digest(
            span, [(each["case"]["values"], each["model"], each["portrait"], each["classes"]) for each in some]
        )
        tasks.append({"key": key, "name": f"stretch{number}", "span": span, "networks": some})
    return tasks


def chain_length(values: int) -> int:
    """In a chain of a sweep's values, each starts from the roots of the one before.

    A chain stays in one job, and its length does not depend on the cores, so that they change no digit.
    """
    return max(1, min(_LONGEST_CHAIN, values // _FEWEST_CHAINS))


def even_size(tasks: int, slots: int, most: int, rounds: int = 1) -> int:
    """The size of a batch that gives each of `slots` cores the same number of jobs, and `rounds` at least."""
    jobs = max(rounds, ceil(tasks / (most * slots))) * slots
    return max(1, ceil(tasks / jobs))


def values_per_job(values: int, slots: int, most: int | None = None) -> int:
    """Whole chains."""
    chain = chain_length(values)
    return chain * ceil(even_size(values, slots, most or _MOST_VALUES, _rounds(values, slots)) / chain)


def escapes_per_job(escapes: int, slots: int) -> int:
    """An escape has a job to itself only if there is a core to spare for it."""
    return even_size(escapes, slots, _MOST_ESCAPES, _rounds(escapes, slots))


def _rounds(tasks: int, slots: int) -> int:
    return min(_ROUNDS, tasks // (_WORTH_A_JOB * slots)) or 1


def stretches_per_job(stretches: int, slots: int) -> int:
    return even_size(stretches, slots, _MOST_STRETCHES)


def missing(run: Run, kind: str, tasks: Sequence[Task]) -> list[Task]:
    """The distinct tasks whose results the store lacks."""
    return [task for key, task in {task["key"]: task for task in tasks}.items() if not run.store.holds(kind, key)]


def write_batches(folder: Path, tasks: Sequence[Task], size: int) -> dict[str, Sequence[Task]]:
    """A file for each job. The result has its tasks, by its name."""
    folder.mkdir(parents=True, exist_ok=True)
    batches = {_name(batch): batch for batch in (tasks[k : k + size] for k in range(0, len(tasks), size))}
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
