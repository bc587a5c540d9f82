"""The positive roots on one face by homotopy continuation, with an account of every path.

The solver's own verdicts on its paths are not used, so both solvers are held to one test.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.fixed_points.classify import BLUR
from crnscape.fixed_points.closeness import separation
from crnscape.fixed_points.homotopy import logarithmic
from crnscape.fixed_points.homotopy.logarithmic import Sums, distinct, simple_roots
from crnscape.fixed_points.homotopy.polynomials import Polynomials, Sparse
from crnscape.fixed_points.newton.roots import Roots
from crnscape.fixed_points.newton.search import check
from crnscape.fixed_points.result import Complex, PathAccount

Solver = Callable[[list[Sparse], int], Complex]  # equations and a seed → (paths, unknowns): where the paths ended
TOLERANCES = (0.1, 0.02, 0.004)  # of the predictor, on each further attempt


class Verdict(NamedTuple):
    account: PathAccount
    is_confirmed: bool  # polishing and an independent search found the same roots as the paths
    is_settled: bool  # another form of the equations has nothing to add


def solve(roots: Roots, forms: list[Polynomials], solver: Solver, random: np.random.Generator) -> Verdict:
    """Adds the face's roots. Where one form of the equations is ill-conditioned at a root, the next is tried."""
    verdicts = []
    for form in forms:
        verdicts.append(_solve_form(roots, form, solver, random))
        if verdicts[-1].is_settled:
            break
    return min(
        verdicts, key=lambda verdict: (verdict.account.lost > 0, not verdict.is_confirmed, not verdict.is_settled)
    )


@np.errstate(all="ignore")
def _solve_form(roots: Roots, problem: Polynomials, solver: Solver, random: np.random.Generator) -> Verdict:
    units, present = problem.balancing_units(), problem.present
    equations = [Sparse.of(equation, units) for equation in problem.equations]
    ends = _track(equations, problem.paths, solver, random)
    simple, singular, diverged = ((y + units) @ problem.powers + problem.shift for y in ends)
    denominators = [Sparse.of(denominator, 0 * problem.shift) for denominator in problem.denominators]
    true_simple, true_singular = (y[~_is_false(denominators, y)] for y in (simple, singular))

    def positive(y: Complex, angle: float) -> Array:
        q = np.zeros((len(y), len(present)))
        q[:, present] = np.exp(y.real.clip(-700, 700))
        return q[(np.cos(y.imag) > np.cos(angle)).all(axis=1) & roots.balance.system.model.admits(q)]

    guesses = np.vstack([positive(true_simple, 1e-6), positive(true_singular, 0.1)])
    # Rounding can also stop a path just short of an ill-conditioned root.
    reached = np.vstack([roots.add(guesses, are_roots=True).polished, roots.add(positive(diverged, 1e-3)).polished])
    is_bezout = len(simple) == problem.paths
    if not is_bezout:
        stalled = np.vstack([singular, diverged]).real
        check(roots, present, random, stalled[np.abs(stalled).max(axis=1) < 200])
    known = roots.on(present)
    required = known if problem.is_overdetermined else np.vstack([known, positive(true_simple, 1e-9)])
    is_confirmed = all((separation(reached, q) < 2 * BLUR).any() for q in required)

    # A root that only another attempt reached was the end of a path that the last took for singular or diverged.
    left = problem.paths - len(simple)
    singular_paths = min(len(singular), left)
    diverged_paths = min(len(diverged), left - singular_paths)
    regular, multiple = len(true_simple), min(len(true_singular), singular_paths)
    false = len(simple) - regular + singular_paths - multiple
    account = PathAccount(regular, multiple, diverged_paths, false, left - singular_paths - diverged_paths)
    is_settled = is_confirmed and not account.lost and len(positive(true_simple, 1e-6)) >= len(known) and not multiple
    return Verdict(account, is_confirmed, is_settled)


def _track(
    equations: list[Sparse], paths: int, solver: Solver, random: np.random.Generator
) -> tuple[Complex, Complex, Complex]:
    """The logarithms of the distinct simple roots, of the singular ends, and of where the diverging paths had got to.

    If each path has a simple root of its own, there are no others, by Bézout's theorem. Otherwise the paths are
    tracked again in the logarithms, until an attempt explains them all.
    """
    y, is_simple = simple_roots(equations, np.log(solver(equations, int(random.integers(2**30)))))
    simple = distinct(y[is_simple])
    singular = diverged = simple[:0]
    for tolerance in TOLERANCES:
        if len(simple) + len(singular) + len(diverged) >= paths:
            break
        finite, diverged = logarithmic.track(equations, logarithmic.total_degree_start(equations, random), random, tolerance)
        y, is_simple = simple_roots(equations, finite)
        simple, singular = distinct(np.vstack([simple, y[is_simple]])), finite[~is_simple]
    return simple, singular, diverged


def _is_false(denominators: list[Sparse], y: Complex) -> Mask:
    """Which roots came only from clearing the denominators."""
    if not denominators:
        return np.zeros(len(y), dtype=bool)
    return np.abs(Sums(denominators)(y)[0]).min(axis=1) < 1e-7
