"""The ways in which an attractor can lose species for good, beside those that are pairs.

Once a population is gone, the rest relaxes for free to an attractor of that face of the orthant. Such a point makes
a pair only if it has one unstable direction, and its branch leads straight back. That fails for a population in
several patches, for one whose rival could invade too, for a prey whose predator dies with it, and for each attractor
of a population but the one that it grows into.
"""

from collections.abc import Sequence

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.classify import slopes
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.states import Cycle, Pair, Stability
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.model.structure import PROBES, Growth
from crnscape.network.portrait import Portrait, State, centre
from crnscape.network.solved import Solved

DIP = 0.25  # a population is in a trough while it has less than this share of its peaks before and after


def wanted_escapes(model: Model, portrait: Portrait) -> list[Pair]:
    """The pairs, and after them each attractor with each other boundary point at which it can die out."""
    found, points = portrait.pairs(), portrait.fixed_points
    paired = {pair[:2] for pair in found}
    no_end = (Stability.STABLE, Stability.NONHYPERBOLIC) if points.continuum else (Stability.STABLE,)
    ends: list[State] = [b for b in points if b.kind not in no_end and not b.q.all()]
    if model.period:  # every state is an orbit
        ends = [b for b in portrait.cycles.orbits if not b.is_stable and not b.highest.all()]
    invaders = {b.id: _invaders(model, b) for b in ends} if len(portrait.attractors) else {}
    present = {a: centre(portrait[a]) > 0 for a in portrait.attractors.tolist()}
    return found + [
        Pair(a, b.id, None)
        for a, has in present.items()
        for b in ends
        if (a, b.id) not in paired
        # With two invaders, the loss of either comes first and is counted elsewhere.
        and not centre(b)[~has].any()
        and sum(has[group].all() for group in invaders[b.id]) == 1
    ]


def _invaders(model: Model, point: State) -> list[Mask]:
    """The groups of absent species that can grow by themselves. None if the point is unstable among those present."""
    if isinstance(point, Cycle):
        from crnscape.dynamics.cycles.forced import invaders  # slow to import

        return invaders(model, point)
    system = live_system(model)
    growth = Growth(Balance.of(system).changes, slopes(system, point.q), point.q == 0)
    modes = [(group.among, group.growing_modes()) for group in growth.groups()] if growth.is_finite else []
    if sum(count for _, count in modes) < point.unstable_directions:
        return []
    return [group for group, count in modes if count]


def stable_without_invaders(solved: Solved, present: Mask) -> list[int]:
    """The fixed points with just these species that are unstable only towards others, which are absent."""
    own = [point for point in solved.fixed_points if point.unstable_directions and ((point.q > 0) == present).all()]
    return [point.id for point in own if _invaders(solved.model, point)]


def fatal_faces(solved: Solved, attractor: int) -> list[Mask]:
    """The largest faces onto which the attractor can fall for good: each holds the species that would be left."""
    q = solved.coordinates[attractor]
    faces, own = np.array(solved.fixed_points.faces, dtype=bool).reshape(-1, len(q)), q > 0
    smaller = faces[(faces <= own).all(axis=1) & (faces < own).any(axis=1)]
    open_to_it = [face for face in smaller if can_vanish(solved.model, q, own & ~face)]
    return [face for face in open_to_it if (np.array(open_to_it) >= face).all(axis=1).sum() == 1]


def is_charted(solved: Solved, face: Mask) -> bool:
    """Whether an escape ends on this face. None does where the rest then grows without bound, for one."""
    portrait, present = solved.portrait, solved.coordinates > 0

    def attracts(end: int) -> bool:
        state = portrait[end]
        if (present[end] > face).any():
            return False
        if portrait.attracts(end) or isinstance(state, Cycle) and not solved.model.period:
            return True
        invaders = _invaders(solved.model, state)
        return bool(invaders) and not any(face[group].all() for group in invaders)

    return any(map(attracts, {*solved.attractors.tolist(), *(pair.saddle for pair, _ in solved.every_escape)}))


def can_vanish(model: Model, q: Array, dying: Mask, volume: float | None = None) -> bool:
    """Whether any jump can take the last molecules of the `dying` species, which are present at q.

    2 A → A cannot, as k·n(n − 1) is zero at n = 1. Whether a law such as k·A·(A − 1) can depends on the `volume`, and
    without one it is assumed to.
    """
    changes, sizes = model.stoichiometry[:, dying], np.array(model.sizes)[dying]
    names = np.array(model.species)[dying].tolist()
    for r in np.flatnonzero((changes <= 0).all(axis=1) & (changes < 0).any(axis=1)):
        jump = model.jumps[r]
        if jump.mass_action and any(jump.products.get(name, 0) for name in names):
            continue
        last = PROBES * q
        last[:, dying] = -changes[r] / (sizes * volume) if volume else last[:, dying] * (changes[r] < 0)
        if (model.rates(last)[:, r] > 0).any():
            return True
    return False


def troughs(model: Model, faces: Sequence[Mask], escape: Escape) -> list[tuple[Mask, float]]:
    """Each population that the path takes through a trough, with the further action at which it would die out there."""
    if not len(escape.q):
        return []
    populations = ((escape.q[0] > 0) & ~face for face in faces if (escape.q[-1, ~face] > 0).any())
    depths = ((population, _depth(model, escape, population)) for population in populations if population.any())
    return [(population, depth) for population, depth in depths if depth < np.inf]


def _depth(model: Model, escape: Escape, population: Mask) -> float:
    """Infinite if there is no trough.

    While it is scarce, its number y is Feller's branching diffusion, with the variance D = H_pp in a unit of time.
    Scaling y and the time turns that into a squared Bessel process, whose action is then 4/∫ D/y² dt.
    """
    y = (escape.q * model.sizes)[:, population].sum(axis=1)
    peaks = np.minimum(np.maximum.accumulate(y), np.maximum.accumulate(y[::-1])[::-1])
    if not (rows := (y < DIP * peaks) & (escape.weights > 0)).any():
        return np.inf
    rates = model.rates(escape.q[rows], escape.t[rows]) * np.exp(escape.p[rows] @ model.changes.T)
    variances = rates @ model.stoichiometry[:, population].sum(axis=1) ** 2
    return float(4 / (escape.weights[rows] @ (variances / y[rows] / y[rows])))


def surviving_share(z: float) -> float:
    """The rate through a trough over its asymptotic value, where z is V times the action of dying there.

    The density of a squared Bessel process that is absorbed at zero has the factor I₁(z), of which the asymptotic
    rate holds only the leading term. Without this, a trough of far less than one molecule would seem a good route.
    """
    from scipy.special import i1e  # slow to import

    return max(float(i1e(z) * np.sqrt(2 * np.pi * z)), np.finfo(float).tiny)


def common_step(model: Model, dying: Mask) -> int:
    """The number of the `dying` molecules changes only by multiples of this, so from other numbers none is left."""
    steps = model.stoichiometry[:, dying].sum(axis=1)
    return int(np.gcd.reduce(steps.astype(int))) if (steps == steps.round()).all() else 1
