"""Numbers and YAML as people type them.

YAML's own guesses at types are not used: they read the species `NO` as false, `1e-3` as text, and the range `1:5:9`
as a number in base 60. Every scalar stays text until the schema says what it should be.
"""

import re
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import Any

import yaml

from crnscape.errors import InputError
from crnscape.readers.decode import read_text

_DECIMAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"([+-]?{_DECIMAL})(?:\s*/\s*({_DECIMAL}))?")
_TYPOGRAPHY = str.maketrans("−–‐‑“”„‘’", '----"""\'\'')
_DEEPEST = 8  # a config is three levels deep

Place = tuple[str | int, ...]


def number(value: Any) -> float:
    """A finite number, from a decimal or a fraction."""
    text = str(value).strip().translate(_TYPOGRAPHY)
    if match := _NUMBER.fullmatch(text):
        divisor = float(match[2] or 1)
        if divisor and isfinite(found := float(match[1]) / divisor):
            return found
    if re.fullmatch(r"[+-]?[0-9.]*,[0-9.,]+(?:[eE][+-]?[0-9]+)?", text):
        raise InputError(f"'{text}' has a comma: write a decimal point, not a decimal comma, and no separators")
    raise InputError(f"'{text}' is not a finite number" if text and value is not None else "a number is missing")


@dataclass(frozen=True)
class Document:
    """Settings, and where each was written."""

    data: Any
    file: Path | None = None
    lines: dict[Place, int] = field(default_factory=dict)

    def error(self, place: Place, cause: str) -> InputError:
        name = ".".join(key for key in place if isinstance(key, str))
        line = next((self.lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in self.lines), None)
        return InputError(f"{name}: {cause}" if name else cause, self.file, line)


def read_yaml(path: Path) -> Document:
    # YAML forbids tabs in indentation, and does not know a word processor's quotes.
    written = read_text(path)
    text = written.expandtabs(4)
    text = re.sub(r"(?<![^\s\[{,])[“„‘]([^\n“”‘’]*)[”“’]", lambda quoted: quoted[0].translate(_TYPOGRAPHY), text)
    text = re.sub(r"(?m)^( *)[−–](?= )", r"\1-", text)
    lines: dict[Place, int] = {}

    def plain(node: yaml.Node, place: Place) -> Any:
        line = node.start_mark.line + 1
        lines.setdefault(place, line)
        if len(place) > _DEEPEST or len(lines) > 2_000_000:
            raise InputError("this is nested too deeply, or too long, to be a config", path, line)
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, (*place, index)) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.ScalarNode):
            return None if node.style is None and node.value in ("", "~", "null") else node.value
        found = {}
        for key, item in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise InputError("a key must be a name", path, line)
            if key.value in found:
                raise InputError(f"'{key.value}' is given twice, first on line {lines[*place, key.value]}", path, line)
            lines[*place, key.value] = line
            found[key.value] = plain(item, (*place, key.value))
        return found

    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        hint = ". The indentation mixes tabs and spaces" * ("\n\t" in written and "\n " in written)
        raise InputError(f"not valid YAML: {error.problem}{hint}", path, mark.line + 1 if mark else None) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError("not valid YAML: it has control characters, or is nested too deeply", path) from None
    return Document({} if root is None else plain(root, ()), path, lines)
