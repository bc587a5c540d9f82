"""The files that a run publishes, as far as its settings foretell them. Snakemake can be asked for each by name."""

from collections.abc import Iterable

from crnscape.results import PARQUET_ONLY
from crnscape.run.settings.config import Config

REPORT = "report.html"
_ALWAYS = "fixed_points eigenvalues cycles multipliers relaxations escapes extinctions attractors sensitivities"
_AT_A_VOLUME = "rates occupancy lifetimes molecules clocks"
_OF_EXTRAS = {
    "landscape": "landscape",
    "simulate": "simulated_occupancy simulated_paths simulated_switching",
    "finite_size": "modes passages distribution",
}


def certain_tables(config: Config) -> list[str]:
    names = [*_ALWAYS.split(), *PARQUET_ONLY]
    names += _AT_A_VOLUME.split() * bool(config.volume or config.cell_volume)
    return _files(names + ["networks"] * config.is_sweep + ["bifurcations"] * (len(config.swept) == 1))


def possible_tables(config: Config) -> list[str]:
    """A model may have none of these: there is no landscape of three species."""
    return _files(name for kind in config.extras for name in _OF_EXTRAS[kind].split())


def _files(tables: Iterable[str]) -> list[str]:
    return [f"{name}.{kind}" for name in tables for kind in ("csv", "parquet")[name in PARQUET_ONLY :]]
