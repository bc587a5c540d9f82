"""A whole fit: the search, the fresh solve of its result, and the verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy.stats import chi2

from crnscape.arrays import Array
from crnscape.diagnostics import caveat_text
from crnscape.errors import InputError
from crnscape.fitting.follow import FURTHEST, Follower, Free, Iterate
from crnscape.fitting.objective import Evaluation
from crnscape.fitting.search import MET, FitSearch, open_directions
from crnscape.fitting.targets import BARRIER, LIFETIME, OCCUPANCY, POSITION, Goal
from crnscape.network.columns import Caveats
from crnscape.network.potential import potential
from crnscape.network.rates import TOO_SHALLOW, MarkovChain
from crnscape.network.solve import Method
from crnscape.network.solved import Solved
from crnscape.progress import counting

_ROUNDS = 3  # the search starts again if the fresh solve finds a state or a route that it had not followed
_MOST_CHECKS, _GAIN = 6, 3.0  # and the factor by which each must shrink the last change, once that is within the error
_SAME = 1e-2  # of a goal's error: the fresh solve agrees with the search within this
_CHANCE = 0.01  # measurements count as met unless their scatter is less likely than this


class FitStatus(StrEnum):
    """How a fit ended. Each is equal to its own name in lower case."""

    CONVERGED = "converged"  # the targets are met, within their errors
    UNREACHABLE = "unreachable"  # no nearby values meet them, and the result is the nearest that can be had
    UNCONVERGED = "unconverged"  # the search did not settle, or its result could not be verified


@dataclass(frozen=True, eq=False)
class FitOutcome:
    search: FitSearch  # its best iterate is the fresh solve, unless a doubt says otherwise
    first: Solved
    last: Solved
    is_settled: bool
    slack: Array | float = 0.0  # by which the last check moved each goal's value, as far as its error explains that

    @property
    def residuals(self) -> Array:
        given = np.array([goal.log_error for goal in self.search.best.goals])
        return self.search.misfits() / np.where(np.isnan(given), 1.0, given)

    @property
    def missed(self) -> list[int]:
        """The goals that are not met. With more measurements than freedom, some scatter is to be expected."""
        evaluation, sizes = self.search.best, np.abs(self.residuals)
        measured = np.array([goal.error is not None for goal in evaluation.goals])
        spare = len(sizes) - len(evaluation.stage.x) + len(open_directions(evaluation))
        is_scatter = spare > 0 and (sizes[measured] ** 2).sum() <= chi2.isf(_CHANCE, spare)
        beyond = sizes > 1  # if the scatter is too large, some are
        return np.flatnonzero(
            np.where(measured, beyond & (not is_scatter), sizes > MET + evaluation.noise + self.slack)
        ).tolist()

    @property
    def diagnostics(self) -> list[Caveats]:
        """For each goal, those of its row in the final network's tables."""
        return [_caveats(self.search.best, k) for k in range(len(self.residuals))]

    @property
    def status(self) -> FitStatus:
        if self.missed:
            return FitStatus.UNREACHABLE if self.is_settled and not self.search.ran_out else FitStatus.UNCONVERGED
        return FitStatus.CONVERGED if self.is_settled and not list(self._unverified()) else FitStatus.UNCONVERGED

    def doubts(self) -> Iterator[str]:
        evaluation = self.search.best
        for k in self.missed:
            goal, found = evaluation.goals[k], evaluation.goals[k].from_log(evaluation.values[k])
            shown = f"{found:.6g}" if found > 0 else f"exp({evaluation.values[k]:.6g})"
            verdict = "cannot be had from this start" if self.status is FitStatus.UNREACHABLE else "was not reached"
            yield f"The {goal.name} {verdict}: {goal.wanted:.6g} is wanted, and the nearest is {shown}."
        yield from self._obstacles()
        yield from self._unverified()
        if not self.is_settled:
            yield "Solved afresh, the final model does not agree with what the search had followed."
        if (before := len(self.first.attractors)) != (after := len(self.last.attractors)):
            yield f"The fit changed the number of stable states from {before} to {after}."

    def _obstacles(self) -> Iterator[str]:
        free, x = self.search.best.follower.free, self.search.best.stage.x
        for name, slack, change in zip(free.names, np.minimum(x - free.low, free.high - x), x, strict=True):
            if slack < 1e-4 and np.isclose(abs(change), np.log(FURTHEST), atol=1e-3):
                yield f"{name} has changed by a factor of {FURTHEST:g}, which is as far as it goes without a bound."
            elif slack < 1e-4:
                yield f"{name} is at its bound."
        if self.missed and self.search.met_a_fold:
            yield "Any further, and a state that the targets need vanishes or loses its stability."
        if self.missed and self.search.ran_out:
            yield "The search ran out of steps. Another fit from this model goes on from here."

    def _unverified(self) -> Iterator[str]:
        evaluation = self.search.best
        if not evaluation.is_verified:
            yield "An escape that the targets rest on did not converge."
        for k, goal in enumerate(evaluation.goals):
            if goal.volume and np.isnan(_published(evaluation, k)[0]):
                yield f"The formula was matched for the {goal.name}, but it does not hold there: {TOO_SHALLOW()}."


