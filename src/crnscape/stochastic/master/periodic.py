"""The master equation under periodic forcing: how the trajectories from one mode end, by power iteration.

The distribution is propagated period by period, and what has reached another core is taken out at each phase. It
settles on the leading Floquet mode, which loses the same share in every period, so the rest is a geometric series.
That share is the sum of what has left, and no difference, so a rare one keeps its digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.network.chain import NEVER
from crnscape.stochastic.community import Community
from crnscape.stochastic.cores import Core
from crnscape.stochastic.master.propagator import ABSORBED, CALL_COST, ENTRY_COST, LEAKED, Generator
from crnscape.stochastic.process import JumpProcess

_TAIL = 1e-18  # of the runs with the most jumps in a step, which uniformisation leaves out
_FEWEST_BLOCKS, _USUAL_BLOCKS, _MOST_BLOCKS = 3, 12, 200


class Departures(NamedTuple):
    """Of one trajectory, as logarithms."""

    times: Array  # (states,): the mean time in each
    chances: Array  # (modes + 2,): of ending in each core, by LEAKED and by ABSORBED
    error: float  # of the logarithms of the rates, for want of more periods
    leakiest: float  # the time in the period at which most leaks


class _Cached(Generator):
    """Every period asks for the rates at the same times."""

    @cached_property
    def _known(self) -> dict[float, Array]:
        return {}

    def rates(self, t: float) -> Array:
        if t not in self._known:
            self._known[t] = super().rates(t)
        return self._known[t]


@dataclass(frozen=True, eq=False)
class Forcing:
    """How a community is followed through the period."""

    process: JumpProcess
    cores: Sequence[Core]
    is_line: bool
    substeps: int = 1  # from one phase of the cores to the next
    tolerance: float = 0.05  # the change of a rate's logarithm in a relaxation time, at which it has settled

    @classmethod
    def of(cls, process: JumpProcess, community: Community) -> "Forcing | None":
        return cls(process, community.cores, community.dimension == 1) if process.model.period else None

    @cached_property
    def edges(self) -> Array:
        """Of the steps in one period. The rates are smooth within each."""
        model = self.process.model
        coarse = np.union1d(self._phase_times, model.breakpoints(0.0, self._phase_times[-1]))
        return np.interp(np.arange((len(coarse) - 1) * self.substeps + 1) / self.substeps, range(len(coarse)), coarse)

    def block_work(self, source: int, entries: float, fastest: float) -> float:
        """For a relaxation time, on a generator with so many entries and this largest total rate."""
        steps = len(self.edges) - 1
        jumps = fastest * self.edges[-1] / steps / 2
        terms = jumps + np.sqrt(-2 * jumps * np.log(_TAIL)) - np.log(_TAIL) / 3
        return self._periods(source) * 2 * steps * ((ENTRY_COST * terms + 10) * entries + CALL_COST)

    def usual_work(self, entries: float, fastest: float) -> float:
        """For all the modes. Like `block_work`, it is in the units of `propagator`."""
        return _USUAL_BLOCKS * sum(self.block_work(source, entries, fastest) for source in range(len(self.cores)))

    def exits(self, counts: Indices, centres: Indices) -> list[Departures]:
        """For each mode, from the row `centres[mode]` at phase 0."""
        generator, positions = _Cached(self.process, counts), self.process.positions(counts)
        return [self._exits(generator, self._owners(positions, k), k, centre) for k, centre in enumerate(centres)]

    @property
    def _phase_times(self) -> Array:
        return np.linspace(0, self.process.model.period or 0.0, self.cores[0].phases + 1)

    def _periods(self, source: int) -> int:
        """In a block: whole turns of the attractor, that last a relaxation time."""
        core = self.cores[source]
        return core.turns * int(np.ceil(core.relaxation_time / (core.turns * self.edges[-1]) - 1e-6))

    def _owners(self, positions: Array, source: int) -> dict[float, tuple[Indices, Indices]]:
        """For the time of each phase, the states in which a trajectory has then arrived, and at which mode."""
        found: dict[float, tuple[Indices, Indices]] = {}
        for phase, time in enumerate(self._phase_times[1:], 1):
            owners, phase = np.full(len(positions), -1), phase % self.cores[0].phases
            home = self.cores[source].centres[phase]
            for k in sorted(range(len(self.cores)), key=lambda k: -np.abs(self.cores[k].centres[phase] - home).sum()):
                if k != source:
                    owners[self._has_arrived(positions, self.cores[k], phase, home)] = k
            found[time] = np.flatnonzero(owners >= 0), owners[owners >= 0]
        return found

    def _has_arrived(self, positions: Array, core: Core, phase: int, home: Array) -> Mask:
        if self.is_line:  # there a trajectory arrives by passing the attractor
            return np.asarray((positions - core.centres[phase]) @ (core.centres[phase] - home) >= 0)
        return core.holds(positions, phase)

    def _exits(
        self, generator: Generator, owners: dict[float, tuple[Indices, Indices]], source: int, centre: int
    ) -> Departures:
        modes, edges = len(self.cores), self.edges
        law, all_times, all_lost = np.zeros(generator.size + 2), np.zeros(generator.size), np.zeros(modes + 2)
        law[centre], rates, changes = 1.0, np.zeros(modes + 2), [np.inf]
        for block in range(1, _MOST_BLOCKS + 1):
            times, lost, leaks = np.zeros(generator.size), np.zeros(modes + 2), np.zeros(len(edges) - 1)
            for step in np.tile(np.arange(len(edges) - 1), self._periods(source)):
                law, occupation = generator.magnus(law, edges[step], edges[step + 1] - edges[step], _TAIL)
                times += occupation[:LEAKED]
                leaks[step] += law[LEAKED]
                lost[LEAKED:] += law[LEAKED:]
                law[LEAKED] = law[ABSORBED] = 0.0
                if edges[step + 1] in owners:
                    rows, targets = owners[edges[step + 1]]
                    lost[:modes] += np.bincount(targets, law[rows], modes)
                    law[rows] = 0.0
            all_times, all_lost, before, rates = all_times + times, all_lost + lost, rates, lost / times.sum()
            with np.errstate(divide="ignore", invalid="ignore"):
                changes.append(np.abs(np.log(rates / before))[rates > 0].max(initial=0.0))
            # An oscillation may pass through no change, so the block before must have been close too.
            error = max(changes[-1], changes[-2] / 10) * max(law.sum(), _TAIL)
            if not law.any() or block >= _FEWEST_BLOCKS and error < self.tolerance:
                break
        with np.errstate(divide="ignore"):
            log_rest = np.log(law.sum()) - np.log(lost.sum()) if lost.any() else NEVER  # blocks like the last
            return Departures(
                np.logaddexp(np.log(all_times), log_rest + np.log(times)),
                np.logaddexp(np.log(all_lost), log_rest + np.log(lost)),
                error * block if law.any() else 0.0,
                float(edges[leaks.argmax() :][:2].mean()),
            )
