"""The periodic orbits of a periodically forced model: the fixed points of its Poincaré map or of a power of it.

Trajectories find the stable orbits, on each face and then within. Newton's method, from the fixed points of frozen
rates and from between two attractors, and then edge tracking find the saddles. No such list is proven complete.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice, product

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.cycles.collocation import Orbit
from crnscape.dynamics.cycles.find import CUT_SHORT, EDGE_ROUNDS, IRREGULAR, MAX_EDGES, NEUTRAL_ORBITS, WIDENING
from crnscape.dynamics.cycles.periodic import Periodic
from crnscape.dynamics.cycles.stroboscope import Stroboscope, turns
from crnscape.dynamics.faces import Faces, into_class, live_system
from crnscape.dynamics.fixed_points.find import find_fixed_points
from crnscape.dynamics.flow.edge import along_edge, unjoined
from crnscape.dynamics.flow.equations import Equations
from crnscape.dynamics.flow.follow import TOLERANCE, Ending
from crnscape.dynamics.states import FROM_INITIAL, Cycle, Cycles, FixedPoints, Outcome, Relaxation
from crnscape.errors import InputError
from crnscape.model.model import Model

MOST_FACES = 16
STARTS, FACE_STARTS = 24, 4  # random ones, within and on each face
MOST_LOST = 3  # trajectories on one face that settle nowhere, after which no further one is begun
MOMENTS = 3  # of a period, at which the rates are frozen for first guesses
MIXTURES = 0.5, 0.25, 0.75, 0.1, 0.9  # of two attractors, from which Newton's method looks for a saddle
OFFSET = 1e-4  # from a saddle, at which its branches begin

SEARCHED = Code(
    "forced_search",
    Kind.DOUBT,
    "the rates repeat in time, so the states are periodic orbits. They come from a search, which may miss one",
)


def forced_equations(model: Model) -> tuple[Equations, list[Mask]]:
    """The rate equations, which follow the traces of any species that can be absent, and the faces, largest last."""
    system = live_system(model)
    faces = Faces.of(system).listed(MOST_FACES)[0] or [Faces.of(system).interior]
    known = np.where(model.initial > 0, model.initial, np.where(np.all(faces, axis=0), np.nan, 0.0))
    equations = Equations(system, np.empty((0, len(known))))
    known = np.where(np.isnan(known), equations.smallest, known)
    return Equations(system, np.vstack([known, known * np.all(faces, axis=0)])), sorted(faces, key=np.sum)


def forced_orbits(model: Model, seed: int = 0) -> tuple[FixedPoints, Cycles]:
    """There are no fixed points: a state that stands still is a constant orbit."""
    equations, faces = forced_equations(model)
    with np.errstate(all="ignore"):
        cycles = _Search(equations, seed).run(faces) if equations.system.dimension else Cycles()
    return FixedPoints((), "search", False, diagnostics=(SEARCHED(),), faces=tuple(faces[::-1])), cycles


def invaders(model: Model, cycle: Cycle) -> list[Mask]:
    """(species,) each: the groups that can invade an orbit. There are none if it is unstable among those present."""
    periodic = Periodic.of(forced_equations(model)[0], cycle)
    if (np.abs(periodic.floquet.multipliers_within) > 1).any():
        return []
    moved = periodic.orbit.system.basis != 0
    return [moved[:, group].any(axis=1) & (cycle.highest == 0) for group in periodic.floquet.invaders()]


class _Search:
    def __init__(self, equations: Equations, seed: int) -> None:
        self.equations, self.map, self.random = equations, Stroboscope(equations), np.random.default_rng(seed)
        self.seed = seed
        self.branches: list[Relaxation] = []
        self.visited = 0  # the orbits whose branches have been followed
        self.irregular = False
        self.runaway: Array | None = None  # a point from which the amounts grow without bound

    def run(self, faces: list[Mask]) -> Cycles:
        for face in faces[:-1]:
            self._from_random_points(face, FACE_STARTS)
        start = self.equations.system.model.initial
        initial = self._follow(start).leaving(FROM_INITIAL)
        self._from_random_points(faces[-1], STARTS)
        self._from_frozen_rates()
        self._from_orbits()
        tried: set[tuple[int, int | None]] = set()
        while len(tried) < MAX_EDGES and self.map.work:
            if not (pair := next((pair for pair in self._unexplained_edges() if pair not in tried), None)):
                break
            tried.add(pair)
            for _ in self._between(*pair):
                self._from_orbits()
                if pair not in self._unexplained_edges():
                    break
        return self._result(initial)

    @property
    def _attractors(self) -> list[int]:
        return [state for state, cycle in enumerate(self.map.cycles) if cycle.is_stable]

    def _follow(self, start: Array, time: float = 0.0, **options: float) -> Ending:
        ending = self.map.follow(start, time, **options)  # type: ignore[arg-type]
        self.irregular |= ending.is_running and bool(self.map.work) and not self.map.neutral
        if ending.outcome == Outcome.UNBOUNDED and not time:
            self.runaway = start
        return ending

    def _from_random_points(self, face: Mask, count: int) -> None:
        """Over the range of the known amounts and beyond it, and then over that of the orbits that those lead to."""
        equations, lost = self.equations, 0
        for is_wide in (True, False):
            low, high = np.log(equations.smallest) - WIDENING, np.log(equations.largest) + WIDENING
            own = [cycle.q for cycle in self.map.cycles if (cycle.q.any(axis=0) == face).all()]
            if own and not is_wide:
                low, high = np.log(np.vstack(own).min(axis=0) + 1e-300), np.log(np.vstack(own).max(axis=0) + 1e-300)
                low, high = (
                    low - (high - low).clip(max=2 * WIDENING) - 0.1,
                    high + (high - low).clip(max=WIDENING) + 0.1,
                )
            starts = into_class(equations.system, np.exp(self.random.uniform(low, high, (count, len(low)))) * face)
            for k, start in enumerate(np.unique(starts, axis=0) if not face.any() else starts):
                if lost >= MOST_LOST or not self.map.work:
                    return
                lost += self._follow(start).is_running
                if k < FACE_STARTS:
                    self._from_constant(start)

    def _from_constant(self, q: Array) -> None:
        """Newton's method finds unstable orbits too."""
        self.map.add(self.map.near(1, lambda t: np.ones((*t.shape, 1)) * q, np.empty(0)))

    def _from_frozen_rates(self) -> None:
        """Under weak or slow forcing, an orbit lies near each fixed point that the rates of one moment have."""
        for t in self.map.period * (np.arange(MOMENTS) + 0.25) / MOMENTS:
            with suppress(InputError):  # too large a network
                for point in find_fixed_points(self.equations.system.model.frozen(t), "search", self.seed):
                    if point.unstable_directions < 2 + (not point.q.all()) and self.map.work:
                        self._from_constant(point.q)

    def _from_orbits(self) -> None:
        """Follows both branches of each new saddle, and looks within a subharmonic for the orbit that it came from."""
        while self.visited < len(self.map.cycles):
            state, cycle = self.visited, self.map.cycles[self.visited]
            self.visited += 1
            if cycle.floquet.unstable_directions == 1:
                self.branches += [self._branch(cycle, offset).leaving(state) for offset in (OFFSET, -OFFSET)]
            elif cycle.is_stable and turns(cycle.orbit) % 2 == 0:
                self._mixture(turns(cycle.orbit) // 2, cycle.orbit, cycle.orbit, 0.5, cycle.orbit.period / 2)

    def _branch(self, cycle: Periodic, offset: float) -> Ending:
        """It begins at the phase from which it only grows. At another, a season might shrink it below rounding."""
        floquet = cycle.floquet
        growth = np.linalg.norm((floquet.maps @ floquet.dominant_mode[0][..., None])[..., 0], axis=1)
        element = int(np.append(0.0, np.log(growth[:-1]).cumsum()).argmin())
        start = cycle.beside(offset, element)
        if (start < 0).any():
            return Ending.outside(cycle.q[0])
        return self._follow(start, cycle.orbit.edges[element], tolerance=TOLERANCE)

    def _mixture(self, count: int, one: Orbit, other: Orbit, share: float, delay: float = 0.0) -> None:
        def amounts(t: Array) -> Array:
            return (1 - share) * one.amounts(t) + share * other.amounts(t + delay)

        self.map.add(self.map.near(count, amounts, max(one.edges, other.edges, key=len)[::2]))

    def _unexplained_edges(self) -> list[tuple[int, int | None]]:
        """An attractor with another that no chain of saddles joins it to, or with None for unbounded growth."""
        reached = {branch.target for branch in self.branches if branch.outcome == Outcome.CYCLE}
        open_ended = [(state, None) for state in self._attractors if self.runaway is not None and state not in reached]
        return [*unjoined(self._attractors, self.branches), *open_ended]

    def _between(self, one: int, other: int | None) -> Iterator[None]:
        """Looks for the saddle between two attractors, and yields after each try."""
        cycle, points = self.map.cycles[one], self.map.points
        if other is None:
            there, unit = np.array([self.runaway]), cycle.q.max(axis=0)
        else:
            rival = self.map.cycles[other]
            there, unit = points(rival), np.maximum(cycle.q.max(axis=0), rival.q.max(axis=0))
            for share in MIXTURES if turns(cycle.orbit) == turns(rival.orbit) else ():
                self._mixture(turns(cycle.orbit), cycle.orbit, rival.orbit, share)
                yield None
        unit = self.equations.scale(unit)
        inside, outside = min(product(points(cycle), there), key=lambda two: np.abs((two[0] - two[1]) / unit).sum())
        now = 0.0

        def settle(start: Array) -> Ending | None:
            return self.map.follow(start, now) if self.map.work else None

        for edge in islice(along_edge(settle, one, inside, outside, unit), EDGE_ROUNDS):
            now = edge.t[-1]
            self.map.close(edge)
            yield None

    def _result(self, initial: Relaxation) -> Cycles:
        """Stable orbits come first, and then the shorter, so that no id depends on the order of the search."""
        cycles = self.map.cycles

        def rank(k: int) -> tuple[float, ...]:
            rounded = [float(f"{value:.5g}") for value in cycles[k].centre]
            return cycles[k].floquet.unstable_directions, turns(cycles[k].orbit), *rounded

        order = sorted(range(len(cycles)), key=rank)
        ids: dict[int | None, int] = {k: place for place, k in enumerate(order)}

        def renumbered(branch: Relaxation) -> Relaxation:
            return replace(branch, saddle=ids.get(branch.saddle, FROM_INITIAL), target=ids.get(branch.target))

        branches = sorted(map(renumbered, self.branches), key=lambda r: (r.saddle, r.target is None, r.target or 0))
        orbits = tuple(cycles[k].as_cycle(ids[k]) for k in order)
        return Cycles(orbits, tuple(branches), renumbered(initial), int(self.irregular), tuple(self._diagnostics()))

    def _diagnostics(self) -> Iterator[Diagnostic]:
        for code, applies in (
            (IRREGULAR, self.irregular),
            (NEUTRAL_ORBITS, self.map.neutral),
            (CUT_SHORT, not self.map.work),
        ):
            if applies:
                yield code()
