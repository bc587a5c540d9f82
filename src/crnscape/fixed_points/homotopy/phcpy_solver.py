"""Total-degree homotopy with phcpy, in a child process under whichever Python has it.

Debian installs phcpy for the system's Python and not for a virtual environment. The child also keeps the library's
banner and its crashes to itself. It stays alive between calls, as a sweep makes thousands.
"""

import atexit
import json
import os
import shutil
import subprocess
import sys
import threading
from functools import cache
from math import prod
from pathlib import Path

import numpy as np

from crnscape.fixed_points.homotopy.polynomials import Sparse
from crnscape.fixed_points.result import Complex

_lock = threading.Lock()
_children: dict[int, "subprocess.Popen[str]"] = {}  # by our own process id, as a fork must not share a child


@cache
def interpreter() -> str | None:
    """A Python under which phcpy solves a trial equation."""
    on_path = [shutil.which("python3", path=folder) for folder in os.get_exec_path()]
    for python in dict.fromkeys(filter(None, [sys.executable, shutil.which("/usr/bin/python3"), *on_path])):
        with _lock:
            if _start(python):
                return python
    return None


def solve(equations: list[Sparse], seed: int, threads: int) -> Complex:
    """(paths, unknowns): where each path ended. If phcpy crashes or hangs, there are no rows."""
    python = interpreter()
    request = {"polynomials": [equation.terms() for equation in equations], "seed": seed, "threads": threads}
    with _lock:
        is_running = os.getpid() in _children or python and _start(python)
        ends = _ask(request, seconds=60 + prod(equation.degree for equation in equations)) if is_running else []
    return np.array(ends, dtype=float).reshape(-1, len(equations), 2) @ np.array([1, 1j])


def _start(python: str) -> bool:
    command = [python, str(Path(__file__).with_name("phcpy_child.py"))]
    try:
        pipe = subprocess.PIPE
        _children[os.getpid()] = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True
        )
    except OSError:
        return False
    trial = {"polynomials": [[([2], 1.0), ([0], -4.0)]], "seed": 0, "threads": 1}
    if sorted(round(end[0][0], 6) for end in _ask(trial, seconds=60)) == [-2, 2]:
        return True
    _stop()
    return False


def _ask(request: dict[str, object], seconds: float) -> list[list[list[float]]]:
    child = _children[os.getpid()]
    assert child.stdin and child.stdout
    watchdog = threading.Timer(seconds, child.kill)
    watchdog.start()
    answer = None
    try:
        print(json.dumps(request), file=child.stdin, flush=True)
        answer = json.loads(child.stdout.readline())
    except (OSError, ValueError):
        return []
    finally:
        watchdog.cancel()
        if answer is None:  # also after Ctrl-C, when the answer still to come would be taken for the next one
            _stop()
    return list(answer)


@atexit.register
def _stop() -> None:
    if child := _children.pop(os.getpid(), None):
        child.kill()
        child.communicate()
