"""Intermediate results, each filed under a digest of all that it depends on, so that none is computed twice.

A file is a NumPy archive of two arrays: JSON text for the structure, and the bytes of every array in it. Nothing is
pickled, and the archive's CRC reveals damage.
"""

import json
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from importlib import import_module
from math import prod
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from crnscape.run.files import atomic


@dataclass(frozen=True)
class Store:
    root: Path

    def path(self, kind: str, key: str) -> Path:
        return self.root / kind / f"{key}.npz"

    def holds(self, kind: str, key: str) -> bool:
        """Whether the result is there and undamaged."""
        try:
            with ZipFile(self.path(kind, key)) as archive:
                return archive.namelist() == ["structure.npy", "arrays.npy"] and archive.testzip() is None
        except (OSError, BadZipFile, EOFError, NotImplementedError, RuntimeError, ValueError):
            return False

    def put(self, kind: str, key: str, value: Any) -> None:
        structure, arrays = encode(value)
        with atomic(self.path(kind, key)) as draft:
            np.savez(draft, structure=np.frombuffer(structure, np.uint8), arrays=np.frombuffer(arrays, np.uint8))

    def get(self, kind: str, key: str) -> Any:
        with np.load(self.path(kind, key), allow_pickle=False) as archive:
            return decode(archive["structure"].tobytes(), archive["arrays"].tobytes())


def encode(value: Any) -> tuple[bytes, bytes]:
    """Numbers, text, arrays, containers, and this package's dataclasses and enums, as JSON and raw bytes."""
    arrays = bytearray()

    def plain(item: Any) -> Any:
        name = f"{type(item).__module__}:{type(item).__name__}"
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            start = len(arrays)
            arrays.extend(item.tobytes())
            return {"array": item.dtype.str, "shape": item.shape, "start": start}
        if isinstance(item, Enum):
            return {"class": name, "fields": {"value": item.value}}
        if is_dataclass(item):
            return {"class": name, "fields": {f.name: plain(getattr(item, f.name)) for f in fields(item) if f.init}}
        if isinstance(item, tuple) and hasattr(item, "_asdict"):
            return {"class": name, "fields": {key: plain(part) for key, part in item._asdict().items()}}
        if isinstance(item, tuple):
            return {"tuple": [plain(part) for part in item]}
        if isinstance(item, dict):
            return {"dict": [[plain(key), plain(part)] for key, part in item.items()]}
        if isinstance(item, list):
            return [plain(part) for part in item]
        return item.item() if isinstance(item, np.generic) else item

    return json.dumps(plain(value)).encode(), bytes(arrays)


def decode(structure: bytes, arrays: bytes) -> Any:
    def rebuilt(item: dict[str, Any]) -> Any:
        if "array" in item:
            flat = np.frombuffer(arrays, np.dtype(item["array"]), prod(item["shape"]), item["start"])
            return flat.reshape(item["shape"]).copy()
        if "class" in item:
            return _own_class(item["class"])(**{name: walk(part) for name, part in item["fields"].items()})
        if "tuple" in item:
            return tuple(walk(item["tuple"]))
        return {walk(key): walk(part) for key, part in item["dict"]}

    def walk(item: Any) -> Any:
        if isinstance(item, list):
            return [walk(part) for part in item]
        return rebuilt(item) if isinstance(item, dict) else item

    return walk(json.loads(structure))


def _own_class(name: str) -> type:
    module, _, attribute = name.partition(":")
    if module.startswith("crnscape.") and "__main__" not in module:
        found = getattr(import_module(module), attribute)
        record = is_dataclass(found) or isinstance(found, type) and issubclass(found, Enum | tuple)
        if record and found.__module__ == module:
            return found
    raise ValueError(f"{name} is not a kind of result")
