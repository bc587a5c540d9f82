"""Checks of a path that do not rest on the method that found it."""

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.lift import Trajectory
from crnscape.escapes.problem import Problem
from crnscape.kernel import address, function

_hamilton_flow = function("hamilton_flow", "i", "*dd*di*")

MAX_FLOW_STEPS = 400


def integrate_hamilton(problem: Problem, t: Array, x: Array, p: Array, index: int) -> tuple[Array, Array]:
    """Rows (t, x, p) of the solution of Hamilton's equations through one point of a path: backwards, and forwards."""
    scale = np.concatenate([np.ptp(x, axis=0), np.ptp(p, axis=0)])
    d = x.shape[1]
    # A component that hardly moves is measured against the others, so that it does not end the integration.
    scale[:d] = np.maximum(scale[:d], 0.1 * (scale[:d] / x.max(axis=0)).max() * x.max(axis=0))
    scale[d:] = np.maximum(scale[d:], 0.1 * (scale[:d] * scale[d:]).max() / scale[:d]) + 1e-300
    first_step = (t[min(index + 1, len(t) - 1)] - t[index - 1]) / 2
    tracks = []
    for duration in (-2 * t[-1], 2 * t[-1]):
        track = np.empty((MAX_FLOW_STEPS, 1 + 2 * d))
        track[0] = np.concatenate([[0], x[index], p[index]])
        network = problem.system.compiled.address
        rows = _hamilton_flow(network, duration, first_step, address(scale), 1e-6, len(track), address(track))
        track[:rows, 0] += t[index]
        tracks.append(track[:rows])
    return tracks[0], tracks[1]


def closest_approach(problem: Problem, track: Array, goal: Array) -> tuple[float, int]:
    """The least Euclidean distance, in the model's coordinates q, from a track to the point `goal`, and its row."""
    offsets = (track[:, 1 : 1 + len(goal)] - goal) @ problem.system.basis.T
    chords = np.append(offsets[1:] - offsets[:-1], np.zeros_like(offsets[:1]), axis=0)
    along = -(offsets * chords).sum(axis=1) / ((chords * chords).sum(axis=1) + 1e-300)
    squares = ((offsets + along.clip(0, 1)[:, None] * chords) ** 2).sum(axis=1)
    return float(np.sqrt(squares.min())), int(squares.argmin())


def best_trajectory(problem: Problem, t: Array, x: Array, p: Array, samples: int = 2) -> tuple[float, Array]:
    """The paper's Δ, over a sample of the points, and the rows (t, x, p) of the trajectory that attains it.

    Δ is the sum of the closest approaches to the two ends. It depends on the units, and fast modes inflate it on
    a perfect path, so it is reported but decides nothing.
    """
    length = np.cumsum(np.abs((x[1:] - x[:-1]) / x.max(axis=0)).sum(axis=1))
    found = []
    for index in np.searchsorted(length, length[-1] * np.arange(1, samples + 1) / (samples + 1)) + 1:
        back, forth = integrate_hamilton(problem, t, x, p, index)
        (behind, first), (ahead, last) = (
            closest_approach(problem, back, problem.start),
            closest_approach(problem, forth, problem.end),
        )
        found.append((behind + ahead, np.concatenate([back[first:0:-1], forth[: last + 2]])))
    return min(found, key=lambda pair: pair[0])


def middles(path: Trajectory) -> tuple[Array, Array, Array]:
    """t, x and p at the middles of the segments, where a lift knows the momenta."""
    return path.t[:-1] + path.dt / 2, (path.x[1:] + path.x[:-1]) / 2, path.p


def delta_of(problem: Problem, path: Trajectory, samples: int = 2) -> float:
    return best_trajectory(problem, *middles(path), samples)[0]
