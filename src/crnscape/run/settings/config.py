"""What a run is asked to do."""

from dataclasses import asdict, dataclass, field, fields
from itertools import product
from pathlib import Path
from typing import Any, Literal

from crnscape.escapes.options import AfgdOptions, EscapeOptions
from crnscape.results import LABEL, READING
from crnscape.run.settings.scenarios import REMARKS

EXTRAS = ("landscape", "simulate", "branches", "bifurcations")  # the kinds of task that may follow the escapes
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
    # The fields of LandscapeOptions and SimulationOptions, which hold their defaults but are slow to import.
    landscape: dict[str, Any] | Literal[False] = False
    simulate: dict[str, Any] | Literal[False] = False
    symmetry: bool = True
    batch: int | None = None
    figures: bool = True
    notes: list[str] = field(default_factory=list)  # no key: what was decided in reading the others

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Config":
        own = dict(settings)
        escape = {option.name: own.pop(option.name) for option in fields(EscapeOptions) if option.name in own}
        afgd = AfgdOptions(**escape.pop("afgd", {}))
        return cls(**own, escape=EscapeOptions(**escape, afgd=afgd))

    def settings(self) -> dict[str, Any]:
        """The inverse of `from_settings`, with every default spelt out."""
        own = asdict(self)
        del own["notes"]
        escape = own.pop("escape") | {"tolerance": self.escape.target}
        return own | escape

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
    def extras(self) -> list[str]:
        wanted = self.landscape, self.simulate, self.is_sweep, len(self.swept) == 1
        return [kind for kind, is_wanted in zip(EXTRAS, wanted, strict=True) if is_wanted]

    def prefix(self, case: int) -> str:
        """What tells a case's jobs and logs from those of the others."""
        return f"value{case}_" if self.is_sweep else ""

    def cases(self) -> list[tuple[str | None, dict[str, float]]]:
        """For each network of the run: its scenario's name, if it has one, and the parameters to override."""
        cases = []
        for scenario, *values in product(self.scenarios or [{}], *self.sweep.values()):
            parameters = self.set | scenario | dict(zip(self.sweep, values, strict=True))
            parameters.pop(REMARKS, None)
            cases.append((parameters.pop(LABEL) if LABEL in scenario else None, parameters))
        return cases
