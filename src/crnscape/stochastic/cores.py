"""Core sets (Schütte, Noé, Lu, Sarich and Vanden-Eijnden, 2011): when a trajectory has arrived at an attractor.

One that merely crosses the edge of a basin often turns back. One that has reached the core has switched.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.dynamics.linear_noise import linear_noise, periodic_covariance
from crnscape.dynamics.states import Cycle
from crnscape.escapes.filters import interpolate
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait, State, relaxation_rate
from crnscape.stochastic.process import JumpProcess

_PHASES = 48  # round a cycle. A trajectory that has joined it meets the next within a small part of a period.
_PER_RELAXATION, _FEWEST_PHASES, _MOST_PHASES = 8, 8, 256  # the phases of a forced core
_SUBSTEPS = 4  # from one of those to the next, for the covariance


@dataclass(frozen=True, eq=False)
class Core:
    """The usual fluctuations about an attractor: one ellipsoid for a point, and a chain of them for a cycle."""

    start: Indices  # (species,): the state nearest to the attractor
    centres: Array  # (ellipsoids, d), as positions
    shapes: Array  # (ellipsoids, d, d): a position is inside where |shape·(position − centre)| ≤ 1
    covariance: Array  # (d, d): of the position about the first centre
    relaxation_time: float  # in which the slowest disturbance falls by e. For a cycle it is at least a period.
    event_rate: float  # the mean number of events in a unit of time
    period: float = 0.0  # of a forced attractor, at any phase of which a passage might begin
    phases: int = 1  # under periodic forcing, ellipsoid k counts only at the times (k / phases + whole numbers)·period

    @classmethod
    def of(cls, process: JumpProcess, portrait: Portrait, attractor: int, dimension: int) -> "Core":
        """It holds about half of the fluctuations in so many dimensions, but keeps away from every other state."""
        state = portrait[attractor]
        if process.model.period and isinstance(state, Cycle):
            return cls._forced(process, portrait, state, dimension)
        points, relaxation_time = state.q[None], 1 / relaxation_rate(state)
        if not isinstance(state, Cycle) and process.system.dimension < len(state.eigenvalues):  # without reporters
            jacobian = process.system.jacobian(process.system.coordinates(state.q))
            relaxation_time = 1 / max(-np.linalg.eigvals(jacobian).real.max(), 1 / relaxation_time)
        if isinstance(state, Cycle):
            points = interpolate(np.arange(_PHASES) / _PHASES, path_fractions(state.q), state.q)
            relaxation_time = max(relaxation_time, state.period)
        others = np.vstack([np.empty((0, len(process.scale))), *(s.q for s in portrait.states if s is not state)])
        others, centres = process.positions(others * process.scale), process.positions(points * process.scale)
        starts = np.array([process.nearest(q) for q in points])
        covariances = [_covariance(process, state, q) for q in points]
        shapes = [
            core_shape(covariance, dimension, start - centre, others - centre)
            for centre, covariance, start in zip(centres, covariances, process.positions(starts), strict=True)
        ]
        event_rate = process.volume * mean_total_rate(process.model, state)
        return cls(starts[0], centres, np.array(shapes), covariances[0], relaxation_time, event_rate)

    @classmethod
    def _forced(cls, process: JumpProcess, portrait: Portrait, cycle: Cycle, dimension: int) -> "Core":
        """It follows the attractor through the period. A subharmonic one has all its shifts by a period."""
        orbits, period = portrait.cycles.orbits, process.model.period or 0.0
        slowest = [np.abs(orbit.multipliers).max() ** (period / orbit.period) for orbit in orbits if orbit.is_stable]
        phases = int(np.clip(-_PER_RELAXATION * np.log(max(min(slowest), 1e-300)), _FEWEST_PHASES, _MOST_PHASES))

        def by_phase(orbit: Cycle) -> Array:
            """(turns, phases, species)."""
            times = np.arange(round(orbit.period / period) * phases).reshape(-1, phases) * period / phases
            return interpolate(times, orbit.t, orbit.q)

        points = by_phase(cycle).reshape(-1, len(process.scale))
        others = np.vstack([by_phase(cycle)[:0], *(by_phase(orbit) for orbit in orbits if orbit is not cycle)])
        others, centres = process.positions(others * process.scale), process.positions(points * process.scale)
        starts = np.array([process.nearest(q) for q in points])
        covariances, multiplier = _forced_covariances(process, cycle, len(points))
        shapes = [
            core_shape(covariances[k], dimension, start - centres[k], others[:, k % phases] - centres[k])
            for k, start in enumerate(process.positions(starts))
        ]
        relaxation_time = cycle.period / -np.log(max(multiplier, 1 / np.e))
        event_rate = process.volume * mean_total_rate(process.model, cycle)
        return cls(
            starts[0], centres, np.array(shapes), covariances[0], relaxation_time, event_rate, cycle.period, phases
        )

    @property
    def turns(self) -> int:
        """The periods of the forcing in one of the attractor."""
        return len(self.centres) // self.phases

    def holds(self, positions: Array, phase: int = 0) -> Mask:
        inside, own = np.zeros(len(positions), dtype=bool), slice(phase, None, self.phases)
        for centre, shape in zip(self.centres[own], self.shapes[own], strict=True):
            scaled = (positions - centre) @ shape.T
            inside |= np.einsum("ij,ij->i", scaled, scaled) <= 1
        return inside


def _covariance(process: JumpProcess, state: State, q: Array) -> Array:
    """That of the position at q by the linear-noise approximation, and the lattice's own spacing."""
    at, unit = process.system.derivatives(process.system.coordinates(q)), 1 / process.spacing
    jacobian, identity = at.H_px * unit[:, None] / unit, np.eye(len(unit))
    if isinstance(state, Cycle):  # nothing settles at one phase, so the noise is gathered for about a period
        jacobian = jacobian - (max(np.linalg.eigvals(jacobian).real.max(), 0.0) + 1 / state.period) * identity
    elif state.unstable_directions:  # towards absent species, which stay absent
        absent = state.q[process.system.independent] == 0
        jacobian[absent], jacobian[:, absent] = 0.0, 0.0
        jacobian -= np.diag(absent * relaxation_rate(state))
    diffusion = at.H_pp * np.outer(unit, unit) / process.volume
    return linear_noise(jacobian, diffusion).covariance + lattice_variance(len(unit))


