"""The steps that do the numerics. Each takes its inputs from the store, calls a stage, and stores the result."""

from dataclasses import asdict, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.states import FixedPoints, Pair
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verify import with_delta
from crnscape.files import digest, read_json, write_json
from crnscape.model.model import Model
from crnscape.network.pair import solve_pair
from crnscape.network.portrait import Portrait, portrait
from crnscape.network.solve import assemble, escape_classes
from crnscape.network.solved import Solved
from crnscape.pipeline.config import EXTRAS, Case, Settings, escape_options, extras_of
from crnscape.pipeline.questions import check_questions, start_of, steady_form, without_network
from crnscape.pipeline.stages import Analysis, extra, join_stretches, method_of, with_values
from crnscape.run.folder import Reading, Run
from crnscape.run.jobs.batches import Task, even_size, missing, work_through, write_batches
from crnscape.run.jobs.rows import RowWriter, contents

LEFT_OUT = Code("job_failed", Kind.FAILURE, "the results of `{kind}` are left out, as a job failed: {reason}")
SEARCH_FAILED = Code("search_failed", Kind.FAILURE, "the search for fixed points failed: {reason}")
_PIECE_JOBS = 64  # a piece takes seconds, so pieces share jobs only where there are more than this
_MOST_PIECES = 20  # in a job


def fixed_points(run: Run, settings: Settings, plan: str, batch: str, output: str) -> None:
    """The portrait at each value of a batch, and the classes of the escapes that it calls for.

    The output has a record of each network: its `index` and `case`, the keys of its `model` and its `portrait`, the
    digest of its `dynamics`, and `classes`: those of `escape_classes`, with a key in place of each first pair.
    Where the network is left out its portrait is empty, and `states` is the key of that of the frozen model, if needed.
    """
    reading, method = Reading.open(run, plan), method_of(settings)
    networks: list[Task] = []
    distinct: dict[str, Task] = {}
    for task in read_json(Path(batch)):  # all the models come first, so that a bad value is refused at once
        model = reading.at(task["parameters"])
        check_questions(settings, model)
        key, dynamics = _keep_model(run, model)
        steady, reason = steady_form(settings, model)
        found = None
        if steady is not None:
            its_key, its_dynamics = (key, dynamics) if steady is model else _keep_model(run, steady)
            found = digest(its_dynamics, method.solver, method.seed)
            near = networks[-1]["states"] if task["chained"] else None
            distinct.setdefault(found, {"key": found, "name": task["name"], "model": its_key, "near": near})
        case = vars(with_values(Case(**task["case"]), model))
        networks.append(
            {
                "index": task["index"],
                "checked": task["checked"],
                "case": case,
                "model": key,
                "dynamics": dynamics,
                "states": found,
            }
        )
        networks[-1]["portrait"] = run.keep("fixed_points", without_network(reason)) if reason else found

    def find(task: Task) -> Portrait:
        is_near = task["near"] and not run.failure("fixed_points", task["near"])
        near = _portrait(run, task["near"]) if is_near else None
        return portrait(_model(run, task["model"]), method.solver, method.seed, near)

    work_through(run, "fixed_points", list(distinct.values()), find)
    if settings["start"] is not None and not networks[0]["case"]["values"]:  # a sweep may lack it at some values
        start_of(settings, _model(run, networks[0]["model"]), _portrait(run, networks[0]["states"]))
    options = digest(asdict(method.escape))
    for network in networks:
        states, network["classes"] = _portrait(run, network["portrait"]), []
        for pair, first, order in escape_classes(_model(run, network["model"]), states, method.symmetry):
            key = digest(network["dynamics"], options, *(states[end].q.tobytes() for end in first[:2]))
            network["classes"].append([pair, key, None if order is None else order.tolist()])
    write_json(Path(output), networks, compact=True)


def escape(run: Run, settings: Settings, batch: str, listing: str) -> None:
    options, tasks = escape_options(settings), read_json(Path(batch))

    def solve(task: Task) -> Escape:
        model = _model(run, task["model"])
        return with_delta(model, solve_pair(model, _portrait(run, task["portrait"]), Pair(*task["pair"]), options))

    work_through(run, "escape", tasks, solve, listing)


