"""Hamilton's equations as a boundary value problem, for `scipy.integrate.solve_bvp`.

    ẋ = H_p,    ṗ = −H_x + εp,    ẇ = φ(t)·x,    on a fixed interval.

The path starts in the unstable subspace of (start, 0) and ends in the stable subspace of (end, 0). The rise of w is
held at its value on the first guess, whose velocity is φ: this integral phase condition stops the path from sliding in
time. H is conserved, which makes one condition redundant, so the friction ε is an unknown that comes out as zero.
"""

from math import sqrt

import numpy as np
from scipy.integrate import solve_bvp
from scipy.linalg import schur

from crnscape.arrays import Array
from crnscape.escapes.candidate import Candidate
from crnscape.escapes.filters import arc_length, interpolate
from crnscape.escapes.guess import Relaxation, first_guesses
from crnscape.escapes.lift import lift_curve
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.verify import middles
from crnscape.model.system import Derivatives

FIRST_NODES = 24
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def minimiser(problem: Problem, options: EscapeOptions, relaxation: Relaxation | None) -> Candidate | None:
    """The action's error goes as the square of the residuals, so those and the gap are set by the tolerance's root."""
    if not (guesses := first_guesses(problem, options.afgd, relaxation)):
        return None
    root = sqrt(options.target)
    return collocate(problem, *timed_guess(problem, guesses[0].x, FIRST_NODES, root), 10 * root)


def timed_guess(problem: Problem, curve: Array, nodes: int, gap: float) -> tuple[Array, Array, Array]:
    """t, x and p along a curve, up to the fraction `gap` of its length from each end, and about evenly in time."""
    length = arc_length(problem.system, curve)
    shares = 1 / (1 + gap ** np.linspace(-1, 1, nodes + 1))
    return middles(lift_curve(problem.system, interpolate(shares * length[-1], length, curve)))


def collocate(
    problem: Problem, t: Array, x: Array, p: Array, tolerance: float, max_nodes: int = 1000
) -> Candidate | None:
    """The solution from this first guess, with no estimate of its error. `tolerance` is that of the residuals."""
    equations = _Equations(problem, t, x, p)
    with np.errstate(all="ignore"):
        found = solve_bvp(
            equations.field, equations.conditions, equations.times, equations.guess, p=[0.0],
            fun_jac=equations.jacobian, bc_jac=equations.conditions_jacobian, tol=tolerance, max_nodes=max_nodes,
        )  # fmt: skip
    if not found.success:
        return None
    # ∫(p·ẋ − H) dt is stationary, so its error is the square of the path's. The tails add their quadratic actions.
    d, half = x.shape[1], np.diff(found.x)[:, None] / 2
    times = (found.x[:-1, None] + half * (1 + _NODES)).ravel()
    y, rate = (found.sol(times, order)[:-1].T * equations.scale for order in (0, 1))
    H = problem.system.compiled.derivatives(y[:, :d], y[:, d:])[0]
    weights = (half * _WEIGHTS).ravel()
    terms = weights * ((y[:, d:] * rate[:, :d]).sum(axis=1) - equations.unit * H)
    first, last = found.y[:-1, [0, -1]].T * equations.scale
    tails = first[d:] @ (first[:d] - problem.start) / 2, last[d:] @ (problem.end - last[:d]) / 2
    nep = np.concatenate([[0], terms, [sum(tails)]]).cumsum()
    return Candidate(
        float(nep[-1]), np.nan, (np.concatenate([found.x[:1], times, found.x[-1:]]) - found.x[0]) * equations.unit,
        np.vstack([problem.start, y[:, :d], problem.end]), np.pad(y[:, d:], ((1, 1), (0, 0))), nep,
        np.pad(weights * equations.unit, 1),
    )  # fmt: skip


