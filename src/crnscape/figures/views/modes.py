"""The master equation's modes and passages, beside what the asymptotic theory says of the same states."""

from math import nan
from typing import Any

import pandas as pd

from crnscape.figures.views.network import View


class Modes:
    """A mode's id counts from 0 at each volume, and is not the id of its state."""

    def __init__(self, view: View) -> None:
        self._view = view
        self.rows, self.passages = view.records("modes"), view.records("passages")
        self._states = {(row["volume"], row["id"]): _id(row["attractor"]) for row in self.rows}

    def state(self, volume: float, mode: Any) -> int | None:
        """The attractor that a mode belongs to, if any."""
        return self._states.get((volume, _id(mode)))

    def called(self, volume: float, mode: Any) -> str:
        """Such as "mode 1 (state 2)". A passage with no target ends in "extinction"."""
        if pd.isna(mode):
            return "extinction"
        state = self.state(volume, mode)
        return f"mode {int(mode)}" + ("" if state is None else f" ({self._view.called(state)})")

    def asymptotic_time(self, passage: dict[Any, Any]) -> float:
        """The logarithm of the same mean time by the asymptotic formula. NaN where a mode belongs to no state."""
        volume = passage["volume"]
        source, target = (self.state(volume, passage[end]) for end in ("source", "target"))
        if pd.isna(passage["target"]):
            return self._looked_up("lifetimes", "log_survival_time", volume=volume, id=source)
        return self._looked_up("rates", "log_mean_time", volume=volume, source=source, target=target)

    def asymptotic(self, mode: dict[Any, Any], table: str, column: str) -> float:
        """What a table with a row for each volume and state has for a mode's state."""
        return self._looked_up(table, column, volume=mode["volume"], id=_id(mode["attractor"]))

    def _looked_up(self, table: str, column: str, **keys: float | None) -> float:
        rows = self._view.tables[table]
        for key, value in keys.items():
            rows = rows[rows[key] == (nan if value is None else value)]
        return float(rows[column].iloc[0]) if len(rows) else nan


def _id(value: Any) -> int | None:
    return None if pd.isna(value) else int(value)
