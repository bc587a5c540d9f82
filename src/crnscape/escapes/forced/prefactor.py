"""The prefactor of an escape under periodic forcing, for its rate averaged over a period.

escapes/transport.py explains the letters. At any one time the probability and the committor multiply to a Gaussian
round the path, and its integral over all directions is the chance to escape along that path, once in each period T:

    rate = √det G₀ · C · E / (T·√det(G − K)) · exp(−V·action).

That is V^−½ times the order of an unforced rate. Under weak or fast forcing all phases cost almost the same, and
det(G − K) tends to zero. The rate is then the mean flux across the surfaces of equal action, which needs no such
determinant. The ratio of the two gives the ripple, with which cycles/ripple.py joins them. How the action rises away
from the best phase is taken from Melnikov's integral, as a long day is a plateau and nothing like a cosine.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial

import numpy as np

from crnscape.arrays import Array
from crnscape.dynamics.cycles.stroboscope import turns
from crnscape.escapes.cycles.prefactor import ACCURACY, BLURRED, CUTS, DEPTH, RESOLVED, TOO_ROUGH
from crnscape.escapes.cycles.ripple import is_sharp
from crnscape.escapes.filters import interpolate
from crnscape.escapes.forced.ends import OnOrbit
from crnscape.escapes.forced.timed import at_jumps, inner_jumps
from crnscape.escapes.prefactor import extinction_estimate, with_prefactor
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Escape
from crnscape.escapes.transport import TOO_COARSE, Estimate, NoPrefactor, Tube, by_order, half_trace
from crnscape.model.system import Derivatives

BESIDE = 1e-9  # the share of a period by which the rates are read before or after a jump
PER_FOLD, FEWEST_PHASES, MOST_PHASES = 6, 64, 256  # of Melnikov's integral, for each e-fold in a period and in all
POINTS, TAILS = 400, 1e-8  # the fewest in that integral, and the share of the action that it leaves out at either end
PLATEAU = 1e-3  # a curvature below this share of the rise over all phases says nothing of its scale
AT_REST, SETTLING = 1e-8, 16  # the share of the action up to which a path is on its orbit, and the fewest such rows
DIP = 0.9  # another valley begins where the action has fallen to this share of the crest before it


def forced_prefactor(is_long: bool, problem: Problem, escape: Escape, finer: Iterator[Escape]) -> Escape:
    """The `PrefactorFormula` of a forced escape. The action of one that `is_long` is a cosine of the phase."""
    assert isinstance(problem.first, OnOrbit)
    last = problem.last
    dies = not isinstance(last, OnOrbit) or bool(last.cycle.floquet.invaders())
    rises = np.empty(0) if is_long or turns(problem.first.cycle.orbit) > 1 else _melnikov(problem.first, escape)
    escape = with_prefactor(partial(_estimate, problem.first, dies, rises), ACCURACY, problem, escape, finer)
    if not (escape.has_prefactor and rises.any()):
        return escape
    if is_sharp(escape.ripple, escape.action):  # another valley is a route of its own
        ways = [np.cumprod(way >= DIP * np.maximum.accumulate(way)) for way in (rises, np.roll(rises, -1)[::-1])]
        rises = np.where(ways[0] | np.roll(ways[1][::-1], 1), rises, rises.max())
    # The integral is right in size under weak forcing, and scaled to the ripple it is right near the best phase. The
    # cosine is left only as far as both say so.
    cosine = escape.ripple * (1 - np.cos(2 * np.pi * np.arange(len(rises)) / len(rises)))
    return replace(escape, phase_actions=np.median([cosine, rises, rises * escape.ripple / _curvature(rises)], axis=0))


def _melnikov(source: OnOrbit, escape: Escape) -> Array:
    """What the action gains, to first order in the change of H, if the path sets out at each of some even phases."""
    model, count = (
        source.system.model,
        int(np.clip(PER_FOLD * source.slowest * source.period, FEWEST_PHASES, MOST_PHASES)),
    )
    begin, end = escape.t[escape.nep.searchsorted(escape.action * np.array([TAILS, 1 - TAILS]))]
    delay = source.period / count
    step = delay / (1 + np.ceil(POINTS * delay / (end - begin)))  # so every delay rounds a jump of the rates alike
    t = np.arange(begin, end, step)
    q, p = np.hsplit(interpolate(t, escape.t, np.hstack([escape.q, escape.p])), 2)
    tilts = np.expm1(p @ model.changes.T)
    rises = np.array([-step * (tilts * model.rates(q, t + k * delay)).sum() for k in range(count)])
    return np.nan_to_num(rises - rises[0]).clip(0)


def _curvature(rises: Array) -> float:
    """The ripple that these rises of the action have at the best phase, which may be at a plateau's edge."""
    return float(max(np.sqrt(rises[1] * rises[-1]) / (2 * np.sin(np.pi / len(rises)) ** 2), PLATEAU**3 * rises.max()))


def _estimate(source: OnOrbit, dies: bool, rises: Array, whole: Tube) -> Estimate:
    """From one mesh, in the limit that ripple.py chooses."""
    estimate, action = extinction_estimate if dies else _over_saddle, whole.left[0]
    flat = estimate(tube := ForcedTube.along(whole, source, False))
    if not np.isfinite(flat.logarithm):
        return flat
    ripple = float(np.median(tube.ripples))
    doubt = max(np.ptp(tube.ripples), -ripple)  # a negative ripple is all error
    if rises.any():  # Melnikov's integral gives the shape, and where it is in doubt also the scale
        curvature, blur = _curvature(rises), PLATEAU * rises.max() + 10 * doubt
        ripple, doubt = (curvature, 0.0) if curvature < blur else (max(ripple, 0.0), doubt)
    if is_sharp(ripple, action):
        sharp = estimate(ForcedTube.along(whole, source, True))
        return sharp._replace(power=sharp.power - 0.5, ripple=ripple)
    # An error in the ripple counts as it would at V·action = 10.
    return flat._replace(error=flat.error + 10 * doubt / action, ripple=max(ripple, 0.0))


