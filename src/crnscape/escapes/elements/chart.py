"""The coordinates u in which a path is a polynomial. Every u is a state that the model admits.

For most species u is a logarithm, which keeps the amount positive and follows it through many decades. A species with
a ceiling, as from a factor 1 − x/K in a rate, has ln(x/(1 − x/K)) instead. An escape can press it to within a millionth
of K. A polynomial in ln x would then cross K between the nodes, where the rate is negative.
"""

from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array
from crnscape.model.system import System

ROOM = 1e-9  # an end of the path that is nearer to a ceiling than this share is on it, and then no u stands for it


class Chart(NamedTuple):
    """x = y/(1 + y/K) with y = origin·exp(u). kernel/galerkin.c has the same formula."""

    origin: Array  # (d,)
    crowding: Array  # (d,): 1/K, or zero where there is no ceiling

    @classmethod
    def plain(cls, origin: Array) -> "Chart":
        return cls(origin, np.zeros(len(origin)))

    @classmethod
    def between(cls, system: System, start: Array, end: Array) -> "Chart":
        """With a ceiling from each of the model's bounds that concerns one coordinate alone."""
        chart = cls.plain(start)
        for constant, *weights in system.model.bounds:
            slopes, level = weights @ system.basis, constant + weights @ system.offset
            if np.count_nonzero(slopes) == 1 and level > 0:
                np.maximum(chart.crowding, -slopes / level, out=chart.crowding)
        if system.model.bounds:
            chart.crowding[chart.crowding * np.maximum(start, end) > 1 - ROOM] = 0
        return chart

    def x(self, u: Array) -> Array:
        y = self.origin * np.exp(u)
        return y / (1 + y * self.crowding)

    def u(self, x: Array) -> Array:
        """A first guess that overshoots a ceiling is kept just below it."""
        return np.log(x / (self.origin * self.room(x)))

    def room(self, x: Array) -> Array:
        """1 − x/K, which is also d ln x/du."""
        return np.maximum(1 - x * self.crowding, ROOM)
