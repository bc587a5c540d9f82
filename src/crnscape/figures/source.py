"""What the figures, the summary and the report are made from: a results folder, or a network in memory."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from crnscape.errors import InputError

if TYPE_CHECKING:
    from crnscape.model.model import Model


class Source(Protocol):
    """The tables of a run, and what is known about them. `crnscape.results.Results` explains each member."""

    @property
    def name(self) -> str: ...
    @property
    def species(self) -> Sequence[str]: ...
    @property
    def swept(self) -> Sequence[str]: ...
    @property
    def tables(self) -> Sequence[str]: ...
    @property
    def config(self) -> Mapping[str, Any]: ...
    @property
    def solvers(self) -> Sequence[str]: ...
    @property
    def complete(self) -> bool: ...
    @property
    def doubts(self) -> Sequence[str]: ...

    def table(self, name: str, columns: Sequence[str] | None = None, filters: Any = None) -> pd.DataFrame:
        """`filters` is a list of (column, "==", value), all of which a row must meet."""

    def model(self) -> "Model": ...


@dataclass(frozen=True, eq=False)
class InMemory:
    """A `Source` for tables that were never written to a folder."""

    solved_model: "Model"
    frames: Mapping[str, pd.DataFrame]  # under the names that a run gives them
    doubts: Sequence[str] = ()
    leading: Sequence[str] = ()
    complete: bool = True
    solvers: Sequence[str] = ()
    volumes: Sequence[float] = ()
    cell_volumes: Mapping[str, float] = field(default_factory=dict)
    swept: Sequence[str] = ()
    config: Mapping[str, Any] = field(default_factory=dict)  # of a run's keys, `set`, `sweep` and `scenarios` are read

    @property
    def name(self) -> str:
        return self.solved_model.name

    @property
    def species(self) -> Sequence[str]:
        return self.solved_model.species

    @property
    def tables(self) -> Sequence[str]:
        return list(self.frames)

    def table(self, name: str, columns: Sequence[str] | None = None, filters: Any = None) -> pd.DataFrame:
        if name not in self.frames:
            raise InputError(f"there is no table '{name}'. There are {', '.join(self.frames)}")
        rows = self.frames[name]
        for column, _, value in filters or ():
            rows = rows[rows[column] == value]
        return (rows if columns is None else rows[list(columns)]).reset_index(drop=True)

    def model(self) -> "Model":
        return self.solved_model


class Tables(Mapping[str, pd.DataFrame]):
    """A source's tables, each read when it is first used."""

    def __init__(self, source: Source) -> None:
        self._source, self._read = source, dict[str, pd.DataFrame]()

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self:
            raise KeyError(name)
        if name not in self._read:
            self._read[name] = self._source.table(name)
        return self._read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._source.tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._source.tables)

    def __len__(self) -> int:
        return len(self._source.tables)


def is_sweep(source: Source) -> bool:
    """Whether the tables hold a network for each of several values or scenarios."""
    return "networks" in source.tables
