"""Where a run keeps its work. The rules name the files that pass between jobs, all of them under `Run.scratch`."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from crnscape.files import digest, read_json
from crnscape.run.folder.store import Store, encode

WORK = ".crnscape"


@dataclass(frozen=True)
class Run:
    folder: Path  # the results folder
    key: str  # a digest of the settings and of the code

    @cached_property
    def work(self) -> Path:
        return self.folder / WORK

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
    def scratch(self) -> Path:
        """Plans, logs and the outputs of jobs. A run that is resumed makes them afresh, from what the store holds."""
        return self.work / "runs" / self.key

    @cached_property
    def request(self) -> dict[str, Any]:
        """The digest of the `code`, the file system's `latency`, and the `config` for a cluster's nodes."""
        return read_json(self.scratch / "request.json")

    @cached_property
    def refusal(self) -> Path:
        """The message of a job that found the input at fault."""
        return self.scratch / "refusal.txt"

    @cached_property
    def failures(self) -> Path:
        """Why each task crashed, by its key. These are not in the store, so the next run tries them again."""
        return self.scratch / "failures"

    def failure(self, kind: str, key: str) -> str | None:
        """Why a task that has been worked on has no result, or None if it has one."""
        self.store.wait_for(self.store.path(kind, key), note := self.failures / key)
        return note.read_text(encoding="utf-8") if note.exists() else None
