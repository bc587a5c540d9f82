"""An escape that begins or ends on a cycle."""

from crnscape.cycles.result import Cycles
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape, Status
from crnscape.fixed_points.result import FixedPoints, Pair
from crnscape.model.model import Model


def cycle_escape(model: Model, points: FixedPoints, cycles: Cycles, pair: Pair, options: EscapeOptions) -> Escape:
    return Escape.without_path(Status.FAILED, len(model.species), "no path to or from a cycle was found")
