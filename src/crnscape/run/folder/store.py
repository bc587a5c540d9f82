"""Intermediate results, each filed under a digest of all that it depends on, so that none is computed twice.

A file is a ZIP archive of two members: JSON for the structure, and the bytes of every array in it. Nothing is pickled,
and the archive's CRC reveals damage.
"""

import json
import os
import time
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from functools import cache
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile, ZipInfo

from crnscape.files import atomic

_MEMBERS = ["structure.json", "arrays.bin"]


@dataclass(frozen=True)
class Store:
    root: Path
    patience: float = 0.0  # seconds for which a file from another machine may take to appear

    def path(self, kind: str, key: str) -> Path:
        return self.root / kind / f"{key}.zip"

    def holds(self, kind: str, key: str) -> bool:
        """Whether the result is there and undamaged."""
        try:
            with ZipFile(self.path(kind, key)) as archive:
                return archive.namelist() == _MEMBERS and archive.testzip() is None
        except (OSError, BadZipFile, EOFError, NotImplementedError, RuntimeError, ValueError):
            return False

    def put(self, kind: str, key: str, value: Any) -> None:
        with atomic(self.path(kind, key)) as draft, ZipFile(draft, "w") as archive:
            write_value(archive, value)

    def get(self, kind: str, key: str) -> Any:
        self.wait_for(path := self.path(kind, key))
        with ZipFile(path) as archive:
            return read_value(archive)

    def wait_for(self, *paths: Path) -> None:
        """Until one of these files is there. Snakemake's `--latency-wait` covers only the outputs that rules name."""
        end = time.monotonic() + self.patience
        while not any(map(os.path.exists, paths)) and time.monotonic() < end:
            time.sleep(0.25)
            for folder in filter(Path.is_dir, (path.parent for path in paths)):
                next(folder.iterdir(), None)  # makes NFS look again


def write_value(archive: ZipFile, value: Any, prefix: str = "") -> None:
    for name, data in zip(_MEMBERS, encode(value), strict=True):
        archive.writestr(ZipInfo(prefix + name), data)


def read_value(archive: ZipFile, prefix: str = "") -> Any:
    return decode(*(archive.read(prefix + name) for name in _MEMBERS))


def encode(value: Any) -> tuple[bytes, bytes]:
    """Numbers, text, bytes, arrays, containers, and this package's dataclasses and enums, as JSON and raw bytes."""
    import numpy as np  # the jobs that only plan do without it

    arrays = bytearray()

    def plain(item: Any) -> Any:
        if item is None or type(item) in (bool, int, float, str):
            return item
        if isinstance(item, np.generic):
            return plain(item.item())
        if isinstance(item, bytes):
            return {"bytes": item.hex()}
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            start = len(arrays)
            arrays.extend(item.tobytes())
            return {"array": [item.dtype.str, item.shape, start]}
        if isinstance(item, list):
            return [plain(part) for part in item]
        if isinstance(item, dict):
            return {"dict": [[plain(key), plain(part)] for key, part in item.items()]}
        if type(item) is tuple:
            return {"tuple": [plain(part) for part in item]}
        if isinstance(item, Enum):
            parts = {"value": item.value}
        else:
            names = getattr(item, "_fields", None) or [field.name for field in fields(item)]
            parts = {name: getattr(item, name) for name in names}
        name = f"{type(item).__module__}:{type(item).__name__}"
        return {"class": name, "fields": [[key, plain(part)] for key, part in parts.items()]}

    return json.dumps(plain(value)).encode(), bytes(arrays)


def decode(structure: bytes, arrays: bytes) -> Any:
    import numpy as np

    def rebuilt(item: dict[str, Any]) -> Any:
        if "array" in item:
            dtype, shape, start = item["array"]
            return np.frombuffer(arrays, dtype, prod(shape), start).reshape(shape).copy()
        if "class" in item:
            return _own_class(item["class"])(**dict(item["fields"]))
        if "bytes" in item:
            return bytes.fromhex(item["bytes"])
        return tuple(item["tuple"]) if "tuple" in item else dict(item["dict"])

    return json.loads(structure, object_hook=rebuilt)


@cache
def _own_class(name: str) -> type:
    module, _, attribute = name.partition(":")
    if module.startswith("crnscape.") and "__main__" not in module:
        found = getattr(import_module(module), attribute)
        record = is_dataclass(found) or isinstance(found, type) and issubclass(found, Enum | tuple)
        if record and found.__module__ == module:
            return found
    raise ValueError(f"{name} is not a kind of result")
