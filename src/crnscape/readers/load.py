"""From a file to a model. The format is told from the content, whatever the file is called."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from crnscape.errors import CrnscapeWarning, InputError
from crnscape.model.model import Builder, Model
from crnscape.model.names import listing
from crnscape.readers import limits
from crnscape.readers.decode import decode, plain_dashes
from crnscape.readers.sbml.antimony_text import REMARKS
from crnscape.readers.text.mass_action import MassAction
from crnscape.readers.text.syntax import parse
from crnscape.resources import shipped

_TEXT_ARROW = re.compile(r"[^-;:=>]*-[- \t]*[\w.][^;:=>]*>")
_ANTIMONY_WORDS = re.compile(
    r"^[ \t]*(?:model|module|function|species|compartment|import)[ \t]+[\w*$\"]|:=|=>|'[ \t]*=|^[ \t]*\w+[ \t]*:.*>",
    re.M,
)


def load(
    source: str | Path,
    parameters: Mapping[str, float] | None = None,
    *,
    hold: Sequence[str] = (),
    ignore_events: bool = False,
) -> Model:
    """Read reaction text, SBML or Antimony from a file, or a bundled model by its name.

    `parameters` overrides values, by the names `k`, `REACTION.k`, `r3.k` and `initial.X`. The species in `hold` stay
    at their initial values. Bad input raises `InputError`. Each doubt about the reading is a `CrnscapeWarning`, and
    is kept in the model's `warnings`.
    """
    model = loader(source, hold=hold, ignore_events=ignore_events)(parameters or {})
    for doubt in model.warnings:
        warnings.warn(doubt, CrnscapeWarning, stacklevel=2)
    return model


def load_many(
    source: str | Path,
    parameter_sets: Sequence[Mapping[str, float]],
    *,
    hold: Sequence[str] = (),
    ignore_events: bool = False,
) -> list[Model]:
    """The model at each set of values."""
    return list(map(loader(source, hold=hold, ignore_events=ignore_events), parameter_sets))


def loader(source: str | Path, *, hold: Sequence[str] = (), ignore_events: bool = False) -> Builder:
    """`load` as a function of the values, which leaves it to the caller to show the models' `warnings`.

    The file is read once, and models whose formulas agree share their `laws`.
    """
    path = locate(source)
    text, guessed = decode(path)
    with _naming(path):
        build = _read(text, path, [hold] if isinstance(hold, str) else hold, ignore_events)

    def at(parameters: Mapping[str, float]) -> Model:
        with _naming(path):
            model = build(parameters)
        return _with_doubtful_names(model) if guessed else model

    return at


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


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, path, error.line) from None


def _read(text: str, path: Path, hold: Sequence[str], ignore_events: bool) -> Builder:
    if not text.strip():
        raise InputError("the file is empty")
    kind = _format(text, path)
    if kind == "text":
        return MassAction(path.stem, parse(text), hold).at
    # sympy and libsbml take a second to import, which reaction text need not wait for.
    from crnscape.readers.laws.rate_laws import from_antimony, from_sbml

    return (from_sbml if kind == "sbml" else from_antimony)(path.stem, text, hold, ignore_events)


def _format(text: str, path: Path) -> str:
    if text.lstrip().startswith("<"):
        return "sbml"
    if len(text) > limits.TEXT_CHARACTERS:
        raise InputError(
            f"the file has more than {limits.TEXT_CHARACTERS:,} characters, the limit for reaction text and Antimony. "
            "Check that it is the right file, or cut the model down"
        )
    code = plain_dashes(REMARKS.sub(" ", text))
    # The arrows tell the two apart: one has a constant inside, the other is followed by a semicolon and a law.
    lines = [line for line in code.split("\n") if ">" in line]
    antimony = sum(bool(re.search("[-=]>", line)) and ";" in line.partition(">")[2].rstrip("; \t") for line in lines)
    arrows = sum(bool(_TEXT_ARROW.match(line)) for line in lines)
    if antimony != arrows:
        return "antimony" if antimony > arrows else "text"
    by_words = "antimony" if _ANTIMONY_WORDS.search(code) else "text"
    return {".ant": "antimony", ".crn": "text"}.get(path.suffix.lower(), by_words) if code.strip() else "text"


def _with_doubtful_names(model: Model) -> Model:
    names = [name for name in (*model.species, *model.parameters) if not name.isascii()]
    warning = (
        f"The file is not clean Unicode, so its encoding is a guess. If {listing(names)} is misspelt, save it as UTF-8."
    )
    return replace(model, warnings=(*model.warnings, warning)) if names else model
