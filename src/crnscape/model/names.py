"""The names that `--set` and `--hold` take, and what to say about one that is not in the model."""

import difflib
import math
import unicodedata
from collections.abc import Collection, Iterable, Mapping

from crnscape.errors import InputError

INITIAL = "initial."
FROZEN = "the inputs are frozen at the time set, though in the model they go on changing"  # an assumption


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def quoted(text: str) -> str:
    """A piece of the user's text, short enough for a message."""
    text = " ".join(text.split())
    return repr(text if len(text) <= 60 else text[:57] + "...")


def suggestion(name: str, known: Collection[str], labels: Mapping[str, str] | None = None) -> str:
    """A sentence that offers the nearest known names, or else lists them. `labels` leads from other names to those."""
    if labels and name in labels:
        return f"Did you mean {labels[name]}, which has that label?"

    def folded(text: str) -> str:
        return unicodedata.normalize("NFKC", text[:100]).casefold()

    wanted = folded(name)
    near = [other for other in known if wanted in (folded(other), folded(other).rpartition(".")[2])]
    if not near:
        by_folded = {folded(other): other for other in known}
        near = [by_folded[match] for match in difflib.get_close_matches(wanted, by_folded, n=3, cutoff=0.5)]
    if near:
        return f"Did you mean {' or '.join(near[:6])}?"
    return f"The model has {listing(known) or 'none'}."


def checked_settings(
    settings: Mapping[str, float], known: Collection[str], labels: Mapping[str, str] | None = None
) -> dict[str, float]:
    checked = {}
    for given, value in settings.items():
        name = unicodedata.normalize("NFC", str(given))
        if name not in known:
            raise InputError(f"there is no parameter {quoted(name)} to set. {suggestion(name, known, labels)}")
        try:
            checked[name] = float(value)
        except (TypeError, ValueError, OverflowError):
            checked[name] = math.nan
        if isinstance(value, bool) or not math.isfinite(checked[name]):
            raise InputError(f"{name} must be set to a finite number, not {quoted(str(value))}")
        if name.startswith(INITIAL) and checked[name] < 0:
            raise InputError(f"{name} is set to {checked[name]:g}, but an amount cannot be negative")
    return checked


def without_effect(names: Collection[str]) -> list[str]:
    return [f"Setting {listing(names)} has no effect on any rate or conserved total."] if names else []


def checked_holds(hold: Iterable[str], species: Collection[str], labels: Mapping[str, str] | None = None) -> set[str]:
    names = [unicodedata.normalize("NFC", str(name)) for name in hold]
    for name in names:
        if name not in species:
            raise InputError(f"there is no species {quoted(name)} to hold. {suggestion(name, species, labels)}")
    return set(names)
