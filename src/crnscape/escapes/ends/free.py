"""An end that is no fixed point. The path arrives in a finite time, with whatever momentum it takes."""

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.candidate import Route
from crnscape.escapes.elements.newton import Minimum, sizes_of
from crnscape.escapes.ends.base import End

APPROACH_POINTS = 30  # about one for each e-fold down to the stand-in for zero


class FreePoint(End):
    """Where a species is absent at the end, ln x cannot reach it, and the last trace of the way counts as an error."""

    def departures(self, towards: Array, offset: float) -> list[Array]:
        return [self.x]

    def approached(self, route: Route) -> Route:
        if self.x.all():
            return route
        t, x = route
        left = np.geomspace(1, min(0.5, (self.inner / x[-2])[self.x <= 0].min()), APPROACH_POINTS)[1:]
        times, points = t[-2] + (t[-1] - t[-2]) * (1 - left), self.x + left[:, None] * (x[-2] - self.x)
        points[-1] = self.inner
        return Route(np.concatenate([t[:-1], times]), np.concatenate([x[:-1], points]))

    def truncation(self, minimum: Minimum) -> float:
        if self.x.all():
            return 0.0
        return float(2 * (self.inner - self.x) @ (sizes_of(self.system) + np.abs(minimum.p[-1])))
