"""The escape of one stable–saddle pair: the step that `heteroclinic_network` and the workflow's jobs share."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.states import NUCLEATION, Pair
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.rivals import is_lower, merged
from crnscape.escapes.search import calls_at, nearness
from crnscape.escapes.solve import solve_escape, with_detours
from crnscape.model.model import Model
from crnscape.network.extinctions import troughs, wanted_escapes
from crnscape.network.portrait import Portrait
from crnscape.network.routes import Routes
from crnscape.network.solved import ONLY_A_CHAIN, Solved
from crnscape.network.symmetry import lattice_escape, pair_classes

DEEP_TROUGH = Code(
    "prefactor_deep_trough", Kind.DOUBT, "a population falls so low on the way that it would all but surely die out"
)

RESOLVED = 100.0  # a trough is resolved if dying in it costs this many times the error of the action
ROUGH = 1e-3  # the tolerance of a solve that need only show the route
MOST_ENDS = 3  # that a given route is solved to
COMPARED = 40  # points of a route, in the look for saddles near it
SKIRTING = 0.7  # a route skirts a saddle if it passes at this share of the distance of its nearer end, or less
FEW_STEPS = 200  # the `max_newton_steps` of a solve that may come to nothing: a route that is really there needs few


def solve_pair(
    model: Model, portrait: Portrait, pair: Pair, options: EscapeOptions, guess: Escape | None = None
) -> Escape:
    """The escape that climbs against the saddle's branch. Where both branches return, the cheaper of the two."""

    def escape_to(saddle: int, guess: Escape | None = None) -> Escape:
        is_on_boundary = not portrait[saddle].q.all()
        solve = _remembered if is_on_boundary and guess is None else _direct
        return solve(model, portrait, pair.stable, saddle, options, guess)

    if guess is None and _may_be_chain(model, portrait, pair):
        rough = replace(options, tolerance=max(options.target, ROUGH), max_newton_steps=FEW_STEPS)
        guess = _own_routes(portrait, pair, _direct(model, portrait, pair.stable, pair.saddle, rough, None))
        if guess is None or _steers_survivors(guess):
            return Escape.without_path(Status.FAILED, len(model.species), ONLY_A_CHAIN())
    direct = escape_to(pair.saddle, guess)
    return with_detours(model, direct, pair.saddle, portrait.fixed_points, portrait.relaxations, escape_to)


def continue_pair(
    model: Model, portrait: Portrait, pair: Pair, options: EscapeOptions, earlier: Escape
) -> Escape | None:
    """From the routes of the same pair at nearby parameters, with no search for others. None if none is left."""
    found = solve_escape(model, portrait[pair.stable].q, portrait[pair.saddle].q, options, guess=earlier)
    own: Escape | None = found
    if len(found.t) and _may_be_chain(model, portrait, pair):
        own = _own_routes(portrait, pair, found)
    elif found.rivals:  # one may have come to call at another state, and is then counted there
        kept = (rival for rival in found.rivals if _own_routes(portrait, pair, rival))
        own = replace(found, rivals=tuple(kept))
    if own is None:
        return None

    def escape_to(saddle: int) -> Escape:
        return _remembered(model, portrait, pair.stable, saddle, options, None)

    direct = _vetted(model, portrait, own)
    return with_detours(model, direct, pair.saddle, portrait.fixed_points, portrait.relaxations, escape_to)


def _may_be_chain(model: Model, portrait: Portrait, pair: Pair) -> bool:
    """Whether it is the dying out of a population that would grow back into another attractor."""
    if model.period or portrait.is_cycle(pair.stable) or pair.target is not None:
        return False
    sources = [other.stable for other in portrait.pairs() if other.saddle == pair.saddle]
    return bool(sources) and pair.stable not in sources


def _steers_survivors(escape: Escape) -> bool:
    """Whether a cheaper way of dying was seen to end elsewhere, and this one only adds a climb of the survivors."""
    is_dearer = any(row.outcome == "misses the end" and row.action < escape.action for row in escape.attempts)
    return is_dearer and not escape.has_prefactor


