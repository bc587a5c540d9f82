"""Carrying cycles from one value of the parameters to another, and finding where and how they end."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crnscape.cycles.find import cycle_near
from crnscape.cycles.result import Cycle
from crnscape.model.model import Builder
from crnscape.sweep.continuation import Place

HOPF, FOLD, LOOP = "Hopf point", "fold of cycles", "loop through a fixed point"
_RESOLUTION = 1e-7  # the shortest step, relative to the parameters
_MAX_STEPS = 150  # for one cycle: it takes about 40 to close in on an end
_SMALL = 0.02  # a cycle whose amounts all vary by less than this share has shrunk into its fixed point
_NEUTRAL = 0.1  # at a fold the logarithm of a multiplier is zero, and within this of it where the steps give out
_LINGERS = 0.02  # a cycle that somewhere slows to this share of its mean speed is about to touch a fixed point


class CycleEvent(NamedTuple):
    place: Place
    cycle: Cycle
    what: str  # empty for an end of no known kind


@dataclass
class CycleWalk:
    """How far a cycle came, and what happened on the way."""

    cycle: Cycle
    ending: CycleEvent | None = None  # None if it arrived
    crossings: list[CycleEvent] = field(default_factory=list)  # changes of stability


def carry(cycle: Cycle, start: Place, end: Place, build: Builder) -> CycleWalk:
    """Steps are halved where the cycle is lost or changes its stability, which closes in on either."""
    walk, here, done, step, in_a_row = CycleWalk(cycle), start, 0.0, 1.0, 0
    for _ in range(_MAX_STEPS):
        share = min(done + step, 1.0)
        there = end if share == 1 else start.towards(end, share, build)
        is_shortest = here.meets(there, _RESOLUTION) or step < _RESOLUTION**2
        found = cycle_near(there.model, walk.cycle)
        is_changed = found is not None and found.unstable_directions != walk.cycle.unstable_directions
        if found is None or is_changed and not is_shortest:
            if is_shortest:
                break
            step, in_a_row = (share - done) / 2, 0
            continue
        if is_changed:
            walk.crossings.append(CycleEvent(there, found, _crossing(found)))
        walk.cycle, here, done, in_a_row = found, there, share, in_a_row + 1
        if done == 1:
            return walk
        step *= 2 if in_a_row > 1 else 1
    walk.ending = CycleEvent(here, walk.cycle, _ending(here, walk.cycle, cycle))
    return walk


def counterpart(cycle: Cycle, others: Sequence[Cycle], within: float) -> Cycle | None:
    """The one of `others` that has the same stability, and a period and ranges within this relative distance."""
    extent = np.maximum(cycle.highest - cycle.lowest, 1e-6 * cycle.highest + 1e-300)

    def distance(other: Cycle) -> float:
        moved = np.abs([other.lowest - cycle.lowest, other.highest - cycle.highest]) / extent
        return max(moved.max(), abs(other.period / cycle.period - 1))

    alike = [other for other in others if other.unstable_directions == cycle.unstable_directions]
    close = [other for other in alike if distance(other) < within]
    return min(close, key=distance, default=None)


def _crossing(cycle: Cycle) -> str:
    multiplier = cycle.multipliers[np.abs(np.abs(cycle.multipliers) - 1).argmin()]
    return (
        "torus bifurcation" if multiplier.imag else "period doubling" if multiplier.real < 0 else "branching of cycles"
    )


def _ending(place: Place, last: Cycle, first: Cycle) -> str:
    if (last.highest - last.lowest <= _SMALL * last.highest).all():
        return HOPF
    if (np.abs(last.multipliers - 1) < _NEUTRAL).any():
        return FOLD
    extent = np.where(last.highest > last.lowest, last.highest - last.lowest, np.inf)
    speed = np.abs(place.model.rates(last.q) @ place.model.changes / extent).max(axis=1)
    lingers = speed.min() < _LINGERS * np.trapezoid(speed, last.t) / last.period
    return LOOP if lingers and last.period >= first.period else ""
