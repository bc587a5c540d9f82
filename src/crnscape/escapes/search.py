"""The search for the least action: AFGD from the best first guess, then refinement, and other routes if in doubt."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import inf, nan

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.afgd import Descent, descend
from crnscape.escapes.ends.cliffs import refine_past_cliffs
from crnscape.escapes.ends.extinction import crash_then_relax
from crnscape.escapes.features import mirror_images, shortcut
from crnscape.escapes.filters import space_uniform_sampling
from crnscape.escapes.guess import Relaxation, first_guesses, reversed_relaxation
from crnscape.escapes.lift import Trajectory, lift_curve
from crnscape.escapes.neighbour import carried_over
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.meshing import first_mesh
from crnscape.escapes.refinement.refine import CREEP, Refined, better, refine, resumed
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verdict import descended_escape, refined_escape, resolution
from crnscape.escapes.verify import delta_of
from crnscape.model.system import System

Route = tuple[Array, Array]  # t and x

# A minimum that is this many times cheaper than its route, or took this many Newton steps, was found far from it.
# Which minimum that was is then a matter of luck, so the other routes are tried as well.
FAR_RATIO, FAR_STEPS = 1.5, 30
# A looser solve saves next to nothing, and its mesh is too coarse to draw or to test the second variation on.
LOOSEST = 1e-6
# The elements, and the Newton steps, that each route is tried with. Only the best gets more, as dozens of turns need.
TRIAL = 600


def least_action(problem: Problem, options: EscapeOptions, relaxation: Relaxation | None, prefactor: bool) -> Escape:
    guesses = first_guesses(problem, options.afgd, relaxation)
    goal = None if options.refine else options.target
    descent = _descend(problem, guesses[0], options, goal) if guesses else None

    def routes() -> Iterator[Route]:
        if descent:
            yield descent.path.t, descent.path.x
        if problem.extinction and (route := crash_then_relax(problem, options.afgd)):
            yield route
        # In its own time, the relaxation keeps to a stiff model's slow manifold, which even segments cut across.
        if relaxation is not None:
            yield reversed_relaxation(problem, *relaxation)
        yield from ((path.t, path.x) for path in guesses)

    # Without refinement the second-order solve is only the judge of AFGD's path, and must be the more accurate.
    tolerance = min(options.target if options.refine else options.target / 100, LOOSEST)
    refined = _best_minimum(problem, routes(), options, tolerance, descent.path.action if descent else inf)
    if refined is not None and options.refine:
        return refined_escape(refined, descent, options, prefactor)
    if descent is not None:
        if refined is not None and not options.refine:
            descent = _second_descent(problem, descent, refined, options)
        return descended_escape(problem, descent, refined, options, prefactor)
    reason = "no first guess has a finite action: each needs a reaction that cannot occur, or meets a negative rate"
    return Escape.without_path(Status.FAILED, len(problem.system.offset), reason)


def from_neighbour(problem: Problem, guess: Escape, options: EscapeOptions, prefactor: bool) -> Escape:
    route = carried_over(problem, guess)
    brief = replace(options, max_newton_steps=min(options.max_newton_steps, 2 * FAR_STEPS))
    refined = route and refine_past_cliffs(problem, first_mesh(problem, *route), brief, min(options.target, LOOSEST))
    if not refined:
        return Escape.without_path(Status.FAILED, len(problem.system.offset), "the guess is of no use")
    return refined_escape(refined, None, options, prefactor)


def _best_minimum(
    problem: Problem, routes: Iterator[Route], options: EscapeOptions, tolerance: float, first_action: float
) -> Refined | None:
    best, confirmed = None, False
    full, options = (
        options,
        replace(
            options,
            max_elements=min(options.max_elements, TRIAL),
            max_newton_steps=min(options.max_newton_steps, TRIAL),
        ),
    )
    for attempt, route in enumerate(routes):
        found = refine_past_cliffs(problem, first_mesh(problem, *route), options, tolerance)
        if found is None:
            continue
        far = found.steps > FAR_STEPS or first_action > FAR_RATIO * found.action
        if far and (index := shortcut(problem, found.route[1], found.nep)):
            t, x = found.route
            direct = np.append(t[: index + 1], 2 * t[index] - t[index - 1]), np.vstack([x[: index + 1], problem.end])
            found = better(found, refine(problem, first_mesh(problem, *direct), options, tolerance), tolerance)
        if best is not None:
            confirmed = abs(found.action - best.action) <= found.error + best.error < 1e-3 * best.action
        best = better(found, best, tolerance)
        if confirmed or best.meets(tolerance) and not far or attempt == 3:
            break
    if best is None or best.meets(tolerance) or max(best.steps, best.mesh.elements) < TRIAL:
        return best
    if full != options:
        best = better(best, resumed(best, full, tolerance, refine_past_cliffs), tolerance)
    # So slow a descent may have far more left than its next step shows.
    late_gain = CREEP * abs(best.actions[len(best.actions) * 7 // 8] - best.action)
    return best if best.meets(tolerance) else replace(best, error=max(best.error, late_gain))


def _second_descent(problem: Problem, descent: Descent, refined: Refined, options: EscapeOptions) -> Descent:
    """AFGD once more, where it stopped too high: nudged off a plane of symmetry if it is on one, or else stricter."""
    system, path = problem.system, descent.path
    if abs(path.action - refined.action) <= options.target * refined.action / 2:
        return descent
    if _images(system, refined.route[1], options) > _images(system, path.x, options):
        here, there = (space_uniform_sampling(system, x, options.afgd.points) for x in (path.x, refined.route[1]))
        nudged = lift_curve(system, here + (there - here) / 4, smooth=options.afgd.smooth_momenta)
        return descent.then(_descend(problem, nudged, options, options.target)) if nudged.possible else descent
    if descent.error < options.target * path.action:
        return descent.then(_descend(problem, path, options, options.target / 10))
    return descent


def _descend(problem: Problem, path: Trajectory, options: EscapeOptions, tolerance: float | None) -> Descent:
    wanted = tolerance is not None or options.afgd.delta_every
    delta = partial(delta_of, problem, samples=1) if wanted else lambda _: nan
    return descend(problem.system, path, options.afgd, tolerance, delta)


def _images(system: System, x: Array, options: EscapeOptions) -> int:
    return mirror_images(system.model, system.amounts(x), resolution(options.target))
