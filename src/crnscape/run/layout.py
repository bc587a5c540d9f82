"""Where a run keeps its work. Snakemake tracks these paths; only `publish` writes outside them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from crnscape.files import digest, read_json
from crnscape.run.settings.config import Config
from crnscape.run.store import Store, encode

WORK = ".crnscape"


@dataclass(frozen=True)
class Run:
    folder: Path  # the results folder
    key: str  # a digest of the model's file, the settings and the code

    @property
    def work(self) -> Path:
        return self.folder / WORK

    @property
    def store(self) -> Store:
        """Results of tasks, which outlive the run that computed them."""
        return Store(self.work / "store")

    def keep(self, kind: str, value: Any) -> str:
        """Store a value under a digest of itself and of the code, from which the keys of tasks descend."""
        key = digest(self.request["code"], *encode(value))
        if not self.store.holds(kind, key):
            self.store.put(kind, key, value)
        return key

    @property
    def scratch(self) -> Path:
        """Plans, logs and markers. A run that is resumed starts them afresh, from what the store holds."""
        return self.work / "runs" / self.key

    @cached_property
    def request(self) -> dict[str, Any]:
        """The resolved `config`, and digests of the `code` and of the model's `source`."""
        return read_json(self.scratch / "request.json")

    @cached_property
    def config(self) -> Config:
        return Config.from_settings(self.request["config"])

    @property
    def source(self) -> Path:
        """A copy of the model's file as it was read. It is kept, as the record's copy may have been the only one."""
        return self.work / "models" / self.request["source"][:12] / Path(self.config.model).name

    @property
    def cases(self) -> Path:
        """One entry for each network: the one of a single run, or one for each value of a sweep."""
        return self.scratch / "cases.json"

    @property
    def refusal(self) -> Path:
        """The message of a job that found the input at fault."""
        return self.scratch / "refusal.txt"

    def plan(self, kind: str) -> Path:
        """For each case, the keys of its tasks of one kind."""
        return self.scratch / f"{kind}.json"

    def batches(self, kind: str) -> Path:
        """A folder with a list of tasks for each job."""
        return self.scratch / "batches" / kind

    def done(self, kind: str, batch: str) -> Path:
        return self.scratch / "done" / kind / batch

    @property
    def failures(self) -> Path:
        """Why each task crashed, by its key. These are not in the store, so the next run tries them again."""
        return self.scratch / "failures"

    def failure(self, key: str) -> str | None:
        note = self.failures / key
        return note.read_text(encoding="utf-8") if note.exists() else None

    def log(self, name: str) -> Path:
        return self.scratch / "logs" / f"{name}.log"

    def staged(self, product: str) -> Path:
        """A product's files, such as the tables or the figures, laid out as they will be in the results folder."""
        return self.scratch / "staged" / product

    def published(self, product: str) -> Path:
        return self.scratch / "published" / product
