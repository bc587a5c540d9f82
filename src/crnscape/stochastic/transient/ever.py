"""The chance of ever reaching a process's target under constant rates, and the mean time, by the master equation.

One elimination gives the time spent in each state before the process arrives, is trapped, or leaks out of the set. The
set doubles where it leaks, until what leaks is nothing beside what arrives, both in number and in time spent.
"""

from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.flow.follow import Flow
from crnscape.dynamics.states import Outcome
from crnscape.network.chain import NEVER
from crnscape.stochastic.master.elimination import OutOfRange
from crnscape.stochastic.master.projection import Limits, StateSet, log_sum
from crnscape.stochastic.transient.reach import Reach
from crnscape.stochastic.transient.window import next_states

_TOLERANCE = 1e-5
_ROUNDING = 1e-10
# A small set goes on growing, as the little that leaks could meet a state that holds it for very long.
_SMALL, _DEEP = 20_000, 200.0  # states, and e-folds
_MARGIN = 10.0  # e-folds by which the visits to all the states that are shed stay below the leak
_EDGE_BIAS = 7.0  # e-folds by which the edge of the set may lower the chance of arriving from beside it
_MOST_ROUNDS = 40
_SOLVES = 2  # as `StateSet.loads` counts them


class Eventual(NamedTuple):
    log_chance: float
    chance_error: float  # relative, as is the other
    log_time: float  # the mean, counting zero for the trajectories that never arrive
    time_error: float


def eventual(reach: Reach, starts: Indices, p: Array, limits: Limits) -> Eventual | None:
    """From the distribution p over the counts `starts`. None if not even those fit. An error may be infinite."""
    if reach.hopeless(starts).all():
        return Eventual(NEVER, 0.0, NEVER, 0.0)
    process, counts, found, runs_away = reach.process, starts, None, False
    for _ in range(_MOST_ROUNDS):
        if len(counts) * len(process.changes) > 2 * limits.jumps:
            break
        states = StateSet(process, counts, limits)
        if states.loads(_SOLVES).max() > 1:
            break
        try:
            chain = states.absorbing_chain(reach.hopeless(counts))
            times = chain.occupation_times(np.append(np.log(p), np.full(len(counts) - len(p), NEVER)))
            arriving, leaking = chain.integral(states.log_death), chain.integral(states.log_leak)
        except OutOfRange:
            break
        visits = np.where(chain.stops, times, times + states.log_total)
        ends, times = log_sum(times[chain.stops]), np.where(chain.stops, NEVER, times)
        arrives, leaks = log_sum(times + states.log_death), log_sum(times + states.log_leak)
        time, leak_time = log_sum(times + arriving), log_sum(times + leaking)
        if leaks == NEVER:
            return Eventual(arrives if ends > NEVER else np.log(p.sum()), _ROUNDING, time, _ROUNDING)
        if arrives > NEVER and len(counts) > _SMALL / 4 and not runs_away and leaks > arrives + np.log(_TOLERANCE):
            runs_away = _runs_away(reach, counts[np.argmax(times + states.log_leak)])
        if runs_away and found and arrives > NEVER:
            # What leaks is gone for good, but for the chance of coming back that the states beside it have.
            times, visits = times + arriving, visits + arriving
            leaks = log_sum(times + states.log_leak)
            returns = _ratio(leaks + _EDGE_BIAS, arrives)
            changes = abs(arrives - found.log_chance), abs(time - found.log_time)
            found = Eventual(arrives, returns + changes[0] + _ROUNDING, time, returns + changes[1] + _ROUNDING)
        else:
            chance = arrives if ends > NEVER or leaks > arrives else np.log(p.sum())
            errors = _ratio(leaks, arrives) + _ROUNDING, _ratio(leak_time, time) + _ROUNDING
            found = Eventual(chance, errors[0], time + chance - arrives if arrives > NEVER else time, sum(errors))
        if found.time_error < _TOLERANCE and (len(counts) > _SMALL or leaks < arrives - _DEEP):
            break
        kept = visits > min(leaks, arrives if runs_away else np.inf) - np.log(len(counts)) - _MARGIN
        kept[: len(p)] = True
        edge = np.where(states.log_leak > NEVER, times, NEVER)[kept]
        if len(counts) >= limits.states or not len(
            added := next_states(process, counts[kept], edge, NEVER, limits.states)
        ):
            break
        counts = np.vstack([counts[kept], added])
    return found


def _ratio(log_above: float, log_below: float) -> float:
    return float(np.exp(log_above - log_below)) if log_above < log_below + 700 else np.inf


def _runs_away(reach: Reach, counts: Indices) -> bool:
    """Whether the rate equations grow without bound from there, and do not meet the target on their way."""
    process = reach.process
    ending = Flow(live_system(process.model), [], q := counts / process.scale).follow(q)
    has_grown = (ending.track.q[-1] * process.scale > 1e6 * counts.max())[process.changes.any(axis=0)].any()
    return bool(ending.outcome == Outcome.UNBOUNDED and has_grown and not reach.target.holds(ending.track.q).any())
