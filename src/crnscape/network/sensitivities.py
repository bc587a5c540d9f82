"""How an action changes with each parameter. The path is stationary, so d(action)/dθ = −∫ ∂H/∂θ dt along it."""

from typing import NamedTuple

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.escapes.result import Escape, Status
from crnscape.model.model import Model
from crnscape.model.system import System
from crnscape.network.routes import Texts, words

ONE_SIDED = "one-sided, for an increase: this parameter favours some of the escape's mirror images over others"
SINGULAR = "no derivative: any change brings back an absent species, or breaks a conservation law"
_BY_STATUS = {
    Status.FAILED: "the escape failed",
    Status.INFINITE: "the action is infinite",
    Status.UNCONVERGED: "the escape is unconverged",
}
_MAX_IMAGES = 1000  # more than the 720 permutations of six compartments


class _End(NamedTuple):
    q: Array
    motion: Array  # (species, parameters): dq/dθ


def sensitivities(model: Model, escape: Escape, start: Array, end: Array) -> tuple[Array, Texts]:
    """d(action)/dθ for each of `model.parameters`, with its caveats, for the escape between two fixed points."""
    count = len(model.parameters)
    flags = {_BY_STATUS[escape.status]: np.ones(count, dtype=bool)} if escape.status in _BY_STATUS else {}
    if not len(escape.q):
        return np.full(count, np.nan), words(flags, count)
    used = escape.weights != 0
    q, p, weights = escape.q[used], escape.p[used], escape.weights[used]
    orders = _images(model, escape, start, end) if escape.mirror_images else [np.arange(len(start))]
    with np.errstate(over="ignore", invalid="ignore"):  # what is switched off may face any momentum or slope
        shift = _shift(model, end)
        ends = _End(start, _motion(model, start, shift)), _End(end, _motion(model, end, shift))
        each = np.array([_integral(model, q[:, order], p[:, order], weights, *ends) for order in orders])
    # The action is the least over the images, so an increase of θ follows the image whose action then rises least.
    derivative, values = each.min(axis=0), np.abs(list(model.parameters.values()))
    noise = np.sqrt(escape.action_error / escape.action) if escape.action > 0 else 0.0
    flags[ONE_SIDED] = np.ptp(each, axis=0) > (1e-9 + noise) * np.abs(each).max(axis=0)
    flags[SINGULAR] = ~np.isfinite(derivative)
    if not values.all():  # a parameter that is not zero cannot keep a reaction switched off
        flags[SINGULAR] |= _singular(model, q, end, shift) & (values == 0)
    return np.where(flags[SINGULAR], np.nan, derivative), words(flags, count)


def _shift(model: Model, end: Array) -> Array:
    """(species, parameters): how the stoichiometric class moves with each parameter, through the conserved totals.

    The species that are least at the end stay put. At extinction the momentum does not vanish, so moving those would
    add a term p·dq there.
    """
    moved = model.initial_by_parameter()
    if not moved.any():
        return moved
    system = System.of(model, amounts=end)
    return moved - system.basis @ moved[system.independent]


def _motion(model: Model, point: Array, shift: Array) -> Array:
    """(species, parameters): dq/dθ of a fixed point. One on the boundary moves along it."""
    system = System.of(model, point, amounts=point, active=model.rates(point) > 0)
    by_species = system.jumps.T @ np.nan_to_num(model.rates_by_species(point), posinf=0.0, neginf=0.0)
    force = system.jumps.T @ model.rates_by_parameter(point) + by_species @ shift
    try:
        return shift - system.basis @ np.linalg.solve(by_species @ system.basis, force)
    except np.linalg.LinAlgError:  # at a bifurcation. Any motion within the class gives the same integral.
        return shift


def _integral(model: Model, q: Array, p: Array, weights: Array, start: _End, end: _End) -> Array:
    """−∫ (∂H/∂θ + H_q·u − p·du/dt) dt, where u goes over from the motion of the start to that of the end.

    Along a whole path the terms in u add up to the effect of the conserved totals, and nothing else. But they cancel
    ∂H/∂θ near the ends, so that the time which a computed path leaves out there counts only in second order.
    """
    laws, factor = model.laws, np.expm1(p @ model.changes.T)

    def by(entries: Indices, count: int, *rules: Array) -> list[Array]:
        """∫ Σ_r (exp(ν_r·p) − 1) ∂a_r dt by each rule, from the derivatives that are not identically zero."""
        terms = _times(factor[:, entries[:, 0]], kernel.run_tape(laws.steps, model.tape_values, q, entries[:, 2]))
        return [np.bincount(entries[:, 1], rule @ terms, count).astype(float) for rule in rules]

    # The share of the way, s, is the projection on the chord, with each species measured against its own range.
    chord, extent = end.q - start.q, np.ptp(np.vstack([start.q, q, end.q]), axis=0)
    along = np.divide(chord, extent**2, out=np.zeros(len(chord)), where=extent > 1e-7 * (start.q + end.q))
    if along[end.q == 0].any():  # the momentum of a dying species loses its meaning, so u must vanish as that does
        along *= end.q == 0
    along /= along @ chord or 1.0
    s, speed = (q - start.q) @ along, _times(factor + 1, model.rates(q)) @ (model.changes @ along)
    (total,) = by(laws.by_parameter, len(model.parameters), weights)
    early, late = by(laws.gradient, len(chord), weights * (1 - s), weights * s)
    carried = (weights * speed) @ p
    moving = _times((early + carried)[:, None], start.motion) + _times((late - carried)[:, None], end.motion)
    return 0.0 - total - moving.sum(axis=0)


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
    from crnscape.network.symmetry import symmetries  # here, as few networks need the graph library

    centre = np.gradient(escape.nep) @ escape.q / escape.action
    generators = symmetries(model, fixing=[start, end])
    apart = 1e-2 * max((np.abs(centre[order] - centre).max() for order in generators), default=0.0)
    orders: list[Indices] = [np.arange(len(centre))]
    for order in orders:  # grows as it is read
        for image in (order[generator] for generator in generators):
            if len(orders) < _MAX_IMAGES and np.abs(centre[orders] - centre[image]).max(axis=1).min() > apart:
                orders.append(image)
    return orders
