"""How the values of a sweep are cut into stretches, and which are neighbours. Both follow from the values alone.

The first value of a stretch is searched afresh, and each later one starts from the one before. A stretch stays in one
job, so neither the batches nor the cores change a digit.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import floor, isfinite, log

import numpy as np

from crnscape.arrays import Array

Values = Sequence[Mapping[str, float | None]]  # those of the swept parameters, for each network

WIDEST = 0.2  # e-folds of any parameter
LONGEST = 32  # values. A longer stretch saves little more.
FEWEST = 16  # stretches, so that a short sweep of a slow model still fills the cores
NEAREST = 8  # of scattered values, among which each looks for its neighbours


def longest_stretch(values: int) -> int:
    """A power of two, so that it seldom changes when a sweep is extended."""
    return min(LONGEST, 1 << max((values // FEWEST).bit_length() - 1, 0))


def stretches(values: Values) -> list[range]:
    """Runs of values within one cell of a fixed logarithmic grid. Values that are added elsewhere do not move them.

    One also begins where a parameter turns or stops, as at the end of a line. So each value lies between two searches.
    """
    longest, starts, last = longest_stretch(len(values)), list[int](), None
    places = _places(values)
    steps = np.sign(np.diff(places, axis=0, prepend=places[:1], append=places[-1:]))
    turns = ((steps[:-1] != 0) & (steps[:-1] != steps[1:])).any(axis=1).tolist()
    for index, each in enumerate(values):
        cell = [(v > 0, floor(log(abs(v)) / WIDEST)) if v and isfinite(v) else v for v in each.values()]
        if cell != last or turns[index] or index - starts[-1] == longest:
            starts.append(index)
        last = cell
    return [range(*ends) for ends in pairwise([*starts, len(values)])]


def neighbours(values: Values, axes: Sequence[str]) -> list[list[int]]:
    """Of each value: the next to either side along each of the `axes`, and those in a minimum spanning tree."""
    names = list(values[0])
    places = _places(values)
    edges: set[tuple[int, int]] = set()
    for axis in map(names.index, axes):
        others = np.delete(places, axis, axis=1)
        order = np.lexsort([places[:, axis], *others.T])
        in_line = (others[order[1:]] == others[order[:-1]]).all(axis=1)
        edges.update(zip(order[:-1][in_line].tolist(), order[1:][in_line].tolist(), strict=True))
    if len(names) > len(axes) and len(values) > 1:
        edges.update(_spanning_tree(places))
    found: list[set[int]] = [set() for _ in values]
    for one, other in edges:
        found[one].add(other)
        found[other].add(one)
    return list(map(sorted, found))


def _places(values: Values) -> Array:
    """(values, parameters), with 0 for what is not given."""
    return np.nan_to_num(np.array([list(each.values()) for each in values], dtype=float))


def _spanning_tree(places: Array) -> list[tuple[int, int]]:
    """By the distance in e-folds. Its edges join near values, or successive ones, which keep it in one piece."""
    from scipy.sparse import coo_array  # slow to import
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.spatial import KDTree

    count = len(places)
    x = np.arcsinh(places / np.where(places != 0, np.abs(places), np.inf).min(axis=0))  # a logarithm that takes 0
    near = KDTree(x).query(x, min(NEAREST + 1, count))[1]
    ends = np.column_stack([near, np.arange(count) - 1]) % count
    edges = np.unique(np.column_stack([np.repeat(np.arange(count), ends.shape[1]), ends.ravel()]), axis=0).T
    lengths = 1 + np.linalg.norm(x[edges[0]] - x[edges[1]], axis=1)  # a length of 0 would mean no edge
    tree = minimum_spanning_tree(coo_array((lengths, edges), shape=(count, count))).tocoo()
    return list(zip(tree.row.tolist(), tree.col.tolist(), strict=True))
