"""Numbering the branches across a whole sweep, and for one parameter the table of its bifurcations."""

from pathlib import Path
from typing import Any

from crnscape.files import digest, read_json
from crnscape.network.doubts import Doubt
from crnscape.run.folder.layout import Run
from crnscape.run.jobs.cases import Case, cases, left_out, stored_portrait
from crnscape.run.jobs.models import Reading, stored_model
from crnscape.run.jobs.rows import RowWriter
from crnscape.run.jobs.worker import work_through
from crnscape.run.settings.config import Settings
from crnscape.sweep.branches import follow_branches
from crnscape.sweep.events import bifurcation_table
from crnscape.sweep.stretches import join

Found = tuple[list[Any], list[Doubt]]  # for each network the branch of each state, or none at all and the reason


def step(run: Run, settings: Settings, plan: str, output: str, *files: str) -> None:
    """`files` are those of the fixed points, and then those of the stretches, if the sweep has one parameter."""
    parts = len(read_json(Path(plan))["jobs"]["parts"])
    every, rows = cases(run, *files[:parts]), RowWriter(Path(output))
    if len(every[0].values) == 1:
        branches, doubts = _along_a_line(run, every, files[parts:], rows)
    else:
        branches, doubts = _across_a_grid(run, every, Reading.open(run, plan).builder(settings["set"]))
    rows.close(branches=[list(map(int, numbers)) for numbers in branches], doubts=doubts)


def _along_a_line(run: Run, every: list[Case], listings: tuple[str, ...], rows: RowWriter) -> Found:
    (name,) = every[0].values
    tasks = [task for listing in listings for task in read_json(Path(listing))["tasks"]]
    doubts = left_out("bifurcations", (task["failure"] for task in tasks))
    branches, events = join([run.store.get("bifurcations", task["key"]) for task in tasks if not task["failure"]])
    rows.add("bifurcations", bifurcation_table(name, [] if doubts else events))
    return [] if doubts else [branches.get(case.values[name], []) for case in every], doubts


def _across_a_grid(run: Run, every: list[Case], build: Any) -> Found:
    def follow(run: Run, task: object) -> list[Any]:
        models = [stored_model(run, case.model) for case in every]
        portraits = [stored_portrait(run, case.points) for case in every]
        return follow_branches([case.values for case in every], models, portraits, build)

    key = digest([(case.values, case.model, case.points, run.failure("fixed_points", case.points)) for case in every])
    work_through(run, "branches", [{"key": key, "name": "all"}], follow)
    doubts = left_out("branches", [run.failure("branches", key)])
    return [] if doubts else run.store.get("branches", key), doubts
