"""The `paper` target, as a user runs it."""

import subprocess

import numpy as np
import pytest
from matplotlib.image import imread

from crnscape.paper.__main__ import compute, read
from crnscape.paper.catalogue import FIGURES, STUDIES, table_files
from tests.support import ROOT, reference
from tests.workflow.running import BIN

SYMMETRIC_ACTION = 0.0717589227  # of 6-Schlögl, by Newton's method on the plane of symmetry


def snakemake(out):
    command = [BIN / "snakemake", "--cores", "all", "paper", "--config", f"out={out}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr
    return {path: path.stat().st_mtime_ns for path in (out / "paper").rglob("*.*")}


def actions(name):
    return sorted(row["action"] for row in reference(name)["escapes"])


@pytest.mark.slow
def test_the_whole_target(tmp_path):
    folder = tmp_path / "my results" / "paper"
    made = snakemake(folder.parent)
    for figure in FIGURES:
        assert (folder / f"{figure}.pdf").read_bytes().startswith(b"%PDF")
        assert imread(folder / f"{figure}.png").std() > 0.05
    data = {study: read(study, folder) for study in STUDIES}

    assert sorted(data["shooting"]["summary"]["action"]) == pytest.approx(actions("selkov"), rel=1e-8)
    wanted = {
        "afgd_schlogl2": (500, actions("schlogl2")[-1], 1e-5),
        "afgd_selkov": (2500, actions("selkov")[0], 1e-3),
        "afgd_selkov_annealed": (4000, actions("selkov")[0], 1e-4),
        "afgd_selkov_other": (4000, actions("selkov")[1], 1e-4),
        "afgd_schlogl6": (2000, SYMMETRIC_ACTION, 1e-4),
    }
    for study, (points, action, tolerance) in wanted.items():
        summary = data[study]["summary"].iloc[0]
        assert (summary["points"], summary["action"]) == (points, pytest.approx(action, rel=tolerance))
        assert summary["status"] == ("unconverged" if study == "afgd_schlogl6" else "converged")
    assert data["afgd_schlogl6"]["summary"]["refined_action"][0] == pytest.approx(actions("schlogl6")[-1], rel=1e-8)

    for _, rows in data["lyapunov"]["descents"].groupby("start"):
        assert (np.diff(rows["nep"]) < 0).all()
    unstable, slow, filtered = data["instability"]["history"].groupby("run")["excess"].last()
    assert filtered < slow / 10 < unstable / 100
    # The simulation differs from the NEP by a term in 1/V, which out of (1, 1) is about 1.3/V at the saddle.
    saddles = data["gillespie"]["simulated_paths"].groupby(["stable", "saddle"]).last()
    gaps = 300 * (saddles["simulated_nep"] - saddles["nep"])
    assert (abs(gaps[0] - 1.3) < 4 * 300 * saddles["simulated_nep_error"][0]).all()

    assert snakemake(folder.parent) == made
    for study in ("schlogl2", "instability", "afgd_schlogl2", "afgd_selkov_annealed"):
        compute(study, tmp_path)
        for name, path in table_files(tmp_path, study).items():
            assert path.read_bytes() == table_files(folder, study)[name].read_bytes()
