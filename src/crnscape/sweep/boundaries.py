"""The curves in a plane of two parameters on which states appear, change their stability or tie.

Those of fixed points add one equation to the rate equations: a test function is zero (Kuznetsov, Elements of Applied
Bifurcation Theory, 10.3). Each curve sets out from an event on a line of the grid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array
from crnscape.dynamics.balance import WorkLimit
from crnscape.dynamics.classify import jacobian
from crnscape.dynamics.scales import separation
from crnscape.dynamics.states import Complex
from crnscape.model.model import Builder
from crnscape.network.columns import Caveats, Columns, caveat_columns, from_rows
from crnscape.sweep.bifurcations import CURVE_LOST, Bifurcation, local_events, parameter_columns
from crnscape.sweep.coexistence import UNSOUND, Coexistence, Solver, look_between_events
from crnscape.sweep.continuation import CLOSED, LOST, Node, Problem, angle, trace
from crnscape.sweep.line import WORK, Line
from crnscape.sweep.points import HOPF, Steady
from crnscape.sweep.stations import Axis, Space, Station

CUSP, TAKENS, TRIPLE = "cusp", "Bogdanov-Takens point", "triple point"
MOST_NETWORKS = 400  # that are solved to trace coexistence
_STEP = 1e-6  # of a difference quotient in the logarithm of an amount
_ON_CURVE = 2e-3  # of the ranges: how far the chords of a curve may lie from it
_NEAR_CUSP = 0.05  # of the ranges: a line of coexistence that is lost this near to a cusp ends in it


class _Critical(Steady):
    """Fixed points at which `condition` is zero. The seed lies on a line along which parameter `held` is fixed."""

    parameters, kind = 2, ""
    bend = 0.06  # the amounts take up much of it, and the curve is seen in the plane alone

    def __init__(self, space: Space, s: Sequence[float], q: Array, held: int, groups: Array | None = None) -> None:
        super().__init__(space, s, q, groups)
        self.held, self.cost = held, self.cost * (3 + len(q) / 4)

    def condition(self, matrices: Array, before: Node | None) -> Array:
        """Of Jacobians that differ very little. A common factor does not matter."""
        signs, logarithms = np.linalg.slogdet(matrices)
        return np.asarray(signs * np.exp(logarithms - logarithms.max()))

    def start(self, sign: int) -> Node | None:
        found = self.solved(self.first, sign * np.eye(len(self.first))[self.held], None)
        return found and self.described(found, None)

    def equations(self, y: Array, rows: Array, before: Node | None) -> tuple[Array, Array]:
        residual, by_y = super().equations(y, rows, before)
        q = self.amounts(y + _STEP * np.eye(len(y))[1:])  # the first of these is at y itself
        beside = list(map(partial(self.space.beside, y[:2]), (0, 1)))
        shifted = [jacobian(self.space.system(model, self.seed), q[:1]) for model, _ in beside]
        here = jacobian(self.system(y), q)
        values = self.condition(np.concatenate([here[:1], *shifted, here[1:]]), before)
        gradient = (values[1:] - values[0]) / np.r_[[step for _, step in beside], np.full(len(y) - 2, _STEP)]
        size = np.linalg.norm(gradient)
        return np.append(residual, values[0] / size), np.vstack([by_y, gradient / size])

    def _rates(self, node: Node) -> Complex:
        rates = np.linalg.eigvals(jacobian(self.system(node.y), self.amounts(node.y))).astype(complex)
        return rates[np.argsort(np.abs(rates))]


class _Folds(_Critical):
    """The determinant is zero. At a cusp the curve reverses in the plane, and at a Bogdanov–Takens point a second
    eigenvalue is zero."""

    kind = "fold"

    def described(self, node: Node, before: Node | None) -> Node:
        rates, velocity = self._rates(node), node.tangent[:2]
        speed = velocity @ (velocity if before is None else before.state) / np.linalg.norm(velocity)
        second = (rates[:2].sum() * np.prod(rates[2:] / np.abs(rates[2:]))).real if len(rates) > 1 else 1.0
        tests = np.array([np.sign(speed) * np.linalg.norm(velocity), second])
        return replace(node, tests=tests, is_stable=bool((rates[1:].real < 0).all()), state=np.sign(speed) * velocity)

    def event(self, node: Node, before: Node, after: Node) -> Node:
        return replace(node, event=TAKENS if before.tests[1] * after.tests[1] < 0 else CUSP)


class _BranchPoints(_Folds):
    """Pitchforks and exchanges of stability. They make a curve only within a symmetric subspace, or on a face."""

    kind = "branch_point"

    def __init__(self, space: Space, s: Sequence[float], q: Array, held: int) -> None:
        equal = np.isclose(q[:, None], q[q > 0], rtol=1e-6, atol=0)
        super().__init__(space, s, q, held, np.unique(equal, axis=1).astype(float))

    def described(self, node: Node, before: Node | None) -> Node:
        return replace(super().described(node, before), tests=np.ones(1))


class _HopfPoints(_Critical):
    """Two eigenvalues add up to zero. Their product is the square of the frequency, until a Bogdanov–Takens point."""

    kind = "hopf"

    def _paired(self, rates: Complex, before: Node | None) -> Complex:
        """With the critical pair first."""
        if before is None:
            root = rates[np.where(rates.imag > 0, np.abs(rates.real / rates), np.inf).argmin()]
        else:
            root = np.sqrt(-complex(before.tests[1]))
        rates = rates[np.argsort(np.abs(rates - root))]
        return np.r_[rates[0], rates[1:][np.argsort(np.abs(rates[1:] + rates[0]))]]

    def condition(self, matrices: Array, before: Node | None) -> Array:
        return np.array([self._paired(rates, before)[:2].sum().real for rates in np.linalg.eigvals(matrices) + 0j])

    def described(self, node: Node, before: Node | None) -> Node:
        rates = self._paired(self._rates(node), before)
        return replace(node, tests=np.array([1, rates[:2].prod().real]), is_stable=bool((rates[2:].real < 0).all()))

    def event(self, node: Node, before: Node, after: Node) -> Node:
        return replace(node, event=TAKENS)

    def ending(self, nodes: Sequence[Node], is_stuck: bool) -> str | None:
        return nodes[-1].event or super().ending(nodes, is_stuck)


class _Tie(NamedTuple):
    """What is known at a point of the plane near a line of coexistence."""

    lead: float  # the NEP of the second state less that of the first
    margin: float  # that by which the next state lies above both
    q: Array  # (2, species)
    is_sound: bool
    slope: float = np.nan  # of the lead, to the left of the tangent
    chord: Array | None = None  # from the node before


class _Ties(Problem):
    """Two states have the same NEP. Each evaluation is a whole network, so the corrector is the secant method across
    the curve, and the tangent is that of the parabola through the last three nodes."""

    parameters, kind = 2, "coexistence"
    bend, stride, shortest, cost = 0.2, 1 / 12, 1.5e-3, 1.0

    def __init__(self, space: Space, s: Sequence[float], q: Array, solver: Solver) -> None:
        self.space, self.solver, self.first, self.q = space, solver, np.array(s), q
        self.unsound: set[bytes] = set()  # the y of the nodes that depend on an unconverged escape
        self._first: tuple[_Tie, Array] | None = None

    def _tie(self, y: Array, q: Array) -> _Tie:
        station = self.solver.at(self.space, y.tolist(), is_near=q is not self.q)
        ids, nep = np.array(list(station.nep), dtype=int), np.array(list(station.nep.values()))
        pair = [int(separation(station.centres[ids], each).argmin()) for each in q] if len(ids) else [0, 0]
        if pair[0] == pair[1] or not np.isfinite(nep[pair]).all():
            raise np.linalg.LinAlgError("the two states are not both there")
        is_other = np.abs(nep[:, None] - nep[pair]).min(axis=1) > station.uncertainty  # and no mirror image
        margin = nep[is_other].min(initial=nep[pair].mean() + 1) - nep[pair].mean()
        return _Tie(nep[pair[1]] - nep[pair[0]], margin, station.centres[ids[pair]], station.is_sound)

    def start(self, sign: int) -> Node | None:
        if self._first is None:
            tie, steps = self._tie(self.first, self.q), np.copysign(1e-4, 0.5 - self.first)
            self._first = (
                tie,
                np.array([self._tie(self.first + d, tie.q).lead - tie.lead for d in np.diag(steps)]) / steps,
            )
        tie, gradient = self._first
        tangent = -sign * _left(gradient) / np.linalg.norm(gradient)
        return self._node(self.first, tangent, tie._replace(slope=float(gradient @ _left(tangent))), 0.0, 0.0)

    def step(self, node: Node, length: float, pinned: int | None = None) -> Node | None:
        old: _Tie = node.state
        predicted, across = node.y + length * node.tangent, _left(node.tangent)
        if pinned is not None:
            across = np.eye(2)[1 - pinned] / across[1 - pinned]
        elif old.chord is not None:
            predicted += across * (-across @ old.chord) * length**2 / (old.chord @ old.chord)
        offset, slope, tie = 0.0, old.slope, self._tie(predicted, old.q)
        for count in range(6):
            move = -tie.lead / slope
            if not abs(offset + move) < length / 2:
                return None
            offset += move
            if abs(move) < (3e-6 if count else 1e-7):
                break
            new = self._tie(predicted + offset * across, tie.q)
            slope, tie = (new.lead - tie.lead) / move, new
        else:
            return None
        y = predicted + offset * across
        y = np.where(np.abs(y - 0.5) < 0.5 + 1e-6, y.clip(0, 1), y)
        chord, distance = y - node.y, float(np.linalg.norm(y - node.y))
        earlier = 0.0 if old.chord is None else np.linalg.norm(old.chord)
        heading = node.tangent if old.chord is None else old.chord / earlier
        tangent = chord / distance + (chord / distance - heading) * distance / (distance + earlier)
        tangent /= np.linalg.norm(tangent)
        found = tie._replace(slope=slope, chord=chord)
        return self._node(y, tangent, found, node.arc + distance, angle(node.tangent, tangent))

    def _node(self, y: Array, tangent: Array, tie: _Tie, arc: float, bend: float) -> Node:
        if not tie.is_sound:
            self.unsound.add(y.tobytes())
        return Node(y, tangent, np.array([1, tie.margin]), arc, bend, is_stable=True, state=tie)

    def event(self, node: Node, before: Node, after: Node) -> Node:
        return replace(node, event=TRIPLE)

    def ending(self, nodes: Sequence[Node], is_stuck: bool) -> str | None:
        return nodes[-1].event or (LOST if is_stuck else None)


def _left(direction: Array) -> Array:
    return np.array([-direction[1], direction[0]])


@dataclass(eq=False)
class Boundary:
    problem: _Critical | _Ties
    nodes: list[Node]

    @property
    def s(self) -> Array:
        return np.array([node.y[:2] for node in self.nodes])

    def distance(self, s: Array) -> float:
        chords, offsets = np.diff(self.s, axis=0), s - self.s[:-1]
        along = ((offsets * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-300)).clip(0, 1)
        return float(np.linalg.norm(offsets - along[:, None] * chords, axis=1).min())

    def crossings(self, held: int, at: float) -> Array:
        """The other parameter's s, wherever the `held` one has this."""
        gaps, other = self.s[:, held] - at, self.s[:, 1 - held]
        k = np.flatnonzero(gaps[:-1] * gaps[1:] < 0)
        return np.r_[other[k] + np.diff(other)[k] * gaps[k] / -np.diff(gaps)[k], other[np.abs(gaps) < 1e-6]]

    def caveats(self, node: Node) -> Caveats:
        is_unsound = isinstance(self.problem, _Ties) and node.y.tobytes() in self.problem.unsound
        return (UNSOUND(),) if is_unsound else (CURVE_LOST(),) if node.event == LOST else ()


