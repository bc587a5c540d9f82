"""Growth with the number of points, and with the number of species."""

from collections.abc import Callable
from functools import partial
from math import log
from timeit import timeit

import numpy as np

from benchmarks.cases import COMPARED, Case, reference_cases, ring
from benchmarks.markdown import duration, figure, small, table
from benchmarks.timing import best_times, peak_memory
from crnscape.escapes.afgd import descend
from crnscape.escapes.lift import lift_curve
from crnscape.escapes.meshing import divide, first_mesh
from crnscape.escapes.newton import Budget, Newton
from crnscape.escapes.options import AfgdOptions

RINGS = (3, 6, 12)


def measure(quick: bool) -> str:
    return f"{_points()}\n\n{_rings()}"


def lift(case: Case, factor: int) -> Callable[[], object]:
    problem, x = case.first_guess(500 * factor)
    return partial(lift_curve, problem.system, x)


def descent(case: Case, factor: int) -> Callable[[], object]:
    problem, x = case.first_guess(500 * factor)
    options = AfgdOptions(points=len(x), max_points=len(x), max_iterations=5)
    return partial(descend, problem.system, lift_curve(problem.system, x), options, 1e-12, lambda _: np.nan)


def newton_step(case: Case, factor: int) -> Callable[[], object]:
    problem, x = case.first_guess(33)
    mesh = first_mesh(problem, lift_curve(problem.system, x).t, x)
    newton = Newton(problem.system, problem.last.condition, Budget())
    return partial(newton.descend, divide(mesh, np.full(mesh.elements, 4 * factor)), None, 0.0, 0.0, 1)


WORK = {"a lift, 500 points": lift, "five AFGD iterations, 500 points": descent, "a Newton step": newton_step}


def _points() -> str:
    rows = []
    for work, prepare in WORK.items():
        for name in COMPARED:
            calls = [prepare(reference_cases(name)[0], factor) for factor in (1, 10)]
            # A brief call is likelier than a long one to run undisturbed, so ten of them are timed together.
            tenfold, slow = best_times(partial(timeit, calls[0], number=10), calls[1], budget=0.2)
            quick, (less, more) = tenfold / 10, map(peak_memory, calls)
            growth = [figure(slow / quick), figure(more / less)]
            rows.append([work, name, duration(quick), duration(slow), *growth])
    header = ["work", "model", "time", "with ten times the points", "time ×", "memory ×"]
    return table(header, rows)


def _rings() -> str:
    rows, before, cases = [], None, [ring(size) for size in RINGS]
    for size, case, seconds in zip(RINGS, cases, best_times(*(case.solve for case in cases)), strict=True):
        escape = case.solve()
        exponent = f"{log(seconds / before[1]) / log(size / before[0]):.2f}" if before else ""
        found = [f"{escape.action:.10g}", small(escape.action_error / escape.action), escape.status]
        rows.append([size, *found, duration(seconds), exponent])
        before = size, seconds
    header = ["compartments", "action", "stated error", "status", "time", "exponent"]
    return table(header, rows)
