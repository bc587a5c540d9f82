"""What every prefactor shares: the flux of escapes through a surface across the middle of the path.

The probability of being at x is √(det G₀·(V/2π)^d)·C·exp(−V·S), and that of escaping from there is E·exp(V·W). On the
path ∇S = ∇W = p. Their Hessians G and K both obey the equation in riccati.py, and

    d ln C/dt = H₁ − tr H_px − ½ tr(H_pp G),    d ln E/dt = −H₁ − ½ tr(H_pp K).

The product of the two is a Gaussian tube round the path, and the flux along it is the rate:

    rate = √(V/2π) · √det G₀ · C · E · |v| / √det(G − K across the path) · exp(−V·action).

G and C go forwards from the start, and K and E backwards from the end, as each is stable that way. Kinds of end differ
only in where K and E begin. docs/prefactors.md has the derivation.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf, nan

import numpy as np
from scipy.linalg.lapack import dgees, dtrsyl

from crnscape.arrays import Array
from crnscape.escapes.prefactors.riccati import riccati, riccati_backwards
from crnscape.escapes.result import Escape
from crnscape.escapes.stored import StoredPath
from crnscape.model.model import Model
from crnscape.model.system import Derivatives, System

ORDER = 4  # of the integration. Its error is estimated by one order less.
MATCHED = 0.15, 0.85  # the stretch of the path over which the flux is averaged, as shares of the action


class NoPrefactor(Exception):
    """The formula does not hold. The message says why."""


@dataclass(frozen=True, eq=False)
class Tube:
    """A path with what the transport equations need of it. Arrays have a row for each point."""

    system: System
    t: Array
    x: Array
    p: Array
    weights: Array  # ∫f dt = Σ weights·f
    left: Array  # the action that is still to come
    goal: Array  # (species,): q at the end of the escape, which a relaxation may reach only after these points
    action_error: float

    @classmethod
    def of(cls, model: Model, escape: Escape, system: System | None) -> "Tube":
        path = StoredPath.of(model, escape, system)
        rows = np.flatnonzero(np.diff(path.t, prepend=-inf) > 0)
        left = escape.action - escape.nep[rows]
        columns = path.t[rows], path.x[rows], path.p[rows], escape.weights[rows]
        return cls(path.system, *columns, left, escape.q[-1], escape.action_error)

    @cached_property
    def H(self) -> Derivatives:
        return self.system.derivatives(self.x, self.p)

    @cached_property
    def q(self) -> Array:
        return self.system.amounts(self.x)

    @cached_property
    def rates(self) -> Array:
        return self.system.model.rates(self.q)

    @cached_property
    def exponents(self) -> Array:
        """(points, jumps): ν·p."""
        return self.p @ self.system.jumps.T

    @cached_property
    def first_order(self) -> Array:
        """H₁: the Hamiltonian of the 1/V terms that falling factorials bring to mass-action propensities."""
        model = self.system.model
        pairs = np.zeros((len(model.species), len(model.jumps)))
        for r, jump in enumerate(model.jumps):
            for name, order in jump.reactants.items() if jump.mass_action else ():
                if order > 1 and name in model.species:
                    pairs[model.species.index(name), r] = order * (order - 1) / 2
        if not pairs.any():
            return np.zeros(len(self.t))
        shortfall = np.divide(1, self.q * model.sizes, out=np.zeros_like(self.q), where=self.q > 0) @ pairs
        return -(np.expm1(self.exponents) * self.rates * shortfall).sum(axis=1)

    @cached_property
    def matched(self) -> slice:
        """The rows of the stretch MATCHED."""
        done = 1 - self.left / self.left[0]
        return slice(*np.searchsorted(done, MATCHED).tolist())

    def weights_until(self, last: int) -> Array:
        """The weights of an integral that ends at this row. Its own is cut short, as it reaches past its time."""
        weights = self.weights.copy()
        weights[last + 1 :] = 0
        if weights[last] > 0:
            lead = np.cumsum(self.weights) - self.weights / 2 - self.t
            weights[last] = weights[last] / 2 - lead[last] + np.median(lead[self.weights > 0])
        return weights

    @cached_property
    def start_hessian(self) -> Array:
        """G₀: the inverse of the covariance at the stable point."""
        noise = np.sqrt(self.H.H_pp[0].diagonal())  # in units of this the matrices are balanced
        if not (noise > 0).all():
            raise NoPrefactor("a species is absent at the start, where the fluctuations are not Gaussian")
        jacobian, scale = self.H.H_px[0] * noise / noise[:, None], np.outer(noise, noise)
        if not np.isfinite(jacobian).all():
            raise NoPrefactor("a rate has no finite slope at the start")
        # One Schur form shows stability and solves J·W + W·Jᵀ + H_pp = 0, faster than SciPy's wrappers do.
        T, _, growth, _, Q, _, _ = dgees(lambda *_: False, jacobian)
        if growth.max() >= 0:
            raise NoPrefactor("the path does not begin at a stable point")
        W, factor, _ = dtrsyl(T, T, Q.T @ (self.H.H_pp[0] / scale) @ Q, tranb="T")
        return -factor * np.linalg.inv(Q @ W @ Q.T) / scale

    def forwards(self, order: int) -> Array:
        """G, up to the end of the matched stretch."""
        rows, H = slice(self.matched.stop), self.H
        return riccati(self.t[rows], H.H_px[rows], H.H_pp[rows], H.H_xx[rows], self.start_hessian, order)

    def backwards(self, last: int, K: Array, order: int) -> Array:
        """K, from the beginning of the matched stretch to the row `last`, where it is given."""
        rows, H = slice(self.matched.start, last + 1), self.H
        A, D, B = H.H_px[rows], H.H_pp[rows], H.H_xx[rows]
        if self.goal.all():
            return riccati_backwards(self.t[rows], A, D, B, K, order)
        dying = (self.goal <= 0)[self.system.independent] & (self.x[rows] > 0).all(axis=0)
        # K may grow as 1/x of a dying species, faster than the path's points can follow. √x·K·√x stays level.
        x = np.where(dying, self.x[rows], 1.0)
        root, stretching = np.sqrt(x), dying * H.H_p[rows] / (2 * x)
        scale = root[:, :, None] * root[:, None, :]
        A = A * root[:, None, :] / root[:, :, None] - stretching[:, :, None] * np.eye(len(dying))
        return riccati_backwards(self.t[rows], A, D / scale, B * scale, K * scale[-1], order) / scale

    def log_flux(self, G: Array, K: Array) -> float:
        """ln(√(det G₀/2π)·C·|v|/√det(G − K)), and what ln E gains backwards over the rows of K.

        It is the same on every surface, so it is averaged over them with a smooth weight. All integrals are then sums
        over whole elements of the path, in which alone the errors of stiff momenta cancel.
        """
        H, (passed, shares) = self.H, self._surfaces
        early, late = slice(len(G)), slice(self.matched.start, self.matched.start + len(K))
        weights = self.weights_until(late.stop - 1)
        log_C = self.first_order[early] - H.H_px[early].trace(axis1=1, axis2=2) - half_trace(H.H_pp[early], G)
        log_E = self.first_order[late] + half_trace(H.H_pp[late], K)
        transported = (weights * (1 - passed))[early] @ log_C + (weights * passed)[late] @ log_E
        return float(self.log_start() + transported + shares @ self.log_crossing(G, K))

    @cached_property
    def _surfaces(self) -> tuple[Array, Array]:
        """For each row, the weight of the surfaces before it. For each matched row, the weight of its own."""
        rise = ((1 - self.left / self.left[0] - MATCHED[0]) / (MATCHED[1] - MATCHED[0])).clip(0, 1)
        shares = ((rise * (1 - rise)) ** 3 * (self.p * self.H.H_p).sum(axis=1) * self.weights)[self.matched]
        return smooth_step(rise), shares / shares.sum()

    def log_start(self) -> float:
        """ln √(det G₀/2π)."""
        return float(np.linalg.slogdet(self.start_hessian)[1] - np.log(2 * np.pi)) / 2

    def log_crossing(self, G: Array, K: Array) -> Array:
        """ln(|v|/√det(G − K)) on the matched rows."""
        rows = self.matched
        return gaussian_crossing(G[rows] - K[: rows.stop - rows.start], self.H.H_p[rows], self.H.H_pp[rows])


def smooth_step(s: Array) -> Array:
    """Rises from 0 at s = 0 to 1 at s = 1, and has three derivatives that vanish at both."""
    return (s * s) ** 2 * (35 + s * (-84 + s * (70 - 20 * s)))


def half_trace(D: Array, G: Array) -> Array:
    """½·tr(D·G) at each point."""
    return np.vecdot(D.reshape(len(D), -1), G.reshape(len(G), -1)) / 2


def gaussian_crossing(M: Array, v: Array, D: Array) -> Array:
    """ln(|v|/√det M) on the plane that is perpendicular to v in the norm of the noise. NaN unless det M is positive."""
    points, d = v.shape
    noise = np.sqrt(D.diagonal(axis1=1, axis2=2))
    scale, v = noise[:, :, None] * noise[:, None, :], v / noise
    normal = np.linalg.solve(D / scale, v[..., None])[..., 0]
    bordered = np.zeros((points, d + 1, d + 1))
    bordered[:, :d, :d], bordered[:, d, :d], bordered[:, :d, d] = M * scale, normal, -normal
    sign, size = np.linalg.slogdet(bordered)
    return np.where(sign > 0, np.log((normal * v).sum(axis=1)) - size / 2 + np.log(noise).sum(axis=1), nan)
