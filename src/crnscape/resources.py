"""Files that ship with the package: beside it in a wheel, at the top of a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent


def shipped(relative: str) -> Path:
    """Where a shipped file or folder is, such as "config/models" or "Snakefile"."""
    packaged = _PACKAGE / relative
    return packaged if packaged.exists() else _PACKAGE.parent.parent / relative
