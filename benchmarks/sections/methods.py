"""An escape to 1e-6, against gMAM and solve_bvp."""

from collections import Counter
from functools import partial
from math import inf, isfinite, nan
from statistics import geometric_mean

from benchmarks import contenders
from benchmarks.cases import COMPARED, Case, reference_cases, reference_names
from benchmarks.contenders import TOLERANCE, Contender
from benchmarks.markdown import duration, figure, small, table, verdict
from benchmarks.timing import best_times

TARGET = 5
UNATTENDED = {"crnscape": contenders.ours, "gMAM": contenders.unattended_gmam, "solve_bvp": contenders.unattended_bvp}
TUNED = {"tuned gMAM": contenders.tuned_gmam, "tuned solve_bvp": contenders.tuned_bvp}
RIVALS = {"unattended": ("gMAM", "solve_bvp"), "tuned": tuple(TUNED)}


def measure(quick: bool) -> str:
    rows = []
    ratios: dict[str, list[float]] = {mode: [] for mode in RIVALS}
    for name in COMPARED:
        for case in reference_cases(name):
            seconds, cells = _race(case)
            row = [name, case.label, cells["crnscape"]]
            for mode, rivals in RIVALS.items():
                ratio = min(seconds.get(rival, inf) for rival in rivals) / seconds.get("crnscape", nan)
                row += [*(cells[rival] for rival in rivals), figure(ratio) if isfinite(ratio) else "none"]
                ratios[mode] += [ratio] if isfinite(ratio) else []
            rows.append(row)

    means = {mode: geometric_mean(found) if found else nan for mode, found in ratios.items()}
    summary = table(
        ["the better of gMAM and solve_bvp", "escapes", "its time ÷ ours, geometric mean", f"target: {TARGET}"],
        [[mode, f"{len(ratios[mode])} of {len(rows)}", figure(x), verdict(x >= TARGET)] for mode, x in means.items()],
    )
    details = table(["model", "escape", *UNATTENDED, "ratio", *TUNED, "ratio"], rows)
    return f"{summary}\n\n{details}\n\n{_reliability()}"


def _race(case: Case) -> tuple[dict[str, float], dict[str, str]]:
    """The time of each method that meets the reference, and a cell for every method."""
    entered = {name: Contender("", partial(method, case)) for name, method in UNATTENDED.items()}
    entered |= {name: found for name, tune in TUNED.items() if (found := tune(case))}
    errors = {name: case.error(contender.call()) for name, contender in entered.items()}
    right = [name for name in entered if errors[name] <= TOLERANCE]
    seconds = dict(zip(right, best_times(*(entered[name].call for name in right)), strict=True))
    cells = dict.fromkeys(TUNED, "no setting reaches it")
    for name, (setting, _) in entered.items():
        miss = f"misses by {small(errors[name])}" if errors[name] < inf else "fails"
        cells[name] = duration(seconds[name]) + (f" ({setting})" if setting else "") if name in seconds else miss
    return seconds, cells


def _reliability() -> str:
    """How each method fares unattended on every reference, the hard ones too."""
    rows, cases = [], [(name, case) for name in reference_names() for case in reference_cases(name)]
    for label, method in UNATTENDED.items():
        errors = [(name, case.error(method(case))) for name, case in cases]
        wrong = [(name, error) for name, error in errors if TOLERANCE < error < inf]
        failed = [name for name, error in errors if error == inf]
        worst = small(max(error for _, error in wrong)) if wrong else ""
        right = len(cases) - len(wrong) - len(failed)
        rows.append([label, f"{right} of {len(cases)}", _listed(failed), _listed([name for name, _ in wrong]), worst])
    return table(["unattended, on every reference", "within 1e-6", "gives up on", "is wrong on", "by up to"], rows)


def _listed(names: list[str]) -> str:
    return ", ".join(name + (f" ({count})" if count > 1 else "") for name, count in Counter(names).items()) or "none"
