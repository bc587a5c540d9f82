"""A step of the master equation by a Chebyshev series, against SciPy's matrix exponential and closed forms."""

from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

from crnscape.stochastic.master.propagator import LEAKED, Generator, Scheme
from crnscape.stochastic.process import JumpProcess
from tests.transient.asking import generator_on, model_of, reaching


def from_the_first_state(text, counts, h):
    generator = Generator(JumpProcess(model_of(text), 1.0), counts, 0.0)
    return generator.step(Scheme.CHEBYSHEV, np.eye(1, len(counts) + 2)[0], 0.0, h, 1e-16)


@pytest.mark.parametrize("seed", range(4))
def test_the_end_and_the_occupation_times_of_a_stiff_network(seed):
    a, b, c, h = np.random.default_rng(seed).uniform(0.5, 2, 4).round(2)
    text = f"0 --{a}--> X; X --{40 * b}--> Y; Y --30--> X; Y --{c}--> 0; initial X = 0; initial Y = 0"
    states = list(product(range(12), repeat=2))
    rates = generator_on(
        states, lambda x, y: {(x + 1, y): a, (x - 1, y + 1): 40 * b * x, (x + 1, y - 1): 30 * y, (x, y - 1): c * y}
    )
    n = len(rates)
    end, occupation = np.split(expm(h * np.block([[rates, np.eye(n)], [np.zeros((n, 2 * n))]]))[0], 2)
    step = from_the_first_state(text, np.array(states), h)
    assert step.end[:-1] == pytest.approx(end, abs=1e-12)
    assert step.occupation[:-1] == pytest.approx(occupation, abs=1e-12)
    assert step.error.max() < 1e-9


@pytest.mark.parametrize("h", [3, 30, 300, 500])
def test_the_error_shows_where_a_drift_makes_the_terms_cancel(h):
    counts = np.arange(600)
    step = from_the_first_state("0 --1--> X; initial X = 0", counts[:, None], h)
    missed = np.abs(step.end[:LEAKED] - stats.poisson.pmf(counts, h)).max()
    assert missed <= step.error.max() + 1e-14
    assert (missed > 1e-9) == (h > 100)


def test_a_stiff_chance_by_a_long_time_is_that_of_a_box():
    text = "0 --1--> X; X --300--> Y; Y --300--> X; Y --1--> 0; initial X = 0; initial Y = 0"
    states = [(x, y) for x in range(14) for y in range(14 - x)]
    rates = generator_on(
        states, lambda x, y: {(x + 1, y): 1, (x - 1, y + 1): 300 * x, (x + 1, y - 1): 300 * y, (x, y - 1): y}
    )
    exact = np.log(expm(30 * rates)[0, -1])
    row = reaching(text, "X + Y >= 14", 30, times=2)[0].loc[30]
    assert row.log_probability == pytest.approx(exact, abs=3 * row.log_error + 1e-8)
    assert row.log_error < 1e-4
