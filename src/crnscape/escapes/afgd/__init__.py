"""Action functional gradient descent (Gagrani and Smith), with either of two steps. docs/afgd.md compares them."""

from collections.abc import Callable

from crnscape.escapes.afgd.filtered import descend_filtered, filtered_gradient, step_size
from crnscape.escapes.afgd.preconditioned import descend_preconditioned
from crnscape.escapes.afgd.record import Descent, Iteration
from crnscape.escapes.lift import Trajectory
from crnscape.escapes.options import AfgdOptions
from crnscape.model.system import System

__all__ = ["Descent", "Iteration", "descend", "filtered_gradient", "step_size"]


def descend(
    system: System,
    path: Trajectory,
    options: AfgdOptions,
    tolerance: float | None,
    delta: Callable[[Trajectory], float],
    watch: Callable[[Iteration], None] | None = None,
) -> Descent:
    """Descends from a lifted first guess to the relative `tolerance`, or with None until it is time to hand over.

    `delta` measures Δ for the history, and `watch` is called with the first guess and after each iteration.
    """
    method = descend_filtered if options.is_filtered else descend_preconditioned
    return method(system, path, options, tolerance, delta, watch)