def bifurcations(run: Run, settings: Settings, plan: str, batch: str, listing: str) -> None:
    """Stretches of a sweep of one parameter: which state becomes which, and where states appear, vanish or tie."""
    from crnscape.sweep.branches import Stretch, survey  # slow to import

    reading, tasks = Reading.open(run, plan), read_json(Path(batch))
    for task in tasks:
        failed = [key for network in task["networks"] for _, key, _ in network["classes"] if run.failure("escape", key)]
        task["key"] = digest(task["key"], failed)  # the next run may have those escapes

    def look(task: Task) -> Stretch:
        (name,) = task["networks"][0]["case"]["values"]
        solved = {network["case"]["values"][name]: _solved(run, settings, network) for network in task["networks"]}
        return survey(name, solved, task["span"], reading.varied, escape_options(settings), settings["solver"])

    work_through(run, "bifurcations", tasks, look, listing)


def branches(run: Run, settings: Settings, plan: str, output: str, *files: str) -> None:
    """`files` are those of the fixed points, and then those of the stretches, if the sweep has one parameter."""
    from crnscape.sweep.branches import follow_branches  # slow to import

    parts = len(read_json(Path(plan))["jobs"]["parts"])
    networks, rows = _networks(*files[:parts]), RowWriter(Path(output))
    cases = [Case(**network["case"]) for network in networks]

    def follow(_: Task) -> list[Any]:
        models = [_model(run, network["model"]) for network in networks]
        portraits = [_portrait(run, network["portrait"]) for network in networks]
        return follow_branches([case.values for case in cases], models, portraits, Reading.open(run, plan).varied)

    if len(cases[0].values) == 1:
        keys = [task["key"] for listing in files[parts:] for task in read_json(Path(listing))["tasks"]]
        stretches, lost = _results(run, "bifurcations", keys)
        numbers, table = join_stretches(cases, stretches)
        rows.add("bifurcations", table)
    else:
        key = digest(
            [(n["case"], n["model"], n["portrait"], run.failure("fixed_points", n["portrait"])) for n in networks]
        )
        work_through(run, "branches", [{"key": key, "name": "all"}], follow)
        found, lost = _results(run, "branches", [key])
        numbers = found[0] if found else []
    rows.close(branches=[] if lost else numbers, diagnostics=lost)


def extras(run: Run, settings: Settings, plan: str, folder: str, slots: str, *files: str) -> None:
    """Cut the extras of each network into pieces, and those into jobs."""
    tasks: dict[str, list[Task]] = {kind: [] for kind in EXTRAS}
    plans: list[dict[str, Any]] = []
    for network in _networks(*files):
        analysis = _analysis(run, settings, network)
        prefix = f"value{network['index']}_" if network["case"]["values"] else ""
        plans.append({})
        for kind in extras_of(settings, bool(network["case"]["values"])):
            planned, refusals = analysis.plan(kind, method_of(settings))
            keys = [run.keep("piece", piece) for piece in planned]
            new = [{"key": digest(network["dynamics"], key), "model": network["model"], "piece": key} for key in keys]
            tasks[kind] += [task | {"name": f"{prefix}part{k}"} for k, task in enumerate(new)]
            plans[-1][kind] = {"tasks": new, "refusals": run.keep("refusals", refusals)}
    jobs = {}
    for kind in EXTRAS:
        left = missing(run, kind, tasks[kind])
        size = 1 if len(left) <= _PIECE_JOBS else even_size(len(left), int(slots), _MOST_PIECES, rounds=3)
        jobs[kind] = list(write_batches(Path(folder) / kind, left, size))
    write_json(Path(plan), {"jobs": jobs, "networks": plans}, compact=True)


def pieces(run: Run, settings: Settings, kind: str, batch: str, listing: str) -> None:
    """A batch of the pieces of an extra. A piece holds all of its own settings."""
    tasks, solve_piece = read_json(Path(batch)), extra(kind).solve

    def solve(task: Task) -> Any:
        return solve_piece(_model(run, task["model"]), run.store.get("piece", task["piece"]))

    work_through(run, kind, tasks, solve, listing)


