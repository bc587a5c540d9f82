"""What the rate equations alone say of a model: its fixed points, its cycles and the relaxations between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.dynamics.states import Cycle, Cycles, FixedPoint, FixedPoints, Pair, Relaxation, Stability
from crnscape.model.model import Model

State = FixedPoint | Cycle


@dataclass(frozen=True, eq=False)
class Portrait:
    """A state is a fixed point or a cycle, and `portrait[id]` is either. Under forcing, all are cycles."""

    fixed_points: FixedPoints
    cycles: Cycles = Cycles()

    @cached_property
    def states(self) -> tuple[State, ...]:
        return (*self.fixed_points.points, *self.cycles.orbits)

    def __getitem__(self, id: int) -> State:
        return self.states[id]

    @property
    def relaxations(self) -> Sequence[Relaxation]:
        return self.cycles.relaxations

    def is_cycle(self, id: int) -> bool:
        return id >= len(self.fixed_points)

    def attracts(self, id: int | None) -> bool:
        if id is None:
            return False
        state = self[id]
        return state.is_stable if isinstance(state, Cycle) else state.kind == Stability.STABLE

    @cached_property
    def attractors(self) -> Indices:
        """The ids of the stable states. Arrays over attractors are in this order."""
        return np.array([state.id for state in self.states if self.attracts(state.id)], dtype=np.int64)

    def _beyond_faces(self) -> Iterator[Pair]:
        """A saddle's branch within a face may end where an absent species invades. The saddle then lies on the edge
        of the attractor that the invasion leads to, as the threshold of a prey does for a state with its predator."""
        targets: dict[int, list[int | None]] = {}
        for branch in self.relaxations:
            targets.setdefault(branch.saddle, []).append(branch.target)
        for saddle, (first, second) in targets.items():
            for end, other in ((first, second), (second, first)):
                if end in targets and not self[end].q.all() and self.attracts(other):
                    beyond = [id for id in targets[end] if id is not None and self.attracts(id)]
                    if len(beyond) == 1 and other not in beyond:
                        yield Pair(beyond[0], saddle, other)

    def pairs(self) -> list[Pair]:
        """Each saddle, or unstable cycle, with each attractor that it relaxes to, ordered by attractor.

        A forced saddle that relaxes to one attractor on both sides is left out: it only shifts a subharmonic's phase.
        """
        ends: dict[int, list[int | None]] = {}
        for branch in self.relaxations:
            ends.setdefault(branch.saddle, []).append(branch.target if self.attracts(branch.target) else None)
        found = {
            Pair(stable, saddle, other)
            for saddle, (first, second) in ends.items()
            for stable, other in ((first, second), (second, first))
            if stable is not None and not (stable == other and any(cycle.is_forced for cycle in self.cycles.orbits))
        }
        return sorted(found.union(self._beyond_faces()), key=lambda pair: pair[:2])


def centre(state: State) -> Array:
    """(species,): where a point is, or a cycle's mean over time."""
    return np.asarray(np.trapezoid(state.q, state.t, axis=0)) / state.period if isinstance(state, Cycle) else state.q


def relaxation_rate(state: State) -> float:
    """The rate at which the slowest disturbance of an attractor dies away."""
    if isinstance(state, FixedPoint):
        decays = state.eigenvalues.real  # without the invasion of a point on a face
        return float(-(decays[decays < 0] if state.unstable_directions and decays.min() < 0 else decays).max())
    # A stiff cycle's multipliers are lost in rounding, and it is left at most once a turn.
    return float(-np.log(max(np.abs(state.multipliers).max(initial=0.0), np.exp(-2 * np.pi))) / state.period)


def portrait(model: Model, solver: str = "auto", seed: int = 0, near: Portrait | None = None) -> Portrait:
    """`near` is the portrait at nearby parameters, which may save time and changes no result."""
    # These are slow to import, and most jobs only read a portrait.
    from crnscape.dynamics.cycles.find import find_cycles
    from crnscape.dynamics.fixed_points.find import find_fixed_points
    from crnscape.dynamics.flow.relax import relaxations

    if model.period:
        from crnscape.dynamics.cycles.forced import forced_orbits

        return Portrait(*forced_orbits(model, seed))
    points = find_fixed_points(model, solver, seed, near.fixed_points if near else None)
    return Portrait(points, find_cycles(model, points, relaxations(model, points), seed))
