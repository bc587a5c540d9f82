"""From a stable state to a saddle on the edge of its basin, by way of a droplet that only just fails to shrink."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array

from crnscape.arrays import Array, Mask
from crnscape.dynamics.faces import into_class
from crnscape.dynamics.flow.edge import along_edge, edge_unit
from crnscape.dynamics.flow.follow import Ending
from crnscape.dynamics.nucleation.equations import SparseEquations
from crnscape.dynamics.states import FixedPoint
from crnscape.kernel.rosenbrock import Track

TOLERANCE = 1e-5  # of the trajectories on either side of an edge
STEPS = 3000
ROUNDS = 6  # of edge tracking
GROWN = 4  # a droplet has grown for good once it holds this many times its species, and as many more
DIFFERENT = 1e-3  # the relative difference from which a species takes part in a switch
PASSING = 0.2  # of the way between the states: a root counts if the edge's trajectory comes this near to it


class Droplets:
    """Those of the state `other` within the stable state `home`, where the points `stable` end a trajectory."""

    def __init__(
        self,
        equations: SparseEquations,
        stable: Sequence[FixedPoint],
        home: FixedPoint,
        other: Array,
        classify: Callable[[Array], FixedPoint],
    ) -> None:
        self.classify = classify
        self.equations, self.stable, self.home, self.other = equations, stable, home, other
        self.unit = edge_unit(home.q, other, 1e-3 * equations.flow.smallest)
        self.differs: Mask = np.abs(other - home.q) > DIFFERENT * np.maximum(other, home.q)
        # Two species are near if either has a large share in the other's equation. So a site's own come first.
        slopes = sum(abs(equations.jacobian(q)) for q in (home.q, (home.q + other) / 2, other)) @ diags_array(self.unit)
        shares = diags_array(1 / (slopes.sum(axis=1) + 1e-300)) @ slopes
        self._nearness = csr_array(shares.maximum(shares.T))
        self._nearness.eliminate_zeros()

    def in_loops(self) -> Mask:
        """(species,): those that are in a feedback loop, or that raise their own growth somewhere on the way."""
        between = self.home.q + np.linspace(0, 1, 17)[:, None] * (self.other - self.home.q)
        slopes = [self.equations.jacobian(q) for q in between]
        labels = csgraph.connected_components(sum(map(abs, slopes)) > 0, connection="strong")[1]
        return (np.bincount(labels)[labels] > 1) | np.any([each.diagonal() >= 0 for each in slopes], axis=0)

    def susceptibility(self) -> Array:
        """(species,): how slowly each relaxes from a push towards the other state. Weak spots nucleate first."""
        pushed = self.home.q + 0.1 * (self.other - self.home.q)
        rate = np.abs(self.equations.jacobian(self.home.q).diagonal()).mean()
        for _ in range(10):
            pushed = pushed + self.equations.implicit_step(pushed, rate / 4)
        return np.nan_to_num(np.abs(pushed - self.home.q) / self.unit)

    def around(self, seed: int, largest: float) -> Iterator[FixedPoint]:
        """The saddles that the critical droplet about one species leads to. It holds at most this share of all."""
        lengths = self._nearness.copy()
        lengths.data = (1 / lengths.data.clip(1e-6)) ** 0.5
        distances = csgraph.dijkstra(lengths, indices=seed)
        shells = np.unique(np.log1p(distances).round(6), return_inverse=True)[1]
        last = int(np.quantile(shells[self.differs], largest, method="higher")) + 1

        def droplet(size: int) -> Array:
            return self._within_class(np.where(shells < size, self.other, self.home.q))

        inside, outside = 0, 1
        while self._returns(droplet(outside)):
            if outside == last:
                return
            inside, outside = outside, min(2 * outside, last)
        while outside - inside > 1:
            middle = (inside + outside) // 2
            inside, outside = (middle, outside) if self._returns(droplet(middle)) else (inside, middle)
        yield from self.between(droplet(inside), droplet(outside))

    def between(self, inside: Array, outside: Array) -> Iterator[FixedPoint]:
        """Where the edge leads from between a point of the basin and one beyond it. The last has one way down."""
        root = next(self._roots(inside, outside), None)
        for _ in range(ROUNDS):
            if root is None:
                return
            yield (saddle := self.classify(root))
            if saddle.unstable_directions < 2 or saddle.eigenvalues[:2].imag.any():
                return
            root = self._below(saddle)

    def _within_class(self, q: Array) -> Array:
        return next(iter(into_class(self.equations.system, q[None])), self.home.q)

    def _settle(self, start: Array) -> Ending | None:
        def extent(q: Array) -> float:
            return float(((q - self.home.q)[self.differs] / (self.other - self.home.q)[self.differs]).clip(0, 1).sum())

        if not self.equations.budget:
            return None
        grown = GROWN * (extent(start) + GROWN)
        is_small = grown < self.differs.sum() / 2
        return self.equations.follow(start, self.stable, STEPS, TOLERANCE, lambda q: is_small and extent(q) > grown)

    def _returns(self, start: Array) -> bool:
        return (ending := self._settle(start)) is None or ending.target == self.home.id

    def _roots(self, inside: Array, outside: Array) -> Iterator[Array]:
        """Newton's method from the slowest point of each new stretch of the edge."""
        seen = 0
        for edge in islice(along_edge(self._settle, self.home.id, inside, outside, self.unit), ROUNDS):
            if (root := self._root_along(edge[seen:])) is not None:
                yield root
            seen = len(edge) - 1

    def _root_along(self, edge: Track) -> Array | None:
        slowest = edge.q[np.abs(self.equations.flow.drift(edge.q) / self.unit).max(axis=1).argmin()]
        root = self.equations.root_near(slowest)
        if root is None or not self._passes(slowest, root):
            return None
        return None if any(np.allclose(root, point.q, rtol=1e-6, atol=0) for point in self.stable) else root

    def _passes(self, q: Array, root: Array) -> bool:
        """Whether q is near the root in the species that switch. Those downstream may lag, as in a long cascade."""
        if not len(far := np.flatnonzero(np.abs((root - q) / self.unit) > PASSING)):
            return True
        acts_on = csr_array(self.equations.jacobian(root).T != 0)
        upstream = np.isinf(csgraph.dijkstra(acts_on, indices=far, unweighted=True, min_only=True))
        return bool((np.abs((root - self.home.q) / self.unit)[upstream] > DIFFERENT).any())

    def _below(self, saddle: FixedPoint) -> Array | None:
        """Another root on the edge, in the direction in which the saddle is unstable within the edge."""
        equations, (first, second) = self.equations, saddle.eigenvalues[:2].real
        amplitude = np.abs((saddle.q - self.home.q) / self.unit).max()

        def sized(direction: Array, share: float) -> Array:
            return direction * share * amplitude / np.abs(direction / self.unit).max()

        def is_new(root: Array) -> bool:
            return bool(np.abs((root - saddle.q) / self.unit).max() > 1e-3 * amplitude)

        q = np.maximum(saddle.q + sized(equations.mode(saddle, 1), 0.02), 0)
        if second > first / 10:
            across = sized(equations.mode(saddle, 0), 0.1)
            ends = sorted(np.maximum([q + across, q - across], 0), key=self._returns)
            return next(filter(is_new, self._roots(ends[1], ends[0])), None)
        # Edge tracking would take too long. An implicit step damps each mode that grows at over twice its own rate,
        # and amplifies the slower ones. Shorter steps in between bring it back to the floor of the valley.
        for _ in range(60):
            for rate in (first / 4, first / 4, first / 4, 2 * second):
                step = equations.implicit_step(q, rate)
                size = np.abs(step / self.unit).max() / amplitude
                q = np.maximum(q + step / max(1.0, size / 0.02), 0)
            if not size > 1e-5:
                break
        root = equations.root_near(q)
        return root if root is not None and is_new(root) else None
