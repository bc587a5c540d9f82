"""A path as polynomials in time, on elements whose durations are unknowns too. kernel/galerkin.c has the layout."""

import ctypes
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from crnscape.arrays import Array, Indices
from crnscape.kernel import address


class _Rule(ctypes.Structure):
    _fields_ = [("degree", ctypes.c_int), ("nodes", ctypes.c_int)] + [(f"table{k}", ctypes.c_void_p) for k in range(3)]


class Basis:
    """Polynomials on [0, 1]: 1 − s, the bubbles (integrals of Legendre polynomials, zero at both ends), and s.

    A higher degree only adds bubbles. Gauss's rule has more nodes than a polynomial has coefficients. Otherwise a path
    could put each node on a fixed point or a slow manifold, and hide its cost in between.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        series = np.zeros((degree + 1, degree + 1))  # a column for each function, in Legendre polynomials
        series[:2, 0], series[:2, -1] = (0.5, -0.5), (0.5, 0.5)
        for k in range(1, degree):
            series[[k - 1, k + 1], k] = -0.5, 0.5
        self._powers = np.zeros_like(series)  # the same in powers of 2s − 1
        for column, function in zip(self._powers.T, series.T, strict=True):
            powers = legendre.leg2poly(function)
            column[: len(powers)] = powers
        roots, weights = legendre.leggauss(degree + 2)
        self.nodes, self.weights = (roots + 1) / 2, weights / 2
        self.value, self.slope = self.at(self.nodes), self.slope_at(self.nodes)
        self.on_grid = self.at(np.linspace(0, 1, 2 * degree + 1))
        self.knots = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2  # for interpolation, ends included
        self.from_knots = np.linalg.inv(self.at(self.knots))
        self.from_knots[[0, -1]] = np.eye(degree + 1)[[0, -1]]
        # Row k integrates from 0 to node k, given the terms of the quadrature sum.
        lagrange = np.linalg.inv(legendre.legvander(roots, degree + 1))
        self.running_sum = legendre.legval(roots, legendre.legint(lagrange, lbnd=-1)).T / weights
        self._rule = _Rule(degree, len(roots), address(self.value), address(self.slope), address(self.weights))
        self.address = ctypes.addressof(self._rule)

    def at(self, s: Array) -> Array:
        """(..., degree + 1): each function at s."""
        return (2 * s[..., None] - 1) ** np.arange(self.degree + 1) @ self._powers

    def slope_at(self, s: Array) -> Array:
        exponents = np.arange(1, self.degree + 1)
        return 2 * exponents * (2 * s[..., None] - 1) ** (exponents - 1) @ self._powers[1:]


basis_of = cache(Basis)


@dataclass(frozen=True, eq=False)
class Mesh:
    """x = origin·exp(u). The logarithm keeps amounts positive, and follows a species through many decades."""

    origin: Array  # (d,)
    degree: int
    z: Array  # the unknowns, in the kernel's layout

    @classmethod
    def of(cls, origin: Array, coefficients: Array, durations: Array) -> "Mesh":
        elements, functions, _ = coefficients.shape
        rows = [coefficients[:, 0], np.log(durations)[:, None], coefficients[:, 1:-1].reshape(elements, -1)]
        return cls(origin, functions - 1, np.concatenate([np.concatenate(rows, axis=1).ravel(), coefficients[-1, -1]]))

    @classmethod
    def through(cls, origin: Array, values: Array, durations: Array) -> "Mesh":
        """From u at the knots of each element: (elements, degree + 1, d)."""
        return cls.of(origin, basis_of(values.shape[1] - 1).from_knots @ values, durations)

    @property
    def basis(self) -> Basis:
        return basis_of(self.degree)

    @property
    def stride(self) -> int:
        return self.degree * len(self.origin) + 1

    @property
    def elements(self) -> int:
        return len(self.z) // self.stride

    @cached_property
    def durations(self) -> Array:
        return np.exp(self.z[len(self.origin) :: self.stride])

    @cached_property
    def coefficients(self) -> Array:
        """(elements, degree + 1, d)."""
        d = len(self.origin)
        places = np.arange(self.stride + d - 1)
        places[d:] += 1
        return self.z[np.arange(self.elements)[:, None] * self.stride + places].reshape(-1, self.degree + 1, d)

    def sample(self, s: Array) -> tuple[Array, Array, Array]:
        """t, x and ẋ at the fractions s of every element, in order."""
        h, d = self.durations[:, None], len(self.origin)
        x = self.origin * np.exp(self.basis.at(s) @ self.coefficients)
        v = x * (self.basis.slope_at(s) @ self.coefficients) / h[..., None]
        return (np.cumsum(h, axis=0) - h + h * s).ravel(), x.reshape(-1, d), v.reshape(-1, d)

    def spans(self, negligible: Array) -> Array:
        """(elements,): the most e-folds through which a coordinate moves, up and down, unless it stays `negligible`."""
        u = self.basis.on_grid @ self.coefficients
        matters = u.max(axis=1) > np.log(negligible / self.origin)
        return (np.abs(u[:, 1:] - u[:, :-1]).sum(axis=1) * matters).max(axis=1)

    def raised(self, degree: int) -> "Mesh":
        """The same path, with room for more bubbles."""
        d = len(self.origin)
        rows = np.zeros((self.elements, degree * d + 1))
        rows[:, : self.stride] = self.z[:-d].reshape(self.elements, -1)
        return Mesh(self.origin, degree, np.concatenate([rows.ravel(), self.z[-d:]]))

    def divided(self, parent: Indices, begin: Array, end: Array, degree: int) -> "Mesh":
        """The path on new elements, each the stretch from `begin` to `end` of its parent."""
        s = begin[:, None] + (end - begin)[:, None] * basis_of(degree).knots
        values = self.basis.at(s) @ self.coefficients[parent]
        values[0, 0], values[-1, -1] = self.coefficients[0, 0], self.coefficients[-1, -1]
        return Mesh.through(self.origin, values, self.durations[parent] * (end - begin))

    def padded(self, before: Array, after: Array) -> "Mesh":
        """With elements of these durations in which the path rests at its ends."""

        def resting(u: Array, count: int) -> Array:
            coefficients = np.zeros((count, self.degree + 1, len(u)))
            coefficients[:, 0] = coefficients[:, -1] = u
            return coefficients

        first, last = self.coefficients[0, 0], self.coefficients[-1, -1]
        coefficients = np.concatenate([resting(first, len(before)), self.coefficients, resting(last, len(after))])
        return Mesh.of(self.origin, coefficients, np.concatenate([before, self.durations, after]))
