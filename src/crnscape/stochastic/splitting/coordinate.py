"""The reaction coordinate of one passage, and what its trajectories are likely to cost.

On an escape, the committor grows as exp(V·NEP), and off it, to first order, with the momentum. So the level of a state
is the height of the nearest node of the discretised path, plus V·p·(q − node). Distances are in the metric of the
inverse diffusion matrix, in which fast reactions count for little. A poor coordinate costs precision, and brings no
bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import lcm

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.escapes.filters import interpolate
from crnscape.model.model import Model
from crnscape.stochastic.community import PAST_SADDLE, Community, TransitionPath
from crnscape.stochastic.cores import path_fractions
from crnscape.stochastic.process import JumpProcess
from crnscape.stochastic.result import DYING

_LEVELS_PER_EFOLD, _MOST_LEVELS = 6, 1500
_RIVAL = 6.0  # e-folds. A way that is so much less likely than the best needs no nodes of its own.
_UNKNOWN_EXPONENT = 5.0  # stands in for V·action in the estimate of the cost, until the first run measures it
_CHECKS_PER_RELAXATION = 30  # at least. There are more where checking costs less than a quarter of the work.
_OPERATIONS_PER_EVENT = 25  # multiplications in the search for the nearest node that take as long as one event
_CLIMB_UNSEEN = 0.2  # e-folds between two checks, at most
_SMALLEST_ENSEMBLE = 12
_NODES_AT_PHASE, _MOST_CHECKS = 24, 8  # under periodic forcing. The checks are those for each phase of the cores.
_DESCENT = 4.0  # relaxation times, to leave the saddle and reach the target
_IMPERFECTION = 3.0  # the variance of splitting, over that with the committor as the coordinate
_PLAIN_STRIDE = 32  # events between two checks, at most, where nothing is split
_SHORTEST_PLAIN = 5  # relaxation times, for a replicate that is not split

_Nodes = tuple[Array, Array, Array]  # q, p and the heights


@dataclass(frozen=True, eq=False)
class ReactionCoordinate:
    source: int
    target: int
    exponent: float  # V·action of the best way, or NaN
    log_rate: float  # asymptotic, or NaN
    nodes: Array  # (nodes, d), as positions
    metrics: Array  # (nodes, d, d)
    heights: Array  # (nodes,), in levels
    slopes: Array  # (nodes, d): levels for each step of the position
    climbs: Array  # (nodes,): the e-folds that an escaping trajectory gains in one event
    least_time: float  # of a trajectory that returns to the source
    relaxation_events: float  # in one relaxation time of the source
    descent_events: float  # the same, of the target if that has more
    phases: int = 1  # under periodic forcing, the checks in a period. Each has an equal part of the nodes, in order.
    period_events: float = 0.0

    @property
    def is_plain(self) -> bool:
        """Whether trajectories are neither split nor stopped on their return."""
        return self.least_time == np.inf

    def plain(self) -> "ReactionCoordinate":
        """The same passage, with no levels."""
        nodes, metrics, zero = self.nodes[: self.phases], self.metrics[: self.phases], np.zeros(self.phases)
        return replace(
            self, nodes=nodes, metrics=metrics, heights=zero, slopes=0 * nodes, climbs=zero, least_time=np.inf
        )

    @property
    def levels(self) -> int:
        return int(self.heights.max()) + 2

    @property
    def check_cost(self) -> float:
        """In events."""
        return 1 + len(self.nodes) / self.phases * (self.nodes.shape[1] + 1) / _OPERATIONS_PER_EVENT

    @property
    def strides(self) -> Indices:
        """(nodes,): the mean number of events between two checks of a trajectory's level.

        A trajectory that climbs several e-folds unseen is not split on the way, and a few such would dominate.
        """
        longest = min(
            self.relaxation_events / _CHECKS_PER_RELAXATION, max(4 * self.check_cost, _PLAIN_STRIDE * self.is_plain)
        )
        return np.minimum(longest, _CLIMB_UNSEEN / self.climbs.clip(1e-9)).clip(1).astype(np.int64)

    @property
    def smallest_ensemble(self) -> int:
        """With fewer members than e-folds to climb, all soon descend from one, and most runs end far too low."""
        return int(np.fmax(_SMALLEST_ENSEMBLE, self.exponent))

    @property
    def least_cost(self) -> float:
        """The events of the smallest run.

        Each member is replaced about once an e-fold, and takes a relaxation time. In the end it descends to the target.
        """
        if self.is_plain:
            return _SHORTEST_PLAIN * (self.relaxation_events + 1)
        checking = self.check_cost / (self.period_events / self.phases or float(self.strides.mean()))
        events = (self.relaxation_events + 1) * (1 + self._efolds) + _DESCENT * self.descent_events
        return self.smallest_ensemble * events * (1 + checking)

    @property
    def break_even(self) -> float:
        """The events that one passage takes where plain trajectories are as efficient as splitting."""
        return _IMPERFECTION * max(self._efolds, 1.0) * self.least_cost / self.smallest_ensemble

    @property
    def _efolds(self) -> float:
        return _UNKNOWN_EXPONENT if np.isnan(self.exponent) else self.exponent


def reaction_coordinate(
    process: JumpProcess, community: Community, paths: Sequence[TransitionPath]
) -> ReactionCoordinate:
    """From all the paths between one source and one target."""
    system, model, source = process.system, process.model, paths[0].source
    with np.errstate(invalid="ignore"):  # a straight path has neither
        exponent, log_rate = min(t.exponent for t in paths), np.logaddexp.reduce([t.log_rate for t in paths])
    paths = [path for path in paths if not path.exponent > exponent + _RIVAL]
    if model.period:
        phases = _phases(community, paths, model.period)
        parts = [line for k in range(phases) for t in paths for line in _at_phase(process, community, t, k / phases)]
    else:
        phases, parts = 1, [(path.q, path.p, path.heights) for path in paths]
    q, p, heights = map(np.concatenate, zip(*parts, strict=True))
    per_efold = min(_LEVELS_PER_EFOLD, _MOST_LEVELS / max(heights.max(), 1.0))
    slopes = per_efold * process.volume * (p @ system.basis) * process.spacing
    # At least a count of one of everything, so that there is noise in every direction even where a species dies out.
    rates = _rates(model, np.maximum(q, 1 / process.scale))
    steps = process.changes[:, system.independent] / process.steps
    noise = np.einsum("br,ri,rj->bij", rates, steps, steps)
    noise += 1e-12 * np.abs(noise).max() * np.eye(steps.shape[1])
    core, ends = community.cores[source], [community.cores[k] for k in (source, paths[0].target) if k != DYING]
    return ReactionCoordinate(
        source=source,
        target=paths[0].target,
        exponent=exponent,
        log_rate=log_rate,
        nodes=process.positions(q * process.scale),
        metrics=np.linalg.inv(np.linalg.cholesky(noise)),
        heights=per_efold * heights,
        slopes=slopes,
        climbs=_climbs(_rates(model, q), slopes @ steps.T / per_efold),
        least_time=core.relaxation_time / 2,
        relaxation_events=core.event_rate * core.relaxation_time,
        descent_events=max(end.event_rate * end.relaxation_time for end in ends),
        phases=phases,
        period_events=core.event_rate * (model.period or 0.0),
    )


def _phases(community: Community, paths: Sequence[TransitionPath], period: float) -> int:
    """A multiple of the cores', at which an escaping trajectory climbs little from one to the next."""
    core = community.cores[paths[0].source]
    climb = max(np.ptp(path.heights) for path in paths) * period / core.relaxation_time / core.phases
    return core.phases * int(np.clip(climb / _CLIMB_UNSEEN / 2, 1, _MOST_CHECKS))


