"""The linear theory at a fixed point: how long a path must rest there, and what it costs to cut that short."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import zgees, ztrsyl

from crnscape.arrays import Array
from crnscape.model.system import System


@dataclass(frozen=True, eq=False)
class Rest:
    """A fixed point, seen in relative changes δx/x."""

    x: Array
    eigenvalues: np.ndarray
    spread: Array  # W, with J W + W Jᵀ + H_pp = 0 once the unstable eigenvalues of J are mirrored

    @classmethod
    def at(cls, system: System, x: Array) -> "Rest":
        H = system.derivatives(x)
        noise = np.sqrt(H.H_pp.diagonal())  # in units of this the matrices are balanced
        T, _, eigenvalues, Q, _, _ = zgees(lambda _: False, H.H_px * noise / noise[:, None])
        # A zero eigenvalue would make the wait endless. The floor lets it show as a very large error instead.
        decay = np.maximum(np.abs(eigenvalues.real), 1e-14 * np.abs(eigenvalues).max())
        np.fill_diagonal(T, -decay + 1j * eigenvalues.imag)
        W, scale, _ = ztrsyl(T, T, -Q.conj().T @ (H.H_pp / noise / noise[:, None]) @ Q, tranb="C")
        spread = (Q @ W @ Q.conj().T).real / scale * np.outer(noise / x, noise / x)
        return cls(x, np.copysign(decay, eigenvalues.real) + 1j * eigenvalues.imag, spread)

    @property
    def slowest(self) -> float:
        return float(np.abs(self.eigenvalues.real).min())

    def truncation(self, force: Array) -> float:
        """What the action would fall by if the path, now held at this point by `force`, had all the time it wants."""
        return float(abs(force @ self.spread @ force) / 2)

    def cost(self, x: Array) -> Array:
        """About the action between this point and each nearby x, whichever way it is uphill."""
        scale = np.sqrt(np.abs(self.spread.diagonal()))
        offsets = (x / self.x - 1) / scale
        return np.abs((offsets @ np.linalg.pinv(self.spread / scale / scale[:, None]) * offsets).sum(axis=1)) / 2

    def wait(self, last: float, time: float) -> Array:
        """Durations that follow one of `last` and add up to at least `time`, growing as fast as the modes allow."""
        durations, elapsed = [], 0.0
        while elapsed < time:
            alive = np.abs(self.eigenvalues.real) * elapsed < 5
            limit = 5 / np.abs(self.eigenvalues[alive]).max() if alive.any() else np.inf
            last = min(4 * last, max(limit, time / 30))
            durations.append(last)
            elapsed += last
        return np.array(durations)
