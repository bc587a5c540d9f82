"""Carrying routes from one value of a sweep to the next, by natural-parameter continuation.

Along a stretch of values, the routes of each stand in for a search at the next (`Stretch`, `carried_pair`). Afterwards
any route that a value has and its neighbour lacks is continued there, and on from there (`spread`). A route that was
carried gets the same verdict as one that was searched for.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import has
from crnscape.dynamics.states import NUCLEATION, Pair
from crnscape.escapes.filters import interpolate
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.rivals import LEVELS, SAME_COURSE, merged
from crnscape.escapes.search import MOST_DIMENSIONS
from crnscape.escapes.solve import DETOUR, solve_escape
from crnscape.escapes.verdict import MANY_TURNS
from crnscape.escapes.verify import with_delta
from crnscape.model.model import Model
from crnscape.network.extinctions import wanted_escapes
from crnscape.network.pair import between_attractors, bounded, continue_pair, solve_pair, with_escape, without_idle
from crnscape.network.portrait import Portrait
from crnscape.network.solved import Solved

Classes = Sequence[tuple[Pair, Pair, Indices | None]]  # as `solve.escape_classes` gives them

MOVED = 0.25  # a state may move by this share of its distance from the nearest other, before a new search is made
FARTHEST = 0.15  # of their extent: routes at two values that differ by more are never taken for the same unseen
MOST_ROUTES = 8  # of one escape, that are carried
MOST_VISITS = 4  # from one value to a neighbour. In a flat valley each might end at a new minimum.


class Stretch:
    """Tells, for one value after another, whether its escapes are carried from the value before."""

    def __init__(self, options: EscapeOptions) -> None:
        self._options = options
        self._searched: tuple[object, Array] | None = None  # the last value with a search: its form, and its states

    def carries(self, model: Model, portrait: Portrait, classes: Classes) -> bool:
        """It does while the states and their connections stay the same, and no state has moved far."""
        points = portrait.fixed_points.points
        if not (classes and _can_carry(model, portrait, self._options)) or portrait.cycles.orbits:
            self._searched = None
            return False
        q = np.array([point.q for point in points])
        form = [point.unstable_directions for point in points], (q > 0).tolist(), [each[:2] for each in classes]
        if self._searched and self._searched[0] == form:
            distances = _distances(self._searched[1], q)
            moves = distances.diagonal().copy()
            np.fill_diagonal(distances, np.inf)
            if (moves <= MOVED * distances.min(axis=1)).all():
                return True
        self._searched = form, q
        return False


def carried_pair(
    model: Model, portrait: Portrait, pair: Pair, options: EscapeOptions, earlier: Escape | None
) -> tuple[Escape, bool]:
    """The escape with its Δ, and whether it took a search. It does unless all routes of the `earlier` one go on."""
    found = None
    if earlier is not None and _is_plain(earlier):
        rivals = tuple(rival for rival in earlier.rivals if not has(rival.diagnostics, DETOUR))
        found = continue_pair(model, portrait, pair, options, replace(earlier, rivals=rivals))
        if found and found.guess == "warm start" and _kinds(found) == _kinds(earlier):
            return with_delta(model, found), False
    fresh = solve_pair(model, portrait, pair, options)
    if found and len(fresh.t) and any(map(_is_plain, (found, *found.rivals))):
        fresh = merged(model, [fresh, found])
    return with_delta(model, fresh), True


def spread(
    network: Callable[[int], Solved],
    neighbours: Sequence[Sequence[int]],
    sources: Iterable[int],
    options: EscapeOptions,
) -> dict[int, Solved]:
    """The networks that gain a route from their neighbours, by index. Routes set out to and from the `sources`."""
    changed: dict[int, Solved] = {}
    original, visits = lru_cache(maxsize=64)(network), Counter[tuple[int, int]]()
    edges = {(min(one, other), max(one, other)) for one in sources for other in neighbours[one]}
    pending = [way for edge in sorted(edges, reverse=True) for way in (edge[::-1], edge)]
    while pending:
        visits[way := pending.pop()] += 1
        if visits[way] <= MOST_VISITS:
            giver, taker = (changed.get(index) or original(index) for index in way)
            if (richer := with_routes_of(taker, giver, options)) is not taker:
                changed[way[1]] = richer
                pending += [(way[1], onward) for onward in neighbours[way[1]] if onward != way[0]]
    return changed


def with_routes_of(solved: Solved, other: Solved, options: EscapeOptions) -> Solved:
    """With the minima that the routes of a network at other parameters lead to. The same network if none is new."""
    model, found = solved.model, solved
    if (
        model.species != other.model.species
        or len(model.species) < 2
        or not _can_carry(model, solved.portrait, options)
    ):
        return solved
    ids, tried = _counterparts(other.portrait, solved.portrait), set()
    for pair, escape in other.every_escape:
        if pair.stable not in ids or pair.saddle not in ids:
            continue
        source, saddle = ends = ids[pair.stable], ids[pair.saddle]
        own = next((known for its, known in found.every_escape if its[:2] == ends), None)
        if own is None and not _may_add(solved, *ends):
            continue
        for route in _lacking(escape, own):
            if (attempt := (route.action, own.action if own else ends)) not in tried:  # or its mirror image was
                tried.add(attempt)
                start, end = solved.coordinates[[source, saddle]]
                new = solve_escape(model, start, end, bounded(options), guess=replace(route, rivals=()))
                found = with_escape(found, source, saddle, new) if _is_plain(new) else found
    if found is solved or (found := without_idle(found)).every_escape == solved.every_escape:
        return solved
    return Solved.of(model, solved.portrait, [(pair, with_delta(model, one)) for pair, one in found.every_escape])


def _can_carry(model: Model, portrait: Portrait, options: EscapeOptions) -> bool:
    """Only Newton's method between fixed points has a warm start. A first guess that the user names is kept."""
    is_small = len(model.species) <= MOST_DIMENSIONS and portrait.fixed_points.solver != NUCLEATION
    return is_small and not model.period and options.refine and options.afgd.guess == "auto"


