"""What can be set about an escape. The defaults need no tuning."""

from dataclasses import dataclass
from typing import Literal, get_args

from crnscape.errors import InputError

Guess = Literal["auto", "straight", "spiral", "relaxation"]


def _require(options: object, **conditions: tuple[bool, str]) -> None:
    for name, (holds, wanted) in conditions.items():
        if not holds:
            raise InputError(f"{name} must be {wanted}, not {getattr(options, name)!r}")


@dataclass(frozen=True)
class AfgdOptions:
    """The paper's controls. A cutoff counts half-waves along the path, so it means the same on every mesh."""

    guess: Guess = "auto"  # "auto" takes the first guess of least action
    points: int = 33  # on the first mesh
    max_points: int = 4097  # annealing doubles the segments up to this
    max_iterations: int = 20000
    cutoff: float = 4.0  # the first cutoff of the low-pass filter
    cutoff_growth: float = 1.5  # the factor by which it rises when the descent is stuck
    max_cutoff: float = 0.5  # as a fraction of the Nyquist frequency; past it the path is annealed
    filter_order: int = 4  # of the Butterworth filter
    step: float = 0.05  # the first trial step, as a fraction of the path's length
    min_step: float = 1e-9  # below this the descent is stuck
    backtracking: float = 0.5  # the factor by which a rejected step shrinks
    smooth_momenta: int = 0  # half-width of the lift's moving average, in segments; 0 is off
    delta_every: int = (
        0  # iterations between measurements of Δ; 0 measures it when the cutoff has risen, and at the end
    )

    def __post_init__(self) -> None:
        _require(
            self,
            guess=(self.guess in get_args(Guess), "one of " + ", ".join(get_args(Guess))),
            points=(self.points >= 3, "at least 3"),
            cutoff=(self.cutoff > 0, "positive"),
            cutoff_growth=(self.cutoff_growth > 1, "above 1"),
            step=(self.step > 0, "positive"),
            min_step=(self.min_step > 0, "positive"),
            backtracking=(0 < self.backtracking < 1, "between 0 and 1"),
            smooth_momenta=(self.smooth_momenta >= 0, "zero or more"),
        )


@dataclass(frozen=True)
class EscapeOptions:
    tolerance: float | None = None  # relative error wanted of the action: 1e-8, or 1e-3 without refinement
    refine: bool = True
    afgd: AfgdOptions = AfgdOptions()
    max_elements: int = 2400  # of the refinement's mesh
    max_newton_steps: int = 1200  # in one refinement

    def __post_init__(self) -> None:
        _require(self, tolerance=(0 < self.target < 1, "between 0 and 1"))

    @property
    def target(self) -> float:
        """The tolerance in force."""
        if self.tolerance is not None:
            return self.tolerance
        return 1e-8 if self.refine else 1e-3
