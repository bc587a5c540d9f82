"""Where fixed points can lie: the part of the stoichiometric class that the reactions reach, and its faces.

At a fixed point nothing makes an absent species. Few sets of species can be absent together on those terms (they are
the network's siphons), so each such face is solved on its own, for roots that are positive in all the other species.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import islice

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.balance import Balance, WorkLimit
from crnscape.dynamics.scales import typical_amounts
from crnscape.kernel import Matrix
from crnscape.model.model import Model
from crnscape.model.system import LARGE, System

STEP_COST = 2000  # operations for each species, in a step of the walk through the faces
CHEAP_STEPS = 100  # steps, after which the walk also spends least squares on cutting its branches short


@lru_cache(maxsize=8)
def live_system(model: Model) -> System:
    """The class through the initial values, without the jumps that can never fire.

    A rate constant or a conserved total of zero switches jumps off, and what only they change is then conserved.
    """
    live = np.ones(len(model.jumps), dtype=bool)
    stoichiometry = model.sparse_stoichiometry if len(model.species) > LARGE else model.stoichiometry
    while True:
        possible = _possible_species(stoichiometry[live], model.initial > 0)
        firing = live & (model.rates(possible * _scatter(len(possible))[0]) > 0)
        if not (firing == live).all():  # the samples take longer to make
            firing = live & _sample_rates(model, possible).any(axis=0)
        if (firing == live).all():
            return System.of(model, amounts=model.initial, active=live)
        live = firing


class Faces:
    """A face is given by the species that are present on it."""

    def __init__(self, system: System) -> None:
        self.system, self._changes = system, Balance.of(system).stoichiometry
        self._kept = ~self._changes.any(axis=0) & (system.model.initial > 0)
        self._flows: dict[bytes, tuple[Mask, Mask]] = {}

    @staticmethod
    @lru_cache(maxsize=8)
    def of(system: System) -> "Faces":
        return Faces(system)

    @cached_property
    def interior(self) -> Mask:
        return _possible_species(self._changes, self.system.model.initial > 0)

    @cached_property
    def mortal(self) -> Mask:
        """The species that no inflow sustains, however indirectly."""
        return ~self._closure(self._kept)

    def listed(self, most: int) -> tuple[list[Mask], bool]:
        """Up to so many of the faces that may hold a fixed point, the interior first, and whether those are all."""
        budget = WorkLimit()
        found = list(islice(self._walk(~self.interior, budget), most + 1))
        return found[:most], len(found) <= most and bool(budget)

    def below(self, present: Mask, budget: WorkLimit) -> list[Mask]:
        """For each species that can die out from this face, a largest face without it, as far as the budget goes."""
        found = {}
        for lost in np.eye(len(present), dtype=bool)[present & self.mortal]:
            share = WorkLimit(granted := budget.left / 4)  # a species that cannot be lost must not use it all
            for face in islice(self._walk(~present | lost, share), 1):
                found[face.tobytes()] = face
            budget.spend(granted - share.left)
        return list(found.values())

    def can_balance(self, present: Mask) -> bool:
        """False if some species is only made or only used on the face, as far as samples of the rates show."""
        made, used = self._made_and_used(present)
        return bool((made == used).all())

    def _walk(self, absent: Mask, budget: WorkLimit) -> Iterator[Mask]:
        """The faces without these species, by deciding on one other species after another while the budget lasts."""
        pending, steps, species = [(self._kept, absent)], 0, len(absent)
        proved: set[bytes] = set()  # the sets of absent species that leave the conserved totals within reach
        while pending and budget.spend(STEP_COST * (50 + species)):
            present, absent = pending.pop()
            present, steps = self._closure(present), steps + 1
            undecided = ~(present | absent)
            if (present & absent).any():
                continue
            if absent.tobytes() not in proved:
                is_worth_proof = steps > CHEAP_STEPS or not undecided.any()
                if not _meets_class(self.system, absent, budget if is_worth_proof else None):
                    continue
                if is_worth_proof:
                    proved.add(absent.tobytes())
            if undecided.any():
                chosen = np.arange(species) == undecided.argmax()
                pending += [(present, absent | chosen), (present | chosen, absent)]
            else:
                yield present

    def _closure(self, present: Mask) -> Mask:
        """With every species that these make."""
        while (made := self._made_and_used(present)[0] & ~self._overdrawn & ~present).any():
            present = present | made
        return present

    @cached_property
    def _overdrawn(self) -> Mask:
        """The species that some law uses even in their absence, which can balance a law that makes them."""
        return np.array([self._made_and_used(~alone)[1] @ alone for alone in np.eye(len(self._kept), dtype=bool)])

    def _made_and_used(self, present: Mask) -> tuple[Mask, Mask]:
        if (key := present.tobytes()) not in self._flows:
            rates = _sample_rates(self.system.model, present)
            signed = np.vstack([self._changes[(rates > 0).any(axis=0)], -self._changes[(rates < 0).any(axis=0)]])
            self._flows[key] = signed.max(axis=0, initial=0) > 0, signed.min(axis=0, initial=0) < 0
        return self._flows[key]


def into_class(system: System, q: Array) -> Array:
    """Points of the class near those of the points q (points, species) that have one on their own face."""
    model, q = system.model, _with_totals(system, q)
    for _ in range(8 if model.bounds else 0):  # a pool such as Total − X bounds the class too
        outside = ~model.admits(q)
        q[outside] = _with_totals(system, (q[outside] + 9 * model.initial * (q[outside] > 0)) / 10)
    return q[np.isfinite(q).all(axis=1) & model.admits(q)]


@np.errstate(all="ignore")
def _with_totals(system: System, q: Array) -> Array:
    """The points q with each conserved total restored, by scaling its species. NaN where that cannot be done.

    This is Newton's method for the nearest point in relative entropy, q·exp(λ·laws), so no amount turns negative.
    """
    laws = system.conservation_laws
    if not len(laws) or not len(q):
        return q
    laws = laws / np.abs(laws).max(axis=1, keepdims=True)
    totals = laws @ system.model.initial
    for _ in range(100):
        miss, size = q @ laws.T - totals, q @ np.abs(laws.T) + np.abs(totals) + 1e-300
        is_there = (np.abs(miss) <= 1e-13 * size).all(axis=1)
        if is_there.all():
            break
        curvature = (laws * q[:, None]) @ laws.T / size[:, :, None] + 1e-12 * np.eye(len(laws))
        change = np.linalg.solve(curvature, (miss / size)[..., None])[..., 0] @ laws * (q > 0)
        q = q * np.exp(-change / np.maximum(np.abs(change).max(axis=1, keepdims=True), 1.0))
    return np.where(is_there[:, None], q, np.nan)


@lru_cache(maxsize=8)
def _samples(model: Model) -> Array:
    """Points from near the typical amounts to far from them, to see a law that is on only past a threshold."""
    return typical_amounts(model) * _scatter(len(model.species))


@lru_cache(maxsize=8)
def _scatter(species: int) -> Array:
    widths = np.geomspace(0.1, 15, 48)[:, None]
    return np.exp(widths * np.random.default_rng(0).normal(size=(len(widths), species)))


def _sample_rates(model: Model, present: Mask) -> Array:
    return model.rates(_samples(model) * present)


def _possible_species(stoichiometry: Matrix, given: Mask) -> Mask:
    """The species that are positive somewhere in the class of a point where those `given` are."""
    # A jump can go either way in the class. Most networks reach all their species by one jump after another.
    made, used = (stoichiometry > 0).astype(float), (stoichiometry < 0).astype(float)
    while (new := ~given & ((used @ ~given == 0) @ made + (made @ ~given == 0) @ used > 0)).any():
        given = given | new
    missing = stoichiometry[:, np.flatnonzero(~given)].T
    missing = missing if isinstance(missing, np.ndarray) else missing.toarray()
    count, jumps = missing.shape
    possible = np.ones(len(given), dtype=bool)
    if count and (not jumps or np.linalg.matrix_rank(missing) < count):
        from scipy.optimize import linprog  # slow to import

        # Maximise Σ min(v, 1) over the directions v of the class that make no missing species negative.
        cost, bounds = np.r_[np.zeros(jumps), -np.ones(count)], [(None, None)] * jumps + [(0, 1)] * count
        best = linprog(cost, np.hstack([-missing, np.eye(count)]), np.zeros(count), bounds=bounds)
        possible[~given] = best.x[jumps:] > 0.5
    return possible


def _meets_class(system: System, absent: Mask, budget: WorkLimit | None) -> bool:
    """False if the conserved totals are clearly out of reach without the absent species.

    Each total is tried alone. With a budget to charge it to, they are also tried together.
    """
    laws, initial = system.conservation_laws, system.model.initial
    if not len(laws) or not absent.any():
        return True
    size = np.abs(laws) @ initial
    laws = laws[size > 0] / size[size > 0, None]
    totals, columns = laws @ initial, laws[:, ~absent & laws.any(axis=0)]
    if ((np.abs(totals) > 1e-6) & ~(columns * totals[:, None] > 0).any(axis=1)).any():
        return False
    if budget is None or not columns.size:
        return True
    budget.spend(len(columns) * columns.size)
    from scipy.optimize import nnls  # slow to import

    return bool(nnls(columns / np.abs(columns).max(axis=0), totals)[1] < 1e-6)
