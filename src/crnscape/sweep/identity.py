"""Which state is which across a grid, a table of scenarios or random draws, and what to call those without a name."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait, centre

_NEIGHBOURS = 24  # of a row, among which it looks for those that are already numbered
_TRIES = 4  # two branches that so many continuations did not join are taken to be different
_LEVELS = {2: ("low", "high"), 3: ("low", "mid", "high")}

State = tuple[int, int]  # a row, and an id there


class States(NamedTuple):
    """What this needs of a network."""

    species: Sequence[str]
    points: int  # how many of the states are fixed points. The cycles follow them.
    attractors: Indices
    q: Array  # (states, species), with a cycle's mean

    @classmethod
    def of(cls, model: Model, portrait: Portrait) -> "States":
        q = np.array(list(map(centre, portrait.states))).reshape(len(portrait.states), len(model.species))
        return cls(model.species, len(portrait.fixed_points), portrait.attractors, q)


def number_branches(values: Array, rows: Sequence[States], link: Callable[[int, int], dict[int, int]]) -> list[Indices]:
    """The branch of each state in each row. `values` is (rows, parameters), and its order does not matter.

    `link` continues the states of one row to another along a straight line, and gives the ids that they arrive at.
    A way around a cusp leads from one state to another, so the order of the links decides. The rows with the most
    attractors come first, and the others take their branches from those, outwards. Two states of one row never share a
    branch.
    """
    from scipy.cluster.hierarchy import DisjointSet  # slow to import

    order = np.lexsort(values.T[::-1]).tolist()
    states = [[(k, id) for id in range(len(row.q))] for k, row in enumerate(rows)]
    branches = DisjointSet(state for row in states for state in row)
    visited = {state: {state[0]} for state in branches}
    failures: Counter[frozenset[State]] = Counter()

    def unjoined(a: int, b: int) -> list[frozenset[State]]:
        """The pairs of branches that a link between these rows might join."""
        ends = [[(branches[k, id], id < rows[k].points) for _, id in states[k]] for k in (a, b)]
        pairs = ((one, other) for (one, x), (other, y) in product(*ends) if x == y and one != other)
        return [
            frozenset((one, other))
            for one, other in pairs
            if b not in visited[one] and a not in visited[other] and visited[one].isdisjoint(visited[other])
        ]

    richness = np.array([len(rows[k].attractors) for k in order])
    for a, b in ((order[a], order[b]) for a, b in _outwards(values[order], richness)):
        if all(failures[pair] >= _TRIES for pair in unjoined(a, b)):
            continue
        for i, j in link(a, b).items():
            one, other = branches[a, i], branches[b, j]
            if visited[one].isdisjoint(visited[other]):
                smaller, larger = sorted((visited.pop(one), visited.pop(other)), key=len)
                larger |= smaller
                branches.merge(one, other)
                visited[branches[one]] = larger
        failures.update(unjoined(a, b))
    # By first appearance, with the fixed points before the cycles.
    every = sorted((state for k in order for state in states[k]), key=lambda state: state[1] >= rows[state[0]].points)
    numbers = {root: number for number, root in enumerate(dict.fromkeys(branches[state] for state in every))}
    return [np.array([numbers[branches[state]] for state in row], dtype=int) for row in states]


def _outwards(values: Array, richness: Indices) -> Iterator[tuple[int, int]]:
    """Pairs of an earlier row and a new one: by falling richness, and then by the distance from a richer row."""
    from scipy.spatial import KDTree

    places = np.column_stack([np.unique(column, return_inverse=True)[1] for column in values.T]).astype(float)
    gaps, neighbours = KDTree(places).query(places, range(1, min(_NEIGHBOURS, len(places)) + 1))  # free of units
    is_done = np.zeros(len(places), dtype=bool)
    for level in np.unique(richness)[::-1]:
        tier, richer = np.flatnonzero(richness == level), np.flatnonzero(is_done)
        if not len(richer):
            richer = tier[[np.linalg.norm(places[tier] - places[tier].mean(axis=0), axis=1).argmin()]]
        distances, nearest = KDTree(places[richer]).query(places[tier])
        for k in np.argsort(distances, kind="stable"):
            row, source = tier[k], richer[nearest[k]]
            known = is_done[neighbours[row]]
            # A richer row leaves no doubt about the side of a cusp. A much nearer one is only cheaper.
            near, is_nearer = neighbours[row][known], 2 * gaps[row][known] < distances[k]
            others = dict.fromkeys([*near[is_nearer][:1], source, *near])
            yield from ((int(other), int(row)) for other in others if other != row)
            is_done[row] = True


def default_names(rows: Sequence[States], branches: Sequence[Indices]) -> dict[int, str]:
    """A name for each branch that is stable somewhere.

    A lone one of its kind is "steady" or "oscillating". Two or three of points are "low X", "mid X" and "high X", if
    some species X keeps them in that order wherever they meet.
    """
    amounts: dict[int, dict[int, Array]] = defaultdict(dict)  # by branch and row
    cycles: set[int] = set()
    everywhere = frozenset.intersection(*{frozenset(row.species) for row in rows})  # a lattice's size may be swept
    shared = [name for name in rows[0].species if name in everywhere]
    for k, (row, numbers) in enumerate(zip(rows, branches, strict=True)):
        columns = slice(None) if len(row.species) == len(shared) else list(map(list(row.species).index, shared))
        for id in row.attractors.tolist():
            amounts[int(numbers[id])][k] = row.q[id, columns]
        cycles.update(int(numbers[id]) for id in row.attractors if id >= row.points)
    points = {branch: each for branch, each in amounts.items() if branch not in cycles}
    names = {branch: f"{'cycle' if branch in cycles else 'branch'} {branch}" for branch in amounts}
    for kind, name in (cycles, "oscillating"), (points, "steady"):
        if len(kind) == 1:
            names |= dict.fromkeys(kind, name)
    if len(points) in _LEVELS and (found := _parting(points)):
        species, rising = found
        names |= {k: f"{level} {shared[species]}" for k, level in zip(rising, _LEVELS[len(rising)], strict=True)}
    return names


def _parting(amounts: dict[int, dict[int, Array]]) -> tuple[int, list[int]] | None:
    """The species whose medians are furthest apart from branch to branch, and the branches by its rising amount."""
    medians = np.array([np.median(list(each.values()), axis=0) for each in amounts.values()])
    rising = np.sort(medians, axis=0)
    apart = (np.diff(rising, axis=0) / np.maximum(rising[-1], 1e-300)).min(axis=0)
    for species in np.argsort(-apart.round(2), kind="stable")[: np.count_nonzero(apart.round(2))].tolist():
        order = [list(amounts)[k] for k in np.argsort(medians[:, species])]
        pairs = [(amounts[low], amounts[high]) for low, high in (*pairwise(order), (order[0], order[-1]))]
        if all(low[k][species] < high[k][species] for low, high in pairs for k in low.keys() & high.keys()):
            return species, order
    return None
