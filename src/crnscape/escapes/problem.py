"""What is to be solved: the two ends, on the smallest system that holds the path between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.dynamics.scales import ranks
from crnscape.escapes.ends import FIRST, LAST, Boundary, End, FreePoint, RestingPoint, stand_in
from crnscape.escapes.mesh import Chart
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.model.structure import Growth, closure, scope
from crnscape.model.system import LARGE, System

BALANCED = 1e-11  # net production over traffic at a fixed point: about the precision of a polished root
SAME_TOTAL = 1e-9  # the relative difference at which two values of a conserved total are told apart
LEAST_LATTICE = 9  # species


class Unreachable(Exception):
    """No sequence of reactions leads from the start to the end."""


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    first: End
    last: End

    @classmethod
    def between(cls, model: Model, start: Array, end: Array, frozen: Mask | None = None) -> "Problem":
        """From the points q `start` and `end`, leaving out the `frozen` species and those that cannot appear."""
        system = reachable(model, start, end, frozen)
        x = system.coordinates(end if frozen is None else np.where(frozen, start, end))
        origin = system.coordinates(start)
        first = RestingPoint(system, origin, FIRST, stand_in(origin, x))
        kind = FreePoint if not is_fixed(model, end) else RestingPoint if x.all() else Boundary
        return cls(system, first, kind(system, x, LAST, stand_in(x, first.inner)))

    @cached_property
    def chart(self) -> Chart:
        return Chart.between(self.system, self.first.inner, self.last.inner)

    @property
    def start(self) -> Array:
        return self.first.x

    @property
    def end(self) -> Array:
        return self.last.x

    @property
    def is_extinction(self) -> bool:
        return isinstance(self.last, Boundary)


def reachable(model: Model, start: Array, end: Array, frozen: Mask | None = None) -> System:
    """The smallest system that holds a path between the points q."""
    present, active = scope(model, start, end)
    if missing := [name for name, absent in zip(model.species, ~present & (end > 0), strict=True) if absent]:
        raise Unreachable(f"no reaction can make {listing(missing)} from this state")
    goal = end if frozen is None else np.where(frozen, start, end)
    system = System.of(model, start, amounts=np.minimum(start, goal), active=active, frozen=frozen)
    x, basis = system.coordinates(goal), system.sparse_basis if system.is_large else system.basis
    if not (np.abs(system.amounts(x) - goal) <= SAME_TOTAL * (np.abs(system.offset) + abs(basis) @ np.abs(x))).all():
        raise Unreachable("the reactions that can occur conserve a total in which the two points differ")
    return system


def is_fixed(model: Model, q: Array) -> bool:
    """Whether production and loss balance for every species."""
    rates, changes = model.rates(q), model.sparse_changes if len(q) > LARGE else model.changes
    return bool((np.abs(rates @ changes) <= BALANCED * (np.abs(rates) @ abs(changes))).all())


def is_lattice(start: Array) -> bool:
    """Whether there are many species, and most of them repeat from site to site."""
    present = start[start > 0]
    return len(present) >= LEAST_LATTICE and 2 * len(np.unique(ranks(present))) <= len(present)


def reporters(model: Model, saddle: Array) -> Mask:
    """The species that have no influence, direct or not, on the feedback loop that makes the saddle unstable.

    They have no momentum, so an escape is solved without them.
    """
    n = len(model.species)
    reads = np.zeros((len(model.jumps), n))
    reads[model.laws.gradient[:, 0], model.laws.gradient[:, 1]] = 1
    # A rate constant of zero cuts a link. Rates that are zero only below a threshold would do the same, so those that
    # are taken as cut must vanish far above and far below the saddle as well.
    probes = np.outer([1e-6, 1, 1e6], np.where(saddle > 0, saddle, saddle.max() or 1.0))
    reads[~model.rates(probes).any(axis=0) & ~model.rates_by_species(probes).any(axis=(0, 2))] = 0
    needs = closure(np.abs(model.stoichiometry).T @ reads > 0)  # i needs j
    core = np.zeros(n, dtype=bool)
    if needs.all():
        return core
    slopes = model.rates_by_species(saddle)
    for loop in np.unique(needs & needs.T, axis=0):
        if not (growth := Growth(model.changes, slopes, loop)).is_finite:
            return np.zeros(n, dtype=bool)
        if growth.growing_modes():
            core |= needs[loop].any(axis=0)
    return ~core if core.any() else core


def with_reporters(model: Model, escape: Escape, followers: Mask, end: Array) -> Escape | None:
    """Integrates the `followers` along an escape that was solved without them, and on until they come to rest.

    None if they do not arrive at `end`: then they have a switch of their own, and cannot be left out.
    """
    from scipy.integrate import odeint  # slow to import, and few models have reporters
    from scipy.interpolate import CubicSpline

    distinct = np.append(True, np.diff(escape.t) > 0)
    driving = CubicSpline(escape.t[distinct], np.hstack([escape.q, escape.p])[distinct])
    n, duration = len(end), escape.t[-1]

    def velocity(y: Array, t: float) -> Array:
        q, p = np.split(driving(min(t, duration)), [n])
        q[followers] = y
        tilted = model.rates(np.maximum(q, 0)) * np.exp(np.minimum(model.changes @ p, 700))
        return tilted @ model.changes[:, followers]

    settling = System.of(model, end, frozen=~followers)
    rates = np.abs(np.linalg.eigvals(settling.jacobian(settling.coordinates(end))).real)
    rates = rates[rates > 1e-12 * rates.max(initial=0)]
    later = np.geomspace(0.02 / rates.max(), 20 / rates.min(), 60) if len(rates) else np.empty(0)
    escape = escape.continued(later, np.tile(end, (len(later), 1)))
    first, last = escape.q[0, followers], end[followers]
    scale = np.maximum(first, last)
    scale = np.where(scale > 0, scale, end.max())
    y, report = odeint(velocity, first, escape.t, rtol=1e-7, atol=1e-10 * scale, mxstep=5000, full_output=True)
    if report["message"] != "Integration successful." or not (np.abs(y[-1] - last) <= 1e-4 * scale).all():
        return None
    q = escape.q.copy()
    q[:, followers] = np.maximum(y, 0)
    whole = System.of(model)
    return replace(escape, q=q, p=whole.momenta(escape.p @ whole.basis) if whole.dimension < n else escape.p)
