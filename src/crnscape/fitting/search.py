"""Least squares in the logarithms, around folds if need be, and then the least change that does as well."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares, lsq_linear

from crnscape.arrays import Array
from crnscape.fitting.readings import Readings
from crnscape.progress import Counter

MET = 1e-5  # relative: a goal without an error counts as met within this
_AIM = 1e-10  # and the search goes on to this
_EXACT = 3e-3  # beside measurements, such a goal weighs as if it had this share of their least relative error
_MOST_TRIALS = 300  # in one descent
_AT_A_FOLD = 1e-4  # a step in x as short as this that still loses a state ends a descent
_GUARDS = (0.3, 0.03, 0.003)  # the weights of keeping away from folds, against the misfit at the start
_SLIDES, _SETTLED = 12, 2e-3  # the least change is found when a slide would change x by this share
_ORIGIN = 0.3  # SciPy's first step is as long as its starting vector, so each variable starts at this


class _Stop(Exception):
    """Ends SciPy's loop early."""


@dataclass(eq=False)
class Search:
    """`best` is the stage that has been accepted last. Each trial is followed from there."""

    best: Readings
    count: Counter
    met_a_fold: bool = False  # whether the last descent lost a state, close to where it ended
    ran_out: bool = False  # whether it ended for lack of trials

    @cached_property
    def errors(self) -> Array:
        """(goals,): what each misfit is divided by."""
        given = np.array([goal.log_error for goal in self.best.goals])
        return np.where(np.isnan(given), 1.0 if np.isnan(given).all() else _EXACT * np.nanmin(given), given)

    def misfits(self, readings: Readings | None = None) -> Array:
        readings = readings or self.best
        return readings.values - [goal.log_wanted for goal in readings.goals]

    def is_within(self, tolerance: float, noise: float = 1.0) -> bool:
        return bool((np.abs(self.misfits()) <= tolerance + noise * self.best.noise).all())

    def run(self) -> None:
        first = self.best
        self._descend()
        if self.met_a_fold and len(first.stage.x) > 1 and not self.is_within(MET):
            self._go_around(first)
        self._least_change()

    def _cost(self, readings: Readings) -> float:
        return float(np.linalg.norm(self.misfits(readings) / self.errors))

    def _trial(self, x: Array) -> Readings | None:
        self.count()
        stage = self.best.follower.moved(self.best.stage, x)
        readings = stage and replace(self.best, stage=stage)
        return readings if readings and np.isfinite(readings.values).all() else None

    def _descend(self, guard: float = 0.0, outset: float = 0.0) -> None:
        """With `guard`, a nearness to a fold above `outset` counts as a misfit of that weight."""
        free, origin = self.best.follower.free, self.best.stage.x - _ORIGIN
        tried, lost, size = self.best, [], len(origin)

        def pull(readings: Readings) -> tuple[float, Array]:
            nearness, slope = readings.nearness_to_a_fold if guard else (0.0, np.zeros(size))
            return guard * max(nearness - outset, 0.0), guard * slope * (nearness > outset)

        def residuals(z: Array) -> Array:
            nonlocal tried
            step = np.abs(origin + z - self.best.stage.x).max()
            found = self._trial(origin + z) if step > 1e-14 else self.best
            if found is None:
                lost.append(origin + z)
                if step < _AT_A_FOLD:
                    raise _Stop
                return np.full(len(self.errors) + 1 + size, np.nan)  # SciPy then tries a shorter step
            tried = found
            return np.r_[self.misfits(found) / self.errors, pull(found)[0], np.zeros(size)]

        def jacobian(z: Array) -> Array:
            self.best = tried  # SciPy asks for it where it has just accepted a step
            if self.is_within(_AIM, noise=0.01):
                raise _Stop
            rows = determined(self.best) / self.errors[:, None]
            # Where directions are left open SciPy would always go as far as it trusts. Damped, it takes the least step.
            damping = 1e-6 * min(np.linalg.norm(rows, axis=1)[rows.any(axis=1)], default=1.0)
            return np.vstack([rows, pull(self.best)[1], damping * np.eye(size)])

        self.ran_out = False
        with suppress(_Stop), np.errstate(all="ignore"):
            limits, precision = (free.low - origin, free.high - origin), 1e-5 if guard else 1e-8
            start = np.clip(np.full(size, _ORIGIN), *limits)
            result = least_squares(
                residuals, start, jacobian, limits, ftol=precision, xtol=1e-8, gtol=1e-15, max_nfev=_MOST_TRIALS
            )
            self.ran_out = result.status == 0
        self.met_a_fold = any(np.abs(x - self.best.stage.x).max() < 100 * _AT_A_FOLD for x in lost)

    def _go_around(self, first: Readings) -> None:
        """A descent that runs into a fold stays there, though the goals may be met further along. So start again."""
        direct = replace(self)
        watchful = replace(first.follower, leaving=None)
        stage = watchful.moved(first.stage, first.stage.x)
        self.best = replace(first, follower=watchful, stage=stage or first.stage)
        outset = self.best.nearness_to_a_fold[0]
        for weight in _GUARDS:
            self._descend(weight * self._cost(first), outset)
        self.best = replace(self.best, follower=first.follower)
        self._descend()
        if self._cost(direct.best) < self._cost(self.best):
            self.best, self.met_a_fold, self.ran_out = direct.best, direct.met_a_fold, direct.ran_out

    def _least_change(self) -> None:
        """Slides towards the starting values along the directions that the goals leave open."""
        before, aim, share = replace(self), self.best.values, 1.0
        if self.met_a_fold or self.ran_out or not self.best.stage.x.any() or not open_directions(self.best).size:
            return
        for _ in range(_SLIDES):
            x = self.best.stage.x
            back, slide = self._linear_way(aim)
            if np.linalg.norm(slide) < _SETTLED * np.linalg.norm(x):
                break
            found = self._trial(x + back + share * slide)
            # How far from the start it would be, once it is brought back onto the goals.
            distance = found and np.linalg.norm(found.stage.x + _least_step(self.best, aim - found.values))
            if found and distance and distance < np.linalg.norm(x + back):
                self.best = found
            else:
                share /= 2
        if self.best is not before.best:
            self._descend()
        is_worse = not self.is_within(MET) and self._cost(self.best) > (1 + 1e-4) * self._cost(before.best)
        if is_worse or np.linalg.norm(self.best.stage.x) > np.linalg.norm(before.best.stage.x):
            self.best, self.met_a_fold, self.ran_out = before.best, before.met_a_fold, before.ran_out

    def _linear_way(self, aim: Array) -> tuple[Array, Array]:
        """To first order: the step back onto `aim`, and the slide from there to the least x, both within bounds."""
        x, free = self.best.stage.x, self.best.follower.free
        back = np.clip(x + _least_step(self.best, aim - self.best.values), free.low, free.high) - x
        held = 1e4 * null_space(open_directions(self.best)).T  # heavy rows, which allow no step in these directions
        matrix, right = np.vstack([held, np.eye(len(x))]), np.r_[held @ (x + back), np.zeros(len(x))]
        return back, lsq_linear(matrix, right, (free.low, free.high), "bvls").x - x - back


def determined(readings: Readings) -> Array:
    """The Jacobian, without what its rounding and its finite differences leave in the directions that are open."""
    spare = open_directions(readings)
    return readings.jacobian - readings.jacobian @ spare.T @ spare


def open_directions(readings: Readings) -> Array:
    """(directions, parameters): orthonormal changes of x that move no goal. The goals' weights play no part."""
    lengths = np.linalg.norm(readings.jacobian, axis=1)
    # A goal that no parameter moves has a row of rounding errors, which must not be scaled up.
    rows = readings.jacobian / np.maximum(lengths, 1e-2)[:, None]
    least = 3e-4 if any(goal.volume for goal in readings.goals) else 1e-5
    _, sizes, directions = np.linalg.svd(rows)
    return directions[(sizes > least).sum() :]


def _least_step(readings: Readings, change: Array) -> Array:
    rows = determined(readings)
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-2)
    return np.linalg.lstsq(rows / lengths[:, None], change / lengths, rcond=1e-9)[0]
