"""The search for an escape: a multistart of Newton's method under one bound on the work, for points and cycles alike.

1. Trial. Each first guess is refined with a share of the work, until the least minimum is beyond doubt.
2. Search. Guesses of other routes than those found are each refined with a far smaller share.
3. Finish. If the least has not met the tolerance, it gets the rest of the work.
4. Verdict. Every distinct minimum is judged. The least is the escape, and the others are its `rivals`.

The scheduler knows nothing of how guesses are made, and the verdict nothing of the scheduler.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from math import inf, nan
from typing import NamedTuple

import numpy as np

from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.escapes.candidate import Candidate
from crnscape.escapes.guess import FirstGuess
from crnscape.escapes.meshing import divide
from crnscape.escapes.newton import Budget
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem, Unreachable
from crnscape.escapes.refinement import Refined, better, refine, resumed
from crnscape.escapes.result import Attempt, Escape, Status
from crnscape.escapes.rivals import Climb, is_lower, is_same_minimum, merged
from crnscape.escapes.verdict import PrefactorFormula, judged

BREAKDOWN = Code("breakdown", Kind.FAILURE, "the linear algebra broke down: {error}")
TOO_MANY_TURNS = Code(
    "too_many_turns",
    Kind.FAILURE,
    "the path winds round more often than max_elements allows, as it does next to a bifurcation of a cycle",
)
OUT_OF_WORK = Code("out_of_work", Kind.ADVICE, "raise `max_newton_steps`, as a solve reached that bound on its work")

# The bound on one list of guesses, in the kernel's operations for each of `max_newton_steps`. A core does 2e9 a second.
WORK_PER_STEP = 3e7
ALL_LISTS = 1.25  # the bound on a whole escape, over that on one list
ALL_TRIALS = 0.3  # the share of the bound after which no further trial is begun
# A minimum that is this many times cheaper than its guess, or took this many Newton steps, was found far from it.
# Which minimum that was is then a matter of luck, so it is in doubt until another guess confirms it.
FAR_RATIO, FAR_STEPS = 1.5, 30
WARM_STEPS = 2 * FAR_STEPS  # a warm start that needs more was not near
AGREED = 1e-3  # two trials confirm each other if they agree within their errors, and those are below this share
# Once a minimum is known, a guess that is to confirm it gets this many times the work so far, within these shares of
# the bound. One of another route gets the larger share.
CHALLENGE_RATIO, CHALLENGE_SHARES = 2.0, (1e-3, 1e-2)
NEARLY = 1e-5  # a path with no more relative error than this gets the bound once more, if its finish used that up
LOOSEST = 1e-6  # the mesh of a looser solve is too coarse to draw, or to test the second variation on

# Guesses that differ from the paths that are known. It is given a list of those, which grows between its guesses.
Search = Callable[[Sequence[Refined]], Iterable[FirstGuess]]


class TooManyTurns(Exception):
    """A first guess would need more elements than are allowed."""


class Policy(NamedTuple):
    """How the work is shared out."""

    trial_share: float = 1 / 12  # of the bound, for each trial
    trial_tolerance: float = 0.0  # if that is looser than the final one
    trial_growth: float = inf  # the factor by which a trial's mesh may grow
    accepted: float = 0.0  # the relative error that counts as converged, if it is looser and the user sets none
    sharper: tuple[float, ...] = 1e-2, 1e-4  # factors on the tolerance, for a check or prefactor that needs more
    pieces: tuple[int, ...] = (2,)  # into which each element is cut after that


BETWEEN_POINTS = Policy()
# Paths of many turns are costly, so they are compared roughly. Where all phases cost almost the same, a mesh would be
# divided for ever to show a minimum.
WITH_CYCLES = Policy(trial_share=0.5, trial_tolerance=1e-4, trial_growth=5, accepted=1e-6, sharper=(), pieces=(2, 4))
MOST_ENTRIES = 4e6  # of the Hessians along a path whose elements are cut more than in half. It bounds the memory.


@dataclass(frozen=True, eq=False)
class Reached:
    """Where Newton's method got to from a guess."""

    guess: FirstGuess
    path: Refined
    is_minimum: bool  # whether it met the tolerance that it was solved to
    is_cut_short: bool = False  # whether it was given all the work or the steps there were, and needed more

    @cached_property
    def climb(self) -> Climb:
        return Climb.of(self.path)


