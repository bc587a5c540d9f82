"""One community by splitting: the passages that the events allow, a seeded replicate of them all, and the estimates.

Times and probabilities follow from the Markov chain of the sampled rates between the modes. The error is the
jackknife's, over the replicates. A rate that was not sampled is tried both as zero and as faster than is likely, and
what differs between the two adds to the error.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Kind
from crnscape.model.structure import closure
from crnscape.network.chain import NEVER
from crnscape.network.columns import Caveats
from crnscape.stochastic.community import Community, TransitionPath
from crnscape.stochastic.mode_chain import solve_chain
from crnscape.stochastic.options import FiniteSizeMethod, FiniteSizeOptions
from crnscape.stochastic.process import JumpProcess, event_stream
from crnscape.stochastic.result import DYING, ModePair, Passage, Solution
from crnscape.stochastic.splitting.coordinate import ReactionCoordinate, reaction_coordinate
from crnscape.stochastic.splitting.multilevel import UNCHECKED, ExcursionMeans, Splitting
from crnscape.stochastic.splitting.pilot import with_metastable_sets

TOO_COSTLY = Code("sampling_too_costly", Kind.FAILURE, "sampling would take too long")
OVERRAN = Code("sampling_overran", Kind.FAILURE, "the sampled trajectories took longer than was allowed")
FEW_ARRIVALS = Code("few_arrivals", Kind.FAILURE, "too few sampled trajectories arrived")
UNEVEN = Code("uneven", Kind.DOUBT, "a few replicates hold most of the estimate, so its error is itself uncertain")
MORE_EVENTS = Code("more_sampling_events", Kind.ADVICE, "lower the volume, or try --finite-size-events {events:.0e}")

_IDEAL_ERROR = 0.02  # of a rate, at which sampling stops early. A real coordinate gives up to twice that.
_CHEAP_EVENTS, _CHEAP_SHARE = 1e8, 0.05  # of the events. Past both, plain trajectories stop at an error of 9%
_ROOM = 8  # times its least cost, that a replicate should have: the results of small ensembles are skewed
_FEWEST_REPLICATES = 6  # that a small budget is divided into
_PILOT_SHARE, _MOST_PILOT_EVENTS = 0.05, 3e7  # of the events, for choosing between splitting and plain trajectories
_PILOT_ARRIVALS = 6
_WORTH_A_TRY = 2.0  # e-folds by which the asymptotic wait may exceed the events, for plain trajectories to be tried
_SWITCHED = 0.995  # a promoter whose mean differs by this between two modes does not flicker within either
_STRAIGHT_NODES = 48
_OVERRUN = 3.0  # times its share of the events, at which a run is cut off. Its cost is known only roughly beforehand.
_ASYMPTOTIC_MARGIN = 5.0  # e-folds by which a rate that was not sampled may exceed the asymptotic one
_UNSEEN = 3.0  # arrivals that may have been expected where none was seen
_LARGEST_ERROR = 1.0  # of ln(time). An estimate that is worse than this is left out.
_EVEN_ENOUGH = 0.3  # of the replicates must count, by Kish's effective number

Replicates = Sequence[Sequence[ExcursionMeans | None]]  # by replicate, and then by coordinate


@dataclass(frozen=True, eq=False)
class Sampling:
    community: Community  # with any modes that the pilot runs found
    coordinates: tuple[ReactionCoordinate, ...]  # the cheapest first
    too_costly: tuple[ReactionCoordinate, ...]
    options: FiniteSizeOptions

    @property
    def replicates(self) -> int:
        """Fewer than were asked for if each would otherwise have little more than its least cost."""
        if not self.coordinates:
            return 0
        affordable = self.options.events / sum(own.least_cost for own in self.coordinates) / _ROOM
        return int(min(self.options.replicates, max(affordable, _FEWEST_REPLICATES)))

    def events_needed(self, goal: ModePair) -> float:
        """For the coordinates up to that of this passage, or for all if it has none of its own."""
        coordinates = self.coordinates + self.too_costly
        count = next((k + 1 for k, own in enumerate(coordinates) if (own.source, own.target) == goal), len(coordinates))
        return self.options.replicates * sum(own.least_cost for own in coordinates[:count])


def plan_sampling(
    process: JumpProcess, community: Community, options: FiniteSizeOptions, only: ModePair | None = None
) -> Sampling:
    """Unless `only` one direct rate is wanted, pilot runs first look for modes that have no fixed point."""
    if not only:
        community = with_metastable_sets(process, community, options.seed)
    by_ends = defaultdict(list)
    for path in (*community.paths, *_straight_paths(community, process.scale)):
        by_ends[path.source, path.target].append(path)
    coordinates = [
        reaction_coordinate(process, community, paths) for ends, paths in by_ends.items() if only in (None, ends)
    ]
    left, chosen, too_costly = options.events / min(options.replicates, _FEWEST_REPLICATES), [], []
    pilot_events = min(_PILOT_SHARE * options.events, _MOST_PILOT_EVENTS) / max(len(coordinates), 1)
    for own in sorted(coordinates, key=lambda own: own.least_cost):
        log_wait = np.log(community.cores[own.source].event_rate) - own.log_rate  # in events
        if own.least_cost > left or len(own.nodes) <= 2:  # two nodes split nothing
            is_plain = not log_wait > np.log(options.events) + _WORTH_A_TRY
        else:
            is_plain = _is_common(process, community, own, log_wait, pilot_events, options.seed)
        if (cheaper := own.plain() if is_plain else own).least_cost <= left:
            chosen.append(cheaper)
            left -= cheaper.least_cost
        else:
            too_costly.append(own)
    return Sampling(community, tuple(chosen), tuple(too_costly), options)


def _is_common(
    process: JumpProcess, community: Community, own: ReactionCoordinate, log_wait: float, events: float, seed: int
) -> bool:
    """Whether plain trajectories beat splitting: by a pilot run, or if that is too short by the asymptotic wait."""
    rng, events = np.random.default_rng(seed), min(events, _PILOT_ARRIVALS * own.break_even)
    stream = event_stream(rng, events)
    means = Splitting(process, community.cores, own.plain(), stream, rng, lambda: None).plain(events, _PILOT_ARRIVALS)
    arrivals = np.exp(means.log_ends[own.target])
    expected = np.exp(np.fmin(log_wait, np.log(2 * own.break_even)))  # counts as one more arrival
    return bool(events - stream.events + expected < own.break_even * (arrivals + 1))


def run_replicate(
    process: JumpProcess, sampling: Sampling, index: int, progress: Callable[[float], None]
) -> tuple[ExcursionMeans | None, ...]:
    """One result for each coordinate. Each has its least cost and an equal part of the spare events."""
    community, options, results = sampling.community, sampling.options, []
    left, count = options.events / sampling.replicates, len(sampling.coordinates)
    variance = sampling.replicates * _IDEAL_ERROR**2
    for k, current in enumerate(sampling.coordinates):
        least = [later.least_cost for later in sampling.coordinates[k:]]
        share = least[0] + max(left - sum(least), 0.0) / len(least)
        rng, most = np.random.default_rng([options.seed, index, k]), share if current.is_plain else _OVERRUN * share
        stream = event_stream(rng, most)

        def tick(k: int = k, stream: Any = stream, share: float = share, most: float = most) -> None:
            progress((k + min((most - stream.events) / share, 1.0)) / count)

        runs = Splitting(process, community.cores, current, stream, rng, tick)
        cheap = max(_CHEAP_EVENTS, _CHEAP_SHARE * options.events) / sampling.replicates / count
        results.append(runs.plain(cheap, 1 / variance) if current.is_plain else runs.sample(share, variance))
        left -= most - stream.events
    progress(1.0)
    return tuple(results)


def _straight_paths(community: Community, scale: Array) -> Iterator[TransitionPath]:
    """For want of escapes: as few as it takes for some chain of paths to complete every passage, the shortest first."""
    modes, joined = community.modes, community.joined
    reach, candidates = closure(joined), []
    for source, target in community.wanted:
        start = modes[source].q
        ends = [start * ~gone for gone in community.absorption.extinct] if target == DYING else [modes[target].q]
        candidates += [(source, target, start, end) for end in ends if not reach[source, target]]
    for source, target, start, end in sorted(candidates, key=lambda way: np.abs(way[3] - way[2]).sum()):
        if target == DYING or not closure(joined)[source, target]:
            joined[source, target] = True
            flips = np.abs(end - start) * scale > _SWITCHED
            # Splitting needs only the order of the heights, and each node is a level. Where one slow jump decides, no
            # other change is progress, and levels between the ends would only waste work.
            nodes = 2 if target != DYING and flips[community.promoters].any() else _STRAIGHT_NODES
            q = np.linspace(start, end, nodes)
            yield TransitionPath(source, target, np.nan, np.nan, q, np.zeros_like(q), np.arange(nodes) / 4)


def estimate(sampling: Sampling, replicates: Replicates) -> Solution:
    community, count = sampling.community, len(replicates)
    rates = _rates(sampling, replicates)
    faster = rates.copy()
    for c in sampling.coordinates + sampling.too_costly:
        if rates[c.source, c.target] == NEVER:
            watched = sum(means.duration for means in _plain_runs(sampling, replicates, c.source))
            shortest = max(community.cores[c.source].relaxation_time / 2, watched / _UNSEEN)
            faster[c.source, c.target] = np.fmin(c.log_rate + _ASYMPTOTIC_MARGIN, -np.log(shortest))
    found, other = solve_chain(community, rates), solve_chain(community, faster)
    without = [solve_chain(community, _rates(sampling, [*replicates[:k], *replicates[k + 1 :]])) for k in range(count)]
    with np.errstate(invalid="ignore"):
        errors = [
            np.hypot(
                _error([own[k] for own in without], found[k]), np.where(found[k] == other[k], 0, found[k] - other[k])
            )
            for k in range(len(found))
        ]
        time_errors, _, lifetime_errors, share_errors, rate_errors = errors
        log_offset = _log_offset(sampling, replicates)
        time_errors = np.hypot(time_errors, np.exp(log_offset - found.times))
        lifetime_errors = np.hypot(lifetime_errors, np.exp(log_offset - found.lifetimes))
        rate_errors = np.hypot(rate_errors, np.exp(log_offset - found.lifetimes)[:, None])
    passages = []
    for ends in community.wanted:
        if time_errors[ends] < _LARGEST_ERROR:
            is_uneven = _is_uneven([o.times[ends] for o in without], found.times[ends], time_errors[ends])
            caveats = (UNEVEN(), MORE_EVENTS(events=10 * sampling.options.events)) if is_uneven else ()
            values = float(found.times[ends]), float(time_errors[ends]), float(found.chances[ends])
            passages.append(Passage(*ends, FiniteSizeMethod.SAMPLING, *values, caveats))
        else:
            passages.append(Passage(*ends, FiniteSizeMethod.SAMPLING, caveats=_why_missing(sampling, replicates, ends)))
    modes, is_weighed = [], all(not np.isnan(p.log_time) for p in passages if p.target != DYING)
    for k, mode in enumerate(community.modes):
        if is_weighed and (share_errors[k] < np.inf or len(community.modes) == 1):
            mode = replace(mode, log_probability=found.probabilities[k], log_probability_error=share_errors[k])
        if lifetime_errors[k] < _LARGEST_ERROR:
            mode = replace(mode, log_lifetime=found.lifetimes[k], log_lifetime_error=lifetime_errors[k])
        modes.append(mode)
    return Solution(tuple(modes), tuple(passages), None, np.where(rates == faster, rates, np.nan), rate_errors)


def _plain_runs(sampling: Sampling, replicates: Replicates, source: int) -> list[ExcursionMeans]:
    shared = [k for k, own in enumerate(sampling.coordinates) if own.is_plain and own.source == source]
    return [means for replicate in replicates for k in shared if (means := replicate[k])]


def _log_offset(sampling: Sampling, replicates: Replicates) -> float:
    """The time by which a passage may differ from the inverse of its rate: about a relaxation time.

    From a lone mode, plain trajectories time the passage itself, but for one in each replicate that is cut short.
    """
    community, share = sampling.community, 1.0
    if len(community.modes) == 1 and (runs := _plain_runs(sampling, replicates, 0)):
        share = np.clip(len(runs) / max(sum(np.exp(means.log_ends[DYING]) for means in runs), 1.0), UNCHECKED, 1.0)
    return float(np.log(max(max(share * core.relaxation_time, core.period) for core in community.cores)))


def _rates(sampling: Sampling, replicates: Replicates) -> Array:
    """(modes, modes + 1), as logarithms. An end without a coordinate of its own is taken from the others' runs."""
    modes = len(sampling.community.modes)
    own = np.full((modes, modes + 1), np.nan)
    by_the_way: list[list[Array]] = [[] for _ in range(modes)]
    for k, coordinate in enumerate(sampling.coordinates):
        results = [means for replicate in replicates if (means := replicate[k])]
        # Leaving out the replicates that ran longest would bias the rest.
        if results and len(results) == len(replicates):
            results = _plain_runs(sampling, replicates, coordinate.source) if coordinate.is_plain else results
            rates = np.logaddexp.reduce([t.log_ends for t in results]) - np.log(sum(t.duration for t in results))
            own[coordinate.source, coordinate.target] = rates[coordinate.target]
            by_the_way[coordinate.source].append(rates)
    for coordinate in sampling.coordinates + sampling.too_costly:
        own[coordinate.source, coordinate.target] = np.fmax(own[coordinate.source, coordinate.target], NEVER)
    for row, rates in zip(own, by_the_way, strict=True):
        row[np.isnan(row)] = (np.logaddexp.reduce(rates) - np.log(len(rates)))[np.isnan(row)] if rates else NEVER
    np.fill_diagonal(own, NEVER)
    return own


