"""The prefactor of an escape over a saddle of a large system. The letters are those of transport.py.

The covariance Σ = 1/G goes forwards in place of G, which removes the terms that cancel in the amplitude:

    dΣ/dt = A Σ + Σ Aᵀ + D + Σ B Σ,    ln C = ½ ln(det G/det G₀) + ∫ H₁ + ½ tr(B Σ) dt.

Both Σ and K are dense, so they are followed only in a window: the species that the path moves or pushes. The others
keep their steady fluctuations, which cancel in the rate.

Where the nucleus slides, the path is one of a family. The Gaussian integral over its position s is then replaced by
one over a cell of the lattice, with the action rising as pinning·(1 − cos 2πs). See cycles/ripple.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, inf, isnan, log, nan, pi
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.ndimage import gaussian_filter1d

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.escapes.cycles.ripple import is_sharp, log_family
from crnscape.escapes.flat_saddle import far_barrier
from crnscape.escapes.prefactor import BLOW_UP, INACCURATE, NO_SADDLE, ROUGHEST
from crnscape.escapes.result import Escape
from crnscape.escapes.space import times
from crnscape.escapes.sparse.action import Action
from crnscape.escapes.sparse.riccati import Coefficients, integrate, lyapunov
from crnscape.escapes.sparse.slides import Slide
from crnscape.escapes.transport import NO_NOISE, NOT_GAUSSIAN, UNSTABLE_START, NoPrefactor, first_order
from crnscape.kernel import Matrix
from crnscape.model.system import System

SOFT = Code(
    "prefactor_soft_mode", Kind.DOUBT, "the path can be moved at almost no cost, in a way that no symmetry explains"
)
HALF_PINNED = Code(
    "half_pinned",
    Kind.DOUBT,
    "the nucleus is neither free nor pinned below V = {volume:.2g}, where its rate may be off about twofold",
)


class Level(NamedTuple):
    steps: int  # for each e-fold of the distance from an end, and for every two elements of the path
    window: float  # the least that a species in it is moved or pushed, as a share of the most


# The errors fall at least threefold from one to the next, so what is left is under half of the difference.
LEVELS = Level(2, 1e-3), Level(4, 1e-4), Level(8, 1e-5), Level(16, 1e-6)
ACCURACY = 0.005
COSTLY = 500  # species in a window, beyond which the next estimate would take minutes, and a rougher one will do
PIECES = 8  # of an element, at which the action is summed
QUIET = 1e-10  # the share of the action, at either end, within which Σ and K have their steady values
READ = 1e-3  # the share that is still to come where ψ is read from the path
# Σ diverges where the NEP has an inflection. It is followed to within these shares of the action, until it has grown
# along the path by this factor.
MATCHED, SWOLLEN = (0.03, 0.3), 1.5
NEUTRAL = 0.5  # the growth of a sliding mode may be this share of the saddle's own
RESOLVED = 1e-4  # the least pinning, as a share of the action, that is far above its error
WIDEST = 2.0  # the most by which the cell of a slide is widened
SOFTEST = 0.003  # the least curvature across the path, as a share of G's, of a Gaussian integral


class Estimate(NamedTuple):
    """rate = exp(logarithm)·V^(slides/2)·exp(−V·action), before the factors for the pinning."""

    logarithm: float
    pinning: tuple[float, ...] = ()
    far_barrier: float = inf

    def at(self, volume: float) -> float:
        """What estimates are compared by."""
        return self.logarithm + sum(log_family(pinning, volume) for pinning in self.pinning)


def with_prefactor(escape: Escape, action: Action, slides: Sequence[Slide], rises: Sequence[float]) -> Escape:
    """With the first estimate that agrees with the one before. The action `rises` half a step along each slide."""
    last, error, ordinary = Estimate(nan), inf, 10 / escape.action
    try:
        if not action.path.start[action.space.is_independent].all():
            raise NoPrefactor(NOT_GAUSSIAN())
        if slides and escape.mirror_images:  # they would be members of the same family
            raise NoPrefactor(SOFT())
        nucleus = Nucleus(action, slides)
        for level in LEVELS:
            found = _estimate(Window(nucleus, species := nucleus.reach > level.window), level)
            last, error = found, abs(found.at(ordinary) - last.at(ordinary)) / 2
            if error < (ACCURACY if species.sum() <= COSTLY else ROUGHEST):
                break
    except NoPrefactor as lack:
        return escape.without_prefactor(lack.reason)
    except np.linalg.LinAlgError:
        return escape.without_prefactor(NO_NOISE(where="in some direction along the path"))
    if not error < ROUGHEST:
        return escape.without_prefactor(BLOW_UP() if isnan(last.logarithm) else INACCURATE(error=ROUGHEST))
    curvatures = np.array(last.pinning)
    if len(rises) == len(slides) > 0 and (curvatures > RESOLVED * escape.action).all():
        # A cosine as high as the true ridge has the same curvature if the cell is wider. The pinned limit stays exact.
        heights = np.array(rises) / 2 / curvatures
        gains = heights.clip(1, WIDEST**2)
        last = Estimate(
            last.logarithm + np.log(gains).sum() / 2, tuple((gains * curvatures).tolist()), last.far_barrier
        )
        if np.abs(np.log(heights)).max() > log(WIDEST):
            escape = escape.noting(HALF_PINNED(volume=1 / min(last.pinning)))
    sharp = [pinning for pinning in last.pinning if is_sharp(pinning, escape.action)]
    return replace(
        escape, log_prefactor=last.logarithm - sum(log(2 * pi * pinning) for pinning in sharp) / 2,
        prefactor_power=(len(last.pinning) - len(sharp)) / 2, pinning=last.pinning, far_barrier=last.far_barrier,
    )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Nucleus:
    """What all estimates share."""

    action: Action
    slides: Sequence[Slide]

    @cached_property
    def unit(self) -> Array:
        """(species,): the root of each one's noise at the start."""
        variance = self.action.noise.diagonal[0]
        return np.sqrt(np.where(variance > 0, variance, 1.0))

    @cached_property
    def reach(self) -> Array:
        """(species,): how far the path moves each, or pushes it, as a share of the most."""
        path, variance = self.action.path, self.action.noise.diagonal
        measures = path.shift / path.q, times(self.action.H.H_pp, path.p) / variance
        return np.max([(size := np.nan_to_num(np.abs(one)).max(axis=0)) / size.max() for one in measures], axis=0)

    @cached_property
    def _progress(self) -> tuple[Array, Array, Array]:
        """Many times, with the shares of the action before and after each. Each sum keeps the digits of its end."""
        path, (nodes, weights) = self.action.path, np.polynomial.legendre.leggauss(3)
        t = np.append(path.mesh.times(np.arange(PIECES) / PIECES), path.mesh.edges[-1])
        gains = np.zeros(len(t) - 1)
        for node, weight in zip(nodes, weights, strict=True):
            q, p = path.at(t[:-1] + np.diff(t) * (node + 1) / 2)
            H, H_p, _ = self.action.space.slopes(np.abs(q), p)
            gains += weight / 2 * np.diff(t) * (np.vecdot(p, H_p) - H)
        gains = gains.clip(0) / self.action.value
        return t, np.append(0, np.cumsum(gains)), np.append(np.cumsum(gains[::-1])[::-1], 0)

    def times(self, level: Level) -> tuple[Array, Array]:
        """The steps, and the share of the action that is still to come at each.

        They are even in the elements of the path and in the logarithm of its distance from either end.
        """
        t, done, left = self._progress
        rows = np.flatnonzero((np.append(done[1:], inf) > QUIET) & (np.append(inf, left[:-1]) > QUIET))
        place = np.log((done[rows] + QUIET) / (left[rows] + QUIET)) / 2 + rows / PIECES / 2
        count = level.steps * ceil(np.ptp(place))
        steps = np.diff(np.interp(np.linspace(place[0], place[-1], count + 1), place, t[rows]))
        steps = np.exp(gaussian_filter1d(np.log(steps), level.steps, mode="nearest"))
        grid = t[rows[0]] + np.append(0, np.cumsum(steps)) * np.ptp(t[rows]) / steps.sum()
        return grid, np.exp(PchipInterpolator(t, np.log(left + QUIET))(grid))


