"""AFGD's part in an escape: it improves the best first guess for Newton's method, or it is the minimiser itself."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import inf, nan, sqrt
from typing import Any

import numpy as np

from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.escapes.afgd import Descent, descend, respaced
from crnscape.escapes.candidate import Candidate
from crnscape.escapes.ends import FreePoint
from crnscape.escapes.filters import space_uniform_sampling
from crnscape.escapes.guess import FirstGuess, Relaxation, lifted_curves, point_guesses
from crnscape.escapes.lift import Trajectory, lift_curve
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement import Refined
from crnscape.escapes.scheduler import LOOSEST, Scheduler, Search, sharper
from crnscape.escapes.search import is_elsewhere
from crnscape.escapes.verdict import mirror_images, resolution
from crnscape.escapes.verify import delta_of

UNCHECKED = Code("no_second_order_check", Kind.FAILURE, "the second-order check of it found no minimum")
NOT_LEAST = Code("not_a_minimum", Kind.FAILURE, "it is not a minimum: a path of action {action:.6g} exists")

CHECK_SHARE = 0.01  # the tolerance of the Newton solve that checks a descent, over that of the descent
NUDGE = 0.25  # how far a descent on a plane of symmetry is moved towards the path of that check
STRICTER = 0.1  # the factor on the tolerance of a descent that stopped too early


class Descended:
    """AFGD from the cheapest curve, to the `tolerance`, or with None until it is time for Newton's method."""

    def __init__(
        self,
        problem: Problem,
        options: EscapeOptions,
        relaxations: Sequence[Relaxation],
        tolerance: float | None = None,
    ) -> None:
        self.problem, self.options, self.relaxations = problem, options, relaxations
        self.curves = lifted_curves(problem, options.afgd, relaxations)
        self.descent = self._descend(self.curves[0][1], tolerance) if self.curves else None

    def guesses(self) -> Iterator[FirstGuess]:
        """Those of `point_guesses`, with the result of the descent as the best curve."""
        curves, record = self.curves, {}
        if self.descent:
            curves, record = [(f"AFGD from the {curves[0][0]}", self.descent.path), *curves], _record(self.descent)
        return point_guesses(self.problem, self.options, curves, self.relaxations, record)

    def candidate(self, scheduler: Scheduler, search: Search | None = None) -> Candidate | None:
        """AFGD's own path and action. Newton's method only checks it, and the `scheduler` logs that."""
        if not (descent := self.descent):
            return None
        tolerance = min(CHECK_SHARE * self.options.target, LOOSEST)
        minima = scheduler.minimise(self.guesses(), tolerance, search)
        if not minima:
            return checked(self.problem, descent, None, self.options)
        return checked(self.problem, self._continued(descent, minima[0].path), minima[0].path, self.options)

    def _continued(self, descent: Descent, least: Refined) -> Descent:
        """More steps, where it stopped too high: nudged off a plane of symmetry, on a cheaper route, or stricter."""
        system, path, afgd, target = self.problem.system, descent.path, self.options.afgd, self.options.target
        if abs(path.action - least.action) <= target * least.action / 2:
            return descent
        curves = path.x, least.route.x
        own, other = (mirror_images(system.model, system.amounts(x), resolution(target)) for x in curves)
        if other > own:
            here, there = (space_uniform_sampling(system, x, afgd.points) for x in curves)
            nudged = lift_curve(system, here + NUDGE * (there - here), smooth=afgd.smooth_momenta)
            return descent.then(self._descend(nudged, target)) if nudged.possible else descent
        if is_elsewhere(self.problem, path.x, [least]).any() and least.action < path.action:
            other_route = respaced(system, np.vstack([least.route.x[:-1], self.problem.end]), afgd.points)
            return descent.then(self._descend(other_route, target)) if other_route.possible else descent
        if descent.error < target * path.action:
            return descent.then(self._descend(path, STRICTER * target))
        return descent

    def _descend(self, path: Trajectory, tolerance: float | None) -> Descent:
        wanted = tolerance is not None or self.options.afgd.delta_every
        delta = partial(delta_of, self.problem, samples=1) if wanted else lambda _: nan
        return descend(self.problem.system, path, self.options.afgd, tolerance, delta)


def checked(problem: Problem, descent: Descent, least: Refined | None, options: EscapeOptions) -> Candidate:
    """A descent, with an error that covers the way down to `least`, the minimum that Newton's method reaches from it.

    Neither the history nor the mesh can show that of a descent that has stalled.
    """
    found = from_lift(problem, descent.path, descent.error)
    excess = abs(found.action - least.action) if least else inf
    faults: tuple[Diagnostic, ...] = ()
    if least is None or not least.minimum.positive:
        faults = (UNCHECKED(),)
    elif found.action - least.action > options.target * found.action:
        faults = (NOT_LEAST(action=least.action),)

    def refined() -> Iterator[Candidate]:
        if least is not None:
            yield least.candidate()
            yield from sharper(least, options)

    return replace(
        found, error=max(descent.error, excess + least.error) if least else found.action, faults=faults,
        gradient_residual=sqrt(excess / found.action), sharper=refined, record=_record(descent),
    )  # fmt: skip


def from_lift(problem: Problem, path: Trajectory, error: float) -> Candidate:
    """A lifted curve, with its momenta moved from the middles of the segments to the points."""
    inner = (path.p[1:] * path.dt[:-1, None] + path.p[:-1] * path.dt[1:, None]) / (path.dt[1:] + path.dt[:-1])[:, None]
    last = path.p[-1:] if isinstance(problem.last, FreePoint) else path.p[-1:] * (problem.end <= 0)
    p, weights = np.concatenate([np.zeros_like(last), inner, last]), np.convolve(path.dt, [0.5, 0.5])
    nep = np.concatenate([[0], np.cumsum((path.p * np.diff(path.x, axis=0)).sum(axis=1))])
    residual = float(weights @ np.abs(problem.system.derivatives(path.x, p).H) / path.action)
    return Candidate(path.action, error, path.t, path.x, p, nep, weights, hamiltonian_residual=residual)


def _record(descent: Descent) -> dict[str, Any]:
    return {"afgd_action": descent.path.action, "afgd_iterations": len(descent.history) - 1, "history": descent.history}
