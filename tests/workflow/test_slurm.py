"""The SLURM profile, on a real node that this test starts and stops."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.workflow.running import assert_same_tables, command, run

PRIVATELY = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]


def slurm_can_start():
    installed = all(map(shutil.which, ("slurmctld", "slurmd", "munged", "ip", "unshare")))
    return installed and subprocess.run([*PRIVATELY, "true"], capture_output=True).returncode == 0


@pytest.mark.slow
def test_a_run_on_slurm_gives_the_tables_of_a_local_one(tmp_path, undisturbed):
    if not slurm_can_start():
        assert not os.environ.get("CRNSCAPE_REQUIRE_SLURM")
        pytest.skip("needs SLURM, and the right to make namespaces")
    node = [*PRIVATELY, "bash", Path(__file__).with_name("slurm_node.sh"), tmp_path / "slurm"]
    # This node keeps no accounts for sacct to read, and its jobs end long before the plugin would first look.
    site = ["--slurm-status-command", "squeue", "--slurm-init-seconds-before-status-checks", "2", "--slurm-no-account"]
    words = command("schlogl1", tmp_path / "on slurm", "--", "--profile", "slurm", *site)
    done = subprocess.run([*node, *words], capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    assert_same_tables(tmp_path / "on slurm", undisturbed)
    # The fixed points, two escapes and the tables had allocations, with the profile's limits. The rest were local.
    limits = re.findall(r"JobState=COMPLETED .*TimeLimit=(\d+)", (tmp_path / "slurm/jobs.txt").read_text())
    assert sorted(limits) == ["20", "20", "30", "30"]


@pytest.mark.slow
def test_a_retry_has_more_time_and_memory(finished):
    def resources(attempt):
        planned = [
            "--profile",
            "slurm",
            "--executor",
            "local",
            "--dry-run",
            "--forcerun",
            "escape",
            "--attempt",
            attempt,
        ]
        said = run("schlogl1", finished, "--", *planned).stdout.partition("rule escape:")[2]
        return [int(re.search(rf"\b{name}=(\d+)", said)[1]) for name in ("runtime", "mem_mb")]

    assert (resources(1), resources(2)) == ([20, 1000], [80, 2000])