def verification(run: Run, settings: Settings, batch: str, output: str, numbered: str, planned: str) -> None:
    """The rows and the assessment of each network. The outputs of `branches` and `extras` are "" if there are none."""
    numbers = contents(Path(numbered))["branches"] if numbered else []
    plans = read_json(Path(planned))["networks"] if planned else []
    rows, assessed = RowWriter(Path(output)), []
    for network in _networks(batch):
        case, analysis = Case(**network["case"]), _analysis(run, settings, network)
        for kind, plan in plans[network["index"]].items() if plans else ():
            results, lost = _results(run, kind, [task["key"] for task in plan["tasks"]])
            work = [run.store.get("piece", task["piece"]) for task in plan["tasks"]]
            analysis.add(kind, work, results, [*run.store.get("refusals", plan["refusals"]), *lost])
        for name, columns in analysis.rows(case, numbers[network["index"]] if numbers else None).items():
            rows.add(name, columns)
        assessment = analysis.assessment()
        if reason := run.failure("fixed_points", network["portrait"]):
            assessment = assessment._replace(diagnostics=[SEARCH_FAILED(reason=reason), *analysis.extra_diagnostics])
        assessed.append((case, assessment))
    rows.close(networks=assessed)


def _networks(*paths: str) -> list[Task]:
    """The records in some outputs of the rule `fixed_points`, in the order of the sweep."""
    return sorted((each for path in paths for each in read_json(Path(path))), key=lambda each: each["index"])


def _analysis(run: Run, settings: Settings, network: Task) -> Analysis:
    frozen = network["states"] and _portrait(run, network["states"])
    return Analysis(_solved(run, settings, network), settings, frozen, network["checked"])


def _solved(run: Run, settings: Settings, network: Task) -> Solved:
    model = _model(run, network["model"])
    found = {key: _escape(run, key, model) for key in {key for _, key, _ in network["classes"]}}
    classes = [(Pair(*pair), found[key], order and np.array(order)) for pair, key, order in network["classes"]]
    return assemble(model, _portrait(run, network["portrait"]), classes, escape_options(settings))


def _results(run: Run, kind: str, keys: list[str]) -> tuple[list[Any], list[Diagnostic]]:
    """The results of all these tasks, or else none, and why."""
    lost = [LEFT_OUT(kind=kind, reason=reason) for key in keys if (reason := run.failure(kind, key))]
    return [] if lost else [run.store.get(kind, key) for key in keys], lost


def _portrait(run: Run, key: str) -> Portrait:
    """A value of a sweep at which the search crashed has no fixed points, and stops nothing."""
    if run.failure("fixed_points", key):
        return Portrait(FixedPoints((), "none", False))
    return _stored(run, "fixed_points", key)


def _escape(run: Run, key: str, model: Model) -> Escape:
    if reason := run.failure("escape", key):
        return Escape.without_path(Status.FAILED, len(model.species), reason)
    return run.store.get("escape", key)


def _keep_model(run: Run, model: Model) -> tuple[str, str]:
    """Its key in the store, and a name for its dynamics alone: a new title, comment or unit is to rerun nothing."""
    laws, source = _keep_shared(run, "laws", model.laws), _keep_shared(run, "source", model.source)
    own = replace(model, laws=None, source=None)  # type: ignore[arg-type]
    bare = replace(own, name="", warnings=(), notes=(), units=None, settings={})  # type: ignore[arg-type]
    return run.keep("model", (laws, source, own)), run.name_of((laws, bare))


@lru_cache(maxsize=4)
def _model(run: Run, key: str) -> Model:
    laws, source, own = run.store.get("model", key)
    return replace(own, laws=_stored(run, "laws", laws), source=_stored(run, "source", source))


@lru_cache(maxsize=4)
def _keep_shared(run: Run, kind: str, part: Any) -> str:
    return run.keep(kind, part)


@lru_cache(maxsize=16)
def _stored(run: Run, kind: str, key: str) -> Any:
    return run.store.get(kind, key)
