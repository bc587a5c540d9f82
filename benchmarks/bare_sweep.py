"""A sweep of 2-Schlögl by the library alone: `python -m benchmarks.bare_sweep START STOP COUNT CORES`."""

import sys
from functools import cache
from multiprocessing import Pool

import numpy as np

from crnscape.api.threads import on_one_thread
from crnscape.network.solve import Method
from crnscape.network.tables import tables
from crnscape.readers.load import loader
from crnscape.sweep.order import stretches

_loader = cache(loader)


@on_one_thread
def rows_along(stretch: list[dict[str, float]]) -> int:
    """Computes every table at each value, and keeps none."""
    networks = Method().along(list(map(_loader("schlogl2"), stretch)))
    return sum(len(tables(solved)["escapes"]["action"]) for solved, _ in networks)


if __name__ == "__main__":
    start, stop, count, cores = sys.argv[1:]
    with Pool(int(cores)) as pool:
        values = [{"d": d} for d in np.linspace(float(start), float(stop), int(count)).tolist()]
        cut = [values[each.start : each.stop] for each in stretches(values)]
        print(sum(pool.imap_unordered(rows_along, cut)), "escapes")
