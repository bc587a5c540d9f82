"""Floquet theory: a cycle's multipliers, its phase response curve, and the spread of the noise across it.

Everything is at the starts of the orbit's elements, in the orbit's `units` there. A change along the cycle is only a
change of phase, so the maps act on the d − 1 directions across it. Their product is the monodromy matrix of
the Poincaré map, from which the trivial multiplier is removed exactly. A forced orbit has no trivial
multiplier, and all d directions count as across it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.cycles.collocation import NEUTRAL, SLOPES, STAGES, WEIGHTS, Orbit, element_matrices
from crnscape.dynamics.states import Complex
from crnscape.model.structure import components

NO_INFLUENCE = 1e-10  # on an invasion, against the species that has most
SWAMPING = 1e6  # a multiplier beside which rounding blurs those near 1


@dataclass(frozen=True, eq=False)
class Floquet:
    orbit: Orbit
    maps: Array  # (elements, d, d): from a small change at an element's start to that at its end
    noise: Array  # (elements, d, d): the covariance that the element adds at its end, at V = 1

    @classmethod
    def of(cls, orbit: Orbit) -> "Floquet":
        elements, _, d = orbit.x.shape
        maps, noise = np.empty((2, elements, d, d))
        last_node = np.eye(STAGES * d)[None, :, -d:]
        for part, matrix, _, local_noise in element_matrices(orbit):
            # The end's response to a push at each node, transposed: the last rows of the inverse.
            response = np.linalg.solve(matrix.transpose(0, 2, 1), last_node).reshape(-1, STAGES, d, d)
            maps[part] = np.einsum("s,nsji->nij", -SLOPES[:, 0], response)
            noise[part] = np.einsum("s,nsij->nij", 1 / WEIGHTS, response.swapaxes(2, 3) @ local_noise @ response)
        onward = orbit.units / np.roll(orbit.units, -1, axis=0)
        return cls(orbit, maps * onward[..., None], noise * onward[..., None] * onward[:, None])

    @cached_property
    def tangents(self) -> Array:
        """(elements, d): the velocity."""
        return np.roll(self.orbit.velocity[:, -1], 1, axis=0) / self.orbit.units

    @cached_property
    def frames(self) -> Array:
        """(elements, d, d − 1): orthonormal directions across the cycle."""
        return self._frames(self.tangents)

    def _frames(self, tangents: Array) -> Array:
        if self.orbit.is_forced:
            return np.tile(np.eye(tangents.shape[1]), (len(tangents), 1, 1))
        return _across(tangents)

    @cached_property
    def maps_across(self) -> Array:
        return np.roll(self.frames, -1, axis=0).swapaxes(1, 2) @ self.maps @ self.frames

    @cached_property
    def noise_across(self) -> Array:
        ends = np.roll(self.frames, -1, axis=0)
        return ends.swapaxes(1, 2) @ self.noise @ ends

    @cached_property
    def multipliers(self) -> Complex:
        """Without the trivial one, by falling modulus. The absent species' are apart, so that they stay exact."""
        found = np.concatenate([self.multipliers_within, _eigenvalues_of_product(self._block(self.orbit.absent))])
        return found[np.lexsort((-found.imag, -np.abs(found)))]

    @cached_property
    def multipliers_within(self) -> Complex:
        """Those of the species that are present."""
        orbit, present = self.orbit, ~self.orbit.absent
        if present.sum() == (1 if orbit.is_forced else 2):  # Liouville's formula holds however stiff the model is
            jacobian = orbit.system.derivatives(np.maximum(orbit.x, 0.0), t=orbit.times).H_px
            divergence = np.einsum("nsii->nsi", jacobian)[..., present].sum(axis=2)
            return np.exp(np.minimum([orbit.durations @ divergence @ WEIGHTS], 700.0)).astype(complex)
        frames = self._frames(self.tangents[:, present])
        return _eigenvalues_of_product(np.roll(frames, -1, axis=0).swapaxes(1, 2) @ self._block(present) @ frames)

    @property
    def seeds(self) -> Mask:
        """(d,): the absent species of which a trace adds to the invasion that grows fastest."""
        influence = np.zeros(len(self.orbit.absent))
        influence[self.orbit.absent] = np.abs(_dominant(product(self._block(self.orbit.absent))[0].T))
        return np.asarray(influence > NO_INFLUENCE * influence.max())

    def invaders(self) -> list[Mask]:
        """(d,) each: the groups of absent species that feed one another, and can grow by themselves."""
        absent = np.flatnonzero(self.orbit.absent)
        feeds = np.abs(self._block(absent)).max(axis=0, initial=0.0) > NO_INFLUENCE
        labels = np.full(len(self.orbit.absent), -1)
        labels[absent] = components(feeds, "strong")
        groups = [labels == label for label in np.unique(labels[absent])]
        return [group for group in groups if np.abs(_eigenvalues_of_product(self._block(group))).max() > 1 + NEUTRAL]

    def _block(self, species: np.ndarray) -> Array:
        return self.maps[:, species][:, :, species]

    @property
    def unstable_directions(self) -> int:
        return int((np.abs(self.multipliers) > 1 + NEUTRAL).sum())

    @property
    def is_neutral(self) -> bool:
        return bool((np.abs(self.multipliers - 1) <= NEUTRAL).any())

    @cached_property
    def phase_response(self) -> Array:
        """(elements, d): Z, the time by which a small change advances a stable cycle. Z·velocity = 1."""
        present = ~self.orbit.absent
        maps, tangents = self._block(present), self.tangents[:, present]
        turn, log_size = product(maps)
        speed = np.linalg.norm(tangents[0])
        matrix = np.vstack([turn.T * np.exp(log_size) - np.eye(len(turn)), tangents[0] / speed])
        response = np.linalg.lstsq(matrix, np.eye(len(matrix))[-1] / speed, rcond=None)[0]
        found = np.zeros(self.tangents.shape)
        for k in reversed(range(len(maps))):  # backwards, in which direction the errors die away
            found[k, present] = response = response @ maps[k]
        return found / np.median((found * self.tangents).sum(axis=1))

    @property
    def period_variance(self) -> float:
        """∮ Zᵀ H_pp Z dt."""
        at_ends = np.roll(self.phase_response, -1, axis=0)
        return float(np.einsum("ni,nij,nj->", at_ends, self.noise, at_ends))

    @cached_property
    def dominant_mode(self) -> tuple[Array, Array]:
        """(elements, d − 1) each: the direction that grows most, of length 1, and the row that measures it."""
        turn = product(self.maps_across)[0]
        right, row = _carried(self.maps_across, _dominant(turn)), _dominant(turn.T)
        left = np.empty(right.shape)
        for k in reversed(range(len(left))):
            row = row @ self.maps_across[k]
            left[k] = row = row / (row @ right[k])
        return right, left


