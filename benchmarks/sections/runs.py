"""Whole runs of the workflow on two cores, and what they imply for a cluster."""

from benchmarks.cases import ROOT
from benchmarks.estimate import estimate
from benchmarks.markdown import duration, megabytes, table
from benchmarks.processes import CORES, python, run

SIX = "schlogl6", "--set", "d=0.02", "--no-figures"
DRAWS = str(ROOT / "tests/models/lac.ant"), "--vary", "all=20%", "--draws", "256", "--volume", "1"
RANGE, FEW = ("0.02", "0.3"), 100


def many(quick: bool) -> int:
    return 200 if quick else 1000


def sweep(values: int) -> tuple[str, ...]:
    return "schlogl2", "--sweep", f"d={':'.join(RANGE)}:{values}", "--no-figures"


def measure(quick: bool) -> str:
    every = run(*SIX, "--no-symmetry")
    sweeps = {values: run(*sweep(values), as_on_a_cluster=True) for values in (FEW, many(quick))}
    bare = python(["-m", "benchmarks.bare_sweep", *RANGE, str(many(quick)), str(CORES)])
    usages = {
        "6-Schlögl at d = 0.02: 729 points, 384 escapes": run(*SIX),
        "the same with `--no-symmetry`": every,
        f"2-Schlögl at {FEW} values of d, from {' to '.join(RANGE)}": run(*sweep(FEW)),
        f"the same at {many(quick):,} values": run(*sweep(many(quick))),
        "those values by the library alone": bare,
        "256 draws of the lac switch, with a volume and figures": run(*DRAWS),
    }
    rows = [[what, duration(u.seconds), duration(u.cpu_seconds), megabytes(u.memory)] for what, u in usages.items()]
    return f"{table(['run', 'wall time', 'CPU time', 'memory'], rows)}\n\n{estimate(sweeps, every)}"
