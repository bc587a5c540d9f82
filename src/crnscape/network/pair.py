"""The escape of one stable–saddle pair: the step that `heteroclinic_network` and the workflow's jobs share."""

from functools import lru_cache

from crnscape.dynamics.states import Pair
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape
from crnscape.escapes.solve import solve_escape, with_detours
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait


def solve_pair(
    model: Model, portrait: Portrait, pair: Pair, options: EscapeOptions, guess: Escape | None = None
) -> Escape:
    """The escape that climbs against the saddle's branch. Where both branches return, the cheaper of the two."""

    def escape_to(saddle: int, guess: Escape | None = None) -> Escape:
        is_on_boundary = not portrait[saddle].q.all()
        solve = _remembered if is_on_boundary and guess is None else _direct
        return solve(model, portrait, pair.stable, saddle, options, guess)

    direct = escape_to(pair.saddle, guess)
    return with_detours(direct, pair.saddle, portrait.fixed_points, portrait.relaxations, escape_to)


def _direct(
    model: Model, portrait: Portrait, stable: int, saddle: int, options: EscapeOptions, guess: Escape | None
) -> Escape:
    if model.period:
        from crnscape.escapes.forced.solve import forced_escape

        return forced_escape(model, portrait.fixed_points, portrait.cycles, stable, saddle, options)
    if portrait.is_cycle(stable) or portrait.is_cycle(saddle):
        from crnscape.escapes.cycles.solve import cycle_escape  # slow to import, and few models need it

        return cycle_escape(model, portrait.fixed_points, portrait.cycles, stable, saddle, options)
    returning = [(way.t, way.q) for way in portrait.relaxations if (way.saddle, way.target) == (saddle, stable)]
    guess = guess if len(returning) < 2 else None  # it could stand for only one of two branches
    return solve_escape(model, portrait[stable].q, portrait[saddle].q, options, *returning, guess=guess)


_remembered = lru_cache(maxsize=4)(_direct)  # one pair's detour is often another's escape, and may take many seconds
