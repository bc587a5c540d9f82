"""The prefactor of an escape over a saddle.

Near the edge of the basin the chance of escaping is the error function of ψ·√V, where ψ²/2 is the action still to come.
That holds all along the edge, so it does not matter whether the path meets the saddle head on or slides in from the
side. Its tail gives E = 1/(ψ·√(2πV)), and K = −n·nᵀ with n = p/ψ.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import exprel

from crnscape.arrays import Array
from crnscape.escapes.prefactors.transport import (
    ORDER,
    Estimate,
    NoPrefactor,
    Prefactor,
    Tube,
    half_trace,
    riccati_backwards,
    settled,
)
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.model.system import System

# The stretch in which ψ is read from the path, as shares of the action still to come. Later it is too small to read.
READ = 0.1, 0.001


def saddle_prefactor(
    model: Model, escape: Escape, finer: Iterable[Escape] = (), system: System | None = None
) -> Prefactor:
    """The prefactor of one path from a stable point to a saddle, without its mirror images.

    `finer` yields the same path on ever finer meshes, and is drawn on only if this one is too coarse. `system` is as in
    `StoredPath.of`.
    """
    return settled(_estimate, model, escape, finer, system)


def _estimate(tube: Tube) -> Estimate:
    at_saddle, last = _saddle_hessian(tube), len(tube.t) - 1
    share = tube.left / tube.left[0]
    tail = slice(int(np.argmax(share < READ[0])), None)
    A, D = _secants(tube, tail)
    # ln ψ falls at the rate ½·nᵀDn. It is read as an average over the stretch READ, and followed on from there.
    rise = np.clip(np.log(np.maximum(share[tail], READ[1]) / READ[0]) / np.log(READ[1] / READ[0]), 0, 1)
    passed = rise**4 * (35 - 84 * rise + 70 * rise**2 - 20 * rise**3)
    log_psi = np.log(2 * tube.left[0] * np.sqrt(READ[0] * READ[1])) / 2
    logs = []
    for order in (ORDER, ORDER - 1):
        fall = -half_trace(D, riccati_backwards(tube.t[tail], A, D, np.zeros(A.shape), at_saddle, order))
        log_E = (tube.weights[tail] * passed) @ fall - log_psi - np.log(2 * np.pi) / 2
        logs.append(float(log_E) + tube.log_flux(tube.forwards(order), tube.backwards(last, at_saddle, order)))
    return Estimate(logs[0], abs(logs[0] - logs[1]), 0.0)


def _saddle_hessian(tube: Tube) -> Array:
    """K at the saddle, which varies only along the left eigenvector of its unstable direction."""
    system = tube.system
    H = system.derivatives(system.coordinates(tube.goal))
    noise = np.sqrt(H.H_pp.diagonal())
    if not ((noise > 0).all() and np.isfinite(H.H_px).all()):
        raise NoPrefactor("a species is absent at the saddle, where the fluctuations are not Gaussian")
    growth, left = np.linalg.eig((H.H_px * noise / noise[:, None]).T)
    traffic = system.model.rates(tube.goal) @ np.abs(system.jumps)
    if (growth.real >= 0).sum() != 1 or (np.abs(H.H_p) > 1e-8 * traffic).any():
        raise NoPrefactor("the path does not lead to a saddle with one unstable direction")
    normal = left[:, growth.real.argmax()].real / noise
    return -2 * growth.real.max() * np.outer(normal, normal) / (normal @ H.H_pp @ normal)


def _secants(tube: Tube, rows: slice) -> tuple[Array, Array]:
    """A and D with H_x = Aᵀp and p·H_p − H = ½·pᵀDp exactly. With them, −n·nᵀ obeys the equation of K without B."""
    system, z = tube.system, tube.exponents[rows]
    slopes = system.model.rates_by_species(tube.q[rows]) @ system.basis
    ratio = exprel(z)
    curvature = np.where(np.abs(z) < 1e-5, 1 + 2 * z / 3, 2 * (np.exp(z) - ratio) / z)
    A = system.jumps.T @ (ratio[..., None] * slopes)
    return A, system.jumps.T @ ((curvature * tube.rates[rows])[..., None] * system.jumps)


def prefactor(refined, options):  # type: ignore[no-untyped-def]
    """From the refinement's own result, until the solver calls the two functions above."""
    from crnscape.escapes.refinement.refine import resumed, weights
    from crnscape.escapes.result import Status

    system = refined.problem.system

    def stored(r):  # type: ignore[no-untyped-def]
        (t, x), shares = r.route, np.concatenate([[0], weights(r.mesh), [0]])
        return Escape(Status.CONVERGED, r.action, r.error, t, system.amounts(x), system.momenta(r.p), r.nep, shares)

    finer = (stored(resumed(refined, options, tolerance)) for tolerance in (1e-10, 1e-12))
    value, _, caveat = saddle_prefactor(system.model, stored(refined), finer, system)
    if caveat:
        raise NoPrefactor(caveat)
    return value
