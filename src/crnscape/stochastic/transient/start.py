"""Where a process begins, in whole counts."""

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.stochastic.process import JumpProcess, Unsupported

START_ROUNDED = Code("start_rounded", Kind.DESCRIPTION, "the start of {species} was rounded to whole molecules")
_NOTABLE = 0.01  # a relative change by rounding


def checked_start(model: Model, start: Array | None) -> Array | None:
    if start is None:
        return None
    q = np.array(start, dtype=float)
    if q.shape != (len(model.species),) or not ((q >= 0) & (q < np.inf)).all():
        raise InputError(f"the start must be {len(model.species)} amounts, one for each species, and none negative")
    return q


def start_amounts(model: Model, full: Model, start: Array | None) -> Array:
    """q in `full`, which is the model with all its species. Those that `start` lacks have their initial values."""
    q = full.initial.copy()
    if start is not None:
        q[[full.species.index(name) for name in model.species]] = start
    return q


def start_counts(model: Model, process: JumpProcess, start: Array | None) -> Indices:
    """The same for a process. A start with the initial values' conserved totals keeps them when it is rounded."""
    if start is None:
        return process.initial
    own = JumpProcess(model, process.volume)
    laws = own.system.conservation_laws
    if len(laws) and np.allclose(laws @ start, laws @ model.initial, rtol=1e-6, atol=1e-9 * start.max()):
        start = own.nearest(start) / own.scale
    counts = np.rint(start_amounts(model, process.model, start) * process.scale)
    if counts.max() > 2**53:
        raise Unsupported("the start has more molecules than can be counted exactly")
    return counts.astype(np.int64)


def rounding(process: JumpProcess, counts: Indices, q: Array) -> tuple[Diagnostic, ...]:
    """A caveat, if these counts are notably not the amounts q."""
    moved = np.abs(counts / process.scale - q) > _NOTABLE * q
    return (START_ROUNDED(species=tuple(np.array(process.model.species)[moved].tolist())),) if moved.any() else ()
