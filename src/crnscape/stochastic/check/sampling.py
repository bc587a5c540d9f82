"""An exit by sampling, where the master equation has left a large error."""

from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np

from crnscape.network.rates import LEAST_EXPONENT, NO_BARRIER
from crnscape.stochastic.check.gaps import Exit
from crnscape.stochastic.check.sizes import STEP
from crnscape.stochastic.check.survey import Survey, ends_of, ids_of
from crnscape.stochastic.cores import mean_total_rate
from crnscape.stochastic.options import FiniteSizeMethod, FiniteSizeOptions
from crnscape.stochastic.process import Unsupported
from crnscape.stochastic.result import DYING
from crnscape.stochastic.splitting.estimate import Sampling, estimate, plan_sampling, run_replicate

_WORTH_SAMPLING = 0.15  # the error above which sampling may do better
_EVENT_WORK, _STEP_WORK = 25.0, 0.6  # of one event, and for each step of the rate laws
_FEWEST_ARRIVALS = 10  # that plain trajectories must be expected to give
_AMPLE = 30.0  # of the smallest runs of splitting make a fair estimate
_FIRST_SHARE = 0.12  # of the events, for the least of several volumes
_NO_OVERRUN = 1.6  # times the events, for plain trajectories. Splitting may take twice its own, and they never do.
_LARGEST_ERROR = 1.0


def doubtful_volumes(survey: Survey, exit: Exit) -> list[float]:
    """Those at which the rate still has a large error, unless it is a switch with no barrier."""
    timed = (volume for volume in survey.volumes if exit[1] == DYING or not volume * survey.action(exit) < NO_BARRIER)
    return [volume for volume in timed if survey.error(exit, volume) > _WORTH_SAMPLING]


def sample(survey: Survey, exit: Exit, work: float, seed: int) -> None:
    """At the least of the `doubtful_volumes`. If that is cheap, most of the work goes to the largest within reach."""
    events = work / (_EVENT_WORK + _STEP_WORK * survey.model.laws.rates.max())
    volume, *larger = doubtful_volumes(survey, exit)
    if larger and _plain_events(survey, exit, volume) < _FIRST_SHARE * events:
        _sample_near(survey, exit, volume, FiniteSizeOptions("sampling", _FIRST_SHARE * events, seed=seed))
        events *= 1 - _FIRST_SHARE
        volume = max([volume, *(other for other in larger if _plain_events(survey, exit, other) < events)])
    _sample_near(survey, exit, volume, FiniteSizeOptions("sampling", events, seed=seed))


def _sample_near(survey: Survey, exit: Exit, volume: float, options: FiniteSizeOptions) -> None:
    """At this volume, or else at the largest size below it that the events allow."""
    with suppress(Unsupported):
        if (sampling := _plan(survey, exit, volume, options)) and not _is_affordable(survey, exit, sampling):
            sampling = _plan(survey, exit, size, options) if (size := _smaller_size(survey, exit, sampling)) else None
        if not (sampling and sampling.coordinates):
            return
        community, (own,) = sampling.community, sampling.coordinates
        if own.is_plain:
            sampling = replace(sampling, options=replace(options, events=_NO_OVERRUN * options.events))
        process = community.process(survey.model)
        runs = [run_replicate(process, sampling, k, lambda _: None) for k in range(sampling.replicates)]
        found = estimate(sampling, runs)
        assert found.log_rates is not None and found.log_rate_errors is not None
        log_rate, error = found.log_rates[own.source, own.target], found.log_rate_errors[own.source, own.target]
        if np.isfinite(log_rate) and error < _LARGEST_ERROR:
            survey.keep(community, exit[0], FiniteSizeMethod.SAMPLING, [(exit[1], log_rate, error)])


def _plan(survey: Survey, exit: Exit, size: float, options: FiniteSizeOptions) -> Sampling | None:
    community = survey.community(size, exit[0])
    if not community or len(ends := ends_of(community, exit[1])) != 1:
        return None
    only = ids_of(community).index(exit[0]), ends[0]
    sampling = plan_sampling(community.process(survey.model), community, options, only)
    return sampling if sampling.coordinates or sampling.too_costly else None


def _is_affordable(survey: Survey, exit: Exit, sampling: Sampling) -> bool:
    """Plain trajectories get a try where the barrier is low, whatever the formula's prefactor says."""
    volume = sampling.community.volume
    is_rare = (
        volume * survey.action(exit) > LEAST_EXPONENT and _plain_events(survey, exit, volume) > sampling.options.events
    )
    return any(not (own.is_plain and is_rare) for own in sampling.coordinates)


def _smaller_size(survey: Survey, exit: Exit, sampling: Sampling) -> float:
    """The largest that gives a fair estimate, and tells more than the master equation has. 0 if there is none."""
    (own,), volume = sampling.coordinates + sampling.too_costly, sampling.community.volume

    def is_fair(size: float) -> bool:
        extensive = "exponent", "relaxation_events", "descent_events"
        scaled = replace(own, **{name: getattr(own, name) * size / volume for name in extensive})
        splitting = np.inf if own.is_plain else _AMPLE * scaled.least_cost
        return min(splitting, _plain_events(survey, exit, size)) < sampling.options.events

    solved_to = max((each.volume for each in survey.of(exit) if not each.is_bound), default=0.0)
    least = max(solved_to * STEP, survey.first_size(exit), survey.asymptotic.least_size(exit, volume))
    sizes = survey.sizes.between(least, volume, survey.action(exit)) if survey.asymptotic.links(exit) else ()
    return max(takewhile(is_fair, sizes), default=0.0)


def _plain_events(survey: Survey, exit: Exit, size: float) -> float:
    found = survey.asymptotic.estimate(exit, size, survey.of(exit))
    wait = np.exp(min(-(found.log_rate if found else survey.asymptotic.log_rate(exit, size)), 100.0))
    return _FEWEST_ARRIVALS * wait * size * mean_total_rate(survey.model, survey.asymptotic.solved.portrait[exit[0]])
