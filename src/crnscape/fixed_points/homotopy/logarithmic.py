"""Polynomials in the logarithms of their unknowns, where every size is as good as any other.

The solvers measure a point by its largest coordinate. So they cannot tell a root at 1e8 or 1e−8 from infinity or
zero, and they stall on a path whose coordinates are decades apart. Such paths are tracked again here, along

    F_i(x) + exp(−s)·(a_i x_i^degree − b_i) = 0,    x = exp(y),    s from −∞ to ∞.

Where one or two terms lead each equation, y is linear in s, so a path to 1e40 takes few more steps than one to 10.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from crnscape.arrays import Mask
from crnscape.fixed_points.homotopy.polynomials import Sparse
from crnscape.fixed_points.result import Complex

INFINITY = 120.0  # in the logarithm: 1e52 times the typical amount, or 1e−52
MAX_STEPS = 1500
BATCH = 2048  # paths that are tracked together


class Ends(NamedTuple):
    finite: Complex  # (paths, unknowns): the ends with no coordinate at zero or infinity
    diverged: Complex  # the last points of the paths that were on their way there


class Sums:
    """Σ exp(constant + exponents·y) for each equation, padded to one length."""

    def __init__(self, equations: list[Sparse]) -> None:
        longest, unknowns = max(len(e.logarithms) for e in equations), equations[0].exponents.shape[1]
        self.constants = np.full((len(equations), 1, longest), -np.inf, dtype=complex)
        self.exponents = np.zeros((len(equations), longest, unknowns), dtype=complex)
        for i, (exponents, logarithms) in enumerate(equations):
            self.constants[i, 0, : len(logarithms)], self.exponents[i, : len(logarithms)] = logarithms, exponents

    def __call__(self, y: Complex) -> tuple[Complex, Complex]:
        """(points, equations) and its derivatives (points, equations, unknowns), over each equation's largest term."""
        powers = self.constants + y @ self.exponents.mT
        terms = np.exp(powers - powers.real.max(axis=2, keepdims=True))
        return terms.sum(axis=2).T, (terms @ self.exponents).swapaxes(0, 1)


@np.errstate(all="ignore")
def simple_roots(equations: list[Sparse], y: Complex) -> tuple[Complex, Mask]:
    """The points y after Newton's method, and which of them were at a simple root."""
    sums, y, moved = Sums(equations), y.copy(), np.zeros(len(y))
    for _ in range(4):
        residual, matrix = sums(y)
        step = _solve(matrix, residual[..., None])[..., 0]
        y, moved = y - step, moved + np.abs(step).max(axis=1)
    is_simple = (np.abs(step).max(axis=1) < 1e-9) & (moved < 0.1)
    is_simple[is_simple] = np.linalg.svd(matrix[is_simple], compute_uv=False)[:, -1] > 1e-6
    return y, is_simple


def distinct(y: Complex) -> Complex:
    """Simple roots, each once."""
    first = np.ones(len(y), dtype=bool)
    if len(y):
        tree = KDTree(np.hstack([y.real, np.cos(y.imag), np.sin(y.imag)]))
        first[tree.query_pairs(1e-8, p=np.inf, output_type="ndarray")[:, 1]] = False
    return y[first]


def track(equations: list[Sparse], random: np.random.Generator, tolerance: float) -> Ends:
    """The logarithms of the ends of all the paths. One that stops for no reason is in neither list."""
    count, degrees = len(equations), np.array([equation.degree for equation in equations])
    a, b = 2j * np.pi * random.uniform(size=(2, count))
    homotopy = []
    for i, (exponents, logarithms) in enumerate(equations):
        rows = np.zeros((len(exponents) + 2, count + 1), dtype=int)
        rows[:-2, :-1], rows[-2:, -1], rows[-2, i] = exponents, -1, degrees[i]
        homotopy.append(Sparse(rows, np.r_[logarithms, a[i], b[i] + 1j * np.pi]))
    starts = (b - a + 2j * np.pi * np.indices(degrees.tolist()).reshape(count, -1).T) / degrees
    batches = [_follow(Sums(homotopy), starts[k : k + BATCH], tolerance) for k in range(0, len(starts), BATCH)]
    return Ends(*map(np.vstack, zip(*batches, strict=True)))


