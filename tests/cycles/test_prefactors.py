"""Rates of escapes from and to cycles, against closed forms and the master equation."""

import numpy as np
import pytest

import crnscape
from crnscape.escapes.cycles.ripple import log_correction
from tests.cycles.solved import model, network
from tests.fixed_points.networks import builder
from tests.master_equation import MasterEquation, chain_log_probability, chain_log_time, schlogl
from tests.support import biomodel

SLOW = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


@pytest.mark.parametrize("name", ["driven.crn", "two_rhythms.crn"])
def test_a_switch_that_drives_a_cycle_keeps_its_own_times(name):
    """All phases cost the same here, so the ripple is zero."""
    volume = 12_000
    found, chain = network(name).at(volume, check=False), schlogl(np.arange(4 * volume), volume)
    assert len(found.rates) == 2
    for row in found.rates.itertuples():
        start, end = volume * found.solved.coordinates[[row.source, row.target], 0].round().astype(int)
        assert row.log_mean_time == pytest.approx(chain_log_time(*chain, start, end), abs=0.03)


def test_the_point_beside_the_driven_cycle_is_all_but_empty():
    occupancy = network("driven.crn").at(1200, check=False).occupancy.set_index("id").probability
    exact = np.exp(chain_log_probability(*schlogl(np.arange(4800), 1200))[2400:]).sum()
    assert occupancy[2] == pytest.approx(exact, rel=0.1)


class Rings:
    """A flow about (3, 3) with dr/dt = r·growth and dθ/dt = turning. Both may use x = X − 3 and s = r².

    Births and deaths make as little noise as they can, which keeps the master equation small.
    """

    def __init__(self, growth, turning):
        x, y = "(X - 3)", "(Y - 3)"
        growth, turning = (f"({text.replace('s', f'({x}^2 + {y}^2)').replace('x', x)})" for text in (growth, turning))
        drifts = f"({x}*{growth} - {y}*{turning})", f"({y}*{growth} + {x}*{turning})"
        self.laws = [f"(({drift}^2 + 1)^0.5 {sign} {drift})/2" for drift in drifts for sign in "+-"]

    def network(self):
        text = "-> X; {} | X -> ; {} | -> Y; {} | Y -> ; {} | X = 3.3 | Y = 3".format(*self.laws)
        return crnscape.heteroclinic_network(builder(text)({}))

    def log_time(self, volume, start, inner, outer):
        """From the amounts `start` until r falls below `inner`, or if that is negative, until r reaches `outer`."""

        def jumps(x, y):
            rates = [volume * eval(law.replace("^", "**"), {"X": x / volume, "Y": y / volume}) for law in self.laws]
            return zip([(1, 0), (-1, 0), (0, 1), (0, -1)], rates, strict=True)

        def radius(x, y):
            return np.hypot(x / volume - 3, y / volume - 3)

        chain = MasterEquation(
            jumps, [6 * volume] * 2, lambda *n: (inner - 0.1 < radius(*n)) & (radius(*n) < outer + 0.1)
        )
        beyond = radius(*chain.n) < inner if inner > 0 else radius(*chain.n) > outer
        return np.log(chain.mean_times(np.flatnonzero(beyond))[chain.state(volume * start)])


@SLOW
@pytest.mark.parametrize(
    ("growth", "start", "power", "volume", "inner", "outer"),
    [
        ("-0.3*(s - 1 + 0.5*x)*(s - 3)", 0, 0.0, 55, -1, 1.65),  # from a focus to a cycle
        ("-0.3*(s - 1 + 0.5*x)*(s - 3)", 1, -0.5, 74, 0.45, 2.3),  # from a cycle to a cycle
        ("-0.1*(s - 1 + 0.2*x)*(s - 3)", 0, 0.5, 90, -1, 1.65),  # so slowly that the phase hardly matters
    ],
)
def test_the_time_to_cross_an_unstable_cycle_is_that_of_the_master_equation(growth, start, power, volume, inner, outer):
    rings = Rings(growth, "1")
    found = rings.network().at(volume, check=False)
    escape = found.escape(start, 2)
    assert escape.prefactor_power == power
    exact = rings.log_time(volume, escape.q[0], inner, outer)
    assert found.lifetimes.log_lifetime[start] == pytest.approx(
        exact, abs=1.5 / (volume * escape.action)
    )  # the next order


