"""Folds and changes of stability between two values of one parameter."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from crnscape.arrays import Array, Indices
from crnscape.fixed_points.classify import jacobian
from crnscape.fixed_points.newton.polish import polish_all
from crnscape.model.model import Builder
from crnscape.sweep.continuation import Crossing, Place, Walk

SAME = 2e-7  # values that are relatively this close are one


class Bifurcation(NamedTuple):
    kind: str  # "fold", "stability" or "coexistence"
    value: float
    branches: tuple[int, ...]  # those of the sweep's branches that take part
    caveat: str = ""


def local_events(name: str, walks: Iterable[tuple[Walk, Indices]], build: Builder) -> list[Bifurcation]:
    """The events on these walks, each of which comes with the branch of each of its points."""
    folds, changes = [], []
    located: dict[tuple[float, ...], float] = {}
    for walk, branches in walks:
        folds += [(end.place.value[name], end.q, int(branches[end.point])) for end in walk.endings if end.is_fold]
        for crossing in walk.crossings:
            changes += [(*found, int(branches[crossing.point])) for found in _locate(name, crossing, build, located)]
    events = [Bifurcation("stability", value, (branch,)) for value, _, branch in changes]
    for value, q, branch in folds:
        # The side branches of a pitchfork end too, but on a branch that goes on.
        passing = [
            at for at, other, _ in changes if is_same(at, value, 50) and np.allclose(q, other, rtol=0.05, atol=0)
        ]
        events.append(
            Bifurcation("stability", passing[0], (branch,)) if passing else Bifurcation("fold", value, (branch,))
        )
    merged: list[Bifurcation] = []
    for event in sorted(events):
        if merged and merged[-1].kind == event.kind and is_same(merged[-1].value, event.value):
            merged[-1] = merged[-1]._replace(branches=tuple(sorted({*merged[-1].branches, *event.branches})))
        else:
            merged.append(event)
    return merged


def is_same(a: float, b: float, times: float = 1.0) -> bool:
    return abs(a - b) <= times * SAME * max(abs(a), abs(b))


def _locate(
    name: str, crossing: Crossing, build: Builder, located: dict[tuple[float, ...], float]
) -> Iterator[tuple[float, Array]]:
    """Where each real part is zero. Mirror images and conjugate pairs cross together, which `located` remembers."""
    known = {state.place.value[name]: state.point.q for state in crossing[1:]}
    parts = {state.place.value[name]: state.point.eigenvalues.real for state in crossing[1:]}
    low, high = min(known), max(known)
    if low == high:
        yield low, known[low]
    # Where another branch meets this one, Newton's method may end on either. So the bifurcation itself is straddled.
    step = min(1e-4 * max(abs(low), abs(high)), 1e-3 * (high - low))

    def between(value: float) -> Array:
        values = sorted(known)
        return np.array([np.interp(value, values, amounts) for amounts in zip(*map(known.get, values), strict=True)])

    def real_part(value: float, k: int) -> float:
        if value not in parts:
            reach = min(step, (value - low) / 2, (high - value) / 2)
            parts[value] = (real_parts(value - reach) + real_parts(value + reach)) / 2
        return float(parts[value][k])

    def real_parts(value: float) -> Array:
        place, guess = Place({name: value}, build({name: value})), between(value)
        q = polish_all(place.balance, guess[None])[0]
        known[value] = q if np.isfinite(q).all() else guess
        return np.sort(np.linalg.eigvals(jacobian(place.balance.system, known[value])).real)[::-1]

    if len(parts[low]) != len(parts[high]):
        return  # a rate constant of zero has taken a dimension away
    for k in range(*sorted(state.point.unstable_directions for state in crossing[1:])):
        key = low, high, float(f"{parts[low][k]:.9g}"), float(f"{parts[high][k]:.9g}")
        if key not in located:
            located[key] = brentq(real_part, low, high, (k,), xtol=1e-8 * (high - low), disp=False)
        yield located[key], between(located[key])
