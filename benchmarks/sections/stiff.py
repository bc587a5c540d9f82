"""The minimiser against gMAM and solve_bvp, on the stiff published models."""

from benchmarks.cases import published_cases
from benchmarks.contenders import MINIMISERS
from benchmarks.markdown import table
from benchmarks.race import race

TOLERANCE = 1e-6


def measure(quick: bool) -> str:
    if not (published := published_cases()):
        return "The BioModels references are not beside this checkout."
    cases = [(name, case) for name, some in published.items() for case in some[: 1 if quick else None]]
    rows = [[name, len(case.start), case.label, *race(case, TOLERANCE).cells] for name, case in cases]
    return table(["model", "species", "escape, to 1e-6", *MINIMISERS, "ratio"], rows)
