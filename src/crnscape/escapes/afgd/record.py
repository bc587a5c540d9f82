"""What both kinds of step share: when to hand over, and what a descent reports."""

from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.lift import Trajectory, lift_curve
from crnscape.model.system import System

HAND_OVER = 0.02  # a relative gain. A Newton step costs about as much as an iteration, and from this close gains more.
STILL = 1e-3  # the extent of a coordinate that does not move, as a share of its value


@dataclass(frozen=True, eq=False)
class Iteration:
    """What a `watch` is shown after each step."""

    path: Trajectory
    step: float  # 0 where the descent was stuck
    cutoff: float  # NaN where there is no filter


@dataclass(frozen=True, eq=False)
class Descent:
    """The last path of a descent, and how it came there."""

    path: Trajectory
    history: Array  # rows of result.HISTORY_COLUMNS
    error: float  # absolute: what the last mesh gained, and what halving it changes

    def then(self, later: "Descent") -> "Descent":
        return Descent(later.path, np.concatenate([self.history, later.history[1:]]), later.error)


def mesh_error(system: System, path: Trajectory) -> float:
    """The midpoint rule's error is of second order: a third of what dropping every other point changes."""
    return abs(lift_curve(system, np.concatenate([path.x[:-1:2], path.x[-1:]])).action - path.action) / 3
