"""The escape of one stable–saddle pair: the step that `heteroclinic_network` and the workflow's jobs share."""

from collections.abc import Sequence
from functools import partial
from math import inf

from crnscape.escapes.ends.detour import cheapest_way
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape
from crnscape.escapes.solve import solve_escape
from crnscape.fixed_points.result import FixedPoints, Pair, Relaxation
from crnscape.model.model import Model


def solve_pair(
    model: Model, fixed_points: FixedPoints, relaxations: Sequence[Relaxation], pair: Pair, options: EscapeOptions
) -> Escape:
    """The escape that climbs against the saddle's branch. Where both branches return, the cheaper of the two."""
    start, end = fixed_points.points[pair.stable].q, fixed_points.points[pair.saddle].q
    solve = partial(solve_escape, model, start, options=options)
    returning = [branch for branch in relaxations if (branch.saddle, branch.target) == (pair.saddle, pair.stable)]
    escapes = [solve(end, relaxation=(branch.t, branch.q)) for branch in returning] or [solve(end)]
    direct = min(escapes, key=lambda escape: escape.action + escape.action_error if len(escape.q) else inf)
    return cheapest_way(direct, pair.saddle, fixed_points, relaxations, solve)
