"""What has been measured of one network, and the jump process at each size that it was measured at."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from math import hypot

import numpy as np
from scipy.special import expit

from crnscape.network import caveats
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved
from crnscape.stochastic.check.gaps import Asymptotic, Exit, Measurement
from crnscape.stochastic.check.sizes import STEP, Sizes
from crnscape.stochastic.community import Community, communities, washed_out
from crnscape.stochastic.options import FiniteSizeMethod
from crnscape.stochastic.process import Unsupported
from crnscape.stochastic.result import DYING

NEGLIGIBLE = 5e-3  # of the rate by any route
_FIRST_COUNT = 8.0  # of the most plentiful species, at the smallest size
_MANY = 1000  # times that size, for want of a volume whose counts are few enough to hold
_BRIEFEST = 0.2  # the most that the formula's chance of leaving a target at once counts for
_MOST_ROUNDED = 0.25  # the relative change of a conserved total, beyond which whole counts make another model


class Survey:
    """A better route may replace `asymptotic`, and the measurements stand."""

    def __init__(self, solved: Solved, volumes: Sequence[float]) -> None:
        self.asymptotic, self.volumes = Asymptotic(solved), sorted(volumes)
        self.model, self.sizes = solved.model, Sizes(solved.model)
        self.measured: dict[tuple[float, int, int], Measurement] = {}
        self._communities = cache(self._communities_at)

    def exits(self, source: int) -> list[Exit]:
        """Those that the formula has come first, the easiest first."""
        sizes = [*self.volumes, _MANY * self.first_size((source, DYING))]
        if not (community := next(filter(None, (self.community(size, source) for size in sizes)), None)):
            return []
        ids, routes = ids_of(community), Routes.of(self.asymptotic.solved)
        is_lost = any(
            routes.ids[way.source] == source and way.fate and way.fate.code == caveats.LOST for way in routes.links
        )
        if is_lost and DYING not in ids[:-1] and not len(community.absorption.runaways):
            return []  # no core tells when a trajectory has got there
        found = [
            (source, target)
            for target in dict.fromkeys(ids[: len(ids) - (not community.absorption)])
            if target != source
        ]
        return sorted(found, key=lambda exit: np.nan_to_num(self.action(exit), nan=np.inf))

    def of(self, exit: Exit) -> list[Measurement]:
        return sorted(each for each in self.measured.values() if each[1:3] == exit)

    def action(self, exit: Exit) -> float:
        return next((link.escape.action for link in self.asymptotic.links(exit)), np.nan)

    def first_size(self, exit: Exit) -> float:
        most = (self.asymptotic.solved.coordinates[exit[0]] * self.model.sizes).max(initial=1e-9)
        small = self.sizes.at_least(_FIRST_COUNT / most, self.action(exit))
        return small if small * STEP < self.volumes[0] else self.volumes[0]

    def community(self, size: float, attractor: int) -> Community | None:
        """None unless each of its attractors is a state of its own at this size."""
        solved = self.asymptotic.solved
        present = solved.coordinates > 0
        members = [id for id in self.asymptotic.ids if (present[id] == present[attractor]).all()]
        needed = {attractor} | set(members) - set(washed_out(solved, size, members))
        return next((each for each in self._communities(size) if needed <= set(ids_of(each))), None)

    def is_known(self, exit: Exit, size: float) -> bool:
        """Whether the rate at this size is measured, or is bounded and idle."""
        if not (known := self.measured.get((size, *exit))):
            return False
        return not known.is_bound or known.log_rate < self.asymptotic.log_floor(exit, size) + np.log(NEGLIGIBLE)

    def error(self, exit: Exit, volume: float) -> float:
        """That of the rate, times its share in reaching the target. 0 where no further measurement could lessen it."""
        if self.is_known(exit, volume):
            return 0.0
        found = self.asymptotic.estimate(exit, volume, self.of(exit))
        log_rate, error = found[:2] if found else (self.asymptotic.log_rate(exit, volume), np.inf)
        if np.isinf(log_rate):
            return 0.0 if found else np.inf
        return float(min(error, 10) * expit(log_rate - self.asymptotic.log_floor(exit, volume)))

    def keep(
        self, community: Community, source: int, method: FiniteSizeMethod, rates: Iterable[tuple[int, float, float]]
    ) -> None:
        """Each of the `rates` is a target's id, ln(rate) and its error. Doubts about the passage's ends are added."""
        size, formula = community.volume, self.asymptotic.chain(community.volume)
        relaxation = dict(
            zip(ids_of(community), np.log([core.relaxation_time for core in community.cores]), strict=False)
        )
        for target, log_rate, error in rates:
            by_end = _BRIEFEST / 2 * (DYING in ids_of(community)[:-1])  # how long such a mode lasts is not known
            if target != DYING:
                # Moving the end of a passage within the target changes it by about a relaxation time, and by the
                # chance of leaving the target again within one.
                log_leaving = np.logaddexp.reduce(formula.log_rates[self.asymptotic.ids.index(target)])
                by_end = np.exp(
                    np.minimum(np.array([log_rate, log_leaving]) + relaxation[target], [0, np.log(_BRIEFEST)])
                ).sum()
            by_totals = self.sizes.rounding(size) * np.clip(-log_rate - relaxation[source], 1, 1e9)
            new = Measurement(size, source, target, method, float(log_rate), hypot(error, by_end, by_totals))
            if not (new.is_bound and self.is_known((source, target), size)):
                self.measured[new[:3]] = new

    def _communities_at(self, size: float) -> list[Community]:
        with suppress(Unsupported):
            if self.sizes.rounding(size) <= _MOST_ROUNDED:
                return communities(self.asymptotic.solved, size)
        return []


def ids_of(community: Community) -> list[int]:
    """For each mode and then for dying out, the id of its attractor. Reaching a mode without one counts as DYING."""
    return [*(DYING if mode.attractor is None else mode.attractor for mode in community.modes), DYING]


def ends_of(community: Community, id: int) -> list[int]:
    """The modes that have this id, with DYING if a trajectory can die out."""
    modes = [k for k, own in enumerate(ids_of(community)[:-1]) if own == id]
    return [*modes, DYING] if id == DYING and community.absorption else modes
