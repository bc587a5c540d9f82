"""The search for the least action: first guesses, AFGD, refinement, and the verdict on what they found."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf, sqrt

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes import afgd, guess
from crnscape.escapes.features import breaks_symmetry, stopover
from crnscape.escapes.filters import space_uniform_sampling
from crnscape.escapes.lift import Trajectory, lift_curve
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refine import Refined, first_mesh, refine
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verify import best_trajectory

Relaxation = tuple[Array, Array]


def first_guesses(problem: Problem, options: EscapeOptions, relaxation: Relaxation | None) -> list[Trajectory]:
    """The lifted first guesses that can be taken at all, the cheapest first."""
    kind, points = options.afgd.guess, options.afgd.points
    curves = guess.spirals(problem) if kind in ("auto", "spiral") else []
    if relaxation is not None and kind in ("auto", "relaxation"):
        curves.append(guess.reversed_relaxation(problem, *relaxation)[1])
    if kind in ("auto", "straight") or not curves:
        curves.append(guess.straight(problem, points))
    even = (space_uniform_sampling(problem.system, x, points) for x in curves)
    lifted = (lift_curve(problem.system, x, smooth=options.afgd.smooth_momenta) for x in even)
    return sorted((path for path in lifted if path.action < inf), key=lambda path: path.action)


def least_action(problem: Problem, options: EscapeOptions, relaxation: Relaxation | None) -> Escape:
    guesses = first_guesses(problem, options, relaxation)
    descent = None
    if guesses:
        goal = None if options.refine else options.target
        descent = afgd.descend(problem.system, guesses[0], options.afgd, goal, lambda path: _delta(problem, path))

    def routes() -> Iterator[tuple[Array, Array]]:
        if descent:
            yield descent.path.t, descent.path.x
        if relaxation is not None:
            yield guess.reversed_relaxation(problem, *relaxation)
        yield from ((path.t, path.x) for path in guesses[1:])

    best = None
    for t, x in routes():
        found = refine(problem, first_mesh(problem, t, x), options, options.target)
        if found and (best is None or found.action < best.action + best.error):
            best = found
        if best and best.minimum.positive and best.error <= options.target * best.action:
            break
    if best is None:
        return Escape.without_path(Status.FAILED, len(problem.system.offset), "no first guess has a finite action")
    escape = _refined_escape(problem, best, options)
    if descent:
        escape = replace(escape, afgd_action=descent.path.action, afgd_iterations=len(descent.history) - 1, history=descent.history)
    return escape


def _delta(problem: Problem, path: Trajectory) -> float:
    return best_trajectory(problem, path.t[:-1] + path.dt / 2, (path.x[1:] + path.x[:-1]) / 2, path.p)[0]


def _refined_escape(problem: Problem, refined: Refined, options: EscapeOptions) -> Escape:
    system, point = problem.system, refined.minimum.point
    mesh = point.mesh
    t, x, _ = mesh.sample(mesh.basis.nodes)
    gains = point.terms[:, 0].reshape(mesh.elements, -1)
    nep = (np.cumsum(gains.sum(axis=1)) - gains.sum(axis=1))[:, None] + gains @ mesh.basis.running_sum.T
    t, x = np.concatenate([[0], t, [mesh.durations.sum()]]), np.concatenate([[problem.start], x, [problem.end]])
    p = np.concatenate([0 * point.p[:1], point.p, point.p[-1:]])
    ok = refined.minimum.positive and refined.error <= options.target * refined.action
    return Escape(
        Status.CONVERGED if ok else Status.UNCONVERGED, refined.action, refined.error, t, system.amounts(x), system.momenta(p),
        np.concatenate([[0], nep.ravel(), [refined.action]]), np.concatenate([[0], np.outer(mesh.durations, mesh.basis.weights).ravel(), [0]]),
        delta=best_trajectory(problem, t, x, p)[0], extinction=bool(problem.dying.any() and problem.end_is_fixed),
    )
