"""All the fixed points of a model, with a statement of how far the list can be trusted."""

from functools import partial
from itertools import islice

import numpy as np

from crnscape.arrays import Mask
from crnscape.errors import InputError
from crnscape.fixed_points.classify import index_sum
from crnscape.fixed_points.faces import faces, live_system
from crnscape.fixed_points.homotopy import bertini_solver, phcpy_solver
from crnscape.fixed_points.homotopy import tracking as homotopy
from crnscape.fixed_points.homotopy.equations import face_polynomials
from crnscape.fixed_points.homotopy.polynomials import Polynomials
from crnscape.fixed_points.homotopy.rational import NoPolynomials
from crnscape.fixed_points.newton.balance import Balance
from crnscape.fixed_points.newton.roots import Roots
from crnscape.fixed_points.newton.search import search
from crnscape.fixed_points.result import FixedPoints, PathAccount
from crnscape.model.model import Model

SOLVERS = ("auto", "phcpy", "bertini", "search")
AUTO_EFFORT = 200_000  # some twenty seconds of homotopy, beyond which "auto" searches instead
MAX_PATHS = 100_000  # for a solver that is asked for by name
MAX_FACES = 1024


def find_fixed_points(model: Model, solver: str = "auto", seed: int = 0, threads: int = 1) -> FixedPoints:
    """The real, non-negative roots of the rate equations, in the class of the model's initial values."""
    if solver not in SOLVERS:
        raise InputError(f"unknown solver {solver!r}: choose one of {', '.join(SOLVERS)}")
    if solver == "phcpy" and not phcpy_solver.interpreter():
        raise InputError(
            "phcpy was not found. Install it (Debian: apt-get install python3-phcpy), or use --solver bertini"
        )
    system, random = live_system(model), np.random.default_rng(seed)
    roots = Roots(Balance.of(system))
    present = list(islice(faces(system), MAX_FACES + 1))
    if len(present) > MAX_FACES:
        raise InputError(
            f"more than {MAX_FACES} sets of species can die out together, and each has fixed points of its own. "
            "Give the species that should persist an inflow, or keep some constant with --hold"
        )

    account = PathAccount()
    try:
        problems = _polynomials(roots.balance, present, solver)
    except NoPolynomials as reason:
        solver, doubts = "search", _search(roots, present, random, str(reason))
    else:
        if solver == "auto":
            solver = "phcpy" if phcpy_solver.interpreter() else "bertini"
        track = partial((phcpy_solver if solver == "phcpy" else bertini_solver).solve, threads=threads)
        account, doubts = _track(roots, problems, track, random)
    if roots.continuum is not None:
        place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(model.species, roots.continuum, strict=True))
        doubts.append(f"There is a continuum of fixed points, through {place}. Only isolated points are listed.")
    constant = [name for name, moves in zip(model.species, roots.balance.moving, strict=True) if not moves]
    notes = (
        [f"No reaction that can fire changes {', '.join(constant)}, so the initial value is kept."] if constant else []
    )
    return FixedPoints(tuple(roots.fixed_points()), solver, not doubts, account, tuple(doubts + notes), tuple(present))


def _polynomials(balance: Balance, present: list[Mask], solver: str) -> list[list[Polynomials]]:
    """For each face that may have a root: the quickest form of its equations, and any other that is affordable."""
    if solver == "search":
        raise NoPolynomials("it was asked for")
    found = [forms for face in present if (forms := face_polynomials(balance, face))]
    problems = [forms[:1] + [form for form in forms[1:] if form.effort <= AUTO_EFFORT / 4] for forms in found]
    square = [forms[0] for forms in problems if forms[0].is_square]
    paths = sum(problem.paths for problem in square)
    if solver == "auto" and sum(problem.effort for problem in square) > AUTO_EFFORT:
        raise NoPolynomials(f"homotopy would need {paths:,} paths")
    if paths > MAX_PATHS:
        raise InputError(f"homotopy would need {paths:,} paths, and the limit is {MAX_PATHS:,}. Use --solver search")
    return problems


def _track(
    roots: Roots, problems: list[list[Polynomials]], track: homotopy.Solver, random: np.random.Generator
) -> tuple[PathAccount, list[str]]:
    accounts, has_missed, is_undecided = [PathAccount()], False, False
    for forms in problems:
        if (problem := forms[0]).is_square and problem.equations:
            verdict = homotopy.solve(roots, forms, track, random)
            accounts.append(verdict.account)
            has_missed |= not verdict.is_confirmed
        else:
            search(roots, problem.present, random, patience=2)
            is_undecided |= not problem.is_square
    account = PathAccount(*map(sum, zip(*accounts, strict=True)))
    if account.regular < sum(account) and _index_sum(roots) not in (1, None):
        known = len(roots.q)
        search(roots, problems[0][0].present, random, patience=8)
        has_missed |= len(roots.q) > known
    doubts = []
    if account.lost:
        doubts.append(f"Homotopy lost {account.lost} of its {sum(account)} paths, so a fixed point may be missing.")
    if has_missed:
        doubts.append("Homotopy and the search that checks it disagree on a root, so the list is not proven complete.")
    if is_undecided and roots.continuum is None:
        doubts.append("The rate equations are not independent, so there may be a continuum of fixed points.")
    return account, doubts


def _search(roots: Roots, present: list[Mask], random: np.random.Generator, reason: str) -> list[str]:
    """Searches again, and for longer, if the indices show that a point may be missing."""
    doubts = [f"The fixed points come from a search, because {reason}. The list is not proven complete."]
    for patience in (4, 16):
        for face in present:  # the interior comes first, and there can be hundreds of other faces
            search(roots, face, random, patience if face is present[0] else patience // 4)
        total = _index_sum(roots)
        if total in (1, None):
            return doubts
    return [*doubts, f"Their indices add up to {total} and not 1: a point is missing, or the flow is not bounded."]


def _index_sum(roots: Roots) -> int | None:
    return index_sum(roots.balance.system, roots.fixed_points())
