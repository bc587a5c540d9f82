"""Python and the workflow call the same stages, and so give the same tables, doubts and summary."""

import pandas as pd
import pytest

import crnscape
from tests.workflow.running import run

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")
# A name that is also a column of `networks` and one that is a column of other tables, an empty cell, and a total.
SCENARIOS = "scenario,k0,solver,kind\nas published,,by hand,control\nhigh,6.2,,mutant\nlow,5,guessed,\nTotal,11.2,,\n"


def assert_same(found, folder, texts=()):
    stored = crnscape.open_results(folder)
    assert {name for name, table in found.tables.items() if len(table)} <= set(stored.tables) <= set(found.tables)
    for name, table in stored.tables.items():
        own = found.tables[name].drop(columns=[text for text in texts if text not in table], errors="ignore")
        pd.testing.assert_frame_equal(own, table, check_exact=True, obj=name)
    assert len(found.escapes) and found.doubts
    assert (found.doubts, found.summary) == (stored.doubts, stored.summary)


@pytest.mark.slow
def test_a_network_with_symmetries_and_a_warning_of_its_file(tmp_path):
    file = tmp_path / "toggle.ant"
    file.write_text(
        "a = 5; U = 4; V = 0.1\n-> U; a / (1 + V^2)\n-> V; a / (1 + U^2)\nU -> ; U\nV -> ; V\nat (time > 5): U = 0\n"
    )
    run(file, tmp_path / "out", "--ignore-events", "--volume", 5, "--tolerance", 1e-6, "--seed", 3)
    model = crnscape.load(file, ignore_events=True)
    network = crnscape.heteroclinic_network(model, volumes=[5], tolerance=1e-6, seed=3)
    assert_same(network, tmp_path / "out")
    assert any("event" in text for text in network.doubts)


@pytest.mark.slow
def test_a_sweep_with_every_extra(tmp_path):
    extras = {"landscape": {"points": 3}, "simulate": {"events": 100_000, "replicates": 2}, "finite_size": True}
    (tmp_path / "config.yaml").write_text(f"{extras}")
    units = "--concentration-unit", "uM", "--cell-volume", "0.1 fL"
    run(
        "schlogl1",
        tmp_path / "out",
        "--config",
        tmp_path / "config.yaml",
        "--sweep",
        "k0=5.5,6,6.2",
        "--seed",
        2,
        *units,
    )
    model = crnscape.load("schlogl1", concentration_unit="uM")
    sweep = crnscape.parameter_sweep(model, {"k0": "5.5,6,6.2"}, cell_volumes=["0.1 fL"], seed=2, **extras)
    assert_same(sweep, tmp_path / "out")
    assert all(len(sweep.tables[name]) for name in ("bifurcations", "landscape", "simulated_occupancy", "passages"))


@pytest.mark.slow
def test_scenarios_on_a_grid_with_columns_of_text(tmp_path, monkeypatch):
    (tmp_path / "rows.csv").write_text(SCENARIOS)
    run("schlogl1", tmp_path / "out", "--scenarios", tmp_path / "rows.csv", "--sweep", "k3=1,1.01", "--no-symmetry")
    model = crnscape.load("schlogl1")
    sweep = crnscape.parameter_sweep(model, {"k3": [1, 1.01]}, scenarios=tmp_path / "rows.csv", symmetry=False)
    assert_same(sweep, tmp_path / "out", texts=("solver", "kind"))
    assert set(sweep.escapes.kind) == {"control", "mutant"}  # in Python, every table has them
    rows = sweep.networks[::2]
    assert rows.solver_remark.tolist() == ["by hand", "", "guessed"] and rows.kind.tolist() == ["control", "mutant", ""]
    assert rows.param_k0.tolist() == [6, 6.2, 5] and set(sweep.fixed_points.kind) == {"stable", "saddle"}
    assert any("Line 5 of rows.csv sums up" in text for text in sweep.doubts)

    monkeypatch.undo()
    warm = crnscape.parameter_sweep(model, {"k3": [1, 1.01]}, scenarios=tmp_path / "rows.csv", symmetry=False)
    assert warm.doubts == sweep.doubts
    for name in ("networks", "fixed_points", "attractors"):
        pd.testing.assert_frame_equal(warm.tables[name], sweep.tables[name], rtol=1e-8, atol=0)


def test_text_under_a_parameters_name_is_refused_by_both(tmp_path):
    (tmp_path / "rows.csv").write_text("k0,k1\n6,high\n")
    message = "text in the column 'k1'"
    assert message in run("schlogl1", tmp_path / "out", "--scenarios", tmp_path / "rows.csv", status=2).stderr
    with pytest.raises(crnscape.InputError, match=message):
        crnscape.parameter_sweep(crnscape.load("schlogl1"), scenarios=tmp_path / "rows.csv")
