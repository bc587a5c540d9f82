"""The compiled inner loops. They take plain arrays, and know nothing of models or files."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.kernel.binding import Struct, function, struct

Matrix = Any  # a NumPy array, or one of scipy.sparse, which small models never import
Rows = tuple[tuple[tuple[int, float], ...], ...]
T = TypeVar("T")

_run_tape, _derivatives, _drift = function("run_tape"), function("derivatives"), function("drift")
_is_valid_network, _sparse_derivatives = function("is_valid_network"), function("sparse_derivatives")
_INVALID = "the rate laws refer to a step, a species or a jump that does not exist"


def run_tape(steps: Indices, values: Array, q: Array, outputs: Indices, t: float = 0.0) -> Array:
    """The values of the steps `outputs` at each point q, at the time t."""
    q, outputs = np.ascontiguousarray(q, dtype=float), np.ascontiguousarray(outputs, dtype=np.int32)
    result = np.empty((*q.shape[:-1], len(outputs)))
    length, points = _steps_up_to(outputs), math.prod(q.shape[:-1])
    if not _run_tape(length, steps[:length], values[:length], t, q.shape[-1], points, q, len(outputs), outputs, result):
        raise ValueError(_INVALID)
    return result


def _steps_up_to(wanted: Indices) -> int:
    return max(wanted.tolist(), default=0) + 1


def sparse_rows(matrix: Matrix) -> Struct:
    """The matrix in compressed sparse rows: a `Sparse` of kernel.h."""
    return _as_struct(rows_of(matrix))


def rows_of(matrix: Matrix) -> Rows:
    """The column and the value of each entry that is not zero, row by row, and in the order of the columns."""
    rows, columns = matrix.nonzero()
    values = matrix[rows, columns].tolist() if len(rows) else []
    found: list[list[tuple[int, float]]] = [[] for _ in range(matrix.shape[0])]
    for row, column, value in zip(rows.tolist(), columns.tolist(), values, strict=True):
        found[row].append((column, value))
    return tuple(tuple(sorted(row)) for row in found)


def _as_struct(rows: Rows) -> Struct:
    columns, values = np.array([entry for row in rows for entry in row], dtype=float).reshape(-1, 2).T
    start = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    return struct("Sparse")(rows=len(rows), start=start, column=columns.astype(np.int32), value=values.copy())


def _channels(jumps: Rows) -> tuple[Rows, Indices]:
    """The distinct jumps up to their sign, and the slot of each jump: see kernel.h."""
    channels: dict[tuple[tuple[int, float], ...], int] = {}
    slots = []
    for jump in jumps:
        backward = bool(jump) and jump[0][1] < 0
        forward = tuple((column, -change) for column, change in jump) if backward else jump
        slots.append(2 * channels.setdefault(forward, len(channels)) + backward if jump else -1)
    return tuple(channels), np.array(slots, dtype=np.int32)


def by_content(function: Callable[..., T]) -> Callable[..., T]:
    """Remembers a function of a matrix and of hashable arguments. It is given the `rows_of` the matrix."""
    of_rows = lru_cache(maxsize=8)(function)

    @lru_cache(maxsize=256)
    def of_bytes(entries: bytes, shape: tuple[int, ...], *more: Hashable) -> T:
        return function(rows_of(np.frombuffer(entries).reshape(shape)), *more)

    def remembered(matrix: Matrix, *more: Hashable) -> T:
        if isinstance(matrix, np.ndarray):
            return of_bytes(matrix.astype(float, copy=False).tobytes(), matrix.shape, *more)
        return of_rows(rows_of(matrix), *more)

    return remembered


@by_content
def _slots_and_channels(jumps: Rows) -> tuple[Indices, Struct]:
    channels, slots = _channels(jumps)
    return slots, _as_struct(channels)


_compressed = by_content(_as_struct)


class CompiledNetwork(struct("Network")):  # type: ignore[misc]
    """Rates and jumps, laid out for the kernel: `Network` in kernel.h."""

    def __init__(
        self,
        steps: Indices,
        values: Array,
        rates: Indices,
        gradient: Indices,
        hessian: Indices,
        jumps: Matrix,
        basis: Matrix,
        offset: Array,
    ) -> None:
        self.__dict__["_arguments"] = (steps, values, rates, gradient, hessian, jumps, basis, offset)
        (slots, nu), sparse_basis = _slots_and_channels(jumps), _compressed(basis)
        rate_steps = _steps_up_to(rates)
        slope_steps = max(rate_steps, _steps_up_to(gradient[:, 2]))
        all_steps = max(slope_steps, _steps_up_to(hessian[:, 3]))
        super().__init__(
            d=basis.shape[1], species=len(offset), jumps=len(slots), channels=nu.rows,
            gradient_count=len(gradient), hessian_count=len(hessian),
            rate_steps=rate_steps, slope_steps=slope_steps, all_steps=all_steps,
            steps=steps[:all_steps], rates=rates, slot=slots, gradient=gradient, hessian=hessian,
            values=values[:all_steps], offset=offset, nu=nu, basis=sparse_basis,
        )  # fmt: skip
        if jumps.shape[1] != self.d or not _is_valid_network(self):
            raise ValueError(_INVALID)

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledNetwork, self._arguments

    def points(self, x: Array) -> Array:
        """x (..., d) as the kernel reads it."""
        if x.shape[-1:] != (self.d,):
            raise ValueError(f"expected {self.d} coordinates, got an array of shape {x.shape}")
        return np.ascontiguousarray(x, dtype=float)

    def drift(self, x: Array, t: float = 0.0) -> Array:
        x = self.points(x)
        result = np.empty(x.shape)
        _drift(self, t, x.size // max(self.d, 1), x, result)
        return result

    def derivatives(self, x: Array, p: Array, t: Array | float = 0.0) -> tuple[Array, ...]:
        """H, H_p, H_x, H_pp, H_px, H_xx."""
        x, p, d = self.points(x), self.points(p), self.d
        rows = np.empty((*x.shape[:-1], 1 + 2 * d + 3 * d * d))
        times = np.empty(x.shape[:-1])
        times[...] = t
        _derivatives(self, times.size, times, x, p, rows)
        second = rows[..., 1 + 2 * d :].reshape(*x.shape[:-1], 3, d, d)
        first = rows[..., 1 : 1 + d], rows[..., 1 + d : 1 + 2 * d]
        return rows[..., 0], *first, second[..., 0, :, :], second[..., 1, :, :], second[..., 2, :, :]

    @cached_property
    def pattern(self) -> tuple[Struct, Indices]:
        """The entries that H_pp, H_px or H_xx or a transpose can have, and the place of each one's transpose."""
        from scipy.sparse import csr_array, eye_array

        *_, gradient, hessian, jumps, basis, _ = self._arguments
        nu, basis = abs(csr_array(jumps)), abs(csr_array(basis))
        reads = csr_array((np.ones(len(gradient)), gradient.T[:2]), shape=(self.jumps, self.species))
        bends = csr_array((np.ones(len(hessian)), hessian.T[1:3]), shape=(self.species, self.species))
        places = csr_array(nu.T @ (nu + reads @ basis) + basis.T @ bends @ basis + eye_array(self.d))
        places = csr_array(places + places.T).sorted_indices()
        start, column = places.indptr.astype(np.int32), places.indices.astype(np.int32)
        mirror = np.argsort(column, kind="stable").astype(np.int32)
        return struct("Sparse")(rows=self.d, start=start, column=column, value=places.data), mirror

    def sparse_derivatives(self, x: Array, p: Array, t: float = 0.0, order: int = 2) -> tuple[Array, ...]:
        """H, H_p and H_x, and the values of H_pp, H_px and H_xx on the `pattern`, of which `order` 1 gives none."""
        x, p, (pattern, mirror) = self.points(x), self.points(p), self.pattern
        mirror = mirror if order > 1 else mirror[:0]
        H, first, second = np.empty(x.shape[:-1]), np.empty((2, *x.shape)), np.empty((3, *x.shape[:-1], len(mirror)))
        _sparse_derivatives(self, pattern, len(mirror), mirror, t, H.size, x, p, H, first, second)
        return H, *first, *second
