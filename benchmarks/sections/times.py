"""The times of random networks, and their stated errors, against an independent master equation."""

from itertools import count, islice

import numpy as np

from benchmarks.markdown import small, table
from benchmarks.random_networks.compare import Comparison, compared, trial

FIRST_SEED = 6000  # lower ones served to develop the check, and the tests take theirs from there
NETWORKS = 300


def measure(quick: bool) -> str:
    trials = ((seed, found) for seed in count(FIRST_SEED) if (found := trial(seed)))
    times = [each for found in islice(trials, NETWORKS // (10 if quick else 1)) for each in compared(*found)]
    rows = [[species, *_figures([each for each in times if each.species == species])] for species in (1, 2, 3)]
    header = ["species", "networks", "times", "within twice the error", "without an error", "median error"]
    header += ["off by a factor of 2 beyond that", "formula off by a factor of 2"]
    return table(header, [*rows, ["all", *_figures(times)]])


def _figures(times: list[Comparison]) -> list[object]:
    if not times:
        return [0, 0, *[""] * 5]
    exact, formula, best, error = np.array([each[3:] for each in times]).T
    miss, networks = np.abs(best - exact) - 2 * error, len({each.seed for each in times})
    within, median = f"{np.mean(miss <= 0):.1%}", small(np.nanmedian(error))
    rough = np.sum(~(np.abs(formula - exact) < np.log(2)))
    return [networks, len(times), within, np.isnan(error).sum(), median, np.sum(miss > np.log(2)), rough]
