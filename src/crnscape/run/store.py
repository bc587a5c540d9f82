"""Intermediate results, each filed under a digest of all that it depends on, so that none is computed twice.

A file has three parts, with a newline between them: a CRC that reveals damage, JSON for the structure, and the bytes of
every array in it. Nothing is pickled.
"""

import json
import os
import time
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, cast
from zlib import crc32

from crnscape.files import atomic

_SEAL_LENGTH = 9  # the CRC in hexadecimal, and its newline
_PLAIN = frozenset((type(None), bool, int, float, str))
_dumps = json.JSONEncoder(check_circular=False, separators=(",", ":")).encode


@dataclass(frozen=True)
class Store:
    root: Path
    patience: float = 0.0  # seconds for which a file from another machine may take to appear

    def path(self, kind: str, key: str) -> Path:
        return self.root / f"{kind}/{key}"

    def holds(self, kind: str, key: str) -> bool:
        """Whether the result is there and undamaged."""
        try:
            return is_whole(self.path(kind, key).read_bytes())
        except OSError:
            return False

    def put(self, kind: str, key: str, value: Any) -> None:
        with atomic(self.path(kind, key)) as draft:
            draft.write_bytes(encode(value))

    def get(self, kind: str, key: str) -> Any:
        self.wait_for(path := self.path(kind, key))
        return decode(path.read_bytes())

    def wait_for(self, *paths: Path) -> None:
        """Until one of these files is there. Snakemake's `--latency-wait` covers only the outputs that rules name."""
        end = time.monotonic() + self.patience
        while time.monotonic() < end and not any(map(os.path.exists, paths)):
            time.sleep(0.25)
            for folder in filter(Path.is_dir, (path.parent for path in paths)):
                next(folder.iterdir(), None)  # makes NFS look again


def encode(value: Any) -> bytes:
    """Numbers, text, bytes, arrays, containers, and this package's dataclasses and enums, as a file holds them."""
    import numpy as np  # the jobs that only plan do without it

    arrays = bytearray()

    def plain(item: Any) -> Any:
        if (kind := type(item)) in _PLAIN:
            return item
        if isinstance(item, np.ndarray):
            if item.dtype.hasobject:
                return {"objects": each(item)}
            start = len(arrays)
            arrays.extend(item.tobytes())
            return {"array": [item.dtype.str, item.shape, start]}
        if kind is tuple:
            return {"tuple": each(item)}
        if isinstance(item, list):
            return each(item)
        if isinstance(item, np.generic):
            return plain(item.item())
        if isinstance(item, bytes):
            return {"bytes": item.hex()}
        if isinstance(item, dict):
            return {"dict": [each(item), each(item.values())]}
        name, parts = _described(cast(Hashable, kind))
        return {"class": name, "fields": [parts, each([getattr(item, part) for part in parts])]}

    def each(items: Iterable[Any]) -> list[Any]:
        return [item if type(item) in _PLAIN else plain(item) for item in items]

    body = _dumps(plain(value)).encode() + b"\n" + arrays
    return _seal(body) + body


@cache
def _described(kind: Any) -> tuple[str, Sequence[str]]:
    """The name of a class, and those of the arguments that make one."""
    parts = ["value"] if issubclass(kind, Enum) else getattr(kind, "_fields", None) or [f.name for f in fields(kind)]
    return f"{kind.__module__}:{kind.__name__}", parts


def is_whole(data: bytes) -> bool:
    return len(data) > _SEAL_LENGTH and data.startswith(_seal(memoryview(data)[_SEAL_LENGTH:]))


def _seal(body: bytes | memoryview) -> bytes:
    return b"%08x\n" % crc32(body)


def decode(data: bytes) -> Any:
    import numpy as np

    if not is_whole(data):
        raise ValueError("a stored result is damaged. The next run computes it again")
    end = data.index(b"\n", _SEAL_LENGTH)
    structure, arrays = data[_SEAL_LENGTH:end], memoryview(data)[end + 1 :]

    def rebuilt(item: dict[str, Any]) -> Any:
        if "array" in item:
            dtype, shape, start = item["array"]
            return np.ndarray(shape, dtype, arrays, start).copy()
        if "class" in item:
            return _own_class(item["class"])(**dict(zip(*item["fields"], strict=True)))
        if "objects" in item:
            return np.fromiter(item["objects"], object)
        if "bytes" in item:
            return bytes.fromhex(item["bytes"])
        return tuple(item["tuple"]) if "tuple" in item else dict(zip(*item["dict"], strict=True))

    return json.loads(structure.decode(), object_hook=rebuilt)


@cache
def _own_class(name: str) -> type:
    module, _, attribute = name.partition(":")
    if module.startswith("crnscape.") and "__main__" not in module:
        found = getattr(import_module(module), attribute)
        record = is_dataclass(found) or isinstance(found, type) and issubclass(found, Enum | tuple)
        if record and found.__module__ == module:
            return found
    raise ValueError(f"{name} is not a kind of result")
