"""From any minimiser's path to a result: its status, what limits it, and its prefactor."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import log, nan, sqrt

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Diagnostic, Kind, has
from crnscape.dynamics.polish import polish
from crnscape.dynamics.scales import ranks
from crnscape.escapes.candidate import Candidate, allowed_residual
from crnscape.escapes.ends import LAST, SAME_POINT, End, RestingPoint
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement import INDEFINITE
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verify import verified
from crnscape.model.model import Model
from crnscape.model.system import System

# Gives a converged escape its prefactor. The iterator yields the same path on ever finer meshes.
PrefactorFormula = Callable[[Problem, Escape, Iterator[Escape]], Escape]

INACCURATE = Code("inaccurate", Kind.FAILURE, "its relative error is {error:.1e}, above the tolerance of {tolerance:g}")
UNJOINED = Code("ends_not_joined", Kind.FAILURE, "it does not join the two ends")
NONZERO_ENERGY = Code("nonzero_hamiltonian", Kind.FAILURE, "H does not vanish along it")
THROUGH_POINT = Code("through_fixed_point", Kind.DESCRIPTION, "the path runs through the fixed point at {point}")
MANY_TURNS = Code(
    "many_turns",
    Kind.DOUBT,
    "it swings out over {turns} turns, and one with more or fewer may cost less in the fifth digit",
)
MIRRORED = Code(
    "mirror_images", Kind.DESCRIPTION, "the path breaks a symmetry, and is one of {count} mirror images of equal action"
)
NOT_ASKED = Code("prefactor_not_asked", Kind.DESCRIPTION, "it was not asked for")
UNCOUNTED = Code("prefactor_many_images", Kind.DOUBT, "its mirror images are too many to count")

# A path runs through a fixed point if touching it would cost less than this many errors, and this share of the action.
TOUCH_ERRORS, TOUCH_SHARE = 100.0, 1e-3
MOST_IMAGES = 10_000
SPIRAL_TURNS = 5  # from this many on, an extinction has a minimum for each number of turns


def judged(
    problem: Problem, found: Candidate, tolerance: float, prefactor: PrefactorFormula | None = None
) -> Escape | None:
    """The candidate as a verified escape. None if it climbs to a place from which the end is not reached."""
    model = problem.system.model
    if (escape := problem.last.completed(_in_model_terms(problem, found))) is None:
        return None
    if faults := _faults(problem, found, tolerance):
        escape = escape.demoted(Status.UNCONVERGED, *faults)
    elif not escape.timed and (via := _fixed_point_on(problem, found)) is not None:
        escape = escape.demoted(Status.INDIRECT, through_point(model, via))
    if not faults and problem.is_extinction and not escape.timed and (count := turns(found.x)) >= SPIRAL_TURNS:
        escape = escape.noting(MANY_TURNS(turns=count))

    def with_prefactor(escape: Escape) -> Escape:
        finer = (_in_model_terms(problem, one) for one in found.sharper())
        if problem.is_extinction:  # the formula needs the point that the relaxation leads to, and not the way there
            finer = (one.then_relaxing(np.ones(1), escape.q[-1:]) for one in finer)
        return prefactor(problem, escape, finer) if prefactor else escape

    return concluded(escape, problem.system, tolerance, with_prefactor if prefactor else None)


def through_point(model: Model, q: Array) -> Diagnostic:
    return THROUGH_POINT(point=tuple(f"{name} = {value:.4g}" for name, value in zip(model.species, q, strict=True)))


def concluded(escape: Escape, system: System, tolerance: float, prefactor: Callable[[Escape], Escape] | None) -> Escape:
    """With its mirror images counted, its defect measured, and its prefactor if it is still converged."""
    model, q = system.model, escape.q
    if escape.status is Status.INDIRECT:  # a free descent from that point may go any of many ways
        q = np.vstack([q[escape.nep < (1 - TOUCH_SHARE) * escape.action], q[-1]])
    if (images := mirror_images(model, q, resolution(tolerance))) > 1:
        escape = replace(escape, mirror_images=True).noting(MIRRORED(count=images if images < MOST_IMAGES else "many"))
    escape = verified(model, escape, tolerance, system)

    if escape.status is not Status.CONVERGED:
        return escape
    if images == MOST_IMAGES:
        return escape.without_prefactor(UNCOUNTED())
    if prefactor is None:
        return escape.without_prefactor(NOT_ASKED())
    escape = prefactor(escape)
    return replace(escape, log_prefactor=escape.log_prefactor + log(images))


def _in_model_terms(problem: Problem, found: Candidate) -> Escape:
    system, timed = problem.system, problem.last.condition.timed
    # An error estimate presumes a minimum. All that is known below any other path is that no action is negative.
    error = max(found.error, found.action) if has(found.faults, INDEFINITE) else found.error
    return Escape(
        Status.CONVERGED, found.action, error, found.t, system.amounts(found.x), system.momenta(found.p),
        found.nep, found.weights, hamiltonian_residual=nan if timed else found.hamiltonian_residual, timed=timed,
        gradient_residual=found.gradient_residual, extinction=problem.is_extinction, **found.record,
    )  # fmt: skip


def _faults(problem: Problem, found: Candidate, tolerance: float) -> list[Diagnostic]:
    faults = []
    if not found.error <= tolerance * found.action:
        faults.append(INACCURATE(error=found.error / found.action, tolerance=tolerance))
    if not all(_is_at(end, found.x[end.side]) for end in (problem.first, problem.last)):
        faults.append(UNJOINED())
    if found.hamiltonian_residual > allowed_residual(tolerance):
        faults.append(NONZERO_ENERGY())
    return [*faults, *found.faults]


def resolution(tolerance: float) -> float:
    """The relative difference at which two paths are distinct. The action is stationary, so it goes as the root."""
    return min(0.03, max(1e-3, 3 * sqrt(tolerance)))


def _is_at(end: End, x: Array, extent: Array | float = 0.0) -> bool:
    """Whether the point x meets the end's condition, on a path of this extent in each coordinate."""
    if (seeds := end.condition.price > 0).any():
        return not x[seeds].any()
    return bool((np.abs(end.x - x) <= SAME_POINT * np.maximum(x, extent)).all())


