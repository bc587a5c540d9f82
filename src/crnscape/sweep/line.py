"""The branches along a straight line of parameters, and which state of each value lies on which.

A curve is traced from every state that no earlier curve passes through. It is cut into branches where the parameter
turns back. The states are then found on it by interpolation, so a value adds next to no work.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.balance import BILLION, WorkLimit
from crnscape.dynamics.classify import has_zero_eigenvalue
from crnscape.dynamics.states import Cycle, FixedPoint, Stability
from crnscape.errors import InputError
from crnscape.model.model import Builder
from crnscape.network.portrait import State
from crnscape.sweep.continuation import AT_EDGE, CLOSED, LOST, Node, interpolated, trace
from crnscape.sweep.cycles import FOLD, SMALL, CycleBranch, CycleLink, is_vertical
from crnscape.sweep.points import HOPF, PointBranch, PointLink
from crnscape.sweep.stations import Space, Station, alike, marks

WORK = 200 * BILLION  # for all the curves of a line
_ON_CURVE = 0.05  # the relative distance within which a state is taken to lie on a curve, unless others are as near
_SAME_CURVE = 1e-3  # and that within which two curves through one state are the same


@dataclass(frozen=True, eq=False)
class Branch:
    """A part of a curve, along which the parameter rises."""

    curve: int
    problem: PointBranch | CycleBranch
    nodes: list[Node]

    @property
    def is_cycle(self) -> bool:
        return isinstance(self.problem, CycleBranch)

    @property
    def s(self) -> Array:
        return np.array([node.y[0] for node in self.nodes])

    def is_at_tip(self, s: Array) -> Mask:
        """Whether it ends at s, as at a fold, and does not just leave the range."""
        tips = [n.y[0] for n in (self.nodes[0], self.nodes[-1]) if abs(n.tangent[0]) < 1e-2]
        return np.asarray((np.abs(s[:, None] - tips) <= AT_EDGE).any(axis=1))


class Claim(NamedTuple):
    """That a state lies on a branch. Of several, the least counts: a point on a fold goes to the more stable side."""

    is_at_tip: bool
    rank: float
    branch: int


class _States:
    """The fixed points, or the cycles, of some stations, as arrays."""

    def __init__(self, line: "Line", stations: Sequence[Station], of_cycles: bool) -> None:
        self.of_cycles = of_cycles
        each = [[state for state in at.states if isinstance(state, Cycle) == of_cycles] for at in stations]
        self.states = [(at, state) for at, states in zip(stations, each, strict=True) for state in states]
        counts = list(map(len, each))
        self.s, self.station = np.array(list(map(line.share, stations))), np.repeat(np.arange(len(stations)), counts)
        species = len(stations[0].species)
        self.marks = np.array([marks(state) for _, state in self.states]).reshape(
            -1, (2 * species + 1, species)[not of_cycles]
        )
        self.floor = np.broadcast_to(line.floor, (len(self.states), species))
        if of_cycles:  # the depth of a trough says little
            self.floor = np.c_[self.marks[:, species:-1] / 30 + self.floor, self.floor, np.zeros(len(self.states))]
        self.room = np.ones(len(self.states))  # the distance to the nearest other of its station
        for first, last in pairwise(np.append(0, np.cumsum(counts))):
            apart = self.distance(self.marks[first:last, None], slice(first, last))
            self.room[first:last] = (apart + np.eye(last - first)).min(axis=1, initial=1.0)
        # A step must not pass over what a value shows: states close together, or a change from the value next to it.
        gaps = np.where([a.signature != b.signature for a, b in pairwise(stations)], np.diff(self.s), np.inf)
        self._detail = np.minimum(self.room, np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[self.station])
        crowded = np.flatnonzero(self._detail < 0.3)
        # Of those that lie close together along the line and are about as crowded, one will do.
        cells = np.log2(self._detail[crowded] + 1e-300).round()
        places = np.c_[self.s[self.station[crowded]], np.log(self.marks[crowded] + self.floor[crowded])]
        cells = np.c_[cells, (4 * places / np.maximum(2 ** cells[:, None], 1e-4)).round()]
        self._crowded = crowded[np.unique(cells, axis=0, return_index=True)[1]]

    def distance(self, others: Array, rows: slice | np.ndarray) -> Array:
        ours = self.marks[rows]
        return np.asarray((np.abs(others - ours) / (np.maximum(others, ours) + self.floor[rows])).max(axis=-1))

    def longest_step(self, s: float, at: Array) -> float:
        rows = self._crowded
        away = np.maximum(self.distance(at, rows), np.abs(self.s[self.station[rows]] - s))
        return max(np.maximum(away, self._detail[rows]).min(initial=np.inf), 1e-4)

    def on(self, branch: Branch) -> Iterator[tuple[Station, State, float, bool]]:
        """Each state on the branch, with its distance from it, and whether it is at a tip."""
        passed = (branch.s.min() - AT_EDGE <= self.s) & (self.s <= branch.s.max() + AT_EDGE)
        rows = np.flatnonzero(passed[self.station])
        if branch.is_cycle != self.of_cycles or not len(rows):
            return
        there = branch.problem.amounts(interpolated(branch.nodes, self.s[passed]))
        distances = self.distance(there[np.cumsum(passed)[self.station[rows]] - 1], rows)
        is_on, is_at_tip = distances < np.minimum(_ON_CURVE, 0.4 * self.room[rows]), branch.is_at_tip(self.s)
        for row, distance in zip(rows[is_on].tolist(), distances[is_on].tolist(), strict=True):
            station, state = self.states[row]
            yield station, state, distance, bool(is_at_tip[self.station[row]])


class Line:
    """The `stations` are distinct and in order. There are no `branches` until `follow` is called."""

    def __init__(self, stations: Sequence[Station], build: Builder, work: WorkLimit | None = None) -> None:
        self.stations, self.space, self.work = list(stations), Space.through(stations, build), work or WorkLimit(WORK)
        self.branches: list[Branch] = []
        self.claims: dict[tuple[Station, int], Claim] = {}
        self.retraced: set[int] = set()  # the branches that repeat an earlier one
        self._same: dict[int, int] = {}  # for a branch that repeats or prolongs another, that one
        self._placed: set[Station] = set()

    @cached_property
    def obstacle(self) -> str:
        """Why nothing can be continued, if that is so."""
        if len({tuple(station.species) for station in self.stations}) > 1:
            return "the species differ from value to value"
        if any(station.portrait.fixed_points.solver == "nucleation" for station in self.stations):
            return "only the stable states and the nuclei of so large a model are known"
        try:
            return "" if self.space.generic.is_steady else "the model has no steady states between the values"
        except InputError:
            return "the model cannot take the values in between"

    @cached_property
    def floor(self) -> Array:
        """(species,): amounts below this count as zero."""
        q = np.concatenate([station.centres for station in self.stations])
        return 1e-3 * q.min(axis=0, where=q > 0, initial=q.max(initial=1e-300) + 1e-300)

    def share(self, station: Station) -> float:
        axis = self.space.axes[0]
        return axis.share(station.value[axis.name])

    def follow(self, stations: Sequence[Station], with_cycles: bool = True) -> None:
        """Trace the curves through all the states of these stations, and those of cycles from their Hopf points."""
        for of_cycles in (False, True)[: 1 + with_cycles]:
            known = self._matched(stations, of_cycles)
            for station, state in sorted(known.states, key=lambda each: each[1].unstable_directions):
                if (station, state.id) not in self.claims and (problem := self._through(station, state)):
                    self._trace(problem, known)
        for s, q in self.hopf_points() if with_cycles else ():
            ends = [node for each in self.branches if each.is_cycle for node in (each.nodes[0], each.nodes[-1])]
            if not any(node.event == HOPF and node.y[0] == s for node in ends):
                self._trace(CycleBranch.from_hopf(self.space, s, q), known)
        self._bridge_explosions()

    def _bridge_explosions(self) -> None:
        """The canards of a very stiff model cannot be resolved. The cycles are lost on both sides, at one value."""
        ends = [(k, end) for k, branch in enumerate(self.branches) if branch.is_cycle for end in (0, -1)]
        for (k, end), (other, far) in combinations(ends, 2):
            ours, theirs = self.branches[k].nodes, self.branches[other].nodes
            a, b = ours[end], theirs[far]
            is_pair = k != other and len(a.y) == len(b.y)
            if is_pair and all(n.event == LOST and is_vertical(n) for n in (a, b)) and abs(a.y[0] - b.y[0]) < 1e-4:
                event = FOLD if end == far else ""
                ours[end], theirs[far] = replace(a, event=""), replace(b, event=event)
                ours.insert(len(ours) if end else 0, replace(b, arc=a.arc + (1 if end else -1), event=event))
                if not event:
                    self._same[self.first(other)] = self.first(k)

    def continued(self, station: Station, ids: Sequence[int], end: Station) -> dict[int, int]:
        """Where these states of one end of the line arrive at the other, unless they turn back on the way."""
        found = {}
        known = {
            of_cycles: _States(self, [end], of_cycles) for of_cycles in {station.portrait.is_cycle(k) for k in ids}
        }
        for id in sorted(ids, key=lambda id: station.states[id].unstable_directions):
            if problem := self._through(station, station.states[id], PointLink, CycleLink):
                nodes = trace(problem, self.work, signs=[1 if self.share(end) else -1])
                for branch in _cut(0, problem, nodes)[:1]:
                    for _, state, *_ in known[branch.is_cycle].on(branch):
                        found[id] = state.id
        return found

    def branch_of(self, station: Station, id: int) -> int | None:
        claim = self.claims.get((station, id))
        return None if claim is None else self.first(claim.branch)

    def first(self, branch: int) -> int:
        return branch if self._same.get(branch, branch) == branch else self.first(self._same[branch])

    def link(self, first: Station, second: Station) -> dict[int, int]:
        """The id at the second station of each state of the first whose branch reaches it. They may be new ones."""
        for station in {first, second} - self._placed:
            for of_cycles in (False, True):
                self._matched([station], of_cycles)
        ours, theirs = ({self.branch_of(at, state.id): state.id for state in at.states} for at in (first, second))
        ids = {ours[branch]: theirs[branch] for branch in ours.keys() & theirs.keys() - {None}}
        for a, b in alike(first, second).items() if None in ours or None in theirs else ():
            if None in (self.branch_of(first, a), self.branch_of(second, b)) and a not in ids and b not in ids.values():
                ids[a] = b
        return ids

    def hopf_points(self) -> list[tuple[float, Array]]:
        points = (branch for branch in self.branches if not branch.is_cycle)
        return [(n.y[0], each.problem.amounts(n.y)) for each in points for n in each.nodes if n.event == HOPF]

    def _matched(self, stations: Sequence[Station], of_cycles: bool) -> _States:
        known = _States(self, stations, of_cycles)
        self._placed.update(stations)
        for index in range(len(self.branches)):
            self._claim(index, known)
        return known

    def _through(
        self,
        station: Station,
        state: State,
        points: type[PointBranch] = PointBranch,
        cycles: type[CycleBranch] = CycleBranch,
    ) -> PointBranch | CycleBranch | None:
        """None for a singular point, from which no one curve sets out."""
        if not self.work:
            return None
        if isinstance(state, Cycle):
            return cycles.through(self.space, self.share(station), state)
        return None if has_zero_eigenvalue(state) else points(self.space, [self.share(station)], state.q)

    def _trace(self, problem: PointBranch | CycleBranch, known: _States) -> None:
        nodes = trace(problem, self.work, lambda node: known.longest_step(node.y[0], problem.amounts(node.y)))
        if nodes and isinstance(problem, CycleBranch):
            nodes = [*self._birth(problem, nodes[0], -1), *nodes, *self._birth(problem, nodes[-1], 1)]
            for inner, outer in (1, 0), (-2, -1):
                if nodes[inner].event == nodes[outer].event == HOPF:
                    nodes[inner] = replace(nodes[inner], event="")
        for branch in _cut(self.branches[-1].curve + 1 if self.branches else 0, problem, nodes):
            self.branches.append(branch)
            self._claim(len(self.branches) - 1, known)

    def _birth(self, problem: CycleBranch, end: Node, way: int) -> list[Node]:
        """The Hopf point itself, as the last node of cycles that shrink into it."""
        lowest = problem.amounts(end.y)[: len(self.floor)]
        near = [(s, q) for s, q in self.hopf_points() if np.allclose(q, lowest, rtol=20 * SMALL, atol=0)]
        if end.event != HOPF or not near:
            return []
        s, q = min(near, key=lambda point: abs(point[0] - end.y[0]))
        y = np.r_[s, np.log(np.r_[q, q][problem.present[:-1]]), end.y[-1]]
        length = np.linalg.norm(y - end.y) / np.linalg.norm(end.tangent)
        return [replace(end, y=y, tangent=np.r_[0, end.tangent[1:]], arc=end.arc + way * length)]

    def _claim(self, index: int, known: _States) -> None:
        branch = self.branches[index]
        unstable = branch.nodes[len(branch.nodes) // 2].unstable_directions
        for station, state, distance, is_at_tip in known.on(branch):
            new = Claim(is_at_tip, unstable if is_at_tip else distance, index)
            old = self.claims.setdefault((station, state.id), new)
            self.claims[station, state.id] = min(old, new)
            is_regular = not (isinstance(state, FixedPoint) and state.kind == Stability.NONHYPERBOLIC)
            is_retraced = self.branches[old.branch].curve < branch.curve and max(old.rank, new.rank) < _SAME_CURVE
            if is_retraced and is_regular and not (old.is_at_tip or is_at_tip):
                self._same[self.first(index)] = self.first(old.branch)
                self.retraced.add(index)


def _cut(curve: int, problem: PointBranch | CycleBranch, nodes: list[Node]) -> list[Branch]:
    """A node at which the parameter turns belongs to the branches on both sides."""
    turns = [k for k, node in enumerate(nodes) if node.turns]
    if turns and CLOSED in (nodes[0].event, nodes[-1].event):  # begin it at a turn
        again = [replace(node, arc=node.arc + nodes[-1].arc - nodes[0].arc) for node in nodes[: turns[0] + 1]]
        return _cut(
            curve, problem, [replace(n, event=n.event.replace(CLOSED, "")) for n in nodes[turns[0] : -1] + again]
        )
    parts = [nodes[a : b + 1] for a, b in pairwise(sorted({0, *turns, len(nodes) - 1}))] if nodes else []
    backwards = [[replace(node, tangent=-node.tangent, arc=-node.arc) for node in reversed(part)] for part in parts]
    return [Branch(curve, problem, a if a[0].y[0] <= a[-1].y[0] else b) for a, b in zip(parts, backwards, strict=True)]


def link(first: Station, second: Station, build: Builder) -> dict[int, int]:
    """The id at the second of each state of the first that continues along the straight line between them."""
    if not first.states or not second.states:
        return {}
    line = Line([first, second], build)
    is_forced = {state.is_forced if isinstance(state, Cycle) else False for state in (*first.states, *second.states)}
    if not line.space.axes or line.obstacle or len(is_forced) > 1:
        return alike(first, second)
    ids = _hardly_moved(line, first, second)
    for start, end in (first, second), (second, first):
        ours, theirs = (ids.keys(), ids.values())[:: 1 if start is first else -1]
        if len(theirs) < len(end.states):
            for own, found in line.continued(start, [s.id for s in start.states if s.id not in ours], end).items():
                if found not in theirs:
                    ids |= {own: found} if start is first else {found: own}
    return ids


def _hardly_moved(line: Line, first: Station, second: Station) -> dict[int, int]:
    """The states that have moved little, next to their distance from the others. In a fine grid that is nearly all."""
    ids = {}
    for of_cycles in {isinstance(state, Cycle) for state in first.states}:
        known = _States(line, [first, second], of_cycles)
        ours, theirs = (np.flatnonzero(known.station == k) for k in (0, 1))
        for row in ours if len(theirs) else ():
            distances = known.distance(known.marks[row], theirs)
            other = theirs[distances.argmin()]
            a, b = known.states[row][1], known.states[other][1]
            if (
                distances.min() < 0.1 * known.room[[row, other]].min()
                and a.unstable_directions == b.unstable_directions
            ):
                ids[a.id] = b.id
    return ids
