"""Where a simulation at one volume starts, and where it looks: cores around the attractors, boxes on the paths, a grid.

Positions are counts of the independent species, in units of the least step that each can take.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from crnscape.arrays import Array, Indices, Mask
from crnscape.fixed_points.faces import live_system
from crnscape.model.system import System
from crnscape.network.caveats import EXTINCTION
from crnscape.network.grid import MAX_AXES, grid_axes
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved
from crnscape.simulation.expressions import Unsupported
from crnscape.simulation.gillespie import Counted

_MAX_COUNT = 1e15  # whole numbers are exact in a double up to here
_CELLS = {1: 120, 2: 60}  # on each axis of the grid, at most
_PATH_POINTS = 21


@dataclass(frozen=True, eq=False)
class Lattice:
    """The states that can be reached: counts[independent] = origin + steps·position."""

    independent: Indices
    origin: Indices
    steps: Indices
    scale: Array  # counts in a unit of q

    def positions(self, counts: Array | Indices) -> Array:
        return (counts[..., self.independent] - self.origin) / self.steps

    def coordinates(self, positions: Array) -> Array:
        return (self.origin + self.steps * positions) / self.scale


@dataclass(frozen=True, eq=False)
class Survey:
    volume: float
    lattice: Lattice
    starts: Indices  # (attractors, species): the counts nearest to each
    totals_rounded: bool  # a conserved total is not a whole number of molecules at this volume
    absorbing: Mask  # (attractors,): a walk that gets there begins anew
    extinct: Mask  # (ways to die out, species): so does one in which all of these are gone
    centres: Array  # (attractors, d)
    cores: Array  # (attractors, d, d): a walk has arrived where |core·(position − centre)| ≤ 1
    relaxation_time: float  # the longest, at any attractor
    shortest_visit: float  # the least, over the attractors, of their longest relaxation time
    path_rows: Indices  # (points, 2): the pair, and the point of its escape. Each path begins with its attractor.
    boxes: Indices  # (points, d): their centres
    half_width: Indices  # (d,): of every box
    edges: tuple[Array, ...]  # of the grid's cells, between the states; none above two species


def survey(solved: Solved, volume: float) -> Survey:
    system, counted, routes = live_system(solved.model), Counted(solved.model, volume), Routes.of(solved)
    fixed = solved.coordinates * counted.scale
    if not system.dimension or not counted.reactions:  # writing the reactions refuses what rebop cannot read
        raise Unsupported("no reaction can happen")
    if fixed.max() > _MAX_COUNT:
        raise Unsupported(f"there would be more than {_MAX_COUNT:g} molecules")
    changes = counted.changes[system.jumps.any(axis=1)]
    initial = np.rint(solved.model.initial * counted.scale).astype(np.int64)
    starts = np.array([_nearest(initial, changes, target) for target in fixed[routes.ids]])
    steps = np.gcd.reduce(changes[:, system.independent], axis=0)
    lattice = Lattice(system.independent, initial[system.independent] % steps, steps, counted.scale[system.independent])
    spreads = [_spread(system, lattice, volume, q) for q in solved.coordinates[routes.ids]]
    points, nearest = lattice.positions(fixed), lattice.positions(starts)
    cores = [_core(*place, points) for place in zip(spreads, routes.ids, nearest, strict=True)]
    times = [-1 / solved.fixed_points[point].eigenvalues.real.max() for point in routes.ids]
    dying = [link.escape for link in routes.links if link.caveat == EXTINCTION]
    ends = [fixed[pair.saddle] == 0 for pair, escape in solved.every_escape if escape in dying]
    rows, totals = _path_rows(solved), system.conservation_laws
    on_paths = np.array([solved.escapes[pair].q[point] for pair, point in rows]).reshape(-1, len(initial))
    narrowest = np.sqrt([spread.diagonal() for spread in spreads])[~routes.absorbing].min(axis=0)
    return Survey(
        volume,
        lattice,
        starts,
        not np.allclose(totals @ (initial / counted.scale), totals @ solved.model.initial, rtol=1e-9, atol=0),
        routes.absorbing,
        np.array(ends, dtype=bool).reshape(-1, len(initial)),
        points[routes.ids],
        np.array(cores),
        max(times),
        min(times),
        rows,
        np.rint(lattice.positions(on_paths * counted.scale)).astype(np.int64),
        # Small against the fluctuations, but wider with more species, or a box would hardly ever be visited.
        (narrowest * system.dimension / 8).astype(np.int64),
        _edges(solved, system, lattice),
    )


def _nearest(initial: Indices, changes: Indices, target: Array) -> Indices:
    """Counts close to `target` that differ from `initial` by whole jumps, so that all starts share their totals."""
    firings = np.linalg.lstsq(changes.T.astype(float), target - initial, rcond=None)[0]
    counts = initial + np.rint(firings).astype(np.int64) @ changes
    moves = np.vstack([np.zeros_like(initial), changes, -changes])
    # A species that is absent at the target must stay so, and none may be negative.
    weights = np.where(target == 0, 1e3, 1.0)
    while True:
        options = counts + moves
        best = (weights * (options - target) ** 2 - 1e9 * np.minimum(options, 0)).sum(axis=1).argmin()
        if best == 0:
            break
        counts = options[best]
    if counts.min() < 0:
        raise Unsupported("there are too few molecules to place the system at a stable point")
    return counts


def _spread(system: System, lattice: Lattice, volume: float, q: Array) -> Array:
    """The covariance of the position at an attractor: linear noise, and half a step for the lattice's own grain."""
    at, unit = system.derivatives(system.coordinates(q)), lattice.scale / lattice.steps
    noise = solve_continuous_lyapunov(at.H_px * unit[:, None] / unit, -at.H_pp * np.outer(unit, unit) / volume)
    return (noise + noise.T) / 2 + np.eye(len(unit)) / 4


