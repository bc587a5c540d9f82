"""The commands `run` and `check`: their flags, and the workflow as `crnscape run` starts it."""

import argparse
import logging
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from crnscape.errors import InputError
from crnscape.files import checksum
from crnscape.model.describe import describe
from crnscape.pipeline.config import Config
from crnscape.pipeline.questions import checked_against
from crnscape.pipeline.settings import Document, read_yaml, resolve, schema
from crnscape.run.folder import REFUSED, key_of
from crnscape.run.launch.server import Server, importing

if TYPE_CHECKING:
    from crnscape.run.engine.session import Request

UNFINISHED = 1  # the exit status after a fault that is not the input's
_NAMED = {"set": "NAME=VALUE", "sweep": "NAME=VALUES", "vary": "NAME=SPREAD", "range": "SPECIES=LOW:HIGH"}
_EXITS = """exit status: 0 done; 1 stopped by a fault, and can be run again; 2 bad input;
3 all tables are written, but part of them is missing or unverified; 130 Ctrl-C"""


def execute(words: list[str]) -> int:
    """The exit status of the command with these arguments."""
    split = words.index("--") if "--" in words else len(words)
    try:
        flags = vars(_parser().parse_args(words[:split]))
        command = flags.pop("command")
        config = _config(flags)
        if command == "check":
            print(describe(config.read()))
            return 0
        return _run_workflow(config, words[split + 1 :])
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return REFUSED


def _run_workflow(config: Config, passed: Sequence[str]) -> int:
    """`passed` are the user's arguments for Snakemake. Bad input is refused before the folder is touched."""
    with ExitStack() as stack:
        server = Server(config)  # first, so that its imports and Snakemake's go on side by side
        stack.callback(server.stop)
        sha256, first = checksum(Path(config.model)), checked_against(config, config.read())
        with importing():  # slow, so bad input need not wait for it
            from crnscape.run.engine.internals import Invocation
            from crnscape.run.engine.session import FROM_THE_COMMAND, HANDED, Request, check_platform

        check_platform()
        request = Request(config, key_of(config), first=first, sha256=sha256, server=server)
        snakemake, folder = Invocation(passed), Path(config.out).expanduser().absolute()
        if snakemake.only_looks and not (folder / ".snakemake").is_dir():  # which Snakemake would make
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        try:
            (folder / ".snakemake").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"results cannot be written here: {error.strerror}", config.out) from None
        FROM_THE_COMMAND[name := f"key-{request.key}"] = request  # a bare key might be read as a number
        with _interruptible(request):
            succeeded = snakemake.run(folder, f"{HANDED}={name}")
    status = request.session and request.session.end()
    if not succeeded and status != REFUSED:
        print("The run did not finish. The same command resumes it.", file=sys.stderr)
        return UNFINISHED
    return status or 0


