"""Species that do not act back on an escape. It is solved without them, and they are integrated along it afterwards."""

from dataclasses import replace

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.escapes.result import Escape
from crnscape.kernel import Matrix
from crnscape.model.model import Model
from crnscape.model.structure import Growth, closure
from crnscape.model.system import LARGE, System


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


def at_rest(escape: Escape, followers: Mask, start: Array) -> Escape:
    """An escape of the other species alone, with columns in which the `followers` stay as they are at `start`."""
    q, p = np.tile(start, (len(escape.t), 1)), np.zeros((len(escape.t), len(start)))
    q[:, ~followers], p[:, ~followers] = escape.q, escape.p
    return replace(escape, q=q, p=p, rivals=tuple(at_rest(rival, followers, start) for rival in escape.rivals))


def with_reporters(model: Model, escape: Escape, followers: Mask, end: Array) -> Escape | None:
    """Integrates the `followers` along an escape that was solved without them, and on until they come to rest.

    None if they do not arrive at `end`: then they have a switch of their own, and cannot be left out.
    """
    from scipy.integrate import odeint, solve_ivp  # slow to import, and few models have reporters
    from scipy.interpolate import CubicSpline

    distinct = np.append(True, np.diff(escape.t) > 0)
    driving = CubicSpline(escape.t[distinct], np.hstack([escape.q, escape.p])[distinct])
    n, duration = len(end), escape.t[-1]

    every_change = model.sparse_changes if n > LARGE else model.changes
    changes = every_change[:, followers]

    def state(t: float, y: Array) -> tuple[Array, Array]:
        q, p = np.split(driving(min(t, duration)), [n])
        q[followers] = y
        return np.maximum(q, 0), p

    def velocity(t: float, y: Array) -> Array:
        q, p = state(t, y)
        return (model.rates(q) * np.exp(np.minimum(every_change @ p, 700))) @ changes

    settling = System.of(model, end, frozen=~followers)
    rates = np.abs(np.linalg.eigvals(settling.jacobian(settling.coordinates(end))).real)
    rates = rates[rates > 1e-12 * rates.max(initial=0)]
    horizon = 20 / rates.min(initial=np.inf) + 2 * (1 / rates).sum()  # down a cascade the delays add up
    later = np.geomspace(0.02 / rates.max(), horizon, 60) if len(rates) else np.empty(0)
    escape = escape.continued(later, np.tile(end, (len(later), 1)))
    first, last = escape.q[0, followers], end[followers]
    scale = np.maximum(first, last)
    scale = np.where(scale > 0, scale, end.max())
    if n > LARGE:
        unreduced = System.unreduced(model)

        def slopes(t: float, y: Array) -> Matrix:
            return unreduced.sparse_derivatives(*state(t, y)).H_px[followers][:, followers]

        found = solve_ivp(
            velocity, escape.t[[0, -1]], first, "BDF", dense_output=True, rtol=1e-7, atol=1e-10 * scale, jac=slopes
        )
        y, has_ended = found.sol(escape.t).T, found.success
    else:  # this one takes a tenth of the time for a step, but only a dense Jacobian
        y, report = odeint(
            velocity, first, escape.t, rtol=1e-7, atol=1e-10 * scale, mxstep=5000, full_output=True, tfirst=True
        )
        has_ended = report["message"] == "Integration successful."
    if not has_ended or not (np.abs(y[-1] - last) <= 1e-4 * scale).all():
        return None
    q = escape.q.copy()
    q[:, followers] = np.maximum(y, 0)
    whole = System.of(model)
    return replace(escape, q=q, p=whole.momenta(escape.p @ whole.basis) if whole.dimension < n else escape.p)
