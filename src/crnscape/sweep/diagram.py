"""What lies between the values of a sweep: its branches, their curves and their events."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Indices
from crnscape.diagnostics import Diagnostic
from crnscape.model.model import Builder, Model
from crnscape.network.columns import Columns
from crnscape.network.solved import Solved
from crnscape.sweep.bifurcations import bifurcation_table
from crnscape.sweep.branches import follow_branches, join, survey


@dataclass(frozen=True, eq=False)
class Station:
    value: Mapping[str, float]
    solved: Solved

    @classmethod
    def of(cls, value: Mapping[str, float], solved: Solved) -> "Station":
        return cls(value, solved)


@dataclass(frozen=True, eq=False)
class Diagram:
    branches: list[Indices]  # at each value, for each state
    tables: dict[str, Columns]
    diagnostics: list[Diagnostic]


def follow(
    stations: Sequence[Station],
    build: Builder,
    solve: Callable[[Model, Solved | None], Solved],
    axes: Sequence[str] = (),
) -> Diagram:
    values, solved = [each.value for each in stations], [each.solved for each in stations]
    if len(values[0]) > 1:
        return Diagram(follow_branches(values, [s.model for s in solved], [s.portrait for s in solved], build), {}, [])
    (name,) = values[0]
    line = {value[name]: each for value, each in zip(values, solved, strict=True) if each.fixed_points.solver}
    numbers, events = join([survey(name, line, list(line), build)] if line else [])
    branches = [numbers.get(value[name], np.zeros(0, dtype=int)) for value in values]
    return Diagram(branches, {"bifurcations": bifurcation_table(name, events)}, [])
