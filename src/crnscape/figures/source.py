"""What the figures, the summary and the report are made from: the tables of a folder or of a network in memory."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crnscape.arrays import Mask
from crnscape.diagnostics import Code, Diagnostic, Kind, from_cells, has
from crnscape.errors import InputError
from crnscape.network.caveats import FAILED_ESCAPE, NO_EDGE, SEPARATE, UNLISTED
from crnscape.pipeline.config import Frame
from crnscape.results import Results

if TYPE_CHECKING:
    from crnscape.model.model import Model

DAGGER = "†"  # after the name of whatever did not converge, or depends on something that did not
UNVERIFIED = ("unconverged", "failed")
_TIE = 1e-6  # of a state's barrier: an NEP below this counts as 0


@dataclass(frozen=True, eq=False)
class InMemory:
    """Tables that were never written to a folder. `Results` explains each member."""

    solved_model: "Model"
    data: Mapping[str, pd.DataFrame]  # under the names that a run gives them
    complete: bool = True
    solvers: Sequence[str] = ()
    volumes: Sequence[float] = ()
    cell_volumes: Mapping[str, float] = field(default_factory=dict)
    swept: Sequence[str] = ()
    config: Mapping[str, Any] = field(default_factory=dict)  # a run's keys
    diagnostics: Sequence[Diagnostic] = ()

    @property
    def name(self) -> str:
        return self.solved_model.name

    @property
    def species(self) -> Sequence[str]:
        return self.solved_model.species

    @property
    def frame(self) -> Frame:
        return Frame.of(self.config)

    @property
    def tables(self) -> Sequence[str]:
        return list(self.data)

    def table(self, name: str, columns: Sequence[str] | None = None, filters: Any = None) -> pd.DataFrame:
        """`filters` is a list of (column, "==", value), all of which a row must meet."""
        if name not in self.data:
            raise InputError(f"there is no table '{name}'. There are {', '.join(self.data)}")
        rows = self.data[name]
        for column, _, value in filters or ():
            rows = rows[rows[column] == value]
        return (rows if columns is None else rows[list(columns)]).reset_index(drop=True)

    def model(self) -> "Model":
        return self.solved_model


Source = Results | InMemory


class Tables:
    """Tables that are each read when they are first used, and `with_diagnostics`."""

    def __init__(self, names: Iterable[str], read: Callable[[str], pd.DataFrame]) -> None:
        self._names, self._read = list(names), cache(lambda name: with_diagnostics(read(name)))

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._read(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names


def with_diagnostics(table: pd.DataFrame) -> pd.DataFrame:
    """With the column `diagnostics`, which holds those of `caveat` and `caveat_codes` as a tuple."""
    if "caveat" not in table:
        return table
    table = table.copy(deep=False)
    cells = (table[name].to_numpy(object, na_value="") for name in ("caveat", "caveat_codes"))
    table["diagnostics"] = np.fromiter(map(cache(from_cells), *cells), object, len(table))
    return table


def is_sweep(source: Source) -> bool:
    """Whether the tables hold a network for each of several values or scenarios."""
    return "networks" in source.tables


def has_network(source: Source) -> bool:
    """False if steady states were not looked for, as inputs or events leave the model none, or nobody asked."""
    return list(source.solvers) != [""]


def method_name(method: str) -> str:
    """A cell of the column `method` or `checked_by`, in words."""
    return method.replace("_", " ")


def having(table: pd.DataFrame, *codes: Code) -> Mask:
    """The rows that have a caveat of one of these codes."""
    return np.array([has(found, *codes) for found in table["diagnostics"]], dtype=bool)


def doubted(table: pd.DataFrame, least: Kind = Kind.FAILURE) -> Mask:
    """The rows that did not converge or rest on something that did not. Or those with any caveat this grave."""
    found = np.array([any(each.kind <= least for each in row) for row in table["diagnostics"]], dtype=bool)
    return found | table["status"].isin(UNVERIFIED).to_numpy() if "status" in table else found


def ranked_states(attractors: pd.DataFrame) -> pd.DataFrame:
    """With a column `doubted`. Separate pieces each have a zero of their own, so their NEP is made empty."""
    return attractors.assign(nep=attractors["nep"].mask(having(attractors, SEPARATE)), doubted=doubted(attractors))


def why_unranked(caveats: Iterable[Diagnostic]) -> str:
    """The reason that a state's NEP is unknown, to follow a clause that says so."""
    reasons = [each for each in caveats if each.code in (FAILED_ESCAPE, NO_EDGE, UNLISTED, SEPARATE)]
    return f": {reasons[0]}" if reasons else ""


def most_stable(states: pd.DataFrame) -> pd.Series:
    """Which rows have the least NEP. Several do where they tie, as by symmetry."""
    return states["nep"] <= _TIE * states["barrier"].where(np.isfinite(states["barrier"]), 0.0)