class Plane:
    """The boundaries among stations that differ in the two parameters `names` alone."""

    def __init__(self, stations: Sequence[Station], names: Sequence[str], build: Builder, solver: Solver) -> None:
        self.stations, self.build, self.solver = stations, build, solver
        axes = [Axis.through(name, sorted({station.value[name] for station in stations})) for name in names]
        held = {name: value for name, value in stations[0].value.items() if name not in names and np.isfinite(value)}
        self.space = Space(build, held, axes)
        self.work, self.networks = WorkLimit(WORK), WorkLimit(MOST_NETWORKS / 3)
        self.boundaries: list[Boundary] = []
        self.obstacles: set[str] = set()
        self.untraced: list[tuple[str, Array]] = []  # the kind and the s of events from which no curve could be traced

    def trace(self) -> None:
        lines = [(held, line) for held in (1, 0) for line in self._lines(held)]
        self.obstacles = {line.obstacle for _, line in lines} - {""}
        lines = [(held, line) for held, line in lines if not line.obstacle]
        looked = []
        for held, line in lines:
            line.follow(line.stations, with_cycles=False)
            looked.append(look_between_events(line, self.solver, with_cycles=False))
            for event in local_events(line):
                self._from_event(held, line, event)
        for (held, line), stations in zip(lines, looked, strict=True):
            coexistence = Coexistence(line, self.solver, local_events(line))
            for event in coexistence.along(stations, partial(self._is_crossed, held, line)):
                self._from_event(held, line, event)
        for boundary in self.boundaries:
            if isinstance(boundary.problem, _Ties):
                first, last = (self._end(boundary, node) for node in (boundary.nodes[0], boundary.nodes[-1]))
                boundary.nodes = [*first[::-1], *boundary.nodes[1:-1], *last]

    def _lines(self, held: int) -> Iterator[Line]:
        """The borders of the grid, and each of its lines that passes other kinds of states than those before it."""
        across, along = self.space.axes[held].name, self.space.axes[1 - held].name
        stations = sorted(self.stations, key=lambda station: (station.value[across], station.value[along]))
        rows = [list(row) for _, row in groupby(stations, lambda station: station.value[across])]
        seen = set()
        for k, row in enumerate(rows):
            kinds = ((each.signature, tuple(id in each.best for id in each.nep)) for each in row)
            passed = tuple(kind for kind, _ in groupby(kinds))
            if len(row) > 1 and (passed not in seen or k in (len(rows) // 2, len(rows) - 1)):
                yield Line(row, self.build, self.work)
            seen.add(passed)

    def _shares(self, held: int, line: Line, value: float) -> Array:
        values = {**line.space.held, self.space.axes[1 - held].name: value}
        return np.array([axis.share(values[axis.name]) for axis in self.space.axes]).clip(0, 1)

    def _of_kind(self, kind: str) -> list[Boundary]:
        return [boundary for boundary in self.boundaries if boundary.problem.kind == kind]

    def _is_crossed(self, held: int, line: Line, low: float, high: float) -> bool:
        first, last = (self._shares(held, line, value) for value in (low, high))
        found = [s for each in self._of_kind(_Ties.kind) for s in each.crossings(held, first[held])]
        return any(first[1 - held] - 1e-6 <= s <= last[1 - held] + 1e-6 for s in found)

    def _from_event(self, held: int, line: Line, event: Bifurcation) -> None:
        s = self._shares(held, line, event.value)
        problem: _Critical | _Ties
        if event.kind == "coexistence" and event.q:
            problem = _Ties(self.space, s.tolist(), np.array(event.q), self.solver)
        elif event.kind == "fold" or event.detail == HOPF:
            problem = (_Folds if event.kind == "fold" else _HopfPoints)(self.space, s.tolist(), event.q[0], held)
        elif event.kind == "stability" and event.is_of_attractor:
            problem = _BranchPoints(self.space, s.tolist(), event.q[0], held)
        else:
            return
        if any(self._is_on(known, problem) for known in self._of_kind(problem.kind)):
            return
        if nodes := trace(problem, self.networks if isinstance(problem, _Ties) else self.work):
            self.boundaries.append(Boundary(problem, nodes))
        elif not isinstance(problem, _BranchPoints) and np.abs(s - 0.5).min() < 0.5:  # a corner may be all of it
            self.untraced.append((problem.kind, s))

    def _is_on(self, known: Boundary, problem: _Critical | _Ties) -> bool:
        """Whether the problem's seed lies on the curve, or on a mirror image of it."""
        s = problem.first[:2]
        if known.distance(s) > _ON_CURVE:
            return False
        if isinstance(known.problem, _Ties) or isinstance(problem, _Ties):
            return True
        near = np.linalg.norm(known.s - s, axis=1) < known.problem.stride
        theirs = known.problem.amounts(np.array([node.y for node in known.nodes])[near])
        return bool((separation(np.sort(theirs), np.sort(problem.seed)) < known.problem.reach).any())

    def _end(self, ties: Boundary, node: Node) -> list[Node]:
        """Both barriers vanish at a cusp, so the line is lost short of it. It may also end where one state does."""
        others = [each for each in self.boundaries if each.problem.kind != _Ties.kind]
        if node.event != LOST:
            return [node]
        tips = [(n, np.linalg.norm(n.y[:2] - node.y)) for each in others for n in each.nodes if n.event == CUSP]
        cusp, distance = min(tips, key=lambda tip: tip[1], default=(node, np.inf))
        if distance < _NEAR_CUSP:
            return [replace(node, event=""), replace(cusp, y=cusp.y[:2])]
        is_at_boundary = any(each.distance(node.y) < 4 * ties.problem.shortest for each in others)
        return [replace(node, event="") if is_at_boundary else node]


def boundary_table(plane: Plane | None, swept: Sequence[str]) -> Columns:
    nodes = [(k, each, node) for k, each in enumerate(plane.boundaries if plane else ()) for node in each.nodes]
    rows = [(each.problem.kind, k, n.is_stable, "" if n.event in (LOST, CLOSED) else n.event) for k, each, n in nodes]
    values = [each.problem.space.values(node.y[:2].clip(0, 1)) for _, each, node in nodes]
    columns = from_rows({"kind": str, "curve": int, "of_attractor": bool, "event": str}, rows)
    caveats = caveat_columns(each.caveats(node) for _, each, node in nodes)
    return {name: columns[name] for name in ("kind", "curve")} | parameter_columns(swept, values) | columns | caveats
