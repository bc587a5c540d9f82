"""The direct rate from one attractor to another, or of dying out, by the master equation at one size.

A trajectory starts at the source's centre, and ends in the first other core that it reaches. The rate to a target is
the chance of ending there, over the mean time that all take.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from crnscape.arrays import Array, Mask
from crnscape.network.chain import NEVER
from crnscape.stochastic.community import Community
from crnscape.stochastic.master.elimination import AbsorbingChain
from crnscape.stochastic.master.projection import FIRST_DEPTH, Excursions, Limits, enlarged, log_sum, seeded
from crnscape.stochastic.master.solve import core_masks, slow_sets
from crnscape.stochastic.process import JumpProcess
from crnscape.stochastic.result import DYING

_TOLERANCE = 5e-3  # the share that may leak, of those that arrive
_MOST_LEAKED = 0.2  # the same, for a set that the work did not suffice for
_WHOLE_LIMITS = 4e9  # the work of one round on a set that fills the `Limits` at a share of 1
_LARGEST_AMBIGUITY = 0.5
_PER_PRODUCT = 0.3  # the work of a unit of `Forcing.usual_work`
_TIME_STEPS = 0.02  # the error of ln(rate) from taking one step to each phase of the forcing
_ROUNDING = 1e-9  # of ln(committor), which is flat beyond the saddle


class SourceProjection:
    """A finite state projection about one source, which grows as its targets need.

    Work is counted in units of about a nanosecond. Its parts are a fixed one, and those for the states, for the
    entries of the factors, for the multiplications, and under periodic forcing for the steps in time.
    """

    def __init__(self, process: JumpProcess, community: Community, source: int, work: float) -> None:
        self.community, self.source = community, source
        self.found = seeded(process, community, Limits(work / _WHOLE_LIMITS))
        self.work = np.zeros(5)

    def grow(self, ends: list[int], log_floor: float, work: float) -> bool:
        """Until few leak, against those that arrive or else the rate exp(log_floor). False if the work ran out."""
        source, most = self.source, self.work.sum() + work
        while True:
            found = self.found
            arrives = max(log_sum(found.log_rates[source, ends]), log_floor + found.log_masses[source])
            leaks = found.leak_rates[source] + found.log_masses[source]
            if leaks <= arrives + np.log(_TOLERANCE) or found.is_full or (self.work + 2 * self._round).sum() > most:
                self.work += self._round / 2  # for the exits
                return leaks <= arrives + np.log(_MOST_LEAKED) and not found.stuck.any()
            depth = max(FIRST_DEPTH, found.states.log_total[found.centres[source]] - leaks)
            weights = np.where(np.arange(len(found.centres)) == source, -max(arrives, leaks - depth), NEVER)
            self.found = enlarged(found, weights, np.log(_TOLERANCE))
            self.work += self._round

    def work_if_wider(self, factor: float) -> float:
        """For a set that is so much wider along every axis, under nested dissection."""
        d = self.found.states.wide_axes or 1
        return float(self.work @ factor ** np.array([0.5, d, max(d, 2 * d - 2), max(d, 3 * d - 3), d + 1]))

    def exits(self) -> "Exits":
        return Exits(self.found, self.community, self.source)

    @property
    def _round(self) -> Array:
        states, tree = self.found.states, self.found.states.graph.tree
        modes, jumps = len(self.found.centres), len(states.log_rates)
        linking = [1e6, 250 * len(states) + 40 * jumps]
        if states.forcing:
            calls, whole = (
                states.forcing.usual_work(entries, np.exp(states.log_total.max())) * _PER_PRODUCT
                for entries in (0, jumps + 2 * len(states))
            )
            return np.array([linking[0] + calls, linking[1], 0, 0, whole - calls])
        return np.array([*linking, (6 + 2 * modes) * tree.entries, tree.multiplications / 30, 0])


@dataclass(frozen=True, eq=False)
class Exits:
    """The trajectories from the source's centre, until they reach another core, die out or leak."""

    found: Excursions
    community: Community
    source: int

    @cached_property
    def cores(self) -> list[Mask]:
        found, community = self.found, self.community
        relaxation_time = max(mode.relaxation_time for mode in community.modes)
        return core_masks(
            found, community, slow_sets(found, community, relaxation_time) if community.promoters.any() else None
        )

    @cached_property
    def chain(self) -> AbsorbingChain:
        others = [core for k, core in enumerate(self.cores) if k != self.source]
        return self.found.states.absorbing_chain(np.any([self.found.stuck, *others], axis=0))

    @cached_property
    def log_times(self) -> Array:
        """(states,): the mean time in each. In another core, the chance of ending there."""
        return self.chain.occupation_times(np.where(self.found.states.mask([self.centre]), 0.0, NEVER))

    @property
    def centre(self) -> int:
        return int(self.found.centres[self.source])

    def rate(self, ends: list[int]) -> tuple[float, float]:
        """ln(rate) to any of these modes, and its error. That is NaN for an upper bound, where too many leak."""
        found, ambiguity = self.found, 0.0
        if found.states.forcing:  # its excursions already end in the cores
            rate, leak = log_sum(found.direct_rates[self.source, ends]), found.leak_rates[self.source]
            ambiguity = np.hypot(found.unsettled, _TIME_STEPS)
        else:
            states, inside = found.states, np.where(self.chain.stops, NEVER, self.log_times)
            arrivals = [inside + states.log_death if end == DYING else self.log_times[self.cores[end]] for end in ends]
            arrived, lifetime = log_sum(np.concatenate(arrivals)), log_sum(inside)
            rate, leak = arrived - lifetime, log_sum(inside + states.log_leak) - lifetime
            if DYING not in ends and arrived > NEVER:
                # A shallow target is often left before its centre is reached, and then it matters where a passage ends.
                turned_back = arrived - inside[self.centre] - log_sum(found.log_rates[self.source, ends])
                ambiguity = min(turned_back / 2, _LARGEST_AMBIGUITY)
        if leak >= rate + np.log(_MOST_LEAKED):
            return float(np.logaddexp(rate, leak)), np.nan
        return rate, float(np.hypot(np.exp(leak - rate), ambiguity))

    def reactive_path(self, target: int) -> Array:
        """(points, species): the amounts along the likeliest path of those that go straight to the target.

        These are the trajectories of transition path theory (Metzner, Schütte and Vanden-Eijnden, 2009). The path
        follows their net flux, and shuns the jumps that carry little of it.
        """
        found, states, graph = self.found, self.found.states, self.found.states.graph
        chain = states.absorbing_chain(self.chain.stops | states.mask([self.centre]))
        committor = chain.integral(states.log_death) if target == DYING else chain.committor(self.cores[target])
        times = np.where(self.chain.stops, NEVER, found.log_times[self.source])
        flux = np.append(times[graph.sources] + states.log_rates + committor[graph.targets], times + states.log_death)
        sources = np.append(graph.sources, np.arange(len(states))).astype(int)
        targets = np.append(graph.targets, np.full(len(states), len(states))).astype(int)  # the last stands for dying
        onward = (flux > NEVER) & (np.append(committor, np.inf)[targets] > committor[sources] - _ROUNDING)
        costs = np.exp((flux[onward].max() - flux[onward]).clip(max=500))
        steps = csr_array((costs, (sources[onward], targets[onward])), shape=(len(states) + 1,) * 2)
        lengths, before = dijkstra(steps, indices=self.centre, return_predecessors=True)
        ends = np.array([len(states)]) if target == DYING else np.flatnonzero(self.cores[target])
        path = [ends[lengths[ends].argmin()]]
        while before[path[-1]] >= 0:
            path.append(before[path[-1]])
        return states.counts[path[:0:-1]] / states.process.scale
