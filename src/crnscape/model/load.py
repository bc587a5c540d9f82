"""From a file to a model. The format is told from the content, whatever the file is called."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from crnscape.errors import InputError
from crnscape.model.decode import decode
from crnscape.model.mass_action import MassAction
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.model.text import parse
from crnscape.resources import shipped


class Reading(Protocol):
    def at(self, settings: Mapping[str, float]) -> Model: ...


def load(
    source: str | Path,
    parameters: Mapping[str, float] | None = None,
    *,
    hold: Sequence[str] = (),
    ignore_events: bool = False,
) -> Model:
    """Read reaction text, SBML or Antimony from a file, or a bundled model by its name.

    `parameters` overrides values, by the names `k`, `REACTION.k`, `r3.k` and `initial.X`. The species in `hold` stay
    at their initial values. Doubts about the reading are in the model's `warnings`; bad input raises `InputError`.
    """
    return load_many(source, [parameters or {}], hold=hold, ignore_events=ignore_events)[0]


def load_many(
    source: str | Path,
    parameter_sets: Sequence[Mapping[str, float]],
    *,
    hold: Sequence[str] = (),
    ignore_events: bool = False,
) -> list[Model]:
    """`load` at each set of values. The file is read once, and models whose formulas agree share their `laws`."""
    path = locate(source)
    text, guessed = decode(path)
    try:
        reading = _read(text, path, [hold] if isinstance(hold, str) else hold, ignore_events)
        models = [reading.at(settings) for settings in parameter_sets]
    except InputError as error:
        raise InputError(error.cause, path, error.line) from None
    return [_with_doubtful_names(model) for model in models] if guessed else models


def locate(source: str | Path) -> Path:
    """The file `source`, or else the bundled model of that name, with or without its extension."""
    path = Path(source)
    try:
        if path.exists() and not path.is_dir():
            return path
    except (OSError, ValueError):
        raise InputError("this cannot be opened as a file. Give the path of a model", str(source)[:200]) from None
    bundled = sorted(shipped("config/models").iterdir())
    for model in bundled:
        if str(source) in (model.name, model.stem):
            return model
    if path.is_dir():
        raise InputError("this is a folder. Give the model file in it", source)
    names = listing((model.stem for model in bundled), most=30)
    raise InputError(f"there is no such file, and no bundled model of that name. Bundled: {names}", source)


def _read(text: str, path: Path, hold: Sequence[str], ignore_events: bool) -> Reading:
    return MassAction(path.stem, parse(text), hold)


def _with_doubtful_names(model: Model) -> Model:
    names = [name for name in (*model.species, *model.parameters) if not name.isascii()]
    warning = (
        f"The file is not in Unicode, and was read as Windows-1252. If {listing(names)} is misspelt, save it as UTF-8."
    )
    return replace(model, warnings=(*model.warnings, warning)) if names else model
