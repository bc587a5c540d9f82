"""The results folder: where a run keeps its work, what of it is there already, and how its files are published.

A receipt lists the files of a product, which is "tables" or "figures", with their checksums. It is written before they
are, so whatever is in no receipt is the user's, and is never touched.
"""

import os
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import crnscape
from crnscape.errors import InputError
from crnscape.files import atomic, checksum, digest, read_json, write_json, write_text
from crnscape.pipeline.config import AT_A_VOLUME, EXTRAS, OF_THE_DRAWS, Config
from crnscape.results import PARQUET_ONLY, RECORD
from crnscape.run.store import Store, encode

if TYPE_CHECKING:
    from crnscape.model.model import Model

WORK = ".crnscape"
REPORT = "report.html"
REFUSED = 2  # the exit status for bad input
REFUSAL_MARK = "The input was refused."  # the last line of such a job's log
_ALWAYS = "fixed_points eigenvalues cycles multipliers relaxations escapes extinctions routes attractors sensitivities"
_NO_NUMERICS = ("figures", "report", "paper", "api", "fitting")  # packages that no stored result depends on
# One copy of a receipt travels with the results, and the other stands in if that one is damaged.
_PLACES = ("record/files", f"{WORK}/receipts")


class Run:
    def __init__(self, folder: Path, key: str) -> None:
        """`folder` is the results folder, and `key` a digest of the settings and of the code."""
        self.folder, self.key, self.work = folder, key, folder / WORK
        # Plans, logs and the outputs of jobs. A run that is resumed makes them afresh, from what the store holds.
        self.scratch = self.work / "runs" / key
        self.refusal = self.scratch / "refusal.txt"  # the message of a job that found the input at fault
        # Why each task crashed, by its key. These are not in the store, so the next run tries them again.
        self.failures = self.scratch / "failures"

    @cached_property
    def store(self) -> Store:
        """Results of tasks, which outlive the run that computed them."""
        return Store(self.work / "store", self.request["latency"])

    def name_of(self, value: Any) -> str:
        """A digest of a value and of the code. The key of every task descends from one."""
        return digest(self.request["code"], encode(value))

    def keep(self, kind: str, value: Any) -> str:
        key = self.name_of(value)
        if not self.store.holds(kind, key):
            self.store.put(kind, key, value)
        return key

    @cached_property
    def request(self) -> dict[str, Any]:
        """The digest of the `code`, the file system's `latency`, and the `config` for a cluster's nodes."""
        return read_json(self.scratch / "request.json")

    def refuse(self, error: InputError) -> NoReturn:
        """End a job that finds the input at fault, and with it the run."""
        write_text(self.refusal, str(error))
        print(error, REFUSAL_MARK, sep="\n", file=sys.stderr)
        sys.exit(REFUSED)

    def failure(self, kind: str, key: str) -> str | None:
        """Why a task that has been worked on has no result, or None if it has one."""
        note = self.failures / key
        if self.store.patience:
            self.store.wait_for(self.store.path(kind, key), note)
        return note.read_text(encoding="utf-8") if note.exists() else None


@dataclass(frozen=True)
class Reading:
    """A model's file and how to read it, as the rule `model` records them."""

    run: Run
    file: str  # a copy in the results folder, as the user's may change while the run goes on
    sha256: str
    options: dict[str, Any]  # the keywords of `crnscape.load`
    first: dict[str, float]  # the parameters that are set in a single run, or at the first value of a sweep

    @classmethod
    def of(cls, run: Run, config: Config) -> "Reading":
        """The copy outlives the run, as the record's copy, which a new run withdraws, may have been the only one."""
        file = Path(config.model)
        sha256 = checksum(file) or ""
        return cls(run, f"{WORK}/models/{sha256[:12]}/{file.name}", sha256, config.reading, config.first)

    @classmethod
    def open(cls, run: Run, path: str) -> "Reading":
        return cls(run, **read_json(Path(path))["reading"])

    @property
    def key(self) -> str:
        """Under which the store holds the first model. Reading SBML takes a second, and several jobs need it."""
        return digest(self.run.request["code"], Path(self.file).name, self.sha256, self.options, self.first)

    @cached_property
    def _build(self) -> Callable[[Mapping[str, float]], "Model"]:
        from crnscape.readers.load import loader  # with NumPy, which planning can do without

        return loader(self.run.folder / self.file, **self.options)

    def varied(self, values: Mapping[str, float]) -> "Model":
        """The model at any `values` of all the swept parameters."""
        return self._build({**self.first, **values})

    def at(self, parameters: Mapping[str, float]) -> "Model":
        if parameters == self.first and self.run.store.holds("reading", self.key):
            return self.run.store.get("reading", self.key)
        try:
            return self._build(parameters)
        except InputError as error:  # which would name the copy
            raise InputError(error.cause, Path(self.file).name, error.line) from None


def certain_tables(config: Config) -> list[str]:
    """The files that the settings foretell. Snakemake can be asked for each by name."""
    names = [*_ALWAYS.split(), *PARQUET_ONLY]
    if config.volume or config.cell_volume:
        names += AT_A_VOLUME
    if config.is_sweep:
        names += ["networks", "bifurcations"] if len(config.swept) == 1 else ["networks"]
        names += ["continuation"] if config.sweep or len(config.swept) == 1 else []
        names += ["boundaries"] if len(config.sweep) > 1 else []
    if config.vary:
        names += OF_THE_DRAWS
    return _files(names)


def possible_tables(config: Config) -> list[str]:
    """A model may have none of these: there is no landscape under periodic forcing."""
    return _files(name for kind in config.extras for name in EXTRAS[kind])


