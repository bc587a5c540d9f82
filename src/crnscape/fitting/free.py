"""The parameters that a fit may move, as x = ln(value / starting value)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.model.names import suggestion

Bounds = Mapping[str, tuple[float | None, float | None]]
# Without a bound a parameter may change by this factor. A target that is only approached must end the search somewhere.
FURTHEST = 1e6


@dataclass(frozen=True, eq=False)
class Free:
    model: Model  # at the starting values
    names: list[str]
    start: Array
    low: Array  # of x
    high: Array
    limits: Array  # (parameters, 2): the bounds as values

    @classmethod
    def of(cls, model: Model, free: str | Sequence[str], bounds: Bounds) -> "Free":
        names = list(dict.fromkeys([free] if isinstance(free, str) else free))
        if not names:
            raise InputError("no parameter is free. Name some, as in free=['k0', 'k1']")
        for name in names:
            if name not in model.parameters:
                hint = suggestion(name, model.parameters) if model.parameters else "Give the file's numbers names."
                raise InputError(f"no rate or conserved total reads a parameter {name!r}. {hint}")
            if model.parameters[name] == 0:
                raise InputError(f"{name} is 0, and a fit changes parameters by factors. Start it at a small value")
        if spare := [name for name in bounds if name not in names]:
            raise InputError(f"there are bounds for {spare[0]!r}, which is not free")
        start = np.array([model.parameters[name] for name in names])
        limits = np.array([_limits(name, value, bounds.get(name)) for name, value in zip(names, start, strict=True)])
        low, high = np.sort(np.log(limits / start[:, None]), axis=1).T
        return cls(model, names, start, low, high, limits)

    def values(self, x: Array) -> dict[str, float]:
        values = self.start * np.exp(x)
        inside = np.clip(values, *self.limits.T)  # rounding must not overstep a bound, though a difference quotient may
        return dict(
            zip(self.names, np.where(np.isclose(inside, values, 1e-12, 0), inside, values).tolist(), strict=True)
        )

    def model_at(self, x: Array) -> Model:
        return self.model.at(self.values(x))


def _limits(name: str, value: float, given: tuple[float | None, float | None] | None) -> tuple[float, float]:
    """Both have the sign of the value, which a fit keeps."""
    try:
        low, high = (None if end is None else float(end) for end in given or (None, None))
    except (TypeError, ValueError):
        raise InputError(f"the bounds of {name} must be a pair (low, high), not {given!r}") from None
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if not low < high:
        raise InputError(f"the lower bound of {name} must be below its upper bound, and they are {given!r}")
    least, most = sorted(np.sign(value) * np.array([low, high]))
    if most <= 0:
        raise InputError(f"{name} is {value:g}, and a fit keeps its sign, so it cannot get within {given!r}")
    size = np.clip(abs(value), least, most)
    ends = np.array([least if least > 0 else size / FURTHEST, most if most < np.inf else size * FURTHEST])
    first, last = np.sort(np.sign(value) * ends).tolist()
    return first, last
