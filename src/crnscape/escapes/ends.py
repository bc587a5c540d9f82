"""An end of a path: the boundary condition there, and what cutting the path off at a finite time costs.

The refinement and the verdict know an end by the methods of `End` alone. First guesses are no concern of an end.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.linear_noise import LinearNoise, linear_noise
from crnscape.dynamics.states import Outcome
from crnscape.escapes.candidate import Route
from crnscape.escapes.filters import interpolate
from crnscape.escapes.mesh import Mesh
from crnscape.escapes.newton import Condition, Minimum, sizes_of
from crnscape.escapes.result import Escape
from crnscape.model.structure import Growth
from crnscape.model.system import System

FIRST, LAST = 0, -1  # the sides of a path, as indices of its rows
# The refinement works in ln x. Where an amount is zero, this share of its value at the other end stands in for it.
BOUNDARY_GAP = 1e-15
SAME_POINT = 1e-7  # the relative distance at which two fixed points are told apart
APPROACH_POINTS = 30  # about one for each e-fold down to the stand-in for zero

# Of the elements in which a path rests at a fixed point.
FIRST_WAIT = 4.0  # on a first mesh, in lifetimes of the slowest mode
GROWTH = 4.0  # the ratio of one resting element's duration to the last
MODE_LIFE = 5.0  # a mode is gone after this many lifetimes. Until then, no element is longer than this many of them.
RADIANS = 3.0  # the most that a mode which is still alive may turn in one element
MOST_WAITS = 400  # elements that one wait is cut into for the sake of a mode that oscillates

SURVIVORS_LOST = Code(
    "survivors_lost", Kind.DOUBT, "after the dying, the survivors could not be followed to the fixed point"
)

# The terminal penalty, as an action for each molecule that is left. It is an exact penalty if it exceeds the momentum
# of the dying: ln R₀ for most models, or the logarithm of the amount where the last molecules vanish only by meeting.
PENALTY = 100.0
TAIL = 1e-3  # the tail begins where the seeds are down to this share of their peak
# Against the penalty, a path drops what is left in a last plunge, about as long as one e-fold of its natural decline.
# So the seeds must be negligible already this share of the tail before the end.
PLUNGE = 0.1
RESOLVED = 1e4  # a species' momentum can be trusted while it is worth this many times the error of the action
# While this share of the action is still to come, a scarce species steers the others, and a rough momentum will do.
STILL_CLIMBING, ROUGHLY_RESOLVED = 5e-4, 100.0
RECOVERY = 3.0  # the e-folds that the seeds must regain for a dip to count as a trough
DYING_COST = 10.0  # a generous guess of the action of dying in a trough, for each molecule of the scarcest seed
FOLDS_PER_ELEMENT = 2.0  # of the seeds, in the elements that lengthen a tail
STEP = 0.5  # of a decline, in e-folds of the seeds
ONSET = 5.0  # the e-folds over which a decline from rest gathers pace
LARGEST_FALL = 0.1  # the share of a survivor that is left after one step, at least


@dataclass(frozen=True, eq=False)
class End:
    """A Dirichlet condition at the point x, reached in a finite time. Each kind of end overrides what differs."""

    system: System
    x: Array  # (d,)
    side: int  # FIRST or LAST
    inner: Array  # (d,): x, with positive stand-ins for its zeros

    @cached_property
    def condition(self) -> Condition:
        """The boundary condition on the last point of a path. The first is always held where the mesh has it."""
        return Condition.held(len(self.x))

    def approached(self, route: Route) -> Route:
        """A first guess, with its last stretch as a path to this end would take it."""
        return route

    def truncation(self, minimum: Minimum) -> float:
        """A bound on what the action would change by if the path had unlimited time at this end."""
        return 0.0

    def lengthened(self, mesh: Mesh, factor: float) -> Mesh:
        """The mesh with enough time added at this end to lower the truncation by this factor."""
        return mesh

    def shortened(self, mesh: Mesh, negligible: float) -> Mesh:
        """The mesh without the elements at this end that are worth far less than a `negligible` action."""
        return mesh

    def shortcut(self, minimum: Minimum, least: float) -> Mesh | None:
        """The path without a last loop that it need not make, if that would save more than the action `least`."""
        return None

    def momenta(self, x: Array, p: Array, minimum: Minimum, error: float) -> None:
        """Fills in this side's row of p, which like x has a row for each end and each node of the `minimum`."""
        p[self.side] = minimum.force(self.side) / (self.inner if self.side else -self.inner)

    def completed(self, escape: Escape) -> Escape | None:
        """The escape with the relaxation that follows its climb, if any. None if that does not lead to this end."""
        return escape


