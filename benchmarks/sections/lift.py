"""One lift of 500 points, against a constrained solve for each segment."""

from functools import partial
from statistics import geometric_mean

import numpy as np

from benchmarks.baselines.segment_lift import lift_by_segments
from benchmarks.cases import COMPARED, reference_cases
from benchmarks.markdown import duration, figure, small, table
from benchmarks.timing import best_times
from crnscape.escapes.lift import lift_curve

POINTS = 500


def measure(quick: bool) -> str:
    rows = []
    for name in COMPARED:
        times, differences = [], []
        for case in reference_cases(name):
            problem, x = case.first_guess(POINTS)
            ours, theirs = partial(lift_curve, problem.system, x), partial(lift_by_segments, problem.system, x)
            differences.append(abs((theirs() * np.diff(x, axis=0)).sum() / ours().action - 1))
            times.append(best_times(ours, theirs))
        mine, others = map(geometric_mean, zip(*times, strict=True))
        ratio = figure(others / mine)
        rows.append([name, len(times), duration(mine), duration(others), small(max(differences)), ratio])
    return table(["model", "curves", "crnscape", "SLSQP", "actions differ by", "ratio"], rows)
