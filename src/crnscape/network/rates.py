"""Rates, mean times and occupancies at a system size V, from rate = prefactor·V^power·exp(−V·action).

Also the counts of molecules at that size, and where they are too small for that formula.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.states import NUCLEATION
from crnscape.errors import InputError
from crnscape.escapes.cycles.ripple import log_correction
from crnscape.escapes.result import Escape
from crnscape.model.conservation import conservation_laws, written_sum
from crnscape.model.model import Model
from crnscape.network import caveats, chain
from crnscape.network.columns import Caveats, Columns, Flags, flagged, from_rows
from crnscape.network.portrait import State, relaxation_rate
from crnscape.network.potential import long_run
from crnscape.network.routes import Link, Routes, passed_by
from crnscape.network.solved import Solved

# The error of the asymptotic rate falls as 1/(V·action). On 1-Schlögl it is about 10% at the first of these.
LEAST_EXPONENT, NO_BARRIER = 5.0, 1.0
SMALL_VOLUME = Code(
    "small_volume",
    Kind.DOUBT,
    f"V·action is below {LEAST_EXPONENT:g} for an escape behind it, too small for the asymptotic rate",
)
TOO_SHALLOW = Code(
    "too_shallow",
    Kind.DOUBT,
    f"V·action is below {NO_BARRIER:g} for a state, where the asymptotic formula gives no time",
)
SOFT_ROUTE = Code(
    "soft_route",
    Kind.DOUBT,
    "the time may be far too short: a route can bend at so little cost that its prefactor does not hold at this size",
)
SLOW_FRONTS = Code(
    "slow_fronts",
    Kind.DOUBT,
    "the lifetime is that until a saddle is crossed. Other times leave out the long way from there to the next state",
)
_BRISK = 0.1  # of a lifetime: how long a nucleus may take to grow before that is said
_GROWN = 0.05, 0.95  # the shares of the way beyond a nucleus between which its growth is timed
_SOFT = 0.8  # the `stiffness` below which a route is held to V·action·stiffness², where its quartic term comes in
_TOO_FAST = Code(
    "too_fast", Kind.DOUBT, "no time is given, as the formula would leave a state sooner than any reaction"
)
UNCHECKED = Code("unchecked", Kind.DOUBT, "the time has no error, as no check of it was affordable")
_BY_CHECK = Code(
    "by_check",
    Kind.DESCRIPTION,
    f"V·action is below {LEAST_EXPONENT:g} for an escape behind it, so it rests on the check and not on the formula",
)
_UNKNOWN_DEATH = Code("unknown_death", Kind.DOUBT, "no way of dying out is known, though one may exist")
_NO_ROUTE = Code("no_route", Kind.DESCRIPTION, "no route leads there")
_MAY_NOT_ARRIVE = Code(
    "may_not_arrive", Kind.DESCRIPTION, "the system may never arrive, as it can end in a state with no way back"
)
_DWARFED = 12.0  # of V·action. That is a factor of 160,000 in the rate, which no prefactor makes up for.
_NEGLIGIBLE = 0.01  # states with no time may hold this much of the weight before the others' occupancy is in doubt
SEPARATION = 10.0  # relaxation times that a state must last. Moving a passage's end changes it by about one.
_BRIEF = 2.0  # V·action
LEAST_ERROR = 0.01  # of a checked rate: the jumps between attractors are a Markov chain only so nearly
_UNCHECKED_BY, _UNAFFECTED = 3.0, 0.05  # a time needs no rate that, if wrong by so many e-folds, moves it by less
_SAMPLED_SHARE = 0.1  # of a time's error, from which it counts as checked by sampling
FEW = 10  # molecules. Below this, one molecule more or less changes a rate by over a tenth.
_IDLE = 1e-3  # a species whose momentum stays below this share of the largest only follows the switch


def checked_volumes(volumes: Sequence[float]) -> list[float]:
    """The distinct volumes, in their order."""
    volumes = np.ravel(volumes).tolist()
    for volume in volumes:
        if not 0 < volume < np.inf:
            raise InputError(f"a volume must be a positive number, not {volume}")
    return list(dict.fromkeys(map(float, volumes)))


def log_prefactor(escape: Escape, state: State) -> float:
    """Where there is none, its usual order stands in, which changes with the unit of time as a rate must."""
    return escape.log_prefactor if escape.has_prefactor else float(np.log(relaxation_rate(state) / (2 * np.pi)))


class CheckedRates(NamedTuple):
    """The direct rates at one volume as another method has them, each (n, n + 1). NaN where none was affordable."""

    log_rates: Array
    errors: Array
    is_sampled: Mask
    is_extrapolated: Mask  # from other volumes
    reason: Diagnostic  # why a time is unchecked

    @classmethod
    def empty(cls, n: int, reason: Diagnostic | None = None) -> "CheckedRates":
        (rates, errors), (sampled, extrapolated) = np.full((2, n, n + 1), np.nan), np.zeros((2, n, n + 1), dtype=bool)
        return cls(rates, errors, sampled, extrapolated, reason or UNCHECKED())


Checks = Mapping[float, CheckedRates]  # by volume


class LogTimes(NamedTuple):
    """For each row of a table."""

    logs: Array
    errors: Array  # NaN unless the time is finite, and all the rates that bear on it were checked
    is_sampled: Mask

    def at(self, index: Any) -> "LogTimes":
        return LogTimes(*(each[index] for each in self))

    def but(self, unknown: Mask) -> "LogTimes":
        return LogTimes(np.where(unknown, np.nan, self.logs), np.where(unknown, np.nan, self.errors), self.is_sampled)


@dataclass(frozen=True, eq=False)
class MarkovChain:
    """The jumps between attractors at one volume. All results are natural logarithms, each with its caveats."""

    routes: Routes
    volume: float
    advise: bool = True  # whether a caveat that --finite-size would settle says so
    checked: CheckedRates | None = None  # they take the place of the formula's

    def log_rate(self, link: Link) -> float:
        """By the formula."""
        escape, state = link.escape, self.routes.solved.portrait[int(self.routes.ids[link.source])]
        power = escape.prefactor_power * np.log(self.volume) if escape.has_prefactor else 0.0
        power += log_correction(escape, self.volume) if escape.has_prefactor else 0.0
        return float(np.log(link.share) + log_prefactor(escape, state) + power - self.volume * escape.action)

    @cached_property
    def is_checked(self) -> Mask:
        """(n, n + 1)."""
        return ~np.isnan((self.checked or CheckedRates.empty(len(self.routes.ids))).log_rates)

    @property
    def rate_errors(self) -> Array:
        """(n, n + 1): those of `log_rates`. NaN where the rate is unchecked."""
        return np.maximum((self.checked or CheckedRates.empty(len(self.routes.ids))).errors, LEAST_ERROR)

    def _best(self, by_formula: Iterable[float]) -> Array:
        rates = self.routes.total(by_formula, np.logaddexp)
        return np.where(self.is_checked, self.checked.log_rates, rates) if self.checked else rates

    @cached_property
    def log_rates(self) -> Array:
        """(n, n + 1): the direct rates, in which parallel saddles add up. The last column is the rate of being lost."""
        return self._best(map(self.log_rate, self.routes.links))

    @cached_property
    def _first_steps(self) -> Array:
        """The same, without the escapes that first take another way out."""
        links = self.routes.links
        return self._best(np.nan if passed_by(link, links) else self.log_rate(link) for link in links)

    def log_indirect_rate(self, source: int, columns: Mask) -> float:
        """That at which any of these columns is reached from the source, without the direct jumps there."""
        rates = self.log_rates.copy()
        rates[source, columns] = chain.NEVER
        return chain.log_arrival_rate(rates, source, columns)

    @cached_property
    def timeless(self) -> Mask:
        """(n,): the attractors whose rates give no time."""
        return self.shallow | self._too_fast

    @cached_property
    def _too_fast(self) -> Mask:
        """(n,): those that would be left before any reaction happens, by a prefactor meant for many molecules."""
        solved = self.routes.solved
        events = [np.nanmax(np.abs(solved.model.rates(solved.portrait[id].q)).sum(axis=-1)) for id in self.routes.ids]
        with np.errstate(divide="ignore"):
            return ~self.shallow & (
                self._first_steps.max(axis=1, initial=chain.NEVER) > np.log(self.volume * np.array(events)) + 1
            )

    @cached_property
    def shallow(self) -> Mask:
        """(n,): the attractors that are no states at this volume, as the noise is larger than their barrier.

        One has a time all the same if the check was at this very volume, and finds that it lasts or can only be lost.
        """
        routes = self.routes
        low = routes.sources(link for link in routes.links if self.volume * link.escape.action < NO_BARRIER)
        if not (self.checked and low.any()):
            return low
        relaxation = np.log([relaxation_rate(routes.solved.portrait[id]) / SEPARATION for id in routes.ids.tolist()])
        measured = self.is_checked & ~self.checked.is_extrapolated
        in_doubt = routes.sources(link for link in self.weighty if not measured[link.source, link.target])
        switches = ((self._first_steps[:, :-1] > chain.NEVER) & ~self._falls).any(axis=1)
        return low & (in_doubt | switches & (np.logaddexp.reduce(self._first_steps, axis=1) > relaxation))

    @cached_property
    def growth(self) -> Array:
        """(n,): the time from a nucleus to the next state, over the lifetime. 0 unless the model is large."""
        solved, times = self.routes.solved, np.zeros(len(self.routes.ids))
        if solved.fixed_points.solver != NUCLEATION:
            return times
        for link in sorted(self.weighty, key=self.log_rate):  # the fastest counts
            for branch in solved.relaxations:
                if (branch.saddle, branch.target) == link.pair[1:]:
                    gone = np.maximum.accumulate(np.abs(branch.q - branch.q[0]).sum(axis=1))
                    times[link.source] = np.ptp(np.interp(np.multiply(_GROWN, gone[-1]), gone, branch.t))
        with np.errstate(under="ignore"):
            return np.nan_to_num(times * np.exp(-self.log_lifetimes))

    @property
    def _no_time_onwards(self) -> Mask:
        """(n,): the attractors from which the rates give no time to another state, or to extinction."""
        return self.timeless | (self.growth > 1)

    @cached_property
    def weighty(self) -> list[Link]:
        """The links that can bear on a time. One cannot if another with the same ends is faster by far."""
        links = [
            link for link in self.routes.links if np.isfinite(link.escape.action) and link.share > np.exp(-_DWARFED)
        ]
        least = -self.routes.total((-link.escape.action for link in self.routes.links), np.maximum)
        return [
            link for link in links if self.volume * (link.escape.action - least[link.source, link.target]) < _DWARFED
        ]

    @cached_property
    def unchecked(self) -> list[Link]:
        """The `weighty` ones whose rates rest on the formula alone."""
        return [link for link in self.weighty if not self.is_checked[link.source, link.target]]

    @cached_property
    def few(self) -> Mask:
        """(n, species): those that an escape from each attractor depends on, and that have only a few molecules."""
        model = self.routes.solved.model
        few = np.zeros((len(self.routes.ids), len(model.species)), dtype=bool)
        for link in self.weighty:
            few[link.source] |= scarce_species(self.routes.solved, link, self.volume)
        return few

    @cached_property
    def scarce(self) -> Flags:
        """For each total or species of a few molecules, the attractors whose times rest on it."""
        model, few = self.routes.solved.model, self.few
        totals = {caveat: np.ones(len(few), dtype=bool) for caveat in scarce_totals(model, self.volume)}
        return totals | {too_few(model, row): (few == row).all(axis=1) for row in few if row.any()}

    @cached_property
    def caveats(self) -> Flags:
        """For each caveat, the attractors whose own escapes give rise to it."""
        routes = self.routes

        def rough(links: list[Link]) -> Mask:
            return routes.sources(link for link in links if self.volume * link.escape.action < LEAST_EXPONENT)

        def is_soft(link: Link) -> bool:
            stiffness = link.escape.stiffness if link.escape.has_prefactor else 1.0
            return stiffness < _SOFT and self.volume * link.escape.action * stiffness**2 < LEAST_EXPONENT

        asymptotic = {
            caveats.NO_PREFACTOR(): routes.sources(link for link in self.unchecked if not link.escape.has_prefactor),
            SMALL_VOLUME(): rough(self.unchecked) & ~self.shallow,
            SOFT_ROUTE(): routes.sources(filter(is_soft, self.unchecked)) & ~self.shallow,
            TOO_SHALLOW(): self.shallow,
            _TOO_FAST(): self._too_fast,
            **self.scarce,
        }
        settled = np.any([*asymptotic.values(), routes.caveats[caveats.NO_EDGE()], routes.uncharted], axis=0)
        every = {**routes.caveats, **asymptotic, caveats.TRY_FINITE_SIZE(): settled & self.advise}
        every[SLOW_FRONTS()] = self.growth > _BRISK
        every[_BY_CHECK()] = rough(self.weighty) & ~rough(self.unchecked) & ~self.shallow
        return {caveat: sources for caveat, sources in every.items() if sources.any()}

    @property
    def unconditional(self) -> Flags:
        """The `caveats` of a time that counts the losses in, and so is not conditional on survival."""
        plain = {caveats.EXTINCTION: caveats.CAN_DIE_OUT, caveats.LOST: caveats.CAN_BE_LOST}
        return {plain.get(each.code, each.code)(**each.values): at for each, at in self.caveats.items()}

    @cached_property
    def _passages(self) -> chain.Passages:
        return chain.Passages.of(self.log_rates)

    @cached_property
    def _failed(self) -> Mask:
        """(n, n + 1): the direct rates that only failed escapes would give."""
        return self.routes.adjacent & ~self.routes.known & ~self.is_checked

    @cached_property
    def _falls(self) -> Mask:
        """(n, n): the jumps into a state from which the reactions cannot lead back, as a population is lost."""
        return self.routes.adjacent[:, :-1] & ~self.routes.possible.T

    @cached_property
    def _mortal(self) -> Mask:
        return self.routes.mortal | self.routes.reach @ self._falls.any(axis=1)

    @cached_property
    def _beyond(self) -> dict[tuple[int, int], list[int]]:
        """By source and target, the attractors past the target, if a check has found jumps that no escape makes."""
        joined = self.routes.adjacent[:, :-1]
        pairs = np.argwhere(self.routes.reach) if (self.is_checked[:, :-1] & ~joined).any() else ()
        return {(a, b): past for a, b in pairs if a != b and (past := chain.beyond(joined, a, b))}

    def _all_times(self, shift: Array | None = None) -> Array:
        """(n, n + 2): the mean time to each attractor, the lifetime and the survival time. Rates gain `shift`."""
        passages, rates, first_steps = self._passages, self.log_rates, self._first_steps
        if shift is not None:
            passages, rates, first_steps = chain.Passages.of(rates + shift), rates + shift, first_steps + shift
        survival = np.full(len(rates), np.inf)
        if self._mortal.any():
            lost = np.column_stack([self._falls, np.ones(len(rates), dtype=bool)])
            survival = chain.survival_time(chain.ending_at(rates, lost))
        times = passages.mean_time
        for (source, target), past in self._beyond.items():
            if own := chain.counting_slips(rates, target, past):
                times[source, target] = own.mean_time[source, target]
        return np.column_stack([times, -np.logaddexp.reduce(first_steps, axis=1), survival])

    @cached_property
    def _times(self) -> LogTimes:
        """Each rate is moved by its error in turn, and the effects add up, as the errors may share a cause."""
        times, checked = self._all_times(), self.checked
        if not (checked and self.is_checked.any()):
            return LogTimes(times, np.full(times.shape, np.nan), np.zeros(times.shape, dtype=bool))
        errors, by_sampling, unchecked = np.zeros((3, *times.shape))
        for at in zip(*np.nonzero(self.log_rates > chain.NEVER), strict=True):
            shift = np.zeros(self.log_rates.shape)
            shift[at] = self.rate_errors[at] if self.is_checked[at] else _UNCHECKED_BY
            with np.errstate(invalid="ignore"):
                effect = np.abs(self._all_times(shift) - times)
            errors += effect
            by_sampling += effect * checked.is_sampled[at]
            unchecked += effect * ~self.is_checked[at]
        # A trajectory may hardly stop at a brief state on its way. Then the jumps past it must have been measured.
        routes = self.routes
        brief = routes.sources(link for link in routes.links if self.volume * link.escape.action < _BRIEF)
        others = routes.reach & ~np.eye(len(brief), dtype=bool)
        unchecked[:, :-2] += (others * brief) @ others & ~routes.adjacent[:, :-1] & ~self.is_checked[:, :-1]
        return LogTimes(times, np.where(unchecked < _UNAFFECTED, errors, np.nan), by_sampling > _SAMPLED_SHARE * errors)

    def _unchecked_flag(self, *times: LogTimes) -> Flags:
        lacking = np.any([np.isfinite(each.logs) & np.isnan(each.errors) for each in times], axis=0)
        return {self.checked.reason: lacking} if self.checked else {}

    @property
    def lacks_an_error(self) -> bool:
        """Whether a time is unchecked, although a check was asked for."""
        if not (self.checked and self.checked.reason == UNCHECKED()):
            return False
        return any(UNCHECKED() in row for row in (*self.switching()[2], *self.lifetimes()[2]))

    def switching(self) -> tuple[Array, LogTimes, list[Caveats]]:
        """The direct rate and the mean time by any route for each ordered pair of attractors, sorted by source."""
        routes, times = self.routes, self._times.at(np.s_[:, :-2])
        pairs, is_endless = ~np.eye(len(routes.ids), dtype=bool), np.isinf(times.logs)
        unmapped = routes.unmapped & ~self.is_checked[:, :-1]
        in_doubt = routes.passes(np.asarray(self._failed.any(axis=1) | unmapped.any(axis=1)))
        times = times.but(routes.possible & np.where(is_endless, in_doubt, self._no_time_onwards[:, None]))
        structure = {_NO_ROUTE(): ~routes.possible, _MAY_NOT_ARRIVE(): routes.possible & np.isinf(times.logs)}
        flags = structure | {caveat: routes.passes(sources) for caveat, sources in self.caveats.items()}
        flags |= self._unchecked_flag(times)
        unknown = self._failed[:, :-1] | unmapped | self.timeless[:, None] & routes.adjacent[:, :-1]
        rates = np.where(unknown, np.nan, self.log_rates[:, :-1])
        return rates[pairs], times.at(pairs), flagged({caveat: at[pairs] for caveat, at in flags.items()}, pairs.sum())

    def occupancy(self) -> tuple[Array, list[Caveats]]:
        weights, rows = long_run(self.routes, self._passages, np.logaddexp, self.volume, self.caveats)
        with np.errstate(under="ignore"):
            in_doubt = self.routes.same_piece @ np.where(self.timeless, np.exp(weights), 0.0) > _NEGLIGIBLE
        return np.where(in_doubt | self.timeless & (weights > chain.NEVER), np.nan, weights), rows

    @property
    def log_lifetimes(self) -> Array:
        """(n,): the mean time until each attractor's basin is left."""
        stay = -np.logaddexp.reduce(self._first_steps, axis=1)
        return np.where(np.isinf(stay) & ~self.routes.sealed | self.timeless, np.nan, stay)

    def lifetimes(self) -> tuple[LogTimes, LogTimes, list[Caveats]]:
        """`log_lifetimes`, and the mean time until a population dies or the system is lost."""
        routes, mortal, survival = self.routes, self._mortal, self._times.at(np.s_[:, -1])
        stay, gone = self._times.at(np.s_[:, -2]).but(np.isnan(self.log_lifetimes)), self._falls.any(axis=0) & ~mortal
        survival = survival.but(mortal & (np.isinf(survival.logs) | self._no_time_onwards) | gone)
        flags = {caveat: at | mortal & (routes.reach @ at) for caveat, at in self.unconditional.items()}
        unexplained = np.isnan(survival.logs) & mortal & ~self._no_time_onwards & ~(routes.reach @ routes.uncharted)
        own = {caveats.ALREADY_GONE(): gone, _UNKNOWN_DEATH(): unexplained, **self._unchecked_flag(stay, survival)}
        return stay, survival, flagged(own | flags, len(mortal))


