"""A sweep of 2-Schlögl by the library alone: `python -m benchmarks.bare_sweep START STOP COUNT CORES`."""

import sys
from functools import cache
from multiprocessing import Pool

import numpy as np

from crnscape.api.threads import on_one_thread
from crnscape.escapes.options import EscapeOptions
from crnscape.network.solve import solve_network
from crnscape.network.tables import tables
from crnscape.readers.load import loader

_loader = cache(loader)


@on_one_thread
def rows_at(d: float) -> int:
    """Computes every table at one value, and keeps none."""
    return len(tables(solve_network(_loader("schlogl2")({"d": d}), EscapeOptions()))["escapes"]["action"])


if __name__ == "__main__":
    start, stop, count, cores = sys.argv[1:]
    with Pool(int(cores)) as pool:
        values = np.linspace(float(start), float(stop), int(count)).tolist()
        print(sum(pool.imap_unordered(rows_at, values, chunksize=5)), "escapes")
