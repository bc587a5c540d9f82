"""One step in time of the master equation dp/dt = A(t)·p, on a fixed set of states.

A vector has an entry for each state, and two more: what has leaked out of the set, and what has been absorbed.
Uniformisation is exact for constant rates, and costs a product for each jump of the fastest state. A Chebyshev series
(Tal-Ezer and Kosloff, 1984) takes about the square root of that number, but its terms cancel where the distribution
drifts far within a step. Where both take too many, an implicit step solves its equations by the elimination that does
not subtract.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ive

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.stochastic.master.elimination import AbsorbingChain, Graph
from crnscape.stochastic.process import UNDEFINED_LAW, JumpProcess, Unsupported

LEAKED, ABSORBED = -2, -1  # the last two entries of a vector
# Work is counted in units of about half a nanosecond.
CALL_COST = 5e4  # of a few calls of NumPy
ENTRY_COST = 0.3  # of an entry in a sparse product, on a usual set
_FEW_TERMS = 2000  # up to here a series is taken without a look at the cost of an elimination
_IMPLICIT_HANDICAP, _CHEBYSHEV_HANDICAP = 3, 2  # such a step may be rejected, so it must be so much cheaper
_GROWTH = 1e12  # of Chebyshev's polynomials, that the length of their series allows for
_LAST_TERMS = 4  # from which the rest of that series is estimated
_MOST_ENTRIES = 4e7  # in one factorisation. Three may be held at once
_SMALLEST_WEIGHT = 1e-280
_LANES = 4  # as in kernel/lanes.h

# The commutator-free Magnus method of order 4 (Blanes and Moan, 2006): two exponentials, each of a blend of the rates
# at the two Gauss points.
GAUSS = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
_BLEND = 0.5 + np.sqrt(3) / 3

# The L-stable SDIRK method of order 4, with one of order 3 embedded (Hairer and Wanner, Solving ODEs II, IV.6).
_GAMMA, _NODES = 1 / 4, (1 / 4, 3 / 4, 11 / 20, 1 / 2, 1 - 1e-9)  # the last is short of any jump in the rates
_STAGES = (
    (), (1 / 2,), (17 / 50, -1 / 25), (371 / 1360, -137 / 2720, 15 / 544), (25 / 24, -49 / 48, 125 / 16, -85 / 12)
)  # fmt: skip
_EMBEDDED_ERROR = (-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4)

_link_states, _matrix_series = kernel.function("link_states"), kernel.function("matrix_series")


class Scheme(Enum):
    UNIFORMISATION = auto()
    CHEBYSHEV = auto()
    IMPLICIT = auto()


class Step(NamedTuple):
    end: Array
    occupation: Array  # about the time spent in each state. For what is absorbed it is as exact as `end`
    error: Array  # of each entry of `end`: an estimate on the high side


class _Diagonals:
    """The pattern of a matrix on a vector's entries: those at `rows` and `columns`, and then the whole diagonal.

    With the states sorted into lines along the widest species, a jump takes neighbours to neighbours. The matrix then
    falls into pieces of diagonals, which kernel/uniformisation.c multiplies as vectors.
    """

    def __init__(self, counts: Indices, rows: Indices, columns: Indices) -> None:
        widths = [np.ptp(values) if len(values) else 0 for values in counts.T]
        self._places, size = np.arange(len(counts) + 2), len(counts) + 2
        self._places[np.lexsort(counts.T[np.argsort(widths)[::-1]])] = np.arange(len(counts))
        slices, lanes = np.divmod(np.append(self._places[rows], self._places), _LANES)
        firsts, width = np.append(self._places[columns], self._places) - lanes, size + _LANES
        pieces, which = np.unique(slices * width + firsts + _LANES, return_inverse=True)
        self._slots, self._columns = which * _LANES + lanes, (pieces % width - _LANES).astype(np.int32)
        self._starts = np.searchsorted(pieces, np.arange(-(-size // _LANES) + 1) * width).astype(np.int32)
        self.work = float(len(pieces) + size / 2)  # of a product

    def series(self, values: Array, weights: Array, start: Array, is_chebyshev: bool) -> Array:
        """(3, entries): the sums of `matrix_series` in the kernel, for the matrix with these values."""
        slices, pieces = len(self._starts) - 1, np.bincount(self._slots, values, _LANES * len(self._columns))
        matrix = kernel.struct("Diagonals")(slices=slices, start=self._starts, column=self._columns, value=pieces)
        first, sums = np.zeros(_LANES * slices), np.zeros((3, _LANES * slices))
        first[self._places] = start
        _matrix_series(matrix, is_chebyshev, len(weights), weights, first, sums)
        return sums[:, self._places]


class Generator:
    """A(t) on the states `counts`, or with a `time`, the constant A(time). `backward`, it is the transpose."""

    def __init__(
        self, process: JumpProcess, counts: Indices, time: float | None = None, backward: bool = False
    ) -> None:
        self.process, self.counts, self.size = process, np.ascontiguousarray(counts), len(counts)
        self.varies, self._time = time is None, time or 0.0
        self._factors = dict[str, Callable[[Array], Array]]()
        targets = np.empty((self.size, len(process.changes)), dtype=np.int32)
        _link_states(process.compiled, self.size, self.counts, targets)
        self.leaks, self._absorbs = targets == -1, targets == -2  # as in kernel/states.c
        jumps = np.arange(targets.size) if self.varies else np.flatnonzero(self.rates(0.0))
        sources, ends = jumps // targets.shape[1], targets.ravel()[jumps]
        ends = np.where(ends < 0, self.size - 1 - ends, ends)
        self._inner = jumps[ends < self.size], ends[ends < self.size]
        rows, columns = (sources, ends) if backward else (ends, sources)
        self._jumps, self._matrix = jumps, _Diagonals(self.counts, rows, columns)

    def rates(self, t: float) -> Array:
        """(states, jumps)."""
        return self._rates(t) if self.varies else self._constant_rates

    def plan(self, t: float, h: float, tail: float, parts: int) -> tuple[Scheme, float]:
        """The cheapest way to cover the time h, and the work of a step. A Chebyshev series needs so many `parts`."""
        jumps, repeats = self.rates(t + h / 2).sum(axis=1).max() * h, 6 if self.varies else 1
        terms = repeats * _most_terms(jumps / (3 if self.varies else 1), tail)
        calls = repeats * (30 * self.varies * len(self._jumps) + 2 * CALL_COST)
        works, handicaps = {Scheme.UNIFORMISATION: terms * self._matrix.work + calls}, {Scheme.UNIFORMISATION: 1}
        if not self.varies:
            works[Scheme.CHEBYSHEV] = _chebyshev_terms(jumps / parts, tail) * self._matrix.work + calls
            handicaps[Scheme.CHEBYSHEV] = _CHEBYSHEV_HANDICAP * parts
        is_long = min(handicaps[each] * works[each] for each in works) > _FEW_TERMS * self._matrix.work + calls
        if is_long and (tree := self._graph.tree).entries + tree.largest_front**2 <= _MOST_ENTRIES:
            eliminations = len(_NODES) if self.varies else int(_key(h) not in self._factors)
            work = eliminations * (tree.multiplications / 8 + 10.0 * tree.entries + 100.0 * len(self._jumps))
            works[Scheme.IMPLICIT] = work + (len(_NODES) + 1) * (2.0 * tree.entries + 100.0 * self.size + CALL_COST)
            # Under rates that change, a Magnus step over many jumps loses its order, and is as likely to be rejected.
            handicaps[Scheme.IMPLICIT] = 1 if self.varies else _IMPLICIT_HANDICAP
        return min(works.items(), key=lambda each: handicaps[each[0]] * each[1])

    def step(self, scheme: Scheme, start: Array, t: float, h: float, tail: float) -> Step:
        """Uniformisation leaves out the runs with the most jumps, up to a chance of `tail`."""
        if scheme is Scheme.IMPLICIT:
            return self._implicit(start, t, h)
        if not self.varies:
            return self.exponential(self.rates(t), start, h, tail, scheme is Scheme.CHEBYSHEV)
        middle, first = self.magnus(start, t, h / 2, tail)
        end, second = self.magnus(middle, t + h / 2, h / 2, tail)
        # A fifteenth of the difference would be the error, were the step short enough to show its order.
        return Step(end, first + second, (end - self.magnus(start, t, h, tail)[0]) / 8)

    def magnus(self, start: Array, t: float, h: float, tail: float, stops: Mask | None = None) -> tuple[Array, Array]:
        """The end and the occupation times, by one step of order 4 within which the rates are smooth.

        The states of `stops` keep what arrives. The transpose begins at the later time, with a negative h.
        """
        early, late = (self.rates(t + node * h) * (1 if stops is None else ~stops[:, None]) for node in GAUSS)
        middle, first, _ = self.exponential((late + _BLEND * (early - late)).clip(0), start, abs(h) / 2, tail)
        end, second, _ = self.exponential((early + _BLEND * (late - early)).clip(0), middle, abs(h) / 2, tail)
        return end, first + second

    def exponential(self, rates: Array, start: Array, h: float, tail: float, is_chebyshev: bool = False) -> Step:
        """Under constant rates."""
        totals = np.append(rates @ np.ones(rates.shape[1]), [0.0, 0.0])
        if not (fastest := totals.max()) * h:
            return Step(start.copy(), start * h, np.zeros(len(start)))
        weights = (_chebyshev if is_chebyshev else _poisson)(fastest * h, tail) / [1, fastest, 1]
        values = np.append(rates.ravel()[self._jumps] / fastest, 1 - totals / fastest)
        end, occupation, error = self._matrix.series(values, weights, start, is_chebyshev)
        return Step(end.clip(0), occupation.clip(0), error)

    def _implicit(self, start: Array, t: float, h: float) -> Step:
        """Forwards only."""
        slopes, stages = list[Array](), list[Array]()
        for node, row in zip(_NODES, _STAGES, strict=True):
            solve = self._resolvent(t + node * h, h)
            right = start + sum(weight * slope for weight, slope in zip(row, slopes, strict=True))
            end = solve(right)
            slopes.append((end - right) / _GAMMA)
            stages.append(end)
        error = solve(np.array(_EMBEDDED_ERROR) @ np.array(slopes))  # the solve damps what is stiff (Shampine)
        occupation = h * np.abs(stages).max(axis=0)
        occupation[ABSORBED] = h * np.dot([*_STAGES[-1], _GAMMA], [stage[ABSORBED] for stage in stages])
        return Step(end.clip(0), occupation, np.abs(error) - end.clip(max=0))

    def _resolvent(self, t: float, h: float) -> Callable[[Array], Array]:
        """Applies the inverse of I − γh·A(t)."""
        if _key(h) in self._factors and not self.varies:
            return self._factors[_key(h)]
        rates, tau = self.rates(t), _GAMMA * h
        exits = tau * np.array([rates.sum(axis=1, where=self.leaks), rates.sum(axis=1, where=self._absorbs)])
        with np.errstate(divide="ignore"):
            log_rates = np.log(tau * rates.ravel()[self._inner[0]])
        chain = AbsorbingChain(self._graph, log_rates, np.log1p(exits.sum(axis=0)), np.zeros(self.size, bool), 0.0)

        def solve(right: Array) -> Array:
            inside = chain.apply(right[:LEAKED, None], transposed=True)[:, 0]
            return np.append(inside, right[LEAKED:] + exits @ inside)

        self._factors = dict([*self._factors.items()][-1:]) | {_key(h): solve}
        return solve

    @cached_property
    def _graph(self) -> Graph:
        return Graph(self.counts, self._inner[0] // self.leaks.shape[1], self._inner[1])

    @cached_property
    def _constant_rates(self) -> Array:
        return self._rates(self._time)

    def _rates(self, t: float) -> Array:
        rates = self.process.propensities(self.counts, t)
        if not np.isfinite(rates).all():
            raise Unsupported(UNDEFINED_LAW)
        return rates


def _key(h: float) -> str:
    """The same for steps that differ by rounding."""
    return f"{h:.11e}"


def _most_terms(mean: float, tail: float) -> float:
    """A Poisson number is above this with a chance of less than `tail`, by Bernstein's inequality."""
    return mean + np.sqrt(-2 * mean * np.log(tail)) - 2 / 3 * np.log(tail) + 2


