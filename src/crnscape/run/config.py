"""Until figures/ and report/ take `LABEL` from its home."""

from crnscape.results import LABEL

__all__ = ["LABEL"]
