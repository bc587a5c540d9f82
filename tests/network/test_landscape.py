import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import quad, solve_ivp

from crnscape.errors import InputError
from crnscape.escapes.arrivals import Arrivals
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.solve import solve_escape
from crnscape.network.columns import frame
from crnscape.network.landscape import (
    LandscapeOptions,
    heights_at,
    landscape_doubts,
    landscape_tables,
    plan_landscape,
    solve_patch,
)
from crnscape.network.solve import solve_network
from crnscape.readers.load import load
from tests.network.networks import ABSORBING, EPIDEMIC, model_of, solved

# Complex balanced at (1, 2, 3) and at (1, 2, 4). Each has a one-way cycle, and so no detailed balance.
THREE = """
0 --6--> A + B\nA + B --3--> 2 C\n2 C --2/3--> 0
A --2--> 2 A\n2 A --2--> A
B --3--> C\nC --2--> B
"""
SWITCH = "0 --6--> X\nX --11--> 0\n2 X --6--> 3 X\n3 X --1--> 2 X\n"
# A gene whose product, once it has matured, drives it.
GENE = """
species M, P, Z
=> M; 0.4 + 1.2 * Z^6 / (1 + Z^6)\nM => ; M\n=> P; M\nP => Z; P\nZ => ; Z
M = 1; P = 1; Z = 1
"""
CLOSED = "A --4--> B\nB --2--> C\nC --1--> A\ninitial A = 7\ninitial B = 0\ninitial C = 0\n"


def horn_jackson(q, centre):
    return (q * np.log(q / centre) - q + centre).sum(axis=-1)


def check(table, expected, rel):
    """Each height is within its own stated error. `expected` itself is good to 1e-12."""
    assert (np.abs(table.nep - expected) <= table.nep_error + 1e-12).all()
    assert table.nep.to_numpy() == pytest.approx(expected, rel=rel, abs=1e-9)


def grid(network, **options):
    patches, _ = plan_landscape(network, LandscapeOptions(**options), EscapeOptions())
    return frame(landscape_tables(network, [solve_patch(network.model, patch) for patch in patches])["landscape"])


@pytest.mark.parametrize("end", [(2.0, 1.0, 3.5), (0.2, 4.0, 1.0), (1.0, 2.0, 6.0)])
def test_horn_and_jacksons_potential_in_three_species(end):
    centre = np.array([1.0, 2.0, 3.0])
    escape = solve_escape(model_of(THREE), centre, np.array(end))
    assert escape.status == "converged"
    assert escape.action == pytest.approx(horn_jackson(np.array(end), centre), rel=1e-8)


def test_an_end_point_where_only_a_reporter_is_displaced():
    """Nothing depends on R, and yet the cheapest way to more of it raises X first. The stationary law is Poisson's."""
    model, centre = model_of("0 --2--> X\nX --1--> R\nR --0.5--> 0\n"), np.array([2.0, 4.0])
    escape = solve_escape(model, centre, np.array([2.0, 6.0]))
    assert escape.action == pytest.approx(horn_jackson(np.array([2.0, 6.0]), centre), rel=1e-8)
    assert escape.q[:, 0].max() > 2.1


def test_a_grid_on_a_conserved_plane():
    table = grid(solved(CLOSED), points=4)
    q = table.filter(regex="^q_").rename(columns=lambda name: name[2:])
    q[({"A", "B", "C"} - set(q)).pop()] = 7 - q.sum(axis=1)
    inside = (q > 0).all(axis=1)
    assert table.status.tolist() == np.where(inside, "converged", "outside").tolist() and not inside.all()
    expected = horn_jackson(q[inside][["A", "B", "C"]].to_numpy(), np.array([1, 2, 4]))
    check(table[inside], expected, 1e-6)
    assert table.nep[~inside].isna().all()


def test_two_basins_on_a_line_join_into_one_potential():
    table = grid(solved("schlogl1"), points=12)
    expected = [quad(lambda x: np.log((11 * x + x**3) / (6 + 6 * x**2)), 1, end)[0] for end in table.q_X]
    check(table, expected, 1e-6)
    assert set(table.stable[table.q_X < 2]) == {0} and set(table.stable[table.q_X > 2]) == {2}
    assert set(table.status) == {"converged"}


def test_next_to_an_absorbing_state_it_is_conditional_on_survival():
    table = grid(solved(ABSORBING), points=4, ranges={"X": (0.5, 3.5)})
    # Past the saddle at 1, the system slides down at no further cost.
    expected = [quad(lambda x: np.log((3 + x**2) / (4 * x)), 3, max(end, 1))[0] for end in table.q_X]
    check(table, expected, 1e-5)
    assert table.caveat.str.contains("conditional on survival").all()


