"""The settings of `--until` and `--reach`, and the names of the methods in their tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Diagnostic, explaining
from crnscape.errors import InputError
from crnscape.network.rates import checked_volumes
from crnscape.stochastic.options import FiniteSizeMethod

_MOST_TIMES = 10_001
_FEWEST_EVENTS = 1e4


class Method(StrEnum):
    EXACT = "exact"  # it follows from the start and the reactions' structure
    MASTER_EQUATION = "master_equation"
    SAMPLING = "sampling"
    SPLITTING = "splitting"
    LINEAR_NOISE = "linear_noise"
    RATE_EQUATIONS = "rate_equations"
    ASYMPTOTIC = "asymptotic"


@dataclass(frozen=True)
class TransientOptions:
    until: float | None = None
    times: int | tuple[float, ...] = 101  # so many, evenly spaced from 0 to `until`, or the times themselves
    method: str = "auto"
    events: float = 3e8  # that simulation stays within, for one volume and one condition
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in (methods := list(FiniteSizeMethod)):
            raise InputError(f"the method must be one of {', '.join(methods)}, not {self.method!r}")
        if self.until is not None and not 0 < self.until < np.inf:
            raise InputError(f"`until` must be a positive, finite time, not {self.until:g}")
        if not _FEWEST_EVENTS <= self.events <= 1e15:
            raise InputError(f"the events must number between {_FEWEST_EVENTS:g} and 1e15, not {self.events:g}")
        count, fewest = (self.times, 2) if isinstance(self.times, int) else (len(self.times), 1)
        if not fewest <= count <= _MOST_TIMES:
            raise InputError(f"there must be between {fewest} and {_MOST_TIMES} times, not {count}")
        if len(grid := self.grid) and not (grid[0] >= 0 and (np.diff(grid) > 0).all() and grid[-1] == self.until):
            raise InputError("the times must rise, from 0 or later, to `until`")

    @property
    def grid(self) -> Array:
        """The times of the tables. There are none without `until`."""
        if self.until is None:
            return np.empty(0)
        if isinstance(self.times, int):
            # Dividing last puts a round time, such as that of a dose, exactly on the grid.
            return np.append(np.arange(self.times - 1) * self.until / (self.times - 1), self.until)
        return np.array(self.times, dtype=float)

    @property
    def may_project(self) -> bool:
        return self.method != FiniteSizeMethod.SAMPLING

    @property
    def may_sample(self) -> bool:
        return self.method != FiniteSizeMethod.MASTER_EQUATION


def wanted_volumes(volumes: Sequence[float]) -> list[float]:
    """An infinite one stands for the rate equations, and so does none at all."""
    finite = checked_volumes([volume for volume in volumes if volume != np.inf])
    return finite if finite and np.inf not in volumes else [*finite, np.inf]


def located(code: Code, volume: float, caveat: Diagnostic, **values: str) -> Diagnostic:
    """A row's caveat as a diagnostic of the run, which is as grave. The template of `code` has `where` and `doubt`."""
    where = f" at V = {volume:g}" if volume < np.inf else ""
    return explaining(replace(code, kind=caveat.kind)(where=where, doubt=caveat, **values), caveat.code)
