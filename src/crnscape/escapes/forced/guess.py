"""First guesses of a forced escape: a switch from one orbit to the other, at each phase and at several paces."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from math import ceil, inf, log

import numpy as np
from scipy.special import expit

from crnscape.arrays import Array
from crnscape.dynamics.cycles.stroboscope import spaced, turns
from crnscape.escapes.ends import BOUNDARY_GAP
from crnscape.escapes.forced.ends import DyingOut, OnOrbit
from crnscape.escapes.forced.timed import edges_of, follow, knots, mesh_along
from crnscape.escapes.guess import FirstGuess
from crnscape.escapes.mesh import DEGREE, Mesh
from crnscape.escapes.problem import Problem
from crnscape.escapes.scheduler import TooManyTurns

FOLDS = 6.0  # of the distance from an orbit, that a first guess follows at either end
PER_FOLD, MOST_PHASES = 2, 48  # the phases at which a switch is tried, for each of its e-folds in a period, and in all
SECTORS = 3  # of the source's period. The cheapest guess of each is solved.
PACES = 1.0, 4.0, 0.25  # of a switch, as multiples of the slowest rates at the two ends
PACE_RATIO, MOST_PACES = 4.0, 5  # of the declines of a population


def forced_guesses(problem: Problem) -> Iterator[FirstGuess]:
    """The cheapest first. There is a stationary path at the worst phase too, so all parts of a period get one."""
    first, last = problem.first, problem.last
    assert isinstance(first, OnOrbit) and isinstance(last, OnOrbit | DyingOut)
    forcing = first.period / turns(first.cycle.orbit)
    delays = forcing * np.arange(turns(last.cycle.orbit) if isinstance(last, OnOrbit) else 1)
    best: dict[tuple[int, float], FirstGuess] = {}
    paces = _paces(first, last).tolist()
    for pace in paces:
        count = int(np.clip(PER_FOLD * pace * first.period, SECTORS, MOST_PHASES))
        rest = first.period * ceil(FOLDS / min(first.slowest, pace) / first.period)
        try:
            for phase, delay in product(range(count), delays.tolist()):
                middle, key = rest + first.period * phase / count, (SECTORS * phase // count, delay)
                mesh = (
                    _decline(problem, first, last, middle, pace)
                    if isinstance(last, DyingOut)
                    else _switch(problem, first, last, middle, pace, delay)
                )
                name = f"switch at {phase / count:.2f} of a period, at the rate {pace:.3g}"
                guess = FirstGuess(name, problem, mesh)
                if (action := guess.action()) < (best[key].estimate if key in best else inf):
                    best[key] = replace(guess, estimate=action)
        except TooManyTurns:
            if not best and pace == paces[-1]:
                raise
    ranked = sorted(best, key=lambda key: best[key].estimate)
    leading = {delay: (sector, delay) for sector, delay in reversed(ranked)}  # each phase of a subharmonic comes first
    yield from (best[key] for key in sorted(ranked, key=lambda key: key not in leading.values()))


def _paces(first: OnOrbit, last: OnOrbit | DyingOut) -> Array:
    """Those of a decline range from the turnover of the seeds down to the slowest relaxation of the source."""
    if isinstance(last, OnOrbit):
        return np.array(PACES) * np.sqrt(first.slowest * last.slowest)
    turnover = last.turnover
    slowest = min(first.slowest, turnover / PACE_RATIO)
    return np.geomspace(turnover, slowest, min(ceil(log(turnover / slowest, PACE_RATIO)) + 1, MOST_PACES))


def _around(edges: Array, middle: float, pace: float, folds: float) -> Array:
    """With further edges where a switch of this pace needs them, until it has gone on for so many e-folds."""
    return spaced(edges, middle + np.arange(-FOLDS, folds, 1.5) / pace)


def _switch(problem: Problem, first: OnOrbit, last: OnOrbit, middle: float, pace: float, delay: float) -> Mesh:
    """From one orbit to the other, which starts at the time `delay`, along a logistic curve."""
    absent = last.cycle.orbit.absent
    folds = -log(BOUNDARY_GAP) if absent.any() else FOLDS
    joint = delay + last.period * np.floor((middle - delay) / last.period)
    end = joint + last.period * ceil((middle - joint + max(folds / pace, FOLDS / last.slowest)) / last.period)
    later = last.repeated(joint, end)
    edges = spaced(np.append(first.repeated(0, middle)[:-1], later[later >= middle]))
    edges = edges_of(first.system.model, _around(edges, middle, pace, folds))
    lowest, highest = expit(pace * (edges[[0, -1]] - middle))

    def x(t: Array) -> Array:
        share = ((expit(pace * (t - middle)) - lowest) / (highest - lowest))[..., None]
        mixed = first.at(t) ** (1 - share) * last.at(t - delay) ** share
        return np.where(absent, first.at(t) * (expit(pace * (middle - t)) / (1 - lowest))[..., None], mixed)

    return mesh_along(problem.chart, edges, x)


def _decline(problem: Problem, first: OnOrbit, last: DyingOut, middle: float, pace: float) -> Mesh:
    """The seeds fall below the orbit along a logistic curve, and the other species follow the rate equations."""
    folds = -log(BOUNDARY_GAP)
    edges = edges_of(first.system.model, _around(first.repeated(0, middle + folds / pace), middle, pace, folds))
    t = knots(edges).ravel()
    x = first.at(t) * (expit(pace * (middle - t)) / expit(pace * middle))[:, None] ** last.seeds
    begins = int(t.searchsorted(middle - FOLDS / pace))
    follow(first.system, t[begins:], x[begins:], last.seeds)
    return Mesh.through(problem.chart, problem.chart.u(x).reshape(len(edges) - 1, DEGREE + 1, -1), np.diff(edges))
