"""The tables of one network, arranged for drawing and for the summary. This needs no matplotlib."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import inf, isclose, log, nan
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code
from crnscape.figures.source import DAGGER, UNVERIFIED, Source, Tables, having, ranked_states
from crnscape.model.units import DECLARED, Units
from crnscape.network.axes import climb
from crnscape.network.axes import importance as importance
from crnscape.network.axes import largest as largest
from crnscape.network.axes import leading as leading
from crnscape.network.columns import Caveats
from crnscape.pipeline.config import Frame

if TYPE_CHECKING:
    from crnscape.model.model import Model

# Columns of `escapes` that `extinctions`, or an earlier release, may lack.
_OPTIONAL_NUMBERS = (
    *("target", "prefactor", "eom_defect", "delta", "afgd_action", "afgd_iterations"),
    *("hamiltonian_residual", "gradient_residual"),
)
_OPTIONAL_OTHERS = {"prefactor_power": 0.0, "mirror_images": False, "extinction": False}
_NO_UNITS, _NO_FRAME = Units(), Frame()


def species_of(table: pd.DataFrame) -> list[str]:
    """The species for which a table has values."""
    return [name[2:] for name in table if name.startswith("q_") and (table.empty or table[name].notna().any())]


def varying_species(course: pd.DataFrame, count: int, species: Sequence[str]) -> list[str]:
    """Those that vary most in `amounts_over_time`, with time or between runs, in the model's order.

    What is not among the `species`, as a rule's value or an input is not, comes after them, and only if it varies.
    """
    groups = course.groupby("species", sort=False)[["q05", "mean", "q95"]]
    ranges = np.nan_to_num([groups.min().min(axis=1), groups.max().max(axis=1)])
    names = course["species"].unique().tolist()
    is_species, varies = np.isin(names, species), ranges[1] > ranges[0]
    ranked = np.argsort(-(importance(ranges) + 2 * (is_species & varies)), kind="stable")
    kept = [k for k in ranked if is_species[k] or varies[k]] or ranked.tolist()
    return [names[k] for k in sorted(kept[:count])]


def with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def arc_length(points: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])[: len(points)]


def resampled(rows: Array, along: Array, count: int) -> Array:
    """(count, columns): the rows at even steps of `along`."""
    steps = np.linspace(along[0], along[-1], count)
    return np.column_stack([np.interp(steps, along, column) for column in rows.T])


def joined(lines: Sequence[Array]) -> Array:
    """The first two columns of several lines as one line with gaps, which draws far faster than many."""
    return np.concatenate([part for line in lines for part in (line[:, :2], np.full((1, 2), np.nan))])


@dataclass(frozen=True)
class Sizes:
    cells: Mapping[str, float] = field(default_factory=dict)  # the V of each size that was given as "1 fL"

    def cell(self, volume: float) -> str:
        """The real volume as which this V was given, if it was."""
        given = next((cell for cell, size in self.cells.items() if isclose(size, volume, rel_tol=1e-9)), "")
        return "the declared size" if given.lower() == DECLARED else given

    def name(self, volume: float) -> str:
        """Such as "1 fL", or "V = 600"."""
        return self.cell(volume) or (f"V = {volume:g}" if volume < inf else "large V")

    @property
    def header(self) -> str:
        """Of a table's column of sizes."""
        return "size" if self.cells else "V"

    def entry(self, volume: float) -> str:
        """In that column."""
        return self.name(volume) if self.cells else f"{volume:g}"


@dataclass(frozen=True, eq=False)
class EscapeView:
    """An escape: its row of `View.escapes`, and its points. One that is `infinite` or `failed` has none."""

    row: dict[Any, Any]
    q: Array  # (points, species)
    nep: Array  # (points,), above its start
    distance: Array  # (points,), from 0 to 1. Each species counts relative to its largest amount.
    start: str = ""  # the user's name for the state that it leaves

    @property
    def ends(self) -> tuple[int, int]:
        return int(self.row["stable"]), int(self.row["saddle"])

    @property
    def doubted(self) -> bool:
        return self.row["status"] in UNVERIFIED

    @property
    def mark(self) -> str:
        return DAGGER if self.doubted else ""

    @property
    def name(self) -> str:
        return f"{with_unit(str(self.ends[0]), self.start)} → {self.ends[1]}{self.mark}"

    @property
    def climb(self) -> Array:
        """Without the free end of an extinction."""
        return climb(self.q, self.nep) if len(self.q) and self.row["extinction"] else self.q


@dataclass(frozen=True, eq=False)
class Branch:
    """A relaxation."""

    outcome: str
    t: Array
    q: Array


