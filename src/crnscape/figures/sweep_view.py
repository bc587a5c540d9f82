"""The tables of a sweep, arranged for drawing: one value's network, and the states along a cut through the values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from crnscape.figures import style
from crnscape.figures.source import Source
from crnscape.figures.view import UNVERIFIED, View, leading, ranked_states
from crnscape.model.units import Units
from crnscape.run.config import LABEL

_COLOURED = 12  # stable branches that get a look of their own


@dataclass(frozen=True, eq=False)
class Sweep:
    """Each table has a column `case`, the position of its value in `cases`."""

    source: Source
    units: Units = field(default_factory=Units)

    @cached_property
    def keys(self) -> list[str]:
        return [name for name in self.source.table("networks") if name == LABEL or name.startswith("param_")]

    @cached_property
    def cases(self) -> pd.DataFrame:
        """The table `networks`."""
        cases = self.source.table("networks").drop_duplicates(self.keys).reset_index(drop=True)
        return cases.assign(case=cases.index)

    @cached_property
    def points(self) -> pd.DataFrame:
        points = self._table("fixed_points", "id")
        # Where branches could not be followed, no two points may be joined.
        return points if "branch" in points else points.assign(branch=np.arange(len(points)))

    @cached_property
    def states(self) -> pd.DataFrame:
        """The attractors, with their coordinates and branches."""
        states = ranked_states(self._table("attractors", "id"))
        return states.merge(self.points.drop(columns=self.keys), on=["case", "id"])

    @cached_property
    def escapes(self) -> pd.DataFrame:
        """With the `branch` of the stable state, and the `saddle_branch`."""
        escapes, branch = self._table("escapes", "stable", "saddle"), self.points.set_index(["case", "id"])["branch"]
        escapes = escapes.join(branch, on=["case", "stable"]).join(
            branch.rename("saddle_branch"), on=["case", "saddle"]
        )
        return escapes.assign(doubted=escapes["status"].isin(UNVERIFIED))

    def leading_species(self, count: int) -> list[str]:
        """Those whose amounts differ most among the stable states."""
        species = self.source.species
        q = (self.states if len(self.states) else self.points)[[f"q_{name}" for name in species]].to_numpy()
        return [species[k] for k in leading(q, count)]

    @cached_property
    def _stable_branches(self) -> list[int]:
        return sorted(set(self.states["branch"]))

    def look(self, branch: int) -> style.Style:
        """A stable branch has the same colour and marker in every figure."""
        if len(self._stable_branches) > _COLOURED:
            return {"color": style.BLUE, "marker": "o", "label": "stable state"}
        return style.series(self._stable_branches.index(branch)) | {"label": f"stable branch {branch}"}

    @cached_property
    def richest(self) -> dict[str, Any]:
        """The middle one of the values with the most stable states. The network is drawn there, and cuts pass it."""
        most = self.cases[self.cases["attractors"] == self.cases["attractors"].max()]
        return most.iloc[[len(most) // 2]][self.keys].to_dict("records")[0]

    def view(self) -> View:
        """The network at the `richest` value."""
        filters = [(key, "==", value) for key, value in self.richest.items()]
        names = [name for name in self.source.tables if name != "bifurcations"]
        tables = {name: self.source.table(name, filters=filters).drop(columns=self.keys) for name in names}
        return View({name: _once(rows, self._repeats) for name, rows in tables.items()}, self.units)

    def cut(self, free: Sequence[str]) -> tuple[pd.DataFrame, str]:
        """The cases that differ from the `richest` in these keys alone, and a sentence that says what is held."""
        held = {key: value for key, value in self.richest.items() if key not in free}
        return _at(self.cases, held), f"At {place(held)}." if held else ""

    @cached_property
    def _repeats(self) -> int:
        return len(_at(self.source.table("networks"), self.richest))

    def _table(self, name: str, *ids: str) -> pd.DataFrame:
        rows = self.source.table(name).merge(self.cases[[*self.keys, "case"]], on=self.keys)
        return rows.drop_duplicates(["case", *ids])


def place(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"scenario “{value}”" if key == LABEL else f"{key.removeprefix('param_')} = {value:.6g}"
        for key, value in values.items()
    )


def within(table: pd.DataFrame, cases: pd.DataFrame) -> pd.DataFrame:
    return table[table["case"].isin(cases["case"])]


def _at(cases: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    return cases[np.all([np.full(len(cases), True), *(cases[key] == value for key, value in values.items())], axis=0)]


def _once(rows: pd.DataFrame, repeats: int) -> pd.DataFrame:
    """A value that a sweep lists twice has its rows twice."""
    return rows.iloc[: len(rows) // repeats]
