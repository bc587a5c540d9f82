"""The free parameters, as x = ln(value / starting value), and the continuation of a solved network in them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.classify import classify
from crnscape.dynamics.cycles.find import cycle_near
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.polish import polish_all
from crnscape.dynamics.states import Pair
from crnscape.errors import InputError
from crnscape.escapes.result import Escape, Status
from crnscape.model.model import Model
from crnscape.model.names import suggestion
from crnscape.network.extinctions import wanted_escapes
from crnscape.network.pair import solve_pair, with_shortcuts
from crnscape.network.portrait import Portrait, portrait
from crnscape.network.solve import Method
from crnscape.network.solved import Solved
from crnscape.sweep.line import link
from crnscape.sweep.stations import Station

NOT_NEEDED = Code("not_needed", Kind.FAILURE, "no target needs it")
Bounds = Mapping[str, tuple[float | None, float | None]]
# Without a bound a parameter may change by this factor. A target that is only approached must end the search somewhere.
FURTHEST = 1e6


@dataclass(frozen=True, eq=False)
class Free:
    model: Model  # at the starting values
    names: list[str]
    start: Array
    low: Array  # of x
    high: Array
    limits: Array  # (parameters, 2): the bounds as values

    @classmethod
    def of(cls, model: Model, free: str | Sequence[str], bounds: Bounds) -> "Free":
        names = list(dict.fromkeys([free] if isinstance(free, str) else free))
        if not names:
            raise InputError("no parameter is free. Name some, as in free=['k0', 'k1']")
        for name in names:
            if name not in model.parameters:
                hint = suggestion(name, model.parameters) if model.parameters else "Give the file's numbers names."
                raise InputError(f"no rate or conserved total reads a parameter {name!r}. {hint}")
            if model.parameters[name] == 0:
                raise InputError(f"{name} is 0, and a fit changes parameters by factors. Start it at a small value")
        if spare := [name for name in bounds if name not in names]:
            raise InputError(f"there are bounds for {spare[0]!r}, which is not free")
        start = np.array([model.parameters[name] for name in names])
        limits = np.array([_limits(name, value, bounds.get(name)) for name, value in zip(names, start, strict=True)])
        low, high = np.sort(np.log(limits / start[:, None]), axis=1).T
        return cls(model, names, start, low, high, limits)

    def values(self, x: Array) -> dict[str, float]:
        values = self.start * np.exp(x)
        inside = np.clip(values, *self.limits.T)  # rounding must not overstep a bound, though a difference quotient may
        return dict(
            zip(self.names, np.where(np.isclose(inside, values, 1e-12, 0), inside, values).tolist(), strict=True)
        )

    def model_at(self, x: Array) -> Model:
        return self.model.at(self.values(x))


def _limits(name: str, value: float, given: tuple[float | None, float | None] | None) -> tuple[float, float]:
    """Both have the sign of the value, which a fit keeps."""
    try:
        low, high = (None if end is None else float(end) for end in given or (None, None))
    except (TypeError, ValueError):
        raise InputError(f"the bounds of {name} must be a pair (low, high), not {given!r}") from None
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    if not low < high:
        raise InputError(f"the lower bound of {name} must be below its upper bound, and they are {given!r}")
    least, most = sorted(np.sign(value) * np.array([low, high]))
    if most <= 0:
        raise InputError(f"{name} is {value:g}, and a fit keeps its sign, so it cannot get within {given!r}")
    size = np.clip(abs(value), least, most)
    ends = np.array([least if least > 0 else size / FURTHEST, most if most < np.inf else size * FURTHEST])
    first, last = np.sort(np.sign(value) * ends).tolist()
    return first, last


@dataclass(frozen=True, eq=False)
class Iterate:
    """The network at one x. Escapes that no goal needs may be missing, and then stand as failed."""

    x: Array
    solved: Solved
    states: Sequence[int]  # the id of each goal's state


@dataclass(frozen=True, eq=False)
class Follower:
    """Natural-parameter continuation of the states, with each old escape as the guess for the new one."""

    free: Free
    method: Method
    leaving: Collection[int] | None  # the goals that need the escapes out of their states. None if all are needed.

    def moved(self, stage: Iterate, x: Array) -> Iterate | None:
        """None if a goal's state is lost on the way, at a fold or by turning unstable."""
        try:
            model = self.free.model_at(x)
            # The search from the old roots is quickest, and the final network is solved with the user's solver.
            found = portrait(model, "search", self.method.seed, stage.solved.portrait)
            ids = self._continued(stage, x, model, found)
        except InputError:  # the model cannot take these values
            return None
        if len(stage.solved.attractors) == len(found.attractors) == 1:  # it has no rival to be mistaken for
            ids[int(stage.solved.attractors[0])] = int(found.attractors[0])
        if not all(found.attracts(ids.get(state)) for state in stage.states):
            return None
        states = [ids[state] for state in stage.states]
        guesses = {(ids.get(p.stable), ids.get(p.saddle)): escape for p, escape in stage.solved.every_escape}
        return Iterate(x, self._solved(model, found, wanted_escapes(model, found), states, guesses), states)

    def perturbed(self, stage: Iterate, x: Array) -> Solved | None:
        """For so small a step that every state and pair keeps its id, unless one is lost."""
        old = stage.solved.portrait
        try:
            model = self.free.model_at(x)
        except InputError:
            return None
        system = live_system(model)
        q = polish_all(Balance(system), stage.solved.coordinates[: len(old.fixed_points)])
        cycles = [cycle_near(model, cycle) for cycle in old.cycles.orbits]
        if not np.isfinite(q).all() or None in cycles:
            return None
        points = [replace(point, id=id) for id, point in enumerate(classify(system, q) if len(q) else [])]
        orbits = [replace(cycle, id=len(q) + k) for k, cycle in enumerate(cycles) if cycle]
        found = Portrait(replace(old.fixed_points, points=tuple(points)), replace(old.cycles, orbits=tuple(orbits)))
        guesses = {(pair.stable, pair.saddle): escape for pair, escape in stage.solved.every_escape}
        return self._solved(model, found, [pair for pair, _ in stage.solved.every_escape], stage.states, guesses)

    def afresh(self, stage: Iterate) -> Iterate | None:
        """The whole network at the same x, solved as if nothing were known of it."""
        solved = self.method.solve(stage.solved.model)
        ids = self._continued(stage, stage.x, solved.model, solved.portrait)
        if not all(solved.portrait.attracts(ids.get(state)) for state in stage.states):
            return None
        return Iterate(stage.x, solved, [ids[state] for state in stage.states])

    def _continued(self, stage: Iterate, x: Array, model: Model, found: Portrait) -> dict[int, int]:
        here = Station(self.free.values(stage.x), stage.solved.portrait, model.species)
        return link(here, Station(self.free.values(x), found, model.species), self.free.model.at)

    def _solved(
        self,
        model: Model,
        found: Portrait,
        pairs: Sequence[Pair],
        states: Sequence[int],
        guesses: Mapping[tuple, Escape],
    ) -> Solved:
        def solve(pair: Pair) -> Escape:
            if self.leaving is not None and pair.stable not in [states[k] for k in self.leaving]:
                return Escape.without_path(Status.FAILED, len(model.species), NOT_NEEDED())
            return solve_pair(model, found, pair, self.method.escape, guesses.get(pair[:2]))

        return with_shortcuts(Solved.of(model, found, [(pair, solve(pair)) for pair in pairs]), self.method.escape)
