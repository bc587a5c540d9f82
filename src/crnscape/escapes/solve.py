"""One escape, from its two ends to a verified result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.elements.newton import Budget
from crnscape.escapes.ends.free import FreePoint
from crnscape.escapes.guess import Relaxation, traced_relaxation
from crnscape.escapes.minimisers import Minimiser
from crnscape.escapes.minimisers.descent import afgd_alone, afgd_then_newton
from crnscape.escapes.minimisers.neighbour import from_neighbour
from crnscape.escapes.minimisers.newton import ALL_FORMS, budget_of
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem, Unreachable
from crnscape.escapes.reporters import reporters, with_reporters
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verdict import judged
from crnscape.model.model import Model

SAME_ROOT = 1e-10  # relative: the precision of a polished root


def solve_escape(
    model: Model,
    start: Array,
    end: Array,
    options: EscapeOptions = EscapeOptions(),  # noqa: B008, as it is frozen
    relaxation: Relaxation | None = None,
    *,
    prefactor: bool = True,
    guess: Escape | None = None,
    minimiser: Minimiser | None = None,
) -> Escape:
    """The path of least action from the fixed point `start` to any point `end`, both exact.

    `relaxation` is (t, q) from `end` down to `start`, and is traced here if it is not given. A numerical failure is
    a status, never an exception. `guess` is an earlier escape, at nearby parameters or with a nearby end. The solve
    then starts from its route, and from scratch only if that does not converge. `minimiser` replaces the one that
    the options call for.
    """
    species = len(model.species)
    if (np.abs(start - end) <= SAME_ROOT * end).all():
        return Escape(
            Status.CONVERGED, 0.0, 0.0, np.zeros(1), start[None], np.zeros((1, species)), np.zeros(1), np.zeros(1)
        )
    budget, warm = budget_of(options, ALL_FORMS), None
    if guess is not None and options.refine:
        search = partial(_found, partial(from_neighbour, guess), options, None, prefactor)
        if (warm := _solve(model, start, end, budget, search)).status in (Status.CONVERGED, Status.INFINITE):
            return warm
    minimiser = minimiser or (afgd_then_newton if options.refine else afgd_alone)
    cold = _solve(model, start, end, budget, partial(_from_scratch, minimiser, options, relaxation, prefactor))
    # A path that rests at a fixed point on its way stays there, even where cutting the corner has become cheaper.
    if warm is None or warm.status is not Status.INDIRECT:
        return cold
    return cold if cold.action + cold.action_error < warm.action + warm.action_error else warm


def _from_scratch(
    minimiser: Minimiser, options: EscapeOptions, relaxation: Relaxation | None, prefactor: bool, problem: Problem
) -> Escape:
    if relaxation is None and options.afgd.guess in ("auto", "relaxation"):
        relaxation = traced_relaxation(problem)
    return _found(minimiser, options, relaxation, prefactor, problem)


def _found(
    minimiser: Minimiser, options: EscapeOptions, relaxation: Relaxation | None, prefactor: bool, problem: Problem
) -> Escape:
    """What the minimiser finds, judged. If that does not lead to the end, the end may have a stricter form."""
    found = minimiser(problem, options, relaxation)
    if found and (escape := judged(problem, found, options, prefactor)):
        # A path can be as good as its action needs, and still too rough for the equations of motion.
        is_accurate = found.error <= options.target * found.action and not problem.budget.is_cut_short
        if options.refine and is_accurate and escape.status is Status.UNCONVERGED:
            for finer in islice(found.sharper(), 1):
                second = judged(problem, replace(finer, record=found.record | finer.record), options, prefactor)
                if second and second.status is not Status.UNCONVERGED:
                    return second
        return escape
    if stricter := problem.last.fallback():
        return _found(minimiser, options, relaxation, prefactor, replace(problem, last=stricter))
    reason = "no first guess has a finite action: each needs a reaction that cannot occur, or meets a negative rate"
    return Escape.without_path(Status.FAILED, len(problem.system.offset), reason)


def _solve(model: Model, start: Array, end: Array, budget: Budget, search: Callable[[Problem], Escape]) -> Escape:
    species = len(model.species)
    try:
        with np.errstate(all="ignore"):
            whole = replace(Problem.between(model, start, end), budget=budget)
            followers = (
                reporters(model, end) if not isinstance(whole.last, FreePoint) else np.zeros(species, dtype=bool)
            )
            if followers.any() and (start != end)[~followers].any():
                core = search(replace(Problem.between(model, start, end, followers), budget=budget))
                if len(core.t) and (complete := with_reporters(model, core, followers, end)):
                    return complete
            escape = search(whole)
    except Unreachable as reason:
        return Escape.without_path(Status.INFINITE, species, str(reason))
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        return Escape.without_path(Status.FAILED, species, f"the linear algebra broke down: {error}")
    if len(escape.t):
        escape.q[0], escape.q[-1] = start, end  # exactly, and not as the conservation laws give them back
    return escape