@pytest.mark.parametrize("start", [(2.5, 2.5), (0.3, 1.9)])
def test_it_falls_along_relaxations(start):
    network = solved("toggle")
    path = solve_ivp(
        lambda _, q: network.model.rates(q) @ network.model.changes, (0, 8), start, t_eval=[0, 0.5, 1, 2, 4, 8]
    )
    (patch,), _ = plan_landscape(network, LandscapeOptions(points=2), EscapeOptions())
    heights = heights_at(network.model, patch, path.y.T)
    assert (np.diff([height.nep for height in heights]) < 0).all()
    assert {height.status for height in heights} <= {"converged", "indirect"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "axes"), [("lopsided", ()), ("selkov", ()), ("lopsided", ["A"]), ("schlogl3", ())])
def test_guesses_from_neighbours_never_give_more_than_solving_each_point_from_every_attractor(name, axes, monkeypatch):
    monkeypatch.setattr("crnscape.network.landscape._POINTS_FOR_ONE_JOB", (10, 60))
    monkeypatch.setattr("crnscape.network.landscape._COARSE", 4)
    network = solved(name)
    table = grid(network, points=11, axes=axes)
    (patch, *_), _ = plan_landscape(network, LandscapeOptions(axes=axes), EscapeOptions())
    alone = np.array([one.nep for one in heights_at(network.model, patch, table.filter(regex="^q_").to_numpy())])
    assert (table.nep <= alone * (1 + 1e-5) + table.nep_error).all()
    # Each is the action of a verified path, and a neighbour can hand on a route that no first guess finds.
    assert np.isclose(table.nep, alone, rtol=1e-5, atol=0).mean() > 0.95


def test_a_failure_from_one_attractor_is_not_hidden_by_another(monkeypatch):
    afresh, beside = Arrivals.afresh, Arrivals.beside
    failed = Escape.without_path(Status.FAILED, 1, "")
    monkeypatch.setattr(Arrivals, "afresh", lambda self, y: afresh(self, y) if self.id else failed)
    monkeypatch.setattr(Arrivals, "beside", lambda self, *given: beside(self, *given) if self.id else None)
    monkeypatch.setattr(Arrivals, "along", lambda *_: None)
    network = solved("schlogl1")
    (patch,), _ = plan_landscape(network, LandscapeOptions(points=2, ranges={"X": (1.5, 2.9)}), EscapeOptions())
    result = solve_patch(network.model, patch)
    assert [height.status for height in result.heights] == ["unconverged", "converged"]
    assert "1 of its 2 points" in landscape_doubts([result])[0].text


def test_what_cannot_have_a_grid_says_why():
    for options, message in [
        ({"ranges": {"x": (1, 2)}}, "no axis 'x'"),
        ({"axes": ["A", "D"]}, "no axis 'D'"),
        ({"axes": ["A", "B", "C"]}, "one or two axes"),
        ({"scale": "ln"}, "linear, log or auto"),
        ({"points": 5000}, "at most 1,000,000 points"),
    ]:
        with pytest.raises(InputError, match=message):
            plan_landscape(solved(THREE), LandscapeOptions(**options), EscapeOptions())
    many = solved("".join(f"0 --1--> X{k}\nX{k} --1--> 0\n" for k in range(41)))
    patches, (doubt,) = plan_landscape(many, LandscapeOptions(), EscapeOptions())
    assert patches == [] and "there are 41" in doubt.text


def test_points_beyond_the_bound_on_the_work_have_failed(monkeypatch):
    monkeypatch.setattr("crnscape.network.landscape._WORK_PER_POINT", 2e5)
    table = grid(solved(THREE), points=9)
    failed = table[table.status == "failed"]
    assert 0 < len(failed) < len(table) and failed.nep.isna().all() and failed.caveat.str.contains("no path").all()
    assert set(table.status) == {"failed", "unconverged"}


@pytest.mark.parametrize("axes", [["C", "A"], ["B"]])
def test_the_marginals_of_a_complex_balanced_network_are_poissons(axes):
    table = grid(solved(THREE), points=7, axes=axes, scale="log", ranges={"A": (0.1, 4), "B": (0.3, 9), "C": (1, 8)})
    assert [name[2:] for name in table.filter(regex="^q_")] == axes and set(table.status) == {"converged"}
    check(table, horn_jackson(table.filter(regex="^q_").to_numpy(), ["_ABC".index(name) for name in axes]), 1e-6)


def test_hidden_species_share_what_the_axes_leave_of_a_total():
    """The law is multinomial about (1, 2, 4, 8), so B and C count as one species, with a mean of 6."""
    ring = "A --8--> B\nB --4--> C\nC --2--> D\nD --1--> A\n"
    ring += "initial A = 15\ninitial B = 0\ninitial C = 0\ninitial D = 0\n"
    table = grid(solved(ring), points=6, axes=["A", "D"], ranges={"A": (0.2, 9), "D": (1, 14.5)})
    rest = 15 - table.q_A - table.q_D
    assert table.status.tolist() == np.where(rest > 0, "converged", "outside").tolist()
    check(table[rest > 0], horn_jackson(np.column_stack([table.q_A, table.q_D, rest])[rest > 0], [1, 8, 6]), 1e-6)


