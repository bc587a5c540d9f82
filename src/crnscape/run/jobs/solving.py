"""The steps that do the numerics. Each takes its inputs from the store, calls a stage, and stores the result."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.states import Pair
from crnscape.escapes.result import Escape
from crnscape.files import digest, read_json, write_json
from crnscape.kernel.threads import using_threads
from crnscape.model.model import Model
from crnscape.network.carry import Stretch, carried_pair
from crnscape.network.portrait import Portrait, portrait
from crnscape.network.solve import Method, escape_classes, stretch_order
from crnscape.pipeline.config import EXTRAS, Case, Settings, escape_options, extras_of
from crnscape.pipeline.questions import check_questions, start_of, steady_form, without_network
from crnscape.pipeline.stages import Analysis, extra, method_of, with_values
from crnscape.run.folder import Reading, Run
from crnscape.run.jobs.batches import Task, even_size, missing, work_through, write_batches
from crnscape.run.jobs.rows import RowWriter, contents
from crnscape.run.jobs.stored import (
    SEARCHED,
    Found,
    Gained,
    escape_of,
    found_at,
    gained_routes,
    keep_model,
    model_of,
    portrait_of,
    records,
    results_of,
    solved_of,
)
from crnscape.sweep.checked import without_escapes

SEARCH_FAILED = Code("search_failed", Kind.FAILURE, "the search for fixed points failed: {reason}")
_PIECE_JOBS = 64  # a piece takes seconds, so pieces share jobs only where there are more than this
_MOST_PIECES = 20  # in a job


def fixed_points(run: Run, settings: Settings, plan: str, batch: str, output: str) -> None:
    """The portrait at each value of a batch, and the classes of the escapes that it calls for.

    The output has a record of each network: its `index` and `case`, the keys of its `model` and its `portrait`, the
    digest of its `dynamics`, and `classes`: those of `escape_classes`, with a key in place of each first pair. Its
    escapes may be `carried` from the network before.
    Where the network is left out its portrait is empty, and `states` is the key of that of the frozen model, if needed.
    """
    reading, method = Reading.open(run, plan), method_of(settings)
    values, models = read_json(Path(batch)), dict[str, Model]()
    networks = [_record(run, settings, reading, task, models) for task in values]  # a bad value is refused at once
    stretches = [list(some) for _, some in groupby(networks, lambda network: network["stretch"])]
    tasks = [task for stretch in stretches for task in _portrait_tasks(stretch, method)]

    latest: dict[str, Portrait] = {}  # as it is quicker kept than read

    def find(task: Task) -> Found:
        near, *between = (key and (latest.pop(key, None) or portrait_of(run, key)) for key in task["from"])
        model = models[task["model"]]
        states = latest[task["key"]] = portrait(model, method.solver, method.seed, near, between)
        return states, escape_classes(model, states, symmetry=True) if task["has_escapes"] else []

    work_through(run, "fixed_points", tasks, find)
    if settings["start"] is not None and not networks[0]["case"]["values"]:  # a sweep may lack it at some values
        start_of(settings, models[networks[0]["model"]], portrait_of(run, networks[0]["states"]))
    for stretch in stretches:
        _plan_escapes(run, stretch, models, method)
    write_json(Path(output), networks, compact=True)


def _record(run: Run, settings: Settings, reading: Reading, task: Task, models: dict[str, Model]) -> Task:
    """Of one value, as far as its model tells. That is added to `models`, and so is its `steady` form."""
    model = reading.at(task["parameters"])
    check_questions(settings, model)
    key, dynamics = own = keep_model(run, model)
    models[key], (steady, reason) = model, steady_form(settings, model)
    frozen = steady and (own if steady is model else keep_model(run, steady))
    if steady and frozen:
        models[frozen[0]] = steady
    return {
        "index": task["index"],
        "name": task["name"],
        "checked": task["checked"],
        "case": vars(with_values(Case(**task["case"]), model)),
        "model": key,
        "dynamics": dynamics,
        "steady": frozen,
        "stretch": -1 - task["index"] if reason else task["stretch"],
        "portrait": run.keep("fixed_points", (without_network(reason), [])) if reason else None,
        "states": None,
    }


def _portrait_tasks(stretch: list[Task], method: Method) -> Iterator[Task]:
    """Gives each record the keys of its `states` and its `portrait`."""
    for index, near, between in stretch_order(len(stretch)):
        if steady := (network := stretch[index])["steady"]:
            known = [None if k is None else stretch[k]["states"] for k in (near, *between)]
            has_escapes = network["portrait"] is None
            key = network["states"] = digest(steady[1], method.solver, method.seed, known[0], has_escapes)
            network["portrait"] = network["portrait"] or key
            yield {"key": key, "name": network["name"], "model": steady[0], "from": known, "has_escapes": has_escapes}


def _plan_escapes(run: Run, networks: list[Task], models: dict[str, Model], method: Method) -> None:
    """Gives each record of a stretch its `classes`. A carried escape's key descends from the one before."""
    options, keys, stretch = digest(asdict(method.escape)), dict[Pair, str](), Stretch(method.escape)
    for network in networks:
        states, classes = found_at(run, network["portrait"])
        classes = classes if method.symmetry else [(pair, pair, None) for pair, _, _ in classes]
        network["carried"] = stretch.carries(models[network["model"]], states, classes)
        earlier = keys if network["carried"] else {}
        keys = {
            pair: digest(
                network["dynamics"], options, earlier.get(pair), *(states[end].q.tobytes() for end in pair[:2])
            )
            for pair, _, order in classes
            if order is None
        }
        network["classes"] = [
            [pair, keys[first], None if order is None else order.tolist()] for pair, first, order in classes
        ]


