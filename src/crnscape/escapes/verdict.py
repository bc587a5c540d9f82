"""From any minimiser's path to a result: its status, what limits it, and its prefactor."""

from dataclasses import replace

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.candidate import Candidate, allowed_residual
from crnscape.escapes.features import MOST_IMAGES, mirror_images, resolution, stopover, turns
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verify import verified

# A path runs through a fixed point if touching it would cost less than this many errors, and this share of the action.
TOUCH_ERRORS, TOUCH_SHARE = 100.0, 1e-3
MANY_TURNS = 5  # an extinction that spirals has a minimum for each number of turns, and its error covers only its own


def judged(problem: Problem, found: Candidate, options: EscapeOptions, prefactor: bool = True) -> Escape | None:
    """The candidate as a verified escape. None if it climbs to a place from which the end is not reached."""
    model, tolerance = problem.system.model, options.target
    if (escape := problem.last.completed(_in_model_terms(problem, found))) is None:
        return None
    faults = _faults(problem, found, tolerance)
    status, notes = Status.UNCONVERGED if faults else Status.CONVERGED, faults
    if not faults:
        via = stopover(problem, found.x, min(TOUCH_ERRORS * found.error, TOUCH_SHARE * found.action))
        if via is not None:
            status, notes = Status.INDIRECT, [f"the path runs through the fixed point at {_point(model.species, via)}"]
    if not faults and problem.last.absorbing and (swings := turns(found.x)) >= MANY_TURNS:
        notes.append(f"it swings out over {swings} turns, and one with more or fewer may cost less in the fifth digit")
    if (images := mirror_images(model, escape.q, resolution(tolerance))) > 1:
        count = f"{images}" if images < MOST_IMAGES else "many"
        notes.append(f"the path breaks a symmetry, and is one of {count} mirror images of equal action")
    escape = replace(
        escape,
        status=status,
        caveat="; ".join(filter(None, [*notes, escape.caveat])),
        mirror_images=images > 1,
        prefactor_caveat="it was not asked for",
    )
    escape = verified(model, escape, tolerance, problem.system)

    if escape.status is not Status.CONVERGED:
        return replace(escape, prefactor_caveat=f"the escape is {escape.status}")
    if images == MOST_IMAGES:
        return replace(escape, prefactor_caveat="its mirror images are too many to count")
    if not prefactor:
        return escape
    finer = (_in_model_terms(problem, one) for one in found.sharper())
    value, power, lack = problem.last.prefactor(escape, finer)
    return replace(escape, prefactor=images * value, prefactor_power=0.0 if lack else power, prefactor_caveat=lack)


def _in_model_terms(problem: Problem, found: Candidate) -> Escape:
    system = problem.system
    return Escape(
        Status.UNCONVERGED, found.action, found.error, found.t, system.amounts(found.x), system.momenta(found.p),
        found.nep, found.weights, hamiltonian_residual=found.hamiltonian_residual,
        gradient_residual=found.gradient_residual, extinction=problem.last.absorbing, **found.record,
    )  # fmt: skip


def _faults(problem: Problem, found: Candidate, tolerance: float) -> list[str]:
    faults = []
    if not found.error <= tolerance * found.action:
        faults.append(f"its relative error is {found.error / found.action:.1e}, above the tolerance of {tolerance:g}")
        if problem.budget.is_cut_short:
            faults.append("the solve reached the bound on its work, which `max_newton_steps` raises")
    if not all(end.includes(found.x[end.side], np.zeros(1)) for end in (problem.first, problem.last)):
        faults.append("it does not join the two ends")
    if found.hamiltonian_residual > allowed_residual(tolerance):
        faults.append("H does not vanish along it")
    return [*faults, *found.faults]


def _point(species: tuple[str, ...], q: Array) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(species, q, strict=True))
