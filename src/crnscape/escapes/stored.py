"""A finished path in independent coordinates: all that the verification and the prefactors know of an escape."""

from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.model.system import LARGE, System


@dataclass(frozen=True, eq=False)
class StoredPath:
    system: System
    t: Array  # (points,)
    x: Array  # (points, d)
    p: Array  # (points, d)

    @classmethod
    def of(cls, model: Model, escape: Escape, system: System | None = None) -> "StoredPath":
        """The climb of an escape, without a relaxation that follows its summit.

        `system` is the one that it was solved on. By default it is the smallest that holds the path.
        """
        climb = slice(escape.summit % len(escape.t) + 1)
        t, q, p = escape.t[climb], escape.q[climb], escape.p[climb]
        if system is None:
            stoichiometry = model.sparse_stoichiometry if q.shape[1] > LARGE else model.stoichiometry
            uses_absent = (stoichiometry[:, ~q.any(axis=0)] < 0).sum(axis=1) > 0
            active = np.asarray(model.rates(q).any(axis=0)) & ~uses_absent
            system = System.of(model, q[0], amounts=q.min(axis=0), active=active)
        basis = system.sparse_basis if system.is_large else system.basis
        t, x, p = (np.ascontiguousarray(a, dtype=float) for a in (t, system.coordinates(q), p @ basis))
        return cls(system, t, x, p)

    @property
    def start(self) -> Array:
        return self.x[0]

    @property
    def end(self) -> Array:
        return self.x[-1]

    @property
    def gains(self) -> Array:
        """(points − 1,): p·Δx from each point to the next."""
        return ((self.p[1:] + self.p[:-1]) * (self.x[1:] - self.x[:-1])).sum(axis=1) / 2