def _core(spread: Array, point: int, start: Array, points: Array) -> Array:
    """An ellipsoid of the usual fluctuations that reaches at most a third of the way to any other fixed point.

    A walk that merely crosses the edge of a basin often turns back. One that has reached the core has switched.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(spread))
    others = np.linalg.norm((np.delete(points, point, axis=0) - points[point]) @ whiten.T, axis=1)
    radius = min(np.sqrt(len(start)), others.min(initial=np.inf) / 3)
    return whiten / max(radius, 1.001 * float(np.linalg.norm(whiten @ (start - points[point]))))


def path_distance(q: Array) -> Array:
    """(points,): from 0 to 1 along a path, with each species measured against its own range there."""
    extent = np.ptp(q, axis=0)
    moves = extent > 1e-6 * np.abs(q).max(axis=0)
    length = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(q[:, moves], axis=0) / extent[moves], axis=1)))
    return length / (length[-1] or 1.0)


def _path_rows(solved: Solved) -> Indices:
    marks = np.linspace(0, 1, _PATH_POINTS)[:-1]
    rows = [
        (pair, point)
        for pair, escape in enumerate(solved.escapes)
        if len(escape.q)
        for point in np.unique(np.append(np.searchsorted(path_distance(escape.q), marks), len(escape.q) - 1))
    ]
    return np.array(rows, dtype=np.int64).reshape(-1, 2)


def _edges(solved: Solved, system: System, lattice: Lattice) -> tuple[Array, ...]:
    """Cells of whole states. Those of an evenly spaced axis are all the same size."""
    if system.dimension > MAX_AXES:
        return ()
    values = np.column_stack(grid_axes(solved, system, _CELLS[system.dimension] + 1, {}))
    edges = []
    for axis in ((values * lattice.scale - lattice.origin) / lattice.steps).T:
        low, high, widths = max(np.floor(axis[0]), 0.0), np.ceil(axis[-1]) + 1, np.diff(axis)
        if np.allclose(widths, widths[0]):
            width = np.ceil(widths[0])
            edges.append(np.arange(low, high + width, width) - 0.5)
        else:
            edges.append(np.unique([low, *axis[1:-1].clip(0).round(), high]) - 0.5)
    return tuple(edges)
