"""Paths from one attractor to wherever some species have given amounts. All the others may end anywhere.

Those others are free in Newton's method, so at a minimum their last momenta vanish: the momentum is normal to the
surface on which the path ends. This is the end of `forced/surface.py`, where no search along the surface is left to do.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import null_space

from crnscape.arrays import Array, Indices, Mask
from crnscape.dynamics.states import Cycle, Cycles, FixedPoint, FixedPoints
from crnscape.escapes.descent import Descended
from crnscape.escapes.ends import BOUNDARY_GAP, FIRST, FreePoint, RestingPoint, stand_in
from crnscape.escapes.forced.duration import Arrival, system_from
from crnscape.escapes.forced.surface import arrived, moved
from crnscape.escapes.guess import MOST_GUESSES, WEAK, FirstGuess, traced_relaxation
from crnscape.escapes.mesh import DEGREE, Mesh, basis_of
from crnscape.escapes.meshing import divide, first_mesh
from crnscape.escapes.newton import Budget
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import SAME_TOTAL, Problem, Unreachable
from crnscape.escapes.refinement import Refined, refine, resumed
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.scheduler import BETWEEN_POINTS, WARM_STEPS, WITH_CYCLES, Scheduler
from crnscape.escapes.solve import NO_GUESS, SAME_ROOT
from crnscape.escapes.verdict import judged
from crnscape.model.model import Model
from crnscape.model.system import System

if TYPE_CHECKING:
    from crnscape.escapes.cycles.near_cycle import NearCycle

COLD_STEPS = 300  # stands in for `max_newton_steps`, and so bounds the work of a path that has no neighbour to go by
ROUGH, ROUGH_STEPS = 1e-3, 25  # the tolerance and the Newton steps of a path that only has to show where it stands
TILTS, MOST_TILT = 40, 2.0  # Newton's steps towards the conserved totals, and the most e-folds in each


def winds(attractor: FixedPoint | Cycle) -> bool:
    """Whether paths leave it in many turns. One is then no guess of the next, which needs another phase."""
    if isinstance(attractor, Cycle):
        return True
    slowest = attractor.eigenvalues[np.abs(attractor.eigenvalues.real).argmin()]
    return bool(abs(slowest.real) < WEAK * abs(slowest.imag))


def _tilted(q: Array, totals: Array, like: Array) -> Array:
    """For each row of q, the amounts with the least relative entropy to it that have the same `totals` as `like`.

    They have the form q·exp(λ·totals), so none turns negative. Where there are none, some come near to zero.
    """
    for _ in range(TILTS):
        slopes = (totals * q[..., None, :]) @ totals.T
        tilt = (np.linalg.pinv(slopes, hermitian=True) @ ((like - q) @ totals.T)[..., None])[..., 0] @ totals
        largest = np.abs(tilt).max(axis=-1, keepdims=True)
        q = q * np.exp(tilt * MOST_TILT / np.maximum(largest, MOST_TILT))
        if largest.max() < 1e-6:
            break
    return q


def _moved_within_totals(path: Refined, end: Array) -> Array:
    """(elements, knots, species): the path as `moved` shifts it, but in all species, so that all stay positive."""
    system, mesh, knots = path.problem.system, path.mesh, basis_of(DEGREE).knots
    q = np.abs(system.amounts(mesh.chart.x(mesh.basis.at(knots) @ mesh.coefficients)))
    t = mesh.durations.cumsum()[:, None] + mesh.durations[:, None] * (knots - 1)
    shares = np.interp(t, path.route.t, path.nep / path.action)
    shares[0, 0], shares[-1, -1] = 0, 1
    q *= np.divide(end, q[-1, -1], out=np.ones(len(end)), where=q[-1, -1] > 0) ** shares[..., None]
    return _tilted(q, system.conservation_laws, end)


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The states of one stoichiometric class in which the `held` species have given amounts y."""

    system: System  # with those species among its coordinates, unless they are constant
    held: Indices

    @classmethod
    def of(cls, system: System, held: Indices, q: Array, least: Array | None = None) -> "Surfaces":
        """Those of this system's class through q. The other coordinates are the species of which there is `least`."""
        amounts = (q if least is None else least).copy()
        amounts[held] = -1
        return cls(System.of(system.model, q, amounts=amounts, active=np.asarray(system.jumps.any(axis=1))), held)

    @cached_property
    def free(self) -> Mask:
        """(d,): the coordinates that vary on a surface."""
        return ~np.isin(self.system.independent, self.held)

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """What varies on a surface and must not be negative, as rows that act on (1, q), and its slopes."""
        n = len(self.system.offset)
        rows = np.vstack([np.eye(n + 1)[1:], np.array(self.system.model.bounds, dtype=float).reshape(-1, n + 1)])
        slopes = rows[:, 1:] @ self.system.basis[:, self.free]
        return rows[slopes.any(axis=1)], slopes[slopes.any(axis=1)]

    @cached_property
    def _totals(self) -> Array:
        """The combinations of those that are constant on a surface."""
        return null_space(self._limits[1].T).T

    def nearest(self, q: Array, y: Array) -> Array | None:
        """The state of the surface y with the least relative entropy to q. None if the surface has no state."""
        system, found = self.system, q.copy()
        found[self.held] = y
        if system.dimension == len(q) and not system.model.bounds:
            return found
        x = system.coordinates(found)
        if self.free.any() and len(self._totals):
            now, wanted = (self._limits[0] @ [1, *state] for state in (q, system.amounts(x)))
            x[self.free] = _tilted(np.maximum(now, BOUNDARY_GAP * now.max()), self._totals, wanted)[self._own_rows]
        found = system.amounts(x)
        is_on = (np.abs(found[self.held] - y) <= SAME_TOTAL * (y + np.abs(system.offset[self.held]))).all()
        return found if is_on and (found >= 0).all() and system.model.admits(found) else None

    @cached_property
    def _own_rows(self) -> Indices:
        """Those of the free coordinates, among the limits."""
        return self._limits[0][:, 1 + self.system.independent[self.free]].argmax(axis=0)


