"""All the cycles that can be found from the fixed points and the initial values."""

from collections.abc import Sequence

from crnscape.cycles.result import Cycles
from crnscape.fixed_points.result import FixedPoints, Relaxation
from crnscape.model.model import Model


def find_cycles(model: Model, points: FixedPoints, relaxations: Sequence[Relaxation], seed: int = 0) -> Cycles:
    return Cycles(relaxations=tuple(relaxations), initial=points.initial)
