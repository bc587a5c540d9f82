"""A state keeps one branch and one name across scenarios."""

import numpy as np
import pytest

import crnscape
from crnscape.sweep.identity import States, default_names, number_branches

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


def roots(a, b):
    """Of the normal form of a cusp."""
    found = np.roots([-1, 0, b, a])
    return np.sort(found[found.imag == 0].real)


def states(q, species=("X",)):
    q = np.asarray(q, dtype=float).reshape(len(q), len(species))
    return States(species, len(q), np.arange(0, len(q), 2), q)


def exact_link(first, second):
    """In many short steps. At a fold, the lone root is the outer one on its side."""
    path = [roots(*point) for point in np.linspace(first, second, 60)]
    ids = {k: k for k in range(len(path[0]))}
    for before, after in zip(path, path[1:], strict=False):
        if len(before) != len(after):
            outer = 0 if min(before, after, key=len)[0] < 0 else 2
            step = {outer: 0} if len(before) == 3 else {0: outer}
            ids = {k: step[id] for k, id in ids.items() if id in step}
    return ids


@pytest.mark.parametrize("seed", range(4))
def test_scattered_rows_around_a_cusp_have_three_branches(seed):
    values = np.random.default_rng(seed).uniform([-1, -0.3], [1, 1.5], (60, 2))
    rows, links = [states(roots(*value)) for value in values], []

    def link(a, b):
        links.append((a, b))
        return exact_link(values[a], values[b])

    branches = number_branches(values, rows, link)
    (both,) = {tuple(numbers) for numbers in branches if len(numbers) == 3}
    assert set(np.concatenate(branches)) == set(both)
    for value, numbers in zip(values, branches, strict=True):
        if len(numbers) == 1 and abs(value[0]) > 0.5:  # well to one side of the cusp
            assert numbers[0] == both[0 if value[0] < 0 else 2]
    assert len(links) < 1.5 * len(values)
    backwards = number_branches(values[::-1], rows[::-1], lambda a, b: exact_link(values[~a], values[~b]))
    assert [row.tolist() for row in backwards[::-1]] == [row.tolist() for row in branches]


def test_names_follow_a_species_that_keeps_the_states_in_order():
    rows = [states([[1, 2], [0, 0], [90, 3]], "AB"), states([[9, 2], [0, 0], [8, 4]], "AB")]
    assert default_names(rows, [np.arange(3)] * 2) == {0: "low B", 2: "high B"}
    rows = [states([1, 0, 90]), states([9, 0, 8])]
    assert default_names(rows, [np.arange(3)] * 2) == {0: "branch 0", 2: "branch 2"}


def test_a_state_keeps_its_name_in_every_table_although_its_id_changes():
    values = {"k0": [5, 6, 7]}
    sweep = crnscape.parameter_sweep(
        crnscape.load("schlogl1"), values, states={"on": "X > 2"}, volumes=[600], check=False
    )
    assert sweep.attractors[["id", "name"]].to_numpy().tolist() == [[0, "low X"], [0, "low X"], [2, "on"], [0, "on"]]
    assert sweep.fixed_points.state_name.tolist() == ["low X", "low X", "", "on", "on"]
    both_ways = [["low X", "on"], ["on", "low X"]]
    assert sweep.escapes[["stable_name", "target_name"]].to_numpy().tolist() == both_ways
    assert sweep.rates[["source_name", "target_name"]].to_numpy().tolist() == both_ways
    lines = [line.split() for line in sweep.summary.splitlines()]
    assert [line[1] for line in lines if line[:1] == ["6"]] == ["low", "on"]


def test_a_cycle_is_named_apart_from_the_point_that_it_encloses():
    rows = [states([1]), States(("X",), 1, np.array([1]), np.array([[1.1], [1.2]]))]
    assert default_names(rows, [np.array([0]), np.array([0, 1])]) == {0: "steady", 1: "oscillating"}


def test_a_name_is_remarked_on_only_if_no_value_has_that_state():
    named = {"on": "X > 2", "huge": "X > 100"}
    sweep = crnscape.parameter_sweep(crnscape.load("schlogl1"), {"k0": [5, 7]}, states=named)
    assert [text for text in sweep.doubts if "condition" in text] == ["No stable state meets the condition of “huge”."]
