"""Runs that are killed, damaged or doubled end with the tables of an undisturbed run."""

import errno
import fcntl
import os
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from crnscape.results import Results
from crnscape.run import lock
from tests.workflow.running import assert_same_tables, command, jobs, run, slowly, stored, tables, wait_until


def started(out, *flags):
    words = command("schlogl1", out, *flags)
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True)


@pytest.fixture
def lingering(tmp_path_factory, monkeypatch):
    """An escape's processes would be gone in milliseconds, so each forked one waits long enough to be killed."""
    folder = tmp_path_factory.mktemp("startup")
    (folder / "sitecustomize.py").write_text(
        "import os, time\nos.register_at_fork(after_in_child=lambda: time.sleep(0.7))\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


def escape_processes(process):
    """Those that log the escape from state 0: the rule's command, the server's copy for it, and that one's worker."""
    try:
        every = psutil.Process(process.pid).children(recursive=True)
        found = [p for p in every if "/logs/escape/0_" in str(Path(f"/proc/{p.pid}/fd/2").readlink())]
        return sorted(found, key=lambda p: len(p.parents()))
    except (psutil.Error, OSError):
        return []


@pytest.mark.parametrize(
    ("moment", "kill"),
    [
        (".crnscape/store/escape/[!.]*", os.killpg),
        slowly(".crnscape/store/escape/[!.]*", os.kill),
        slowly(".crnscape/current", os.killpg),
        slowly(".crnscape/runs/*/logs/fixed_points/*", os.killpg),
        slowly(".crnscape/runs/*/staged/tables/*", os.kill),
        slowly("record/files/tables.json", os.killpg),
    ],
)
def test_a_killed_run_resumes(tmp_path, undisturbed, moment, kill):
    with started(tmp_path, "--", "--cores", "1") as process:
        wait_until(lambda: any(tmp_path.glob(moment)), process)
        kill(process.pid, signal.SIGKILL)
    survived = stored(tmp_path)
    run("schlogl1", tmp_path)
    assert_same_tables(tmp_path, undisturbed)
    assert stored(tmp_path).items() >= survived.items()


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["the command", "its copy of the server", "the server"])
def test_a_killed_job_is_tried_again(tmp_path, undisturbed, lingering, victim):
    with started(tmp_path, "--batch", 1) as process:
        job, copy = wait_until(lambda: (found := escape_processes(process))[1:] and found[:2], process)
        {"the command": job, "its copy of the server": copy, "the server": copy.parent()}[victim].kill()
        said = process.communicate()[0]
    assert process.returncode == 0
    assert "A job of rule escape failed" in said or victim == "the server"  # whose copy may finish the job alone
    assert_same_tables(tmp_path, undisturbed)


@pytest.mark.slow
def test_an_escape_that_always_dies_is_failed_and_the_next_run_makes_it_good(tmp_path, undisturbed, lingering):
    with started(tmp_path, "--batch", 1) as process:
        for _ in range(2):
            child = wait_until(lambda: escape_processes(process)[2:], process)[0]
            child.kill()
            child.wait()
        said = process.communicate()[0]
    assert process.returncode == 3 and "SIGKILL" in said
    assert tables(tmp_path)["escapes"]["status"].tolist() == ["failed", "converged"]
    run("schlogl1", tmp_path)
    assert_same_tables(tmp_path, undisturbed)
    assert len(jobs(tmp_path, "escape")) == 1


def test_truncated_files_are_made_again_and_nothing_else(finished, undisturbed):
    before = stored(finished)
    lost = next(iter(stored(finished, "escape")))
    for path in (lost, finished / "paths.parquet", finished / "record/files/tables.json"):
        os.truncate(path, path.stat().st_size // 2)
    run("schlogl1", finished)
    assert_same_tables(finished, undisturbed)
    assert [path for path, time in stored(finished).items() if before[path] != time] == [lost]


@pytest.mark.slow
def test_two_runs_into_one_folder_take_turns(tmp_path, undisturbed):
    with started(tmp_path, "--set", "k0=6.1", "--volume", 100) as first:
        wait_until((tmp_path / ".crnscape/current").exists, first)
        assert f"process {first.pid}" in (tmp_path / ".crnscape/holder.txt").read_text()
        run("schlogl1", tmp_path)
        first.communicate()
    assert first.returncode == 0
    assert_same_tables(tmp_path, undisturbed)
    assert Results.open(tmp_path).config["set"] == {}


def test_without_flock_the_lock_of_a_killed_run_lapses(tmp_path, monkeypatch, capsys):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", no_flock)
    monkeypatch.setattr(lock, "LEASE", 1.0)
    if (killed := os.fork()) == 0:
        try:
            monkeypatch.setattr("socket.gethostname", lambda: "node17")
            held = lock.take(tmp_path)  # noqa: F841, it must stay held
        finally:
            os._exit(0)
    os.waitpid(killed, 0)
    lock.take(tmp_path).release()
    said = capsys.readouterr().err
    assert f"{tmp_path / 'lease'} was taken by" in said and f"on node17, process {killed}" in said
