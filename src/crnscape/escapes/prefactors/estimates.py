"""From estimates on ever finer meshes to a prefactor, or to the reason why there is none."""

from collections.abc import Callable, Iterable
from itertools import chain
from math import exp, inf, isnan, nan
from typing import NamedTuple

import numpy as np

from crnscape.escapes.prefactors.transport import ORDER, NoPrefactor, Tube
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.model.system import System

# Finer meshes are asked for until the estimated relative error is this. On a coarse mesh it can be twice that.
ACCURACY = 0.0015
# What the best estimate may be off by when the meshes run out. The asymptotic rate itself errs by about 1/(V·action).
ROUGHEST = 0.03
LARGEST_LOGARITHM = 700.0  # of a floating-point number


class Prefactor(NamedTuple):
    """rate = value·V^power·exp(−V·action). Where the value is NaN, the caveat says why."""

    value: float
    power: float
    caveat: str

    @classmethod
    def lacking(cls, reason: str) -> "Prefactor":
        return cls(nan, nan, reason)


class Estimate(NamedTuple):
    """The logarithm of a prefactor from one mesh, with its error. It is NaN if a Hessian blew up."""

    logarithm: float
    error: float
    power: float


TOO_COARSE = Estimate(inf, inf, nan)


def settled(
    estimate: Callable[[Tube], Estimate], model: Model, escape: Escape, finer: Iterable[Escape], system: System | None
) -> Prefactor:
    """The first estimate, from the escape and then from its `finer` versions, that is within the ACCURACY."""
    if len(escape.t) < 2 or not 0 < escape.action < inf:
        return Prefactor.lacking("there is no path")
    best = TOO_COARSE
    try:
        for path in chain([escape], finer):
            with np.errstate(all="ignore"):
                tube = Tube.of(model, path, system)
                found = estimate(tube) if tube.matched.stop - tube.matched.start > ORDER else TOO_COARSE
            # An estimate that a finer mesh contradicts is withdrawn, however good it looked.
            if not best.error < found.error or not abs(found.logarithm - best.logarithm) <= best.error + found.error:
                best = found
            if best.error < ACCURACY:
                break
    except NoPrefactor as reason:
        return Prefactor.lacking(str(reason))
    except np.linalg.LinAlgError:
        return Prefactor.lacking("the noise vanishes in some direction along the path")
    if isnan(best.logarithm):
        return Prefactor.lacking("the Hessian of the NEP blows up along the path")
    if not best.error < ROUGHEST:
        return Prefactor.lacking(f"it could not be computed to {ROUGHEST:.0%}")
    if abs(best.logarithm) > LARGEST_LOGARITHM:
        return Prefactor.lacking(f"it is e^{best.logarithm:.0f}, beyond the range of floating-point numbers")
    return Prefactor(exp(best.logarithm), best.power, "")
