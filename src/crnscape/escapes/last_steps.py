"""The committor at the end of an extinction: the probability that the last few individuals all go.

The WKB solution fails at small counts, and is matched to an exact one there. transport.py explains the letters. The
*seeds* are the dying species from which a population could grow back.

- Where each individual can die by itself, they no longer meet, and the probability that all their lines end is
  Π zᵢ^nᵢ, that of a multitype branching process. This is exp(V·W) exactly, so E = 1 and K = 0. The other species need
  not be at rest: their relaxation changes z, which is part of the action.
- Where deaths become ever rarer than births, the last n individuals must go in n/j steps of j, before any of them
  breeds. The probability of that is a product of factorials, and Stirling's formula gives E. For one species under mass
  action, the results are those of Assaf and Meerson (2010).
- Under Gompertz growth the ratio of deaths to births is ρ = a/ℓ, with ℓ = ln(capacity/x). It is the limit between the
  two, and E = √(ρ/ρ₀)·(1 − ρ₀)/(1 − ρ), where ρ₀ is the ratio at 1/2π of an individual. That is no power of V.
"""

from math import gcd, log, pi
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.escapes.transport import NOT_SMOOTH, NoPrefactor, Tube
from crnscape.model.structure import Growth

UNSTABLE_SURVIVORS = Code("prefactor_unstable_end", Kind.DOUBT, "the species that survive are not at a stable point")
NEVER_REMOVED = Code("prefactor_no_removal", Kind.DOUBT, "no reaction removes the last {species}")
NO_CLOSED_FORM = Code("prefactor_last_steps", Kind.DOUBT, "the last of {species} {how}")

LASTING = 0.9  # another dying species outlasts the seeds if it falls as a lower power of them than this
SAME_ORDER = 1e-3  # the difference at which two powers in rate laws are told apart
SCARCE = 1e-9  # the share of an amount at which a rate law is down to its lowest power of that amount
DEPTHS = np.array([0, 0.5, 1.25, 2.25])  # the powers of that share at which the orders of the laws are read


class Committor(NamedTuple):
    """The probability of dying out from a point of the tail, with E = exp(log_amplitude)·V^power."""

    log_amplitude: float
    power: float
    K: Array
    error_power: float  # the error of all this falls as this power of the dying amount
    gompertz: tuple[float, ...] = ()  # the arguments of `log_gompertz_factor`, if E has that factor too


def log_gompertz_factor(volume: float, offset: float, deaths: float) -> float:
    """ln((1 − ρ₀)·√ℓ₀), where ℓ₀ = ln V + `offset` and ρ₀ = `deaths`/ℓ₀.

    Where a population of one would hardly grow, the formula fails, and ℓ₀ is held.
    """
    level = max(log(volume) + offset, deaths + 1)
    return log(1 - deaths / level) + log(level) / 2


def seeds_of(tube: Tube) -> Mask:
    """(species,): the dying species from which a population could grow back."""
    system, dying = tube.system, (tube.goal <= 0) & (tube.q[0] > 0)
    changes, slopes = system.jumps @ system.basis.T, system.model.rates_by_species(tube.goal)
    if not np.isfinite(slopes).all():  # a law such as √x. A species that only slows a reaction is no seed by that.
        slopes = system.model.rates_by_species(np.where(dying, SCARCE * tube.q[0], tube.goal))
        slopes = np.where(dying, np.maximum(slopes, 0), slopes)
        slopes = np.where(np.outer(changes.any(axis=1), tube.q[0] > 0), slopes, 0)  # the others take no part
    if not np.isfinite(slopes).all():
        raise NoPrefactor(NOT_SMOOTH(where="where the species die out"))
    seeds = Growth(changes, slopes, dying).seeds()
    if seeds.any() and Growth(changes, slopes, tube.goal > 0).growing_modes():
        raise NoPrefactor(UNSTABLE_SURVIVORS())
    return seeds


