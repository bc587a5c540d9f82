"""Sweeps, and the options that add tables, through the whole workflow."""

import os
from math import log, sqrt

import numpy as np
import pandas as pd
import pytest

import crnscape
from crnscape.results import Results
from tests.support import ROOT
from tests.workflow.running import assert_same_tables, jobs, run, stored, tables


def test_a_sweep_finds_the_bifurcations_and_solves_only_its_new_values(finished, undisturbed):
    before = stored(finished, "escape")
    said = run("schlogl1", finished, "--sweep", "k0=5.5:6.5:5").stdout
    found = tables(finished)
    assert stored(finished, "escape").items() > before.items() and len(stored(finished, "escape")) == 6
    assert found["networks"]["attractors"].tolist() == [1, 2, 2, 2, 1]
    assert all("param_k0" in table for table in found.values())
    at_6 = found["escapes"].query("param_k0 == 6").drop(columns="param_k0").reset_index(drop=True)
    assert at_6["stable_name"].tolist() == ["low X", "high X"]
    unnamed = {"stable_name": "", "target_name": ""}
    pd.testing.assert_frame_equal(at_6.assign(**unnamed), tables(undisturbed)["escapes"], check_exact=True)
    # The low state alone at first, and the high state alone in the end.
    points = found["fixed_points"]
    assert [len(set(points.query(part)["branch"])) for part in ("q_X < 1.4", "q_X > 2.6", "q_X > 0")] == [1, 1, 3]
    events = found["bifurcations"].sort_values("param_k0")
    assert events["kind"].tolist() == ["fold", "coexistence", "fold"] and "6.102679" in said
    assert events["param_k0"].tolist() == pytest.approx([6 - 2 / sqrt(27), 6.1026787430, 6 + 2 / sqrt(27)], abs=1e-6)


@pytest.mark.slow
def test_scenarios_on_a_grid_with_a_landscape_and_a_simulation(tmp_path):
    (tmp_path / "poisson.crn").write_text("birth = 2\ndeath = 1\n0 --birth--> X\nX --death--> 0")
    (tmp_path / "rows.csv").write_text("scenario,birth,why\nas it is,,a control\n=faster,4,\nTotal,4,\n")
    (tmp_path / "config.yaml").write_text(
        "model: poisson.crn\nscenarios: rows.csv\nsweep: {death: [2]}\n"
        "landscape: {points: 3, ranges: {X: [0.5, 2.5]}}\nsimulate: {volume: 20, replicates: 2, events: 2e6}"
    )
    run(tmp_path / "poisson.crn", tmp_path / "out", "--config", tmp_path / "config.yaml")
    found = tables(tmp_path / "out")
    assert found["networks"][["scenario", "param_birth", "param_death"]].values.tolist() == [
        ["as it is", 2, 2],
        ["=faster", 4, 2],
    ]
    assert found["networks"]["why"].tolist() == ["a control", ""]
    assert "Line 4 of rows.csv sums up" in " ".join(Results.open(tmp_path / "out").doubts)
    assert "'=faster" in (tmp_path / "out/networks.csv").read_text()
    assert Results.open(tmp_path / "out").model().parameters == {"birth": 2, "death": 2}
    poisson = [q * log(q / c) - q + c for c in (1, 2) for q in (0.5, 1.5, 2.5)]
    assert found["landscape"]["nep"].tolist() == pytest.approx(poisson, rel=1e-5)
    means = [
        np.average(g["q_X"], weights=g["probability"]) for _, g in found["simulated_occupancy"].groupby("param_birth")
    ]
    assert means == pytest.approx([1, 2], rel=0.03) and len(jobs(tmp_path / "out", "simulate")) == 4


@pytest.mark.slow
def test_a_grid_shares_its_jobs(tmp_path):
    run(
        "schlogl2", tmp_path, "--sweep", "d=0.02:0.1:4:log", "--sweep", "k0=5.9,6", "--volume", 1000, "--", "--cores", 2
    )
    found = tables(tmp_path)
    assert len(found["networks"]) == 8 and len(jobs(tmp_path, "escape")) == 2 and "bifurcations" not in found
    assert found["occupancy"].groupby(["param_d", "param_k0"])["probability"].sum().tolist() == pytest.approx([1] * 8)
    assert (found["fixed_points"].groupby("branch").size() == 8).all()


@pytest.mark.slow
def test_carried_routes_are_the_same_in_python_in_any_batches_and_after_a_loss(tmp_path):
    model, values = ROOT / "tests/models/routes/crossing_routes.ant", "1.2:1.5:64"
    run(model, tmp_path / "a", "--sweep", f"a={values}", "--", "--cores", 1)
    found = tables(tmp_path / "a")
    assert (found["routes"]["guess"] == "warm start").mean() > 0.5
    sweep = crnscape.parameter_sweep(crnscape.load(model), {"a": values})
    for name in ("escapes", "routes", "paths", "fixed_points", "sensitivities"):
        pd.testing.assert_frame_equal(sweep.tables[name], found[name], check_exact=True)

    # A shorter sweep leaves the first stretches in the store, of which some results are then lost.
    first = ",".join(map(repr, found["networks"]["param_a"].tolist()[:-1] + [2.0]))
    run(model, tmp_path / "b", "--sweep", f"a={first}", "--batch", 9)
    for path in sorted(stored(tmp_path / "b"))[::7]:
        path.unlink()
    kept = stored(tmp_path / "b", "escape")
    run(model, tmp_path / "b", "--sweep", f"a={values}", "--batch", 30, "--", "--cores", 2)
    assert_same_tables(tmp_path / "b", tmp_path / "a")
    assert len(stored(tmp_path / "b", "escape").items() - kept.items()) < len(kept) / 3


@pytest.mark.slow
def test_a_route_from_the_check_reaches_the_other_values(tmp_path, monkeypatch):
    """With the search for other routes turned off, in every job."""
    (tmp_path / "sitecustomize.py").write_text("from crnscape.escapes import search\nsearch.MOST_ROUTES = 0\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    model = ROOT / "tests/models/routes/crossing_routes.ant"
    run(model, tmp_path / "out", "--set", "a=1.45", "--vary", "a=2%", "--draws", 6, "--volume", 150)
    assert (tables(tmp_path / "out")["routes"].query("stable == 0").groupby("param_a").size() == 2).all()


@pytest.mark.slow
def test_a_long_sweep_has_the_same_tables_on_any_number_of_cores(tmp_path):
    (tmp_path / "poisson.crn").write_text("birth = 2\n0 --birth--> X\nX --1--> 0")
    for cores in "12":
        run(tmp_path / "poisson.crn", tmp_path / cores, "--sweep", "birth=1:160:160", "--", "--cores", cores)
    assert_same_tables(tmp_path / "2", tmp_path / "1")
    assert tables(tmp_path / "2")["fixed_points"]["q_X"].tolist() == pytest.approx(range(1, 161))
