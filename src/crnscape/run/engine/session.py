"""What the Snakefile asks of Python. Reading the Snakefile writes nothing: a run begins when its jobs are asked for."""

import atexit
import json
import shlex
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

from filelock import BaseFileLock

from crnscape.errors import InputError
from crnscape.files import checksum, read_json
from crnscape.model.model import Model
from crnscape.pipeline.config import EXTRAS, Config
from crnscape.pipeline.settings import Document, read_yaml, resolve
from crnscape.readers.load import locate
from crnscape.results import RECORD, SUMMARY
from crnscape.run import folder, lock
from crnscape.run.engine.internals import Engine
from crnscape.run.engine.progress import Progress
from crnscape.run.folder import REFUSED, REPORT, WORK, Reading, Run, is_intact, key_of
from crnscape.run.launch.server import Server

HANDED = "crnscape_run"  # the config key by which `crnscape run` names its request, in a folder that is the workdir
PLATFORM = sys.platform
_DEFAULT_CONFIG = Path("config/config.yaml")
_STORED = ("fixed_points", "escape", "carry", "carry_checked", "bifurcations", *EXTRAS)  # rules with a stored result
_UNKNOWN = "each"  # in a dry run or a graph, one job stands for those that a checkpoint has yet to plan


@dataclass
class Request:
    """Which run a Snakemake process has been asked for: by the command, by config files, or by another workflow."""

    config: Config
    key: str
    out: Path = Path()  # the results folder, as the rules spell it
    first: Model | None = None  # if the command has read the model already
    sha256: str | None = None  # of the file that it read
    server: Server | None = None  # if the command has started it already
    session: "Session | None" = None  # for the command to ask how it went


FROM_THE_COMMAND: dict[str, Request] = {}


class Session:
    def __init__(self, workflow: Any, config: dict[str, Any], checkpoints: Any) -> None:
        """The arguments are the Snakefile's variables of these names."""
        self._engine, self._checkpoints = Engine(workflow), checkpoints
        try:
            self._request = _request_of(self._engine, config)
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
        out = self._engine.prefixed(str(self.out))
        words = shlex.join([sys.executable, "-P", "-m", "crnscape.run", str(out), self.run.key])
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
        return [self.config.model] if _is_spellable(self.config.model) else []

    def planned(self, checkpoint: str, jobs: str, pattern: Path) -> Callable[[Any], list[str]]:
        """An input function: a file like `pattern` for each of the `jobs` that the checkpoint plans."""

        def files(wildcards: Any) -> list[str]:
            self._begin()
            names = self._names(getattr(self._checkpoints, checkpoint), checkpoint, jobs.format(**wildcards))
            return [str(pattern).format(batch=name) for name in names]

        return files

    def spare_cores(self, checkpoint: str, jobs: str, most: int) -> Callable[[Any], int]:
        """A rule's `threads`: an even share of this machine's cores for each of these jobs, or 1 on a cluster."""

        def threads(wildcards: Any) -> int:
            if not self._engine.is_local or self._engine.is_on_a_node:
                return 1
            count = len(self._names(getattr(self._checkpoints, checkpoint), checkpoint, jobs))
            return max(1, min(most, self.slots // max(count, 1)))

        return threads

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
            runs_jobs = self._engine.runs_jobs
            finished = self._take_folder() if runs_jobs else folder.finished_products(self.run, self._model)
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
        names = [*folder.certain_tables(self.config), *folder.possible_tables(self.config), SUMMARY, RECORD]
        folder.refuse_to_overwrite(self.run, [*names, REPORT] if self.config.figures else names)  # before the work
        forced = [kind for kind in _STORED if self._engine.is_forced(kind)]
        finished = [] if forced else folder.finished_products(self.run, self._model)
        folder.prepare(self.run, self.config, finished, self._engine.latency)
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
            self.release()

    def release(self) -> None:
        held, self._lock = self._lock, None
        if held:
            held.release()

    @property
    def may_have_submitted(self) -> bool:
        """Whether there may be jobs on a cluster, which would outlive this process."""
        return self._lock is not None and not self._engine.is_local


def check_platform() -> None:
    if PLATFORM not in ("linux", "darwin"):
        raise InputError(
            f"the workflow needs Linux or macOS, and this is {PLATFORM}. On Windows, install and run crnscape in WSL"
        )


def _is_spellable(path: str) -> bool:
    """Whether a rule can name it. Snakemake reads {name} as a wildcard, and <name> as a path variable."""
    return not set(path) & set("{}<>")


def _request_of(engine: Engine, given: dict[str, Any]) -> Request:
    """`given` is the Snakefile's `config`."""
    check_platform()
    if HANDED in given:
        return FROM_THE_COMMAND.get(given[HANDED]) or _joined(Path(), Path(), given[HANDED].removeprefix("key-"))
    if engine.is_module:
        config = resolve([Document(given)], _made_elsewhere)
    else:
        files, flags, alone = engine.given_config()
        if _DEFAULT_CONFIG.exists() and not alone:
            files.insert(0, _DEFAULT_CONFIG)
        config = resolve([*map(read_yaml, files), Document(flags)])
    if not _is_spellable(config.out):
        raise InputError("out: Snakemake reads {...} and <...> as variables. Use `crnscape run`, or another folder")
    out = Path(config.out).expanduser()
    if engine.is_on_a_node and (current := engine.prefixed(str(out)) / WORK / "current").exists():
        return _joined(out, current.parent.parent, current.read_text())
    return Request(config, key_of(config), out)


def _joined(out: Path, results: Path, key: str) -> Request:
    """A node takes the settings that the run began with, as their files may have been edited since."""
    return Request(Config.from_settings(read_json(Run(results, key).scratch / "request.json")["config"]), key, out)


def _made_elsewhere(name: str) -> Path:
    """A rule of the other workflow may have yet to make the file, and knows it only as it is spelt."""
    try:
        return locate(name)
    except InputError:
        if not Path(name).suffix:
            raise
        return Path(name)


def _refuse(error: InputError) -> NoReturn:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(REFUSED)
