"""What every prefactor shares: the WKB transport equations, and the probability flux across the middle of the path.

The probability of being at x is √(det G₀·(V/2π)^d)·C·exp(−V·S), where S is the quasipotential. The committor, which is
the probability of escaping from x, is E·exp(V·W). On the path ∇S = ∇W = p. Their Hessians G and K both obey a matrix
Riccati equation, and the amplitudes obey transport equations (Ludwig, 1975; Maier and Stein, 1997):

    dG/dt = −(G D G + G A + Aᵀ G + B),    with A = H_px, D = H_pp and B = H_xx,
    d ln C/dt = H₁ − tr A − ½ tr(D G),    d ln E/dt = −H₁ − ½ tr(D K).

The product of the two is a Gaussian tube round the path, and the flux along it is the rate:

    rate = √(V/2π) · √det G₀ · C · E · |v| / √det(G − K across the path) · exp(−V·action).

G and C go forwards from the start, and K and E backwards from the end, as each is stable that way. Kinds of end differ
only in where K and E begin. docs/prefactors.md has the derivation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf, nan
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsygv

from crnscape import kernel
from crnscape.arrays import Array
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.linear_noise import LinearNoise, linear_noise
from crnscape.escapes.result import Escape
from crnscape.escapes.stored import StoredPath
from crnscape.model.model import Model
from crnscape.model.system import Derivatives, System

_riccati, _crossing = kernel.function("riccati"), kernel.function("gaussian_crossing")

NO_NOISE = Code("prefactor_needs_noise", Kind.DOUBT, "the noise vanishes {where}")
NOT_SMOOTH = Code("prefactor_needs_slopes", Kind.DOUBT, "a rate has no finite slope {where}")
NOT_GAUSSIAN = Code(
    "prefactor_absent_species", Kind.DOUBT, "a species is absent at the start, where the fluctuations are not Gaussian"
)
UNSTABLE_START = Code("prefactor_unstable_start", Kind.DOUBT, "the path does not begin at a stable point")

ORDER = 4  # of the integration. Its error is estimated by one order less.
SETTLED = 5e-4  # an error of a logarithm for which one order more is not worth trying
UNDERDAMPED = 3.0  # the frequency over the rate of decay, up to which BDF of order 4 is stable at any step
RADIANS = 1.0  # of a less damped oscillation, that the steps of one formula may span
QUIET = 1e-3  # the share of the action up to which the order may be lowered for that
MATCHED = 0.15, 0.85  # the stretch of the path over which the flux is averaged, as shares of the action
GRAZING = 1e-3  # the weight of the surfaces that may be left out of that average


class NoPrefactor(Exception):
    """The formula does not hold, or cannot be evaluated."""

    def __init__(self, reason: Diagnostic) -> None:
        super().__init__(reason)
        self.reason = reason


class Estimate(NamedTuple):
    """rate = exp(logarithm)·V^power·exp(−V·action), from one mesh. The logarithm is NaN if a Hessian blew up."""

    logarithm: float
    error: float
    power: float
    ripple: float = 0.0  # as in cycles/ripple.py
    far_barrier: float = inf  # as in flat_saddle.py
    gompertz: tuple[float, ...] = ()  # as in last_steps.py
    stiffness: float = 1.0  # as in `Tube.stiffness`


TOO_COARSE = Estimate(inf, inf, nan)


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
    def of(cls, system: System, escape: Escape) -> "Tube":
        path = StoredPath.of(system.model, escape, system)
        rows = np.flatnonzero(np.append(True, path.t[1:] > path.t[:-1]))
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
        return first_order(self.system.model, self.q, self.exponents)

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
            weights[last] = weights[last] / 2 - self._lead[last]
        return weights

    @cached_property
    def _lead(self) -> Array:
        """How far the middle of each row's weight lies past its time."""
        lead = np.cumsum(self.weights) - self.weights / 2 - self.t
        return lead - median(lead[self.weights > 0].tolist())

    @cached_property
    def _at_start(self) -> LinearNoise:
        jacobian, diffusion = self.H.H_px[0], self.H.H_pp[0]
        if not (diffusion.diagonal() > 0).all():
            raise NoPrefactor(NOT_GAUSSIAN())
        if not np.isfinite(jacobian).all():
            raise NoPrefactor(NOT_SMOOTH(where="at the start"))
        return linear_noise(jacobian, diffusion)

    @cached_property
    def start_hessian(self) -> Array:
        """G₀: the inverse of the covariance at the stable point."""
        (covariance, eigenvalues, _), noise = self._at_start, np.sqrt(self.H.H_pp[0].diagonal())
        if eigenvalues.real.max() >= 0:
            raise NoPrefactor(UNSTABLE_START())
        scale = noise * noise[:, None]  # balances the matrix
        return np.linalg.inv(covariance / scale) / scale

    def coefficients(self, rows: slice, direction: int) -> tuple[Array, Array, Array, Array]:
        """t, A, D and B of the Riccati equation, for an integration in this direction of time."""
        return self.t[rows], self.H.H_px[rows], self.H.H_pp[rows], self.H.H_xx[rows]

    @cached_property
    def coarse_rows(self) -> int:
        """How many rows at the start have steps so long that BDF of a high order amplifies the oscillation of a weakly
        damped focus. The action asks for no finer mesh there, and G has hardly left G₀."""
        roots = self._at_start.eigenvalues
        frequency = roots.imag[roots.imag > UNDERDAMPED * np.abs(roots.real)].max(initial=0.0)
        if not frequency:
            return 0
        t = self.t[: np.argmax(self.left < (1 - QUIET) * self.left[0])]
        return int(np.flatnonzero(frequency * (t[ORDER:] - t[:-ORDER]) > RADIANS).max(initial=-ORDER)) + ORDER

    def forwards(self, order: int) -> Array:
        """G, up to the end of the matched stretch."""
        return riccati(*self.coefficients(slice(self.matched.stop), 1), self.start_hessian, order, self.coarse_rows)

    def backwards(self, last: int, K: Array, order: int) -> Array:
        """K, from the beginning of the matched stretch to the row `last`, where it is given."""
        rows, H = slice(self.matched.start, last + 1), self.H
        if self.goal.all():
            return riccati_backwards(*self.coefficients(rows, -1), K, order)
        dying = (self.goal <= 0)[self.system.independent] & (self.x[rows] > 0).all(axis=0)
        # K may grow as 1/x of a dying species, faster than the path's points can follow. √x·K·√x stays level.
        x = np.where(dying, self.x[rows], 1.0)
        root, stretching = np.sqrt(x), dying * H.H_p[rows] / (2 * x)
        scale = root[:, :, None] * root[:, None, :]
        A = H.H_px[rows] * root[:, None, :] / root[:, :, None] - stretching[:, :, None] * np.eye(len(dying))
        D, B = H.H_pp[rows] / scale, H.H_xx[rows] * scale
        return riccati_backwards(self.t[rows], A, D, B, K * scale[-1], order) / scale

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

    def stiffness(self, G: Array, K: Array) -> float:
        """The least eigenvalue of G − K relative to G, across the middle of the path. 1 where G is not positive."""
        k = int(self._surfaces[1].argmax())
        if len(middle := G[self.matched][k]) < 2:
            return 1.0
        # The planes are those on which G leaves the velocity out, so that no unit matters.
        unit = 1 / np.sqrt(self.start_hessian.diagonal())
        normal = unit * (middle @ self.H.H_p[self.matched][k])
        plane = unit[:, None] * np.linalg.qr(normal[:, None], mode="complete")[0][:, 1:]
        shares, _, failed = dsygv(plane.T @ K[k] @ plane, plane.T @ middle @ plane, jobz="N")
        return 1.0 if failed or not np.isfinite(shares[-1]) else float(1 - shares[-1])

    def log_crossing(self, G: Array, K: Array) -> Array:
        """ln(|v|/√det(G − K)) on the matched rows.

        Where a species with little noise of its own turns round, the surface grazes the path for a moment, and the
        least error decides the sign of the determinant. Such rows take the value of their neighbours.
        """
        rows, t = self.matched, self.t[self.matched]
        logs = gaussian_crossing(G[rows] - K[: len(t)], self.H.H_p[rows], self.H.H_pp[rows])
        lost = np.isnan(logs)
        return np.interp(t, t[~lost], logs[~lost]) if 0 < np.abs(self._surfaces[1][lost]).sum() < GRAZING else logs


