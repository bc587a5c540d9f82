"""The events along a sweep of one parameter, located between its values."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np

from crnscape.escapes.options import EscapeOptions
from crnscape.model.model import Builder
from crnscape.network.solve import solve_network
from crnscape.network.solved import Solved
from crnscape.sweep.branches import number_branches
from crnscape.sweep.coexistence import Coexistence, Ranking
from crnscape.sweep.events import Bifurcation, local_events
from crnscape.sweep.links import link

LOOKS = 24  # a coarse sweep is walked in this many steps at least, to see an instability that comes and goes


def bifurcations(
    name: str,
    solved: Mapping[float, Solved],
    build: Builder,
    options: EscapeOptions = EscapeOptions(),  # noqa: B008, it is frozen
    solver: str = "auto",
) -> list[Bifurcation]:
    """Folds, changes of stability and coexistence points, by rising value. Branches are as `follow_branches` has them.

    Each network is read once and not kept, so `solved` may load them on demand.
    """
    values = sorted(solved)
    if len(values) < 2:
        return []
    grid = [Ranking.of(name, value, solved[value]) for value in values]
    axis = np.log(values) if values[0] > 0 else np.array(values)
    pieces = LOOKS * np.diff(axis) / np.ptp(axis)
    links = [link(a, b, build, count) for (a, b), count in zip(pairwise(grid), pieces, strict=True)]
    branches = number_branches(grid, [(k, k + 1, found.ids) for k, found in enumerate(links)])
    walks = [(walk, branches[k + side]) for k, found in enumerate(links) for side, walk in enumerate(found[1:])]
    events = local_events(name, walks, build)
    coexistence = Coexistence(name, build, partial(solve_network, options=options, solver=solver), events)
    return sorted([*events, *coexistence.along(grid, branches)], key=lambda event: (event.value, event.kind))