class Scheduler:
    """For one escape. It holds the budget and the log over all the lists of guesses that it is given."""

    def __init__(
        self, options: EscapeOptions, policy: Policy = BETWEEN_POINTS, prefactor: PrefactorFormula | None = None
    ) -> None:
        self.options, self.policy, self.prefactor = options, policy, prefactor
        self.accepted = options.tolerance or max(options.target, policy.accepted)
        self.bound = WORK_PER_STEP * options.max_newton_steps
        self.budget = Budget(ALL_LISTS * self.bound)
        self.attempts: list[Attempt] = []
        self.label = ""  # of the problem in hand, for the log
        self._failure: Diagnostic | None = None
        self._verdicts: dict[Reached, Escape | None] = {}

    def result(self, escapes: Iterable[Escape | None], species: int, no_path: Diagnostic) -> Escape:
        """The first of the lazy `escapes` that there is, with the log. A numerical failure becomes a status."""
        escape = None
        try:
            with np.errstate(all="ignore"):
                escape = next(filter(None, escapes), None)
        except Unreachable as reason:
            escape = Escape.without_path(Status.INFINITE, species, str(reason))
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            self._failure = BREAKDOWN(error=str(error))
        escape = escape or Escape.without_path(Status.FAILED, species, self._failure or no_path)
        return replace(escape, attempts=tuple(self.attempts))

    def solve(self, guesses: Iterable[FirstGuess], search: Search | None = None) -> Escape | None:
        """The least minimum that leads to the end, with its rivals. None if there is none."""
        minima = self.minimise(guesses, search=search)
        verdicts = (self._verdict(one, one is minima[0] or not self.policy.trial_tolerance) for one in minima)
        escapes = list(filter(None, verdicts))
        return merged(minima[0].guess.problem.system.model, escapes) if escapes else None

    def minimise(
        self, guesses: Iterable[FirstGuess], tolerance: float | None = None, search: Search | None = None
    ) -> list[Reached]:
        """The best path, and then each other distinct minimum, the least first."""
        enough = tolerance or self.options.tolerance or min(self.options.target, LOOSEST)
        tolerance, budget = min(enough, LOOSEST), self.budget.part(self.bound)
        if not (found := self._trials(guesses, tolerance, budget)):
            return []
        if search:
            self._search(search, found, tolerance, budget)
        best = _best(found, max(tolerance, self.policy.trial_tolerance))
        if not best.path.meets(enough):
            best = self._finished(best, found, tolerance, budget)
        minima = [best]
        for one in sorted(found, key=lambda one: one.path.action):
            if one.is_minimum and not any(self._is_same(kept, one) for kept in minima):
                minima.append(one)
        return minima

    def judge(self, name: str, problem: Problem, found: Candidate | None) -> Escape | None:
        """The verdict on a path from any source, which the log knows by this name."""
        if found is None:
            return None
        escape = judged(problem, replace(found, record=found.record | {"guess": name}), self.accepted, self.prefactor)
        outcome = str(escape.status) if escape else "misses the end"
        self.attempts.append(Attempt(name, self.label, "verdict", 0.0, found.action, found.error, outcome))
        return escape

    def _is_same(self, one: Reached, other: Reached) -> bool:
        if one.guess is other.guess:
            return True
        if blur := self.policy.trial_tolerance * other.path.action:  # rough paths round a cycle differ in phase alone
            return _agree(one.path, other.path, blur)
        return is_same_minimum(one.guess.problem.system.model, one.climb, other.climb)

    def _trials(self, guesses: Iterable[FirstGuess], tolerance: float, budget: Budget) -> list[Reached]:
        found: list[Reached] = []
        last_start = budget.work - ALL_TRIALS * self.bound
        for guess in self._until_failure(guesses):
            if guess.is_decisive and found and _best(found, tolerance).is_minimum:
                new = self._challenge(guess, found, tolerance, budget, CHALLENGE_RATIO * (self.bound - budget.work))
            else:
                new = self._trial(guess, tolerance, budget)
            if new and guess.is_warm:
                status = escape.status if (escape := self._verdict(new)) else None
                if status is Status.CONVERGED:
                    return [*found, new]
                # A path that rests at a fixed point on its way stays there, even where cutting the corner is cheaper.
                if status is Status.INDIRECT:
                    found.append(new)
            elif new:
                is_far = new.path.steps > FAR_STEPS or guess.estimate > FAR_RATIO * new.path.action
                is_confirmed = bool(found) and _confirm(new.path, _best(found, tolerance).path)
                found.append(new)
                if guess.is_decisive and (is_confirmed or not is_far and _best(found, tolerance).is_minimum):
                    break
            if budget.work <= max(last_start, 0) and not guess.is_warm:
                break
        return found

    def _search(self, search: Search, found: list[Reached], tolerance: float, budget: Budget) -> None:
        """Adds to `found`."""
        known = [_best(found, tolerance).path, *(one.path for one in found if one.is_minimum)]
        for guess in self._until_failure(search(known)):
            if new := self._challenge(guess, found, tolerance, budget, inf):
                known.append(new.path)
                found.append(new)

    def _challenge(
        self, guess: FirstGuess, found: list[Reached], tolerance: float, budget: Budget, work: float
    ) -> Reached | None:
        """A trial with little `work`, unless that takes it below all that was `found`."""
        work = np.clip(work, *np.multiply(CHALLENGE_SHARES, self.bound))
        least, new = min(one.path.action for one in found), self._trial(guess, tolerance, budget.part(work))
        if new and not new.is_minimum and new.path.action < (1 - AGREED) * least:
            run = partial(resumed, new.path, self.options, tolerance, budget.part(self.policy.trial_share * self.bound))
            return self._logged(guess, "trial", tolerance, run)
        return new

    def _trial(self, guess: FirstGuess, tolerance: float, budget: Budget) -> Reached | None:
        options, tolerance = self.options, max(tolerance, self.policy.trial_tolerance)
        if (elements := self.policy.trial_growth * guess.mesh.elements) < options.max_elements:
            options = replace(options, max_elements=int(elements))
        if guess.is_warm:
            options = replace(options, max_newton_steps=min(options.max_newton_steps, WARM_STEPS))
        near, share = guess.estimate if guess.is_warm else None, budget.part(self.policy.trial_share * self.bound)
        run = partial(refine, guess.problem, guess.mesh, options, tolerance, share, near)
        return self._logged(guess, "trial", tolerance, run)

    def _finished(self, best: Reached, found: list[Reached], tolerance: float, budget: Budget) -> Reached:
        """The best trial, refined fully. If that stalls early, so are those that may be as low. Adds to `found`."""
        ceiling = best.path.action + best.path.error
        equals = [one for one in found if one is not best and one.path.action - one.path.error <= ceiling]
        for start in [best, *sorted(equals, key=lambda one: one.path.action)]:
            run: Callable[[], Refined | None] = partial(resumed, start.path, self.options, tolerance, budget)
            if self.policy.trial_tolerance > tolerance:  # a rough trial gives only its mesh, and not its pace
                mesh = divide(start.path.mesh)
                run = partial(refine, start.guess.problem, mesh, self.options, tolerance, budget)
            if finished := self._logged(start.guess, "finish", tolerance, run):
                found.append(finished)
                best = _best([best, finished], tolerance)
            if best.path.meets(max(tolerance, self.policy.accepted)):
                return best
            if budget.work < self.bound / 2:
                break
        if budget.work <= 0 and best.path.error < NEARLY * best.path.action:
            budget = Budget(self.bound, budget)
            run = partial(resumed, best.path, self.options, tolerance, budget)
            best = _best([best, self._logged(best.guess, "finish", tolerance, run) or best], tolerance)
            if best.path.meets(max(tolerance, self.policy.accepted)):
                return best
        path = best.path
        is_cut_short = budget.work <= 0 or path.steps >= self.options.max_newton_steps
        return replace(best, path=path.unfinished(), is_cut_short=is_cut_short)

    def _verdict(self, reached: Reached, may_sharpen: bool = True) -> Escape | None:
        """Given once. Unless it `may_sharpen`, it gets no finer mesh than its own, not even for its prefactor."""
        if reached not in self._verdicts:
            guess, path = reached.guess, reached.path
            found = path.candidate(partial(sharper, path, self.options, self.policy) if may_sharpen else tuple)
            found.record.update(guess.record)
            escape = self.judge(guess.name, guess.problem, found)
            if escape and escape.status is Status.UNCONVERGED:
                if reached.is_cut_short:
                    escape = escape.noting(OUT_OF_WORK())
                elif may_sharpen and path.error <= self.accepted * path.action:
                    # A path can be as good as its action needs, and still too rough for Hamilton's equations.
                    finer = next(iter(found.sharper()))
                    second = self.judge(guess.name, guess.problem, replace(finer, record=found.record | finer.record))
                    escape = second if second and second.status is not Status.UNCONVERGED else escape
            self._verdicts[reached] = escape
        return self._verdicts[reached]

    def _logged(
        self, guess: FirstGuess, stage: str, tolerance: float, run: Callable[[], Refined | None]
    ) -> Reached | None:
        before = self.budget.work
        try:
            path = run()
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            path, self._failure = None, BREAKDOWN(error=str(error))
        reached = Reached(guess, path, path.meets(tolerance)) if path else None
        numbers = (path.action, path.error) if path else (nan, nan)
        outcome = "no path" if not reached else "minimum" if reached.is_minimum else "unfinished"
        self.attempts.append(Attempt(guess.name, self.label, stage, before - self.budget.work, *numbers, outcome))
        return reached

    def _until_failure(self, guesses: Iterable[FirstGuess]) -> Iterator[FirstGuess]:
        """A guess that cannot be made ends the list, and what was found before it stands."""
        try:
            yield from guesses
        except TooManyTurns:
            self._failure = TOO_MANY_TURNS()
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            self._failure = BREAKDOWN(error=str(error))