def solve_fit(free: Free, goals: Sequence[Goal], method: Method, check: bool = True) -> FitOutcome:
    """The search goes by the formula plus a correction from the check, which is renewed until it stays as it is."""
    leaving = [k for k, goal in enumerate(goals) if goal.kind in (BARRIER, LIFETIME)]
    follower = Follower(free, method, None if any(goal.kind == OCCUPANCY for goal in goals) else leaving)
    first, before = method.solve(free.model), np.inf
    with counting("Fit", "networks") as count:
        search = FitSearch(_start(follower, goals, first), count)
        for _ in range(_MOST_CHECKS):
            outcome = _settled(search, first, method)
            if not (check and outcome.is_settled and any(goal.volume for goal in goals)):
                return outcome
            followed, search.best = search.best, search.best.checked(method)
            change = np.abs(search.best.values - followed.values)
            # Whole counts make the exact time a little ragged in the parameters, so it cannot be met to any precision.
            is_stalled = change.max() > before / _GAIN and (change <= MET + search.best.bias).all()
            if change.max() <= MET or is_stalled or search.met_a_fold and _is_further(search, followed):
                return replace(outcome, slack=np.minimum(change, search.best.bias))
            before = change.max()
    return replace(
        outcome, is_settled=bool((change <= search.best.bias).all()), slack=np.minimum(change, search.best.bias)
    )


def _is_further(search: FitSearch, followed: Evaluation) -> bool:
    """Whether the check has only added to misfits that the search could not remove."""
    old, new = search.misfits(followed), search.misfits()
    return bool(((np.abs(old) > MET) & (np.abs(new) >= np.abs(old)) & (old * new > 0)).all())


def _settled(search: FitSearch, first: Solved, method: Method) -> FitOutcome:
    errors = np.nan_to_num([goal.log_error for goal in search.best.goals])
    for _ in range(_ROUNDS):
        search.run()
        followed, stage = search.best, search.best.follower.afresh(search.best.stage)
        fresh = stage and replace(followed, stage=stage)
        if not fresh or not np.isfinite(fresh.values).all():
            return FitOutcome(search, first, method.solve(followed.stage.solved.model), False)
        # Warm and fresh solves differ by their meshes, so a further round gains nothing by aiming below MET.
        search.best, search.aim = fresh, MET
        allowed = 2 * (fresh.noise + followed.noise) + MET / 2
        agrees = (np.abs(fresh.values - followed.values) <= np.maximum(allowed, _SAME * errors)).all()
        if agrees and (search.is_within(MET) or not replace(search, best=followed).is_within(MET)):
            return FitOutcome(search, first, fresh.stage.solved, True)
    return FitOutcome(search, first, search.best.stage.solved, False)


def _start(follower: Follower, goals: Sequence[Goal], solved: Solved) -> Evaluation:
    free = follower.free
    stage: Iterate | None = Iterate(np.zeros(len(free.names)), solved, [goal.state_in(solved) for goal in goals])
    if stage and (inside := np.clip(stage.x, free.low, free.high)).any():
        stage = follower.moved(stage, inside)
    if stage is None:
        raise InputError("a state of the targets is lost on the way into the bounds. Start from values within them")
    evaluation = Evaluation(follower, goals, stage)
    for k, goal in enumerate(goals):
        if goal.kind == POSITION and stage.solved.portrait.is_cycle(stage.states[k]):
            raise InputError(f"the {goal.name} cannot be fitted, as that state is a cycle and has no one position")
        if not np.isfinite(evaluation.values[k]):
            caveat = caveat_text(_caveats(evaluation, k))
            reason = "that species is absent there" if goal.species else caveat or "it has no rival"
            raise InputError(
                f"the {goal.name} has no value at the starting parameters: {reason}. Start from values at which it has "
                "one, which parameter_sweep can find"
            )
    return evaluation


def _published(evaluation: Evaluation, k: int) -> tuple[float, Caveats]:
    """The value of a time or an occupancy in the network's own table, and the caveats there."""
    goal, routes = evaluation.goals[k], evaluation.routes
    assert goal.volume is not None
    markov = evaluation.best.get(goal.volume) or MarkovChain(routes.at(goal.volume), goal.volume)
    values, caveats = (markov.log_lifetimes, markov.lifetimes()[2]) if goal.kind == LIFETIME else markov.occupancy()
    return values[evaluation.index(k)], caveats[evaluation.index(k)]


def _caveats(evaluation: Evaluation, k: int) -> Caveats:
    goal = evaluation.goals[k]
    if goal.volume:
        return _published(evaluation, k)[1]
    return () if goal.species else potential(evaluation.routes)[1][evaluation.index(k)]
