"""The whole workflow, through `crnscape run`."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

from crnscape.cli import main
from crnscape.pipeline.config import EXTRAS, SWITCHES, Config
from crnscape.results import Results
from crnscape.run.folder import certain_tables
from crnscape.run.launch.server import needed_imports
from tests.support import MODELS, case, reference
from tests.workflow.running import BIN, assert_same_tables, jobs, published_tables, run, stored, tables


def test_a_run_gives_the_reference_actions_with_a_job_for_each(undisturbed):
    found = tables(undisturbed)
    wanted = sorted(escape["action"] for escape in reference("schlogl1")["escapes"])
    assert sorted(found["escapes"]["action"]) == pytest.approx(wanted, rel=1e-8)
    assert found["fixed_points"]["q_X"].tolist() == pytest.approx([1, 2, 3])
    as_csv = pd.read_csv(undisturbed / "escapes.csv", dtype=str)
    assert [float(text) for text in as_csv["action"]] == found["escapes"]["action"].tolist()
    assert len(jobs(undisturbed, "escape")) == 2
    assert set(certain_tables(Config(""))) == published_tables(undisturbed)


def test_the_folder_records_how_it_was_made(undisturbed):
    results = Results.open(undisturbed)
    assert (undisturbed / "record/model/schlogl1.crn").read_bytes() == (MODELS / "schlogl1.crn").read_bytes()
    assert results.config["tolerance"] == 1e-8 and results.versions["numpy"] == np.__version__
    assert results.complete and results.model().parameters["k1"] == 11


def test_a_second_run_does_nothing_but_say_the_summary(finished):
    written = (finished / "escapes.csv").stat().st_mtime_ns
    said = run("schlogl1", finished).stdout
    assert (finished / "escapes.csv").stat().st_mtime_ns == written
    assert "2 stable states among 3 fixed points" in said
    assert all(f"{escape['action']:.6g}"[:-1] in said for escape in reference("schlogl1")["escapes"])


@pytest.mark.slow
def test_a_volume_reruns_no_escape_and_its_tables_go_with_it(finished, undisturbed):
    before = stored(finished)
    run("schlogl1", finished, "--volume", 1200)
    assert {*certain_tables(Config("", volume=[1200])), "checks.csv", "checks.parquet"} == published_tables(finished)
    (finished / "notes.csv").write_text("mine")
    times = np.exp(tables(finished)["rates"]["log_mean_time"])
    assert times.tolist() == pytest.approx([8.4932e7, 3552.7], rel=0.1)  # from the master equation
    run(finished / "record/model/schlogl1.crn", finished, "--config", undisturbed / "record/config.yaml")
    added = {path.parent.name for path, _ in stored(finished).items() - before.items()}
    assert added == {"check", "piece", "refusals"} and not jobs(finished, "escape")
    assert (finished / "notes.csv").read_text() == "mine"
    (finished / "notes.csv").unlink()
    assert_same_tables(finished, undisturbed)


def test_a_model_with_no_barrier_is_a_normal_result_and_replaces_the_last(finished, tmp_path):
    (tmp_path / "<one> {state}.crn").write_text("0 --2--> Y\nY --1--> 0")
    assert "no rival was found" in run(tmp_path / "<one> {state}.crn", finished).stdout
    found = tables(finished)
    assert found["escapes"].empty and found["fixed_points"]["q_Y"].tolist() == pytest.approx([2])
    assert [path.name for path in (finished / "record/model").iterdir()] == ["<one> {state}.crn"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "k00=1"], "Did you mean k0"),
        (["--set", "k0"], "NAME=VALUE"),
        (["--sweep", "k0=1:2"], "START:STOP:COUNT"),
        (["--volume", "0"], "above 0"),
        (["--tolerance", "small"], "not a finite number"),
        (["--finite-size-events", "1e6"], "add --volume"),
        (["--cell-volume", "1 fL"], "--concentration-unit"),
        (["--cores", "2"], "go after `--`"),
        (["--config", "absent.yaml"], "absent.yaml"),
        (["--", "--no-such-flag"], "Snakemake refused"),
    ],
)
def test_bad_input_gives_one_message_and_touches_nothing(tmp_path, capsys, flags, message):
    assert main(["run", "schlogl1", "--out", str(tmp_path / "out"), *flags]) == 2
    said = capsys.readouterr().err
    assert message in said and said.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_an_unsupported_platform_gets_one_message(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("crnscape.run.engine.session.PLATFORM", "win32")
    assert main(["run", "schlogl1", "--out", str(tmp_path / "out")]) == 2
    said = capsys.readouterr().err
    assert "Linux or macOS" in said and "WSL" in said and said.count("\n") == 1


def test_a_bad_value_of_a_sweep_leaves_the_last_results(finished, undisturbed):
    said = run("schlogl1", finished, "--sweep", "k0=6,-1", status=2).stderr
    assert said.splitlines()[-1].startswith("Error: schlogl1.crn: k0 is -1") and "failed" not in said
    assert_same_tables(finished, undisturbed)


def test_a_file_in_the_way_is_not_overwritten(tmp_path):
    (tmp_path / "escapes.csv").write_text("mine")
    assert "escapes.csv: crnscape did not write this file" in run("schlogl1", tmp_path, status=2).stderr
    assert (tmp_path / "escapes.csv").read_text() == "mine"


def test_check_prints_the_model(capsys):
    assert main(["check", "schlogl1", "--set", "k0=1/8"]) == 0
    assert re.search(r"k0 += 0.125", capsys.readouterr().out)


def test_the_server_imports_modules_that_exist():
    config = Config("schlogl1", sweep={"k0": [6]}, **{kind: {"on": True} for kind in SWITCHES})
    assert [name for name in needed_imports(config) if name not in EXTRAS and not find_spec(name)] == []


def test_an_escape_job_imports_no_heavy_library(finished):
    for result in stored(finished, "escape"):
        result.unlink()
    batch = next(finished.glob(".crnscape/runs/*/batches/pairs/*.json"))
    job = [sys.executable, "-X", "importtime", "-m", "crnscape.run", finished, batch.parents[2].name, "escape", batch]
    gone = os.environ | {"CRNSCAPE_SERVER": f"crnscape-ended-{os.getpid()}"}  # so the job must do its own work
    said = subprocess.check_output(
        [*job, finished / "listing"], input="{}", stderr=subprocess.STDOUT, text=True, env=gone
    )
    imported = set(re.findall(r"(?m)\| +(\w+)$", said))
    assert len(stored(finished, "escape")) == 1 and "numpy" in imported
    assert not imported & {"pandas", "pyarrow", "sympy", "libsbml", "matplotlib", "snakemake", "jsonschema"}


@pytest.mark.slow
def test_symmetry_saves_jobs_and_changes_no_table(tmp_path):
    run("schlogl2", tmp_path / "with", "--batch", 1)
    run("schlogl2", tmp_path / "without", "--batch", 1, "--no-symmetry")
    assert [len(jobs(tmp_path / name, "escape")) for name in ("with", "without")] == [4, 8]
    mapped, solved = tables(tmp_path / "with"), tables(tmp_path / "without")
    for name, columns in {"escapes": ["stable", "saddle", "target", "action"], "attractors": ["id", "nep"]}.items():
        pd.testing.assert_frame_equal(mapped[name][columns], solved[name][columns], rtol=1e-8, atol=1e-10)
    ends = [found["paths"].groupby(["kind", "stable", "saddle"]).last().filter(like="q_") for found in (mapped, solved)]
    pd.testing.assert_frame_equal(*ends, rtol=1e-3)


@pytest.mark.slow
def test_figures_are_added_repaired_and_withdrawn_with_their_tables(finished):
    def with_figures():
        subprocess.run([BIN / "crnscape", "run", "schlogl1", "--out", finished], capture_output=True, check=True)

    written = (finished / "escapes.csv").stat().st_mtime_ns
    with_figures()
    figure = next(finished.glob("figures/*.png"))
    whole = figure.read_bytes()
    figure.write_bytes(whole[:100])
    with_figures()
    assert figure.read_bytes() == whole and (finished / "escapes.csv").stat().st_mtime_ns == written
    run("schlogl1", finished, "--set", "k0=6.1")
    assert not (finished / "figures").exists() and not (finished / "report.html").exists()


def test_an_extinction_that_does_not_converge_gives_status_3(tmp_path):
    (tmp_path / "config.yaml").write_text("tolerance: 1e-30\nafgd: {max_iterations: 5}\nmax_elements: 40")
    run(case("sizes/annihilation.crn"), tmp_path / "out", "--config", tmp_path / "config.yaml", status=3)
    found = tables(tmp_path / "out")
    assert [*found["escapes"]["status"], *found["extinctions"]["status"]] == ["unconverged"]


@pytest.mark.slow
def test_the_escapes_of_cycles_are_jobs_like_any_other(tmp_path):
    run(case("cycles/ringed_focus.crn"), tmp_path, "--batch", 1)
    found = tables(tmp_path)
    (cycle,) = found["cycles"]["id"]
    assert len(jobs(tmp_path, "escape")) == len(found["escapes"]) == 3
    inner = found["escapes"].query("saddle == @cycle").nsmallest(1, "action").iloc[0]
    assert inner["status"] == "converged" and inner["action"] == pytest.approx(2.796190e-4, rel=1e-6)


@pytest.mark.slow
def test_sampling_is_seeded_and_shared_among_jobs(finished, tmp_path):
    run("schlogl1", finished, "--volume", 300, "--finite-size-method", "master_equation")
    exact = tables(finished)["passages"]["log_mean_time"]
    flags = "--volume", 300, "--finite-size-method", "sampling", "--finite-size-events", "1e8"
    flags += "--finite-size-replicates", 5
    run("schlogl1", finished, *flags, "--", "--cores", 2)
    assert len(jobs(finished, "finite_size")) == 5
    passages = tables(finished)["passages"]
    assert set(passages["method"]) == {"sampling"}
    misses = passages["log_mean_time"] - exact
    assert (misses.abs() < 4 * passages["log_error"]).all() and (passages["log_error"] < 1).all()
    run("schlogl1", tmp_path / "one core", *flags, "--", "--cores", 1)
    assert_same_tables(tmp_path / "one core", finished)
