"""`crnscape.escape`: one path, between points as a user writes them: by species or in order, and to a few digits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from math import inf
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from crnscape.api.threads import checked_model, on_one_thread, warn
from crnscape.arrays import Array
from crnscape.dynamics.polish import polish
from crnscape.errors import InputError
from crnscape.escapes.options import AfgdOptions, EscapeOptions
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.solve import solve_escape, with_detours
from crnscape.escapes.verify import with_delta
from crnscape.model.model import Model
from crnscape.model.names import suggestion
from crnscape.model.system import System

if TYPE_CHECKING:  # these are slow to import
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Point = Mapping[str, float] | Sequence[float] | Array
_MOST_POLISHED = 150  # species. With more, the dense SVD in each step of `polish` takes too long.

# How near a fixed point, relative to each coordinate, a point is taken to be it. A start must be one, so three printed
# digits will do. An end may be any point, so it is moved only within the rounding of its own digits, or six.
ROUNDING, FINEST_ROUNDING = 1e-2, 5e-6

_OTHER_TOTAL = "the start and the end differ in a conserved total, so no path joins them"
_NEEDS_DURATION = "the rates or the condition read the time, so the escape needs a `duration`"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelEscape(Escape):
    __doc__ = f"An escape that keeps its `model`, and so has `sensitivities` and `plot`.\n\n{Escape.__doc__}"

    model: Model

    @classmethod
    def of(cls, model: Model, escape: Escape) -> "ModelEscape":
        return cls(**{part.name: getattr(escape, part.name) for part in fields(Escape)}, model=model)

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.isnan(self.delta):
            del vars(self)["delta"]  # which uncovers the property below

    @cached_property  # type: ignore[misc]
    def delta(self) -> float:  # type: ignore[override]
        """The paper's Δ: how closely Hamilton's equations, integrated from the path, pass its ends."""
        known = {part.name: vars(self).get(part.name, np.nan) for part in fields(Escape)}
        return with_delta(self.model, Escape(**known)).delta

    @cached_property
    def sensitivities(self) -> "pd.DataFrame":
        """How the action changes with each parameter θ, in a row that is labelled with its name.

        The columns are `parameter`, `derivative` (d action/dθ), `log_derivative` (θ times that) and `caveat`.
        """
        from crnscape.network.columns import frame
        from crnscape.network.sensitivities import sensitivity_table

        return frame(sensitivity_table(self.model, self)).set_index("parameter", drop=False).rename_axis(None)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        axes: str | Sequence[str] | None = None,
        scale: str | None = None,
        ranges: Mapping[str, Sequence[float]] | None = None,
    ) -> "Figure":
        """Draw the path, on the matplotlib axes `ax` or else on a new figure, and return the figure.

        `axes`, `scale` and `ranges` choose the species, their scale and their limits, as in a network's `plot`.
        """
        from crnscape.figures.plot import plot_escape
        from crnscape.pipeline.config import Frame
        from crnscape.pipeline.questions import check_frame
        from crnscape.pipeline.settings import Document, expanded

        names = axes if axes is None or isinstance(axes, str) else list(axes)
        frame = Frame.of(expanded(Document({"axes": names, "scale": scale, "range": ranges})))
        check_frame(frame, self.model)
        return plot_escape(self.model, self, ax, frame)

    def __repr__(self) -> str:
        action = f"action {self.action:.10g} ± {self.action_error:.1g}" if np.isfinite(self.action) else "no path"
        return f"<Escape of {self.model.name}: {action}, {self.status}{self.caveat and f' ({self.caveat})'}>"

    def _repr_html_(self) -> str:
        from crnscape.report.notebook import escape_html

        return escape_html(self.model, self)


@on_one_thread
def escape(
    model: Model,
    start: Point,
    end: Point | str,
    *,
    duration: float | None = None,
    guess: Escape | None = None,
    tolerance: float | None = None,
    refine: bool = True,
    afgd: AfgdOptions | None = None,
) -> ModelEscape:
    """The most likely path from one point to another, or to where a condition holds.

    Args:
        model: From `crnscape.load`.
        start: A dict from species to amount, or a sequence in the order of `model.species`. It must be a fixed point,
            to about three digits, unless there is a `duration` or a condition.
        end: Any point, in the same form. Without a `duration`, one that is a fixed point to the digits given is taken
            to be that point. Or a condition, such as "P >= 40": the path then ends wherever that is cheapest.
        duration: The time that the path takes, from t = 0. A condition may be met at any time up to it. Rates that
            read the time need one, unless they repeat and the end is a condition.
        guess: An earlier escape to start from, at nearby parameters or with a nearby end. That is faster, and keeps
            to the earlier route even where another has become cheaper. Not with a `duration` or a condition.
        tolerance: The relative error wanted of the action: by default 1e-8, or 1e-3 without `refine`.
        refine: Whether Newton's method refines the path that AFGD finds.
        afgd: The controls of the descent. The defaults need no tuning.

    Returns:
        The `Escape`, with its `action`, its path, its `sensitivities` and `plot()`. One that is `unconverged` or
        `failed` comes with a `CrnscapeWarning`.

    Raises:
        InputError: If the start must be a fixed point and is none, or the two points differ in a conserved total.
    """
    options = EscapeOptions(tolerance=tolerance, refine=refine, afgd=afgd or AfgdOptions())
    if not isinstance(guess, Escape | None):
        raise InputError(f"guess must be an earlier Escape, not {type(guess).__name__}")
    if checked_model(model).events:
        raise InputError("a model with events has no path of least action. `crnscape.first_passage` takes such a model")
    if duration is not None or isinstance(end, str):
        if guess is not None or not refine:
            raise InputError("with a duration or a condition, an escape takes neither a `guess` nor `refine=False`")
        result = _in_time(model, _coordinates(model, start, "start"), end, duration, options)
    elif model.reads_time:
        advice = ". `crnscape.heteroclinic_network` gives the escapes from its periodic orbits" if model.period else ""
        raise InputError(_NEEDS_DURATION + advice)
    else:
        first, last = _exact_ends(model, start, end)
        result = solve_escape(model, first, last, options, guess=guess)
        if result.extinction and last.any():
            result = _with_detours(model, first, last, options, result)
    if result.status in (Status.UNCONVERGED, Status.FAILED):
        warn([f"the escape is {result.status}: {result.caveat}"], model)
    return ModelEscape.of(model, result)


def _in_time(model: Model, start: Array, end: Point | str, duration: float | None, options: EscapeOptions) -> Escape:
    from crnscape.escapes.forced.duration import timed_escape  # these are slow to import
    from crnscape.escapes.forced.passage import passage_escape
    from crnscape.readers.conditions import condition

    if duration is not None and (
        isinstance(duration, bool) or not isinstance(duration, Real) or not 0 < duration < inf
    ):
        raise InputError(f"duration must be a positive number, not {duration!r}")
    if isinstance(end, str):
        target = condition(end, model)
        if duration is None and (target.reads_time or not model.is_steady):
            raise InputError(_NEEDS_DURATION)
        system = System.of(model)
        if duration is None and model.is_constant and _on_class(system, start):
            start = start if (root := _fixed_point_near(system, start, _rounding(start))) is None else root
        return passage_escape(model, start, target, duration and float(duration), options)
    last = _coordinates(model, end, "end")
    system = System.of(model, start, amounts=last)
    if not _on_class(system, last):
        raise InputError(_OTHER_TOTAL)
    return timed_escape(
        model, start, np.maximum(system.amounts(system.coordinates(last)), 0), float(duration or 0), options
    )


def _with_detours(model: Model, start: Array, end: Array, options: EscapeOptions, direct: Escape) -> Escape:
    """A network weighs the routes through its other boundary points, and so must one extinction by itself."""
    from crnscape.dynamics.fixed_points.find import find_fixed_points  # slow to import
    from crnscape.dynamics.flow.relax import relaxations

    try:
        points = find_fixed_points(model, "search")
    except InputError:  # too large a network
        return direct

    def solve(id: int) -> Escape:
        return solve_escape(model, start, points[id].q, options)

    for point in points:
        if np.allclose(point.q, end, rtol=1e-8, atol=0):
            return with_detours(model, direct, point.id, points, relaxations(model, points), solve)
    return direct


def _exact_ends(model: Model, start: Point, end: Point) -> tuple[Array, Array]:
    """The two ends of an escape. One that is a fixed point to the digits given is polished onto it."""
    given_start, given_end = _coordinates(model, start, "start"), _coordinates(model, end, "end")
    # A reaction with a rate constant of zero leaves a total conserved.
    probes = np.outer([1e-3, 1, 1e3], np.maximum(given_start, given_end) + (given_start.max() or 1.0))
    active = np.asarray(model.rates(np.vstack([probes, given_start, given_end])).any(axis=0))
    system = System.of(model, amounts=given_start, active=active)
    if not _on_class(system, given_start):
        system = System.of(model, given_start, amounts=given_start, active=active)  # other totals than the file's
    first = _fixed_point_near(system, given_start, ROUNDING * given_start)
    if first is None:
        raise InputError(
            "the start of an escape must be a fixed point, and this one is not near any. Or give a duration"
        )
    if not _on_class(system, given_end):
        raise InputError(_OTHER_TOTAL)
    last = _fixed_point_near(system, given_end, _rounding(given_end))
    if last is None:
        system = System.of(model, first, amounts=given_end, active=active)
        last = np.maximum(system.amounts(system.coordinates(given_end)), 0)
    return first, last


def _coordinates(model: Model, point: Point, role: str) -> Array:
    if isinstance(point, Mapping):
        for name in point:
            if name not in model.species:
                raise InputError(
                    f"the {role} names {name!r}, which no reaction changes. {suggestion(name, model.species)}"
                )
        if missing := [name for name in model.species if name not in point]:
            raise InputError(f"the {role} has no value for {', '.join(missing)}")
        point = [point[name] for name in model.species]
    try:
        q = np.atleast_1d(np.array(point, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"the {role} is not a list of numbers: {point!r}") from None
    if q.shape != (len(model.species),):
        raise InputError(f"the {role} needs one value for each of {', '.join(model.species)}, and has {q.size}")
    if not (np.isfinite(q) & (q >= 0)).all():
        raise InputError(f"the {role} has an amount that is negative or not finite: {q.tolist()}")
    return q + 0.0


def _rounding(q: Array) -> Array:
    """Just under one unit in the last digit of each coordinate, as it would be printed, between the two bounds above.

    Round numbers are taken at their word: 2.0 is not 2.004, unless another coordinate shows that digits were cut.
    """
    digits = [next(n for n in range(1, 18) if float(f"{value:.{n}g}") == value) for value in q]
    if max(digits) < 3:
        return FINEST_ROUNDING * q
    unit = 10.0 ** (np.floor(np.log10(np.where(q > 0, q, 1))) + 1 - np.array(digits))
    return np.clip(0.99 * unit, FINEST_ROUNDING * q, ROUNDING * q)


def _on_class(system: System, q: Array) -> bool:
    laws = system.conservation_laws
    return bool((np.abs(laws @ (q - system.offset)) <= np.abs(laws) @ _rounding(q)).all())


def _fixed_point_near(system: System, q: Array, rounding: Array) -> Array | None:
    if len(q) > _MOST_POLISHED and system.dimension == len(q):
        from crnscape.dynamics.balance import WorkLimit
        from crnscape.dynamics.nucleation.equations import SparseEquations  # slow to import

        root = SparseEquations(system.model, WorkLimit(), True).root_near(q)
    else:
        root = polish(system, q)
    return root if root is not None and (np.abs(root - q) <= rounding).all() else None