@contextmanager
def _interruptible(request: "Request") -> Iterator[None]:
    """Ctrl-C frees the folder, and then acts as usual. But Snakemake must first cancel the jobs on a cluster."""
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupt(number: int, frame: Any) -> None:
        signal.signal(signal.SIGINT, usual)  # a second one waits for nothing
        os.write(2, b"\nInterrupted. The same command resumes the run.\n")  # `print` may be under way
        if request.session and request.session.may_have_submitted:
            os.write(2, b"Cancelling the jobs on the cluster. Another Ctrl-C stops waiting for that.\n")
            logging.getLogger("asyncio").disabled = True  # it would log the exception of a task that is cut short
            raise KeyboardInterrupt
        leave(frame)

    def leave(frame: Any) -> None:
        if request.session:
            request.session.release()
        usual(signal.SIGINT, frame)

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        if signal.signal(signal.SIGINT, usual) is not interrupt:  # it has come, and Snakemake has caught it
            leave(None)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        hint = " Snakemake's arguments go after `--`." if message.startswith("unrecognized") else ""
        raise InputError(f"{message}.{hint} See `{self.prog} --help`.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="crnscape", description="The switching landscape of a reaction network.")
    parser.add_argument("--version", action="version", version=f"crnscape {version('crnscape')}")
    commands = parser.add_subparsers(dest="command", required=True)
    shared: dict[str, Any] = {"argument_default": argparse.SUPPRESS, "allow_abbrev": False}
    usage = "crnscape run MODEL --out DIR [options] [-- SNAKEMAKE_ARGUMENTS]"
    run = commands.add_parser(
        "run", help="from a model to its tables and figures", usage=usage, epilog=_EXITS, **shared
    )
    check = commands.add_parser("check", help="print a model as it was understood", **shared)

    def flag(command: argparse.ArgumentParser, name: str, metavar: str | None = None) -> None:
        """The flag of a config key, which the schema describes."""
        key = name.removeprefix("no-").replace("-", "_")
        rule = schema()["properties"][key]
        how: dict[str, Any] = {"action": "store_false" if name.startswith("no-") else "store_true"}
        if metavar:
            repeats = rule["type"] in ("array", "object") or key == "state"
            how = {"metavar": metavar, "action": "append" if repeats else "store"}
        text = rule["description"].replace("%", "%%")
        text = f"Do not {text[0].lower()}{text[1:]}" if name.startswith("no-") else text
        command.add_argument(f"--{name}", dest=key, help=text, **how)

    for command in (run, check):
        command.add_argument("model", metavar="MODEL", nargs="?", help=schema()["properties"]["model"]["description"])
        command.add_argument("--config", metavar="FILE", action="append", help="A config file. Flags override it.")
        flag(command, "set", _NAMED["set"])
        flag(command, "hold", "SPECIES")
        flag(command, "ignore-events")
        flag(command, "concentration-unit", "UNIT")
        flag(command, "time-unit", "UNIT")
        flag(command, "compartment", "NAME")
        flag(command, "count-pairs")
        flag(command, "period", "T")
    flag(run, "out", "DIR")
    flag(run, "solver", "|".join(schema()["properties"]["solver"]["enum"]))
    flag(run, "tolerance", "X")
    flag(run, "volume", "V")
    flag(run, "cell-volume", "VOLUME")
    flag(run, "state", "'NAME: CONDITION'")
    flag(run, "until", "T")
    flag(run, "reach", "CONDITION")
    flag(run, "start", "STATE")
    flag(run, "times", "TIMES")
    flag(run, "method", "|".join(schema()["properties"]["method"]["enum"]))
    flag(run, "max-events", "N")
    flag(run, "sweep", _NAMED["sweep"])
    flag(run, "scenarios", "FILE")
    flag(run, "vary", _NAMED["vary"])
    flag(run, "draws", "N")
    flag(run, "axes", "SPECIES[,SPECIES]")
    flag(run, "scale", "|".join(schema()["properties"]["scale"]["enum"]))
    flag(run, "range", _NAMED["range"])
    flag(run, "batch", "N")
    flag(run, "seed", "N")
    for name in ("finite-size", "landscape", "simulate", "no-check", "no-refine", "no-symmetry", "no-figures"):
        flag(run, name)
    for key, rule in schema()["properties"]["finite_size"]["properties"].items():
        metavar = "|".join(rule.get("enum", ["N"]))
        run.add_argument(f"--finite-size-{key}", dest=f"finite_size.{key}", metavar=metavar, help=rule["description"])
    return parser


def _config(flags: dict[str, Any]) -> Config:
    files = [read_yaml(Path(name)) for name in flags.pop("config", ())]
    for key in flags.keys() & _NAMED:
        named = {}
        for given in flags[key]:
            name, equals, value = (part.strip() for part in given.partition("="))
            if not (name and equals):
                raise InputError(f"--{key} takes {_NAMED[key]}, not '{given}'")
            if key == "sweep" and name in named:
                raise InputError(f"--sweep names '{name}' twice. Give all its values in one list")
            named[name] = value
        flags[key] = named
    if inner := {key.partition(".")[2]: flags.pop(key) for key in list(flags) if key.startswith("finite_size.")}:
        flags["finite_size"] = inner
    return resolve([*files, Document(flags)])
