"""A ratio means something only if the other method is right."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import contenders
from benchmarks.baselines import gmam
from benchmarks.baselines.first_passage import passage_times
from benchmarks.baselines.segment_lift import lift_by_segments
from benchmarks.cases import COMPARED, reference_cases
from benchmarks.sections.accuracy import second_opinion
from benchmarks.sections.switching import exact_time, predicted_time
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.solve import solve_escape
from crnscape.readers.load import load


@pytest.mark.parametrize("name", COMPARED)
@pytest.mark.parametrize("method", ["gMAM", "solve_bvp"])
def test_a_baseline_gives_the_reference_action(name, method):
    for case in reference_cases(name)[:2]:
        action = contenders.unattended(contenders.MINIMISERS[method], case, 1e-6)
        assert action == pytest.approx(case.action, rel=1e-6)


@pytest.mark.parametrize("method", ["gMAM", "solve_bvp"])
def test_a_baseline_is_judged_like_any_minimiser(method):
    case = reference_cases("selkov")[0]
    escape = solve_escape(
        case.model, case.start, case.end, EscapeOptions(1e-4), minimiser=contenders.MINIMISERS[method]
    )
    assert escape.action == pytest.approx(case.action, rel=1e-4)
    assert escape.status == {"gMAM": "converged", "solve_bvp": "unconverged"}[method]  # the second states no error


@pytest.mark.parametrize("tune", [contenders.tuned_gmam, contenders.tuned_bvp])
def test_a_tuned_baseline_gives_the_reference_action(tune):
    case = reference_cases("selkov")[0]
    assert tune(case).call() == pytest.approx(case.action, rel=1e-6)


def test_no_setting_is_found_for_an_action_that_is_out_of_reach():
    case = reference_cases("schlogl2")[0]
    assert contenders.tuned_bvp(replace(case, action=0.99 * case.action)) is None


def test_the_discrete_action_of_gmam_is_of_second_order():
    case, errors = reference_cases("selkov")[0], []
    for points in (33, 65):
        problem, curve = case.first_guess(points)
        paths = gmam.iterates(problem.system, curve, 0.03)
        errors.append(case.error([next(paths) for _ in range(20)][-1].action))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_the_second_opinion_has_every_digit_of_a_sure_reference():
    case = reference_cases("selkov")[1]
    assert second_opinion(case) == pytest.approx(case.action, rel=case.uncertainty + 1e-10)


def test_the_constrained_solves_give_the_momentum_of_a_birth_and_death_process():
    problem, curve = reference_cases("schlogl1")[0].first_guess(50)
    x = (curve[1:] + curve[:-1]) / 2
    exact = np.log((11 * x + x**3) / (6 + 6 * x**2))
    assert lift_by_segments(problem.system, curve) == pytest.approx(exact, abs=1e-5 * np.abs(exact).max())


def test_three_ways_to_a_switching_time_agree():
    model = load("schlogl1")
    assert exact_time(model, 1200) == pytest.approx(8.4932e7, rel=1e-4)
    assert predicted_time(model, 1200) == pytest.approx(8.4932e7, rel=0.05)
    times = passage_times(model, 100, 1.0, 3.0, count=100, stretch=10.0, seed=1)
    assert times.mean() == pytest.approx(exact_time(model, 100), abs=3 * times.std() / 10)
