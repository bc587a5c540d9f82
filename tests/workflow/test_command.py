"""The command on people's machines: their own Snakemake profiles, Ctrl-C, and the options for reading a model."""

import math
import os
import signal
import subprocess
import time

import pytest

import crnscape
from crnscape.cli import main
from tests.workflow.running import BIN, assert_same_tables, command, resources, run, slowly, tables, wait_until

PROFILE = "default-resources: {slurm_account: lab, slurm_partition: long}\n"
# SLURM's commands, for a cluster that takes every job and starts none.
STAND_INS = {
    "sbatch": 'echo "$@" >> "$0.log"; echo 4711',
    "scancel": 'echo "$@" > "$0.draft"; mv "$0.draft" "$0.log"',
    "squeue": 'echo "4711|PENDING"',
    "sacct": 'echo "4711|PENDING"',
    "sacctmgr": "echo lab",
    "sshare": "echo lab",
    "sinfo": "echo long",
    "scontrol": "true",
}
# Ctrl-C, at the moment when any process of the command first imports a module.
ON_IMPORT = """
import os, signal, sys

def hook(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        os.killpg(0, signal.SIGINT)

sys.addaudithook(hook)
"""


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """A user with no profiles, on a site with none, in an empty folder."""
    (tmp_path / "bin").mkdir()
    for name, script in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "user"))
    monkeypatch.setenv("XDG_CONFIG_DIRS", str(tmp_path / "site"))
    monkeypatch.delenv("SNAKEMAKE_PROFILE", raising=False)
    monkeypatch.chdir(tmp_path)


def profile(folder):
    folder.mkdir(parents=True)
    (folder / "config.yaml").write_text(PROFILE)


def in_a_terminal(words):
    """In a process group of its own, all of which a Ctrl-C reaches."""
    return subprocess.Popen(
        words,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # the tests may run with it ignored
    )


def ends_quietly(process):
    said = process.communicate(timeout=120)[0]
    assert process.returncode == 130, said
    assert not any(word in said for word in ("Traceback", "KeyboardInterrupt", "failed", "Error")), said
    return said


@pytest.mark.parametrize(
    ("place", "by_variable"),
    [
        ("user/snakemake/slurm", False),
        slowly("site/snakemake/slurm", True),
        slowly("slurm", False),
        slowly("user/snakemake/default", False),
        slowly("site/snakemake/cluster", True),
    ],
)
def test_a_profile_of_ones_own_keeps_its_account_and_partition(tmp_path, monkeypatch, place, by_variable):
    profile(tmp_path / place)
    (tmp_path / "slurm").mkdir(exist_ok=True)  # a folder of logs, say, must not hide the profile
    name = place.rpartition("/")[2]
    if by_variable:
        monkeypatch.setenv("SNAKEMAKE_PROFILE", name)
    done = run("schlogl1", "out", "--", "--dry-run", *([] if by_variable else ["--profile", name]))
    wanted = {"slurm_account": "lab", "slurm_partition": "long", "runtime": "20"}
    assert resources(done.stdout, "escape").items() >= wanted.items()
    assert name != "slurm" or f"Using the profile {tmp_path / place}" in done.stderr


def test_a_job_is_submitted_under_the_users_account_and_ctrl_c_cancels_it(tmp_path):
    profile(tmp_path / "user/snakemake/slurm")
    with in_a_terminal(command("schlogl1", "out", "--", "--profile", "slurm")) as process:
        wait_until(
            lambda: any("jobid 4711" in log.read_text() for log in tmp_path.glob("out/.snakemake/log/*")), process
        )
        time.sleep(0.5)  # Snakemake logs a job just before it records it
        os.killpg(process.pid, signal.SIGINT)
        wait_until((tmp_path / "bin/scancel.log").exists, process)
        os.kill(process.pid, signal.SIGINT)  # Snakemake would now wait for its next look at the queue
        ends_quietly(process)
    submitted = (tmp_path / "bin/sbatch.log").read_text()
    assert " -A lab " in submitted and " -p long " in submitted
    assert "4711" in (tmp_path / "bin/scancel.log").read_text()


