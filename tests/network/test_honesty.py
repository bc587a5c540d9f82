"""Nothing is called infinite that is only unknown, and no time is given where the theory says nothing."""

from math import inf

import numpy as np
import pytest

import crnscape
from crnscape.diagnostics import Kind
from crnscape.network.doubts import network_diagnostics
from tests.figures.drawn import quietly
from tests.network.networks import EPIDEMIC, LOGISTIC, frames, made_up, solved
from tests.support import case


def said(network, *volumes):
    return " ".join(doubt.sentence for doubt in network_diagnostics(network, volumes))


@pytest.mark.parametrize(("name", "total"), [("slow_gene", "Off + On"), ("shared_promoter", "D + D1 + D2")])
def test_one_promoter_does_not_last_for_ever(name, total):
    network = solved(case(f"sizes/{name}.crn"))
    tables = frames(network, 1)
    assert tables["lifetimes"].log_lifetime.isna().all() and tables["attractors"].barrier.isna().all()
    for table in ("lifetimes", "occupancy"):
        (caveat,) = tables[table].caveat
        assert "one state and no rival was found" in caveat and total in caveat and "--finite-size" in caveat
    assert "no rival was found" in said(network)
    (promoter,) = tables["molecules"][tables["molecules"].id.isna()].itertuples()
    assert (promoter.name, promoter.molecules, promoter.few) == (total, 1, True)


def test_every_time_of_the_exclusive_switch_names_its_operator():
    tables = frames(solved(case("sizes/exclusive_switch.crn")), 1)
    for name in ("rates", "lifetimes", "occupancy"):
        assert (
            len(tables[name]) == 2 and tables[name].caveat.str.contains("O + OA2 + OB2 comes to 1", regex=False).all()
        )


def test_states_are_counted_in_molecules_and_only_a_few_are_flagged():
    tables = frames(solved("schlogl1"), 5, 2000)
    assert tables["molecules"].molecules.tolist() == pytest.approx([5, 15, 2000, 6000])
    assert tables["molecules"].few.tolist() == [True, False, False, False]
    assert tables["lifetimes"].caveat.str.contains("X, of which there are fewer than 10").tolist()[::2] == [True, False]


def test_falling_into_an_empty_state_is_dying_out():
    gone, alive = frames(solved(case("sizes/allee.crn")), 50)["lifetimes"].itertuples()
    assert alive.log_survival_time == pytest.approx(np.log(12_233), abs=0.15)  # from the master equation
    assert gone.log_lifetime == inf and np.isnan(gone.log_survival_time) and "already gone" in gone.caveat


def test_two_patches_die_out_at_a_point_that_is_not_hyperbolic():
    small, large = frames(solved(case("sizes/patches.crn")), 20, 40)["lifetimes"].log_survival_time
    assert large - small == pytest.approx(15.4817 - 7.8827, abs=0.6)  # from the master equation


def test_a_last_molecule_that_cannot_react_never_dies():
    tables = frames(solved(case("typed/last_molecule.crn")), 1)
    (row,) = tables["lifetimes"].itertuples()
    assert row.log_survival_time == inf and not np.isfinite(row.log_lifetime)
    assert "last A cannot" in row.caveat and "last A cannot" in tables["escapes"].caveat[0]


def test_a_law_that_counts_pairs_keeps_its_last_molecule_only_where_the_amounts_are_molecules():
    network = solved("J1: A => 2 A; 2*A\nJ2: 2 A => A; 0.1*A*(A - 1)\nA = 5\n")
    assert frames(network, 1)["lifetimes"].log_survival_time[0] == inf


def test_a_population_that_changes_in_pairs_says_so():
    (caveat,) = frames(solved("A --1--> 3 A\n2 A --1--> 0\n"), 50)["lifetimes"].caveat
    assert "only from a multiple of 2" in caveat


def test_no_time_is_given_where_the_barrier_is_below_the_noise():
    network = made_up(2, [(0, 1, 0.05, 2)])
    tables = frames(network, 0.1, 10)
    assert tables["lifetimes"].log_lifetime.notna().tolist() == [False, False, False, True]
    assert tables["rates"].log_mean_time.notna().tolist() == [False, False, False, True]
    assert tables["occupancy"].probability.notna().tolist() == [False, False, False, True]
    assert tables["lifetimes"].caveat.str.contains("gives no time").tolist() == [True, True, True, False]
    assert "holds from about V = 100." in said(network, 10)


SWITCH = "0 --6--> X\nX --11--> 0\n2 X --6--> 3 X\n3 X --1--> 2 X\n"


@pytest.mark.parametrize(("start", "expected"), [(0.5, [True, False]), (2.5, [False, True])])
def test_the_initial_values_mark_their_attractor(start, expected):
    network = solved(f"{SWITCH}initial X = {start}\n")
    assert frames(network)["attractors"].from_initial.tolist() == expected
    assert not any(doubt.kind is Kind.SCOPE for doubt in network_diagnostics(network))


def test_initial_values_that_lead_elsewhere_open_the_summary():
    runaway = solved("0 --2--> X\nX --3--> 0\n2 X --1--> 3 X\ninitial X = 5\n")
    assert (
        network_diagnostics(runaway)[0].kind is Kind.SCOPE
        and "grow without bound" in network_diagnostics(runaway)[0].sentence
    )
    assert "no listed attractor" in frames(runaway, 100)["occupancy"].caveat[0]
    uninfected = solved(EPIDEMIC + "initial S = 3\n")
    assert (
        network_diagnostics(uninfected)[0].kind is Kind.SCOPE and "no I" in network_diagnostics(uninfected)[0].sentence
    )
    assert not any(
        doubt.kind is Kind.SCOPE for doubt in network_diagnostics(solved(LOGISTIC))
    )  # which gives no initial values


@pytest.mark.parametrize("name", ["sis", "annihilation", "host_vector", "allee", "patches", "slow_gene"])
def test_whatever_is_empty_has_a_caveat(name):
    tables = frames(solved(case(f"sizes/{name}.crn")), 1, 40)
    for table in ("attractors", "rates", "occupancy", "lifetimes"):
        assert (tables[table].caveat[tables[table].isna().any(axis=1)] != "").all()


@pytest.mark.parametrize(
    ("sites", "hops", "volume", "is_soft"), [(8, 2, 170, True), (6, 1, 228, True), (4, 2, 340, False)]
)
def test_a_route_that_all_but_slides_has_a_doubt_on_its_time(sites, hops, volume, is_soft):
    """Simulation gives ln T = 5.8 ± 0.2 on both of the first two rings, and the formula 3.7 and 0.5."""
    model = crnscape.load(case("ring.crn"), {"N": sites, "d": hops})
    lives = quietly(crnscape.heteroclinic_network, model, volumes=[volume, 1e9], check=False).lifetimes.query("id == 0")
    assert ["doubt:soft_route" in codes for codes in lives.caveat_codes] == [is_soft, False]
