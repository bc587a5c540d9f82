"""Linear equations of a Markov chain, solved without subtraction so that the rarest events keep their digits.

This is GTH elimination (Grassmann, Taksar and Heyman, 1985). Eliminating a state lets the jumps into it pass on to
where it leads. Its pivot is the sum of the rates that still leave it, where Gaussian elimination would take a
difference. Every number is then a sum of positive terms, and has a small relative error. kernel/elimination.c does
that for large sparse chains, and network/chain.py for small ones between all pairs of states.

All rates, times and probabilities come and go as natural logarithms.
"""

import ctypes
import weakref
from copy import copy
from functools import cache
from itertools import product

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.kernel.threads import threads
from crnscape.network.chain import NEVER

_RANGE = 1e-280  # numbers that come closer than this to the limits of a double are held as logarithms instead
LOG_RANGE = -np.log(_RANGE)
LOG_SLOWDOWN = 100  # of an operation on logarithms, against one in BLAS
_DIAGONAL_AXES = 4  # up to this dimension separators may also run diagonally, where they hold fewer states
_dissect, _free_tree = kernel.function("dissect"), kernel.function("free_tree")
_eliminate, _eliminate_last = kernel.function("eliminate"), kernel.function("eliminate_last")
_substitute = kernel.function("substitute")


class OutOfRange(Exception):
    """The numbers span more than a double does, and the chain is too large to solve in logarithms."""


class Graph:
    """States, the jumps between them, and their nested dissection, whose `tree` holds the cost of an elimination.

    `places` is (states, axes): whole numbers in which jumps are short. Separators are cut across these axes, and
    diagonally. The states `last` are eliminated last, so that chains which differ only there share the other work.
    """

    def __init__(self, places: Indices, sources: Indices, targets: Indices, last: Mask | None = None) -> None:
        self.size = len(places)
        self.sources, self.targets = sources.astype(np.int32, copy=False), targets.astype(np.int32, copy=False)
        self.is_last = np.zeros(self.size, dtype=bool) if last is None else last
        self.last, ranks = np.flatnonzero(self.is_last).astype(np.int32), _ranks(places)
        self.tree = _dissect(*ranks.shape, ranks, len(sources), self.sources, self.targets, len(self.last), self.last)
        weakref.finalize(self, _free_tree, self.tree)


def entrances(sources: Indices, targets: Indices, region: Mask) -> Mask:
    """The states of a region that a jump from outside it leads to."""
    inward, found = np.flatnonzero(region[targets]), np.zeros(len(region), dtype=bool)
    found[targets[inward[~region[sources[inward]]]]] = True
    return found


def _ranks(places: Indices) -> Indices:
    """(states, directions): the positions along each direction in which a cut is tried, counted from 0."""
    if not len(places):
        return np.empty((0, 0), dtype=np.int32)
    axes = [values - values.min() for values in places.T]
    axes = [values for values in axes if values.any()]
    if len(axes) <= _DIAGONAL_AXES:
        signs = [each for each in product((0, 1, -1), repeat=len(axes)) if each > (0,) * len(axes)]
        axes = [sum(sign * values for sign, values in zip(each, axes, strict=True) if sign) for each in signs]
    ranks = np.empty((len(places), len(axes)), dtype=np.int32)
    for k, values in enumerate(axes):
        low = values.min()
        ranks[:, k] = values - low if values.max() - low < len(places) else np.unique(values, return_inverse=True)[1]
    return ranks


class _Factors:
    """The elimination of all but a graph's last states, in plain numbers or in logarithms."""

    def __init__(self, graph: Graph, log_rates: Array, log_exits: Array, stops: Mask, in_logs: bool) -> None:
        # A stop is a state that is left at the rate 1, so that the time spent there is the chance of getting there.
        if stops.any():
            log_rates, log_exits = np.where(stops[graph.sources], NEVER, log_rates), np.where(stops, 0.0, log_exits)
        rates, exits = (logs if in_logs else np.exp(logs) for logs in (log_rates, log_exits))
        self.in_logs, self.entries = in_logs, np.empty(graph.tree.entries)
        self.last = np.empty((len(graph.last) + 1, len(graph.last)))  # their rates, and in a last row their exits
        self.longest = _eliminate(graph.tree, rates, exits, *self.arithmetic, self.entries, self.last)

    @property
    def arithmetic(self) -> tuple[bool, ctypes.c_void_p, int]:
        return self.in_logs, _matrix_product(), threads()


