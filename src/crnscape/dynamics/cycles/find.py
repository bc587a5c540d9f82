"""The cycles of a model: all that can be found, or the one near a known cycle."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.cycles.basins import FIRST_LOOK, PATIENCE, Basins
from crnscape.dynamics.cycles.collocation import STAGES, Orbit
from crnscape.dynamics.cycles.periodic import Periodic, hopf_guess
from crnscape.dynamics.cycles.stroboscope import Stroboscope
from crnscape.dynamics.faces import Faces, into_class, live_system
from crnscape.dynamics.flow.edge import along_edge, edge_unit, unjoined
from crnscape.dynamics.flow.equations import ROUGH, Equations
from crnscape.dynamics.flow.follow import Ending
from crnscape.dynamics.flow.recurrence import Tail
from crnscape.dynamics.states import Cycle, Cycles, FixedPoint, FixedPoints, Outcome, Relaxation, Stability
from crnscape.kernel.rosenbrock import Track
from crnscape.model.model import Model

NEARBY = 0.5  # in swings: a cycle that lies farther from an earlier one is not the same cycle
SETTLING = 8 * FIRST_LOOK  # steps in which the rate equations may show a nearby cycle that Newton's method missed

# The bounds on the work, in steps of the integrator unless they count something else.
MAX_STEPS = 16 * PATIENCE  # in all
BRIEF = 16 * FIRST_LOOK  # of a trajectory that is followed only on the chance of a cycle
GLANCE, GLANCE_TOLERANCE = 280, 1e-3  # a first look at one, which mostly shows it to reach a known attractor
RANDOM_STEPS = 700  # no further random start is made after this many, unless the model is known to oscillate
MAX_SOURCES = 16  # of the fixed points with several unstable directions and no oscillation, to start from
MAX_EDGES, EDGE_ROUNDS = 8, 30  # edges of basins that are followed, and the rounds of bisection on each
MAX_CYCLES = 64

NUDGE = 1e-3  # how far from a fixed point a trajectory begins, relative to each amount
WIDENING = 1.5  # e-folds beyond the known amounts that random starts reach
NEAR_HOPF = 0.1  # the ratio of growth to frequency below which a focus is looked at for a small cycle
SMALL = 0.05  # the relative swing of a cycle that is still the one of its Hopf bifurcation
WEAK = 0.05  # the logarithm of a multiplier that a trajectory would take hundreds of turns to show

_DECIDED = Outcome.UNBOUNDED, Outcome.OUTSIDE, Outcome.CONTINUUM

IRREGULAR = Code(
    "irregular_attractor",
    Kind.DOUBT,
    "the rate equations lead to an irregular attractor, which is neither a point nor a cycle that could be resolved: "
    "it may be chaotic, or quasiperiodic. Escapes from it are not computed",
)
NEUTRAL_ORBITS = Code(
    "neutral_orbits",
    Kind.DOUBT,
    "the rate equations have a family of closed orbits, which neither attract nor repel. They are not limit cycles: "
    "noise moves the system among them with no barrier",
)
CUT_SHORT = Code(
    "cycle_search_cut_short",
    Kind.DOUBT,
    "the search for cycles reached the bound on its work, and may have missed some",
)


def find_cycles(model: Model, points: FixedPoints, relaxations: Sequence[Relaxation], seed: int = 0) -> Cycles:
    """The stable cycles, and the unstable ones that bound a basin. No such list is proven complete."""
    if live_system(model).dimension < 2:
        return Cycles(relaxations=tuple(relaxations), initial=points.initial)
    with np.errstate(all="ignore"):
        return CycleSearch(model, points, seed).run(relaxations)


def cycle_near(model: Model, cycle: Cycle) -> Cycle | None:
    """The same cycle, with the same id, in a model of nearby parameters. None if it has ended or moved too far."""
    equations = Equations(live_system(model), np.array([cycle.lowest, cycle.highest]))
    if model.period or cycle.is_forced:
        with np.errstate(all="ignore"):
            return _forced_near(equations, cycle) if model.period and cycle.is_forced else None
    # The stored elements were halved as a check. Taking every other edge keeps a long sweep from piling them up.
    stored = Orbit.stored(equations, cycle.t, cycle.q)
    edges = cycle.t[::STAGES]
    kept = 3 if len(edges) > 36 else 2 if len(edges) > 20 else 1
    guess = stored.on(np.append(edges[:-1:kept], edges[-1]))

    def is_the_same(found: Periodic | None) -> bool:
        if found is None or found.floquet.is_neutral:
            return False
        same_kind = found.floquet.unstable_directions == cycle.unstable_directions
        moved = min(stored.distance(found.q[::STAGES]).max(), found.orbit.distance(cycle.q[::STAGES]).max())
        # A change of stability through the multiplier 1 is a fold: Newton's method has jumped to the other cycle.
        return bool(moved < NEARBY) and (same_kind or _parity(found.floquet.multipliers) == _parity(cycle.multipliers))

    with np.errstate(all="ignore"):
        found = Periodic.near(guess)
        if not is_the_same(found) and (cycle.is_stable or equations.system.dimension == 2):
            basins = Basins(equations, ())
            start = np.maximum(stored.system.amounts(stored.x[-1, -1]), 0.0)
            state = basins.follow(start, SETTLING, tolerance=ROUGH, backward=not cycle.is_stable).target
            found = None if state is None else basins.cycles[state]
        return found.as_cycle(cycle.id) if found and is_the_same(found) else None


def _forced_near(equations: Equations, cycle: Cycle) -> Cycle | None:
    """An orbit on a face goes on where a species begins to invade it. Any other ends at the multiplier 1."""
    map, stored = Stroboscope(equations), Orbit.stored(equations, cycle.t, cycle.q)
    count = max(round(cycle.period / map.period), 1)
    stretch = count * map.period / cycle.period
    if map.add(map.near(count, lambda t: stored.amounts(t / stretch), stretch * stored.edges[::3])) is None:
        return None
    found = map.cycles[0].as_cycle(cycle.id)
    is_near = (np.abs([found.lowest - cycle.lowest, found.highest - cycle.highest]) <= NEARBY * cycle.highest).all()
    is_alike = not cycle.highest.all() or _parity(found.multipliers) == _parity(cycle.multipliers)
    return found if is_near and is_alike else None


def _parity(multipliers: np.ndarray) -> int:
    return int(((multipliers.imag == 0) & (multipliers.real > 1)).sum() % 2)


class CycleSearch:
    """Which trajectories are followed, in what order, and for how long."""

    def __init__(self, model: Model, points: FixedPoints, seed: int) -> None:
        self.model, self.points, self.seed = model, points, seed
        self.equations = Equations(live_system(model), np.array([*(point.q for point in points), model.initial]))
        self.basins = Basins(self.equations, points.points)
        self.is_plane = self.equations.system.dimension == 2
        self.branches: list[Relaxation] = []
        self.visited = 0  # the cycles whose two sides have been followed
        self.runaway: Array | None = None  # a point from which the amounts grow without bound

    def run(self, relaxations: Sequence[Relaxation]) -> Cycles:
        self._at_hopf_points()
        initial = self._decided(self.points.initial) if self.points.initial else None
        if initial is None and self.model.initial.any():
            self._try(self.model.initial, PATIENCE)
        self.branches = [self._decided(branch) for branch in relaxations]
        self._from_fixed_points()
        self._from_random_points()
        self._from_cycles()
        if not self.is_plane:
            self._between_basins()
        return self._result(initial)

    @property
    def _may_go_on(self) -> bool:
        return self.basins.steps < MAX_STEPS and len(self.basins.cycles) < MAX_CYCLES

    def _try(self, start: Array, patience: int, *, backward: bool = False) -> None:
        """Follows a trajectory for the sake of the attractor that it may find."""
        if not self._may_go_on:
            return
        ending = self.basins.run(start, GLANCE, backward=backward, tolerance=GLANCE_TOLERANCE)
        if ending.is_running:
            ending = self.basins.follow(ending.track.q[-1], patience, tolerance=ROUGH, backward=backward)
        track = ending.track
        if ending.is_running and patience < PATIENCE and not backward and Tail(track[len(track) // 2 :]).wanders:
            self.basins.follow(track.q[-1], PATIENCE, tolerance=ROUGH)
        if ending.outcome == Outcome.UNBOUNDED and not backward:
            self.runaway = start

    def _at_hopf_points(self) -> None:
        for point in self.points:
            rates = point.eigenvalues
            if point.kind != Stability.NONHYPERBOLIC and (np.abs(rates.real) < NEAR_HOPF * rates.imag).any():
                cycle = Periodic.near(hopf_guess(self.equations, point.q)) if point.unstable_directions < 3 else None
                if cycle and cycle.floquet.unstable_directions < 2 and not cycle.floquet.is_neutral:
                    self.basins.add(cycle)

    def _from_fixed_points(self) -> None:
        sources = 0
        for point in self.points:
            rates = point.eigenvalues
            if point.kind == Stability.STABLE:
                if self.is_plane and self.equations.system.coordinates(point.q).all():
                    self._try(self._beside(point), BRIEF, backward=True)
                continue
            oscillates = ((rates.imag > 0) & (rates.real > -1e-9 * rates.imag)).any()
            if not oscillates:
                sources += point.unstable_directions > 1
                if point.unstable_directions < 2 or sources > MAX_SOURCES:
                    continue
            if not self._has_small_cycle(point.q):
                for start in self._around(point):
                    self._try(start, PATIENCE if oscillates else BRIEF)

    def _beside(self, point: FixedPoint) -> Array:
        """A point next to one of a plane, in no special direction."""
        system = self.equations.system
        direction = system.basis @ (system.coordinates(point.q) * (0.8, 0.6))
        return point.q + NUDGE * direction / np.abs(direction / np.where(point.q > 0, point.q, np.inf)).max()

    def _around(self, point: FixedPoint) -> Iterator[Array]:
        """Points beside an unstable one, along each mode that grows."""
        for rate, direction in self.equations.modes(point.q):
            # The closed orbits around a centre are neither drawn to it nor driven off.
            if rate.imag >= 0 and rate.real > (-1e-9 * abs(rate) if point.kind == Stability.NONHYPERBOLIC else 0):
                size = NUDGE if rate.real > 1e-3 * rate.imag else 50 * NUDGE
                starts = (point.q + sign * size * direction for sign in ((1,) if rate.imag else (1, -1)))
                yield from (start for start in starts if (start >= 0).all())

    def _scattered(self, count: int) -> Array:
        """(at most count, species): random points of the class, over the range of the known amounts and beyond it."""
        low, high = np.log(self.equations.smallest) - WIDENING, np.log(self.equations.largest) + WIDENING
        q = np.exp(np.random.default_rng(self.seed).uniform(low, high, (count, len(low))))
        return into_class(self.equations.system, q * Faces.of(self.equations.system).interior)

    def _has_small_cycle(self, q: Array) -> bool:
        return any(_is_small_around(cycle, q) for cycle in self.basins.cycles)

    def _from_random_points(self) -> None:
        initial = self.points.initial
        has_fate = self.basins.attractors() or self.points.continuum or initial and initial.outcome in _DECIDED
        oscillates = self.basins.cycles or self.basins.irregular or not has_fate
        count = (4 if self.is_plane else 8) * (3 if oscillates else 1)
        limit = self.basins.steps + (10 * BRIEF if oscillates else RANDOM_STEPS)
        for start in self._scattered(count):
            if self.basins.steps > limit or self.basins.neutral:
                break
            self._try(start, BRIEF)

    def _from_cycles(self) -> None:
        """Follows both branches of each new unstable cycle, and in a plane both sides of a stable one backwards."""
        while self.visited < len(self.basins.cycles):
            state, cycle = len(self.points) + self.visited, self.basins.cycles[self.visited]
            self.visited += 1
            if cycle.floquet.unstable_directions == 1:
                self.branches += [self._branch(state, cycle, start) for start in self._sides(cycle)]
            elif cycle.is_stable and self.is_plane:
                for start in self._sides(cycle):
                    self._try(start, BRIEF, backward=True)

    def _sides(self, cycle: Periodic) -> list[Array]:
        """A point on either side of a cycle, as near as lets a trajectory leave in good time."""
        if abs(np.log(np.abs(cycle.floquet.multipliers[0]))) > WEAK:
            return [cycle.beside(offset) for offset in (1e-4, -1e-4)]
        for point in self.points:
            if _is_small_around(cycle, point.q):  # the normal form has no other cycle, within it or around it
                radius = cycle.q[0] - point.q
                return [point.q + 1e-3 * radius, point.q + radius * SMALL / _relative_swing(cycle)]
        others = [other.orbit.distance(cycle.q[:1])[0] for other in self.basins.cycles if other is not cycle]
        return [cycle.beside(sign * min([0.02, *(distance / 4 for distance in others)])) for sign in (1, -1)]

    def _branch(self, state: int, cycle: Periodic, start: Array) -> Relaxation:
        ending = Ending.outside(cycle.q[0]) if (start < 0).any() else self.basins.follow(start, PATIENCE)
        return self._decided(ending.leaving(state)) if ending.is_running else ending.leaving(state)

    def _decided(self, branch: Relaxation) -> Relaxation:
        """A relaxation that reached no fixed point, followed on to where it does lead."""
        if branch.target is not None or branch.outcome in _DECIDED:
            return branch
        ending = self.basins.follow(branch.q[-1], PATIENCE if self._may_go_on else BRIEF, tolerance=ROUGH)
        if ending.outcome == Outcome.CONTINUUM and not self.points.continuum:
            return replace(branch, outcome=Outcome.UNRESOLVED)  # no warning tells of this continuum
        if ending.target is None or ending.outcome == branch.outcome:
            return replace(branch, target=ending.target, outcome=ending.outcome)
        t, q = np.append(branch.t, branch.t[-1] + ending.t[1:]), np.concatenate([branch.q, ending.q[1:]])
        return Relaxation(branch.saddle, ending.target, ending.outcome, t, q)

    def _between_basins(self) -> None:
        tried: set[tuple[int, int | None]] = set()
        for _ in range(MAX_EDGES):  # an edge may lead to a new attractor, which has edges of its own
            pair = next((pair for pair in self._unexplained_edges() if pair not in tried), None)
            if pair is None or not self._may_go_on:
                return
            tried.add(pair)
            inside, outside = self._across(*pair)
            unit = edge_unit(inside, outside, self.equations.floor)
            for edge in islice(along_edge(self.basins.settle, pair[0], inside, outside, unit), EDGE_ROUNDS):
                if self._ends_edge(edge, unit) or not self._may_go_on:
                    break
            self._from_cycles()

    def _unexplained_edges(self) -> Iterator[tuple[int, int | None]]:
        """An attractor with another, or with None for unbounded growth, wherever an unstable cycle may lie between.

        That is so if no chain of saddles joins the two, or if one is a cycle and no unstable cycle is known between.
        """
        attractors, first_cycle = self.basins.attractors(), len(self.points)
        if len(attractors) > 1:
            of_cycles = [branch for branch in self.branches if branch.saddle >= first_cycle]
            points = [pair for pair in unjoined(attractors, self.branches) if pair[1] < first_cycle]
            yield from sorted(points + [pair for pair in unjoined(attractors, of_cycles) if pair[1] >= first_cycle])
        if self.runaway is not None:
            reached = {branch.target for branch in self.branches}
            yield from ((state, None) for state in attractors if state not in reached)

    def _across(self, one: int, other: int | None) -> tuple[Array, Array]:
        """The nearest two points of such a pair."""
        here, there = self.basins.places(one), np.array([self.runaway]) if other is None else self.basins.places(other)
        here, there = here[:: 1 + len(here) // 64], there[:: 1 + len(there) // 64]
        gaps = (np.abs(here[:, None] - there) / self.equations.largest).sum(axis=2)
        nearest = np.unravel_index(gaps.argmin(), gaps.shape)
        return here[nearest[0]], there[nearest[1]]

    def _ends_edge(self, edge: Track, unit: Array) -> bool:
        """Whether a trajectory on the edge of a basin has reached a fixed point or a cycle. A cycle is kept."""
        if (np.abs(self.basins.q - edge.q[-1]) / unit).max(axis=1).min(initial=np.inf) < 0.02:
            return True
        cycle = self.basins.closing(edge)
        if cycle and cycle.floquet.unstable_directions < 2:
            self.basins.add(cycle)
            return True
        return False

    def _result(self, initial: Relaxation | None) -> Cycles:
        """Stable cycles come first, and then the shorter, so that no id depends on the order of the search."""
        cycles, first = self.basins.cycles, len(self.points)

        def rank(k: int) -> tuple[float, ...]:
            rounded = [float(f"{value:.5g}") for value in (cycles[k].orbit.period, *cycles[k].centre)]
            return cycles[k].floquet.unstable_directions, *rounded

        order = sorted(range(len(cycles)), key=rank)
        ids = {first + k: first + place for place, k in enumerate(order)}

        def renumbered(branch: Relaxation) -> Relaxation:
            target = None if branch.target is None else ids.get(branch.target, branch.target)
            return replace(branch, saddle=ids.get(branch.saddle, branch.saddle), target=target) if ids else branch

        branches = sorted(map(renumbered, self.branches), key=lambda r: (r.saddle, r.target is None, r.target or 0))
        return Cycles(
            tuple(cycles[k].as_cycle(ids[first + k]) for k in order), tuple(branches),
            renumbered(initial) if initial else None, self.basins.irregular, tuple(self._diagnostics()),
        )  # fmt: skip

    def _diagnostics(self) -> Iterator[Diagnostic]:
        if self.basins.irregular:
            yield IRREGULAR()
        if self.basins.neutral:
            yield NEUTRAL_ORBITS()
        if not self._may_go_on:
            yield CUT_SHORT()


def _relative_swing(cycle: Periodic) -> float:
    return float(np.nanmax(cycle.swing / cycle.q.max(axis=0)))


def _is_small_around(cycle: Periodic, q: Array) -> bool:
    return _relative_swing(cycle) < SMALL and bool((np.abs(cycle.centre - q) <= 0.1 * cycle.swing + 1e-12 * q).all())
