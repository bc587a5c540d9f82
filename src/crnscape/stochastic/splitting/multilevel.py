"""Adaptive multilevel splitting, in the form that is unbiased for any reaction coordinate and any size of ensemble.

A long trajectory in the source is a succession of excursions from its core back to its core. Of an ensemble of them,
those that climbed least are replaced, again and again, by branches of the others, until all arrive (Cérou and Guyader,
2007, with ties as in Bréhier, Gazeau, Goudenège, Lelièvre and Rousset, 2016). By Hill's relation, the rate of a passage
is the chance that an excursion ends in it, over the mean duration of one. A passage that is not rare is
sampled by plain trajectories, which count as one excursion with many ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Indices
from crnscape.network.chain import NEVER
from crnscape.stochastic.cores import Core
from crnscape.stochastic.process import UNDEFINED_LAW, JumpProcess, Stop, Unsupported
from crnscape.stochastic.result import NO_WAY_ON
from crnscape.stochastic.splitting.coordinate import ReactionCoordinate

UNCHECKED = 0.1  # relaxation times, for which an arrival may go unnoticed
_BURN_IN = 6  # excursions, of half a relaxation time or more, before the first start
_GROWTH = 8  # of the ensemble from one run to the next, while none has arrived and so the cost is unknown
_MOST_RECORDS = 2e7  # numbers that one run keeps: 160 MB
_LARGEST_ENSEMBLE = 50_000
_FEW_ARRIVALS = 0.05  # of those that are wanted
_RESTART_COST = 400  # events that take as long as starting one plain trajectory
_resume, _returns = kernel.function("resume"), kernel.function("returns")


@dataclass(frozen=True, eq=False)
class ExcursionMeans:
    """What becomes of one excursion, on average."""

    size: int  # of the ensemble, or 1 for plain trajectories
    log_ends: Array  # (modes + 1,): the chance of ending in each mode, and last of dying
    duration: float
    ideal_variance: float  # of ln(chance of the target), times the size, were the coordinate the committor


class _Ensemble(NamedTuple):
    """`Ensemble` in the kernel, and its arrays."""

    compiled: Any
    counts: Indices
    times: Array
    tops: Indices
    ends: Indices
    durations: Array


class Splitting:
    """Runs for one passage, with their events from `stream`. `tick` is called often, to show the progress."""

    def __init__(
        self,
        process: JumpProcess,
        cores: Sequence[Core],
        coordinate: ReactionCoordinate,
        stream: Any,
        rng: np.random.Generator,
        tick: Callable[[], None],
    ) -> None:
        self.coordinate, self.stream, self.rng, self.tick, self.modes = coordinate, stream, rng, tick, len(cores)
        self._home = self._latest = np.append(cores[coordinate.source].start, 0)  # the last is the phase
        owners = np.repeat(np.arange(len(cores)), [len(core.centres) for core in cores])
        arrays = {
            "independent": process.system.independent.astype(np.int64),
            "origin": process.origin,
            "steps": process.steps,
            "owner": owners,
            "phase": np.concatenate(
                [np.arange(len(c.centres)) % c.phases * coordinate.phases // c.phases for c in cores]
            ),
            "centre": np.vstack([core.centres for core in cores]),
            "shape": np.vstack([core.shapes for core in cores]),
            "node": coordinate.nodes,
            "metric": coordinate.metrics,
            "height": coordinate.heights,
            "slope": coordinate.slopes,
            "stride": coordinate.strides,
        }
        compiled = kernel.struct("Coordinate")(
            d=len(process.steps),
            ellipsoids=len(owners),
            nodes=len(coordinate.nodes),
            phases=coordinate.phases,
            period=process.model.period or 0.0,
            longest_unchecked=UNCHECKED * min(core.relaxation_time for core in cores),
            **{name: getattr(coordinate, name) for name in ("levels", "source", "target", "least_time", "check_cost")},
            **{name: np.ascontiguousarray(array) for name, array in arrays.items()},
        )
        self._shared = process.compiled, compiled, stream, process.memory

    def sample(self, events: float, variance: float) -> ExcursionMeans | None:
        """Runs until about `events` are spent, or ln(rate) would ideally have this variance.

        The first run is a small pilot, which measures the cost. None if even that exhausts the stream.
        """
        stream, size = self.stream, self.coordinate.smallest_ensemble
        end, runs = stream.events - events, list[ExcursionMeans]()
        most = min(_LARGEST_ENSEMBLE, int(_MOST_RECORDS / (self.coordinate.levels + 1) / (len(self._home) + 1)))
        self._starts(_BURN_IN)
        while size >= max((run.size / 2 for run in runs), default=0):
            before = stream.events
            if (latest := self._run(size)) is None:
                break
            runs = [run for run in runs if 2 * run.size >= size] + [latest]  # the skew of small runs would dominate
            affordable = (stream.events - end) / (before - stream.events) * size
            has_arrived = latest.ideal_variance < np.inf
            wanted = latest.ideal_variance / variance - _pooled(runs).size if has_arrived else _GROWTH * size
            size = int(min(affordable, wanted, max(most, size)))
        return _pooled(runs) if runs else None

    def plain(self, events: float, arrivals: float) -> ExcursionMeans:
        """Whole passages from the centre of the source, until the stream is exhausted or `arrivals` are at the target.

        Once `events` are spent, `_FEW_ARRIVALS` of those suffice.
        """
        arrays, stream, end = self._ensemble(1), self.stream, self.stream.events - events
        ends, duration, enough = np.zeros(self.modes + 1), 0.0, arrivals
        while ends[self.coordinate.target] < enough and stream.events > 0:
            arrays.counts[0, 0] = self._home
            if self._resume(arrays, np.zeros(1, dtype=np.int64), 0):
                ends[arrays.ends[0]] += 1
            duration += arrays.durations[0]
            stream.events -= _RESTART_COST
            enough = arrivals if stream.events > end else _FEW_ARRIVALS * arrivals
        with np.errstate(divide="ignore"):
            return ExcursionMeans(1, np.log(ends), duration, np.nan)

    def _ensemble(self, size: int) -> _Ensemble:
        rows, width = self.coordinate.levels + 1, len(self._home)
        counts, times = np.empty((size, rows, width), dtype=np.int64), np.zeros((size, rows))
        (tops, ends), durations = np.empty((2, size), dtype=np.int64), np.empty(size)
        compiled = kernel.struct("Ensemble")(
            size=size,
            species=width - 1,
            rows=rows,
            counts=counts,
            times=times,
            tops=tops,
            ends=ends,
            durations=durations,
        )
        return _Ensemble(compiled, counts, times, tops, ends, durations)

    def _resume(self, ensemble: _Ensemble, members: Indices, level: int) -> bool:
        """Runs the members from their records at this level to their ends. False if the stream runs out of events."""
        _resume(*self._shared, ensemble.compiled, len(members), members, level)
        self.tick()
        if (ends := ensemble.ends[members]).min() >= Stop.ABSORBED:
            return True
        if Stop.FROZEN in ends:
            raise Unsupported(NO_WAY_ON)
        if Stop.UNDEFINED in ends:
            raise Unsupported(UNDEFINED_LAW)
        return False

    def _starts(self, count: int) -> Indices:
        """(count, species): where successive excursions begin, going on from the last call."""
        starts = np.empty((count, len(self._home)), dtype=np.int64)
        _returns(*self._shared, self._latest, self._home, count, starts)
        self._latest = starts[-1]
        return starts

    def _run(self, size: int) -> ExcursionMeans | None:
        """None if the stream runs out of events. Arrival at the target is the last level."""
        _, counts, times, tops, ends, durations = ensemble = self._ensemble(size)
        counts[:, 0] = np.resize(self._starts((size + 1) // 2), (size, len(self._home)))
        lowest, level = np.arange(size), -1
        log_weight, log_ends, duration, variance = -np.log(size), np.full(self.modes + 1, NEVER), 0.0, 0.0
        while self._resume(ensemble, lowest, level + 1):
            level = tops.min()
            lowest, others = np.flatnonzero(tops == level), np.flatnonzero(tops > level)
            np.logaddexp.at(log_ends, ends[lowest], log_weight)  # ABSORBED indexes the last entry
            duration += np.exp(log_weight) * durations[lowest].sum()
            if not len(others):
                return ExcursionMeans(size, log_ends, duration, variance if level == self.coordinate.levels else np.inf)
            log_weight += np.log(len(others) / size)
            variance += len(lowest) / len(others)
            parents = np.resize(self.rng.permutation(others), len(lowest))
            counts[lowest, level + 1], times[lowest, level + 1] = counts[parents, level + 1], times[parents, level + 1]
        return None


def _pooled(runs: Sequence[ExcursionMeans]) -> ExcursionMeans:
    size = sum(run.size for run in runs)
    log_ends = np.logaddexp.reduce([run.log_ends + np.log(run.size / size) for run in runs])
    return ExcursionMeans(size, log_ends, sum(run.duration * run.size for run in runs) / size, runs[-1].ideal_variance)