class _Equations:
    """The state is (x, p, w), with x and p in units of their largest change, and time such that the top speed is 1."""

    def __init__(self, problem: Problem, t: Array, x: Array, p: Array) -> None:
        self.system, self.d = problem.system, x.shape[1]
        self.scale = np.repeat([np.ptp(x, axis=0).max(), np.abs(p).max()], self.d)
        state = np.hstack([x, p]) / self.scale
        velocity = self.system.derivatives(x, p).H_p / self.scale[0]
        self.unit = 1 / np.abs(velocity).max()
        self.times, self.velocity = t / self.unit, velocity * self.unit
        self.origin = state[:, : self.d]
        self.guess = np.vstack([state.T, np.zeros(len(t))])
        self._phases: dict[bytes, tuple[Array, Array]] = {}

        rests = np.hstack([[problem.start, problem.end], np.zeros((2, self.d))]) / self.scale
        linear = self._linearised(rests.T)
        self.sides = np.zeros((2, 2 * self.d + 2, 2 * self.d + 1))  # the conditions are linear in the two ends
        for side, leaving in enumerate(("lhp", "rhp")):
            forbidden = schur(linear[side].T, sort=leaving)[1][:, : self.d].T
            self.sides[side, side * self.d : (side + 1) * self.d, :-1] = forbidden
            self.sides[side, 2 * self.d + side, -1] = 1
        self.wanted = self.sides[0, :, :-1] @ rests[0] + self.sides[1, :, :-1] @ rests[1]

    def field(self, t: Array, y: Array, friction: Array) -> Array:
        H, d, rate = self._derivatives(y), self.d, np.empty(y.shape)
        velocity, origin = self._phase(t)
        rate[:d] = H.H_p.T * (self.unit / self.scale[0])
        rate[d:-1] = friction * y[d:-1] - H.H_x.T * (self.unit / self.scale[-1])
        rate[-1] = (velocity * y[:d]).sum(axis=0) - origin
        return rate

    def jacobian(self, t: Array, y: Array, friction: Array) -> tuple[Array, Array]:
        d, by_state, by_friction = self.d, np.zeros((len(y), *y.shape)), np.zeros((len(y), 1, len(t)))
        by_state[:-1, :-1] = self._linearised(y).transpose(1, 2, 0)
        by_state[range(d, 2 * d), range(d, 2 * d)] += friction
        by_state[-1, :d] = self._phase(t)[0]
        by_friction[d:-1, 0] = y[d:-1]
        return by_state, by_friction

    def conditions(self, first: Array, last: Array, _: Array) -> Array:
        return self.sides[0] @ first + self.sides[1] @ last - self.wanted

    def conditions_jacobian(self, *_: Array) -> tuple[Array, Array, Array]:
        return self.sides[0], self.sides[1], np.zeros((len(self.wanted), 1))

    def _derivatives(self, y: Array) -> Derivatives:
        x, p = y[: self.d].T * self.scale[0], y[self.d : 2 * self.d].T * self.scale[-1]
        return Derivatives(*self.system.compiled.derivatives(x, p))

    def _linearised(self, y: Array) -> Array:
        H, d, ratio = self._derivatives(y), self.d, self.scale[-1] / self.scale[0]
        matrix = np.empty((y.shape[1], 2 * d, 2 * d))
        matrix[:, :d, :d], matrix[:, :d, d:] = H.H_px, H.H_pp * ratio
        matrix[:, d:, :d], matrix[:, d:, d:] = -H.H_xx / ratio, -H.H_px.transpose(0, 2, 1)
        return matrix * self.unit

    def _phase(self, t: Array) -> tuple[Array, Array]:
        """φ, and its product with the first guess. Newton's method asks for them at the same times over and over."""
        if (key := t.tobytes()) not in self._phases:
            velocity, origin = (interpolate(t, self.times, rows).T for rows in (self.velocity, self.origin))
            self._phases[key] = velocity, (velocity * origin).sum(axis=0)
        return self._phases[key]