@dataclass(frozen=True, eq=False)
class Arrivals:
    """From the attractor `id` to the amounts y of the species `held`. No method raises for a numerical failure."""

    model: Model
    points: FixedPoints
    cycles: Cycles
    id: int
    held: Indices
    options: EscapeOptions
    budget: Budget

    @cached_property
    def attractor(self) -> FixedPoint | Cycle:
        return self.cycles.orbits[self.id - len(self.points)] if self.is_cycle else self.points[self.id]

    @cached_property
    def places(self) -> Array:
        """(rows, species): the attractor, in one row if it is a point."""
        return np.atleast_2d(self.attractor.q)

    @cached_property
    def winds(self) -> bool:
        return winds(self.attractor)

    @property
    def is_cycle(self) -> bool:
        return self.id >= len(self.points)

    @cached_property
    def _surfaces(self) -> Surfaces:
        start = self.places[0]
        return Surfaces.of(system_from(self.model, start, start), self.held, start)

    @property
    def system(self) -> System:
        return self._surfaces.system

    @cached_property
    def _cycle(self) -> "NearCycle":
        from crnscape.escapes.cycles.solve import near_cycle  # slow to import, and few models need it

        return near_cycle(self.model, self.points, self.cycles, self.id, self.system, self.options)

    def slopes(self, path: Refined) -> Array:
        """(held,): those of the action by y, which are the path's last momenta."""
        p = path.minimum.force(-1) / path.mesh.last
        if (system := path.problem.system).dimension == len(system.offset):
            return np.asarray(p[self.held], dtype=float)
        return np.asarray(np.linalg.lstsq(system.basis[self.held].T, p, rcond=None)[0], dtype=float)

    def afresh(self, y: Array) -> Refined | Escape:
        """From first guesses of its own. An escape stands for an answer with no mesh: free, impossible or failed."""
        scheduler = Scheduler(self._cold, WITH_CYCLES if self.is_cycle else BETWEEN_POINTS)
        paths: list[Refined] = []
        scheduler.budget = self.budget.part(scheduler.budget.work)

        def answers() -> Iterator[Escape | None]:
            gaps = np.abs(self.places[:, self.held] - y) / (self.places[:, self.held].max(axis=0) + y + 1e-300)
            start = self.places[gaps.sum(axis=1).argmin()]
            if (end := self._surfaces.nearest(start, y)) is None:
                raise Unreachable("the reactions that can occur from this state do not lead there")
            yield self._at_hand(y, end)
            guesses = self._from_cycle(end) if self.is_cycle else self._from_point(end)
            paths.extend(one.path for one in scheduler.minimise(guesses, self.options.target))

        answer = scheduler.result(answers(), len(self.model.species), NO_GUESS())
        return paths[0] if paths else answer

    def beside(self, path: Refined, y: Array, is_rough: bool = False) -> Refined | None:
        """From a path with a nearby end. Neither this nor `along` serves an attractor that `winds`."""
        system, last = path.problem.system, path.problem.last
        end = self._surfaces.nearest(system.amounts(path.mesh.last), y)
        if end is None or not isinstance(last, FreePoint) or not (last.x * (x := system.coordinates(end))).all():
            return None
        problem = replace(path.problem, last=replace(last, x=x, inner=x))
        if len(x) == len(end):
            return self._refined(problem, moved(path, x), path.action, is_rough)
        with np.errstate(all="ignore"):
            q = _moved_within_totals(path, end)
            problem = self._problem(end, q.min(axis=(0, 1)))
            u = problem.chart.u(problem.system.coordinates(q))
        mesh = divide(Mesh.through(problem.chart, u, path.mesh.durations))
        return self._refined(problem, mesh, path.action, is_rough)

    def along(self, t: Array, q: Array, y: Array, is_rough: bool = False) -> Refined | None:
        """From the route q(t), which leads from the attractor to near y."""
        end = self._surfaces.nearest(q[-1], y)
        if end is None or len(t) < 3 or not y.all():
            return None
        with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError, Unreachable):
            problem = self._problem(end, np.minimum(q.min(axis=0), end))
            return self._refined(problem, first_mesh(problem, t, problem.system.coordinates(q)), None, is_rough)
        return None

    def finished(self, path: Refined) -> Refined:
        """A rough or unfinished path, taken further."""
        with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
            path = resumed(path, self._cold, self.options.target, self.budget)
        return path

    def verdict(self, path: Refined) -> Escape:
        """As `Scheduler` gives it: a path that is too rough only for Hamilton's equations gets one finer mesh."""
        tolerance = self.options.target

        def escapes() -> Iterator[Escape | None]:
            found = arrived(path if path.meets(tolerance) else path.unfinished(), tolerance)
            escape = judged(found.problem, found.candidate(), tolerance)
            if escape and escape.status is Status.UNCONVERGED and path.meets(tolerance):
                finer = arrived(resumed(path, self.options, tolerance / 100, self.budget), tolerance)
                second = judged(finer.problem, finer.candidate(), tolerance)
                escape = second if second and second.status is not Status.UNCONVERGED else escape
            yield escape

        return Scheduler(self.options).result(escapes(), len(self.model.species), NO_GUESS())

    def _refined(self, problem: Problem, mesh: Mesh, near: float | None, is_rough: bool) -> Refined | None:
        options = self._warm[is_rough]
        with np.errstate(all="ignore"), suppress(ArithmeticError, np.linalg.LinAlgError):
            return refine(problem, mesh, options, options.target, self.budget, near, may_soften=near is None)
        return None

    @cached_property
    def _cold(self) -> EscapeOptions:
        steps = self.options.max_newton_steps
        return replace(self.options, max_newton_steps=steps if self.winds else min(steps, COLD_STEPS))

    @cached_property
    def _warm(self) -> tuple[EscapeOptions, EscapeOptions]:
        """The options of a path from a good guess: in full, and roughly."""
        rough = replace(self.options, tolerance=max(ROUGH, self.options.target), max_newton_steps=ROUGH_STEPS)
        return replace(self.options, max_newton_steps=WARM_STEPS), rough

    def _at_hand(self, y: Array, end: Array) -> Escape | None:
        """Where the attractor itself has these amounts, or all but."""
        own, zero = self.places[:, self.held], np.zeros(1)
        if (np.abs(own - y) <= SAME_ROOT * y).all() or len(y) == 1 and own.min() <= y[0] <= own.max():
            return Escape(Status.CONVERGED, 0.0, 0.0, zero, end[None], np.zeros((1, len(end))), zero, zero)
        if not self.is_cycle:
            return None
        from crnscape.escapes.cycles.solve import within_linear_range

        near = within_linear_range(self._cycle, self.system.coordinates(end))
        return replace(near, action_error=near.action) if near and self._surfaces.free.any() else near

    def _problem(self, end: Array, least: Array) -> Problem:
        """Its coordinates are the species of which the path has `least`, so that none is a difference of large ones."""
        start = self.places[0]
        if not self._surfaces.free.any():
            return Problem.between(self.model, start, end)
        surfaces = Surfaces.of(self.system, self.held, start, least)
        system, free = surfaces.system, surfaces.free
        origin, x = system.coordinates(start), system.coordinates(end)
        x = np.where(free, stand_in(x, origin), x)
        first = RestingPoint(system, origin, FIRST, stand_in(origin, x))
        return Problem(system, first, Arrival.at(first, x, free, False))

    def _from_point(self, end: Array) -> Iterator[FirstGuess]:
        problem = self._problem(end, np.minimum(self.places[0], end))
        yield from Descended(problem, self._cold, list(filter(None, [traced_relaxation(problem)]))).guesses()

    def _from_cycle(self, end: Array) -> Iterator[FirstGuess]:
        from crnscape.escapes.cycles.solve import guesses_to_point

        for guess in islice(guesses_to_point(self._cycle, self.system.coordinates(end)), MOST_GUESSES):
            problem = guess.problem
            if self._surfaces.free.any():
                problem = replace(problem, last=Arrival.at(problem.first, problem.end, self._surfaces.free, False))
            yield replace(guess, problem=problem)
