"""An end at a fixed point, where a path rests for ever. The linear theory says what it costs to cut that short."""

from collections.abc import Iterable
from functools import cached_property
from math import inf, log
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import zgees, ztrsyl

from crnscape.arrays import Array
from crnscape.escapes.elements.mesh import Mesh
from crnscape.escapes.elements.newton import Minimum
from crnscape.escapes.ends.base import FIRST, End
from crnscape.escapes.prefactors.estimates import Prefactor
from crnscape.escapes.prefactors.saddle import saddle_prefactor
from crnscape.escapes.result import Escape

FIRST_WAIT = 4.0  # on a first mesh, in lifetimes of the slowest mode
GROWTH = 4.0  # the ratio of one resting element's duration to the last
MODE_LIFE = 5.0  # a mode is gone after this many lifetimes. Until then, no element is longer than this many of them.
RADIANS = 3.0  # the most that a mode which is still alive may turn in one element
MOST_WAITS = 400  # elements that one wait is cut into for the sake of a mode that rings
# A zero eigenvalue would make the wait endless. This floor, relative to the fastest, shows it as a large error instead.
SLOWEST = 1e-14


class Linear(NamedTuple):
    """A fixed point, seen in relative changes δx/x."""

    eigenvalues: np.ndarray
    spread: Array  # W, with J W + W Jᵀ + H_pp = 0 once the unstable eigenvalues of J are mirrored
    modes: list[tuple[float, float]]  # the rate of decay and the frequency of each
    slowest: float  # the least of those rates


class RestingPoint(End):
    at_rest = True

    @cached_property
    def linear(self) -> Linear:
        *_, H_pp, H_px, _ = self.system.compiled.derivatives(self.inner, np.zeros(len(self.x)))
        noise = np.sqrt(H_pp.diagonal())  # in units of this the matrices are balanced
        T, _, eigenvalues, Q, _, _ = zgees(lambda _: False, H_px * noise / noise[:, None])
        roots = eigenvalues.tolist()
        floor = SLOWEST * max(map(abs, roots))
        decays = [max(abs(root.real), floor) for root in roots]
        T.flat[:: len(T) + 1] = [complex(-decay, root.imag) for decay, root in zip(decays, roots, strict=True)]
        adjoint, relative = Q.conj().T, noise / self.inner
        W, scale, _ = ztrsyl(T, T, adjoint @ (H_pp / noise / noise[:, None]) @ Q, tranb="C")
        spread = (Q @ W @ adjoint).real * (relative * relative[:, None] / -scale)
        modes = [(decay, abs(root.imag)) for decay, root in zip(decays, roots, strict=True)]
        return Linear(eigenvalues, spread, modes, min(decays))

    def final_momentum(self, p: Array) -> Array:
        return np.zeros(p.shape)

    def prepared(self, mesh: Mesh) -> Mesh:
        return self._rested(mesh, FIRST_WAIT)

    @property
    def ringing(self) -> Array:
        roots = self.linear.eigenvalues.tolist()
        return np.array([(abs(root.real), root.imag) for root in roots if root.imag > abs(root.real)]).reshape(-1, 2)

    def truncation(self, minimum: Minimum) -> float:
        """Twice what the linear theory says of the force that holds the path here."""
        force = minimum.force(self.side)
        return float(abs(force @ self.linear.spread @ force))

    def lengthened(self, mesh: Mesh, factor: float) -> Mesh:
        return self._rested(mesh, max(1, log(factor) / 2))  # the action falls as the square of the distance

    def prefactor(self, escape: Escape, finer: Iterable[Escape]) -> Prefactor:
        return saddle_prefactor(self.system.model, escape, finer, self.system)

    def cost(self, x: Array) -> Array:
        """About the action between this point and each nearby x, whichever way it is uphill."""
        spread = self.linear.spread
        scale = np.sqrt(np.abs(spread.diagonal()))
        offsets = (x / self.inner - 1) / scale
        return np.abs((offsets @ np.linalg.pinv(spread / scale / scale[:, None]) * offsets).sum(axis=1)) / 2

    def _rested(self, mesh: Mesh, lifetimes: float) -> Mesh:
        waits = self._waits(mesh.duration(self.side), lifetimes / self.linear.slowest)
        return mesh.padded(waits[::-1], []) if self.side == FIRST else mesh.padded([], waits)

    def _waits(self, last: float, time: float) -> list[float]:
        """Durations that follow one of `last` and add up to at least `time`, growing as fast as the modes allow."""
        durations, elapsed = [], 0.0
        while elapsed < time < inf:
            alive = [mode for mode in self.linear.modes if mode[0] * elapsed < MODE_LIFE]
            pace = max((max(decay / MODE_LIFE, frequency / RADIANS) for decay, frequency in alive), default=0)
            last = min(GROWTH * last, max(1 / pace if pace else inf, time / MOST_WAITS))
            durations.append(last)
            elapsed += last
        return durations
