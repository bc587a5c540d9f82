"""The chance that the last few molecules of a population all vanish.

Once few are left they no longer meet, and the chance that all their lines end is Π zᵢ^nᵢ, that of a multitype
branching process. This is exp(V·W) exactly, so E = 1 and K = 0 in the terms of transport.py. The survivors need not be
at rest: their relaxation changes z, which is part of the action.

A species that can vanish only by meeting its own kind has z = 0. Its last n molecules must then go in n/j steps of j,
before any of them breeds. The chance of that is a product of factorials, and Stirling's formula gives E.
"""

from math import gcd, log, pi
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.escapes.prefactors.transport import NoPrefactor, Tube
from crnscape.model.model import Model

SAME_ORDER = 1e-3  # the difference at which two powers in rate laws are told apart
SCARCE = 1e-9  # the share of an amount at which a rate law is down to its lowest power of that amount


class Ending(NamedTuple):
    """The chance of dying out from a point of the tail, with E = exp(log_amplitude)·V^power."""

    log_amplitude: float
    power: float
    K: Array
    error_power: float  # the error of all this falls as this power of the dying amount


def ending(tube: Tube, seeds: Mask, row: int) -> Ending:
    """From this row of the path, by the reactions that remove the `seeds` there."""
    system, q = tube.system, tube.q[row]
    occurs = np.flatnonzero((tube.rates[row] > 0) & system.jumps.any(axis=1))
    steps, orders = system.model.stoichiometry[np.ix_(occurs, seeds)], _orders(system.model, q, seeds)[occurs]
    linear = np.abs(orders.sum(axis=1) - 1) < SAME_ORDER
    if (steps[linear] < -1).any() or steps[orders.sum(axis=1) < 1 - SAME_ORDER].any():
        raise NoPrefactor("the last molecules do not vanish one by one, each at a rate of its own")
    if _mortal(steps[linear], orders[linear]).all():
        return Ending(0.0, 0.0, np.zeros((system.dimension,) * 2), 1.0)
    if seeds.sum() > 1:
        raise NoPrefactor("several species die out together, and one of them only by meeting another")
    mass_action = np.array([system.model.jumps[r].mass_action for r in occurs])
    return _by_meeting(tube, int(seeds.argmax()), row, steps[:, 0], orders[:, 0], mass_action)


def _by_meeting(tube: Tube, species: int, row: int, steps: Array, orders: Array, mass_action: Mask) -> Ending:
    """For one species with no death of its own. The arrays hold each reaction's change in it, and its order in it."""
    if (steps != steps.round()).any():
        raise NoPrefactor("the species that dies out does not change by whole molecules")
    removals = np.flatnonzero(steps < 0)
    if not len(removals):
        raise NoPrefactor("no reaction removes the last molecule")
    # A removal keeps up with the births at the momentum slope·ln x. The path ends by the one that needs the least.
    slopes = (orders[removals] - 1) / -steps[removals]
    leading = removals[slopes < slopes.min() + SAME_ORDER]
    if len({(steps[r], mass_action[r]) for r in leading}) > 1:
        raise NoPrefactor("the last molecules vanish by several reactions of different sizes")
    lags = (slopes - slopes.min()) * -steps[removals]  # the powers by which the other removals fall behind
    error_power = float(min(1.0, slopes.min(), *lags[lags > SAME_ORDER]))
    order, size = round(float(orders[leading[0]]), 3), -float(steps[leading[0]])

    along, compartment = tube.system.basis[species], tube.system.model.sizes[species]
    amount = tube.q[row, species]
    K = (order - 1) / size * compartment / amount * np.outer(along, along)
    # Only multiples of `size` can end at zero, and the stable state is spread over the multiples of `spacing`.
    log_share = log(gcd(*steps.astype(int).tolist()) / size)
    if not mass_action[leading[0]]:  # the rate is n^order, and not n(n − 1)…
        power = (order - 1) / 2
        return Ending(log_share + power * log(2 * pi * amount * compartment / size), power, K, error_power)
    if order != size:
        raise NoPrefactor("no reaction removes the last molecule")
    return Ending(log_share + log(size) / 2, 0.0, K, error_power)


def _orders(model: Model, q: Array, seeds: Mask) -> Array:
    """(jumps, seeds): the power of each seed in each rate, as the seeds vanish and the other species stay at q."""
    scarce = np.where(seeds, SCARCE * q, q)
    return np.nan_to_num((model.rates_by_species(scarce) * scarce)[:, seeds] / model.rates(scarce)[:, None])


def _mortal(steps: Array, orders: Array) -> Mask:
    """(seeds,): whether the line of one molecule can end by these first-order reactions alone."""
    mortal = np.zeros(steps.shape[1], dtype=bool)
    for _ in mortal:
        ends = ~(steps[:, ~mortal] > 0).any(axis=1)
        mortal = mortal | ((steps[ends] < 0) & (orders[ends] > SAME_ORDER)).any(axis=0)
    return mortal
