"""The minimiser against gMAM and solve_bvp, and what each tolerance costs."""

from collections import Counter
from functools import partial
from math import inf
from statistics import geometric_mean

from benchmarks import contenders
from benchmarks.cases import COMPARED, Case, reference_cases, reference_names
from benchmarks.contenders import MINIMISERS, unattended
from benchmarks.markdown import duration, figure, small, table
from benchmarks.race import race
from benchmarks.timing import best_times

TOLERANCES = 1e-6, 1e-8
COSTED = 1e-3, 1e-6, 1e-8, 1e-10


def measure(quick: bool) -> str:
    cases = [(name, case) for name in COMPARED for case in reference_cases(name)]
    races = {tolerance: [race(case, tolerance) for _, case in cases] for tolerance in TOLERANCES}
    summary = [_summary(f"unattended, to {_named(one)}", [each.ratio for each in races[one]]) for one in TOLERANCES]
    if not quick:
        ours = [each.seconds.get("crnscape", inf) for each in races[contenders.TOLERANCE]]
        tuned = [_tuned(case) / seconds for (_, case), seconds in zip(cases, ours, strict=True)]
        summary.append(_summary(f"tuned to the known answer, to {_named(contenders.TOLERANCE)}", tuned))
    header = [column for one in TOLERANCES for column in (f"crnscape, {_named(one)}", *list(MINIMISERS)[1:], "ratio")]
    rows = [
        [name, case.label, *(cell for one in TOLERANCES for cell in races[one][k].cells)]
        for k, (name, case) in enumerate(cases)
    ]
    return "\n\n".join([
        table(["the better of gMAM and solve_bvp", "escapes", "its time ÷ ours, geometric mean", "least"], summary),
        table(["model", "escape", *header], rows),
        _reliability(),
        _costs([case for _, case in cases]),
    ])  # fmt: skip


def _named(tolerance: float) -> str:
    return small(tolerance).replace(".0", "")


def _summary(label: str, ratios: list[float]) -> list[str]:
    """Over the escapes that both sides get right."""
    both = [ratio for ratio in ratios if 0 < ratio < inf]
    return [label, f"{len(both)} of {len(ratios)}", figure(geometric_mean(both)), figure(min(both))]


def _tuned(case: Case) -> float:
    found = filter(None, (tune(case) for tune in (contenders.tuned_gmam, contenders.tuned_bvp)))
    return min(best_times(*(contender.call for contender in found)), default=inf)


def _reliability() -> str:
    """How each method fares unattended on every reference, the hard ones too."""
    rows, cases = [], [(name, case) for name in reference_names() for case in reference_cases(name)]
    tolerance = TOLERANCES[0]
    for label, minimiser in MINIMISERS.items():
        errors = [(name, case.error(unattended(minimiser, case, tolerance))) for name, case in cases]
        wrong = [(name, error) for name, error in errors if tolerance < error < inf]
        failed = [name for name, error in errors if error == inf]
        worst = small(max(error for _, error in wrong)) if wrong else ""
        right = len(cases) - len(wrong) - len(failed)
        rows.append([label, f"{right} of {len(cases)}", _listed(failed), _listed([name for name, _ in wrong]), worst])
    header = ["unattended, on every reference", f"within {_named(tolerance)}", "gives up on", "is wrong on", "by up to"]
    return table(header, rows)


def _listed(names: list[str]) -> str:
    return ", ".join(name + (f" ({count})" if count > 1 else "") for name, count in Counter(names).items()) or "none"


def _costs(cases: list[Case]) -> str:
    calls = ([partial(unattended, MINIMISERS["crnscape"], case, one) for one in COSTED] for case in cases)
    means = map(geometric_mean, zip(*(best_times(*each) for each in calls), strict=True))
    return table(["tolerance", *map(_named, COSTED)], [["crnscape's minimiser, geometric mean", *map(duration, means)]])
