"""The workflow as `crnscape run` starts it."""

import os
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from crnscape.errors import InputError
from crnscape.files import checksum
from crnscape.resources import shipped
from crnscape.run.engine.request import FROM_THE_COMMAND, HANDED, Request, check_platform
from crnscape.run.folder.start import key_of
from crnscape.run.jobs.models import first_model
from crnscape.run.jobs.worker import REFUSED
from crnscape.run.launch.job import importing
from crnscape.run.launch.server import Server
from crnscape.run.settings.config import Config

INTERRUPTED = 1  # the exit status after a fault that is not the input's


def run_workflow(config: Config, passed: Sequence[str]) -> int:
    """`passed` are the user's arguments for Snakemake. Bad input is refused before the folder is touched."""
    check_platform()
    with ExitStack() as stack:
        server = Server(config)  # first, so that its imports and Snakemake's go on side by side
        stack.callback(server.stop)
        sha256, first = checksum(Path(config.model)), first_model(config)
        with importing():
            from crnscape.run.engine.internals import Invocation  # slow, so bad input need not wait for it

        request = Request(config, key_of(config), first=first, sha256=sha256, server=server)
        snakemake, folder = Invocation(with_profiles(passed)), Path(config.out).expanduser().absolute()
        if snakemake.only_looks and not (folder / ".snakemake").is_dir():  # which Snakemake would make
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        try:
            (folder / ".snakemake").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"results cannot be written here: {error.strerror}", config.out) from None
        FROM_THE_COMMAND[name := f"key-{request.key}"] = request  # a bare key might be read as a number
        succeeded = snakemake.run(folder, f"{HANDED}={name}")
    status = request.session and request.session.end()
    if not succeeded and status != REFUSED:
        print("The run did not finish. The same command resumes it.", file=sys.stderr)
        return INTERRUPTED
    return status or 0


def with_profiles(passed: Sequence[str]) -> list[str]:
    """Our defaults come first, so that any profile of the user's overrides them, key by key."""
    words = [word for given in passed for word in (given.split("=", 1) if given.startswith("--profile=") else [given])]
    profiles = []
    while "--profile" in words[:-1]:
        at = words.index("--profile")
        profiles.append(words[at + 1])
        del words[at : at + 2]
    profiles = profiles or os.environ.get("SNAKEMAKE_PROFILE", "").split(os.pathsep)
    ours = shipped("profiles")
    for profile in (str(ours / "default"), *(name for name in profiles if name not in ("", "none"))):
        words += ["--profile", str(ours / profile) if profile == "slurm" and not Path(profile).exists() else profile]
    if not any(word.startswith("--workflow-profile") for word in words):
        words += ["--workflow-profile", "none"]
    return words
