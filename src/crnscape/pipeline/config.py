"""What a run is asked to do. Every job imports this, so it imports nothing slow."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from crnscape.diagnostics import Code, Kind
from crnscape.errors import InputError
from crnscape.escapes.options import AfgdOptions, EscapeOptions

if TYPE_CHECKING:
    from crnscape.model.model import Builder, Model

Settings = Mapping[str, Any]  # some keys of a config, as a rule's `params` hand them to its step

LABEL = "scenario"  # the key that names a scenario, and its column in the tables
REMARKS = "remarks"  # the key under which a scenario keeps its cells of text, by column
MOST_VALUES = 100_000  # networks in a run
MOST_CHECKED = 11  # of those, whose times are checked
CHECKED_DRAWS = 4  # the same with `vary`, where the checks only say how far the formula can be trusted
NOT_CHECKED_HERE = Code(
    "not_checked_here", Kind.DESCRIPTION, "the formula's time, with no error, as a sweep checks only some of its values"
)
AT_A_VOLUME: tuple[str, ...] = ("rates", "occupancy", "lifetimes", "molecules", "clocks")  # tables that need one
# The tables of a sweep as a whole. All others have rows for each of its values.
OF_THE_DRAWS = ("uncertainty", "uncertainty_sources")
OF_THE_SWEEP = ("bifurcations", "continuation", "boundaries", *OF_THE_DRAWS)
# The work that may follow the escapes, with the tables that it adds. `extras_of` says which a run does.
EXTRAS = {
    "landscape": ("landscape",),
    "simulate": ("simulated_occupancy", "simulated_paths", "simulated_switching"),
    "finite_size": ("modes", "passages", "distribution"),
    "time_course": ("amounts_over_time", "states_over_time", "sample_runs"),
    "first_passage": ("first_passage", "first_passage_times", "passage_paths"),
    "fates": ("fates",),
    "check": ("checks",),  # the last, as it may find routes that the others were planned without
}
SWITCHES = ("landscape", "simulate", "finite_size")  # the extras that are keys of a config: False, or their options
# The keys that say how to read a model, how to solve an escape, how to solve a network, and what to ask of it.
READING = ("hold", "ignore_events", "concentration_unit", "time_unit", "compartment", "count_pairs", "period")
ESCAPE = tuple(option.name for option in fields(EscapeOptions))
METHOD = ("solver", "seed", "symmetry", *ESCAPE)
IN_TIME = ("until", "reach", "start", "times", "method", "max_events")
FRAME = ("axes", "scale", "range")
WANTED = ("volume", "cell_volume", "check", "state", *IN_TIME, *SWITCHES, *FRAME)
CASES = ("set", "sweep", "scenarios", "vary", "draws", "seed")  # those that say which networks a run has
# These decide where and how a run is made, and change no number in its tables.
_INCIDENTAL = ("out", "batch", "figures")


@dataclass(frozen=True)
class Case:
    """What tells one network of a sweep from the others. That of a single run is empty."""

    label: str | None = None  # its scenario's name, if the scenarios are named
    remarks: dict[str, str] = field(default_factory=dict)  # its scenario's other cells of text
    values: dict[str, Any] = field(default_factory=dict)  # by swept parameter. None is the model's own value


@dataclass(frozen=True)
class Frame:
    """What the user asks of the axes of the figures and of the landscape. What is empty is chosen for them."""

    axes: Sequence[str] = ()  # one or two species
    scale: str = "auto"  # or "linear", or "log"
    ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)  # the limits, by species

    @classmethod
    def of(cls, settings: Settings) -> "Frame":
        """The settings of the first releases have none of these keys."""
        return cls(tuple(settings.get("axes", ())), settings.get("scale", "auto"), settings.get("range", {}))


@dataclass(frozen=True)
class Config:
    """The keys of the config file, with their defaults. Those of `escape` stand at the top level there."""

    model: str
    out: str = "results"
    set: dict[str, float] = field(default_factory=dict)
    hold: list[str] = field(default_factory=list)
    ignore_events: bool = False
    concentration_unit: str | None = None
    time_unit: str | None = None
    compartment: str | None = None
    count_pairs: bool = False
    period: float | None = None
    solver: str = "auto"
    seed: int = 0
    escape: EscapeOptions = EscapeOptions()
    volume: list[float] = field(default_factory=list)
    cell_volume: list[str] = field(default_factory=list)
    check: bool = True
    state: dict[str, str] = field(default_factory=dict)  # a condition, by name
    until: float | None = None
    reach: list[str] = field(default_factory=list)
    start: str | None = None
    times: int | list[float] | None = None  # how many, or which
    method: str = "auto"
    max_events: float | None = None
    sweep: dict[str, list[float]] = field(default_factory=dict)
    scenarios: list[dict[str, Any]] = field(default_factory=list)
    vary: dict[str, float] = field(default_factory=dict)  # the standard deviation of ln k, by name
    draws: int = 256
    axes: list[str] = field(default_factory=list)
    scale: str = "auto"
    range: dict[str, list[float]] = field(default_factory=dict)
    # The fields of each extra's options, whose classes hold the defaults but are slow to import.
    landscape: dict[str, Any] | Literal[False] = False
    simulate: dict[str, Any] | Literal[False] = False
    finite_size: dict[str, Any] | Literal[False] = False
    symmetry: bool = True
    batch: int | None = None
    figures: bool = True
    notes: list[str] = field(default_factory=list)  # no key: what was decided in reading the others

    @classmethod
    def from_settings(cls, settings: Settings) -> "Config":
        own = {key: value for key, value in settings.items() if key not in ESCAPE}
        return cls(**own, escape=escape_options(settings))

    def settings(self) -> dict[str, Any]:
        """The inverse of `from_settings`, with every default spelt out."""
        own = {name: value for name, value in vars(self).items() if name not in ("escape", "notes")}
        return own | asdict(self.escape) | {"tolerance": self.escape.target}

    def decisive(self) -> dict[str, Any]:
        """The settings that the tables depend on, with the model under its file's name."""
        settings = {key: value for key, value in self.settings().items() if key not in _INCIDENTAL}
        return settings | {"model": Path(self.model).name}

    @property
    def reading(self) -> dict[str, Any]:
        """The keywords of `crnscape.load`."""
        return {key: getattr(self, key) for key in READING}

    @property
    def is_sweep(self) -> bool:
        return bool(self.sweep or self.scenarios or self.vary)

    @property
    def swept(self) -> list[str]:
        in_scenarios = [name for scenario in self.scenarios for name in scenario if name not in (LABEL, REMARKS)]
        return list(dict.fromkeys([*in_scenarios, *self.sweep, *self.vary]))

    @property
    def remarked(self) -> list[str]:
        """The scenarios' columns of text."""
        return list(dict.fromkeys(name for scenario in self.scenarios for name in scenario.get(REMARKS, ())))

    @property
    def extras(self) -> list[str]:
        return extras_of(self.wanted, self.is_sweep)

    @property
    def wanted(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in WANTED}

    @property
    def count(self) -> int:
        """The number of networks."""
        return max(len(self.scenarios), 1) * prod(map(len, self.sweep.values())) * (self.draws if self.vary else 1)

    @property
    def checked(self) -> list[int]:
        """The indices of the networks whose times are checked."""
        return checked_values(self.count, CHECKED_DRAWS if self.vary else MOST_CHECKED)

    @property
    def first(self) -> dict[str, float]:
        """The parameters that are set in a single run, or at the first value of a sweep."""
        return next(self._undrawn())[1]

    def cases(self, build: "Builder | None" = None) -> Iterator[tuple[Case, dict[str, float]]]:
        """Each network of the run, with the parameters to override. The last swept parameter changes fastest.

        With `vary`, each of those is the first of its draws. They need the model, which `build` gives, or its file.
        """
        if not self.vary:
            yield from self._undrawn()
            return
        from crnscape.pipeline.draws import factors, medians

        own = medians(self.vary, (build or self.read)(self.set))
        rows = factors(self.vary, self.draws, self.seed).tolist()
        for case, parameters in self._undrawn():
            yield case, parameters
            for row in rows[1:]:
                drawn = {name: parameters.get(name, own[name]) * by for name, by in zip(self.vary, row, strict=True)}
                yield replace(case, values=case.values | drawn), parameters | drawn

    def _undrawn(self) -> Iterator[tuple[Case, dict[str, float]]]:
        swept, remarked, are_named = self.swept, self.remarked, any(LABEL in row for row in self.scenarios)
        for scenario, *values in product(self.scenarios or [{}], *self.sweep.values()):
            parameters = self.set | scenario | dict(zip(self.sweep, values, strict=True))
            label, texts = parameters.pop(LABEL, ""), parameters.pop(REMARKS, {})
            remarks = {name: texts.get(name, "") for name in remarked}
            yield (
                Case(label if are_named else None, remarks, {name: parameters.get(name) for name in swept}),
                parameters,
            )

    def check_sweep(self) -> None:
        if self.count > MOST_VALUES:
            raise InputError(f"the sweep has {self.count:,} values, and the limit is {MOST_VALUES:,}. Split it up")
        for name in self.sweep:
            if any(name in scenario for scenario in self.scenarios):
                raise InputError(f"'{name}' is both swept and given in the scenarios. Keep one of the two")
            if name in self.vary:
                raise InputError(f"'{name}' is both swept and varied. Keep one of the two")

    def read(self, parameters: Mapping[str, float] | None = None) -> "Model":
        """The model with these parameters. By default that of a single run, or of the first value of a sweep."""
        from crnscape.readers.load import loader

        return loader(self.model, **self.reading)(self.first if parameters is None else parameters)