@dataclass(frozen=True, eq=False)
class Window:
    """The linearised process in some of the species, in independent coordinates and in units of their noise."""

    nucleus: Nucleus
    species: Mask

    @cached_property
    def system(self) -> System:
        """With the others frozen at the saddle."""
        action = self.nucleus.action
        whole, saddle = action.space.system, action.path.q[-1]
        active = abs(whole.sparse_jumps).sum(axis=1) > 0
        return System.of(whole.model, saddle, amounts=saddle, active=active, frozen=~self.species)

    @property
    def chosen(self) -> Indices:
        return self.system.independent

    @cached_property
    def unit(self) -> Array:
        return self.nucleus.unit[self.chosen]

    @cached_property
    def _maps(self) -> tuple[Matrix, Matrix]:
        """From the species to the coordinates, and back."""
        picks = sparse.eye_array(len(self.species), format="csr")[self.chosen]
        return sparse.csr_array(picks / self.unit[:, None]), sparse.csr_array(self.system.sparse_basis * self.unit)

    def matrices(self, q: Array, p: Array) -> tuple[Matrix, Matrix, Matrix]:
        """A, D and B."""
        H, (down, up) = self.nucleus.action.space.system.sparse_derivatives(q, p), self._maps
        return down @ H.H_px @ up, down @ H.H_pp @ down.T, up.T @ H.H_xx @ up

    def momentum(self, q: Array, p: Array) -> Array:
        """The one that pushes these coordinates as p does."""
        push = self._maps[0] @ (self.nucleus.action.space.system.sparse_derivatives(q, p).H_pp @ p)
        return linalg.solve(self.matrices(q, p)[1].toarray(), push, assume_a="pos")

    def at_saddle(self, across: Array) -> tuple[float, Array, float]:
        """The rate at which it is left, K there, and its far barrier. The momentum `across` points to the far side."""
        saddle = self.nucleus.action.path.q[-1]
        A, D, _ = self.matrices(saddle, 0 * saddle)
        rates, left, right = linalg.eig(A.toarray(), left=True)
        first, *others = np.argsort(-rates.real)
        rate = rates[first].real
        growing = rates.real[others][rates.real[others] >= 0]
        if (
            rate <= 0
            or rates[first].imag
            or len(growing) > len(self.nucleus.slides)
            or (growing > NEUTRAL * rate).any()
        ):
            is_soft = rate > 0 and len(growing) and growing.max() < SOFTEST * rate
            raise NoPrefactor(SOFT() if is_soft else NO_SADDLE())
        along = right[:, first].real * np.sign(right[:, first].real @ across) * self.unit
        normal = left[:, first].real
        K = -2 * rate * np.outer(normal, normal) / (normal @ D @ normal)
        return rate, K, far_barrier(self.system, saddle[self.chosen], along, normal / self.unit)


