"""Holding settings against the schema, with messages that name the key, the line and the remedy."""

from difflib import get_close_matches
from functools import cache
from typing import Any
from unicodedata import normalize

import yaml
from jsonschema import Draft202012Validator

from crnscape.errors import InputError
from crnscape.resources import shipped
from crnscape.run.settings.text import Document, Place, number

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
    if isinstance(value, dict):
        if "object" in types:
            return _mapping(value, rule, place, document)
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
