"""From solved networks to what a run publishes: the extras, the tables, and what is to be said of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from crnscape.arrays import Indices
from crnscape.diagnostics import Code, Diagnostic, Kind, across, gravest_first, remarks
from crnscape.dynamics.states import NUCLEATION
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.model.names import INITIAL
from crnscape.network.columns import Columns, from_rows
from crnscape.network.doubts import network_diagnostics
from crnscape.network.portrait import Portrait
from crnscape.network.rates import UNCHECKED, CheckedRates, Checks, checked_volumes
from crnscape.network.routes import Routes
from crnscape.network.solve import Method
from crnscape.network.solved import Solved
from crnscape.network.tables import tables, volume_tables
from crnscape.pipeline.agreement import disagreements
from crnscape.pipeline.config import (
    AT_A_VOLUME,
    LABEL,
    NOT_CHECKED_HERE,
    SWITCHES,
    Case,
    Config,
    Settings,
    escape_options,
    place,
)
from crnscape.pipeline.questions import (
    NAMES_NOTHING,
    basins_of,
    landscape_frame,
    left_out,
    names_of,
    naming_remarks,
    start_of,
    targets_of,
    transient_options,
)
from crnscape.progress import progress

SUMMARY_ROW = Code("summary_row", Kind.DOUBT, "{text}")
TEXT_COLUMN = Code(
    "text_column",
    Kind.DESCRIPTION,
    "the column '{name}' of the scenarios holds text. It sets nothing, and is carried along in `networks`",
)
CHECKED_AT = Code(
    "checked_at",
    Kind.DESCRIPTION,
    "the times were checked at {places}. At the other values they are the asymptotic formula's, and have no error",
)
NO_START = Code("no_start", Kind.FAILURE, "there is no time course and no first passage: {reason}")
NEEDS_A_NETWORK = Code(
    "needs_a_network", Kind.DESCRIPTION, "the results of `{kind}` are left out too, as they are of the steady states"
)
TOO_LARGE = Code(
    "too_large_for_extra",
    Kind.FAILURE,
    "the results of `{kind}` are left out, as the model has over {most} species, or stable patterns that are not "
    "listed. --until and --reach can sample it",
)
_MOST_SPECIES = 32
_IN_TIME = ("time_course", "first_passage")  # the extras that need no steady states
# The tables that have the names of states: the column of each name, by that of the id.
_ENDS = {"source": "source_name", "target": "target_name"}
_FROM, _TO = {"stable": "stable_name"}, {"target": "target_name"}
_NAMED = {
    **dict.fromkeys(("attractors", "lifetimes", "occupancy"), {"id": "name"}),
    **dict.fromkeys(("fixed_points", "cycles", "clocks", "molecules"), {"id": "state_name"}),  # no clash in a join
    **dict.fromkeys(("rates", "checks", "simulated_switching"), _ENDS),
    **dict.fromkeys(("extinctions", "routes", "sensitivities", "landscape", "simulated_paths"), _FROM),
    **dict.fromkeys(("modes", "fates"), {"attractor": "state_name"}),
    "escapes": _FROM | _TO,
    "relaxations": _TO,
}


def method_of(settings: Settings) -> Method:
    return Method(escape_options(settings), settings["solver"], settings["symmetry"], settings["seed"])


def volumes_of(wanted: Settings, model: Model) -> list[float]:
    """A cell volume may come to another V at each value of a sweep."""
    return checked_volumes([*wanted["volume"], *map(model.volume_for, wanted["cell_volume"])])


class Extra(NamedTuple):
    """Work that may follow the escapes, in independent pieces."""

    plan: Callable[..., tuple[Sequence[Any], list[Diagnostic]]]  # of (analysis, method)
    solve: Callable[..., Any]  # of (model, piece)
    tables: Callable[..., dict[str, Columns]]  # of (solved, pieces, results)
    diagnostics: Callable[..., list[Diagnostic]]  # likewise


def extra(kind: str) -> Extra:
    """By its key in `config.EXTRAS`. Each is slow to import, so that happens only when it is asked for."""

    def seeded(plan: Callable[..., Any], options: type) -> Callable[..., Any]:
        return lambda of, method: plan(of.solved, of.volumes, options(**of.wanted[kind], seed=method.seed))

    def of_model(*stages: Callable[..., Any]) -> Extra:
        """Where the tables and the diagnostics take the model alone."""
        plan, solve, to_tables, to_doubts = stages
        return Extra(
            plan,
            solve,
            lambda solved, *work: to_tables(solved.model, *work),
            lambda solved, *work: to_doubts(solved.model, *work),
        )

    if kind == "simulate":
        from crnscape.stochastic import options, simulation

        plan = seeded(simulation.plan_simulation, options.SimulationOptions)
        return Extra(plan, simulation.simulate, simulation.simulation_tables, simulation.simulation_doubts)
    if kind == "finite_size":
        from crnscape.stochastic import finite_size, options

        plan = seeded(finite_size.plan_finite_size, options.FiniteSizeOptions)
        return Extra(plan, finite_size.solve_piece, finite_size.finite_size_tables, finite_size.finite_size_doubts)
    if kind == "time_course":
        from crnscape.stochastic.transient import course

        return of_model(_plan_course, course.solve_course, course.course_tables, course.course_doubts)
    if kind == "first_passage":
        from crnscape.stochastic.transient import passage

        return of_model(_plan_passage, passage.solve_passage, passage.passage_tables, passage.passage_doubts)
    if kind == "fates":
        from crnscape.stochastic.transient import fates

        def plan_fates(of: Analysis, method: Method) -> Any:
            return fates.plan_fates(of.solved, of.volumes, method.seed)

        return of_model(plan_fates, fates.solve_fates, fates.fates_tables, fates.fates_doubts)
    if kind == "check":
        from crnscape.stochastic.check import job as check

        return Extra(
            lambda of, method: (check.plan_check(of.solved, of.volumes, method.escape, method.seed), []),
            check.solve_check,
            lambda solved, _, results: {"checks": check.check_table(solved, *results)},
            lambda solved, _, results: list(check.check_diagnostics(solved, *results)),
        )
    from crnscape.network import landscape

    return Extra(
        lambda of, method: landscape.plan_landscape(
            of.solved,
            landscape.LandscapeOptions(**of.wanted[kind] | vars(landscape_frame(of.wanted))),
            method.escape,
            method.symmetry,
        ),
        landscape.solve_patch,
        lambda solved, _, results: landscape.landscape_tables(solved, results),
        lambda solved, _, results: landscape.landscape_doubts(results),
    )


def _plan_course(of: "Analysis", method: Method) -> tuple[Sequence[Any], list[Diagnostic]]:
    from crnscape.stochastic.transient.course import plan_course

    start, said = start_of(of.wanted, of.model, of.states)
    basins, explained = basins_of(of.wanted, of.model, of.states)
    options = transient_options(of.wanted, method.seed)
    pieces, refusals = plan_course(of.model, of.volumes, options, start, of.wanted["state"], basins)
    return pieces, [*said, *explained, *refusals]


def _plan_passage(of: "Analysis", method: Method) -> tuple[Sequence[Any], list[Diagnostic]]:
    from crnscape.stochastic.transient.passage import plan_passage

    start, said = start_of(of.wanted, of.model, of.states)
    options = transient_options(of.wanted, method.seed)
    pieces, refusals = plan_passage(of.model, of.volumes, options, targets_of(of.wanted), start)
    return pieces, [*said, *refusals]


class Assessment(NamedTuple):
    """What is known of one network, beside its tables."""

    solver: str
    complete: bool
    volumes: list[float]
    diagnostics: list[Diagnostic]


@dataclass
class Analysis:
    """What a run works out from one solved network."""

    solved: Solved
    wanted: Settings  # the keys `config.WANTED`
    frozen: Portrait | None = None  # where the network is left out, the states of the model as it is at time 0
    is_checked: bool = True  # false at the values of a long sweep that are left unchecked
    checks: Checks | None = None
    extra_tables: dict[str, Columns] = field(default_factory=dict)
    extra_diagnostics: list[Diagnostic] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.model, self.states = self.solved.model, self.frozen or self.solved.portrait
        self.volumes, self.left_out = volumes_of(self.wanted, self.model), left_out(self.solved.portrait)
        self._is_by_nuclei = self.solved.fixed_points.solver == NUCLEATION
        self._is_too_large = self._is_by_nuclei and (
            len(self.model.species) > _MOST_SPECIES or self.solved.portrait.has_patterns
        )
        self._has_finite_size = self.wanted["finite_size"] is not False or self._is_too_large  # so it is not advised

    def plan(self, kind: str, method: Method) -> tuple[Sequence[Any], list[Diagnostic]]:
        """The pieces of an extra, and why any part of it is left out."""
        if kind == "check" and not self.is_checked:
            return [], []
        if kind not in _IN_TIME and self.left_out is not None:
            return [], [NEEDS_A_NETWORK(kind=kind)] if self.wanted.get(kind) not in (None, False, True) else []
        if self._is_by_nuclei and kind not in _IN_TIME:
            if kind not in SWITCHES:  # nobody asked for it, and an unchecked time says so itself
                return [], []
            if self._is_too_large:
                return [], [TOO_LARGE(kind=kind, most=_MOST_SPECIES)]
        try:
            return extra(kind).plan(self, method)
        except InputError as error:  # at this value of a sweep, the state to start from is missing
            if kind not in _IN_TIME:
                raise
            return [], [NO_START(reason=error.cause.removeprefix("start: "))]

    def complete(self, kinds: Iterable[str], method: Method) -> None:
        """Do these extras in this process."""
        for kind in kinds:
            pieces, refusals = self.plan(kind, method)
            results = [extra(kind).solve(self.model, piece) for piece in progress(pieces, f"Pieces of {kind}")]
            self.add(kind, pieces, results, refusals)

    def add(self, kind: str, pieces: Sequence[Any], results: Sequence[Any], left_out: Iterable[Diagnostic]) -> None:
        """The results of all the pieces of an extra, or of none."""
        self.extra_diagnostics += left_out
        if kind == "check" and results:
            self.solved = results[0].network(self.solved)
            self.checks = results[0].rates(self.solved, self.volumes)
        elif kind == "check":
            reason = UNCHECKED() if self.is_checked else NOT_CHECKED_HERE()
            self.checks = dict.fromkeys(self.volumes, CheckedRates.empty(len(self.solved.attractors), reason))
        if results:
            self.extra_tables |= extra(kind).tables(self.solved, pieces, results)
            self.extra_diagnostics += extra(kind).diagnostics(self.solved, pieces, results)

    def assessment(self) -> Assessment:
        own = self.left_out
        if own is None:
            own = network_diagnostics(self.solved, self.volumes, finite_size=self._has_finite_size, checks=self.checks)
            own += naming_remarks(self.wanted["state"], self.model, self.states)
            if self.extra_tables.keys() & {"passages", "simulated_switching"}:
                times = volume_tables(Routes.of(self.solved), self.volumes, checks=self.checks)
                own += disagreements(times | self.extra_tables)
        found = gravest_first([*remarks(*self.model.warnings), *own, *self.extra_diagnostics])
        return Assessment(self.solved.fixed_points.solver, bool(self.solved.fixed_points.complete), self.volumes, found)

    def tables(self, others: Mapping[int, str] | None = None) -> dict[str, Columns]:
        """Without a volume, those that need one have no rows. `others` names the states that the user did not."""
        volumes = self.volumes if self.left_out is None else []
        found = tables(self.solved, volumes, finite_size=self._has_finite_size, checks=self.checks) | self.extra_tables
        by_formula = volume_tables(Routes.of(self.solved), volumes) if "checks" in self.extra_tables else found
        found["lifetimes"]["asymptotic_log_lifetime"] = by_formula["lifetimes"]["log_lifetime"]
        return self.with_names(found, others)

    def with_names(self, found: Mapping[str, Columns], others: Mapping[int, str] | None = None) -> dict[str, Columns]:
        names = {**(others or {}), **names_of(self.wanted["state"], self.model, self.solved.portrait)}

        def named(ids: np.ndarray) -> np.ndarray:
            return np.array([names.get(id, "") for id in ids.tolist()], dtype=object)

        return {
            table: columns | {new: named(columns[key]) for key, new in _NAMED.get(table, {}).items()}
            for table, columns in found.items()
        }

    def rows(self, case: Case, branches: Indices | None, names: Mapping[int, str] | None = None) -> dict[str, Columns]:
        """Its rows of the tables that a run writes. In a sweep they are labelled, and there is one of `networks`.

        `branches` has a number for each state: the fixed points, and then the cycles. It is None if they are unknown.
        `names` has those of `default_names`, by branch.
        """
        others = {id: names[branches[id]] for id in self.solved.attractors} if names and branches is not None else {}
        rows = {
            name: columns for name, columns in self.tables(others).items() if self.volumes or name not in AT_A_VOLUME
        }
        if not case.values:
            return rows
        solved, points = self.solved, self.solved.fixed_points
        types = {"fixed_points": int, "attractors": int, "escapes": int, "solver": str, "complete": bool}
        overview = len(points), len(solved.attractors), len(solved.pairs), points.solver, points.complete
        rows["networks"] = from_rows(types, [overview])
        rows = {name: _labelled(case, columns) for name, columns in rows.items()}
        for name, text in case.remarks.items():
            while name in rows["networks"]:
                name += "_remark"
            rows["networks"][name] = np.array([text], dtype=object)
        if branches is not None:
            rows["fixed_points"]["branch"], rows["cycles"]["branch"] = np.split(branches, [len(points)])
        return rows


def _labelled(case: Case, columns: Columns) -> Columns:
    count = len(next(iter(columns.values())))
    label = {} if case.label is None else {LABEL: np.full(count, case.label, dtype=object)}
    return label | {f"param_{name}": np.full(count, value) for name, value in case.values.items()} | columns


def with_values(case: Case, model: Model) -> Case:
    """With the model's own value of each swept parameter that the scenario leaves alone. NaN if nothing reads it."""

    def own(name: str) -> float:
        species = name.removeprefix(INITIAL)
        initial = float(model.initial[model.species.index(species)]) if species in model.species else np.nan
        return model.settings.get(name, model.parameters.get(name, initial))

    return replace(case, values={name: own(name) if value is None else value for name, value in case.values.items()})


