"""The search for routes that lie far from the straight line and from the reversed relaxation.

Each species in turn is pushed up and down, at the least cost, while the others follow the rate equations. That is
how a stress kills a population, or how one of two coupled switches goes first. Newton's method is started only from a
push that makes headway at a competitive cost, and that a rough descent does not take back to a known route.
"""

from collections.abc import Iterable, Iterator, Sequence
from math import nan

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Mask
from crnscape.dynamics.states import FixedPoint
from crnscape.escapes.afgd import descend, respaced
from crnscape.escapes.ends import SAME_POINT, RestingPoint
from crnscape.escapes.filters import space_uniform_sampling
from crnscape.escapes.guess import FirstGuess
from crnscape.escapes.lift import Trajectory, lift_curve, moving_average
from crnscape.escapes.meshing import first_mesh
from crnscape.escapes.newton import Budget, Newton
from crnscape.escapes.options import AfgdOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement import Refined
from crnscape.escapes.rivals import LOWER, Climb, is_same_minimum
from crnscape.escapes.verdict import SPIRAL_TURNS, turns

_push = kernel.function("pushes")

MOST_DIMENSIONS = 32  # the work of all pushes grows as the fourth power
GENTLEST = 0.05  # of a push, as a share of the momentum at which a Gaussian fluctuation costs the known action
STRONGEST = 6.0  # the e-folds by which a push may change a rate
# A push has at most so many points. A step covers this share of that fluctuation, or of the way to the end.
POINTS, STRIDE = 40, 0.08
HEADWAY, ARRIVED = 0.15, 0.8  # shares of the way to the end: what a push must have made, and where it is left
PAYOFF = 0.05  # less headway will do where a push's estimate has fallen by this share of the action
PROMISING, DEAR = 1.5, 2.0  # multiples of the least action: the most for an estimate, and after a rough descent
CLOSE = 1.2  # the most for the estimate of a push that is taken whole
APART = 0.12  # the distance from which a curve differs from a known route, as a share of that between the ends
AT_POINT = 0.05  # the same from another fixed point, as a share of its distance from the nearer end
MOST_ROUTES = 4  # that are followed up
ROUGH, ROUGH_STEPS = 1e-3, 12  # the accuracy of Newton's method on a first mesh, and its most steps
MIRRORED = 1e-9  # the relative difference in action below which two curves are taken for mirror images
CLIMB = 0.97  # the share of a path's action over which its course counts
COMPARED = 1000  # the most points of a known route that a curve is held against
SMOOTHING = 20  # a rough curve is averaged over this fraction of its points, to either side
SCARCE = 0.1  # where a rough curve has none of a species, it gets this share of the least that it has elsewhere


