"""From config files, flags, keywords and tables of scenarios, as people write them, to one checked config.

YAML's own guesses at types are not used: they read the species `NO` as false, `1e-3` as text, and the range `1:5:9`
as a number in base 60. Every scalar stays text until the schema says what it should be.
"""

import csv
import io
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from difflib import get_close_matches
from fractions import Fraction
from functools import cache
from math import isclose, isfinite
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unicodedata import normalize

import yaml
from jsonschema import Draft202012Validator

from crnscape.errors import InputError
from crnscape.model import spelling
from crnscape.pipeline.config import LABEL, MOST_VALUES, REMARKS, SWITCHES, Config
from crnscape.pipeline.draws import ALL, with_all_named
from crnscape.readers.decode import read_text
from crnscape.readers.load import locate
from crnscape.resources import shipped

_TYPOGRAPHY = str.maketrans("−–‐‑“”„‘’", '----"""\'\'')
_DECIMAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"([+-]?{_DECIMAL})(?:\s*/\s*({_DECIMAL}))?")
_FORMS = "START:STOP:COUNT, START:STOP:COUNT:log or V1,V2,..."
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sums?)[ :]*|[Σ∑]", re.IGNORECASE)
_MEAN = re.compile(r"(mean|average|avg\.?)[ :]*", re.IGNORECASE)
# Also what `number` refuses, such as 0,5 or 5 nM: those must be refused, and not be carried along as text.
_LIKE_A_NUMBER = re.compile(r"[-+−–]?[0-9.,]*[0-9]([eE/][-+−]?[0-9]+)?\s*[^0-9\s]{0,6}")
_ROUNDING = 0.01  # relative; a spreadsheet saves a total as it shows it
_MOST_SPREAD = 3.0  # in ln k: nine in ten draws then span a factor of 20,000
_DEEPEST = 8  # a config is three levels deep
# The classes that hold the defaults of the extras. They are slow to import.
_OPTIONS = {
    "landscape": "crnscape.network.landscape:LandscapeOptions",
    "simulate": "crnscape.stochastic.options:SimulationOptions",
    "finite_size": "crnscape.stochastic.options:FiniteSizeOptions",
}
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WORDS = {
    "object": "a mapping, of lines such as `name: value`",
    "array": "a list",
    "string": "text",
    "number": "a number",
    "integer": "a whole number",
    "boolean": "true or false",
}
_BOUNDS = {"minimum": "at least", "maximum": "at most", "exclusiveMinimum": "above", "exclusiveMaximum": "below"}

Row = tuple[int, dict[str, str]]  # its line, and its filled cells by column
Place = tuple[str | int, ...]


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


def resolve(layers: Sequence[Document], find_model: Callable[[str], Path] | None = None) -> Config:
    """A later layer wins: name by name within a mapping, and as a whole for a list.

    The model must be a file that exists or a bundled one, unless `find_model` knows better.
    """
    settings: dict[str, Any] = {}
    for layer in layers:
        given = expanded(layer)
        if both := [name for name in given.get("set", ()) if name in given.get("sweep", ())]:
            raise layer.error(("set", both[0]), "this parameter is both set and swept. Keep one of the two")
        for key, other in (("set", "sweep"), ("sweep", "set")):
            for name in given.get(key, ()):
                settings.get(other, {}).pop(name, None)
        for key, value in given.items():
            settings[key] = (settings.get(key) or {}) | value if isinstance(value, dict) else value
    if not settings.get("model"):
        raise InputError("no model is given. Name a file or a bundled model, or set `model` in the config")
    for kind in SWITCHES:
        if isinstance(settings.get(kind), dict):  # with its defaults spelt out
            settings[kind] = asdict(resolve_name(_OPTIONS[kind])(**settings[kind]))
            settings[kind].pop("seed", None)  # a run has one seed for everything
    model = find_model(settings["model"]) if find_model else locate(settings["model"]).absolute()
    config = Config.from_settings(settings | {"model": str(model)})
    if "draws" in settings and settings["draws"] != Config.draws and not config.vary:
        raise InputError("draws: these are of uncertain constants. Add --vary, as in --vary all=20%")
    if ALL in config.vary:
        config = with_all_named(config, config.read(config.set))
    config.check_sweep()
    if config.finite_size and not (config.volume or config.cell_volume):
        raise InputError("--finite-size answers at a given size: add --volume or --cell-volume")
    if config.escape.afgd.points > config.escape.afgd.max_points:
        raise InputError("afgd.points must not be above afgd.max_points")
    return config


