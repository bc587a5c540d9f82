"""Core sets (Schütte, Noé, Lu, Sarich and Vanden-Eijnden, 2011): when a trajectory has arrived at an attractor.

One that merely crosses the edge of a basin often turns back. One that has reached the core has switched.
"""

from dataclasses import dataclass

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.dynamics.linear_noise import linear_noise
from crnscape.dynamics.states import Cycle
from crnscape.escapes.filters import interpolate
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait, State, relaxation_rate
from crnscape.stochastic.process import JumpProcess

_PHASES = 48  # round a cycle. A trajectory that has joined it meets the next within a small part of a period.


@dataclass(frozen=True, eq=False)
class Core:
    """The usual fluctuations about an attractor: one ellipsoid for a point, and a chain of them for a cycle."""

    start: Indices  # (species,): the state nearest to the attractor
    centres: Array  # (ellipsoids, d), as positions
    shapes: Array  # (ellipsoids, d, d): a position is inside where |shape·(position − centre)| ≤ 1
    covariance: Array  # (d, d): of the position about the first centre
    relaxation_time: float  # in which the slowest disturbance falls by e. For a cycle it is at least a period.
    event_rate: float  # the mean number of events in a unit of time

    @classmethod
    def of(cls, process: JumpProcess, portrait: Portrait, attractor: int, dimension: int) -> "Core":
        """It holds about half of the fluctuations in so many dimensions, but keeps away from every other state."""
        state = portrait[attractor]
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

    def holds(self, positions: Array) -> Mask:
        inside = np.zeros(len(positions), dtype=bool)
        for centre, shape in zip(self.centres, self.shapes, strict=True):
            scaled = (positions - centre) @ shape.T
            inside |= np.einsum("ij,ij->i", scaled, scaled) <= 1
        return inside


def _covariance(process: JumpProcess, state: State, q: Array) -> Array:
    """That of the position at q by the linear-noise approximation, with half a step for the lattice's own spacing."""
    at, unit = process.system.derivatives(process.system.coordinates(q)), 1 / process.spacing
    jacobian, identity = at.H_px * unit[:, None] / unit, np.eye(len(unit))
    if isinstance(state, Cycle):  # nothing settles at one phase, so the noise is gathered for about a period
        jacobian = jacobian - (max(np.linalg.eigvals(jacobian).real.max(), 0.0) + 1 / state.period) * identity
    return linear_noise(jacobian, at.H_pp * np.outer(unit, unit) / process.volume).covariance + identity / 4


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
    total = np.nansum(model.rates(attractor.q).clip(0)[..., model.stoichiometry.any(axis=1)], axis=-1)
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
