"""What one verified escape takes at the default tolerance: as a call, and as a job of the workflow."""

from functools import partial
from statistics import median

from benchmarks.cases import COMPARED, reference_cases
from benchmarks.markdown import duration, table
from benchmarks.processes import run
from benchmarks.timing import best_times


def measure(quick: bool) -> str:
    times = {
        f"a call, {name}": best_times(*(partial(case.solve, prefactor=True) for case in reference_cases(name)))
        for name in COMPARED
    }
    jobs = run("schlogl2", "--no-symmetry", "--batch", "1", "--no-figures").steps["escape"]
    times["a local job, schlogl2"] = [job.seconds for job in jobs]
    rows = [[what, duration(median(each)), duration(max(each))] for what, each in times.items()]
    return table(["one escape", "median", "most"], rows)