def is_few(molecules: Array | float) -> Mask:
    return np.greater(molecules, 0) & np.less(molecules, FEW - 1e-6)  # ten is not few, whatever the rounding


@lru_cache(maxsize=4)
def totals(model: Model) -> list[tuple[str, float]]:
    """Each conserved sum of species, as it is written, with its molecules at V = 1. Differences are left out."""
    laws, amounts = conservation_laws(model.stoichiometry), model.initial * model.sizes
    return [(written_sum(law, model.species), float(law @ amounts)) for law in laws if law.min() >= 0]


def scarce_totals(model: Model, volume: float) -> list[Diagnostic]:
    """A caveat for each total of a few molecules, such as a promoter's."""
    counts = [(name, volume * amount) for name, amount in totals(model)]
    return [caveats.FEW_IN_TOTAL(total=name, count=count) for name, count in counts if is_few(count)]


def scarce_species(solved: Solved, link: Link, volume: float) -> Mask:
    """(species,): those that the escape depends on, and of which it has only a few molecules anywhere on its climb."""
    escape, sizes = link.escape, np.array(solved.model.sizes)
    if not len(escape.q):
        return np.zeros(len(sizes), dtype=bool)
    push = np.abs(escape.p).max(axis=0) / sizes
    climb: Array = escape.q[: escape.summit % len(escape.q) + 1] * sizes * volume
    climb[1:, solved.coordinates[link.pair.saddle] == 0] = 0  # a dying species' last ones are its prefactor's concern
    return (push > _IDLE * push.max()) & is_few(climb).any(axis=0)


def too_few(model: Model, species: Mask) -> Diagnostic:
    return caveats.FEW_OF_SPECIES(few=FEW, species=tuple(np.array(model.species)[species].tolist()))


def molecules_table(solved: Solved, volumes: Sequence[float]) -> Columns:
    def rows(volume: float) -> Iterator[tuple[int | None, str, float]]:
        for id in solved.attractors.tolist():
            counts = solved.coordinates[id] * solved.model.sizes * volume
            yield from ((id, name, count) for name, count in zip(solved.model.species, counts, strict=True))
        yield from ((None, name, amount * volume) for name, amount in totals(solved.model))

    types = {"volume": float, "id": float, "name": str, "molecules": float, "few": bool}
    return from_rows(types, [(volume, *row, bool(is_few(row[-1]))) for volume in volumes for row in rows(volume)])
