"""Where the most stable state changes along one parameter. Each trial value costs a whole network."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from crnscape.diagnostics import Code, Kind
from crnscape.network.columns import Caveats
from crnscape.network.portrait import Portrait
from crnscape.network.solve import Method
from crnscape.network.solved import Solved
from crnscape.sweep.bifurcations import Bifurcation, is_same, local_events
from crnscape.sweep.line import Line
from crnscape.sweep.stations import GENERIC, Space, Station

_MOST_LOOKS = 12
_PARTS, _MOST_SPECIES = 16, 12  # of a range, in each of which the fixed points of a model up to this size are listed
ACCURACY = 1e-6  # relative; a value that is known less well says so

BRACKETED = Code(
    "coexistence_bracketed",
    Kind.FAILURE,
    "only known to lie between {low:.7g} and {high:.7g}, as an escape failed there",
)
IMPRECISE = Code("coexistence_imprecise", Kind.DOUBT, "known to about {error:.1g}, from the errors of the actions")
UNSOUND = Code("coexistence_unconverged", Kind.FAILURE, "depends on an escape that did not converge")


@dataclass
class Solver:
    """Stations at values that the sweep does not have."""

    method: Method
    _last: Solved | None = field(default=None, repr=False)

    def at(self, space: Space, s: Sequence[float], is_near: bool = False) -> Station:
        """`is_near` says that the last one lies close by, and has the same states."""
        self._last = self.method.solve(space.build(space.values(s)), self._last if is_near else None)
        return Station.of(space.values(s), self._last)


def look_between_values(line: Line, method: Method) -> None:
    """Lists the fixed points in the wide gaps between the values, for the closed branches that exist only there."""
    from crnscape.dynamics.fixed_points.find import find_fixed_points  # slow to import

    if line.space.generic.period or len(line.space.generic.species) > _MOST_SPECIES:
        return
    shares, found = list(map(line.share, line.stations)), None
    for low, high in pairwise(shares):
        if not line.work:
            return
        parts = round(_PARTS * (high - low))
        for k in range(1, parts):
            s = low + (high - low) * (k + GENERIC - 0.5) / parts
            model = line.space.build(values := line.space.values([s]))
            found = find_fixed_points(model, method.solver, int(method.seed), found)
            line.follow([Station(values, Portrait(found), model.species)])


def look_between_events(line: Line, solver: Solver, with_cycles: bool = True) -> list[Station]:
    """The line's stations in order, with a new one wherever none lies between two events of attractors.

    Their states show the branches that exist at no value of the sweep, and their NEPs which is the most stable.
    """
    (axis,) = line.space.axes
    stations = list(line.stations)
    for _ in range(_MOST_LOOKS):
        located = (event for event in local_events(line) if event.is_of_attractor and not event.diagnostics)
        events = np.unique([axis.share(event.value) for event in located])
        shares = np.array(list(map(line.share, stations)))
        gaps = [(b - a, a) for a, b in pairwise(events) if not ((a + 1e-6 < shares) & (shares < b - 1e-6)).any()]
        width, begin = max(gaps, default=(0, 0))
        if width < 1e-5 or not line.work:
            break
        stations.append(solver.at(line.space, [begin + GENERIC * width]))
        line.follow(stations[-1:], with_cycles)
    return sorted(stations, key=line.share)


class _Lost(Exception):
    """At this value, the two states that are being compared are not both there with a finite NEP."""


@dataclass(frozen=True)
class Coexistence:
    line: Line
    solver: Solver
    events: Sequence[Bifurcation]  # the folds and changes of stability

    def along(
        self, stations: Sequence[Station], is_known: Callable[[float, float], bool] = lambda low, high: False
    ) -> Iterator[Bifurcation]:
        """Two values between which the change `is_known` are passed over."""
        ranked = [station for station in stations if station.best]
        leaders = ranked[0].best if ranked else set()
        for a, b in pairwise(ranked):
            ids = self.line.link(a, b)
            # A value that lies on the coexistence point has both states, and the change shows only after it.
            still = {ids.get(id, -1) for id in leaders} & b.best
            if not still and not is_known(self._value(a), self._value(b)):
                yield from self._between(a, leaders, b)
            leaders = still or b.best

    def _value(self, station: Station) -> float:
        return station.value[self.line.space.axes[0].name]

    def _branches(self, station: Station, ids: Iterable[int]) -> tuple[int, ...]:
        return tuple(branch for id in ids if (branch := self.line.branch_of(station, id)) is not None)

    def _at(self, value: float, is_near: bool = False) -> Station:
        return self.solver.at(self.line.space, [self.line.space.axes[0].share(value)], is_near)

    def _between(self, a: Station, leaders: set[int], b: Station) -> Iterator[Bifurcation]:
        """Halves the interval until the leaders at its two ends both exist throughout."""
        low, high, ids = self._value(a), self._value(b), self.line.link(a, b)
        if not leaders or not b.best or any(ids.get(id) in b.best for id in leaders):
            return
        old, new = min(leaders), [id for id in a.nep if ids.get(id) in b.best]
        if new and ids.get(old) in b.nep:
            try:
                yield from self._root(a, b, (old, new[0]), ids)
                return
            except _Lost:
                pass
        # The lead can also pass at an event itself: to a successor, as at a supercritical pitchfork, or to a state that
        # has become absorbing.
        values = sorted(event.value for event in self.events if low <= event.value <= high)
        inside = values[:1] + [later for earlier, later in pairwise(values) if not is_same(earlier, later, 50)]
        rivals = [a.nep[id] for id in new] + [b.nep.get(ids.get(old, -1), np.inf)]
        shares = self.line.share(a), self.line.share(b)
        if len(inside) <= 1 and np.isinf(rivals).all() or is_same(low, high) or shares[1] - shares[0] < 1e-9:
            return
        middle = self.solver.at(self.line.space, [shares[0] + GENERIC * (shares[1] - shares[0])])
        if not middle.best and middle.nep:
            branches = self._branches(a, leaders) + self._branches(b, b.best)
            yield Bifurcation("coexistence", self._value(middle), branches, (BRACKETED(low=low, high=high),))
            return
        yield from self._between(a, leaders, middle)
        onward = self.line.link(a, middle)
        yield from self._between(middle, {onward.get(id, -1) for id in leaders} & middle.best or middle.best, b)

    def _root(self, a: Station, b: Station, states: tuple[int, int], ids: dict[int, int]) -> Iterator[Bifurcation]:
        low, high = self._value(a), self._value(b)
        tried = {low: (a, states), high: (b, tuple(ids[id] for id in states))}

        def lead(value: float) -> float:
            if value not in tried:
                station = self._at(value, is_near=len(tried) > 2)
                onward = self.line.link(a, station)
                tried[value] = station, tuple(onward.get(id, -1) for id in states)
            station, (old, new) = tried[value]
            difference = station.nep.get(new, np.nan) - station.nep.get(old, np.nan)
            if not np.isfinite(difference):
                raise _Lost
            return 0.0 if abs(difference) <= station.uncertainty / 10 else difference

        value = low
        if lead(low) > 0:
            value = brentq(lead, low, high, xtol=1e-9 * (high - low), rtol=1e-9, disp=False)
        station, (old, new) = tried[value]
        slope = abs(lead(high) - lead(low)) / (high - low)
        if station.nep[old] > station.uncertainty + 1e-6 * slope * (high - low):  # a third state lies below both
            yield from self._between(a, {states[0]}, station)
            yield from self._between(station, station.best, b)
            return
        error = station.uncertainty / slope
        caveats: Caveats = (IMPRECISE(error=error),) if error > ACCURACY * abs(value) else ()
        caveats = caveats if station.is_sound else (UNSOUND(),)
        highest = max(station.nep[old], station.nep[new]) + station.uncertainty
        branches = self._branches(station, (id for id, nep in station.nep.items() if nep <= highest))
        yield Bifurcation("coexistence", value, branches, caveats, q=tuple(station.centres[[old, new]]))
