"""The finite state projection (Munsky and Khammash, 2006): the states on which the master equation is solved.

A trajectory that jumps out of the set has leaked. The set grows where they do, until hardly any leak before their
passage ends. One elimination serves all the passages: with the centre of each mode made absorbing, it gives the
occupation time of every state between visits to the centres, and the rates of the chain that is censored to the
centres. That small chain says how much each mode's leak matters.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.network import chain
from crnscape.network.chain import NEVER
from crnscape.stochastic.community import Community
from crnscape.stochastic.cores import Core, mean_propensities
from crnscape.stochastic.master.elimination import AbsorbingChain, Graph, OutOfRange, entrances
from crnscape.stochastic.master.periodic import Forcing
from crnscape.stochastic.process import UNDEFINED_LAW, JumpProcess, Unsupported
from crnscape.stochastic.result import DYING, NO_WAY_ON, ModePair

PERIODIC_WORK = 20  # multiplications of an elimination that count as one in a period's sparse products
_SHELL_COST = 1.0  # e-folds held against a new state as far out as the set is wide. From 1 to 3 serves about as well.
_NARROW = 4  # steps. A set that is no wider along an axis, as for a promoter, does not grow along it.
_MOST_LAST = 1.5  # times a side of the set. With more ways into the cores, it is cheaper to eliminate anew for each.
_OUTSIDE, _ABSORBED = -1, -2  # as in kernel/states.c
_link_states, _add_states = kernel.function("link_states"), kernel.function("add_states")

STUCK = -2  # as a target: states that no reaction leaves, although nothing has died out
_LEAKED = -3

_FINE_TOLERANCE, _CHEAP = 1e-8, 0.003  # the tolerance for a set that takes less than this share of the limits
_HORIZON = 1e4  # relaxation times, for which the set must hold each mode's trajectories. Slower modes show as leaks.
SURFACE = 1.3  # for each dimension: the e-folds by which the size of a set's edge adds to its leak
_ROOMY = 0.2  # of the limits. Up to there the set grows for all the goals at once
_FIRST_STATES = 1000
FIRST_DEPTH = 30.0  # e-folds by which a mode is deepened at least, while its target is out of sight
_MOST_ROUNDS = 60  # each may multiply the set, so this is met only if the set does not settle
_LEAST_GROWTH = 1.3  # a set that the limits keep from growing by this factor is full
_LEAST_ADDED = 0.05  # of the states that are kept: fewer new ones are not worth an elimination
_SPARE_GROWTH, _SHORT_GROWTH, _LAST_GROWTH, _MOST_GROWTH = 1.2, 1.6, 2.5, 4.0  # factors on the states, in a round
_MARGIN = 2.0  # e-folds by which the new states go further than seems needed, as their probabilities are guesses
_DRIFT = 0.1  # and the share of their depth below the old edge by which they go further still


@dataclass(frozen=True)
class Limits:
    """What one solution may cost, and how exact it must be. At a `share` of 1 that is up to 20 s and 1.5 GB."""

    share: float = 1.0  # of each limit below
    tolerance: float = 1e-3  # the share of a passage's trajectories that may leak

    @property
    def states(self) -> int:
        return int(1_500_000 * self.share)

    @property
    def jumps(self) -> float:
        """Between the states. Each takes about 60 bytes."""
        return 1e7 * self.share

    @property
    def entries(self) -> float:
        """Doubles in the factors and the largest fronts."""
        return 1.2e8 * self.share

    @property
    def work(self) -> float:
        """Multiplications, in all the eliminations on one set."""
        return 2.5e11 * self.share


FULL_LIMITS = Limits()


class StateSet:
    """A finite set of states, with the rates between them and out of it. Periodic rates are averaged.

    Chains that end at some of the states `starts`, or in some of the `cores`, share one elimination.
    """

    def __init__(
        self,
        process: JumpProcess,
        counts: Indices,
        limits: Limits = FULL_LIMITS,
        forcing: Forcing | None = None,
        starts: Iterable[Indices] = (),
        cores: Sequence[Core] = (),
    ) -> None:
        self.process, self.limits, self.forcing = process, limits, forcing
        self.counts = np.ascontiguousarray(counts, dtype=np.int64)
        if not np.isfinite(rates := mean_propensities(process, self.counts)).all():
            raise Unsupported(UNDEFINED_LAW)
        targets = np.empty(rates.shape, dtype=np.int32)
        _link_states(process.compiled, len(self), self.counts, targets)
        self.log_total = _log(rates @ np.ones(rates.shape[1]))  # of all the jumps from each state
        self.log_leak, self.log_death = (_log_sums(rates, targets == end) for end in (_OUTSIDE, _ABSORBED))
        inside = np.flatnonzero((rates > 0) & (targets >= 0))
        self.log_rates = np.log(rates.ravel()[inside])
        jumps = (inside // rates.shape[1]).astype(np.int32), targets.ravel()[inside]
        places, last = np.rint(self.positions).astype(np.int64), self.mask([self.index(start) for start in starts])
        if cores:
            ways_in = entrances(*jumps, np.any([core.holds(self.positions) for core in cores], axis=0))
            last |= ways_in & (ways_in.sum() < _MOST_LAST * len(self) ** (1 - 1 / max(self.wide_axes, 1)))
        self.graph = Graph(places, *jumps, last)
        self._latest: AbsorbingChain | None = None

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def positions(self) -> Array:
        return self.process.positions(self.counts)

    @property
    def wide_axes(self) -> int:
        """The number of those along which the set grows, as it does not along a promoter's."""
        return sum(np.ptp(values) > _NARROW for values in self.positions.T)

    def loads(self, modes: int) -> Array:
        """The share of each limit on time and memory that it takes to find the passages between so many modes."""
        tree, limits = self.graph.tree, self.limits
        memory, work = tree.entries + tree.largest_front**2, tree.multiplications * eliminations(modes)
        if self.forcing:
            memory = 2 * len(self.forcing.edges) * len(self) * len(self.process.changes)
            work = PERIODIC_WORK * self.forcing.usual_work(
                len(self.log_rates) + 2 * len(self), np.exp(self.log_total.max())
            )
        used = len(self), len(self.log_rates), memory, work
        return np.divide(used, [limits.states, limits.jumps, limits.entries, limits.work])

    def index(self, counts: Indices) -> int:
        """Its row, or 0 if it has none."""
        rows = np.flatnonzero(self.counts[:, 0] == counts[0])
        return int(np.append(rows[(self.counts[rows] == counts).all(axis=1)], 0)[0])

    def mask(self, rows: Indices | list[int]) -> Mask:
        found = np.zeros(len(self), dtype=bool)
        found[rows] = True
        return found

    @cached_property
    def _closed_class(self) -> Indices:
        """For each state, the label of its closed communicating class, or −1 if it is transient."""
        sources, targets = self.graph.sources, self.graph.targets
        firsts = np.append(0, np.cumsum(np.bincount(sources, minlength=len(self)))).astype(np.int32)
        jumps = csr_array((np.ones(len(sources)), targets.copy(), firsts), shape=(len(self), len(self)))
        jumps.sum_duplicates()
        labels = connected_components(jumps, connection="strong")[1]
        is_open = np.zeros(len(self), dtype=bool)
        is_open[labels[sources[labels[sources] != labels[targets]]]] = True
        is_open[labels[(self.log_leak > NEVER) | (self.log_death > NEVER)]] = True
        return np.where(is_open[labels], -1, labels)

    def traps(self, stops: Mask) -> Mask:
        """The states among which a trajectory stays for good, without meeting one of `stops`."""
        is_closed = self._closed_class >= 0
        return is_closed & ~np.isin(self._closed_class, self._closed_class[stops]) if is_closed.any() else is_closed

    def absorbing_chain(self, stops: Mask) -> AbsorbingChain:
        """It ends at `stops`, in a trap, by dying out and by leaking."""
        ends = stops | self.traps(stops)
        if not (found := self._latest and self._latest.ending_at(ends)):
            self.forget_factors()
            found = self._latest = AbsorbingChain(
                self.graph, self.log_rates, self._log_exits, ends, self.limits.work / 10
            )
        return found

    def shifted_chain(self, stops: Mask, log_shift: float) -> AbsorbingChain:
        """It ends at `stops`, by dying out, by leaking, and anywhere at the rate exp(log_shift)."""
        if 2 * self.graph.tree.entries > self.limits.entries:
            self.forget_factors()
        return AbsorbingChain(
            self.graph, self.log_rates, np.logaddexp(self._log_exits, log_shift), stops, self.limits.work / 10
        )

    def forget_factors(self) -> None:
        """They take most of the memory."""
        self._latest = None

    @property
    def _log_exits(self) -> Array:
        return np.logaddexp(self.log_leak, self.log_death)


