"""The check of one network: its job, the routes that it finds were missed, its table and what is said of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.states import Pair
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.verify import with_delta
from crnscape.model.model import Model
from crnscape.network.chain import NEVER
from crnscape.network.columns import Columns, from_rows
from crnscape.network.pair import with_guess
from crnscape.network.portrait import Portrait
from crnscape.network.rates import LEAST_ERROR, Checks
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved
from crnscape.network.symmetry import pair_classes
from crnscape.stochastic.check.gaps import MEASURED_PREFACTOR, Asymptotic, Exit, Measurement, by_exit
from crnscape.stochastic.check.sampling import doubtful_volumes, sample
from crnscape.stochastic.check.solver import Solver
from crnscape.stochastic.check.survey import Survey
from crnscape.stochastic.result import DYING

# For a whole network, in the units of `SourceProjection`. Sampling also gets what the master equation leaves.
SOLVING_WORK, SAMPLING_WORK = 2e9, 1.2e9
MOST_ATTRACTORS = 16
_UNEXPECTED, _RESERVE = 0.2, 0.15  # shares of the work: for an exit that the formula lacks, and after an overdraft
_SUSPECT = 0.4  # the gap in ln(rate) from which a route is looked for. A second one as good as the first gives 0.69.
_ALONE = 5.0  # of V·action, by which other escapes must be dearer
_PREFACTOR_ERROR = 0.5  # of its logarithm, above which none is given
_MISSED = 1.5  # the gap from which one is said to be missing, if it grows

FOUND_ROUTE = Code(
    "route_from_check",
    Kind.DESCRIPTION,
    "the check led to a route {which} that the search had missed. It is in `routes`, and counts in the barriers",
)
MISSED_ROUTE = Code(
    "missed_route",
    Kind.DOUBT,
    "the exact rate {which} outgrows the asymptotic one with V, so a cheaper route may be missing. "
    "The times allow for that, but the barriers and NEPs do not",
)


@dataclass(frozen=True, eq=False)
class Check:
    portrait: Portrait
    escapes: list[tuple[Pair, Escape]]
    volumes: list[float]
    options: EscapeOptions
    seed: int


@dataclass(frozen=True, eq=False)
class Checked:
    measured: list[Measurement]
    escapes: list[tuple[Pair, Escape]]  # all of the network's, if any has changed
    improved: list[Exit]

    def network(self, solved: Solved) -> Solved:
        return Solved.of(solved.model, solved.portrait, self.escapes) if self.escapes else solved

    def rates(self, solved: Solved, volumes: Sequence[float]) -> Checks:
        asymptotic = Asymptotic(solved)
        return {volume: asymptotic.checked(volume, self.measured) for volume in volumes}


def plan_check(solved: Solved, volumes: Sequence[float], options: EscapeOptions, seed: int) -> list[Check]:
    """One job, or none if the network has no time."""
    routes = Routes.of(solved)
    has_times = routes.links or routes.mortal.any() or routes.unmapped.any()
    return [Check(solved.portrait, solved.every_escape, list(volumes), options, seed)] if has_times and volumes else []


def solve_check(model: Model, check: Check) -> Checked:
    solved, improved = Solved.of(model, check.portrait, check.escapes), []
    if len(solved.attractors) > MOST_ATTRACTORS:
        return Checked([], [], [])
    solver = Solver(survey := Survey(solved, check.volumes))
    originals = _originals(solved, [exit for id in solved.attractors.tolist() for exit in survey.exits(id)])
    distinct = sorted(dict.fromkeys(originals.values()), key=lambda exit: not survey.asymptotic.links(exit))
    for k, exit in enumerate(distinct):
        # An exit that the formula lacks is seldom there, and gets a small share and what is left over.
        shares = [1.0 if survey.asymptotic.links(later) else _UNEXPECTED for later in distinct[k:]]
        solver.measure(exit, max(SOLVING_WORK - solver.spent, _RESERVE * SOLVING_WORK) * shares[0] / sum(shares))
        if (better := _with_missed_route(solver, exit, check.options)) is not survey.asymptotic.solved:
            survey.asymptotic = Asymptotic(better)
            improved.append(exit)
    # An exit that the formula lacks is sampled only if no other route leads to its target.
    needed = [
        exit
        for exit in distinct
        if survey.asymptotic.links(exit) or survey.asymptotic.log_floor(exit, survey.volumes[0]) == NEVER
    ]
    doubtful = [exit for exit in needed if doubtful_volumes(survey, exit)]
    for exit in doubtful:
        sample(
            survey,
            exit,
            max(SAMPLING_WORK + SOLVING_WORK - solver.spent, SAMPLING_WORK / 2) / len(doubtful),
            check.seed,
        )
    measured = [each._replace(source=a, target=b) for (a, b), first in originals.items() for each in survey.of(first)]
    best = _with_prefactors(survey.asymptotic, measured, check.volumes)
    escapes = [(pair, with_delta(model, escape)) for pair, escape in best.every_escape] if best is not solved else []
    return Checked(measured, escapes, improved)


def _with_prefactors(asymptotic: Asymptotic, measured: list[Measurement], volumes: Sequence[float]) -> Solved:
    """An escape that lacks a prefactor, and is the one way to its target, gets the one that gives the best estimate."""
    solved, supplied = asymptotic.solved, {}
    for exit, own in by_exit(measured).items():
        if not (links := asymptotic.links(exit)) or links[0].escape.has_prefactor:
            continue
        escape, share = links[0].escape, links[0].share
        for volume in sorted(volumes):
            found = asymptotic.estimate(exit, volume, own)
            is_alone = all(volume * (other.escape.action - escape.action) > _ALONE for other in links[1:])
            if (
                escape.status is Status.CONVERGED
                and is_alone
                and found
                and found.error + found.by_action < _PREFACTOR_ERROR
            ):
                log_prefactor = found.log_rate + volume * escape.action - np.log(share)
                bare = replace(escape, prefactor_diagnostics=(), prefactor_caveat="", ripple=0.0, prefactor_power=0.0)
                note = MEASURED_PREFACTOR(volume=volume, error=max(found.error, LEAST_ERROR))
                supplied[escape] = replace(bare, log_prefactor=float(log_prefactor)).noting(note)
    escapes = [(pair, supplied.get(escape, escape)) for pair, escape in solved.every_escape]
    return Solved.of(solved.model, solved.portrait, escapes) if supplied else solved


def _originals(solved: Solved, exits: list[Exit]) -> dict[Exit, Exit]:
    """For each exit, the first that a symmetry maps onto it."""
    actions = [escape.action for _, escape in solved.every_escape]
    if len(set(actions)) == len(actions):
        return {exit: exit for exit in exits}
    pairs = [Pair(source, source if target == DYING else target, None) for source, target in exits]
    classes = pair_classes(solved.model, solved.portrait, pairs)
    return {exit: exits[first] for exit, (first, _) in zip(exits, classes, strict=True)}


def _with_missed_route(solver: Solver, exit: Exit, options: EscapeOptions) -> Solved:
    """Where the exact rate is well above the formula's, the escape is solved again from the path of greatest flux."""
    asymptotic, rates = solver.survey.asymptotic, [each for each in solver.survey.of(exit) if not each.is_bound]
    path = solver.reactive_path(exit, rates[-1].volume) if rates and _gap(asymptotic, rates[-1]) > _SUSPECT else None
    return asymptotic.solved if path is None else with_guess(asymptotic.solved, exit[0], path, options)


