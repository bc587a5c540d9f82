"""Times and probabilities from the direct rates between the modes of a community, as a Markov chain."""

from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array
from crnscape.network import chain
from crnscape.network.chain import NEVER
from crnscape.stochastic.community import Community


class ChainSolution(NamedTuple):
    """Logarithms. The last of modes + 1 columns is for dying out."""

    times: Array  # (modes, modes + 1)
    chances: Array  # (modes, modes + 1)
    lifetimes: Array  # (modes,)
    probabilities: Array  # (modes,)
    rates: Array  # (modes, modes + 1)


def solve_chain(community: Community, rates: Array) -> ChainSolution:
    passages, survival = chain.Passages.of(rates), chain.survival_time(rates)
    times = np.column_stack([passages.mean_time, survival])
    chances = np.column_stack([passages.arrives, np.where(survival < np.inf, 0.0, NEVER)])
    for source, target in community.wanted:
        if own := chain.counting_slips(rates, target, community.beyond(source, target), community.dimension == 1):
            times[source, target], chances[source, target] = own.mean_time[source, target], own.arrives[source, target]
    probabilities, groups = chain.long_run(passages, np.logaddexp, 0.0)
    if len(set(groups)) > 1:
        probabilities[:] = np.nan
    return ChainSolution(times, chances.clip(max=0), -np.logaddexp.reduce(rates, axis=1), probabilities, rates)
