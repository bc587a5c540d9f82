"""What the goals say of the parameters, and what they leave open."""

import numpy as np
from scipy.linalg import qr

from crnscape.arrays import Array, Mask
from crnscape.fitting.search import Search, determined, open_directions

_NO_PART = 0.01  # an exponent below this is rounding, and the parameter takes no part in a combination
_VAGUE = 1.0  # a combination whose logarithm is less certain than this is as good as open


def log_covariance(search: Search) -> Array:
    """(parameters, parameters): of x, within the directions that the goals determine. Zero if no goal has an error.

    The asymptotic formula's own error is added to that of each measured time or occupancy.
    """
    readings = search.best
    spread = np.nan_to_num(np.hypot([goal.log_error for goal in readings.goals], readings.bias))
    response = np.linalg.pinv(determined(readings) / search.errors[:, None], rcond=1e-13) / search.errors
    return (response * spread) @ (response * spread).T


def undetermined(search: Search) -> Mask:
    """(parameters,): true for each that can change without moving any goal, if others change along."""
    return np.linalg.norm(open_directions(search.best), axis=0) > _NO_PART


def open_combinations(search: Search) -> list[dict[str, float]]:
    """Exponents by name: multiplying each parameter by f to its exponent hardly changes any goal, for f near 1."""
    variances, axes = np.linalg.eigh(log_covariance(search))
    directions = np.vstack([open_directions(search.best), axes.T[variances > _VAGUE**2]])
    if not len(directions):
        return []
    # In reduced echelon form each combination has one parameter to itself, which is the easiest to read.
    leading = np.sort(qr(directions, pivoting=True)[2][: len(directions)])
    names = search.best.follower.free.names
    return [
        {name: float(f"{power:.3g}") for name, power in zip(names, row, strict=True) if abs(power) > _NO_PART}
        for row in np.linalg.solve(directions[:, leading], directions)
    ]


def in_words(combination: dict[str, float]) -> str:
    if len(combination) == 1:
        return f"{next(iter(combination))} by itself"
    return ", ".join(f"{name} × f" + (f"^{power:g}" if power != 1 else "") for name, power in combination.items())
