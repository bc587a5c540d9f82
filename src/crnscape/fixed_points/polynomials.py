"""The fixed points on one face, as the roots of as many polynomials as there are species present.

The algebra is exact, so an equation that is identically zero is seen to be, and never reaches a solver.
"""

from dataclasses import dataclass
from fractions import Fraction
from math import log, prod
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.fixed_points.balance import Balance
from crnscape.fixed_points.rational import Factor, Monomial, Polynomial, Rational, exact, rational_rates, total
from crnscape.fixed_points.result import Complex

Term = tuple[Monomial, frozenset[tuple[Factor, int]]]  # a monomial over a denominator
Row = dict[Term, Fraction]


class Sparse(NamedTuple):
    """A polynomial in floating point."""

    exponents: Indices  # (terms, unknowns)
    logarithms: Complex  # (terms,): of the coefficients

    @property
    def degree(self) -> int:
        return int(self.exponents.sum(axis=1).max())

    def terms(self) -> list[tuple[list[int], float]]:
        return list(zip(self.exponents.tolist(), np.exp(self.logarithms).real.tolist(), strict=True))


@dataclass(frozen=True)
class Polynomials:
    """Equations for the positive roots on a face. With fewer than there are species, no root is isolated."""

    present: Mask
    equations: list[Polynomial]
    denominators: list[Polynomial]  # that were cleared

    @property
    def is_square(self) -> bool:
        return len(self.equations) == self.present.sum()

    @property
    def paths(self) -> int:
        return _bezout(self.equations)

    def balancing_scales(self) -> Array:
        """The units of the unknowns that bring each equation's coefficients closest together (Morgan's scaling)."""
        blocks = [np.column_stack([list(equation), _logarithms(equation)]) for equation in self.equations]
        rows = np.vstack([block - block.mean(axis=0) for block in blocks])
        return np.exp(np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=1e-9)[0].clip(-300, 300))


def scaled(polynomial: Polynomial, scales: Array) -> Sparse:
    """In the unknowns q/scales, and with 1 as the largest coefficient."""
    exponents = np.array(list(polynomial))
    sizes = _logarithms(polynomial) + exponents @ np.log(scales)
    negative = np.array([coefficient < 0 for coefficient in polynomial.values()])
    return Sparse(exponents, sizes - sizes.max() + 1j * np.pi * negative)


def face_polynomials(balance: Balance, present: Mask) -> Polynomials | None:
    """None if the face has no positive root, because the terms of some equation all have one sign."""
    rows, unknowns = _rate_equations(balance, present) + _conservation_laws(balance, present), int(present.sum())
    rows = [row for row in rows if row]
    # Eliminating the terms of highest degree can save many paths, but it can also spread a denominator over more
    # equations. So it competes with the independent equations as they stand.
    reduced, independent = _row_reduce(rows)
    options = [[_sum(row) for row in option] for option in (independent, reduced)]
    numerators = [[_cleared(function) for function in option] for option in options]
    if any(len({c > 0 for c in equation.values()}) == 1 for option in numerators for equation in option):
        return None
    # Equations beyond the number of unknowns are left for the polishing to check.
    square = [sorted(filter(None, option), key=_degree)[:unknowns] for option in numerators]
    denominators = {factor: None for option in options for function in option for factor in function.denominator}
    best = min(square, key=lambda option: (len(option), _bezout(option)))
    return Polynomials(present, best, [dict(factor) for factor in denominators])


def _rate_equations(balance: Balance, present: Mask) -> list[Row]:
    live = balance.stoichiometry.any(axis=1)
    rows: list[Row] = [{} for _ in present]
    rates = rational_rates(balance.system.model, present, live)
    for changes, rate in zip(balance.stoichiometry[live].tolist(), rates, strict=True):
        denominator = frozenset(rate.denominator.items())
        terms = {(monomial, denominator): c for monomial, c in rate.numerator().items()}
        for row, change in zip(rows, changes, strict=True):
            if change:
                _add(row, terms, exact(change))
    return rows


def _conservation_laws(balance: Balance, present: Mask) -> list[Row]:
    model, none = balance.system.model, frozenset[tuple[Factor, int]]()
    monomials = (np.arange(len(present))[:, None] == present.nonzero()[0]).astype(int).tolist()
    rows = []
    for law in balance.laws.tolist():
        row: Row = {}
        for i in np.flatnonzero(law):
            coefficient = exact(float(f"{law[i]:.15g}")) if abs(law[i]) < 1e-5 else _small_fraction(law[i])
            coefficient *= exact(float(model.sizes[i]))
            _add(row, {((0,) * len(monomials[i]), none): coefficient}, -exact(float(model.initial[i])))
            _add(row, {(tuple(monomials[i]), none): coefficient}, Fraction(int(present[i])))
        rows.append(row)
    return rows


def _small_fraction(value: float) -> Fraction:
    simple = Fraction(value).limit_denominator(100_000)
    return simple if abs(simple - value) < 1e-13 * abs(value) else Fraction(value)


def _add(row: Row, other: Row, times: Fraction) -> None:
    for term, coefficient in other.items():
        row[term] = row.get(term, 0) + times * coefficient
        if not row[term]:
            del row[term]


def _row_reduce(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The reduced echelon form with the costliest terms as pivots, and a basis from among the rows themselves."""

    def cost(term: Term) -> tuple[int, int, Monomial]:
        return sum(-power * _degree(dict(factor)) for factor, power in term[1]), sum(term[0]), term[0]

    costs = {term: cost(term) for row in rows for term in row}
    order = {term: place for place, term in enumerate(sorted(costs, key=costs.__getitem__))}
    reduced: dict[Term, Row] = {}
    independent = []
    for original in sorted(rows, key=lambda row: sum(costs[term][0] for term in row)):
        row = dict(original)
        for pivot in [term for term in row if term in reduced]:
            _add(row, reduced[pivot], -row[pivot] / reduced[pivot][pivot])
        if row:
            pivot = max(row, key=order.__getitem__)
            for other in reduced.values():
                if pivot in other:
                    _add(other, row, -other[pivot] / row[pivot])
            reduced[pivot] = row
            independent.append(original)
    return list(reduced.values()), independent


def _sum(row: Row) -> Rational:
    return total([Rational(c, monomial, dict(denominator)) for (monomial, denominator), c in row.items()])


def _cleared(function: Rational) -> Polynomial:
    """The numerator, less any monomial factor, which has no positive root."""
    return (
        Rational(function.coefficient, tuple(0 for _ in function.monomial), function.factors).numerator()
        if function.coefficient
        else {}
    )


def _degree(polynomial: Polynomial) -> int:
    return max(map(sum, polynomial))


def _bezout(equations: list[Polynomial]) -> int:
    return prod(map(_degree, equations))


def _logarithms(polynomial: Polynomial) -> Array:
    """Of the coefficients' sizes, which may be beyond the range of floating point."""
    return np.array([log(abs(c.numerator)) - log(c.denominator) for c in polynomial.values()])
