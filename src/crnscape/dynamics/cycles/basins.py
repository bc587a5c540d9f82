"""The flow among fixed points and cycles, which keeps each cycle that a trajectory turns out to lead to."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crnscape.arrays import Array
from crnscape.dynamics.cycles.periodic import Periodic
from crnscape.dynamics.flow.equations import ROUGH, Equations
from crnscape.dynamics.flow.follow import Ending, Flow
from crnscape.dynamics.flow.recurrence import Tail
from crnscape.dynamics.states import FixedPoint, Outcome
from crnscape.kernel.rosenbrock import Track

FIRST_LOOK = 400  # steps of the integrator, as are the next three
PATIENCE = 256 * FIRST_LOOK  # for a trajectory that has to be decided, such as a saddle's branch
AT_REST = 4 * FIRST_LOOK  # after which one that only trembles is at rest
EDGE_STEPS = 30 * FIRST_LOOK  # after which one that has reached no attractor is as good as on the edge of a basin
CAPTURE = 1e-3  # a trajectory has arrived this near a point, relative to each amount or to the way to the next state
SECTION = 1e-2  # the same for a cycle, in swings: the radius of its Poincaré section
NEAR_CYCLE = 0.1  # in swings
CLOSES = 5e-3  # the gap in a loop, in swings, at which a cycle is tried for
DEEPEST_TRACE = 1e-250  # of its least known amount: how far down a species is followed once it is seen to need that
FADED = 1e-6  # of its greatest amount so far: a species that falls below this may be dying out


class Basins(Flow):
    """Its states are the fixed points and then the `cycles`, numbered on.

    In reversed time, the attractors are the repellers and the unstable cycles of a plane.
    """

    first_stretch, longest_stretch = FIRST_LOOK, PATIENCE  # a look may cost an attempt at collocation

    def __init__(self, equations: Equations, points: Sequence[FixedPoint], cycles: Sequence[Periodic] = ()) -> None:
        super().__init__(equations.system, points)
        self.equations, self.cycles = equations, list(cycles)
        self._unclosed: list[Tail] = []  # one on each attractor that gave no cycle
        self.neutral = False  # whether a family of closed orbits was met

    @property
    def irregular(self) -> int:
        """How many attractors are neither points nor cycles.

        A trajectory also goes on and on if it is one of a family of closed orbits, on which collocation may fail, or if
        a plane of symmetry holds it on an unstable cycle.
        """

        def is_explained(tail: Tail) -> bool:
            is_listed = any(cycle.orbit.distance(tail.track.q[-1:])[0] < SECTION for cycle in self.cycles)
            return (self.neutral or is_listed) and tail.closes(1e-3, self.equations.floor)

        return sum(not is_explained(tail) for tail in self._unclosed)

    def add(self, cycle: Periodic) -> int | None:
        """The number of a cycle, new or not. None for a neutral one, which is no limit cycle."""
        if cycle.floquet.is_neutral:
            self.neutral = True
            return None
        known = next((k for k, other in enumerate(self.cycles) if cycle.is_same(other)), len(self.cycles))
        if known == len(self.cycles):
            self.cycles.append(cycle)
            self._stops.clear()
        return len(self.points) + known

    def attractors(self, backward: bool = False) -> list[int]:
        cycles = enumerate(self.cycles, len(self.points))
        return super().attractors(backward) + [state for state, cycle in cycles if cycle.is_stable != backward]

    def places(self, state: int) -> Array:
        """(rows, species): a fixed point, or the points of a cycle."""
        return self.q[state, None] if state < len(self.points) else self.cycles[state - len(self.points)].q

    def settle(self, start: Array) -> Ending:
        """For `along_edge`. A trajectory that is still running may be on the edge, or only slow to wind onto a known
        stable cycle. It is followed on until a loop of it shows which."""
        ending = self.run(start, EDGE_STEPS)
        while ending.is_running and len(ending.track) < PATIENCE // 2:
            if cycle := self.closing(ending.track):
                same = (k for k, known in enumerate(self.cycles) if known.is_stable and cycle.is_same(known))
                return next((self._reaching(len(self.points) + k, ending.track) for k in same), ending)
            ending = self._integrate(ending.track, EDGE_STEPS, False, tolerance=ROUGH)[0]
        return ending

    def closing(self, track: Track) -> Periodic | None:
        """The cycle that Newton's method finds from the last loop of a trajectory, if that roughly closes."""
        return Periodic.closing(self.equations, Tail(track[len(track) // 3 :]), 0.05) if len(track) > 20 else None

    def stop(self, state: int) -> Array:
        """The box around a point, or the Poincaré section on a cycle, that is well short of every other state."""
        place = self.places(state)[0]
        others = np.vstack([self.q, *(cycle.q for k, cycle in enumerate(self.cycles, len(self.q)) if k != state)])
        scale, share, normal = self.equations.scale(place), CAPTURE, np.zeros(len(place))
        if state >= len(self.points):
            cycle = self.cycles[state - len(self.points)]
            scale = np.where(cycle.swing > 0, np.minimum(cycle.swing, scale), CAPTURE * scale)
            share, normal = SECTION, cycle.orbit.system.basis @ cycle.orbit.velocity[-1, -1] / scale**2
        distances = (np.abs(others - place) / scale).max(axis=1)
        return np.array([place, scale * min(share, 0.03 * distances[distances > 0].min(initial=np.inf)), normal])

    def _recurrence(self, track: Track, backward: bool, is_last: bool) -> Ending | None:
        """The end of a trajectory that is still moving, if its later half shows one."""
        tail = Tail(self._without_faded(track))
        if np.isinf(tail.swing).all():
            return Ending(Outcome.UNRESOLVED, track) if is_last or len(track) > AT_REST else None
        if self.equations.has_deep_trough(tail.track.q):  # it would falsify a period
            was_deepest = self.equations.trace == DEEPEST_TRACE
            self.equations = replace(self.equations, trace=DEEPEST_TRACE)
            return Ending(Outcome.UNRESOLVED, track) if was_deepest else None
        inner = self._inside(tail, backward)
        if inner is not None and inner < len(self.points) and tail.spirals_into(self.points[inner]):
            return self._reaching(inner, track)
        if (abs(tail.growth) < 0.1 or is_last) and (ending := self._close(tail, track, backward)):
            return ending
        if backward:
            return None
        # Every turn of a slow spiral almost closes, and no turn of an irregular trajectory is like the one before.
        gaps = tail.returns.gaps
        winds = len(gaps) > 8 and gaps[:4].max() < 4 * CLOSES and abs(tail.growth) > 1e-3
        if is_last and winds and tail.growth < 0 and inner is not None:
            return self._reaching(inner, track)
        if winds or not tail.wanders:
            return None
        if len(track) > PATIENCE // 32 and any(_overlap(tail, known) for known in self._unclosed):
            return Ending(Outcome.UNRESOLVED, track)
        if is_last and len(track) >= PATIENCE:
            self._unclosed.append(tail)
            return Ending(Outcome.UNRESOLVED, track)
        return None

    def _without_faded(self, track: Track) -> Track:
        """The later half of a track, with exact zeros for the species that are dying out for good."""
        tail = track[len(track) // 2 :]
        earlier, later = (half.max(axis=0) for half in np.array_split(tail.q, 2))
        faded = (later <= FADED * track.q.max(axis=0)) & ((later <= earlier / 2) | (later < self.equations.floor))
        while faded.any():
            made = self.equations.drift(tail.q[:: 1 + len(tail) // 16] * ~faded).any(axis=0) & faded
            if not made.any():
                return Track(tail.t, tail.terms * ~faded)
            faded &= ~made
        return tail

    def _inside(self, tail: Tail, backward: bool) -> int | None:
        """The attractor that a trajectory goes round, if it is the only one."""
        low, high = tail.track.q.min(axis=0), tail.track.q.max(axis=0)
        slack = 1e-3 * np.where(np.isinf(tail.swing), high, tail.swing)
        within = [
            state
            for state in self.attractors(backward)
            if ((self.places(state) >= low - slack) & (self.places(state) <= high + slack)).all()
        ]
        return within[0] if len(within) == 1 else None

    def _close(self, tail: Tail, track: Track, backward: bool) -> Ending | None:
        if len(track) < AT_REST and any(known.orbit.distance(track.q[-1:])[0] < NEAR_CYCLE for known in self.cycles):
            return None  # it is likely to reach that one's section sooner than collocation would find it again
        cycle = Periodic.closing(self.equations, tail, CLOSES, backward)
        if cycle is None:
            return None
        is_near = cycle.orbit.distance(tail.track.q[-1:])[0] < NEAR_CYCLE
        if cycle.floquet.is_neutral:
            self.add(cycle)
            return Ending(Outcome.CYCLE, track) if is_near else None
        # A cycle on a face attracts the trajectories in that face, even if an absent species could invade it.
        repels_within = (np.abs(cycle.floquet.multipliers_within) > 1).any()
        if repels_within != backward:
            return None
        state = self.add(cycle)
        widens = np.log((cycle.swing / tail.swing).max())
        is_on_the_way = is_near or widens * tail.growth > 0
        if not backward and not cycle.is_stable:
            invaders = cycle.orbit.system.coordinates(track.q)[:, cycle.floquet.seeds]
            if invaders.any():  # the trajectory only passes by. If it has lost their trace, its end is unknown
                return None if invaders[-1].any() else Ending(Outcome.UNRESOLVED, track)
        return self._reaching(state, track) if state is not None and is_on_the_way else None


def _overlap(tail: Tail, known: Tail) -> bool:
    """Whether a trajectory keeps to the same irregular attractor as an earlier one."""
    probes = tail.track.q[:: 1 + len(tail.track) // 16]
    gaps = [(np.abs(known.track.q - probe) / known.swing).max(axis=1).min() for probe in probes]
    return bool(np.median(gaps) < 0.05)