def lattice_variance(d: int) -> Array:
    """(d, d): half a step, but so little that a core does not reach the other setting of a promoter that stays put."""
    return np.eye(d) * min(1 / 4, 1 / (2 * d))


def _forced_covariances(process: JumpProcess, cycle: Cycle, count: int) -> tuple[Array, float]:
    """(count, d, d): the same at even times round a forced orbit. And its largest multiplier, without any reporters."""
    system, unit, step = process.system, 1 / process.spacing, cycle.period / count / _SUBSTEPS
    times, identity = (np.arange(count * _SUBSTEPS) + 0.5) * step, np.eye(len(unit))
    at = system.derivatives(system.coordinates(interpolate(times, cycle.t, cycle.q)), 0.0, times)
    jacobians, diffusions = at.H_px * unit[:, None] / unit, at.H_pp * np.outer(unit, unit) / process.volume
    # Each step is made by scaling and squaring, from the trapezoidal rule.
    squarings = int(np.log2(1 + 8 * step * np.abs(jacobians).max())) + 1
    half = np.linalg.inv(identity - jacobians * step / 2 ** (squarings + 1))
    maps, noise = 2 * half - identity, half @ diffusions @ half.swapaxes(1, 2) * step / 2**squarings
    for _ in range(squarings):
        maps, noise = maps @ maps, maps @ noise @ maps.swapaxes(1, 2) + noise
    # The errors of the steps must not make a weakly stable orbit less so.
    radius = np.abs(np.linalg.eigvals(reduce(np.matmul, maps[::-1]))).max()
    largest = np.exp(-relaxation_rate(cycle) * cycle.period)
    maps *= (largest / max(radius, largest)) ** (1 / len(maps))
    return periodic_covariance(maps, noise)[::_SUBSTEPS] + lattice_variance(len(unit)), min(radius, largest)


def mean_propensities(process: JumpProcess, counts: Indices) -> Array:
    """(states, jumps): over the period, if there is one."""
    if not (period := process.model.period):
        return process.propensities(counts)
    edges = np.union1d(np.linspace(0, period, _PHASES + 1), process.model.breakpoints(0.0, period))
    return reduce(np.add, ((b - a) / period * process.propensities(counts, (a + b) / 2) for a, b in pairwise(edges)))


def core_shape(covariance: Array, dimension: int, start: Array, others: Array) -> Array:
    """An ellipsoid of √dimension standard deviations about the origin, which holds `start`.

    It is flattened so as to reach at most a third of the way to any of `others`. Shrinking it in every direction
    instead would leave it all but empty where there are many species.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    form, limits = np.eye(len(covariance)) / dimension, others @ whiten.T / 3
    limits = limits[limits.any(axis=1)]
    while len(limits := limits[((limits @ form) * limits).sum(axis=1) < 1]):
        limit = limits[nearest := (limits**2).sum(axis=1).argmin()]
        form += (1 - limit @ form @ limit) * np.outer(limit, limit) / (limit @ limit) ** 2
        limits = np.delete(limits, nearest, axis=0)
    shape = np.linalg.cholesky(form).T @ whiten
    return shape / max(1.0, 1.001 * float(np.linalg.norm(shape @ start)))


def mean_total_rate(model: Model, attractor: State) -> float:
    """The jumps that fire on it in a unit of time and of volume."""
    rates = model.rates(attractor.q, attractor.t if isinstance(attractor, Cycle) else None)
    total = np.nansum(rates.clip(0)[..., model.stoichiometry.any(axis=1)], axis=-1)
    return float(np.trapezoid(total, attractor.t) / attractor.period if isinstance(attractor, Cycle) else total)


def path_lengths(q: Array) -> Array:
    """(points,): the arc length along a path, with each species measured against its own range there."""
    extent = np.ptp(q, axis=0)
    moves = extent > 1e-6 * np.abs(q).max(axis=0)
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(q[:, moves], axis=0) / extent[moves], axis=1)))


def path_fractions(q: Array) -> Array:
    """(points,): the same, from 0 to 1."""
    lengths = path_lengths(q)
    return lengths / (lengths[-1] or 1.0)
