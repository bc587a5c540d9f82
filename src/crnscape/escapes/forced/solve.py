"""An escape under periodic forcing: from a stable orbit to a saddle orbit, or to one on which a population is gone.

The action is ∫(p·dq − H dt), and is least over all phases at which the path can set out.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.cycles.collocation import Orbit
from crnscape.dynamics.cycles.forced import forced_equations
from crnscape.dynamics.cycles.periodic import Periodic
from crnscape.dynamics.cycles.stroboscope import Stroboscope, turns
from crnscape.dynamics.states import Cycle, Cycles, FixedPoints
from crnscape.escapes.cycles.near_cycle import NearCycle
from crnscape.escapes.cycles.ripple import is_sharp
from crnscape.escapes.ends import FIRST, LAST, stand_in
from crnscape.escapes.forced.ends import DyingOut, OnOrbit
from crnscape.escapes.forced.guess import forced_guesses
from crnscape.escapes.forced.prefactor import forced_prefactor
from crnscape.escapes.forced.timed import TIMED
from crnscape.escapes.mesh import RICHER
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.scheduler import Policy, Scheduler
from crnscape.model.model import Model

# Paths of many periods are costly, so they are compared roughly, and the least is solved only as far as is accepted.
LONG = Policy(trial_share=1 / 6, trial_tolerance=1e-4, accepted=1e-6, sharper=())
WEAK = 0.5  # a path is long if a disturbance of its source loses fewer e-folds than this in a period of the forcing
LONG_SHARE = 0.4  # of the bound on the work, as a model of long paths often has many attractors
# A path runs through an orbit if it comes this many times nearer than its ends are. It then has a minimum for each
# number of periods that it may wait there, and these differ by about the square of this share.
TOUCHING = 0.03

THROUGH_ORBIT = Code("through_orbit", Kind.DESCRIPTION, "the path runs through cycle {id}")
MANY_PHASES = Code(
    "many_phases", Kind.DOUBT, "it has a minimum for each way to meet the subharmonic saddle, and another may cost less"
)
NO_GUESS = Code(
    "no_forced_guess",
    Kind.FAILURE,
    "no path between the two orbits was found: each first guess needs a reaction that cannot occur, or leads elsewhere",
)


def forced_escape(
    model: Model, fixed_points: FixedPoints, cycles: Cycles, stable: int, saddle: int, options: EscapeOptions
) -> Escape:
    """Between the orbits with these ids. A numerical failure is a status, never an exception."""
    ids = [stable - len(fixed_points), saddle - len(fixed_points)]
    orbit = cycles.orbits[ids[0]]
    is_long = np.abs(orbit.multipliers).max() > np.exp(-WEAK * orbit.period / (model.period or np.nan))
    if is_long:
        steps = ceil(LONG_SHARE * options.max_newton_steps)
        options = replace(options, tolerance=options.tolerance or LONG.accepted, max_newton_steps=steps)
    scheduler = Scheduler(options, LONG if is_long else TIMED, partial(forced_prefactor, is_long))

    def escapes() -> Iterator[Escape | None]:
        equations = forced_equations(model)[0]
        every = tuple(Periodic.of(equations, cycle) for cycle in cycles.orbits)
        system = Problem.between(model, every[ids[0]].centre, every[ids[1]].centre).system
        source, target = (Periodic.of(equations, cycles.orbits[k], system) for k in ids)
        start, end = (cycle.orbit.x[-1, -1] for cycle in (source, target))
        first = OnOrbit(system, start, FIRST, start, NearCycle(source, options.max_elements))
        place = system, end, LAST, stand_in(end, start)
        if target.floquet.invaders():
            last = DyingOut(*place, Stroboscope(equations, every), ids[1], first)
            yield scheduler.solve(forced_guesses(Problem(system, first, last)))
            scheduler.label = "survivors held"
        held = OnOrbit(*place, NearCycle(target, options.max_elements))
        escape = scheduler.solve(forced_guesses(Problem(system, first, held)))
        yield escape and replace(escape, extinction=not end.all())

    escape = scheduler.result(escapes(), len(model.species), NO_GUESS())
    if is_long and len(escape.t) and round(cycles.orbits[ids[1]].period / (model.period or np.nan)) > 1:
        escape = escape.noting(MANY_PHASES())
    others = [cycle for cycle in cycles.orbits if cycle.id not in (stable, saddle)]
    if escape.status is Status.CONVERGED and (via := [one.id for one in others if _touches(model, escape, one)]):
        error = max(escape.action_error, TOUCHING**2 * escape.action)
        escape = replace(escape, action_error=error).demoted(Status.INDIRECT, THROUGH_ORBIT(id=via[0]))
    # Where the forcing picks no phase, the prefactor of the least path counts all the others already.
    distinct = [one for one in (escape, *escape.rivals) if one.has_prefactor and is_sharp(one.ripple, one.action)]
    return replace(escape, rivals=tuple(distinct[1:]) if distinct[:1] == [escape] else ())


def _touches(model: Model, escape: Escape, cycle: Cycle) -> bool:
    """Whether the climb meets the orbit, in step with the forcing. Its rate is then part of another escape's."""
    orbit, climb = Orbit.stored(forced_equations(model)[0], cycle.t, cycle.q), slice(0, escape.summit, RICHER + 2)
    t, q = escape.t[climb], escape.q[climb]
    places = orbit.amounts(t + orbit.period * np.arange(turns(orbit))[:, None] / turns(orbit))
    scale = np.where(places > 0, places, TOUCHING * q.max(axis=0))  # an action is linear in what is absent
    gaps = (np.abs(q - places) / (scale + 1e-300)).max(axis=2).min(axis=0)
    return bool(gaps.min() < TOUCHING * min(gaps[0], gaps[-1], 1))
