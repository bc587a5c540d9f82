"""What can be set about an escape. The defaults need no tuning."""

from dataclasses import dataclass
from typing import Literal, get_args

from crnscape.errors import InputError

Guess = Literal["auto", "straight", "spiral", "relaxation"]
Method = Literal["auto", "preconditioned", "filtered"]
FILTER_CONTROLS = "cutoff", "cutoff_growth", "max_cutoff", "filter_order", "step", "min_step", "smooth_momenta"


def _require(options: object, **conditions: tuple[bool, str]) -> None:
    for name, (holds, wanted) in conditions.items():
        if not holds:
            raise InputError(f"{name} must be {wanted}, not {getattr(options, name)!r}")


@dataclass(frozen=True)
class AfgdOptions:
    """The controls of action functional gradient descent. docs/afgd.md describes its two kinds of step.

    Attributes:
        method: "preconditioned", or the paper's own "filtered". "auto" is the first, unless one of the filtered step's
            controls is changed.
        guess: The first guess: "straight", "spiral" or "relaxation". "auto" takes the one of least action.
        points: The points of the first mesh.
        max_points: Annealing doubles the segments up to this many points.
        max_iterations: The most steps of descent.
        backtracking: The factor by which a rejected step shrinks.
        delta_every: The iterations between measurements of Δ for the history. With 0 it is measured at the end, and in
            a descent without refinement also before each finer mesh or higher cutoff.

    The filtered step's controls:
        cutoff: The first cutoff of the low-pass filter, in half-waves along the path, so the same on every mesh.
        cutoff_growth: The factor by which the cutoff rises when the descent is stuck.
        max_cutoff: The fraction of the Nyquist frequency past which the path is annealed.
        filter_order: The order of the Butterworth filter.
        step: The first trial step, as a fraction of the path's extent.
        min_step: The step below which the descent is stuck.
        smooth_momenta: The half-width of a moving average over the lift's momenta, in segments. 0 is off.
    """

    guess: Guess = "auto"
    points: int = 33
    max_points: int = 4097
    max_iterations: int = 20000
    cutoff: float = 4.0
    cutoff_growth: float = 1.5
    max_cutoff: float = 0.5
    filter_order: int = 4
    step: float = 0.05
    min_step: float = 1e-9
    backtracking: float = 0.5
    smooth_momenta: int = 0
    delta_every: int = 0
    method: Method = "auto"

    def __post_init__(self) -> None:
        _require(
            self,
            method=(self.method in get_args(Method), "one of " + ", ".join(get_args(Method))),
            guess=(self.guess in get_args(Guess), "one of " + ", ".join(get_args(Guess))),
            points=(self.points >= 3, "at least 3"),
            max_iterations=(self.max_iterations >= 0, "zero or more"),
            cutoff=(self.cutoff > 0, "positive"),
            cutoff_growth=(self.cutoff_growth > 1, "above 1"),
            max_cutoff=(self.max_cutoff > 0, "positive"),
            filter_order=(self.filter_order >= 1, "at least 1"),
            step=(self.step > 0, "positive"),
            min_step=(self.min_step > 0, "positive"),
            backtracking=(0 < self.backtracking < 1, "between 0 and 1"),
            smooth_momenta=(self.smooth_momenta >= 0, "zero or more"),
            delta_every=(self.delta_every >= 0, "zero or more"),
        )
        if self.method == "preconditioned" and (changed := self._filter_settings):
            raise InputError(f"only the filtered step reads {', '.join(changed)}, and the method is preconditioned")

    @property
    def _filter_settings(self) -> list[str]:
        return [name for name in FILTER_CONTROLS if getattr(self, name) != getattr(AfgdOptions, name)]

    @property
    def is_filtered(self) -> bool:
        """Whether the paper's own step is in force."""
        return self.method == "filtered" or bool(self._filter_settings)


@dataclass(frozen=True)
class EscapeOptions:
    tolerance: float | None = None  # relative error wanted of the action: 1e-8, or 1e-3 without refinement
    refine: bool = True
    afgd: AfgdOptions = AfgdOptions()
    max_elements: int = 6000  # of the refinement's mesh
    max_newton_steps: int = 1200  # in one refinement

    def __post_init__(self) -> None:
        _require(self, tolerance=(0 < self.target < 1, "between 0 and 1"))

    @property
    def target(self) -> float:
        """The tolerance in force."""
        if self.tolerance is not None:
            return self.tolerance
        return 1e-8 if self.refine else 1e-3
