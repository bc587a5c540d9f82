"""The wall time and memory of a whole command, with every process that it starts."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import psutil

from benchmarks.cases import ROOT

CORES = 2
Command = tuple[str, ...]


@dataclass(frozen=True)
class Job:
    """The processes with one command line: a job and the workers that it forks."""

    seconds: float
    memory: int


@dataclass(frozen=True)
class Usage:
    seconds: float
    cpu_seconds: float
    memory: int  # the peak of the resident sets' sum, which counts shared pages once for each process
    steps: dict[str, list[Job]]  # the jobs of each step of the workflow, such as "escape" or "tables"


def python(arguments: Sequence[str], interval: float = 0.1) -> Usage:
    """Runs this interpreter to its end, and looks at its processes at every interval."""
    # Every job starts an interpreter, which in an installation finds its imports compiled.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    sightings: dict[Command, list[tuple[float, int]]] = defaultdict(list)
    peak, cpu, began = 0, _children_cpu(), time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        root = subprocess.Popen([sys.executable, *arguments], cwd=ROOT, env=environment, stdout=output, stderr=output)
        while root.poll() is None:
            memory = _memory_by_command(root.pid)
            peak = max(peak, memory.total())
            for command, size in memory.items():
                sightings[command].append((time.perf_counter(), size))
            with suppress(subprocess.TimeoutExpired):
                root.wait(interval)
        if root.returncode:
            output.seek(0)
            print(output.read(), file=sys.stderr)
            raise subprocess.CalledProcessError(root.returncode, arguments)
    steps = defaultdict(list)
    for command, seen in sightings.items():
        if "crnscape.run" in command:
            _folder, _key, step, *_ = command[command.index("crnscape.run") + 1 :]
            job = Job(seen[-1][0] - seen[0][0] + interval, max(size for _, size in seen))
            steps[step].append(job)
    return Usage(time.perf_counter() - began, _children_cpu() - cpu, peak, dict(steps))


def run(arguments: Sequence[str], interval: float = 0.1) -> Usage:
    """`crnscape run` with no figures, into a new folder. Any exit status but 0 is an error."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--out", folder, "--no-figures", "--", "--cores", str(CORES)]
        return python(["-c", "from crnscape.cli import main; exit(main())", "run", *arguments, *flags], interval)


def _memory_by_command(pid: int) -> Counter[Command]:
    memory: Counter[Command] = Counter()
    with suppress(psutil.Error):  # a process may end at any moment
        root = psutil.Process(pid)
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error):
                memory[tuple(process.cmdline())] += process.memory_info().rss
    return memory


def _children_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system
