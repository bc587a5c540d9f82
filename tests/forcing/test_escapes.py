"""Escapes under periodic forcing, against another minimiser and the periodic master equation."""

from functools import cache

import numpy as np
import pytest

import crnscape
from crnscape.escapes.cycles.ripple import log_correction
from crnscape.escapes.forced.solve import forced_escape
from crnscape.escapes.options import EscapeOptions
from crnscape.network.portrait import portrait
from tests.forcing.models import GENE, SIS, WAVES, forced, hill, loaded
from tests.periodic_master_equation import log_mean_time
from tests.support import case

SLOW = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


@cache
def network(model):
    return crnscape.heteroclinic_network(model)


def log_time(model, volume):
    """The asymptotic time of the first escape, with its rivals."""
    escape = network(model).solved.escapes[0]
    assert escape.status == "converged"
    return -np.logaddexp.reduce(
        [
            one.log_prefactor + one.prefactor_power * np.log(volume) + log_correction(one, volume) - volume * one.action
            for one in (escape, *escape.rivals)
        ]
    )


@pytest.mark.parametrize(
    ("name", "actions", "power", "exact"),
    [
        ("seasonal_sis", [0.16132995], 0, {50: [8.716], 100: [16.822], 400: [65.299]}),
        ("forced_gene", [0.11294082, 0.04456690], -0.5, {100: [15.40, 6.89], 200: [27.02, 11.57]}),
    ],
)
def test_the_references(name, actions, power, exact):
    """The actions are from Newton's method on the time-discretised Lagrangian, the times from the master equation."""
    found = network(crnscape.load(case(f"time/{name}.ant")))
    assert found.escapes.action.tolist() == pytest.approx(actions, abs=1e-8)
    assert set(found.escapes.status) == {"converged"} and set(found.escapes.prefactor_power) == {power}
    assert set(found.attractors.kind) == {"cycle"}
    for volume, times in exact.items():
        tables = found.at(volume, check=False)
        assert tables.lifetimes.log_lifetime.tolist() == pytest.approx(times, abs=15 / volume)
        assert tables.clocks.empty


@pytest.mark.parametrize(
    ("wave", "period", "amplitude"),
    [
        ("sine", 6, 0.02),  # weak: all phases count
        ("square", 6, 0.3),
        ("square", 0.3, 0.9),  # fast
        ("square", 40, 0.3),  # slow: the whole day counts, and none of the night
        pytest.param("sine", 40, 0.3, marks=SLOW),
        pytest.param("square", 40, 0.01, marks=SLOW),
        pytest.param("square", 100, 0.2, marks=SLOW),
    ],
)
def test_times_approach_the_master_equation(wave, period, amplitude):
    def factor(t):
        return 1 + amplitude * WAVES[wave][1](t / period)

    volume, steps = 200, int(max(10 * period, min(200, 100 * period)))
    gene = [((1,), lambda t, x: 0.25 * factor(t) + hill(x)), ((-1,), lambda t, x: x)]
    exact = log_mean_time(gene, period, volume, [1.5], [0.25], lambda x: x > 1.4, steps)
    assert log_time(forced(GENE, wave, period, amplitude), volume) == pytest.approx(exact, abs=0.1)
    sis = [((1,), lambda t, x: 2 * factor(t) * x * (1 - x)), ((-1,), lambda t, x: x)]
    exact = log_mean_time(sis, period, volume, [1], [0.5], lambda x: x == 0, steps)
    assert log_time(forced(SIS, wave, period, amplitude), volume) == pytest.approx(exact, abs=0.12)


@pytest.mark.parametrize(
    ("wave", "factor", "period", "steps"),
    [
        ("0.3*sin(4*pi*time/T) + 0.02*sin(2*pi*time/T)", lambda s: 0.3 * np.sin(2 * s) + 0.02 * np.sin(s), 20, 200),
        pytest.param(
            "piecewise(4, time/T - floor(time/T) < 0.01, 0)", lambda s: 4 * (s < 0.02 * np.pi), 30, 4000, marks=SLOW
        ),
    ],
    ids=["two chances in a period", "a short pulse"],
)
def test_waves_that_are_no_cosine(wave, factor, period, steps):
    model = loaded(f"{GENE.replace('WAVE', f'({wave})')}\neps = 1; T = {period}")
    gene = [((1,), lambda t, x: 0.25 * (1 + factor(2 * np.pi * t / period)) + hill(x)), ((-1,), lambda t, x: x)]
    exact = log_mean_time(gene, period, 200, [1.5], [0.25], lambda x: x > 1.4, steps)
    assert log_time(model, 200) == pytest.approx(exact, abs=0.1)


