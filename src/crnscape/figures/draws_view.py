"""The tables of a run with `vary`, arranged for the figures and the summary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from crnscape.figures.source import Source, with_diagnostics
from crnscape.figures.sweep_view import place
from crnscape.figures.view import Sizes
from crnscape.model.names import listing
from crnscape.model.units import Units
from crnscape.pipeline.config import LABEL
from crnscape.pipeline.uncertainty import drawn_values, labels_of

QUANTITIES = {"barrier": "barrier", "log_lifetime": "lifetime", "occupancy": "occupancy"}


@dataclass(frozen=True, eq=False)
class Draws:
    """Those at the largest size. `first` is the case that a row's draws are centred on."""

    source: Source
    units: Units

    @cached_property
    def labels(self) -> list[str]:
        """The columns that tell the scenarios and the swept values apart."""
        return labels_of(self.source.table("uncertainty"))

    @cached_property
    def spread(self) -> pd.DataFrame:
        return self._largest("uncertainty")

    @cached_property
    def sources(self) -> pd.DataFrame:
        return self._largest("uncertainty_sources")

    @cached_property
    def values(self) -> pd.DataFrame:
        rows = drawn_values(self._read, self.source.config["draws"])
        return rows[rows["size"] == rows.sort_values("volume")["size"].iloc[-1]]

    @property
    def size(self) -> str:
        """Empty without one."""
        volume = self.spread["volume"].iloc[0]
        return Sizes(self.source.cell_volumes).name(volume) if np.isfinite(volume) else ""

    @property
    def varied(self) -> str:
        """Such as "k1, k2 by 20%"."""
        by_spread = pd.Series(self.source.config["vary"])
        groups = by_spread.groupby(by_spread, sort=False)
        return "; ".join(f"{listing(rows.index)} by {100 * spread:.3g}%" for spread, rows in groups)

    def where(self, row: pd.Series) -> str:
        """Empty unless the run also has scenarios or a sweep."""
        keys = self.labels[:1] if self.labels[:1] == [LABEL] and not self.source.config["sweep"] else self.labels
        return place({key: row[key] for key in keys})

    def _read(self, name: str) -> pd.DataFrame:
        return self.source.table(name) if name in self.source.tables else pd.DataFrame()

    def _largest(self, name: str) -> pd.DataFrame:
        rows = with_diagnostics(self.source.table(name))
        centres = self.source.table("networks").iloc[:: self.source.config["draws"]]
        centres = centres[self.labels].assign(first=centres.index)
        rows = rows.merge(centres, on=self.labels) if self.labels else rows.assign(first=0)
        return rows[~(rows["volume"] < rows.groupby("first")["volume"].transform("max"))]


def has_draws(source: Source) -> bool:
    return "uncertainty" in source.tables and len(source.table("uncertainty")) > 0