def _over_saddle(tube: Tube) -> Estimate:
    """With ψ²/2 the action still to come, E = 1/(ψ·√(2πV)) and K = −p·pᵀ/ψ², near enough to the saddle orbit."""
    action = tube.left[0]
    if (depth := max(DEPTH, RESOLVED * tube.action_error / action)) > BLURRED:
        raise NoPrefactor(TOO_ROUGH())

    def matched(share: float, order: int) -> float:
        last = int(np.argmax(tube.left < share * action)) - 1
        p, psi_squared = tube.p[last], 2 * tube.left[last]
        K = tube.backwards(last, -np.outer(p, p) / psi_squared, order)
        return tube.log_flux(tube.forwards(order), K) - np.log(2 * np.pi * psi_squared) / 2

    order, fine, error = by_order(partial(matched, depth))
    error += abs(fine - matched(CUTS[1] * depth, order))  # the linearisation errs as the root of the depth
    return Estimate(fine, error, 0.0) if np.isfinite(error) else TOO_COARSE


@dataclass(frozen=True, eq=False)
class ForcedTube(Tube):
    """It has two rows at each jump of the rates, between which the Riccati equations begin anew."""

    clock: Array  # the times at which the rows read the rates
    source: OnOrbit
    is_sharp: bool  # which of the two limits its flux is
    ripples: list[float] = field(default_factory=list)  # one for each flux that is computed

    @classmethod
    def along(cls, whole: Tube, source: OnOrbit, is_sharp: bool) -> "ForcedTube":
        jumps = np.repeat(inner_jumps(whole.system.model, whole.t), 2)
        rows = whole.t.searchsorted(jumps)
        x = np.exp(at_jumps(whole.t, np.log(whole.x.clip(1e-300)), jumps))
        left = np.interp(jumps, whole.t, whole.left)
        added = {"t": jumps, "x": x, "p": at_jumps(whole.t, whole.p, jumps), "weights": 0 * jumps, "left": left}
        parts = {part.name: getattr(whole, part.name) for part in fields(Tube)}
        parts |= {name: np.insert(parts[name], rows, values, axis=0) for name, values in added.items()}
        clock = np.insert(whole.t, rows, jumps + BESIDE * source.period * np.resize([-1, 1], len(jumps)))
        return cls(**parts, clock=clock, source=source, is_sharp=is_sharp)

    @cached_property
    def H(self) -> Derivatives:
        return self.system.derivatives(self.x, self.p, self.clock)

    @cached_property
    def rates(self) -> Array:
        return self.system.model.rates(self.q, self.clock)

    @cached_property
    def start_hessian(self) -> Array:
        return self.source.near.hessian(0)

    def log_flux(self, G: Array, K: Array) -> float:
        """As for a `Tube`, but averaged with weights that are smooth in time, so that they favour no phase."""
        H, rows = self.H, self.matched
        early, late, count = slice(len(G)), slice(rows.start, rows.start + len(K)), rows.stop - rows.start
        weights = self.weights_until(late.stop - 1)
        log_C = self.first_order[early] - H.H_px[early].trace(axis1=1, axis2=2) - half_trace(H.H_pp[early], G)
        log_E = self.first_order[late] + half_trace(H.H_pp[late], K)
        before, after = weights[early] * log_C, (weights[late] * log_E)[::-1]
        # The orbit's own covariance is rough in fast modes. So C is 1 at a later row, where G has forgotten that.
        first = min(max(int(np.argmax(self.left < (1 - AT_REST) * self.left[0])), SETTLING), rows.start)
        before = before.cumsum() - before / 2
        logs = before[rows] - before[first] + (after.cumsum() - after / 2)[::-1][:count]

        scale = np.sqrt(H.H_pp[rows].diagonal(axis1=1, axis2=2))  # balances the matrices
        bordered = np.pad((G[rows] - K[:count]) * scale[:, :, None] * scale[:, None], ((0, 0), (0, 1), (0, 1)))
        bordered[:, -1, :-1], bordered[:, :-1, -1] = self.p[rows] * scale, -self.p[rows] * scale
        logs += (np.linalg.slogdet(G[first])[1] - np.log(2 * np.pi)) / 2 + np.log(scale).sum(axis=1)
        amplitude = np.exp(logs - (level := logs.mean()))

        rise = (self.t[rows] - self.t[rows.start]) / np.ptp(self.t[rows])
        shares = (rise * (1 - rise)) ** 3 * self.weights[rows]
        shares /= shares.sum()
        lagrangian = np.vecdot(self.p[rows], H.H_p[rows]) - H.H[rows]
        flat = shares @ (amplitude * lagrangian / np.sqrt(np.linalg.det(bordered)))
        # 1/rate² of the sharp limit, which noise may make negative where the other holds.
        curvature = shares @ (np.linalg.det(bordered[:, :-1, :-1]) / amplitude**2) * self.source.period**2 / (2 * np.pi)
        self.ripples.append(float(flat**2 * curvature / (2 * np.pi)))
        return float(level + (-np.log(curvature) / 2 if self.is_sharp else np.log(flat)))
