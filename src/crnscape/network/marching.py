"""The search for the least NEP at each point of a grid: a label-correcting search for shortest paths.

Paths spread from each attractor, the lowest first, and each is the first guess at the neighbouring points. Only the
best path to a point is offered on, so an attractor's paths stop where its region ends.

A region may also begin away from all others, as one basin hides another in a projection. So some points, the *coarse*
ones, are linked into a grid of their own, on which every attractor's paths spread through its whole basin. That grid
also carries paths into a patch from outside it.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from math import inf, nan
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.flow.follow import Flow
from crnscape.escapes.arrivals import Arrivals
from crnscape.escapes.refinement import Refined
from crnscape.escapes.result import Escape, Status
from crnscape.network.columns import Caveats

NO_PATH = Code("landscape_no_path", Kind.FAILURE, "no path to this point was found")
RIVAL_UNSETTLED = Code(
    "landscape_rival", Kind.FAILURE, "the path from another attractor was not settled, and may give less"
)
CUT_SHORT = Code("landscape_cut_short", Kind.FAILURE, "the search reached its bound on the work, and may give less")
OUT_OF_REACH = Code("landscape_out_of_reach", Kind.DESCRIPTION, "no reaction leads to this point")

_SAFETY_FACTOR = 10  # a rough action is trusted to this many times its stated error
_KINK = 0.15  # two neighbours have different routes if the trapezoid rule misses by this share of the curvature
# Within these shares of the NEP, another attractor's path is solved again: from a neighbour's, and afresh.
_CLOSE, _TIE = 1e-2, 1e-3
_MOST_TRIES = 4  # at one point from one attractor. A spiral has a minimum for each number of turns.
_USABLE = 1e-2  # the relative error up to which a path is still a guess for others
_BASIN_STEPS = 300  # of the rate equations, to see whether a point lies in another attractor's basin


@dataclass(frozen=True)
class Height:
    nep: float
    error: float
    stable: int | None  # the attractor that gives it
    status: str
    caveats: Caveats = ()


class Route(NamedTuple):
    """A path from an attractor that is known already."""

    source: int  # as in `Reached`
    t: Array
    q: Array
    p: Array
    nep: Array


@dataclass(eq=False)
class Reached:
    """A point's NEP by one path."""

    source: int  # the attractor, as an index of `March.sources`
    y: Array
    nep: float
    error: float
    slopes: Array  # of the NEP by y
    path: Refined | Escape | None
    is_settled: bool = False  # whether it meets the tolerance, or is known to be free or impossible
    verdict: Escape | None = None  # once it is asked for

    @property
    def ceiling(self) -> float:
        """The most that the NEP can be. A path that has not converged may cost more than it shows."""
        return self.nep + self.error if self.nep + self.error < inf else inf

    def expected(self, y: Array) -> float:
        return float(self.nep + self.slopes @ (y - self.y))


@dataclass(eq=False)
class Point:
    y: Array
    is_wanted: bool = True  # else it lies outside the patch, and a rough height will do
    neighbours: list["Point"] = field(default_factory=list)
    coarse: list["Point"] = field(default_factory=list)  # its neighbours on the coarse grid, if it is on that
    cell: list["Point"] = field(default_factory=list)  # the corners of the coarse cell that it lies in
    paths: dict[int, Reached] = field(default_factory=dict)  # the best so far from each attractor
    tries: Counter[int] = field(default_factory=Counter)  # from other paths, by attractor
    tried_afresh: set[int] = field(default_factory=set)
    best: Reached | None = None

    @property
    def nep(self) -> float:
        return self.best.nep if self.best else inf