@dataclass(frozen=True, eq=False)
class CycleView:
    """A cycle: its row of `cycles`, and its points over one period."""

    row: dict[Any, Any]
    t: Array  # (points,)
    q: Array  # (points, species)

    @property
    def id(self) -> int:
        return int(self.row["id"])

    @property
    def is_stable(self) -> bool:
        return self.row["unstable_directions"] == 0

    @property
    def is_constant(self) -> bool:
        """As an orbit on a face can be under forcing."""
        return bool(np.ptp(self.q, axis=0).max() <= 1e-9 * np.abs(self.q).max())

    @property
    def mean(self) -> Array:
        """Each amount, averaged over time."""
        return np.asarray(np.trapezoid(self.q, self.t, axis=0) / np.ptp(self.t))


class Estimate(NamedTuple):
    """A time or a share of the tables, in logarithms."""

    logarithm: float
    error: float  # NaN if it is unchecked, as all are in the folders of earlier releases
    caveats: Caveats

    @classmethod
    def of(cls, row: Mapping[Any, Any], column: str) -> "Estimate":
        return cls(float(row[column]), float(row.get(f"{column}_error", nan)), row["diagnostics"])


def log_prefactor(escape: Mapping[Any, Any]) -> float:
    """Of a row of escapes. Earlier releases kept only the prefactor itself."""
    return float(escape.get("log_prefactor", log(escape["prefactor"]) if escape["prefactor"] > 0 else nan))


def class_name(group: Sequence[EscapeView]) -> str:
    if len(group) == 2 and group[0].start and group[0].ends[0] == group[1].ends[0]:
        return f"{group[0].name}, {group[1].ends[1]}{group[1].mark}"
    return ", ".join(r.name for r in group) if len(group) < 3 else f"{group[0].name} and {len(group) - 1} alike"


def alike(a: EscapeView, b: EscapeView) -> bool:
    """Equal heights can be a coincidence, so the ends must be a permutation of each other's too."""
    same_ends = all(np.allclose(np.sort(a.q[k]), np.sort(b.q[k]), atol=1e-3 * np.abs(a.q).max()) for k in (0, -1))
    same_height = np.isclose(a.row["action"], b.row["action"], rtol=1e-6, atol=0)
    return bool(a.row["status"] == b.row["status"] and same_height and same_ends)


