"""From a path to a result: its status, what limits it, and its momenta and coordinates in the model's own terms."""

from dataclasses import replace
from math import inf, sqrt

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.afgd import Descent
from crnscape.escapes.features import MOST_IMAGES, mirror_images, stopover
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.prefactors.dying_out import extinction_prefactor
from crnscape.escapes.prefactors.saddle import saddle_prefactor
from crnscape.escapes.problem import Problem
from crnscape.escapes.refinement.refine import Refined, resumed, weights
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verify import verified


def resolution(tolerance: float) -> float:
    """The relative difference at which two paths are distinct. The action is stationary, so it goes as the root."""
    return min(0.03, max(1e-3, 3 * sqrt(tolerance)))


def _stored(refined: Refined) -> Escape:
    problem, minimum = refined.problem, refined.minimum
    (t, x), system = refined.route, problem.system
    return Escape(
        Status.CONVERGED, refined.action, refined.error, t, system.amounts(x), system.momenta(refined.p), refined.nep,
        np.concatenate([[0], weights(refined.mesh), [0]]),
        hamiltonian_residual=float(np.abs(minimum.point.terms[:, 1]).sum() / refined.action),
        gradient_residual=sqrt(abs(minimum.decrement) / refined.action),
        refinement=np.array(refined.actions),
    )  # fmt: skip


def refined_escape(refined: Refined, descent: Descent | None, options: EscapeOptions, with_prefactor: bool) -> Escape:
    problem, minimum, escape = refined.problem, refined.minimum, _stored(refined)
    faults = [] if minimum.positive else ["its second variation is not positive, so it is not known to be a minimum"]
    if not escape.hamiltonian_residual <= 10 * sqrt(options.target):  # first order in the path, unlike the action
        faults.append("H does not vanish along it")
    return _judged(problem, _with_history(escape, descent), faults, refined, options, with_prefactor)


def descended_escape(
    problem: Problem, descent: Descent, judge: Refined | None, options: EscapeOptions, with_prefactor: bool
) -> Escape:
    """AFGD's own path and action. `judge` is the minimum that Newton's method reaches from it, and shows how far
    from a minimum it is, which neither the history nor the mesh can show of a descent that has stalled."""
    system, path = problem.system, descent.path
    inner = (path.p[1:] * path.dt[:-1, None] + path.p[:-1] * path.dt[1:, None]) / (path.dt[1:] + path.dt[:-1])[:, None]
    last = path.p[-1:] * problem.dying if problem.end_is_fixed else path.p[-1:]
    p = np.concatenate([np.zeros_like(last), inner, last])
    shares = np.convolve(path.dt, [0.5, 0.5])
    nep = np.concatenate([[0], np.cumsum((path.p * np.diff(path.x, axis=0)).sum(axis=1))])
    excess = abs(path.action - judge.action) if judge else inf
    error = max(descent.error, excess + judge.error) if judge else path.action
    escape = Escape(
        Status.CONVERGED, path.action, error, path.t, system.amounts(path.x), system.momenta(p), nep, shares,
        hamiltonian_residual=float(shares @ np.abs(system.derivatives(path.x, p).H) / path.action),
        gradient_residual=sqrt(excess / path.action),
    )  # fmt: skip
    faults = []
    if not np.allclose(path.x[[0, -1]], [problem.start, problem.end], rtol=1e-9, atol=0):
        faults.append("it does not join the two ends")
    if judge is None or not judge.minimum.positive:
        faults.append("the second-order check of it found no minimum")
    elif path.action - judge.action > options.target * path.action:
        faults.append(f"it is not a minimum: a path of action {judge.action:.6g} exists")
    return _judged(problem, _with_history(escape, descent), faults, judge, options, with_prefactor)


def _with_history(escape: Escape, descent: Descent | None) -> Escape:
    if descent is None:
        return escape
    return replace(
        escape, afgd_action=descent.path.action, afgd_iterations=len(descent.history) - 1, history=descent.history
    )


def _judged(
    problem: Problem,
    escape: Escape,
    faults: list[str],
    refined: Refined | None,
    options: EscapeOptions,
    with_prefactor: bool,
) -> Escape:
    model, tolerance = problem.system.model, options.target
    if not escape.action_error <= tolerance * escape.action:
        relative = escape.action_error / escape.action
        faults = [f"its relative error is {relative:.1e}, above the tolerance of {tolerance:g}", *faults]
    status, notes = Status.UNCONVERGED if faults else Status.CONVERGED, list(faults)
    if refined is not None and not faults:
        within = min(100 * refined.error, 1e-3 * refined.action)
        if (via := stopover(problem, refined.route[1], within)) is not None:
            status = Status.INDIRECT
            notes.append(f"the path runs through the fixed point at {_point(model.species, via)}")
    images = mirror_images(model, escape.q, resolution(tolerance))
    if images > 1:
        count = f"{images}" if images < MOST_IMAGES else "many"
        notes.append(f"the path breaks a symmetry, and is one of {count} mirror images of equal action")

    escape = replace(
        escape, status=status, caveat="; ".join(notes), mirror_images=images > 1, extinction=problem.extinction
    )
    escape = verified(model, escape, tolerance, problem.system)
    if escape.status is not Status.CONVERGED or refined is None:
        return replace(escape, prefactor_caveat=f"the escape is {escape.status}")
    if images == MOST_IMAGES:
        return replace(escape, prefactor_caveat="its mirror images are too many to count")
    if not with_prefactor:
        return replace(escape, prefactor_caveat="it was not asked for")
    finer = (_stored(resumed(refined, options, tighter)) for tighter in (1e-10, 1e-12))
    formula = extinction_prefactor if problem.extinction else saddle_prefactor
    value, power, lack = formula(model, _stored(refined), finer, problem.system)
    return replace(escape, prefactor=images * value, prefactor_power=0.0 if lack else power, prefactor_caveat=lack)


def _point(species: tuple[str, ...], q: Array) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(species, q, strict=True))
