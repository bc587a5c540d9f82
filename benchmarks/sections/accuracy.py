"""True errors against stated ones, on every reference."""

from dataclasses import replace

import numpy as np

from benchmarks.baselines.collocation import collocate
from benchmarks.cases import Case, reference_cases, reference_names
from benchmarks.markdown import figure, small, table
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Status

SETTINGS = [(1e-8, True), (1e-6, True), (1e-4, True), (1e-2, True), (1e-4, False), (1e-3, False), (1e-2, False)]
SECOND_UNCERTAINTY = 1e-10  # to this, the tests hold the second opinion against a sure reference


def measure(quick: bool) -> str:
    cases, disputes = [], []
    for name in reference_names():
        for case in reference_cases(name):
            ours = case.solve()
            # A reference is an upper bound. Where we are clearly below it, another method decides.
            if ours.action + ours.action_error < case.action * (1 - case.uncertainty):
                second = second_opinion(case)
                disputes.append([name, case.label, *(f"{x:.12g}" for x in (case.action, ours.action, second))])
                if second < case.action:
                    case = replace(case, action=second, uncertainty=SECOND_UNCERTAINTY)
            cases.append((name, case))
    header = [
        "flags",
        "converged",
        "largest true error",
        "largest stated error",
        "largest true ÷ stated",
        "on",
    ]
    text = table(header, [_row(cases, *setting) for setting in SETTINGS])
    if disputes:
        text += "\n\n" + table(["model", "escape below its reference", "reference", "crnscape", "solve_bvp"], disputes)
    return text


def second_opinion(case: Case) -> float:
    """The action of the solution of Hamilton's equations nearest to our path, which serves only as the first guess."""
    problem, ours = Problem.between(case.model, case.start, case.end), case.solve()
    x, p = problem.system.coordinates(ours.q), ours.p @ problem.system.basis
    away = np.minimum(*(np.abs(x - end).max(axis=1) for end in (problem.start, problem.end))) > 1e-5 * np.ptp(x)
    found = collocate(problem, ours.t[away], x[away], p[away], 1e-6, max_nodes=20_000)
    return found.action if found else np.nan


def _row(cases: list[tuple[str, Case]], tolerance: float, refine: bool) -> list[str]:
    escapes = [case.solve(tolerance, refine=refine) for _, case in cases]
    true = np.array(
        [max(case.error(e.action) - case.uncertainty, 0) for (_, case), e in zip(cases, escapes, strict=True)]
    )
    stated = np.array([escape.action_error / escape.action for escape in escapes])
    converged = sum(escape.status in (Status.CONVERGED, Status.INDIRECT) for escape in escapes)
    ratios = true / stated
    flags = f"`--tolerance {small(tolerance).replace('.0', '')}{'' if refine else ' --no-refine'}`"
    worst = [figure(ratios.max()), cases[ratios.argmax()][0]]
    return [flags, f"{converged} of {len(cases)}", small(true.max()), small(stated.max()), *worst]
