"""`crnscape.heteroclinic_network`: every stage of the workflow, in one process."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from crnscape.errors import CrnscapeWarning
from crnscape.escapes.options import AfgdOptions, EscapeOptions
from crnscape.model.model import Model
from crnscape.network.columns import frame
from crnscape.network.doubts import doubts
from crnscape.network.rates import checked_volumes
from crnscape.network.solve import solve_network
from crnscape.network.solved import Solved
from crnscape.network.tables import tables

if TYPE_CHECKING:
    import pandas as pd


class Network:
    """The tables of a run, as DataFrames: `network.escapes` is `network.tables["escapes"]`, and so for each."""

    def __init__(self, solved: Solved, volumes: Sequence[float] = ()) -> None:
        self.solved, self.volumes = solved, checked_volumes(volumes)
        self.doubts = [doubt.text for doubt in doubts(solved, self.volumes)]

    @cached_property
    def tables(self) -> dict[str, "pd.DataFrame"]:
        return {name: frame(columns) for name, columns in tables(self.solved, self.volumes).items()}

    def at(self, *volumes: float) -> "Network":
        """The same network with its rates, occupancies and lifetimes at these volumes. No escape is solved again."""
        network = Network(self.solved, volumes)
        _warn([text for text in network.doubts if text not in self.doubts])
        return network

    def __getattr__(self, name: str) -> "pd.DataFrame":
        if name.startswith("_") or name in ("solved", "tables") or name not in self.tables:
            raise AttributeError(f"a Network has no table {name!r}")
        return self.tables[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables]

    def __repr__(self) -> str:
        solved = self.solved
        return f"<Network of {solved.model.name}: {len(solved.attractors)} attractors, {len(solved.pairs)} escapes>"


def heteroclinic_network(
    model: Model,
    *,
    volumes: Sequence[float] = (),
    solver: str = "auto",
    tolerance: float | None = None,
    refine: bool = True,
    symmetry: bool = True,
    afgd: AfgdOptions = AfgdOptions(),  # noqa: B008, it is frozen
) -> Network:
    """The fixed points, the escapes between them and all that follows, with the options of `crnscape run`.

    Whatever limits the result is in `.doubts` and in the `caveat` columns, and is issued as a `CrnscapeWarning`.
    """
    volumes = checked_volumes(volumes)
    options = EscapeOptions(tolerance=tolerance, refine=refine, afgd=afgd)
    network = Network(solve_network(model, options, solver=solver, symmetry=symmetry), volumes)
    _warn(network.doubts)
    return network


def _warn(texts: Sequence[str]) -> None:
    for text in texts:
        warnings.warn(text, CrnscapeWarning, stacklevel=3)
