"""The events along one parameter: folds, changes of stability and ends of cycles, and the tables of a line."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.states import Stability
from crnscape.network.columns import Columns, caveat_columns, from_rows, named
from crnscape.sweep.continuation import LOST, Node
from crnscape.sweep.cycles import LOOP
from crnscape.sweep.line import Branch, Line
from crnscape.sweep.points import BRANCHING, FOLD, HOPF

SAME = 2e-7  # values that are relatively this close are one

CYCLE_LOST = Code("cycle_lost", Kind.DOUBT, "the cycle could not be followed beyond here, and may go on")
CURVE_LOST = Code("curve_lost", Kind.DOUBT, "the curve could not be followed beyond here, and may go on")


class Bifurcation(NamedTuple):
    kind: str  # "fold", "stability", "cycle_end" or "coexistence"
    value: float
    branches: tuple[int, ...]  # those that take part, by their place in `Line.branches`
    diagnostics: tuple[Diagnostic, ...] = ()
    detail: str = ""  # its name in the theory of bifurcations, where it involves a cycle
    q: tuple[Array, ...] = ()  # the fixed point, or the two states that coexist
    is_of_attractor: bool = True


def local_events(line: Line) -> list[Bifurcation]:
    """One for each branch that takes part in each."""
    (axis,) = line.space.axes
    found = [
        _event(index, branch, node, axis.value(node.y[0]))
        for index, branch in enumerate(line.branches)
        for node in branch.nodes
        if node.event and (branch.is_cycle or node.event != LOST)
    ]
    found += _at_the_ends(line)
    passing = [event for event in found if event.kind == "stability" and event.q]

    def on_a_branch_that_goes_on(event: Bifurcation) -> Bifurcation:
        """The side branches of a pitchfork turn too, and are less well located."""
        for other in passing if event.kind == "fold" else ():
            if is_same(event.value, other.value, 50) and np.allclose(event.q, other.q, rtol=0.05, atol=0):
                return event._replace(kind=other.kind, value=other.value)
        return event._replace(kind="stability") if event.detail == BRANCHING else event

    found = list(map(on_a_branch_that_goes_on, found))
    return [event._replace(detail="") if event.detail == BRANCHING else event for event in found]


def _event(index: int, branch: Branch, node: Node, value: float) -> Bifurcation:
    event = Bifurcation("stability", value, (index,), is_of_attractor=node.is_stable)
    if not branch.is_cycle:
        event = event._replace(q=(branch.problem.amounts(node.y),), detail="" if node.event == FOLD else node.event)
        return event._replace(kind="fold") if node.turns else event
    if node.event == LOST:
        return event._replace(kind="cycle_end", diagnostics=(CYCLE_LOST(),))
    is_end = node.event != HOPF and node in (branch.nodes[0], branch.nodes[-1])
    return event._replace(kind="cycle_end" if is_end else "stability", detail=node.event)


def _at_the_ends(line: Line) -> Iterator[Bifurcation]:
    """No test changes its sign at an event on the first or the last value, but the point there is not hyperbolic."""
    (axis,) = line.space.axes
    for station in line.stations[0], line.stations[-1]:
        for point in station.portrait.fixed_points:
            claim = line.claims.get((station, point.id))
            if claim is None or point.kind != Stability.NONHYPERBOLIC:
                continue
            if any(np.abs(node.tests).min() > 1e-200 for node in line.branches[claim.branch].nodes[1:-1]):
                rate = point.eigenvalues[np.abs(point.eigenvalues.real).argmin()]
                kind, detail = (
                    "fold" if claim.is_at_tip else "stability",
                    HOPF * bool(abs(rate.imag) > 10 * abs(rate.real)),
                )
                yield Bifurcation(kind, station.value[axis.name], (claim.branch,), (), detail, (point.q,))


def merged(events: Iterable[Bifurcation]) -> list[Bifurcation]:
    """By rising value. Events of one kind at one value, such as mirror images, become one."""
    kept: list[Bifurcation] = []
    for event in sorted(events, key=lambda event: (event.kind, event.value, event.branches, event.detail)):
        last = kept[-1] if kept else None
        if last and last.kind == event.kind and is_same(last.value, event.value, 10 if event.detail else 1):
            kept[-1] = last._replace(
                branches=(*last.branches, *event.branches),
                diagnostics=last.diagnostics or event.diagnostics,
                detail=LOOP if event.detail == LOOP else last.detail or event.detail,  # a fold may lie ever so near it
            )
        else:
            kept.append(event)
    return sorted(kept, key=lambda event: (event.value, event.kind))


def is_same(a: float, b: float, times: float = 1.0) -> bool:
    return abs(a - b) <= times * SAME * max(abs(a), abs(b))


def bifurcation_table(name: str, events: Iterable[Bifurcation], numbers: Mapping[int, int]) -> Columns:
    """`numbers` has those of the branches that have a state at some value of the sweep."""

    def listed(event: Bifurcation) -> str:
        return " ".join(map(str, sorted({numbers[branch] for branch in event.branches if branch in numbers})))

    events = merged(events)
    rows = [(event.kind, event.value, listed(event), "", event.detail) for event in events]
    columns = from_rows({"kind": str, f"param_{name}": float, "branches": str, "caveat": str, "detail": str}, rows)
    return columns | caveat_columns(event.diagnostics for event in events)


def continuation_table(
    line: Line | None, numbers: Mapping[int, int], swept: Sequence[str], species: Sequence[str]
) -> Columns:
    """A row for each node. `numbers` has those of the branches to be listed."""
    rows, values, count = [], [], len(species)
    amounts, ranges = [np.zeros((0, count))], [np.zeros((0, 2 * count + 1))]
    for index, number in numbers.items():
        assert line
        branch = line.branches[index]
        kind = "cycle" if branch.is_cycle else "point"
        rows += [(branch.curve, number, kind, n.unstable_directions, n.is_stable, n.event) for n in branch.nodes]
        values += [line.space.values(node.y[:1].clip(0, 1)) for node in branch.nodes]
        found = branch.problem.amounts(np.array([node.y for node in branch.nodes]))
        amounts.append(np.full((len(found), count), np.nan) if branch.is_cycle else found)
        ranges.append(found if branch.is_cycle else np.full((len(found), 2 * count + 1), np.nan))
    types = {"curve": int, "branch": int, "kind": str, "unstable_directions": int, "is_stable": bool, "event": str}
    columns, cycles = from_rows(types, rows), np.concatenate(ranges)
    return {
        **parameter_columns(swept, values),
        **columns,
        **named("q", species, np.concatenate(amounts)),
        **named("min", species, cycles),
        **named("max", species, cycles[:, count:]),
        "period": cycles[:, -1],
        **ending_columns(columns["event"]),
    }


def parameter_columns(swept: Sequence[str], values: Sequence[Mapping[str, float]]) -> Columns:
    return {f"param_{name}": np.array([each.get(name, np.nan) for each in values], dtype=float) for name in swept}


def ending_columns(events: np.ndarray) -> Columns:
    """A curve that was lost has a caveat there, in place of an event."""
    caveats = caveat_columns([CURVE_LOST()] if event == LOST else [] for event in events)
    return {"event": np.where(events == LOST, "", events).astype(object)} | caveats
