"""Mean times to extinction against closed forms and the master equation, and no prefactor where the theory fails."""

import re
from collections import Counter
from functools import partial
from math import log, pi, sqrt
from typing import NamedTuple

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import crnscape
from crnscape.escapes.cycles.ripple import log_correction
from tests.master_equation import MasterEquation, chain_log_time
from tests.support import biomodel, case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


class Population(NamedTuple):
    reactions: str
    room: dict[str, float]  # about the most that there is of each independent species
    dying: str  # the groups of species whose loss is an extinction, such as "X Y" for either, and "XY" for both
    volume: int  # the smaller of two. The other is twice this.
    rest: dict[str, str] = {}  # each dependent species, and those with which it adds up to 1


POPULATIONS = {
    "bursts": Population("A --0.5--> 5 A; A --1--> 0; 2 A --1--> A", {"A": 3}, "A", 60),
    "deaths and pairs": Population("A --2--> 2 A; A --1--> 0; 2 A --0.5--> 0", {"A": 2}, "A", 40),
    "parity": Population("A --1--> 3 A; 2 A --0.5--> 0", {"A": 4}, "A", 12),
    "triples": Population("A --1--> 2 A; 3 A --0.3--> 0; 2 A --0.2--> A", {"A": 2}, "A", 12),
    "pairs on a resource": Population(
        "0 --1--> S; S --1--> 0; S + A --2--> 2 A; 2 A --1--> 0", {"S": 1.2, "A": 1}, "A", 24
    ),
    "SIRS": Population("S + I --3--> 2 I; I --1--> R; R --1--> S", {"I": 0.5, "R": 0.5}, "I", 60, {"S": "IR"}),
    "SIR with births": Population("0 --1--> S; S --1--> 0; S + I --6--> 2 I; I --2--> 0", {"S": 1, "I": 0.5}, "I", 70),
    "predator": Population("X --2--> 2 X; 2 X --1--> X; X + Y --1--> 2 Y; Y --1.2--> 0", {"X": 2, "Y": 1}, "X Y", 50),
    "rivals": Population(
        "X --3--> 2 X; X --1--> 0; 2 X --1--> X; X + Y --0.3--> Y; Y --3--> 2 Y; Y --1--> 0; 2 Y --1--> Y;"
        "X + Y --0.4--> X",
        {"X": 2, "Y": 2}, "X Y", 30,
    ),
    "two stages": Population(
        "A --3--> A + J; J --1--> A; J --0.5--> 0; A --1--> 0; 2 A --1--> A", {"J": 3, "A": 1.5}, "AJ", 16
    ),
}  # fmt: skip


def master_equation(population, volume, keep=None):
    free = list(population.room)
    reactions = [re.split("--(.*)-->", line) for line in population.reactions.split(";")]

    def counted(side):
        return Counter({name: int(number or 1) for number, name in re.findall(r"(\d*) ?([A-Z])", side)})

    def jumps(*n):
        counts = dict(zip(free, n, strict=True))
        counts |= {name: volume - sum(map(counts.get, others)) for name, others in population.rest.items()}
        for left, constant, right in reactions:
            used, made = counted(left), counted(right)
            factors = [np.maximum(counts[name] - k, 0) / volume for name in used for k in range(used[name])]
            yield [made[name] - used[name] for name in free], float(constant) * volume * np.prod(factors, axis=0)

    most = np.array(list(population.room.values())) * volume
    return MasterEquation(jumps, most + 6 * np.sqrt(most) + 2, keep)


def exact_time(population, start, volume, keep=None):
    """The mean time to extinction from the state nearest to `start` that has even numbers."""
    equation = master_equation(population, volume, keep)
    counts = dict(zip(population.room, equation.n, strict=True))
    gone = np.any([sum(map(counts.get, group)) == 0 for group in population.dying.split()], axis=0)
    times = equation.mean_times(np.flatnonzero(gone))
    return times[equation.state([2 * round(start[name] * volume / 2) for name in population.room])]


def model_of(network, population):
    totals = [
        f"initial {name} = {1 / (len(others) + 1)}"
        for last, others in population.rest.items()
        for name in last + others
    ]
    return network(*population.reactions.split(";"), *totals)


