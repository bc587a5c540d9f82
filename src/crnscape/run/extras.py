"""What may follow the escapes: the landscape, the simulation, and a sweep's branches and bifurcations.

Each is planned as tasks once the networks are known, and read back as tables and doubts.
"""

from collections.abc import Sequence
from typing import Any

from crnscape.files import digest, write_json
from crnscape.network.columns import Columns, from_rows
from crnscape.network.doubts import Doubt
from crnscape.network.solved import Solved
from crnscape.run.batches import Task, even_size, missing, write_batches
from crnscape.run.cases import Case, cases
from crnscape.run.layout import Run
from crnscape.run.settings.config import EXTRAS

_JOBS = 64  # a piece takes seconds, so pieces share jobs only where there are more than this


def plan_extras(run: Run, slots: int) -> None:
    config, every = run.config, list(cases(run))
    tasks: dict[str, list[Task]] = {kind: [] for kind in EXTRAS}
    plans = []
    for index, case in enumerate(every if config.landscape or config.simulate else ()):
        plan = {}
        for kind, (pieces, doubts) in _pieces(run, case.solved(), case.volumes).items():
            keys = [run.keep("piece", piece) for piece in pieces]
            new = [{"key": digest(case.model, key), "model": case.model, "piece": key} for key in keys]
            tasks[kind] += [task | {"name": f"{config.prefix(index)}part{k}"} for k, task in enumerate(new)]
            plan[kind] = {"tasks": new, "doubts": doubts}
        plans.append(plan)
    found = [(case.values, case.points, run.failure(case.points)) for case in every]
    escapes = [(key, order, run.failure(key)) for case in every for key, order in case.escapes]
    keys_of = {"branches": digest(found), "bifurcations": digest(found, escapes)}
    whole = {kind: key for kind, key in keys_of.items() if kind in config.extras}
    for kind, key in whole.items():
        tasks[kind].append({"key": key, "name": "all"})
    write_json(run.plan("extras"), {"cases": plans, **whole})
    for kind in EXTRAS:
        wanted = missing(run, kind, tasks[kind])
        write_batches(run, kind, wanted, 1 if len(wanted) <= _JOBS else min(even_size(len(wanted), slots), 20))


def _pieces(run: Run, solved: Solved, volumes: list[float]) -> dict[str, tuple[Sequence[Any], list[Doubt]]]:
    config = run.config
    found: dict[str, tuple[Sequence[Any], list[Doubt]]] = {}
    if config.landscape:
        from crnscape.network.landscape import LandscapeOptions, plan_landscape

        found["landscape"] = plan_landscape(solved, LandscapeOptions(**config.landscape), config.escape)
    if config.simulate:
        from crnscape.simulation.plan import SimulationOptions, plan_simulation

        options = SimulationOptions(**config.simulate, seed=config.seed)
        found["simulate"] = plan_simulation(solved, volumes, options)
    return found


def case_extras(case: Case, solved: Solved, plan: dict[str, Any]) -> tuple[dict[str, Columns], list[Doubt]]:
    """The tables and doubts of one network's landscape and simulation."""
    run = case.run
    tables: dict[str, Columns] = {}
    doubts: list[Doubt] = []
    for kind, planned in plan.items():
        doubts += [Doubt(*doubt) for doubt in planned["doubts"]]
        lost = failures(run, kind, [task["key"] for task in planned["tasks"]])
        doubts += lost
        if lost or not planned["tasks"]:
            continue
        results = [run.store.get(kind, task["key"]) for task in planned["tasks"]]
        if kind == "landscape":
            from crnscape.network.landscape import landscape_doubts, landscape_tables

            tables |= landscape_tables(solved, results)
            doubts += landscape_doubts(results)
        else:
            from crnscape.simulation.tables import simulation_doubts, simulation_tables

            replicates = [run.store.get("piece", task["piece"]) for task in planned["tasks"]]
            tables |= simulation_tables(solved, replicates, results)
            doubts += simulation_doubts(solved, replicates, results)
    return tables, doubts


def bifurcation_table(run: Run, key: str) -> Columns:
    events = run.store.get("bifurcations", key)
    types = {"kind": str, f"param_{run.config.swept[0]}": float, "branches": str, "caveat": str}
    return from_rows(types, [(str(e.kind), e.value, " ".join(map(str, e.branches)), e.caveat) for e in events])


def failures(run: Run, kind: str, keys: Sequence[str]) -> list[Doubt]:
    reasons = filter(None, map(run.failure, keys))
    return [Doubt(f"The results of `{kind}` are left out, as a job failed: {reason}.", True) for reason in reasons]
