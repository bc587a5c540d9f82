"""Where fixed points can lie: the part of the stoichiometric class that the reactions reach, and its faces.

At a fixed point nothing makes an absent species. Few sets of species can be absent together on those terms (they are
the network's siphons), so each such face is solved on its own, for roots that are positive in all the other species.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.optimize import linprog, nnls

from crnscape.arrays import Array, Mask
from crnscape.fixed_points.newton.balance import Balance
from crnscape.fixed_points.scales import typical_amounts
from crnscape.model.model import Model
from crnscape.model.system import System


@lru_cache(maxsize=8)
def live_system(model: Model) -> System:
    """The class through the initial values, without the jumps that can never fire.

    A rate constant or a conserved total of zero switches jumps off, and what only they change is then conserved.
    """
    live = np.ones(len(model.jumps), dtype=bool)
    while True:
        possible = _possible_species(model.stoichiometry[live], model.initial > 0)
        firing = live & _sample_rates(model, possible).any(axis=0)
        if (firing == live).all():
            return System.of(model, amounts=model.initial, active=live)
        live = firing


def faces(system: System) -> Iterator[Mask]:
    """The species that are present on each face that may hold a fixed point, the interior first."""
    model = system.model
    changes = Balance.of(system).stoichiometry

    def flows(present: Mask) -> tuple[Mask, Mask]:
        """Which species are made, and which are used."""
        rates = _sample_rates(model, present)
        signed = np.vstack([changes[(rates > 0).any(axis=0)], -changes[(rates < 0).any(axis=0)]])
        return signed.max(axis=0, initial=0) > 0, signed.min(axis=0, initial=0) < 0

    # A law that uses a species even in its absence can balance one that makes it.
    overdrawn = np.array([flows(~alone)[1] @ alone for alone in np.eye(len(model.species), dtype=bool)])
    moving = changes.any(axis=0)
    pending = [(~moving & (model.initial > 0), ~_possible_species(changes, model.initial > 0))]
    while pending:
        present, absent = pending.pop()
        while (made := flows(present)[0] & ~overdrawn & ~present).any():
            present = present | made
        if (present & absent).any() or not _meets_class(system, absent):
            continue
        undecided = ~(present | absent)
        if undecided.any():
            chosen = np.arange(len(present)) == undecided.argmax()
            pending += [(present, absent | chosen), (present | chosen, absent)]
        else:
            yield present


@lru_cache(maxsize=8)
def _samples(model: Model) -> Array:
    """Points from near the typical amounts to far from them, to see a law that is on only past a threshold."""
    widths = np.geomspace(0.1, 15, 48)[:, None]
    return typical_amounts(model) * np.exp(widths * np.random.default_rng(0).normal(size=(48, len(model.species))))


def _sample_rates(model: Model, present: Mask) -> Array:
    return model.rates(_samples(model) * present)


def _possible_species(stoichiometry: Array, given: Mask) -> Mask:
    """The species that are positive somewhere in the class of a point where those `given` are."""
    missing = stoichiometry[:, ~given].T
    count, jumps = missing.shape
    possible = np.ones(len(given), dtype=bool)
    if count and (not jumps or np.linalg.matrix_rank(missing) < count):
        # Maximise Σ min(v, 1) over the directions v of the class that make no missing species negative.
        cost, bounds = np.r_[np.zeros(jumps), -np.ones(count)], [(None, None)] * jumps + [(0, 1)] * count
        best = linprog(cost, np.hstack([-missing, np.eye(count)]), np.zeros(count), bounds=bounds)
        possible[~given] = best.x[jumps:] > 0.5
    return possible


def _meets_class(system: System, absent: Mask) -> bool:
    """False if the conserved totals are clearly out of reach without the absent species."""
    laws, initial = system.conservation_laws, system.model.initial
    if not len(laws) or not absent.any():
        return True
    size = np.abs(laws) @ initial
    laws = laws[size > 0] / size[size > 0, None]
    totals, columns = laws @ initial, laws[:, ~absent & laws.any(axis=0)]
    miss = nnls(columns / np.abs(columns).max(axis=0), totals)[1] if columns.size else np.linalg.norm(totals)
    return bool(miss < 1e-6)
