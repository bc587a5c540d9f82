"""Mean first-passage times on a box with reflecting walls, by SciPy's sparse LU.

The centre of every attractor is made absorbing, so no deep basin is left to spoil the elimination. The times then
follow from the small Markov renewal process between the centres, which is solved with many digits.
"""

from contextlib import suppress

import mpmath
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.random_networks.draw import RandomNetwork


class Box:
    """The attractors at the amounts `attractors`, which all hold the same species, and the states that they reach."""

    def __init__(self, network: RandomNetwork, volume: float, attractors: np.ndarray, shape: np.ndarray) -> None:
        present = attractors[0] > 0
        shape = np.where(present, shape, 1)
        self.counts, self.middles = np.indices(tuple(shape)).reshape(len(shape), -1), attractors * volume
        self.reach = np.abs(network.changes).max(axis=0) / 2
        self.centres = np.ravel_multi_index(tuple(np.rint(self.middles).astype(int).clip(present).T), tuple(shape))
        propensities, size = network.propensities(self.counts, volume), self.counts.shape[1]
        self.rates = sparse.csr_array((size, size))
        for change, propensity in zip(network.changes, propensities, strict=True):
            after = self.counts + change[:, None]
            inside = np.flatnonzero(((after >= 0) & (after < shape[:, None])).all(axis=0) & (propensity > 0))
            targets = np.ravel_multi_index(tuple(after[:, inside]), tuple(shape))
            self.rates += sparse.csr_array((propensity[inside], (inside, targets)), shape=(size, size))
        self.dead = np.zeros(size, dtype=bool)  # where a set of species is absent, and nothing makes any of them
        for bits in range(1, 2 ** len(shape)):
            gone = (bits >> np.arange(len(shape)) & 1).astype(bool)
            face = ~self.counts[gone].any(axis=0)
            if present[gone].all() and not propensities[(network.changes[:, gone] > 0).any(axis=1)][:, face].any():
                self.dead |= face

    def near(self, middle: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Within Poisson's deviation of these counts, but at most a quarter of the way to any of the `others`."""
        unit = np.sqrt(middle + 1)
        radius = min(1.0, np.linalg.norm((others - middle) / unit, axis=1).min(initial=np.inf) / 4)
        return (np.abs(self.counts.T - middle) <= np.maximum(radius * unit, self.reach)).all(axis=1)

    def core(self, attractor: int, others: np.ndarray) -> np.ndarray:
        inside = self.near(self.middles[attractor], others) & ~self.dead
        inside[self.centres] = np.arange(len(self.centres)) == attractor
        return inside

    def log_times(self, target: np.ndarray) -> np.ndarray:
        """From each centre, the mean time to the states `target`, among those that are not dead before. Else NaN."""
        free = np.flatnonzero(~target[self.centres])
        starts, n = self.centres[free], len(free)
        ends = np.column_stack([np.arange(len(target))[:, None] == starts, target, self.dead & ~target])
        inner, total = np.flatnonzero(~ends.any(axis=1)), self.rates.sum(axis=1)
        matrix = (sparse.diags_array(total) - self.rates)[inner][:, inner].tocsc()
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        chance, time = ends.astype(float), np.zeros(ends.shape)
        chance[inner] = factors.solve(self.rates[inner] @ chance)
        time[inner] = factors.solve(chance[inner])
        # Rates, and the same weighted by the time taken, for each unit of time at a centre.
        flux = self.rates[starts] @ chance
        timed = self.rates[starts] @ time + flux / total[starts, None]
        result = np.full(len(self.centres), np.nan)
        with mpmath.workdps(350), suppress(ZeroDivisionError):  # where a chance has underflowed
            system = mpmath.diag([mpmath.fsum(row) for row in flux]) - mpmath.matrix(flux[:, :n])
            arrives = mpmath.lu_solve(system, flux[:, n].tolist())
            taken = mpmath.lu_solve(system, mpmath.matrix(timed[:, :n]) * arrives + mpmath.matrix(timed[:, n]))
            result[free] = [mpmath.log(t / a) if a > 0 else np.nan for t, a in zip(taken, arrives, strict=True)]
        return result