@lru_cache(maxsize=4)  # steps repeat
def _poisson(mean: float, tail: float) -> Array:
    """(terms, 3): the chance of each number, that of a larger one for as long as that is above `tail`, and 0."""
    logs = np.append(0.0, np.cumsum(np.log(mean / np.arange(1, int(_most_terms(mean, tail))))))
    weights = np.exp(logs - logs.max())
    weights = np.where(weights > _SMALLEST_WEIGHT, weights / weights.sum(), 0.0)
    later = np.append(np.cumsum(weights[:0:-1])[::-1], 0.0)
    terms = np.count_nonzero(later > tail) + 1
    return np.column_stack([weights, later, np.zeros(len(later))])[:terms]


def _chebyshev_terms(mean: float, tail: float) -> float:
    """The weights are like the chances of a difference of two Poisson numbers, whose means add up to `mean`."""
    return _most_terms(mean, max(tail / _GROWTH, _SMALLEST_WEIGHT)) - mean + _LAST_TERMS


@lru_cache(maxsize=4)
def _chebyshev(mean: float, tail: float) -> Array:
    """(terms, 3): the coefficients of exp(mean·(x − 1)) in the polynomials U_k(x), those of its integral over `mean`,
    and what each term's magnitude adds to the error, as one of the last or by rounding."""
    k = np.arange(1, int(_chebyshev_terms(mean, tail)) + 1)
    bessel = ive(k, mean)
    weights = 2 * k / mean * bessel
    doubts = len(k) * weights * np.where(k > len(k) - _LAST_TERMS, 1.0, np.finfo(float).eps)
    return np.column_stack([weights, 4 * np.cumsum(bessel[::-1])[::-1] - 2 * bessel, doubts])
