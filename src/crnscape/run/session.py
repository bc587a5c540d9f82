"""What the Snakefile asks of Python: the run that its config describes, the jobs of a stage, and the last word."""

import atexit
import shlex
import shutil
import sys
from pathlib import Path
from typing import Any

from crnscape.errors import InputError
from crnscape.files import read_json
from crnscape.results import Results
from crnscape.run.layout import WORK, Run
from crnscape.run.progress import Progress
from crnscape.run.publish import is_intact, receipts
from crnscape.run.settings.resolve import resolve
from crnscape.run.settings.text import Document, read_yaml
from crnscape.run.start import start
from crnscape.run.worker import REFUSED

STARTED = "crnscape_run"  # the key by which `crnscape run` hands over a run that it has started
_DEFAULT_CONFIG = Path("config/config.yaml")


def begin(workflow: Any) -> Run:
    """The run of a Snakemake process. On a cluster each job has such a process too, which joins the run."""
    if workflow.is_main_process:
        Progress.install(workflow)
    if STARTED in workflow.config:
        return Run(Path(), workflow.config[STARTED].removeprefix("key-"))
    try:
        return _from_config(workflow)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(REFUSED)


def _from_config(workflow: Any) -> Run:
    files = [_DEFAULT_CONFIG] * (_DEFAULT_CONFIG.exists() and not workflow.config_settings.replace_workflow_config)
    layers = [
        *map(read_yaml, files + workflow.config_settings.configfiles),
        Document(dict(workflow.config_settings.config)),
    ]
    config = resolve(layers)
    if "{" in config.out or "}" in config.out:
        raise InputError("out: Snakemake reads braces as wildcards. Use `crnscape run`, or another folder")
    if not workflow.is_main_process:
        folder = Path(config.out).expanduser()
        return Run(folder, (folder / WORK / "current").read_text())
    run, lock = start(config, wait=not workflow.output_settings.dryrun)
    workflow.config.update(config.settings())
    # At exit, and not in Snakemake's `onsuccess`, which is not called when there was nothing to do.
    atexit.register(lock.release)
    atexit.register(_close, workflow, run)
    return run


def _close(workflow: Any, run: Run) -> None:
    if (
        workflow.executor_plugin
        and not workflow.dryrun
        and any(rule.name == "all" for rule in workflow.dag.targetrules)
    ):
        if run.refusal.exists():
            print(f"Error: {run.refusal.read_text(encoding='utf-8')}", file=sys.stderr)
        elif is_intact(run, "tables"):
            print_summary(run, run.folder)


def print_summary(run: Run, shown: Path) -> None:
    shown = shown if shown.name else shown.absolute()
    files = [name for receipt in receipts(run).values() for name in receipt["sha256"]]
    lines = [Results.open(run.folder).summary, f"The tables are in {shown}, as CSV and Parquet files."]
    if "report.html" in files:
        lines.append(f"The figures are in {shown / 'figures'}. Start with {shown / 'report.html'}.")
    encoding = sys.stdout.encoding or "utf-8"
    print("\n" + "\n".join(lines).encode(encoding, "replace").decode(encoding), flush=True)


def command(run: Run) -> str:
    """The start of a rule's shell command. `-P` keeps the user's own Python files from shadowing a library."""
    return "exec " + shlex.join([sys.executable, "-P", "-m", "crnscape.run", str(run.folder), run.key])


def jobs(run: Run, kind: str) -> list[Path]:
    """The outputs of the jobs that a checkpoint has planned."""
    return [run.done(kind, batch.stem) for batch in sorted(run.batches(kind).glob("[!.]*.json"))]


def slots(workflow: Any) -> int:
    """How many jobs can run at once."""
    given = workflow.resource_settings
    return min(given.nodes or given.cores or 1, 1000)  # `--jobs unlimited` is a huge number


def forget_if_forced(workflow: Any, run: Run) -> None:
    """No stored result may stand in for a job that `--forceall` or `--forcerun` asks for."""
    for job in filter(lambda job: workflow.dag.reason(job).forced, workflow.dag.needrun_jobs()):
        kind, batch = job.rule.name, job.wildcards.get("batch")
        if kind == "model" and workflow.dag_settings.forceall:
            shutil.rmtree(run.store.root, ignore_errors=True)
        elif batch and kind in workflow.dag_settings.forcerun:
            for task in read_json(run.batches(kind) / f"{batch}.json"):
                run.store.path(kind, task["key"]).unlink(missing_ok=True)
