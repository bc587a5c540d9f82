"""The prefactor of an extinction.

Once few of the dying molecules are left they no longer meet, and the chance that all their lines end is Π zᵢ^nᵢ, that
of a multitype branching process. This is exp(V·W) exactly, so E = 1 and K = 0 in the tail of the path, and the rate
keeps the √V of the flux. The survivors need not be at rest: their relaxation changes z, which is part of the action.

A species that can vanish only by meeting its own kind has z = 0. Its last n molecules must then go in n/j steps of j,
before any of them breeds. The chance of that is a product of factorials, and Stirling's formula gives E.
"""

from collections.abc import Iterable
from math import gcd, inf, log, nan, pi
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.escapes.prefactors.transport import ORDER, Estimate, NoPrefactor, Prefactor, Tube, settled
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.model.system import System

# The tail is matched as deep as the path resolves it, and at these multiples of that, which show the error left.
CUTS = 100.0, 10.0, 1.0
RESOLVED = 100.0  # the dying species are resolved while they are worth this many times the error of the action
DEEPEST = 1e-9  # as a share of the action. Nothing is gained below it.
SAME_ORDER = 1e-3  # the difference at which two powers in rate laws are told apart


class Ending(NamedTuple):
    """The chance of dying out from a point of the tail, with E = exp(log_amplitude)·V^power."""

    log_amplitude: float
    power: float
    K: Array
    error_power: float  # of the dying amount, as which the error of all this falls


def extinction_prefactor(
    model: Model, escape: Escape, finer: Iterable[Escape] = (), system: System | None = None
) -> Prefactor:
    """The prefactor of one path from a stable point to a boundary point, without its mirror images.

    `finer` and `system` are as in `saddle_prefactor`.
    """
    return settled(_estimate, model, escape, finer, system)


def _estimate(tube: Tube) -> Estimate:
    seeds = _seeds(tube)
    molecules = (tube.q * tube.system.model.sizes)[:, seeds].sum(axis=1)
    cuts = _cuts(tube, seeds, np.maximum(molecules, tube.left))
    if not tube.matched.stop <= cuts[0] < cuts[1] < cuts[2]:
        return Estimate(inf, inf, nan)
    endings = [_ending(tube, seeds, row) for row in cuts]
    _require_lasting_removal(tube, seeds, cuts[0], cuts[-1])

    def matched(G: Array, row: int, ending: Ending, order: int) -> float:
        return tube.log_flux(G, tube.backwards(row, ending.K, order)) + ending.log_amplitude

    G = tube.forwards(ORDER)
    logs = np.array([matched(G, row, ending, ORDER) for row, ending in zip(cuts, endings, strict=True)])
    rough = matched(tube.forwards(ORDER - 1), cuts[-1], endings[-1], ORDER - 1)
    limit, error = _extrapolated((molecules[cuts] / molecules[cuts[0]]) ** endings[-1].error_power, logs)
    return Estimate(limit, error + abs(rough - logs[-1]), 0.5 + endings[-1].power)


def _cuts(tube: Tube, seeds: Mask, worth: Array) -> list[int]:
    """The rows at which to match. In the last traces of a path the momenta are held constant, and are of no use."""
    p = tube.p[:-1, seeds[tube.system.independent]]
    moving = np.flatnonzero((np.abs(p[1:] - p[:-1]) > 1e-13 * np.abs(p[1:])).any(axis=1))
    held = worth[moving[-1]] if len(moving) else 0.0
    deepest = max(held, RESOLVED * tube.action_error, DEEPEST * tube.left[0])
    return [int(np.flatnonzero(worth[:-1] >= min(cut * deepest, worth[0]))[-1]) for cut in CUTS]


def _extrapolated(small: Array, values: Array) -> tuple[float, float]:
    """The limit of three values whose errors are a series in `small`, and an error from how well they keep to that."""
    slopes = np.diff(values) / np.diff(small)
    rest = -slopes[1] * small[2]
    limit = values[2] + rest + (slopes[1] - slopes[0]) / (small[2] - small[0]) * small[1] * small[2]
    # A geometric series of steps has ratio/(1 − ratio) of its last step still to come.
    expected, seen = (np.clip(np.nan_to_num((y[2] - y[1]) / (y[1] - y[0])), 0, 0.9) for y in (small, values))
    return float(limit), float(abs((values[2] - values[1]) * (seen / (1 - seen) - expected / (1 - expected))))


def _require_lasting_removal(tube: Tube, seeds: Mask, early: int, late: int) -> None:
    """A species that removes the seeds may be dying too. The branching process holds only if it outlasts them."""
    removes = (tube.system.model.stoichiometry[:, seeds] < 0).any(axis=1)
    q = tube.q[[early, late]]
    amounts = q[:, seeds].sum(axis=1)
    q[1, seeds] = q[0, seeds]  # so that only the other species differ
    removal = tube.system.model.rates(q) @ removes
    if removal[1] / removal[0] < (amounts[1] / amounts[0]) ** 0.9:
        raise NoPrefactor("the last molecules are removed only by a species that vanishes as fast as they do")