def _place(config: Config, case: Case, index: int) -> str:
    """A network of a run, in words."""
    if not config.vary:
        return case.label or place(case.values)
    swept = place({name: value for name, value in case.values.items() if name in config.sweep})
    return ", ".join(filter(None, [f"draw {index % config.draws}", case.label, swept]))


def run_record(
    config: Config, model: Model, networks: Sequence[tuple[Case, Assessment]], more: Iterable[Diagnostic] = ()
) -> dict[str, Any]:
    """What is known of a whole run, as the fields that `Results` and `InMemory` share.

    `model` is that of the first network, and `more` are diagnostics that belong to no one network.
    """
    places = [_place(config, case, index) for index, (case, _) in enumerate(networks)]
    assessments = [assessment for _, assessment in networks]
    # In a sweep a named state comes and goes, which is worth no remark.
    never = frozenset.intersection(*(frozenset(each.diagnostics) for each in assessments))
    said = ([one for one in each.diagnostics if one.code != NAMES_NOTHING or one in never] for each in assessments)
    found = [*more, *across(places, said)]
    if "check" in config.extras and len(checked := config.checked) < len(places):
        found.append(CHECKED_AT(places="; ".join(places[k] for k in checked)))
    found += [SUMMARY_ROW(text=note) for note in config.notes]
    found = gravest_first([*found, *(TEXT_COLUMN(name=name) for name in config.remarked)])
    return {
        "swept": config.swept,
        "solvers": sorted({each.solver for each in assessments}),
        "complete": all(each.complete for each in assessments),
        "diagnostics": found,
        "volumes": list(dict.fromkeys(volume for each in assessments for volume in each.volumes)),
        "cell_volumes": {text: model.volume_for(text) for text in config.cell_volume},
    }