def _gap(asymptotic: Asymptotic, measured: Measurement) -> float:
    """Of the rate by any route, so that a direct one that adds little has none."""
    exit, volume = (measured.source, measured.target), measured.volume
    floor = asymptotic.log_floor(exit, volume)
    return float(np.logaddexp(measured.log_rate, floor) - np.logaddexp(asymptotic.log_rate(exit, volume), floor))


def check_table(solved: Solved, checked: Checked) -> Columns:
    asymptotic = Asymptotic(solved)
    rows = [
        (size, source, None if target == DYING else target, str(method), log_rate, error, formula)
        for size, source, target, method, log_rate, error in checked.measured
        for formula in [asymptotic.log_rate((source, target), size)]
        if not np.isnan(error)
    ]
    types = {"size": float, "source": int, "target": float, "method": str}
    columns = from_rows(types | dict.fromkeys(("log_rate", "log_error", "asymptotic_log_rate"), float), rows)
    columns["asymptotic_log_rate"][np.isinf(columns["asymptotic_log_rate"])] = np.nan
    return columns


def check_diagnostics(solved: Solved, checked: Checked) -> Iterator[Diagnostic]:
    def words(exits: list[Exit]) -> tuple[str, ...]:
        return tuple(f"from state {a} to {'dying out' if b == DYING else f'state {b}'}" for a, b in exits)

    asymptotic, missed = Asymptotic(solved), []
    for exit, own in by_exit(each for each in checked.measured if not each.is_bound).items():
        gaps, links = [_gap(asymptotic, each) for each in own], asymptotic.links(exit)
        # The gap of a missed route rises in proportion to V, from a prefactor that may have either sign.
        if links and len(own) > 1 and gaps[-1] > max(_MISSED, gaps[-2] * np.sqrt(own[-1].volume / own[-2].volume)):
            missed.append(exit)
    if checked.improved:
        yield FOUND_ROUTE(which=words(checked.improved))
    if missed:
        yield MISSED_ROUTE(which=words(missed))