def first_order(model: Model, q: Array, exponents: Array) -> Array:
    """H₁: the Hamiltonian of the 1/V terms that falling factorials bring to mass-action propensities.

    `exponents` (points, jumps) are ν·p.
    """
    index = {name: i for i, name in enumerate(model.species)}
    pairs = [
        (r, index[name], order * (order - 1) / 2)
        for r, jump in enumerate(model.jumps)
        for name, order in jump.reactants.items()
        if jump.mass_action and order > 1 and name in index
    ]
    if not pairs:
        return np.zeros(len(q))
    jumps, species, counts = map(np.array, zip(*pairs, strict=True))
    shortfall = np.divide(1, q * model.sizes, out=np.zeros_like(q), where=q > 0)[:, species] * counts
    return -(np.expm1(exponents[:, jumps]) * model.rates(q)[:, jumps] * shortfall).sum(axis=1)


def by_order(logarithm: Callable[[int], float]) -> tuple[int, float, float]:
    """The order of integration that suits a function of it, with its value and its error.

    One order more than ORDER is less stable, and far more accurate on a path of many turns. It is taken where it agrees
    better. On such a path the error is up to twice the difference.
    """
    value = logarithm(ORDER)
    if not (error := abs(value - logarithm(ORDER - 1))) < SETTLED:
        higher = logarithm(ORDER + 1)
        if 2 * abs(higher - value) < error:
            return ORDER + 1, higher, 2 * abs(higher - value)
    return ORDER, value, error


