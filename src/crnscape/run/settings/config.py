"""What a run is asked to do."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, fields
from itertools import product
from math import prod
from pathlib import Path
from typing import Any, Literal

from crnscape.escapes.options import AfgdOptions, EscapeOptions
from crnscape.results import LABEL, READING
from crnscape.run.settings.scenarios import REMARKS

Settings = dict[str, Any]  # some keys of a config, as a rule's `params` hand them to its step

EXTRAS = ("landscape", "simulate", "finite_size")  # the work that may follow the escapes, piece by piece
ESCAPE = tuple(option.name for option in fields(EscapeOptions))
# These decide where and how a run is made, and change no number in its tables.
_INCIDENTAL = ("out", "batch", "figures")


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
    solver: str = "auto"
    seed: int = 0
    escape: EscapeOptions = EscapeOptions()
    volume: list[float] = field(default_factory=list)
    cell_volume: list[str] = field(default_factory=list)
    sweep: dict[str, list[float]] = field(default_factory=dict)
    scenarios: list[dict[str, Any]] = field(default_factory=list)
    # The fields of each extra's options, whose classes hold the defaults but are slow to import.
    landscape: dict[str, Any] | Literal[False] = False
    simulate: dict[str, Any] | Literal[False] = False
    finite_size: dict[str, Any] | Literal[False] = False
    symmetry: bool = True
    batch: int | None = None
    figures: bool = True
    notes: list[str] = field(default_factory=list)  # no key: what was decided in reading the others

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Config":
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
        return bool(self.sweep or self.scenarios)

    @property
    def swept(self) -> list[str]:
        in_scenarios = [name for scenario in self.scenarios for name in scenario if name not in (LABEL, REMARKS)]
        return list(dict.fromkeys([*in_scenarios, *self.sweep]))

    @property
    def labelled(self) -> bool:
        return any(LABEL in scenario for scenario in self.scenarios)

    @property
    def remarked(self) -> list[str]:
        """The scenarios' columns of text."""
        return list(dict.fromkeys(name for scenario in self.scenarios for name in scenario.get(REMARKS, ())))

    @property
    def extras(self) -> list[str]:
        return [kind for kind in EXTRAS if getattr(self, kind)]

    @property
    def count(self) -> int:
        """The number of networks."""
        return max(len(self.scenarios), 1) * prod(map(len, self.sweep.values()))

    def cases(self) -> Iterator[tuple[dict[str, Any], dict[str, float]]]:
        """For each network of the run: its scenario, which may be empty, and the parameters to override."""
        for scenario, *values in product(self.scenarios or [{}], *self.sweep.values()):
            parameters = self.set | scenario | dict(zip(self.sweep, values, strict=True))
            yield scenario, {name: value for name, value in parameters.items() if name not in (LABEL, REMARKS)}


def escape_options(settings: Settings) -> EscapeOptions:
    given = {key: settings[key] for key in ESCAPE if key in settings}
    afgd = AfgdOptions(**given.pop("afgd", {}))
    return EscapeOptions(**given, afgd=afgd)
