"""The rate laws as exact rational functions, read from the tape.

A function is kept as a product of powers of polynomials. So a denominator that several laws share is seen to be
shared, and is cleared once, with no greatest common divisors to compute.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from math import isfinite
from operator import add, sub

from crnscape.arrays import Mask
from crnscape.fixed_points.budget import Budget
from crnscape.fixed_points.scales import constant_steps
from crnscape.model.model import Model
from crnscape.model.tape import Op

MAX_TERMS = 20_000  # in one product of polynomials
MAX_POWER = 64
TERM_COST = 4000  # operations in the kernel that take as long as a term in exact arithmetic

Monomial = tuple[int, ...]  # an exponent for each species that is present
Polynomial = dict[Monomial, Fraction]
Factor = frozenset[tuple[Monomial, Fraction]]  # a polynomial of several terms, with leading coefficient 1


class NoPolynomials(Exception):
    """The equations cannot be handed to a homotopy. The message says why."""


class TooMuchAlgebra(NoPolynomials):
    """The budget for exact arithmetic is spent."""


_budget: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def within(budget: Budget) -> Iterator[None]:
    """Exact arithmetic is charged to this budget meanwhile."""
    token = _budget.set(budget)
    try:
        yield
    finally:
        _budget.reset(token)


def charge(terms: int) -> None:
    """Counts the work on so many terms with short fractions."""
    if (budget := _budget.get()) is not None and not budget.spend(TERM_COST * terms):
        raise TooMuchAlgebra("the equations are too many and too closely coupled for homotopy")


@dataclass(frozen=True)
class Rational:
    """coefficient · x^monomial · Π factor^power. Exponents and powers may be negative."""

    coefficient: Fraction
    monomial: Monomial
    factors: dict[Factor, int] = field(default_factory=dict)

    def __mul__(self, other: "Rational") -> "Rational":
        powers = {f: self.factors.get(f, 0) + other.factors.get(f, 0) for f in self.factors | other.factors}
        monomial = tuple(map(add, self.monomial, other.monomial))
        return Rational(self.coefficient * other.coefficient, monomial, {f: n for f, n in powers.items() if n})

    def __pow__(self, n: int) -> "Rational":
        factors = {f: n * power for f, power in self.factors.items() if n}
        return Rational(self.coefficient**n, tuple(n * e for e in self.monomial), factors)

    def scaled(self, by: Fraction) -> "Rational":
        return Rational(self.coefficient * by, self.monomial, self.factors)

    @property
    def denominator(self) -> dict[Factor, int]:
        return {f: power for f, power in self.factors.items() if power < 0}

    def numerator(self) -> Polynomial:
        product = {self.monomial: self.coefficient}
        for factor, power in self.factors.items():
            for _ in range(power):
                if len(product) * len(factor) > MAX_TERMS:
                    raise NoPolynomials("the equations have too many terms once their denominators are cleared")
                terms = [(tuple(map(add, m, n)), a * b) for m, a in product.items() for n, b in factor]
                product = collect(terms)
        return product


def total(parts: list[Rational]) -> Rational:
    """The sum, with what the parts have in common taken outside."""
    zero = Rational(Fraction(0), tuple(0 for _ in parts[0].monomial))
    parts = [part for part in parts if part.coefficient]
    if len(parts) < 2:
        return parts[0] if parts else zero
    shared = {f: min(part.factors.get(f, 0) for part in parts) for one in parts for f in one.factors}
    common = Rational(Fraction(1), zero.monomial, shared)
    rests = [part * common**-1 for part in parts] if shared else parts
    terms = collect([term for rest in rests for term in rest.numerator().items()])
    if not terms:
        return zero
    lowest, leading = tuple(map(min, zip(*terms, strict=True))), terms[max(terms)]
    factor = frozenset((tuple(map(sub, m, lowest)), c / leading) for m, c in terms.items())
    return common * Rational(leading, lowest, {factor: 1} if len(factor) > 1 else {})


@lru_cache(maxsize=4096)
def exact(value: float) -> Fraction:
    """The number as it was most likely typed, so that 0.1 + 0.2 − 0.3 and 1/3 + 2/3 − 1 cancel."""
    simple = Fraction(value).limit_denominator(100_000)
    return simple if float(simple) == value else Fraction(repr(value))


def rational_rates(model: Model, present: Mask, wanted: Mask) -> list[Rational]:
    """The `wanted` rates, in the species that are present, with the others at zero."""
    steps, values = model.laws.steps.tolist(), constant_steps(model)
    charge(len(values))
    columns = present.nonzero()[0].tolist()
    zero = Rational(Fraction(0), (0,) * len(columns))
    # A step that is not rational matters only if a rate uses it, so the reason is carried along in its place.
    results: list[Rational | NoPolynomials] = []
    for (op, i, j), value in zip(steps, values, strict=False):
        result: Rational | NoPolynomials
        if op == Op.SPECIES:
            result = Rational(Fraction(1), tuple(int(k == i) for k in columns)) if present[i] else zero
        elif value is None or Op.ADD <= op <= Op.DIVIDE and isfinite(value):
            result = _apply(op, results[i], results[j])
        else:
            result = Rational(exact(value), zero.monomial) if isfinite(value) else NoPolynomials("is not finite")
        results.append(result)
    rates = []
    for jump in wanted.nonzero()[0]:
        rate = results[model.laws.rates[jump]]
        if isinstance(rate, NoPolynomials):
            raise NoPolynomials(f"the rate of {model.jumps[jump].name} {rate}")
        rates.append(rate)
    return rates


def _apply(op: int, a: Rational | NoPolynomials, b: Rational | NoPolynomials) -> Rational | NoPolynomials:
    """As the kernel does it: zero times anything, and zero over anything, is zero."""
    for operand in (a, b) if op == Op.MULTIPLY else (a,) if op == Op.DIVIDE else ():
        if isinstance(operand, Rational) and not operand.coefficient:
            return operand
    if isinstance(a, NoPolynomials):
        return a
    if isinstance(b, NoPolynomials):
        return b
    if op in (Op.ADD, Op.SUBTRACT):
        return total([a, b if op == Op.ADD else b.scaled(Fraction(-1))])
    if op == Op.MULTIPLY:
        return a * b
    if op == Op.DIVIDE and b.coefficient:
        return a * b**-1
    if op == Op.POWER and not b.factors and not any(b.monomial):
        if not a.coefficient and b.coefficient > 0:
            return a
        if b.coefficient.denominator == 1 and (a.coefficient or not b.coefficient):
            too_steep = NoPolynomials(f"has a power above {MAX_POWER}")
            return a ** int(b.coefficient) if abs(b.coefficient) <= MAX_POWER else too_steep
    return NoPolynomials("is not a ratio of polynomials")


def collect(terms: list[tuple[Monomial, Fraction]]) -> Polynomial:
    charge(len(terms))
    sums: Polynomial = {}
    for monomial, coefficient in terms:
        sums[monomial] = sums[monomial] + coefficient if monomial in sums else coefficient
    return {monomial: coefficient for monomial, coefficient in sums.items() if coefficient}
