"""The layout of a network in space, as its reactions show it. So a lattice that is written by hand is one too."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csgraph, csr_array

from crnscape.arrays import Array, Indices, Mask
from crnscape.dynamics.symmetries import numbered, refined
from crnscape.model.model import Model

SORTS_OF_PLACE = 3
ALIKE = 1e-4  # amounts and turnovers are compared to this relative precision


@dataclass(frozen=True, eq=False)
class Sites:
    model: Model

    @staticmethod
    @lru_cache(maxsize=8)
    def of(model: Model) -> "Sites":
        return Sites(model)

    @cached_property
    def _reads(self) -> csr_array:
        """(jumps, species)"""
        gradient = self.model.laws.gradient
        return csr_array((np.ones(len(gradient)), gradient.T[:2]), shape=self.model.sparse_stoichiometry.shape)

    @cached_property
    def _is_hop(self) -> Mask:
        """(jumps,): whether it turns one species into another, at a rate in proportion to it, and has a reverse."""
        model, reads = self.model, np.diff(self._reads.indptr)
        reads[model.laws.hessian[:, 0]] = 0
        sides = [(*jump.reactants, *jump.products) if len(jump.reactants) == 1 else () for jump in model.jumps]
        single = {
            side for side, count in zip(sides, reads, strict=True) if len(set(side)) == len(side) == 2 and count == 1
        }
        return np.array([side in single and side[::-1] in single for side in sides])

    def _joined(self, jumps: Mask) -> csr_array:
        """(species, species): whether one of these jumps changes either and reads or changes the other."""
        changes = abs(self.model.sparse_stoichiometry[jumps])
        joined = changes.T @ (changes + self._reads[jumps])
        return csr_array(joined + joined.T)

    @cached_property
    def graph(self) -> csr_array:
        return self._joined(np.ones(len(self.model.jumps), dtype=bool))

    @cached_property
    def count(self) -> int:
        """The number of sites: of nonlinear parts of one size that only hops join."""
        if self.model.lattice:
            return self.model.lattice.sites
        parts = csgraph.connected_components(self._joined(~self._is_hop))[1]
        sizes = np.bincount(parts)[np.unique(parts[self.model.laws.hessian[:, 1]])]
        return max(Counter(sizes.tolist()).values(), default=1)

    @cached_property
    def chemicals(self) -> Indices:
        """(species,): tells apart the species of one site, even where a symmetry exchanges them.

        In a lattice that is written by hand, that is known only of those that hop far.
        """
        if lattice := self.model.lattice:
            return np.arange(len(self.model.species)) % len(lattice.species)
        reach = csgraph.connected_components(self._joined(self._is_hop))[1]
        return numbered(np.where(2 * np.bincount(reach)[reach] > max(self.count, 4), reach, -1).tolist())

    @cached_property
    def kinds(self) -> Indices:
        """(species,): the same for those with the same part in their reactions, whatever the constants and the hops."""
        stoichiometry, reads = self.model.sparse_stoichiometry[~self._is_hop], self._reads[~self._is_hop]
        roles = (stoichiometry + 1j * reads).tocoo()
        jumps, species = roles.shape
        joints = species + jumps + np.arange(roles.nnz)
        edges = np.vstack([np.column_stack([ends, joints]) for ends in (roles.col, species + roles.row)])
        colours = numbered([("species", k) for k in self.chemicals.tolist()] + ["jump"] * jumps + roles.data.tolist())
        return numbered(refined(colours, edges, 4)[:species].tolist())

    def alike(self, q: Array, rounds: int) -> Indices:
        """(species,): the same for those whose surroundings in the state q agree, as far as so many steps away."""
        turnover = np.abs(self.model.rates(q)) @ abs(self.model.sparse_changes)
        features = (np.log(np.array([q, turnover]).clip(1e-300)) / ALIKE + 0.123).round()  # no round number is an edge
        colours = numbered(zip(self.kinds.tolist(), *features.tolist(), strict=True))
        return refined(colours, np.column_stack(self.graph.nonzero()), rounds)

    def steps_from(self, species: Indices | int) -> Array:
        """(species,): to the nearest of these."""
        return np.asarray(csgraph.dijkstra(self.graph, indices=species, unweighted=True, min_only=True))

    def sorts(self, q: Array) -> tuple[Indices, int]:
        """`alike`, with the most rounds that leave only a few sorts of place for each kind, and those rounds."""
        rounds, most = 0, SORTS_OF_PLACE * (self.kinds.max() + 1)
        while rounds < SORTS_OF_PLACE and self.alike(q, rounds + 1).max() < most:
            rounds += 1
        return self.alike(q, rounds), rounds

    def places(self, q: Array, among: Mask) -> list[int]:
        """A species of each sort of place, such as a corner, an edge and the bulk, as far from rarer ones as can be."""
        sorts = self.sorts(q)[0]
        found, sizes = [], np.bincount(sorts)[sorts]
        firsts = np.flatnonzero(among)[np.unique(sorts[among], return_index=True)[1]]
        for first in sorted(firsts, key=lambda first: -sizes[first]):
            members, rarer = np.flatnonzero(sorts == sorts[first]), np.flatnonzero(sizes < sizes[first])
            rarer = rarer[self.kinds[rarer] == self.kinds[first]]
            found.append(int(members[self.steps_from(rarer)[members].argmax()] if len(rarer) else first))
        return found