class AbsorbingChain:
    """A Markov chain on a graph that ends in the states `stops`, or by leaving at the rates `log_exits`.

    It must be able to end from every state. `log_rates` has an entry for each of the graph's jumps.
    Logarithms are used inside only if they are needed, and cost fewer than `most_work` multiplications' time.
    """

    def __init__(
        self, graph: Graph, log_rates: Array, log_exits: Array, stops: Mask, most_work: float = np.inf
    ) -> None:
        self.graph, self.stops, self._most_work = graph, stops, most_work
        self._log_rates, self._log_exits, self._built_in = log_rates, log_exits, stops & ~graph.is_last
        self._log_killing = np.full(len(graph.last), NEVER)
        self._eliminate(in_logs=False)
        self._hold_range(((log_rates < -LOG_RANGE) & (log_rates > NEVER)).any())

    def ending_at(self, stops: Mask, log_killing: Array | None = None) -> "AbsorbingChain | None":
        """The same with other stops, and with these further exits from the graph's last states.

        It takes only the elimination of those states. None unless every way into a new stop leads through one of them.
        """
        graph, unknown = self.graph, stops & ~self._built_in & ~self.graph.is_last
        if (self._built_in & ~stops).any():
            return None
        if unknown.any() and (entrances(graph.sources, graph.targets, stops) & unknown).any():
            return None
        other = copy(self)
        other.stops = stops
        other._log_killing = np.full(len(self.graph.last), NEVER) if log_killing is None else log_killing
        other._finish()
        other._hold_range()
        return other

    def committor(self, ends: Mask) -> Array:
        """From each state, the probability of stopping in one of `ends`."""
        return self._solve(np.where(ends, 0.0, NEVER), transposed=False)

    def integral(self, log_rate: Array) -> Array:
        """From each state, the mean of ∫ rate dt until the chain ends."""
        return self._solve(np.where(self.stops, NEVER, log_rate), transposed=False)

    def occupation_times(self, log_starts: Array) -> Array:
        """The mean time in each state, for trajectories that start so often in each. At a stop, how many end there."""
        return self._solve(log_starts, transposed=True)

    def apply(self, columns: Array, *, transposed: bool) -> Array:
        """The inverse of minus the generator, away from the stops, on plain signed numbers (states, columns)."""
        if self._factors.in_logs:
            self._eliminate(in_logs=False)
        x, stops = np.array(columns, order="C"), np.flatnonzero(self.stops)
        x[stops] = 0.0
        self._substitute(x, transposed)[stops] = 0.0
        return x

    def _solve(self, log_right: Array, transposed: bool) -> Array:
        top = log_right.max()
        if top == NEVER:
            return log_right
        if not self._factors.in_logs:
            x, given = np.zeros(len(log_right)), log_right > NEVER
            x = self._substitute(np.exp(log_right - top, out=x, where=given), transposed)
            overflows, is_held = not x.max() < 1 / _RANGE, x > _RANGE
            if overflows or np.count_nonzero(x) > np.count_nonzero(is_held):
                self._use_logs(is_needed=overflows)
            if not self._factors.in_logs:  # what is lost to underflow counts as zero
                return np.log(x, out=np.full(len(x), NEVER), where=is_held) + top
        return self._substitute(log_right.copy(), transposed)

    def _hold_range(self, has_tiny_rates: bool = False) -> None:
        overflows = not self._longest < 1 / _RANGE
        if (overflows or has_tiny_rates) and not self._factors.in_logs:
            self._use_logs(is_needed=overflows)

    def _use_logs(self, is_needed: bool) -> None:
        if self.graph.tree.multiplications * LOG_SLOWDOWN <= self._most_work:
            self._eliminate(in_logs=True)
        elif is_needed:
            raise OutOfRange

    def _eliminate(self, in_logs: bool) -> None:
        vars(self).pop("_factors", None)  # so that two are never held
        self._factors = _Factors(self.graph, self._log_rates, self._log_exits, self._built_in, in_logs)
        self._finish()

    def _finish(self) -> None:
        factors, is_stop, self._last = self._factors, self.stops[self.graph.last], self._factors.last.copy()
        rates, exits, killing = self._last[:-1], self._last[-1], self._log_killing
        exits[:] = np.logaddexp(exits, killing) if factors.in_logs else exits + np.exp(killing)
        rates[is_stop], exits[is_stop] = (NEVER, 0.0) if factors.in_logs else (0.0, 1.0)
        self._longest = np.maximum(factors.longest, _eliminate_last(len(exits), self._last, *factors.arithmetic))
        self._is_last_stop = is_stop.astype(np.int32)
        self._enclosed = np.flatnonzero(self.stops & ~self._built_in & ~self.graph.is_last)

    def _substitute(self, x: Array, transposed: bool) -> Array:
        """In place. The factors do not know of the enclosed stops, which nothing outside can reach."""
        factors, enclosed = self._factors, x[self._enclosed]
        x[self._enclosed] = NEVER if factors.in_logs else 0.0
        given = self.graph.tree, factors.entries, self._last, self._is_last_stop
        _substitute(*given, *factors.arithmetic, transposed, x.size // max(len(x), 1), x)
        x[self._enclosed] = enclosed
        return x


@cache
def _matrix_product() -> ctypes.c_void_p:
    """The address of BLAS's dgemm, which SciPy exports for compiled code."""
    from scipy.linalg import cython_blas

    capsule, api = cython_blas.__pyx_capi__["dgemm"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.c_void_p(pointer(capsule, name))
