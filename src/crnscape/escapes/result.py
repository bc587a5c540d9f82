"""The one result type of an escape, whatever became of it."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from math import nan

import numpy as np

from crnscape.arrays import Array

HISTORY_COLUMNS = ("action", "step", "cutoff", "points", "delta")


class Status(StrEnum):
    CONVERGED = "converged"  # verified, with action_error within the tolerance
    INDIRECT = "indirect"  # the same, but the path runs through another fixed point
    INFINITE = "infinite"  # no reaction leads there
    UNCONVERGED = "unconverged"  # the best path found, with an honest error
    FAILED = "failed"  # no path


@dataclass(frozen=True, eq=False)
class Escape:
    """A path of least action. Without a path (`infinite`, `failed`) the arrays have no rows."""

    status: Status
    action: float
    action_error: float  # absolute
    t: Array  # (points,), from 0
    q: Array  # (points, species)
    p: Array  # (points, species)
    nep: Array  # (points,): the action so far
    weights: Array  # (points,): the points are a quadrature rule, with ∫f dt = Σ weights·f
    caveat: str = ""  # what limits the action, in words
    delta: float = nan  # the paper's Δ: how closely Hamilton's equations, integrated from the path, pass its ends
    hamiltonian_residual: float = nan  # of H = 0, relative
    gradient_residual: float = nan  # of the functional gradient, relative
    eom_defect: float = nan  # how far integrating Hamilton's equations departs from the path, free of units
    eom_coverage: float = nan  # the share of the path that was integrated
    mirror_images: bool = False  # the path breaks a symmetry that its ends share
    extinction: bool = False  # it ends on a boundary from which there is no return
    summit: int = -1  # the point at which the climb ends. Any after it belong to a relaxation.
    afgd_action: float = nan
    afgd_iterations: int = 0
    # One row for each iteration of AFGD, with the HISTORY_COLUMNS. Δ is NaN where it was not measured.
    history: Array = field(default_factory=lambda: np.empty((0, len(HISTORY_COLUMNS))))
    refinement: Array = field(default_factory=lambda: np.empty(0))  # the action at the start of each Newton step
    prefactor: float = nan  # rate = prefactor·V^prefactor_power·exp(−V·action), summed over mirror images
    prefactor_power: float = 0.0
    prefactor_caveat: str = ""  # why there is no prefactor
    ripple: float = 0.0  # from or to a cycle: how the action varies with the phase, which corrects the rate

    def continued(self, t: Array, q: Array) -> "Escape":
        """With the points q appended at the times t after its end. The momentum and the action stay as they are."""

        def held(column: Array) -> Array:
            return np.concatenate([column, np.repeat(column[-1:], len(t), axis=0)])

        return replace(
            self, t=np.append(self.t, self.t[-1] + t), q=np.concatenate([self.q, q]), p=held(self.p),
            nep=held(self.nep), weights=np.append(self.weights, np.zeros(len(t))),
        )  # fmt: skip

    def then_relaxing(self, t: Array, q: Array) -> "Escape":
        """With a relaxation appended: the points q, at the times t after its end. Its momentum is zero."""
        longer = self.continued(t, q)
        longer.p[len(self.t) :] = 0
        return replace(longer, summit=self.summit % len(self.t))

    @classmethod
    def without_path(cls, status: Status, species: int, caveat: str) -> "Escape":
        action, error = (np.inf, 0.0) if status is Status.INFINITE else (nan, nan)
        rows = np.empty((0, species))
        return cls(status, action, error, np.empty(0), rows, rows, np.empty(0), np.empty(0), caveat)
