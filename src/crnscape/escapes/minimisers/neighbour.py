"""An earlier escape as the first guess of a later one, at nearby parameters or with a nearby end."""

from dataclasses import replace
from functools import cache

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.candidate import Candidate
from crnscape.escapes.elements.mesh import DEGREE, RICHER, Mesh, basis_of
from crnscape.escapes.guess import Relaxation
from crnscape.escapes.minimisers.newton import FAR_STEPS, LOOSEST, TRIAL, budget_of, candidate_of
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.meshing import first_mesh
from crnscape.escapes.refinement.refine import refine
from crnscape.escapes.result import Escape

# The earlier mesh is kept while neither end moves by more than this share of the path's extent, in ln x.
NEARBY = 0.2
MOST_STEPS = 2 * FAR_STEPS  # a guess that needs more was not near


def from_neighbour(guess: Escape, problem: Problem, options: EscapeOptions, _: Relaxation | None) -> Candidate | None:
    """With its first argument given, a minimiser: Newton's method from that escape alone."""
    if (mesh := _carried_over(problem, guess)) is None:
        return None
    brief = replace(options, max_newton_steps=min(options.max_newton_steps, MOST_STEPS))
    refined = refine(problem, mesh, brief, min(options.target, LOOSEST), budget_of(options, TRIAL), near=guess.action)
    return candidate_of(refined, options) if refined else None


def _carried_over(problem: Problem, guess: Escape) -> Mesh | None:
    """The earlier path, stretched to join the new ends. None if it is of no use there."""
    if len(guess.t) < 4 or guess.q.shape[1] != len(problem.system.offset) or not 0 < guess.action < np.inf:
        return None
    x = problem.system.coordinates(guess.q)
    old, new = x[[0, -1]], np.array([problem.start, problem.end])
    if ((old > 0) != (new > 0)).any():
        return None
    shift = np.log(np.divide(new, old, out=np.ones_like(new), where=new > 0))
    rows = guess.summit % len(x) + 1 if guess.summit >= 0 else np.flatnonzero(guess.weights)[-1] + 2
    x = x[:rows] * np.exp(shift[0] + (guess.nep[:rows, None] / guess.action) * (shift[1] - shift[0]))
    durations = _durations(guess.weights[1 : rows - 1])
    if durations is not None and x[1:-1].min() > 0:
        u = problem.chart.u(x[1:-1])
        if np.abs(shift).max() <= NEARBY * np.abs(u).max():
            coefficients = _from_nodes() @ u.reshape(len(durations), RICHER + 2, -1)
            last = problem.chart.u(problem.last.inner)
            coefficients[0, 0], coefficients[-1, -1] = (
                problem.chart.u(problem.first.inner),
                np.where(problem.last.condition.free, coefficients[-1, -1], last),
            )
            return Mesh.of(problem.chart, coefficients, durations)
    return first_mesh(problem, guess.t[:rows], x)


def _durations(weights: Array) -> Array | None:
    """Those of the elements, if these are the weights of a refined path. Its mesh can then be read off its points."""
    if not len(weights) or len(weights) % (RICHER + 2):
        return None
    durations = weights.reshape(-1, RICHER + 2) / basis_of(RICHER).weights
    same = np.abs(durations - durations[:, :1]) < 1e-6 * durations
    return durations[:, 0] if same.all() else None


@cache
def _from_nodes() -> Array:
    """From u at the nodes of the richer degree to the coefficients of the lower: the last bubbles are left out."""
    return np.linalg.pinv(basis_of(RICHER).value).astype(float)[[*range(DEGREE), -1]]