def survival(model, volumes):
    """The amounts in the state that holds every species, and the logarithms of its times to extinction."""
    found = crnscape.heteroclinic_network(model, volumes=volumes, solver="search", check=False)
    points = found.fixed_points.set_index("id").loc[found.attractors.id].filter(like="q_")
    (state,) = points.index[(points > 0).all(axis=1)]
    times = found.lifetimes[found.lifetimes.id == state].log_survival_time
    return points.loc[state].rename(lambda column: column.removeprefix("q_")), times.to_numpy()


def asymptotic_time(path, volume):
    return np.exp(volume * path.action) / (path.prefactor * volume**path.prefactor_power)


def assert_tends_to_one(at_volume, at_twice, within=0.03):
    """The ratios are 1 + c/V + …, so the error halves, and what is left without the term in 1/V is small."""
    assert abs(at_twice - 1) < min(0.6 * abs(at_volume - 1), 0.1)
    assert 2 * at_twice - at_volume == pytest.approx(1, abs=within)


@pytest.mark.parametrize("name", POPULATIONS)
def test_the_ratio_to_the_master_equation_tends_to_one(network, name):
    population = POPULATIONS[name]
    volumes = [population.volume, 2 * population.volume]
    start, log_times = survival(model_of(network, population), volumes)
    assert_tends_to_one(*([exact_time(population, start, volume) for volume in volumes] / np.exp(log_times)))


@pytest.mark.slow
def test_three_species(network):
    seir = "0 --1--> S; S --1--> 0; S + I --32--> E + I; E --3--> I; E --1--> 0; I --2--> 0"
    population = Population(seir, {"S": 0.8, "E": 0.3, "I": 0.4}, "EI", 20)
    start, log_times = survival(model_of(network, population), [20, 40])
    assert_tends_to_one(*([exact_time(population, start, volume) for volume in (20, 40)] / np.exp(log_times)))


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("sis", {100: 18.6683, 1000: 191.31}),
        ("annihilation", {50: 30.017}),
        ("host_vector", {20: 7.7060, 40: 15.3382}),
        ("patches", {20: 7.8827, 40: 15.4817}),
        ("allee", {50: log(12233)}),
    ],
)
def test_known_times(name, exact):
    misses = np.abs(survival(crnscape.load(case(f"sizes/{name}.crn")), list(exact))[1] - list(exact.values()))
    assert misses[-1] < log(1.1) and (np.diff(misses) < 0).all()


@pytest.mark.parametrize("seed", range(5))
def test_an_epidemic_has_the_closed_form(network, seed):
    """T = √(2π/N)·R₀/(R₀ − 1)²·exp(V·action) in infectious periods, among N = V·total hosts."""
    R0, recovery, total = 1 + 10 ** np.random.default_rng(seed).uniform(-1, 1), 10.0 ** (3 * seed - 6), 0.1 * 30**seed
    lines = f"S + I --{R0 * recovery / total}--> 2 I", f"I --{recovery}--> S", f"initial S = {total}", "initial I = 0"
    path = crnscape.escape(network(*lines), {"S": total / R0, "I": total - total / R0}, {"S": total, "I": 0})
    assert path.prefactor_power == 0.5
    assert path.prefactor == pytest.approx(recovery * sqrt(total / (2 * pi)) * (R0 - 1) ** 2 / R0, rel=5e-3)


def test_annihilation_has_the_closed_form():
    path = crnscape.escape(crnscape.load(case("sizes/annihilation.crn")), [1], [0])
    assert (path.prefactor, path.prefactor_power) == (pytest.approx(1 / (2 * sqrt(pi)), rel=5e-3), 0.5)


@pytest.mark.parametrize(("order", "size"), [(2, 1.0), (2, 3.0), (3, 0.5)])
def test_a_rate_law_with_no_linear_death_brings_a_higher_power(tmp_path, order, size):
    text = f"compartment c = {size}; species A in c = 1\n=> A; c*A\nA => ; c*A^{order}\n"
    (tmp_path / "crowded.ant").write_text(text)
    path = crnscape.escape(crnscape.load(tmp_path / "crowded.ant"), [1], [0])
    n, room = np.arange(6001.0), 2000
    birth, death = np.append(1, n[1:]), room * (n / room) ** order  # the birth at zero is never used
    assert path.prefactor_power == order / 2
    log_time = room / size * path.action - log(path.prefactor * (room / size) ** path.prefactor_power)
    assert log_time == pytest.approx(chain_log_time(birth, death, room, 0), abs=0.01)


