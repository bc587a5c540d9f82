"""How much of the master equation's limits each passage would take. It serves to choose a method.

A passage needs the states that a trajectory is unlikely to leave before it ends. Their depth is the logarithm of the
relaxation times after which one does. Pilot runs on small sets measure how the cost grows with the depth. Where the
fluctuations are too wide for those, or they follow no power law, the linear-noise approximation gives the set's size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from crnscape.arrays import Array
from crnscape.network import chain
from crnscape.stochastic.community import Community
from crnscape.stochastic.cores import lattice_variance
from crnscape.stochastic.master.elimination import LOG_RANGE, LOG_SLOWDOWN
from crnscape.stochastic.master.periodic import Forcing
from crnscape.stochastic.master.projection import (
    FULL_LIMITS,
    PERIODIC_WORK,
    SURFACE,
    Limits,
    eliminations,
    enlarged,
    seeded,
)
from crnscape.stochastic.process import JumpProcess
from crnscape.stochastic.result import ModePair

_WORTH_A_TRY = 10.0  # times the limits. The forecast is no better than that.
_FRONT_WORK = 10.0  # multiplications of a nested dissection, over the cube of its first separator
_SETTLING = (
    3.0  # ln of the relaxation times for which trajectories must stay inside, if there is no passage to wait for
)
_PILOT_LOAD, _PILOT_ROUNDS = 0.02, 12  # at the full limits the last round takes about a second
_LEAST_DEPTH = 2.0  # a pilot run that ends above this has not got beyond the usual fluctuations
_SURELY = 0.1  # of the limits. What the linear-noise approximation puts below this needs no pilot run.
_LOG_HOPELESS = 100.0  # keeps a load finite


class _PilotRun(NamedTuple):
    depth: float  # the least, over the modes
    loads: Array  # the share of each limit: that on the states first, and that on the work last


def forecast(
    process: JumpProcess, community: Community, limits: Limits = FULL_LIMITS
) -> tuple[tuple[ModePair, ...] | None, bool]:
    """The passages that are worth a try, the easiest first, and whether all fit. None if not even the modes do."""
    depths = {goal: wait - np.log(limits.tolerance) for goal, wait in log_waits(community).items()}
    settling = _SETTLING - np.log(limits.tolerance)
    if is_small(process, community, limits):
        return tuple(sorted(depths, key=depths.__getitem__)), True
    pilot = _pilot_runs(process, community, limits, max([settling, *depths.values()]))

    def load(mode: int, depth: float) -> float:
        found = _extrapolated_load(pilot, depth, SURFACE * community.dimension)
        return _gaussian_load(process, community, limits, mode, depth) if found is None else found

    settled = max(load(mode, settling) for mode in range(len(community.modes)))
    loads = {goal: max(settled, load(goal[0], depth)) for goal, depth in depths.items()}
    goals = sorted((goal for goal in loads if loads[goal] <= _WORTH_A_TRY), key=loads.__getitem__)
    return tuple(goals) if settled <= _WORTH_A_TRY else None, max([settled, *loads.values()]) <= 1


def is_small(process: JumpProcess, community: Community, limits: Limits) -> bool:
    """Whether all the passages are far within the limits. Bursts can make far wider tails than a Gaussian's."""
    if community.dimension > 2 or community.promoters.any():
        return False
    depths = longest_waits(community, community.wanted) - np.log(limits.tolerance)
    loads = [_gaussian_load(process, community, limits, mode, depth) for mode, depth in enumerate(depths)]
    return max(loads) < _SURELY


def longest_waits(community: Community, goals: Sequence[ModePair]) -> Array:
    """(modes,): the longest of `log_waits` among the goals that begin at each."""
    waits, longest = log_waits(community), np.full(len(community.modes), _SETTLING)
    np.maximum.at(longest, [source for source, _ in goals], [waits[goal] for goal in goals])
    return longest


def log_waits(community: Community) -> dict[ModePair, float]:
    """By the asymptotic rates, and in relaxation times. A passage that few complete counts as so much longer."""
    relaxation = np.log([mode.relaxation_time for mode in community.modes])
    rates = community.asymptotic_rates
    passages = chain.Passages.of(rates)
    waits = np.column_stack([passages.mean_time - passages.arrives, chain.survival_time(rates)]) - relaxation[:, None]
    waits = np.where(np.isfinite(waits), np.maximum(waits, _SETTLING), _SETTLING)
    return {goal: float(waits[goal]) for goal in community.wanted}


