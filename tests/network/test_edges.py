"""Edges between basins that no saddle's branch, or no saddle at all, points to."""

import numpy as np
import pytest

import crnscape
from crnscape.network.portrait import portrait
from tests.fixed_points.networks import builder
from tests.master_equation import MasterEquation
from tests.support import biomodel

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


def test_a_preys_threshold_bounds_the_basin_of_the_state_with_its_predator():
    text = "A -> ; 3*A + A^3 + 0.1*A*X | -> A; 4*A^2 | -> X; 0.4*A*X | X -> ; 0.5*X + 0.5*X^2 | A = 3 | X = 1"
    found = crnscape.heteroclinic_network(builder(text)({}), solver="search")
    states = found.solved.portrait
    ((pair, escape),) = [each for each in found.solved.every_escape if each[0].target is not None]
    assert states[pair.saddle].q == pytest.approx([1, 0]) and not states[pair.target].q.any()

    def log_ratio(volume):
        def jumps(a, x):
            deaths = 3 * a + a**3 / volume**2 + 0.1 * a * x / volume
            births = [((1, 0), 4 * a * a / volume), ((0, 1), 0.4 * a * x / volume)]
            return [*births, ((-1, 0), deaths), ((0, -1), 0.5 * x + 0.5 * x * x / volume)]

        equation = MasterEquation(jumps, [4.5 * volume, 2.5 * volume], lambda a, x: x > 0)
        rate = equation.rare_rate(equation.state(escape.q[0] * volume), np.flatnonzero(equation.n[0] == 0))
        return np.log(rate) - escape.log_prefactor + volume * escape.action

    assert 2 * log_ratio(80) - log_ratio(40) == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize(("law", "jumps"), [("piecewise(3, X > 2, 0)", True), ("3/(1 + exp(40*(2 - X)))", False)])
def test_a_rate_that_jumps_between_two_basins_is_named(law, jumps):
    found = portrait(builder(f"on: -> X; 1 + {law} | X -> ; X | X = 1")({}))
    said = [str(each) for each in found.fixed_points.diagnostics if each.code.name == "rate_jumps"]
    assert len(found.attractors) == 2 and len(found.pairs()) == (0 if jumps else 2)
    assert ["rate of on" in text and "X = 2" in text for text in said] == [True] * jumps


@pytest.mark.slow
def test_the_edge_is_found_beside_a_cycle_that_attracts_slowly():
    """The peroxidase reaction rests or bursts, and an unstable cycle lies between."""
    found = portrait(crnscape.load(biomodel(46)))
    assert [tuple(pair) for pair in found.pairs()] == [(0, 2, 1), (1, 2, 0)] and found.is_cycle(2)