class FreePoint(End):
    """Any point that is no fixed point. ln x cannot reach a zero, so the last trace of a species counts as an error."""

    def approached(self, route: Route) -> Route:
        if self.x.all():
            return route
        t, x = route
        left = np.geomspace(1, min(0.5, (self.inner / x[-2])[self.x <= 0].min()), APPROACH_POINTS)[1:]
        times, points = t[-2] + (t[-1] - t[-2]) * (1 - left), self.x + left[:, None] * (x[-2] - self.x)
        points[-1] = self.inner
        return Route(np.concatenate([t[:-1], times]), np.concatenate([x[:-1], points]))

    def truncation(self, minimum: Minimum) -> float:
        if self.x.all():
            return 0.0
        return float(2 * (self.inner - self.x) @ (sizes_of(self.system) + np.abs(minimum.p[-1])))


def stand_in(x: Array, other: Array) -> Array:
    """x with its zeros replaced by a trace of what the `other` end of the path has."""
    if x.all():
        return x
    return np.where(x > 0, x, BOUNDARY_GAP * np.where(other > 0, other, max(x.max(), other.max())))


class RestingPoint(End):
    """A fixed point, which a path takes unlimited time to reach. The linearisation prices a finite time."""

    @cached_property
    def linear(self) -> LinearNoise:
        """The linear-noise approximation, for relative changes δx/x."""
        x = self.inner
        *_, H_pp, H_px, _ = self.system.compiled.derivatives(x, np.zeros(len(x)))
        return linear_noise(H_px * x / x[:, None], H_pp / x / x[:, None])

    @cached_property
    def slowest(self) -> float:
        """The rate at which the slowest mode decays or grows."""
        return float(self.linear.decays.min())

    @property
    def oscillations(self) -> Array:
        """(modes, 2): the rate of decay and the frequency of each underdamped mode, which a first mesh must resolve."""
        roots = self.linear.eigenvalues.tolist()
        return np.array([(abs(root.real), root.imag) for root in roots if root.imag > abs(root.real)]).reshape(-1, 2)

    def truncation(self, minimum: Minimum) -> float:
        """Twice the action ½·pᵀWp of the momentum p that holds the path here, with W the covariance."""
        force = minimum.force(self.side)
        return float(abs(force @ self.linear.covariance @ force))

    def lengthened(self, mesh: Mesh, factor: float) -> Mesh:
        return self.rested(mesh, max(1, log(factor) / 2))  # the action falls as the square of the distance

    def momenta(self, x: Array, p: Array, minimum: Minimum, error: float) -> None:
        p[self.side] = 0

    def cost(self, x: Array) -> Array:
        """The Gaussian approximation of the action between this point and each nearby x, whichever way is uphill."""
        offsets = x / self.inner - 1
        return np.abs((offsets @ precision(self.linear.covariance, 1e-15) * offsets).sum(axis=1)) / 2

    def rested(self, mesh: Mesh, lifetimes: float = FIRST_WAIT) -> Mesh:
        """With elements in which the path rests here, for so many lifetimes of the slowest mode."""
        waits = self._waits(mesh.duration(self.side), lifetimes / self.slowest)
        return mesh.padded(waits[::-1], []) if self.side == FIRST else mesh.padded([], waits)

    def _waits(self, last: float, time: float) -> list[float]:
        """Durations that follow one of `last` and add up to at least `time`, growing as fast as the modes allow."""
        modes = list(zip(self.linear.decays.tolist(), np.abs(self.linear.eigenvalues.imag).tolist(), strict=True))
        durations, elapsed = [], 0.0
        while elapsed < time < inf:
            alive = [mode for mode in modes if mode[0] * elapsed < MODE_LIFE]
            pace = max((max(decay / MODE_LIFE, frequency / RADIANS) for decay, frequency in alive), default=0)
            last = min(GROWTH * last, max(1 / pace if pace else inf, time / MOST_WAITS))
            durations.append(last)
            elapsed += last
        return durations


def precision(covariance: Array, rcond: float = 1e-10) -> Array:
    """The pseudo-inverse of a covariance, which gives the momentum at an offset. `rcond` applies to correlations."""
    root = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    scale = np.outer(root, root)
    return np.linalg.pinv(covariance / scale, rcond=rcond, hermitian=True) / scale


