"""The factor in front of an escape's rate: rate = prefactor·exp(−V·action).

    prefactor = λ/(2π) · sqrt(det G(start) / |det G(saddle)|) · C,    d ln C/dt = H₁ − tr H_px − ½ tr(H_pp G),

with λ the saddle's unstable eigenvalue and G the Hessian of the NEP along the path (kernel/riccati.c). Near the saddle
C/sqrt|det G| is constant, even while G itself is still settling, so it is read off a little before the end.
"""

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.meshing import divide
from crnscape.escapes.refinement.newton import Point, minimise
from crnscape.escapes.refinement.refine import RICHER, Refined, resumed, weights
from crnscape.kernel import address, function
from crnscape.model.system import System

_riccati = function("riccati", "i", "ii********")

ACCURACY = 0.005
NEAR = 3e-4  # how near the saddle, as a fraction of the way, the linear theory takes over


class NoPrefactor(Exception):
    """The formula does not hold, or could not be evaluated. The message says why."""


def prefactor(refined: Refined, options: EscapeOptions) -> float:
    problem = refined.problem
    start, saddle = problem.rests
    if problem.dying.any() or (problem.start <= 0).any():
        raise NoPrefactor("the formula does not hold where a species dies out")
    if saddle is None or (saddle.eigenvalues.real > 0).sum() != 1 or (start.eigenvalues.real > 0).any():
        raise NoPrefactor("the path does not lead from a stable point to a saddle with one unstable direction")
    growth = saddle.eigenvalues.real.max()
    if (np.abs(saddle.eigenvalues.real) < growth * (1 + 1e-6)).sum() > 1:
        refined = _require_smooth(refined, options)
    refined = _at_least(refined, 1e-8, options)

    # Each halving of the mesh improves both the integration and the path, on which a stiff model is exacting.
    point = refined.minimum.point
    logs = [_log_amplitude(problem, point)]
    for margin in (0.3, 0.5, 1, 1, 1):
        finer = divide(point.mesh, np.full(point.mesh.elements, 2), RICHER)
        point = minimise(problem.system, finer, None, 1e-11, 1e-13 * point.action, 4).point
        logs.append(_log_amplitude(problem, point))
        if abs(logs[-1] - logs[-2]) < margin * ACCURACY:
            return float(growth / (2 * np.pi) * np.exp(logs[-1]))
        if margin == 1 and not abs(logs[-1] - logs[-2]) < abs(logs[-2] - logs[-3]) / 3:
            break  # only steady progress earns more halvings, or two values would agree by chance
    if np.isnan(logs[-1]):
        raise NoPrefactor("the Hessian of the NEP blows up along the path")
    raise NoPrefactor(f"it could not be computed to {ACCURACY:.1%}")


def _at_least(refined: Refined, tolerance: float, options: EscapeOptions) -> Refined:
    return refined if refined.meets(tolerance) else resumed(refined, options, tolerance)


def _reach(problem: Problem, x: Array, action: float) -> Array:
    """(d,): how far each coordinate moves, or for one that hardly does, how far it could at a tenth of the cost."""
    saddle = problem.rests[1]
    assert saddle is not None
    return np.maximum(np.ptp(x, axis=0), np.minimum(1, np.sqrt(0.2 * action * saddle.spread.diagonal())) * saddle.x)


def _require_smooth(refined: Refined, options: EscapeOptions) -> Refined:
    """Where a stable direction is no faster than the unstable one, a path generally slides into the saddle along it,
    and the NEP has a kink there (Maier and Stein). It is smooth only if the path arrives with p = G(saddle)·δx."""
    problem, saddle = refined.problem, refined.problem.rests[1]
    assert saddle is not None
    # Then it arrives as exp(−λt), so J·δx + H_pp·p = −λ·δx. That form stays regular where a stable rate equals λ.
    # Dividing by J − 2λ keeps the fast modes from magnifying the path's own errors.
    H, growth = problem.system.derivatives(problem.end), saddle.eigenvalues.real.max()
    for tolerance, near, allowed in ((1e-8, 1e-2, 0.1), (1e-11, 1e-3, 0.01)):
        refined = _at_least(refined, tolerance, options)
        x, p = refined.route[1], refined.p
        reach = _reach(problem, x, refined.action)
        distance = np.abs((x - problem.end) / reach).max(axis=1)
        last = np.flatnonzero(distance > near)[-1]
        first = np.flatnonzero(distance > 2 * near)[-1]
        offset, p = x[first : last + 1] - problem.end, p[first : last + 1]
        mismatch = offset @ H.H_px.T + p @ H.H_pp + growth * offset
        residual = np.linalg.solve(H.H_px - 2 * growth * np.eye(len(reach)), mismatch.T).T
        if not (np.abs(residual / reach).max(axis=1) / distance[first : last + 1]).max() < allowed:
            raise NoPrefactor(
                "the NEP is not smooth at the saddle, where a stable direction is no faster than the unstable one"
            )
    return refined


def _first_order(system: System, x: Array, p: Array) -> Array:
    """H₁: the Hamiltonian of the 1/V terms that falling factorials bring to mass-action propensities."""
    model = system.model
    orders = np.array(
        [[jump.mass_action * jump.reactants.get(name, 0) for name in model.species] for jump in model.jumps]
    )
    q = system.amounts(x)
    shortfall = np.divide(1, q * model.sizes, out=np.zeros_like(q), where=q > 0) @ (orders * (orders - 1) / 2).T
    return -(np.expm1(p @ system.jumps.T) * model.rates(q) * shortfall).sum(axis=1)


def _log_amplitude(problem: Problem, point: Point) -> float:
    """ln(C·sqrt(det G(start)/|det G|)) near the saddle. NaN if G blows up, or does not end as a saddle's."""
    system, mesh = problem.system, point.mesh
    t, x, v = mesh.sample(mesh.basis.nodes)
    distance = np.abs((x - problem.end) / _reach(problem, x, point.action)).max(axis=1)
    # Whole elements, as the errors of the momenta cancel only over one.
    nodes = len(mesh.basis.nodes)
    count = min((np.flatnonzero(distance > NEAR)[-1] // nodes + 1) * nodes, len(x) - nodes)
    t, x, v, p, dt = t[:count], x[:count], v[:count], point.p[:count], weights(mesh)[:count]
    H = system.derivatives(x, p)
    w = np.linalg.solve(H.H_pp, v[..., None])[..., 0]
    w, bend = w / (w * v).sum(axis=1, keepdims=True), -(v * H.H_x).sum(axis=1)  # vᵀGv = v·ṗ
    w[np.cumsum(point.terms[:count, 0]) < 0.3 * point.action] = 0
    G = np.empty(H.H_pp.shape)
    G[0] = np.linalg.inv(problem.rests[0].spread) / np.outer(problem.start, problem.start)
    arrays = [np.ascontiguousarray(array) for array in (t, H.H_px, H.H_pp, H.H_xx, v, w, bend)]
    if not _riccati(system.dimension, count, *map(address, arrays), address(G)):
        return np.nan
    signs, logs = np.linalg.slogdet(G[[0, -1]])
    growth = _first_order(system, x, p) - np.einsum("nii->n", H.H_px) - np.einsum("nij,nij->n", H.H_pp, G) / 2
    # The last node lies a little before the end of its element, where the quadrature stops.
    overshoot = mesh.durations[: count // nodes].sum() - t[-1]
    return float(dt @ growth - overshoot * growth[-1] + (logs[0] - logs[1]) / 2) if signs[1] < 0 else np.nan
