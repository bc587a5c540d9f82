"""An escape that begins or ends on a cycle. docs/cycles.md explains the method."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from crnscape.arrays import Array
from crnscape.cycles.escapes.crossing import Crossing
from crnscape.cycles.escapes.dying_out import extinctions
from crnscape.cycles.escapes.legs import Attempt
from crnscape.cycles.escapes.pushes import TooLong
from crnscape.cycles.escapes.routes import routes
from crnscape.cycles.result import Cycles
from crnscape.escapes.ends.detour import cheapest_way
from crnscape.escapes.minimisers.newton import budget_of
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Unreachable
from crnscape.escapes.refinement.meshing import divide
from crnscape.escapes.refinement.newton import Budget
from crnscape.escapes.refinement.refine import refine
from crnscape.escapes.refinement.refined import Refined, better
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.solve import solve_escape
from crnscape.escapes.verdict import judged
from crnscape.fixed_points.faces import live_system
from crnscape.fixed_points.result import FixedPoints, Pair
from crnscape.model.model import Model

ACCEPTED = 1e-6  # the relative error that counts as converged, unless the user sets a tolerance
ROUGH = 1e-4  # the tolerance at which routes are compared
MOST_ROUTES = 4
TRIAL = 0.25  # the share of the work after which no further route is begun
# A path of many turns gets up to this many times `max_elements`. An element's memory goes as the dimension squared, so
# the factor is 1 at the dimension ROOMY, and never below its inverse.
MORE_ELEMENTS, ROOMY = 4.0, 8


def cycle_escape(model: Model, points: FixedPoints, cycles: Cycles, pair: Pair, options: EscapeOptions) -> Escape:
    """The path of least action between a pair of states. A numerical failure is a status, never an exception."""
    room = np.clip((ROOMY / live_system(model).dimension) ** 2, 1 / MORE_ELEMENTS, MORE_ELEMENTS)
    roomy = replace(options, max_elements=int(room * options.max_elements))

    def to_state(goal: int) -> Escape:
        return _escape(Crossing(model, points, cycles, pair.stable, goal, roomy.max_elements), roomy)

    def to_point(q: Array) -> Escape:
        if pair.stable < len(points):
            return solve_escape(model, points[pair.stable].q, q, options)
        return to_state(next(point.id for point in points if point.q is q))

    from_points = [branch for branch in cycles.relaxations if branch.saddle < len(points)]
    return cheapest_way(to_state(pair.saddle), pair.saddle, points, from_points, to_point)


def _escape(crossing: Crossing, options: EscapeOptions) -> Escape:
    status, reason = Status.FAILED, "no path to or from the cycle was found"
    try:
        with np.errstate(all="ignore"):
            attempts = extinctions(crossing) if crossing.dying.any() else routes(crossing)
            if (refined := _least(attempts, options)) and (escape := _judged(refined, options)):
                return escape
    except Unreachable as why:
        status, reason = Status.INFINITE, str(why)
    except TooLong:
        reason = "the path winds round more often than max_elements allows, as it does next to a bifurcation of a cycle"
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        reason = f"the linear algebra broke down: {error}"
    return Escape.without_path(status, len(crossing.model.species), reason)


def _least(attempts: Iterator[Attempt], options: EscapeOptions) -> Refined | None:
    """Each route is solved roughly, while that is cheap, and the least of them fully."""
    whole, best = budget_of(options).work, None
    left = whole
    try:
        for problem, mesh in islice(attempts, MOST_ROUTES):
            budget = Budget(left / 2)
            found = refine(problem, mesh, options, ROUGH, budget)
            left = left / 2 + budget.work
            best = better(found, best, ROUGH) if found else best
            if left < (1 - TRIAL) * whole:
                break
    except TooLong:
        if best is None:
            raise
    if best is None:
        return None
    tolerance = min(options.target, ACCEPTED)
    plain = divide(best.mesh, np.ones(best.mesh.elements))
    return better(best, refine(best.problem, plain, options, tolerance, Budget(left)), tolerance)


def _judged(refined: Refined, options: EscapeOptions) -> Escape | None:
    if options.tolerance is None:
        options = replace(options, tolerance=max(options.target, ACCEPTED))
    escape = judged(refined.problem, refined.candidate(), options, prefactor=False)
    if escape is None or escape.status is not Status.CONVERGED:
        return escape
    return replace(escape, prefactor_caveat="it begins or ends on a cycle, so its time is known in the exponent only")
