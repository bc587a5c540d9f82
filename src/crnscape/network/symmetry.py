"""The escapes that the symmetries of a network map onto each other, and those that keep a lattice uniform.

A permutation `order` takes the point q to q[order].
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crnscape.arrays import Indices
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.scales import ranks
from crnscape.dynamics.states import NUCLEATION, Pair
from crnscape.dynamics.symmetries import symmetries
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape
from crnscape.escapes.solve import solve_escape
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait

TOGETHER = Code("uniform_route", Kind.DESCRIPTION, "all sites switch together")
DYING_TOGETHER = Code(
    "uniform_extinction",
    Kind.DOUBT,
    "the action is an upper bound, as only the route on which all sites die together is tried",
)
MANY_WAYS_DOWN = Code("prefactor_many_unstable", Kind.DOUBT, "the saddle has {count} unstable directions")


def pair_classes(model: Model, portrait: Portrait, pairs: Sequence[Pair]) -> list[tuple[int, Indices]]:
    """For each pair: the index of the first pair of its class, and the permutation that takes that one to it."""
    is_listed_once = portrait.fixed_points.solver == NUCLEATION
    generators = symmetries(model) if len(pairs) > 1 and not is_listed_once else []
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


def uniform_escape(model: Model, portrait: Portrait, stable: int, saddle: int, options: EscapeOptions) -> Escape | None:
    """That between two uniform states of a lattice, from its quotient model. None for any other pair.

    A saddle with one unstable direction is left to the whole model, which has its prefactor.
    """
    if portrait.fixed_points.solver != NUCLEATION or (count := portrait[saddle].unstable_directions) == 1:
        return None
    from crnscape.dynamics.quotient import invariant_classes, quotient  # few models need it

    start, end = portrait[stable].q, portrait[saddle].q
    classes = invariant_classes(model, ranks(start), ranks(end))
    first = np.unique(classes, return_index=True)[1]
    if len(first) == len(classes):
        return None
    site = quotient(model, classes)
    ways = [(way.t, way.q[:, first]) for way in portrait.relaxations if (way.saddle, way.target) == (saddle, stable)]

    def lifted(escape: Escape) -> Escape:
        shares = np.array(model.sizes) / np.array(site.sizes)[classes]
        rivals = tuple(map(lifted, escape.rivals))
        whole = replace(escape, q=escape.q[:, classes], p=escape.p[:, classes] * shares, rivals=rivals)
        if not len(escape.t):
            return whole
        return whole.noting(DYING_TOGETHER() if escape.extinction else TOGETHER()).without_prefactor(
            MANY_WAYS_DOWN(count=count)
        )

    return lifted(solve_escape(site, start[first], end[first], options, *ways, prefactor=False))
