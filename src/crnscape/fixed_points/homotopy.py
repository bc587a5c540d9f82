"""The positive roots on one face by homotopy continuation, with an account of every path.

The solver's own verdicts on its paths are not used, so both solvers are held to one test.
"""

from collections.abc import Callable

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.fixed_points import logarithmic
from crnscape.fixed_points.logarithmic import Sums, distinct, simple_roots
from crnscape.fixed_points.polynomials import Polynomials, Sparse, scaled
from crnscape.fixed_points.result import Complex, PathAccount
from crnscape.fixed_points.roots import Roots
from crnscape.fixed_points.search import search

Solver = Callable[[list[Sparse], int], Complex]  # equations and a seed → (paths, unknowns): where the paths ended
TOLERANCES = (0.1, 0.02, 0.004)  # of the predictor, on each further attempt


def solve(roots: Roots, problem: Polynomials, solver: Solver, random: np.random.Generator) -> tuple[PathAccount, bool]:
    """Adds the face's roots. Returns the account, and whether an independent search found no others.

    If each path has a simple root of its own, there are no others, by Bézout's theorem. Otherwise the paths are
    tracked again in the logarithms, until an attempt explains them all and has every root that the others had.
    """
    scales = problem.balancing_scales()
    equations = [scaled(equation, scales) for equation in problem.equations]
    with np.errstate(all="ignore"):
        y, is_simple = simple_roots(equations, np.log(solver(equations, int(random.integers(2**30)))))
    simple = distinct(y[is_simple])
    singular = diverged = simple[:0]
    if not (is_bezout := len(simple) == problem.paths):
        for tolerance in TOLERANCES:
            finite, diverged = logarithmic.track(equations, random, tolerance)
            y, is_simple = simple_roots(equations, finite)
            simple, singular = distinct(np.vstack([simple, y[is_simple]])), finite[~is_simple]
            if len(simple) + len(singular) + len(diverged) >= problem.paths:
                break

    denominators = [scaled(denominator, scales) for denominator in problem.denominators]
    true_simple, true_singular = (y[~_is_false(denominators, y)] for y in (simple, singular))
    guesses = np.vstack([_positive(true_simple, 1e-6), _positive(true_singular, 0.1), _positive(diverged, 1e-3)])
    everywhere = np.zeros((len(guesses), len(problem.present)))
    everywhere[:, problem.present] = guesses * scales
    roots.add(everywhere)
    reached = len(roots.on(problem.present))
    if not is_bezout:
        search(roots, problem.present, random, patience=2)

    # A root that only another attempt reached was the end of a path that this one took for singular or diverged.
    left = problem.paths - len(simple)
    singular_paths = min(len(singular), left)
    diverged_paths = min(len(diverged), left - singular_paths)
    regular, multiple = len(true_simple), min(len(true_singular), singular_paths)
    false = len(simple) - regular + singular_paths - multiple
    account = PathAccount(regular, multiple, diverged_paths, false, left - singular_paths - diverged_paths)
    return account, len(roots.on(problem.present)) == reached


def _is_false(denominators: list[Sparse], y: Complex) -> Mask:
    """Which roots came only from clearing the denominators."""
    if not denominators:
        return np.zeros(len(y), dtype=bool)
    return np.abs(Sums(denominators)(y)[0]).min(axis=1) < 1e-7


def _positive(y: Complex, angle: float) -> Array:
    return np.exp(y.real[(np.cos(y.imag) > np.cos(angle)).all(axis=1)])