def expanded(layer: Document) -> dict[str, Any]:
    """One layer's settings, with its ranges written out and its files found."""

    def located(name: str) -> Path:
        path = Path(name).expanduser()
        return layer.file.parent / path if layer.file and (layer.file.parent / path).is_file() else path

    settings = checked(layer)
    for name, given in settings.get("sweep", {}).items():
        try:
            if layer.file and isinstance(given, str) and re.fullmatch(r"[0-9]+,[0-9]+", given):
                raise InputError(f"'{given}' may have a decimal comma. Write a decimal point, or a list in brackets")
            settings["sweep"][name] = values_of(given)
        except InputError as error:
            raise layer.error(("sweep", name), error.cause) from None
    for key, read in ("vary", _spread), ("range", _limits):
        for name, given in settings.get(key, {}).items():
            try:
                settings[key][name] = read(given)
            except InputError as error:
                raise layer.error((key, name), error.cause) from None
    for holder in settings, settings.get("landscape"):
        if isinstance(holder, dict) and "axes" in holder:
            holder["axes"] = [normalize("NFC", name.strip()) for text in holder["axes"] for name in text.split(",")]
    if "model" in settings:
        settings["model"] = settings["model"] and str(located(settings["model"]))
    if isinstance(settings.get("scenarios"), str):
        settings["notes"] = []
        settings["scenarios"] = read_scenarios(located(settings["scenarios"]), settings["notes"])
    _check_units(layer, settings)
    settings |= {key: {} for key in SWITCHES if settings.get(key) is True}
    if "times" in settings:
        try:
            settings["times"] = _times(settings["times"])
        except InputError as error:
            raise layer.error(("times",), error.cause) from None
    if isinstance(settings.get("state"), str | list):
        settings["state"] = _named_conditions(layer, settings["state"])
    for key in ("volume", "cell_volume", "hold", "reach"):
        if key in settings:
            settings[key] = list(dict.fromkeys(settings[key]))
    return settings


def _spread(given: str) -> float:
    """The standard deviation of ln k, from text such as "20%" or "0.2"."""
    text, is_percent = re.subn(r"\s*[%％]$", "", re.sub(r"^(±|\+/?-)\s*", "", given.strip()))
    spread = number(text) / (100 if is_percent else 1)
    if not 0 < spread <= _MOST_SPREAD:
        hint = f". Did you mean {text}%?" if spread > 0 and not is_percent else ""
        raise InputError(f"the standard deviation of ln k must be above 0 and at most {_MOST_SPREAD:g}{hint}")
    return spread


def _limits(given: str | list[float]) -> list[float]:
    limits = list(map(number, given.split(":") if isinstance(given, str) else given))
    if len(limits) != 2 or not 0 <= limits[0] < limits[1]:
        raise InputError("write LOW:HIGH, two amounts from 0 up with the lower first, as in 0:100")
    return limits


def _times(given: str | list[float]) -> int | list[float]:
    """A whole number by itself says how many."""
    return int(given) if isinstance(given, str) and re.fullmatch("[0-9]{1,9}", given) else sorted(values_of(given))


