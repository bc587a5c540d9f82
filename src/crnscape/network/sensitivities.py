"""How an action changes with each parameter. The path is stationary, so d(action)/dθ = −∫ ∂H/∂θ dt along it."""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.balance import Balance
from crnscape.dynamics.faces import live_system
from crnscape.escapes.result import Escape, Status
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
_MAX_IMAGES = 1000  # more than the 720 permutations of six compartments


class _Frame(NamedTuple):
    """Coordinates x for one escape, and how its class and its ends move with each parameter."""

    system: System
    shift: Array  # (species, parameters): dq/dθ at fixed x, through the conserved totals
    ends: Array  # (2, species)
    growth: Array  # (2, d, parameters): d(ln x)/dθ of the ends

    @classmethod
    def of(cls, model: Model, start: Array, end: Array, is_timed: bool = False) -> "_Frame":
        """The ends of a timed path are where they were asked to be, or have no momentum. So they need not move."""
        # Species that die out must be coordinates. Their momentum does not vanish, so a shift would add p·dq.
        amounts = np.where(end == 0, -1.0, np.minimum(start, end))
        system = live_system(model) if model.is_steady else System.of(model)
        if system.dimension < len(start):
            system = System.of(model, start, amounts=amounts, active=Balance.of(system).live)
        still = np.zeros((system.dimension, len(model.parameters)))
        growth = np.array([still if is_timed else _growth(system, tuple(q)) for q in (start, end)])
        return cls(system, _shift(system), np.array([start, end]), growth)


def position_by_parameter(model: Model, q: Array) -> Array:
    """(species, parameters): dq/dθ of a fixed point."""
    system, shift, _, growth = _Frame.of(model, q, q)
    return shift + system.basis @ (system.coordinates(q)[:, None] * growth[0])


def sensitivity_table(model: Model, escape: Escape) -> Columns:
    derivative, caveats = sensitivities(model, escape)
    return {
        "parameter": np.array(list(model.parameters), dtype=object),
        "derivative": derivative,
        "log_derivative": derivative * np.array(list(model.parameters.values())) + 0.0,
        **caveat_columns(caveats),
    }


def sensitivities(model: Model, escape: Escape) -> tuple[Array, list[Caveats]]:
    """d(action)/dθ for each of `model.parameters`, with its caveats. An end that is a fixed point moves along."""
    count = len(model.parameters)
    flags = {_BY_STATUS[escape.status]: np.ones(count, dtype=bool)} if escape.status in _BY_STATUS else {}
    flags |= {assumption: np.ones(count, dtype=bool) for assumption in assumptions(model)}
    if len(escape.q) < 2:
        return np.full(count, 0.0 if len(escape.q) else np.nan), flagged(flags, count)
    start, end = escape.q[0], escape.q[escape.summit]
    used = escape.weights != 0
    t, q, p, weights = escape.t[used], escape.q[used], escape.p[used], escape.weights[used]
    orders = _images(model, escape, start, end) if escape.mirror_images else [np.arange(len(start))]
    with np.errstate(over="ignore", invalid="ignore"):  # what is switched off may face any momentum or slope
        frame = _Frame.of(model, start, end, escape.timed)
        each = np.array([_integral(frame, t, q[:, order], p[:, order], weights) for order in orders])
        if model.reads_time:
            each += _moving_jumps(model, t, q, p)
    # The action is the least over the images, so an increase of θ follows the image whose action then rises least.
    derivative, values = each.min(axis=0), np.abs(list(model.parameters.values()))
    noise = np.sqrt(escape.action_error / escape.action) if escape.action > 0 else 0.0
    flags[ONE_SIDED()] = np.ptp(each, axis=0) > (1e-9 + noise) * np.abs(each).max(axis=0)
    flags[SINGULAR()] = ~np.isfinite(derivative)
    if not values.all():  # a parameter that is not zero cannot keep a reaction switched off
        flags[SINGULAR()] |= _singular(model, q, end, frame.shift) & (values == 0)
    return np.where(flags[SINGULAR()], np.nan, derivative), flagged(flags, count)


def _shift(system: System) -> Array:
    moved = system.model.initial_by_parameter()
    return moved - system.basis @ moved[system.independent]


@lru_cache(maxsize=64)  # most fixed points are the end of several escapes
def _growth(system: System, amounts: tuple[float, ...]) -> Array:
    """(d, parameters): d(ln x)/dθ of a fixed point. One on the boundary moves along it, and any other end stays."""
    point = np.array(amounts)
    model, x = system.model, system.coordinates(point)
    present, growth = x > 0, np.zeros((len(x), len(model.parameters)))
    rates = model.rates(point)
    if (np.abs(rates @ model.changes) > _AT_REST * (np.abs(rates) @ np.abs(model.changes))).any():
        return growth
    by_species = system.jumps.T @ np.where(point > 0, model.rates_by_species(point), 0.0)
    force = system.jumps.T @ model.rates_by_parameter(point) + by_species @ _shift(system)
    with suppress(np.linalg.LinAlgError):  # at a bifurcation. Along a whole path any growth gives the same integral.
        growth[present] = -np.linalg.solve((by_species @ system.basis * x)[np.ix_(present, present)], force[present])
    return growth


def _integral(frame: _Frame, t: Array, q: Array, p: Array, weights: Array) -> Array:
    """−∫ (∂H/∂θ + H_x·u − p·du/dt) dt, where u/x goes over from the growth of the start to that of the end.

    Along a whole path the terms in u add up to nothing. But they cancel ∂H/∂θ near the ends, so that the time which
    a computed path leaves out there counts only in second order.
    """
    system, model = frame.system, frame.system.model
    laws, factor = model.laws, np.expm1(p @ model.changes.T)

    def terms(entries: Indices) -> Array:
        """(exp(ν_r·p) − 1)·∂a_r at each point, for the derivatives that are not identically zero."""
        return _times(factor[:, entries[:, 0]], model.evaluate(entries[:, 2], q, t))

    species = laws.gradient[:, 1]
    H_q = np.where(q[:, species] == 0, 0.0, terms(laws.gradient)) @ np.eye(q.shape[1])[species]
    direct = np.bincount(laws.by_parameter[:, 1], weights @ terms(laws.by_parameter), len(model.parameters))
    x, momentum, (start, end) = system.coordinates(q), p @ system.basis, system.coordinates(frame.ends)
    velocity = _times(factor + 1, model.rates(q, t)) @ system.jumps
    # The share of the way, s, is the projection on the chord, with each coordinate measured against its own range.
    extent = np.ptp(np.vstack([start, x, end]), axis=0)
    along = np.divide(end - start, extent**2, out=np.zeros(len(extent)), where=extent > 1e-7 * (start + end))
    along /= along @ (end - start) or 1.0
    s, stretch = (x - start) @ along, H_q @ system.basis * x - momentum * velocity
    carried = (weights * (velocity @ along)) @ (momentum * x)
    shares = np.array([(weights * (1 - s)) @ stretch + carried, (weights * s) @ stretch - carried])
    return 0.0 - direct - weights @ H_q @ frame.shift - _times(shares[..., None], frame.growth).sum(axis=(0, 1))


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
    return np.where((a == 0) | (b == 0), 0.0, a * b)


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