class Tail:
    """The reactions that change the seeds between two rows of a path, with their orders as the seeds vanish.

    Attributes:
        steps, orders: (reactions, seeds): the changes, and the powers in the rates.
        aided: (reactions,): the power of the seeds that a rate gains from species that vanish at least as fast.
        total: (reactions,): the whole power of the seeds with which a rate falls.
        is_additive: (reactions,): whether a rate is the sum of those that each kind of seed would have by itself.
    """

    def __init__(self, tube: Tube, seeds: Mask, early: int, late: int) -> None:
        self.tube, self.seeds, model = tube, seeds, tube.system.model
        self.names = tuple(model.species[i] for i in np.flatnonzero(seeds))
        before, after = tube.q[[early, late]]
        falls = np.log(after / before) / np.log(after[seeds].sum() / before[seeds].sum())
        # Any power well above 1 leaves a rate behind, so 2 stands for them all.
        others = np.where((tube.goal <= 0) & ~seeds, np.digitize(falls, [LASTING, 1 / LASTING]), 0)
        changes = (tube.system.jumps @ tube.system.basis.T)[:, seeds]
        self.jumps = np.flatnonzero((tube.rates[late] > 0) & changes.round(9).any(axis=1))
        scarce = before * SCARCE ** (DEPTHS[:, None] * (seeds + others))
        slopes = (model.rates_by_species(scarce) * scarce[:, None])[:, self.jumps]
        rates = model.rates(scarce)[:, self.jumps]
        ladder = slopes / rates[..., None]
        # A law such as 1 − exp(−x) is lost in rounding at the last depths, so the deepest two that agree count.
        agree = (np.abs(np.diff(ladder[..., seeds], axis=0)) < SAME_ORDER).all(axis=2)
        deepest = len(agree) - 1 - agree[::-1].argmax(axis=0)
        read = deepest, np.arange(len(self.jumps))
        orders = np.nan_to_num(ladder[read], posinf=0, neginf=0)
        orders = np.where(np.abs(orders - orders.round()) < SAME_ORDER, orders.round(), orders)
        self.steps, self.orders = model.stoichiometry[np.ix_(self.jumps, seeds)], orders[:, seeds]
        self.aided = orders @ others
        self.total = self.orders.sum(axis=1) + self.aided
        apart = np.sum([model.rates(scarce * (only | ~seeds)) for only in np.diag(seeds)[seeds]], axis=0)
        self.is_additive = np.abs(apart[:, self.jumps] / rates - 1)[read] < SAME_ORDER
        self.is_power_law = agree.any(axis=0)
        self.mass_action = np.array([model.jumps[r].mass_action for r in self.jumps])

    def refusal(self, how: str) -> NoPrefactor:
        return NoPrefactor(NO_CLOSED_FORM(species=self.names, how=how))

    def committor(self, row: int) -> Committor:
        """From this row of the path."""
        lowest = self.total.min()
        first = self.total < lowest + SAME_ORDER
        if not self.is_power_law[first].all():
            return self._under_gompertz_growth(row)
        # With one seed, any power is a change of the clock. Several must each act alone, as in S·(I + J).
        alone = len(self.names) == 1 or abs(lowest - 1) < SAME_ORDER and self.is_additive[first].all()
        if not alone or self.aided[first].max() > SAME_ORDER or (self.steps[first] < -1).any() or lowest < SAME_ORDER:
            raise self.refusal("do not vanish one by one, each at a rate of its own")
        if _mortal(self.steps[first], self.orders[first]).all():
            return Committor(0.0, 0.0, np.zeros((self.tube.system.dimension,) * 2), 1.0)
        if len(self.names) > 1:
            raise self.refusal("die out together, one kind only by meeting another")
        births = self.tube.rates[row, self.jumps[first]].sum()
        return self._before_any_birth(row, round(float(lowest), 3), births)[0]

    def _under_gompertz_growth(self, row: int) -> Committor:
        """For one seed, whose births go as x·ln(capacity/x): as if they were linear, with a slowly varying factor."""
        tube, steps, species = self.tube, self.steps[:, 0], int(self.seeds.argmax())
        model, births = tube.system.model, (self.total < 1 + SAME_ORDER) & (steps > 0)
        q = tube.q[row] * SCARCE ** (np.arange(3)[:, None] * self.seeds)
        each = model.rates(q)[:, self.jumps[births]].sum(axis=1) / q[:, species]
        rises, has_fast_removal = np.diff(each), (self.total[steps < 0] < 1 - SAME_ORDER).any()
        if len(self.names) > 1 or not abs(rises[1] / rises[0] - 1) < SAME_ORDER or has_fast_removal:
            raise self.refusal("change at a rate that is no power of their number")
        linear, size = self._before_any_birth(row, 1.0, np.nan)
        along, compartment = tube.system.basis[species], model.sizes[species]
        level, amount = each[0] / rises[0] * -log(SCARCE), tube.q[row, species]
        is_mortal = (self.total[steps < 0] < 1 + SAME_ORDER).any()  # or else ρ vanishes as a power of x
        ratio = np.exp(tube.exponents[row, self.jumps[births][0]] / steps[births][0]) if is_mortal else 0.0
        if np.isnan(linear.log_amplitude) or is_mortal and size > 1:
            raise self.refusal("breed by Gompertz's law, and do not die by themselves, one by one")
        return Committor(
            linear.log_amplitude - np.log(level) / 2 - np.log1p(-ratio), linear.power,
            linear.K + compartment / (size * amount * level) * np.outer(along, along), linear.error_power or 1.0,
            (float(level + log(2 * pi * amount * compartment / size)), float(ratio * level)),
        )  # fmt: skip

    def _before_any_birth(self, row: int, breeding: float, births: float) -> tuple[Committor, float]:
        """For one seed that breeds at the rate `births`, of the order `breeding`. Also the size of its last steps."""
        tube, steps, species = self.tube, self.steps[:, 0], int(self.seeds.argmax())
        if (steps != steps.round()).any():
            raise self.refusal("do not change by whole numbers")
        removals = np.flatnonzero(steps < 0)
        if not len(removals):
            raise NoPrefactor(NEVER_REMOVED(species=self.names[0]))
        # A removal keeps up with the births at the momentum slope·ln x. The path ends by the one that needs the least.
        slopes = (self.total[removals] - breeding) / -steps[removals]
        leading = removals[slopes < slopes.min() + SAME_ORDER]
        # One reactant has no falling factorial, so its law is the same either way.
        falling = self.mass_action & (self.orders[:, 0] > 1 + SAME_ORDER)
        if len({(steps[r], falling[r]) for r in leading}) > 1 or not self.is_power_law[leading].all():
            raise self.refusal("vanish by several reactions of different forms")
        lags = (slopes - slopes.min()) * -steps[removals]  # the powers by which the other removals fall behind
        error_power = float(min(1.0, round(slopes.min(), 3), *lags[lags > SAME_ORDER]))
        order, size = round(float(self.total[leading[0]]), 3), -float(steps[leading[0]])

        along, compartment = tube.system.basis[species], tube.system.model.sizes[species]
        amount = tube.q[row, species]
        K = (order - breeding) / size * compartment / amount * np.outer(along, along)
        # Only multiples of `size` can end at zero, and the stable state is spread over those of the steps' divisor.
        log_factor, power = log(gcd(*steps.astype(int).tolist()) / size), (order - breeding) / 2
        if falling[leading[0]]:  # the rate is n(n − 1)…, and not n^order
            if (np.abs(self.orders[leading, 0] - size) > SAME_ORDER).any():
                raise NoPrefactor(NEVER_REMOVED(species=self.names[0]))
            log_factor, power = log_factor + log(size) / 2, (1 - breeding) / 2
        if (self.aided[leading] > SAME_ORDER).any():
            if (breeding, order, size) != (1, 2, 1) or not np.isin(self.aided[leading].round(3), (0, 1)).all():
                raise self.refusal("are removed only with the aid of species that vanish as fast as they do")
            # The seeds make their own killers. The generating function Σ u(n)·φⁿ/n! of the committor then has a simple
            # pole, as for the law n². Its residue is the rate of births over that of the seeds' decline on the path.
            log_factor += np.log(births / -(tube.H.H_p[row] @ along) / compartment)
        log_amplitude = log_factor + power * log(2 * pi * amount * compartment / size)
        return Committor(log_amplitude, power, K, error_power), size


def _mortal(steps: Array, orders: Array) -> Mask:
    """(seeds,): whether the line of one individual can end by these first-order reactions alone."""
    mortal = np.zeros(steps.shape[1], dtype=bool)
    for _ in mortal:
        ends = ~(steps[:, ~mortal] > 0).any(axis=1)
        mortal = mortal | ((steps[ends] < 0) & (orders[ends] > SAME_ORDER)).any(axis=0)
    return mortal
