"""`crnscape.open_results`: the folder of a finished run, as the object that Python would have given."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from crnscape.api.network import Network, wanted_of
from crnscape.api.sweep import Sweep, index_of
from crnscape.api.threads import on_one_thread
from crnscape.network.solved import Solved
from crnscape.pipeline.config import LABEL, Case
from crnscape.pipeline.stages import method_of
from crnscape.results import Results

if TYPE_CHECKING:
    import pandas as pd


class _Stored:
    """Tables are read when they are first used. A folder holds no `Solved`, so what needs one solves the model anew."""

    def __init__(self, results: Results) -> None:
        self._results, self._read = results, dict[str, "pd.DataFrame"]()
        self.model, self.doubts, self.volumes = results.model(), results.doubts, results.volumes
        self.swept, self._method = results.swept, method_of(results.config)
        self._states = results.config.get("state", {})

    @cached_property
    def tables(self) -> dict[str, "pd.DataFrame"]:
        """Every table, under the name of its file. Each is also an attribute."""
        return {name: table for name in self._results.tables if (table := self._table(name)) is not None}

    def _table(self, name: str) -> "pd.DataFrame | None":
        if name in self._results.tables and name not in self._read:
            self._read[name] = self._results.table(name)
        return self._read.get(name)

    @property
    def _source(self) -> Results:
        return self._results

    @property
    def summary(self) -> str:
        """The text that the run printed."""
        return self._results.summary


class StoredNetwork(_Stored, Network):
    __doc__ = Network.__doc__

    @cached_property
    @on_one_thread
    def solved(self) -> Solved:  # type: ignore[override]
        self.model.require_steady()
        return self._method.solve(self.model)

    def __repr__(self) -> str:
        return f"<Network of {self.model.name}: {len(self.attractors)} attractors, {len(self.escapes)} escapes>"


class StoredSweep(_Stored, Sweep):
    __doc__ = Sweep.__doc__

    @on_one_thread
    def network(self, values: Mapping[str, float] | str) -> Network:
        """The `Network` at one of the values, or that of the scenario with this name. It is solved anew."""
        rows, config = self.networks.to_dict("records"), self._results.config
        cases = [Case(row.get(LABEL), values={name: row[f"param_{name}"] for name in self.swept}) for row in rows]
        model = self.model.at(cases[index_of(values, cases)].values)
        model.require_steady()
        solved = self._method.solve(model)
        wanted = wanted_of(
            config["volume"], config.get("cell_volume", ()), state=self._states, check=config.get("check", True)
        )
        return Network(solved, wanted, self._method, in_sweep=True)


def open_results(folder: str | Path) -> Network | Sweep:
    """Open the results of `crnscape run`, from this release or an earlier one.

    Args:
        folder: The run's `--out`.

    Returns:
        A `Sweep` if the run had a sweep or scenarios, and else a `Network`. Its tables, summary and doubts are the
        stored ones. Its methods `at`, `escape` and `network` solve the recorded model again, with the run's settings.

    Raises:
        InputError: If this is not the folder of a finished run.
    """
    results = Results.open(folder)
    return StoredSweep(results) if "networks" in results.tables else StoredNetwork(results)