class Boundary(End):
    """An end at which species have died out for good.

    The action of an extinction is spent once the *seeds* are gone: the species from which a population could grow
    back. What follows is a relaxation, which is free. So the last point of the path is free too, with a linear terminal
    penalty on the seeds. Held at the fixed point, a path would have to keep the seeds alive while the survivors settle,
    which can take a million times longer than the dying.
    """

    @cached_property
    def dying(self) -> Mask:
        return self.x <= 0

    @cached_property
    def seeds(self) -> Mask:
        """(d,): the dying coordinates that could invade, or all where none could. The rest vanish once these have."""
        system = self.system
        moved = system.basis[:, self.dying].any(axis=1)
        slopes = system.model.rates_by_species(system.amounts(self.x))[:, moved] @ system.basis[moved]
        growth = Growth(system.jumps, slopes, self.dying)
        seeds = growth.seeds(or_neutral=True) if growth.is_finite else self.dying
        return seeds if seeds.any() else self.dying

    @cached_property
    def condition(self) -> Condition:
        every = np.ones_like(self.dying)  # a survivor, too, may all but vanish on the way
        return Condition(every, PENALTY * sizes_of(self.system) * self.seeds, every)

    def momenta(self, x: Array, p: Array, minimum: Minimum, error: float) -> None:
        """The last traces of a species are too cheap to be resolved, so its momentum is held where it still was."""
        p[-1] = 0
        left = np.pad(minimum.terms[::-1, 0].cumsum()[::-1], 1) / minimum.action
        needed = np.where(left > STILL_CLIMBING, ROUGHLY_RESOLVED, RESOLVED)
        system, mesh, sizes = self.system, minimum.mesh, sizes_of(self.system)
        # A trace also counts by the molecules that come and go in one element, as when others make and remove it.
        durations = np.pad(mesh.durations.repeat(mesh.degree + 2), 1)[:, None]
        turnover = (
            system.model.rates(system.amounts(x)) @ np.abs(system.jumps) * durations * (left > STILL_CLIMBING)[:, None]
        )
        resolved = np.fmax(x, turnover) * sizes > needed[:, None] * error
        for i in np.flatnonzero(self.dying):
            last = len(p) - 2 - resolved[-2::-1, i].argmax()
            p[last:, i] = p[last, i]

    def completed(self, escape: Escape) -> Escape | None:
        from crnscape.dynamics.flow.relax import traces_towards  # slow to import

        landing, goal = escape.q[-1], self.system.amounts(self.x)
        if (np.abs(landing - goal) <= SAME_POINT * goal).all():
            return escape
        traces = list(traces_towards(self.system.model, landing, goal)) if landing.min() >= 0 else []
        arrivals = [trace for trace in traces if trace.target == 0]
        # A trace that the integrator lost has not been seen to lead elsewhere, and the seeds are gone either way.
        lost = [trace for trace in traces if trace.outcome == Outcome.UNRESOLVED and trace.rest is None]
        if not arrivals and not lost:
            return None
        if not arrivals:
            escape = escape.noting(SURVIVORS_LOST())
        t, q = (arrivals + lost)[0].t, (arrivals + lost)[0].q
        return escape.then_relaxing(np.append(t[1:], 2 * t[-1] - t[max(len(t) - 2, 0)]), np.vstack([q[1:], goal]))

    def approached(self, route: Route) -> Route:
        t, x = route
        if x[-1, self.seeds].all():  # it is a decline already
            return route
        folds = max(np.log(x[-2] / self.inner)[self.seeds].max(), 1)
        pace = max(np.linalg.eigvals(self.system.jacobian(self.inner)).real.max(), 1 / t[-2] if t[-2] else 1 / t[-1])
        tail = decline(self.system, np.where(x[-2] > 0, x[-2], self.inner), self.seeds, pace, folds)
        return Route(np.concatenate([t[:-2], t[-2] + tail.t]), np.concatenate([x[:-2], tail.x]))

    def truncation(self, minimum: Minimum) -> float:
        t, worth, begins = self._tail(minimum.mesh)
        plunge = np.searchsorted(t, t[-1] - PLUNGE * (t[-1] - t[begins])) - 1
        return float(worth[max(plunge, 0) :].max() + PENALTY * worth[-1])

    def lengthened(self, mesh: Mesh, factor: float) -> Mesh:
        t, worth, begins = self._tail(mesh)
        earlier = min(begins, len(t) - 2)
        pace = max(log(worth[earlier] / worth[-1]), 1) / (t[-1] - t[earlier])
        return self.declined(mesh, pace, log(factor))

    def shortened(self, mesh: Mesh, negligible: float) -> Mesh:
        t, worth, begins = self._tail(mesh)
        gone = min(np.flatnonzero(PENALTY * worth >= min(negligible, worth.max()))[-1] + 1, len(t) - 1)
        enough = t[gone] + 2 * PLUNGE * max(t[gone] - t[begins], 0)
        return mesh.until(enough)

    def shortcut(self, minimum: Minimum, least: float) -> Mesh | None:
        """Where the seeds recover from a trough, at a higher cost than that of dying in it."""
        t, u = minimum.mesh.at_nodes()
        peaks = u[:, self.seeds].max(axis=0)
        level = (u[:, self.seeds] - peaks).max(axis=1)
        scarcest = (minimum.mesh.chart.origin * sizes_of(self.system))[self.seeds] * np.exp(peaks)
        recovers = np.maximum.accumulate(level[::-1])[::-1] > level + RECOVERY
        saved = minimum.terms[::-1, 0].cumsum()[::-1] - DYING_COST * scarcest.min() * np.exp(level)
        if not (saved := saved * recovers).max() > least:
            return None
        trough = saved.argmax()
        peak = np.flatnonzero(level[:trough] >= level[trough] + RECOVERY).max(initial=0)
        pace = RECOVERY / (t[trough] - t[peak] or t[-1])
        return self.declined(minimum.mesh.until(t[trough]), pace, level[trough] - log(BOUNDARY_GAP))

    def declined(self, mesh: Mesh, pace: float, folds: float) -> Mesh:
        """With more elements, in which the seeds fall by at least this many e-folds."""
        elements = int(max(folds, 0) / FOLDS_PER_ELEMENT) + 2
        tail = decline(self.system, mesh.last, self.seeds, pace, elements * FOLDS_PER_ELEMENT)
        durations = np.full(elements, FOLDS_PER_ELEMENT / pace)
        times = durations[:, None] * (np.arange(elements)[:, None] + mesh.basis.knots)
        return mesh.continued(interpolate(times, tail.t, mesh.chart.u(tail.x)), durations)

    def _tail(self, mesh: Mesh) -> tuple[Array, Array, int]:
        """t and the amount of all seeds, at each node and at the end, and the row at which the tail begins."""
        t, u = mesh.at_nodes()
        u = np.vstack([u, mesh.z[-len(self.x) :]])[:, self.seeds]
        worth = np.exp(u.clip(-600)) @ (mesh.chart.origin * sizes_of(self.system))[self.seeds]
        return np.append(t, mesh.durations.sum()), worth, int(np.flatnonzero(worth >= TAIL * worth.max())[-1])


