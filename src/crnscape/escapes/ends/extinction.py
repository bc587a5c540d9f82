"""A route to extinction in which the species die out first, and the others then relax to the saddle at no cost.

That relaxation can take far longer than the dying out, as when susceptibles are replenished after an epidemic. The
other first guesses keep the dying species alive all through it, at a cost that Newton's method sheds only slowly.
"""

from dataclasses import replace
from math import nan

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.afgd import descend
from crnscape.escapes.guess import first_guesses
from crnscape.escapes.options import AfgdOptions
from crnscape.escapes.problem import BOUNDARY_GAP, Problem


def crash_then_relax(problem: Problem, options: AfgdOptions) -> tuple[Array, Array] | None:
    """t and x, or None if there is no such route."""
    system, start = problem.system, problem.inner_start
    # The species that make the saddle unstable are those in its left unstable eigenvector.
    jacobian = system.jacobian(problem.inner_end) * start / start[:, None]
    growth, left = np.linalg.eig(jacobian[np.ix_(problem.dying, problem.dying)].T)
    influence = np.abs(left[:, growth.real.argmax()])
    seeds = problem.dying.copy()
    seeds[seeds] = influence > 1e-8 * influence.max()
    landing = np.where(seeds, 0.0, start)
    if seeds.all() or (system.amounts(landing) < 0).any():
        return None
    from crnscape.fixed_points.flow.relax import relax_to  # slow to import

    relaxation = relax_to(system.model, system.amounts(landing), system.amounts(problem.end))
    guesses = first_guesses(replace(problem, end=landing, end_is_fixed=False), options, None)
    if relaxation is None or len(relaxation[0]) < 3 or not guesses:
        return None
    crash = descend(system, guesses[0], options, None, lambda _: nan).path
    t, x = relaxation[0][1:], system.coordinates(relaxation[1][1:])
    # The seeds go on falling, at the pace of the crash's last segment, while the rest relaxes.
    pace = 2 / crash.dt[-1]
    fall = np.arange(1, 1 - np.log(BOUNDARY_GAP), 0.5) / pace
    times = np.union1d(t, fall)
    after = np.stack([np.interp(times, t, column) for column in x.T], axis=1)
    after[:, seeds] = crash.x[-2, seeds] * np.exp(-pace * times)[:, None]
    after = np.maximum(after, 2 * problem.inner_end * problem.dying)
    return np.concatenate([crash.t[:-1], crash.t[-2] + times, [crash.t[-2] + 1.01 * times[-1]]]), np.vstack(
        [crash.x[:-1], after, problem.end]
    )
