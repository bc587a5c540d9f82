"""Newton's method from the best first guess, and from the others too if its minimum is in doubt."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from math import inf

import numpy as np

from crnscape.escapes.candidate import Candidate, Route
from crnscape.escapes.elements.mesh import Mesh
from crnscape.escapes.elements.newton import Budget, Newton
from crnscape.escapes.features import shortcut
from crnscape.escapes.guess import Relaxation, first_guesses, reversed_relaxation
from crnscape.escapes.lift import Trajectory
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.meshing import first_mesh
from crnscape.escapes.refinement.refine import LEFT_TO_GAIN, refine, resumed
from crnscape.escapes.refinement.refined import Refined, better

# A minimum that is this many times cheaper than its route, or took this many Newton steps, was found far from it.
# Which minimum that was is then a matter of luck, so other routes are tried as well.
FAR_RATIO, FAR_STEPS = 1.5, 30

MOST_ROUTES = 4
AGREED = 1e-3  # two routes confirm each other if they agree within their errors, and those are below this share
# The mesh of a looser solve is too coarse to draw, or to test the second variation on.
LOOSEST = 1e-6
# The bound on a minimiser, in the kernel's units of work for each of `max_newton_steps`. A core does 2e9 a second.
WORK_PER_STEP = 3e7
ALL_FORMS = 1.25  # the bound on all the forms in which one escape is tried, over that on each
TRIAL = 1 / 12  # the share of the bounds that each route is tried with. Only the best gets more.
SHARPER = 1e-2, 1e-4  # factors on the tolerance, for a prefactor that needs a finer mesh


def newton(problem: Problem, options: EscapeOptions, relaxation: Relaxation | None) -> Candidate | None:
    """The minimiser that starts from the first guesses as they are."""
    guesses = first_guesses(problem, options.afgd, relaxation)
    refined = least(problem, guesses, relaxation, options, options.target)
    return candidate_of(refined, options) if refined else None


def candidate_of(refined: Refined, options: EscapeOptions) -> Candidate:
    return refined.candidate(partial(_sharper, refined, options))


def budget_of(options: EscapeOptions, share: float = 1.0) -> Budget:
    return Budget(share * WORK_PER_STEP * options.max_newton_steps)


def least(
    problem: Problem, paths: list[Trajectory], relaxation: Relaxation | None, options: EscapeOptions, tolerance: float
) -> Refined | None:
    """The least of the minima that are reached from these lifted curves, of which the first is the most promising."""
    tolerance, best, confirmed = min(tolerance, LOOSEST), None, False
    whole = problem.budget.part(budget_of(options).work)
    meshes = islice(_first_meshes(problem, paths, relaxation), MOST_ROUTES)
    if spiral := problem.last.spiral(problem.first, options.max_elements):
        meshes = islice(chain([spiral], meshes), 2)  # one smooth route shows whether the turns are needless
    for mesh in meshes:
        budget = whole.part(budget_of(options, TRIAL).work)
        if found := refine(problem, mesh, options, tolerance, budget):
            far = found.steps > FAR_STEPS or (paths[0].action if paths else inf) > FAR_RATIO * found.action
            if far and (direct := _without_loop(found)):
                found = better(found, refine(problem, direct, options, tolerance, budget), tolerance)
            if best is not None:
                confirmed = abs(found.action - best.action) <= found.error + best.error < AGREED * best.action
            best = better(found, best, tolerance)
        if whole.work <= 0 or found and best and (confirmed or best.meets(tolerance) and not far):
            break
    if best is None or best.meets(tolerance):
        return best
    best = better(best, resumed(best, options, tolerance, whole), tolerance)
    problem.budget.is_cut_short |= whole.work <= 0 or best.steps >= options.max_newton_steps
    # So slow a descent may have far more left than its next step shows.
    late_gain = LEFT_TO_GAIN * abs(best.actions[best.steps * 7 // 8] - best.action)
    return best if best.meets(tolerance) else replace(best, error=max(best.error, late_gain))


def _first_meshes(problem: Problem, paths: list[Trajectory], relaxation: Relaxation | None) -> Iterator[Mesh]:
    def usual() -> Iterator[Route]:
        yield from (Route(path.t, path.x) for path in paths[:1])
        # In its own time, the relaxation keeps to a stiff model's slow manifold, which even segments cut across.
        if relaxation is not None:
            yield reversed_relaxation(problem, *relaxation)
        yield from (Route(path.t, path.x) for path in paths[1:])

    if own := [first_mesh(problem, *route) for route in problem.last.routes(problem.first.inner)]:
        evaluate = Newton(problem.system, problem.last.condition, Budget()).evaluate
        yield min(own, key=lambda mesh: evaluate(mesh).action)
    yield from (first_mesh(problem, *route) for route in usual())


def _without_loop(found: Refined) -> Mesh | None:
    """The path cut short where it first passes its end, if the loop that follows looks needless."""
    t, x = found.route
    if not (index := shortcut(found.problem, x, found.nep)):
        return None
    times = np.append(t[: index + 1], 2 * t[index] - t[index - 1])
    return first_mesh(found.problem, times, np.vstack([x[: index + 1], found.problem.end]))


def _sharper(refined: Refined, options: EscapeOptions) -> Iterable[Candidate]:
    budget, tolerance = budget_of(options, TRIAL), min(options.target, LOOSEST)
    for factor in SHARPER:
        refined = resumed(refined, options, factor * min(tolerance, 1e-8), budget)
        yield refined.candidate()
    # The Hessians of a prefactor also move where the path rests, and there the action asks for no finer mesh.
    yield resumed(refined, options, min(tolerance, 1e-8), budget_of(options, TRIAL), pieces=2).candidate()
