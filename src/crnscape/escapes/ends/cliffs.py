"""The refinement of an extinction, in which Newton's method can let the last traces of a species go all at once.

Such a cliff costs about as much as those traces, often 1e-6 of the action, and passes every test of convergence: it is
made of tiny elements, and a step moves it by only one of them. So the tail is smoothed and solved again.
"""

from dataclasses import replace

import numpy as np

from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.mesh import Mesh
from crnscape.escapes.refinement.meshing import divide
from crnscape.escapes.refinement.refine import Refined, better, refine

ROUGH = 1e-4  # the tolerance of a first solve, which ends before it spends its steps on a cliff
SHARES = 1e-3, 1e-3, 1e-5, 1e-3  # of the action, at which the tail is cut off in each later solve


def refine_past_cliffs(problem: Problem, mesh: Mesh, options: EscapeOptions, tolerance: float) -> Refined | None:
    """As `refine`. What the last smoothing gained counts as an error."""
    if not problem.extinction or problem.system.dimension == 1:  # on a line there is only one curve
        return refine(problem, mesh, options, tolerance)
    if (best := refine(problem, mesh, options, max(tolerance, ROUGH))) is None:
        return None
    gain = best.action
    for share in SHARES:
        if (found := refine(problem, _without_cliffs(best, share), options, tolerance)) is None:
            break
        found = replace(found, steps=best.steps + found.steps, actions=best.actions + found.actions)
        gain, best = best.action - found.action, better(found, best, tolerance)
        if gain <= tolerance * best.action / 2 or found.error > ROUGH * found.action:
            break
    return replace(best, error=max(best.error, gain))


def _without_cliffs(refined: Refined, share: float) -> Mesh:
    """The path with each dying species falling no faster than it did when it was worth `share` of the action."""
    problem, mesh = refined.problem, divide(refined.mesh, np.ones(refined.mesh.elements))
    durations, knots = mesh.durations, mesh.basis.knots
    t = (np.cumsum(durations) - durations)[:, None] + np.outer(durations, knots)
    u = mesh.basis.at(knots) @ mesh.coefficients
    levels = np.log(share * refined.action / (mesh.origin * problem.system.coordinates(problem.system.model.sizes)))
    for i in np.flatnonzero(problem.dying):
        times, fall = t.ravel(), u[..., i].ravel()
        level = min(levels[i], -3.0)
        higher, cut = (np.flatnonzero(fall > height)[-1] for height in (level + 2, level))
        if times[higher] < times[cut] < times[-1]:
            pace = (fall[higher] - fall[cut]) / (times[cut] - times[higher])
            pace = max(pace, (fall[cut] - fall[-1]) / (times[-1] - times[cut]))
            u[..., i] = np.where(t > times[cut], np.maximum(u[..., i], fall[cut] - pace * (t - times[cut])), u[..., i])
    return Mesh.through(mesh.origin, u, durations)
