"""The ends of a path under periodic forcing: on a periodic orbit, or where a population is gone."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, log

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.cycles.periodic import Periodic
from crnscape.dynamics.cycles.stroboscope import Stroboscope, spaced, turns
from crnscape.escapes.cycles.near_cycle import NearCycle
from crnscape.escapes.ends import FIRST, FOLDS_PER_ELEMENT, PENALTY, Boundary, End
from crnscape.escapes.forced.timed import PER_PERIOD, edges_of, follow, knots, mesh_along
from crnscape.escapes.mesh import DEGREE, Chart, Mesh
from crnscape.escapes.newton import Budget, Condition, Minimum, Newton, sizes_of
from crnscape.escapes.result import Escape
from crnscape.escapes.scheduler import TooManyTurns

ROUGH = 1e-4  # the action that a first mesh may take to follow an orbit once round, over the least amount on it
LONGEST = 2.0  # of those elements, in lifetimes of the slowest mode. A path cannot change its phase across longer ones.
STEEP = 30.0  # seeds that fall this many times faster than they turn over are in a plunge
SLIVER = 1e-9  # the share of a period by which two times may differ in rounding


@dataclass(frozen=True, eq=False)
class OnOrbit(End):
    """Held at the start of a periodic orbit, so that a path leaves or arrives over whole periods of it.

    The species that are absent from the orbit are free at the end, with the terminal penalty of a `Boundary`.
    """

    near: NearCycle

    @property
    def cycle(self) -> Periodic:
        return self.near.cycle

    @property
    def period(self) -> float:
        return self.cycle.orbit.period

    @cached_property
    def slowest(self) -> float:
        """The rate at which the slowest mode decays or grows."""
        return self.near.decay / (2 * self.period)

    @cached_property
    def condition(self) -> Condition:
        absent = self.cycle.orbit.absent
        return Condition(absent, PENALTY * sizes_of(self.system) * absent, absent, timed=True)

    def at(self, t: Array) -> Array:
        """(..., d): x on the orbit, with stand-ins for the absent species."""
        x = self.cycle.orbit.at(t)
        return np.where(x > 0, x, self.inner)

    @cached_property
    def edges(self) -> Array:
        """Of the elements that follow the orbit once round."""
        orbit, newton = self.cycle.orbit, Newton(self.system, self.condition, Budget())
        count = max(PER_PERIOD * turns(orbit), ceil(self.period * self.slowest / LONGEST))
        edges = edges_of(self.system.model, np.linspace(0, self.period, count + 1))
        allowed = ROUGH * (orbit.x * sizes_of(self.system))[..., ~orbit.absent].min(initial=np.inf)
        while len(edges) < 2 * len(orbit.edges) and not orbit.absent.any():
            found = newton.evaluate(mesh_along(Chart.plain(self.inner), edges, self.at))
            if found.action <= allowed:
                break
            costs = found.terms[:, 0].reshape(len(edges) - 1, -1).sum(axis=1)
            is_rough = (costs >= allowed / len(edges)) | (found.action == np.inf)
            edges = np.union1d(edges, ((edges[1:] + edges[:-1]) / 2)[is_rough])
        return edges

    def repeated(self, begin: float, end: float) -> Array:
        """The `edges` of each period between two times, at the first of which the orbit starts."""
        edges, periods = self.edges, ceil((end - begin) / self.period)
        if periods * len(edges) > self.near.most:
            raise TooManyTurns
        return spaced(np.array([begin, end]), begin + (edges[:-1] + self.period * np.arange(periods)[:, None]))

    def truncation(self, minimum: Minimum) -> float:
        """Twice the action ½·pᵀΣp of the momentum that holds the path here, and what the dying species have left."""
        absent = self.cycle.orbit.absent
        force = (minimum.force(self.side) * ~absent) @ self.near.to_logs[0]
        left = self.condition.price @ minimum.mesh.chart.x(minimum.mesh.coefficients[-1, 0])
        return float(abs(force @ self.near.covariances[0] @ force) + left)

    def lengthened(self, mesh: Mesh, factor: float) -> Mesh:
        """The new periods take the elements of the outermost one, which the refinement has adapted to the orbit."""
        outer = np.append(0, mesh.durations.cumsum()) - (mesh.durations.sum() - self.period) * (self.side != FIRST)
        outer = outer[(outer > -SLIVER * self.period) & (outer < (1 + SLIVER) * self.period)]
        periods = ceil(min(log(factor) / self.near.decay, self.near.most / len(outer) / 4))
        edges = np.append(0, np.tile(np.diff(outer), periods).cumsum())
        u = mesh.chart.u(self.at(knots(edges)))
        if self.side == FIRST:
            rest = Mesh.through(mesh.chart, u, np.diff(edges))
            return Mesh(mesh.chart, DEGREE, np.concatenate([rest.z[: -mesh.d], mesh.z]))
        declining = mesh.z[-mesh.d :] - log(factor) * knots(edges)[..., None] / edges[-1]
        return mesh.continued(np.where(self.cycle.orbit.absent, declining, u), np.diff(edges))

    def momenta(self, x: Array, p: Array, minimum: Minimum, error: float) -> None:
        p[self.side] = p[1 if self.side == FIRST else -2]


@dataclass(frozen=True, eq=False)
class DyingOut(Boundary):
    """Where the seeds of an orbit's invaders are gone, at any time. The survivors then relax to the orbit for free."""

    map: Stroboscope  # with all the orbits
    state: int  # the number of this one there
    source: OnOrbit

    @cached_property
    def seeds(self) -> Mask:
        cycle = self.map.cycles[self.state]
        species = np.zeros(len(self.system.offset), dtype=bool)
        species[cycle.orbit.system.independent] = cycle.floquet.seeds
        return species[self.system.independent]

    @cached_property
    def condition(self) -> Condition:
        return super().condition._replace(timed=True)

    @cached_property
    def turnover(self) -> float:
        """The rate at which the slowest of the seeds is replaced, on the orbit that they leave."""
        orbit = self.source.cycle.orbit
        noise = self.system.derivatives(orbit.x, t=orbit.times).H_pp.diagonal(axis1=2, axis2=3) / orbit.x
        return float(
            (orbit.durations @ noise.mean(axis=1) * sizes_of(self.system))[self.seeds].min() / 2 / orbit.period
        )

    def _plunge(self, mesh: Mesh) -> tuple[float, float]:
        """The time and the amount of the seeds, a while before the tail ends or turns into a plunge.

        A path that would die later than its mesh allows drops what is left at once. Such a plunge cannot move in time.
        """
        t, worth, begins = self._tail(mesh)
        is_steep = -np.diff(np.log(worth)) > STEEP * self.turnover * np.diff(t)
        onset = begins + int(np.append(is_steep[begins:], True).argmax())
        row = max(int(t.searchsorted(t[onset] - 1 / (STEEP * self.turnover))) - 1, 0)
        return t[row], worth[row]

    def truncation(self, minimum: Minimum) -> float:
        return max(super().truncation(minimum), self._plunge(minimum.mesh)[1])

    def lengthened(self, mesh: Mesh, factor: float) -> Mesh:
        edges, onset = mesh.durations.cumsum(), self._plunge(mesh)[0] - 1 / self.turnover
        shorter = mesh.until(edges[max(int(edges.searchsorted(onset)) - 1, 0)])
        t, worth, begins = self._tail(shorter)
        earlier = max(min(begins, t.searchsorted(t[-1] - 1 / self.turnover) - 1), 0)
        pace = min(max(log(worth[earlier] / worth[-1]), 1) / (t[-1] - t[earlier]), self.turnover)
        return self.declined(shorter, pace, log(factor * max(worth[-1] / self._plunge(mesh)[1], 1) * PENALTY))

    def declined(self, mesh: Mesh, pace: float, folds: float) -> Mesh:
        elements, begin = int(max(folds, 0) / FOLDS_PER_ELEMENT) + 2, mesh.durations.sum()
        edges = edges_of(self.system.model, begin + np.arange(elements + 1) * FOLDS_PER_ELEMENT / pace)
        t = knots(edges).ravel()
        x = mesh.last * np.exp(-pace * (t - begin)[:, None] * self.seeds)
        follow(self.system, t, x, self.seeds)
        return mesh.continued(mesh.chart.u(x).reshape(len(edges) - 1, DEGREE + 1, -1), np.diff(edges))

    def completed(self, escape: Escape) -> Escape | None:
        if (landing := escape.q[-1]).min() < 0:
            return None
        fresh = Stroboscope(self.map.equations, tuple(self.map.cycles))  # with a bound on its work of its own
        ending = fresh.follow(landing, escape.t[-1], looks=False)
        if ending.target != self.state:
            return None
        later = ending.t > escape.t[-1]
        goal = self.map.cycles[self.state].q[0]
        q = np.vstack([ending.q[later][:-1], goal])
        return escape.then_relaxing(np.append(ending.t[later][:-1], ending.t[-1]) - escape.t[-1], q)
