"""The prefactor of an escape that begins or ends on a cycle.

The flux is that of escapes/transport.py, which explains the letters, with three changes.

- At a stable cycle the probability is spread along the cycle as 1/speed, and is Gaussian only across it.
- Near an unstable cycle the committor is the same error function as near a saddle.
- The tube may be far from Gaussian in one direction, that of the family of paths in ripple.py.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.cycles.periodic import Periodic
from crnscape.escapes import transport
from crnscape.escapes.cycles.near_cycle import NearCycle, OnCycle
from crnscape.escapes.cycles.ripple import is_sharp
from crnscape.escapes.prefactor import extinction_estimate, saddle_estimate, with_prefactor
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Escape
from crnscape.escapes.transport import ORDER, Estimate, NoPrefactor, Tube, gaussian_crossing
from crnscape.escapes.verdict import mirror_images, resolution

PHASE_SYMMETRY = Code(
    "prefactor_phase_symmetry", Kind.DOUBT, "a symmetry shifts the phase of the cycle, and repeats the path"
)
TOO_ROUGH = Code(
    "prefactor_needs_tolerance", Kind.DOUBT, "the path is too rough next to the cycle, and needs a tolerance of 1e-6"
)
NO_FAMILY = Code("prefactor_no_family", Kind.DOUBT, "many paths cost almost the same, and they form no single family")
NONLINEAR = Code(
    "prefactor_nonlinear",
    Kind.DOUBT,
    "the linearisation is valid only very close to the cycle, as it is next to a saddle's loop (a homoclinic orbit)",
)

# The linearisation about a cycle is matched where this share of the action lies between the cycle and the path. That
# is near enough to be linear, and far enough for the mesh. It is matched at the multiples CUTS of that share.
DEPTH, CUTS = 1e-6, (16.0, 4.0, 1.0)
RESOLVED = 1e3  # the action that lies between them must also be this many times the error of the action
ACCURACY = 0.015  # relative. A prefactor that errs by more is computed again on a finer mesh.
# Noise decides an escape well before the path is that near to its target. Matched at the share BLURRED, the logarithm
# of a prefactor moves by about 0.1 in ordinary models. Beyond BENT, the rate needs V·action in the thousands.
BLURRED, BENT = 1e-3, 0.3
ISOLATED = 0.1  # above this share of the action, the ripple corrects a rate by under a fifth wherever V·action > 5
NOISE = 1e-3  # a ripple below this share of the action differs between surfaces by its error alone
LEAST_MULTIPLIER = 1e-12  # a smaller one is lost in rounding
# A cycle's mesh does not resolve its stiff modes, and so its covariance is wrong along them. The Riccati equation puts
# that right within this many rows, which come before the first that counts.
BURN_IN = 8
# The e-folds in a turn by which an error in G·v + H_x is damped. A cycle with deep troughs magnifies that error many
# times within one turn. Stronger damping than this changes nothing.
DAMPING = 200.0
FAINT = 1e-6  # the size, against the noise, at which a covector is carried by a Riccati equation as by a linear one


def cycle_prefactor(problem: Problem, escape: Escape, finer: Iterator[Escape]) -> Escape:
    """The `PrefactorFormula` of an escape from or to a cycle."""
    source, target = (end.near if isinstance(end, OnCycle) else None for end in (problem.first, problem.last))
    # A symmetry that moves a cycle along itself keeps its mean, and none of its points.
    first, last = source.cycle.centre if source else escape.q[0], target.cycle.centre if target else escape.q[-1]
    images = partial(mirror_images, problem.system.model)
    distinct = resolution(escape.action_error / escape.action)
    if images(np.vstack([first, escape.q, last]), distinct) > images(escape.q, distinct):
        return escape.without_prefactor(PHASE_SYMMETRY())
    return with_prefactor(partial(_estimate, source, target), ACCURACY, problem, escape, finer)


def _estimate(source: NearCycle | None, target: NearCycle | None, whole: Tube) -> Estimate:
    """From one mesh, in the limit that ripple.py chooses."""
    action = whole.left[0]
    depth = max(DEPTH, RESOLVED * whole.action_error / action)
    if depth > BLURRED:
        raise NoPrefactor(TOO_ROUGH())
    tubes = [CycleTube.cut(whole, source, cut * depth, target, cut * depth) for cut in CUTS]
    found = [tube.estimate() for tube in tubes]
    logs, ripples, deep = np.array([one.logarithm for one in found]), np.array([one.ripple for one in found]), found[-1]
    if not np.isfinite(logs).all():
        return transport.TOO_COARSE
    distances = np.sqrt([tube.done if source else tube.left[tube.last] for tube in tubes])
    ripple, ripple_error = _at_cycle(distances, ripples)
    if ripple < ISOLATED * action and not tubes[-1].has_family:
        raise NoPrefactor(NO_FAMILY())
    if target:
        blurred = CycleTube.cut(whole, source, depth, target, BLURRED).estimate()
        if abs(blurred.logarithm - deep.logarithm) > BENT:
            raise NoPrefactor(NONLINEAR())
    if is_sharp(ripple, action):
        logarithm, error = _at_cycle(distances, logs - np.log(2 * np.pi * ripples) / 2)
        return deep._replace(logarithm=logarithm, error=deep.error + error, power=deep.power - 0.5, ripple=ripple)
    # An error in the ripple counts as it would at V·action = 10. A negative ripple is all error.
    logarithm, error = _at_cycle(distances, logs)
    error += deep.error + 10 * max(ripple_error, -ripple) / action
    return deep._replace(logarithm=logarithm, error=error, ripple=max(ripple, 0.0))


def _at_cycle(distances: Array, values: Array) -> tuple[float, float]:
    """The limit of values that are matched at these falling distances from a cycle, and its error.

    The linearisation errs in proportion to the distance. Where that error varies with the phase, no series shows.
    """
    nearest = float(values[-1]), float(np.abs(values - values[-1]).max())
    shallow, deep = values[1:] - distances[1:] * np.diff(values) / np.diff(distances)  # Richardson, from each pair
    return min(nearest, (float(deep), float(abs(deep - shallow))), key=lambda limit: limit[1])


@dataclass(frozen=True, eq=False)
class CycleTube(Tube):
    """A tube that begins and ends where the path is matched to the linearisations about its cycles."""

    source: NearCycle | None  # with its place 0 beside the first row
    target: NearCycle | None
    done: float  # the action before the first row
    last: int  # the row at which the target's linearisation is matched
    settled: Array | None  # G at the first row, after the burn-in
    ripples: list[float] = field(default_factory=list)  # one for each flux that is computed, the best first
    angle_ripples: list[float] = field(default_factory=list)  # the same for the angle of a complex mode, at one phase

    @classmethod
    def cut(
        cls, whole: Tube, source: NearCycle | None, before: float, target: NearCycle | None, after: float
    ) -> "CycleTube":
        """Matched to the source and to the target with these shares of the action left out."""
        action = whole.left[0]

        def from_row(first: int, settled: Array | None) -> "CycleTube":
            rows, weights = slice(first, None), whole.weights - whole.weights_until(first)
            last = int(np.argmax(whole.left[rows] < after * action)) - 1
            return cls(
                whole.system, whole.t[rows], whole.x[rows], whole.p[rows], weights[rows], whole.left[rows], whole.goal,
                whole.action_error, source and source.beginning_beside(whole.x[first]), target,
                action - whole.left[first], last, settled,
            )  # fmt: skip

        if not source:
            return from_row(0, None)
        first = int(np.argmax(action - whole.left >= before * action))
        rows = min(first, BURN_IN)
        earlier = from_row(first - rows, None)
        G = transport.riccati(*earlier.coefficients(slice(rows + 1), 1), earlier.start_hessian, 1)  # never overshoots
        return from_row(first, G[-1])

    def estimate(self) -> Estimate:
        """The prefactor that the family would have without a ripple, and the ripple."""
        if self.target:
            found = self._over_cycle()
        else:
            found = saddle_estimate(self) if self.goal.all() else extinction_estimate(self)
        ripple = self.ripples[0] if self.ripples else 0.0
        return found._replace(power=found.power + (0.0 if self.source else 0.5), ripple=ripple)

    @cached_property
    def _mode(self) -> tuple[complex, np.ndarray]:
        """The Floquet multiplier of the mode along which the path leaves its source, or else reaches its target, and
        the gradient of the logarithm of its amplitude at the cut. A real mode's action is its amplitude squared."""
        if not self.source:
            return complex(self._cycle.floquet.multipliers[0]), self.p[self.last] / (2 * self.left[self.last])
        multiplier, gradient = self.source.mode_of(self.p[0])
        return multiplier, gradient if multiplier.imag else self.p[0] / (2 * self.done)

    @property
    def has_family(self) -> bool:
        """After `estimate`: whether the paths of almost equal action are told apart by their phase alone."""
        is_known = LEAST_MULTIPLIER < abs(self._mode[0]) < 1 / LEAST_MULTIPLIER
        return is_known and all(is_sharp(ripple, self.left[0]) for ripple in self.angle_ripples)

    def _over_cycle(self) -> Estimate:
        """With ψ²/2 the action still to come, E = 1/(ψ·√(2πV)) and K = −p·pᵀ/ψ²."""
        p, psi_squared = self.p[self.last], 2 * self.left[self.last]
        K = self._at_zero_energy(-np.outer(p, p) / psi_squared, self.last)
        fine, rough = (
            self.log_flux(self.forwards(order), self.backwards(self.last, K, order)) for order in (ORDER, ORDER - 1)
        )
        return Estimate(fine - np.log(2 * np.pi * psi_squared) / 2, abs(fine - rough), 0.0)

    @cached_property
    def start_hessian(self) -> Array:
        if self.source is None:
            return super().start_hessian
        if self.source.cycle.orbit.absent.any():
            raise NoPrefactor(transport.NOT_GAUSSIAN())
        return self._at_zero_energy(self.source.hessian(0) if self.settled is None else self.settled, 0)

    @cached_property
    def coarse_rows(self) -> int:
        return 0 if self.source else super().coarse_rows

    def _at_zero_energy(self, G: Array, row: int) -> Array:
        """The nearest Hessian with G·v + H_x = 0, which holds because H = 0 all around the path."""
        v, timing = self.H.H_p[row], self._time_slopes[row]
        excess = G @ v + self.H.H_x[row]
        return G - np.outer(excess, timing) - np.outer(timing, excess) + (excess @ v) * np.outer(timing, timing)

    def coefficients(self, rows: slice, direction: int) -> tuple[Array, Array, Array, Array]:
        """Those of an equation with the same solution, in which an error in G·v + H_x dies early in a turn.

        This is Baumgarte's stabilisation of an invariant (1972). Without it the error would pass for a ripple.
        """
        H, weights, speeds = self.H, self.weights[rows], self._speeds[rows]
        typical = weights @ speeds**2 / (weights @ speeds)
        pull = direction * DAMPING / self._cycle.orbit.period * (speeds / typical)[:, None] * self._time_slopes[rows]
        forces = H.H_x[rows, :, None] * pull[:, None]
        A = H.H_px[rows] + H.H_p[rows, :, None] * pull[:, None]
        return self.t[rows], A, H.H_pp[rows], H.H_xx[rows] + forces + forces.swapaxes(1, 2)

    @property
    def _cycle(self) -> Periodic:
        near = self.source or self.target
        assert near
        return near.cycle

    def log_start(self) -> float:
        """At a cycle it is ln(√(det G₀ across the cycle)/(period·speed))."""
        if self.source is None:
            return super().log_start()
        rows = self.start_hessian[None], self.H.H_p[:1], self.H.H_pp[:1]
        return float(-gaussian_crossing(*rows)[0] - np.log(self.source.cycle.orbit.period))

    def log_crossing(self, G: Array, K: Array) -> Array:
        """The Gaussian integral over all directions but the family's, and that over a family with no ripple.

        With η the gradient of the phase, det(G − K + c·η·ηᵀ) is proportional to ripple + c.
        """
        rows, action = self.matched, self.left[0]
        (multiplier, gradient), shares = self._mode, self._surfaces[1]
        M = G[rows] - K[: rows.stop - rows.start]

        def crossing(*labels: Array) -> Array:
            stiffening = sum(action * eta[:, :, None] * eta[:, None, :] for eta in labels)
            return gaussian_crossing(M + stiffening, self.H.H_p[rows], self.H.H_pp[rows])

        eta = self._carried(2 * np.pi / self._folds * gradient.real, G, K)
        once = crossing(eta)
        growth = np.expm1(2 * (once - crossing(eta, eta)))  # action/(ripple + action)
        ripple, gain = _least_spread(action / growth - action, shares, action)
        self.ripples.append(ripple)
        if multiplier.imag and not self.angle_ripples:
            angle = self._carried(gradient.imag, G, K)
            stiffness = action / np.expm1(2 * (once - crossing(eta, angle)))
            self.angle_ripples.append(_least_spread(stiffness, shares, action)[0])
        return once + (np.log(2 * np.pi * action / growth) + gain) / 2

    @cached_property
    def _normals(self) -> Array:
        """(points, d): H_pp⁻¹·v. The rows end where species begin to die out."""
        rows = slice(None if self.goal.all() else self.matched.stop)
        return np.linalg.solve(self.H.H_pp[rows], self.H.H_p[rows, :, None])[..., 0].astype(float)

    @cached_property
    def _speeds(self) -> Array:
        """In the norm of the noise."""
        return np.sqrt(np.abs(np.vecdot(self._normals, self.H.H_p[: len(self._normals)])))

    @cached_property
    def _time_slopes(self) -> Array:
        """(points, d): a gradient of time, which is 1 along the velocity and 0 across it in that norm."""
        return self._normals / (self._speeds**2 + 1e-300)[:, None]

    def _carried(self, gradient: Array, G: Array, K: Array) -> Array:
        """On the matched rows, the gradient of a label that each path keeps, from that of a quantity at the cut."""
        if self.source:
            rows, hessian, direction = np.arange(len(G)), G, 1
        else:
            rows, hessian, direction = np.arange(self.last, self.matched.start - 1, -1), K[::-1], -1
        v, timing, D = self.H.H_p[rows], self._time_slopes[rows], self.H.H_pp[rows]
        first = gradient - (gradient @ v[0]) * timing[0]
        # η·v = 0, but an error in that would stay while η falls. The last term damps it, and changes nothing else.
        damping = 2 * self._folds / self._cycle.orbit.period * v[:, :, None] * timing[:, None, :]
        A = direction * (self.H.H_px[rows] + D @ hessian) + damping
        eta = _adjoint_solution(direction * self.t[rows], A, D, first)
        return eta[self.matched] if self.source else eta[::-1][: self.matched.stop - self.matched.start]

    @property
    def _folds(self) -> float:
        """By how many e-folds the amplitude changes once round the family.

        Near a cycle the family is a curve through the points at which one path crosses a plane. From one such point to
        the next, the phase grows by 2π. A path that changes sides is its own neighbour only after two turns.
        """
        multiplier = self._mode[0]
        turns = 2 if multiplier.real < 0 and not multiplier.imag else 1
        return turns * abs(float(np.log(np.clip(abs(multiplier), LEAST_MULTIPLIER, 1 / LEAST_MULTIPLIER))))


