"""Stretches of a route, as elements that can be joined into a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.elements.chart import Chart
from crnscape.escapes.elements.mesh import DEGREE, Mesh, basis_of


@dataclass(frozen=True, eq=False)
class Leg:
    durations: Array  # (elements,)
    logs: Array  # (elements, DEGREE + 1, d): ln x at the knots of each element

    @classmethod
    def along(cls, edges: Array, logs: Callable[[Array], Array]) -> "Leg":
        """Through `logs(t)`, on elements that lie between the times `edges`."""
        durations = np.diff(edges)
        return cls(durations, logs(edges[:-1, None] + durations[:, None] * basis_of(DEGREE).knots))

    @classmethod
    def of(cls, mesh: Mesh) -> "Leg":
        return cls(mesh.durations, np.log(mesh.chart.x(mesh.basis.at(basis_of(DEGREE).knots) @ mesh.coefficients)))

    @classmethod
    def joined(cls, legs: Sequence["Leg"]) -> "Leg":
        return cls(np.concatenate([leg.durations for leg in legs]), np.concatenate([leg.logs for leg in legs]))

    def __len__(self) -> int:
        return len(self.durations)

    def __add__(self, later: "Leg") -> "Leg":
        return Leg.joined([self, later])

    def repeated(self, times: int) -> "Leg":
        return Leg(np.tile(self.durations, times), np.tile(self.logs, (times, 1, 1)))

    def mesh(self) -> Mesh:
        """Where two elements do not quite meet, the later one's start counts."""
        logs = self.logs - self.logs[0, 0]
        logs[:-1, -1] = logs[1:, 0]
        return Mesh.through(Chart.plain(np.exp(self.logs[0, 0])), logs, self.durations)
