"""From a rough curve to a minimum of the action: the first mesh, and which elements to divide or to add."""

from dataclasses import replace
from math import ceil, inf, log2
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.space import Space
from crnscape.escapes.sparse.action import Action
from crnscape.escapes.sparse.newton import Newton
from crnscape.escapes.sparse.path import Mesh, Path, chords
from crnscape.escapes.sparse.slides import slides

DEGREE = 4  # of the meshes. The result is of one degree more, and the difference is its error.
FIRST_EDGES = 1 / (1 + np.exp(-np.linspace(-4, 4, 9)))  # as shares of a curve's length: even times, near its ends
TAIL = 0.4  # the share of the time on either side of the middle of the action that counts as its tail
ROUGH = 1e-5  # the share of the action that Newton's method may leave on a mesh that is still far too coarse
STEPS_PER_MESH = 25
MOST_PARTS = 3  # into which an element is divided at once
MOST_VALUES = 1e6  # points times species, which take 2 GB on a chain and 5 GB on a torus
MOST_ROUNDS = 40
FIRST_ERROR = 1e-3  # relative, of an action on the first mesh
TRIAL_STEPS = 8  # for a path at another position
HALF_WAY = 0.45  # of a step: how far the saddle half-way between two images may be from their mean


class Minimum(NamedTuple):
    action: Action
    error: float  # absolute
    newton: Newton
    rises: tuple[float, ...] = ()  # of the action, half a step along each slide