class View:
    """Ids count the fixed points first, and then the cycles. Folders of earlier releases lack some tables."""

    def __init__(
        self,
        tables: Tables | Mapping[str, pd.DataFrame],
        units: Units = _NO_UNITS,
        cells: Mapping[str, float] | None = None,
        period: float | None = None,
        frame: Frame = _NO_FRAME,
    ) -> None:
        """`tables` have the names that a run gives them. `cells` has the V of each size that was given as "1 fL".

        `period` is that of the model's inputs, if they repeat. `frame` is what the user asks of the axes.
        """
        self.tables = tables if isinstance(tables, Tables) else Tables(tables, tables.__getitem__)
        self.units, self.sizes, self.period, self.frame = units, Sizes(cells or {}), period, frame
        self._places: dict[str, Any] = {}

    @classmethod
    def of(cls, source: Source, model: "Model") -> "View":
        return cls(Tables(source.tables, source.table), model.units, source.cell_volumes, model.period, source.frame)

    def has(self, table: str) -> bool:
        return table in self.tables and len(self.tables[table]) > 0

    def records(self, table: str) -> list[dict[Any, Any]]:
        """The rows of a table, or none if there is no such table."""
        return self.tables[table].to_dict("records") if self.has(table) else []

    @cached_property
    def species(self) -> list[str]:
        return species_of(self.tables["fixed_points"])

    @cached_property
    def points(self) -> pd.DataFrame:
        """The fixed points. A row's position is its id."""
        return self.tables["fixed_points"].sort_values("id").reset_index(drop=True)

    @cached_property
    def q(self) -> Array:
        return self.coordinates(self.points)

    @cached_property
    def cycles(self) -> dict[int, dict[Any, Any]]:
        """The rows of `cycles`, by id."""
        return {int(row["id"]): row for row in self.records("cycles")}

    @cached_property
    def orbits(self) -> list[CycleView]:
        if not self.cycles:
            return []
        paths = self._paths("cycle")
        t, q, rows = paths["t"].to_numpy(), self.coordinates(paths), paths.groupby("stable").indices
        return [CycleView(row, t[rows[number]], q[rows[number]]) for number, row in self.cycles.items()]

    @cached_property
    def places(self) -> Array:
        """(ids, species): each fixed point, and then the first point of each cycle."""
        return np.vstack([self.q, *(orbit.q[:1] for orbit in self.orbits)])

    def extremes(self, ids: Iterable[int]) -> Array:
        """(rows, species): those of these ids that are fixed points, and both ends of the range of each cycle."""
        rows = [np.empty((0, len(self.species)))]
        for number in ids:
            if cycle := self.cycles.get(number):
                rows.append(np.array([[cycle[f"{end}_{name}"] for name in self.species] for end in ("min", "max")]))
            else:
                rows.append(self.q[[number]])
        return np.vstack(rows)

    def called(self, number: int, point: str = "state") -> str:
        """Such as "cycle 3" or "state 2 (on)". `point` is the word for a fixed point."""
        return f"{'cycle' if number in self.cycles else point} {self.label(number)}"

    def label(self, number: int) -> str:
        """An id, with the user's name for that state if there is one."""
        return with_unit(str(int(number)), self.name(number))

    def name(self, number: int) -> str:
        """The user's name for a state, or nothing."""
        name = self.attractors["name"].get(number) if "name" in self.attractors else None
        return name if isinstance(name, str) else ""

    def any_state_has(self, *codes: Code) -> bool:
        return bool(having(self.attractors, *codes).any())

    @cached_property
    def attractors(self) -> pd.DataFrame:
        return ranked_states(self.tables["attractors"]).set_index("id")

    @cached_property
    def dimension(self) -> int:
        """Of the stoichiometric class."""
        counts = self.tables["multipliers" if self.period else "eigenvalues"]["id"].value_counts()
        return int(counts.max()) if len(counts) else min(len(self.species), 2 if self.cycles else 1)

    @cached_property
    def in_network(self) -> Mask:
        """Which fixed points are stable, non-hyperbolic, or at an end of a relaxation."""
        ends = self.tables["relaxations"][["saddle", "target"]].to_numpy(float, na_value=np.nan)
        linked = self.points["id"].isin([*ends.ravel(), *(route.ends[1] for route in self.routes)])
        return (self.points["kind"].isin(["stable", "nonhyperbolic"]) | linked).to_numpy()

    @cached_property
    def escapes(self) -> list[dict[Any, Any]]:
        """The rows of `escapes` and of `extinctions`, which `is_pair` tells apart. Each has every column."""
        absent = dict.fromkeys(_OPTIONAL_NUMBERS, np.nan) | _OPTIONAL_OTHERS
        pairs = [absent | row | {"is_pair": True} for row in self.records("escapes")]
        return pairs + [absent | row | {"is_pair": False, "extinction": True} for row in self.records("extinctions")]

    @cached_property
    def routes(self) -> list[EscapeView]:
        paths = self._paths("escape")
        q, nep, rows = self.coordinates(paths), paths["nep"].to_numpy(), paths.groupby(["stable", "saddle"]).indices
        # Earlier releases kept no path of an extinction that is no pair.
        escapes = [
            e for e in self.escapes if e["is_pair"] or (e["stable"], e["saddle"]) in rows or e["status"] == "failed"
        ]
        places = [rows.get((escape["stable"], escape["saddle"]), slice(0)) for escape in escapes]
        unit = largest(np.concatenate([self.q, q]))
        lengths = [arc_length(q[at] / unit) for at in places]
        return [
            EscapeView(escape, q[at], nep[at], along / (along.max(initial=0.0) or 1.0), self.name(escape["stable"]))
            for escape, at, along in zip(escapes, places, lengths, strict=True)
        ]

    @cached_property
    def rivals(self) -> list[EscapeView]:
        """The rows of `routes` that are not the least of their pair, each with its `rank` and any points."""
        ranks = self.tables["routes"].groupby(["stable", "saddle"]).cumcount() if self.has("routes") else ()
        paths, found = self._paths("route"), []
        places = paths.groupby(["stable", "saddle", "side"]).indices
        for row, rank in zip(self.records("routes"), ranks, strict=True):
            if rank:
                own = paths.iloc[places.get((row["stable"], row["saddle"], rank), slice(0))]
                along = arc_length((q := self.coordinates(own)) / largest(q))
                distance = along / (along.max(initial=0.0) or 1.0)
                found.append(
                    EscapeView(row | {"rank": rank}, q, own["nep"].to_numpy(), distance, self.name(row["stable"]))
                )
        return found

    @cached_property
    def branches(self) -> list[Branch]:
        paths = self._paths("relaxation")
        q, rows = self.coordinates(paths), paths.groupby(["saddle", "side"]).indices
        listed = self.tables["relaxations"].itertuples()
        t, places = paths["t"].to_numpy(), ((row.outcome, rows.get((row.saddle, row.side), slice(0))) for row in listed)
        return [Branch(outcome, t[at], q[at]) for outcome, at in places]

    @cached_property
    def by_height(self) -> list[EscapeView]:
        """All the escapes, the lowest first, and those without a path last."""
        return [route for group in self.classes for route in group] + [r for r in self.routes if not len(r.q)]

    @cached_property
    def classes(self) -> list[list[EscapeView]]:
        """The escapes that have a path, lowest first. Those of one height and status, as by symmetry, go together."""
        groups: list[list[EscapeView]] = []
        for route in sorted((r for r in self.routes if len(r.q)), key=lambda r: (r.row["status"], r.row["action"])):
            if groups and alike(groups[-1][0], route):
                groups[-1].append(route)
            else:
                groups.append([route])
        return sorted((sorted(group, key=lambda r: r.ends) for group in groups), key=lambda g: g[0].row["action"])

    @cached_property
    def has_common_zero(self) -> bool:
        """Whether every attractor has a finite NEP, so that all escapes can be put on one scale."""
        return bool(np.isfinite(self.attractors["nep"]).all())

    def winds(self, route: EscapeView) -> bool:
        """Whether an escape begins or ends on a cycle, about which it makes many turns."""
        return any(end in self.cycles for end in route.ends)

    def base(self, route: EscapeView) -> float:
        """The NEP at which an escape is drawn to start."""
        return float(self.attractors["nep"][route.ends[0]]) if self.has_common_zero else 0.0

    @cached_property
    def levels(self) -> Array:
        """The NEP at which each id is drawn: for a saddle, the least over its escapes. NaN where unknown."""
        levels = np.full(len(self.points) + len(self.cycles), np.nan)
        levels[self.attractors.index] = self.attractors["nep"] if self.has_common_zero else 0.0
        for route in (route for route in self.routes if len(route.q)):
            levels[route.ends[1]] = np.fmin(levels[route.ends[1]], self.base(route) + route.row["action"])
        return levels

    def coordinates(self, table: pd.DataFrame) -> Array:
        return table[[f"q_{name}" for name in self.species]].to_numpy(float)

    def rows(self, table: str, route: EscapeView) -> pd.DataFrame:
        """The part of a table that belongs to one escape."""
        if table not in self._places:
            self._places[table] = self.tables[table].groupby(["stable", "saddle"]).indices
        return self.tables[table].iloc[self._places[table].get(route.ends, slice(0))]

    def estimate(self, table: str, column: str, **keys: float | None) -> Estimate:
        """From the row with these keys."""
        rows = self.tables[table]
        for key, value in keys.items():
            rows = rows[rows[key] == (nan if value is None else value)]
        return Estimate.of(rows.iloc[0], column) if len(rows) else Estimate(nan, nan, ())

    def _paths(self, kind: str) -> pd.DataFrame:
        paths = self.tables["paths"]
        return paths[paths["kind"] == kind]