def test_an_axis_that_the_other_fixes_is_left_out():
    network = solved("A --1--> B\nB --1--> A\n0 --1--> C\nC --1--> 0\ninitial A = 2\ninitial B = 0\n")
    (patch,), (note,) = plan_landscape(network, LandscapeOptions(points=5, axes=["B", "A"]), EscapeOptions())
    table = frame(landscape_tables(network, [solve_patch(network.model, patch)])["landscape"])
    assert "is over B," in note.text
    check(table, horn_jackson(np.column_stack([table.q_B, 2 - table.q_B]), 1), 1e-6)


def test_a_species_that_has_died_out_for_good_is_no_axis():
    table = grid(solved("0 --2--> P\nP --1--> 0\nG --1--> 0\nG --1--> G + P\ninitial G = 1\n"), points=5)
    assert list(table.filter(regex="^q_")) == ["q_P"]
    check(table, horn_jackson(table[["q_P"]].to_numpy(), 2), 1e-6)


def test_a_hidden_species_may_die_out_and_leave_the_rest_to_run_downhill():
    """Once the infection is gone, S rises to 1 for free, and has Poisson's law beyond."""
    network = solved(EPIDEMIC)
    table = grid(network, points=4, axes=["S"], ranges={"S": (1, 1.6)})
    check(table, network.every_escape[0][1].action + horn_jackson(table[["q_S"]].to_numpy(), 1), 1e-6)


def test_a_switch_that_is_hidden_leaves_an_independent_species_its_own_law():
    table = grid(solved(SWITCH + "0 --1--> Y\nY --1--> 0\n"), points=15, axes=["Y"])
    check(table, horn_jackson(table[["q_Y"]].to_numpy(), 1), 1e-6)


def test_a_switch_keeps_its_potential_when_a_species_that_it_drives_is_hidden():
    table = grid(solved(SWITCH + "X --1--> X + Y\nY --0.3--> 0\n"), points=15, axes=["X"])
    check(table, [quad(lambda x: np.log((11 * x + x**3) / (6 + 6 * x**2)), 1, end)[0] for end in table.q_X], 1e-6)


def stationary_law(model, volume, box):
    """By the power method, which subtracts nothing. The rates are those of large volumes, as the landscape's are."""
    counts = np.indices(box).reshape(len(box), -1).T
    rates, flows = volume * model.rates(counts / volume), sparse.csr_array((len(counts), len(counts)))
    for rate, change in zip(rates.T, model.stoichiometry.astype(int), strict=True):
        (origins,) = np.nonzero(((counts + change >= 0) & (counts + change < box)).all(axis=1))
        targets = np.ravel_multi_index((counts[origins] + change).T, box)
        flows += sparse.csr_array((rate[origins], (targets, origins)), flows.shape)
    leaving = flows.sum(axis=0)
    law = np.exp(-counts.sum(axis=1) / volume)
    for _ in range(6000):
        law = (law + flows @ law / leaving) / 2
    return (law / law.sum()).reshape(box)


@pytest.mark.slow
def test_it_is_the_marginal_of_a_master_equation_in_three_species():
    """P = C·exp(−V·NEP)·(1 + O(1/V)), and C cancels between two volumes."""
    network, window = solved(GENE), {"M": (1 / 3, 2), "Z": (1 / 3, 2)}
    assert network.model.species == ("M", "P", "Z") and len(network.attractors) == 2
    table, logs = grid(network, points=6, axes=["M", "Z"], ranges=window, scale="linear"), {}
    for volume in (3, 6, 12):
        marginal = stationary_law(network.model, volume, (7 * volume // 2 + 3,) * 3).sum(axis=1)
        logs[volume] = np.log(marginal[tuple(np.rint(volume * table[["q_M", "q_Z"]].to_numpy()).astype(int).T)])
    coarse, fine = (((logs[volume] - logs[2 * volume]) / volume - table.nep).std() for volume in (3, 6))
    assert fine < coarse / 2 and fine < 0.015 * table.nep.max()


def test_the_mirrored_half_of_a_landscape_is_as_if_it_were_solved():
    network = solve_network(load("schlogl2", {"d": 0.1}), EscapeOptions())
    plans = [plan_landscape(network, LandscapeOptions(points=9), EscapeOptions(), each)[0] for each in (True, False)]
    assert [len(patch.rows) for (patch,) in plans] == [45, 81]
    half, whole = (frame(landscape_tables(network, [solve_patch(network.model, p)])["landscape"]) for (p,) in plans)
    assert half.nep.to_numpy() == pytest.approx(whole.nep.to_numpy(), rel=2e-6)
    off_diagonal = ~np.eye(9, dtype=bool).ravel()
    assert half[["q_X1", "q_X2"]].equals(whole[["q_X1", "q_X2"]])
    assert half[["stable", "caveat"]][off_diagonal].equals(whole[["stable", "caveat"]][off_diagonal])
