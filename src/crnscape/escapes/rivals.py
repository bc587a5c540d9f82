"""The local minima of one escape: which paths are the same minimum, and how those of several searches are merged."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.filters import interpolate
from crnscape.escapes.refinement import Refined
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verdict import arrangements, courses
from crnscape.model.model import Model

LEVELS = np.linspace(0, 1, 22)[1:-1]  # the shares of the action at which two paths are compared
SAME_COURSE = 0.02  # of the path's extent. Minima that are closer have no ridge between them that noise would notice.
SAME_ACTION = 1e-3  # relative. Paths of one course differ by less, if only in how long they linger or turn at an end.
LOWER = 1e-6  # relative: a saving that is believed, as an error estimate may fall a little short
ROUGHLY_LOWER = 0.01  # the same of an unfinished path, however large the error that it states


class Climb(NamedTuple):
    """What paths are compared by, before they are escapes."""

    q: Array
    nep: Array
    action: float
    action_error: float

    @classmethod
    def of(cls, path: Refined) -> "Climb":
        return cls(path.problem.system.amounts(path.route.x), path.nep, path.action, path.error)


def is_same_minimum(model: Model, one: Climb | Escape, other: Climb | Escape) -> bool:
    """Whether they agree in action and in course. A mirror image is the same, as the prefactor counts it already."""
    if not abs(one.action - other.action) <= one.action_error + other.action_error + SAME_ACTION * one.action:
        return False
    first, second = (interpolate(LEVELS * path.action, path.nep, path.q) for path in (one, other))
    # Where a path relaxes for free its place jumps with the action, so the worst quarter of the levels is left out.
    gaps = np.quantile(np.abs(first[:, :, None] - second[:, None]), 0.75, axis=0)
    extents = np.ptp(one.q, axis=0)
    is_alike = gaps <= SAME_COURSE * extents + 1e-7 * one.q.max(axis=0)
    if is_alike.diagonal().all():
        return True
    if not is_alike.any(axis=0).all():
        return False
    labels = courses(one.q, SAME_COURSE)
    return tuple(labels[gaps.argmin(axis=0)]) in arrangements(model, one.q, labels)


def merged(model: Model, escapes: Iterable[Escape]) -> Escape:
    """The least of several searches for one escape, with each other distinct minimum as a rival, and all their logs.

    Of two that are equal the earlier is kept. An unfinished path counts only where it is the least.
    """
    escapes = list(escapes)
    paths = [one for escape in escapes for one in (escape, *escape.rivals) if len(one.t)]
    kept: list[Escape] = []
    for one in sorted(paths, key=lambda one: one.status is Status.UNCONVERGED):
        equals = [other for other in kept if one.status is Status.UNCONVERGED or _is_one(model, other, one)]
        if all(is_lower(one, other) for other in equals):
            kept = [one, *(other for other in kept if one.status is Status.UNCONVERGED or other not in equals)]
    best, *others = sorted(kept, key=lambda one: one.action) or escapes[:1]
    rivals = tuple(replace(one, rivals=(), attempts=()) for one in others if one.status is not Status.UNCONVERGED)
    return replace(best, rivals=rivals, attempts=tuple(row for escape in escapes for row in escape.attempts))


def _is_one(model: Model, one: Escape, other: Escape) -> bool:
    """Equal actions with no prefactor are taken for one flat valley, as where two steps may come at any interval."""
    is_flat = not (one.has_prefactor or other.has_prefactor or is_lower(one, other) or is_lower(other, one))
    return is_flat or is_same_minimum(model, one, other)


def is_lower(one: Climb | Escape, other: Climb | Escape) -> bool:
    """Whether the action of the one is less beyond doubt."""
    margin = min(one.action_error + other.action_error, ROUGHLY_LOWER * one.action) + LOWER * one.action
    return one.action + margin < other.action
