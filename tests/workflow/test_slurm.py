"""The SLURM profile, on a real node that this test starts and stops."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.workflow.running import assert_same_tables, command

PRIVATELY = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
CANCELLING_AN_ESCAPE = """
(until squeue --noheader --format '%l %i' | awk '$1 == "20:00" {print $2; exit}' | xargs scancel 2>/dev/null; do
    sleep 0.2
done) &
"$@"
"""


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
    done = subprocess.run(
        [*node, "bash", "-c", CANCELLING_AN_ESCAPE, "-", *words], capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert_same_tables(tmp_path / "on slurm", undisturbed)
    # The fixed points, two escapes, the verification and the tables. The cancelled escape had longer on its retry.
    limits = re.findall(r"JobState=COMPLETED .*TimeLimit=(\d+)", (tmp_path / "slurm/jobs.txt").read_text())
    assert sorted(limits) == ["20", "30", "30", "30", "80"]
