"""What lies between the values of a sweep: its branches, their curves and their events."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, pairwise
from math import isnan

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from crnscape.arrays import Indices
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.states import FixedPoint, Stability
from crnscape.model.model import Builder
from crnscape.network.columns import Columns
from crnscape.network.solve import Method
from crnscape.sweep.bifurcations import bifurcation_table, continuation_table, local_events
from crnscape.sweep.boundaries import Plane, boundary_table
from crnscape.sweep.coexistence import Coexistence, Solver, look_between_events, look_between_values
from crnscape.sweep.continuation import LOST
from crnscape.sweep.identity import States, default_names, number_branches
from crnscape.sweep.line import Line, link
from crnscape.sweep.stations import Station, alike

__all__ = ["Diagram", "Station", "follow"]

NOT_CONTINUED = Code(
    "not_continued",
    Kind.DOUBT,
    "no branch was followed between the values and no bifurcation was located, as {reason}. States share a branch if "
    "they are alike",
)
UNFOLLOWED = Code(
    "unfollowed_states",
    Kind.DOUBT,
    "no curve could be traced through some states at {name} = {values:.6g}, so bifurcations may be missing. Those "
    "states share a branch if they are alike",
)
BRANCH_LOST = Code(
    "branch_lost", Kind.DOUBT, "a branch of fixed points could not be followed beyond {name} = {values:.6g}"
)
UNLISTED = Code(
    "unlisted_state",
    Kind.DOUBT,
    "continuation finds a stable state at {name} = {values:.6g} that the search there did not list. The barriers and "
    "times at those values leave it out",
)
UNTRACED = Code("untraced_boundary", Kind.DOUBT, "no boundary could be traced from {events}")


@dataclass(frozen=True, eq=False)
class Diagram:
    branches: list[Indices]  # at each value, for each state
    names: dict[int, str]  # of the branches that are stable somewhere
    tables: dict[str, Columns]
    diagnostics: list[Diagnostic]


def follow(stations: Sequence[Station], build: Builder, method: Method, axes: Sequence[str] = ()) -> Diagram:
    """`axes` are the parameters of the grid. The curves of a grid are those of the cut that the figures show.

    The numbers of the branches do not depend on the order of the values.
    """
    swept, solver = list(stations[0].value), Solver(method)
    states = [States(at.species, len(at.portrait.fixed_points), at.portrait.attractors, at.centres) for at in stations]
    longest = sorted(swept if len(swept) == 1 else axes, key=lambda name: -len({at.value[name] for at in stations}))
    cut = _cut(stations, longest[:1])
    line = Line(cut, build) if len(cut) > 1 else None
    looked, tables, found = [], {}, list[Diagnostic]()
    if line and line.obstacle:
        found.append(NOT_CONTINUED(reason=line.obstacle))
    elif line:
        line.follow(cut)
        look_between_values(line, method)
        looked = look_between_events(line, solver)
        found += _doubts(line)

    if len(swept) == 1:
        rows = dict(zip((at.value[swept[0]] for at in cut), _numbered(cut, line), strict=True))
        branches = [rows.get(at.value[swept[0]], np.zeros(0, dtype=int)) for at in stations]
    else:
        values = np.array([[at.value[name] for name in swept] for at in stations], dtype=float)
        branches = number_branches(values, states, lambda a, b: link(stations[a], stations[b], build))

    listed, every = _numbers_of_branches(line, stations, branches)
    if len(swept) == 1:
        events = local_events(line) if line else []
        events += Coexistence(line, solver, list(events)).along(looked) if line else []
        tables["bifurcations"] = bifurcation_table(swept[0], events, listed)
    if longest:
        tables["continuation"] = continuation_table(line, every, swept, (cut or stations)[0].species)
    if len(axes) > 1:
        grid = _cut(stations, longest[:2])
        is_plane = all(len({at.value[name] for at in grid}) > 1 for name in longest[:2])
        plane = Plane(grid, longest[:2], build, solver) if is_plane else None
        found += _traced(plane) if plane else []
        tables["boundaries"] = boundary_table(plane, swept)
    return Diagram(branches, default_names(states, branches), tables, list(dict.fromkeys(found)))


def _cut(stations: Sequence[Station], free: Sequence[str]) -> list[Station]:
    """The distinct stations that differ in these parameters alone from the middle one of those with most attractors."""

    def key(station: Station, are_free: bool) -> tuple[float, ...]:
        return tuple(0.0 if isnan(x) else x for name, x in station.value.items() if (name in free) == are_free)

    distinct = list({(*key(at, False), *key(at, True)): at for at in stations}.values())
    most = max(len(at.portrait.attractors) for at in distinct)
    richest = [at for at in distinct if len(at.portrait.attractors) == most]
    held = key(richest[len(richest) // 2], False)
    kept = [at for at in distinct if key(at, False) == held and at.portrait.fixed_points.solver]
    return sorted(kept, key=lambda at: key(at, True)) if free else []


def _numbered(stations: Sequence[Station], line: Line | None) -> list[Indices]:
    """By first appearance, with the fixed points before the cycles. A state on no curve joins one that is alike."""

    def label(station: Station, id: int) -> object:
        branch = line.branch_of(station, id) if line else None
        return (station, id) if branch is None else branch

    rows = [[label(at, state.id) for state in at.states] for at in stations]
    branches = DisjointSet(each for row in rows for each in row)
    visited: dict[object, set[int]] = {each: set() for each in branches}
    for k, row in enumerate(rows):
        for each in row:
            visited[each].add(k)
    for (a, ours), (b, theirs) in pairwise(zip(stations, rows, strict=True)):
        for i, j in alike(a, b).items() if not all(isinstance(each, int) for each in ours + theirs) else ():
            one, other = branches[ours[i]], branches[theirs[j]]
            if not (isinstance(ours[i], int) and isinstance(theirs[j], int)) and visited[one].isdisjoint(
                visited[other]
            ):
                both = visited[one] | visited[other]
                branches.merge(one, other)
                visited[branches[one]] = both
    order = [
        branches[each]
        for of_cycles in (False, True)
        for at, row in zip(stations, rows, strict=True)
        for id, each in enumerate(row)
        if at.portrait.is_cycle(id) == of_cycles
    ]
    numbers = {root: number for number, root in enumerate(dict.fromkeys(order))}
    return [np.array([numbers[branches[each]] for each in row], dtype=int) for row in rows]


def _numbers_of_branches(
    line: Line | None, stations: Sequence[Station], branches: Sequence[Indices]
) -> tuple[dict[int, int], dict[int, int]]:
    """By place in `line.branches`: the numbers of those that have a state at some value, and of all distinct ones."""
    if line is None:
        return {}, {}
    on_line = set(line.stations)
    own = {
        line.branch_of(at, id): number
        for at, row in zip(stations, branches, strict=True)
        for id, number in enumerate(row.tolist() if at in on_line else ())
    }
    listed = {index: own[line.first(index)] for index in range(len(line.branches)) if line.first(index) in own}
    unused = count(1 + max(row.max(initial=-1) for row in branches))
    numbers = defaultdict(lambda: next(unused), own)
    return listed, {
        index: numbers[line.first(index)] for index in range(len(line.branches)) if index not in line.retraced
    }


def _doubts(line: Line) -> Iterator[Diagnostic]:
    (axis,) = line.space.axes
    shares = np.array(list(map(line.share, line.stations)))
    owned = {(at, line.branch_of(at, state.id)) for at in line.stations for state in at.states}
    unfollowed = {
        at.value[axis.name]
        for at in line.stations
        for state in at.states
        if line.branch_of(at, state.id) is None
        and at.value[axis.name]  # a rate of zero may make another model of it
        and not (isinstance(state, FixedPoint) and state.kind == Stability.NONHYPERBOLIC)
    }
    lost, unlisted = set(), set()
    for index, branch in enumerate(line.branches):
        lost |= {axis.value(node.y[0]) for node in branch.nodes if node.event == LOST and not branch.is_cycle}
        is_stable = [float(node.is_stable and not node.event) for node in branch.nodes]
        inside = np.min([np.interp(shares + gap, branch.s, is_stable, 0, 0) for gap in (-1e-3, 0, 1e-3)], axis=0) == 1
        passed = (line.stations[k] for k in np.flatnonzero(inside))
        unlisted |= {at.value[axis.name] for at in passed if (at, line.first(index)) not in owned}
    for code, values in (UNFOLLOWED, unfollowed), (BRANCH_LOST, lost), (UNLISTED, unlisted):
        if values:
            yield code(name=axis.name, values=tuple(sorted(values)))


def _traced(plane: Plane) -> Iterator[Diagnostic]:
    plane.trace()
    yield from (NOT_CONTINUED(reason=reason) for reason in sorted(plane.obstacles))
    places = [(kind, plane.space.values(s)) for kind, s in plane.untraced]
    names = [axis.name for axis in plane.space.axes]
    if events := tuple(f"the {kind} at ({', '.join(f'{n} = {at[n]:.6g}' for n in names)})" for kind, at in places):
        yield UNTRACED(events=events)
