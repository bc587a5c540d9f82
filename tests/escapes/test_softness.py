"""The penalty continuation, and the other remedies for paths that Newton's method is slow to find."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import crnscape
from crnscape.escapes.meshing import coarsened, divide, first_mesh
from crnscape.escapes.newton import Budget, Newton
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement import refine
from crnscape.escapes.solve import solve_escape
from crnscape.network.extinctions import wanted_escapes
from crnscape.network.pair import solve_pair
from crnscape.network.portrait import portrait
from tests.support import biomodel

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


def straight(model, start, end, bend=0.0):
    """A line, whose middle is moved by so many e-folds."""
    problem, s = Problem.between(model, np.array(start), np.array(end)), np.linspace(0, 1, 40)
    x = (problem.start + s[:, None] * (problem.end - problem.start)) * np.exp(bend * np.sin(np.pi * s)[:, None])
    return problem, first_mesh(problem, 5 * s, x), Newton(problem.system, problem.last.condition, Budget())


def test_a_soft_path_saves_what_it_pays_for_slips_and_its_gradient_is_right():
    _, mesh, newton = straight(crnscape.load("schlogl2"), [1.0, 1.0], [1.5, 1.8])
    hard = newton.evaluate(mesh)
    newton.softness = 1e-7
    soft = newton.evaluate(mesh)
    assert hard.slips == 0 and hard.action - soft.action == pytest.approx(soft.slips, rel=1e-3)
    newton.softness, move = 1.0, 1e-6 * np.random.default_rng(0).normal(size=len(mesh.z))
    ahead, behind = (newton.evaluate(replace(mesh, z=mesh.z + s * move)).action for s in (1, -1))
    assert newton.descend(mesh, None, 0, 1e-12, 1).gradient @ move == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_elements_that_were_divided_are_joined_again():
    _, mesh, newton = straight(crnscape.load("schlogl2"), [1.0, 1.0], [1.5, 1.8])
    whole = newton.evaluate(divide(mesh))
    halves = newton.evaluate(divide(whole.mesh, 2))
    assert coarsened(halves, newton.evaluate, 1e-6, 0).z == pytest.approx(whole.mesh.z, abs=1e-9)
    assert coarsened(halves, newton.evaluate, -1.0, 0).z == pytest.approx(halves.mesh.z)


@pytest.mark.parametrize("seed", range(4))
def test_amounts_of_many_decades_in_detailed_balance(network, seed):
    """The action is Σ q ln(q/c) − q + c, with like parts from a scarce species and from abundant ones."""
    random = np.random.default_rng(seed)
    c, k = np.array([1, 1e3, 1e6]) * random.uniform(0.5, 2, 3), 10 ** random.uniform(-1, 1, 3)
    pairs = [("0", "A", 1, c[0], 1), ("A", "A + B", c[0], c[0] * c[1], 1e3), ("A + B", "A + C", *c[0] * c[1:], 1e6)]
    lines = [
        line
        for (left, right, before, after, flux), rate in zip(pairs, k, strict=True)
        for line in (f"{left} --{rate * flux / before}--> {right}", f"{right} --{rate * flux / after}--> {left}")
    ]
    end = c + np.sqrt(c) * [-0.5, 1, 1]
    problem, mesh, _ = straight(network(*lines), c, end, bend=random.uniform(2, 4, 3) * [1, -1, 1])
    found = refine(problem, mesh, EscapeOptions(), 1e-8)
    assert found.softness is not None and found.meets(1e-8)
    assert abs(found.action - (end * np.log1p((end - c) / c) - (end - c)).sum()) <= found.error


@pytest.mark.parametrize("law", ["X' = X*ln(3/X)", "X' = -X*ln(X/3)", "X -> ; X*ln(X/6) + X*ln(2)"])
def test_gompertz_growth_as_a_net_rate(tmp_path, law):
    (path := tmp_path / "model.ant").write_text(f"species X = 1\n{law}")
    found = solve_escape(crnscape.load(path), np.array([3.0]), np.zeros(1), prefactor=False)
    ceiling, loss = (6, np.log(2)) if "->" in law else (3, 0)
    exact = quad(lambda x: np.log((np.log(ceiling / x) + x / ceiling) / (x / ceiling + loss)), 0, 3, epsrel=1e-11)[0]
    assert found.status == "converged" and abs(found.action - exact) <= found.action_error


@pytest.mark.slow
@pytest.mark.parametrize("number", [596, 625, 912])
def test_published_models_whose_amounts_span_many_decades(number):
    """The verdict is the check: it integrates Hamilton's equations, which the minimiser does not."""
    model = crnscape.load(biomodel(number))
    found = portrait(model, "auto", 0, None)
    escapes = [solve_pair(model, found, pair, EscapeOptions()) for pair in wanted_escapes(model, found)]
    assert escapes and all(escape.status in ("converged", "indirect") for escape in escapes)
