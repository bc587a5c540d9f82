"""What one verified escape takes at the default tolerance: as a call, and as a job of the workflow."""

from functools import partial
from statistics import median

from benchmarks.cases import COMPARED, reference_cases
from benchmarks.markdown import duration, megabytes, table, verdict
from benchmarks.processes import run
from benchmarks.timing import best_times

CALL_SECONDS = {2: 0.05, 6: 0.3}  # by the number of species
JOB_SECONDS, JOB_MEMORY = 1.0, 300e6


def measure(quick: bool) -> str:
    rows = []
    for name in COMPARED:
        cases = reference_cases(name)
        times = best_times(*(partial(case.solve, prefactor=True) for case in cases))
        rows.append(_row(f"a call, {name}", times, CALL_SECONDS[len(cases[0].start)]))
    jobs = run(["schlogl2", "--no-symmetry"], interval=0.05).steps["escape"]
    rows.append(_row("a job, schlogl2", [job.seconds for job in jobs], JOB_SECONDS))
    sizes = [job.memory for job in jobs]
    memory = [megabytes(size) for size in (median(sizes), max(sizes), JOB_MEMORY)]
    rows.append(["that job's memory", *memory, verdict(max(sizes) <= JOB_MEMORY)])
    return table(["one escape", "median", "most", "target", ""], rows)


def _row(what: str, times: list[float], target: float) -> list[str]:
    return [what, *map(duration, (median(times), max(times), target)), verdict(max(times) <= target)]