def sharper(path: Refined, options: EscapeOptions, policy: Policy = BETWEEN_POINTS) -> Iterator[Candidate]:
    """The same path on ever finer meshes. They have a bound on the work of their own."""
    work, tolerance = policy.trial_share * WORK_PER_STEP * options.max_newton_steps, min(options.target, 1e-8)
    budget = Budget(work)
    for factor in policy.sharper:
        path = resumed(path, options, factor * tolerance, budget)
        yield path.candidate()
    # The Hessians of a prefactor also move where the path rests, and there the action asks for no finer mesh.
    tolerance = max(tolerance, path.error / path.action)
    for pieces in policy.pieces:
        if pieces == 2 or pieces * len(path.mesh.z) * path.mesh.d <= MOST_ENTRIES:
            yield resumed(path, options, tolerance, Budget(work), pieces).candidate()


def _best(found: Sequence[Reached], tolerance: float) -> Reached:
    """Another route that is clearly lower is the better, even where it is too unfinished to state a small error."""

    def of_two(one: Reached, new: Reached) -> Reached:
        if one.guess is not new.guess and (is_lower(one.climb, new.climb) or is_lower(new.climb, one.climb)):
            return min(one, new, key=lambda reached: reached.path.action)
        return one if better(new.path, one.path, tolerance) is one.path else new

    return reduce(of_two, found)


def _agree(one: Refined, other: Refined, blur: float = 0.0) -> bool:
    return abs(one.action - other.action) <= one.error + other.error + blur


def _confirm(one: Refined, other: Refined) -> bool:
    return _agree(one, other) and one.error + other.error < AGREED * other.action
