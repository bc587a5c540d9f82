"""The search for other routes than the one that lies near the straight line."""

from collections.abc import Iterator
from math import nan

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.afgd import descend, respaced
from crnscape.escapes.guess import FirstGuess
from crnscape.escapes.lift import moving_average
from crnscape.escapes.meshing import first_mesh
from crnscape.escapes.options import AfgdOptions
from crnscape.escapes.problem import Problem

SMOOTHING = 20  # a rough curve is averaged over this fraction of its points, to either side
SCARCE = 0.1  # where a rough curve has none of a species, it gets this share of the least that it has elsewhere


def along(problem: Problem, q: Array, options: AfgdOptions) -> Iterator[FirstGuess]:
    """From the rough curve q, as far as it comes nearest to the end."""
    x = np.vstack([problem.first.inner, problem.system.coordinates(q)[1:]])
    held = ~problem.last.condition.free | (problem.last.condition.price > 0)
    x = x[: max(nearness(x[:, held], problem.end[held]).argmin(), 1)]
    x = np.maximum(x, SCARCE * np.where(x > 0, x, np.inf).min(axis=0))
    roots = moving_average(np.sqrt(x), len(x) // SMOOTHING)
    path = respaced(problem.system, _joined(problem, roots**2), options.points)
    if path.possible:
        path = descend(problem.system, path, options, None, lambda _: nan).path
        yield FirstGuess("AFGD from a given route", problem, first_mesh(problem, path.t, path.x), path.action)


def nearness(curve: Array, point: Array) -> Array:
    """(points,): the distance from each of a curve's points to this one, in √amount, over that from its first."""
    roots = np.sqrt(np.maximum(curve, 0))
    gaps = roots - np.sqrt(point)
    distances = np.linalg.norm(gaps / (np.ptp(roots, axis=0) + np.abs(gaps[0]) + 1e-300), axis=1)
    return distances / (distances[0] + 1e-300)


def _joined(problem: Problem, x: Array) -> Array:
    """The curve x, and on straight to the end. The survivors of an extinction stay where they are."""
    condition = problem.last.condition
    goal = np.where(condition.free & (condition.price == 0), x[-1], problem.end)
    return np.vstack([x, x[-1] + np.linspace(0, 1, 9)[1:, None] * (goal - x[-1])])
