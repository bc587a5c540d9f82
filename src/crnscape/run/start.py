"""The start of a run: taking the folder, and finding out what is left to do in it."""

import shutil
import sys
from importlib.metadata import version
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

import crnscape
from crnscape.errors import InputError
from crnscape.files import checksum, digest, read_json, write_json, write_text
from crnscape.run.layout import Run
from crnscape.run.publish import is_intact
from crnscape.run.settings.config import Config

_PRESENTATION = ("figures", "report", "paper")  # packages that no table depends on


def start(config: Config, *, wait: bool = True) -> tuple[Run, BaseFileLock]:
    """The run that `config` asks for, and a lock on its folder. The system frees the lock if this process is killed.

    Without `wait`, a folder that is in use is left as it is: enough for a dry run.
    """
    request = {"config": config.settings(), "code": _code_digest(), "source": checksum(Path(config.model))}
    run = Run(Path(config.out).expanduser(), digest(config.decisive(), request["code"], request["source"]))
    lock = FileLock(run.work / "lock")
    try:
        run.work.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            if not wait:
                if not (run.scratch / "request.json").exists():
                    write_json(run.scratch / "request.json", request)
                return run, lock
            print(f"Another run is using {run.folder}. Waiting for it to end.", file=sys.stderr, flush=True)
            lock.acquire()
        _discard_unfinished(run)
        write_json(run.scratch / "request.json", request)
        write_text(run.work / "current", run.key)
    except OSError as error:
        raise InputError(f"results cannot be written here: {error.strerror}", run.folder) from None
    return run, lock


def _discard_unfinished(run: Run) -> None:
    """Remove the markers of whatever is not finished and whole, so that Snakemake makes it again."""
    run.refusal.unlink(missing_ok=True)
    if not (is_intact(run, "tables") and _plans_are_whole(run)) or any(run.failures.glob("*")):
        shutil.rmtree(run.scratch, ignore_errors=True)
    for staged in run.staged("*").parent.glob("*"):
        if not is_intact(run, staged.name):
            shutil.rmtree(staged, ignore_errors=True)
            run.published(staged.name).unlink(missing_ok=True)


def _plans_are_whole(run: Run) -> bool:
    try:
        for plan in run.scratch.rglob("*.json"):
            read_json(plan)
    except ValueError:
        return False
    return True


def _code_digest() -> str:
    """Stored results must not outlive the code that computed them, whether or not its version number has changed."""
    package = Path(crnscape.__file__).parent
    sources = sorted(path for pattern in ("*.py", "*.c", "*.h") for path in package.rglob(pattern))
    numerics = [path for path in sources if path.relative_to(package).parts[0] not in _PRESENTATION]
    return digest(version("crnscape"), *(path.read_bytes() for path in numerics))
