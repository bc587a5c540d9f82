"""Stretches of a sweep of one parameter: which state becomes which, and where states appear, vanish or tie."""

from pathlib import Path

from crnscape.files import digest, read_json
from crnscape.run.folder.layout import Run
from crnscape.run.jobs.batches import Task
from crnscape.run.jobs.cases import Case, failed_escapes
from crnscape.run.jobs.models import Reading
from crnscape.run.jobs.worker import list_results, work_through
from crnscape.run.settings.config import Settings, escape_options
from crnscape.sweep.stretches import Stretch, survey


def step(run: Run, settings: Settings, plan: str, batch: str, listing: str) -> None:
    build, tasks = Reading.open(run, plan).builder(settings["set"]), read_json(Path(batch))
    for task in tasks:
        task["cases"] = [Case(run, **case) for case in task["cases"]]
        task["key"] = digest(task["key"], failed_escapes(run, task["cases"]))  # the next run may have those escapes

    def look(run: Run, task: Task) -> Stretch:
        (name,) = task["cases"][0].values
        solved = {case.values[name]: case.solved() for case in task["cases"]}
        return survey(name, solved, task["span"], build, escape_options(settings), settings["solver"])

    work_through(run, "bifurcations", tasks, look)
    list_results(run, "bifurcations", tasks, Path(listing))
