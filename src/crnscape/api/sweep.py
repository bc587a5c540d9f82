"""`crnscape.parameter_sweep`: a network at each of many values, and what happens between them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from crnscape.api.network import Answer, Network, Switch, Times, as_in_a_config, in_memory, wanted_of, with_deltas
from crnscape.api.threads import checked_model, on_one_thread, warn
from crnscape.errors import InputError
from crnscape.escapes.options import AfgdOptions, EscapeOptions
from crnscape.model.model import Model
from crnscape.network.carry import spread
from crnscape.network.columns import Columns, frame, stacked
from crnscape.network.portrait import portrait
from crnscape.network.solve import Method
from crnscape.network.solved import Solved
from crnscape.pipeline.config import Case, Config, Settings, extras_of
from crnscape.pipeline.draws import with_all_named
from crnscape.pipeline.questions import check_questions, checked_against, steady_form, without_network
from crnscape.pipeline.settings import Document, expanded
from crnscape.pipeline.stages import Analysis, extra, run_record, with_values
from crnscape.progress import progress
from crnscape.sweep.checked import after_checks, without_escapes
from crnscape.sweep.diagram import Station, follow
from crnscape.sweep.order import neighbours, stretches

if TYPE_CHECKING:
    import pandas as pd

    from crnscape.figures.source import Source


class Sweep(Answer):
    """A network at each value of some parameters. `parameter_sweep` makes one.

    It has the tables of a `Network` as attributes, each with a column `param_<name>` for each swept parameter.

    Attributes:
        networks: A row for each value, with its numbers of fixed points, attractors and escapes.
        bifurcations: With one parameter: its folds, changes of stability, ends of cycles and points of coexistence.
        fixed_points, cycles: These gain `branch`, which stays the same as a state moves with the parameters.
        tables: Every table, by name.
        model: The `Model` at the first value.
        swept: The names of the swept parameters.
        doubts: What to distrust, in sentences that say at which values.
    """

    _main_figure = "sweep"

    def __init__(
        self,
        model: Model,
        axes: dict[str, list[float]],
        scenarios: list[dict[str, Any]],
        wanted: Settings,
        method: Method,
        notes: Sequence[str] = (),
        vary: Mapping[str, float] | None = None,
        draws: int = Config.draws,
    ) -> None:
        which: Settings = {
            "sweep": axes,
            "scenarios": scenarios,
            "vary": dict(vary or {}),
            "draws": draws,
            "seed": method.seed,
        }
        self._config = config = with_all_named(Config(model.name, notes=[*notes], **{**which, **wanted}), model)
        if not config.swept:
            raise InputError("there is nothing to sweep. Give values, as in {'k0': [5, 6, 7]}, scenarios or vary")
        config.check_sweep()
        cases, parameters = zip(*config.cases(model.at), strict=True)
        models = list(map(model.at, parameters))  # all come first, so that a bad value is refused at once
        self.model, self.swept, self._cases = models[0], config.swept, list(map(with_values, cases, models))
        self._given = [case.values for case in cases]
        checked_against(config, self.model)
        for each in models[1:]:
            check_questions(wanted, each)
        analyses = self._analysed(models, wanted, method)
        self._each = [Network._of(analysis, method) for analysis in analyses]
        stations = [Station.of(case.values, each.solved) for case, each in zip(self._cases, analyses, strict=True)]
        self._diagram = follow(stations, model.at, method, list(axes))
        assessed = [(case, network._assessment) for case, network in zip(self._cases, self._each, strict=True)]
        self._record = run_record(config, self.model, assessed, self._diagram.diagnostics)
        self.doubts = [each.sentence for each in self._record["diagnostics"]]

    def _solved(self, models: list[Model], wanted: Settings, method: Method) -> Iterator[tuple[Solved, bool]]:
        """Each network, with whether it took a search."""
        for stretch in stretches(self._given):
            some = (models[index] for index in stretch)
            for reason, alike in groupby(some, lambda model: steady_form(wanted, model)[1]):
                if reason:
                    yield from ((Solved(model, without_network(reason), [], []), False) for model in alike)
                else:
                    yield from method.along(list(alike))

    def _analysed(self, models: list[Model], wanted: Settings, method: Method) -> list[Analysis]:
        """The stages of the workflow's rules, from `fixed_points` to `carry_checked`."""
        solving = self._solved(models, wanted, method)
        solved, searched = zip(*(next(solving) for _ in progress(models, "Sweep")), strict=True)
        near = neighbours([case.values for case in self._cases], list(self._config.sweep))
        gained = spread(solved.__getitem__, near, np.flatnonzero(searched).tolist(), method.escape)
        analyses, checked, kinds = [], self._config.checked, extras_of(wanted, is_sweep=True)
        for index, model in enumerate(models):
            steady, reason = steady_form(wanted, model)
            frozen = portrait(steady, method.solver, method.seed) if steady and reason else None
            analyses.append(Analysis(gained.get(index, solved[index]), wanted, frozen, index in checked))
        work = []
        for analysis in progress(analyses, "What follows") if kinds else ():
            plans = {kind: analysis.plan(kind, method) for kind in kinds}
            work.append(
                {k: (p, [extra(k).solve(analysis.model, one) for one in p], why) for k, (p, why) in plans.items()}
            )
        checks = {index: check for index, done in enumerate(work) if "check" in done for check in done["check"][1]}
        later = after_checks(lambda index: analyses[index].solved, checks, near, method.escape)
        for index, done in enumerate(work):
            for kind, (pieces, results, refusals) in done.items():
                if kind == "check" and index in later:
                    analyses[index].solved, results = later[index], without_escapes(results)
                analyses[index].add(kind, pieces, results, refusals)
        return analyses

    @cached_property
    @on_one_thread
    def _rows(self) -> list[dict[str, Columns]]:
        each = zip(progress(self._each, "Tables"), self._cases, self._diagram.branches, strict=True)
        return [
            with_deltas(network._analysis).rows(case, branches, self._diagram.names) for network, case, branches in each
        ]

    def _joined(self, with_texts: bool) -> dict[str, "pd.DataFrame"]:
        blocks: dict[str, list[Columns]] = defaultdict(list)
        for case, rows in zip(self._cases, self._rows, strict=True):
            for name, columns in rows.items():
                texts, count = case.remarks if with_texts else {}, len(next(iter(columns.values())))
                added = {key: np.full(count, text, dtype=object) for key, text in texts.items() if key not in columns}
                blocks[name].append(columns | added)
        return {
            name: frame(rows)
            for name, rows in ({n: stacked(b) for n, b in blocks.items()} | self._diagram.tables).items()
        }

    @cached_property
    def _own_tables(self) -> dict[str, "pd.DataFrame"]:
        """Without the scenarios' columns of text, which must not be taken for ours."""
        found = self._joined(with_texts=False)
        if self._config.vary:
            from crnscape.pipeline.uncertainty import over_the_draws  # with pandas

            summed_up = over_the_draws(self._config, lambda name: found.get(name, frame({})))
            found |= {name: frame(columns) for name, columns in summed_up.items()}
        return found

    @cached_property
    def tables(self) -> dict[str, "pd.DataFrame"]:
        """Every table, under the name of its file in a results folder, with the scenarios' columns of text."""
        return self._own_tables | (self._joined(with_texts=True) if self._config.remarked else {})

    def network(self, values: Mapping[str, float] | str) -> Network:
        """The `Network` at one of the values, such as `{"k0": 6.0}`, or that of the scenario with this name."""
        return self._each[index_of(values, self._cases)]

    @property
    def _source(self) -> "Source":
        return in_memory(self._config, self.model, self._own_tables, self._record)

    def __repr__(self) -> str:
        return f"<Sweep of {self.model.name}: {len(self.networks)} values of {', '.join(self.swept)}>"