def written(tmp_path, text):
    (tmp_path / "model.ant").write_text(text)
    return crnscape.load(tmp_path / "model.ant")


def log_ratio(path, volume, jumps, room):
    """ln of the exact time until the first species is gone, over the asymptotic one. It keeps its digits at any V."""
    most = np.array(room) * volume
    equation = MasterEquation(partial(jumps, volume), most + 6 * np.sqrt(most) + 3)
    gone = np.flatnonzero(equation.n[0] == 0)
    return -np.log(equation.rare_rate(equation.state(path.q[0] * volume), gone) * asymptotic_time(path, volume))


@pytest.mark.parametrize(("decay", "power"), [(20, 1.0), (8, 1.0), (1, 0.5)])
def test_a_population_that_makes_its_own_killer(tmp_path, decay, power):
    """A short-lived killer vanishes with the population. A long-lived one outlasts it, and removes the last ones."""
    model = written(tmp_path, f"=> X; X\nX => ; X*Z\n=> Z; {decay}*X\nZ => ; {decay}*Z\nX = 1; Z = 1")
    path = crnscape.escape(model, [1, 1], [0, 0])

    def jumps(volume, x, z):
        return [((1, 0), x), ((-1, 0), x * z / volume), ((0, 1), decay * x), ((0, -1), decay * z)]

    assert path.prefactor_power == power
    assert_tends_to_one(*(np.exp(log_ratio(path, volume, jumps, [1.2, 1.2])) for volume in (40, 80)), within=0.012)


TWO_HOSTS = "=> X; (X + Y)*1.5\n=> Y; (X + Y)*0.5\nX => ; X*(1 + X + Y)\nY => ; Y*(1 + X + Y)*2\nX = 1; Y = 1"


def test_a_law_may_add_up_the_species_that_die_out(tmp_path):
    path = crnscape.escape(written(tmp_path, TWO_HOSTS), [4.5 / 7, 0.75 / 7], [0, 0])

    def ratio(volume):
        def jumps(x, y):
            crowding = 1 + (x + y) / volume
            return [
                ((1, 0), 1.5 * (x + y)),
                ((0, 1), (x + y) / 2),
                ((-1, 0), x * crowding),
                ((0, -1), 2 * y * crowding),
            ]

        equation = MasterEquation(jumps, np.array([1.5, 0.5]) * volume)
        time = equation.mean_times(np.flatnonzero(sum(equation.n) == 0))[equation.state(path.q[0] * volume)]
        return time / asymptotic_time(path, volume)

    assert_tends_to_one(ratio(50), ratio(100))


def test_a_law_of_the_ratios_of_dying_species_has_no_prefactor(tmp_path):
    """It is of the first order too, but the last individuals do not breed independently."""
    text = "=> X; X + Y/2\n=> X; X*Y/(X + Y)\n=> Y; X + Y\nX => ; X*(1 + X)\nY => ; Y*(1 + Y)\nX = 1; Y = 1"
    path = crnscape.escape(written(tmp_path, text), [1, 1], [0, 0])
    assert not path.has_prefactor and "a rate of its own" in path.prefactor_caveat


def test_a_species_with_little_noise_that_turns_round_leaves_the_prefactor_alone(tmp_path):
    """Z follows S, and all but does not act back. Wherever it turns, the surfaces of the flux graze the path."""
    epidemic = "=> S; 1\nS => ; S\nS => I; 40*S*I\nI => ; 10*I\nS = 0.25; I = 0.075\n"
    plain = crnscape.escape(written(tmp_path, epidemic), [0.25, 0.075], [1, 0])
    model = written(tmp_path, epidemic + "=> Z; 1e8*S\nZ => ; Z\nI => ; I*Z/1e12\nZ = 1")
    followed = crnscape.escape(model, [0.25, 0.075, 2.5e7], [1, 0, 1e8])
    assert followed.log_prefactor == pytest.approx(plain.log_prefactor, abs=3e-3)


