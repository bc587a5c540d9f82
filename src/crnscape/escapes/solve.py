"""One escape, from its two ends to a verified result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.guess import Relaxation
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem, Unreachable
from crnscape.escapes.reporters import reporters, with_reporters
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.search import from_neighbour, least_action
from crnscape.model.model import Model


def solve_escape(
    model: Model,
    start: Array,
    end: Array,
    options: EscapeOptions = EscapeOptions(),  # noqa: B008, as it is frozen
    relaxation: Relaxation | None = None,
    *,
    prefactor: bool = True,
    guess: Escape | None = None,
) -> Escape:
    """The path of least action from the fixed point `start` to any point `end`, both exact.

    `relaxation` is (t, q) from `end` down to `start`, and is traced here if it is not given. A numerical failure is
    a status, never an exception. `guess` is an earlier escape, at nearby parameters or with a nearby end. The solve
    then starts from its route, and from scratch only if that does not converge.
    """
    species = len(model.species)
    if np.allclose(start, end, rtol=1e-10, atol=0):  # the same root, to its precision
        return Escape(
            Status.CONVERGED, 0.0, 0.0, np.zeros(1), start[None], np.zeros((1, species)), np.zeros(1), np.zeros(1)
        )
    if guess is not None and options.refine:
        warm = _solve(model, start, end, lambda problem: from_neighbour(problem, guess, options, prefactor))
        if warm.status in (Status.CONVERGED, Status.INDIRECT, Status.INFINITE):
            return warm
    if relaxation is None and options.afgd.guess in ("auto", "relaxation"):
        from crnscape.fixed_points.flow.relax import relax_to  # slow to import, and the workflow brings its own

        relaxation = relax_to(model, end, start)
    return _solve(model, start, end, lambda problem: least_action(problem, options, relaxation, prefactor))


def _solve(model: Model, start: Array, end: Array, search: Callable[[Problem], Escape]) -> Escape:
    species = len(model.species)
    try:
        with np.errstate(all="ignore"):
            whole = Problem.between(model, start, end)
            followers = reporters(model, end) if whole.end_is_fixed else np.zeros(species, dtype=bool)
            if followers.any() and (start != end)[~followers].any():
                core = search(Problem.between(model, start, end, followers))
                if len(core.t) and (complete := with_reporters(model, core, followers, end)):
                    return complete
            escape = search(whole)
    except Unreachable as reason:
        return Escape.without_path(Status.INFINITE, species, str(reason))
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        return Escape.without_path(Status.FAILED, species, f"the linear algebra broke down: {error}")
    if len(escape.t):
        escape = replace(escape, q=np.concatenate([[start], escape.q[1:-1], [end]]))
    return escape