def _is_plain(route: Escape) -> bool:
    """Whether it moves smoothly with the parameters. A long spiral would keep a stale number of turns."""
    return route.status is Status.CONVERGED and not has(route.diagnostics, MANY_TURNS)


def _kinds(escape: Escape) -> list[tuple[Status, bool, bool]]:
    return [(one.status, one.has_prefactor, one.mirror_images) for one in (escape, *escape.rivals)]


def _may_add(solved: Solved, source: int, saddle: int) -> bool:
    """Whether the network could have an escape between these states."""
    wanted = [pair[:2] for pair in wanted_escapes(solved.model, solved.portrait)]
    return (source, saddle) in wanted or saddle in between_attractors(solved.portrait)


def _distances(one: Array, other: Array) -> Array:
    """(len(one), len(other)): between states, in √amount over that of the largest amount of each species."""
    largest = np.maximum(one.max(axis=0), other.max(axis=0)) + 1e-300
    return np.asarray(np.linalg.norm(np.sqrt(one / largest)[:, None] - np.sqrt(other / largest), axis=2))


def _counterparts(one: Portrait, other: Portrait) -> dict[int, int]:
    """The ids of the fixed points that are each other's nearest, among those on one face and of one stability."""
    if not (len(one.fixed_points) and len(other.fixed_points)):
        return {}
    q = [np.array([point.q for point in each.fixed_points]) for each in (one, other)]
    first, second = (np.array([point.unstable_directions for point in each.fixed_points]) for each in (one, other))
    distances = _distances(*q)
    distances[(first[:, None] != second) | ((q[0][:, None] > 0) != (q[1] > 0)).any(axis=2)] = np.inf
    nearest, back = distances.argmin(axis=1).tolist(), distances.argmin(axis=0)
    return {id: to for id, to in enumerate(nearest) if back[to] == id and distances[id, to] < np.inf}


def _lacking(escape: Escape, own: Escape | None) -> Iterator[Escape]:
    """The routes of an escape at other parameters that have no like in `own`. Each there answers for one only."""
    routes = [one for one in (escape, *escape.rivals)[:MOST_ROUTES] if _is_plain(one)]
    known = [one for one in (own, *own.rivals) if one.status is Status.CONVERGED] if own else []
    gaps = sorted((_gap(route, one), i, j) for i, route in enumerate(routes) for j, one in enumerate(known))
    likes: dict[int, int] = {}
    for gap, i, j in gaps:
        if gap < 1 and i not in likes and j not in likes.values():
            likes[i] = j
    return (route for i, route in enumerate(routes) if i not in likes)


def _gap(one: Escape, other: Escape) -> float:
    """How far the courses of two routes differ, over what the movement of their ends accounts for."""
    courses, ends, extents = [], [], []
    for route in (one, other):
        roots = np.sqrt(np.maximum(route.q, 0))
        extent, top = np.ptp(roots, axis=0), roots.max(axis=0) + 1e-300
        extents.append(extent + 0.1 * top * (extent / top).max())  # for a species that hardly moves
        courses.append((interpolate(LEVELS * route.action, route.nep, roots) - roots[0]) / extents[-1])
        ends.append(roots[[0, -1]])
    moved = (np.abs(ends[0] - ends[1]) / extents[0]).max()
    return float(np.abs(courses[0] - courses[1]).max() / min(SAME_COURSE + 2 * moved, FARTHEST))
