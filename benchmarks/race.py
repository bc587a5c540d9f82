"""One escape by every minimiser, unattended. A time counts only if the action is right."""

from functools import partial
from math import inf, isfinite
from typing import NamedTuple

from benchmarks.cases import Case
from benchmarks.contenders import MINIMISERS, unattended
from benchmarks.markdown import duration, figure, small
from benchmarks.timing import best_times


class Race(NamedTuple):
    errors: dict[str, float]  # of every method, relative. Infinite where it gave up.
    seconds: dict[str, float]  # of those that are within the tolerance

    @property
    def ratio(self) -> float:
        """The time of the better baseline over ours."""
        theirs = (seconds for name, seconds in self.seconds.items() if name != "crnscape")
        return min(theirs, default=inf) / self.seconds.get("crnscape", inf)

    @property
    def cells(self) -> list[str]:
        """For a table: one for each method, and the ratio."""
        misses = {name: f"misses by {small(error)}" if error < inf else "fails" for name, error in self.errors.items()}
        cells = misses | {name: duration(seconds) for name, seconds in self.seconds.items()}
        return [*cells.values(), figure(self.ratio) if isfinite(self.ratio) else "none"]


def race(case: Case, tolerance: float) -> Race:
    calls = {name: partial(unattended, minimiser, case, tolerance) for name, minimiser in MINIMISERS.items()}
    errors = {name: case.error(call()) for name, call in calls.items()}
    right = [name for name, error in errors.items() if error <= tolerance + case.uncertainty]
    return Race(errors, dict(zip(right, best_times(*(calls[name] for name in right)), strict=True)))