def _pilot_runs(process: JumpProcess, community: Community, limits: Limits, depth: float) -> list[_PilotRun]:
    """Ever larger sets, up to this depth about every mode, or to a small share of the limits."""
    found = seeded(process, community, limits)
    relaxation = np.array([mode.relaxation_time for mode in community.modes])
    runs = [_PilotRun(found.depths(relaxation).min(), found.loads)]
    for _ in range(_PILOT_ROUNDS):
        if runs[-1].depth >= depth or found.is_full or found.loads.max() > _PILOT_LOAD / np.sqrt(limits.share):
            break
        found = enlarged(found, np.log(relaxation) - found.log_masses, -depth)
        runs.append(_PilotRun(found.depths(relaxation).min(), found.loads))
    return runs


def _has_stalled(pilot: list[_PilotRun]) -> bool:
    """Whether the depth has come to gain far less in a round than it did. The set is then filling a further mode."""
    depths = np.array([run.depth for run in pilot[1:]])
    return len(depths) > 2 and depths[-1] - depths[-2] < np.diff(depths).max() / 2


def _extrapolated_load(pilot: list[_PilotRun], depth: float, offset: float) -> float | None:
    """By a power law in depth + offset, through the last pilot run and one of about half as many states, if any."""
    if deep_enough := [run for run in pilot if run.depth >= depth]:
        return float(deep_enough[0].loads.max())
    last = pilot[-1]
    earlier = [s for s in pilot if s.loads[0] < last.loads[0] / 1.5 and -offset < s.depth < last.depth]
    if not earlier or last.depth < _LEAST_DEPTH or _has_stalled(pilot):
        return None
    before, reached, wanted = np.log(np.array([earlier[-1].depth, last.depth, depth]) + offset)
    growth = np.log(last.loads / earlier[-1].loads) * (wanted - reached) / (reached - before)
    loads = last.loads * np.exp(growth.clip(max=_LOG_HOPELESS))
    return float(max(loads.max(), loads[-1] * _slowdown(depth)))


def _slowdown(depth: float) -> float:
    return LOG_SLOWDOWN if depth > LOG_RANGE else 1


def _gaussian_load(process: JumpProcess, community: Community, limits: Limits, mode: int, depth: float) -> float:
    """For an ellipsoid of that depth, within what the conserved totals allow."""
    core, forcing = community.cores[mode], Forcing.of(process, community)
    order = np.flatnonzero(community.present[process.system.independent])
    order = order[np.argsort(core.covariance.diagonal()[order])]
    centre, most = core.centres[0][order], process.positions(process.largest_counts)[order]
    # Each species' scatter once the narrower ones are given, without the lattice's spacing that `covariance` includes.
    variances = np.linalg.cholesky(core.covariance[np.ix_(order, order)]).diagonal() ** 2
    variances = (variances - lattice_variance(len(core.covariance))[0, 0]).clip(0)
    reach = np.sqrt(2 * depth * variances)
    widths = 1 + np.minimum(reach, centre.clip(0)) + np.minimum(reach + depth / 4, (most - centre).clip(0))
    wide = int((widths > 4).sum())
    log_states = np.log(widths).sum() + wide / 2 * np.log(np.pi / 4) - gammaln(wide / 2 + 1)
    # A cycle's states are a ring, which is as long as its nodes are apart, and which takes two cuts to part.
    ring = np.abs(np.diff(core.centres, axis=0)).max(axis=1, initial=0).sum()
    log_separator = log_states - np.log(widths.max()) + np.log(2 if ring else 1)
    log_states += np.log1p(ring / widths.max())
    log_work = np.log(_FRONT_WORK * _slowdown(depth) * eliminations(len(community.modes))) + 3 * log_separator
    if forcing:
        entries = np.exp(min(log_states, _LOG_HOPELESS)) * (len(process.changes) + 2)
        log_work = np.log(PERIODIC_WORK * forcing.usual_work(entries, core.event_rate))
    return float(np.exp(min(max(log_states - np.log(limits.states), log_work - np.log(limits.work)), _LOG_HOPELESS)))