def product(maps: Array) -> tuple[Array, float]:
    """The maps applied in order, as a matrix of entries up to 1 and the logarithm of its factor."""
    log_size = 0.0
    while len(maps) > 1:
        pairs = len(maps) // 2
        maps = np.concatenate([maps[1 : 2 * pairs : 2] @ maps[0 : 2 * pairs : 2], maps[2 * pairs :]])
        sizes = np.abs(maps).max(axis=(1, 2), keepdims=True, initial=1e-300)
        maps, log_size = maps / sizes, log_size + float(np.log(sizes).sum())
    return maps[0], log_size


def _eigenvalues_of_product(maps: Array) -> Complex:
    """Beside a very large one the others would be lost in rounding, so its direction is taken out (deflation)."""
    matrix, log_size = product(maps)
    values = np.linalg.eigvals(matrix).astype(complex) * np.exp(min(log_size, 700.0))
    if len(values) < 2 or abs(largest := values[np.abs(values).argmax()]) < SWAMPING or largest.imag:
        return values
    frames = _across(_carried(maps, _dominant(matrix)))
    return np.append(largest, _eigenvalues_of_product(np.roll(frames, -1, axis=0).swapaxes(1, 2) @ maps @ frames))


def _carried(maps: Array, vector: Array) -> Array:
    """(elements, d): the direction that the maps take a vector to, at the start of each element, with length 1."""
    found = np.empty(maps.shape[:2])
    for k, step in enumerate(maps):
        found[k] = vector = vector / np.linalg.norm(vector)
        vector = step @ vector
    return found


def _across(directions: Array) -> Array:
    """(elements, d, d − 1): orthonormal directions across each of these."""
    return np.linalg.qr(directions[..., None], mode="complete")[0][..., 1:]


def _dominant(matrix: Array) -> Array:
    values, vectors = np.linalg.eig(matrix)
    return vectors[:, np.abs(values).argmax()].real
