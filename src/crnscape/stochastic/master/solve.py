"""One community by the master equation: its modes, the mean first-passage times, and the long-run distribution."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Kind, has
from crnscape.network import chain
from crnscape.network.chain import NEVER
from crnscape.network.columns import Caveats
from crnscape.stochastic.community import FROM_INITIAL, Community
from crnscape.stochastic.master.cost import is_small, longest_waits
from crnscape.stochastic.master.elimination import OutOfRange
from crnscape.stochastic.master.metastable import MetastableSets, may_hide_modes, metastable_sets, spectrum_work
from crnscape.stochastic.master.periodic import Forcing
from crnscape.stochastic.master.projection import (
    FULL_LIMITS,
    STUCK,
    Excursions,
    Limits,
    StateSet,
    grown,
    log_sum,
    seeded,
)
from crnscape.stochastic.mode_chain import solve_chain
from crnscape.stochastic.options import FiniteSizeMethod
from crnscape.stochastic.process import JumpProcess
from crnscape.stochastic.result import DYING, SLOW_PROMOTER, Distribution, Mode, ModePair, Passage, Solution

TOO_MANY_STATES = Code("too_many_states", Kind.FAILURE, "the states that matter are too many for the master equation")
UNSETTLED = Code(
    "unsettled",
    Kind.DOUBT,
    "the quasi-stationary distribution did not settle, as the system dies out about as fast as it relaxes",
)
SPECTRAL = Code("spectral_mode", Kind.DESCRIPTION, "found from the master equation's slowest eigenvectors")
OVER_PERIOD = Code("over_period", Kind.DESCRIPTION, "averaged over the period of the forcing")
NOT_LEFT = Code("not_left", Kind.DESCRIPTION, "no reaction leaves it, although nothing has died out")
UNREACHABLE = Code("unreachable_mode", Kind.DESCRIPTION, "no sequence of reactions leads there")

_OWN_SHARE = 0.8  # an attractor belongs to a slow mode if its state does by this much
_MOST_SEARCHES = 3  # for further modes, each of which calls for more states
_LARGEST_BOUND = 0.1  # on the error of ln(time). The argument for the bound holds only while it is small.
_TIME_SHARE, _MOST_HALVINGS = 0.3, 5  # of the tolerance, for the error of the steps through a period
_ROUNDING = 1e-9  # is added to each bound
_SETTLED = 1e-7  # the change in a sweep, summed over the states, at which the inverse iteration has converged
_MOST_SWEEPS = 2000
_CELLS = {1: 4000, 2: 250}  # on each axis of the table, at most
_NEGLIGIBLE = 1e-12  # the relative error of the rates, below which two modes' lifetimes count as equal


class ProjectedModes(NamedTuple):
    """The states on which a community is solved, and its modes there."""

    excursions: Excursions
    modes: tuple[Mode, ...]
    cores: list[Mask]  # of each mode: (states,)


def solve_master_equation(
    process: JumpProcess, community: Community, goals: Sequence[ModePair], limits: Limits = FULL_LIMITS
) -> Solution:
    """`goals` are the passages that seem within reach, the easiest first. Any other is given if it comes for free."""
    return solution(project(process, community, goals, limits), community)


def project(
    process: JumpProcess, community: Community, goals: Sequence[ModePair], limits: Limits = FULL_LIMITS
) -> ProjectedModes:
    modes, found, core_counts = community.modes, seeded(process, community, limits), None
    waits: Array | None = longest_waits(community, goals)
    # A large set is searched for modes before it is made deep, as they change the goals.
    for search in range(is_small(process, community, limits), _MOST_SEARCHES + 1):
        relaxation_times, before = np.array([mode.relaxation_time for mode in modes]), found
        found = grown(found, relaxation_times, goals if search else [], waits if search else None)
        if search == _MOST_SEARCHES or search and found is before:
            break
        slow = slow_sets(found, community, relaxation_times.max())
        searched = found.states
        if slow and _is_news(slow, found, relaxation_times, community):
            modes, centres = _named(slow, found.states, community)
            core_counts = [found.states.counts[slow.core(k)] for k in centres.values()]
            found = replace(Excursions.of(found.states, found.states.counts[list(centres)]), is_full=found.is_full)
            goals, waits = replace(community, modes=modes).wanted, None
    cores = None if core_counts is None else [np.isin(_keys(found.states.counts), _keys(own)) for own in core_counts]
    return ProjectedModes(found, modes, core_masks(found, community, slow if searched is found.states else None, cores))


def slow_sets(found: Excursions, community: Community, relaxation_time: float) -> MetastableSets | None:
    """None unless they are cheap to find, and there is a promoter or a sign of further modes."""
    states, known = found.states, len(found.centres)
    if states.forcing or spectrum_work(states, known) >= states.limits.work * (0.2 if community.is_scarce else 0.01):
        return None
    if not (community.promoters.any() or may_hide_modes(found, relaxation_time)):
        return None
    return metastable_sets(states, found.stuck, known, relaxation_time)


def core_masks(
    found: Excursions, community: Community, slow: MetastableSets | None, cores: list[Mask] | None = None
) -> list[Mask]:
    """(states,) for each mode: its core, which is the community's ellipsoid unless `cores` are given.

    It holds its own centre and no other. It is cut to that centre's metastable set, as an ellipsoid may reach over to
    the other setting of a slow promoter.
    """
    cores = cores or [core.holds(found.states.positions) for core in community.cores]
    for core, centre in zip(cores, found.centres, strict=True):
        if slow:
            core &= slow.labels == slow.labels[centre]
        core[found.centres] = found.centres == centre
    return cores


def _is_news(slow: MetastableSets, found: Excursions, relaxation_times: Array, community: Community) -> bool:
    """Whether the sets are more than the modes, or the same modes but for a promoter that relaxes only on average."""
    count = slow.memberships.shape[1]
    if len(set(slow.labels[found.centres])) < count:
        return True
    is_quicker = slow.relaxation_time * SLOW_PROMOTER < relaxation_times.max()
    return bool(community.promoters.any() and count == len(found.centres) and is_quicker)


def _named(slow: MetastableSets, states: StateSet, community: Community) -> tuple[tuple[Mode, ...], dict[int, int]]:
    """The slow modes by rising amounts, and for each the row of its likeliest state with its column in `slow`."""
    means = slow.distributions.T @ states.counts
    owners: dict[int, int | None] = {}
    for mode, core in zip(community.modes, community.cores, strict=True):
        shares = slow.memberships[row := states.index(core.start)].clip(0)
        if (states.counts[row] == core.start).all() and shares.max() > _OWN_SHARE * shares.sum():
            owners.setdefault(int(shares.argmax()), mode.attractor)
    order = community.rising(means)
    q = [community.mean_amounts(states.process, states.counts, weights) for weights in slow.distributions.T]
    modes = tuple(Mode(owners.get(k), q[k], slow.relaxation_time, caveats=(SPECTRAL(),)) for k in order)
    return modes, {int(slow.distributions[:, k].argmax()): k for k in order}


def _keys(counts: Indices) -> np.ndarray:
    """Each row as one value, which can be compared and sorted."""
    return np.ascontiguousarray(counts).view(f"V{counts.itemsize * counts.shape[1]}").ravel()


def solution(projection: ProjectedModes, community: Community) -> Solution:
    found, modes, cores = projection
    if found.states.forcing:
        return _forced_solution(found, found.states.forcing, community)
    states, ends = found.states, dict(enumerate(cores))
    if community.absorption:
        ends[DYING] = states.mask([])
    if (found.log_rates[:, STUCK] > NEVER).any():
        ends[len(modes)] = found.stuck
    arrivals = [
        {
            target: _arrival(projection, community, source, target, end)
            for target, end in ends.items()
            if target != source
        }
        for source in range(len(modes))
    ]
    passages: list[Passage] = []
    for target in ends:
        sharing = defaultdict(list)  # the sources that one elimination serves
        for source, own in enumerate(arrivals):
            if target in own:
                sharing[own[target].tobytes()].append(source)
        for sources in sharing.values():
            passages += _passages_to(found, target, arrivals[sources[0]][target], sources)
    modes = tuple(_with_lifetimes(found, modes, arrivals, passages))
    switches, distribution = [p for p in passages if 0 <= p.target < len(modes)], None
    is_weighed = not any(np.isnan(p.log_time) for p in switches)
    if is_weighed and found.holds_distribution(np.array([mode.relaxation_time for mode in modes])):
        is_mortal = any(p.log_time < np.inf for p in passages if p.target in (DYING, len(modes)))
        law, caveats = _long_run_law(found, is_mortal)
        distribution = Distribution(*_marginal(states, law, community.axes), caveats)
        shares = _mode_probabilities(found, law).tolist()
        error = 2 * max((p.log_error for p in switches), default=0.0)  # a ratio of two
        modes = tuple(
            replace(m, log_probability=s, log_probability_error=error) for m, s in zip(modes, shares, strict=True)
        )
    if len(modes) in ends:
        q = community.mean_amounts(states.process, states.counts, found.stuck / found.stuck.sum())
        modes += (Mode(None, q, 0.0, caveats=(NOT_LEFT(),)),)
    return Solution(modes, tuple(passages), distribution)


def _forced_solution(found: Excursions, forcing: Forcing, community: Community) -> Solution:
    """From the Markov chain of the direct rates. It is exact where each mode has one way out.

    Even then a time depends on the phase at which it begins, by up to a period.
    """
    found, error = _refined(found, forcing)
    rates, log_leaks, modes = found.direct_rates, np.log(2) + found.leak_rates, list(community.modes)
    times, relaxation_times = solve_chain(community, rates), np.array([mode.relaxation_time for mode in modes])
    log_offset = np.log(relaxation_times.max() if len(community.wanted) > len(modes) else forcing.edges[-1])
    if has(modes[0].caveats, FROM_INITIAL):
        log_offset = NEVER
    method, passages = FiniteSizeMethod.MASTER_EQUATION, []
    with np.errstate(invalid="ignore", over="ignore"):
        rate_errors = error + np.exp(log_leaks[:, None] - np.where(rates > NEVER, rates, -times.lifetimes[:, None]))
        lifetime_errors = error + np.exp(log_leaks + times.lifetimes)
        for ends in community.wanted:
            bound, time = error + 2 * np.exp(found.log_loss(found.weights(ends))), float(times.times[ends])
            if bound < _LARGEST_BOUND and time < np.inf:
                passages.append(Passage(*ends, method, time, bound + np.exp(log_offset - time), times.chances[ends]))
            else:
                passages.append(Passage(*ends, method, caveats=(TOO_MANY_STATES(),)))
    for k in np.flatnonzero((lifetime_errors < _LARGEST_BOUND) & bool(passages)).tolist():
        modes[k] = replace(
            modes[k],
            log_lifetime=times.lifetimes[k],
            log_lifetime_error=lifetime_errors[k] + np.exp(log_offset - times.lifetimes[k]),
        )
    switches, distribution = [p.log_error for p in passages if p.target != DYING], None
    if np.isfinite(switches).all() and found.holds_distribution(relaxation_times):
        law, _ = _long_run_law(found, bool(community.absorption))
        distribution = Distribution(*_marginal(found.states, law, community.axes), (OVER_PERIOD(),))
        for k, share in enumerate(times.probabilities):
            modes[k] = replace(modes[k], log_probability=share, log_probability_error=2 * max([0.0, *switches]))
    known = np.where(rate_errors < _LARGEST_BOUND, rates, np.nan)
    return Solution(tuple(modes), tuple(passages), distribution, known, rate_errors)


def _refined(found: Excursions, forcing: Forcing) -> tuple[Excursions, float]:
    """With the steps in time halved until that changes little, and the error of the logarithms of its direct rates."""
    states, tolerance, change = found.states, _TIME_SHARE * found.states.limits.tolerance, np.inf
    for halvings in range(_MOST_HALVINGS + 1):
        finer = replace(forcing, substeps=2**halvings, tolerance=tolerance / 30)
        states, before = StateSet(states.process, states.counts, states.limits, finer), found.direct_rates
        if change < tolerance or halvings > 1 and states.loads(len(found.centres)).max() > 1:
            break
        found = Excursions.of(states, states.counts[found.centres])
        if halvings:  # the order is 4, but as low as 2 where the steps are stiff
            known = found.direct_rates > NEVER
            change = np.abs(found.direct_rates[known] - before[known]).max(initial=0.0) / 3
    return found, float(change + found.unsettled + _ROUNDING)


def _arrival(projection: ProjectedModes, community: Community, source: int, target: int, core: Mask) -> Mask:
    """(states,): where a passage ends. That is the target's core, and what cannot be reached but by passing it.

    Else the few trajectories that slip by into a deeper mode, and have to come back, could dominate the mean.
    """
    (found, modes, cores), counts = projection, projection.excursions.states.counts
    if not 0 <= target < len(modes):
        return core
    if community.dimension == 1:
        start, end = counts[found.centres[[source, target]]]
        return (counts - end) @ (end - start) >= 0
    if modes is not community.modes or not (beyond := community.beyond(source, target)):
        return core
    past = np.any([cores[k] for k in beyond], axis=0)
    with suppress(OutOfRange):
        absorbing, start = found.states.absorbing_chain(core | past), found.centres[source]
        if absorbing.committor(past)[start] < absorbing.committor(core)[start]:  # else they have a route of their own
            return core | past
    return core


def _passages_to(found: Excursions, target: int, end: Mask, sources: Sequence[int]) -> Iterator[Passage]:
    """The mean first-passage times to the states `end`. If the target is DYING, then dying counts as arriving too.

    A trajectory that leaks is left out of the mean. If the rest of its passage would have taken no longer than from the
    state that it left, or than a whole passage, then twice the share that leaks, weighted so, bounds the error.
    """
    states = found.states
    try:
        absorbing = states.absorbing_chain(end)
        dies = absorbing.integral(states.log_death) if target == DYING else NEVER
        chance = np.logaddexp(absorbing.committor(end), dies)
        time = np.subtract(absorbing.integral(chance), chance, out=np.full(len(states), NEVER), where=chance > NEVER)
        leaked, leaked_time = absorbing.integral(states.log_leak), absorbing.integral(states.log_leak + time)
    except OutOfRange:
        chance = time = np.full(len(states), NEVER)
        leaked = leaked_time = np.zeros(len(states))
    for source in sources:
        passage, at = partial(Passage, source, target, FiniteSizeMethod.MASTER_EQUATION), found.centres[source]
        log_bound = np.inf
        if time[at] > NEVER:
            log_bound = np.log(2) + max(leaked[at], leaked_time[at] - time[at]) - chance[at]
        if chance[at] == leaked[at] == NEVER:
            yield passage(np.inf, 0.0, NEVER, (UNREACHABLE(),))
        elif log_bound > np.log(_LARGEST_BOUND):
            yield passage(caveats=(TOO_MANY_STATES(),))
        else:
            log_chance = min(0.0, np.logaddexp(chance[at], leaked[at]))
            yield passage(float(time[at]), float(np.exp(log_bound) + _ROUNDING), float(log_chance))


def _with_lifetimes(
    found: Excursions, modes: Sequence[Mode], arrivals: list[dict[int, Mask]], passages: Sequence[Passage]
) -> Iterator[Mode]:
    """Each mode with the time until the first of its `arrivals`. Where there is just one, that is its passage's."""
    for source, mode in enumerate(modes):
        own = [passage for passage in passages if passage.source == source]
        if len(own) > 1:
            elsewhere = np.any(list(arrivals[source].values()), axis=0)
            own = list(_passages_to(found, DYING, elsewhere, [source]))
        yield replace(mode, log_lifetime=own[0].log_time, log_lifetime_error=own[0].log_error) if own else mode


