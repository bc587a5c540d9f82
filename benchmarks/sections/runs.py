"""Whole runs of the workflow on two cores, and what they imply for a cluster."""

from benchmarks.estimate import estimate
from benchmarks.markdown import duration, figure, megabytes, table, verdict
from benchmarks.processes import CORES, Usage, python, run

SIX = ["schlogl6", "--set", "d=0.02"]
RANGE, FEW = ("0.02", "0.3"), 100
MOST_MEMORY, MOST_OVERHEAD = 1e9, 1.5
MOST_GROWTH = 1.1  # of the time for each value


def measure(quick: bool) -> str:
    many = 200 if quick else 1000
    six, every = run(SIX), run([*SIX, "--no-symmetry"])
    short, long = (run(["schlogl2", "--sweep", f"d={':'.join(RANGE)}:{count}"]) for count in (FEW, many))
    bare = python(["-m", "benchmarks.bare_sweep", *RANGE, str(many), str(CORES)])

    rows = [
        _row("6-Schlögl at d = 0.02: 729 points, 384 escapes", six, "30 s", six.seconds <= 30),
        _row("the same with `--no-symmetry`", every, "90 s", every.seconds <= 90),
        _row(f"2-Schlögl at {FEW} values of d, from {' to '.join(RANGE)}", short, "60 s", short.seconds <= 60),
        _row(f"the same at {many:,} values", long, "1 GB", long.memory < MOST_MEMORY),
        _ratio(f"… against {FEW} values", long.seconds / short.seconds, MOST_GROWTH * many / FEW),
        _row(f"the library alone at {many:,} values", bare, "", None),
        _ratio("… the workflow against it", long.seconds / bare.seconds, MOST_OVERHEAD),
    ]
    text = table(["run", "wall time", "CPU time", "memory", "target", ""], rows)
    return f"{text}\n\n{estimate({FEW: short, many: long}, every)}"


def _row(what: str, usage: Usage, target: str, met: bool | None) -> list[str]:
    used = [duration(usage.seconds), duration(usage.cpu_seconds), megabytes(usage.memory)]
    return [what, *used, target, "" if met is None else verdict(met)]


def _ratio(what: str, ratio: float, target: float) -> list[str]:
    return [what, f"× {figure(ratio)}", "", "", f"× {figure(target)}", verdict(ratio <= target)]
