"""Bifurcations between two values of one parameter: folds, changes of stability, ends of cycles, and coexistence."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.cycles.find import cycle_from_hopf
from crnscape.escapes.result import Status
from crnscape.model.model import Builder, Model
from crnscape.network.columns import Caveats, Columns, caveat_columns, from_rows
from crnscape.network.potential import potential
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved
from crnscape.sweep.continuation import (
    HOPF,
    Continuation,
    CycleContinuation,
    Links,
    Place,
    StabilityChange,
    Station,
    carry,
    link,
)

SAME = 2e-7  # values that are relatively this close are one
_BESIDE = 1e-4  # a cycle is picked up this far from its Hopf point, relative to the value

CYCLE_LOST = Code("cycle_lost", Kind.DOUBT, "the cycle could not be followed beyond here, and may go on")
UNLISTED_CYCLE = Code("unlisted_cycle", Kind.DOUBT, "its cycle reaches {value:g}, where the search did not list it")

ACCURACY = 1e-6  # relative; a value that is known less well says so

BRACKETED = Code(
    "coexistence_bracketed",
    Kind.FAILURE,
    "only known to lie between {low:.7g} and {high:.7g}, as an escape failed there",
)
IMPRECISE = Code("coexistence_imprecise", Kind.DOUBT, "known to about {error:.1g}, from the errors of the actions")
UNSOUND = Code("coexistence_unconverged", Kind.FAILURE, "depends on an escape that did not converge")


class Bifurcation(NamedTuple):
    kind: str  # "fold", "stability", "cycle_end" or "coexistence"
    value: float
    branches: tuple[int, ...]  # those of the sweep's branches that take part
    diagnostics: tuple[Diagnostic, ...] = ()
    detail: str = ""  # its name in the theory of bifurcations, where it involves a cycle
    q: tuple[float, ...] = ()  # the fixed point, at a Hopf point

    def on(self, numbers: Indices) -> "Bifurcation":
        """With its branches numbered anew."""
        return self._replace(branches=tuple(sorted(numbers[list(self.branches)].tolist())))


def bifurcation_table(name: str, events: Sequence[Bifurcation]) -> Columns:
    rows = [(event.kind, event.value, " ".join(map(str, event.branches)), "", event.detail) for event in events]
    columns = from_rows({"kind": str, f"param_{name}": float, "branches": str, "caveat": str, "detail": str}, rows)
    return columns | caveat_columns(event.diagnostics for event in events)


def local_events(name: str, continuations: Iterable[tuple[Continuation, Indices]], build: Builder) -> list[Bifurcation]:
    """The events of these continuations, each of which comes with the branch of each of its points."""
    folds, changes = [], []
    located: dict[tuple[float, ...], float] = {}
    for carried, branches in continuations:
        folds += [(end.place.value[name], end.q, int(branches[end.point])) for end in carried.endings if end.is_fold]
        for crossing in carried.crossings:
            changes += [(*found, int(branches[crossing.point])) for found in _locate(name, crossing, build, located)]
    events = [_change_of_stability(name, *change, build) for change in changes]
    for value, q, branch in folds:
        # The side branches of a pitchfork end too, but on a branch that goes on.
        passing = [
            at for at, other, _ in changes if is_same(at, value, 50) and np.allclose(q, other, rtol=0.05, atol=0)
        ]
        events.append(
            Bifurcation("stability", passing[0], (branch,)) if passing else Bifurcation("fold", value, (branch,))
        )
    return merged(events)


def _change_of_stability(name: str, value: float, q: Array, branch: int, build: Builder) -> Bifurcation:
    q, rates = Place.at(name, value, build).eigenvalues(q)
    critical = rates[np.abs(rates.real).argmin()]
    if abs(critical.imag) > 1e3 * abs(critical.real):
        return Bifurcation("stability", value, (branch,), detail=HOPF, q=tuple(q.tolist()))
    return Bifurcation("stability", value, (branch,))


def cycle_events(
    name: str,
    stations: Sequence[Station],
    branches: Sequence[Indices],
    links: Links,
    events: Sequence[Bifurcation],
    build: Builder,
) -> list[Bifurcation]:
    """What happens to cycles between two stations, also to one that is born at a Hopf point and reaches neither."""
    low, high = (station.value[name] for station in stations)
    hopf = [event for event in events if event.q and low <= event.value <= high]
    found: list[Bifurcation] = []
    reached: list[Bifurcation] = []

    def note(carried: CycleContinuation, taking_part: tuple[int, ...]) -> None:
        found.extend(Bifurcation("stability", e.place.value[name], taking_part, (), e.what) for e in carried.crossings)
        if carried.ending is None:
            return
        value, what = float(carried.ending.place.value[name]), carried.ending.what
        if what == HOPF and hopf:  # the cycle takes part in that event, as the side branches of a pitchfork do
            reached.append(birth := min(hopf, key=lambda event: abs(event.value - value)))
            found.append(birth._replace(branches=taking_part))
        else:
            found.append(Bifurcation("cycle_end", value, taking_part, () if what else (CYCLE_LOST(),), what))

    for continuations, numbers in zip(links.cycles, branches, strict=True):
        for carried in continuations:
            note(carried, (int(numbers[carried.cycle.id]),))
    for birth in (event for event in hopf if event not in reached):
        for station in stations:
            way = station.value[name] - birth.value
            value = birth.value + np.copysign(min(_BESIDE * (abs(birth.value) or abs(way)), abs(way) / 2), way)
            place = Place.at(name, value, build)
            q = place.polished(np.array(birth.q))
            if way and q is not None and (cycle := cycle_from_hopf(place.model, q)):
                note(carried := carry(cycle, place, station, build), birth.branches)
                if carried.ending is None:
                    found.append(birth._replace(diagnostics=(UNLISTED_CYCLE(value=station.value[name]),)))
    return found


def merged(events: Iterable[Bifurcation]) -> list[Bifurcation]:
    """By rising value. Events of one kind at one value, such as mirror images, become one."""
    kept: list[Bifurcation] = []
    for event in sorted(events, key=lambda event: (event.kind, event.value, event.branches, event.detail)):
        last = kept[-1] if kept else None
        # Two cycles that meet are each followed only to within a few of their shortest steps.
        if last and last.kind == event.kind and is_same(last.value, event.value, 10 if event.detail else 1):
            both = tuple(sorted({*last.branches, *event.branches}))
            kept[-1] = last._replace(
                branches=both, diagnostics=last.diagnostics or event.diagnostics, detail=last.detail or event.detail
            )
        else:
            kept.append(event)
    return sorted(kept, key=lambda event: (event.value, event.kind))


def is_same(a: float, b: float, times: float = 1.0) -> bool:
    return abs(a - b) <= times * SAME * max(abs(a), abs(b))


def _locate(
    name: str, crossing: StabilityChange, build: Builder, located: dict[tuple[float, ...], float]
) -> Iterator[tuple[float, Array]]:
    """Where each real part is zero. Mirror images and conjugate pairs cross together, which `located` remembers."""
    known = {state.place.value[name]: state.point.q for state in crossing[1:]}
    parts = {state.place.value[name]: state.point.eigenvalues.real for state in crossing[1:]}
    low, high = min(known), max(known)
    if low == high:
        yield low, known[low]
    # Where another branch meets this one, Newton's method may end on either. So the bifurcation itself is straddled.
    step = min(1e-4 * max(abs(low), abs(high)), 1e-3 * (high - low))

    def between(value: float) -> Array:
        values = sorted(known)
        return np.array([np.interp(value, values, amounts) for amounts in zip(*map(known.get, values), strict=True)])

    def real_part(value: float, k: int) -> float:
        if value not in parts:
            reach = min(step, (value - low) / 2, (high - value) / 2)
            parts[value] = (real_parts(value - reach) + real_parts(value + reach)) / 2
        return float(parts[value][k])

    def real_parts(value: float) -> Array:
        known[value], rates = Place.at(name, value, build).eigenvalues(between(value))
        return np.sort(rates.real)[::-1]

    if len(parts[low]) != len(parts[high]):
        return  # a rate constant of zero has taken a dimension away
    for k in range(*sorted(state.point.unstable_directions for state in crossing[1:])):
        key = low, high, float(f"{parts[low][k]:.9g}"), float(f"{parts[high][k]:.9g}")
        if key not in located:
            located[key] = brentq(real_part, low, high, (k,), xtol=1e-8 * (high - low), disp=False)
        yield located[key], between(located[key])


@dataclass(frozen=True, eq=False)
class Ranking(Station):
    """A station with the NEP of each attractor."""

    nep: dict[int, float]
    uncertainty: float
    is_sound: bool  # every escape converged

    @classmethod
    def of(cls, name: str, value: float, solved: Solved) -> "Ranking":
        routes = Routes.of(solved)
        nep = dict(zip(routes.ids.tolist(), potential(routes)[0].tolist(), strict=True))
        is_sound = all(escape.status not in (Status.FAILED, Status.UNCONVERGED) for _, escape in solved.every_escape)
        return cls({name: value}, solved.model, solved.portrait, nep, routes.uncertainty, is_sound)

    @property
    def best(self) -> set[int]:
        """The most stable states: more than one where they are mirror images, or coexist."""
        return {id for id, nep in self.nep.items() if nep <= self.uncertainty}


class _Lost(Exception):
    """At this value, the two states that are being compared are not both there with a finite NEP."""


@dataclass(frozen=True)
class Coexistence:
    """Where the most stable state changes. Each trial value costs a whole network."""

    name: str
    build: Builder
    solve: Callable[[Model], Solved]
    events: Sequence[Bifurcation]  # the folds and changes of stability

    def along(self, grid: Sequence[Ranking], branches: Sequence[Indices]) -> Iterator[Bifurcation]:
        ranked = [k for k, ranking in enumerate(grid) if ranking.best]
        leaders = {int(branches[ranked[0]][id]) for id in grid[ranked[0]].best} if ranked else set()
        for a, b in pairwise(ranked):
            best = {int(branches[b][id]) for id in grid[b].best}
            if leaders.isdisjoint(best):
                first = {id for id in grid[a].best if branches[a][id] in leaders}
                for value, caveats in self._between(grid[a], first, grid[b]):
                    yield Bifurcation("coexistence", value, tuple(sorted(leaders | best)), caveats)
            # A value that lies on the coexistence point has both states, and the change shows only after it.
            leaders = leaders & best or best

    def _ranking(self, value: float) -> Ranking:
        return Ranking.of(self.name, value, self.solve(self.build({self.name: value})))

    def _between(self, a: Ranking, leaders: set[int], b: Ranking) -> Iterator[tuple[float, Caveats]]:
        """Halves the interval until the leaders at its two ends both exist throughout."""
        low, high = a.value[self.name], b.value[self.name]
        ids = link(a, b, self.build).ids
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
        if len(inside) <= 1 and np.isinf(rivals).all() or is_same(low, high) or high - low < 1e-300:
            return
        marks = sorted({low, high, *inside})
        if len(marks) > 3:  # between two events, such as the folds of a hysteresis loop that the sweep stepped over
            middle = self._ranking((marks[1] + marks[2]) / 2)
        else:
            middle = self._ranking(a.towards(b, 0.49, self.build).value[self.name])
        if not middle.best and middle.nep:
            yield middle.value[self.name], (BRACKETED(low=low, high=high),)
            return
        yield from self._between(a, leaders, middle)
        onward = link(a, middle, self.build).ids
        yield from self._between(middle, {onward.get(id, -1) for id in leaders} & middle.best or middle.best, b)

    def _root(
        self, a: Ranking, b: Ranking, states: tuple[int, int], ids: dict[int, int]
    ) -> Iterator[tuple[float, Caveats]]:
        low, high = a.value[self.name], b.value[self.name]
        tried = {low: (a, states), high: (b, tuple(ids[id] for id in states))}

        def lead(value: float) -> float:
            if value not in tried:
                ranking = self._ranking(value)
                onward = link(a, ranking, self.build).ids
                tried[value] = ranking, tuple(onward.get(id, -1) for id in states)
            ranking, (old, new) = tried[value]
            difference = ranking.nep.get(new, np.nan) - ranking.nep.get(old, np.nan)
            if not np.isfinite(difference):
                raise _Lost
            return 0.0 if abs(difference) <= ranking.uncertainty / 10 else difference

        value = low
        if lead(low) > 0:
            value = brentq(lead, low, high, xtol=1e-9 * (high - low), rtol=1e-9, disp=False)
        ranking, (old, _) = tried[value]
        slope = abs(lead(high) - lead(low)) / (high - low)
        if ranking.nep[old] > ranking.uncertainty + 1e-6 * slope * (high - low):  # a third state lies below both
            yield from self._between(a, {states[0]}, ranking)
            yield from self._between(ranking, ranking.best, b)
            return
        error = ranking.uncertainty / slope
        caveats = (IMPRECISE(error=error),) if error > ACCURACY * abs(value) else ()
        yield value, caveats if ranking.is_sound else (UNSOUND(),)