def test_a_killer_that_fades_first_leaves_the_last_steps_to_crowding(tmp_path):
    text = "=> X; X\nX => ; X^2/2\nX => ; X*Z^2\n=> Z; 16*X\nZ => ; 16*Z\nX = 1; Z = 1"
    rest = (sqrt(17) - 1) / 4
    path = crnscape.escape(written(tmp_path, text), [rest, rest], [0, 0])

    def jumps(volume, x, z):
        return [((1, 0), x), ((-1, 0), x * x / 2 / volume + x * (z / volume) ** 2), ((0, 1), 16 * x), ((0, -1), 16 * z)]

    assert_tends_to_one(*(np.exp(log_ratio(path, volume, jumps, [1, 1])) for volume in (40, 80)))


@pytest.mark.parametrize(("births", "deaths", "size"), [(0.5, 1, 1), (0.7, 1, 1), (0.5, 2, 2), (0.5, 1.5, 1)])
def test_births_that_go_as_a_root_of_the_population(tmp_path, births, deaths, size):
    """The gap to the exact time falls as a root of V too, so it is extrapolated by Aitken's method."""
    path = crnscape.escape(written(tmp_path, f"=> X; X^{births}\n{size} X => ; X^{deaths}/{size}\nX = 1"), [1], [0])

    def jumps(volume, x):
        return [((1,), volume * (x / volume) ** births), ((-size,), volume * (x / volume) ** deaths / size)]

    first, second, third = (log_ratio(path, volume, jumps, [2]) for volume in (160, 320, 640))
    assert path.prefactor_power == pytest.approx((1 + deaths - births) / 2)
    assert third - (third - second) ** 2 / (third - 2 * second + first) == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize("capacity", [3, 30, 3000])
def test_gompertz_growth_brings_the_root_of_a_logarithm(tmp_path, capacity):
    """The gap to the exact time is then of the order of 1/ln V, against a factor of about √(ln V)."""
    path = crnscape.escape(written(tmp_path, f"=> X; X*ln({capacity}/X)\nX => ; X*ln({capacity})\nX = 1"), [1], [0])
    gaps = []
    for volume in (300, 30_000):
        n = np.arange(2.0 * volume).clip(1)  # the birth at zero is never used
        exact = chain_log_time(n * np.log(capacity * volume / n), n * log(capacity), volume, 0)
        gaps.append(exact - volume * path.action + path.log_prefactor + log(volume) / 2 + log_correction(path, volume))
    assert path.prefactor_power == 0.5 and abs(gaps[1]) < min(0.1, 0.5 * abs(gaps[0]))


@pytest.mark.parametrize("size", [1, 2])
def test_gompertz_growth_with_deaths_by_crowding(tmp_path, size):
    text = f"=> X; X*ln(1 + 1/X)\n{size} X => ; X*ln(1 + X)/{size}\nX = 1"
    path = crnscape.escape(written(tmp_path, text), [1], [0])

    def jumps(volume, x):
        return [((1,), x * np.log1p(volume / x.clip(1))), ((-size,), x * np.log1p(x / volume) / size)]

    assert path.prefactor_power == 1
    assert log_ratio(path, 300, jumps, [2]) + log_correction(path, 300) == pytest.approx(0, abs=0.03)


def test_a_law_that_rounds_to_zero_in_the_tail_keeps_its_order(tmp_path):
    path = crnscape.escape(written(tmp_path, "=> X; 1 - exp(-2*X)\nX => ; X*(1 - exp(-2))\nX = 1"), [1], [0])

    def jumps(volume, x):
        return [((1,), -volume * np.expm1(-2 * x / volume)), ((-1,), -x * np.expm1(-2))]

    assert_tends_to_one(*(np.exp(log_ratio(path, volume, jumps, [2])) for volume in (100, 200)))


def test_growth_that_is_no_power_nor_gompertzs_has_no_prefactor(tmp_path):
    path = crnscape.escape(written(tmp_path, "=> X; X*ln(3/X)^2\nX => ; X*ln(3)^2\nX = 1"), [1], [0])
    assert not path.has_prefactor and "no power" in path.prefactor_caveat


