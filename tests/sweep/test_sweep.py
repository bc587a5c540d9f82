"""Branches and events along sweeps, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from crnscape.errors import InputError
from crnscape.network.columns import frame
from crnscape.network.solve import Method
from crnscape.readers.load import loader
from crnscape.sweep.diagram import follow
from crnscape.sweep.line import link
from tests.fixed_points.networks import builder
from tests.sweep.followed import BRUSSELATOR, COEXISTENCE, HIGH, LOW, SELKOV, TOGGLE, followed, grid, stations, table

SLOW = pytest.mark.slow


def events(build, /, **axis):
    return [tuple(row[:2]) for row in table("bifurcations", build, **axis).to_numpy()]


def at(kind, value):
    return kind, pytest.approx(value, rel=1e-7)


def branches(build, rows):
    """For each value: the first coordinate of each branch."""
    found = stations(build, rows)
    numbers = follow(found, build, Method()).branches
    assert all(len(set(row)) == len(each.states) for row, each in zip(numbers, found, strict=True))
    return [dict(zip(row.tolist(), each.centres[:, 0], strict=True)) for row, each in zip(numbers, found, strict=True)]


@pytest.mark.parametrize(
    "values",
    [
        [5.5, 5.8, 6, 6.2, 6.38, 6.5],
        pytest.param([5, 7], id="stepped over"),
        pytest.param([0, LOW, 6, COEXISTENCE, HIGH, 7], id="on the events"),
        pytest.param([LOW, HIGH], id="from fold to fold"),
        pytest.param([1e-3, 1e3], id="decades"),
        pytest.param([0, 1e3], id="from zero"),
    ],
)
def test_folds_and_coexistence(values):
    wanted = [at("fold", LOW), at("coexistence", COEXISTENCE), at("fold", HIGH)]
    assert events(loader("schlogl1"), k0=values) == wanted


def test_two_values_give_one_smooth_s_curve():
    rows = table("continuation", loader("schlogl1"), k0=[5, 7])
    x, k0 = rows.q_X.to_numpy(), rows.param_k0.to_numpy()
    assert k0 == pytest.approx(x**3 - 6 * x**2 + 11 * x, rel=1e-9)
    assert set(rows.curve) == {0} and rows.branch.unique().tolist() == [0, 2, 1]  # the saddle exists at neither value
    assert (k0.min(), k0.max()) == (5, 7)
    regular = rows.event == ""
    assert (rows.is_stable == (3 * x**2 - 12 * x + 11 > 0))[regular].all()
    assert np.diff(np.sort(x)).max() < np.ptp(x) / 30


@pytest.mark.parametrize("seed", range(4))
def test_folds_however_near_they_are_to_their_cusp(seed):
    rng = np.random.default_rng(seed)
    half = 10 ** -rng.uniform(0.5 * seed + 0.5, 0.5 * seed + 1)  # the folds are at X = 2 ± half
    k1, x = 12 - 3 * half**2, 2 + np.array([half, -half])
    build = loader("schlogl1")
    rows = table("continuation", lambda value: build({**value, "k1": k1}), k0=[rng.uniform(1, 7), rng.uniform(9, 30)])
    folds = rows[rows.event == "fold"].drop_duplicates("q_X").sort_values("q_X", ascending=False)
    assert folds.param_k0.tolist() == pytest.approx(x**3 - 6 * x**2 + k1 * x, rel=1e-10)


def test_the_work_of_the_curves_does_not_grow_with_the_values():
    def models_built(count):
        built = []
        found = stations(loader("schlogl1"), grid({"k0": np.linspace(5.7, 6, count)}))
        follow(found, lambda value: built.append(value) or build(value), Method())
        return len(built)

    build = loader("schlogl1")
    assert models_built(40) <= 1.1 * models_built(2)


def test_a_tiny_parameter():
    schlogl = loader("schlogl1")

    def build(value):
        return schlogl({"k0": value["k"], "k1": 11e-9, "k2": 6e-9, "k3": 1e-9})

    wanted = [at("fold", LOW * 1e-9), at("coexistence", COEXISTENCE * 1e-9), at("fold", HIGH * 1e-9)]
    assert events(build, k=[5e-9, 6e-9, 7e-9]) == wanted


def test_a_conserved_total():
    """Its fixed points are those of x²·(total − x) = x, which meet at the total 2."""
    build = builder("2X + Y --1--> 3X | X --1--> Y | initial X = 0.5 | initial Y = 1")
    assert events(build, **{"initial.Y": [1, 3]}) == [at("fold", 1.5)]


@pytest.mark.parametrize("values", [[0.3, 0.4, 0.6], pytest.param([0, 0.2, 1 / 3, 0.5, 0.7], marks=SLOW)])
def test_pitchforks(values):
    assert events(loader("schlogl2"), d=values) == [at("stability", 1 / 3), at("stability", 0.5)]


@pytest.mark.parametrize("values", [[1, 1.7, 3], pytest.param([1, 2, 3], marks=SLOW), [1, 2]])
def test_hopf_point(values):
    assert events(builder(BRUSSELATOR), b=values) == [at("stability", 2)]


def test_an_instability_that_comes_and_goes_between_two_values():
    hopf = np.sqrt((0.8 + np.array([-1, 1]) * np.sqrt(0.2)) / 2)
    diagram = followed(builder(SELKOV), b=[0.2, 1.2])
    assert diagram.tables["bifurcations"]["param_b"] == pytest.approx(hopf, rel=1e-7)
    cycles = frame(diagram.tables["continuation"]).query("kind == 'cycle'")
    assert cycles.curve.nunique() == 1 and cycles.is_stable.all()
    assert cycles.param_b.iloc[[0, -1]].tolist() == pytest.approx(hopf, rel=1e-7)


@pytest.mark.parametrize("values", [[0.5, 0.9, 1.4], [0, 1, 2]])
def test_a_state_that_enters_through_the_boundary(values):
    assert events(builder("b = 1 | X --b--> 2X | X --1--> 0 | 2X --1--> X"), b=values) == [at("stability", 1)]


def test_toggle_switches():
    assert events(builder(TOGGLE.format("a")), a=[1, 1.5, 3]) == [at("stability", 2)]
    for values in [3.5, 4.4], [3.5, 4, 4.4]:  # the two genes are alike at 4
        assert events(builder(TOGGLE.format("c")), a=values) == [at("coexistence", 4)]


def test_side_branches_that_exist_at_no_value():
    """The toggle's strength rises above 2 and falls again."""
    rows = table("continuation", builder(TOGGLE.format("a").replace("a/", "(10*a/(1 + a^2)/2)/")), a=[0.1, 10])
    assert np.unique(rows.param_a[rows.event != ""].round(6)).tolist() == [0.5, 2]
    assert rows.branch.nunique() == 3


