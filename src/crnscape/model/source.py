"""What a model was read from, kept with it so that it can be had at other values without its file."""

from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from importlib import import_module
from typing import Any

# The readers make models, and so stand above this package. A model needs its reader only when asked for new values.
_READERS = "crnscape.readers.formats"


@dataclass(frozen=True)
class Source:
    """A file's text, and the options that it is read with."""

    file: str  # its name, without the folder
    text: str = field(repr=False)
    guessed_encoding: bool = False
    hold: tuple[str, ...] = ()
    ignore_events: bool = False
    concentration_unit: str | None = None
    time_unit: str | None = None
    compartment: str | None = None
    count_pairs: bool = False
    notes: tuple[str, ...] = ()  # on where the text comes from
    period: float | None = None
    all_species: bool = False  # whether those that no steady state needs are kept

    @cached_property
    def build(self) -> Callable[[Mapping[str, float]], Any]:
        """The `Model` at any settings. The text is parsed once, by the first process that needs it."""
        return import_module(_READERS).builder(self)

    @cached_property
    def with_all_species(self) -> "Source":
        return self if self.all_species else replace(self, all_species=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), astuple(self)  # without the parsed text, which may hold objects of libsbml
