"""AFGD as a minimiser: ahead of Newton's method, or by itself."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import inf, nan, sqrt
from typing import Any

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.afgd import Descent, descend
from crnscape.escapes.candidate import Candidate
from crnscape.escapes.features import mirror_images, resolution
from crnscape.escapes.filters import space_uniform_sampling
from crnscape.escapes.guess import Relaxation, first_guesses
from crnscape.escapes.lift import Trajectory, lift_curve
from crnscape.escapes.minimisers.newton import candidate_of, least
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.refined import Refined
from crnscape.escapes.verify import delta_of

JUDGE_SHARE = 0.01  # the tolerance of the solve that judges a descent, over that of the descent
RESCUE = 1e-3  # the tolerance to which AFGD goes on where Newton's method could not start from its path
NUDGE = 0.25  # how far a descent on a plane of symmetry is moved towards the judge's path
STRICTER = 0.1  # the factor on the tolerance of a descent that stopped too early


def afgd_then_newton(problem: Problem, options: EscapeOptions, relaxation: Relaxation | None) -> Candidate | None:
    """The default. AFGD finds the route, and Newton's method gains the digits."""
    guesses = first_guesses(problem, options.afgd, relaxation)
    descent = _descend(problem, guesses[0], options, None) if guesses else None
    refined = least(problem, [descent.path, *guesses] if descent else [], relaxation, options, options.target)
    if refined is None and descent:  # it was handed over too early
        descent = descent.then(_descend(problem, descent.path, options, RESCUE))
        refined = least(problem, [descent.path], None, options, options.target)
    if refined is None:
        return descended(problem, descent, None, options) if descent else None
    found = candidate_of(refined, options)
    found.record.update(_record(descent) if descent else {})
    return found


def afgd_alone(problem: Problem, options: EscapeOptions, relaxation: Relaxation | None) -> Candidate | None:
    """AFGD's own path and action. Newton's method runs only as its judge."""
    if not (guesses := first_guesses(problem, options.afgd, relaxation)):
        return None
    descent = _descend(problem, guesses[0], options, options.target)
    judge = least(problem, [descent.path, *guesses], relaxation, options, JUDGE_SHARE * options.target)
    return descended(problem, _second_descent(problem, descent, judge, options) if judge else descent, judge, options)


def descended(problem: Problem, descent: Descent, judge: Refined | None, options: EscapeOptions) -> Candidate:
    """`judge` is the minimum that Newton's method reaches from the descent. It shows how far from a minimum that is,
    which neither the history nor the mesh can show of a descent that has stalled."""
    found = from_lift(problem, descent.path, descent.error)
    excess = abs(found.action - judge.action) if judge else inf
    faults: tuple[str, ...] = ()
    if judge is None or not judge.minimum.positive:
        faults = ("the second-order check of it found no minimum",)
    elif found.action - judge.action > options.target * found.action:
        faults = (f"it is not a minimum: a path of action {judge.action:.6g} exists",)

    def sharper() -> Iterator[Candidate]:
        if judge is not None:
            yield (exact := candidate_of(judge, options))
            yield from exact.sharper()

    return replace(
        found, error=max(descent.error, excess + judge.error) if judge else found.action, faults=faults,
        gradient_residual=sqrt(excess / found.action), sharper=sharper, record=_record(descent),
    )  # fmt: skip


def from_lift(problem: Problem, path: Trajectory, error: float) -> Candidate:
    """A lifted curve, with its momenta moved from the middles of the segments to the points."""
    inner = (path.p[1:] * path.dt[:-1, None] + path.p[:-1] * path.dt[1:, None]) / (path.dt[1:] + path.dt[:-1])[:, None]
    last = problem.last.final_momentum(path.p[-1:])
    p, weights = np.concatenate([np.zeros_like(last), inner, last]), np.convolve(path.dt, [0.5, 0.5])
    nep = np.concatenate([[0], np.cumsum((path.p * np.diff(path.x, axis=0)).sum(axis=1))])
    residual = float(weights @ np.abs(problem.system.derivatives(path.x, p).H) / path.action)
    return Candidate(path.action, error, path.t, path.x, p, nep, weights, hamiltonian_residual=residual)


def _record(descent: Descent) -> dict[str, Any]:
    return {"afgd_action": descent.path.action, "afgd_iterations": len(descent.history) - 1, "history": descent.history}


def _second_descent(problem: Problem, descent: Descent, judge: Refined, options: EscapeOptions) -> Descent:
    """AFGD once more, where it stopped too high: nudged off a plane of symmetry if it is on one, or else stricter."""
    system, path = problem.system, descent.path

    def images(x: Array) -> int:
        return mirror_images(system.model, system.amounts(x), resolution(options.target))

    if abs(path.action - judge.action) <= options.target * judge.action / 2:
        return descent
    if images(judge.route.x) > images(path.x):
        here, there = (space_uniform_sampling(system, x, options.afgd.points) for x in (path.x, judge.route.x))
        nudged = lift_curve(system, here + NUDGE * (there - here), smooth=options.afgd.smooth_momenta)
        return descent.then(_descend(problem, nudged, options, options.target)) if nudged.possible else descent
    if descent.error < options.target * path.action:
        return descent.then(_descend(problem, path, options, STRICTER * options.target))
    return descent


def _descend(problem: Problem, path: Trajectory, options: EscapeOptions, tolerance: float | None) -> Descent:
    wanted = tolerance is not None or options.afgd.delta_every
    delta = partial(delta_of, problem, samples=1) if wanted else lambda _: nan
    return descend(problem.system, path, options.afgd, tolerance, delta)
