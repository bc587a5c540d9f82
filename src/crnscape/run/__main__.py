"""A rule's shell command: `python -m crnscape.run FOLDER KEY STEP [ARGUMENT ...]`, with its params as JSON on stdin."""

import gc
import json
import os
import sys
from importlib import import_module
from pathlib import Path

from crnscape.errors import InputError
from crnscape.run.folder.layout import Run
from crnscape.run.jobs.worker import end_with_parent, refuse

# The matrices are small, and the other cores have jobs of their own. Snakemake sets these to the rule's threads.
_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main(folder: str, key: str, name: str, *arguments: str) -> None:
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    end_with_parent()
    run = Run(Path(folder), key)
    if run.refusal.exists():  # another job, or an earlier try of this one, has found the input at fault
        refuse(run, InputError(run.refusal.read_text(encoding="utf-8")))
    gc.disable()  # imports make no garbage, and looking for it takes a sixth of their time
    step = import_module(f"crnscape.run.steps.{name}").step
    gc.freeze()
    gc.enable()
    try:
        step(run, json.load(sys.stdin), *arguments)
    except InputError as error:
        refuse(run, error)


if __name__ == "__main__":
    main(*sys.argv[1:])
