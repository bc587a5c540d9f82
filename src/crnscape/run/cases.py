"""The networks of a run, put together again from the store."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from crnscape.escapes.result import Escape, Status
from crnscape.files import read_json
from crnscape.network.extinctions import wanted_escapes
from crnscape.network.solved import Solved
from crnscape.network.symmetry import permuted
from crnscape.run.layout import Run
from crnscape.run.tasks import stored_model, stored_points


@dataclass(frozen=True)
class Case:
    """The one network of a single run, or that at one value of a sweep."""

    run: Run
    name: str
    warnings: list[str]
    label: str | None  # its scenario's
    values: dict[str, float]  # of the swept parameters
    volumes: list[float]
    model: str  # this and the rest are keys in the store
    points: str
    escapes: list[tuple[str, list[int] | None]]  # for each pair, with the permutation that maps the escape onto it

    def solved(self) -> Solved:
        model = replace(stored_model(self.run, self.model), name=self.name, warnings=tuple(self.warnings))
        portrait = stored_points(self.run, self.points)
        found = {key: self._escape(key, len(model.species)) for key in {key for key, _ in self.escapes}}
        escapes = [
            found[key] if order is None else permuted(found[key], np.array(order)) for key, order in self.escapes
        ]
        wanted = wanted_escapes(model, portrait)
        return Solved.of(model, portrait, list(zip(wanted, escapes, strict=True)))

    def _escape(self, key: str, species: int) -> Escape:
        if reason := self.run.failure(key):
            return Escape.without_path(Status.FAILED, species, reason)
        return self.run.store.get("escape", key)


def cases(run: Run) -> Iterator[Case]:
    for case, escapes in zip(read_json(run.cases), read_json(run.plan("escape")), strict=True):
        yield Case(run, **case, escapes=escapes)