def along(problem: Problem, q: Array, options: AfgdOptions) -> Iterator[FirstGuess]:
    """From the rough curve q, as far as it comes nearest to the end."""
    x = np.vstack([problem.first.inner, problem.system.coordinates(q)[1:]])
    held = ~problem.last.condition.free | (problem.last.condition.price > 0)
    x = x[: max(nearness(x[:, held], problem.end[held]).argmin(), 1)]
    x = np.maximum(x, SCARCE * np.where(x > 0, x, np.inf).min(axis=0))
    roots = moving_average(np.sqrt(x), len(x) // SMOOTHING)
    if path := _descended(problem, roots**2, options):
        yield FirstGuess("AFGD from a given route", problem, first_mesh(problem, path.t, path.x), path.action)


def other_routes(
    problem: Problem, known: Sequence[Refined], points: Iterable[FixedPoint], options: AfgdOptions
) -> Iterator[FirstGuess]:
    """Guesses that differ from the `known` paths, the most promising first. The caller adds to those as it goes.

    A route through another attractor or saddle among the `points` is a chain of other escapes, and is left out. One
    through a point with more unstable directions has no rate of its own, and is wanted only if it is the least.
    """
    system = problem.system
    if not 1 < system.dimension <= MOST_DIMENSIONS:
        return
    stations, summits = _other_points(problem, points)
    first = min(known, key=lambda path: path.action)
    dear = DEAR if turns(first.route.x) < SPIRAL_TURNS else 1.0  # a dearer path would slowly grow into the same spiral

    def curves() -> Iterator[tuple[str, Trajectory, float]]:
        """Each with its name, and the distance from the known routes that it must keep."""
        if not problem.is_extinction and (path := _swapped(problem, first, options)):
            yield "swapped order", path, 0.0
        for name, estimate, x in _promising(problem, known, stations)[:MOST_ROUTES]:
            if estimate < PROMISING * min(path.action for path in known) and (path := _descended(problem, x, options)):
                yield name, path, APART

    for name, path, apart in curves():
        least = min(path.action for path in known)
        if not is_elsewhere(problem, path.x, known, apart).any():
            continue
        if not (rough := _rough(problem, path, least)).action < dear * least:
            continue
        climb = rough.route.x[rough.nep < CLIMB * rough.action]
        is_indirect = rough.action > least and _calls_at(problem, rough.route.x, summits).any()
        if is_indirect or _calls_at(problem, climb, stations).any():
            continue
        if is_elsewhere(problem, climb, known, apart).any() and not _is_known(rough, known):
            yield FirstGuess(name, problem, rough.mesh, rough.action)


def _other_points(problem: Problem, points: Iterable[FixedPoint]) -> tuple[Array, Array]:
    """(count, species): those with at most one unstable direction, and the rest.

    One that lacks a species is left out, as a path may skirt it as closely as it likes, in a trough of that species.
    """
    points, ends = list(points), problem.system.amounts([problem.start, problem.end])
    q = np.array([point.q for point in points]).reshape(-1, ends.shape[1])
    is_end = (np.abs(q[:, None] - ends) <= SAME_POINT * ends.max()).all(axis=2).any(axis=1)
    counted = q[:, ends[0] > 0].all(axis=1) & ~is_end
    is_summit = np.array([point.unstable_directions > 1 for point in points], dtype=bool)
    return q[counted & ~is_summit], q[counted & is_summit]


def _rough(problem: Problem, path: Trajectory, action: float) -> Refined:
    """After a few of Newton's steps on a first mesh. `action` is about what is expected."""
    newton = Newton(problem.system, problem.last.condition, Budget())
    newton.scale = action
    found = newton.descend(first_mesh(problem, path.t, path.x), None, ROUGH, ROUGH**2 * action, ROUGH_STEPS)
    return Refined(problem, found, ROUGH * action, ())


def _is_known(rough: Refined, known: Sequence[Refined]) -> bool:
    return any(is_same_minimum(rough.problem.system.model, Climb.of(path), Climb.of(rough)) for path in known)


def _swapped(problem: Problem, known: Refined, options: AfgdOptions) -> Trajectory | None:
    """The path reflected in the straight line, in √amount, if the line is a ridge of the action between the two."""
    roots, root = np.sqrt(space_uniform_sampling(problem.system, known.route.x, options.points)), np.sqrt(problem.start)
    chord = np.sqrt(problem.end) - root
    line = root + np.outer((roots - root) @ chord / (chord @ chord), chord)
    ridge, image = (lift_curve(problem.system, x**2) for x in (line, 2 * line - roots))
    if not (image.possible and image.action < min((1 - LOWER) * ridge.action, PROMISING * known.action)):
        return None
    is_mirror_image = abs(lift_curve(problem.system, roots**2).action - image.action) < MIRRORED * image.action
    return None if is_mirror_image else image


def _promising(problem: Problem, known: Sequence[Refined], stations: Array) -> list[tuple[str, float, Array]]:
    """The name, an estimate of the whole action and the curve of each push that is, the likeliest first.

    Headway is measured along the momentum with which the known path arrives, which is normal to the separatrix.
    """
    least = min(known, key=lambda path: path.action)
    names, x, costs = _pushes(problem, least.action)
    normal = least.minimum.p[np.searchsorted(least.nep[1:-1], CLIMB * least.action) - 1]
    normal = problem.last.condition.price if problem.is_extinction else normal
    headway = (x - problem.start) @ normal / ((problem.end - problem.start) @ normal)
    estimates = costs + least.action * np.maximum(1 - headway, 0) ** 2
    pays = estimates < np.maximum.accumulate(estimates, axis=1) - PAYOFF * least.action
    hopeful = (pays | (headway > HEADWAY)) & (estimates < PROMISING * least.action)
    hopeful[:, 1:] &= np.maximum.accumulate(headway, axis=1)[:, :-1] < ARRIVED
    rows = hopeful.any(axis=1)
    hopeful[rows] &= ~np.logical_or.accumulate(_calls_at(problem, x[rows], stations), axis=1)
    hopeful[hopeful] = is_elsewhere(problem, x[hopeful], known)
    estimates[~hopeful] = np.inf
    # Species that a symmetry exchanges have equal estimates, and one of them will do.
    _, distinct = np.unique(np.round(estimates.min(axis=1) / (MIRRORED * least.action)), return_index=True)
    cuts = [(k, int(estimates[k].argmin())) for k in distinct if hopeful[k].any()]
    # The least estimate may come so early that the rest of the guess falls back on a known route. A push that goes all
    # the way at little more cost is therefore also taken whole.
    whole = [(k, int(np.flatnonzero(hopeful[k])[-1])) for k, _ in cuts]
    cuts += [
        (k, last)
        for (k, cut), (_, last) in zip(cuts, whole, strict=True)
        if headway[k, last] > max(ARRIVED, headway[k, cut] + HEADWAY) and estimates[k, last] < CLOSE * least.action
    ]
    return [(names[k], estimates[k, cut], x[k, : cut + 1]) for k, cut in cuts]


def _pushes(problem: Problem, action: float) -> tuple[list[str], Array, Array]:
    """The name, the curve (points, d) and the action so far (points,) of each. Past its end, that is infinite."""
    assert isinstance(problem.first, RestingPoint)
    system, start = problem.system, problem.first.inner
    covariance = problem.first.linear.covariance * start * start[:, None]
    moving = np.flatnonzero(system.basis.any(axis=1))
    normals = np.vstack([system.basis[moving], -system.basis[moving]])
    strongest = STRONGEST / np.abs(normals @ system.jumps.T).max(axis=1)
    gentlest = GENTLEST * np.fmin(np.sqrt(2 * action / np.vecdot(normals @ covariance, normals)), strongest)
    stride = STRIDE * np.fmax(np.sqrt(2 * action * covariance.diagonal()), np.abs(problem.end - start))
    x, costs = np.tile(start, (len(normals), POINTS, 1)), np.full((len(normals), POINTS), np.inf)
    costs[:, 0] = 0
    _push(system.compiled, len(normals), normals, gentlest, strongest, stride, PROMISING * action, POINTS, x, costs)
    return [f"{system.model.species[k]} pushed {way}" for way in ("up", "down") for k in moving], x, costs


def is_elsewhere(problem: Problem, x: Array, known: Sequence[Refined], apart: float = APART) -> Mask:
    """(points,): those of x that no known path comes near."""
    routes = np.vstack([path.route.x[:: 1 + len(path.route.x) // COMPARED] for path in known])
    extent = _squared_distances(problem.start, problem.end[None])
    return np.asarray(_squared_distances(x, routes).min(axis=1) > apart**2 * extent)


def calls_at(q: Array, ends: Array, places: Array) -> Mask:
    """(...): the points of q (..., species) that are at one of the `places`, on a way between the two `ends`."""
    radii = AT_POINT**2 * _squared_distances(ends, places).min(axis=0)
    return np.asarray((_squared_distances(q, places) < radii).any(axis=-1))


def _squared_distances(q: Array, places: Array) -> Array:
    """(..., places): in √amount, from each point of q (..., species)."""
    roots, others = np.sqrt(np.abs(q)), np.sqrt(np.abs(places))
    return np.vecdot(roots, roots)[..., None] - 2 * roots @ others.T + np.vecdot(others, others)


def _calls_at(problem: Problem, x: Array, places: Array) -> Mask:
    return calls_at(problem.system.amounts(x), problem.system.amounts([problem.start, problem.end]), places)


def _descended(problem: Problem, x: Array, options: AfgdOptions) -> Trajectory | None:
    path = respaced(problem.system, _joined(problem, x), options.points)
    return descend(problem.system, path, options, None, lambda _: nan).path if path.possible else None


def nearness(curve: Array, places: Array) -> Array:
    """(..., points): the distance from each of a curve's points to each place (..., species), over that from its first.

    It is measured in √amount, and each species counts alike.
    """
    roots = np.sqrt(np.maximum(curve, 0))
    gaps = roots - np.sqrt(places)[..., None, :]
    distances = np.linalg.norm(gaps / (np.ptp(roots, axis=0) + np.abs(gaps[..., :1, :]) + 1e-300), axis=-1)
    return distances / (distances[..., :1] + 1e-300)


def _joined(problem: Problem, x: Array) -> Array:
    """The curve x, and on straight to the end. The survivors of an extinction stay where they are."""
    condition = problem.last.condition
    goal = np.where(condition.free & (condition.price == 0), x[-1], problem.end)
    return np.vstack([x, x[-1] + np.linspace(0, 1, 9)[1:, None] * (goal - x[-1])])