def _fixed_point_on(problem: Problem, found: Candidate) -> Array | None:
    """A fixed point q, other than the ends, that the path would touch at a negligible extra action."""
    system, x, within = problem.system, found.x, min(TOUCH_ERRORS * found.error, TOUCH_SHARE * found.action)
    rates = system.model.rates(system.amounts(x))
    imbalance = (np.abs(rates @ system.jumps) / (rates @ np.abs(system.jumps) + 1e-300)).max(axis=1)
    for index in dips(imbalance):
        q = polish(system, system.amounts(x[index]))
        if q is None:
            continue
        root = system.coordinates(q)
        if any(_is_at(end, root, np.ptp(x, axis=0)) for end in (problem.first, problem.last)):
            continue
        point = RestingPoint(system, root, LAST, np.where(root > 0, root, x[index]))
        if point.cost(x).min() + (point.inner - root) @ system.coordinates(system.model.sizes) < within:
            return q
    return None


def dips(imbalance: Array) -> Indices:
    """Between two fixed points the imbalance rises and falls again. A dip between two humps may be a third."""
    humps = np.minimum(np.maximum.accumulate(imbalance), np.maximum.accumulate(imbalance[::-1])[::-1])[1:-1]
    inner = imbalance[1:-1]
    is_least = (inner <= imbalance[:-2]) & (inner <= imbalance[2:])
    return np.flatnonzero(is_least & (inner < 0.5 * humps) & (humps > 1e-4 * imbalance.max())) + 1


def turns(x: Array) -> int:
    """How often the path x swings up and down by over 1% of its range, in the coordinate that does so most."""
    counts = []
    for column in x.T:
        rises = np.diff(column) > 0
        swings = np.diff(column[np.r_[True, rises[1:] != rises[:-1], True]])
        counts.append(int((swings > 0.01 * np.ptp(column)).sum()))
    return max(counts)


def mirror_images(model: Model, q: Array, resolution: float) -> int:
    """Into how many paths, itself included, the permutations that keep the network and both ends carry the path q.

    Paths that differ by less than `resolution` of their extent are the same. The count stops at MOST_IMAGES.
    """
    if (last := ranks(q[-1])).max() == len(last) - 1:  # no two species end alike
        return 1
    noticeable = resolution * np.ptp(q, axis=0).max()
    _, first, alike = np.unique(ranks(q[0]) * q.shape[1] + last, return_index=True, return_inverse=True)
    if not (np.abs(q - q[:, first[alike]]) > noticeable / 2).any():  # species with the same ends take the same course
        return 1
    return min(len(arrangements(model, q, courses(q, resolution))), MOST_IMAGES)


def courses(q: Array, resolution: float) -> Indices:
    """(species,): a label for each, which is the same for those that take the same course along the path q."""
    noticeable = resolution * np.ptp(q, axis=0).max()
    return np.array([(np.abs(q - column[:, None]).max(axis=0) <= noticeable).argmax() for column in q.T])


def arrangements(model: Model, q: Array, labels: Indices) -> set[tuple[int, ...]]:
    """The mirror images of the path q, each as an arrangement of the `labels` of its `courses`."""
    from crnscape.dynamics.symmetries import symmetries  # slow to import, and seldom needed

    generators = symmetries(model, fixing=(q[0], q[-1]))
    images, unexplored = {tuple(labels)}, [labels]
    while unexplored and len(images) < MOST_IMAGES:
        arrangement = unexplored.pop()
        for image in (arrangement[order] for order in generators):
            if tuple(image) not in images:
                images.add(tuple(image))
                unexplored.append(image)
    return images
