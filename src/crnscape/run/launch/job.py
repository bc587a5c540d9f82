"""Running one job in this process."""

import gc
import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from crnscape.errors import InputError
from crnscape.run.folder.layout import Run
from crnscape.run.jobs.worker import refuse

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
        refuse(run, InputError(run.refusal.read_text(encoding="utf-8")))
    with importing():
        step = import_module(f"crnscape.run.steps.{name}").step
    try:
        step(run, json.load(sys.stdin), *arguments)
    except InputError as error:
        refuse(run, error)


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
