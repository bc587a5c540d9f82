"""The escape of one stable–saddle pair: the step that `heteroclinic_network` and the workflow's jobs share."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from crnscape.arrays import Array
from crnscape.dynamics.states import Pair
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape
from crnscape.escapes.rivals import is_lower, merged
from crnscape.escapes.search import nearness
from crnscape.escapes.solve import solve_escape, with_detours
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait
from crnscape.network.solved import Solved
from crnscape.network.symmetry import pair_classes

MOST_ENDS = 3  # that a given route is solved to
GUIDED_STEPS = 200  # the `max_newton_steps` of each: a route that is really there needs few


def solve_pair(
    model: Model, portrait: Portrait, pair: Pair, options: EscapeOptions, guess: Escape | None = None
) -> Escape:
    """The escape that climbs against the saddle's branch. Where both branches return, the cheaper of the two."""

    def escape_to(saddle: int, guess: Escape | None = None) -> Escape:
        is_on_boundary = not portrait[saddle].q.all()
        solve = _remembered if is_on_boundary and guess is None else _direct
        return solve(model, portrait, pair.stable, saddle, options, guess)

    direct = escape_to(pair.saddle, guess)
    return with_detours(model, direct, pair.saddle, portrait.fixed_points, portrait.relaxations, escape_to)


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
    start, end = portrait[stable].q, portrait[saddle].q
    return solve_escape(model, start, end, options, *returning, guess=guess, points=portrait.fixed_points.points)


_remembered = lru_cache(maxsize=4)(_direct)  # one pair's detour is often another's escape, and may take many seconds


def with_guess(solved: Solved, source: int, q: Array, options: EscapeOptions) -> Solved:
    """The network with any new minimum that the rough route q leads to, or the same one if there is none.

    q (points, species) runs from the attractor `source` to another, or to where a population is gone. It is solved to
    the few saddles and boundary states that it comes nearest to.
    """
    portrait, places = solved.portrait, solved.coordinates
    if portrait.is_cycle(source) or np.count_nonzero(np.ptp(q, axis=0)) < 2:
        return solved
    distances = {}
    for pair, escape in solved.every_escape:
        if pair.stable == source and not portrait.is_cycle(pair.saddle):
            counted = places[pair.saddle] == 0 if escape.extinction else np.ones(q.shape[1], dtype=bool)
            distances[pair.saddle] = nearness(q[:, counted], places[pair.saddle, counted]).min()
    for saddle in _between_attractors(portrait) - distances.keys():
        distances[saddle] = nearness(q, places[saddle]).min()
    for saddle in sorted(distances, key=distances.__getitem__)[:MOST_ENDS]:
        solved = _with_route(solved, source, saddle, q, options)
    return solved


def _between_attractors(portrait: Portrait) -> set[int]:
    """The saddle points whose two branches lead to different attractors."""
    pairs = (pair for pair in portrait.pairs() if pair.target not in (None, pair.stable))
    return {pair.saddle for pair in pairs if not portrait.is_cycle(pair.saddle)}


def _with_route(solved: Solved, source: int, saddle: int, q: Array, options: EscapeOptions) -> Solved:
    """With the minimum that the curve q leads to, if that is new, and with its images for the symmetric pairs."""
    model, portrait = solved.model, solved.portrait
    options = replace(options, refine=True, tolerance=options.tolerance if options.refine else None)
    options = replace(options, max_newton_steps=min(options.max_newton_steps, GUIDED_STEPS))
    new = solve_escape(model, portrait[source].q, portrait[saddle].q, options, route=q)
    known = {pair[:2]: (pair, escape) for pair, escape in solved.every_escape}
    if (source, saddle) in known:
        old = known[source, saddle][1]
        both = merged(model, [old, new])
        if len(both.rivals) == len(old.rivals) and both.status is old.status and not is_lower(both, old):
            return solved
    elif not new.has_prefactor:  # it only strings other routes together
        return solved
    ends = {saddle, *(pair.saddle for pair in solved.pairs), *(pair.saddle for pair, _ in solved.extinctions)}
    pairs = sorted(
        (Pair(a, s, None) for a in solved.attractors.tolist() for s in ends), key=lambda p: p[:2] != (source, saddle)
    )
    for pair, (first, order) in zip(pairs, pair_classes(model, portrait, pairs), strict=True):
        if first == 0 and pair[:2] in known:
            pair, old = known[pair[:2]]
            known[pair[:2]] = pair, merged(model, [old, new.permuted(order)])
        elif first == 0:
            image = new.permuted(order)
            known[pair[:2]] = pair._replace(target=_far_side(portrait, pair.saddle, image)), image
    return Solved.of(model, portrait, list(known.values()))


def _far_side(portrait: Portrait, saddle: int, escape: Escape) -> int | None:
    """The attractor beyond the saddle. Near it, the escape's momentum is normal to the separatrix and points across."""
    across = escape.p[np.searchsorted(escape.nep, 0.999 * escape.action) - 1]
    branches = [branch for branch in portrait.relaxations if branch.saddle == saddle]
    return max(branches, key=lambda branch: across @ (branch.q[0] - portrait[saddle].q)).target
