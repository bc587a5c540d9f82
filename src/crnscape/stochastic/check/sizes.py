"""Sizes at which a model is the same model: those at which its conserved totals are whole numbers."""

from collections.abc import Iterator

import numpy as np

from crnscape.arrays import Array
from crnscape.model.conservation import conservation_laws
from crnscape.model.model import Model

STEP = 1.2  # the least ratio of neighbouring sizes
_NEGLIGIBLE = 0.02  # the change in ln(rate) from rounding a total
_TRIED = 24  # whole values of the least total, for a size at which the others are whole too


class Sizes:
    """A single promoter thus allows no size below its real one."""

    def __init__(self, model: Model) -> None:
        self._amounts, laws = model.initial * model.sizes, conservation_laws(model.stoichiometry)
        self._laws = laws[laws @ self._amounts != 0]
        self._totals = self._laws @ self._amounts

    def rounding(self, sizes: Array | float) -> Array:
        """The largest relative change of a total, as the initial amounts become whole counts."""
        counts, totals = np.rint(np.multiply.outer(sizes, self._amounts)), np.multiply.outer(sizes, self._totals)
        return np.abs(counts @ self._laws.T / totals - 1).max(axis=-1, initial=0.0)

    def at_least(self, size: float, action: float) -> float:
        """The next one, for an escape of this action, which may be NaN. Infinite if none is near."""
        if not len(self._totals):
            return float(size)
        least = np.abs(self._totals).min()
        sizes = (np.ceil(size * least - 1e-9) + np.arange(_TRIED)) / least
        return float(np.append(sizes[self.rounding(sizes) * np.fmax(sizes * action, 1) < _NEGLIGIBLE], np.inf)[0])

    def between(self, least: float, most: float, action: float) -> Iterator[float]:
        while least < most and (least := self.at_least(least, action)) < most:
            yield least
            least *= STEP