def _estimate(window: Window, level: Level) -> Estimate:
    nucleus, action = window.nucleus, window.nucleus.action
    whole, (t, left) = action.space.system, nucleus.times(level)
    (q, p), read = action.path.at(t), int(np.argmax(left < READ))
    rate, at_saddle, beyond = window.at_saddle(window.momentum(q[read], p[read]))

    A, D, _ = window.matrices(action.path.start, 0 * action.path.start)
    steady = lyapunov(A.toarray(), D.toarray(), rate, 1e-14)
    if not np.isfinite(steady).all():
        raise NoPrefactor(UNSTABLE_START())
    terms = []
    for covariance, term in integrate(t, lambda k: Coefficients(*window.matrices(q[k], p[k])), steady, rate):
        terms.append(term)
        if (done := 1 - left[match := len(terms) - 1]) > MATCHED[0]:
            momentum = window.momentum(q[match], p[match])
            if done > MATCHED[1] or not momentum @ covariance @ momentum < SWOLLEN * 2 * done * action.value:
                break

    def backwards(first: int, coefficients: Callable[[int], Coefficients]) -> tuple[Array, float]:
        """K at the row `first`, and ∫½·tr(D·K) from there on."""
        terms, K = [], at_saddle
        for K, term in integrate(-t[first:][::-1], lambda k: coefficients(-1 - k), at_saddle, rate):  # noqa: B007
            terms.append(term)
        return K, _integral(t[first:], terms[::-1])

    def exact(k: int) -> Coefficients:
        A, D, B = window.matrices(q[k], p[k])
        return Coefficients(A.T, B, D)

    def secants(k: int) -> Coefficients:
        """As in ../prefactor.py, to second order in p. With them the integral is how far ln ψ falls."""
        return Coefficients(window.matrices(q[k], p[k] / 2)[0].T, 0.0, window.matrices(q[k], 2 * p[k] / 3)[1])

    K, log_E = backwards(match, exact)
    log_E -= backwards(read, secants)[1] + log(2 * left[read] * action.value) / 2 + log(2 * pi) / 2
    H_1 = _integral(t, first_order(whole.model, q, p @ whole.sparse_jumps.T))
    ways = [action.space.slopes(q[match], p[match])[1]]
    ways += [slide.tangent(q[match]) for slide in nucleus.slides]
    crossing, curvatures = _crossing(covariance, K, np.transpose(ways)[window.chosen] / window.unit[:, None])
    logarithm = _integral(t[: match + 1], terms) + H_1 + log_E + crossing - (1 + len(curvatures)) * log(2 * pi) / 2
    return Estimate(logarithm, tuple((curvatures / (2 * pi) ** 2).tolist()), beyond)


def _integral(t: Array, values: ArrayLike) -> float:
    if len(t) < 6 or not np.isfinite(values).all():
        return nan
    return float(make_interp_spline(t, values, k=5).integrate(t[0], t[-1]))


def _crossing(covariance: Array, K: Array, ways: Array) -> tuple[float, Array]:
    """ln(√det G·|v|/√det(G − K)) across the `ways`, and the curvature of the action along each but the first.

    Those are the velocity and the tangents of the slides, as columns.
    """
    root, failed = linalg.lapack.dpotrf(covariance, lower=True)
    if failed or not np.isfinite(covariance + K).all():
        return nan, np.zeros(ways.shape[1] - 1)
    frame, sides = np.linalg.qr(linalg.solve_triangular(root, ways, lower=True), mode="complete")
    count, frame = ways.shape[1], root @ frame
    M = np.eye(len(K)) - frame.T @ K @ frame  # in a frame in which G is the identity, and the ways come first
    across, sides = M[count:, count:], sides[:count]
    if not (stiffness := np.linalg.eigvalsh(across)).min(initial=1) > -SOFTEST:
        return nan, np.zeros(count - 1)
    if stiffness.min(initial=1) < SOFTEST:
        raise NoPrefactor(SOFT())
    along = M[:count, :count] - M[:count, count:] @ np.linalg.solve(across, M[count:, :count])
    logarithm = np.log(np.abs(sides.diagonal())).sum() - np.log(stiffness).sum() / 2
    return float(logarithm), (sides.T @ along @ sides).diagonal()[1:]
