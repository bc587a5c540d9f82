"""Homotopy on every face: which solver runs, whether it can be afforded, and what it leaves in doubt."""

from functools import partial
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Mask
from crnscape.errors import InputError
from crnscape.fixed_points.budget import BILLION, Budget
from crnscape.fixed_points.classify import index_sum
from crnscape.fixed_points.homotopy import bertini_solver, phcpy_solver, tracking
from crnscape.fixed_points.homotopy.equations import face_polynomials
from crnscape.fixed_points.homotopy.polynomials import Polynomials
from crnscape.fixed_points.homotopy.rational import NoPolynomials, within
from crnscape.fixed_points.newton.balance import Balance
from crnscape.fixed_points.newton.roots import Roots
from crnscape.fixed_points.newton.search import search
from crnscape.fixed_points.result import Complex, PathAccount
from crnscape.progress import progress

AUTO_EFFORT = 200_000  # some twenty seconds of homotopy, beyond which "auto" searches instead
MAX_PATHS = 100_000  # for a solver that is asked for by name
ALGEBRA_BUDGET = 2 * BILLION  # and ten times as much for a solver that is asked for by name

INSTALLING = {"phcpy": "Debian: apt-get install python3-phcpy", "bertini": "pip install bertini2"}


class Tracked(NamedTuple):
    solver: str
    account: PathAccount
    doubts: list[str]
    complex_roots: tuple[Complex, ...]  # for each face


def require(solver: str) -> None:
    """Refuses a homotopy solver that is named but not installed."""
    if solver in INSTALLING and not _is_installed(solver):
        package = "bertini2" if solver == "bertini" else solver
        raise InputError(f"{package} was not found. Install it ({INSTALLING[solver]}), or use --solver auto")


def solve_faces(roots: Roots, faces: list[Mask], solver: str, random: np.random.Generator, threads: int) -> Tracked:
    """Adds the roots on all the faces, or raises NoPolynomials with the reason why homotopy cannot."""
    problems = _polynomials(roots.balance, faces, solver)
    if solver == "auto":
        solver = _installed()
    track = partial((phcpy_solver if solver == "phcpy" else bertini_solver).solve, threads=threads)
    accounts, has_missed, is_undecided = [PathAccount()], False, False
    for forms in progress(problems, "Homotopy on each face"):
        if not forms:
            continue
        if (problem := forms[0]).is_square and problem.equations:
            verdict = tracking.solve(roots, forms, track, random)
            accounts.append(verdict.account)
            has_missed |= not verdict.is_confirmed
        elif problem.is_square or roots.continuum is None:
            search(roots, problem.present, random, 2, Budget())
            is_undecided |= not problem.is_square
    account = PathAccount(*map(sum, zip(*accounts, strict=True)))
    if account.regular < sum(account) and index_sum(roots.balance.system, roots.fixed_points()) not in (1, None):
        known = len(roots.q)
        search(roots, next(forms[0].present for forms in problems if forms), random, 8, Budget())
        has_missed |= len(roots.q) > known
    doubts = []
    if account.lost:
        doubts.append(f"Homotopy lost {account.lost} of its {sum(account)} paths, so a fixed point may be missing.")
    if has_missed:
        doubts.append("Homotopy and the search that checks it disagree on a root, so the list is not proven complete.")
    if is_undecided:
        doubts.append("The rate equations are not independent, so there may be a continuum of fixed points.")
    return Tracked(solver, account, doubts, ())


def _is_installed(solver: str) -> bool:
    return bool(phcpy_solver.interpreter()) if solver == "phcpy" else bertini_solver.is_installed()


def _installed() -> str:
    for solver in INSTALLING:
        if _is_installed(solver):
            return solver
    ways = " or ".join(INSTALLING.values())
    raise NoPolynomials(f"neither phcpy nor bertini2 is installed ({ways}), and only they can show that none is missed")


def _polynomials(balance: Balance, faces: list[Mask], solver: str) -> list[list[Polynomials]]:
    """For each face: the quickest form of its equations, and any other that is affordable. None if it has no root."""
    problems, paths, effort = [], 0, 0
    with within(Budget(ALGEBRA_BUDGET * (1 if solver == "auto" else 10))):
        for face in faces:
            forms = face_polynomials(balance, face)
            problems.append(forms[:1] + [form for form in forms[1:] if form.effort <= AUTO_EFFORT / 4])
            if forms and forms[0].is_square:
                paths, effort = paths + forms[0].paths, effort + forms[0].effort
            if solver == "auto" and effort > AUTO_EFFORT:
                raise NoPolynomials(f"homotopy would need {paths:,} paths or more")
    if paths > MAX_PATHS:
        raise InputError(f"homotopy would need {paths:,} paths, and the limit is {MAX_PATHS:,}. Use --solver search")
    return problems
