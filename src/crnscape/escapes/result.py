"""The one result type of an escape, whatever became of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from math import exp, inf, isclose, isnan, log, nan
from typing import Any, NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Diagnostic, Kind, caveat_text, worded

HISTORY_COLUMNS = ("action", "step", "cutoff", "points", "delta")
LARGEST_LOGARITHM = 700.0  # of a floating-point number

NO_PATH = Code("no_path", Kind.FAILURE, "{reason}")
UNREACHABLE = Code("unreachable", Kind.DESCRIPTION, "{reason}")
NOT_CONVERGED = Code("prefactor_needs_convergence", Kind.DOUBT, "the escape is {status}")


class Status(StrEnum):
    CONVERGED = "converged"  # verified, with action_error within the tolerance
    INDIRECT = "indirect"  # the same, but the path runs through another fixed point
    INFINITE = "infinite"  # no reaction leads there
    UNCONVERGED = "unconverged"  # the best path found, with an honest error
    FAILED = "failed"  # no path


class Attempt(NamedTuple):
    """One row of the scheduler's log."""

    guess: str  # the first guess that it began with
    problem: str  # how the problem was changed, such as "without reporters". Empty if it was not.
    stage: str  # "trial", "finish" or "verdict"
    work: float  # in the kernel's operations
    action: float  # NaN without a path
    error: float
    outcome: str  # "minimum", "unfinished" or "no path". Of a verdict: the status, or "misses the end".


