"""Time courses against closed forms, SciPy's matrix exponential, and the SBML Test Suite."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

from crnscape.errors import InputError
from crnscape.network.portrait import portrait
from crnscape.stochastic.transient.basins import BasinShares
from tests.support import BIOMODELS, case
from tests.transient.asking import fates_of, model_of, over_time

GENE = "make: => X; 0.25 + 1.6*X^4/(1 + X^4)\nlose: X => ; X\nX = {}"
PROMOTER = "Off --1--> On; On --1--> Off; On --9--> On + X; X --1--> 0; initial Off = 1; initial On = 0"
IMMIGRATION = "0 --30--> X; X --1--> 0; initial X = 0"


def gene_generator(volume, size):
    x = np.arange(size) / volume
    rates = np.diag(volume * (0.25 + 1.6 * x**4 / (1 + x**4))[:-1], 1) + np.diag(volume * x[1:], -1)
    return rates - np.diag(rates.sum(axis=1))


def gene_saddle():
    roots = np.roots([-1, 1.85, 0, 0, -1, 0.25])
    return np.sort(roots[roots.imag == 0].real)[1]


def is_within_errors(rows, means, times=3):
    return (np.abs(rows["mean"] - means) <= times * rows.mean_error + 1e-12).all()


def test_immigration_is_poisson_down_to_a_rare_share():
    amounts, states, runs = over_time(IMMIGRATION, 1, 3, {"many": "X >= 100"})
    means = 30 * (1 - np.exp(-amounts.time))
    assert (amounts.method == "master_equation").all() and is_within_errors(amounts, means)
    assert amounts.sd.values == pytest.approx(np.sqrt(means), rel=1e-5)
    assert amounts.q95[1:].tolist() == stats.poisson.ppf(0.95, means[1:]).tolist()
    assert states.probability.iloc[-1] == pytest.approx(stats.poisson.sf(99, means.iloc[-1]), rel=1e-3, abs=0)
    assert runs.run.nunique() == 5 and (runs.q_X == runs.q_X.round()).all()


@pytest.mark.parametrize("rate", [1, 1e6], ids=["slow", "stiff"])
def test_a_rate_that_reads_the_time(rate):
    text = f"make: => X; {rate}*20*(1 + 0.5*sin(time))\nlose: X => ; {rate}*X\nX = 0"
    amounts = over_time(text, 1, 8, times=9, events=1e4)[0]
    t, decay = amounts.time, np.exp(-rate * amounts.time)
    means = 20 * (1 - decay) + 10 * rate * (rate * np.sin(t) - np.cos(t) + decay) / (rate**2 + 1)
    assert (amounts.method == "master_equation").all() and is_within_errors(amounts, means, 2)
    assert amounts.mean_error.max() < 0.01


def test_a_species_that_piles_up_is_kept():
    amounts = over_time("0 --2--> X; X --1--> Y; initial X = 0; initial Y = 0", 1, 5)[0].query("species == 'Y'")
    assert is_within_errors(amounts, 2 * (amounts.time - 1 + np.exp(-amounts.time)))


@pytest.mark.parametrize(
    ("name", "volume", "share"),
    [("pulse", 50, 0.205637), ("pulse", 400, 0.0197273), ("dose", 50, 0.0993617), ("dose", 400, 0.00256925)],
)
def test_pulses_and_doses(name, volume, share):
    states = over_time(case(f"time/{name}.ant"), volume, 40, {"on": "X > 0.9"})[1]
    assert states.probability.iloc[-1] == pytest.approx(share, rel=1e-5)


def test_sampling_agrees_within_its_errors():
    exact, sampled = (
        over_time(case("time/pulse.ant"), 50, 40, {"on": "X > 0.9"}, times=5, method=method, events=3e6)
        for method in ("master_equation", "sampling")
    )
    assert (sampled[0].method == "sampling").all() and is_within_errors(sampled[0], exact[0]["mean"])
    assert (np.abs(sampled[1].probability - exact[1].probability) <= 3 * sampled[1].error).all()


@pytest.mark.parametrize("until", [20, 1e7])
def test_the_shares_of_the_basins(until):
    states = over_time(GENE.format(0.8), 50, until, basins=True, times=3, events=1e4)[1]
    exact = expm(gene_generator(50, 250) * until)[40, np.arange(250) > 50 * gene_saddle()].sum()
    assert abs(states.probability.iloc[-1] - exact) < max(2 * states.error.iloc[-1], 1e-7) < 2e-3


@pytest.mark.parametrize(("volume", "method"), [(1e9, "linear_noise"), (np.inf, "rate_equations")])
def test_large_systems(volume, method):
    amounts = over_time(IMMIGRATION, volume, 3, events=1e5)[0]
    means = 30 * (1 - np.exp(-amounts.time))
    assert (amounts.method == method).all() and is_within_errors(amounts, means)
    assert amounts.sd.values == pytest.approx(np.sqrt(means / volume), rel=1e-3)


def test_counts_beyond_whole_numbers():
    amounts = over_time("X --1--> 0; initial X = 5", 1e20, 1)[0]
    assert (amounts.method == "linear_noise").all() and is_within_errors(amounts, 5 * np.exp(-amounts.time))


def test_a_sample_of_the_basins_is_within_its_error():
    model, rng = model_of(GENE.format(1)), np.random.default_rng(0)
    shares = BasinShares(model, portrait(model, "search"), 1000, rng)
    for centre in (0.8, 1.0, 1.2):
        q = rng.normal(centre, 0.15, (30_000, 1)).clip(0)
        found, error = shares(q, np.full(len(q), 1 / len(q)))
        assert abs(found[1] - (q > gene_saddle()).mean()) < 3 * error[1] < 0.2


def test_a_start_keeps_the_conserved_total():
    amounts = over_time("A --1--> B; B --1--> A; initial A = 1; initial B = 0", 1, 1, start=[0.5, 0.5])[0]
    assert amounts.groupby("time")["mean"].sum().values == pytest.approx(1)


def test_what_a_forced_method_cannot_do_is_empty():
    amounts = over_time(IMMIGRATION, 1e9, 3, method="sampling", events=1e4)[0]
    assert amounts["mean"].isna().all() and (amounts.caveat_codes.str.contains("failure:no_time_course")).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"until": None}, "until"),
        ({"until": -1}, "positive"),
        ({"until": 1, "times": (0.5, 0.2, 1)}, "rise"),
        ({"until": 1, "method": "guess"}, "method"),
        ({"until": 1, "start": [-1]}, "negative"),
        ({"until": 1, "regions": {"on": "Z > 1"}}, "Z"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        over_time(IMMIGRATION, 1, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(1, 40, 2))
def test_the_stochastic_suite(number):
    path = BIOMODELS.parent / "stochastic_suite" / f"{number:05d}-sbml-l3v1.xml"
    if not path.exists():
        pytest.skip("the SBML Test Suite is not beside the checkout")
    exact, model = pd.read_csv(path.with_name(f"{number:05d}-results.csv")), model_of(path).with_all_species()
    amounts = over_time(path, 1, 50, times=51)[0]
    for name in (column.removesuffix("-mean") for column in exact if column.endswith("-mean")):
        rows, size = amounts[amounts.species == name], dict(zip(model.species, model.sizes, strict=True)).get(name, 1)
        error = 5 * size * rows.mean_error.values + 1e-5 + 1e-6 * exact[f"{name}-mean"].values  # it has 7 digits
        assert (np.abs(rows["mean"].values * size - exact[f"{name}-mean"]) < error).all()
        assert (np.abs(rows.sd.values * size - exact[f"{name}-sd"]) < error).all()


@pytest.mark.parametrize("population", [1e3, 1e9])
def test_one_case_mostly_dies_out(population):
    text = f"S + I --1.5/{population}--> 2 I; I --1--> R; R --0.2--> S; initial S = {population}; initial I = 1"
    table, said = fates_of(text, 1)
    assert table.fate.tolist() == ["settles", "dies_out"] and "die out first" in str(said[0])
    assert abs(table.probability[1] - 2 / 3) < 3 * table.error[1] + 6 / population


def test_a_start_beside_the_saddle_follows_the_committor():
    table, said = fates_of(GENE.format(0.9), 100)
    rates = gene_generator(100, 161)[30:, 30:]  # from the low state to the high one
    committor = np.linalg.solve(rates[1:-1, 1:-1], -rates[1:-1, -1])[90 - 31]
    assert abs(table.probability[1] - committor) < 3 * table.error[1] and len(said) == 1


@pytest.mark.parametrize(
    ("text", "volume"), [(IMMIGRATION, 1), (PROMOTER, 1), (GENE.format(0.24), 50), (GENE.format(0.9), 1e6)]
)
def test_a_certain_fate_is_not_simulated(text, volume):
    table, said = fates_of(text, volume)
    assert table.empty and not said