def test_a_prey_that_dies_out_before_its_predator(network):
    """The rarer of two extinctions. Its rate is that of either, times the chance that it comes first."""
    population, ratios = POPULATIONS["predator"]._replace(room={"X": 2, "Y": 2.2}), []
    path = crnscape.escape(model_of(network, population), {"X": 1.2, "Y": 0.8}, {"X": 0, "Y": 0})
    for volume in (40, 80):
        equation = master_equation(population, volume)
        prey, predators = equation.n
        alive = np.flatnonzero(prey * predators)
        last_prey = equation.rates[alive][:, np.flatnonzero(prey == 0)].sum(axis=1)
        solved = spsolve(-equation.generator[alive][:, alive].tocsc(), np.column_stack([last_prey, alive > 0]))
        chance, time = solved[np.searchsorted(alive, equation.state([1.2 * volume, 0.8 * volume]))]
        ratios.append(time / chance / asymptotic_time(path, volume))
    assert_tends_to_one(*ratios)


def test_a_species_that_fades_while_the_rest_cross_a_saddle(network):
    """X cannot grow at the saddle, so its loss is not what is rare, and the rate has no power of V."""
    reactions = "A --3--> 0; 2 A --4--> 3 A; 3 A --1--> 2 A; A + X --0.4--> A + 2 X; X --0.5--> 0; 2 X --0.5--> X;"
    population = Population(reactions + "A + X --0.1--> X", {"A": 3, "X": 1.4}, "A", 40)
    model = model_of(network, population)
    start = survival(model, [1])[0]
    path = crnscape.escape(model, dict(start), {"A": 1, "X": 0})
    assert path.prefactor_power == 0
    # The last X is spared, or its loss alone would be a second way to the end of A.
    exact = {volume: exact_time(population, start, volume, lambda a, x: x > 0) for volume in (40, 80)}
    assert_tends_to_one(*(time / asymptotic_time(path, volume) for volume, time in exact.items()))


def test_a_threshold_that_the_path_reaches_from_the_side(network):
    """X relaxes more slowly than the saddle repels, so the NEP has a kink there, and no Hessian."""
    reactions = "A --3--> 0; 2 A --4--> 3 A; 3 A --1--> 2 A; A --0.1--> A + X; X --0.2--> 0; A + X --0.1--> X"
    population = Population(reactions, {"A": 3, "X": 1.5}, "A", 50)
    start, log_times = survival(model_of(network, population), [50, 100])
    assert_tends_to_one(*([exact_time(population, start, volume) for volume in (50, 100)] / np.exp(log_times)))


@pytest.mark.parametrize(
    ("lines", "start", "reason"),
    [
        (["A --1--> 2 A", "2 A --1--> A"], [1], "no reaction removes the last A"),
        (["A --1--> 2 A", "B --1--> 2 B", "2 A --0.5--> 0", "2 B --0.5--> 0", "A --3--> B", "B --3--> A"], [1, 1],
         "only by meeting another"),
        (["X --1--> 2 X", "X --1--> X + Z", "Z --50--> 0", "X + Z --25--> Z", "2 X --0.5--> X"], [1, 0.02],
         "different forms"),
    ],
)  # fmt: skip
def test_where_the_theory_fails_there_is_a_reason_and_no_prefactor(network, lines, start, reason):
    path = crnscape.escape(network(*lines), start, np.zeros(len(start)))
    assert np.isnan(path.prefactor) and reason in path.prefactor_caveat


@pytest.mark.slow
@pytest.mark.parametrize("number", [762, 863])
def test_published_tumours_switch_and_die_out_with_prefactors(number):
    escapes = crnscape.heteroclinic_network(crnscape.load(biomodel(number)), solver="search").escapes
    assert (escapes.prefactor > 0).all() and set(escapes.extinction) == {True, False}
    assert (escapes.prefactor_power == escapes.extinction / 2).all()


@pytest.mark.slow
def test_a_published_infection_dies_out_with_a_prefactor():
    """The laws of 249 add up two kinds of host."""
    found = crnscape.heteroclinic_network(crnscape.load(biomodel(249)))
    rows = [row for table in (found.escapes, found.extinctions) for row in table.itertuples()]
    assert {row.prefactor > 0 for row in rows if row.status == "converged"} == {True}
