"""A periodic orbit as polynomials in time, and Newton's method on their Radau collocation equations.

In each element the slope of the polynomial equals the drift at the nodes. The nodes inside an element are eliminated
(condensation), which leaves a ring of linear maps from its start to its end. Cyclic reduction by QR factorisations
solves that ring, and stays accurate however unstable the orbit is.

Under periodic forcing the period is known and the phase is not free: an orbit begins at t = 0, and may be constant.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from crnscape.arrays import Array, Mask
from crnscape.dynamics.flow.equations import EARLY, Equations
from crnscape.model.system import System

STAGES = 5  # nodes in an element, the last at its end. Collocation there has order 9, and damps stiff modes.

_ROOTS = legendre.legroots([0] * (STAGES - 1) + [-1, 1])
NODES = np.append((_ROOTS[:-1] + 1) / 2, 1.0)
_SERIES = np.linalg.inv(legendre.legvander(np.append(-1, 2 * NODES - 1), STAGES))  # from the start and the nodes
# (STAGES, STAGES + 1): an element's slope at each node, from its values at the start and the nodes
SLOPES = 2 * legendre.legval(2 * NODES - 1, legendre.legder(_SERIES)).T
WEIGHTS = np.linalg.inv(SLOPES[:, 1:])[-1]

ACCURACY = 1e-8  # of the period, relative
UNSETTLED = 1e-3  # an orbit whose period is less certain than this may not exist
SMOOTH = 1e-5  # the roughness of an element at which the period has about that accuracy
MAX_ELEMENTS = 6000
MAX_NEWTON = 20
NEUTRAL = 1e-8  # a multiplier this near to 1 cannot be told from it
FEW_ELEMENTS = 500  # up to here a forced orbit resolves the decay of its slowest mode, and not only the growth
_CHUNK = 2_000_000  # matrix entries in memory at once


@dataclass(frozen=True, eq=False)
class Orbit:
    """Each element begins where the one before it ends, and the first where the last does."""

    system: System
    durations: Array  # (elements,)
    x: Array  # (elements, STAGES, d). An absent species is exactly zero.
    floor: Array  # (d,): amounts below this are not resolved

    @classmethod
    def along(cls, equations: Equations, edges: Array, amounts: Callable[[Array], Array]) -> "Orbit":
        """Through `amounts(t)`, on elements that lie between the times `edges`."""
        durations = np.diff(edges)
        q = amounts(edges[:-1, None] + durations[:, None] * NODES)
        system = equations.system_for(q.min(axis=(0, 1)))
        return cls(system, durations, system.coordinates(q), system.coordinates(equations.floor))

    @classmethod
    def stored(cls, equations: Equations, t: Array, q: Array, system: System | None = None) -> "Orbit":
        """The orbit whose `path` this was, in the coordinates of `system` if that is given."""
        system = system or equations.system_for(q.min(axis=0))
        x = system.coordinates(q[1:]).reshape(-1, STAGES, system.dimension)
        return cls(system, np.diff(t[::STAGES]), x, system.coordinates(equations.floor))

    @cached_property
    def edges(self) -> Array:
        return np.append(0.0, np.cumsum(self.durations))

    @property
    def period(self) -> float:
        return float(self.edges[-1])

    @property
    def is_forced(self) -> bool:
        return bool(self.system.model.period)

    @cached_property
    def times(self) -> Array:
        """(elements, STAGES): at which the nodes read the rates."""
        return self.edges[:-1, None] + self.durations[:, None] * NODES - EARLY * self.period

    @cached_property
    def values(self) -> Array:
        """(elements, STAGES + 1, d): at the start of each element and at its nodes."""
        return np.concatenate([np.roll(self.x[:, -1:], 1, axis=0), self.x], axis=1)

    @cached_property
    def velocity(self) -> Array:
        """At the nodes. It comes from the path, as the rate equations would magnify its errors in a stiff model."""
        return SLOPES[:, 1:] @ (self.x - self.values[:, :1]) / self.durations[:, None, None]

    @cached_property
    def absent(self) -> Mask:
        return np.asarray(~self.x.any(axis=(0, 1)))

    @cached_property
    def swing(self) -> Array:
        """(d,): how far each coordinate moves. One that hardly does gets a small share of what the others do."""
        size = np.where(self.absent, 1.0, np.abs(self.x).max(axis=(0, 1)))
        if self.is_forced:  # the forcing pins it, so its amounts are its scale
            return size
        relative = np.ptp(self.x, axis=(0, 1)) / size
        return size * np.maximum(relative, 1e-2 * relative.max())

    @cached_property
    def units(self) -> Array:
        """(elements, d): what counts as a large change in each element: the swing, or the amount if that is less."""
        return np.where(self.absent, 1.0, np.minimum(np.abs(self.values).max(axis=1) + self.floor, self.swing))

    @cached_property
    def _series(self) -> Array:
        return _SERIES @ self.values

    @property
    def roughness(self) -> Array:
        """(elements,): the highest term of each polynomial, which is more than its error."""
        return (np.abs(self._series[:, -1]) / self.units).max(axis=1)

    def at(self, t: Array) -> Array:
        """(..., d): the coordinates at any times."""
        t = t % self.period
        element = np.clip(np.searchsorted(self.edges, t, side="right") - 1, 0, len(self.durations) - 1)
        powers = legendre.legvander(2 * (t - self.edges[element]) / self.durations[element] - 1, STAGES)
        return np.einsum("...k,...kd->...d", powers, self._series[element])

    def amounts(self, t: Array) -> Array:
        return np.maximum(self.system.amounts(self.at(t)), 0.0)

    @cached_property
    def path(self) -> tuple[Array, Array]:
        """t and q at the start and at every node."""
        t = np.append(0.0, self.edges[:-1, None] + self.durations[:, None] * NODES)
        t[::STAGES] = self.edges
        x = np.concatenate([self.x[-1:, -1], self.x.reshape(-1, self.x.shape[2])])
        return t, np.maximum(self.system.amounts(x), 0.0)

    def extremes(self) -> tuple[Array, Array]:
        """The least and the greatest amount of each species."""
        t, q = self.path
        around = np.concatenate([[t[-2] - t[-1]], t, [t[-1] + t[1]]])
        species = np.arange(q.shape[1])

        def near(nodes: np.ndarray) -> Array:
            return self.amounts(np.linspace(around[nodes], around[nodes + 2], 201))[:, species, species]

        return np.minimum(near(q.argmin(0)).min(0), q.min(0)), np.maximum(near(q.argmax(0)).max(0), q.max(0))

    def on(self, edges: Array) -> "Orbit":
        """The same path on other elements, which span one period from any phase."""
        durations = np.diff(edges)
        return replace(self, durations=durations, x=self.at(edges[:-1, None] + durations[:, None] * NODES))

    def divided(self, pieces: Array) -> "Orbit":
        """With each element cut into so many equal pieces."""
        counts = np.append(0, np.cumsum(pieces))
        return self.on(np.interp(np.arange(counts[-1] + 1), counts, self.edges))

    def from_fastest(self) -> "Orbit":
        """Beginning where it moves fastest, which is where its phase is best defined."""
        first = int(np.linalg.norm(self.velocity[:, -1] / self.swing, axis=1).argmax()) + 1
        return replace(self, durations=np.roll(self.durations, -first), x=np.roll(self.x, -first, axis=0))

    def from_time(self, t: float) -> "Orbit":
        """Beginning at the time t. The edge of an element that is nearest to it is moved there."""
        edges = np.sort((self.edges[:-1] - t) % self.period)
        nearest = np.minimum(edges, self.period - edges).argmin()
        return self.on(t + np.concatenate([[0.0], np.delete(edges, nearest), [self.period]]))

    def distance(self, q: Array) -> Array:
        """(points,): how far each of the amounts q is from the orbit, in swings."""
        x = self.system.coordinates(self.path[1]) / self.swing
        chords = np.diff(x, axis=0)
        offsets = self.system.coordinates(q)[:, None] / self.swing - x[:-1]
        along = np.clip((offsets * chords).sum(axis=2) / ((chords**2).sum(axis=1) + 1e-300), 0, 1)
        return np.linalg.norm(offsets - along[..., None] * chords, axis=2).min(axis=1)


def element_matrices(orbit: Orbit) -> Iterator[tuple[slice, Array, Array, Array]]:
    """For some elements at a time: their slice, and in `orbit.units` the derivative of the collocation equations by
    the values at the nodes, and the drift and the noise H_pp at the nodes, both times the element's duration."""
    elements, _, d = orbit.x.shape
    size = max(1, _CHUNK // (STAGES * d) ** 2)
    for first in range(0, elements, size):
        part = slice(first, first + size)
        H = orbit.system.derivatives(np.maximum(orbit.x[part], 0.0), t=orbit.times[part])
        units = orbit.units[part, None]
        per_unit = orbit.durations[part, None, None] / units
        jacobian = np.nan_to_num(H.H_px, posinf=0.0, neginf=0.0) * per_unit[..., None] * units[..., None, :]
        matrix = np.tile(np.kron(SLOPES[:, 1:], np.eye(d)), (len(units), 1, 1))
        for node in range(STAGES):
            block = slice(node * d, (node + 1) * d)
            matrix[:, block, block] -= jacobian[:, node]
        yield part, matrix, H.H_p * per_unit, H.H_pp * per_unit[..., None] / units[..., None, :]


def responses(orbit: Orbit, *pushes: Array) -> Array:
    """(elements, STAGES·d, d + 2 + pushes): how the nodes of each element answer, in `orbit.units`, to a change of its
    start, to one of the logarithm of its duration, to each of the `pushes` on duration·drift, and to the residual."""
    elements, _, d = orbit.x.shape
    slopes = orbit.velocity * (orbit.durations[:, None] / orbit.units)[:, None]
    response = np.empty((elements, STAGES * d, d + 2 + len(pushes)))
    response[..., :d] = np.kron(-SLOPES[:, :1], np.eye(d))
    for k, push in enumerate([slopes, *(push / orbit.units[:, None] for push in pushes)]):
        response[..., d + k] = push.reshape(elements, -1)
    for part, matrix, drift, _ in element_matrices(orbit):
        response[part, :, -1] = (drift - slopes[part]).reshape(len(matrix), -1)
        response[part] = np.linalg.solve(matrix, response[part])
    # An absent species stays so, whether or not it could invade.
    response[..., :d] *= ~orbit.absent
    return np.asarray(response * np.tile(~orbit.absent, STAGES)[:, None])


def _newton_step(orbit: Orbit) -> tuple[Array, float]:
    """The change of the nodes, in `orbit.units`, and that of the logarithm of the period."""
    d, response = orbit.x.shape[2], responses(orbit)
    across = orbit.velocity[-1, -1] * orbit.units[0] / orbit.swing**2  # the phase is fixed by a plane across the start
    pinned = np.eye(d + 1)[d] if orbit.is_forced else np.append(across / np.linalg.norm(across), 0)
    known = solve_ring(orbit, response, pinned)
    known[:, d] *= not orbit.is_forced  # exactly
    return (response @ known).reshape(orbit.x.shape), float(known[0, d, 0])


def solve_ring(orbit: Orbit, response: Array, pinned: Array | None = None) -> Array:
    """(elements, d + 2, 1): the (y_k, τ, 1) with which each element's `response` ends at the start of the next.

    τ is one unknown for all elements, and pinned·(y_0, τ) = 0. Without `pinned` the solutions lie on a line, and a
    second column has its direction.
    """
    d = orbit.x.shape[2]
    maps = response[:, -d:] * (orbit.units / np.roll(orbit.units, -1, axis=0))[..., None]
    # A link is the rows of  left·y_k + right·y_next + rest·(τ, 1) = 0. Two links are joined by eliminating their
    # shared y, until one is left. The rows that give each eliminated y are kept for the way back.
    links = np.concatenate([maps[..., :d], np.broadcast_to(-np.eye(d), (len(maps), d, d)), maps[..., d:]], axis=2)
    eliminated = []
    while (pairs := len(links) // 2) > 0:
        first, second = links[0 : 2 * pairs : 2], links[1 : 2 * pairs : 2]
        both = np.zeros((pairs, 2 * d, 3 * d + 2))  # the columns are the shared y, the outer two, and the rest
        both[:, :d, :d], both[:, :d, d : 2 * d] = first[..., d : 2 * d], first[..., :d]
        both[:, d:, :d], both[:, d:, 2 * d : 3 * d] = second[..., :d], second[..., d : 2 * d]
        both[:, :d, -2:], both[:, d:, -2:] = first[..., -2:], second[..., -2:]
        triangle = np.asarray(np.linalg.qr(both, mode="r"))
        eliminated.append(-np.linalg.solve(triangle[:, :d, :d], triangle[:, :d, d:]))
        links = np.concatenate([triangle[:, d:, d:], links[2 * pairs :]])
    whole = links[0] / np.linalg.norm(links[0, :, : 2 * d], axis=1, keepdims=True)
    if not np.isfinite(whole).all():
        raise np.linalg.LinAlgError("the collocation equations are not finite")
    matrix = np.column_stack([whole[:, :d] + whole[:, d : 2 * d], whole[:, -2]])
    if pinned is None:
        found = np.column_stack([np.linalg.lstsq(matrix, -whole[:, -1])[0], np.linalg.svd(matrix)[2][-1]])
    else:  # least squares stays on one member of a family of neutral cycles, where the matrix is singular
        found = np.linalg.lstsq(np.vstack([matrix, pinned]), np.append(-whole[:, -1], 0)[:, None], NEUTRAL / 100)[0]
    known = np.vstack([found, np.eye(1, found.shape[1])])[None]
    for rows in reversed(eliminated):
        pairs = len(rows)
        inner = known[:pairs].copy()
        outer = np.concatenate([known[:, :d], np.roll(known, -1, axis=0)], axis=1)[:pairs]
        inner[:, :d] = rows @ outer
        known = np.insert(known, np.arange(1, pairs + 1), inner, axis=0)
    return known


@np.errstate(all="ignore")
def converge(orbit: Orbit) -> Orbit | None:
    """The solution on the same elements. None if Newton's method fails, or shrinks the orbit to a point."""
    swing, previous = orbit.swing, np.inf
    for _ in range(MAX_NEWTON):
        try:
            change, stretch = _newton_step(orbit)
        except np.linalg.LinAlgError:
            return None
        size = max(np.abs(change).max(), abs(stretch))
        if not size < 1e3:
            return None
        fraction = min(1.0, 0.5 / max(np.abs(change * (orbit.units / orbit.swing)[:, None]).max(), abs(stretch), 0.5))
        x = np.maximum(orbit.x + fraction * change * orbit.units[:, None], orbit.x / 10 - orbit.floor)
        orbit = replace(orbit, x=x, durations=orbit.durations * np.exp(fraction * stretch))
        if not orbit.is_forced and not (orbit.swing / swing)[~orbit.absent].max() > 0.03:
            return None
        # Convergence is quadratic until rounding ends it.
        if size < 1e-8 or size < 1e-5 and not 1e-4 * previous < size < previous / 3:
            return orbit
        previous = size
    return None


def needed_pieces(orbit: Orbit) -> Array:
    """Into how many pieces to cut each element. One that is long against a growing mode would damp it."""
    jacobian = orbit.system.derivatives(np.maximum(orbit.x[:, STAGES // 2], 0.0), t=orbit.times[:, STAGES // 2]).H_px
    growth = np.linalg.eigvals(np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)).real.max(axis=1) * orbit.durations
    if orbit.is_forced and len(growth) < FEW_ELEMENTS:  # what grows in one season may decay in the next
        growth = np.abs(growth)
    rough = (orbit.roughness / SMOOTH) ** (1 / STAGES)
    return np.maximum(np.where(rough > 1, 1.2 * rough, rough), growth / 2)


def resolve(orbit: Orbit) -> tuple[Orbit, float] | None:
    """A converged orbit on elements that are divided until halving them all leaves the period as it is.

    With it comes the period's relative error. None if the period does not settle, as for a heteroclinic cycle, whose
    fixed points coarse elements step over. A forced orbit is judged by its start, in place of its period.
    """
    error = np.inf
    for _ in range(16):
        pieces = np.ceil(needed_pieces(orbit)).clip(1, 4)
        is_check = pieces.max() == 1
        if is_check:
            pieces *= 2
        if pieces.sum() > MAX_ELEMENTS or (finer := converge(orbit.divided(pieces))) is None:
            break
        moved = np.abs((finer.x[-1, -1] - orbit.x[-1, -1]) / finer.units[0]).max()
        change, orbit = moved if orbit.is_forced else abs(finer.period / orbit.period - 1), finer
        # Where rounding limits the period, as next to a saddle's loop, more elements gain nothing.
        if is_check and (change < ACCURACY / 3 or change > error / 2):
            error = change
            break
        error = change if is_check else error
    return (orbit, error) if error < UNSETTLED else None
