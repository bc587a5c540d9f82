"""Measured rates beside the asymptotic ones, and the best estimate of each rate at any volume."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Kind, has
from crnscape.network.chain import NEVER
from crnscape.network.portrait import relaxation_rate
from crnscape.network.rates import FEW, CheckedRates, MarkovChain, scarce_species
from crnscape.network.routes import Link, Routes
from crnscape.network.solved import Solved
from crnscape.stochastic.check.extrapolation import gap_at
from crnscape.stochastic.community import washed_out
from crnscape.stochastic.options import FiniteSizeMethod
from crnscape.stochastic.result import DYING

Exit = tuple[int, int]  # the id of the attractor that is left, and that of the target or DYING

MEASURED_PREFACTOR = Code(
    "measured_prefactor",
    Kind.DESCRIPTION,
    "no formula gives its prefactor. This one is the check's at V = {volume:g}, with an error of {error:.2g} in its "
    "logarithm, and may change with V",
)

_NEAR, _LEAST_EXPONENT = 6.0, 2.0  # a ratio of sizes, and V·action
_USELESS = 3.0  # an error of the gap at which the check says nothing, unless the gap is larger still
_BOUND_ERROR = 1.0  # of a rate that is only bounded. If it bears on a time after all, that time's error shows it.


class Measurement(NamedTuple):
    volume: float
    source: int
    target: int
    method: FiniteSizeMethod
    log_rate: float
    error: float

    @property
    def is_bound(self) -> bool:
        """Whether the rate is only an upper bound, as too many trajectories leaked. Its error is then NaN."""
        return bool(np.isnan(self.error))


class Estimate(NamedTuple):
    log_rate: float
    error: float
    nearest: Measurement
    by_action: float = 0.0  # a further error, from that of the action, which no measurement lessens


@dataclass(frozen=True, eq=False)
class Asymptotic:
    """The formula's rates, with all the ways of losing a species summed into one, as the finite size has them."""

    solved: Solved

    @cached_property
    def ids(self) -> list[int]:
        return self.solved.attractors.tolist()

    def columns(self, exit: Exit) -> Mask:
        """(n + 1,): those of a `MarkovChain` that make up this exit."""
        present = self.solved.coordinates > 0
        if exit[1] == DYING:
            return np.append((present[self.ids] != present[exit[0]]).any(axis=1), True)
        return np.append(self.ids, DYING) == exit[1]

    def links(self, exit: Exit) -> list[Link]:
        """Those that have an action, the least first."""
        source, columns = self.ids.index(exit[0]), self.columns(exit)
        own = [link for link in Routes.of(self.solved).links if link.source == source and columns[link.target]]
        return sorted((link for link in own if 0 < link.escape.action < np.inf), key=lambda link: link.escape.action)

    def chain(self, volume: float) -> MarkovChain:
        if volume not in self._chains:
            self._chains[volume] = MarkovChain(Routes.of(self.solved).at(volume), volume)
        return self._chains[volume]

    def log_rate(self, exit: Exit, volume: float) -> float:
        return float(np.logaddexp.reduce(self.chain(volume).log_rates[self.ids.index(exit[0]), self.columns(exit)]))

    def estimate(self, exit: Exit, volume: float, measured: Sequence[Measurement]) -> Estimate | None:
        """`measured` are of this exit, one at each size. None if they say nothing about this volume."""
        formula, rates = self.log_rate(exit, volume), [each for each in measured if not each.is_bound]
        if own := next((each for each in measured if each.volume == volume), None):
            if not own.is_bound and own.method is FiniteSizeMethod.MASTER_EQUATION:
                return Estimate(own.log_rate, own.error, own)
            if own.is_bound and own.log_rate < self.log_floor(exit, volume):
                return Estimate(min(own.log_rate, formula), _BOUND_ERROR, own)
        gaps = np.array([each.log_rate - self.log_rate(exit, each.volume) for each in rates])
        known = np.isfinite(gaps)
        if formula == NEVER or not known.any() or rates[-1].volume < self.least_size(exit, volume):
            return Estimate(own.log_rate, own.error, own) if own and not own.is_bound else None
        sizes, log_rates, errors = np.array([(each.volume, each.log_rate, each.error) for each in rates])[known].T
        # A passage begins with a delay of about a relaxation time, which has no counterpart at another size.
        delays = np.exp(log_rates) / relaxation_rate(self.solved.portrait[exit[0]])
        errors = np.hypot(errors, delays * (sizes != volume))
        escape = (link := max(self.links(exit), key=self.chain(volume).log_rate)).escape
        # With less than one molecule of a species that it needs, the gap may go on growing for long.
        is_trusted = escape.has_prefactor and not has(escape.diagnostics, MEASURED_PREFACTOR)
        is_trusted &= not scarce_species(self.solved, link, FEW * min(volume, sizes.max())).any()
        gap, error = gap_at(volume, sizes, gaps[known], errors, escape.action, is_trusted)
        # The action is an upper bound, so a gap that turns down only at the largest size will not go on falling.
        is_turning = gap < 0 and gaps[known][-1] > -2 * errors[-1]
        if error > _USELESS and (abs(gap) < 2 * error or is_turning):
            return None
        by_action = max(volume - sizes.max(), 0.0) * escape.action_error
        return Estimate(formula + gap, error, min(rates, key=lambda each: abs(np.log(each.volume / volume))), by_action)

    def least_size(self, exit: Exit, volume: float) -> float:
        """That at which a gap says something about this volume: one near it, or one with a barrier to speak of."""
        return min([volume / _NEAR, *(_LEAST_EXPONENT / link.escape.action for link in self.links(exit)[:1])])

    def log_floor(self, exit: Exit, volume: float) -> float:
        """The rate at which the target is reached by way of other attractors. A direct one far below it is idle."""
        return self.chain(volume).log_indirect_rate(self.ids.index(exit[0]), self.columns(exit))

    def checked(self, volume: float, measured: Iterable[Measurement]) -> CheckedRates:
        result, formula = CheckedRates.empty(len(self.ids)), self.chain(volume).log_rates
        for exit, own in by_exit(measured).items():
            if found := self.estimate(exit, volume, own):
                row, columns = self.ids.index(exit[0]), self.columns(exit)
                result.log_rates[row, columns] = found.log_rate + _shares(formula[row, columns])
                result.errors[row, columns] = found.error + found.by_action
                result.is_sampled[row, columns] = found.nearest.method is FiniteSizeMethod.SAMPLING
                result.is_extrapolated[row, columns] = found.nearest.volume != volume
        # The noise does not notice these attractors, so the rates that were measured lead past them.
        unnoticed = np.isin([*self.ids, DYING], washed_out(self.solved, volume, self.ids))
        passed = np.outer(np.isfinite(result.errors).any(axis=1), unnoticed)
        result.log_rates[passed], result.errors[passed] = NEVER, 0.0
        return result

    @cached_property
    def _chains(self) -> dict[float, MarkovChain]:
        return {}


def by_exit(measured: Iterable[Measurement]) -> dict[Exit, list[Measurement]]:
    found = defaultdict(list)
    for each in sorted(measured):
        found[each.source, each.target].append(each)
    return found


def _shares(log_rates: Array) -> Array:
    """In logarithms, and in proportion to the rates. Where there are none, the last has it all."""
    if (log_rates == NEVER).all():
        return np.append(log_rates[:-1], 0.0)
    return log_rates - np.logaddexp.reduce(log_rates)