@np.errstate(all="ignore")
def _follow(homotopy: Sums, y: Complex, tolerance: float) -> Ends:
    """A second-order predictor and Newton's corrector, with a step length for each path."""
    finite, diverged = [y[:0]], [y[:0]]
    s, h = np.full(len(y), -20.0), np.full(len(y), 10.0)
    velocity, bend = np.zeros_like(y), np.zeros_like(y)
    for _ in range(MAX_STEPS):
        trial = np.column_stack([y + h[:, None] * (velocity + h[:, None] * bend / 2), s + h])
        corrections = []
        for _ in range(3):
            residual, slopes = homotopy(trial)
            solution = _solve(slopes[..., :-1], np.stack([residual, slopes[..., -1]], axis=2))
            trial[:, :-1] -= solution[..., 0]
            corrections.append(np.abs(solution[..., 0]).max(axis=1))
        tangent = -solution[..., 1]
        # The turn guards against a long step that lands on another path.
        error = np.maximum(corrections[0], h * np.abs(tangent - velocity - h[:, None] * bend).max(axis=1) / 3)
        ok = (error < tolerance) & (corrections[2] < np.clip(corrections[0] * 1e-3, 1e-7, 1e-5))
        bend[ok] = ((tangent - velocity) / h[:, None])[ok]
        y[ok], velocity[ok], s[ok] = trial[ok, :-1], tangent[ok], (s + h)[ok]
        h = np.where(ok, np.minimum(h * np.clip(0.7 * np.cbrt(tolerance / error), 0.5, 3), 4 + np.abs(s) / 4), h / 3)

        speed = np.abs(velocity).max(axis=1)
        arrived = ok & (speed < 1e-9)
        if arrived.any():
            arrived[arrived] = _start_is_negligible(homotopy, trial[arrived])
        far = (np.abs(y.real).max(axis=1) > INFINITY) | (s > 1e4)
        # Near a singular end, finite or not, rounding stops the corrector before the path is there.
        blurred = ~ok & (h < 0.05) & ~arrived & ~far
        if blurred.any():
            matrix = homotopy(np.column_stack([y, s])[blurred])[1][..., :-1]
            blurred[blurred] = np.linalg.svd(matrix, compute_uv=False)[:, -1] < 1e-7
        leaving = blurred & (np.abs(velocity.real).max(axis=1) > 0.01)
        finite.append(y[arrived | blurred & ~leaving])
        diverged.append(y[far & ~arrived | leaving])
        going = ~(arrived | far | blurred) & (h > 1e-10)
        y, s, h, velocity, bend = (array[going] for array in (y, s, h, velocity, bend))
        if not len(y):
            break
    return Ends(np.vstack(finite), np.vstack(diverged))


def _start_is_negligible(homotopy: Sums, point: Complex) -> Mask:
    """A path also rests while the start system still rules an equation."""
    sizes = homotopy.constants.real + point.real @ homotopy.exponents.real.mT
    of_start = np.where(homotopy.exponents[:, None, :, -1] != 0, sizes, -np.inf)
    return (of_start.max(axis=2) < sizes.max(axis=2) - 20).all(axis=0)


def _solve(matrix: Complex, right: Complex) -> Complex:
    """NaN for a singular matrix, where numpy would refuse the whole stack."""
    try:
        return np.asarray(np.linalg.solve(matrix, right), dtype=complex)
    except np.linalg.LinAlgError:
        regular = np.abs(np.linalg.det(matrix)) > 0
        solution = np.full(right.shape, np.nan, dtype=complex)
        solution[regular] = np.linalg.solve(matrix[regular], right[regular])
        return solution
