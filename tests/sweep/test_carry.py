"""Routes that are carried from value to value, against single runs, gMAM and the master equation."""

import numpy as np
import pytest

import crnscape
from benchmarks.baselines import gmam
from crnscape.escapes.search import other_routes
from crnscape.model.system import System
from crnscape.network import carry
from crnscape.network.portrait import portrait
from crnscape.network.solve import Method
from crnscape.sweep import order
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
ROUTES = ROOT / "tests/models/routes"


@pytest.fixture(scope="module")
def crossing():
    return crnscape.load(ROUTES / "crossing_routes.ant")


@pytest.fixture
def one_stretch(monkeypatch):
    """As in a long sweep, at the cost of a short one."""
    monkeypatch.setattr(order, "FEWEST", 1)


@pytest.fixture
def narrow_search(monkeypatch):
    """From a = 1.06 on the search finds one route only, so that the other must have been carried there."""

    def search(problem, *others):
        return other_routes(problem, *others) if problem.system.model.parameters["a"] < 1.06 else ()

    monkeypatch.setattr("crnscape.escapes.solve.other_routes", search)


def action_by_gmam(model, first):
    """From the low state to the saddle, along the route on which the species `first` rises first."""
    low, saddle = (point.q for point in portrait(model).fixed_points.points[:2])
    s = np.linspace(0, 1, 201)[:, None]
    return gmam.after(
        System.of(model), low + s ** np.where(np.arange(2) == first, 0.4, 2.5) * (saddle - low), 0.02, 600
    )


def assert_as_single_runs(sweep, model, name):
    for value, rows in sweep.escapes.groupby(f"param_{name}"):
        single = Method().solve(model.at({name: value}))
        assert rows[["stable", "saddle"]].values.tolist() == [list(pair[:2]) for pair in single.pairs]
        for row, escape in zip(rows.itertuples(), single.escapes, strict=True):
            assert row.action <= escape.action * (1 + 2e-8)
            if row.action > escape.action * (1 - 2e-8):
                assert row.status == escape.status
                assert row.log_prefactor == pytest.approx(escape.log_prefactor, abs=0.01, nan_ok=True)


def test_a_single_run_finds_the_route_that_overshoots_in_the_faster_species(crossing):
    model = crossing.at({"a": 1.55})
    assert Method().solve(model).escapes[0].action == pytest.approx(action_by_gmam(model, 1), rel=1e-3)


@pytest.mark.parametrize("values", ["1.05:1.45:9", "1.45:1.05:9", "1.45,1.05,1.2"])
def test_both_routes_reach_the_far_side_of_their_crossing(crossing, narrow_search, one_stretch, values):
    routes = crnscape.parameter_sweep(crossing, {"a": values}).routes.query("stable == 0 and status == 'converged'")
    assert (routes.groupby("param_a").size() == 2).all()
    wanted = sorted(action_by_gmam(crossing.at({"a": 1.45}), first) for first in (0, 1))
    assert routes.query("param_a == 1.45")["action"].tolist() == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(
    ("file", "name", "values"),
    [
        ("two_routes.crn", "d", "1.53:1.59:8"),  # the path splits in two at d = 1.558
        ("two_routes.crn", "a", "1.02:0.98:9"),  # the two routes are mirror images at a = 1
        ("hidden_extinction.ant", "e", "0.21:0.24:6"),
        ("beside_fold.crn", "k", "5.6:5.7:16"),
    ],
)
def test_a_sweep_agrees_with_single_runs(one_stretch, file, name, values):
    model = crnscape.load(ROUTES / file)
    sweep = crnscape.parameter_sweep(model, {name: values})
    assert_as_single_runs(sweep, model, name)
    carried = sweep.routes.query("guess == 'warm start'")
    assert len(carried) > len(sweep.routes) / 5 and (sweep.escapes["eom_defect"] < 1e-3).all()


