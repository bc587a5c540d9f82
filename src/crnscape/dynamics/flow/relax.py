"""The unstable manifolds of the saddles: where the rate equations lead from each with one unstable direction."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.classify import classify
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.flow.follow import TOLERANCE, Ending, Flow
from crnscape.dynamics.states import FixedPoint, FixedPoints, Relaxation, Stability
from crnscape.model.model import Model
from crnscape.model.system import System

Mirrors = Callable[[Model, Array], list[tuple[Indices, list[int | None]]]]


def relaxations(model: Model, fixed_points: FixedPoints, symmetric: Mirrors | None = None) -> list[Relaxation]:
    """Two branches for each saddle, in the order of the saddles and then of their targets.

    Given `symmetries.permuted_points`, one is relaxed of the saddles that are mirror images.
    """
    saddles = [point for point in fixed_points if point.kind == Stability.SADDLE and point.unstable_directions == 1]
    if not saddles:
        return []
    flow = Flow(live_system(model), fixed_points.points)
    mirrors = symmetric(model, flow.q) if symmetric and len(saddles) > 1 else []
    found: dict[int, list[Relaxation]] = {}
    for saddle in (saddle for saddle in saddles if saddle.id not in found):
        found[saddle.id] = [ending.leaving(saddle.id) for ending in branches(flow, saddle)]
        for known in (orbit := [saddle.id]):  # grows as it is read
            for order, ids in mirrors:
                if None not in ids and (image := ids[known]) is not None and image not in found:
                    found[image] = [
                        replace(
                            r, saddle=image, target=None if r.target is None else ids[r.target], q=r.q.take(order, 1)
                        )
                        for r in found[known]
                    ]
                    orbit.append(image)
    each = (branch for saddle in saddles for branch in found[saddle.id])
    return sorted(each, key=lambda r: (r.saddle, r.target is None, r.target or 0, r.outcome))


def relax_to(model: Model, start: Array, goal: Array) -> tuple[Array, Array] | None:
    """(t, q) of the relaxation from `start`, if it ends at the fixed point `goal`. From a saddle, either branch may."""
    return next(((end.t, end.q) for end in traces_towards(model, start, goal) if end.target == 0), None)


def traces_towards(model: Model, start: Array, goal: Array) -> Iterator[Ending]:
    """The ways that the rate equations take from `start`. One that ends at the fixed point `goal` has target 0."""
    system = System.of(model, goal, amounts=goal, active=Balance.of(live_system(model)).live)
    is_fixed = np.abs(Balance.of(system).linearise(start[None]).residual).max() < 1e-12
    points = classify(system, np.array([goal, start] if is_fixed else [goal]))
    flow = Flow(system, points, start)
    if not is_fixed:
        yield flow.follow(start)
    elif points[1].unstable_directions and points[1].eigenvalues[0].imag == 0:
        yield from branches(flow, points[1], first_towards=goal)


def branches(flow: Flow, saddle: FixedPoint, first_towards: Array | None = None) -> Iterator[Ending]:
    """The two halves of the unstable manifold. They are followed well within the distance at which they begin."""
    q, scale, offset = saddle.q, flow.equations.scale(saddle.q), flow.near(saddle.id)
    _, direction = next(flow.equations.modes(q))
    if first_towards is not None and (direction / scale) @ np.tanh((first_towards - q) / scale) < 0:
        direction = -direction
    tolerance = min(max(1e-3 * offset, 1e-13), TOLERANCE)
    for start in (q + offset * direction, q - offset * direction):
        yield Ending.outside(q) if (start < 0).any() else flow.follow(start, tolerance=tolerance, origin=saddle)
