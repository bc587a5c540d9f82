"""What the workflow's rules run: `python -m crnscape.run FOLDER KEY STEP [ARGUMENT ...]`."""

import sys
from pathlib import Path

from crnscape.errors import InputError
from crnscape.files import read_json, write_text
from crnscape.run.layout import Run
from crnscape.run.worker import end_with_parent, refuse, work_through


def step(run: Run, name: str, *arguments: str) -> None:
    """Each step imports its own modules, so that an escape's job pays for neither pandas nor SymPy."""
    if name == "work":
        from crnscape.run.tasks import TASKS

        kind, batch = arguments
        work_through(run, kind, read_json(run.batches(kind) / f"{batch}.json"), TASKS[kind])
        write_text(run.done(kind, batch), "")
        return
    end_with_parent()
    if name in ("model", "pairs"):
        from crnscape.run.plan import plan_escapes, plan_fixed_points

        (plan_fixed_points if name == "model" else plan_escapes)(run, int(arguments[0]))
    elif name == "extras":
        from crnscape.run.extras import plan_extras

        plan_extras(run, int(arguments[0]))
    elif name == "tables":
        from crnscape.run.assemble import assemble

        assemble(run, int(arguments[0]))
    else:
        from crnscape.run.publish import publish

        publish(run, *arguments)
        write_text(run.published(*arguments), "")


if __name__ == "__main__":
    this_run = Run(Path(sys.argv[1]), sys.argv[2])
    if this_run.refusal.exists():  # Snakemake is trying again, but the input is no better
        refuse(this_run, InputError(this_run.refusal.read_text(encoding="utf-8")))
    try:
        step(this_run, *sys.argv[3:])
    except InputError as error:
        refuse(this_run, error)
