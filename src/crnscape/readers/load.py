"""From a file to a model."""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path, PurePosixPath

from crnscape.errors import CrnscapeWarning, InputError, located
from crnscape.model.model import Builder, Model
from crnscape.model.names import listing, quoted
from crnscape.model.source import Source
from crnscape.readers import limits
from crnscape.readers.decode import decode, read_bytes
from crnscape.readers.units import Overrides
from crnscape.resources import shipped


def load(
    source: str | Path,
    parameters: Mapping[str, float] | None = None,
    *,
    hold: Sequence[str] = (),
    ignore_events: bool = False,
    concentration_unit: str | None = None,
    time_unit: str | None = None,
    compartment: str | None = None,
    count_pairs: bool = False,
    period: float | None = None,
) -> Model:
    """Read a model from reaction text, SBML, Antimony or a COMBINE archive. The format is told from the content.

    Args:
        source: The path of a file, or the name of a bundled model such as "schlogl1".
        parameters: Values in place of the file's, by the names `k`, `REACTION.k`, `r3.k` and `initial.X`. With
            `time`, the inputs that depend on time are frozen at that moment.
        hold: Species that stay at their initial values.
        ignore_events: Read a model that has events as if it had none, with a warning.
        concentration_unit: The unit that the model's numbers are in, such as "nM" or "molecules", where the file
            declares none or a wrong one. No number is converted.
        time_unit: The same for time, such as "min".
        compartment: The compartment that is the cell: the one whose volume `volume_for` is given. By default, the
            largest volume with a changing species.
        count_pairs: At finite size, read X^2 in a rate law as the pairs X·(X − 1), where the reaction takes two X.
        period: That of the rates, where it cannot be read from their formulas. A false one is refused.

    Returns:
        The `Model`. Each doubt about the reading is issued as a `CrnscapeWarning`, and kept in its `warnings`.

    Raises:
        InputError: For bad input. The message names the file, the line and the cause.
    """
    build = loader(
        source,
        hold=hold,
        ignore_events=ignore_events,
        concentration_unit=concentration_unit,
        time_unit=time_unit,
        compartment=compartment,
        count_pairs=count_pairs,
        period=period,
    )
    model = build(parameters or {})
    for doubt in model.warnings:
        warnings.warn(doubt, CrnscapeWarning, stacklevel=2)
    return model


def loader(
    source: str | Path,
    *,
    hold: Sequence[str] = (),
    ignore_events: bool = False,
    concentration_unit: str | None = None,
    time_unit: str | None = None,
    compartment: str | None = None,
    count_pairs: bool = False,
    period: float | None = None,
) -> Builder:
    """`load` as a function of the values, which leaves it to the caller to show the models' `warnings`.

    The file is read once, and models whose formulas agree share their `laws`.
    """
    if period is not None and (isinstance(period, bool) or not isinstance(period, Real) or not 0 < period < math.inf):
        raise InputError(f"the period must be a positive number, not {quoted(str(period))}")
    path = locate(source)
    held = (hold,) if isinstance(hold, str) else tuple(map(str, hold))
    with located(path):
        name, data = path.name, read_bytes(path, limits.ARCHIVE_BYTES)
        notes: tuple[str, ...] = ()
        if data.startswith(b"PK\x03\x04"):
            from crnscape.readers.archive import unpack  # zipfile is slow to import

            member, data, others = unpack(data)
            unread = f" {listing(others)} is not." if others else ""
            notes = (f"{member} is read from the archive, with its own values and not those of any SED-ML.{unread}",)
            name, path = PurePosixPath(member).name, Path(f"{path}/{member}")
        text, guessed = decode(data)
    options = held, ignore_events, concentration_unit, time_unit, compartment, count_pairs
    kept = Source(name, text, guessed, *options, notes, period and float(period))
    Overrides.of(kept)  # a misspelt unit is no fault of the file
    with located(path):
        build = kept.build
    return located(path)(build)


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