def _own_routes(portrait: Portrait, pair: Pair, escape: Escape) -> Escape | None:
    """Without the routes that call at another attractor, or at a saddle towards one. None if that leaves none.

    Those are chains of other escapes. Their rates are counted there, and they are slow to converge.
    """
    gates = {other.saddle for other in portrait.pairs() if other.stable == pair.stable and other.target is not None}
    ids = {*portrait.attractors.tolist(), *gates} - {pair.stable, pair.saddle}
    ends = np.array([portrait[pair.stable].q, portrait[pair.saddle].q])
    places = np.array([portrait[id].q for id in ids if not portrait.is_cycle(id)]).reshape(-1, ends.shape[1])
    own = [one for one in (escape, *escape.rivals) if not calls_at(one.q[: one.summit], ends, places).any()]
    return replace(own[0], rivals=tuple(own[1:]), attempts=escape.attempts) if own else None


def _direct(
    model: Model, portrait: Portrait, stable: int, saddle: int, options: EscapeOptions, guess: Escape | None
) -> Escape:
    if model.period:
        from crnscape.escapes.forced.solve import forced_escape

        return forced_escape(model, portrait.fixed_points, portrait.cycles, stable, saddle, options)
    if portrait.is_cycle(stable) or portrait.is_cycle(saddle):
        from crnscape.escapes.cycles.solve import cycle_escape  # slow to import, and few models need it

        return cycle_escape(model, portrait.fixed_points, portrait.cycles, stable, saddle, options)
    if by_sites := lattice_escape(model, portrait, stable, saddle, options):
        return by_sites
    returning = [(way.t, way.q) for way in portrait.relaxations if (way.saddle, way.target) == (saddle, stable)]
    guess = guess if len(returning) < 2 else None  # it could stand for only one of two branches
    start, end = portrait[stable].q, portrait[saddle].q
    found = solve_escape(model, start, end, options, *returning, guess=guess, points=portrait.fixed_points.points)
    return _vetted(model, portrait, found)


def _vetted(model: Model, portrait: Portrait, escape: Escape) -> Escape:
    """Without the prefactor of a route whose trough is too deep to be resolved, as it grows with that depth."""
    depths = [depth for _, depth in troughs(model, portrait.fixed_points.faces, escape)] if escape.has_prefactor else []
    if min(depths, default=np.inf) < RESOLVED * escape.action_error:
        escape = escape.without_prefactor(DEEP_TROUGH())
    return replace(escape, rivals=tuple(_vetted(model, portrait, one) for one in escape.rivals))


_remembered = lru_cache(maxsize=4)(_direct)  # one pair's detour is often another's escape, and may take many seconds


def with_guess(solved: Solved, source: int, q: Array, options: EscapeOptions) -> Solved:
    """The network with any new minimum that the rough route q leads to, or the same one if there is none.

    q (points, species) runs from the attractor `source` to another, or to where a population is gone. It is solved to
    the few saddles and boundary states that it comes nearest to.
    """
    portrait, places = solved.portrait, solved.coordinates
    if (
        portrait.fixed_points.solver == NUCLEATION
        or portrait.is_cycle(source)
        or np.count_nonzero(np.ptp(q, axis=0)) < 2
    ):
        return solved
    distances = {}
    for pair in wanted_escapes(solved.model, portrait):
        if pair.stable == source and not portrait.is_cycle(pair.saddle):
            gone = (places[pair.saddle] == 0) & (places[source] > 0)
            counted = gone if gone.any() else ~gone
            distances[pair.saddle] = nearness(q[:, counted], places[pair.saddle, counted]).min()
    for saddle in between_attractors(portrait) - distances.keys():
        distances[saddle] = nearness(q, places[saddle]).min()
    for saddle in sorted(distances, key=distances.__getitem__)[:MOST_ENDS]:
        new = solve_escape(solved.model, places[source], places[saddle], bounded(options), route=q)
        solved = with_escape(solved, source, saddle, new)
    return solved


def without_idle(solved: Solved) -> Solved:
    """Without the dying out from a further attractor, where that has no prefactor and other escapes are faster."""
    doubtful = [
        pair
        for pair, escape in solved.extinctions
        if len(escape.t) and not escape.has_prefactor and _may_be_chain(solved.model, solved.portrait, pair)
    ]
    if not doubtful:
        return solved
    routes = Routes.of(solved)
    idle = set(doubtful) - {link.pair for link in routes.links + routes.blocked}
    return replace(solved, extinctions=[each for each in solved.extinctions if each[0] not in idle])