def _least_spread(ripples: Array, shares: Array, action: float) -> tuple[float, float]:
    """The ripple, from what it seems to be on each surface, and ln of it over their geometric mean.

    On a surface, the phase has the variance 1/(V·ripple) and more, as the amplitude fluctuates too and passes for a
    shift of phase. That excess dominates where a path takes many turns and then escapes at one phase. So the largest
    value counts, as far as it stands out of the numerical noise. A spread of less than an e-fold is left alone, as
    a true family has as much, and is no more exactly a cosine.
    """
    largest = ripples.max()
    if not (ripples > 0).all():
        return (np.nan, np.nan) if is_sharp(largest, action) else (float(shares @ ripples), 0.0)
    mean = shares @ np.log(ripples)
    spread = np.log(largest) - mean
    gain = (spread - np.tanh(spread)) * largest / (largest + NOISE * action)
    return float(np.exp(mean + gain)), float(gain)


def _adjoint_solution(t: Array, A: Array, D: Array, first: Array) -> Array:
    """The solution of dη/dt = −Aᵀη, as a faint extra row of a Riccati equation, whose integrator suits a stiff path."""
    border = (0, 0), (0, 1), (0, 1)
    A, D = np.pad(A, border), np.pad(D, border)
    size = FAINT / np.sqrt(first @ D[0, :-1, :-1] @ first) / (t[-1] - t[0])
    D[:, -1, -1] = 1
    start = np.zeros(A.shape[1:])
    start[-1, :-1] = start[:-1, -1] = size * first
    return transport.riccati(t, A, D, np.zeros(A.shape), start, ORDER)[:, -1, :-1] / size