def _named_conditions(layer: Document, given: str | list[str]) -> dict[str, str]:
    """From texts such as "on: Y > 100", as the flag takes them."""
    found = {}
    for text in [given] if isinstance(given, str) else given:
        name, colon, condition = (part.strip() for part in text.partition(":"))
        if not colon:
            raise layer.error(("state",), f"write a name, a colon and a condition, as in 'on: Y > 100', not '{text}'")
        if name in found:
            raise layer.error(("state",), f"'{name}' is named twice. Join its conditions with `and` or `or`")
        found[normalize("NFC", name)] = condition
    return found


def _check_units(layer: Document, settings: dict[str, Any]) -> None:
    """Here, where the message can name the line."""
    cells = [text for text in settings.get("cell_volume", ()) if text.strip().lower() != "declared"]
    spelt = [("cell_volume", spelling.litres, text) for text in cells]
    spelt += [(key, getattr(spelling, key), settings.get(key)) for key in ("concentration_unit", "time_unit")]
    for key, read, text in spelt:
        try:
            if text is not None:
                read(text)
        except InputError as error:
            raise layer.error((key,), error.cause) from None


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
        hint = ". The indentation mixes tabs and spaces" if "\n\t" in written and "\n " in written else ""
        raise InputError(f"not valid YAML: {error.problem}{hint}", path, mark.line + 1 if mark else None) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError("not valid YAML: it has control characters, or is nested too deeply", path) from None
    return Document({} if root is None else plain(root, ()), path, lines)


@cache
def schema() -> dict[str, Any]:
    return yaml.safe_load(shipped("workflow/schemas/config.schema.yaml").read_text(encoding="utf-8"))


def checked(document: Document) -> dict[str, Any]:
    """The settings, under their standard keys and with their proper types. A key left empty is left out."""
    settings = _typed(document.data, schema(), (), document)
    for error in Draft202012Validator(schema()).iter_errors(settings):
        cause = error.message
        if error.validator in _BOUNDS:
            cause = f"must be {_BOUNDS[str(error.validator)]} {error.validator_value}, not {error.instance:g}"
        elif error.validator == "enum":
            cause = f"'{error.instance}' is not one of {', '.join(error.validator_value)}"
        raise document.error(tuple(error.absolute_path), cause)
    return settings


def _typed(value: Any, rule: dict[str, Any], place: Place, document: Document) -> Any:
    types = rule["type"] if isinstance(rule["type"], list) else [rule["type"]]
    if isinstance(value, Mapping):
        if "object" in types:
            return _mapping(dict(value), rule, place, document)
    elif isinstance(value, list | tuple):
        if "array" in types:
            return [_typed(item, rule["items"], (*place, index), document) for index, item in enumerate(value)]
    elif types == ["array"]:
        return [_typed(value, rule["items"], place, document)]
    elif "boolean" in types and str(value).lower() in _BOOLEANS:
        return _BOOLEANS[str(value).lower()]
    elif "string" in types and value is not None:
        return str(value).strip().lower() if "enum" in rule else str(value)
    elif "number" in types or "integer" in types:
        try:
            found = number(value)
        except InputError as error:
            raise document.error(place, error.cause) from None
        if "number" in types or found.is_integer():
            return found if "number" in types else int(found)
    got = f", not '{value}'" if isinstance(value, str | int | float) else ""
    raise document.error(place, f"expected {' or '.join(_WORDS[name] for name in types)}{got}")


def _mapping(given: dict[str, Any], rule: dict[str, Any], place: Place, document: Document) -> dict[str, Any]:
    if "properties" not in rule:  # the keys are the model's names
        special, other = rule.get("patternProperties", {}), rule["additionalProperties"]
        return {
            normalize("NFC", str(key)): _typed(value, special.get(f"^{key}$", other), (*place, str(key)), document)
            for key, value in given.items()
        }
    known, found = rule["properties"], {}
    for written, value in given.items():
        here, key = (*place, str(written)), str(written).replace("-", "_")
        # A key may be spelt as its flag is: `no-refine: true` for `refine: false`.
        negated = key.startswith("no_") and known.get(key[3:], {}).get("type") == "boolean"
        key = key[3:] if negated else key
        if key not in known:
            raise document.error(here, f"unknown key. {_suggestion(key, known)}")
        if key in found:
            raise document.error(here, f"'{key}' is already set, under another spelling")
        if value is not None:
            typed = _typed(value, known[key], here, document)
            found[key] = not typed if negated else typed
    return found


