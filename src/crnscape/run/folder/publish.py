"""Putting files into the results folder, and taking them out again.

A receipt lists each product's files with their checksums. It is written before they are, so whatever is in no receipt
is the user's, and is never touched.
"""

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from crnscape.errors import InputError
from crnscape.files import atomic, checksum, read_json, write_json
from crnscape.results import RECORD
from crnscape.run.folder.layout import WORK, Run

# One copy travels with the results, and the other stands in if that one is damaged.
_PLACES = ("record/files", f"{WORK}/receipts")


def publish(run: Run, product: str, staged: Path, model: str) -> None:
    """`product` is "tables" or "figures", `staged` holds its files, and `model` is the checksum of the model's file."""
    names = [path.relative_to(staged).as_posix() for path in staged.rglob("[!.]*") if path.is_file()]
    names.sort(key=lambda name: (name == RECORD, name))  # the record says that the folder is complete
    refuse_to_overwrite(run, names)
    withdraw(run, product)
    receipt = {"run": run.key, "model": model, "sha256": {name: checksum(staged / name) for name in names}}
    for place in _PLACES:
        write_json(run.folder / place / f"{product}.json", receipt)
    for name in names:
        with atomic(run.work / "draft") as draft:
            try:
                os.link(staged / name, draft)
            except OSError:  # a file system without hard links
                shutil.copyfile(staged / name, draft)
        (run.folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(run.work / "draft", run.folder / name)


def refuse_to_overwrite(run: Run, names: Iterable[str]) -> None:
    ours = {name for receipt in receipts(run).values() for name in receipt["sha256"]}
    for name in names:
        in_the_way = [run.folder / name] if name not in ours and os.path.lexists(run.folder / name) else []
        in_the_way += [run.folder / parent for parent in Path(name).parents if (run.folder / parent).is_file()]
        if in_the_way:
            cause = "crnscape did not write this file, and will not overwrite it. Move it, or choose another folder"
            raise InputError(cause, in_the_way[0].absolute())


def withdraw(run: Run, product: str) -> None:
    """Remove a product's files. One that has changed may hold someone's edits, and is set aside instead."""
    files = receipts(run).get(product, {"sha256": {}})["sha256"]
    for name, written in reversed(files.items()):
        path = run.folder / name
        found = checksum(path)
        if found == written:
            path.unlink()
        elif found is not None:
            kept = run.work / "set-aside" / f"{path.name}.{found[:8]}"
            kept.parent.mkdir(exist_ok=True)
            shutil.move(path, kept)
            print(f"{name} had changed since it was written. It is kept as {kept.absolute()}", flush=True)
        for parent in Path(name).parents[:-1]:
            with suppress(OSError):
                (run.folder / parent).rmdir()
    for place in _PLACES:
        (run.folder / place / f"{product}.json").unlink(missing_ok=True)


def withdraw_all(run: Run) -> None:
    """Leave nothing of an earlier run to be taken for a result of this one."""
    for product in receipts(run):
        withdraw(run, product)
    for scratch in run.scratch.parent.iterdir():
        if scratch != run.scratch:
            shutil.rmtree(scratch, ignore_errors=True)


def is_intact(run: Run, product: str, model: str | None) -> bool:
    """Whether this run has published the product for that model, and every file is still as it was written."""
    receipt = receipts(run).get(product)
    if receipt is None or (receipt["run"], receipt.get("model")) != (run.key, model):
        return False
    return all(checksum(run.folder / name) == written for name, written in receipt["sha256"].items())


def receipts(run: Run) -> dict[str, dict[str, Any]]:
    found = {}
    for path in (path for place in _PLACES for path in sorted((run.folder / place).glob("[!.]*.json"))):
        with suppress(ValueError, KeyError, TypeError):
            receipt = read_json(path)
            inside = all(not Path(name).is_absolute() and ".." not in Path(name).parts for name in receipt["sha256"])
            if inside and receipt["run"]:
                found[path.stem] = receipt
    return found
