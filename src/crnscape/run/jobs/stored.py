"""The models, portraits and networks of a run, as its steps take them from the store."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.states import FixedPoints, Pair
from crnscape.escapes.result import Escape, Status
from crnscape.files import read_json
from crnscape.model.model import Model
from crnscape.network.carry import Classes
from crnscape.network.portrait import Portrait
from crnscape.network.solve import assemble
from crnscape.network.solved import Solved
from crnscape.pipeline.config import Settings, escape_options
from crnscape.run.folder import Run
from crnscape.run.jobs.batches import Task
from crnscape.run.jobs.rows import contents

Found = tuple[Portrait, Classes]  # what the store holds as `fixed_points`. The classes use every symmetry.
Gained = dict[int, str]  # for each network that has gained routes from others, the key of all its escapes

LEFT_OUT = Code("job_failed", Kind.FAILURE, "the results of `{kind}` are left out, as a job failed: {reason}")
SEARCHED = "searched"  # the store's mark of an escape that was to be carried, and took a search


def records(*paths: str) -> list[Task]:
    """The records in some outputs of the rule `fixed_points`, in the order of the sweep."""
    return sorted((each for path in paths for each in read_json(Path(path))), key=lambda each: each["index"])


def gained_routes(path: str) -> Gained:
    """From the output of `carry` or `carry_checked`, which is "" where there is none."""
    return dict(contents(Path(path))["gained"]) if path else {}


def solved_of(run: Run, settings: Settings, network: Task, gained: Gained) -> Solved:
    model = model_of(run, network["model"])
    if network["index"] in gained:
        return Solved.of(
            model, portrait_of(run, network["portrait"]), run.store.get("routes", gained[network["index"]])
        )
    found = {key: escape_of(run, key, model) for key in {key for _, key, _ in network["classes"]}}
    classes = [(Pair(*pair), found[key], order and np.array(order)) for pair, key, order in network["classes"]]
    return assemble(model, portrait_of(run, network["portrait"]), classes, escape_options(settings))


def results_of(run: Run, kind: str, keys: list[str]) -> tuple[list[Any], list[Diagnostic]]:
    """The results of all these tasks, or else none, and why."""
    lost = [LEFT_OUT(kind=kind, reason=reason) for key in keys if (reason := run.failure(kind, key))]
    return [] if lost else [run.store.get(kind, key) for key in keys], lost


@lru_cache(maxsize=4)
def found_at(run: Run, key: str) -> Found:
    """A value of a sweep at which the search crashed has no fixed points, and stops nothing."""
    if run.failure("fixed_points", key):
        return Portrait(FixedPoints((), "none", False)), []
    return run.store.get("fixed_points", key)


def portrait_of(run: Run, key: str) -> Portrait:
    return found_at(run, key)[0]


def escape_of(run: Run, key: str, model: Model) -> Escape:
    if reason := run.failure("escape", key):
        return Escape.without_path(Status.FAILED, len(model.species), reason)
    return run.store.get("escape", key)


def keep_model(run: Run, model: Model) -> tuple[str, str]:
    """Its key in the store, and a name for its dynamics alone: a new title, comment or unit is to rerun nothing."""
    laws, source = _keep_shared(run, "laws", model.laws), _keep_shared(run, "source", model.source)
    own = replace(model, laws=None, source=None)  # type: ignore[arg-type]
    bare = replace(own, name="", warnings=(), notes=(), units=None, settings={})  # type: ignore[arg-type]
    return run.keep("model", (laws, source, own)), run.name_of((laws, bare))


@lru_cache(maxsize=4)
def model_of(run: Run, key: str) -> Model:
    laws, source, own = run.store.get("model", key)
    return replace(own, laws=_stored(run, "laws", laws), source=_stored(run, "source", source))


@lru_cache(maxsize=4)
def _keep_shared(run: Run, kind: str, part: Any) -> str:
    return run.keep(kind, part)


@lru_cache(maxsize=16)
def _stored(run: Run, kind: str, key: str) -> Any:
    return run.store.get(kind, key)
