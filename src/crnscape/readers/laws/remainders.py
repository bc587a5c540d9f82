"""Differences such as Total − X, which stand for what is left of a pool and not for a reverse reaction.

Such a factor belongs to a one-way rate if the dynamics never make it negative. It then also bounds the states.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from sympy import Add, Expr, Mul, Symbol

from crnscape.arrays import Array
from crnscape.errors import InputError
from crnscape.readers import limits
from crnscape.readers.laws.formulas import is_driven, symbols_of
from crnscape.readers.laws.kinetics import KineticModel, Reaction
from crnscape.readers.laws.signs import Signs, magnitude

_ZERO = Symbol("#zero")


@lru_cache(maxsize=5_000)
def sums_in(formula: Expr) -> tuple[tuple[Expr, Expr | None], ...]:
    """Each sum that multiplying out would open, with the product that it is a factor of."""

    def walk(part: Expr, parent: Expr | None) -> Iterator[tuple[Expr, Expr | None]]:
        if part.is_Add:
            yield part, parent
        if part.is_Add or part.is_Mul:
            for child in part.args:
                yield from walk(child, part if part.is_Mul else None)

    return tuple(walk(formula, None))


@lru_cache(maxsize=5_000)
def _enclosed_sums(formula: Expr) -> frozenset[Expr]:
    """The sums within denominators, powers and functions."""
    if formula.is_Add or formula.is_Mul:
        return frozenset().union(*map(_enclosed_sums, formula.args))
    return frozenset(formula.atoms(Add))


def is_exchange(difference: Expr, reaction: Reaction) -> bool:
    """Whether some terms read a reactant and no product, and others a product and no reactant, as in A − B/K."""
    sources, sinks = reaction.sources - reaction.sinks, reaction.sinks - reaction.sources
    reads = [(bool(symbols_of(term) & sources), bool(symbols_of(term) & sinks)) for term in difference.args]
    return (True, False) in reads and (False, True) in reads


def is_factored(difference: Expr, product: Expr | None, signs: Signs) -> bool:
    """Whether it is written as a factor of one rate, k·(T − X) or X·(a − b·X), and not as two rates, a − b·X."""
    terms = [term.as_coeff_Mul()[1] for term in difference.args]
    if _degree(difference, signs) == 1 and frozenset.intersection(*map(symbols_of, terms)):
        return True
    if product is None:
        return False
    is_bare = any(term in signs.species for term in terms) and _degree(difference, signs) == 1 or 1 in terms
    return is_bare or any(signs.varies(factor) for factor in product.args if factor != difference)


def _degree(formula: Expr, signs: Signs) -> float:
    if not signs.varies(formula) or formula.is_Symbol:
        return float(signs.varies(formula))
    degrees = [_degree(part, signs) for part in formula.args]
    return max(degrees) if formula.is_Add else sum(degrees) if formula.is_Mul else np.inf


class Remainders:
    """`certain` are remainders by the look of the model, `likely` only because the dynamics keep them positive."""

    def __init__(self, kinetics: KineticModel, signs: Signs, conserved: Iterable[str]) -> None:
        self._kinetics, self._signs = kinetics, signs
        self._conserved = [kinetics.species.index(name) for name in conserved]
        self._rows: dict[Expr, Array | None] = {}
        declared = [part for formula in kinetics.assigned for part in Mul.make_args(formula) if part.is_Add]
        self.certain = set(declared)
        candidates = dict.fromkeys(part for part in declared if self._row(part) is not None)
        for reaction in kinetics.reactions:
            for part, product in sums_in(reaction.law):
                if is_exchange(part, reaction) or self._row(part) is None:
                    continue
                if self._saturates(part, reaction.law):
                    self.certain.add(part)
                if part in self.certain or is_factored(part, product, signs):
                    candidates[part] = None
        if len(candidates) > limits.POOLS:
            raise InputError(f"over {limits.POOLS} factors are like Total - X, which is the limit. Cut the model down")
        walls = list(candidates)
        # What can decide whether one holds: its own symbols, and those of the laws that move it.
        in_walls = frozenset().union(*map(symbols_of, walls))
        moving = [r.law for r in kinetics.reactions if any(Symbol(name) in in_walls for name in r.changes)]
        self.decided_by = in_walls.union(*map(symbols_of, moving))
        while True:  # each must hold within the others, so the failure of one puts the rest in question again
            self._bounds = np.array([self._row(wall) for wall in walls]).reshape(-1, 1 + len(signs.species))
            self.inside = _pressed(signs.cloud, self._bounds)  # (species, points): a sample of the states
            holding = [wall for k, wall in enumerate(walls) if self._holds(wall, k)]
            if holding == walls:
                break
            walls = holding
        self.likely = set(walls) - self.certain
        self.rows = tuple(dict.fromkeys(map(tuple, self._bounds.tolist())))
        self.verdict = frozenset(self.certain), frozenset(self.likely), self.rows  # all that a split depends on

    def _row(self, difference: Expr) -> Array | None:
        """(c, w) where the difference is c + w·q, with a positive part and some species taken from it."""
        if difference not in self._rows:
            signs, row = self._signs, None
            if _degree(difference, signs) == 1 and not is_driven(difference):
                corners = np.eye(len(signs.species), len(signs.species) + 1, 1)
                terms = np.array([signs.at(term, corners) for term in difference.args])
                terms[:, 1:] -= terms[:, :1]
                row = terms.sum(axis=0)
            is_pool = row is not None and row[0] >= 0 and row.max() > 0 > row[1:].min()
            self._rows[difference] = row if is_pool else None
        return self._rows[difference]

    def _saturates(self, difference: Expr, law: Expr) -> bool:
        """Whether the law is not linear in it, as (1 − X)/(J + 1 − X) is not: no pair of rates looks like that."""
        taken = {term for term in difference.args if self._signs.varies(term)}
        return any(taken <= set(other.args) for other in _enclosed_sums(law))

    def _holds(self, wall: Expr, k: int) -> bool:
        """Whether the flow leads back inside from where the k-th difference is zero, and from beyond."""
        row, others = self._bounds[k], np.delete(self._bounds, k, axis=0)
        points = _within(_at_fraction(self.inside, row, 1.0), others)
        flow, noise = self._flow(row[1:], points, wall)
        if (flow < -noise).any():
            return False
        if wall in self.certain:  # beyond it the law has a pole, or the file says that it is an amount
            return True
        # A state that can rest where the difference is zero, as logistic growth does, is a balance of two rates.
        resting = points[:, (flow <= 0) & (points[self._conserved] > 0).all(axis=0)]
        for unit in np.eye(len(points)):
            if resting.size:  # an absent species that is being made does not stay absent
                resting = resting[:, (unit @ resting > 0) | (self._flow(unit, resting, wall)[0] <= 0)]
        if resting.size:
            return False
        beyond = _within(np.hstack([_at_fraction(self.inside[:, ::4], row, over) for over in (1.1, 2, 30)]), others)
        flow, noise = self._flow(row[1:], beyond, _ZERO)
        return not (flow < -noise).any()

    def _flow(self, weights: Array, points: Array, zero: Expr) -> tuple[Array, Array]:
        """The rate of change of weights·q where the difference `zero` vanishes, and its rounding error."""
        kinetics, flow, noise = self._kinetics, np.zeros(points.shape[1]), np.zeros(points.shape[1])
        weighted = [(s, w / size) for s, w, size in zip(kinetics.species, weights, kinetics.sizes, strict=True) if w]
        for reaction in kinetics.reactions:
            if change := sum(weight * reaction.change(name) for name, weight in weighted):
                law = _without(reaction.law, zero)
                with np.errstate(all="ignore"):
                    flow += change * self._signs.at(law, points)
                    noise += 1e-12 * abs(change) * self._signs.at(magnitude(law), points)
        return flow, noise


@lru_cache(maxsize=5_000)
def _without(law: Expr, difference: Expr) -> Expr:
    return law.xreplace({difference: _ZERO})


def _at_fraction(points: Array, row: Array, fraction: float | Array) -> Array:
    """The points with the species that are taken from the pool scaled, so that they use up this fraction of it."""
    taken, adding, scaled = row[1:] < 0, row[1:] > 0, points.copy()
    pool, used = row[0] + row[1:][adding] @ points[adding], -row[1:][taken] @ points[taken]
    with np.errstate(all="ignore"):
        scaled[taken] *= fraction * pool / used
    return scaled


def _pressed(points: Array, bounds: Array) -> Array:
    """The points, with those beyond a bound moved to within it."""
    for row in bounds:
        beyond = row[0] + row[1:] @ points < 0
        points = np.where(beyond, _at_fraction(points, row, np.linspace(0.001, 0.999, len(beyond))), points)
    return _within(points, bounds) if len(bounds) else points


def _within(points: Array, bounds: Array) -> Array:
    points = points[:, np.isfinite(points).all(axis=0)]
    totals, weights = bounds[:, :1], bounds[:, 1:]
    return points[:, (totals + weights @ points >= -1e-12 * (totals + np.abs(weights) @ points)).all(axis=0)]
