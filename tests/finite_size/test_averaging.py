"""A fast, abundant species is averaged out, and the error that is stated covers the full master equation's time."""

from dataclasses import replace

import numpy as np
import pytest

from crnscape.stochastic.averaging import MODES_UNCHECKED, reductions
from crnscape.stochastic.community import communities
from crnscape.stochastic.finite_size import FiniteSizeOptions, plan_finite_size
from crnscape.stochastic.master.solve import solve_master_equation
from tests.finite_size.answers import answer
from tests.network.networks import solved
from tests.support import case

FEEDBACK = """=> X; 4 + 46*F^4/(F^4 + (25*{gain})^4)
X => ; X
=> {burst} F; {rate}*{gain}*X/{burst}
F => ; {rate}*F
X = 4; F = 4"""
PAIRED = "=> X; 4 + 46*F^8/(F^8 + 250^8)\nX => ; X\n=> F; 400*X\nF => ; 40*F^2/250\nX = 4; F = 4"
MORTAL = "X => 2 X; 2.2*X\nX => ; X + X*F/60\n=> F; 30*X\nF => ; 10*F\nX = 20; F = 20"


def reduced(text, volume):
    network = solved(text)
    (community,) = communities(network, volume)
    return network, community, list(reductions(network, community))


def by_master_equation(model, community):
    return solve_master_equation(community.process(model), community, community.wanted)


@pytest.mark.parametrize(
    ("text", "volume"),
    [
        (FEEDBACK.format(gain=4, rate=20, burst=1), 0.7),
        (FEEDBACK.format(gain=4, rate=80, burst=2), 0.7),
        (PAIRED, 0.6),
        (MORTAL, 1.5),
    ],
    ids=["lag", "noise", "nonlinear loss", "extinction"],
)
def test_the_stated_error_covers_the_full_master_equation(text, volume):
    network, community, (averaged,) = reduced(text, volume)
    exact = by_master_equation(network.model, community)
    found = averaged.restored(by_master_equation(averaged.model, averaged.community))
    assert averaged.names == ("F",) and averaged.changes.max() > 0.1  # so the averaging does matter
    for own, true in zip(found.passages, exact.passages, strict=True):
        assert abs(own.log_time - true.log_time) < own.log_error < 0.5
    for own, true in zip(found.modes, exact.modes, strict=True):
        assert own.attractor == true.attractor and own.q == pytest.approx(true.q, rel=1e-6)
        assert abs(own.log_lifetime - true.log_lifetime) < own.log_lifetime_error
        assert abs(own.log_probability - true.log_probability) <= own.log_probability_error + 1e-9


@pytest.mark.parametrize(
    ("gain", "rate", "burst"), [(8, 1, 1), (0.3, 100, 1), (8, 10, 60)], ids=["slow", "scarce", "its bursts decide"]
)
def test_a_species_that_is_slow_or_scarce_or_noisy_stays(gain, rate, burst):
    assert not reduced(FEEDBACK.format(gain=gain, rate=rate, burst=burst), 1.5)[2]


def test_modes_that_are_not_the_attractors_get_a_doubt_and_no_correction():
    *_, (averaged,) = reduced(PAIRED, 0.6)
    own = by_master_equation(averaged.model, averaged.community)
    found = averaged.restored(replace(own, modes=(replace(own.modes[0], attractor=None), own.modes[1])))
    for passage, before in zip(found.passages, own.passages, strict=True):
        assert passage.log_time == before.log_time and passage.log_error > averaged.changes.max()
        assert passage.caveats[-1].code == MODES_UNCHECKED


def test_nothing_is_averaged_where_the_master_equation_fits():
    (piece,), _ = plan_finite_size(solved(FEEDBACK.format(gain=8, rate=20, burst=1)), [0.7], FiniteSizeOptions())
    assert piece.averaged is None


def test_two_fast_species_in_a_row_leave_a_chain_of_births_and_deaths():
    """Each is a thousand times as fast and as abundant as X, so the times are those of the closed form for X alone."""
    text = """=> X; 4 + 46*G^4/(G^4 + 25000^4)
    X => ; X
    => F; 1e7*X
    F => ; 1e4*F
    => G; 1e4*F
    G => ; 1e4*G
    X = 4; F = 4; G = 4"""
    found, x = answer(solved(text), 1), np.arange(51.0)
    births = 4 + 46 * x**4 / (x**4 + 25**4)
    weights = np.append(1, np.cumprod(births[:-1] / x[1:]))
    low, high = found.modes.q_X.round().astype(int)
    up = found.passages.iloc[0]
    assert up.log_mean_time == pytest.approx(np.log((weights.cumsum() / weights / births)[low:high].sum()), abs=2e-3)
    assert up.log_error < 0.03 and up.caveat_codes == "description:averaged" and not found.doubts
    assert found.modes.q_G.to_numpy() == pytest.approx(1000 * found.modes.q_X.to_numpy())
    assert found.distribution.probability.sum() == pytest.approx(1) and "q_X" in found.distribution


def test_the_lac_switch_gets_both_of_its_times():
    found = answer(solved(case("lac.ant")), 1)
    assert (found.passages.method == "master_equation").all() and (found.passages.log_error < 0.1).all()
    assert found.modes.q_T.to_numpy() == pytest.approx(45 * found.modes.q_Y.to_numpy()) and not found.doubts
