"""The proxy network has an edge from each stable state to each of its saddles. Each class of edges needs an escape."""

import sys
from collections.abc import Iterable
from pathlib import Path

from crnscape.files import digest, read_json, write_json
from crnscape.run.folder.layout import Run
from crnscape.run.folder.publish import withdraw_all
from crnscape.run.jobs.batches import Task, escapes_per_job, missing, stretches_per_job, write_batches
from crnscape.run.settings.config import Settings


def step(run: Run, settings: Settings, plan: str, escapes: str, stretches: str, slots: str, *files: str) -> None:
    """`files` are those of the fixed points, and then those of their classes."""
    withdraw_all(run)  # not sooner: up to here the input may be refused, and then nothing is to be lost
    half = len(files) // 2
    parts = {Path(path).stem: read_json(Path(path)) for path in files[:half]}
    cases = [case for part in parts.values() for case in part]
    if not cases[0]["values"] and (reason := run.failure("fixed_points", cases[0]["points"])):
        sys.exit(f"The search for fixed points failed: {reason}")

    tasks = missing(run, "escape", [task for path in files[half:] for task in read_json(Path(path))])
    batches = write_batches(Path(escapes), tasks, settings["batch"] or escapes_per_job(len(tasks), int(slots)))
    homes = {task["key"]: name for name, batch in batches.items() for task in batch}

    def needed_by(some: Iterable[Task]) -> list[str]:
        return sorted({homes[key] for case in some for *_, key, _ in case["pairs"] if key in homes})

    tasks = _stretches(run, cases) if len(cases[0]["values"]) == 1 else []
    surveys = write_batches(Path(stretches), tasks, stretches_per_job(len(tasks), int(slots)))
    jobs = {"escapes": list(batches), "stretches": list(surveys)}
    jobs |= {f"escapes of {name}": needed_by(part) for name, part in parts.items()}
    jobs |= {f"escapes of {name}": needed_by(c for t in batch for c in t["cases"]) for name, batch in surveys.items()}
    write_json(Path(plan), {"jobs": jobs})


def _stretches(run: Run, cases: list[Task]) -> list[Task]:
    """A sweep of one parameter is searched for bifurcations a stretch at a time."""
    from crnscape.sweep.stretches import stretches  # slow to import

    by_value = {v: c for c in cases for v in c["values"].values() if not run.failure("fixed_points", c["points"])}
    span, tasks = [min(by_value, default=0), max(by_value, default=0)], []
    for number, values in enumerate(filter(None, stretches(list(by_value)))):
        some = [by_value[value] for value in values]
        key = digest(span, [(case["values"], case["model"], case["points"], case["pairs"]) for case in some])
        tasks.append({"key": key, "name": f"stretch{number}", "span": span, "cases": some})
    return tasks
