"""Rates, mean times and occupancies at a system size V, from rate = prefactor·exp(−V·action) for each escape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.errors import InputError
from crnscape.network import chain
from crnscape.network.potential import long_run
from crnscape.network.routes import CONDITIONAL, Flags, Routes, Texts, words

# The error of the asymptotic rate falls as 1/(V·action). On 1-Schlögl it is about 10% here.
LEAST_EXPONENT = 5.0
SMALL_VOLUME = f"V·action is below {LEAST_EXPONENT:g} for an escape behind it, too small for the asymptotic rate"
NO_PREFACTOR = "known in its exponent only: a missing prefactor is taken as 1"
NO_ROUTE = "no route leads there"
MAY_NOT_ARRIVE = "the system may never arrive, as it can end in a state with no way back"


def checked_volumes(volumes: Sequence[float]) -> list[float]:
    """The distinct volumes, in their order."""
    volumes = np.ravel(volumes).tolist()
    for volume in volumes:
        if not 0 < volume < np.inf:
            raise InputError(f"a volume must be a positive number, not {volume}")
    return list(dict.fromkeys(map(float, volumes)))


@dataclass(frozen=True, eq=False)
class Kinetics:
    """The jumps between attractors at one volume. All results are natural logarithms, each with its caveats."""

    routes: Routes
    volume: float

    @cached_property
    def log_rates(self) -> Array:
        """(n, n + 1): the direct rates, in which parallel saddles add up. The last column is the rate of being lost."""
        rates = [
            np.log(link.share * (link.escape.prefactor if link.escape.prefactor > 0 else 1.0))
            - self.volume * link.escape.action
            for link in self.routes.links
        ]
        return self.routes.total(rates, np.logaddexp)

    @cached_property
    def flags(self) -> Flags:
        routes = self.routes
        links = [link for link in routes.links if np.isfinite(link.escape.action)]
        return {
            **routes.flags,
            NO_PREFACTOR: routes.sources(link for link in links if not link.escape.prefactor > 0),
            SMALL_VOLUME: routes.sources(link for link in links if self.volume * link.escape.action < LEAST_EXPONENT),
        }

    @cached_property
    def _passages(self) -> chain.Passages:
        return chain.Passages.of(self.log_rates)

    @cached_property
    def _unknown(self) -> Mask:
        """(n, n + 1): the direct rates that only failed escapes would give."""
        return self.routes.adjacent & ~self.routes.known

    def switching(self) -> tuple[Array, Array, Texts]:
        """The direct rate and the mean time by any route for each ordered pair of attractors, sorted by source."""
        routes, time = self.routes, self._passages.mean_time
        pairs = ~np.eye(len(time), dtype=bool)
        time[np.isinf(time) & routes.reach & routes.passes(self._unknown.sum(axis=1) > 0)] = np.nan
        structure = {NO_ROUTE: ~routes.reach, MAY_NOT_ARRIVE: routes.reach & np.isinf(time)}
        flags = structure | {caveat: routes.passes(sources) for caveat, sources in self.flags.items()}
        rates = np.where(self._unknown, np.nan, self.log_rates)[:, :-1]
        return rates[pairs], time[pairs], words({caveat: flag[pairs] for caveat, flag in flags.items()}, pairs.sum())

    def occupancy(self) -> tuple[Array, Texts]:
        return long_run(self.routes, self._passages, np.logaddexp, self.volume, self.flags)

    def lifetimes(self) -> tuple[Array, Array, Texts]:
        """The mean time until each attractor's basin is left, and until the system is lost from all the basins."""
        routes, unknown = self.routes, self._unknown.any(axis=1)
        stay = -np.logaddexp.reduce(self.log_rates, axis=1)
        stay[np.isinf(stay) & unknown] = np.nan
        mortal = routes.reach @ routes.adjacent[:, -1]
        survival = chain.survival_time(self.log_rates) if mortal.any() else np.full(len(stay), np.inf)
        survival[np.isinf(survival) & mortal & (routes.reach @ unknown)] = np.nan
        # These times count the losses in, so they are not conditional on anything.
        flags = {
            caveat.removeprefix(CONDITIONAL): sources | mortal & (routes.reach @ sources)
            for caveat, sources in self.flags.items()
        }
        return stay, survival, words(flags, len(stay))
