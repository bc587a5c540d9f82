"""The parameters whose size, and not only their sign, can change how a law is read.

Any other can take a new value without a new reading, which is what makes sweeps and fits cheap.
"""

from sympy import Add, Expr, Symbol

from crnscape.readers.laws.formulas import symbols_of
from crnscape.readers.laws.signs import Signs


def delicate_in(formula: Expr, signs: Signs) -> frozenset[Symbol]:
    """The symbols that decide where a difference or a function in it changes sign, such as K in r·X·(1 − X/K)."""
    if formula.is_Atom or _is_positive(formula, signs) or formula.is_Add and _is_two_sided(formula, signs):
        return frozenset()
    if formula.is_Mul or formula.is_Pow and formula.exp.is_Number:
        return frozenset().union(*(delicate_in(part, signs) for part in formula.args))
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