@pytest.mark.parametrize(
    ("words", "module"),
    [
        ("--version", "argparse"),
        ("check schlogl1", "numpy._core._multiarray_umath"),
        ("check toggle", "libsbml"),
        ("run schlogl1 --out out", "snakemake.cli"),
        ("run schlogl1 --out out", "crnscape.run.jobs.rows"),  # in the server
        slowly("run schlogl1 --out out", "crnscape.run.launch.client"),
        slowly("run schlogl1 --out out -- --dry-run", "snakemake.scheduling.job_scheduler"),
        slowly("run schlogl1 --out out", "pyarrow"),
        slowly("run schlogl1 --out out", "matplotlib.backends.backend_pdf"),
    ],
)
def test_ctrl_c_during_an_import_prints_no_traceback(tmp_path, monkeypatch, words, module):
    (tmp_path / "sitecustomize.py").write_text(ON_IMPORT.format(module=module))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with in_a_terminal([BIN / "crnscape", *words.split()]) as process:
        ends_quietly(process)


@pytest.mark.parametrize(
    ("moment", "no_server"),
    [
        (".crnscape/store/fixed_points/[!.]*", ""),
        slowly(".crnscape/store/fixed_points/[!.]*", "1"),
        slowly(".crnscape/current", ""),
        slowly(".crnscape/store/escape/[!.]*", ""),
        slowly(".crnscape/runs/*/staged/tables", "1"),
    ],
)
def test_ctrl_c_during_a_job_ends_the_run_and_the_same_command_resumes_it(
    tmp_path, monkeypatch, undisturbed, moment, no_server
):
    monkeypatch.setenv("CRNSCAPE_NO_SERVER", no_server)
    with in_a_terminal(command("schlogl1", "out")) as process:
        wait_until(lambda: any((tmp_path / "out").glob(moment)), process)
        os.killpg(process.pid, signal.SIGINT)
        assert "The same command resumes the run" in ends_quietly(process)
    run("schlogl1", "out")
    assert_same_tables(tmp_path / "out", undisturbed)


@pytest.mark.slow
def test_the_compartment_that_is_named_is_the_cell(tmp_path, capsys):
    (tmp_path / "two.ant").write_text(
        "compartment cell = 1, medium = 1000\nspecies X in cell, Y in medium\nX = 1; Y = 1\n"
        "-> X; cell\nX -> ; cell * X\n-> Y; medium\nY -> ; medium * Y\n"
    )
    (tmp_path / "config.yaml").write_text("compartment: cell")
    for flags, name in (([], "medium"), (["--compartment", "cell"], "cell"), (["--config", "config.yaml"], "cell")):
        assert main(["check", "two.ant", *flags]) == 0
        assert f"the compartment {name}" in capsys.readouterr().out
    assert main(["check", "two.ant", "--compartment", "nucleus"]) == 2
    # 1 nM in 1 pL is 602 molecules. The second run finds the work of the first in the folder.
    for flags, wanted in (([], [0.602214, 602.214]), (["--compartment", "cell"], [602.214, 602214])):
        run("two.ant", "out", "--concentration-unit", "nM", "--cell-volume", "1 pL", *flags)
        assert tables(tmp_path / "out")["molecules"].molecules.tolist() == pytest.approx(wanted, rel=1e-5)
    assert crnscape.open_results("out").model.units.compartment == "cell"


@pytest.mark.slow
def test_counting_pairs_takes_no_stored_time_of_the_law_as_written(tmp_path):
    (tmp_path / "pairs.ant").write_text("X = 2\nX -> 2 X; 2 * X\nX -> ; X\n2 X -> X; X^2 / 2\n")
    size = 5

    def log_time(deaths):
        """From n to 0 for n on either side of the mode, by the recursion for a chain of births and deaths."""
        down = [0.0]  # the mean times from n to n - 1, from far above
        for n in range(200, 0, -1):
            down.insert(0, (1 + 2 * n * down[0]) / deaths(n))
        return [math.log(sum(down[:n])) for n in (size, 3 * size)]

    for flags, others in (([], 0), (["--count-pairs"], 1)):
        run("pairs.ant", "out", "--volume", size, "--finite-size", *flags)
        low, high = log_time(lambda n: n + n * (n - others) / (2 * size))  # noqa: B023
        assert low < tables(tmp_path / "out")["passages"].log_mean_time.item() < high
    assert crnscape.open_results("out").model.source.count_pairs


def test_an_ascii_terminal_tells_greek_names_apart(tmp_path):
    (tmp_path / "greek.crn").write_text("0 --1--> Iα\nIα --1--> Iβ\nIβ --1--> 0\n", encoding="utf-8")
    said = subprocess.check_output(
        [BIN / "crnscape", "check", "greek.crn"], env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert rb"I\u03b1" in said and rb"I\u03b2" in said
