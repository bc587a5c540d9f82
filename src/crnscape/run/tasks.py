"""The tasks that jobs share out. Each imports what it needs and no more, as importing takes longer than most do."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from crnscape.escapes.result import Escape
from crnscape.fixed_points.result import FixedPoints, Pair
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait, portrait
from crnscape.run.batches import Task
from crnscape.run.layout import Run
from crnscape.run.worker import Compute


@lru_cache(maxsize=4)
def stored(run: Run, kind: str, key: str) -> Any:
    return run.store.get(kind, key)


@lru_cache(maxsize=4)
def stored_model(run: Run, key: str) -> Model:
    """The models of a sweep share their rate laws, which are stored once."""
    laws_key, model = run.store.get("model", key)
    return replace(model, laws=stored(run, "laws", laws_key))


def stored_points(run: Run, key: str) -> Portrait:
    """A value of a sweep at which the search crashed has no fixed points, and stops nothing."""
    return Portrait(FixedPoints((), "none", False)) if run.failure(key) else stored(run, "fixed_points", key)


def fixed_points(run: Run, task: Task) -> Portrait:
    return portrait(stored_model(run, task["model"]), task["solver"], task["seed"])


def escape(run: Run, task: Task) -> Escape:
    from crnscape.network.pair import solve_pair

    return solve_pair(
        stored_model(run, task["model"]),
        stored_points(run, task["points"]),
        pair=Pair(*task["pair"]),
        options=run.config.escape,
    )


def landscape(run: Run, task: Task) -> object:
    from crnscape.network.landscape import solve_patch

    return solve_patch(stored_model(run, task["model"]), run.store.get("piece", task["piece"]))


def simulate(run: Run, task: Task) -> object:
    from crnscape.simulation.run import simulate

    return simulate(stored_model(run, task["model"]), run.store.get("piece", task["piece"]))


def branches(run: Run, task: Task) -> object:
    from crnscape.run.across import sweep_branches

    return sweep_branches(run)


def bifurcations(run: Run, task: Task) -> object:
    from crnscape.run.across import sweep_bifurcations

    return sweep_bifurcations(run)


TASKS: dict[str, Compute] = {
    task.__name__: task for task in (fixed_points, escape, landscape, simulate, branches, bifurcations)
}
