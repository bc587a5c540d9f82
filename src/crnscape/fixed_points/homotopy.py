"""The positive roots on one face by homotopy continuation, with an account of every path.

The solver's own verdicts on its paths are not used, so both solvers are held to one test.
"""

from collections.abc import Callable

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.fixed_points import logarithmic
from crnscape.fixed_points.classify import BLUR
from crnscape.fixed_points.closeness import separation
from crnscape.fixed_points.logarithmic import Sums, distinct, simple_roots
from crnscape.fixed_points.polynomials import Polynomials, Sparse
from crnscape.fixed_points.result import Complex, PathAccount
from crnscape.fixed_points.roots import Roots
from crnscape.fixed_points.search import search

Solver = Callable[[list[Sparse], int], Complex]  # equations and a seed → (paths, unknowns): where the paths ended
TOLERANCES = (0.1, 0.02, 0.004)  # of the predictor, on each further attempt


@np.errstate(all="ignore")
def solve(roots: Roots, problem: Polynomials, solver: Solver, random: np.random.Generator) -> tuple[PathAccount, bool]:
    """Adds the face's roots. Returns the account, and whether polishing and an independent search agree with it.

    If each path has a simple root of its own, there are no others, by Bézout's theorem. Otherwise the paths are
    tracked again in the logarithms, until an attempt explains them all and has every root that the others had.
    """
    units = problem.balancing_units()
    equations = [Sparse.of(equation, units) for equation in problem.equations]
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

    simple, singular, diverged = ((y + units) @ problem.powers + problem.shift for y in (simple, singular, diverged))
    denominators = [Sparse.of(denominator, 0 * problem.shift) for denominator in problem.denominators]
    true_simple, true_singular = (y[~_is_false(denominators, y)] for y in (simple, singular))

    def positive(y: Complex, angle: float) -> Array:
        q = np.zeros((len(y), len(problem.present)))
        q[:, problem.present] = np.exp(y.real.clip(-700, 700))
        return q[(np.cos(y.imag) > np.cos(angle)).all(axis=1) & roots.balance.system.model.admits(q)]

    roots.add(np.vstack([positive(true_simple, 1e-6), positive(true_singular, 0.1)]), are_roots=True)
    roots.add(positive(diverged, 1e-3))  # rounding can stop a path just short of an ill-conditioned root
    reached = roots.on(problem.present)
    required = [] if problem.is_overdetermined else positive(true_simple, 1e-9)
    are_confirmed = all((separation(reached, q) < 2 * BLUR).any() for q in required)
    if not is_bezout:
        search(roots, problem.present, random, patience=2)

    # A root that only another attempt reached was the end of a path that this one took for singular or diverged.
    left = problem.paths - len(simple)
    singular_paths = min(len(singular), left)
    diverged_paths = min(len(diverged), left - singular_paths)
    regular, multiple = len(true_simple), min(len(true_singular), singular_paths)
    false = len(simple) - regular + singular_paths - multiple
    account = PathAccount(regular, multiple, diverged_paths, false, left - singular_paths - diverged_paths)
    return account, are_confirmed and len(roots.on(problem.present)) == len(reached)


def _is_false(denominators: list[Sparse], y: Complex) -> Mask:
    """Which roots came only from clearing the denominators."""
    if not denominators:
        return np.zeros(len(y), dtype=bool)
    return np.abs(Sums(denominators)(y)[0]).min(axis=1) < 1e-7
