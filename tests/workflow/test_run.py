"""The whole workflow, through `crnscape run` and through plain Snakemake."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from crnscape.cli import main
from crnscape.errors import InputError
from crnscape.results import Results
from tests.support import MODELS, ROOT, reference
from tests.workflow.running import BIN, assert_same_tables, jobs, run, stored, tables


def snakemake(out, *arguments):
    words = [BIN / "snakemake", "--cores", "2", *arguments, "--config", f"out={out}", "figures=false"]
    return subprocess.run(words, cwd=ROOT, capture_output=True, text=True, timeout=600)


def test_a_run_gives_the_reference_actions_with_a_job_for_each(undisturbed):
    found = tables(undisturbed)
    wanted = sorted(escape["action"] for escape in reference("schlogl1")["escapes"])
    assert sorted(found["escapes"]["action"]) == pytest.approx(wanted, rel=1e-8)
    assert found["fixed_points"]["q_X"].tolist() == pytest.approx([1, 2, 3])
    as_csv = pd.read_csv(undisturbed / "escapes.csv", dtype=str)
    assert [float(text) for text in as_csv["action"]] == found["escapes"]["action"].tolist()
    assert len(jobs(undisturbed, "escape")) == 2
    assert "rates" not in found and not (undisturbed / "paths.csv").exists()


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


def test_a_volume_reruns_no_escape_and_its_tables_go_with_it(finished, undisturbed):
    before = stored(finished)
    (finished / "notes.csv").write_text("mine")
    run("schlogl1", finished, "--volume", 1200)
    times = np.exp(tables(finished)["rates"]["log_mean_time"])
    assert times.tolist() == pytest.approx([8.4932e7, 3552.7], rel=0.1)  # from the master equation
    run(finished / "record/model/schlogl1.crn", finished, "--config", undisturbed / "record/config.yaml")
    assert stored(finished) == before and not jobs(finished, "escape")
    assert (finished / "notes.csv").read_text() == "mine"
    (finished / "notes.csv").unlink()
    assert_same_tables(finished, undisturbed)


def test_a_model_with_no_barrier_is_a_normal_result_and_replaces_the_last(finished, tmp_path):
    (tmp_path / "one state.crn").write_text("0 --2--> Y\nY --1--> 0")
    assert "1 stable state among 1 fixed point, and no escape" in run(tmp_path / "one state.crn", finished).stdout
    found = tables(finished)
    assert found["escapes"].empty and found["fixed_points"]["q_Y"].tolist() == pytest.approx([2])
    assert [path.name for path in (finished / "record/model").iterdir()] == ["one state.crn"]


def test_an_unconverged_escape_gives_status_3_and_plain_snakemake_the_same_summary(tmp_path):
    config, out = tmp_path / "config.yaml", tmp_path / "out"
    config.write_text("model: schlogl1\ntolerance: 1e-30\nafgd: {max_iterations: 5}\nmax_elements: 40\nbatch: 2")
    first = snakemake(out, "--configfile", config)
    assert first.returncode == 0, first.stderr
    assert "2 of 2 escapes did not converge" in first.stdout and len(jobs(out, "escape")) == 1
    assert run("schlogl1", out, "--config", config, status=3).stdout == first.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--set", "k00=1"], "Did you mean k0"),
        (["--set", "k0"], "NAME=VALUE"),
        (["--sweep", "k0=1:2"], "START:STOP:COUNT"),
        (["--volume", "0"], "above 0"),
        (["--tolerance", "small"], "not a finite number"),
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


def test_a_bad_value_of_a_sweep_leaves_the_last_results(finished, undisturbed):
    said = run("schlogl1", finished, "--sweep", "k0=6,-1", status=2).stderr
    assert "k0" in said and said.count("\n") == 1
    assert_same_tables(finished, undisturbed)


def test_a_file_in_the_way_is_not_overwritten(tmp_path):
    (tmp_path / "escapes.csv").write_text("mine")
    assert "escapes.csv: crnscape did not write this file" in run("schlogl1", tmp_path, status=2).stderr
    assert (tmp_path / "escapes.csv").read_text() == "mine"


def test_check_prints_the_model(capsys):
    assert main(["check", "schlogl1", "--set", "k0=1/8"]) == 0
    assert re.search(r"k0 += 0.125", capsys.readouterr().out)


def test_an_escape_job_imports_no_heavy_library(finished):
    for result in stored(finished, "escape"):
        result.unlink()
    batch = next(finished.glob(".crnscape/runs/*/batches/pairs/*.json"))
    job = [sys.executable, "-X", "importtime", "-m", "crnscape.run", finished, batch.parents[2].name, "escape", batch]
    said = subprocess.run([*job, finished / "listing"], input="{}", capture_output=True, text=True, check=True).stderr
    imported = set(re.findall(r"(?m)\| +(\w+)$", said))
    assert len(stored(finished, "escape")) == 1 and "numpy" in imported
    assert not imported & {"pandas", "pyarrow", "sympy", "libsbml", "matplotlib", "snakemake", "jsonschema"}


def test_a_folder_of_format_1_still_opens():
    """The stored folder is never regenerated: it stands for those that users have."""
    results = Results.open(ROOT / "tests/workflow/format1")
    assert (results.name, results.species, results.swept, results.exit_status) == ("schlogl1", ["X"], [], 0)
    assert all(len(results.table(name)) for name in results.tables)
    wanted = sorted(escape["action"] for escape in reference("schlogl1")["escapes"])
    assert sorted(results.table("escapes")["action"]) == pytest.approx(wanted, rel=1e-8)
    assert results.model().parameters["k0"] == 6 and "2 stable states" in results.summary
    assert main(["check", "--config", str(results.folder / "record/config.yaml")]) == 0


def test_a_folder_of_a_later_format_is_refused(finished):
    record = finished / "record/run.json"
    record.write_text(record.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(InputError, match="need a newer crnscape"):
        Results.open(finished)


@pytest.mark.slow
def test_plain_snakemake_dry_runs_reruns_and_reports(tmp_path):
    out = tmp_path / "out"
    assert "checkpoint" in snakemake(out, "--dry-run").stdout and not stored(out)
    first, before = snakemake(out), stored(out)
    again = snakemake(out)
    assert "4 stable states among 9 fixed points" in first.stdout
    assert again.stdout == first.stdout and "Nothing to be done" in again.stderr
    assert snakemake(out, "--report", tmp_path / "report.html").returncode == 0
    assert stored(out) == before and (tmp_path / "report.html").exists()
    assert snakemake(out, "--forcerun", "escape").stdout == first.stdout
    assert {path for path, time in stored(out).items() if time > before[path]} == stored(out, "escape").keys()
    assert snakemake(out, "--forceall").stdout == first.stdout
    assert stored(out).keys() == before.keys() and all(stored(out)[path] > before[path] for path in before)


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
