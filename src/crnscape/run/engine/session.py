"""What the Snakefile asks of Python. Reading the Snakefile writes nothing: a run begins when its jobs are asked for."""

import atexit
import json
import shlex
import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from filelock import BaseFileLock

from crnscape.errors import InputError
from crnscape.files import checksum, read_json
from crnscape.results import RECORD, SUMMARY
from crnscape.run.engine.internals import Engine
from crnscape.run.engine.progress import Progress
from crnscape.run.engine.request import is_spellable, request_of
from crnscape.run.folder import lock
from crnscape.run.folder.layout import Run
from crnscape.run.folder.products import REPORT, certain_tables, possible_tables
from crnscape.run.folder.publish import is_intact, refuse_to_overwrite
from crnscape.run.folder.start import finished_products, prepare
from crnscape.run.jobs.models import Reading
from crnscape.run.jobs.worker import REFUSED
from crnscape.run.launch.server import Server
from crnscape.run.settings.config import EXTRAS

_STORED = ("fixed_points", "escape", "bifurcations", "branches", *EXTRAS)  # rules, and their folders in the store
_UNKNOWN = "each"  # in a dry run or a graph, one job stands for those that a checkpoint has yet to plan


class Session:
    def __init__(self, workflow: Any, config: dict[str, Any], checkpoints: Any) -> None:
        """The arguments are the Snakefile's variables of these names."""
        self._engine, self._checkpoints = Engine(workflow), checkpoints
        try:
            self._request = request_of(self._engine, config)
        except InputError as error:
            _refuse(error)
        self._request.session, self.config, self.out = self, self._request.config, self._request.out
        self.work = Run(self.out, self._request.key).scratch
        self.slots = self._engine.slots
        self.run = Run(self._engine.prefixed(str(self.out)).absolute(), self._request.key)
        self._model = self._engine.prefixed(self.config.model).absolute()
        self._plans: dict[tuple[Path, int], dict[str, list[str]]] = {}
        self._has_begun = self._engine.is_on_a_node
        self._lock: BaseFileLock | None = None
        self._progress = Progress(self.run.folder, Path(self.config.out), self._engine.is_terse)
        if not (self._engine.is_module or self._engine.is_on_a_node):
            self._engine.listen(self._progress)
            config.update(self.config.settings())  # for Snakemake's own report

    @property
    def command(self) -> str:
        """The start of a rule's shell command. `-P` keeps the user's own Python files from shadowing a library."""
        folder = self._engine.prefixed(str(self.out))
        words = shlex.join([sys.executable, "-P", "-m", "crnscape.run", str(folder), self.run.key])
        return "exec " + words.replace("{", "{{").replace("}", "}}")

    def settings(self, *keys: str) -> Callable[[Any], str]:
        """These keys of the config for a rule's `params`, as JSON. By default, all that bear on the tables."""
        every = self.config.settings() | {"model": str(self._model)}
        chosen = {key: every[key] for key in keys} if keys else self.config.decisive() | {"notes": self.config.notes}
        text = json.dumps(chosen)
        return lambda wildcards: text

    def model_file(self, wildcards: Any) -> list[str]:
        """An input function, so that another workflow can make the file. It is its checksum that tells of a change."""
        self._begin()
        return [self.config.model] if is_spellable(self.config.model) else []

    def planned(self, checkpoint: str, jobs: str, pattern: Path) -> Callable[[Any], list[str]]:
        """An input function: a file like `pattern` for each of the `jobs` that the checkpoint plans."""

        def files(wildcards: Any) -> list[str]:
            self._begin()
            names = self._names(getattr(self._checkpoints, checkpoint), checkpoint, jobs.format(**wildcards))
            return [str(pattern).format(batch=name) for name in names]

        return files

    def _names(self, checkpoint: Any, name: str, jobs: str) -> list[str]:
        if not self._engine.is_on_a_node:
            if not self._engine.runs_jobs and not self._engine.has_run(checkpoint):
                return [_UNKNOWN]
            checkpoint.get()
        plan = self.run.scratch / f"{name}.json"
        if (version := (plan, plan.stat().st_mtime_ns)) not in self._plans:
            self._plans[version] = read_json(plan)["jobs"]
        return self._plans[version].get(jobs, [])

    def _begin(self) -> None:
        """Take the folder, and tell Snakemake what in it is not this run's, which dates cannot tell."""
        if self._has_begun:
            return
        self._has_begun = True
        try:
            finished = self._take_folder() if self._engine.runs_jobs else finished_products(self.run, self._model)
        except OSError as error:
            _refuse(InputError(f"results cannot be written here: {error.strerror}", self.config.out))
        except InputError as error:
            _refuse(error)
        if "tables" not in finished:
            self._engine.force(self._engine.prefixed(str(self.work / "model.json")))
        if "figures" not in finished:
            self._engine.force(self._engine.prefixed(str(self.out / REPORT)))

    def _take_folder(self) -> list[str]:
        self._lock = lock.take(self.run.work)
        atexit.register(self.end)  # Snakemake's `onsuccess` is not called in a module, nor if there was nothing to do
        names = [*certain_tables(self.config), *possible_tables(self.config), SUMMARY, RECORD]
        refuse_to_overwrite(self.run, names + [REPORT] * self.config.figures)  # before the work, and not after it
        forced = [kind for kind in _STORED if self._engine.is_forced(kind)]
        finished = [] if forced else finished_products(self.run, self._model)
        prepare(self.run, self.config, finished, self._engine.latency)
        for kind in forced:  # no stored result may stand in for a job that the user asks for
            shutil.rmtree(self.run.store.root / kind, ignore_errors=True)
        if self._request.first:
            reading = Reading.of(self.run, replace(self.config, model=str(self._model)))
            if reading.sha256 == self._request.sha256 and not self.run.store.holds("reading", reading.key):
                self.run.store.put("reading", reading.key, self._request.first)
        self._serve()
        return finished

    def _serve(self) -> None:
        """A cluster's job must do its work in its allocation, and another workflow's jobs are its own affair."""
        server = self._request.server
        if self._engine.is_local and not self._engine.is_module:
            atexit.register((server or Server(self.config)).stop)
        elif server:
            server.stop()

    def end(self) -> int | None:
        """Say the last word, and free the folder. The result is the exit status that the tables call for, if any."""
        if self._lock is None:
            return None
        held, self._lock = self._lock, None
        try:
            if self.run.refusal.exists():
                print(f"Error: {self.run.refusal.read_text(encoding='utf-8')}", file=sys.stderr)
                return REFUSED
            if self._engine.is_module or not is_intact(self.run, "tables", model := checksum(self._model)):
                return None
            self._progress.tables_are_there()
            if is_intact(self.run, "figures", model):
                self._progress.figures_are_there()
            return read_json(self.run.folder / RECORD)["exit_status"]
        finally:
            held.release()


def _refuse(error: InputError) -> NoReturn:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(REFUSED)
