"""The sizes at which each exit is measured, under one bound on the work.

An exit is measured by the master equation at a small size first. Each cost foretells the next, so the sizes rise to the
volumes that are asked for, or as near to them as the work allows. Sampling follows where that leaves a large error.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from itertools import islice, takewhile

import numpy as np
from scipy.special import expit

from crnscape.arrays import Array
from crnscape.model.conservation import conservation_laws
from crnscape.network.rates import NO_BARRIER
from crnscape.network.solved import Solved
from crnscape.stochastic.check.direct import TOLERANCE, Projection
from crnscape.stochastic.check.gaps import Asymptotic, Exit, Measurement
from crnscape.stochastic.community import Community, communities
from crnscape.stochastic.cores import mean_total_rate
from crnscape.stochastic.master.elimination import OutOfRange
from crnscape.stochastic.options import FiniteSizeMethod, FiniteSizeOptions
from crnscape.stochastic.process import Unsupported
from crnscape.stochastic.result import DYING, ModePair
from crnscape.stochastic.splitting.coordinate import ReactionCoordinate
from crnscape.stochastic.splitting.estimate import Sampling, estimate, plan_sampling, run_replicate

_FIRST_COUNT = 8.0  # of the most plentiful species, at the smallest size
_MANY = 1000  # times that size, for want of a volume whose counts are few enough to hold
_MOST_EXPONENT = 600.0  # V·action, beyond which the gap is nil and the elimination would need logarithms
_STEP, _MOST_STEPS = 1.2, 8  # the ratio of neighbouring sizes, and how many are taken at once
_EVENT_WORK, _STEP_WORK = 25.0, 0.6  # of one event, and for each step of the rate laws
_BRIEFEST = 0.2  # the most that the formula's chance of leaving a target at once counts for
_CAUTION = 1.7  # times the foretold cost must be left, as a set that cannot be finished is wasted
_CHEAP = 0.1  # of the work that is left
_SETTLING = 8.0  # e-folds by which a set is deeper than V·action
_SETTLED = 0.02  # the error of a rate at which no larger size is tried
_WORTH_SAMPLING = 0.15  # the error above which sampling may do better
_FEWEST_ARRIVALS = 10  # that plain trajectories must be expected to give
_AMPLE = 30.0  # of the smallest runs of splitting make a fair estimate
_MOST_ROUNDED = 0.25  # the relative change of a conserved total, beyond which whole counts make another model
_NEGLIGIBLY_ROUNDED = 0.02  # in ln(rate)
_TRIED = 24  # whole values of the least total, for a size at which the others are whole too


class Survey:
    """All that has been measured of one network. A better route may replace `asymptotic`, and the rest stands."""

    def __init__(self, solved: Solved, volumes: Sequence[float], seed: int) -> None:
        self.asymptotic, self.volumes, self.seed = Asymptotic(solved), sorted(volumes), seed
        self.measured: dict[tuple[float, int, int], Measurement] = {}
        self.projections: dict[tuple[float, int], Projection] = {}  # by size and source
        self._communities = cache(self._communities_at)

    def exits(self, source: int) -> list[Exit]:
        """Those that the formula has come first, the easiest first."""
        sizes = [*self.volumes, _MANY * self._first_size((source, DYING))]
        if not (community := next(filter(None, (self.community(size, source) for size in sizes)), None)):
            return []
        start = self.mode(community, source)
        found = [(source, _id(community, end)) for begin, end in community.wanted if begin == start]
        return sorted(found, key=lambda exit: np.nan_to_num(self._action(exit), nan=np.inf))

    def of(self, exit: Exit) -> list[Measurement]:
        return sorted(each for each in self.measured.values() if each[1:3] == exit)

    def community(self, volume: float, attractor: int) -> Community | None:
        """None unless each of its attractors is a state of its own at this size."""
        solved = self.asymptotic.solved
        present = solved.coordinates > 0
        members = [id for id in self.asymptotic.ids if (present[id] == present[attractor]).all()]
        return next((c for c in self._communities(volume) if [mode.attractor for mode in c.modes] == members), None)

    @staticmethod
    def mode(community: Community, attractor: int) -> int:
        return DYING if attractor == DYING else [mode.attractor for mode in community.modes].index(attractor)

    def solve(self, exit: Exit, work: float) -> float:
        """Measure the exit by the master equation at rising sizes. Returns the work that it took."""
        known = [each.volume for each in self.of(exit) if self._is_known(exit, each.volume)]
        size, spent = max(known, default=self._first_size(exit)), self._spent()
        last = None
        while size:
            if self.community(size, exit[0]):
                # A size that tells nothing by itself is only a step, and no use unless it is cheap.
                share = 1.0 if last or size >= self.asymptotic.least_size(exit, self.volumes[0]) else _CHEAP
                if not self._solve_at(exit, size, share * (work + spent - self._spent())):
                    break
                last = self.projections[size, exit[0]]
            size = self._next_size(exit, size, last, work + spent - self._spent())
        return self._spent() - spent

    def _spent(self) -> float:
        return sum(projection.work.sum() for projection in self.projections.values())

    def _is_known(self, exit: Exit, size: float) -> bool:
        known, floor = self.measured.get((size, *exit)), self.asymptotic.log_floor(exit, size)
        return known is not None and (not np.isnan(known.error) or known.log_rate < floor + np.log(TOLERANCE))

    def is_worth_sampling(self, exit: Exit) -> bool:
        return bool(self._worth_sampling(exit))

    def _worth_sampling(self, exit: Exit) -> float:
        """The least volume at which the source is a state, and the rate still has a large error. 0 if there is none."""
        return next(
            (v for v in self.volumes if self._error(exit, v) > _WORTH_SAMPLING and v * self._action(exit) > NO_BARRIER),
            0.0,
        )

    def sample(self, exit: Exit, work: float) -> None:
        """At the least volume that needs it, or else at the largest size below it that the work allows."""
        wanted = self._worth_sampling(exit)
        events = work / (_EVENT_WORK + _STEP_WORK * self.asymptotic.solved.model.laws.rates.max())
        solved_to = max((each.volume for each in self.of(exit) if not np.isnan(each.error)), default=0.0)
        least = max(solved_to * _STEP, self._first_size(exit), self.asymptotic.least_size(exit, wanted))
        with suppress(Unsupported):
            if not (sampling := self._sampling(exit, wanted, events)):
                return
            (own,) = sampling.coordinates + sampling.too_costly
            if own not in sampling.coordinates or own.is_plain and self._plain_events(exit, wanted) > events:
                sizes = self._sizes(exit, least, wanted)
                size = max(takewhile(lambda size: self._events(exit, own, wanted, size) < events, sizes), default=0)
                sampling = self._sampling(exit, size, events) if size else None
            if sampling and sampling.coordinates:
                self._sample_at(exit, sampling)

    def _events(self, exit: Exit, own: ReactionCoordinate, volume: float, size: float) -> float:
        """Those for a fair estimate at this size, from the coordinate at another volume."""
        extensive = "exponent", "relaxation_events", "descent_events"
        scaled = replace(own, **{name: getattr(own, name) * size / volume for name in extensive})
        return min(np.inf if own.is_plain else _AMPLE * scaled.least_cost, self._plain_events(exit, size))

    def _plain_events(self, exit: Exit, size: float) -> float:
        solved = self.asymptotic.solved
        wait = np.exp(min(-self.asymptotic.log_rate(exit, size), 100.0))
        return _FEWEST_ARRIVALS * wait * size * mean_total_rate(solved.model, solved.portrait[exit[0]])

    def _solve_at(self, exit: Exit, size: float, work: float) -> bool:
        if self._is_known(exit, size):
            return True
        source, floor = exit[0], self.asymptotic.log_floor(exit, size)
        community = self.community(size, source)
        assert community
        try:
            if (size, source) not in self.projections:
                process = community.process(self.asymptotic.solved.model)
                self.projections[size, source] = Projection(process, community, self.mode(community, source), work)
            projection = self.projections[size, source]
            if not projection.grow(self.mode(community, exit[1]), floor, work):
                return False
            self._keep(community, source, FiniteSizeMethod.MASTER_EQUATION, projection.exits().rates())
        except (Unsupported, OutOfRange):
            return False
        return True

    def _sampling(self, exit: Exit, size: float, events: float) -> Sampling | None:
        if not (community := self.community(size, exit[0])):
            return None
        process, ends = community.process(self.asymptotic.solved.model), self._ends(community, exit)
        sampling = plan_sampling(process, community, FiniteSizeOptions("sampling", events, seed=self.seed), ends)
        return sampling if sampling.coordinates or sampling.too_costly else None

    def _sample_at(self, exit: Exit, sampling: Sampling) -> None:
        community = sampling.community
        process, ends = community.process(self.asymptotic.solved.model), self._ends(community, exit)
        found = estimate(
            sampling, [run_replicate(process, sampling, k, lambda _: None) for k in range(sampling.replicates)]
        )
        assert found.log_rates is not None and found.log_rate_errors is not None
        if np.isfinite(log_rate := found.log_rates[ends]) and (error := found.log_rate_errors[ends]) < 1:
            self._keep(community, exit[0], FiniteSizeMethod.SAMPLING, [(ends[1], log_rate, error)])

    def _ends(self, community: Community, exit: Exit) -> ModePair:
        return self.mode(community, exit[0]), self.mode(community, exit[1])

    def _keep(
        self, community: Community, source: int, method: FiniteSizeMethod, rates: Iterable[tuple[int, float, float]]
    ) -> None:
        size, rounding = community.volume, self._rounding(np.array([community.volume]))[0]
        log_relaxations, formula = np.log([c.relaxation_time for c in community.cores]), self.asymptotic.chain(size)
        for end, log_rate, error in rates:
            key = size, source, _id(community, end)
            e_folds = np.clip(-log_rate - log_relaxations, 0, 1e9)
            by_end = 0.0
            if end != DYING:
                # Moving the end of a passage within the target changes it by about a relaxation time, and by the
                # chance of leaving the target again within one.
                log_leaving = np.logaddexp.reduce(formula.log_rates[self.asymptotic.ids.index(key[2])])
                by_end = np.exp(-e_folds[end]) + np.exp(min(log_leaving + log_relaxations[end], np.log(_BRIEFEST)))
            error = np.linalg.norm([error, by_end, rounding * max(e_folds[self.mode(community, source)], 1)])
            new = Measurement(*key, method, float(log_rate), float(error))
            if not (key in self.measured and np.isnan(new.error) and not np.isnan(self.measured[key].error)):
                self.measured[key] = new

    def _error(self, exit: Exit, volume: float) -> float:
        """That of the rate, times its share in reaching the target. 0 where no method could do better."""
        if self._is_known(exit, volume):
            return 0.0
        found = self.asymptotic.estimate(exit, volume, self.of(exit))
        log_rate, error = found[:2] if found else (self.asymptotic.log_rate(exit, volume), np.inf)
        if np.isinf(log_rate):
            return 0.0 if found else np.inf
        return float(min(error, 10) * expit(log_rate - self.asymptotic.log_floor(exit, volume)))

    def _action(self, exit: Exit) -> float:
        return next((link.escape.action for link in self.asymptotic.links(exit)), np.nan)

    def _first_size(self, exit: Exit) -> float:
        solved = self.asymptotic.solved
        small = self._whole(_FIRST_COUNT / (solved.coordinates[exit[0]] * solved.model.sizes).max(initial=1e-9), exit)
        return small if small * _STEP < self.volumes[0] else self.volumes[0]

    def _next_size(self, exit: Exit, size: float, last: Projection | None, work: float) -> float:
        """The next volume that is asked for, or a step towards it while those are much cheaper. 0 to stop."""
        if not (wanted := [volume for volume in self.volumes if volume > size]):
            return 0.0
        steps = [*islice(self._sizes(exit, size * _STEP, wanted[0] / _STEP), _MOST_STEPS), wanted[0]]
        if not last:
            return steps[:_MOST_STEPS][-1]
        at = last.community.volume
        # By any route, as the set need be no deeper than that takes.
        rate = np.logaddexp(self.asymptotic.log_floor(exit, at), self.measured[at, *exit].log_rate)
        action = max(-rate - np.log(last.community.cores[last.source].relaxation_time), 0.0) / at
        action = np.fmin(action, self._action(exit))

        def cost(other: float) -> float:
            width = np.sqrt(other * (other * action + _SETTLING) / at / (at * action + _SETTLING))
            return _CAUTION * last.work_if_wider(width) if other * action < _MOST_EXPONENT else np.inf

        if cost(wanted[0]) <= _CHEAP * work:
            return wanted[0]
        if max(self._error(exit, volume) for volume in wanted) < _SETTLED:
            return 0.0
        if cost(max(at, self.asymptotic.least_size(exit, wanted[0]))) > _CAUTION**2 * work:
            return 0.0
        affordable = [step for step in steps if cost(step) <= work]
        cheap = [step for step in affordable if cost(step) <= _CHEAP * min(work, cost(wanted[0]))]
        return (cheap or affordable or [0.0])[-1]

    def _sizes(self, exit: Exit, least: float, most: float) -> Iterator[float]:
        while (least := self._whole(least, exit)) < most:
            yield least
            least *= _STEP

    def _whole(self, size: float, exit: Exit) -> float:
        """The next size at which the conserved totals are whole numbers, or all but. Infinite if none is near."""
        if not len(totals := self._totals[1]):
            return size
        sizes = (np.ceil(size * np.abs(totals).min() - 1e-9) + np.arange(_TRIED)) / np.abs(totals).min()
        harm = self._rounding(sizes) * np.fmax(sizes * self._action(exit), 1.0)
        return float(np.append(sizes[harm < _NEGLIGIBLY_ROUNDED], np.inf)[0])

    def _rounding(self, sizes: Array) -> Array:
        """(sizes,): the largest relative change of a conserved total, as the initial amounts become whole counts."""
        (laws, totals), model = self._totals, self.asymptotic.solved.model
        counts = np.rint(np.outer(sizes, model.initial * model.sizes))
        return np.abs(counts @ laws.T / np.outer(sizes, totals) - 1).max(axis=1, initial=0.0)

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        """The conservation laws whose totals are not zero, and those at V = 1."""
        model = self.asymptotic.solved.model
        laws = conservation_laws(model.stoichiometry)
        totals = laws @ (model.initial * model.sizes)
        return laws[totals != 0], totals[totals != 0]

    def _communities_at(self, volume: float) -> list[Community]:
        with suppress(Unsupported):
            if self._rounding(np.array([volume]))[0] <= _MOST_ROUNDED:
                return communities(self.asymptotic.solved, volume)
        return []


def _id(community: Community, mode: int) -> int:
    attractor = DYING if mode == DYING else community.modes[mode].attractor
    assert attractor is not None
    return attractor
