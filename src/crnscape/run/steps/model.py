"""Reading the model, and sharing the values of a sweep out among the jobs that find fixed points."""

from pathlib import Path

from crnscape.errors import InputError
from crnscape.files import atomic, checksum, write_json
from crnscape.results import LABEL
from crnscape.run.folder.layout import Run
from crnscape.run.jobs.batches import Task, chain_length, values_per_job, write_batches
from crnscape.run.jobs.models import Reading, first_model
from crnscape.run.settings.config import Config, Settings
from crnscape.run.settings.scenarios import REMARKS


def step(run: Run, settings: Settings, plan: str, parts: str, slots: str) -> None:
    config = Config(**settings)
    reading = Reading.of(run, config)
    if not run.store.holds("reading", reading.key):
        run.store.put("reading", reading.key, first_model(config))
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
    swept, remarked, labelled = config.swept, config.remarked, config.labelled
    tasks: list[Task] = []
    for index, (scenario, parameters) in enumerate(config.cases()):
        case = {
            "index": index,
            "label": scenario.get(LABEL, "") if labelled else None,
            "remarks": {name: scenario.get(REMARKS, {}).get(name, "") for name in remarked},
            "values": {name: parameters.get(name) for name in swept},
        }
        name = f"value{index}" if config.is_sweep else "all"
        chained = bool(index % line and index % chain)
        tasks.append({"key": str(index), "name": name, "case": case, "parameters": parameters, "chained": chained})
    return tasks