class Modes:
    """A mode's id counts from 0 at each volume, and is not the id of its state."""

    def __init__(self, view: View) -> None:
        self._view = view
        self.rows, self.passages = view.records("modes"), view.records("passages")
        self._states = {(row["volume"], row["id"]): _id(row["attractor"]) for row in self.rows}

    def state(self, volume: float, mode: Any) -> int | None:
        """The attractor that a mode belongs to, if any."""
        return self._states.get((volume, _id(mode)))

    def called(self, volume: float, mode: Any) -> str:
        """Such as "mode 1 (state 2)". A passage with no target ends in "extinction"."""
        if pd.isna(mode):
            return "extinction"
        state = self.state(volume, mode)
        return f"mode {int(mode)}" + ("" if state is None else f" ({self._view.called(state)})")

    def estimated_time(self, passage: Mapping[Any, Any]) -> Estimate:
        """The same mean time as `rates` or `lifetimes` has it. NaN for a mode that is no state's."""
        volume = passage["volume"]
        source, target = (self.state(volume, passage[end]) for end in ("source", "target"))
        if pd.isna(passage["target"]):
            return self._view.estimate("lifetimes", "log_survival_time", volume=volume, id=source)
        return self._view.estimate("rates", "log_mean_time", volume=volume, source=source, target=target)

    def estimated_share(self, mode: Mapping[Any, Any]) -> tuple[float, Caveats]:
        """The logarithm of the occupancy of a mode's state. NaN if it has none among the survivors."""
        state = _id(mode["attractor"])
        share, _, caveats = self._view.estimate("occupancy", "log_probability", volume=mode["volume"], id=state)
        return nan if share == -inf and mode["log_probability"] > -inf else share, caveats


def _id(value: Any) -> int | None:
    return None if pd.isna(value) else int(value)
