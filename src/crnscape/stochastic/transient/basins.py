"""The share of a distribution in each attractor's basin, from as few integrations of the rate equations as will do."""

import numpy as np
from scipy.spatial import KDTree

from crnscape.arrays import Array, Indices
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.flow.follow import Flow
from crnscape.dynamics.states import Cycle
from crnscape.model.model import Model
from crnscape.network.portrait import Portrait

NOWHERE = -1  # the label of a point that leads to no attractor, such as one where a population has died out
_STRETCH, _MOST_STRETCHES = 150, 40  # steps of the integrator between two looks at the cycles, and such looks
_ON_CYCLE = 0.02  # of its swing
_ALL_STEPS = 4e6  # of the integrator, for all times together. A call costs as much as _CALL_STEPS
_CALL_STEPS = 100
_MOST_POINTS = 10_000  # of a distribution, that are looked at
_NEIGHBOURS = 4
_AGREED = 0.02  # how often a point is followed whose neighbours agree, against one whose neighbours do not


class BasinShares:
    """Points are labelled by the place of their attractor in `portrait.attractors`."""

    def __init__(self, model: Model, portrait: Portrait, times: int, rng: np.random.Generator) -> None:
        self.species = model.species
        self._flow = Flow(live_system(model), portrait.fixed_points.points, model.initial)
        self._attractors, self._rng, self._times = [portrait[id] for id in portrait.attractors], rng, times
        self._known: dict[tuple[float, ...], int] = {}
        for label, state in enumerate(self._attractors):
            self._known[tuple(np.atleast_2d(state.q)[0].tolist())] = label

    def label(self, q: Array) -> int:
        if (key := tuple(q.tolist())) not in self._known:
            self._known[key] = self._follow(q)[0]
        return self._known[key]

    def arrival_times(self, q: Array, count: int) -> Array:
        """So many times on the way from q to its attractor, spaced as the integrator's steps are."""
        t = self._follow(q)[1]
        return np.interp(np.linspace(0, len(t) - 1, count), np.arange(len(t)), t)

    def __call__(self, q: Array, weights: Array) -> tuple[Array, Array]:
        """(attractors,): the shares of the points q, and their errors.

        Each point is guessed to be in the basin of the nearest that has been followed. A sample of them, mostly where
        that is in doubt, is followed and corrects the guess without bias (the difference estimator of survey sampling).
        """
        thinning = _inclusion(weights, _MOST_POINTS)
        kept = self._drawn(thinning)
        q, weights, thinning = q[kept], weights[kept] / thinning[kept], thinning[kept]
        known, labels = np.array(list(self._known)), np.array(list(self._known.values()))
        unit = np.sqrt(weights @ (q - weights @ q) ** 2) + 1e-3 * np.abs(known).max(axis=0) + 1e-300
        distances, nearest = KDTree(known / unit).query(q / unit, k=range(1, 1 + min(_NEIGHBOURS, len(known))))
        guesses = labels[nearest[:, 0]]
        doubt = np.where((labels[nearest] == guesses[:, None]).all(axis=1), _AGREED, 1.0) * (distances[:, 0] > 0)
        cost = _CALL_STEPS + self._flow.steps / len(known)
        chances = _inclusion(weights * doubt, max(_ALL_STEPS / self._times / cost, _NEIGHBOURS))
        followed = self._drawn(chances)
        truth = np.array([self.label(point) for point in q[followed]], dtype=np.int64)
        basins = np.arange(len(self._attractors))
        guessed = (guesses[:, None] == basins).astype(float)
        misses, raised = (truth[:, None] == basins) - guessed[followed], weights[followed] / chances[followed]
        shares = (weights @ guessed + raised @ misses).clip(0, 1)
        spread = raised**2 * (1 - chances[followed])
        # One more miss is allowed for, as a sample may show none.
        variance = spread @ misses**2 + np.median(spread[spread > 0]) if spread.any() else 0.0
        variance += (weights**2 * (1 - thinning)) @ (guessed - shares) ** 2
        return shares, np.sqrt(variance)

    def _drawn(self, chances: Array) -> Indices:
        """Systematic sampling."""
        return np.flatnonzero(np.diff(np.floor(np.append(0.0, np.cumsum(chances)) + self._rng.random())))

    def _follow(self, q: Array) -> tuple[int, Array]:
        """The label, and the times of the steps."""
        t = np.zeros(1)
        for _ in range(_MOST_STRETCHES):
            ending = self._flow.run(q, _STRETCH)
            q, t = ending.track.q[-1], np.append(t, t[-1] + ending.track.t[1:])
            for label, state in enumerate(self._attractors):
                if state.id == ending.target or isinstance(state, Cycle) and _is_on(state, ending.track.q):
                    return label, t
            if not ending.is_running:
                break
        return NOWHERE, t


def _is_on(cycle: Cycle, track: Array) -> bool:
    unit = cycle.highest - cycle.lowest + 1e-3 * cycle.highest + 1e-12 * cycle.highest.max()
    return bool(np.abs((track[-_NEIGHBOURS:, None] - cycle.q) / unit).max(axis=2).min() < _ON_CYCLE)


def _inclusion(sizes: Array, count: float) -> Array:
    """Chances in proportion to the sizes, but at most 1, that add up to `count`."""
    ranked = np.sort(sizes[sizes > 0])
    if len(ranked) <= count:
        return (sizes > 0).astype(float)
    # With the largest ones certain, the rest share what is left of the count.
    factors = (count - np.arange(len(ranked))[::-1]) / np.cumsum(ranked)
    return np.minimum(1.0, sizes * factors[np.flatnonzero(factors * ranked <= 1)[-1]])
