"""A command under a cap on time and memory, which counts every process that it starts."""

import os
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import psutil

INTERVAL = 0.5  # seconds between two looks at the processes


class Caps(NamedTuple):
    seconds: float
    memory: float  # bytes


class Ended(NamedTuple):
    seconds: float
    cpu_seconds: float
    memory: int  # at its peak. A page that processes share counts once on Linux, and elsewhere once for each.
    fault: str  # empty, "out of time", "out of memory" or "crashed"
    last_words: str


def run(command: list[str], caps: Caps, folder: str | os.PathLike[str]) -> Ended:
    began, cpu, peak, fault = time.perf_counter(), _children_cpu(), 0, ""
    with tempfile.TemporaryFile("w+") as output:
        root = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output, start_new_session=True)
        try:
            while root.poll() is None and not fault:
                peak = max(peak, _memory(root.pid))
                is_late = time.perf_counter() - began > caps.seconds
                fault = "out of memory" if peak > caps.memory else "out of time" if is_late else ""
                with suppress(subprocess.TimeoutExpired):
                    root.wait(INTERVAL)
        finally:
            if root.poll() is None:
                _kill(root.pid)
                root.wait()
        output.seek(0)
        last_words = next((line.strip() for line in reversed(output.readlines()) if line.strip()), "")
    fault = fault or ("crashed" if root.returncode else "")
    return Ended(time.perf_counter() - began, _children_cpu() - cpu, peak, fault, last_words)


def _family(pid: int) -> list[psutil.Process]:
    with suppress(psutil.Error):  # a process may end at any moment
        return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return []


def _memory(pid: int) -> int:
    total = 0
    for process in _family(pid):
        with suppress(psutil.Error):
            usage = process.memory_full_info() if psutil.LINUX else process.memory_info()
            total += getattr(usage, "pss", usage.rss)
    return total


def _kill(pid: int) -> None:
    """Its process group, and any descendant that has left that."""
    family = _family(pid)
    with suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def _children_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system
