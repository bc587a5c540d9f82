"""What continuation knows of each value of a sweep, and the space of parameters between the values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.scales import separation
from crnscape.dynamics.states import Cycle, Cycles
from crnscape.escapes.result import Status
from crnscape.model.model import Builder, Model
from crnscape.model.system import System
from crnscape.network.portrait import Portrait, State, centre
from crnscape.network.potential import potential
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved

GENERIC = 0.4871  # of a range: a half would often fall on a bifurcation at a round value


@dataclass(frozen=True, eq=False)
class Station:
    """One value of the swept parameters, with its states and the NEP of each attractor."""

    value: Mapping[str, float]
    portrait: Portrait
    species: Sequence[str]
    nep: Mapping[int, float] = field(default_factory=dict)
    uncertainty: float = 0.0  # of a NEP
    is_sound: bool = True  # every escape converged

    @classmethod
    def of(cls, value: Mapping[str, float], solved: Solved) -> "Station":
        """Without the model and the paths, so that thousands are cheap to keep."""
        points = replace(solved.fixed_points, initial=None, faces=(), complex_roots={})
        found = Portrait(points, Cycles(solved.portrait.cycles.orbits))
        if not len(found.attractors):
            return cls(value, found, solved.model.species)
        routes = Routes.of(solved)
        nep = dict(zip(routes.ids.tolist(), potential(routes)[0].tolist(), strict=True))
        is_sound = all(escape.status not in (Status.FAILED, Status.UNCONVERGED) for _, escape in solved.every_escape)
        return cls(value, found, solved.model.species, nep, routes.uncertainty, is_sound)

    @property
    def states(self) -> Sequence[State]:
        return self.portrait.states

    @property
    def best(self) -> set[int]:
        """The most stable states: more than one where they are mirror images, or coexist."""
        return {id for id, nep in self.nep.items() if nep <= self.uncertainty}

    @cached_property
    def centres(self) -> Array:
        """(states, species), with a cycle's mean."""
        return np.array(list(map(centre, self.states))).reshape(len(self.states), len(self.species))

    @cached_property
    def signature(self) -> tuple[tuple[bool, int], ...]:
        """The kinds of its states. It changes at nearly every bifurcation."""
        return tuple(sorted((isinstance(state, Cycle), state.unstable_directions) for state in self.states))


def marks(state: State) -> Array:
    """What tells a state from others of its kind: a point's amounts, or a cycle's ranges and period."""
    return np.r_[state.lowest, state.highest, state.period] if isinstance(state, Cycle) else state.q


def alike(first: Station, second: Station) -> dict[int, int]:
    """The states of equal stability that are each other's nearest, for where none can be continued.

    That is so where forcing sets in, and points become orbits. Lattices of two sizes are compared by their extremes.
    """
    if not first.states or not second.states:
        return {}
    ours, theirs = first.centres, second.centres
    if ours.shape[1] != theirs.shape[1]:
        ours, theirs = (np.column_stack([q.min(axis=1), q.max(axis=1)]) for q in (ours, theirs))
    apart = np.array([separation(q, theirs) for q in ours])
    kinds = [[2 * s.unstable_directions + (isinstance(s, Cycle) and not s.is_forced) for s in side.states]
             for side in (first, second)]  # fmt: skip
    apart[np.not_equal.outer(*kinds)] = np.inf
    return {a: b for a, b in enumerate(apart.argmin(axis=1).tolist()) if apart[:, b].argmin() == a and apart[a, b] < 1}


@dataclass(frozen=True)
class Axis:
    """A parameter's range, as s from 0 to 1: by its logarithm, or if it reaches zero, linearly up to the `knee`."""

    name: str
    start: float
    end: float
    knee: float

    @classmethod
    def through(cls, name: str, values: Sequence[float]) -> "Axis":
        """From the first of the values to the last."""
        sizes = [abs(value) for value in values]
        return cls(name, values[0], values[-1], min(size for size in sizes if size > 1e-12 * max(sizes)))

    @cached_property
    def _ends(self) -> tuple[float, float]:
        return self._warped(self.start), self._warped(self.end)

    def _warped(self, value: float) -> float:
        return float(np.log(abs(value)) if self._keeps_sign else np.arcsinh(value / self.knee))

    @cached_property
    def _keeps_sign(self) -> bool:
        return np.sign(self.start) == np.sign(self.end) and min(abs(self.start), abs(self.end)) >= self.knee

    @property
    def span(self) -> float:
        """In e-folds, roughly."""
        return abs(self._ends[1] - self._ends[0])

    def value(self, s: float) -> float:
        if min(abs(s), abs(1 - s)) < 1e-14:
            return self.start if s < 0.5 else self.end
        warped = self._ends[0] + s * (self._ends[1] - self._ends[0])
        return float(np.copysign(np.exp(warped), self.start) if self._keeps_sign else self.knee * np.sinh(warped))

    def share(self, value: float) -> float:
        return (self._warped(value) - self._ends[0]) / (self._ends[1] - self._ends[0])