def first_path(space: Space, curve: Array, t: Array | None, ends_at_rest: bool) -> Path:
    """Along the `curve` (points, species). Without times it goes as fast as the drift does, so that H is near zero."""
    steps, middles = np.diff(curve, axis=0), (curve[1:] + curve[:-1]) / 2
    noise = space.noise(middles, np.zeros(middles.shape))
    lengths = np.sqrt(np.vecdot(steps, noise.solve(steps)).clip(0))
    if t is None:
        drift = space.system.drift(middles)
        speeds = np.sqrt(np.vecdot(drift, noise.solve(drift)))
        t = np.append(0, np.cumsum(lengths / np.maximum(speeds, 1e-3 * speeds.max())))
    edges = np.unique(np.interp(FIRST_EDGES * lengths.sum(), np.append(0, np.cumsum(lengths)), t))
    edges = _lengthened(edges, edges[len(edges) // 2], True, ends_at_rest)
    mesh = Mesh(edges if ends_at_rest else np.append(edges[edges < t[-1]], t[-1]), DEGREE)
    inner = (edges[0] < t) & (t < mesh.edges[-1])
    inner[[0, -1]] = False
    shifts = np.vstack([curve[inner], curve[-1]]) - curve[0]
    shift = chords(mesh.t, np.concatenate([edges[:1], t[inner], mesh.edges[-1:]]), shifts)
    return Path(mesh, curve[0], shift, np.zeros(shift.shape))


def _lengthened(edges: Array, middle: float, before: bool, after: bool) -> Array:
    """With these ends twice as far from the middle, by elements that each double the last."""

    def further(last: float, reach: float) -> Array:
        durations = 2.0 ** np.arange(max(ceil(log2(1 + reach / last)) - 1, 1))
        return np.cumsum(durations) * reach / durations.sum()

    earlier = edges[0] - further(edges[1] - edges[0], middle - edges[0])[::-1] if before else []
    later = edges[-1] + further(edges[-1] - edges[-2], edges[-1] - middle) if after else []
    return np.concatenate([earlier, edges, later])


def _middle(action: Action) -> float:
    """The time by which half of the action is spent."""
    mesh = action.path.mesh
    return float(mesh.t[np.argmax(mesh.running(action.lagrangian) > action.value / 2).clip(max=len(mesh.t) - 2)])


def residuals(action: Action) -> Array:
    """(elements,): the action that it would take to mend dq/dt = H_p between the nodes."""
    path, mesh = action.path, action.path.mesh
    gaps = np.diff(mesh.rule.nodes, prepend=0)
    t = mesh.times(mesh.rule.nodes - gaps / 2)
    q, p = path.at(t)
    miss = mesh.interpolation(t, True, 1) @ path.shift - action.space.slopes(np.abs(q), p)[1]
    cost = np.vecdot(miss, action.noise.solve(miss)).reshape(-1, mesh.degree) @ gaps * mesh.durations / 4
    return np.nan_to_num(cost, nan=action.value, posinf=action.value).clip(0)


def refine(space: Space, path: Path, ends_at_rest: bool, options: EscapeOptions) -> Minimum | None:
    """None if the path has no finite action."""
    if (action := Action.of(space, path)) is None:
        return None
    newton, tolerance = Newton(ends_at_rest, options.max_newton_steps), options.target
    goal, wanted = tolerance / 2, max(ROUGH, tolerance / 100)
    rises: tuple[float, ...] | None = None if ends_at_rest else ()
    if ends_at_rest:  # before a path at the worst position leaves it by rounding
        guess, action = action, newton.minimise(action, wanted, TRIAL_STEPS)
        action = _best_position(newton, guess, action.value, max(FIRST_ERROR, tolerance))[0] or action
        del guess  # with its factors
    for _ in range(MOST_ROUNDS):
        action = newton.minimise(action, wanted, STEPS_PER_MESH)
        mesh, errors = action.path.mesh, residuals(action) / action.value
        tails = _tails(action, ends_at_rest)
        wanted = max(min(errors.sum(), ROUGH) / 10, tolerance / 100)
        best = Minimum(action, inf, newton)
        if errors.sum() <= goal and tails.max() <= tolerance / 20 and newton.decrement <= tolerance * action.value:
            lower = None
            if rises is None:
                lower, rises = _best_position(newton, action, action.value, tolerance)
            if lower := lower or newton.descent(action, tolerance):
                action, wanted = lower, max(ROUGH, wanted)
                continue
            best = _richer(newton, action, ends_at_rest, tolerance)
            if best.error <= tolerance * best.action.value:
                return best._replace(rises=rises)
            goal = errors.sum() / 10
        edges = _divided(mesh, errors, max(goal, newton.decrement / action.value / 10))
        edges = _lengthened(edges, _middle(action), *(tails > tolerance / 20).tolist())
        if newton.is_spent or len(edges) > min(options.max_elements, MOST_VALUES / DEGREE / len(path.start)):
            break
        if (finer := Action.of(space, action.path.on(Mesh(edges, DEGREE)))) is None:
            break
        action = finer
    return best._replace(error=min(best.error, best.action.value))


def _best_position(
    newton: Newton, action: Action, least: float, tolerance: float
) -> tuple[Action | None, tuple[float, ...]]:
    """A path like this one, but half a step further along the nucleus' slides, if it costs less than the `least`.
    And by how much the actions differ, for each slide.

    The path is pinned by the narrower shapes that it passes through, so its best position need not be the saddle's. To
    descend there from the given end would take for ever, as the rest of the way is a slide at almost no speed.
    """
    rises = []
    best, space, start = action, action.space, action.path.start
    for direction in range(len(ways := slides(space.system.model, start, action.path.q[-1]))):
        path = best.path
        ways = ways if best is action else slides(space.system.model, start, path.q[-1])
        if direction >= len(ways) or (saddle := space.root_near(ways[direction].half_way(path.q[-1]))) is None:
            continue
        slide, shift = ways[direction], ways[direction].half_way(path.shift)
        if np.linalg.norm((saddle - start - shift[-1]) / slide.unit) > HALF_WAY * np.linalg.norm(
            slide.chords(saddle)[0]
        ):
            continue
        shift += (path.mesh.running(best.lagrangian) / best.value)[:, None] * (saddle - start - shift[-1])
        shift[-1] = saddle - start
        if trial := Action.of(space, replace(path, shift=shift, p=slide.half_way(path.p))):
            trial = newton.minimise(trial, tolerance / 10, TRIAL_STEPS, path.shift[:, slide.forth] - path.shift)
            rises.append(abs(trial.value - least))
            if trial.value < (1 - tolerance) * least:
                best, least = trial, trial.value
    return None if best is action else best, tuple(rises)


def _tails(action: Action, ends_at_rest: bool) -> Array:
    """The shares of the action in the tails, which exceed what a longer time would save. They hold whole elements."""
    mesh, middle = action.path.mesh, _middle(action)
    before, after = mesh.edges[[0, -1]] + TAIL * (middle - mesh.edges[[0, -1]])
    spent = np.abs(mesh.by_element(action.lagrangian)) / action.value
    first = spent[: max(np.searchsorted(mesh.edges, before) - 1, 1)].sum()
    last = spent[min(np.searchsorted(mesh.edges, after), len(spent) - 1) :].sum()
    return np.array([first, last * ends_at_rest])


def _divided(mesh: Mesh, errors: Array, goal: float) -> Array:
    """The edges that bring the sum of the errors to the goal. An element's error goes as h^(2·degree + 1)."""
    if errors.sum() <= goal:
        return mesh.edges
    parts = np.ceil((2 * errors * len(errors) / goal) ** (1 / (2 * mesh.degree))).clip(1, MOST_PARTS).astype(int)
    return np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), mesh.edges)


def _richer(newton: Newton, action: Action, ends_at_rest: bool, tolerance: float) -> Minimum:
    """The minimum with polynomials of one degree more."""
    richer = Action.of(action.space, action.path.on(replace(action.path.mesh, degree=DEGREE + 1)))
    if richer is None:
        return Minimum(action, inf, newton)
    richer, settled = newton.minimise(richer, tolerance / 1000, STEPS_PER_MESH), tolerance / 1000 * action.value
    # The difference is the error of the lower degree. It is taken to fall a quarter as much as the residuals do.
    left = residuals(richer).sum()
    fall = np.clip(4 * left / residuals(action).sum(), 0.1, 1) if newton.decrement <= settled else 1
    error = fall * abs(richer.value - action.value) + left + newton.decrement
    error += _tails(richer, ends_at_rest).sum() * richer.value
    return Minimum(richer, error, newton)
