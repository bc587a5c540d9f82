"""The prefactor of an extinction.

In the tail of the path the chance of dying out is known (last_molecules.py), and K and E are carried back from there.
That chance has no 1/√V, as the chance of crossing a saddle has, so the rate keeps the √V of the flux.
"""

from collections.abc import Iterable

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.escapes.prefactors.estimates import TOO_COARSE, Estimate, Prefactor, settled
from crnscape.escapes.prefactors.last_molecules import SCARCE, Ending, ending
from crnscape.escapes.prefactors.saddle import over_saddle
from crnscape.escapes.prefactors.transport import ORDER, NoPrefactor, Tube
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.model.system import System

# The tail is matched as deep as the path resolves it, and at these multiples of that, which show the error left.
CUTS = 100.0, 10.0, 1.0
RESOLVED = 100.0  # the dying species are resolved while they are worth this many times the error of the action
DEEPEST = 1e-9  # as a share of the action. Nothing is gained below it.
LASTING = 0.9  # a species that removes the seeds outlasts them if it falls as a lower power of them than this
ZERO_GROWTH = 1e-11  # the rounding of an eigenvalue that a conservation law makes zero, relative to the largest
SLOWEST_SERIES = 0.9  # the largest ratio of two steps that is extrapolated. It only keeps the error finite.


def extinction_prefactor(
    model: Model, escape: Escape, finer: Iterable[Escape] = (), system: System | None = None
) -> Prefactor:
    """The prefactor of one path from a stable point to a boundary point, without its mirror images.

    `finer` and `system` are as in `saddle_prefactor`.
    """
    return settled(dying_out, model, escape, finer, system)


def dying_out(tube: Tube) -> Estimate:
    """The estimate from one mesh."""
    seeds = _seeds(tube)
    if not seeds.any():  # what dies out does so of its own accord, while the survivors cross a saddle
        return over_saddle(tube)
    molecules = (tube.q * tube.system.model.sizes)[:, seeds].sum(axis=1)
    cuts = _cuts(tube, seeds, np.maximum(molecules, tube.left))
    if not tube.matched.stop <= cuts[0] < cuts[1] < cuts[2]:
        return TOO_COARSE
    endings = [ending(tube, seeds, row) for row in cuts]
    _require_lasting_removal(tube, seeds, cuts[0], cuts[-1])

    def matched(G: Array, row: int, end: Ending, order: int) -> float:
        return tube.log_flux(G, tube.backwards(row, end.K, order)) + end.log_amplitude

    G = tube.forwards(ORDER)
    logs = np.array([matched(G, row, end, ORDER) for row, end in zip(cuts, endings, strict=True)])
    rough = matched(tube.forwards(ORDER - 1), cuts[-1], endings[-1], ORDER - 1)
    limit, error = _extrapolated((molecules[cuts] / molecules[cuts[0]]) ** endings[-1].error_power, logs)
    return Estimate(limit, error + abs(rough - logs[-1]), 0.5 + endings[-1].power)


def _seeds(tube: Tube) -> Mask:
    """(species,): the dying species from which a population could grow back."""
    system, model = tube.system, tube.system.model
    jacobian = (system.jumps @ system.basis.T).T @ model.rates_by_species(tube.goal)
    if not np.isfinite(jacobian).all():
        raise NoPrefactor("a rate has no finite slope where the species die out")
    alive, seeds = tube.goal > 0, (tube.goal <= 0) & (tube.q[0] > 0)
    growth = jacobian[np.ix_(seeds, seeds)]
    makes = np.linalg.matrix_power((growth != 0) | np.eye(len(growth), dtype=bool), len(growth))  # [i, j]: j leads to i
    invades = np.array([_grows(growth[np.ix_(loop, loop)]) for loop in makes & makes.T], dtype=bool)
    if invades.any() and _grows(jacobian[np.ix_(alive, alive)]):
        raise NoPrefactor("the species that survive are not at a stable point")
    seeds[seeds] = makes[invades].any(axis=0)
    return seeds


def _grows(jacobian: Array) -> bool:
    eigenvalues = np.linalg.eigvals(jacobian)
    return bool((eigenvalues.real > ZERO_GROWTH * np.abs(eigenvalues).max(initial=0)).any())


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
        raise NoPrefactor("the last molecules are removed only by a species that vanishes as fast as they do")


def _extrapolated(small: Array, values: Array) -> tuple[float, float]:
    """The limit of three values whose errors are a series in `small`, and an error from how well they keep to that."""
    slopes = np.diff(values) / np.diff(small)
    limit = values[2] - slopes[1] * small[2] + (slopes[1] - slopes[0]) / (small[2] - small[0]) * small[1] * small[2]
    # A geometric series of steps has ratio/(1 − ratio) of its last step still to come.
    ratios = (np.nan_to_num((y[2] - y[1]) / (y[1] - y[0])) for y in (small, values))
    expected, seen = (np.clip(ratio, 0, SLOWEST_SERIES) for ratio in ratios)
    return float(limit), float(abs((values[2] - values[1]) * (seen / (1 - seen) - expected / (1 - expected))))