@dataclass(frozen=True, eq=False)
class Space:
    """The models at points s. With one s for several axes, it is the straight line between their ends."""

    build: Builder
    held: Mapping[str, float]
    axes: Sequence[Axis]

    @classmethod
    def through(cls, stations: Sequence[Station], build: Builder) -> "Space":
        """A line, along which the stations lie in order. A parameter that nothing reads has no value."""
        first, last = stations[0].value, stations[-1].value
        known = [name for name in first if np.isfinite(first[name] + last[name])]
        moving = [name for name in known if first[name] != last[name]]
        axes = [Axis.through(name, [station.value[name] for station in stations]) for name in moving]
        return cls(build, {name: first[name] for name in known if name not in moving}, axes)

    def values(self, s: Sequence[float] | Array) -> dict[str, float]:
        return {**self.held, **{axis.name: axis.value(float(s[k % len(s)])) for k, axis in enumerate(self.axes)}}

    def model(self, s: Sequence[float] | Array) -> Model:
        """Only its rate equations count. Its jumps may be those that suit other values."""
        return self._model(tuple(map(float, s)))

    @cached_property
    def _model(self) -> Callable[[tuple[float, ...]], Model]:
        """A step asks for the same few several times.

        A reader may split its laws into jumps anew at each value, which takes a hundred times as long as a step. That
        is spared where new parameters on one tape give the same equations, as tried near the corners of the range.
        """

        def moved(s: Sequence[float]) -> Model:
            values = {name: value for name, value in self.values(s).items() if name in self.generic.parameters}
            return replace(self.generic, parameters={**self.generic.parameters, **values})

        def built(s: Sequence[float]) -> Model:
            return self.build(self.values(s))

        corners = [(1e-3, 1e-3), (0.999, 0.999), (1e-3, 0.999), (0.999, 1e-3)][: 4 if len(self.axes) == 2 else 2]
        return lru_cache(256)(moved if all(_have_same_equations(moved(s), built(s)) for s in corners) else built)

    def beside(self, s: Array, k: int) -> tuple[Model, float]:
        """The model for a difference quotient in s[k], which is taken inwards, and the step to it."""
        span = self.axes[k].span if len(s) > 1 else max(axis.span for axis in self.axes)
        step = np.copysign(min(1e-7 / span, 1e-3), 0.5 - s[k])
        return self.model(s + step * (np.arange(len(s)) == k)), step

    @cached_property
    def generic(self) -> Model:
        return self.build(self.values([GENERIC]))

    @cached_property
    def _live(self) -> Mask:
        return Balance.of(live_system(self.generic)).live

    def system(self, model: Model, amounts: Array) -> System:
        """A jump that is off only at an end of the range counts as live, so that the dimension stays the same."""
        if not np.array_equal(model.stoichiometry, self.generic.stoichiometry):
            return System.of(model, amounts=amounts, active=Balance.of(live_system(model)).live)
        return System.of(model, amounts=amounts, active=self._live)


def _have_same_equations(one: Model, other: Model) -> bool:
    if any(getattr(one, part) != getattr(other, part) for part in ("species", "sizes", "period", "bounds")):
        return False
    rng = np.random.default_rng(0)
    q, t = 10 ** rng.uniform(-1, 1, (24, len(one.species))), rng.uniform(0, one.period or 1, 24)
    q *= np.where(one.initial > 0, one.initial, 1.0) * np.geomspace(1e-6, 1e6, 24)[:, None]
    with np.errstate(all="ignore"):
        ours, theirs = one.rates(q, t), other.rates(q, t)
        excess = np.abs(ours @ one.changes - theirs @ other.changes) - 1e-13 * np.abs(theirs) @ np.abs(other.changes)
    return np.array_equal(one.initial, other.initial) and bool((excess <= 0)[np.isfinite(theirs).all(axis=1)].all())