def place(values: Mapping[str, float]) -> str:
    """A value of a sweep, in words."""
    return ", ".join(f"{name} = {value:.10g}" for name, value in values.items())


def asks_in_time(wanted: Settings) -> bool:
    return wanted["until"] is not None or bool(wanted["reach"])


def extras_of(wanted: Settings, is_sweep: bool = False) -> list[str]:
    has_size = bool(wanted["volume"] or wanted["cell_volume"])
    is_on = {kind: wanted[kind] is not False for kind in SWITCHES} | {
        "time_course": wanted["until"] is not None,
        "first_passage": bool(wanted["reach"]),
        "check": has_size and wanted["check"],
        "fates": has_size and not is_sweep,
    }
    return [kind for kind in EXTRAS if is_on[kind]]


def checked_values(count: int, most: int = MOST_CHECKED) -> list[int]:
    """All indices below `count`, or evenly spaced ones with the first and the last."""
    return sorted({round(k * (count - 1) / (most - 1)) for k in range(most)})


def escape_options(settings: Settings) -> EscapeOptions:
    given = {key: settings[key] for key in ESCAPE if key in settings}
    afgd = AfgdOptions(**given.pop("afgd", {}))
    if given.get("refine", True) and given.get("tolerance") == EscapeOptions().target:
        del given["tolerance"]  # a config spells the default out, which must stay as lenient with cycles as in Python
    return EscapeOptions(**given, afgd=afgd)