class HeldBoundary(Boundary):
    """The survivors are held at the fixed point, for where they would not relax to it by themselves."""

    @cached_property
    def seeds(self) -> Mask:
        return self.dying

    @cached_property
    def rest(self) -> RestingPoint:
        return RestingPoint(self.system, self.x, self.side, self.inner)

    @cached_property
    def condition(self) -> Condition:
        return super().condition._replace(free=self.dying, fading=self.dying)

    def completed(self, escape: Escape) -> Escape:
        return escape

    def shortened(self, mesh: Mesh, negligible: float) -> Mesh:
        return mesh

    def shortcut(self, minimum: Minimum, least: float) -> None:
        return None

    def approached(self, route: Route) -> Route:
        t, x = route
        left = np.exp(-np.arange(1, -log(BOUNDARY_GAP)))
        times = -np.log(left) / max(self.rest.slowest, 1 / t[-1])
        tail = np.maximum(self.x + left[:, None] * (x[-2] - self.x), self.inner * self.dying)
        return Route(np.concatenate([t[:-1], t[-2] + times]), np.concatenate([x[:-1], tail]))

    def truncation(self, minimum: Minimum) -> float:
        survivors = replace(minimum, gradient=minimum.force(self.side) * ~self.dying)
        return super().truncation(minimum) + self.rest.truncation(survivors)

    def lengthened(self, mesh: Mesh, factor: float) -> Mesh:
        longer = self.rest.lengthened(mesh, factor)
        added, d = longer.elements - mesh.elements, len(self.x)
        joints = longer.z[len(mesh.z) :].reshape(added, -1)[:, -d:]
        joints[:, self.dying] -= np.linspace(0, log(factor), added + 1)[1:, None]
        return longer


def decline(system: System, x: Array, seeds: Mask, pace: float, folds: float, from_rest: bool = False) -> Route:
    """From x, the seeds fall by this many e-folds at a steady pace, while the others follow the rate equations.

    Those take linearly implicit Euler steps, which is rough but stable however stiff they are.
    """
    clock = np.arange(0, folds + ONSET * from_rest + STEP, STEP)
    left = (1 + np.exp(-ONSET)) / (1 + np.exp(clock - ONSET)) if from_rest else np.exp(-clock)
    rows, others = x * np.where(seeds, left[:, None], 1.0), np.flatnonzero(~seeds)
    still, block, inertia = np.zeros(len(x)), np.ix_(others, others), np.eye(len(others)) * pace / STEP
    for before, row in zip(rows, rows[1:] if len(others) else (), strict=False):
        now = row[others] = before[others]
        _, drift, _, _, jacobian, _ = system.compiled.derivatives(row, still)
        # A species that grows takes an explicit step, as an implicit one may overshoot into decay.
        matrix = jacobian[block]
        matrix.flat[:: len(others) + 1] = np.minimum(matrix.diagonal(), 0)
        change = np.linalg.solve(inertia - matrix, drift[others]) if np.isfinite(matrix).all() else 0.0
        row[others] = np.fmin(np.fmax(now + change, LARGEST_FALL * now), now / LARGEST_FALL)
    return Route(clock / pace, rows)
