"""What follows from a network's structure: which species can appear, which can invade, and what leads to what.

In a graph, `adjacent[a, b]` means that a leads to b in one step.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.kernel import Matrix
from crnscape.model.model import Model
from crnscape.model.system import LARGE

# A rate is tried at these multiples of a state's amounts, to see a law that is on only past a threshold.
PROBES = np.geomspace(1e-6, 1e6, 13)[:, None]
# A growth rate counts as zero below this share of the gross rates of gain and loss whose difference it is. That is
# some thousands of rounding errors, and depends neither on the unit of time nor on that of any species.
NEUTRAL = 1e-12
_SMALL = 100  # nodes. Up to here matrix products take under a millisecond, and importing csgraph a tenth of a second.


def closure(adjacent: Mask) -> Mask:
    """The reflexive, transitive closure: whether a leads to b in any number of steps, none included."""
    if len(adjacent) <= _SMALL:
        reach = (adjacent | np.eye(len(adjacent), dtype=bool)).astype(np.float32)
        for _ in range(len(adjacent).bit_length()):  # each squaring doubles the length of the paths
            reach = np.minimum(reach @ reach, 1)
        return reach > 0
    from scipy.sparse import csgraph, csr_array

    return np.isfinite(csgraph.dijkstra(csr_array(adjacent, dtype=float), unweighted=True))


def components(adjacent: Mask, connection: Literal["weak", "strong"]) -> Indices:
    """For each node, the first of its component. A strong one is joined both ways, and a weak one by either."""
    if len(adjacent) <= _SMALL:
        reach = closure(adjacent | adjacent.T if connection == "weak" else adjacent)
        return (reach & reach.T).argmax(axis=1) if len(reach) else np.arange(0)
    from scipy.sparse import csgraph, csr_array

    labels = csgraph.connected_components(csr_array(adjacent, dtype=float), connection=connection)[1]
    return np.unique(labels, return_index=True)[1][labels]


class Expansion(NamedTuple):
    species: Mask  # (species,): those that are given or can be made
    jumps: Mask  # (jumps,): those that can fire among them


def expand(stoichiometry: Matrix, present: Mask, firing: Callable[[Mask], Mask]) -> Expansion:
    """Network expansion (Handorf, Ebenhöh and Heinrich, 2005): adds what the jumps make, until nothing is new.

    `firing` gives the jumps that can fire while just some species are present.
    """
    while True:
        jumps = firing(present)
        made = (stoichiometry[jumps] > 0).sum(axis=0) > 0
        if (made <= present).all():
            return Expansion(present, jumps)
        present = present | made


def scope(model: Model, start: Array, end: Array | None = None) -> Expansion:
    """All that can happen from the state `start`. The rates are also sampled on the way to an `end`."""
    states = np.array([start] if end is None else [start, (start + end) / 2, end])
    largest = states.max(axis=0)
    typical = np.where(largest > 0, largest, largest.max() or 1.0)
    probes = np.vstack([states, 3 * typical, PROBES * typical])
    stoichiometry = model.sparse_stoichiometry if len(start) > LARGE else model.stoichiometry

    def firing(present: Mask) -> Mask:
        lacks_reactant = (stoichiometry[:, ~present] < 0).sum(axis=1) > 0
        return np.asarray((model.rates(probes * present) > 0).any(axis=0) & ~lacks_reactant)

    return expand(stoichiometry, start > 0, firing)


def can_appear(model: Model, q: Array) -> Mask:
    """(species,): those that this state has, and those that some sequence of reactions can make from it."""
    if (q > 0).all() or is_frozen(model, q):
        return np.asarray(q > 0)
    return scope(model, q).species


def is_frozen(model: Model, q: Array) -> bool:
    """Whether no reaction at all can happen in this state."""
    return not model.rates(q).any()


class Growth:
    """The rate equations linearised at a point, for small changes in some of the species.

    For species that are absent at the point this is the invasion matrix: they invade if it has a growing mode.

    Args:
        changes: (jumps, species): `Model.changes`, or `system.jumps @ system.basis.T` if jumps are switched off.
        slopes: (jumps, species): ∂a/∂q at the point.
        among: (species,): the species that may change.
    """

    def __init__(self, changes: Array, slopes: Array, among: Mask) -> None:
        self.changes, self.slopes, self.among = changes, slopes, among
        with np.errstate(invalid="ignore"):
            self.matrix = changes[:, among].T @ slopes[:, among]

    @property
    def is_finite(self) -> bool:
        """False for a law such as √x at 0. Nothing else may be asked then."""
        return bool(np.isfinite(self.matrix).all())

    def growing_modes(self, or_neutral: bool = False) -> int:
        """The number of eigenvalues with a positive real part, or else with one that is not negative."""
        eigenvalues = np.linalg.eigvals(self.matrix)
        gross = np.abs(self.changes[:, self.among] * self.slopes[:, self.among]).sum(axis=0)
        zero = NEUTRAL * max(gross.max(initial=0.0), np.abs(eigenvalues).max(initial=0.0))
        return int((eigenvalues.real >= -zero if or_neutral else eigenvalues.real > zero).sum())

    def groups(self) -> list["Growth"]:
        """The irreducible blocks: in each, every species feeds every other. Together they have all the eigenvalues."""
        labels = np.full(len(self.among), -1)
        labels[self.among] = components(self.matrix != 0, "strong")
        return [Growth(self.changes, self.slopes, labels == label) for label in np.unique(labels[self.among])]

    def seeds(self, or_neutral: bool = False) -> Mask:
        """(species,): those of which a trace would start an invasion, as they are in a growing group or feed one."""
        return self._linked(self.matrix != 0, or_neutral)

    def invaders(self, or_neutral: bool = False) -> Mask:
        """(species,): those that an invasion brings in, as they are in a growing group or are fed by one."""
        return self._linked(self.matrix.T != 0, or_neutral)

    def _linked(self, adjacent: Mask, or_neutral: bool) -> Mask:
        """(species,): all that the growing groups lead to in this graph."""
        found = np.zeros(len(self.among), dtype=bool)
        for group in self.groups():
            if group.growing_modes(or_neutral):
                found |= group.among
        found[self.among] = closure(adjacent)[found[self.among]].any(axis=0)
        return found
