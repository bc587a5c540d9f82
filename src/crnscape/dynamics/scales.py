"""The scales of a model's amounts, so that nothing depends on its units: typical ones, and relative distances."""

from functools import lru_cache
from math import log

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Indices
from crnscape.model.model import Model
from crnscape.model.system import LARGE, System
from crnscape.model.tape import Op

Monomial = dict[int, float]  # the power of each species in it, and the logarithm of its coefficient
_COEFFICIENT = -1
_DENSE = 150  # species, up to which least squares by a dense SVD are quick


def separation(a: Array, b: Array) -> Array:
    """The largest relative difference in any species, from 0 to 1. The arguments broadcast."""
    return (np.abs(a - b) / np.maximum(np.maximum(a, b), 1e-300)).max(axis=-1)


def ranks(values: Array) -> Indices:
    """The order of the values rounded to nine digits, with no edge at which errors could part two equal ones."""
    order = np.argsort(values)
    found = np.zeros(len(values), dtype=int)
    found[order[1:]] = np.cumsum(np.diff(values[order]) > 1e-9 * values[order[1:]])
    return found


@lru_cache(maxsize=8)
def typical_amounts(model: Model) -> Array:
    """(species,): where competing terms are most nearly equal, by least squares in the logarithms.

    Terms compete where a law adds them, as in K + x, and where their jumps change the same species. An equation is a
    monomial that should be 1.
    """
    species = len(model.species)
    monomials, equations = _monomials(model)
    competing: list[list[Monomial]] = [[] for _ in range(species)]
    stoichiometry = model.sparse_stoichiometry if species > LARGE else model.stoichiometry
    for jump, changed in zip(*stoichiometry.nonzero(), strict=True):
        if (rate := monomials[model.laws.rates[jump]]) is not None:
            competing[changed].append(rate)
    for rates in competing:
        mean = _product(*((rate, 1 / len(rates)) for rate in rates))
        equations += [_product((rate, 1), (mean, -1)) for rate in rates]
    degrees = (sum(abs(power) for i, power in row.items() if i != _COEFFICIENT) for row in equations)
    # Without this division, a steep law would outvote all the others.
    rows = [_product((row, 1 / degree)) for row, degree in zip(equations, degrees, strict=True) if degree > 1e-9]

    # The initial values decide what the laws leave open. A conserved total is such a case.
    amounts = model.initial * model.sizes
    given = amounts > 0
    if given.any():
        guess = np.where(given, amounts, np.exp(np.log(amounts[given]).mean())) / model.sizes
        weights = np.where(given, 1.0, 0.1) * (1.0 if System.of(model).dimension < species else 1e-3)
        rows += [{i: weight, _COEFFICIENT: -weight * np.log(guess[i])} for i, weight in enumerate(weights)]
    return np.exp(_least_squares(rows, species).clip(-300, 300))


def _least_squares(rows: list[Monomial], species: int) -> Array:
    """The logarithms of the amounts at which these are nearest to 1. What they leave open is 0."""
    entries = np.array([(k, i % (species + 1), power) for k, row in enumerate(rows) for i, power in row.items()])
    row, column, powers = entries.reshape(-1, 3).T
    places, shape = (row.astype(int), column.astype(int)), (len(rows), species + 1)
    if species <= _DENSE:
        matrix = np.zeros(shape)
        matrix[places] = powers
        return np.asarray(np.linalg.lstsq(matrix[:, :-1], -matrix[:, -1], rcond=1e-9)[0], dtype=float)
    from scipy.sparse import csr_array, eye_array, linalg  # slow to import

    sparse = csr_array((powers, places), shape=shape)
    normal = (sparse.T @ sparse).tocsc()
    return linalg.spsolve(normal[:-1, :-1] + 1e-10 * eye_array(species), -normal[:-1, [-1]].toarray())


def constant_steps(model: Model) -> list[float | None]:
    """For each step of the tape up to the last rate: its value, or None if it depends on a species."""
    wanted = np.arange(model.laws.rates.max(initial=0) + 1)
    values = kernel.run_tape(model.laws.steps, model.tape_values, np.ones(len(model.species)), wanted).tolist()
    for step, (op, i, j) in enumerate(model.laws.steps[wanted].tolist()):
        if op == Op.SPECIES or op > Op.PARAMETER and None in (values[i], values[j]):
            values[step] = None
    return values


def _product(*factors: tuple[Monomial, float]) -> Monomial:
    """Of monomials, each to a power."""
    found: Monomial = {}
    for monomial, times in factors:
        for i, power in monomial.items():
            found[i] = found.get(i, 0.0) + times * power
    return found


def _monomials(model: Model) -> tuple[list[Monomial | None], list[Monomial]]:
    """A monomial that stands for each step of the tape, or None for zero, and the equations met on the way."""
    values = constant_steps(model)
    monomials: list[Monomial | None] = []
    equations: list[Monomial] = []
    for (op, i, j), value in zip(model.laws.steps.tolist(), values, strict=False):
        if value is not None:
            monomials.append({_COEFFICIENT: log(abs(value))} if 0 < abs(value) < np.inf else None)
            continue
        if op == Op.SPECIES:
            monomials.append({i: 1.0})
            continue
        a, b = monomials[i], monomials[j]
        result: Monomial | None = {}
        if op in (Op.ADD, Op.SUBTRACT):
            if a is None or b is None:
                result = b if a is None else a
            else:
                equations.append(_product((a, 1), (b, -1)))
                result = _product((a, 0.5), (b, 0.5))
        elif op in (Op.MULTIPLY, Op.DIVIDE):
            result = None if a is None or b is None else _product((a, 1), (b, 1 if op == Op.MULTIPLY else -1))
        elif op == Op.POWER and (power := values[j]) is not None and np.isfinite(power):
            result = None if a is None else _product((a, power))
        elif op != Op.STEP and (argument := b if op == Op.POWER else a) is not None:
            equations.append(argument)  # a function such as exp turns where its argument is near 1
        monomials.append(result)
    return monomials, equations