def _seeds(tube: Tube) -> Mask:
    """(species,): the dying species from which a population could grow back."""
    system, model = tube.system, tube.system.model
    jacobian = (system.jumps @ system.basis.T).T @ model.rates_by_species(tube.goal)
    if not np.isfinite(jacobian).all():
        raise NoPrefactor("a rate has no finite slope where the species die out")
    dying = (tube.goal <= 0) & (tube.q[0] > 0)
    growth = jacobian[np.ix_(dying, dying)]
    makes = _closure(growth != 0)  # [i, j]: j leads to i
    invades = np.array([_growing(growth[np.ix_(loop, loop)]) > 0 for loop in makes & makes.T], dtype=bool)
    if not invades.any():
        raise NoPrefactor("the species that die out could not grow back, so theirs is no escape of this kind")
    alive = tube.goal > 0
    if _growing(jacobian[np.ix_(alive, alive)]):
        raise NoPrefactor("the species that survive are not at a stable point")
    seeds = dying.copy()
    seeds[dying] = makes[invades].any(axis=0)
    return seeds


def _closure(links: Mask) -> Mask:
    reach = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach @ reach
    return reach


def _growing(jacobian: Array) -> int:
    """How many eigenvalues are positive, beyond the rounding of those that conservation laws make zero."""
    eigenvalues = np.linalg.eigvals(jacobian)
    return int((eigenvalues.real > 1e-11 * np.abs(eigenvalues).max(initial=0)).sum())


def _ending(tube: Tube, seeds: Mask, row: int) -> Ending:
    """By the reactions that remove the seeds at this row of the path."""
    system, model, q = tube.system, tube.system.model, tube.q[row]
    steps = np.where(system.jumps.any(axis=1)[:, None], model.stoichiometry, 0)[:, seeds]
    occurs = tube.rates[row] > 0
    orders = _orders(model, q, seeds)
    linear = occurs & (np.abs(orders.sum(axis=1) - 1) < SAME_ORDER)
    if (steps[linear] < -1).any() or (occurs & steps.any(axis=1) & (orders.sum(axis=1) < 1 - SAME_ORDER)).any():
        raise NoPrefactor("the last molecules do not vanish one by one, each at a rate of its own")
    if _mortal(steps[linear], orders[linear]).all():
        return Ending(0.0, 0.0, np.zeros((system.dimension,) * 2), 1.0)
    if seeds.sum() > 1:
        raise NoPrefactor("several species die out together, and one of them only by meeting another")

    # The removal that needs the least momentum is the one that the path ends by.
    removals = np.flatnonzero(occurs & (steps[:, 0] < 0))
    slopes = (orders[removals, 0] - 1) / -steps[removals, 0]
    leading = removals[slopes < slopes.min() + SAME_ORDER]
    if len({(steps[r, 0], model.jumps[r].mass_action) for r in leading}) > 1:
        raise NoPrefactor("the last molecules vanish by several reactions of different sizes")
    lags = (slopes - slopes.min()) * -steps[removals, 0]  # the powers by which the other removals fall behind
    error_power = float(min(1.0, slopes.min(), *lags[lags > SAME_ORDER]))
    order, size = round(float(orders[leading[0], 0]), 3), -float(steps[leading[0], 0])
    species = int(seeds.argmax())
    K = (order - 1) / size * model.sizes[species] / q[species] * np.outer(system.basis[species], system.basis[species])
    # Only multiples of `size` can end at zero, and the stable state is spread over the multiples of `spacing`.
    if (changes := steps[occurs, 0]).tolist() != changes.round().tolist():
        raise NoPrefactor("the species that dies out does not change by whole molecules")
    spacing = gcd(*changes.astype(int).tolist())
    if not model.jumps[leading[0]].mass_action:
        power = (order - 1) / 2
        stirling = power * log(2 * pi * q[species] * model.sizes[species] / size)
        return Ending(log(spacing / size) + stirling, power, K, error_power)
    if order != size:
        raise NoPrefactor("no reaction removes the last molecule")
    return Ending(log(spacing / size) + log(size) / 2, 0.0, K, error_power)


def _orders(model: Model, q: Array, seeds: Mask) -> Array:
    """(jumps, seeds): the power of each seed in each rate, as the seeds vanish and the other species stay at q."""
    scarce = np.where(seeds, 1e-9 * q, q)
    return np.nan_to_num((model.rates_by_species(scarce) * scarce)[:, seeds] / model.rates(scarce)[:, None])


def _mortal(steps: Array, orders: Array) -> Mask:
    """(seeds,): whether the line of one molecule can end by these first-order reactions alone."""
    mortal = np.zeros(steps.shape[1], dtype=bool)
    for _ in mortal:
        ends = ~(steps[:, ~mortal] > 0).any(axis=1)
        mortal = mortal | ((steps[ends] < 0) & (orders[ends] > SAME_ORDER)).any(axis=0)
    return mortal
