"""Metastable sets from the slowest eigenvectors of the master equation, whether or not they hold a fixed point.

If m eigenvalues are much slower than the rest, their eigenvectors are nearly constant on each of m sets of states, and
so map the states into a simplex with one corner for each set. This is PCCA+ (Deuflhard and Weber, 2005). The
eigenvectors come from subspace iteration with the shifted inverse of the generator.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, schur

from crnscape.arrays import Array, Indices, Mask
from crnscape.network.chain import NEVER
from crnscape.stochastic.master.elimination import AbsorbingChain
from crnscape.stochastic.master.projection import Excursions, StateSet
from crnscape.stochastic.result import MODE_DIP, MODE_GAP

_MOST_SPREAD = 0.18  # of a membership, over its step. Diffusion on a flat interval has 0.19, and a gap of 4.
_QUICK = 3.0  # jumps in a relaxation time
_SPARE = 7  # eigenvectors beyond those of the known modes. The last two only speed up the others.
_SWEEPS = 10  # of subspace iteration, each of which gains at least the factor MODE_GAP
_FEWEST_SWEEPS, _NEAR_GAP = 2, 0.9  # for a first look, and the share of MODE_GAP from which that calls for a second
_SHIFT = 1e-4  # of the relaxation rate. All slower rates count as this one, which keeps the iteration's digits.
_MOST_RESIDUAL = 0.01  # relative, of the slow subspace: above it, a gap is an accident of the iteration


@dataclass(frozen=True, eq=False)
class MetastableSets:
    memberships: Array  # (states, modes): how far each state belongs to each mode, from about 0 to 1
    distributions: Array  # (states, modes): the distribution within each
    relaxation_time: float  # the longest within any

    @cached_property
    def labels(self) -> Indices:
        """(states,): the mode that each belongs to most."""
        return self.memberships.argmax(axis=1)

    def core(self, mode: int) -> Mask:
        """The likeliest states, which hold half of the mode's probability."""
        falling = np.sort(self.distributions[:, mode])[::-1]
        return self.distributions[:, mode] >= falling[np.searchsorted(np.cumsum(falling), 0.5)]


def spectrum_work(states: StateSet, known: int) -> float:
    """Roughly the time that `metastable_sets` takes, in the multiplications of an elimination."""
    columns = known + _SPARE
    return 5 * _SWEEPS * columns * (states.graph.tree.entries + columns * len(states))


def may_hide_modes(found: Excursions, relaxation_time: float) -> bool:
    """False if a few sweeps, on the factors of the excursions, show no slow set without a centre in it.

    In place of a shift, each mode is left from its centre. An eigenvalue that has not converged only widens a gap.
    """
    states, known = found.states, len(found.centres)
    columns = min(known + _SPARE, int((~found.stuck).sum()))
    log_killing = np.full(len(states), NEVER)
    log_killing[found.centres] = np.log(_SHIFT / relaxation_time) + found.log_masses
    if columns < known + 3 or not states.graph.is_last[found.centres].all():
        return True
    absorbing = states.absorbing_chain(states.mask(found.centres)).ending_at(
        found.stuck, log_killing[states.graph.last]
    )
    if not absorbing:
        return True
    for sweep, (basis, image) in enumerate(_sweeps(absorbing, _first_basis(len(states), columns), transposed=False)):
        if (
            not np.abs(image).max() < relaxation_time / _SHIFT**2
        ):  # a deep mode, beside which the rest lose their digits
            break
        if sweep >= _FEWEST_SWEEPS:
            times = _times(small := basis.T @ image)[:-1]
            counts = np.flatnonzero(times[1:-1] >= _NEAR_GAP * MODE_GAP * times[2:]) + 2
            if all(
                count <= known and _have_centres(basis, small, count, times, found.centres) for count in counts.tolist()
            ):
                return False
    return True


def _have_centres(basis: Array, small: Array, count: int, times: Array, centres: Indices) -> bool:
    """Whether each of the `count` slowest sets holds one."""
    right = basis @ _slow_subspace(small, count, times)[1]
    return len(set((right[centres] @ np.linalg.inv(right[_corners(right)])).argmax(axis=1))) == count


