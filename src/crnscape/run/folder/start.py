"""The start of a run: naming it, and finding out what of it the folder already holds."""

import shutil
from functools import cache
from importlib.metadata import version
from pathlib import Path

import crnscape
from crnscape.files import checksum, digest, read_json, write_json, write_text
from crnscape.run.folder.layout import Run
from crnscape.run.folder.publish import is_intact, withdraw
from crnscape.run.settings.config import Config

_NO_NUMERICS = ("figures", "report", "paper", "api", "fitting")  # packages that no stored result depends on


def key_of(config: Config) -> str:
    """The model's file has no part in the key, as another workflow may have yet to make it."""
    return digest(config.decisive(), config.notes, *code_digests())


def finished_products(run: Run, model_file: Path) -> list[str]:
    """Those that stand in the folder as this run would write them. This changes nothing."""
    model = checksum(model_file)
    if not _plans_are_whole(run) or any(run.failures.glob("*")) or not is_intact(run, "tables", model):
        return []
    return ["tables", "figures"] if is_intact(run, "figures", model) else ["tables"]


def prepare(run: Run, config: Config, finished: list[str], latency: float) -> None:
    """Clear away what an unfinished run left. The store keeps its results, and the folder its last tables."""
    run.refusal.unlink(missing_ok=True)
    if not finished:
        shutil.rmtree(run.scratch, ignore_errors=True)
    elif "figures" not in finished:
        withdraw(run, "figures")
    request = {"config": config.settings() | {"notes": config.notes}, "code": code_digests()[0], "latency": latency}
    write_json(run.scratch / "request.json", request, compact=True)
    write_text(run.work / "current", run.key)


def _plans_are_whole(run: Run) -> bool:
    try:
        return len([read_json(plan) for plan in run.scratch.glob("*.json")]) > 1  # the request, and more
    except ValueError:
        return False


@cache
def code_digests() -> tuple[str, str]:
    """Of the numerics, and of the rest. No result may outlive its code, whether or not the version has changed."""
    package = Path(crnscape.__file__).parent
    numerics: list[bytes] = []
    rest: list[bytes] = []
    for path in sorted(path for path in package.rglob("*.*") if path.suffix in (".py", ".c", ".h")):
        (rest if path.relative_to(package).parts[0] in _NO_NUMERICS else numerics).append(path.read_bytes())
    return digest(version("crnscape"), *numerics), digest(*rest)
