"""A path on a mesh in time, by collocation at the Radau points of each element (Hairer and Wanner, 1996, IV.5).

The amounts are continuous polynomials of the `degree`. The momenta are of one degree less, and may jump between
elements. The rule damps modes that are far faster than an element, so the long ends of a path take few elements.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from crnscape.arrays import Array, Indices
from crnscape.kernel import Matrix


class Rule(NamedTuple):
    """On the interval from 0 to 1."""

    nodes: Array  # (degree,): the last is 1
    weights: Array
    slopes: Array  # (degree, degree + 1): the derivative at the nodes, from the values at 0 and at the nodes


def lagrange(known: Array, at: Array, derivative: int = 0) -> Array:
    """(at, known): the weights that interpolate a function on [0, 1], or a derivative of it."""
    polynomials = np.linalg.inv(legendre.legvander(2 * known - 1, len(known) - 1))
    return np.asarray(legendre.legval(2 * at - 1, legendre.legder(polynomials, derivative, 2)), dtype=float).T


@cache
def radau(degree: int) -> Rule:
    nodes = (np.sort(legendre.legroots([0] * (degree - 1) + [-1, 1])) + 1) / 2
    nodes[-1] = 1
    slopes = lagrange(np.append(0, nodes), nodes, 1)
    return Rule(nodes, np.linalg.inv(slopes[:, 1:])[-1], slopes)


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: Array  # (elements + 1,): times
    degree: int

    @property
    def rule(self) -> Rule:
        return radau(self.degree)

    @cached_property
    def durations(self) -> Array:
        return np.diff(self.edges)

    def times(self, shares: Array) -> Array:
        """At these shares of each element."""
        return (self.edges[:-1, None] + self.durations[:, None] * shares).ravel()

    @cached_property
    def t(self) -> Array:
        """(points,): the nodes."""
        return self.times(self.rule.nodes)

    @cached_property
    def weights(self) -> Array:
        """(points, 1)"""
        return np.outer(self.durations, self.rule.weights).reshape(-1, 1)

    def _spread(self, weights: Array, elements: Indices, first: int) -> Matrix:
        """Each row of `weights` at the nodes of its element, which begin this many before its own."""
        columns = elements[:, None] * self.degree + np.arange(-first, self.degree)
        rows, kept = np.broadcast_to(np.arange(len(elements))[:, None], columns.shape), columns >= 0
        return sparse.csr_array((weights[kept], (rows[kept], columns[kept])), shape=(len(elements), len(self.t)))

    @cached_property
    def derivative(self) -> Matrix:
        """(points, points): d/dt of a path that starts at zero."""
        slopes = self.rule.slopes / self.durations[:, None, None]
        return self._spread(slopes.reshape(len(self.t), -1), np.arange(len(self.t)) // self.degree, 1)

    def interpolation(self, t: Array, is_continuous: bool, derivative: int = 0) -> Matrix:
        """(t, points): for amounts that start at zero, or else for momenta. The ends stay at rest beyond the mesh."""
        elements = (np.searchsorted(self.edges, t) - 1).clip(0, len(self.durations) - 1)
        h, nodes = self.durations[elements], self.rule.nodes
        shares = ((t - self.edges[elements]) / h).clip(0, 1)
        weights = lagrange(np.append(0, nodes) if is_continuous else nodes, shares, derivative)
        return self._spread(weights / h[:, None] ** derivative, elements, int(is_continuous))

    def by_element(self, density: Array) -> Array:
        """The integral over each element."""
        return (self.weights[:, 0] * density).reshape(-1, self.degree).sum(axis=1)

    def running(self, density: Array) -> Array:
        """(points,): the integral from the start."""
        within = density.reshape(-1, self.degree) @ np.linalg.inv(self.rule.slopes[:, 1:]).T * self.durations[:, None]
        return (within + (np.cumsum(within[:, -1]) - within[:, -1])[:, None]).ravel()


@dataclass(frozen=True, eq=False)
class Path:
    mesh: Mesh
    start: Array  # (species,)
    shift: Array  # (points, species): q − start. The last row is the end.
    p: Array  # (points, species)

    @cached_property
    def q(self) -> Array:
        return self.start + self.shift

    @cached_property
    def velocity(self) -> Array:
        return self.mesh.derivative @ self.shift

    def at(self, t: Array) -> tuple[Array, Array]:
        """q and p."""
        return self.start + self.mesh.interpolation(t, True) @ self.shift, self.mesh.interpolation(t, False) @ self.p

    def on(self, mesh: Mesh) -> "Path":
        """The same path on another mesh. Where its polynomials dip below zero, it takes the chords."""
        shift, p = (self.mesh.interpolation(mesh.t, True) @ self.shift, self.mesh.interpolation(mesh.t, False) @ self.p)
        if (dips := (self.start + shift < 0).any(axis=1)).any():
            shift[dips] = chords(mesh.t[dips], np.append(self.mesh.edges[0], self.mesh.t), self.shift)
        p[(mesh.t < self.mesh.edges[0]) | (mesh.t > self.mesh.edges[-1])] = 0
        return Path(mesh, self.start, shift, p)


def chords(at: Array, t: Array, shift: Array) -> Array:
    """Linear interpolation between zero, at the first time t, and the rows of `shift` at the others."""
    place, rows = np.interp(at, t, np.arange(len(t))), np.vstack([np.zeros(shift.shape[1]), shift])
    before = np.minimum(place.astype(int), len(t) - 2)
    return rows[before] + (place - before)[:, None] * (rows[before + 1] - rows[before])
