"""Many exact runs at once: independent ones, and a weighted ensemble for a condition that is rarely reached.

The weighted ensemble (Huber and Kim, 1996) is splitting within a time limit. At short intervals its runs are sorted by
their progress, and resampled so that each halving of the weight that is further ahead keeps equally many. That is
unbiased for any measure of progress and any intervals (Zhang, Jasnow and Zuckerman, 2010), and serves all times.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.stochastic.process import UNDEFINED_LAW, JumpProcess, Runs, Stop, Unsupported, event_stream

UNRESOLVED = "splitting needs more events"
FEWEST_RUNS = 16
REPLICATES = 32  # independent weighted ensembles, whose scatter gives the error
_OVERDRAFT = 2  # times the events. A batch is planned within them, and cutting it short would bias it
_RESAMPLING_COST, _ROUND_COST = 6, 5000  # in events: for each run, and for all together
_PILOT_SIZE, _PILOT_REPLICATES = 128, 4
_SMALLEST_SIZE, _MOST_NUMBERS = 16, 4e6
_BIN_WIDTH = np.log(2)
_SMALLEST_WEIGHT = 1e-280
_MOVE = 1.0  # e-folds of weight that a run moves between two resamplings. From 0.7 to 2 serves about as well
_NEGLIGIBLE = 0.01  # of the weight that has arrived: less is not worth splitting
_FAR = 1e300

Progress = Callable[[Runs], Array]
Batch = TypeVar("Batch")


class TooCostly(Unsupported):
    def __init__(self) -> None:
        super().__init__("a run has too many events to simulate")


def checked(runs: Runs) -> Runs:
    if Stop.UNDEFINED in runs.stop:
        raise Unsupported(UNDEFINED_LAW)
    if Stop.CASCADE in runs.stop:
        raise Unsupported("the events trigger one another without end")
    if Stop.EXHAUSTED in runs.stop:
        raise TooCostly
    return runs


def in_batches(
    run: Callable[[Any, int], Batch], rng: np.random.Generator, events: float, fewest: int, most: int
) -> list[Batch]:
    """`run(stream, count)` for as many runs as the events allow, up to `most`.

    Raises:
        TooCostly: As soon as it seems that they will not last for `fewest`.
    """
    stream, batches, done, spent = event_stream(rng, 0), [], 0, 0.0
    while (count := min(3 * done + 1, most - done, int((events - spent) * done / spent) if spent else most)) > 0:
        stream.events = allowed = _OVERDRAFT * (events * count / fewest if done + count < fewest else events - spent)
        batches.append(run(stream, count))
        done, spent = done + count, spent + allowed - stream.events + count
    if done < min(fewest, most):
        raise TooCostly
    return batches


def plain_runs(
    process: JumpProcess, start: Indices, times: Array, rng: np.random.Generator, events: float, fewest: int, most: int
) -> Runs:
    def run(stream: Any, count: int) -> Runs:
        return checked(process.runs(stream, np.tile(start, (count, 1)), times))

    batches = in_batches(run, rng, events, fewest, most)
    return Runs(*map(np.concatenate, zip(*batches, strict=True)))


def share_error(shares: Array, runs: int) -> Array:
    """The standard error, after Agresti and Coull (1998). It is not zero for a share of none or all."""
    centred = (shares * runs + 2) / (runs + 4)
    return np.sqrt(centred * (1 - centred) / (runs + 4))


def arrival_times(
    process: JumpProcess, start: Indices, hopeless: Callable[[Indices], Mask], begin: float, stream: Any, count: int
) -> Array:
    """(count,): when each run reaches the process's target. It is infinite for one that never will.

    `hopeless` gives the states from which that is so, from the time `begin` on.
    """
    arrivals, running = np.full(count, np.inf), np.arange(count)
    counts, memory, t = np.tile(start, (count, 1)), None, 0.0
    end = 1 / (process.propensities(start).sum() or 1.0)
    while len(running) and end < np.inf:
        runs = checked(process.runs(stream, counts, np.array([end]), t, memory))
        stream.events -= len(running)
        arrivals[running[runs.stop == Stop.REACHED]] = runs.time[runs.stop == Stop.REACHED]
        goes_on = (runs.stop == Stop.RUNNING) & ~(hopeless(runs.last) & (end >= begin))
        running, counts, memory, t, end = running[goes_on], runs.last[goes_on], runs.memory[goes_on], end, 4 * end
    return arrivals


def split(
    process: JumpProcess,
    start: Indices,
    times: Array,
    measures: Sequence[Progress],
    rng: np.random.Generator,
    events: float,
) -> Array:
    """(REPLICATES, times): estimates of the chance of having reached the target.

    Pilots set the ensembles' size, and choose among the `measures` of progress. All are unbiased, so the one whose
    logarithms are the highest scatters least.
    """
    pilots, members = [], _PILOT_REPLICATES * _PILOT_SIZE
    stream = event_stream(rng, events / 2)
    for progress in measures:
        before = stream.events
        chances, rounds = _ensembles(process, start, times, progress, rng, stream, _PILOT_REPLICATES, _PILOT_SIZE)
        each = (before - stream.events - rounds * _ROUND_COST) / members
        pilots.append((np.log(chances[:, -1] + _SMALLEST_WEIGHT).mean(), each, progress))
    _, each, progress = max(pilots, key=lambda pilot: pilot[0])
    size = int(min((events / 2 + stream.events) / each, _MOST_NUMBERS / (len(start) + 10)) / REPLICATES)
    if size < _SMALLEST_SIZE:
        raise Unsupported(UNRESOLVED)
    stream.events = _OVERDRAFT * events
    return _ensembles(process, start, times, progress, rng, stream, REPLICATES, size)[0]


def _ensembles(
    process: JumpProcess,
    start: Indices,
    times: Array,
    progress: Progress,
    rng: np.random.Generator,
    stream: Any,
    replicates: int,
    size: int,
) -> tuple[Array, int]:
    """The chances, and the number of resamplings."""
    counts, memory, weights = np.tile(start, (replicates * size, 1)), None, np.full((replicates, size), 1 / size)
    arrived, chances, scores = np.zeros(replicates), np.zeros((replicates, len(times))), None
    t, rounds, interval = 0.0, 0, 1 / max(process.propensities(start).sum(), 100 / times[-1])
    for k, goal in enumerate(times.tolist()):
        while t < goal and weights.any():
            step = (goal - t) / np.ceil((goal - t) / interval)
            end = goal if t + 1.5 * step > goal else t + step
            runs = checked(process.runs(stream, counts, np.array([end]), t, memory))
            stream.events -= _RESAMPLING_COST * weights.size + _ROUND_COST
            if stream.events < 0:
                raise Unsupported(UNRESOLVED)
            reached = (runs.stop == Stop.REACHED).reshape(weights.shape)
            arrived += weights.sum(axis=1, where=reached)
            least = np.maximum(_NEGLIGIBLE * arrived, _SMALLEST_WEIGHT)[:, None]
            now = np.nan_to_num(progress(runs), nan=-_FAR).clip(-_FAR, _FAR)
            parents, weights, depths = _resampled(weights * ~reached, now.reshape(weights.shape), least, rng)
            if scores is not None and step > interval / 2:
                moved = _moved(scores[:size], now[:size], depths)
                interval = step * np.clip(_MOVE / (moved + 1e-9), 0.7, 1.5)
            counts, memory, scores = runs.last[parents], runs.memory[parents], now[parents]
            t, rounds = end, rounds + 1
        chances[:, k] = arrived
    return chances, rounds


def _moved(before: Array, after: Array, depths: Array) -> float:
    """By how many e-folds of weight the runs have moved, on average. `depths` are those of `after`, sorted."""
    return float(np.abs(np.subtract(*np.interp([before, after], np.sort(after), depths))).mean())


def _resampled(weights: Array, progress: Array, least: Array, rng: np.random.Generator) -> tuple[Indices, Array, Array]:
    """The flat index of each new run's parent, the new weights, and the first ensemble's depths by rising progress.

    A row is an ensemble. A run's depth is −ln of the weight that is as far ahead, and each bin keeps its weight.
    The depths end at the weight `least`.
    """
    replicates, size = weights.shape
    lag = np.where(weights > 0, -progress, np.inf)
    order = (np.argsort(lag, axis=1, kind="stable") + size * np.arange(replicates)[:, None]).ravel()
    lag, weights = lag.ravel()[order].reshape(lag.shape), weights.ravel()[order].reshape(lag.shape)
    # The weight that is as far ahead or further: runs that tie share a bin.
    ahead = np.cumsum(weights, axis=1)
    ahead[:, :-1][lag[:, :-1] == lag[:, 1:]] = np.inf
    depths = -np.log(np.minimum.accumulate(ahead[:, ::-1], axis=1)[:, ::-1].clip(least))
    depths -= depths[:, -1:]
    first = np.append(
        *(part[::-1] for part in (depths[0][weights[0] > 0], np.full((weights[0] == 0).sum(), depths[0, 0])))
    )
    levels = np.floor(depths / np.maximum(_BIN_WIDTH, 4 * depths[:, :1] / size))  # a bin has about four runs at least
    opens = np.diff(levels, axis=1, prepend=np.inf) != 0
    firsts, bins = np.flatnonzero(opens), opens.sum(axis=1)
    totals = np.add.reduceat(weights.ravel(), firsts)
    lengths = np.diff(firsts, append=weights.size)
    edges = np.cumsum(weights.ravel() / np.repeat(np.where(totals > 0, totals, 1.0), lengths))
    # Systematic resampling within each bin.
    own = (np.arange(size) * bins[:, None] // size + (np.cumsum(bins) - bins)[:, None]).ravel()
    places = np.bincount(own)
    shares = (np.arange(len(own)) - (np.cumsum(places) - places)[own] + rng.random(len(places))[own]) / places[own]
    chosen = np.searchsorted(edges, np.append(0.0, edges)[firsts][own] + shares, side="right")
    lasts = firsts + np.add.reduceat(weights.ravel() > 0, firsts, dtype=np.int64).clip(1) - 1
    return order[chosen.clip(firsts[own], lasts[own])], (totals / places)[own].reshape(replicates, size), first