def _log(values: Array) -> Array:
    return np.log(values, out=np.full(values.shape, NEVER), where=values > 0)


def _log_sums(rates: Array, chosen: Mask) -> Array:
    """(states,), of a few of the rates (states, jumps)."""
    jumps = np.flatnonzero(chosen)
    return _log(np.bincount(jumps // rates.shape[1], rates.ravel()[jumps], len(rates)).astype(float))


def eliminations(modes: int) -> float:
    """The work on a set and on those that led to it. Most often one elimination serves all the targets."""
    return 2 + modes / 4


@dataclass(frozen=True, eq=False)
class Excursions:
    """What happens from each centre until the next visit to one, for each unit of time spent at that centre."""

    states: StateSet
    centres: Indices  # (modes,): their rows
    log_times: Array  # (modes, states)
    log_rates: Array  # (modes, modes + 3): to each centre, and then to _LEAKED, STUCK and DYING
    stuck: Mask  # (states,)
    cores: Sequence[Core] = ()  # about the centres, where they are known
    is_full: bool = False  # the limits allow no more states
    leakiest: float = 0.0  # under periodic forcing: the time at which most leaks
    unsettled: float = 0.0  # and the error of the logarithms of the rates, for want of more periods

    @classmethod
    def of(cls, states: StateSet, starts: Indices, cores: Sequence[Core] = ()) -> "Excursions":
        centres = np.array([states.index(start) for start in starts])
        if states.forcing:
            return cls._forced(states, states.forcing, centres)
        stuck, absorbing = states.traps(states.mask(centres)), states.absorbing_chain(states.mask(centres))
        log_times, log_rates = np.empty((len(centres), len(states))), np.empty((len(centres), len(centres) + 3))
        for centre, times, rates in zip(centres, log_times, log_rates, strict=True):
            first, jumps = np.full(len(states), NEVER), states.graph.sources == centre
            np.logaddexp.at(first, states.graph.targets[jumps], states.log_rates[jumps])
            times[:] = absorbing.occupation_times(first)
            rates[: len(centres)], rates[STUCK] = times[centres], log_sum(times[stuck])
            times[absorbing.stops], times[centre] = NEVER, 0.0
            rates[_LEAKED], rates[DYING] = log_sum(times + states.log_leak), log_sum(times + states.log_death)
        np.fill_diagonal(log_rates, NEVER)
        return cls(states, centres, log_times, log_rates, stuck, cores)

    @classmethod
    def _forced(cls, states: StateSet, forcing: Forcing, centres: Indices) -> "Excursions":
        """They end in the cores, which move, and not at the centres."""
        if (stuck := states.traps(states.mask(centres))).any():
            raise Unsupported(NO_WAY_ON)
        times, chances, errors, leakiest = map(np.array, zip(*forcing.exits(states.counts, centres), strict=True))
        at_centres = times[np.arange(len(centres)), centres][:, None]
        rates = np.insert(chances, -1, NEVER, axis=1) - at_centres
        worst = float(leakiest[chances[:, -2].argmax()])
        return cls(states, centres, times - at_centres, rates, stuck, leakiest=worst, unsettled=float(errors.max()))

    @cached_property
    def log_masses(self) -> Array:
        """(modes,): the time spent anywhere."""
        return np.array([log_sum(times) for times in self.log_times])

    @property
    def direct_rates(self) -> Array:
        """(modes, modes + 1): the logarithms of those to each other centre, and of dying out."""
        return np.delete(self.log_rates, [_LEAKED, STUCK], axis=1) - self.log_masses[:, None]

    @property
    def leak_rates(self) -> Array:
        """(modes,), as logarithms."""
        return self.log_rates[:, _LEAKED] - self.log_masses

    @property
    def loads(self) -> Array:
        return self.states.loads(len(self.centres))

    def depths(self, relaxation_times: Array) -> Array:
        """(modes,): the logarithm of the relaxation times after which a trajectory leaks."""
        return -self.leak_rates - np.log(relaxation_times)

    def weights(self, goal: ModePair) -> Array:
        """(modes,): the time at each centre, for each trajectory that completes the passage.

        While the target is out of sight, the trajectories are instead weighed so as to double the depth of the set.
        """
        (source, target), rates, modes = goal, self.log_rates, len(self.centres)
        ends = np.arange(modes + 3) >= modes
        ends[target] = True
        transient = np.where(ends[:modes], NEVER, rates[:, :modes])
        censored = np.column_stack([transient, np.logaddexp.reduce(rates[:, ends], axis=1)])
        times = chain.Passages.of(censored).occupation_times[source]
        arrives, leaks = log_sum(times + rates[:, target]), log_sum(times + rates[:, _LEAKED])
        if leaks == NEVER:
            return times - arrives if arrives > NEVER else times
        depth = max(FIRST_DEPTH, self.states.log_total[self.centres[source]] - rates[source, _LEAKED])
        depth = FIRST_DEPTH if depth == np.inf else depth
        return times - max(arrives, leaks - depth)

    def staying(self, relaxation_times: Array) -> Array:
        """(modes,): the time at each centre, for trajectories that stay in each mode for long."""
        return np.log(_HORIZON * relaxation_times) - self.log_masses

    def holds_distribution(self, relaxation_times: Array) -> bool:
        """Whether so few leak while they relax that the set holds the distribution."""
        return bool(self.depths(relaxation_times).min() > -np.log(self.states.limits.tolerance))

    def log_loss(self, weights: Array) -> float:
        return log_sum(weights + self.log_rates[:, _LEAKED])


def seeded(process: JumpProcess, community: Community, limits: Limits = FULL_LIMITS) -> Excursions:
    """On just the centres of the modes."""
    starts = np.array([core.start for core in community.cores])
    return Excursions.of(StateSet(process, starts, limits, Forcing.of(process, community)), starts, community.cores)


def grown(
    found: Excursions, relaxation_times: Array, goals: Sequence[ModePair], log_waits: Array | None = None
) -> Excursions:
    """On a set that meets the goals, taken in their order, or as many of them as the limits allow.

    `log_waits` is a guess, in relaxation times, at how long the goals keep trajectories in each mode. It saves rounds.
    """
    tolerance = found.states.limits.tolerance
    for _ in range(_MOST_ROUNDS):
        log_tolerance = np.log(_FINE_TOLERANCE if found.loads.max() < _CHEAP else tolerance)
        weights = needed = _unmet(found, relaxation_times, goals, np.log(tolerance))
        if weights is None:
            weights = _unmet(found, relaxation_times, goals, log_tolerance)
        if weights is None or found.is_full:
            break
        if needed is not None and log_waits is not None:
            guessed = found.staying(relaxation_times) + (log_waits - np.log(_HORIZON)).clip(0)
            # All the goals at once, unless the hardest could crowd out the others.
            if found.loads.max() * min(_growth(found, relaxation_times, guessed) ** 2, 1 / _ROOMY) < 1:
                is_far = found.log_loss(guessed) > np.log(tolerance) + _MARGIN
                weights = needed = guessed if is_far else np.maximum(needed, guessed)
        growth = None if needed is None else _growth(found, relaxation_times, needed)
        found = enlarged(found, weights, log_tolerance, growth)
    return found


def _growth(found: Excursions, relaxation_times: Array, weights: Array) -> float:
    """The factor by which to grow next, for few to leak in these times at the centres. As for a Gaussian."""
    axes, excess = (
        max(found.states.wide_axes, 1),
        max(found.log_loss(weights) - np.log(found.states.limits.tolerance), 0.0),
    )
    depth = max(found.depths(relaxation_times).min(), 0.0) + SURFACE * axes
    factor = _SPARE_GROWTH * (1 + excess / depth) ** (axes / 2)
    # The guesses are poor far from the old states, so a long way is ended by a short step.
    return float(factor if factor < _LAST_GROWTH else min(factor / _SHORT_GROWTH, _MOST_GROWTH))


def enlarged(found: Excursions, weights: Array, log_tolerance: float, growth: float | None = None) -> Excursions:
    """On up to `growth` times as many states, or twice, so that less leaks in the times `weights` at the centres."""
    states, log_times = found.states, (weights[:, None] + found.log_times).max(axis=0)
    kept = _worth_keeping(log_times + states.log_total, log_tolerance - _MARGIN)
    kept[found.centres] = kept[found.stuck] = True
    at_edge = states.log_leak > NEVER
    drift = _DRIFT * max(found.log_loss(weights) - log_tolerance, 0.0)
    log_least = log_tolerance - np.log(at_edge.sum()) - _MARGIN - drift
    old, edge_times = int(kept.sum()), np.where(at_edge, log_times, NEVER)[kept]
    most = states.limits.states
    if most - old < _LEAST_ADDED * old:
        return replace(found, is_full=True)
    room = min(old + max(int(((growth or 2) - 1) * len(states)), _FIRST_STATES), most)
    counts = np.empty((room, states.counts.shape[1]), dtype=np.int64)
    counts[:old] = states.counts[kept]
    step_cost = _SHELL_COST * np.mean(edge_times > NEVER)  # the share at the edge is about one over the set's radius
    compiled = states.process.at(found.leakiest).compiled
    count = _add_states(compiled, old, len(counts), counts, edge_times, log_least, step_cost)
    is_enough, counts, starts = (
        count < room or growth and growth < _LAST_GROWTH,
        counts[:count],
        states.counts[found.centres],
    )
    states.forget_factors()
    larger = _affordable(states, counts, old, starts, found.cores if is_enough else ())
    try:
        result = Excursions.of(larger, starts, found.cores) if larger else None
    except OutOfRange:
        result = None
    if result is None:
        return replace(found, is_full=True)
    return replace(result, is_full=len(result.states) < min(len(counts), _LEAST_GROWTH * len(states)))


def log_sum(logs: Array) -> float:
    logs = logs[logs > NEVER]
    top = logs.max(initial=NEVER)
    return float(top + np.log(np.exp(logs - top).sum()) if np.isfinite(top) else top)


def _unmet(found: Excursions, relaxation_times: Array, goals: Sequence[ModePair], log_tolerance: float) -> Array | None:
    """The weights of the centres for all the goals up to the first that leaks too much. None if none does."""
    weights = found.staying(relaxation_times)
    latest = weights - _MARGIN  # a set that nearly reaches the horizon is not worth another round
    if found.stuck.any():
        goals = [*goals, *((source, STUCK) for source in range(len(weights)))]
    for goal in goals:
        if found.log_loss(latest) > log_tolerance:
            break
        latest = found.weights(goal)
        weights = np.maximum(weights, latest)
    return weights if found.log_loss(latest) > log_tolerance else None


def _worth_keeping(log_visits: Array, log_allowance: float) -> Mask:
    """All but the least visited states, whose visits add up to the allowance."""
    visits = np.exp(np.minimum(log_visits - log_allowance, 1.0))
    rare = np.sort(visits[visits < 1])
    dropped = int(np.searchsorted(np.cumsum(rare), 1.0))
    return visits >= (rare[dropped] if dropped < len(rare) else 1.0)


def _affordable(old: StateSet, counts: Indices, kept: int, starts: Indices, cores: Sequence[Core]) -> StateSet | None:
    """With as many of the new states as the limits allow. None if that is too few to matter."""
    added = len(counts) - kept
    while added:
        states = StateSet(old.process, counts[: kept + added], old.limits, old.forcing, starts, cores)
        if (load := states.loads(len(starts)).max()) <= 1:
            return states
        added = int(added / max(2.0, np.sqrt(load)))
        if added < _LEAST_ADDED * kept:
            break
    return None
