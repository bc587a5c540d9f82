"""crnscape's answer for one file, as plain data: `python -m benchmarks.census.answer FILE FOLDER run|library`."""

import json
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import crnscape
from crnscape.dynamics.fixed_points.find import find_fixed_points

FROZEN_TIME = 100.0  # for a file with time in a rate. Any moment would do.
COMMAND = [sys.executable, "-c", "from crnscape.cli import main; exit(main())", "run"]


def answer(path: Path, folder: Path, whole_run: bool) -> dict[str, Any]:
    """With the key "refused" if crnscape refuses the file. A crash is left to end the process."""
    try:
        model = _load(path)
        network = _run(path, model, folder) if whole_run else crnscape.heteroclinic_network(model)
    except crnscape.InputError as refusal:
        return {"refused": str(refusal).replace(f"{path}", path.name)}

    def columns(table: Any, prefix: str) -> list[list[float]]:
        return [[row[f"{prefix}_{name}"] for name in model.species] for row in table.to_dict("records")]

    points, cycles = network.fixed_points, network.cycles
    stable_cycles = cycles[cycles.unstable_directions == 0]
    codes = {diagnostic.code.name for diagnostic in network._source.diagnostics}
    rest = None
    if "continuum" in codes:  # the diagnostic gives only some species, to four digits
        path_from_initial = (find_fixed_points(model) if whole_run else network.solved.fixed_points).initial
        if path_from_initial and path_from_initial.outcome == "continuum":
            rest = path_from_initial.q[-1].tolist()
    escapes = [row for table in (network.escapes, network.extinctions) for row in table.itertuples()]
    statuses = [row.status for row in escapes]
    return {
        "species": list(model.species),
        "initial": np.array(model.initial).tolist(),
        "time": model.settings.get("time"),
        "stable": columns(points[points.kind == "stable"], "q"),
        "unstable": columns(points[points.kind != "stable"], "q"),
        "cycles": list(
            zip(stable_cycles.period, columns(stable_cycles, "min"), columns(stable_cycles, "max"), strict=True)
        ),
        "continuum": rest,
        "irregular": "initial_irregular" in codes,
        "unbounded": "initial_unbounded" in codes,
        "complete": bool(network._source.complete),
        "escapes": len(statuses),
        "unconverged": sum(status in ("unconverged", "failed") for status in statuses),
        "no_prefactor": sum(row.status == "converged" and bool(np.isnan(row.log_prefactor)) for row in escapes),
        "no_edge": network.escapes.empty and len(stable_cycles) + int((points.kind == "stable").sum()) > 1,
    }


def _load(path: Path) -> crnscape.Model:
    """With time frozen, if a rate reads it or the refusal suggests that."""
    try:
        model = crnscape.load(path)
        if model.is_steady and not model.period:
            return model
    except crnscape.InputError as refusal:
        if "--set time=" not in str(refusal):
            raise
    return crnscape.load(path, {"time": FROZEN_TIME})


def _run(path: Path, model: crnscape.Model, folder: Path) -> Any:
    settings = [word for name, value in model.settings.items() for word in ("--set", f"{name}={value}")]
    done = subprocess.run([*COMMAND, path, "--out", folder / "results", *settings], stderr=subprocess.PIPE, text=True)
    if done.returncode not in (0, 3):  # 3: there are results, and some are flagged
        sys.exit(done.stderr)
    return crnscape.open_results(folder / "results")


if __name__ == "__main__":
    warnings.simplefilter("ignore", crnscape.CrnscapeWarning)
    file, scratch, mode = sys.argv[1:]
    Path(scratch, "answer.json").write_text(json.dumps(answer(Path(file), Path(scratch), mode == "run")))