def _suggestion(key: str, known: dict[str, Any]) -> str:
    nested = {
        inner: f"'{inner}' under '{name}'" for name, rule in known.items() for inner in rule.get("properties", ())
    }
    names = nested | {name: f"'{name}'" for name in known}
    names |= {f"no_{name}": f"'no_{name}'" for name, rule in known.items() if rule["type"] == "boolean"}
    if nearest := get_close_matches(key.lower(), names, n=1):
        return f"Did you mean {names[nearest[0]]}?"
    return f"The keys here are {', '.join(known)}." + (" Parameters go under 'set'." if "set" in known else "")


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


def values_of(given: str | list[float] | dict[str, Any]) -> list[float]:
    """The distinct values of one swept parameter, in the order given."""
    if isinstance(given, dict):
        values = _range(**given)
    elif isinstance(given, list):
        values = given
    elif ":" in given:
        parts = [part.strip() for part in given.split(":")]
        if len(parts) < 3 or parts[3:] not in ([], ["log"]):
            raise InputError(f"'{given}' is not one of the forms {_FORMS}")
        values = _range(number(parts[0]), number(parts[1]), number(parts[2]), log=len(parts) > 3)
    else:
        values = [number(part) for part in given.split(",")]
        repeats = len(set(values)) < len(values)
        if re.search(r"[0-9],0[0-9]", given) or repeats and re.fullmatch(r"[0-9, ]+", given):
            raise InputError(
                f"'{given}' seems to have decimal commas: write decimal points, with commas between values"
            )
    if not values:
        raise InputError(f"no values are given. Write {_FORMS}")
    return list(dict.fromkeys(values))


def _range(start: float, stop: float, count: float, log: bool = False) -> list[float]:
    """Values are rounded as decimals, so that a range which is extended or refined meets its old values exactly."""
    if count != int(count) or not 1 + (start != stop) <= count <= MOST_VALUES:
        raise InputError(f"COUNT is the number of values, from 2 to {MOST_VALUES:,}, and cannot be {count:g}")
    shares = [Fraction(index, max(int(count) - 1, 1)) for index in range(int(count))]
    if not log:
        first, last = Fraction(repr(start)), Fraction(repr(stop))
        return [float(first + share * (last - first)) for share in shares]
    if min(start, stop) <= 0:
        raise InputError("a log range must start and stop above zero")
    return [start, *(float(f"{start ** (1 - share) * stop**share:.13g}") for share in shares[1:-1]), stop]


def read_scenarios(path: Path, notes: list[str] | None = None) -> list[dict[str, Any]]:
    """A table with a column for each parameter, and perhaps one of names. An empty cell keeps the model's value.

    Columns of text go under `REMARKS`. A row of totals is left out, and a sentence in `notes` says so.
    """
    header_line, header, rows = _table(path)
    kept: list[Row] = []
    for line, cells in rows:
        if not _is_summary(path, (line, cells), kept):
            kept.append((line, cells))
        elif notes is not None:
            notes.append(f"Line {line} of {path.name} sums up the rows above it, and was not run as a scenario.")
    texts = [name for name in header if name != LABEL and _is_text([row[name] for _, row in kept if name in row])]
    if REMARKS in header and REMARKS not in texts:  # that key holds the text, whatever it looks like
        texts.append(REMARKS)
    for name in header:
        if _LIKE_A_NUMBER.fullmatch(name) or " " in name and name not in texts and any(name in row for _, row in kept):
            cause = f"the first row must name the parameters, and '{name}' is not a name. Start a title with #"
            raise InputError(cause, path, header_line)
    if not kept or not set(header) - {LABEL, *texts}:
        raise InputError("a table of scenarios needs a header of parameter names, and a row for each scenario", path)
    return [_scenario(path, row, texts) for row in kept]