def index_of(asked: Mapping[str, float] | str, cases: Sequence[Case]) -> int:
    """Of the first network that has these values, or this name."""
    for index, case in enumerate(cases):
        if isinstance(asked, str):
            if asked == case.label:
                return index
        elif all(np.isclose(value, case.values.get(name, np.nan), 1e-9, 0) for name, value in asked.items()):
            return index
    raise InputError(f"the sweep has no network at {asked!r}. Its table `networks` lists those that it has")


@on_one_thread
def parameter_sweep(
    model: Model,
    values: Mapping[str, Iterable[float] | str] | None = None,
    *,
    scenarios: str | Path | Sequence[Mapping[str, Any]] = (),
    vary: Mapping[str, float | str] | None = None,
    draws: int = Config.draws,
    volumes: Sequence[float] = (),
    cell_volumes: Sequence[str] = (),
    states: Mapping[str, str] | None = None,
    until: float | None = None,
    reach: str | Sequence[str] = (),
    start: str | int | None = None,
    times: Times = None,
    method: str = "auto",
    max_events: float | None = None,
    finite_size: Switch = False,
    simulate: Switch = False,
    landscape: Switch = False,
    check: bool = True,
    solver: str = "auto",
    tolerance: float | None = None,
    refine: bool = True,
    symmetry: bool = True,
    afgd: AfgdOptions = AfgdOptions(),  # noqa: B008, it is frozen
    seed: int = 0,
) -> Sweep:
    """The whole network at each value of some parameters: `crnscape run --sweep` in one process.

    Args:
        model: From `crnscape.load`.
        values: For each parameter its values, as numbers or as text such as "5:7:21" or "0.1:10:9:log". Several
            parameters give a grid.
        scenarios: A CSV file with a column for each parameter and a row for each network, or those rows as dicts. The
            key "scenario" names a row. Each is run at all the `values`.
        vary: For each uncertain constant the standard deviation of ln k, as in {"k0": 0.04}. "all" stands for every
            rate constant. The result then has the table `uncertainty`.
        draws: How many networks are drawn with `vary`, at each of the other values.
        volumes, cell_volumes, states, finite_size, simulate, landscape: As for `heteroclinic_network`, at each value.
        check: Likewise, at up to 11 evenly spaced values. `checked_by` in `lifetimes` says which.
        solver, tolerance, refine, symmetry, afgd, seed: Likewise.
        until, start, times, method, max_events: With `until`, there is also a `time_course` at each value.
        reach: The conditions of a `first_passage` at each value. With this or `until`, the model may have inputs and
            events. Its steady states are then left out.

    Returns:
        The `Sweep`. Whatever limits it is in its `doubts`, and is issued as a `CrnscapeWarning`.

    Raises:
        InputError: For an unknown parameter or a value that the model cannot take, before any work is done.
    """
    solving = Method(EscapeOptions(tolerance=tolerance, refine=refine, afgd=afgd), solver, symmetry, seed)
    extras = {"landscape": landscape, "simulate": simulate, "finite_size": finite_size, "check": check}
    asked = {"until": until, "reach": reach, "start": start, "times": times, "method": method, "max_events": max_events}
    wanted = wanted_of(volumes, cell_volumes, state=states, **extras, **asked)
    if not isinstance(values or {}, Mapping):
        raise InputError("give the values by the parameter's name, as in {'k0': [5, 6, 7]}")
    axes = {name: as_in_a_config(v) if isinstance(v, Iterable) else [v] for name, v in (values or {}).items()}
    rows = str(scenarios) if isinstance(scenarios, str | Path) else list(map(dict, scenarios))
    if draws != Config.draws and not vary:
        raise InputError("draws needs vary, which says what is drawn, as in vary={'k0': 0.2}")
    given = expanded(Document({"sweep": axes, "scenarios": rows, "vary": vary, "draws": draws}))
    drawn = given.get("notes", ()), given.get("vary"), given["draws"]
    sweep = Sweep(checked_model(model), given["sweep"], given["scenarios"], wanted, solving, *drawn)
    warn(sweep.doubts, model)
    return sweep
