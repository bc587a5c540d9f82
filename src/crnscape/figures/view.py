"""The tables of one network, arranged for drawing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from crnscape.arrays import Array, Mask
from crnscape.figures.labels import arc_length
from crnscape.figures.style import DAGGER

UNVERIFIED = ("unconverged", "failed")


@dataclass(frozen=True, eq=False)
class Route:
    """An escape: its row of `escapes`, and its points. One that is `infinite` or `failed` has none."""

    row: dict[Any, Any]
    q: Array  # (points, species)
    nep: Array  # (points,), above its start

    @property
    def ends(self) -> tuple[int, int]:
        return int(self.row["stable"]), int(self.row["saddle"])

    @property
    def doubted(self) -> bool:
        return self.row["status"] in UNVERIFIED

    @property
    def name(self) -> str:
        return "{} → {}".format(*self.ends) + DAGGER * self.doubted

    @cached_property
    def distance(self) -> Array:
        """From 0 to 1 along the path. Each species counts in proportion to its largest amount there."""
        along = arc_length(self.q / np.abs(self.q).max(axis=0, initial=np.finfo(float).tiny))
        return along / (along.max(initial=0.0) or 1.0)


@dataclass(frozen=True, eq=False)
class Branch:
    """A relaxation."""

    outcome: str
    q: Array


@dataclass(frozen=True, eq=False)
class View:
    tables: Mapping[str, pd.DataFrame]  # under the names that a run gives them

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
    def attractors(self) -> pd.DataFrame:
        table = self.tables["attractors"]
        return table.assign(doubted=doubted(table)).set_index("id")

    @cached_property
    def dimension(self) -> int:
        """Of the stoichiometric class."""
        counts = self.tables["eigenvalues"]["id"].value_counts()
        return int(counts.max()) if len(counts) else min(len(self.species), 1)

    @cached_property
    def in_network(self) -> Mask:
        """Which fixed points are stable, non-hyperbolic, or at an end of a relaxation."""
        ends = self.tables["relaxations"][["saddle", "target"]].to_numpy(float, na_value=np.nan)
        return (self.points["kind"].isin(["stable", "nonhyperbolic"]) | self.points["id"].isin(ends.ravel())).to_numpy()

    @cached_property
    def routes(self) -> list[Route]:
        paths = self.tables["paths"].query("kind == 'escape'")
        q, nep, rows = self.coordinates(paths), paths["nep"].to_numpy(), paths.groupby(["stable", "saddle"]).indices
        escapes = self.tables["escapes"].to_dict("records")
        places = [rows.get((escape["stable"], escape["saddle"]), slice(0)) for escape in escapes]
        return [Route(escape, q[at], nep[at]) for escape, at in zip(escapes, places, strict=True)]

    @cached_property
    def branches(self) -> list[Branch]:
        paths = self.tables["paths"].query("kind == 'relaxation'")
        q, rows = self.coordinates(paths), paths.groupby(["saddle", "side"]).indices
        listed = self.tables["relaxations"].itertuples()
        return [Branch(row.outcome, q[rows.get((row.saddle, row.side), slice(0))]) for row in listed]

    @cached_property
    def classes(self) -> list[list[Route]]:
        """The escapes that have a path, lowest first. Those of one height and status, as by symmetry, go together."""
        groups: list[list[Route]] = []
        for route in sorted((r for r in self.routes if len(r.q)), key=lambda r: (r.row["status"], r.row["action"])):
            if groups and _alike(groups[-1][0], route):
                groups[-1].append(route)
            else:
                groups.append([route])
        return sorted((sorted(group, key=lambda r: r.ends) for group in groups), key=lambda g: g[0].row["action"])

    @cached_property
    def has_common_zero(self) -> bool:
        """Whether every attractor has a finite NEP, so that all escapes can be put on one scale."""
        return bool(np.isfinite(self.attractors["nep"]).all())

    def base(self, route: Route) -> float:
        """The NEP at which an escape is drawn to start."""
        return float(self.attractors["nep"][route.ends[0]]) if self.has_common_zero else 0.0

    @cached_property
    def levels(self) -> Array:
        """The NEP at which each fixed point is drawn: for a saddle, the least over its escapes. NaN where unknown."""
        levels = np.full(len(self.points), np.nan)
        levels[self.attractors.index] = self.attractors["nep"] if self.has_common_zero else 0.0
        for route in (route for route in self.routes if len(route.q)):
            levels[route.ends[1]] = np.fmin(levels[route.ends[1]], self.base(route) + route.row["action"])
        return levels

    def coordinates(self, table: pd.DataFrame) -> Array:
        return table[[f"q_{name}" for name in self.species]].to_numpy(float)

    def rows(self, table: str, route: Route) -> pd.DataFrame:
        """The part of a table that belongs to one escape."""
        rows = self.tables[table]
        return rows[(rows["stable"].to_numpy() == route.ends[0]) & (rows["saddle"].to_numpy() == route.ends[1])]


def species_of(table: pd.DataFrame) -> list[str]:
    """The species for which a table has values."""
    return [name[2:] for name in table if name.startswith("q_") and (table.empty or table[name].notna().any())]


def doubted(table: pd.DataFrame) -> Mask:
    """The rows that rest on an escape that did not converge, going by their caveat."""
    return table["caveat"].str.contains("|".join(UNVERIFIED), na=False).to_numpy(bool)


def class_name(group: Sequence[Route]) -> str:
    return ", ".join(r.name for r in group) if len(group) < 3 else f"{group[0].name} and {len(group) - 1} alike"


def _alike(a: Route, b: Route) -> bool:
    # Equal heights can be a coincidence, so the ends must be a permutation of each other's too.
    same_ends = all(np.allclose(np.sort(a.q[k]), np.sort(b.q[k]), atol=1e-3 * np.abs(a.q).max()) for k in (0, -1))
    same_height = np.isclose(a.row["action"], b.row["action"], rtol=1e-6, atol=0)
    return bool(a.row["status"] == b.row["status"] and same_height and same_ends)