def with_shortcuts(solved: Solved, options: EscapeOptions) -> Solved:
    """With an escape to each saddle that a route skirts, although the saddle borders only on other basins.

    Such a route runs along that saddle's separatrix, so the system is about as likely to end up beyond it.
    """
    portrait, places = solved.portrait, solved.coordinates
    saddles, tried = sorted(between_attractors(portrait)), {pair[:2] for pair, _ in solved.every_escape}
    seen = set()  # the images of a route under symmetries share its times, and get the images of its shortcuts
    for pair, route in solved.every_route if len(saddles) > 1 else ():
        if portrait.is_cycle(pair.stable) or route.status not in (Status.CONVERGED, Status.UNCONVERGED):
            continue
        if id(route.t) in seen:
            continue
        seen.add(id(route.t))
        rows = np.linspace(0, route.summit % len(route.q), COMPARED).astype(int)
        distances = nearness(route.q[rows], places[saddles])
        for saddle in np.array(saddles)[distances.min(axis=1) < SKIRTING * distances[:, -1].clip(0, 1)].tolist():
            if (pair.stable, saddle) not in tried:
                new = _direct(solved.model, portrait, pair.stable, saddle, bounded(options), None)
                solved = with_escape(solved, pair.stable, saddle, new)
                tried |= {(pair.stable, saddle), *(other[:2] for other, _ in solved.shortcuts)}
    return solved


def between_attractors(portrait: Portrait) -> set[int]:
    """The saddle points whose two branches lead to different attractors. None, where only some nuclei are listed."""
    if portrait.fixed_points.solver == NUCLEATION:
        return set()
    pairs = (pair for pair in portrait.pairs() if pair.target not in (None, pair.stable))
    return {pair.saddle for pair in pairs if not portrait.is_cycle(pair.saddle)}


def bounded(options: EscapeOptions) -> EscapeOptions:
    """For a solve that may come to nothing."""
    tolerance = options.tolerance if options.refine else None
    return replace(options, refine=True, tolerance=tolerance, max_newton_steps=min(options.max_newton_steps, FEW_STEPS))


def with_escape(solved: Solved, source: int, saddle: int, escape: Escape) -> Solved:
    """With the minima of this escape that are new, and with their images for the symmetric pairs."""
    model, portrait, own = solved.model, solved.portrait, Pair(source, saddle, None)
    new = _own_routes(portrait, own, _vetted(model, portrait, escape))
    known = {pair[:2]: (pair, escape) for pair, escape in solved.every_escape}
    if new is None or not (
        _adds(model, known[own[:2]][1], new) if own[:2] in known else new.status is Status.CONVERGED
    ):
        return solved
    ends = {pair.saddle for pair, _ in solved.every_escape}
    pairs = list(dict.fromkeys([own, *(Pair(a, end, None) for a in solved.attractors.tolist() for end in ends)]))
    for pair, (first, order) in zip(pairs, pair_classes(model, portrait, pairs), strict=True):
        if first == 0 and pair[:2] in known:
            pair, old = known[pair[:2]]
            known[pair[:2]] = pair, merged(model, [old, new.permuted(order, model.species)])
        elif first == 0:
            image = new.permuted(order, model.species)
            target = _far_side(portrait, pair.saddle, image) if pair.saddle in between_attractors(portrait) else None
            known[pair[:2]] = pair._replace(target=target), image
    return Solved.of(model, portrait, list(known.values()))


def _adds(model: Model, old: Escape, new: Escape) -> bool:
    both = merged(model, [old, new])
    return len(both.rivals) > len(old.rivals) or both.status is not old.status or is_lower(both, old)


def _far_side(portrait: Portrait, saddle: int, escape: Escape) -> int | None:
    """The attractor beyond the saddle. Near it, the escape's momentum is normal to the separatrix and points across."""
    across = escape.p[np.searchsorted(escape.nep, 0.999 * escape.action) - 1]
    branches = [branch for branch in portrait.relaxations if branch.saddle == saddle]
    return max(branches, key=lambda branch: across @ (branch.q[0] - portrait[saddle].q)).target
