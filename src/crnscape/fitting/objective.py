"""The value of each goal at one iterate of a fit, and its derivatives by x.

Actions and positions have exact derivatives. A prefactor has none, and takes two warm solves for each parameter.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from crnscape.arrays import Array, Mask
from crnscape.dynamics.classify import jacobian
from crnscape.dynamics.faces import live_system
from crnscape.escapes.result import Status
from crnscape.fitting.follow import Follower, Iterate
from crnscape.fitting.targets import BARRIER, LIFETIME, OCCUPANCY, POSITION, Goal
from crnscape.network.columns import Flags
from crnscape.network.rates import MarkovChain, checked_volumes, log_prefactor
from crnscape.network.routes import Link, Routes
from crnscape.network.sensitivities import position_by_parameter, sensitivities
from crnscape.network.solve import Method
from crnscape.network.solved import Solved
from crnscape.stochastic.check.job import plan_check, solve_check

STEP = 1e-3  # of x, and of the logarithm of a rate, in a finite difference
_SLOPE_RANGE = 0.03  # a prefactor's slope is a small part of a rate's, and serves for any x within this distance
# The asymptotic rate is off by about this over V·action, as on 1-Schlögl. Without a prefactor, by a factor of e or so.
_NEXT_ORDER, _NO_PREFACTOR = 0.5, 1.0
_PREFACTOR_NOISE = 2e-5  # relative: a prefactor differs by up to this between two meshes of one path
_CYCLE_STEP, _CYCLE_NOISE = 0.03, 5e-3  # the same two where an escape begins or ends on a cycle


@dataclass(frozen=True, eq=False)
class _Unguarded(MarkovChain):
    """The formulas even where V·action is too small for them, since a fit may start there or pass through."""

    faster: Link | None = None  # its rate is raised by one STEP

    def log_rate(self, link: Link) -> float:
        return super().log_rate(link) + STEP * (self.faster is not None and link[:3] == self.faster[:3])

    @cached_property
    def timeless(self) -> Mask:
        return np.zeros(len(self.routes.ids), dtype=bool)

    @cached_property
    def caveats(self) -> Flags:
        return {}


@dataclass(frozen=True, eq=False)
class Evaluation:
    follower: Follower
    goals: Sequence[Goal]
    stage: Iterate
    # The prefactors' slopes at earlier iterates. `replace` hands the same list on to later evaluations.
    earlier_slopes: list[tuple[Iterate, Array]] = field(default_factory=list)
    # From the last check: the best estimate at each volume, and by how much each goal's exceeded the formula.
    best: Mapping[float, MarkovChain] = field(default_factory=dict)
    corrections: Array | float = 0.0

    @cached_property
    def routes(self) -> Routes:
        return Routes.of(self.stage.solved)

    @cached_property
    def values(self) -> Array:
        """(goals,): in the logarithm. Not finite where a goal has no value here."""
        return self._by_formula + self.corrections

    @cached_property
    def _by_formula(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.array([self._value(k) for k in range(len(self.goals))])

    def checked(self, method: Method) -> "Evaluation":
        """With the times and occupancies that the check gives here."""
        volumes, solved = [goal.volume for goal in self.goals if goal.volume], self.stage.solved
        best, corrections = {}, np.zeros(len(self.goals))
        for piece in plan_check(solved, checked_volumes(volumes), method.escape, method.seed):
            found = solve_check(solved.model, piece)
            routes = Routes.of(improved := found.network(solved))
            best = {v: MarkovChain(routes.at(v), v, checked=own) for v, own in found.rates(improved, volumes).items()}
        for k, goal in enumerate(self.goals):
            if goal.volume and (markov := best.get(goal.volume)):
                value = self._at_a_volume(k, _Unguarded(markov.routes, markov.volume, checked=markov.checked))
                corrections[k] = value - self._by_formula[k]
        return replace(self, best=best, corrections=np.nan_to_num(corrections, posinf=0.0, neginf=0.0))

    @cached_property
    def jacobian(self) -> Array:
        """(goals, parameters)."""
        solved, rows = self.stage.solved, np.zeros((len(self.goals), len(self.stage.x)))
        for k, goal in enumerate(self.goals):
            if goal.species:
                q, index = solved.coordinates[self.stage.states[k]], solved.model.species.index(goal.species)
                rows[k] = self._by_x(position_by_parameter(solved.model, q)[index]) / q[index]
            for link, weight in self._weights[k]:
                rows[k] += weight * self._action_slope(link) * self._per_action(goal, link)
                if goal.volume:
                    rows[k] += weight * self._prefactor_slope(link)
        return rows

    @cached_property
    def noise(self) -> Array:
        """(goals,): how far the errors of converged actions, and of their prefactors, may move each value."""
        least = _CYCLE_NOISE if self._has_cycles else _PREFACTOR_NOISE

        def off(goal: Goal, link: Link) -> float:
            error = link.escape.action_error if link.escape.status is not Status.UNCONVERGED else 0.0
            return abs(self._per_action(goal, link)) * error + (least if goal.volume else 0.0)

        return self._summed(off)

    @property
    def bias(self) -> Array:
        """(goals,): how far the best estimate may be off, or without one the asymptotic formula."""

        def off(goal: Goal, link: Link) -> float:
            if (markov := self.best.get(goal.volume or 0.0)) and markov.is_checked[link.source, link.target]:
                return float(markov.rate_errors[link.source, link.target])
            next_order = min(_NEXT_ORDER / (goal.volume * link.escape.action), 1.0) if goal.volume else 0.0
            return _NO_PREFACTOR if goal.volume and not link.escape.has_prefactor else next_order

        return self._summed(off)

    @property
    def is_verified(self) -> bool:
        """Whether every escape that a goal rests on has converged."""
        leaving = self.follower.leaving
        needed = [link for link in self.routes.links if leaving is None or link.source in map(self.index, leaving)]
        return all(link.escape.status in (Status.CONVERGED, Status.INDIRECT) for link in needed)

    @property
    def nearness_to_a_fold(self) -> tuple[float, Array]:
        """ln Σ 1/action over the escapes, and its gradient. It grows without bound as any state is about to vanish.

        A position needs no rival and may have none, so there the state's own slowness takes the place of that.
        """
        if all(goal.kind == POSITION for goal in self.goals):
            here, steps = self._slowness(np.zeros(len(self.stage.x))), 1e-7 * np.eye(len(self.stage.x))
            return here, (np.array(list(map(self._slowness, steps))) - here) / 1e-7
        links = [link for link in self.routes.links if link.escape.action > 0]
        if not links:
            return 0.0, np.zeros(len(self.stage.x))
        inverse = np.array([1 / link.escape.action for link in links])
        return float(np.log(inverse.sum())), -(inverse**2 / inverse.sum()) @ list(map(self._action_slope, links))

    def _slowness(self, step: Array) -> float:
        """ln(turnover / slowest relaxation rate), summed over the goals' states, after a tiny step in x."""
        solved, model, total = self.stage.solved, self.follower.free.model_at(self.stage.x + step), 0.0
        for q in solved.coordinates[list(set(self.stage.states))]:
            moved = q + [self._by_x(row) @ step for row in position_by_parameter(solved.model, q)]
            turnover = (model.rates(moved) @ np.abs(model.changes))[q > 0] / moved[q > 0]
            slowest = np.abs(np.linalg.eigvals(jacobian(live_system(model), moved)).real).min()
            total += np.log(turnover.min() / slowest)
        return 3 * total  # next to a fold the action goes as the cube of that rate

    def index(self, k: int) -> int:
        """Of a goal's state, among the attractors."""
        return self.routes.ids.tolist().index(self.stage.states[k])

    @property
    def _has_cycles(self) -> bool:
        solved = self.stage.solved
        return any(solved.portrait.is_cycle(id) for pair, _ in solved.every_escape for id in pair[:2])

    def _ways_out(self, k: int) -> list[Link]:
        return [link for link in self.routes.links if link.source == self.index(k) and link.escape.action > 0]

    def _value(self, k: int, faster: Link | None = None) -> float:
        goal, solved = self.goals[k], self.stage.solved
        if goal.species:
            return np.log(solved.coordinates[self.stage.states[k], solved.model.species.index(goal.species)])
        if not goal.volume:
            return np.log(min((link.escape.action for link in self._ways_out(k)), default=np.nan))
        return self._at_a_volume(k, _Unguarded(self.routes.at(goal.volume), goal.volume, faster=faster))

    def _at_a_volume(self, k: int, markov: MarkovChain) -> float:
        index = self.index(k)
        if self.goals[k].kind == LIFETIME:
            return markov.log_lifetimes[index]
        weights = markov.occupancy()[0]
        rivals = self.routes.same_piece[index] & (np.arange(len(weights)) != index)
        return weights[index] - logsumexp(weights[rivals]) if rivals.any() else np.nan

    @cached_property
    def _weights(self) -> list[list[tuple[Link, float]]]:
        """For each goal, the links that it rests on, each with the change of the value per logarithm of its rate."""
        found = []
        for k, goal in enumerate(self.goals):
            links = [] if goal.kind == POSITION else self.routes.links if goal.kind == OCCUPANCY else self._ways_out(k)
            if goal.kind == BARRIER:
                found.append([(min(links, key=lambda link: link.escape.action), 1.0)])
            else:
                weights = [(link, (self._value(k, link) - self._by_formula[k]) / STEP) for link in links]
                found.append([(link, weight) for link, weight in weights if abs(weight) > 1e-9])
        return found

    @staticmethod
    def _per_action(goal: Goal, link: Link) -> float:
        """The change in the logarithm of a rate, or of a barrier, for each unit of action."""
        return -goal.volume if goal.volume else 1 / link.escape.action

    def _summed(self, size: Callable[[Goal, Link], float]) -> Array:
        each = zip(self.goals, self._weights, strict=True)
        return np.array([np.linalg.norm([weight * size(goal, link) for link, weight in some]) for goal, some in each])

    def _by_x(self, by_parameter: Array) -> Array:
        parameters = self.stage.solved.model.parameters
        slopes = dict(zip(parameters, np.nan_to_num(by_parameter), strict=True))
        return np.array([slopes[name] * parameters[name] for name in self.follower.free.names])

    @cached_property
    def _action_slopes(self) -> dict[int, Array]:
        return {}

    def _action_slope(self, link: Link) -> Array:
        if id(link.escape) not in self._action_slopes:
            self._action_slopes[id(link.escape)] = self._by_x(sensitivities(self.stage.solved.model, link.escape)[0])
        return self._action_slopes[id(link.escape)]

    def _prefactor_slope(self, link: Link) -> Array:
        """A rival takes that of the least route between the same ends."""
        pairs = [pair for pair, _ in self.stage.solved.every_escape]
        return self._prefactor_slopes[pairs.index(link.pair)]

    @cached_property
    def _prefactor_slopes(self) -> Array:
        """(escapes, parameters): central differences, or one-sided ones beside a fold."""
        stage = self.stage
        for earlier, slopes in reversed(self.earlier_slopes):
            if np.abs(earlier.x - stage.x).max() < _SLOPE_RANGE and _are_alike(earlier.solved, stage.solved):
                return slopes
        here = _log_prefactors(stage.solved)

        def slope(step: Array) -> Array:
            there = self.follower.perturbed(stage, stage.x + step)
            return ((_log_prefactors(there, like=stage.solved) if there else np.nan) - here) / step.sum()

        steps = (_CYCLE_STEP if self._has_cycles else STEP) * np.eye(len(stage.x))
        sides = np.ma.masked_invalid([(slope(step), slope(-step)) for step in steps])
        self.earlier_slopes.append((stage, slopes := sides.mean(axis=1).filled(0.0).T))
        return slopes


def _are_alike(first: Solved, second: Solved) -> bool:
    """Whether they have the same escapes, and none has changed its action by a fifth, as happens close to a fold."""
    pairs = [[pair for pair, _ in solved.every_escape] for solved in (first, second)]
    before, after = ([escape.action for _, escape in solved.every_escape] for solved in (first, second))
    return pairs[0] == pairs[1] and np.allclose(before, after, rtol=0.2, atol=0, equal_nan=True)


def _log_prefactors(solved: Solved, like: Solved | None = None) -> Array:
    """NaN for an escape with no action, and for one that has a prefactor where the one in `like` has none, or not."""
    found = []
    for (pair, escape), (_, other) in zip(solved.every_escape, (like or solved).every_escape, strict=True):
        is_comparable = np.isfinite(escape.action) and escape.has_prefactor == other.has_prefactor
        with np.errstate(invalid="ignore"):
            found.append(log_prefactor(escape, solved.portrait[pair.stable]) if is_comparable else np.nan)
    return np.array(found)
