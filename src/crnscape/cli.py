"""The `crnscape` command."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from crnscape.errors import InputError
from crnscape.model.describe import describe
from crnscape.run.engine.command import run_workflow
from crnscape.run.jobs.models import first_model
from crnscape.run.jobs.worker import REFUSED
from crnscape.run.settings.config import Config
from crnscape.run.settings.resolve import resolve
from crnscape.run.settings.schema import schema
from crnscape.run.settings.text import Document, read_yaml

_EXITS = """exit status: 0 done; 1 interrupted by a fault, and can be run again; 2 bad input;
3 all tables are written, but part of them is missing or unverified"""


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    split = words.index("--") if "--" in words else len(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a Greek name must not stop a run in an ASCII terminal
    try:
        flags = vars(_parser().parse_args(words[:split]))
        command = flags.pop("command")
        config = _config(flags)
        if command == "check":
            print(describe(first_model(config)))
            return 0
        return run_workflow(config, words[split + 1 :])
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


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
            how = {"metavar": metavar, "action": "append" if rule["type"] in ("array", "object") else "store"}
        text = rule["description"]
        text = f"Do not {text[0].lower()}{text[1:]}" if name.startswith("no-") else text
        command.add_argument(f"--{name}", dest=key, help=text, **how)

    for command in (run, check):
        command.add_argument("model", metavar="MODEL", nargs="?", help=schema()["properties"]["model"]["description"])
        command.add_argument("--config", metavar="FILE", action="append", help="A config file. Flags override it.")
        flag(command, "set", "NAME=VALUE")
        flag(command, "hold", "SPECIES")
        flag(command, "ignore-events")
        flag(command, "concentration-unit", "UNIT")
        flag(command, "time-unit", "UNIT")
    flag(run, "out", "DIR")
    flag(run, "solver", "|".join(schema()["properties"]["solver"]["enum"]))
    flag(run, "tolerance", "X")
    flag(run, "volume", "V")
    flag(run, "cell-volume", "VOLUME")
    flag(run, "sweep", "NAME=VALUES")
    flag(run, "scenarios", "FILE")
    flag(run, "batch", "N")
    flag(run, "seed", "N")
    for name in ("finite-size", "landscape", "simulate", "no-refine", "no-symmetry", "no-figures"):
        flag(run, name)
    for key, rule in schema()["properties"]["finite_size"]["properties"].items():
        metavar = "|".join(rule.get("enum", ["N"]))
        run.add_argument(f"--finite-size-{key}", dest=f"finite_size.{key}", metavar=metavar, help=rule["description"])
    return parser


def _config(flags: dict[str, Any]) -> Config:
    files = [read_yaml(Path(name)) for name in flags.pop("config", ())]
    for key in flags.keys() & {"set", "sweep"}:
        named = {}
        for given in flags[key]:
            name, equals, value = (part.strip() for part in given.partition("="))
            if not (name and equals):
                raise InputError(f"--{key} takes NAME={'VALUE' if key == 'set' else 'VALUES'}, not '{given}'")
            if key == "sweep" and name in named:
                raise InputError(f"--sweep names '{name}' twice. Give all its values in one list")
            named[name] = value
        flags[key] = named
    if inner := {key.partition(".")[2]: flags.pop(key) for key in list(flags) if key.startswith("finite_size.")}:
        flags["finite_size"] = inner
    return resolve([*files, Document(flags)])
