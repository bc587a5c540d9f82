"""The paper's own step: the functional gradient through a low-pass filter, whose cutoff rises when it is stuck."""

from collections.abc import Callable
from math import inf, nan

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.afgd.record import HAND_OVER, STILL, Descent, Iteration, mesh_error
from crnscape.escapes.filters import butterworth, filter_in_time_uniform, space_uniform_sampling
from crnscape.escapes.lift import Trajectory, functional_gradient, lift_curve
from crnscape.escapes.options import AfgdOptions
from crnscape.model.system import System

# A descent is stuck once a step gains less than this share of all that its cutoff has gained. It would otherwise
# creep along a narrow valley for hundreds of steps. Ten times this raises the cutoff before the low modes have settled.
VALLEY = 1e-3
STUCK = 1 / 300  # the share of the tolerance below which a step's gain is none. Hundreds of such steps may follow.
STEP_GROWTH = 4  # the first trial of a step, over the step before
RISES_UNDONE = 4  # on a finer mesh the cutoff falls back by this many rises, to settle what annealing has disturbed
TIME_CUTOFF = 4  # of the filter in time, over the cutoff along the path: the motion takes a small part of the time


def filtered_gradient(system: System, path: Trajectory, cutoff: float, order: int) -> tuple[Array, Array]:
    """The descent direction at every point, raw and low-pass filtered.

    The gradient is weighed by the local noise, half before the filter and half after. That makes the direction a
    displacement, whatever the units, and keeps it downhill. The weight is filtered too, or it would bring the high
    frequencies back.
    """
    gradient, noise = functional_gradient(system, path)
    weight, weighed = np.zeros(path.x.shape), np.zeros(path.x.shape)
    weight[1:-1] = np.exp(butterworth(np.log(noise.diagonal(axis1=1, axis2=2) + 1e-300) / 2, cutoff, order))
    weighed[1:-1] = weight[1:-1] * gradient
    return weight * weighed, weight * butterworth(weighed, cutoff, order)


def step_size(
    system: System, path: Trajectory, direction: Array, step: float, options: AfgdOptions
) -> tuple[float, Trajectory]:
    """Backtracks from `step` until the action falls, and on while it falls further. A step of 0 means stuck."""
    best, taken = path, 0.0
    while step >= options.min_step:
        trial = lift_curve(system, path.x + step * direction, path.p, options.smooth_momenta)
        if trial.action < best.action and trial.possible:
            best, taken = trial, step
        elif taken:
            break
        step *= options.backtracking
    return taken, best


def descend_filtered(
    system: System,
    path: Trajectory,
    options: AfgdOptions,
    tolerance: float | None,
    delta: Callable[[Trajectory], float],
    watch: Callable[[Iteration], None] | None,
) -> Descent:
    """As `descend`."""
    stuck_below = HAND_OVER if tolerance is None else STUCK * tolerance
    step, cutoff = options.step, options.cutoff
    rows = [[path.action, 0.0, cutoff, len(path.x), nan]]
    before_cutoff, before_mesh, error = path.action, inf, inf
    if watch:
        watch(Iteration(path, 0.0, cutoff))
    for iteration in range(1, options.max_iterations + 1):
        direction = filtered_gradient(system, path, cutoff, options.filter_order)[1]
        reach = np.abs(direction).max(axis=0) / (np.ptp(path.x, axis=0) + STILL * path.x.max(axis=0))
        last, taken, done, measure = path.action, 0.0, False, False
        if system.dimension > 1 and 0 < reach.max() < inf:  # on a line there is only one curve
            taken, path = step_size(system, path, direction / reach.max(), step, options)
            step = min(STEP_GROWTH * taken, 1.0)
        used = cutoff
        if last - path.action <= max(stuck_below * last, VALLEY * (before_cutoff - path.action)):
            path = _smoothed(system, path, cutoff, options) if tolerance else path
            step, cutoff = options.step, cutoff * options.cutoff_growth
            exhausted = cutoff > options.max_cutoff * (len(path.x) - 1)
            if tolerance is None:
                done = exhausted or before_cutoff - path.action <= HAND_OVER * path.action
            elif exhausted:
                error = abs(before_mesh - path.action) + mesh_error(system, path)
                finer = None if error <= tolerance * path.action / 2 else _annealed(system, path, options)
                done, before_mesh = finer is None, path.action
                path, cutoff = finer or path, max(options.cutoff, cutoff / options.cutoff_growth**RISES_UNDONE)
            before_cutoff, measure = path.action, done or tolerance is not None
        if options.delta_every:
            measure = iteration % options.delta_every == 0
        rows.append([path.action, taken, used, len(path.x), delta(path) if measure else nan])
        if watch:
            watch(Iteration(path, taken, used))
        if done:
            break
    else:
        error = rows[len(rows) // 2][0] - path.action + mesh_error(system, path)
    return Descent(path, np.array(rows), abs(error))


def _smoothed(system: System, path: Trajectory, cutoff: float, options: AfgdOptions) -> Trajectory:
    """The curve filtered in time and spaced evenly again, unless that raises its action more than spacing alone."""
    curves = path.x, filter_in_time_uniform(path.x, path.t, TIME_CUTOFF * cutoff, options.filter_order)
    even = (space_uniform_sampling(system, x, len(x)) for x in curves)
    best = min((lift_curve(system, x, path.p, options.smooth_momenta) for x in even), key=lambda lifted: lifted.action)
    return best if best.possible else path


def _annealed(system: System, path: Trajectory, options: AfgdOptions) -> Trajectory | None:
    """The curve with twice the segments. None if that is too many."""
    points = 2 * len(path.x) - 1
    if points > options.max_points:
        return None
    finer = lift_curve(system, space_uniform_sampling(system, path.x, points), smooth=options.smooth_momenta)
    return finer if finer.possible else None