class March:
    def __init__(self, sources: Sequence[Arrivals], levels: Array, flow: Flow) -> None:
        """`levels` has the NEP of each attractor."""
        self.sources, self.levels, self.flow = sources, levels, flow
        self.tolerance, self.budget = sources[0].options.target, sources[0].budget
        self._offers: list[tuple[float, int, Callable[[], None]]] = []
        self._order, self._is_cut_short = count(), False

    def spread(self) -> None:
        """Takes up every offer, and those that follow from it."""
        while self._offers and self.budget.work > 0:
            heapq.heappop(self._offers)[-1]()

    def afresh(self, point: Point, k: int) -> None:
        """Solves the point from the attractor k, with no guess from another point."""
        if k not in point.tried_afresh and self.budget.work > 0 and (self.levels[k] < point.nep or point.coarse):
            point.tried_afresh.add(k)
            self._keep(point, self._reached(k, point.y, self.sources[k].afresh(point.y)))

    def along(self, point: Point, route: Route, row: int) -> None:
        """Tries a route as far as this row, which is close to the point, if that promises a gain."""
        k, source, part = route.source, self.sources[route.source], slice(row + 1)
        q, system = route.q[row], source.system
        slopes = np.linalg.lstsq(system.basis[source.held].T, route.p[row] @ system.basis, rcond=None)[0]
        known = Reached(k, q[source.held], route.nep[row], 0.0, slopes, None)
        if known.expected(point.y) < point.nep * (1 - self.tolerance) and not self._has_route(point, known):
            self._try(point, k, partial(source.along, route.t[part], route.q[part], point.y))

    def from_corners(self, point: Point) -> None:
        """Tries each attractor that has not come here, if its tangents at the corners of the cell promise a gain.

        All of them must, unless one is outside the patch. No neighbour could hand that one's path on.
        """
        for k in sorted({k for corner in point.cell for k in corner.paths} - point.paths.keys()):
            known = [(one, corner) for corner in point.cell if (one := corner.paths.get(k)) and _is_guess(one)]
            known.sort(key=lambda both: -both[0].expected(point.y))
            for one in [one for one, corner in known if one is known[0][0] or not corner.is_wanted]:
                if k not in point.paths and one.expected(point.y) < point.nep and self.budget.work > 0:
                    assert isinstance(one.path, Refined)
                    self._try(point, k, partial(self.sources[k].beside, one.path, point.y))
                    self.spread()

    def settle(self, points: Iterable[Point]) -> None:
        """Gives what is still in doubt more steps, and then first guesses of its own."""
        for point in points:
            for k in np.argsort(self.levels, kind="stable").tolist():
                if self._is_in_doubt(point, k) and (one := point.paths.get(k)) and isinstance(one.path, Refined):
                    self._keep(point, self._reached(k, point.y, self.sources[k].finished(one.path)))
                if self._is_in_doubt(point, k):
                    self.afresh(point, k)
            self._close_calls(point)
            self.spread()
        self._is_cut_short = self.budget.work <= 0

    def _close_calls(self, point: Point) -> None:
        """Solves a point again where a guess may have led astray.

        A path that rests at a saddle on its way stays there, even where cutting the corner is cheaper. That, or a
        dearer route, can decide between two attractors where their regions meet.
        """
        if (best := point.best) is None:
            return
        is_direct = self._verdict(best).status is Status.CONVERGED
        rivals = [other.best for other in point.neighbours if other.best and other.best.source != best.source]
        for k in sorted({one.source for one in rivals}):
            offered = min((one for one in rivals if one.source == k), key=lambda one: one.expected(point.y))
            if k in point.paths and offered.expected(point.y) > best.nep < point.paths[k].nep / (1 + _CLOSE):
                continue
            if is_direct and isinstance(offered.path, Refined) and self._verdict(offered).status is Status.CONVERGED:
                self._try(point, k, partial(self.sources[k].beside, offered.path, point.y))
            if not is_direct or k not in point.paths or point.paths[k].nep < (1 + _TIE) * best.nep:
                self.afresh(point, k)
        # Beyond a fixed point the NEP is level, and another attractor's plateau may come in over the patch's edge.
        is_at_edge = len(point.neighbours) < 3 ** len(point.y) - 1
        for k in () if is_direct else range(len(self.sources)) if is_at_edge else [best.source]:
            self.afresh(point, k)

    def _verdict(self, one: Reached) -> Escape:
        if one.verdict is None and isinstance(one.path, Refined):
            one.verdict = self.sources[one.source].verdict(one.path)
        found = one.verdict or one.path
        assert isinstance(found, Escape)
        return found

    def height(self, point: Point) -> Height:
        if (best := point.best) is None:
            if len(point.paths) == len(self.sources) and all(one.nep == inf for one in point.paths.values()):
                return Height(inf, 0.0, None, Status.INFINITE.value, (OUT_OF_REACH(),))
            return Height(nan, nan, None, Status.FAILED.value, (NO_PATH(),))
        source = self.sources[best.source]
        escape = self._verdict(best)
        nep = float(self.levels[best.source] + escape.action)
        if self._is_cut_short:
            return Height(nep, nep - self.levels.min(), source.id, Status.UNCONVERGED.value, (CUT_SHORT(),))
        rivals = [one for one in point.paths.values() if one is not best]
        error = max([escape.action_error, *(nep - self._least(one) for one in rivals)])
        unsettled = min((self._least(one) for one in rivals if not one.is_settled), default=inf)
        if unsettled < nep * (1 - self.tolerance) - escape.action_error:
            return Height(nep, error, source.id, Status.UNCONVERGED.value, (RIVAL_UNSETTLED(),))
        return Height(nep, error, source.id, escape.status.value, escape.diagnostics)

    def _least(self, one: Reached) -> float:
        """The least that its attractor might give, for all that this path tells."""
        return float(np.fmax(one.nep - one.error if one.nep < inf else one.nep, self.levels[one.source]))

    def _is_in_doubt(self, point: Point, k: int) -> bool:
        if (one := point.paths.get(k)) is None:
            return point.best is None or not point.best.is_settled
        return not one.is_settled and (one is point.best or self._least(one) < point.nep * (1 - self.tolerance))

    def _reached(self, k: int, y: Array, path: Refined | Escape) -> Reached:
        nep = float(self.levels[k] + path.action)
        if isinstance(path, Escape):
            return Reached(k, y, nep, path.action_error, 0 * y, path, path.status is not Status.FAILED)
        is_settled = path.meets(self.tolerance)
        error = path.error if is_settled else _SAFETY_FACTOR * path.error
        return Reached(k, y, nep, error, self.sources[k].slopes(path), path, is_settled)

    def _keep(self, point: Point, new: Reached) -> None:
        """Keeps a path if it is its attractor's best, and offers it on if it is news."""
        old = point.paths.get(new.source)
        if old and old.nep < inf and not new.ceiling < old.ceiling:
            return
        point.paths[new.source] = new
        found = (one for one in point.paths.values() if one.nep < inf)
        point.best = min(found, key=lambda one: one.ceiling, default=None)
        if not _is_guess(new):
            return
        is_news = old is None or new.nep < old.nep * (1 - 2 * self.tolerance) or not old.is_settled
        if is_news and new is point.best:
            self._offer(point, new, point.neighbours + point.coarse)
        elif is_news and point.coarse:
            self._offer(point, new, point.neighbours + (point.coarse if self._may_be_at_home(new) else []))

    def _may_be_at_home(self, one: Reached) -> bool:
        assert isinstance(one.path, Refined)
        q = one.path.problem.system.amounts(one.path.mesh.last)
        return self.flow.run(q, _BASIN_STEPS, tolerance=1e-4).target in (None, self.sources[one.source].id)

    def _offer(self, origin: Point, one: Reached, points: Iterable[Point]) -> None:
        for point in points:
            take: Callable[[], None] = partial(self._take, origin, one, point)
            heapq.heappush(self._offers, (max(one.expected(point.y), one.nep), next(self._order), take))

    def _take(self, origin: Point, offered: Reached, point: Point) -> None:
        k, path = offered.source, offered.path
        if origin.paths[k] is not offered or self._has_route(point, offered):
            return
        assert isinstance(path, Refined)
        is_first = k not in point.paths and (point in origin.coarse or origin.best is offered)
        if is_first or offered.expected(point.y) < point.nep * (1 - self.tolerance):
            self._try(point, k, partial(self.sources[k].beside, path, point.y))

    def _try(self, point: Point, k: int, solve: Callable[[bool], Refined | None]) -> None:
        """Roughly at first, where another path is known."""
        if self.sources[k].winds:
            if point.is_wanted:
                self.afresh(point, k)
            return
        point.tries[k] += 1
        if point.tries[k] > _MOST_TRIES:
            return
        is_rough = point.best is not None or not point.is_wanted
        if (path := solve(is_rough)) is None:
            return
        new = self._reached(k, point.y, path)
        if is_rough and point.is_wanted and self._least(new) < point.nep and not new.is_settled:
            new = self._reached(k, point.y, self.sources[k].finished(path))
        self._keep(point, new)

    def _has_route(self, point: Point, other: Reached) -> bool:
        """Along one route, the change in the NEP fits the slopes at its two ends."""
        if (own := point.paths.get(other.source)) is None:
            return False
        if isinstance(own.path, Escape):
            return own.is_settled
        is_cornered = own is point.best and own.is_settled and self._verdict(own).status is Status.INDIRECT
        if is_cornered and other.is_settled and self._verdict(other).status is Status.CONVERGED:
            return False
        step = own.y - other.y
        slopes = own.slopes @ step, other.slopes @ step
        miss = own.nep - other.nep - sum(slopes) / 2
        return bool(miss <= _KINK * abs(slopes[0] - slopes[1]) + 4 * self.tolerance * own.nep + other.error)


def _is_guess(one: Reached) -> bool:
    return isinstance(one.path, Refined) and one.path.error <= _USABLE * one.path.action
