"""What the rate equations alone say of a model: its fixed points, its cycles and the relaxations between them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.states import (
    NUCLEATION,
    Cycle,
    Cycles,
    FixedPoint,
    FixedPoints,
    Outcome,
    Pair,
    Relaxation,
    Stability,
)
from crnscape.model.model import Model
from crnscape.model.system import LARGE

State = FixedPoint | Cycle

# Beyond these, the fixed points are too many to list: 3⁹ for nine bistable sites, and more if each has more species.
MOST_SITES, MOST_LATTICE_SPECIES, FEW_SITES = 8, 12, 3
MOST_SPECIES = 150  # of any network

FORCED_LATTICE = Code(
    "forced_too_large",
    Kind.FAILURE,
    "the model is too large for its orbits under periodic forcing to be computed. Follow it in time with --until, "
    "freeze its inputs with --set time=0, or try --solver search, which has no bound on its time",
)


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

    def copies(self, pair: Pair) -> int:
        """How many saddles the pair's stands for. That is 1 unless only one nucleus of each kind is listed."""
        return self._copies.get(pair[:2], 1)

    @cached_property
    def _copies(self) -> dict[tuple[int | None, ...], int]:
        return {(branch.target, branch.saddle): branch.copies for branch in self.relaxations if branch.copies}

    @property
    def has_patterns(self) -> bool:
        """Whether a lattice has stable states that are not listed: patterns, or the images of one that is."""
        return self.fixed_points.has_images or any(branch.outcome == Outcome.PATTERN for branch in self.relaxations)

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
        idle = {(branch.target, branch.saddle) for branch in self.relaxations if not branch.copies}
        for branch in self.relaxations:
            ends.setdefault(branch.saddle, []).append(branch.target if self.attracts(branch.target) else None)
        found = {
            Pair(stable, saddle, other)
            for saddle, (first, second) in ends.items()
            for stable, other in ((first, second), (second, first))
            if stable is not None and not (stable == other and any(cycle.is_forced for cycle in self.cycles.orbits))
        }
        found -= {pair for pair in found if pair[:2] in idle}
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


def portrait(
    model: Model, solver: str = "auto", seed: int = 0, near: Portrait | None = None, between: Sequence[Portrait] = ()
) -> Portrait:
    """`near` is the portrait at nearby parameters, which may save time and changes no result.

    `between` are those at near values to either side. If neither they nor this one show a sign of a cycle, none is
    searched for.
    """
    # These are slow to import, and most jobs only read a portrait.
    from crnscape.dynamics.cycles.find import find_cycles
    from crnscape.dynamics.fixed_points.find import find_fixed_points
    from crnscape.dynamics.flow.relax import relaxations
    from crnscape.dynamics.symmetries import permuted_points

    if solver == NUCLEATION or solver == "auto" and _is_too_large(model):
        forced = Portrait(FixedPoints((), NUCLEATION, False, diagnostics=(FORCED_LATTICE(),)))
        found = forced if model.period else _by_nucleation(model, seed)
        # Nucleation is of one resting state within another. An oscillator or an epidemic on a few sites has no such
        # pair, and few fixed points, so it is left to the general methods for as long as those can afford it.
        is_switch = len(found.attractors) > 1 and not found.cycles.irregular
        if is_switch or solver == NUCLEATION or len(model.species) > LARGE:
            return found
    if model.period:
        from crnscape.dynamics.cycles.forced import forced_orbits

        return Portrait(*forced_orbits(model, seed))
    points = find_fixed_points(model, solver, seed, near.fixed_points if near else None)
    branches = tuple(relaxations(model, points, permuted_points))
    plain = Portrait(points, Cycles(relaxations=branches, initial=points.initial))
    if between and all(_comes_to_rest(each) and len(each.states) == len(points) for each in (*between, plain)):
        return plain
    return Portrait(points, find_cycles(model, points, branches, seed))


def _comes_to_rest(found: Portrait) -> bool:
    """Whether all that was followed ends at a fixed point, and no oscillation about one grows or is slow to decay."""
    from crnscape.dynamics.cycles.find import NEAR_HOPF

    cycles, rates = found.cycles, np.concatenate([[], *(point.eigenvalues for point in found.fixed_points)])
    followed = [*cycles.relaxations, *filter(None, [cycles.initial])]
    oscillates = ((rates.imag > 0) & (rates.real > -NEAR_HOPF * rates.imag)).any()
    is_settled = len(found.attractors) and all(path.target is not None for path in followed)
    return bool(is_settled and not (oscillates or cycles.orbits or cycles.diagnostics))


def _is_lattice(model: Model) -> bool:
    """Whether it has many sites: declared, joined by hops, or coupled in any other way that keeps them uniform."""
    if len(model.species) <= MOST_SITES:
        return False
    from crnscape.dynamics.nucleation.sites import Sites  # these are slow to import
    from crnscape.dynamics.quotient import invariant_classes

    if model.lattice and model.lattice.sites > FEW_SITES and len(model.species) > MOST_LATTICE_SPECIES:
        return True
    classes = invariant_classes(model)
    nonlinear = np.bincount(classes)[classes[model.laws.hessian[:, 1]]]
    is_repeated = nonlinear.max(initial=0) > MOST_SITES and 2 * classes.max() < len(classes)
    return bool(is_repeated or Sites.of(model).count > MOST_SITES)


def _is_too_large(model: Model) -> bool:
    return len(model.species) > MOST_SPECIES or _is_lattice(model)


def _by_nucleation(model: Model, seed: int) -> Portrait:
    from crnscape.dynamics.nucleation.find import Uniform, find_nuclei
    from crnscape.dynamics.nucleation.sites import Sites
    from crnscape.dynamics.quotient import quotient, uniform_classes

    classes, uniform = uniform_classes(model, Sites.of(model).chemicals), None
    if 2 * classes.max() < len(classes) and (site := quotient(model, classes)).jumps and not _is_too_large(site):
        found = portrait(site, seed=seed)
        uniform = Uniform(classes, found.fixed_points, found.cycles)
    return Portrait(*find_nuclei(model, _is_lattice(model) or bool(model.lattice), uniform, seed))
