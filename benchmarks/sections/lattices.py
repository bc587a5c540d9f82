"""Large lattices: the time and memory of one escape up to 2,000 species, and of whole runs."""

import json
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from math import log
from pathlib import Path

from benchmarks.cases import ROOT
from benchmarks.markdown import duration, megabytes, small, table
from benchmarks.processes import run
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.solve import solve_escape
from crnscape.network.portrait import portrait
from crnscape.readers.load import load

SITE = "diffuse X, 2\n0 <=> X, 6.2, 11\n2 X <=> 3 X, 6, 1\ninitial X = 1\n"
CHAINS = "chain 50", "chain 500", "chain 2000"
OTHERS = "ring 20", "ring 200", "torus 20 x 20"
LARGEST = "torus 44 x 44"
RUNS = "ring 200", "chain 500", "torus 20 x 20"
# By Newton's method on the time-discretised Lagrangian, to about 1e-6.
REFERENCES = {"ring 20": 0.04205537, "ring 200": 0.04205577} | dict.fromkeys(CHAINS, 0.02102788)


def measure(quick: bool) -> str:
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder) / f"{name.replace(' ', '')}.crn" for name in (*CHAINS, *OTHERS, LARGEST)}
        for name, file in files.items():
            file.write_text(f"lattice {name}\n{SITE}")
        escapes = _escapes({name: file for name, file in files.items() if name != LARGEST or not quick})
        usages = {name: run(str(files[name]), "--volume", "300") for name in RUNS}
    rows = [[name, duration(u.seconds), duration(u.cpu_seconds), megabytes(u.memory)] for name, u in usages.items()]
    return f"{escapes}\n\n{table(['whole run', 'wall time', 'CPU time', 'memory'], rows)}"


def _peak_memory() -> int:
    """Of this process, as Linux has it. `getrusage` would give its parent's, if that was larger."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def _escapes(files: dict[str, Path]) -> str:
    rows, before = [], None
    for name, file in files.items():
        found = json.loads(subprocess.check_output([sys.executable, "-m", __name__, str(file)], cwd=ROOT))
        action, species, seconds = found["action"], found["species"], found["seconds"]
        miss = small(abs(action / REFERENCES[name] - 1)) if name in REFERENCES else ""
        exponent = f"{log(seconds / before[1]) / log(species / before[0]):.2f}" if before and name in CHAINS else ""
        times = duration(seconds), exponent
        rows.append([name, f"{action:.8f}", miss, found["status"], *times, megabytes(found["memory"])])
        before = species, seconds
    header = "lattice", "action", "from the reference", "status", "time", "exponent", "memory"
    return table(header, rows)


def _one_escape(file: str) -> dict[str, object]:
    """The cheapest from the low state, in a process of its own. The memory is its peak, with the fixed points."""
    model = load(file)
    states = portrait(model)
    pair = min(states.pairs(), key=lambda pair: (states[pair.stable].q.sum(), states[pair.saddle].q.sum()))
    way = next((way.t, way.q) for way in states.relaxations if (way.saddle, way.target) == (pair.saddle, pair.stable))
    import_module("crnscape.escapes.sparse.prefactor")  # so that the time is the work's alone
    began = time.process_time()
    escape = solve_escape(model, states[pair.stable].q, states[pair.saddle].q, EscapeOptions(), way)
    return {
        "species": len(model.species),
        "action": escape.action,
        "status": escape.status if escape.has_prefactor else f"{escape.status}, no prefactor",
        "seconds": time.process_time() - began,
        "memory": _peak_memory(),
    }


if __name__ == "__main__":
    print(json.dumps(_one_escape(sys.argv[1])))
