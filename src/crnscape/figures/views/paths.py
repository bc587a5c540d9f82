"""The curves of a network: escapes, relaxations and cycles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crnscape.arrays import Array
from crnscape.figures.views.standing import DAGGER, UNVERIFIED


@dataclass(frozen=True, eq=False)
class Route:
    """An escape: its row of `View.escapes`, and its points. One that is `infinite` or `failed` has none."""

    row: dict[Any, Any]
    q: Array  # (points, species)
    nep: Array  # (points,), above its start
    distance: Array  # (points,), from 0 to 1. Each species counts relative to its largest amount.

    @property
    def ends(self) -> tuple[int, int]:
        return int(self.row["stable"]), int(self.row["saddle"])

    @property
    def doubted(self) -> bool:
        return self.row["status"] in UNVERIFIED

    @property
    def name(self) -> str:
        return "{} → {}".format(*self.ends) + DAGGER * self.doubted


@dataclass(frozen=True, eq=False)
class Branch:
    """A relaxation."""

    outcome: str
    q: Array


@dataclass(frozen=True, eq=False)
class Orbit:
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
    def mean(self) -> Array:
        """Each amount, averaged over time."""
        return np.asarray(np.trapezoid(self.q, self.t, axis=0) / np.ptp(self.t))


def class_name(group: Sequence[Route]) -> str:
    return ", ".join(r.name for r in group) if len(group) < 3 else f"{group[0].name} and {len(group) - 1} alike"


def alike(a: Route, b: Route) -> bool:
    """Equal heights can be a coincidence, so the ends must be a permutation of each other's too."""
    same_ends = all(np.allclose(np.sort(a.q[k]), np.sort(b.q[k]), atol=1e-3 * np.abs(a.q).max()) for k in (0, -1))
    same_height = np.isclose(a.row["action"], b.row["action"], rtol=1e-6, atol=0)
    return bool(a.row["status"] == b.row["status"] and same_height and same_ends)
