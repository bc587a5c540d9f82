"""How much of the master equation's limits each passage would take, foreseen from the Gaussian about its source.

It is good to a factor of a few in the number of states, and so only to tens in the work. It serves to choose a method.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from crnscape.arrays import Array
from crnscape.finite_size.community import Community
from crnscape.finite_size.master.elimination import LOG_RANGE, LOG_SLOWDOWN
from crnscape.finite_size.master.growth import TOLERANCE
from crnscape.finite_size.master.states import MOST_STATES, MOST_WORK
from crnscape.finite_size.result import Goal
from crnscape.network import chain
from crnscape.simulation.places import Places

_FRONT_WORK = 10.0  # multiplications of a nested dissection, over the cube of its first separator
_SETTLING = 3.0  # ln of the relaxation times for which walks must stay inside, if there is no passage to wait for


@dataclass(frozen=True, eq=False)
class Forecast:
    """Shares of the limits on time and memory."""

    distribution: float  # for the fluctuations about the modes alone
    passages: dict[Goal, float]

    @property
    def largest(self) -> float:
        return max([self.distribution, *self.passages.values()])

    def goals(self, load: float) -> tuple[Goal, ...] | None:
        """The passages that take at most this share, the easiest first. None if nothing can be solved."""
        within = [goal for goal, own in self.passages.items() if own <= load]
        return tuple(sorted(within, key=self.passages.__getitem__)) if self.distribution <= load else None


def forecast(places: Places, community: Community) -> Forecast:
    most = places.most_positions()
    modes, relaxation = range(len(community.modes)), np.log([mode.relaxation_time for mode in community.modes])
    rates = np.full((len(modes), len(modes) + 1), chain.NEVER)
    for trail in community.trails:
        rates[trail.source, trail.target] = np.logaddexp(rates[trail.source, trail.target], trail.log_rate)
    passages = chain.Passages.of(rates)
    # A passage that few walks complete needs so many fewer to leak.
    waits = np.column_stack([passages.mean_time - passages.arrives, chain.survival_time(rates)]) - relaxation[:, None]
    waits = np.where(np.isfinite(waits), np.maximum(waits, _SETTLING), _SETTLING)
    settled = max(_load(community, most, mode, _SETTLING) for mode in modes)
    loads = {goal: max(settled, _load(community, most, goal[0], waits[goal])) for goal in community.wanted}
    return Forecast(settled, loads)


def _load(community: Community, most: Array, mode: int, log_wait: float) -> float:
    """For the ellipsoid that a walk is unlikely to leave in so many relaxation times."""
    core, depth = community.cores[mode], log_wait - np.log(TOLERANCE)
    order = np.flatnonzero(community.present[community.lattice.independent])
    order = order[np.argsort(core.spread.diagonal()[order])]
    centre, most = core.centres[0][order], most[order]
    # Each species' scatter once the narrower ones are given, without the lattice's grain that `spread` includes.
    variances = (np.linalg.cholesky(core.spread[np.ix_(order, order)]).diagonal() ** 2 - 1 / 4).clip(0)
    reach = np.sqrt(2 * depth * variances)
    widths = 1 + np.minimum(reach, centre.clip(0)) + np.minimum(reach + depth / 4, (most - centre).clip(0))
    wide = int((widths > 4).sum())
    log_states = np.log(widths).sum() + wide / 2 * np.log(np.pi / 4) - gammaln(wide / 2 + 1)
    # A cycle's states are a ring, which is as long as its beads are apart, and which takes two cuts to part.
    ring = np.abs(np.diff(core.centres, axis=0)).max(axis=1, initial=0).sum()
    log_separator = log_states - np.log(widths.max()) + np.log(2 if ring else 1)
    log_states += np.log1p(ring / widths.max())
    slowdown = LOG_SLOWDOWN if depth > LOG_RANGE else 1
    log_work = np.log(_FRONT_WORK * slowdown * (len(community.modes) + 3)) + 3 * log_separator
    return float(np.exp(min(max(log_states - np.log(MOST_STATES), log_work - np.log(MOST_WORK)), 100.0)))