def metastable_sets(states: StateSet, stuck: Mask, known: int, relaxation_time: float) -> MetastableSets | None:
    """None unless there are at least two. `known` modes are expected, and the rate equations relax in this time."""
    columns = min(known + _SPARE, int((~stuck).sum()))
    if columns < 3:
        return None
    absorbing = states.shifted_chain(stuck, np.log(_SHIFT / relaxation_time))
    basis, image = _iterated(absorbing, _first_basis(len(states), columns), transposed=False)
    times = _times(basis.T @ image)[: max(columns - 1, 3)]
    for count in np.flatnonzero(times[1:-1] >= MODE_GAP * times[2:])[::-1] + 2:
        found = _simplex(absorbing, basis, image, count, times)
        if found and _are_crisp(found) and _have_peaks(found, states, absorbing):
            return found
    return None


def _simplex(absorbing: AbsorbingChain, basis: Array, image: Array, count: int, times: Array) -> MetastableSets | None:
    """The modes of the slowest `count` eigenvectors, if they form any. `times` are all the eigenvalues' moduli."""
    slow, rotation = _slow_subspace(basis.T @ image, count, times)
    right = basis @ rotation
    residual = np.linalg.norm(image @ rotation @ np.linalg.inv(slow) - right)
    eigenvalues = np.linalg.eigvals(slow)
    if residual > _MOST_RESIDUAL or (np.abs(eigenvalues.imag) > eigenvalues.real).any():  # an oscillation is no mode
        return None
    corners = _corners(right)
    memberships = right @ np.linalg.inv(right[corners])
    left, _ = _iterated(absorbing, 1.0 * (np.arange(len(right))[:, None] == corners), transposed=True)
    belongs = memberships.argmax(axis=1)[:, None] == np.arange(count)
    distributions = (left @ np.linalg.inv(memberships.T @ left)).clip(0) * belongs
    if not distributions.any(axis=0).all():
        return None
    return MetastableSets(memberships, distributions / distributions.sum(axis=0), float(times[count]))


def _slow_subspace(small: Array, count: int, times: Array) -> tuple[Array, Array]:
    """The matrix on the subspace of its `count` largest eigenvalues, and an orthonormal basis of that."""
    least = np.sqrt(times[count - 1] * times[count])
    triangle, rotation, _ = schur(small, sort=lambda real, imaginary: np.hypot(real, imaginary) > least)
    return triangle[:count, :count], rotation[:, :count]


def _corners(right: Array) -> Indices:
    """The states at the corners of the simplex."""
    return qr(right.T, mode="r", pivoting=True, check_finite=False)[1][: right.shape[1]]


def _are_crisp(sets: MetastableSets) -> bool:
    """Whether each membership varies little within its mode, against its step to the nearest other."""
    means = sets.distributions.T @ sets.memberships
    spreads = np.sqrt((sets.distributions * (sets.memberships - means.diagonal()) ** 2).sum(axis=0))
    steps = means.diagonal() - np.where(np.eye(len(means), dtype=bool), -np.inf, means).max(axis=0)
    return bool((spreads < _MOST_SPREAD * steps).all())


def _have_peaks(sets: MetastableSets, states: StateSet, absorbing: AbsorbingChain) -> bool:
    """Whether the long-run law dips wherever a mode is left at once. A slow jump, as of a promoter, needs no dip."""
    law, labels = sets.distributions.sum(axis=1, keepdims=True), sets.labels
    for _ in range(_SWEEPS):
        law = absorbing.apply(law / law.max(), transposed=True)
    sources, targets = states.graph.sources, states.graph.targets
    leaving = np.bincount(sources, np.exp(states.log_rates) * (labels[sources] != labels[targets]), len(states))
    is_edge = leaving * sets.relaxation_time > _QUICK
    return all(law[is_edge & (labels == k)].max(initial=0) < MODE_DIP * law[labels == k].max() for k in set(labels))


def _first_basis(states: int, columns: int) -> Array:
    return np.random.default_rng(0).random((states, columns)) - 0.5


def _times(inverse: Array) -> Array:
    """The moduli of its eigenvalues, falling."""
    return np.sort(np.abs(np.linalg.eigvals(inverse)))[::-1]


def _sweeps(absorbing: AbsorbingChain, image: Array, *, transposed: bool) -> Iterator[tuple[Array, Array]]:
    """Ever better bases of the slowest subspace, orthonormal but for the first, and what a sweep makes of each."""
    for sweep in range(_SWEEPS + 1):
        basis = qr(image, mode="economic", check_finite=False)[0] if sweep else image
        yield basis, (image := absorbing.apply(basis, transposed=transposed))


def _iterated(absorbing: AbsorbingChain, image: Array, *, transposed: bool) -> tuple[Array, Array]:
    return deque(_sweeps(absorbing, image, transposed=transposed), maxlen=1)[0]