def test_a_route_reaches_scattered_scenarios_and_the_rows_of_a_grid(crossing, narrow_search):
    random = np.random.default_rng(0)
    scenarios = [{"a": a, "d": random.uniform(1.04, 1.08)} for a in random.permutation(np.linspace(1.05, 1.3, 6))]
    for sweep in (
        crnscape.parameter_sweep(crossing, scenarios=scenarios),
        crnscape.parameter_sweep(crossing, {"a": [1.05, 1.2], "d": [1.05, 1.07]}),
    ):
        routes = sweep.routes.query("stable == 0 and status == 'converged'")
        assert (routes.groupby(["param_a", "param_d"]).size() == 2).all()


def test_a_network_keeps_its_escapes_where_a_neighbour_has_no_other(crossing):
    here, there = (Method().solve(crossing.at({"a": a})) for a in (1.0, 1.01))
    assert carry.with_routes_of(here, there, Method().escape) is here


def test_a_cycle_that_is_born_within_a_stretch_is_found(tmp_path):
    """The Brusselator's Hopf point is at b = 1 + a²."""
    (file := tmp_path / "brusselator.crn").write_text(
        "b = 2\n0 --1--> X\nX --b--> Y\n2 X + Y --1--> 3 X\nX --1--> 0\ninitial X = 1"
    )
    model = crnscape.load(file)
    values = np.linspace(1.85, 2.2, 8) + 0.01
    found = Method().portraits([model.at({"b": b}) for b in values])
    assert [len(each.cycles.orbits) for each in found] == (values > 2).tolist()


@pytest.mark.slow
def test_a_route_that_the_check_finds_reaches_the_unchecked_values(crossing, narrow_search, monkeypatch):
    monkeypatch.setattr("crnscape.pipeline.config.MOST_CHECKED", 2)
    sweep = crnscape.parameter_sweep(crossing, {"a": "1.36:1.5:4"}, volumes=[150])
    times = sweep.lifetimes.query("id == 0")
    is_checked = (times["checked_by"] == "master_equation").to_numpy()
    exact = np.interp(times["param_a"], times["param_a"][is_checked], times["log_lifetime"][is_checked])
    assert (~is_checked).sum() == 2 and times["log_lifetime"].tolist() == pytest.approx(exact, abs=0.1)  # else 1.6 off


@pytest.mark.parametrize("count", [1, 31, 200, 1000])
def test_stretches_are_short_and_stay_when_a_sweep_is_extended(count):
    values = [{"k": k, "other": None} for k in np.linspace(-0.1, 3, 1023)]
    cut = order.stretches(values[:count])
    assert [index for stretch in cut for index in stretch] == list(range(count)) and len(cut) >= min(count, 16)
    assert all(0.8 < values[stretch[0]]["k"] / values[stretch[-1]]["k"] < 1.25 for stretch in cut)
    if order.longest_stretch(count) == order.LONGEST:
        assert order.stretches(values)[: len(cut) - 2] == cut[:-2]


def test_both_ends_of_each_line_of_a_grid_are_searched():
    values = [{"a": a, "b": b} for a in (1.01, 1.02, 1.03) for b in np.linspace(1.1, 1.2, 100)]
    assert {stretch.start for stretch in order.stretches(values)} > {0, 99, 100, 199, 200, 299}


def test_neighbours_on_a_grid_whose_values_are_in_no_order():
    values = [{"a": a, "b": b} for a in (3.0, 1.0, 2.0) for b in (0.0, 5.0)]
    assert order.neighbours(values, ["a", "b"]) == [[1, 4], [0, 5], [3, 4], [2, 5], [0, 2, 5], [1, 3, 4]]


@pytest.mark.parametrize("count", [2, 3, 40])
def test_scattered_values_are_all_joined(count):
    """Even two far clusters, with values that repeat or are zero."""
    places = np.random.default_rng(count).integers(0, 3, (count, 2)) * np.where(np.arange(count) % 2, 1, 1e9)[:, None]
    near = order.neighbours([{"a": a, "b": b} for a, b in places], [])
    for index in (reached := [0]):
        reached += [other for other in near[index] if other not in reached]
    assert len(reached) == count and sum(map(len, near)) == 2 * (count - 1)
