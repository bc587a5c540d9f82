"""Permutations of species that leave a network unchanged, and the escapes that they map onto each other.

A permutation `order` takes the point q to q[order].
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.escapes.result import Escape
from crnscape.fixed_points.closeness import ranks
from crnscape.fixed_points.result import Pair
from crnscape.model.model import Model
from crnscape.network.law_graph import LawGraph
from crnscape.network.portrait import Portrait


def symmetries(model: Model, fixing: Sequence[Array] = ()) -> list[Indices]:
    """Generators of the permutations that keep the rates, the sizes, the class and the points `fixing`.

    The class is that of those points, or with none that of the initial values.
    """
    graph = LawGraph(model)

    def keeping(*columns: Sequence[Hashable]) -> list[Indices]:
        return graph.automorphisms(list(zip(model.sizes, *columns, strict=True)))

    if len(fixing):
        return keeping(*(ranks(np.asarray(point)).tolist() for point in fixing))
    generators = keeping()
    if not generators:
        return []
    from crnscape.fixed_points.faces import live_system  # slow to import, and an escape job never gets here

    laws, initial = live_system(model).conservation_laws, model.initial

    def keeps_totals(order: Indices) -> bool:
        return bool((np.abs(laws @ (initial[order] - initial)) <= 1e-14 * np.abs(laws) @ initial).all())

    if all(map(keeps_totals, generators)):
        return generators
    # A symmetry keeps the class if it keeps the class's point nearest to the origin. That point is rounded, which can
    # hide a small total beside a large one, so the result is checked.
    basis = np.linalg.qr((laws / np.abs(laws).max(axis=1, keepdims=True)).T)[0]
    generators = keeping(ranks(basis @ (basis.T @ initial) + initial.max()).tolist())
    return generators if all(map(keeps_totals, generators)) else keeping(initial.tolist())


def pair_classes(model: Model, portrait: Portrait, pairs: Sequence[Pair]) -> list[tuple[int, Indices]]:
    """For each pair: the index of the first pair of its class, and the permutation that takes that one to it."""
    generators = symmetries(model) if len(pairs) > 1 else []
    fixed_points = portrait.fixed_points
    q = np.array([point.q for point in fixed_points]).reshape(len(fixed_points), len(model.species))
    rounded = ranks(q.ravel()).reshape(q.shape)
    ids = {row.tobytes(): id for id, row in enumerate(rounded)}
    images = [[ids.get(row[order].tobytes()) for row in rounded] for order in generators]
    images = [image + [None] * len(portrait.cycles.orbits) for image in images]  # each cycle is solved by itself
    index: dict[tuple[int | None, int | None], int] = {(pair.stable, pair.saddle): k for k, pair in enumerate(pairs)}

    classes: dict[int, tuple[int, Indices]] = {}
    for first in range(len(pairs)):
        pending = [] if first in classes else [first]
        classes.setdefault(first, (first, np.arange(len(model.species))))
        while pending:
            k = pending.pop()
            for order, image in zip(generators, images, strict=True):
                other = index.get((image[pairs[k].stable], image[pairs[k].saddle]))
                if other is not None and other not in classes:
                    classes[other] = first, classes[k][1][order]
                    pending.append(other)
    return [classes[k] for k in range(len(pairs))]


def permuted(escape: Escape, order: Indices) -> Escape:
    """The image of an escape under a symmetry."""
    return replace(escape, q=escape.q[:, order], p=escape.p[:, order])
