"""`crnscape.time_course` and `crnscape.first_passage`: what happens by when. Neither solves a network."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

from crnscape.api.network import Answer, Times, in_memory, wanted_of
from crnscape.api.threads import checked_model, on_one_thread, warn
from crnscape.diagnostics import Kind
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.network.columns import frame
from crnscape.network.portrait import portrait
from crnscape.network.solve import Method
from crnscape.network.solved import Solved
from crnscape.pipeline.config import EXTRAS, Case, Config, Settings
from crnscape.pipeline.questions import check_questions, needs_states, start_of, steady_form, without_network
from crnscape.pipeline.stages import Analysis, run_record

if TYPE_CHECKING:
    import pandas as pd

    from crnscape.figures.source import Source


class _InTime(Answer):
    """One extra of a run, without its network."""

    _kind: ClassVar[str]

    def __init__(self, model: Model, wanted: Settings, method: Method) -> None:
        check_questions(wanted, model)
        is_needed = needs_states(wanted, model) if self._kind == "time_course" else wanted["start"] is not None
        steady = steady_form(wanted, model)[0] if is_needed else None
        states = portrait(steady, method.solver, method.seed) if steady else None
        self.model, self._analysis = model, Analysis(Solved(model, without_network(), [], []), wanted, states)
        start_of(wanted, model, self._analysis.states)  # a state that is missing is refused
        self._analysis.complete([self._kind], method)
        self._config, self.volumes = Config(model.name, **wanted), self._analysis.volumes
        self._record = run_record(self._config, model, [(Case(), self._analysis.assessment())])
        self.doubts = [each.sentence for each in self._record["diagnostics"]]
        self._warnings = [each.sentence for each in self._record["diagnostics"] if each.kind <= Kind.DOUBT]

    @cached_property
    def tables(self) -> dict[str, "pd.DataFrame"]:
        """Every table, under the name of its file in a results folder. Each is also an attribute."""
        return {name: frame(rows) for name, rows in self._analysis.extra_tables.items() if name in EXTRAS[self._kind]}

    @property
    def _source(self) -> "Source":
        frames = {name: frame(rows) for name, rows in self._analysis.rows(Case(), None).items()}
        return in_memory(self._config, self.model, frames, self._record)


class TimeCourse(_InTime):
    """How the amounts, and the shares of the states, change with time. `time_course` makes one.

    Attributes:
        amounts_over_time: Each species' mean, standard deviation and quantiles, at each volume and time.
        states_over_time: The share of the runs that is in each state.
        sample_runs: A few single runs.
        tables: All of them, by name. The manual's page "Results" explains every column.
        model: The `Model` that was followed.
        volumes: The system sizes V of the tables, those of cell volumes included.
        doubts: What to distrust, in sentences. The `caveat` columns say it row by row.
    """

    _kind = _main_figure = "time_course"

    def __repr__(self) -> str:
        return f"<TimeCourse of {self.model.name}: until {self._config.until:g}>"


class FirstPassage(_InTime):
    """When a condition first holds. `first_passage` makes one.

    Attributes:
        first_passage: The logarithm of the chance that it has held by each time. The time `inf` is for ever.
        first_passage_times: The logarithm of the mean time, and the least action.
        passage_paths: The points of the path of least action.
        tables: All of them, by name. The manual's page "Results" explains every column.
        model: The `Model` that was followed.
        volumes: The system sizes V of the tables, those of cell volumes included.
        doubts: What to distrust, in sentences. The `caveat` columns say it row by row.
    """

    _kind, _main_figure = "first_passage", "passage"

    def __repr__(self) -> str:
        return f"<FirstPassage of {self.model.name}: to {'; '.join(self._config.reach)}>"


@on_one_thread
def time_course(
    model: Model,
    until: float,
    *,
    volumes: Sequence[float] = (),
    cell_volumes: Sequence[str] = (),
    states: Mapping[str, str] | None = None,
    start: str | int | None = None,
    times: Times = None,
    method: str = "auto",
    max_events: float | None = None,
    solver: str = "auto",
    seed: int = 0,
) -> TimeCourse:
    """Follow the system in time, with its inputs and events: `crnscape run --until` without the network.

    Args:
        model: From `crnscape.load`.
        until: The last time, in the model's unit.
        volumes, cell_volumes: As for `heteroclinic_network`. With neither, the rate equations are followed.
        states: Regions to give the shares of, by name, such as `{"on": "X > 0.9"}`. By default they are the basins of
            the attractors, which with inputs or events are those of the model as it is at time 0.
        start: The state to begin at, by its name in `states` or its id. By default, the initial values.
        times: The times of output, or their number. By default 101, evenly spaced from 0 to `until`.
        method: "master_equation" or "sampling". "auto" chooses by the number of states.
        max_events: The bound on the work of sampling at one volume, in reactions.
        solver: For the fixed points, where `start` or the basins need them.
        seed: Of the sampling and the fixed-point solvers.

    Returns:
        The `TimeCourse`. Its `doubts` say what limits it. All but plain descriptions are issued as a `CrnscapeWarning`.

    Raises:
        InputError: For a bad argument, before the course is computed.
    """
    if until is None:
        raise InputError("until: a time course needs an end")
    asked = {"until": until, "start": start, "times": times, "method": method, "max_events": max_events}
    wanted = wanted_of(volumes, cell_volumes, state=states, **asked)
    course = TimeCourse(checked_model(model), wanted, Method(solver=solver, seed=seed))
    warn(course._warnings, model)
    return course


@on_one_thread
def first_passage(
    model: Model,
    condition: str | Sequence[str],
    until: float | None = None,
    *,
    volumes: Sequence[float] = (),
    cell_volumes: Sequence[str] = (),
    states: Mapping[str, str] | None = None,
    start: str | int | None = None,
    times: Times = None,
    method: str = "auto",
    max_events: float | None = None,
    solver: str = "auto",
    seed: int = 0,
) -> FirstPassage:
    """When a condition first holds, however rare that is: `crnscape run --reach` without the network.

    Args:
        model: From `crnscape.load`.
        condition: Such as "P >= 40" or "u > v and w < 3", or a name in `states`. Or several, each taken by itself.
        until: The last time by which the chance is wanted. Without it, there are the chance ever and the mean time.
        volumes, cell_volumes: As for `heteroclinic_network`. With neither, there is only the least action and its path.
        states: Conditions by name, such as `{"off": "X < 0.9"}`, for `start` and `condition` to refer to.
        start, times, method, max_events, solver, seed: As for `time_course`.

    Returns:
        The `FirstPassage`, whose `doubts` are issued as those of `time_course` are.

    Raises:
        InputError: For a bad argument, before the passage is computed.
    """
    if not condition:
        raise InputError("a first passage needs a condition, such as 'P >= 40'")
    asked = {"until": until, "start": start, "times": times, "method": method, "max_events": max_events}
    wanted = wanted_of(volumes, cell_volumes, state=states, reach=condition, **asked)
    passage = FirstPassage(checked_model(model), wanted, Method(solver=solver, seed=seed))
    warn(passage._warnings, model)
    return passage
