"""The first two checkpoints. Each lists the tasks of the next stage, and makes jobs of those not yet in the store."""

import sys
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from crnscape.errors import InputError
from crnscape.files import atomic, checksum, digest, read_json, write_json
from crnscape.model.model import Model
from crnscape.results import RECORD, SUMMARY
from crnscape.run.batches import escapes_per_job, even_size, missing, write_batches
from crnscape.run.layout import Run
from crnscape.run.publish import refuse_to_overwrite, withdraw_all
from crnscape.run.tasks import stored_model, stored_points

_MAIN_TABLES = ("fixed_points", "eigenvalues", "relaxations", "escapes", "attractors", "sensitivities")


def plan_fixed_points(run: Run, slots: int) -> None:
    """Read the model, at every value of a sweep."""
    from crnscape.readers.load import load_many

    config = run.config
    source, wanted = Path(config.model), config.cases()
    models = load_many(source, [values for _, values in wanted], **config.reading)
    with atomic(run.source) as draft:
        draft.write_bytes(source.read_bytes())
    if checksum(run.source) != run.request["source"]:
        raise InputError("the file changed while it was being read. Run again", source)
    # Publishing checks every name. The likeliest are checked here too, to refuse before the work and not after it.
    refuse_to_overwrite(run, [RECORD, SUMMARY, *(f"{n}.{kind}" for n in _MAIN_TABLES for kind in ("csv", "parquet"))])

    cases, tasks, laws = [], [], {id(model.laws): model.laws for model in models}
    laws_keys = {identity: run.keep("laws", shared) for identity, shared in laws.items()}
    for index, ((label, given), model) in enumerate(zip(wanted, models, strict=True)):
        bare = replace(model, laws=None, name="", warnings=())  # type: ignore[arg-type]
        key = run.keep("model", (laws_keys[id(model.laws)], bare))
        task = {"model": key, "solver": config.solver, "seed": config.seed}
        tasks.append(task | {"key": digest(task), "name": f"{config.prefix(index)}all"})
        values = {name: given[name] if name in given else _default(model, name) for name in config.swept}
        about = {"name": model.name, "warnings": model.warnings, "label": label, "values": values}
        about["volumes"] = list(dict.fromkeys([*config.volume, *map(model.volume_for, config.cell_volume)]))
        cases.append(about | {"model": key, "points": tasks[-1]["key"]})
    write_json(run.cases, cases)
    tasks = missing(run, "fixed_points", tasks)
    size = even_size(len(tasks), slots, rounds=1)
    write_batches(run, "fixed_points", tasks, min(size, config.batch or size))


def plan_escapes(run: Run, slots: int) -> None:
    """One task for each class of symmetric pairs. The plan holds each pair's task, and the permutation from it."""
    from crnscape.network.extinctions import wanted_escapes

    withdraw_all(run)  # not sooner: up to here the input may be refused, and then nothing is to be lost
    config = run.config
    options = digest(asdict(config.escape))
    plan, tasks = [], []
    for index, case in enumerate(read_json(run.cases)):
        if not config.is_sweep and (reason := run.failure(case["points"])):
            sys.exit(f"The search for fixed points failed: {reason}")
        model, portrait = stored_model(run, case["model"]), stored_points(run, case["points"])
        found = wanted_escapes(model, portrait)
        classes: list[tuple[int, Any]] = [(k, None) for k in range(len(found))]
        if config.symmetry and found:
            from crnscape.network.symmetry import pair_classes

            classes = [(k, order.tolist()) for k, order in pair_classes(model, portrait, found)]
        keys = {}
        for k in dict.fromkeys(k for k, _ in classes):
            pair = found[k]
            ends = (portrait[end].q.tobytes() for end in (pair.stable, pair.saddle))
            keys[k] = digest(case["model"], *ends, options)
            name = f"{config.prefix(index)}{pair.stable}_to_{pair.saddle}"
            arguments = {
                "model": case["model"],
                "points": case["points"],
                "pair": [pair.stable, pair.saddle, pair.target],
            }
            tasks.append({"key": keys[k], "name": name, **arguments})
        plan.append([(keys[k], order) for k, order in classes])
    write_json(run.plan("escape"), plan)
    tasks = missing(run, "escape", tasks)
    write_batches(run, "escape", tasks, config.batch or escapes_per_job(len(tasks), slots, config.is_sweep))


def _default(model: Model, name: str) -> float:
    """The value of a parameter that a scenario leaves alone."""
    if name in model.parameters:
        return model.parameters[name]
    species = name.removeprefix("initial.")
    return float(model.initial[model.species.index(species)]) if species in model.species else float("nan")
