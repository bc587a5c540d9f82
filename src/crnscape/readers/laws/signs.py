"""Where a formula is positive, negative, zero or infinite, at given values of the parameters.

No algebra decides this for every law, so it is sampled, at fixed points that span sixty decades and the faces of
the orthant.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import lru_cache
from operator import truediv
from typing import Any, TypeVar

import numpy as np
from sympy import Add, Expr, Function, Mul, S, Symbol

from crnscape.arrays import Array
from crnscape.readers.laws.formulas import RELATIONS, TIME, call, count_terms, evaluate, is_driven, symbols_of
from crnscape.readers.laws.kinetics import KineticModel

Answer = TypeVar("Answer")
_POINTS = 2048
_ROUNDS = 2  # of all the events, each of which fires at some of the points
_ROUNDING = 1e-7  # relative to the terms of a sum; the square root of a difference keeps only half the digits


@lru_cache(maxsize=4)
def _cloud(dimension: int) -> Array:
    """(species, points)."""
    random = np.random.default_rng(0)
    decades = random.choice([1, 2, 4, 8, 15, 30], _POINTS)
    absent = random.choice([0, 0, 0.15, 0.5, 0.9], _POINTS)
    points = 10 ** (decades * random.uniform(-1, 1, (dimension, _POINTS)))
    return np.where(random.random((dimension, _POINTS)) < absent, 0, points)


@lru_cache(maxsize=5_000)
def magnitude(formula: Expr) -> Expr:
    """The formula with every difference made a sum: the scale of its rounding error."""
    if formula.is_Add or formula.is_Mul:
        return formula.func(*map(magnitude, formula.args))
    return abs(formula) if formula.is_Number else call("abs", formula)


class Signs:
    """`inputs` has samples of the time and of what events set, for each point of the cloud. The first is the start."""

    def __init__(
        self, species: Sequence[str], values: Mapping[Symbol, float], inputs: Mapping[Symbol, Array] | None = None
    ) -> None:
        self.species = {Symbol(name): row for row, name in enumerate(species)}
        self.values, self.inputs = values, dict(inputs or {})
        self.cloud = _cloud(len(species))
        self._answers: dict[tuple[Expr, Hashable], Any] = {}

    @classmethod
    def of(cls, kinetics: KineticModel) -> "Signs":
        """The times span many decades, and lie on both sides of the moments that the laws compare the time with."""
        signs, random = cls(kinetics.species, kinetics.values), np.random.default_rng(0)
        driven = [reaction.law for reaction in kinetics.reactions if is_driven(reaction.law)]
        if not driven and not kinetics.events:
            return signs
        signs.inputs = {symbol: np.full(_POINTS, signs.value(start)) for symbol, start in kinetics.inputs.items()}
        signs.inputs[TIME] = np.array([0.0, 1.0])
        comparisons = {f for law in driven for f in law.atoms(Function) if f.name in RELATIONS}
        gaps = [signs.at(f.args[0] - f.args[1], np.zeros((len(signs.species), 2))).tolist() for f in comparisons]
        moments = sorted(at_0 / (at_0 - at_1) for at_0, at_1 in gaps if at_0 != at_1)
        near = [moment * side for moment in moments if 0 < moment < np.inf for side in (1 - 1e-6, 1 + 1e-6)]
        times = 10 ** random.uniform(-3, 5, _POINTS)
        times[1::2] = random.choice(near, _POINTS // 2) if near else times[1::2]
        signs.inputs[TIME] = np.append(0.0, times[1:])
        for event in kinetics.events * _ROUNDS:
            fires = np.append(False, random.random(_POINTS - 1) < 1 / (1 + len(kinetics.events)))
            given = (event.assignments | event.late).items()
            new = {symbol: signs.at(formula, signs.cloud) for symbol, formula in given if symbol in signs.inputs}
            signs.inputs |= {s: np.where(fires, value, signs.inputs[s]) for s, value in new.items()}
        return signs

    def moved(self, values: Mapping[Symbol, float]) -> "Signs":
        """The same at other values. A sweep changes few laws, and what is known of the others is kept."""
        changed = {symbol for symbol, _ in self.values.items() ^ values.items()}
        other = Signs([symbol.name for symbol in self.species], values, self.inputs)
        other._answers = {key: known for key, known in self._answers.items() if changed.isdisjoint(symbols_of(key[0]))}
        return other

    def once(self, formula: Expr, question: Hashable, work_out: Callable[[], Answer]) -> Answer:
        """An answer that depends on no values but those in the formula."""
        if (formula, question) not in self._answers:
            self._answers[formula, question] = work_out()
        return self._answers[formula, question]

    def varies(self, formula: Expr) -> bool:
        return not self.species.keys().isdisjoint(symbols_of(formula))

    def value(self, formula: Expr) -> float:
        """At the origin, if the formula reads any species."""
        return float(self.at(formula, np.zeros(len(self.species))))

    def at(self, formula: Expr, points: Array) -> Array:
        """At points of shape (species, ...). A symbol that is neither a species nor a parameter is zero."""
        known = {
            s: points[self.species[s]] if s in self.species else self.values.get(s, 0) for s in symbols_of(formula)
        }
        known |= {s: np.resize(self.inputs[s], points.shape[1:]) for s in known if s in self.inputs}
        return evaluate(formula, known, points.shape[1:])

    def taken(self, formula: Expr, points: Array | None = None) -> set[int]:
        """Which of the signs −1 and 1 the formula takes."""
        if points is None:
            return self.once(formula, "signs", lambda: self.taken(formula, self.cloud))
        if not self.varies(formula) and not is_driven(formula):
            value = self.value(formula)
            return {-1} if value < 0 else {1} if value > 0 else set()
        values, noise = self.at(formula, points), _ROUNDING * self.at(magnitude(formula), points)
        return {sign for sign in (-1, 1) if (sign * values > noise).any()}

    def needs(self, formula: Expr, species: Collection[str]) -> bool:
        """Whether the formula is zero wherever all these species are absent."""

        def vanishes() -> bool:
            absent = np.array([symbol.name in species for symbol in self.species])
            return not self.taken(formula, np.where(absent[:, None], 0, self.cloud[:, :256]))

        return self.once(formula, frozenset(species), vanishes)

    def is_undefined(self, formula: Expr) -> bool:
        """Whether it is infinite or undefined everywhere, but for where a factor of zero hides that."""

        def undefined() -> bool:
            values = self.at(formula, self.cloud)
            return not np.isfinite(values).all() and not (np.isfinite(values) & (values != 0)).any()

        return self.once(formula, "undefined", undefined)


def sign_determining(formula: Expr, signs: Signs) -> frozenset[Symbol]:
    """The symbols that decide where a difference or a function in it changes sign, such as K in r·X·(1 − X/K).

    Any other parameter can take a new value without a new reading, which is what makes sweeps and fits cheap.
    """
    if formula.is_Atom or _is_positive(formula, signs) or formula.is_Add and _is_two_sided(formula, signs):
        return frozenset()
    if formula.is_Mul or formula.is_Pow and formula.exp.is_Number:
        return frozenset().union(*(sign_determining(part, signs) for part in formula.args))
    return symbols_of(formula)


def _is_positive(formula: Expr, signs: Signs) -> bool:
    """Whether it is built so that it is never negative, whatever the sizes of its parameters."""
    if formula.is_Atom:
        return bool(signs.values.get(formula, 0) >= 0 if formula.is_Symbol else formula >= 0)
    if formula.is_Pow:
        return _is_positive(formula.base, signs) and _is_positive(formula.exp.as_coeff_Mul()[1], signs)
    return (formula.is_Add or formula.is_Mul) and all(_is_positive(part, signs) for part in formula.args)


def _is_two_sided(difference: Expr, signs: Signs) -> bool:
    """Whether it is like kf·A − kr·B, in which either part vanishes without the other, so that it takes both signs."""
    gain = Add(*[term for term in difference.args if term.as_coeff_Mul()[0] > 0])
    loss = Add(*[-term for term in difference.args if term.as_coeff_Mul()[0] < 0])
    return all(
        _is_positive(part, signs) and signs.needs(part, {s.name for s in symbols_of(part) - symbols_of(other)})
        for part, other in ((gain, loss), (loss, gain))
    )


def finite_form(formula: Expr, signs: Signs) -> Expr:
    """x^n/(K^n + x^n) for 1/(1 + (K/x)^n), whose value at x = 0 is the same but whose derivatives are ∞/∞ there."""
    return signs.once(formula, "finite", lambda: truediv(*_fraction(formula, signs)))


def _fraction(formula: Expr, signs: Signs) -> tuple[Expr, Expr]:
    """Numerator and denominator. The denominator gathers only the divisors that make it infinite at a zero."""
    if not signs.varies(formula) or not _may_divide(formula):
        return formula, S.One
    above, below = _gathered(formula, signs)
    count_terms(above * below)  # nested fractions can double at each level
    # x·y/(x + y) is no pole. Over a common denominator, it would drag the other terms of a sum to 0/0 with it.
    divisors = Mul.make_args(below) if below != 1 else ()
    harmless = Mul(*[part for part in divisors if signs.needs(above, {symbol.name for symbol in symbols_of(part)})])
    return above / harmless, below / harmless


def _gathered(formula: Expr, signs: Signs) -> tuple[Expr, Expr]:
    parts = [_fraction(part, signs) for part in formula.args]
    if formula.is_Mul:
        return Mul(*[above for above, _ in parts]), Mul(*[below for _, below in parts])
    if formula.is_Add:
        common = _common_multiple([below for _, below in parts])
        return Add(*[above * (common / below) for above, below in parts]), common
    if not formula.is_Pow or signs.varies(formula.exp):
        return formula.func(*[above / below for above, below in parts]), S.One
    (above, below), exponent = parts[0], formula.exp
    if signs.value(exponent) >= 0:
        return above**exponent, below**exponent
    factors = Mul.make_args(above)
    vanishing = Mul(*[factor for factor in factors if signs.varies(factor) and signs.value(factor) == 0])
    if vanishing == 1 or not exponent.is_Integer and signs.value(above / vanishing) < 0:
        return above**exponent * below**-exponent, S.One
    return (above / vanishing) ** exponent * below**-exponent, vanishing**-exponent


@lru_cache(maxsize=20_000)
def _may_divide(formula: Expr) -> bool:
    if formula.is_Pow and symbols_of(formula.base) and not (formula.exp.is_Number and formula.exp > 0):
        return True
    return any(map(_may_divide, formula.args))


def _common_multiple(products: list[Expr]) -> Expr:
    highest: dict[tuple[Expr, Expr], Expr] = {}
    for factor in (factor for product in products for factor in Mul.make_args(product)):
        base, exponent = factor.as_base_exp()
        times, unit = exponent.as_coeff_Mul()
        unit, times = (unit, times) if times > 0 else (-unit, -times)
        highest[base, unit] = max(times, highest.get((base, unit), S.Zero))
    return Mul(*[base ** (times * unit) for (base, unit), times in highest.items()])
