"""Laws that count pairs or triples of molecules, X·(X − 1)·(X − 2), as models written for simulators do."""

from sympy import Expr, Mul, S, Symbol

from crnscape.readers.laws.remainders import sums_in
from crnscape.readers.laws.signs import Signs


def counts_molecules(difference: Expr, product: Expr | None, signs: Signs) -> bool:
    """Whether it is a factor of X·(X − 1)·(X − 2)…, or of x·(x − 1/V)…, or is X² − X."""
    return _counted(difference, product, signs) is not None


def counting_factors(law: Expr, signs: Signs) -> list[Expr]:
    """Each X − 1 of an X·(X − 1)."""
    return signs.once(law, "counting", lambda: [part for part, of in sums_in(law) if counts_molecules(part, of, signs)])


def as_powers(formula: Expr, signs: Signs, product: Expr | None = None) -> Expr:
    """The formula with X² for X·(X − 1), which is what it comes to in a large system."""
    if formula.is_Add and (counted := _counted(formula, product, signs)) is not None:
        return counted
    if formula.is_Add or formula.is_Mul:
        parts = tuple(as_powers(part, signs, formula if formula.is_Mul else None) for part in formula.args)
        return formula if parts == formula.args else formula.func(*parts)
    return formula


def orders(rate: Expr, signs: Signs) -> dict[str, float] | None:
    """The power of each species, if the rate is a constant times whole powers of them, as in mass action."""
    powers = dict(factor.as_base_exp() for factor in Mul.make_args(rate) if signs.varies(factor))
    if all(isinstance(base, Symbol) and power.is_Integer and power > 0 for base, power in powers.items()):
        return {base.name: float(power) for base, power in powers.items()}
    return None


def _counted(difference: Expr, product: Expr | None, signs: Signs) -> Expr | None:
    """The leading term of such a factor."""
    for species in signs.species.keys() & difference.free_symbols:
        if difference == species**2 - species:
            return species**2
        factors = Mul.make_args(product) if product is not None else ()
        shifts = [factor.xreplace({species: S.Zero}) for factor in factors if factor.is_Add and species in factor.args]
        steps = [(-shift).as_coeff_Mul() for shift in shifts]
        units = {unit for _, unit in steps}
        if species in factors and species in difference.args and len(units) == 1:
            unit = units.pop()
            is_molecule = unit == 1 or unit.is_Pow and unit.exp == -1 and not signs.varies(unit)
            others = [factor for factor in factors if factor.is_Add and species not in factor.args]
            falls = sorted(count for count, _ in steps) == list(range(1, len(steps) + 1))
            alone = not any(species in other.free_symbols for other in others)
            return species if is_molecule and falls and alone else None
    return None
