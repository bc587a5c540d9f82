"""How an action changes with each parameter. The path is stationary, so d(action)/dθ = −∫ ∂H/∂θ dt along it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.faces import live_system
from crnscape.escapes.result import Escape, Status
from crnscape.kernel import Matrix
from crnscape.model.model import Model
from crnscape.model.system import System
from crnscape.network.caveats import assumptions
from crnscape.network.columns import Caveats, Columns, caveat_columns, flagged
from crnscape.network.routes import BY_STATUS

ONE_SIDED = Code(
    "one_sided",
    Kind.DESCRIPTION,
    "one-sided, for an increase: this parameter favours some of the escape's mirror images over others",
)
SINGULAR = Code(
    "no_derivative",
    Kind.DESCRIPTION,
    "no derivative: any change brings back an absent species, or breaks a conservation law",
)
_INFINITE = Code("infinite_action", Kind.DESCRIPTION, "the action is infinite")
_BY_STATUS = BY_STATUS | {Status.INFINITE: _INFINITE()}
_AT_REST = 1e-7  # the imbalance of production and loss that rounding can leave at a fixed point
_NUDGE = 1e-8  # the relative change of a parameter that shows how it moves a jump of the rates
_BESIDE = 1e-4  # the share of a path's time within which the jump is found again
_PINNING = 1e-9  # of each species' turnover
_AT_ONCE = 20_000  # amounts along the paths that are integrated together
_MAX_IMAGES = 1000  # more than the 720 permutations of six compartments


class _Path(NamedTuple):
    """The points of an escape, or of one of its mirror images, that carry weight."""

    t: Array
    q: Array
    p: Array
    weights: Array
    ends: Array  # (2, species)
    is_timed: bool  # its ends are then where they were asked to be, or have no momentum. So they need not move.


def position_by_parameter(model: Model, q: Array) -> Array:
    """(species, parameters): dq/dθ of a fixed point."""
    system = _system(model, np.array([q, q]))
    return _shift(system) + system.basis @ (system.coordinates(q)[:, None] * _growth(system, q[None])[0])


def sensitivity_table(model: Model, *escapes: Escape) -> Columns:
    """A row for each escape and parameter."""
    found = _of_each(model, escapes)
    derivative = np.concatenate([np.empty(0), *(derivatives for derivatives, _ in found)])
    return {
        "parameter": np.array(list(model.parameters) * len(escapes), dtype=object),
        "derivative": derivative,
        "log_derivative": derivative * np.array(list(model.parameters.values()) * len(escapes)) + 0.0,
        **caveat_columns(row for _, rows in found for row in rows),
    }


def sensitivities(model: Model, escape: Escape) -> tuple[Array, list[Caveats]]:
    """d(action)/dθ for each of `model.parameters`, with its caveats. An end that is a fixed point moves along."""
    return _of_each(model, [escape])[0]


@np.errstate(over="ignore", invalid="ignore")  # what is switched off may face any momentum or slope
def _of_each(model: Model, escapes: Sequence[Escape]) -> list[tuple[Array, list[Caveats]]]:
    """Paths that have the same coordinates are integrated together."""
    images = [_paths(model, escape) for escape in escapes]
    groups: dict[tuple[bytes, int], tuple[System, list[_Path]]] = {}
    entries = 0
    for path in chain(*images):
        system, entries = _system(model, path.ends), entries + path.q.size
        groups.setdefault((system.independent.tobytes(), entries // _AT_ONCE), (system, []))[1].append(path)
    integrals: dict[int, Array] = {}
    for system, paths in groups.values():
        integrals.update(zip(map(id, paths), _integrals(system, paths), strict=True))
    return [
        _least(model, escape, paths, np.array([integrals[id(path)] for path in paths]))
        for escape, paths in zip(escapes, images, strict=True)
    ]


def _paths(model: Model, escape: Escape) -> list[_Path]:
    """It and its mirror images. There are none without a climb."""
    if len(escape.q) < 2 or not (used := escape.weights != 0).any():
        return []
    ends = escape.q[[0, escape.summit]]
    path = _Path(escape.t[used], escape.q[used], escape.p[used], escape.weights[used], ends, escape.timed)
    if not escape.mirror_images:
        return [path]
    return [path._replace(q=path.q[:, order], p=path.p[:, order]) for order in _images(model, escape, *ends)]


def _least(model: Model, escape: Escape, paths: Sequence[_Path], each: Array) -> tuple[Array, list[Caveats]]:
    """The action is the least over the images, so an increase of θ follows the image whose action then rises least."""
    count = len(model.parameters)
    flags = {_BY_STATUS[escape.status]: np.ones(count, dtype=bool)} if escape.status in _BY_STATUS else {}
    flags |= {assumption: np.ones(count, dtype=bool) for assumption in assumptions(model)}
    if not paths:
        return np.full(count, 0.0 if len(escape.q) else np.nan), flagged(flags, count)
    t, q, p, _, ends, _ = paths[0]
    if model.reads_time:
        each += _moving_jumps(model, t, q, p)
    if len(paths) > 1:
        noise = np.sqrt(escape.action_error / escape.action) if escape.action > 0 else 0.0
        flags[ONE_SIDED()] = np.ptp(each, axis=0) > (1e-9 + noise) * np.abs(each).max(axis=0)
    is_singular = ~np.isfinite(derivative := each.min(axis=0))
    if not all(values := model.parameters.values()):  # one that is not zero cannot keep a reaction switched off
        is_singular |= _singular(model, q, ends[1], _shift(_system(model, ends))) & (np.array(list(values)) == 0)
    if is_singular.any():
        flags[SINGULAR()], derivative[is_singular] = is_singular, np.nan
    return derivative, flagged(flags, count)


def _system(model: Model, ends: Array) -> System:
    """Species that die out must be coordinates. Their momentum does not vanish, so a shift would add p·dq."""
    system = live_system(model) if model.is_steady else System.of(model)
    if system.dimension == len(model.species):
        return system
    amounts = np.where(ends[1] == 0, -1.0, ends.min(axis=0))
    return System.of(model, ends[0], amounts=amounts, active=Balance.of(system).live)


def _matrices(system: System) -> tuple[Matrix, Matrix, Matrix]:
    """The changes, the jumps and the basis, which are sparse in a large system."""
    if system.is_large:
        return system.model.sparse_changes, system.sparse_jumps, system.sparse_basis
    return system.model.changes, system.jumps, system.basis


def _shift(system: System) -> Array:
    """(species, parameters): dq/dθ at fixed x, through the conserved totals."""
    if system.dimension == len(system.offset):
        return np.zeros((system.dimension, len(system.model.parameters)))
    moved = system.model.initial_by_parameter()
    return moved - _matrices(system)[2] @ moved[system.independent]


def _growth(system: System, points: Array) -> Array:
    """(points, d, parameters): d(ln x)/dθ of fixed points. One on the boundary moves along it. Other points stay."""
    model, x = system.model, system.coordinates(points)
    rates, changes = model.rates(points), _matrices(system)[0]
    at_rest = ~(np.abs(rates @ changes) > _AT_REST * (np.abs(rates) @ abs(changes))).any(axis=1)
    moves = (x > 0) & at_rest[:, None]
    if system.is_large:
        return np.array([_sparse_growth(system, *each) for each in zip(points, moves, strict=True)])
    by_species = system.jumps.T @ np.where(points[:, None] > 0, model.rates_by_species(points), 0.0)
    force = system.jumps.T @ model.rates_by_parameter(points) + by_species @ _shift(system)
    slopes = np.where(moves[:, None] & moves[..., None], by_species @ system.basis * x[:, None], np.eye(x.shape[1]))
    growth = np.zeros(force.shape)
    regular = np.linalg.slogdet(slopes)[0] != 0  # off a bifurcation. Along a whole path any growth gives the same.
    growth[regular] = -np.linalg.solve(slopes[regular], np.where(moves[..., None], force, 0.0)[regular])
    return growth


def _sparse_growth(system: System, q: Array, moves: Mask) -> Array:
    """The same at one point. A slight shift keeps a nucleus from sliding."""
    from scipy.sparse import csc_array, csr_array, diags_array, linalg  # slow to import

    model, laws, jumps = system.model, system.model.laws, system.sparse_jumps
    by_species, by_parameter = (
        jumps.T @ csr_array((np.nan_to_num(model.evaluate(entries[:, 2], q)), entries.T[:2]), (jumps.shape[0], columns))
        for entries, columns in ((laws.gradient, len(q)), (laws.by_parameter, len(model.parameters)))
    )
    by_species = by_species @ diags_array(1.0 * (q > 0))
    force, growth = by_parameter + by_species @ _shift(system), np.zeros((len(moves), len(model.parameters)))
    slopes = csr_array(by_species @ system.sparse_basis @ diags_array(system.coordinates(q)))[moves][:, moves]
    with suppress(RuntimeError):  # at a bifurcation
        growth[moves] = -linalg.splu(csc_array(slopes + _PINNING * diags_array(slopes.diagonal()))).solve(force[moves])
    return growth


def _integrals(system: System, paths: Sequence[_Path]) -> Array:
    """(paths, parameters): −∫ (∂H/∂θ + H_x·u − p·du/dt) dt, where u/x goes from the start's growth to the end's.

    Along a whole path the terms in u add up to nothing. But they cancel ∂H/∂θ near the ends, so that the time which
    a computed path leaves out there counts only in second order.
    """
    model, laws, (changes, jumps, basis) = system.model, system.model.laws, _matrices(system)
    t, q, p, weights = (np.concatenate(parts) for parts in list(zip(*paths, strict=True))[:4])
    lengths, ends = np.array([len(path.t) for path in paths]), np.array([path.ends for path in paths])
    firsts, times, factor = lengths.cumsum() - lengths, t if model.reads_time else 0.0, np.expm1(p @ changes.T)

    def integral(values: Array) -> Array:
        return np.add.reduceat(weights[:, None] * values, firsts)

    def terms(entries: Indices) -> Array:
        """(exp(ν_r·p) − 1)·∂a_r at each point, for the derivatives that are not identically zero."""
        return _times(factor[:, entries[:, 0]], model.evaluate(entries[:, 2], q, times))

    species = laws.gradient[:, 1]
    H_q = terms(laws.gradient) if q.all() else np.where(q[:, species] == 0, 0.0, terms(laws.gradient))
    places = q.shape[1] * np.arange(len(q))[:, None] + species
    H_q = np.bincount(places.ravel(), H_q.ravel(), q.size).reshape(q.shape).astype(float)
    count, by_entry = len(model.parameters), integral(terms(laws.by_parameter))
    direct = np.array([np.bincount(laws.by_parameter[:, 1], row, count) for row in by_entry])
    x, momentum, (start, end) = system.coordinates(q), p @ basis, system.coordinates(ends).swapaxes(0, 1)
    velocity = _times(factor + 1, model.rates(q, times)) @ jumps
    # The share of the way, s, is the projection on the chord, with each coordinate measured against its own range.
    extent = np.ptp([start, end, np.minimum.reduceat(x, firsts), np.maximum.reduceat(x, firsts)], axis=0)
    along = np.divide(end - start, extent**2, out=np.zeros(extent.shape), where=extent > 1e-7 * (start + end))
    chords = np.vecdot(along, end - start)[:, None]
    along = np.repeat(along / np.where(chords, chords, 1.0), lengths, axis=0)
    s = np.vecdot(x - np.repeat(start, lengths, axis=0), along)[:, None]
    stretch = H_q @ basis * x - momentum * velocity
    at_end = integral(s * stretch - np.vecdot(velocity, along)[:, None] * momentum * x)
    shares = np.stack([integral(stretch) - at_end, at_end], axis=1)
    growth = np.zeros((*shares.shape, count))
    if (free := np.array([not path.is_timed for path in paths])).any():
        growth[free] = _growth(system, np.concatenate(ends[free])).reshape(growth[free].shape)
    return 0.0 - direct - integral(H_q) @ _shift(system) - _times(shares[..., None], growth).sum(axis=(1, 2))


def _moving_jumps(model: Model, t: Array, q: Array, p: Array) -> Array:
    """A parameter such as the length of a day moves the times at which H jumps, which ∂H/∂θ does not show."""
    from crnscape.escapes.forced.timed import at_jumps, inner_jumps  # few models need it

    jumps, derivative = inner_jumps(model, t), np.zeros(len(model.parameters))
    if not len(jumps):
        return derivative
    places, reach = np.exp(at_jumps(t, np.log(q.clip(1e-300)), jumps)), _BESIDE * t[-1]
    steps = model.rates(places, jumps + reach * _NUDGE) - model.rates(places, jumps - reach * _NUDGE)
    rises = _times(np.expm1(at_jumps(t, p, jumps) @ model.changes.T), steps).sum(axis=1)
    for k, (name, value) in enumerate(model.parameters.items()):
        step = _NUDGE * (abs(value) or 1.0)
        moved = replace(model, parameters={**model.parameters, name: value + step}).breakpoints(0.0, t[-1])
        shifts = moved[np.abs(moved - jumps[:, None]).argmin(axis=1)] - jumps if len(moved) else np.inf
        derivative[k] = rises @ np.where(np.abs(shifts) < reach, shifts / step, np.nan)
    return derivative


def _times(a: Array, b: Array) -> Array:
    """The product, in which zero times anything is zero."""
    product = a * b
    return np.where((a == 0) | (b == 0), 0.0, product) if np.isnan(product.sum()) else product


def _singular(model: Model, q: Array, end: Array, shift: Array) -> Mask:
    """The parameters that switch on a jump out of the path's own class, or away from the boundary where it ends."""
    samples = np.vstack([q[:: len(q) // 8 + 1], end])
    laws = System.of(model, active=model.rates(samples).max(axis=0) > 0).conservation_laws
    with np.errstate(invalid="ignore"):
        slopes = model.rates_by_parameter(samples) + np.nan_to_num(model.rates_by_species(samples)) @ shift
    breaks = (np.abs(model.changes @ laws.T) > 1e-9 * np.abs(model.changes) @ np.abs(laws.T)).any(axis=1)
    revives = (model.stoichiometry[:, end == 0] > 0).any(axis=1)
    return slopes[:, breaks].any(axis=(0, 1)) | slopes[-1, revives].any(axis=0) | shift[end == 0].any(axis=0)


def _images(model: Model, escape: Escape, start: Array, end: Array) -> list[Indices]:
    """An order of the species for each distinct mirror image of the path, itself included."""
    from crnscape.dynamics.symmetries import symmetries  # here, as few networks need the graph library

    centre = np.gradient(escape.nep) @ escape.q / escape.action
    generators = symmetries(model, fixing=[start, end])
    apart = 1e-2 * max((np.abs(centre[order] - centre).max() for order in generators), default=0.0)
    orders: list[Indices] = [np.arange(len(centre))]
    for order in orders:  # grows as it is read
        for image in (order[generator] for generator in generators):
            if len(orders) < _MAX_IMAGES and np.abs(centre[orders] - centre[image]).max(axis=1).min() > apart:
                orders.append(image)
    return orders
