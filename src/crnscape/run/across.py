"""The two tasks that look at a whole sweep."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

from crnscape.arrays import Indices
from crnscape.model.model import Builder
from crnscape.network.solved import Solved
from crnscape.readers.load import loader
from crnscape.run.cases import Case, cases
from crnscape.run.layout import Run
from crnscape.run.tasks import stored_model, stored_points
from crnscape.sweep.branches import follow_branches
from crnscape.sweep.events import Bifurcation
from crnscape.sweep.stretches import join, survey


def sweep_branches(run: Run) -> list[Indices]:
    every = list(cases(run))
    models = [stored_model(run, case.model) for case in every]
    points = [stored_points(run, case.points) for case in every]
    return follow_branches([case.values for case in every], models, points, _builder(run))


def sweep_bifurcations(run: Run) -> list[Bifurcation]:
    config = run.config
    (name,) = config.swept
    line = _Networks({case.values[name]: case for case in cases(run) if not run.failure(case.points)})
    return join([survey(name, line, list(line), _builder(run), config.escape, config.solver)])[1] if line else []


def _builder(run: Run) -> Builder:
    config = run.config
    build = loader(run.source, **config.reading)
    return lambda values: build(config.set | dict(values))


class _Networks(Mapping[float, Solved]):
    """Read when they are asked for, since the paths of a long sweep do not all fit in memory."""

    def __init__(self, by_value: dict[float, Case]) -> None:
        self._values = list(by_value)
        self._read = lru_cache(maxsize=8)(lambda value: by_value[value].solved())

    def __getitem__(self, value: float) -> Solved:
        return self._read(value)

    def __iter__(self) -> Iterator[float]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
