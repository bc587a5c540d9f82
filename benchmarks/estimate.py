"""What 100,000 escapes would cost on 200 cores, extrapolated from runs on two."""

from collections.abc import Callable, Mapping
from math import ceil

from benchmarks.markdown import duration, megabytes, table
from benchmarks.processes import Job, Usage
from crnscape.run.jobs.batches import escapes_per_job, values_per_job

ESCAPES, CORES = 100_000, 200
VALUES = ESCAPES // 4  # 2-Schlögl has four classes of escapes at each
SIX_SPECIES_ESCAPES = 384
ALLOCATION = 7  # seconds for which SLURM holds a trivial job: see docs/sweeps-and-clusters.md

# The jobs of the steps that a cluster shares out. Every other step is one job.
JOBS = {
    "fixed_points": ceil(VALUES / values_per_job(VALUES, CORES)),
    "verification": ceil(VALUES / values_per_job(VALUES, CORES)),
    "branches": ceil(VALUES / values_per_job(VALUES, CORES)),
    "escape": ceil(ESCAPES / escapes_per_job(ESCAPES, CORES)),
}
LOCAL = ("model", "pairs")  # these need no allocation


def estimate(sweeps: Mapping[int, Usage], six_species: Usage) -> str:
    """`sweeps` holds two runs of 2-Schlögl by their numbers of values, and `six_species` solved every escape."""
    (few, short), (many, long) = sorted(sweeps.items())

    def extended(step: str, measure: Callable[[list[Job]], float]) -> float:
        """On the line through the two sweeps. A step too brief to be seen counts as nothing."""
        low, high = (measure(usage.steps.get(step, [])) for usage in (short, long))
        return high + max(high - low, 0) * (VALUES - many) / (many - few)

    rows, work, wall = [], {}, {}
    for step in long.steps:
        jobs = JOBS.get(step, 1)
        work[step] = extended(step, _seconds) + (0 if step in LOCAL else ALLOCATION * jobs)
        wall[step] = work[step] / jobs * ceil(jobs / CORES)
        # A shared job has a bounded size, so its memory does not grow with the sweep.
        memory = _memory(long.steps[step]) if step in JOBS else extended(step, _memory)
        rows.append([f"`{step}`", jobs, duration(work[step]), duration(wall[step]), megabytes(memory)])
    rows.append(["all", "", duration(sum(work.values())), duration(sum(wall.values())), ""])

    slowest, serial = max(wall, key=wall.__getitem__), sum(wall[step] for step in wall if step not in JOBS)
    six = _seconds(six_species.steps["escape"]) / SIX_SPECIES_ESCAPES * ESCAPES + ALLOCATION * JOBS["escape"]
    return (
        f"**An estimate, not a measurement:** {ESCAPES:,} escapes on {CORES} cores, "
        f"as 2-Schlögl at {VALUES:,} values.\n\n"
        f"{table(['step', 'jobs', 'job time in all', 'wall time', 'memory of a job'], rows)}\n\n"
        f"The first limit is `{slowest}`. The steps that are one job each take {serial / sum(wall.values()):.0%} of "
        f"the wall time, and a larger cluster does not shorten them. With six species the step `escape` would take "
        f"{duration(six)} of job time, or {duration(six / CORES)} of wall time."
    )


def _seconds(jobs: list[Job]) -> float:
    return sum(job.seconds for job in jobs)


def _memory(jobs: list[Job]) -> float:
    return max((job.memory for job in jobs), default=0)
