"""`crnscape.fit`: the parameters that give a network the behaviour that is wanted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from crnscape.api.network import Network, wanted_of
from crnscape.api.threads import checked_model, on_one_thread, warn
from crnscape.arrays import Array
from crnscape.errors import InputError
from crnscape.escapes.options import EscapeOptions
from crnscape.fitting.follow import Bounds, Free
from crnscape.fitting.search import in_words, log_covariance, open_combinations, undetermined
from crnscape.fitting.solve import FitOutcome, FitStatus, solve_fit
from crnscape.fitting.targets import Target, goals_of
from crnscape.model.model import Model
from crnscape.network.columns import caveat_columns
from crnscape.network.solve import Method


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`.

    Attributes:
        status: "converged" if the targets are met, within their errors. "unreachable" if no nearby values meet them:
            the result is then the nearest that can be had. "unconverged" if it could not be settled or verified.
        parameters: The fitted values of the free parameters, by name.
        start: Their values before the fit.
        model: The `Model` at the fitted values.
        network: Its whole `Network`, solved afresh, at the volumes of the targets.
        residuals: How far each wanted number is missed, in the order of the targets. It is ln(found/wanted), with the
            odds in place of a probability. For a target with an error it is in units of that error.
        targets: A table of the same, with the columns `target`, `state` (its id in `network`), `wanted`, `error`,
            `found`, `residual`, `caveat` and `caveat_codes`.
        uncertainties: The standard error of each parameter, to first order, which includes that of the asymptotic
            formula. NaN if no target has an error, or if the targets do not determine the parameter.
        covariance: The table of the covariances of the parameters' natural logarithms, with NaN likewise.
        open_combinations: What the targets leave open, each as exponents by name. `{"a": 1, "b": -0.5}` means that
            a × f with b × f^-0.5 does as well, for f near 1.
        doubts: In sentences, each target that is missed and why, and what else to distrust.
    """

    status: FitStatus
    parameters: dict[str, float]
    start: dict[str, float]
    model: Model
    network: Network
    residuals: Array
    targets: pd.DataFrame
    uncertainties: dict[str, float]
    covariance: pd.DataFrame
    open_combinations: list[dict[str, float]]
    doubts: list[str]

    @property
    def summary(self) -> str:
        """The parameters, the targets and the doubts, as text."""
        tables = [table.to_string(na_rep="", float_format="{:.6g}".format, index=False) for table in self._shown]
        return "\n\n".join([self._title, *tables, *self._remarks])

    @property
    def _title(self) -> str:
        return f"Fit of {self.model.name}: {self.status}"

    @property
    def _shown(self) -> list[pd.DataFrame]:
        values = pd.DataFrame({"start": self.start, "fitted": self.parameters, "error": self.uncertainties})
        tables = values.rename_axis("parameter").reset_index(), self.targets.drop(columns=["caveat", "caveat_codes"])
        return [table.dropna(axis=1, how="all") for table in tables]

    @property
    def _remarks(self) -> list[str]:
        if combinations := "; ".join(map(in_words, self.open_combinations)):
            return [f"The targets leave these changes open: {combinations}.", *self.doubts]
        return self.doubts

    def __repr__(self) -> str:
        return f"<{self._title}, {', '.join(f'{name} = {value:.6g}' for name, value in self.parameters.items())}>"

    def _repr_html_(self) -> str:
        tables = [table.to_html(na_rep="", float_format="{:.6g}".format, index=False) for table in self._shown]
        remarks = [f"<p>{escape(text)}</p>" for text in self._remarks]
        return f'<div class="tex2jax_ignore"><p><b>{escape(self._title)}</b></p>{"".join(tables + remarks)}</div>'


@on_one_thread
def fit(
    model: Model,
    free: Sequence[str] | Bounds,
    targets: Sequence[Target],
    *,
    bounds: Bounds | None = None,
    solver: str = "auto",
    tolerance: float | None = None,
    seed: int = 0,
    check: bool = True,
) -> Fit:
    """Move the free parameters until the states have the wanted barriers, occupancies, lifetimes or positions.

    The search is local, and starts from the model's own values, at which the states must exist. With more freedom than
    targets it gives the least change: the least sum of squares of ln(fitted/starting value).

    Args:
        model: From `crnscape.load`.
        free: The names of the parameters that may change, from `model.parameters`. Each keeps its sign.
        targets: Any of `Barrier`, `Occupancy`, `Lifetime` and `Position`: design goals, or measurements with errors.
        bounds: (low, high) for some of the free parameters, with None for no bound. `free` may also be such a dict.
        solver, tolerance, seed, check: As for `heteroclinic_network`.

    Returns:
        The `Fit`. Look at its `status` first. Each of its `doubts` is issued as a `CrnscapeWarning`.

    Raises:
        InputError: For a bad argument, or a target that has no value at the starting parameters.
    """
    method = Method(EscapeOptions(tolerance=tolerance), solver, seed=seed)
    limits = {**(free if isinstance(free, Mapping) else {}), **(bounds or {})}
    moving = Free.of(checked_model(model), list(free) if isinstance(free, Mapping) else free, limits)
    listed = targets if isinstance(targets, Sequence) else [targets]
    if not (goals := [goal for target in listed for goal in goals_of(model, target)]):
        raise InputError("there is no target. Give some, as in targets=[crnscape.Barrier({'X': 1}, 0.02)]")
    result = _result(solve_fit(moving, goals, method, check), method, check)
    warn(result.doubts, model)
    return result


def _result(outcome: FitOutcome, method: Method, check: bool) -> Fit:
    search, readings = outcome.search, outcome.search.best
    free, goals = readings.follower.free, readings.goals
    network = Network(outcome.last, wanted_of([goal.volume for goal in goals if goal.volume], check=check), method)
    parameters = free.values(readings.stage.x)
    unknown = undetermined(search) | np.all([goal.error is None for goal in goals])
    covariance = np.where(unknown[:, None] | unknown, np.nan, log_covariance(search))
    errors = np.abs(list(parameters.values())) * np.sqrt(np.diag(covariance))
    targets = {
        "target": [goal.name for goal in goals],
        "state": pd.array(
            readings.stage.states if readings.stage.solved is outcome.last else [None] * len(goals), "Int64"
        ),
        "wanted": [goal.wanted for goal in goals],
        "error": [goal.error or np.nan for goal in goals],
        "found": [goal.from_log(value) for goal, value in zip(goals, readings.values, strict=True)],
        "residual": outcome.residuals,
        **caveat_columns(outcome.diagnostics),
    }
    return Fit(
        status=outcome.status,
        parameters=parameters,
        start=dict(zip(free.names, free.start.tolist(), strict=True)),
        model=outcome.last.model,
        network=network,
        residuals=outcome.residuals,
        targets=pd.DataFrame(targets),
        uncertainties=dict(zip(free.names, errors.tolist(), strict=True)),
        covariance=pd.DataFrame(covariance, free.names, free.names),
        open_combinations=open_combinations(search),
        doubts=[*outcome.doubts(), *network.doubts],
    )