@SLOW
def test_two_species_approach_the_master_equation():
    text = "S => I; 4*(1 + eps*WAVE)*S*I\nI => R; I\nR => S; R\nS = 0.3; I = 0.3; R = 0.4"
    rates = [
        ((-1, 1), lambda t, s, i: 4 * (1 + 0.3 * np.sin(2 * np.pi * t / 5)) * s * i),
        ((0, -1), lambda t, s, i: i),
        ((1, 0), lambda t, s, i: np.maximum(1 - s - i, 0)),
    ]
    exact = log_mean_time(rates, 5, 60, [1, 0.8], [0.25, 0.35], lambda s, i: i == 0, 100)
    assert log_time(forced(text, "sine", 5, 0.3), 60) == pytest.approx(exact, abs=0.15)


def test_a_stiff_species_that_acts_on_nothing_changes_neither_action_nor_prefactor():
    plain = forced(GENE, "square", 6, 0.3)
    reported = forced(GENE + "\n=> Y; 300*X\nY => ; 300*Y\nY = 0", "square", 6, 0.3)
    assert network(reported).escapes.action.tolist() == pytest.approx(network(plain).escapes.action.tolist(), rel=1e-7)
    assert log_time(reported, 100) == pytest.approx(log_time(plain, 100), abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_the_action_does_not_depend_on_when_the_clock_starts(seed):
    """A path that kept to the phase of its guess, or to the worst one, would."""
    random = np.random.default_rng(seed)
    text, period, amplitude = (GENE, SIS)[seed % 2], 10 ** random.uniform(0.3, 2.5), 10 ** random.uniform(-3, -0.7)
    shifted = text.replace("WAVE", f"sin(2*pi*time/T + {random.uniform(0, 6)})")
    one, other = (network(forced(each, "sine", period, amplitude)).solved.escapes[0] for each in (text, shifted))
    assert one.action == pytest.approx(other.action, abs=one.action_error + other.action_error)
    assert not one.rivals and not other.rivals


def test_sensitivities_include_the_jumps_that_a_parameter_moves():
    model = forced(SIS, "square", 5, 0.3)
    for row in network(model).sensitivities.itertuples():
        value = model.parameters[row.parameter]
        up, down = (network(model.at({row.parameter: value * f})).escapes.action[0] for f in (1.001, 0.999))
        assert row.log_derivative == pytest.approx((up - down) / 0.002, rel=1e-3)


def test_there_is_no_landscape():
    found = crnscape.heteroclinic_network(forced(GENE, "sine", 6, 0.3), landscape=True)
    assert any("No landscape" in each for each in found.doubts)


@SLOW
def test_measles_dies_out_more_easily_with_seasons():
    model = crnscape.load(case("time/measles_seasonal.ant"))
    found = portrait(model)
    face = next(orbit.id for orbit in found.states if not orbit.highest.all())
    escape = forced_escape(model, found.fixed_points, found.cycles, found.cycles.initial.target, face, EscapeOptions())
    assert escape.status == "converged" and escape.extinction and escape.has_prefactor
    steady = crnscape.heteroclinic_network(model.at({"eps": 0})).escapes.action[0]
    assert 0.1 * steady < escape.action < steady


def test_an_extinction_by_way_of_a_lower_state_is_indirect():
    """In one species every way down passes each orbit below, and its rate must not count twice."""
    text = "X => 2 X; (1 + eps*WAVE)*X*(2 + 6*X^6/(3^6 + X^6))\nX => ; X + X^2\nX = 7"
    found = network(forced(text, "sine", 2, 0.05))
    (row,) = found.extinctions.itertuples()
    down = found.escapes.query("stable == @row.stable").action.item()
    out = found.escapes.query("extinction").action.item()
    assert row.status == "indirect"
    assert row.action == pytest.approx(down + out, abs=row.action_error)
