"""Which run a Snakemake process has been asked for: by the command, by config files, or by another workflow."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crnscape.errors import InputError
from crnscape.files import read_json
from crnscape.readers.load import locate
from crnscape.run.folder.layout import WORK, Run
from crnscape.run.folder.start import key_of
from crnscape.run.launch.server import Server
from crnscape.run.settings.config import Config
from crnscape.run.settings.resolve import resolve
from crnscape.run.settings.text import Document, read_yaml

if TYPE_CHECKING:
    from crnscape.model.model import Model
    from crnscape.run.engine.internals import Engine
    from crnscape.run.engine.session import Session

HANDED = "crnscape_run"  # the config key by which `crnscape run` names its request, in a folder that is the workdir
PLATFORM = sys.platform
_DEFAULT_CONFIG = Path("config/config.yaml")


@dataclass
class Request:
    config: Config
    key: str
    out: Path = Path()  # the results folder, as the rules spell it
    first: "Model | None" = None  # if the command has read the model already
    sha256: str | None = None  # of the file that it read
    server: Server | None = None  # if the command has started it already
    session: "Session | None" = None  # for the command to ask how it went


FROM_THE_COMMAND: dict[str, Request] = {}


def check_platform() -> None:
    if PLATFORM not in ("linux", "darwin"):
        raise InputError(
            f"the workflow needs Linux or macOS, and this is {PLATFORM}. On Windows, install and run crnscape in WSL"
        )


def is_spellable(path: str) -> bool:
    """Whether a rule can name it. Snakemake reads {name} as a wildcard, and <name> as a path variable."""
    return not set(path) & set("{}<>")


def request_of(engine: "Engine", given: dict[str, Any]) -> Request:
    """`given` is the Snakefile's `config`."""
    check_platform()
    if HANDED in given:
        return FROM_THE_COMMAND.get(given[HANDED]) or _joined(Path(), Path(), given[HANDED].removeprefix("key-"))
    if engine.is_module:
        config = resolve([Document(given)], _made_elsewhere)
    else:
        files, flags, alone = engine.given_config()
        files = [_DEFAULT_CONFIG] * (_DEFAULT_CONFIG.exists() and not alone) + files
        config = resolve([*map(read_yaml, files), Document(flags)])
    if not is_spellable(config.out):
        raise InputError("out: Snakemake reads {...} and <...> as variables. Use `crnscape run`, or another folder")
    out = Path(config.out).expanduser()
    if engine.is_on_a_node and (current := engine.prefixed(str(out)) / WORK / "current").exists():
        return _joined(out, current.parent.parent, current.read_text())
    return Request(config, key_of(config), out)


def _joined(out: Path, folder: Path, key: str) -> Request:
    """A node takes the settings that the run began with, as their files may have been edited since."""
    return Request(Config.from_settings(read_json(Run(folder, key).scratch / "request.json")["config"]), key, out)


def _made_elsewhere(name: str) -> Path:
    """A rule of the other workflow may have yet to make the file, and knows it only as it is spelt."""
    try:
        return locate(name)
    except InputError:
        if not Path(name).suffix:
            raise
        return Path(name)
