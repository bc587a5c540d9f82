"""The action of a path on one mesh, with its gradient and its Hessian, all by sparse matrices.

With A = H_px, B = H_xx and D = H_pp, the second variation is ∫ (δq' − A·δq)ᵀ D⁻¹ (δq' − A·δq) − δqᵀ B δq dt.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.space import Noise, Space, times
from crnscape.escapes.sparse.path import Path
from crnscape.model.system import Derivatives

MOMENTUM_STEPS = 60  # far from the answer a step changes the exponents ν·p by about 1
STALE = 0.05  # the change of an exponent after which D is factorised again
SETTLED = 1e-9  # the change of an exponent, as a share of the largest, at which the momenta are found


@dataclass(frozen=True, eq=False)
class Action:
    """A path whose momenta give its velocities: H_p = dq/dt at each node."""

    space: Space
    path: Path
    lagrangian: Array  # (points,)
    noise: Noise

    @classmethod
    def of(cls, space: Space, path: Path) -> "Action | None":
        """By Newton's method from the path's own momenta. None if it leaves the region where the rates are defined."""
        p, noise, moved = path.p, None, np.inf
        for _ in range(MOMENTUM_STEPS):
            H, H_p, _ = space.slopes(path.q, p)
            if not np.isfinite(H).all():
                return None
            if noise is None or moved > STALE:
                noise, moved = space.noise(path.q, p), 0.0
            step = noise.solve(path.velocity - H_p)
            change = space.exponents(step)
            if not change.max() < np.inf:
                return None
            if change.max() <= SETTLED * space.exponents(p).max():
                lagrangian = np.vecdot(p, path.velocity) - H + np.vecdot(step, path.velocity - H_p) / 2
                return cls(space, replace(path, p=p + step), lagrangian, noise)
            # The damping of kernel/hamiltonian.h, which is sure to make progress on a sum of exponentials.
            p = p + step * np.where(change > 0.1, np.log1p(change) / change, 1.0)[:, None]
            moved += change.max()
        return None

    @cached_property
    def value(self) -> float:
        return float(self.path.mesh.weights[:, 0] @ self.lagrangian)

    @cached_property
    def values(self) -> tuple[Array, ...]:
        """H's derivatives, with the matrices as their values on the pattern."""
        return self.space.system.compiled.sparse_derivatives(self.path.q, self.path.p)

    @cached_property
    def H(self) -> Derivatives:
        return Derivatives(*self.values[:3], *map(self.space.system.blocks, self.values[3:]))

    @cached_property
    def gradient(self) -> Array:
        mesh = self.path.mesh
        return mesh.derivative.T @ (mesh.weights * self.path.p) - mesh.weights * self.H.H_x

    def momenta(self, step: Array) -> Array:
        """How the momenta change with a step of the amounts."""
        return self.noise.solve(self.path.mesh.derivative @ step - times(self.H.H_px, step))

    def hessian(self, step: Array) -> Array:
        """Its product with a step of the amounts."""
        mesh, p = self.path.mesh, self.momenta(step)
        force = times(self.H.H_px.T, p) + times(self.H.H_xx, step)
        return mesh.derivative.T @ (mesh.weights * p) - mesh.weights * force