def _at_phase(process: JumpProcess, community: Community, path: TransitionPath, phase: float) -> list[_Nodes]:
    """The nodes at this part of a period: on lines through where a forced escape then is in each period.

    A subharmonic orbit has a line for each of its shifts. Each goes on to the target.
    """
    if path.times is None:
        return [(path.q, path.p, path.heights)]
    period, first, last, lines = process.model.period or 0.0, path.times[0], path.times[-1], []
    turns = lcm(*(community.cores[k].turns for k in (path.source, path.target) if k != DYING))
    times, turn = (np.arange(first // period - turns, last / period + turns) + phase) * period, turns * period
    # Before and after the escape, the orbits that it joins are taken from its own first and last turn.
    times += turn * (np.ceil((first - times) / turn).clip(0) - np.ceil((times - last) / turn).clip(0))
    for shift in range(turns):
        q, p = (interpolate(times[shift::turns], path.times, values) for values in (path.q, path.p))
        heights = np.interp(times[shift::turns], path.times, path.heights)
        if path.target != DYING:
            core = community.cores[path.target]
            centres = core.centres[int(phase * core.phases + 1e-9) :: core.phases]
            ends = process.system.amounts((centres + process.origin / process.steps) * process.spacing)
            q, p = np.vstack([q, ends[np.abs(ends - q[-1]).sum(axis=1).argmin()]]), np.vstack([p, 0 * p[-1]])
            heights = np.append(heights, path.heights[-1] + PAST_SADDLE)
        lines.append(_filled(q, p, heights, process.volume))
    return lines


def _filled(q: Array, p: Array, heights: Array, volume: float) -> _Nodes:
    """Nodes on straight lines between these. The height on each is the cubic with the slopes that the momenta give."""
    lengths = path_fractions(q) + np.maximum.accumulate(heights) / (heights.max() or 1.0) + 1e-9 * np.arange(len(q))
    places = np.interp(np.linspace(0, lengths[-1], _NODES_AT_PHASE), lengths, np.arange(len(q)))
    k = places.astype(int).clip(max=len(q) - 2)
    s, step = places - k, q[k + 1] - q[k]
    first, last = (volume * (p[at] * step).sum(axis=1) for at in (k, k + 1))
    bulge = 6 * (heights[k + 1] - heights[k] - (first + last) / 2)  # what a momentum that is linear in s leaves out
    extra = bulge * s * (1 - s) / volume / (step**2).sum(axis=1).clip(1e-300)
    return (
        q[k] + s[:, None] * step,
        p[k] + s[:, None] * (p[k + 1] - p[k]) + extra[:, None] * step,
        heights[k] + first * s + (last - first) * s**2 / 2 + bulge * s**2 * (1 / 2 - s / 3),
    )


def _rates(model: Model, q: Array) -> Array:
    return np.nan_to_num(model.rates(q), posinf=0.0).clip(0)


def _climbs(rates: Array, gains: Array) -> Array:
    """Both are (nodes, jumps). On an escape, a jump that gains g e-folds fires e^g times as often as usual."""
    tilted = rates * np.exp(gains.clip(max=50))
    totals = tilted.sum(axis=1)
    return np.divide(np.abs((tilted * gains).sum(axis=1)), totals, out=np.ones(len(totals)), where=totals > 0)
