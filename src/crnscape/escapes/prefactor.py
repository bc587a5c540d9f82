"""The prefactor of an escape to a saddle or to extinction, from estimates on ever finer meshes.

The two differ in the committor at the end of the path. transport.py explains the letters.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from math import gcd, isnan, log, pi
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.escapes import transport
from crnscape.escapes.ends import RestingPoint
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Escape
from crnscape.escapes.transport import NO_NOISE, NOT_SMOOTH, ORDER, TOO_COARSE, Estimate, NoPrefactor, Tube
from crnscape.model.model import Model
from crnscape.model.structure import Growth

NO_SADDLE = Code("prefactor_needs_saddle", Kind.DOUBT, "the path does not lead to a saddle with one unstable direction")
UNSTABLE_SURVIVORS = Code("prefactor_unstable_end", Kind.DOUBT, "the species that survive are not at a stable point")
NEVER_REMOVED = Code("prefactor_no_removal", Kind.DOUBT, "no reaction removes the last {species}")
NO_CLOSED_FORM = Code("prefactor_last_steps", Kind.DOUBT, "the last of {species} {how}")
BLOW_UP = Code("prefactor_blow_up", Kind.DOUBT, "the Hessian of the NEP blows up along the path")
INACCURATE = Code("prefactor_inaccurate", Kind.DOUBT, "it could not be computed to {error:.0%}")

# Finer meshes are asked for until the estimated relative error is this. On a coarse mesh it can be twice that.
ACCURACY = 0.0015
# What the best estimate may be off by when the meshes run out. The asymptotic rate itself errs by about 1/(V·action).
ROUGHEST = 0.03

# The stretch in which ψ is read from the path, as shares of the action still to come. Later it is too small to read.
READ = 0.1, 0.001
AT_REST = 1e-8  # the drift at a fixed point, as a share of the gains and losses that cancel there

# The tail is matched as deep as the path resolves it, and at these multiples of that, which show the error left.
CUTS = 100.0, 10.0, 1.0
RESOLVED = 100.0  # the dying species are resolved while they are worth this many times the error of the action
DEEPEST = 1e-9  # as a share of the action. Nothing is gained below it.
LASTING = 0.9  # a species that removes the seeds outlasts them if it falls as a lower power of them than this
SLOWEST_SERIES = 0.9  # the largest ratio of two steps that is extrapolated. It only keeps the error finite.
SAME_ORDER = 1e-3  # the difference at which two powers in rate laws are told apart
SCARCE = 1e-9  # the share of an amount at which a rate law is down to its lowest power of that amount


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
    if isnan(best.logarithm):
        return escape.without_prefactor(BLOW_UP())
    if not best.error < ROUGHEST:
        return escape.without_prefactor(INACCURATE(error=ROUGHEST))
    return replace(escape, log_prefactor=best.logarithm, prefactor_power=best.power, ripple=best.ripple)


def saddle_estimate(tube: Tube) -> Estimate:
    """Over a saddle, from one mesh.

    Near the separatrix the committor is an error function of ψ·√V, where ψ²/2 is the action still to come. That holds
    all along the separatrix, so it does not matter whether the path meets the saddle head on or at a tangent to it. Its
    tail gives E = 1/(ψ·√(2πV)), and K = −n·nᵀ with n = p/ψ.
    """
    at_saddle = _saddle_hessian(tube)
    last = int(np.flatnonzero(tube.H.H_pp.diagonal(axis1=1, axis2=2).all(axis=1))[-1])  # an absent species has no noise
    share = tube.left / tube.left[0]
    tail = slice(int(np.argmax(share < READ[0])), last + 1)
    A, D = _secants(tube, tail)
    # ln ψ falls at the rate ½·nᵀDn. It is read as an average over the stretch READ, and followed on from there.
    rise = np.clip(np.log(np.maximum(share[tail], READ[1]) / READ[0]) / np.log(READ[1] / READ[0]), 0, 1)
    passed = transport.smooth_step(rise)
    log_psi = np.log(2 * tube.left[0] * np.sqrt(READ[0] * READ[1])) / 2
    logs = []
    for order in (ORDER, ORDER - 1):
        rank_one = transport.riccati_backwards(tube.t[tail], A, D, np.zeros(A.shape), at_saddle, order)
        fall = -transport.half_trace(D, rank_one)
        log_E = (tube.weights_until(last)[tail] * passed) @ fall - log_psi - np.log(2 * np.pi) / 2
        logs.append(float(log_E) + tube.log_flux(tube.forwards(order), tube.backwards(last, at_saddle, order)))
    return Estimate(logs[0], abs(logs[0] - logs[1]), 0.0)


def _saddle_hessian(tube: Tube) -> Array:
    """K at the saddle, which varies only along the left eigenvector of its unstable direction."""
    system = tube.system
    H = system.derivatives(system.coordinates(tube.goal))
    if not np.isfinite(H.H_px).all():
        raise NoPrefactor(NOT_SMOOTH(where="at the saddle"))
    noise = np.sqrt(np.where(H.H_pp.diagonal() > 0, H.H_pp.diagonal(), tube.H.H_pp[0].diagonal()))  # balances H_px
    growth, left = np.linalg.eig((H.H_px * noise / noise[:, None]).T)
    traffic = system.model.rates(tube.goal) @ np.abs(system.jumps)
    if (growth.real >= 0).sum() != 1 or (np.abs(H.H_p) > AT_REST * traffic).any():
        raise NoPrefactor(NO_SADDLE())
    normal = left[:, growth.real.argmax()].real / noise
    if not (noise_across := normal @ H.H_pp @ normal) > 0:
        raise NoPrefactor(NO_NOISE(where="across the separatrix"))
    return -2 * growth.real.max() * np.outer(normal, normal) / noise_across


def _secants(tube: Tube, rows: slice) -> tuple[Array, Array]:
    """A and D with H_x = Aᵀp and p·H_p − H = ½·pᵀDp exactly. With them, −n·nᵀ obeys the equation of K without B."""
    system, z = tube.system, tube.exponents[rows]
    slopes = system.model.rates_by_species(tube.q[rows]) @ system.basis
    ratio = exprel(z)
    curvature = np.where(np.abs(z) < 1e-5, 1 + 2 * z / 3, 2 * (np.exp(z) - ratio) / z)
    A = system.jumps.T @ (ratio[..., None] * slopes)
    return A, system.jumps.T @ ((curvature * tube.rates[rows])[..., None] * system.jumps)


class Committor(NamedTuple):
    """The probability of dying out from a point of the tail, with E = exp(log_amplitude)·V^power."""

    log_amplitude: float
    power: float
    K: Array
    error_power: float  # the error of all this falls as this power of the dying amount


def extinction_estimate(tube: Tube) -> Estimate:
    """Of an extinction, from one mesh, by matching the WKB solution to a recursion at small counts.

    Once few individuals are left they no longer meet, and the probability that all their lines end is Π zᵢ^nᵢ, that of
    a multitype branching process. This is exp(V·W) exactly, so E = 1 and K = 0. The
    survivors need not be at rest: their relaxation changes z, which is part of the action.

    A species that can vanish only by meeting its own kind has z = 0. Its last n individuals must then go in n/j steps
    of j, before any of them breeds. The probability of that is a product of factorials, and Stirling's formula gives E.

    Neither has the 1/√V of the committor at a saddle, so the rate keeps the √V of the flux. For one species, the
    results are those of Assaf and Meerson (2010).
    """
    seeds = _seeds(tube)
    if not seeds.any():  # what dies out does so of its own accord, while the survivors cross a saddle
        return saddle_estimate(tube)
    count = (tube.q * tube.system.model.sizes)[:, seeds].sum(axis=1)
    cuts = _cuts(tube, seeds, np.maximum(count, tube.left))
    if not tube.matched.stop <= cuts[0] < cuts[1] < cuts[2]:
        return TOO_COARSE
    committors = [_committor(tube, seeds, row) for row in cuts]
    _require_lasting_removal(tube, seeds, cuts[0], cuts[-1])

    def matched(G: Array, row: int, end: Committor, order: int) -> float:
        return tube.log_flux(G, tube.backwards(row, end.K, order)) + end.log_amplitude

    G = tube.forwards(ORDER)
    logs = np.array([matched(G, row, end, ORDER) for row, end in zip(cuts, committors, strict=True)])
    rough = matched(tube.forwards(ORDER - 1), cuts[-1], committors[-1], ORDER - 1)
    limit, error = _extrapolated((count[cuts] / count[cuts[0]]) ** committors[-1].error_power, logs)
    return Estimate(limit, error + abs(rough - logs[-1]), 0.5 + committors[-1].power)


def _seeds(tube: Tube) -> Mask:
    """(species,): the dying species from which a population could grow back."""
    system = tube.system
    changes, slopes = system.jumps @ system.basis.T, system.model.rates_by_species(tube.goal)
    if not np.isfinite(slopes).all():
        raise NoPrefactor(NOT_SMOOTH(where="where the species die out"))
    seeds = Growth(changes, slopes, (tube.goal <= 0) & (tube.q[0] > 0)).seeds()
    if seeds.any() and Growth(changes, slopes, tube.goal > 0).growing_modes():
        raise NoPrefactor(UNSTABLE_SURVIVORS())
    return seeds


def _names(tube: Tube, species: Mask) -> tuple[str, ...]:
    return tuple(tube.system.model.species[i] for i in np.flatnonzero(species))


def _cuts(tube: Tube, seeds: Mask, worth: Array) -> list[int]:
    """The rows at which to match. In the last traces of a path the momenta are held constant, and are of no use."""
    p = tube.p[:-1, seeds[tube.system.independent]]
    moving = np.flatnonzero(~np.isclose(p[:-1], p[1:], rtol=1e-13, atol=0).all(axis=1))
    held = worth[moving[-1]] if len(moving) else 0.0
    deepest = max(held, RESOLVED * tube.action_error, DEEPEST * tube.left[0])
    return [int(np.flatnonzero(worth[:-1] >= min(cut * deepest, worth[0]))[-1]) for cut in CUTS]


def _require_lasting_removal(tube: Tube, seeds: Mask, early: int, late: int) -> None:
    """A species that removes the seeds may be dying too. The branching process holds only if it outlasts them."""
    removes = (tube.system.model.stoichiometry[:, seeds] < 0).any(axis=1)
    q = tube.q[[early, late]]
    amounts = q[:, seeds].sum(axis=1)
    q[:, seeds] = SCARCE * q[1, seeds]  # so that only the other species differ, and the lowest order counts
    removal = tube.system.model.rates(q) @ removes
    if removal[1] / removal[0] < (amounts[1] / amounts[0]) ** LASTING:
        how = "are removed only by a species that vanishes as fast as they do"
        raise NoPrefactor(NO_CLOSED_FORM(species=_names(tube, seeds), how=how))


def _extrapolated(small: Array, values: Array) -> tuple[float, float]:
    """Richardson extrapolation of three values to `small` = 0, with an error from how well they keep to its series."""
    slopes = np.diff(values) / np.diff(small)
    limit = values[2] - slopes[1] * small[2] + (slopes[1] - slopes[0]) / (small[2] - small[0]) * small[1] * small[2]
    # A geometric series of steps has ratio/(1 − ratio) of its last step still to come.
    ratios = (np.nan_to_num((y[2] - y[1]) / (y[1] - y[0])) for y in (small, values))
    expected, seen = (np.clip(ratio, 0, SLOWEST_SERIES) for ratio in ratios)
    return float(limit), float(abs((values[2] - values[1]) * (seen / (1 - seen) - expected / (1 - expected))))


def _committor(tube: Tube, seeds: Mask, row: int) -> Committor:
    """From this row of the path, by the reactions that remove the `seeds` there."""
    system, q = tube.system, tube.q[row]
    occurs = np.flatnonzero((tube.rates[row] > 0) & system.jumps.any(axis=1))
    steps, orders = system.model.stoichiometry[np.ix_(occurs, seeds)], _orders(system.model, q, seeds)[occurs]
    names = _names(tube, seeds)
    linear = np.abs(orders.sum(axis=1) - 1) < SAME_ORDER
    if (steps[linear] < -1).any() or steps[orders.sum(axis=1) < 1 - SAME_ORDER].any():
        raise NoPrefactor(NO_CLOSED_FORM(species=names, how="do not vanish one by one, each at a rate of its own"))
    if _mortal(steps[linear], orders[linear]).all():
        return Committor(0.0, 0.0, np.zeros((system.dimension,) * 2), 1.0)
    if seeds.sum() > 1:
        raise NoPrefactor(NO_CLOSED_FORM(species=names, how="die out together, one kind only by meeting another"))
    mass_action = np.array([system.model.jumps[r].mass_action for r in occurs])
    return _by_meeting(tube, int(seeds.argmax()), row, steps[:, 0], orders[:, 0], mass_action)


def _by_meeting(tube: Tube, species: int, row: int, steps: Array, orders: Array, mass_action: Mask) -> Committor:
    """For one species with no death of its own. The arrays hold each reaction's change in it, and its order in it."""
    name = tube.system.model.species[species]
    if (steps != steps.round()).any():
        raise NoPrefactor(NO_CLOSED_FORM(species=name, how="do not change by whole numbers"))
    removals = np.flatnonzero(steps < 0)
    if not len(removals):
        raise NoPrefactor(NEVER_REMOVED(species=name))
    # A removal keeps up with the births at the momentum slope·ln x. The path ends by the one that needs the least.
    slopes = (orders[removals] - 1) / -steps[removals]
    leading = removals[slopes < slopes.min() + SAME_ORDER]
    if len({(steps[r], mass_action[r]) for r in leading}) > 1:
        raise NoPrefactor(NO_CLOSED_FORM(species=name, how="vanish by several reactions of different sizes"))
    lags = (slopes - slopes.min()) * -steps[removals]  # the powers by which the other removals fall behind
    error_power = float(min(1.0, slopes.min(), *lags[lags > SAME_ORDER]))
    order, size = round(float(orders[leading[0]]), 3), -float(steps[leading[0]])

    along, compartment = tube.system.basis[species], tube.system.model.sizes[species]
    amount = tube.q[row, species]
    K = (order - 1) / size * compartment / amount * np.outer(along, along)
    # Only multiples of `size` can end at zero, and the stable state is spread over those of the steps' divisor.
    log_share = log(gcd(*steps.astype(int).tolist()) / size)
    if not mass_action[leading[0]]:  # the rate is n^order, and not n(n − 1)…
        power = (order - 1) / 2
        return Committor(log_share + power * log(2 * pi * amount * compartment / size), power, K, error_power)
    if order != size:
        raise NoPrefactor(NEVER_REMOVED(species=name))
    return Committor(log_share + log(size) / 2, 0.0, K, error_power)


def _orders(model: Model, q: Array, seeds: Mask) -> Array:
    """(jumps, seeds): the power of each seed in each rate, as the seeds vanish and the other species stay at q."""
    scarce = np.where(seeds, SCARCE * q, q)
    return np.nan_to_num((model.rates_by_species(scarce) * scarce)[:, seeds] / model.rates(scarce)[:, None])


def _mortal(steps: Array, orders: Array) -> Mask:
    """(seeds,): whether the line of one individual can end by these first-order reactions alone."""
    mortal = np.zeros(steps.shape[1], dtype=bool)
    for _ in mortal:
        ends = ~(steps[:, ~mortal] > 0).any(axis=1)
        mortal = mortal | ((steps[ends] < 0) & (orders[ends] > SAME_ORDER)).any(axis=0)
    return mortal
