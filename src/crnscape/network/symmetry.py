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
from crnscape.dynamics.symmetries import permuted_points
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.solve import solve_escape
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait

DYING_TOGETHER = Code(
    "uniform_extinction",
    Kind.DOUBT,
    "the action is an upper bound, as only the route on which all sites die together is tried",
)
NOT_OF_QUOTIENT = Code("prefactor_of_one_site", Kind.DOUBT, "the path is that of one site, which stands for all")
# A front's path creeps past many saddles. The first of these is enough to rank it, and the second is seldom bettered.
FRONT_TOLERANCES = 1e-4, 1e-5


def pair_classes(model: Model, portrait: Portrait, pairs: Sequence[Pair]) -> list[tuple[int, Indices]]:
    """For each pair: the index of the first pair of its class, and the permutation that takes that one to it."""
    is_listed_once = portrait.fixed_points.solver == NUCLEATION
    q = np.array([point.q for point in portrait.fixed_points]).reshape(len(portrait.fixed_points), len(model.species))
    cycles: list[int | None] = [None] * len(portrait.cycles.orbits)  # each is solved by itself
    generators = permuted_points(model, q) if len(pairs) > 1 and not is_listed_once else []
    generators = [(order, image + cycles) for order, image in generators]
    index: dict[tuple[int | None, int | None], int] = {(pair.stable, pair.saddle): k for k, pair in enumerate(pairs)}

    classes: dict[int, tuple[int, Indices]] = {}
    for first in range(len(pairs)):
        pending = [] if first in classes else [first]
        classes.setdefault(first, (first, np.arange(len(model.species))))
        while pending:
            k = pending.pop()
            for order, image in generators:
                other = index.get((image[pairs[k].stable], image[pairs[k].saddle]))
                if other is not None and other not in classes:
                    classes[other] = first, classes[k][1][order]
                    pending.append(other)
    return [classes[k] for k in range(len(pairs))]


def lattice_escape(model: Model, portrait: Portrait, stable: int, saddle: int, options: EscapeOptions) -> Escape | None:
    """A lattice's extinction, or an escape on which a front crosses it. None for any other pair."""
    if portrait.fixed_points.solver != NUCLEATION:
        return None
    start, end = portrait[stable].q, portrait[saddle].q
    ways = [(way.t, way.q) for way in portrait.relaxations if (way.saddle, way.target) == (saddle, stable)]
    if (stable, saddle) in portrait.fixed_points.fronts:
        rough, fine = (replace(options, tolerance=max(options.target, each)) for each in FRONT_TOLERANCES)
        if (first_look := solve_escape(model, start, end, rough, *ways)).status is not Status.CONVERGED:
            return first_look
        refined = solve_escape(model, start, end, fine, *ways, guess=first_look)
        return refined if refined.status is Status.CONVERGED else first_look
    if end[start > 0].all():
        return None
    from crnscape.dynamics.quotient import invariant_classes, quotient  # few models need it

    classes = invariant_classes(model, ranks(start), ranks(end))
    first = np.unique(classes, return_index=True)[1]
    if len(first) == len(classes):
        return None
    site = quotient(model, classes)

    def lifted(escape: Escape) -> Escape:
        shares, rivals = np.array(model.sizes) / np.array(site.sizes)[classes], tuple(map(lifted, escape.rivals))
        whole = replace(escape, q=escape.q[:, classes], p=escape.p[:, classes] * shares, rivals=rivals)
        return whole.noting(DYING_TOGETHER()).without_prefactor(NOT_OF_QUOTIENT()) if len(escape.t) else whole

    within = ((t, q[:, first]) for t, q in ways)
    return lifted(solve_escape(site, start[first], end[first], options, *within, prefactor=False))
