"""`vary`: the draws, and their quantiles and causes against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import norm, truncnorm

import crnscape
from crnscape import InputError
from crnscape.figures.gallery import Gallery
from crnscape.pipeline.draws import factors, rate_constants
from crnscape.pipeline.settings import Document, resolve
from tests.figures.drawn import assert_legible, model_of, pages_of
from tests.support import case
from tests.workflow.running import run

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
SIDES = {"low": "X < 2", "high": "X > 2"}
SIS = "b = 3\ng = 1\nidle = 1\nS + I -> 2 I, b\nI -> S, g\n0 <=> Z, idle, 1\ninitial S = 0.5\ninitial I = 0.5\n"


@pytest.fixture(scope="module")
def schlogl():
    model = crnscape.load("schlogl1")
    return crnscape.parameter_sweep(model, vary={"k0": 0.04}, draws=128, states=SIDES, volumes=[600], check=False)


def rows_of(sweep):
    return sweep.uncertainty.set_index(["name", "quantity"])


def barrier_of_low(k0):
    low, middle, _ = np.sort(np.roots([1, -6, 11, -k0]).real)
    return quad(lambda x: np.log((11 * x + x**3) / (k0 + 6 * x**2)), low, middle)[0]


def test_shares_and_quantiles_are_those_of_the_normal_between_the_folds(schlogl):
    left, right = np.log((6 + np.array([-2, 2]) / 27**0.5) / 6) / 0.04
    low, high = rows_of(schlogl).loc["low", "barrier"], rows_of(schlogl).loc["high", "barrier"]
    assert [low.share, high.share] == pytest.approx([norm.cdf(right), norm.sf(left)], abs=1 / 128)
    assert low.no_rival / 128 == pytest.approx(norm.cdf(left), abs=1 / 128)
    for column, level in ("q05", 0.95), ("q50", 0.5), ("q95", 0.05):  # the barrier falls as k0 rises
        bounds = [barrier_of_low(6 * np.exp(0.04 * truncnorm.ppf(level + by, left, right))) for by in (0.02, -0.02)]
        assert bounds[0] < low[column] < bounds[1]
    assert low.nominal == pytest.approx(barrier_of_low(6), rel=1e-7)


def test_every_draw_of_a_state_is_counted(schlogl):
    rows = rows_of(schlogl)
    assert (rows.draws + rows.no_rival + rows.unknown == 128 * rows.share).all()
    life = rows.loc["low", "log_lifetime"]
    assert life.unknown == (600 * schlogl.attractors.query("name == 'low'").barrier < 1).sum() > 0
    assert {"doubt:draws_too_shallow", "description:draws_no_rival"} <= set(life.caveat_codes.split())
    assert rows.loc["low", "occupancy"].no_rival == 0  # alone, it holds all the weight


def test_the_shares_of_the_variance_are_those_of_the_spreads(tmp_path):
    """The barrier of an epidemic depends on ln b − ln g alone."""
    spreads = {"b": 0.1, "g": 0.05, "idle": 0.3}
    sweep = crnscape.parameter_sweep(model_of(tmp_path, SIS), vary=spreads, draws=64)
    sources = sweep.uncertainty_sources.set_index("parameter")
    assert sources.variance_share.tolist() == pytest.approx([0.8, 0.2, 0], abs=0.04)
    assert sources.coefficient["b"] > 0 > sources.coefficient["g"]
    ratios = 3 * np.exp(norm.ppf([0.05, 0.5, 0.95]) * np.hypot(0.1, 0.05))
    (row,) = sweep.uncertainty[["q05", "q50", "q95"]].to_numpy()
    assert row == pytest.approx(np.log(ratios) - 1 + 1 / ratios, rel=0.06)


def test_too_few_draws_give_no_shares(tmp_path):
    sweep = crnscape.parameter_sweep(model_of(tmp_path, SIS), vary={"b": "10%", "g": "10%"}, draws=4)
    assert sweep.uncertainty_sources.variance_share.isna().all()
    assert set(sweep.uncertainty_sources.caveat_codes) == {"doubt:too_few_draws"}
    assert "doubt:few_draws" in sweep.uncertainty.caveat_codes[0]


@pytest.mark.parametrize("seed", range(3))
def test_draws_are_stratified_begin_at_the_centre_and_can_be_extended(seed):
    spreads = {"a": 0.1, "b": 0.5, "c": 1.0}
    drawn = factors(spreads, 64, seed)
    strata = np.floor(64 * norm.cdf(np.log(drawn) / list(spreads.values())))
    assert (np.arange(64) == np.sort(strata, axis=0).T).all()
    assert (drawn[0] == 1).all()
    assert (factors(spreads, 100, seed)[:64] == drawn).all()
    assert (factors(spreads, 64, seed + 1)[1:] != drawn[1:]).all()


def test_all_leaves_out_exponents_timing_totals_and_zeros(tmp_path):
    text = "=> X; a*(2 + sin(w*time))*K^n/(K^n + X^n) + z\nX => ; d*X\nA => B; d*A\nB => A; d*B\n"
    text += "a = 1; w = 2; K = 3; n = 4; z = 0; d = 1; X = 1; A = 5; B = 0\n"
    assert set(rate_constants(model_of(tmp_path, text, "model.ant"))) == {"a", "K", "d"}


@pytest.mark.parametrize("text", ["20%", "20 %", "±20%", "+/- 20%", "0.2", "1/5", 0.2])
def test_a_spread_as_it_is_typed(text):
    config = resolve([Document({"model": "schlogl1", "vary": {"all": text, "k1": "1%"}, "sweep": {"k3": [1, 2]}})])
    assert config.vary == {"k0": 0.2, "k1": 0.01, "k2": 0.2}
    assert config.count == 512


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"vary": {"k0": 20}}, "Did you mean 20%"),
        ({"vary": {"k0": "0,2"}}, "decimal comma"),
        ({"vary": {"k0": -0.1}}, "above 0"),
        ({"vary": {"K0": 0.1}}, "Did you mean k0"),
        ({"vary": {"initial.X": 0.1}}, "is 0"),
        ({"vary": {"k0": 0.1}, "values": {"k0": [5, 6]}}, "both swept and varied"),
        ({"vary": {"k0": 0.1}, "draws": 1}, "at least 2"),
        ({"vary": {"k0": 0.1}, "draws": 10**9}, "the limit is"),
        ({"values": {"k0": [5, 6]}, "draws": 8}, "vary"),
    ],
)
def test_bad_requests_name_their_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        crnscape.parameter_sweep(crnscape.load("schlogl1"), **options)


def test_each_scenario_is_drawn_about_its_own_constants():
    scenarios = [{"scenario": "as given"}, {"scenario": "fed", "k0": 6.2}]
    sweep = crnscape.parameter_sweep(
        crnscape.load("schlogl1"), scenarios=scenarios, vary={"k0": 0.002, "k3": 0.0002}, draws=4, states=SIDES
    )
    k0 = sweep.networks.param_k0.to_numpy()
    assert k0[4:] / k0[:4] == pytest.approx(6.2 / 6)
    low = sweep.uncertainty.query("name == 'low'")
    assert low.scenario.tolist() == ["as given", "fed"]
    assert low.nominal.tolist() == pytest.approx([barrier_of_low(6), barrier_of_low(6.2)], rel=1e-7)
    assert_legible(pages_of(sweep)["uncertainty"])


def test_the_figures_and_the_summary(schlogl):
    for name in "uncertainty", "uncertainty_sources":
        assert_legible(pages_of(schlogl)[name])
    assert Gallery(schlogl._source).where == "k0 = 6"  # the network is drawn at the given values
    assert "Over 128 draws of k0 by 4%, at V = 600" in schlogl.summary


@pytest.mark.slow
def test_the_command_gives_the_tables_of_python(tmp_path):
    flags = "--vary", "all=1%", "--draws", "16", "--sweep", "k0=5.9,6.1", "--volume", "600", "--no-check"
    run("schlogl1", tmp_path / "out", *flags)
    wanted = crnscape.parameter_sweep(
        crnscape.load("schlogl1"), {"k0": [5.9, 6.1]}, vary={"all": 0.01}, draws=16, volumes=[600], check=False
    )
    stored = crnscape.open_results(tmp_path / "out")
    pd.testing.assert_frame_equal(stored.uncertainty, wanted.uncertainty)
    assert_legible(pages_of(stored)["uncertainty"])


@pytest.mark.slow
def test_the_draws_of_the_lac_switch_have_two_states():
    sweep = crnscape.parameter_sweep(crnscape.load(case("lac.ant")), vary={"all": 0.2}, draws=64, seed=3)
    states = sweep.attractors.drop(columns="kind").merge(sweep.fixed_points)
    assert states.branch.nunique() == states.name.nunique() == sweep.uncertainty.name.nunique() == 2
    # The low state ends at its fold near T = K, and the high one near T = 13 K.
    is_on = states.q_T > 2 * states.param_K
    assert (states.name.str.startswith("high") == is_on).all()
