"""The prefactor of an escape to a saddle or to extinction, from estimates on ever finer meshes.

The two differ in the committor at the end of the path. transport.py explains the letters.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from math import isnan, log, pi

import numpy as np
from scipy.linalg.lapack import dgeev

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.escapes import transport
from crnscape.escapes.ends import RestingPoint
from crnscape.escapes.flat_saddle import far_barrier
from crnscape.escapes.last_steps import Tail, seeds_of
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Escape
from crnscape.escapes.transport import NO_NOISE, NOT_SMOOTH, ORDER, TOO_COARSE, Estimate, NoPrefactor, Tube

NO_SADDLE = Code("prefactor_needs_saddle", Kind.DOUBT, "the path does not lead to a saddle with one unstable direction")
BLOW_UP = Code("prefactor_blow_up", Kind.DOUBT, "the Hessian of the NEP blows up along the path")
ALONG_FACE = Code(
    "prefactor_along_face", Kind.DOUBT, "{species} all but vanishes on the way, where its fluctuations are not Gaussian"
)
INACCURATE = Code("prefactor_inaccurate", Kind.DOUBT, "it could not be computed to {error:.0%}")

# Finer meshes are asked for until the estimated relative error is this. On a coarse mesh it can be twice that.
ACCURACY = 0.0015
# What the best estimate may be off by when the meshes run out. The asymptotic rate itself errs by about 1/(V·action).
ROUGHEST = 0.03
TRACE = 1e-12  # of a species' amount at the start

# The stretch in which ψ is read from the path, as shares of the action still to come. Later it is too small to read.
READ = 0.1, 0.001
AT_REST = 1e-8  # the drift at a fixed point, as a share of the gains and losses that cancel there

# The tail is matched as deep as the path resolves it, and at these multiples of that, which show the error left.
CUTS = 100.0, 10.0, 1.0
RESOLVED = 100.0  # the dying species are resolved while they are worth this many times the error of the action
DEEPEST = 1e-9  # as a share of the action. Nothing is gained below it.
SLOWEST_SERIES = 0.9  # the largest ratio of two steps that is extrapolated. It only keeps the error finite.


def point_prefactor(problem: Problem, escape: Escape, finer: Iterator[Escape]) -> Escape:
    """The `PrefactorFormula` of an escape between fixed points."""
    if problem.is_extinction:
        return with_prefactor(extinction_estimate, ACCURACY, problem, escape, finer)
    if isinstance(problem.last, RestingPoint):
        return with_prefactor(saddle_estimate, ACCURACY, problem, escape, finer)
    return escape.without_prefactor(NO_SADDLE())


def with_prefactor(
    estimate: Callable[[Tube], Estimate], accuracy: float, problem: Problem, escape: Escape, finer: Iterator[Escape]
) -> Escape:
    """With the first estimate, from the escape and then from its `finer` versions, that is within the accuracy."""
    best = TOO_COARSE
    try:
        for path in chain([escape], finer):
            with np.errstate(all="ignore"):
                tube = Tube.of(problem.system, path)
                found = estimate(tube) if tube.matched.stop - tube.matched.start > ORDER else TOO_COARSE
            # An estimate that a finer mesh contradicts is withdrawn, however good it looked.
            if not best.error < found.error or not abs(found.logarithm - best.logarithm) <= best.error + found.error:
                best = found
            if best.error < accuracy:
                break
    except NoPrefactor as lack:
        return escape.without_prefactor(lack.reason)
    except np.linalg.LinAlgError:
        return escape.without_prefactor(NO_NOISE(where="in some direction along the path"))
    if isnan(best.logarithm) or not best.error < ROUGHEST:
        is_early = escape.nep[:, None] < transport.MATCHED[1] * escape.action
        if (gone := ((escape.q < TRACE * escape.q[0]) & (is_early | (escape.q[-1] > 0))).any(axis=0)).any():
            return escape.without_prefactor(ALONG_FACE(species=problem.system.model.species[int(gone.argmax())]))
        if isnan(best.logarithm):
            return escape.without_prefactor(BLOW_UP())
        return escape.without_prefactor(INACCURATE(error=ROUGHEST))
    return replace(
        escape, log_prefactor=best.logarithm, prefactor_power=best.power, ripple=best.ripple,
        far_barrier=best.far_barrier, gompertz=best.gompertz, stiffness=best.stiffness,
    )  # fmt: skip


def saddle_estimate(tube: Tube) -> Estimate:
    """Over a saddle, from one mesh.

    Near the separatrix the committor is an error function of ψ·√V, where ψ²/2 is the action still to come. That holds
    all along the separatrix, so it does not matter whether the path meets the saddle head on or at a tangent to it. Its
    tail gives E = 1/(ψ·√(2πV)), and K = −n·nᵀ with n = p/ψ.
    """
    at_saddle, beyond = _at_saddle(tube)
    last = int(np.flatnonzero(tube.H.H_pp.diagonal(axis1=1, axis2=2).all(axis=1))[-1])  # an absent species has no noise
    share = tube.left / tube.left[0]
    tail = slice(int(np.argmax(share < READ[0])), last + 1)
    A, D = _secants(tube, tail)
    # ln ψ falls at the rate ½·nᵀDn. It is read as an average over the stretch READ, and followed on from there.
    rise = np.clip(np.log(np.maximum(share[tail], READ[1]) / READ[0]) / np.log(READ[1] / READ[0]), 0, 1)
    log_psi = np.log(2 * tube.left[0] * np.sqrt(READ[0] * READ[1])) / 2
    weights = tube.weights_until(last)[tail] * transport.smooth_step(rise)

    @cache
    def hessians(order: int) -> tuple[Array, Array]:
        return tube.forwards(order), tube.backwards(last, at_saddle, order)

    def logarithm(order: int) -> float:
        rank_one = transport.riccati_backwards(tube.t[tail], A, D, np.zeros(A.shape), at_saddle, order)
        log_E = -weights @ transport.half_trace(D, rank_one) - log_psi - log(2 * pi) / 2
        return float(log_E) + tube.log_flux(*hessians(order))

    order, value, error = transport.by_order(logarithm)
    return Estimate(value, error, 0.0, far_barrier=beyond, stiffness=tube.stiffness(*hessians(order)))


def _at_saddle(tube: Tube) -> tuple[Array, float]:
    """K, which varies only along the left eigenvector of the unstable direction, and the far barrier."""
    system = tube.system
    H = system.derivatives(saddle := system.coordinates(tube.goal))
    if not np.isfinite(H.H_px).all():
        raise NoPrefactor(NOT_SMOOTH(where="at the saddle"))
    noise = np.sqrt(np.where(H.H_pp.diagonal() > 0, H.H_pp.diagonal(), tube.H.H_pp[0].diagonal()))  # balances H_px
    balanced = H.H_px * noise / noise[:, None]
    growth, _, left, right, _ = dgeev(balanced)  # NumPy gives no left eigenvectors
    traffic = system.model.rates(tube.goal) @ np.abs(system.jumps)
    if (growth >= 0).sum() != 1 or (np.abs(H.H_p) > AT_REST * traffic).any():
        raise NoPrefactor(NO_SADDLE())
    normal = left[:, growth.argmax()] / noise
    if not (noise_across := normal @ H.H_pp @ normal) > 0:
        raise NoPrefactor(NO_NOISE(where="across the separatrix"))
    along = right[:, growth.argmax()] * noise * (saddle > 0)
    along *= np.sign(along @ tube.p[np.argmax(tube.left < READ[1] * tube.left[0]) - 1])  # p points across
    K = -2 * growth.max() * np.outer(normal, normal) / noise_across
    return K, far_barrier(system, saddle, along, normal)


def _secants(tube: Tube, rows: slice) -> tuple[Array, Array]:
    """A and D with H_x = Aᵀp and p·H_p − H = ½·pᵀDp exactly. With them, −n·nᵀ obeys the equation of K without B."""
    system, z = tube.system, tube.exponents[rows]
    slopes = system.model.rates_by_species(tube.q[rows]) @ system.basis
    ratio = np.divide(np.expm1(z), z, out=np.ones(z.shape), where=z != 0)
    curvature = np.where(np.abs(z) < 1e-5, 1 + 2 * z / 3, 2 * (np.exp(z) - ratio) / z)
    A = system.jumps.T @ (ratio[..., None] * slopes)
    return A, system.jumps.T @ ((curvature * tube.rates[rows])[..., None] * system.jumps)


def extinction_estimate(tube: Tube) -> Estimate:
    """Of an extinction, from one mesh, by matching the WKB solution to that of last_steps.py at three depths.

    That committor lacks the 1/√V of the one at a saddle, so the rate keeps the √V of the flux.
    """
    seeds = seeds_of(tube)
    if not seeds.any():  # what dies out does so of its own accord, while the survivors cross a saddle
        return saddle_estimate(tube)
    count = (tube.q * tube.system.model.sizes)[:, seeds].sum(axis=1)
    cuts = _cuts(tube, seeds, np.maximum(count, tube.left))
    if not tube.matched.stop <= cuts[0] < cuts[1] < cuts[2]:
        return TOO_COARSE
    tail = Tail(tube, seeds, cuts[0], cuts[-1])
    ends, forwards = {row: tail.committor(row) for row in cuts}, cache(tube.forwards)

    def matched(row: int, order: int) -> float:
        return tube.log_flux(forwards(order), tube.backwards(row, ends[row].K, order)) + ends[row].log_amplitude

    order, deepest, rough = transport.by_order(partial(matched, cuts[-1]))
    logs = np.array([*(matched(row, order) for row in cuts[:-1]), deepest])
    limit, error = _extrapolated((count[cuts] / count[cuts[0]]) ** ends[cuts[-1]].error_power, logs)
    return Estimate(limit, error + rough, 0.5 + ends[cuts[-1]].power, gompertz=ends[cuts[-1]].gompertz)


def _cuts(tube: Tube, seeds: Mask, worth: Array) -> list[int]:
    """The rows at which to match. In the last traces of a path the momenta are held constant, and are of no use."""
    p = tube.p[:-1, seeds[tube.system.independent]]
    moving = np.flatnonzero(~np.isclose(p[:-1], p[1:], rtol=1e-13, atol=0).all(axis=1))
    held = worth[moving[-1]] if len(moving) else 0.0
    deepest = max(held, RESOLVED * tube.action_error, DEEPEST * tube.left[0])
    return [int(np.flatnonzero(worth[:-1] >= min(cut * deepest, worth[0]))[-1]) for cut in CUTS]


def _extrapolated(small: Array, values: Array) -> tuple[float, float]:
    """Richardson extrapolation of three values to `small` = 0, with an error from how well they keep to its series."""
    slopes = np.diff(values) / np.diff(small)
    limit = values[2] - slopes[1] * small[2] + (slopes[1] - slopes[0]) / (small[2] - small[0]) * small[1] * small[2]
    # A geometric series of steps has ratio/(1 − ratio) of its last step still to come.
    ratios = (np.nan_to_num((y[2] - y[1]) / (y[1] - y[0])) for y in (small, values))
    expected, seen = (np.clip(ratio, 0, SLOWEST_SERIES) for ratio in ratios)
    return float(limit), float(abs((values[2] - values[1]) * (seen / (1 - seen) - expected / (1 - expected))))
