"""What users wait for, against the first release. And two Python processes side by side, against one alone."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.cases import COMPARED, ROOT, reference_cases, ring_text
from benchmarks.markdown import duration, figure, table
from benchmarks.processes import Usage, environment, run
from benchmarks.release import COMMIT, released
from benchmarks.sections.runs import many, sweep

BIOMODELS_26 = ROOT.parent / "shared" / "models" / "biomodels" / "BIOMD0000000026.xml"
GRID = "landscape: {points: 21, ranges: {X1: [0.5, 3.6], X2: [0.5, 3.6]}}"  # as many points as the release's default
SPECIES, EXCHANGE = 12, 3.0  # of a ring whose compartments are coupled so tightly that they switch together


def measure(quick: bool) -> str:
    times = {f"`crnscape.escape`, {name}": _escapes(name) for name in COMPARED}
    runs = {"the default run, with figures and report": _both("schlogl2")}
    if BIOMODELS_26.exists():
        runs["BioModels 26, with figures and report"] = _both(str(BIOMODELS_26))
    runs[f"a sweep of {many(quick):,} values"] = _both(*sweep(many(quick)))
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder) / "grid.yaml").write_text(GRID)
        runs["`--landscape` on 2-Schlögl, 21 × 21"] = grids = _both("schlogl2", "--config", str(config), "--no-figures")
        (ring := Path(folder) / "ring.crn").write_text(ring_text(SPECIES, EXCHANGE))
        (alone,), together = _calls(1, "network", str(ring)), max(_calls(2, "network", str(ring)))
    times |= {what: [usage.seconds for usage in usages] for what, usages in runs.items()}
    times["… its landscape jobs alone, summed"] = [sum(job.seconds for job in u.steps["landscape"]) for u in grids]
    rows = [[what, duration(then), duration(now), figure(then / now)] for what, (then, now) in times.items()]
    return (
        f"{table(['work', COMMIT, 'now', 'ratio'], rows)}\n\n"
        f"`heteroclinic_network` on a ring of {SPECIES} species takes {duration(alone)}. In two Python processes side "
        f"by side it takes {duration(together)}, which is {figure(together / alone)} times as long."
    )


def _both(*arguments: str) -> list[Usage]:
    return [run(*arguments, installation=released()), run(*arguments)]


def _escapes(name: str) -> list[float]:
    """The geometric mean over the model's references, under the release and then under the checkout."""
    file = json.loads((ROOT / "tests" / "references" / f"{name}.json").read_text(encoding="utf-8"))
    cases = [[Path(file["model"]).stem, file["set"], c.start.tolist(), c.end.tolist()] for c in reference_cases(name)]
    return [
        geometric_mean(_calls(1, "escapes", json.dumps(cases), installation=each)[0]) for each in (released(), None)
    ]


def _calls(processes: int, *arguments: str, installation: Path | None = None) -> list[Any]:
    """What `benchmarks.calls` prints in each of some processes that run at once."""
    limit = {"OPENBLAS_NUM_THREADS": "1"} if arguments[0] == "escapes" else {}  # the release set none for itself
    command, variables = [sys.executable, "-m", "benchmarks.calls", *arguments], environment(installation) | limit
    started = [subprocess.Popen(command, cwd=ROOT, env=variables, stdout=subprocess.PIPE) for _ in range(processes)]
    return [json.loads(process.communicate()[0]) for process in started]
