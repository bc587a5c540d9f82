"""Metastable sets that have no fixed point, from pilot runs, for where the master equation cannot show them.

Plain trajectories start at each attractor, with each setting of its promoters. Their states are cut in two along the
combination of counts that changes most slowly (time-lagged independent component analysis, Molgedey and Schuster,
1994), wherever that is bimodal and each part relaxes much faster than the whole.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.stochastic.community import Community
from crnscape.stochastic.cores import Core, core_shape, lattice_variance
from crnscape.stochastic.process import JumpProcess, Stop, event_stream
from crnscape.stochastic.result import DYING, MODE_DIP, MODE_GAP, SLOW_PROMOTER, Mode

PILOT_TOO_SHORT = Code(
    "pilot_too_short",
    Kind.DOUBT,
    "modes without a fixed point may be missed, as the pilot runs that look for them did not last long enough",
)
SEEN_IN_PILOT = Code("pilot_mode", Kind.DESCRIPTION, "found in plain Gillespie trajectories")

_EVENTS = 3e7  # in all the trajectories together: about a second
_LONGEST = 2000  # relaxation times of the rate equations, for each start
_SAMPLES = 100_000  # in all
_MOST_RESTARTS, _SHORTEST = 16, 100  # each start is used so often, if a trajectory then lasts so many relaxation times
_MOST_STARTS = 12  # for each attractor
_FEWEST_SAMPLES = 200  # in a mode
_SETTLED = 20  # relaxation times, for which a mode must have been sampled
_TRIMMINGS = 6
_BULK = 2.5  # times the size of a set's core: an attractor within this lies in the set


class _Samples(NamedTuple):
    counts: Indices  # (samples, species), at even intervals
    positions: Array  # (samples, d)
    later: Indices  # (samples,): how many of the same trajectory follow


class _Cluster(NamedTuple):
    members: Mask  # (samples,)
    memory: float  # its relaxation time, in intervals


def with_metastable_sets(process: JumpProcess, community: Community, seed: int) -> Community:
    """The community with any further modes that the pilot runs show. An attractor that they hardly visit stays one."""
    if not community.is_scarce or any(len(core.centres) > 1 for core in community.cores):  # a cycle's phase is slow too
        return community
    samples, interval = _pilot_runs(process, community, seed)
    if len(samples.counts) < _SETTLED * _FEWEST_SAMPLES:  # the trajectories soon die out, so nothing is long-lived
        return community
    clusters = _clusters(samples, np.ones(len(samples.counts), dtype=bool))
    if not all(cluster.members.sum() > _SETTLED * cluster.memory for cluster in clusters):
        if not community.promoters.any():
            return community
        modes = tuple(replace(mode, caveats=(*mode.caveats, PILOT_TOO_SHORT())) for mode in community.modes)
        return replace(community, modes=modes)
    return _with_modes(process, community, samples, clusters, interval)


def _pilot_runs(process: JumpProcess, community: Community, seed: int) -> tuple[_Samples, float]:
    """The states of all the trajectories, and the time between two."""
    starts = np.array([start for core in community.cores for start in _settings(process, community, core.start)])
    affordable = _EVENTS / process.finite_propensities(starts).sum()
    relaxation_time = max(core.relaxation_time for core in community.cores)
    duration = min(affordable, _LONGEST * relaxation_time)
    # A mode that is seldom entered and soon left is seen only just after a start.
    restarts = int(np.clip(duration / relaxation_time / _SHORTEST, 1, _MOST_RESTARTS))
    starts = starts.repeat(restarts, axis=0)
    times, interval = np.linspace(0, duration / restarts, _SAMPLES // len(starts), endpoint=False, retstep=True)
    rng, events = np.random.default_rng(seed), 2 * _EVENTS / len(starts)  # a trajectory may get busier than it began
    trajectories = []
    for start in starts:
        states, stop = process.trajectory(event_stream(rng, events), start, times)
        trajectories.append(states[1 : -1 if stop is Stop.ABSORBED else None])
    counts = np.vstack(trajectories)
    later = np.concatenate([np.arange(len(states))[::-1] for states in trajectories])
    return _Samples(counts, process.positions(counts), later), float(interval)


def _settings(process: JumpProcess, community: Community, start: Indices) -> list[Indices]:
    """The start, and the nearest states to it with the promoters set in each other way."""
    is_promoter, found = community.promoters, [start]
    for state in found:
        for after in state + process.changes[process.propensities(state)[0] > 0]:
            is_new = all((after != other)[is_promoter].any() for other in found)
            if is_new and len(found) < _MOST_STARTS and (community.absorption.extinct @ after).all():
                found.append(after)
    return found


def _clusters(samples: _Samples, members: Mask) -> list[_Cluster]:
    slowest, memory = _slowest(samples, members)
    if (cut := _dip(slowest[members])) is not None:
        parts = [*_clusters(samples, members & (slowest < cut)), *_clusters(samples, members & (slowest >= cut))]
        if memory > MODE_GAP * max(part.memory for part in parts):
            return parts
    return [_Cluster(members, memory)]


def _slowest(samples: _Samples, members: Mask) -> tuple[Array, float]:
    """For each sample, the combination of counts that the members remember longest. And for how many intervals."""
    positions = samples.positions
    slowest, memory, lag = np.zeros(len(positions)), 1.0, 1
    while lag <= memory:  # a short lag sees the jitter within a mode, and so too short a memory
        pairs = np.flatnonzero(members & (samples.later >= lag))
        pairs = pairs[members[pairs + lag]]
        if len(pairs) < max(members.sum() / 4, 2):
            break
        # Only the pairs' own scatter counts. A stray member that is in no pair would look as if it never moved.
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(positions[np.append(pairs, pairs + lag)].T)))
        if not (varies := variances > 1e-9).any():
            break
        white = positions @ axes[:, varies] / np.sqrt(variances[varies])
        # The mean square of a step is 2·(1 − correlation), and is exactly zero for what never changed.
        steps = white[pairs + lag] - white[pairs]
        squares, directions = np.linalg.eigh(steps.T @ steps / len(steps))
        slowest, memory = white @ directions[:, 0], -lag / np.log(np.clip(1 - squares[0] / 2, 1e-2, 1 - 1e-12))
        lag *= 3
    return slowest, max(float(memory), 1.0)


def _dip(values: Array, tries: int = 3) -> float | None:
    """Halfway between the means of the best split in two (Otsu, 1979), if few values lie about there.

    Of three or more peaks that may be the middle one, so each side is then tried in turn.
    """
    if not tries or len(values) < 2 * _FEWEST_SAMPLES:
        return None
    ordered, below = np.sort(values), np.arange(1, len(values))
    sums = np.cumsum(ordered)[:-1]
    lows, highs = sums / below, (ordered.sum() - sums) / below[::-1]
    best = (below * below[::-1] * (highs - lows) ** 2).argmax()
    low, high = lows[best], highs[best]
    middle = (low + high) / 2
    on_low, between, on_high = (np.count_nonzero(np.abs(values - at) < (high - low) / 6) for at in (low, middle, high))
    lower_peak = min(on_low, on_high)
    if lower_peak >= _FEWEST_SAMPLES and between < MODE_DIP * lower_peak:
        return float(middle)
    cuts = (_dip(side, tries - 1) for side in np.split(ordered, [best + 1]))
    return next((cut for cut in cuts if cut is not None), None)


def _with_modes(
    process: JumpProcess, community: Community, samples: _Samples, clusters: list[_Cluster], interval: float
) -> Community:
    """An attractor gives way to the clusters that are nearest to it, if they are several or a slow promoter's.

    Escapes still guide the splitting between modes that have an attractor.
    """
    means = np.array([samples.counts[cluster.members].mean(axis=0) for cluster in clusters])
    centres, known = process.positions(means), np.array([core.centres[0] for core in community.cores])
    whiten = np.linalg.inv(np.linalg.cholesky(sum(core.covariance for core in community.cores)))
    nearest = np.linalg.norm((centres[:, None] - known) @ whiten.T, axis=2).argmin(axis=1)
    owned = np.bincount(nearest, minlength=len(known))
    is_split = owned > 1
    for cluster, k in zip(clusters, nearest, strict=True):
        is_quicker = SLOW_PROMOTER * cluster.memory * interval < community.cores[k].relaxation_time
        is_split[k] |= is_quicker and community.promoters.any()
    if not is_split.any():
        return community
    found: list[tuple[int | None, Mode, Core]] = [
        (k, community.modes[k], community.cores[k]) for k in np.flatnonzero(~is_split).tolist()
    ]
    new = np.flatnonzero(is_split[nearest])
    for k in new:
        others = np.vstack([centres[new[new != k]], known[~is_split]])
        core, home = _core(process, community, samples, clusters[k], others, interval), int(nearest[k])
        is_home = owned[home] == 1 or np.linalg.norm(core.shapes[0] @ (known[home] - core.centres[0])) < _BULK
        owner = home if is_home and home not in [own[0] for own in found] else None
        counts = samples.counts[clusters[k].members]
        q = community.mean_amounts(process, counts, np.full(len(counts), 1 / len(counts)))
        attractor = None if owner is None else community.modes[owner].attractor
        found.append((owner, Mode(attractor, q, core.relaxation_time, caveats=(SEEN_IN_PILOT(),)), core))
    order = community.rising(np.array([mode.q * process.scale for _, mode, _ in found]))
    owners, modes, cores = zip(*(found[k] for k in order), strict=True)
    renumbered = {owner: k for k, owner in enumerate(owners)} | {DYING: DYING}
    kept = [path for path in community.paths if {path.source, path.target} <= renumbered.keys()]
    paths = [replace(t, source=renumbered[t.source], target=renumbered[t.target]) for t in kept]
    return replace(community, modes=modes, cores=cores, paths=tuple(paths))


def _core(
    process: JumpProcess, community: Community, samples: _Samples, cluster: _Cluster, others: Array, interval: float
) -> Core:
    """About the densest half of the cluster, as the rest includes the trajectories on their way to another mode."""
    positions = kept = samples.positions[cluster.members]
    for _ in range(_TRIMMINGS):
        centre = kept.mean(axis=0)
        covariance = np.atleast_2d(np.cov(kept.T)) + np.eye(len(centre)) / 4
        squares = np.einsum("ij,ji->i", positions - centre, np.linalg.solve(covariance, (positions - centre).T))
        kept = positions[squares <= np.median(squares)]
    nearest, covariance = squares.argmin(), np.atleast_2d(np.cov(kept.T))
    covariance = covariance * max(np.median(squares) / community.dimension, 1.0) + lattice_variance(len(centre)) / 4
    shape = core_shape(covariance, community.dimension, positions[nearest] - centre, others - centre)
    counts = samples.counts[cluster.members]
    event_rate = float(process.propensities(counts).sum(axis=1).mean())
    return Core(counts[nearest], centre[None], shape[None], covariance, cluster.memory * interval, event_rate)