def riccati(t: Array, A: Array, D: Array, B: Array, first: Array, order: int, coarse: int = 0) -> Array:
    """G at the rising times t, from its value at the first, by a formula of this order. All NaN if it blows up.

    The first `coarse` rows are of order 2 at most. The coefficients may jump between two equal times.
    """
    G = np.empty(A.shape)
    G[0] = first
    arrays = [np.ascontiguousarray(array) for array in (t, A, D, B)]
    finite = _riccati(len(first), len(t), order, coarse, *arrays, G)
    return G if finite else np.full(A.shape, nan)


def riccati_backwards(t: Array, A: Array, D: Array, B: Array, last: Array, order: int) -> Array:
    """The same equation, from its value at the last time."""
    return -riccati(-t[::-1], -A[::-1], D[::-1], B[::-1], -last, order)[::-1]


def smooth_step(s: Array) -> Array:
    """Rises from 0 at s = 0 to 1 at s = 1, and has three derivatives that vanish at both."""
    return (s * s) ** 2 * (35 + s * (-84 + s * (70 - 20 * s)))


def half_trace(D: Array, G: Array) -> Array:
    """½·tr(D·G) at each point."""
    return np.vecdot(D.reshape(len(D), -1), G.reshape(len(G), -1)) / 2


def gaussian_crossing(M: Array, v: Array, D: Array) -> Array:
    """ln(|v|/√det M) on the plane that is perpendicular to v in the norm of the noise. NaN unless det M is positive."""
    logs = np.empty(len(v))
    if not _crossing(v.shape[1], len(v), *map(np.ascontiguousarray, (M, v, D)), logs):
        raise np.linalg.LinAlgError("the noise is singular")
    return logs
