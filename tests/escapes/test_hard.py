"""Escapes that spiral out or press against a ceiling, the bound on the work, and hard published models."""

import numpy as np
import pytest
from scipy.integrate import quad

import crnscape
from crnscape.diagnostics import has
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.scheduler import OUT_OF_WORK
from crnscape.escapes.solve import solve_escape
from crnscape.escapes.verdict import MANY_TURNS
from crnscape.network.pair import solve_pair
from tests.support import biomodel

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


def antimony(tmp_path, text):
    (path := tmp_path / "model.ant").write_text(text)
    return crnscape.load(path)


@pytest.mark.parametrize("room", [1e-2, 1e-7])
def test_a_climb_to_just_below_a_ceiling(tmp_path, room):
    model = antimony(tmp_path, "-> X; 2*(1 - X/10); X -> ; 0.3*X; -> Y; 3; Y -> ; 5*Y; X = 4; Y = 0.6")
    assert model.bounds
    end = np.array([10 * (1 - room), 1.0])
    path = solve_escape(model, np.array([4.0, 0.6]), end)
    exact = quad(lambda x: np.log(0.3 * x / (2 - 0.2 * x)), 4, end[0], epsrel=1e-11)[0] + np.log(1 / 0.6) - 0.4
    assert path.status == "converged", path.caveat
    assert abs(path.action - exact) <= path.action_error and path.q[:, 0].max() < 10


def epidemic(network, lifetime):
    """SIR with R₀ = 4, whose hosts live for so many infectious periods, and its endemic and disease-free states."""
    mu = 1 / lifetime
    lines = f"0 --{mu}--> S", f"S --{mu}--> 0", "S + I --4--> 2 I", "I --1--> 0", "initial S = 0.5", "initial I = 0.1"
    return network(*lines), np.array([0.25, 0.75 * mu]), np.array([1.0, 0.0])


def test_a_spiral_agrees_with_the_turns_that_a_descent_grows(network, monkeypatch):
    model, start, end = epidemic(network, 200)
    spiral = solve_escape(model, start, end, EscapeOptions(1e-6), prefactor=False)
    monkeypatch.setattr("crnscape.escapes.guess.WEAK", 0)
    grown = solve_escape(model, start, end, EscapeOptions(1e-6), prefactor=False)
    assert "spiral of reversed" in spiral.attempts[0].guess and "spiral of reversed" not in grown.attempts[0].guess
    assert spiral.status == grown.status == "converged"
    assert spiral.action == pytest.approx(grown.action, rel=1e-5)
    assert has(spiral.diagnostics, MANY_TURNS) and not solve_escape(*epidemic(network, 2)).diagnostics


def test_past_the_bound_on_its_work_an_escape_says_so_and_its_error_holds(network):
    model, start, end = epidemic(network, 200)
    least = solve_escape(model, start, end, EscapeOptions(1e-6), prefactor=False)
    cut = solve_escape(model, start, end, EscapeOptions(max_newton_steps=3), prefactor=False)
    assert cut.status == "unconverged" and has(cut.diagnostics, OUT_OF_WORK)
    assert abs(cut.action - least.action) <= cut.action_error


@pytest.mark.slow
def test_a_population_that_swings_dozens_of_times(network):
    model, start, end = epidemic(network, 1000)
    path = solve_escape(model, start, end, prefactor=False)
    assert path.status == "converged", path.caveat


def assert_is_a_path_of_its_action(model, escape, start, end):
    """From the rates alone: it joins its ends, H vanishes along it, and ∫p·∂H/∂p dt is its action."""
    assert escape.q[0] == pytest.approx(start) and escape.q[-1] == pytest.approx(end)
    climb = escape.weights > 0
    rates, exponents = model.rates(escape.q[climb]), escape.p[climb] @ model.changes.T
    lagrangian = (rates * (exponents * np.exp(exponents) - np.expm1(exponents))).sum(axis=1)
    assert 0 < escape.action < np.inf
    # The momentum of a dying species is not resolved in the last thousandth of the action.
    accuracy = 1e-3 if escape.extinction else 1e-6
    assert escape.weights[climb] @ lagrangian == pytest.approx(escape.action, rel=accuracy)
    assert escape.weights[climb] @ np.abs((rates * np.expm1(exponents)).sum(axis=1)) < 1e-2 * escape.action


@pytest.mark.slow
@pytest.mark.parametrize("number", [876, 707, 761, 249, 779, 625, 732, 783, 880, 759, 924])
def test_every_escape_of_a_hard_published_model(number):
    """There are no reference actions. An escape may be infinite only if its end has a species that its start lacks."""
    model = crnscape.load(biomodel(number))
    solved = crnscape.heteroclinic_network(model).solved
    assert any(escape.status != "infinite" for _, escape in solved.every_escape)
    for pair, escape in solved.every_escape:
        start, end = solved.portrait[pair.stable].q, solved.portrait[pair.saddle].q
        if escape.status == "infinite":
            assert end[start == 0].any(), pair
        else:
            if number in (625, 707, 876) and has(escape.diagnostics, OUT_OF_WORK):  # these need about all the default
                escape = solve_pair(model, solved.portrait, pair, EscapeOptions(max_newton_steps=4800))
            assert escape.status in ("converged", "indirect"), (pair, escape.caveat)
            assert_is_a_path_of_its_action(model, escape, start, end)
