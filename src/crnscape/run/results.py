"""The import path of `Results` that the first release showed."""

from crnscape.results import Results

__all__ = ["Results"]
