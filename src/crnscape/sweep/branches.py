"""Numbering the branches of fixed points and cycles across a sweep: a line, a grid, or a table of scenarios."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from crnscape.arrays import Array, Indices
from crnscape.model.model import Builder, Model
from crnscape.network.portrait import Portrait
from crnscape.sweep.links import Station, link


def follow_branches(
    values: Sequence[Mapping[str, float]], models: Sequence[Model], portraits: Sequence[Portrait], build: Builder
) -> list[Indices]:
    """For each value, the branch of each id. `build` gives the model at any value of the swept parameters.

    A branch ends at a fold, and goes on through a change of stability. The numbers do not depend on the values' order.
    """
    if not values:
        return []
    table = np.array([[value[name] for name in sorted(values[0])] for value in values], dtype=float)
    order = sorted(range(len(values)), key=table.tolist().__getitem__)
    stations = [Station(values[k], models[k], portraits[k]) for k in order]
    links = ((a, b, link(stations[a], stations[b], build).ids) for a, b in _neighbours(table[order]))
    numbers = number_branches(stations, links)
    return [numbers[k] for k in np.argsort(order)]


def number_branches(stations: Sequence[Station], links: Iterable[tuple[int, int, dict[int, int]]]) -> list[Indices]:
    """In the order of their first appearance. Each link holds two stations, and the ids that continue between them."""
    points = [[(k, id) for id in range(len(station.portrait.states))] for k, station in enumerate(stations)]
    branches = DisjointSet(point for row in points for point in row)
    visited = {point: {point[0]} for point in branches}
    for a, b, ids in links:
        for i, j in ids.items():
            one, other = branches[a, i], branches[b, j]
            # In a grid, a way around a cusp leads from one state to another of the same value. They stay two branches.
            if visited[one].isdisjoint(visited[other]):
                smaller, larger = sorted((visited.pop(one), visited.pop(other)), key=len)
                larger |= smaller
                branches.merge(one, other)
                visited[branches[one]] = larger
    numbers: dict[tuple[int, int], int] = {}
    rows = [np.array([numbers.setdefault(branches[point], len(numbers)) for point in row], dtype=int) for row in points]
    final = renumbered(rows, [len(station.q) for station in stations], len(numbers))
    return [final[row] for row in rows]


def renumbered(rows: Sequence[Indices], points: Sequence[int], count: int) -> Indices:
    """New numbers for `count` branches, by first appearance. The `points` that begin each row come first."""
    split = [np.split(row, [fixed]) for row, fixed in zip(rows, points, strict=True)]
    order = list(dict.fromkeys(branch for kind in (0, 1) for row in split for branch in row[kind].tolist()))
    numbers = np.full(count, -1)
    numbers[order] = np.arange(len(order))
    return numbers


def _neighbours(table: Array) -> list[tuple[int, int]]:
    """The sorted rows that are next to each other along one parameter, and the shortest edges that join up the rest."""
    edges = []
    for axis in range(table.shape[1]):
        lines = defaultdict(list)
        for k, others in enumerate(np.delete(table, axis, axis=1).tolist()):
            lines[tuple(others)].append(k)
        edges += [edge for line in lines.values() for edge in pairwise(line)]
    joined = DisjointSet(range(len(table)))
    for edge in edges:
        joined.merge(*edge)
    if joined.n_subsets > 1:
        places = np.column_stack([np.searchsorted(np.sort(column), column) for column in table.T])  # free of units
        tree = minimum_spanning_tree(squareform(1 + pdist(places))).tocoo()
        edges += [(a, b) for _, a, b in sorted(zip(tree.data, tree.row, tree.col, strict=True)) if joined.merge(a, b)]
    return edges