@dataclass(frozen=True, eq=False)
class Escape:
    """A path of least action. Without a path (`infinite`, `failed`) the arrays have no rows.

    Attributes:
        status: `converged`, `indirect` (converged, but through another fixed point), `infinite` (no reactions lead
            there), `unconverged` (the best path found, with an honest error) or `failed` (no path).
        caveat, diagnostics: What limits the action, in words and with codes. Empty if nothing does.
        action: ∫p·dq, the rise of the NEP. The escape's rate falls as exp(−V·action).
        action_error: Its absolute error, as the minimiser estimates it.
        t: (points,): the time, from 0.
        q, p: (points, species): the amounts and their momenta.
        nep: (points,): the action so far.
        weights: (points,): the points are a quadrature rule, with ∫f dt = Σ weights·f.
        summit: The row at which the climb ends. Any after it belong to a relaxation.
        extinction: Whether it ends on a boundary from which there is no return.
        timed: Whether the path keeps to a clock, as its duration is given or its rates read the time. H then does not
            vanish, and the action is ∫(p·dq − H dt).
        mirror_images: Whether the path breaks a symmetry that its ends share.
        prefactor, prefactor_power: rate = prefactor·V^prefactor_power·exp(−V·action), summed over mirror images.
        log_prefactor: ln(prefactor), also where the prefactor itself is NaN for being beyond the range of floats.
            `prefactor` follows from it, and is read by the constructor only where this is not given.
        prefactor_caveat, prefactor_diagnostics: Why `log_prefactor` is NaN, if it is.
        ripple: From or to a cycle: how the action varies with the phase, which corrects the rate.
        pinning: Of a nucleus that slides: the `ripple` of the action over a cell of the lattice, in each direction.
        phase_actions: Under forcing: what the action gains at each of some even phases, where that is no cosine.
        far_barrier: Over a saddle next to a fold: the barrier of the shallow state beyond, which corrects the rate.
        stiffness: Over a saddle: the least curvature of the action across the path, as a share of the NEP's. It is
            about 1, but falls to 0 where two routes merge.
        gompertz: Of an extinction under Gompertz growth: (c, a), for the rate's factor √ℓ·(1 − a/ℓ) with ℓ = ln V + c.
        eom_defect: How far integrating Hamilton's equations departs from the path, free of units.
        eom_coverage: The share of the path that was integrated for that.
        hamiltonian_residual: ∫|H|dt over the action. H is zero on an exact path.
        gradient_residual: The root of the share of the action that is left to gain.
        delta: The paper's Δ: how closely Hamilton's equations, integrated from the path, pass its ends. It decides
            nothing, and is NaN until it is asked for.
        afgd_action, afgd_iterations: Where AFGD stopped, and after how many iterations.
        history: A row for each iteration of AFGD: its action, step, cutoff, points, and Δ where that was measured.
        refinement: The action at the start of each Newton step.
        guess: The name of the first guess that led to this path.
        rivals: The other local minima of the action that were found, as escapes, the least first.
        attempts: The log of the search: for each attempt its `guess`, `problem`, `stage`, `work`, `action`, `error`
            and `outcome`.
    """

    status: Status
    action: float
    action_error: float
    t: Array
    q: Array
    p: Array
    nep: Array
    weights: Array
    caveat: str = ""
    delta: float = nan
    hamiltonian_residual: float = nan
    gradient_residual: float = nan
    mirror_images: bool = False
    extinction: bool = False
    summit: int = -1
    afgd_action: float = nan
    afgd_iterations: int = 0
    history: Array = field(default_factory=lambda: np.empty((0, len(HISTORY_COLUMNS))))
    refinement: Array = field(default_factory=lambda: np.empty(0))
    prefactor: float = nan
    prefactor_caveat: str = ""
    eom_defect: float = nan
    eom_coverage: float = nan
    prefactor_power: float = 0.0
    ripple: float = 0.0
    diagnostics: tuple[Diagnostic, ...] = ()
    prefactor_diagnostics: tuple[Diagnostic, ...] = ()
    guess: str = ""
    rivals: tuple["Escape", ...] = ()
    attempts: tuple[Attempt, ...] = ()
    log_prefactor: float = nan
    timed: bool = False
    far_barrier: float = inf
    gompertz: tuple[float, ...] = ()
    phase_actions: Array = field(default_factory=lambda: np.empty(0))
    pinning: tuple[float, ...] = ()
    stiffness: float = 1.0

    def __post_init__(self) -> None:
        if not isnan(self.log_prefactor):
            value = exp(self.log_prefactor) if abs(self.log_prefactor) < LARGEST_LOGARITHM else nan
            if not isclose(value, self.prefactor, rel_tol=1e-12):  # a value that was given keeps its last digit
                object.__setattr__(self, "prefactor", value)
        elif self.prefactor > 0:
            object.__setattr__(self, "log_prefactor", log(self.prefactor))

    @property
    def has_prefactor(self) -> bool:
        """Whether `log_prefactor` is known."""
        return not isnan(self.log_prefactor)

    def noting(self, *diagnostics: Diagnostic) -> "Escape":
        """With these `diagnostics` added, and its caveat in their words."""
        if not diagnostics:
            return self
        every = tuple(dict.fromkeys([*self.diagnostics, *diagnostics]))
        return replace(self, diagnostics=every, caveat=caveat_text(every))

    def without_prefactor(self, reason: Diagnostic) -> "Escape":
        """With no prefactor, for this `reason`."""
        return replace(
            self, prefactor=nan, log_prefactor=nan, prefactor_power=0.0, prefactor_diagnostics=(reason,),
            prefactor_caveat=str(reason),
        )  # fmt: skip

    def demoted(self, status: Status, *diagnostics: Diagnostic) -> "Escape":
        """With a `status` other than `converged`, and so no prefactor. The `diagnostics` say why."""
        return replace(self, status=status).noting(*diagnostics).without_prefactor(NOT_CONVERGED(status=str(status)))

    def permuted(self, order: Indices, species: Sequence[str] = ()) -> "Escape":
        """Its image under the symmetry that takes the point q to q[`order`]. Its caveats name the `species` anew."""
        rivals = tuple(rival.permuted(order, species) for rival in self.rivals)
        image = replace(self, q=self.q[:, order], p=self.p[:, order], rivals=rivals)
        if not (species and (self.diagnostics or self.prefactor_diagnostics)):
            return image
        said, lacking = (permuted(each, order, species) for each in (self.diagnostics, self.prefactor_diagnostics))
        return replace(
            image, diagnostics=said, caveat=caveat_text(said), prefactor_diagnostics=lacking,
            prefactor_caveat=caveat_text(lacking),
        )  # fmt: skip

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
    def without_path(cls, status: Status, species: int, caveat: Diagnostic | str) -> "Escape":
        """An escape with this `status` and `caveat`, whose path has no rows, and a column for each of the `species`."""
        action, error = (np.inf, 0.0) if status is Status.INFINITE else (nan, nan)
        rows = np.empty((0, species))
        if isinstance(caveat, str):
            caveat = worded(UNREACHABLE if status is Status.INFINITE else NO_PATH, caveat)
        return cls(status, action, error, np.empty(0), rows, rows, np.empty(0), np.empty(0)).noting(caveat)


def permuted(diagnostics: Sequence[Diagnostic], order: Indices, species: Sequence[str]) -> tuple[Diagnostic, ...]:
    """What is said of a path, as it holds for the path's image. Only a `species` or a `point` changes."""
    names = {species[old]: name for name, old in zip(species, order.tolist(), strict=True)}

    def image(key: str, value: Any) -> Any:
        if key == "point":
            return tuple(names[name] + value[old].removeprefix(name) for name, old in zip(names, order, strict=True))
        if key == "species":
            return names[value] if isinstance(value, str) else tuple(map(names.get, value))
        return value

    return tuple(each.code(**{key: image(key, value) for key, value in each.values.items()}) for each in diagnostics)
