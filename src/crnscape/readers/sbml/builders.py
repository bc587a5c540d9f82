"""The readers of SBML, and of Antimony by way of SBML."""

from collections.abc import Iterator
from contextlib import contextmanager

from crnscape.errors import InputError
from crnscape.model.model import Builder
from crnscape.model.source import Source
from crnscape.readers.laws.rate_laws import RateLaws
from crnscape.readers.sbml import antimony_text
from crnscape.readers.sbml.reactions import Sbml
from crnscape.readers.units import Overrides


def from_sbml(name: str, source: Source, units: Overrides) -> Builder:
    return RateLaws(name, Sbml(source.text, source.hold, source.ignore_events), units).at


def from_antimony(name: str, source: Source, units: Overrides) -> Builder:
    text = source.text
    sbml = antimony_text.to_sbml(text)
    unread = antimony_text.unread_modules(text, sbml)

    @contextmanager
    def as_written() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            cause = " ".join([error.cause.rstrip(".") + ".", *unread]) if unread else error.cause
            raise InputError(cause, line=antimony_text.source_line(text, sbml, error.line)) from None

    with as_written():
        document = Sbml(sbml, source.hold, source.ignore_events, antimony_text.spell)
    document.warnings += unread
    return as_written()(RateLaws(name, document, units).at)
