"""Rate laws in the form that stays finite where a species is absent: x^n/(K^n + x^n), not 1/(1 + (K/x)^n).

Both have the same value at x = 0 in floating point, but the derivatives of the second are ∞/∞ there.
"""

from functools import lru_cache
from operator import truediv

from sympy import Add, Expr, Mul, S

from crnscape.readers.laws.formulas import count_terms, symbols_of
from crnscape.readers.laws.signs import Signs


def finite_form(formula: Expr, signs: Signs) -> Expr:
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
