"""A path that may end anywhere in a region: one clause of a condition, whose atoms must all hold.

The coordinates that the clause does not read are free in Newton's method. The others, and the time of arrival, are
varied by sequential quadratic programming: the action's slopes by them are the last momentum and −H. At the least the
momentum is normal to a face of the region, or lies between the normals at a corner (the transversality condition).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import approx_fprime, minimize, nnls

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.escapes.candidate import Candidate, allowed_residual
from crnscape.escapes.forced.duration import Arrival
from crnscape.escapes.mesh import Mesh
from crnscape.escapes.meshing import divide
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement import Refined, refine
from crnscape.escapes.scheduler import WARM_STEPS, Scheduler
from crnscape.model.conditions import Condition
from crnscape.model.system import System

STRIDE = 0.1  # the unit of the search, as a share of an amount or of the time. Its first step is about this long.
MOST_STEPS = 60  # of the search
TOUCHING = 1e-6  # in strides: a point that is this near to a face is on it
PREFERRED = 100.0  # how much more easily one coordinate moves than the others, in a first point for it
SHORTEST = 0.02  # the share of its time since the rates last jumped that a path must keep

NOT_NORMAL = Code("not_transversal", Kind.FAILURE, "its momentum is not normal to the surface where it ends")


@dataclass(frozen=True, eq=False)
class Region:
    system: System
    condition: Condition
    atoms: tuple[int, ...]

    @cached_property
    def free(self) -> Mask:
        """(d,): the coordinates that no atom reads, as far as samples of their slopes show."""
        samples = np.random.default_rng(0).lognormal(sigma=5, size=(32, len(self.system.offset)))
        read = (self.condition.gradients(samples)[:, list(self.atoms)] != 0).any(axis=(0, 1))
        return ~self.system.basis[read].any(axis=0)

    def margins(self, x: Array, t: float) -> Array:
        """None is negative within the region. The last are those of the states that the model admits."""
        q, model = self.system.amounts(x), self.system.model
        bounds = np.array(model.bounds, dtype=float).reshape(-1, 1 + len(q))
        dependent = np.delete(q, self.system.independent)
        return np.concatenate([self.condition.margins(q, t)[list(self.atoms)], dependent, bounds @ np.append(1, q)])

    def nearest(self, x: Array, t: float, typical: Array) -> Iterator[Array]:
        """Distinct points of the region near x: by moving all coordinates, and by moving mainly one either way."""
        unit, read = np.where(x > 0, x, typical), np.flatnonzero(~self.free)
        found: list[Array] = []
        tries = [(np.ones(len(x)), 1.0)]
        tries += [(np.where(np.arange(len(x)) == k, 1 / PREFERRED, 1.0), f) for k in read for f in (2.0, 0.5)]
        for weights, factor in tries:
            begin, weights = np.where(weights < 1, factor, x / unit), weights * unit / unit[read].sum()
            margins = _balanced(lambda v: self.margins(v * unit, t), begin)
            v = minimize(
                lambda v, w=weights: (w @ (v - x / unit) ** 2, 2 * w * (v - x / unit)), begin, jac=True, method="SLSQP",
                bounds=[(0, None)] * len(x), constraints={"type": "ineq", "fun": margins}, options={"ftol": 1e-12},
            ).x  # fmt: skip
            v[v < TOUCHING * STRIDE] = 0
            is_new = all((np.abs(v - other) > STRIDE * (v + other))[read].any() for other in found)
            if is_new and (margins(v) > -TOUCHING).all():
                found.append(v)
                yield v * unit


def _balanced(margins: Callable[[Array], Array], v: Array) -> Callable[[Array], Array]:
    """The same margins as distances from their faces, near v."""
    slopes = np.linalg.norm(np.atleast_2d(approx_fprime(v, margins)), axis=1)
    slopes = np.where(slopes > 0, slopes, 1.0)
    return lambda v: margins(v) / slopes


def least_end(scheduler: Scheduler, region: Region, path: Refined, horizon: float | None) -> tuple[Problem, Candidate]:
    """The path with its end moved to where it costs least. With a `horizon`, it arrives at any time up to that."""
    search = _EndSearch(scheduler, region, path, horizon)
    tolerance, begin = search.tolerance, search.variables(path)
    margins = _balanced(search.margins, begin)
    with np.errstate(all="ignore"):
        v = minimize(
            search.action, begin, jac=True, method="SLSQP", bounds=search.bounds,
            constraints={"type": "ineq", "fun": margins},
            options={"ftol": STRIDE**2 * tolerance, "maxiter": MOST_STEPS},
        ).x  # fmt: skip
    if (found := search.solved(v)) is None or margins(v).min() < -TOUCHING:
        found, v = path, begin
    lowest, highest = search.bounds.T
    slopes, identity = search.slopes(found) * search.scale / found.action, np.eye(len(v))
    normals = np.vstack([np.atleast_2d(approx_fprime(v, margins)), identity, -identity, 0 * v])
    gaps = np.concatenate([margins(v), v - lowest, highest - v, [0.0]])
    residual = nnls(normals[gaps < TOUCHING].T, slopes)[1] / STRIDE
    off_face = np.linalg.norm(slopes) * np.abs(gaps[gaps < TOUCHING]).max()
    error = found.error + (min(residual**2, 1.0) + off_face) * found.action
    found = arrived(replace(found, error=error), scheduler.accepted)
    problem, candidate = found.problem, found.candidate()
    if residual > allowed_residual(scheduler.accepted):
        candidate = replace(candidate, faults=(*candidate.faults, NOT_NORMAL()))
    return problem, candidate


def arrived(path: Refined, tolerance: float) -> Refined:
    """The path as one to the point at which its free coordinates ended, so that it can be judged."""
    last, error = path.problem.last, path.error
    if not last.condition.free.any():
        return path
    is_dying = (path.mesh.last < TOUCHING * path.route.x.max(axis=0))[last.condition.free].any()
    is_resting = np.abs(path.minimum.force(-1)).sum() < allowed_residual(tolerance) * path.action
    if not last.condition.timed and (is_dying or is_resting):  # it would gain a little for ever
        error = max(error, tolerance * path.action)
    problem = replace(path.problem, last=replace(last, x=path.route.x[-1], inner=path.mesh.last))
    return replace(path, problem=problem, error=error)


def moved(path: Refined, x: Array) -> Mesh:
    """The path, shifted towards the end x in proportion to its action so far."""
    mesh = divide(path.mesh)
    shares = np.interp(np.append(0, mesh.durations.cumsum()), path.route.t, path.nep / path.action)
    shares[-1] = 1
    shift, coefficients = shares[:, None] * (mesh.chart.u(x) - mesh.z[-mesh.d :]), mesh.coefficients.copy()
    coefficients[:, 0] += shift[:-1]
    coefficients[:, -1] += shift[1:]
    return Mesh.of(mesh.chart, coefficients, mesh.durations)


class _EndSearch:
    """Its variables are the coordinates that the region reads, and then the time of arrival, all in strides."""

    def __init__(self, scheduler: Scheduler, region: Region, path: Refined, horizon: float | None) -> None:
        self.region, self.budget, self.timed = region, scheduler.budget, horizon is not None
        self.options, self.tolerance = replace(scheduler.options, max_newton_steps=WARM_STEPS), scheduler.options.target
        self.first, self.latest, self.scale = path.problem.first, path, path.action
        self.read = ~region.free
        self._known: dict[bytes, Refined | None] = {}
        self.unit = STRIDE * np.maximum(path.mesh.last, self.first.inner)[self.read]
        self.bounds = np.tile([0, np.inf], (len(self.unit), 1))
        self.since = 0.0  # the rates are smooth from this time on, so the elements after it can be stretched
        if horizon is not None:
            model, arrival = region.system.model, path.mesh.durations.sum()
            jumps = np.concatenate([[0.0], model.breakpoints(0.0, horizon), [horizon]])
            piece = min(jumps.searchsorted(arrival * (1 - TOUCHING)), len(jumps) - 1)
            self.since = jumps[piece - 1]
            self.unit = np.append(self.unit, STRIDE * min(arrival - self.since, model.period or np.inf))
            window = np.array([self.since + SHORTEST * (arrival - self.since), jumps[piece]])
            self.bounds = np.vstack([self.bounds, window / self.unit[-1]])

    def variables(self, path: Refined) -> Array:
        v = np.append(path.problem.end[self.read], [path.mesh.durations.sum()] * self.timed) / self.unit
        self._known[v.tobytes()] = path
        return v

    def _end(self, v: Array) -> tuple[Array, float]:
        x = self.latest.mesh.last
        x[self.read] = (v * self.unit)[: self.read.sum()]
        return x, float(v[-1] * self.unit[-1]) if self.timed else 0.0

    def margins(self, v: Array) -> Array:
        """Those of the model's own bounds count only if no free coordinate can make room."""
        margins = self.region.margins(*self._end(v))
        return margins[: len(self.region.atoms)] if self.region.free.any() else margins

    def action(self, v: Array) -> tuple[float, Array]:
        """Over the first path's, with its gradient. Where no path is found it is high, which shortens the step."""
        if (found := self.solved(v)) is None:
            return 2 * max(self.latest.action / self.scale, 1), self.slopes(self.latest)
        return found.action / self.scale, self.slopes(found)

    def slopes(self, path: Refined) -> Array:
        p, x, t = path.minimum.force(-1) / path.mesh.last, path.mesh.last, path.mesh.durations.sum()
        slopes = p[self.read]
        if self.timed:
            slopes = np.append(slopes, -self.region.system.derivatives(x, p, t - TOUCHING**2 * t).H)
        return slopes * self.unit / self.scale

    def solved(self, v: Array) -> Refined | None:
        if (key := v.tobytes()) not in self._known and self.budget.work > 0:
            x, arrival = self._end(v)
            last = Arrival.at(
                self.first, np.where(x > TOUCHING**2 * self.first.inner, x, 0.0), self.region.free, self.timed
            )
            problem, mesh = Problem(self.region.system, self.first, last), self._moved(last.inner, arrival)
            found = self._known[key] = refine(problem, mesh, self.options, self.tolerance, self.budget)
            if found and found.action < 2 * self.latest.action:
                self.latest = found
        return self._known.get(key)

    def _moved(self, x: Array, arrival: float) -> Mesh:
        """The latest path, with its end at x and, if it is timed, stretched to that time of arrival."""
        mesh = moved(self.latest, x)
        if not self.timed:
            return mesh
        edges = np.append(0, mesh.durations.cumsum())
        stretch = np.where(edges[:-1] + mesh.durations / 2 > self.since, arrival - self.since, edges[-1] - self.since)
        return Mesh.of(mesh.chart, mesh.coefficients, mesh.durations * (stretch / (edges[-1] - self.since)))
