"""What users wait for, against the last release. It guards against a slowdown, and is no part of the manual."""

import json
from pathlib import Path
from statistics import geometric_mean

from benchmarks.cases import COMPARED, ROOT, reference_cases
from benchmarks.markdown import duration, figure, table
from benchmarks.processes import Usage, run, timed_calls
from benchmarks.release import COMMIT, released
from benchmarks.sections.runs import many, sweep

BIOMODELS_26 = ROOT.parent / "shared" / "models" / "biomodels" / "BIOMD0000000026.xml"


def measure(quick: bool) -> str:
    times = {f"`crnscape.escape`, {name}": _escapes(name) for name in COMPARED}
    runs = {"the default run, with figures and report": _both("schlogl2")}
    if BIOMODELS_26.exists():
        runs["BioModels 26, with figures and report"] = _both(str(BIOMODELS_26))
    runs[f"a sweep of {many(quick):,} values"] = _both(*sweep(many(quick)))
    runs["the default `--landscape` run, with figures and report"] = grids = _both("schlogl2", "--landscape")
    times |= {what: [usage.seconds for usage in usages] for what, usages in runs.items()}
    times["… its landscape jobs alone, summed"] = [sum(job.seconds for job in u.steps["landscape"]) for u in grids]
    rows = [[what, duration(then), duration(now), figure(then / now)] for what, (then, now) in times.items()]
    return table(["work", COMMIT, "now", "ratio"], rows)


def _both(*arguments: str) -> list[Usage]:
    return [run(*arguments, installation=released()), run(*arguments)]


def _escapes(name: str) -> list[float]:
    """The geometric mean over the model's references, under the release and then under the checkout."""
    file = json.loads((ROOT / "tests" / "references" / f"{name}.json").read_text(encoding="utf-8"))
    cases = [[Path(file["model"]).stem, file["set"], c.start.tolist(), c.end.tolist()] for c in reference_cases(name)]
    return [
        geometric_mean(timed_calls(1, "escapes", json.dumps(cases), installation=each)[0])
        for each in (released(), None)
    ]