def escape(run: Run, settings: Settings, batch: str, listing: str) -> None:
    options, tasks = escape_options(settings), read_json(Path(batch))
    latest: dict[Pair, tuple[str, Escape]] = {}  # of each pair, with its key

    def solve(task: Task) -> Escape:
        model, states = model_of(run, task["model"]), portrait_of(run, task["portrait"])
        key, earlier = latest.pop(pair := Pair(*task["pair"]), (None, None))
        if key != task.get("earlier"):
            earlier = escape_of(run, task["earlier"], model) if "earlier" in task else None
        found, is_searched = carried_pair(model, states, pair, options, earlier)
        latest[pair] = task["key"], found
        if earlier and is_searched:
            run.store.put(SEARCHED, task["key"], True)
        return found

    work_through(run, "escape", tasks, solve, listing)


def extras(run: Run, settings: Settings, plan: str, folder: str, slots: str, carried: str, *files: str) -> None:
    """Cut the extras of each network into pieces, and those into jobs. `carried` is "" unless this is a sweep."""
    tasks: dict[str, list[Task]] = {kind: [] for kind in EXTRAS}
    plans: list[dict[str, Any]] = []
    gained = gained_routes(carried)
    for network in records(*files):
        analysis = _analysis(run, settings, network, gained)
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


def pieces(run: Run, settings: Settings, kind: str, batch: str, listing: str, threads: str) -> None:
    """A batch of the pieces of an extra. A piece holds all of its own settings."""
    tasks, solve_piece = read_json(Path(batch)), extra(kind).solve

    def solve(task: Task) -> Any:
        return solve_piece(model_of(run, task["model"]), run.store.get("piece", task["piece"]))

    with using_threads(int(threads)):
        work_through(run, kind, tasks, solve, listing)


def verification(
    run: Run, settings: Settings, batch: str, output: str, carried: str, checked: str, numbered: str, planned: str
) -> None:
    """The rows and the assessment of each network.

    The last four are the outputs of `carry`, `carry_checked`, `bifurcations` and `extras`, or "" if there are none.
    """
    diagram = contents(Path(numbered)) if numbered else {"branches": [], "names": {}}
    gained, later, numbers = gained_routes(carried), gained_routes(checked), diagram["branches"]
    plans = read_json(Path(planned))["networks"] if planned else []
    rows, assessed = RowWriter(Path(output)), []
    for network in records(batch):
        case, analysis = Case(**network["case"]), _analysis(run, settings, network, gained)
        for kind, plan in plans[network["index"]].items() if plans else ():
            results, lost = results_of(run, kind, [task["key"] for task in plan["tasks"]])
            work = [run.store.get("piece", task["piece"]) for task in plan["tasks"]]
            if kind == "check" and network["index"] in later:
                analysis.solved, results = solved_of(run, settings, network, later), without_escapes(results)
            analysis.add(kind, work, results, [*run.store.get("refusals", plan["refusals"]), *lost])
        for name, columns in analysis.rows(
            case, numbers[network["index"]] if numbers else None, diagram["names"]
        ).items():
            rows.add(name, columns)
        assessment = analysis.assessment()
        if reason := run.failure("fixed_points", network["portrait"]):
            assessment = assessment._replace(diagnostics=[SEARCH_FAILED(reason=reason), *analysis.extra_diagnostics])
        assessed.append((case, assessment))
    rows.close(networks=assessed)


def _analysis(run: Run, settings: Settings, network: Task, gained: Gained) -> Analysis:
    frozen = network["states"] and portrait_of(run, network["states"])
    return Analysis(solved_of(run, settings, network, gained), settings, frozen, network["checked"])