def _error(without_each: Sequence[Array], log_times: Array) -> Array:
    """Widened so that ±1.96 errors are a 95% interval: by Student's t, and for the skew of widely scattered rates.

    With the second factor, the means of 16 log-normal replicates are covered 94 times in 100 up to an error of 0.3.
    """
    if (count := len(without_each)) < 2:
        return np.full(log_times.shape, np.nan)
    scatter = np.sqrt(count - 1) * np.std(without_each, axis=0) * stdtrit(count - 1, 0.975) / ndtri(0.975)
    return scatter * (1 + scatter)


def _is_uneven(without_each: Sequence[float], log_time: float, error: float) -> bool:
    """Each replicate's part of the rate follows from how much the time grows without it."""
    count = len(without_each)
    parts = (1 - np.exp(log_time - np.array(without_each)) * (count - 1) / count).clip(0)
    return bool(parts.sum() ** 2 < _EVEN_ENOUGH * count * (parts**2).sum())


def _why_missing(sampling: Sampling, replicates: Replicates, goal: ModePair) -> Caveats:
    allowed = sampling.options.events
    if (needed := sampling.events_needed(goal)) > allowed:
        return TOO_COSTLY(), MORE_EVENTS(events=3 * needed)
    reason = OVERRAN if any(None in results for results in replicates) else FEW_ARRIVALS
    return reason(), MORE_EVENTS(events=10 * allowed)
