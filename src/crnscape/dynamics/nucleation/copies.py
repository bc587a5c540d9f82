"""How many saddles one nucleus stands for, and which nuclei are worth an escape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.nucleation.sites import Sites
from crnscape.dynamics.states import FixedPoint
from crnscape.dynamics.symmetries import images, orbits, symmetries

# A nucleus's core is where it has this share of its peak. A boundary beyond that changes its barrier by a few percent.
CORE = 0.15
ROUGH = 0.05  # the error of the ratio of two rough actions
EQUAL = 3e-3  # nuclei whose barriers agree to this, and that lead to the same state, are of one kind
# Nuclei are weighed at the least V·action for which the asymptotic rates hold, where the dearer ones count most.
EXPONENT, NEGLIGIBLE = 5.0, 0.01
ESCAPES = 1000  # times species: so many are solved from one state, within these bounds
FEWEST_ESCAPES, MOST_ESCAPES = 4, 24

COUNTED = Code(
    "positions_counted",
    Kind.DESCRIPTION,
    "a nucleus away from the boundary is solved at one place, and counted at each of the {count} where it fits",
)
LEFT_OUT = Code(
    "nuclei_left_out",
    Kind.DOUBT,
    "the lifetime is an upper bound: {count} dearer nuclei are left out, with barriers from about {ratio:.3g} times "
    "the least",
)


class Nucleus(NamedTuple):
    point: FixedPoint
    target: int | None  # None for any pattern that was first met beyond a nucleus
    action: float  # roughly
    twins: Sequence[Array]  # the same saddle, as it was found in other places


def _deviation(sites: Sites, q: Array, background: Array) -> Array:
    """(species,): relative to the largest amount of its kind."""
    most = np.zeros(sites.kinds.max() + 1)
    np.maximum.at(most, sites.kinds, np.maximum(q, background))
    return np.abs(q - background) / (most[sites.kinds] + 1e-300)


def _leading_deviation(sites: Sites, q: Array, background: Array) -> Array:
    """That of the kind of species that has the largest."""
    deviation = _deviation(sites, q, background)
    return deviation[sites.kinds == sites.kinds[deviation.argmax()]]


def is_local(sites: Sites, q: Array, background: Array) -> bool:
    """Whether q differs from the background in some sites, and hardly in most."""
    own = _leading_deviation(sites, q, background)
    return bool(np.median(own) < 2 * CORE * own.max())


def differ_everywhere(sites: Sites, a: Array, b: Array) -> bool:
    """As two uniform states do, and two patterns do not."""
    own = _leading_deviation(sites, a, b)
    return bool(own.min() > own.max() / 2)


def _positions(sites: Sites, q: Array, home: Array) -> tuple[Mask, int]:
    """The species at which the nucleus's peak could be as well, and how many copies there are for each."""
    deviation = _deviation(sites, q, home)
    peak = int(deviation.argmax())
    deviation[sites.kinds != sites.kinds[peak]] = 0
    radius = int(sites.steps_from(peak)[deviation > CORE * deviation[peak]].clip(0, len(q)).max())
    sorts = sites.alike(home, max(radius, sites.sorts(home)[1]))
    alike = sorts == sorts[peak]
    if (deviation > (1 - 1e-6) * deviation[peak]).sum() != 2:
        return alike, 1
    neighbours = (sites.graph[alike][:, alike] != 0).sum(axis=1) - 1  # it is centred on a bond, which two sites share
    return alike, max(int(neighbours.max()) // 2, 1)


def worth_solving(
    sites: Sites, home: Array, nuclei: Sequence[Nucleus], is_lattice: bool
) -> tuple[dict[int, int], list[Diagnostic]]:
    """The copies of those that are, by their ids, and what is to be said of the rest."""
    kinds: list[list[Nucleus]] = []
    for nucleus in sorted(nuclei, key=lambda nucleus: nucleus.action):
        if any(_is_above(sites, home, nucleus, other) for other in nuclei):
            continue
        own = (kind for kind in kinds if is_lattice and _are_alike(sites, home, kind[0], nucleus))
        if (kind := next(own, None)) is None:
            kinds.append(kind := [])
        kind.append(nucleus)
    counted = [_counted(sites, home, kind, is_lattice) for kind in kinds]
    if not counted:
        return {}, []
    least = max(counted[0][0].action, 1e-300)
    weights = np.array([copies * np.exp(-EXPONENT * (one.action / least - 1)) for one, copies, _ in counted])
    # The cheapest way to each listed state is kept in any case, as the mean time there may rest on it.
    cheapest = {one.target: k for k, (one, *_) in reversed(list(enumerate(counted)))}
    ranked = np.argsort(-weights, kind="stable").tolist()
    wanted = [k for k in dict.fromkeys([0, *ranked]) if k == 0 or weights[k] > NEGLIGIBLE * weights.sum()]
    most = int(np.clip(ESCAPES // len(home), FEWEST_ESCAPES, MOST_ESCAPES))
    chosen = {*wanted[:most], *(k for target, k in cheapest.items() if target is not None)}
    said = [COUNTED(count=counted[k][1]) for k in sorted(chosen) if not counted[k][2]]
    if left := [k for k in wanted if k not in chosen]:
        said.append(LEFT_OUT(count=sum(counted[k][1] for k in left), ratio=counted[min(left)][0].action / least))
    return {counted[k][0].point.id: counted[k][1] for k in chosen}, said


def _is_above(sites: Sites, home: Array, ridge: Nucleus, other: Nucleus) -> bool:
    """Whether it has several unstable directions, and the other has one and is cheaper. In doubt, the nearer one is."""
    if ridge.point.unstable_directions == 1 or other.point.unstable_directions > 1:
        return False
    is_nearer = _deviation(sites, other.point.q, home).sum() < _deviation(sites, ridge.point.q, home).sum()
    return other.action < ridge.action * (1 + ROUGH if is_nearer else 1 - ROUGH)


def _are_alike(sites: Sites, home: Array, a: Nucleus, b: Nucleus) -> bool:
    are_local = is_local(sites, a.point.q, home) and is_local(sites, b.point.q, home)
    return are_local and a.target == b.target and b.action <= (1 + EQUAL) * a.action


def _counted(sites: Sites, home: Array, kind: list[Nucleus], is_lattice: bool) -> tuple[Nucleus, int, bool]:
    """The one that stands for them, the number of copies, and whether those are its images under symmetries."""
    model, first = sites.model, kind[0]
    if not is_lattice:
        return first, 1, True
    if not is_local(sites, first.point.q, home):
        return first, images(model, first.point.q, home), True
    places = [_positions(sites, nucleus.point.q, home) for nucleus in kind]
    best = int(np.argmax([alike.sum() for alike, _ in places]))
    places += [_positions(sites, twin, home) for nucleus in kind for twin in nucleus.twins]
    anywhere, exact = np.any([alike for alike, _ in places], axis=0), images(model, kind[best].point.q, home)
    if len(set(orbits(symmetries(model, [home]), len(home))[anywhere].tolist())) == 1:
        return kind[best], exact, True
    return kind[best], max(exact, int(anywhere.sum()) * places[best][1]), False