def _long_run_law(found: Excursions, is_mortal: bool) -> tuple[Array, Caveats]:
    """The logarithm of each state's probability, among survivors if `is_mortal`."""
    states, modes = found.states, len(found.centres)
    lost = np.logaddexp(found.log_rates[:, STUCK], found.log_rates[:, DYING]) if is_mortal else np.full(modes, NEVER)
    rates = np.column_stack([found.log_rates[:, :modes], lost]) - found.log_masses[:, None]
    weights, _ = chain.long_run(chain.Passages.of(rates), np.logaddexp, _NEGLIGIBLE)
    law = np.logaddexp.reduce((weights - found.log_masses)[:, None] + found.log_times, axis=0)
    law -= log_sum(law)
    if not is_mortal or states.forcing:
        return law, ()
    # That is exact where dying is rare. Inverse iteration corrects the rest.
    absorbing = states.absorbing_chain(found.stuck)
    for _ in range(int(np.clip(states.limits.work / 200 / states.graph.tree.entries, 5, _MOST_SWEEPS))):
        later = np.where(absorbing.stops, NEVER, absorbing.occupation_times(law))
        later -= log_sum(later)
        change, law = np.abs(np.exp(later) - np.exp(law)).sum(), later
        if change < _SETTLED:
            return law, ()
    return law, (UNSETTLED(),)