def _files(tables: Iterable[str]) -> list[str]:
    names = list(tables)
    return [f"{name}.csv" for name in names if name not in PARQUET_ONLY] + [f"{name}.parquet" for name in names]


def key_of(config: Config) -> str:
    """The model's file has no part in the key, as another workflow may have yet to make it."""
    return digest(config.decisive(), config.notes, *code_digests())


@cache
def code_digests() -> tuple[str, str]:
    """Of the numerics, and of the rest. No result may outlive its code, whether or not the version has changed."""
    from importlib.metadata import version  # slow to import, and no job needs it

    package = Path(crnscape.__file__).parent
    numerics: list[bytes] = []
    rest: list[bytes] = []
    for path in sorted(path for path in package.rglob("*.*") if path.suffix in (".py", ".c", ".h")):
        (rest if path.relative_to(package).parts[0] in _NO_NUMERICS else numerics).append(path.read_bytes())
    return digest(version("crnscape"), *numerics), digest(*rest)


def finished_products(run: Run, model_file: Path) -> list[str]:
    """Those that stand in the folder as this run would write them. This changes nothing."""
    model = checksum(model_file)
    if not _plans_are_whole(run) or any(run.failures.glob("*")) or not is_intact(run, "tables", model):
        return []
    return ["tables", "figures"] if is_intact(run, "figures", model) else ["tables"]


def _plans_are_whole(run: Run) -> bool:
    try:
        return len([read_json(plan) for plan in run.scratch.glob("*.json")]) > 1  # the request, and more
    except ValueError:
        return False


def prepare(run: Run, config: Config, finished: list[str], latency: float) -> None:
    """Clear away what an unfinished run left. The store keeps its results, and the folder its last tables."""
    run.refusal.unlink(missing_ok=True)
    if not finished:
        shutil.rmtree(run.scratch, ignore_errors=True)
    elif "figures" not in finished:
        withdraw(run, "figures")
    request = {"config": config.settings() | {"notes": config.notes}, "code": code_digests()[0], "latency": latency}
    write_json(run.scratch / "request.json", request, compact=True)
    write_text(run.work / "current", run.key)


def publish(run: Run, product: str, staged: Path, model: str) -> None:
    """`staged` holds the product's files, and `model` is the checksum of the model's file."""
    names = [path.relative_to(staged).as_posix() for path in staged.rglob("[!.]*") if path.is_file()]
    names.sort(key=lambda name: (name == RECORD, name))  # the record says that the folder is complete
    refuse_to_overwrite(run, names)
    withdraw(run, product)
    receipt = {"run": run.key, "model": model, "sha256": {name: checksum(staged / name) for name in names}}
    for place in _PLACES:
        write_json(run.folder / place / f"{product}.json", receipt)
    for name in names:
        with atomic(run.work / "draft") as draft:
            try:
                os.link(staged / name, draft)
            except OSError:  # a file system without hard links
                shutil.copyfile(staged / name, draft)
        (run.folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(run.work / "draft", run.folder / name)


def refuse_to_overwrite(run: Run, names: Iterable[str]) -> None:
    ours = {name for receipt in receipts(run).values() for name in receipt["sha256"]}
    for name in names:
        in_the_way = [run.folder / name] if name not in ours and os.path.lexists(run.folder / name) else []
        in_the_way += [run.folder / parent for parent in Path(name).parents if (run.folder / parent).is_file()]
        if in_the_way:
            cause = "crnscape did not write this file, and will not overwrite it. Move it, or choose another folder"
            raise InputError(cause, in_the_way[0].absolute())


def withdraw(run: Run, product: str) -> None:
    """Remove a product's files. One that has changed may hold someone's edits, and is set aside instead."""
    files = receipts(run).get(product, {"sha256": {}})["sha256"]
    for name, written in reversed(files.items()):
        path = run.folder / name
        found = checksum(path)
        if found == written:
            path.unlink()
        elif found is not None:
            kept = run.work / "set-aside" / f"{path.name}.{found[:8]}"
            kept.parent.mkdir(exist_ok=True)
            shutil.move(path, kept)
            print(f"{name} had changed since it was written. It is kept as {kept.absolute()}", flush=True)
        for parent in Path(name).parents[:-1]:
            with suppress(OSError):
                (run.folder / parent).rmdir()
    for place in _PLACES:
        (run.folder / place / f"{product}.json").unlink(missing_ok=True)


def withdraw_all(run: Run) -> None:
    """Leave nothing of an earlier run to be taken for a result of this one."""
    for product in receipts(run):
        withdraw(run, product)
    for scratch in run.scratch.parent.iterdir():
        if scratch != run.scratch:
            shutil.rmtree(scratch, ignore_errors=True)


def is_intact(run: Run, product: str, model: str | None) -> bool:
    """Whether this run has published the product for that model, and every file is still as it was written."""
    receipt = receipts(run).get(product)
    if receipt is None or (receipt["run"], receipt.get("model")) != (run.key, model):
        return False
    return all(checksum(run.folder / name) == written for name, written in receipt["sha256"].items())


def receipts(run: Run) -> dict[str, dict[str, Any]]:
    found = {}
    for path in (path for place in _PLACES for path in sorted((run.folder / place).glob("[!.]*.json"))):
        with suppress(ValueError, KeyError, TypeError):
            receipt = read_json(path)
            inside = all(not Path(name).is_absolute() and ".." not in Path(name).parts for name in receipt["sha256"])
            if inside and receipt["run"]:
                found[path.stem] = receipt
    return found
