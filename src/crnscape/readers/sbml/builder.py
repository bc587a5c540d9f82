"""The reader of SBML."""

from crnscape.model.model import Builder
from crnscape.model.source import Source
from crnscape.readers.laws.rate_laws import RateLaws
from crnscape.readers.sbml.reactions import Sbml
from crnscape.readers.units import Overrides


def from_sbml(name: str, source: Source, units: Overrides) -> Builder:
    return RateLaws(name, Sbml(source.text, source.hold, source.ignore_events), units).at