def test_a_cycle_next_to_a_saddles_loop_has_no_prefactor():
    """Many that cross it fall back at the saddle: simulated times are 3 to 4 times what its prefactor would give."""
    escape = network("ringed_focus.crn").escape(0, 3)
    assert np.isnan(escape.prefactor)
    assert "saddle's loop" in escape.prefactor_caveat


@SLOW
def test_an_oscillating_predator_dies_out_when_the_master_equation_says():
    volume = 200

    def jumps(n, p):
        return [((1, 0), n), ((-1, 0), n * n / 3.6 / volume), ((-1, 1), 2 * n * p / (volume + n)), ((0, -1), p)]

    chain = MasterEquation(jumps, [4.2 * volume, 2.6 * volume], lambda n, p: n + p < 4.8 * volume)
    found = network("predator_prey.ant").at(volume, check=False)
    start = chain.state(volume * found.solved.portrait[3].q[0])
    exact = np.log(chain.mean_times(np.flatnonzero(~chain.n.all(axis=0)))[start])
    assert found.lifetimes.log_survival_time[0] == pytest.approx(exact, abs=1.5 / (volume * found.escape(3, 2).action))


def test_a_loose_tolerance_gives_an_action_and_says_why_there_is_no_prefactor():
    escapes = crnscape.heteroclinic_network(model("two_rhythms.crn"), tolerance=1e-2).escapes
    assert (escapes.status == "converged").all()
    assert escapes.prefactor.isna().all()
    assert escapes.caveat.str.contains("tolerance").all()


@SLOW
def test_a_stiff_species_that_only_follows_a_cycle_changes_no_rate():
    text = "N -> 2 N; N | N -> ; N^2/3.6 | N -> P; 2*N*P/(1 + N) | P -> ; P | N = 1 | P = 1"
    found = [
        crnscape.heteroclinic_network(builder(text + more)({}), solver="search").solved.escapes[0]
        for more in ("", "| -> Z; 3000*(0.1 + N*P) | Z -> ; 3000*Z | Z = 1")
    ]
    plain, followed = (
        one.log_prefactor + one.prefactor_power * np.log(200) + log_correction(one, 200) for one in found
    )
    assert followed == pytest.approx(plain, abs=0.03)


@SLOW
def test_many_turns_before_a_death_at_one_phase_are_no_flat_family():
    """The biofilm's cycle attracts slowly, so the path winds out over many turns. It still dies in a trough.

    Gillespie runs at V = 100, with 57 extinctions, give ln T = 6.27 ± 0.13.
    """
    found = crnscape.heteroclinic_network(crnscape.load(biomodel(932)), volumes=[100], check=False)
    assert found.lifetimes.log_survival_time[0] == pytest.approx(6.27, abs=0.26)


@SLOW
@pytest.mark.parametrize("number", [763, 912])
def test_published_tumours_that_cycle_through_deep_troughs_die_out_with_prefactors(number):
    found = crnscape.heteroclinic_network(crnscape.load(biomodel(number)))
    rows = [row for table in (found.escapes, found.extinctions) for row in table.itertuples()]
    assert {row.prefactor > 0 for row in rows if row.status == "converged"} == {True}


@SLOW
def test_a_cycle_that_forgets_its_last_trough_risks_the_same_in_each_turn():
    """The prey rests at its capacity in each turn, so every trough is alike, and the prefactor is 1/period."""
    text = "N -> 2 N; N | N -> ; N^2/13 | N -> ; 2*N*P/(1 + N) | -> P; 2.8*N*P/(1 + N) | P -> ; 1.4*P | N = 1 | P = 1"
    found = crnscape.heteroclinic_network(builder(text)({}), solver="search")
    rows = [row for table in (found.escapes, found.extinctions) for row in table.itertuples()]
    assert [row.prefactor_power for row in rows] == [0, 0]
    assert [row.prefactor * found.cycles.period.iloc[0] for row in rows] == pytest.approx([1, 1], abs=0.03)
