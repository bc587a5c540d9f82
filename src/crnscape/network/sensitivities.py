"""How an action changes with each parameter. The path is stationary, so d(action)/dθ = −∫ ∂H/∂θ dt along it."""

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


def sensitivities(model: Model, escape: Escape, start: Array, end: Array) -> tuple[Array, Texts]:
    """d(action)/dθ for each of `model.parameters`, with its caveats, for the escape between two fixed points."""
    count = len(model.parameters)
    flags = {_BY_STATUS[escape.status]: np.ones(count, dtype=bool)} if escape.status in _BY_STATUS else {}
    if not len(escape.q):
        return np.full(count, np.nan), words(flags, count)
    shift = _shift(model, end)
    used = escape.weights != 0
    q, p, weights = escape.q[used], escape.p[used], escape.weights[used]
    orders = _images(model, escape, start, end) if escape.mirror_images else [np.arange(len(start))]
    each = np.array([_integral(model, q[:, order], p[:, order], weights, shift) for order in orders])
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


def _integral(model: Model, q: Array, p: Array, weights: Array, shift: Array) -> Array:
    """−∫ Σ_r (exp(ν_r·p) − 1) da_r/dθ dt. Only the derivatives that are not identically zero are evaluated."""
    laws = model.laws

    def by(entries: Indices, count: int) -> Array:
        slopes = kernel.run_tape(laws.steps, model.tape_values, q, entries[:, 2])
        factors = factor[:, entries[:, 0]]
        terms = np.where((slopes == 0) | (factors == 0), 0.0, factors * slopes)
        return np.bincount(entries[:, 1], -weights @ terms, count).astype(float)

    with np.errstate(over="ignore", invalid="ignore"):  # a reaction that is switched off may face any momentum
        factor = np.expm1(p @ model.changes.T)
        derivative = by(laws.by_parameter, len(model.parameters))
        if shift.any():
            derivative += np.where(shift == 0, 0.0, by(laws.gradient, len(shift))[:, None] * shift).sum(axis=0)
    return derivative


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