def test_an_isola_is_closed():
    """The inflow is highest at k = 1, and only near there above the lower fold."""
    schlogl = loader("schlogl1")

    def build(value):
        return schlogl({"k0": 5.8 / (1 + np.log(value["k"]) ** 2)})

    folds = np.exp(np.sqrt(5.8 / LOW - 1) * np.array([-1, 1]))
    assert events(build, k=[0.5, 1, 2]) == [at("fold", value) for value in folds]
    assert events(build, k=[0.5, 2]) == [at("fold", value) for value in folds]  # although it exists at neither
    assert [row.tolist() for row in followed(build, k=[0.5, 0.9, 1, 2]).branches] == [[0], [0, 1, 2], [0, 1, 2], [0]]


def test_a_corner_of_a_piecewise_law_is_passed():
    rows = table("continuation", builder("k = 1 | => X; k | X => ; max(X, 3*X - 2) | X = 1"), k=[0.5, 3])
    assert rows.q_X.tolist() == pytest.approx(np.minimum(rows.param_k, (rows.param_k + 2) / 3))
    assert set(rows.branch) == {0} and rows.param_k.max() == 3


def test_branches_end_at_folds_whatever_the_order_of_the_values():
    found = branches(loader("schlogl1"), [{"k0": k0} for k0 in (7, 5, 6, 5.8, 5)])
    assert [list(row) for row in found] == [[2], [0], [0, 1, 2], [0, 1, 2], [0]]
    rows = table("bifurcations", loader("schlogl1"), k0=[5.5, 5.9, 6.3, 6.5])
    assert rows.branches.tolist() == ["1 2", "0 2", "0 1"]


def test_a_branch_is_not_an_id():
    """The mixed states of 2-Schlögl pass each other in the order of their coordinates."""
    first, last = branches(loader("schlogl2"), [{"d": 0}, {"d": 0.2}])
    assert list(last) != list(first)
    assert all(abs(last[n] - first[n]) < 0.6 for n in first)


@pytest.mark.parametrize(
    "rows",
    [
        grid({"k0": (5.9, 6, 6.1), "k1": (10.98, 11.02)}),
        [{"k0": 5.9, "k1": 10.9}, {"k0": 6.2, "k1": 11.05}, {"k0": 6, "k1": 11}],
    ],
    ids=["grid", "table"],
)
def test_branches_over_two_parameters(rows):
    assert all(list(row) == [0, 1, 2] for row in branches(loader("schlogl1"), rows))


def test_a_link_stops_at_a_fold_and_goes_around_a_cusp():
    build = loader("schlogl1")
    both, low, high, beyond = stations(build, grid({"k0": (6, 5, 7), "k1": [11]}) + [{"k0": 12.0, "k1": 13.0}])
    assert [link(both, other, build) for other in (low, high)] == [{0: 0}, {2: 0}]
    assert link(low, high, build) == {} and link(high, beyond, build) == {0: 0}


def test_a_cycle_keeps_its_branch_and_ends_at_its_hopf_point():
    diagram = followed(builder(BRUSSELATOR), b=[1.5, 2.4, 3, 3.01])
    assert [row.tolist() for row in diagram.branches] == [[0], [0, 1], [0, 1], [0, 1]]
    (event,) = frame(diagram.tables["bifurcations"]).itertuples()
    assert (event.kind, event.param_b, event.branches, event.detail) == (*at("stability", 2), "0 1", "Hopf point")


def test_whole_numbers_are_not_continued_and_say_so():
    schlogl = loader("schlogl1")

    def build(value):
        if value["n"] % 1:
            raise InputError("n must be a whole number")
        return schlogl({"k0": 5.7 + value["n"] / 10})

    diagram = followed(build, n=[1, 2, 5])
    assert [row.tolist() for row in diagram.branches] == [[0, 1, 2]] * 3
    assert [each.code.name for each in diagram.diagnostics] == ["not_continued"]
    assert not len(diagram.tables["bifurcations"]["kind"]) and not len(diagram.tables["continuation"]["kind"])


def test_a_stable_state_that_a_search_missed_is_reported():
    build = loader("schlogl1")
    found = stations(build, grid({"k0": [5.7, 5.8, 5.9]}))
    points = found[1].portrait.fixed_points
    short = replace(found[1].portrait, fixed_points=replace(points, points=points.points[:1]))
    found[1] = replace(found[1], portrait=short, nep={0: 0.0})
    diagram = follow(found, build, Method())
    assert [row.tolist() for row in diagram.branches] == [[0, 1, 2], [0], [0, 1, 2]]
    assert [(each.code.name, each.values["values"]) for each in diagram.diagnostics] == [("unlisted_state", (5.8,))]
