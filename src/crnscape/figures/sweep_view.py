"""The tables of a sweep, arranged for drawing: one value's network, and the states along a cut through the values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from crnscape.figures.source import Source, Tables, doubted, ranked_states, with_diagnostics
from crnscape.figures.view import Sizes, View, leading
from crnscape.model.units import Units
from crnscape.network.columns import Caveats
from crnscape.pipeline.config import LABEL, OF_THE_SWEEP

if TYPE_CHECKING:
    from crnscape.model.model import Model

_EVENTS = {  # the kinds of `bifurcations`, in words
    "fold": "fold",
    "stability": "change of stability",
    "coexistence": "change of the most stable state",
    "cycle_end": "end of a cycle",
}
_OF_MODES = {"log_lifetime": "finite_log_lifetime", "log_lifetime_error": "finite_error", "diagnostics": "finite"}


class Event(NamedTuple):
    kind: str
    value: float  # of the parameter
    name: str  # such as "change of stability (Hopf point)"
    diagnostics: Caveats
    branches: tuple[int, ...]  # that take part


@dataclass(frozen=True, eq=False)
class SweepView:
    """Each table has a column `case`, the position of its value in `cases`."""

    source: Source
    units: Units = field(default_factory=Units)
    model: "Model | None" = None  # at the first value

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
        points = self.table("fixed_points", "id")
        # Where branches could not be followed, no two points may be joined.
        return points if "branch" in points else points.assign(branch=np.arange(len(points)))

    @cached_property
    def cycles(self) -> pd.DataFrame:
        """No cycle shares its branch with a fixed point."""
        if "cycles" not in self.source.tables:
            ranges = [f"{end}_{name}" for end in ("min", "max") for name in self.source.species]
            return self.points.iloc[:0].reindex(columns=[*self.points, *ranges, "period"])
        cycles = self.table("cycles", "id")
        branch = cycles["branch"] if "branch" in cycles else pd.Series(np.arange(len(cycles)), cycles.index)
        if branch.isin(self.points["branch"]).any():
            branch = branch + self.points["branch"].max() + 1
        return cycles.assign(branch=branch)

    @cached_property
    def places(self) -> pd.DataFrame:
        """Fixed points and cycles alike: the `branch`, the `period`, and the range of each amount."""
        ranges = {f"{end}_{name}": self.points[f"q_{name}"] for end in ("min", "max") for name in self.source.species}
        points = pd.concat([self.points[["case", "id", "branch"]], pd.DataFrame(ranges)], axis=1)
        return pd.concat([points, self.cycles[[*points, "period"]]], ignore_index=True)

    @cached_property
    def states(self) -> pd.DataFrame:
        """The attractors, with the columns of `places`. Their `label` is their name, if the release gave them one."""
        states = ranked_states(self.table("attractors", "id")).merge(self.places, on=["case", "id"])
        label = "branch " + states["branch"].astype(str)
        return states.assign(
            label=states["name"].mask(states["name"].fillna("") == "", label) if "name" in states else label
        )

    @cached_property
    def escapes(self) -> pd.DataFrame:
        """Extinctions too, with the `branch` and the `label` of the stable state, and the `saddle_branch`."""
        tables = [
            self.table(name, "stable", "saddle") for name in ("escapes", "extinctions") if name in self.source.tables
        ]
        escapes, branch = pd.concat(tables, ignore_index=True), self.places.set_index(["case", "id"])["branch"]
        escapes = escapes.join(self.states.set_index(["case", "id"])[["branch", "label"]], on=["case", "stable"])
        escapes = escapes.join(branch.rename("saddle_branch"), on=["case", "saddle"])
        return escapes.assign(doubted=doubted(escapes))

    @cached_property
    def lifetimes(self) -> pd.DataFrame:
        """Each state's lifetime at the largest size, with its `branch` and `label`. No rows without a size.

        The columns `finite*` have the lifetime of its mode, and the caveats. They are empty without a finite size.
        """
        lives = self.states.iloc[:0][["case", "id", "diagnostics"]].assign(volume=0.0, log_lifetime=0.0)
        if "lifetimes" in self.source.tables:
            lives = self.table("lifetimes", "volume", "id").sort_values("volume", kind="stable")
        lives = lives.drop_duplicates(["case", "id"], keep="last")
        lives = lives.merge(self.states[["case", "id", "branch", "label"]], on=["case", "id"])
        if "modes" in self.source.tables:
            modes = self.table("modes", "volume", "attractor").dropna(subset="attractor")
            modes = modes.astype({"attractor": int}).set_index(["case", "volume", "attractor"])
            lives = lives.join(modes[list(_OF_MODES)].rename(columns=_OF_MODES), on=["case", "volume", "id"])
        lives = lives.reindex(columns=lives.columns.union([*_OF_MODES.values(), "log_lifetime_error"], sort=False))
        return lives.assign(doubted=doubted(lives))

    @property
    def size(self) -> str:
        """That of `lifetimes`, as it was given."""
        return self.size_of(self.lifetimes)

    def size_of(self, rows: pd.DataFrame) -> str:
        """Of rows that have one size at each value. Empty if they have none."""
        # A cell's V is recorded for the first value, and differs at others if a compartment is swept.
        first = rows.nsmallest(1, "case")["volume"].iloc[0]
        return Sizes(self.source.cell_volumes).name(first) if np.isfinite(first) else ""

    def in_time(self, name: str) -> pd.DataFrame:
        """A table of a time course or a first passage, at the largest size. No rows if the run has no such table."""
        if name not in self.source.tables:
            return pd.DataFrame()
        rows = self._with_cases(name)
        rows = rows[~(rows["volume"] < rows.groupby("case")["volume"].transform("max"))]
        return rows.drop_duplicates([key for key in ("case", "time", "species", "name", "condition") if key in rows])

    def curves(self, name: str, cases: pd.DataFrame, free: Sequence[str]) -> pd.DataFrame:
        """The rows of `continuation` or `boundaries` that hold the other parameters as these cases do.

        There are none where nothing could be followed, or in the folder of an earlier release.
        """
        if name not in self.source.tables:
            return pd.DataFrame()
        held = cases.iloc[0][[key for key in self.keys if key != LABEL and key not in free]].dropna()
        return _at(with_diagnostics(self.source.table(name)), held.to_dict())

    @cached_property
    def events(self) -> list[Event]:
        """The rows of `bifurcations`, which only a sweep of one parameter has."""
        if "bifurcations" not in self.source.tables:
            return []
        rows = with_diagnostics(self.source.table("bifurcations")).to_dict("records")
        key = f"param_{self.source.swept[0]}"
        return [Event(row["kind"], row[key], _name(row), row["diagnostics"], _branches(row)) for row in rows]

    def leading_species(self, count: int) -> list[str]:
        """Those that the user named as axes, or else those whose amounts differ most among the stable states."""
        if named := [name for name in self.source.frame.axes if name in self.source.species]:
            return named[:count]
        rows = self.states if len(self.states) else self.places
        species = [name for name in self.source.species if rows[f"max_{name}"].notna().all()]  # a lattice may shrink
        q = np.vstack([rows[[f"{end}_{name}" for name in species]].to_numpy(float) for end in ("min", "max")])
        return [species[k] for k in leading(q, count)]

    @cached_property
    def richest(self) -> dict[str, Any]:
        """The middle one of the values with the most stable states. The network is drawn there, and cuts pass it.

        Of draws only the first of each value counts, which has the constants as they were given.
        """
        config = self.source.config
        cases = self.source.table("networks").iloc[:: config["draws"]] if config.get("vary") else self.cases
        most = cases[cases["attractors"] == cases["attractors"].max()]
        return most.iloc[[len(most) // 2]][self.keys].to_dict("records")[0]

    @property
    def where(self) -> str:
        return place(self.richest)

    def view(self) -> View:
        """The network at the `richest` value."""
        filters = [(key, "==", value) for key, value in self.richest.items()]

        def read(name: str) -> pd.DataFrame:
            return _once(self.source.table(name, filters=filters or None).drop(columns=self.keys), self._repeats)

        names = [name for name in self.source.tables if name not in OF_THE_SWEEP]
        return View(Tables(names, read), self.units, self.source.cell_volumes, self._period, self.source.frame)

    @cached_property
    def _period(self) -> float | None:
        """Of the inputs at the `richest` value. Forcing leaves attractors, and no fixed point."""
        counts = _at(self.cases, self.richest).iloc[0]
        if self.model is None or counts["fixed_points"] or not counts["attractors"]:
            return None
        values = {name: self.richest[f"param_{name}"] for name in self.source.swept}
        return self.model.at({name: value for name, value in values.items() if np.isfinite(value)}).period

    def cut(self, free: Sequence[str]) -> tuple[pd.DataFrame, str]:
        """The cases that differ from the `richest` in these keys alone, and a sentence that says what is held."""
        held = {key: value for key, value in self.richest.items() if key not in free}
        return _at(self.cases, held), f"At {place(held)}." if held else ""

    @cached_property
    def _repeats(self) -> int:
        return len(_at(self.source.table("networks"), self.richest))

    def table(self, name: str, *ids: str) -> pd.DataFrame:
        """With the column `case`, and one row for each case and `ids`."""
        return self._with_cases(name).drop_duplicates(["case", *ids])

    def _with_cases(self, name: str) -> pd.DataFrame:
        return with_diagnostics(self.source.table(name)).merge(self.cases[[*self.keys, "case"]], on=self.keys)


def place(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"scenario “{value}”" if key == LABEL else f"{key.removeprefix('param_')} = {value:.6g}"
        for key, value in values.items()
    )


def within(table: pd.DataFrame, cases: pd.DataFrame) -> pd.DataFrame:
    return table[table["case"].isin(cases["case"])]


def _name(event: Mapping[Any, Any]) -> str:
    return _EVENTS.get(event["kind"], event["kind"]) + (f" ({event['detail']})" if event.get("detail") else "")


def _branches(event: Mapping[Any, Any]) -> tuple[int, ...]:
    return () if pd.isna(event["branches"]) else tuple(map(int, str(event["branches"]).split()))


def _at(cases: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    return cases[np.all([np.full(len(cases), True), *(cases[key] == value for key, value in values.items())], axis=0)]


def _once(rows: pd.DataFrame, repeats: int) -> pd.DataFrame:
    """A value that a sweep lists twice has its rows twice."""
    return rows.iloc[: len(rows) // repeats]