def _scenario(path: Path, row: Row, texts: list[str]) -> dict[str, Any]:
    line, cells = row
    scenario: dict[str, Any] = {}
    for name, cell in cells.items():
        try:
            if name not in texts:
                scenario[name] = cell if name == LABEL else number(cell)
        except InputError as error:
            raise InputError(f"column {name}: {error.cause}", path, line) from None
    remarks = {name: cells[name] for name in texts if name in cells}
    return scenario | ({REMARKS: remarks} if remarks else {})


def _is_text(cells: list[str]) -> bool:
    return 2 * sum(bool(_LIKE_A_NUMBER.fullmatch(cell)) for cell in cells) < len(cells)


def _is_summary(path: Path, row: Row, above: list[Row]) -> bool:
    """Whether the row holds the totals or the means of those above. Its name alone does not settle that."""
    line, cells = row
    title = cells.get(LABEL) or next(iter(cells.values()))
    is_total, is_mean = _TOTAL.fullmatch(title), _MEAN.fullmatch(title)
    is_unnamed = LABEL not in cells and len(above) > 1 and LABEL in above[0][1] and LABEL in above[-1][1]
    if not (is_total or is_mean or is_unnamed):
        return False
    matches = []
    for name, cell in cells.items():
        with suppress(InputError):  # text has no sum
            column = [number(other[name]) for _, other in above if name in other]
            wanted = sum(column) / (max(len(column), 1) if is_mean else 1)
            matches.append(isclose(number(cell), wanted, rel_tol=_ROUNDING))
    if not is_total:
        return len(above) > 1 and bool(matches) and all(matches)
    if matches and not any(matches) and LABEL in cells:
        cause = f"'{title}' is no sum of the rows above. Delete the row, or rename it if it is a scenario"
        raise InputError(cause, path, line)
    return True


def _table(path: Path) -> tuple[int, list[str], list[Row]]:
    """The header's line, its names, and the rows below it."""
    (header_line, header), *rows = _rows(path) or [(1, [LABEL])]
    header = [LABEL if name.lower() in (LABEL, "name") else " ".join(name.split()) for name in header]
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"the column '{twice[0]}' is there twice", path, header_line)
    width = max(index for index, name in enumerate(header) if name) + 1
    if (
        rows
        and not any(map(_LIKE_A_NUMBER.fullmatch, rows[0][1]))
        and sum(map(bool, rows[0][1])) > sum(map(bool, header))
    ):
        raise InputError("the header must be the first row, and only one. Start a title with #", path, header_line)
    for line, cells in rows:
        if len(cells) < width or any(cell for index, cell in enumerate(cells) if index >= width or not header[index]):
            cause = "this row does not match the header. Is a name or a cell missing, or is there a decimal comma?"
            raise InputError(cause, path, line)
    filled = [(line, {name: cell for name, cell in zip(header, cells, strict=False) if cell}) for line, cells in rows]
    return header_line, list(filter(None, header)), filled


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    """The rows that hold something, with their line numbers."""
    # Only lines above the header are comments: below it, "#1" is a scenario's name.
    text = re.sub(r"\A(\s*#.*)+", lambda comments: "\n" * comments[0].count("\n"), read_text(path))
    declared = re.match(r"sep=(.)$", text, re.MULTILINE)  # as Excel writes it
    text = text[declared.end() :] if declared else text
    header = next((line for line in text.split("\n") if line.strip()), "")
    delimiter = declared[1] if declared else max(",;\t|", key=header.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"not a CSV table: {error}", path, reader.line_num) from None
    return [(line, cells) for line, cells in rows if any(cells)]
