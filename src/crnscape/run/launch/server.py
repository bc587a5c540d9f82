"""Running a job, and the process that imports the steps ahead of their jobs and forks a copy of itself for each."""

import gc
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from select import select
from typing import NoReturn

from crnscape.errors import InputError
from crnscape.pipeline.config import EXTRAS, Config
from crnscape.run.folder import Run
from crnscape.run.jobs import module_of
from crnscape.run.launch.client import ADDRESS, STREAMS, end_on_interrupt, is_same_user

OFF = "CRNSCAPE_NO_SERVER"  # an environment variable, which has each job import for itself as on a cluster
# The matrices are small, and the other cores have jobs of their own. Snakemake sets these to the rule's threads.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def run_job(folder: str, key: str, name: str, *arguments: str) -> None:
    os.environ.update(ONE_THREAD)
    end_with_parent()
    os.register_at_fork(after_in_child=end_with_parent)
    run = Run(Path(folder), key)
    if run.refusal.exists():  # another job, or an earlier try of this one, has found the input at fault
        run.refuse(InputError(run.refusal.read_text(encoding="utf-8")))
    with importing():
        step = getattr(import_module(module_of(name)), name)
    try:
        step(run, json.load(sys.stdin), *arguments)
    except InputError as error:
        run.refuse(error)


@contextmanager
def importing() -> Iterator[None]:
    """Imports make no garbage, and looking for it takes a sixth of their time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def end_with_parent() -> None:
    """A process that outlived a killed run would compete with the run that resumes it."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def needed_imports(config: Config) -> list[str]:
    """Modules and extras, in the order in which a run's jobs need them. A job imports whatever is missing here."""
    names = [module_of("model"), module_of("fixed_points")]
    names += ["crnscape.dynamics.fixed_points.find", "crnscape.dynamics.cycles.find"]
    if config.figures or config.is_sweep:
        names.append("igraph")  # the figures need it, and so do the fixed points of a symmetric network
    if config.is_sweep:
        names.append(module_of("carry"))
    names += [*config.extras, module_of("tables")]
    return [*names, "crnscape.report.page"] if config.figures else names


class Server:
    """The workflow's hold on that process, which also ends if the workflow is killed."""

    def __init__(self, config: Config) -> None:
        self._process = None
        if sys.platform != "linux" or os.environ.get(OFF):  # only on Linux is it safe to fork the loaded libraries
            return
        with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:  # jobs can do without it
            listener.bind(f"\0{(name := f'crnscape-{os.urandom(8).hex()}')}")
            listener.listen(socket.SOMAXCONN)
            command = [sys.executable, "-P", "-m", __name__, str(listener.fileno()), *needed_imports(config)]
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # it inherits this, until it has started
            try:
                self._process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, env=os.environ | ONE_THREAD, pass_fds=[listener.fileno()]
                )
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            os.environ[ADDRESS] = name

    def stop(self) -> None:
        os.environ.pop(ADDRESS, None)
        if self._process and self._process.returncode is None:
            self._process.kill()
            self._process.communicate()


def _serve(listener: socket.socket, modules: list[str]) -> None:
    """Nothing is written to standard input. It closes when the workflow ends."""
    signal.signal(signal.SIGCHLD, _reap)
    while sys.stdin not in (ready := select([listener, sys.stdin], [], [], 0 if modules else None)[0]):
        if not ready:
            with importing(), suppress(Exception):  # the job that needs the module meets the error too, and logs it
                name = modules.pop(0)
                (resolve_name("crnscape.pipeline.stages:extra") if name in EXTRAS else import_module)(name)
            continue
        with listener.accept()[0] as client:
            if is_same_user(client) and os.fork() == 0:
                listener.close()
                _become_job(client)


def _reap(*_: object) -> None:
    """A job reports its own status. Waiting for it adds its time to that of the run."""
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def _become_job(client: socket.socket) -> NoReturn:
    """Take over the client's streams and working folder, run its job, and send it the exit status."""

    def end_with_client() -> None:
        with suppress(OSError):
            client.recv(1)
        os._exit(1)

    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for own, received in zip(STREAMS, socket.recv_fds(client, 1, len(STREAMS))[1], strict=True):
            os.dup2(received, own)
            os.close(received)
        with client.makefile() as lines:
            folder, arguments = json.loads(lines.readline())
        os.chdir(folder)
        os.register_at_fork(after_in_child=client.close)  # or a worker would keep the client waiting for a killed job
        threading.Thread(target=end_with_client, daemon=True).start()
        status = _exit_status(arguments)
        sys.stdout.flush()
        client.sendall(bytes([status]))
    finally:
        os._exit(0)


def _exit_status(arguments: list[str]) -> int:
    """That which the job would have as a process of its own."""
    try:
        run_job(*arguments)
    except SystemExit as stop:
        if not isinstance(stop.code, str):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    else:
        return 0
    return 1


if __name__ == "__main__":
    end_on_interrupt()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    _serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2:])