def _mode_probabilities(found: Excursions, law: Array) -> Array:
    """(modes,), as logarithms. Each state is shared out by its committors to the centres."""
    states = found.states
    if len(found.centres) == 1:
        return np.zeros(1)
    arrivals = states.absorbing_chain(states.mask(found.centres)).occupation_times(law)[found.centres]
    return arrivals - log_sum(arrivals)


def _marginal(states: StateSet, law: Array, axes: Indices) -> tuple[Array, Array]:
    """(cells, axes) of amounts, and the logarithm of each cell's probability, summed over the other species."""
    counts, law = states.counts[law > NEVER][:, axes], law[law > NEVER]
    low = counts.min(axis=0)
    steps = np.gcd.reduce(counts - low, axis=0).clip(1)
    merged = (np.ptp(counts, axis=0) // steps) // _CELLS[len(axes)] + 1  # states in a cell, along each axis
    cells = (counts - low) // (steps * merged)
    shape = cells.max(axis=0) + 1
    sums = np.full(shape.prod(), NEVER)
    np.logaddexp.at(sums, np.ravel_multi_index(tuple(cells.T), shape), law)
    filled = np.flatnonzero(sums > NEVER)
    centres = low + steps * (np.column_stack(np.unravel_index(filled, shape)) * merged + (merged - 1) / 2)
    return centres / states.process.scale[axes], sums[filled]
