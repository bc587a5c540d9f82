"""What each network adds to the tables. A long sweep shares this among the job's threads."""

import multiprocessing
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from typing import Any, NamedTuple

from crnscape.network.columns import Columns, from_rows
from crnscape.network.doubts import Doubt, doubts
from crnscape.network.solved import Solved
from crnscape.network.tables import NEED_A_VOLUME, tables
from crnscape.run.cases import Case
from crnscape.run.extras import case_extras
from crnscape.run.worker import end_with_parent

CHUNK = 25  # networks that a process takes at a time

Planned = tuple[Case, dict[str, Any]]  # with the plan of its landscape and simulation


class Rows(NamedTuple):
    tables: dict[str, Columns]
    grids: dict[str, Columns]  # tables whose axes, and so columns, may differ from value to value
    doubts: list[Doubt]
    solver: str
    complete: bool


def rows(every: Sequence[Planned], threads: int) -> Iterator[Rows]:
    """In order, and computed only a little ahead of the reader, so that they do not pile up in memory."""
    if threads == 1:
        yield from (_rows(*planned) for planned in every)
        return
    with ProcessPoolExecutor(threads, multiprocessing.get_context("spawn"), end_with_parent) as pool:
        ahead: deque[Future[list[Rows]]] = deque()
        for first in range(0, len(every), CHUNK):
            ahead.append(pool.submit(_chunk, every[first : first + CHUNK]))
            if len(ahead) > 2 * threads:
                yield from ahead.popleft().result()
        while ahead:
            yield from ahead.popleft().result()


def _chunk(some: Sequence[Planned]) -> list[Rows]:
    return list(rows(some, 1))


def _rows(case: Case, plan: dict[str, Any]) -> Rows:
    config, solved = case.run.config, case.solved()
    found = tables(solved, case.volumes)
    found = {name: columns for name, columns in found.items() if case.volumes or name not in NEED_A_VOLUME}
    if config.is_sweep:
        found["networks"] = _overview(solved)
    grids, extra_doubts = case_extras(case, solved, plan)
    limits = [*map(Doubt, case.warnings), *doubts(solved, case.volumes), *extra_doubts]
    states = solved.coordinates[solved.attractors]
    limits += [Doubt(text) for volume in case.volumes for text in solved.model.volume_warnings(volume, states)]
    if reason := case.run.failure(case.points):
        limits = [Doubt(f"The search for fixed points failed: {reason}.", serious=True)]
    return Rows(found, grids, limits, solved.fixed_points.solver, bool(solved.fixed_points.complete))


def _overview(solved: Solved) -> Columns:
    """One row, so that a value with no fixed point still appears in the results."""
    points = solved.fixed_points
    types = {"fixed_points": int, "attractors": int, "escapes": int, "solver": str, "complete": bool}
    row = len(points), len(solved.attractors), len(solved.pairs), points.solver, points.complete
    return from_rows(types, [row])
