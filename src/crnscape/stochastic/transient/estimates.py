"""The methods for one first passage at one volume. Each gives what it can, and the best of each number is kept."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.classify import jacobian
from crnscape.dynamics.course import course as rate_course
from crnscape.dynamics.faces import Faces, live_system
from crnscape.dynamics.flow.follow import Flow
from crnscape.escapes.result import Escape, Status
from crnscape.model.conditions import Condition
from crnscape.model.model import Model
from crnscape.network.chain import NEVER
from crnscape.stochastic.master.projection import Limits
from crnscape.stochastic.process import JumpProcess, Runs, Stop, Unsupported
from crnscape.stochastic.schedule import Stretch, schedule
from crnscape.stochastic.transient import ensemble
from crnscape.stochastic.transient.course import covariances_of, square_root
from crnscape.stochastic.transient.ever import Eventual, eventual
from crnscape.stochastic.transient.options import Method, TransientOptions
from crnscape.stochastic.transient.reach import Reach
from crnscape.stochastic.transient.window import FULL_WORK, STEP_TOLERANCE, TOO_LARGE, Window, Work

AT_START = Code("holds_at_start", Kind.DESCRIPTION, "the condition holds at the start")
IMPOSSIBLE = Code("never_holds", Kind.DESCRIPTION, "the condition can never hold, so there is no mean time")
AMONG_ARRIVALS = Code("among_arrivals", Kind.DESCRIPTION, "the mean time is that of the trajectories that get there")
STEADY_RATE = Code(
    "steady_rate",
    Kind.DOUBT,
    "this assumes that the rate of arrival stays as it was found, and so that no other state traps the system",
)
GAUSSIAN = Code(
    "gaussian_passage", Kind.DESCRIPTION, "the rate equations get there, and the noise about them is taken as Gaussian"
)

EXACT = 1e-3  # an error in a logarithm below which no other method is tried
_USABLE = 0.3  # and one above which an estimate of its own error cannot be trusted
_ROUGH = 0.1  # and one above which splitting is tried
_FIRST_ALLOWANCE, _LEAST_ALLOWANCE = 1e-11, 1e-270
_SHARE_LOST = 1e-6  # of a chance by a time. No set is grown to lose less
_NEARLY = 100  # an allowance within this factor of what is wanted is not worth another pass
_SETTLED = 0.01  # the share of the time that may leak. Where the mean is infinite, it falls only as 1/ln(states)
_EVER_SHARE = 0.3  # of the master equation's limits
_MOST_STEPS = 2e6  # jumps between the start and the surface
_SCARCE = 20  # with a count that stays below this, the action says little of the chance
_MOST_RUNS = 100_000
_HEAVY_TAIL = 4.0  # a deviation of the times, over their mean, that leaves the mean to a few runs
_FEWEST_ARRIVALS = 20
_PLANES = 8
_FIRST_PERIODS, _DOUBLINGS = 3, 10  # for which a periodic model is followed
_RELAXATIONS = 5  # in each of the two spans over which the rate of arrival is measured, and before them
_SCAN, _MOST_HORIZONS = 200, 20  # points in a scan of the rate equations, and its extensions, each 16 times as long
CROSSING_ERROR, _ROUNDING = 1e-6, 1e-10
_STUDENT, _SKEW = 1.02, 1.0  # t(0.975)/2 for the replicates, and the widening for each unit of relative error
_UNSTEADY = "the rate of arrival does not become steady"
_PROJECTED = Method.MASTER_EQUATION.value
_DEVIATIONS = 3.0  # as far as the Gaussian's tail is trusted


class Value(NamedTuple):
    """A logarithm with its error. It is unknown by default."""

    log: float = np.nan
    error: float = np.nan
    method: str = ""
    caveats: tuple[Diagnostic, ...] = ()

    def within(self, error: float) -> bool:
        return bool(self.error <= error)


def exactly(log: float, *caveats: Diagnostic) -> Value:
    return Value(log, 0.0, Method.EXACT.value, caveats)


class Estimates:
    """`chances` has one for each of the options' times.

    `escape` gives the path of least action within a duration, and `effort` scales the master equation's limits.
    """

    def __init__(
        self,
        process: JumpProcess,
        target: Condition,
        start: Indices,
        options: TransientOptions,
        escape: Callable[[float | None], Escape],
        effort: float,
    ) -> None:
        self.escape = escape
        self.process, self.target, self.start, self.options, self.effort = process, target, start, options, effort
        self.times, self.rng = options.grid, np.random.default_rng(options.seed)
        self.reach = Reach(process, target, start)
        self.chances = [Value() if t else exactly(NEVER) for t in self.times]
        self.ever, self.mean_time = Value(), Value()
        self.time_reasons, self.ever_reasons = list[str](), list[str]()  # why methods gave up

    def solve(self, wants_ever: bool = True) -> "Estimates":
        if self.target.holds(self.start / self.process.scale):
            return self._settled(exactly(0.0, AT_START()), exactly(NEVER, AT_START()))
        if self.reach.is_impossible():
            return self._settled(exactly(NEVER, IMPOSSIBLE()), Value(caveats=(IMPOSSIBLE(),)))
        is_far, is_deep = self._out_of_reach()
        if self.options.may_project and not self.target.reads_time and not is_far:
            _try(self._project_in_time, self.time_reasons, self._lacks_last(EXACT) and not is_deep)
            _try(self._project_ever, self.ever_reasons, wants_ever)
        if self.ever.log == NEVER:
            return self._settled(exactly(NEVER, IMPOSSIBLE()), Value(caveats=(IMPOSSIBLE(),)))
        if self.options.may_sample and not is_far and not is_deep:
            is_sampled = self._lacks_last(10 * EXACT)
            _try(self._sample_in_time, self.time_reasons, is_sampled)
            _try(self._split_in_time, self.time_reasons, is_sampled)
            _try(self._sample_ever, self.ever_reasons, wants_ever and not self.mean_time.within(10 * EXACT))
            _try(self._split_ever, self.ever_reasons, wants_ever and not self.mean_time.within(_USABLE))
        if self.options.may_sample and self.options.may_project:
            _try(
                self._gaussian,
                self.time_reasons,
                self._lacks_last(_USABLE) or wants_ever and not self.mean_time.within(_USABLE),
            )
        if self.chances and self.chances[-1].log > -EXACT and not self.ever.within(np.inf):
            self.ever = self.chances[-1]._replace(error=self.chances[-1].error - self.chances[-1].log)
        if self.ever.log < -min(self.ever.error, EXACT) - _ROUNDING:
            self.mean_time = _with(self.mean_time, AMONG_ARRIVALS())
        return self

    def _out_of_reach(self) -> tuple[bool, bool]:
        """Whether the path has too many counts for any exact method, and whether its chance is below any double."""
        if not (self.options.may_project and self.options.may_sample and self.process.model.is_steady):
            return False, False
        if (escape := self.escape(None)).status not in (Status.CONVERGED, Status.INDIRECT) or not len(escape.q):
            return False, False
        moves = self.process.changes.any(axis=0)
        steps = escape.q[:, moves] * self.process.scale[moves] / np.abs(self.process.changes[:, moves]).max(axis=0)
        is_far = np.ptp(steps, axis=0).max() > _MOST_STEPS
        is_deep = self.process.volume * escape.action > -np.log(_LEAST_ALLOWANCE) and steps.max(axis=0).min() > _SCARCE
        for reasons in (self.time_reasons, self.ever_reasons) if is_far or is_deep else ():
            reasons.append("the counts are too large for any exact method")
        return is_far, is_deep

    def _settled(self, chance: Value, mean_time: Value) -> "Estimates":
        self.chances, self.ever, self.mean_time = [chance] * len(self.times), chance, mean_time
        return self

    def _lacks_last(self, error: float) -> bool:
        return bool(self.chances) and not self.chances[-1].within(error)

    def _times_lacking(self, error: float) -> Array:
        """All up to the last whose chance is not known so well."""
        return self.times[: max((k + 1 for k, each in enumerate(self.chances) if not each.within(error)), default=0)]

    def _keep(self, values: Iterable[Value]) -> None:
        for k, value in enumerate(values):
            self.chances[k] = _better(self.chances[k], value)

    def _project_in_time(self) -> None:
        """Each pass goes deeper than the one before, and ends at the last time whose chance that left unresolved."""
        work, allowance = Work(FULL_WORK * self.effort), _FIRST_ALLOWANCE
        while len(times := self._times_lacking(EXACT / 10)):
            window = Window(self.process, self.start, allowance, work, _SHARE_LOST)
            self._keep(_absorbed(window) for _ in window.through(times))
            if not self._lacks_last(EXACT):
                work.left = min(work.left, FULL_WORK * self.effort / 4)
            # What was absorbed is a lower bound, so no pass need go further below it than the first did below 1.
            least = np.exp([each.log for each in self.chances[: len(times)] if not each.within(EXACT / 10)])
            enough = max(_FIRST_ALLOWANCE * np.nan_to_num(least).min(initial=1.0), _LEAST_ALLOWANCE)
            if allowance <= enough * _NEARLY:
                break
            allowance = max(allowance**2, enough)

    @cached_property
    def _last_stretch(self) -> Stretch | None:
        """The one that lasts for ever, if its rates are constant."""
        stretches = None if self.process.model.period else schedule(self.process, np.inf)
        return stretches[-1] if stretches and stretches[-1].is_constant else None

    def _project_ever(self) -> None:
        """The distribution is first carried to the time from which the rates stay constant."""
        if self.process.model.period:
            self._project_periods(self.process.model.period)
            return
        if (last := self._last_stretch) is None:
            raise Unsupported("the master equation gives the chance ever only if the rates come to be constant")
        work, allowance = Work(FULL_WORK * self.effort / 2), _FIRST_ALLOWANCE
        while not self.mean_time.within(EXACT) and allowance > _LEAST_ALLOWANCE:
            window = Window(self.process, self.start, allowance, work)
            next(window.through(np.array([last.begin])))
            reach, limits = Reach(last.process, self.target, self.start), Limits(_EVER_SHARE * self.effort)
            if (later := eventual(reach, window.counts, window.p, limits)) is None:
                raise Unsupported(TOO_LARGE)
            self._join(window, later)
            if not window.lost or later.time_error > EXACT:
                break
            allowance **= 2
        if not self.mean_time.within(_USABLE):
            raise Unsupported("the master equation does not settle within its limits (the mean may be infinite)")

    def _project_periods(self, period: float) -> None:
        """Follows the distribution until the rates of arriving and of losing hope are steady, and extends them."""
        work, allowance = Work(FULL_WORK * self.effort / 2), _FIRST_ALLOWANCE
        while allowance > _LEAST_ALLOWANCE:
            window, rows = Window(self.process, self.start, allowance, work), list[Array]()
            for t in window.through(period * _FIRST_PERIODS * 2.0 ** np.arange(_DOUBLINGS)):
                hopeless = self.reach.hopeless(window.counts)
                rows.append(
                    np.array(
                        [
                            t,
                            window.absorbed,
                            window.p[hopeless].sum(),
                            window.p[~hopeless].sum(),
                            window.absorbed_integral,
                        ]
                    )
                )
                if len(rows) > 2 and (later := _extended(rows, window.lost)).time_error < EXACT:
                    self._join(window, later)
                    self.ever, self.mean_time = (_with(each, STEADY_RATE()) for each in (self.ever, self.mean_time))
                    return
                if len(rows) > 2 and window.lost > EXACT / 10 * (rows[-1] - rows[-2])[1]:
                    break
            else:
                raise Unsupported(_UNSTEADY)
            allowance **= 2

    def _join(self, window: Window, later: Eventual) -> None:
        """What has arrived by the window's time, and what arrives later."""
        with np.errstate(divide="ignore"):
            early = np.log([window.absorbed, max(window.time * window.absorbed - window.absorbed_integral, 0.0)])
            chance = np.logaddexp(early[0], later.log_chance)
            time = np.logaddexp.reduce([early[1], np.log(window.time) + later.log_chance, later.log_time])
        if chance == NEVER:
            self.ever = exactly(NEVER) if not window.lost and later.chance_error < 1 else self.ever
            return
        # The mean time is mostly that of what is left at the window's time, so that must be known well.
        left = window.p.sum() if later.log_time > early[1] else 1.0
        error = float(window.error_of(np.exp(chance))) / max(np.exp(chance), 1e-300)
        time_error = error + float(window.error_of(left)) / left + later.time_error
        self.ever = _better(self.ever, Value(min(chance, 0.0), error + later.chance_error, _PROJECTED))
        if later.time_error < _SETTLED:
            self.mean_time = _better(self.mean_time, Value(time - chance, time_error, _PROJECTED))

    def _sample_in_time(self) -> None:
        events, fewest = self.options.events / 4, ensemble.FEWEST_RUNS
        runs = ensemble.plain_runs(self.process, self.start, self.times[-1:], self.rng, events, fewest, _MOST_RUNS)
        arrivals = np.sort(runs.time[runs.stop == Stop.REACHED])
        self._keep(_counted(count, len(runs.time)) for count in np.searchsorted(arrivals, self.times, side="right"))

    def _split_in_time(self) -> None:
        if len(times := self._times_lacking(_ROUGH)):
            guide = self.escape(float(times[-1]))
            chances = ensemble.split(
                self.process, self.start, times, self._measures(guide), self.rng, self.options.events / 2
            )
            self._keep(map(_replicated, chances.T))
            if self._lacks_last(_USABLE):
                raise Unsupported(ensemble.UNRESOLVED)

    def _measures(self, guide: Escape) -> list[ensemble.Progress]:
        """Of progress: the condition's margin, and the highest of the planes that touch the action along its path.

        The second knows of the species that must rise first. A path leads to only one of several clauses.
        """
        scale = self.process.scale

        def margin(runs: Runs) -> Array:
            return self.target.margin(runs.last / scale, runs.time, runs.variables[:, -1])

        if not 0 < guide.action < np.inf or len(self.target.clauses) > 1 or self.process.system.dimension == 1:
            return [margin]
        climbed = np.maximum.accumulate(guide.nep)
        nodes = np.searchsorted(climbed, climbed[-1] * np.linspace(0.05, 0.999, _PLANES))
        slopes, heights = guide.p[nodes] / scale, guide.nep[nodes] - (guide.p[nodes] * guide.q[nodes]).sum(axis=1)
        return [margin, lambda runs: (slopes @ runs.last.T + heights[:, None]).max(axis=0)]

    def _sample_ever(self) -> None:
        last = self._last_stretch
        reach, begin = (Reach(last.process, self.target, self.start), last.begin) if last else (self.reach, 0.0)
        run = partial(ensemble.arrival_times, self.process, self.start, reach.hopeless, begin)
        arrivals = np.concatenate(
            ensemble.in_batches(run, self.rng, self.options.events / 4, _FEWEST_ARRIVALS, _MOST_RUNS)
        )
        times = arrivals[arrivals < np.inf]
        self.ever = _better(self.ever, _counted(len(times), len(arrivals)))
        if len(times) >= _FEWEST_ARRIVALS and times.std() < _HEAVY_TAIL * times.mean():
            error = times.std(ddof=1) / times.mean() / np.sqrt(len(times) - 2)
            self.mean_time = _better(self.mean_time, Value(np.log(times.mean()), error, Method.SAMPLING.value))

    def _split_ever(self) -> None:
        """From a state that lasts, the mean time is the inverse of the steady rate of arrival (Hill's relation)."""
        if (rest := self._rest()) is None:
            return
        times, guide = rest[0] + _RELAXATIONS * rest[1] * np.arange(1, 4), self.escape(None)
        chances = ensemble.split(
            self.process, self.start, times, self._measures(guide), self.rng, self.options.events / 2
        )
        first, second = np.diff(chances).T
        rate, drift = _replicated(first + second), _replicated(second).log - _replicated(first).log
        if not rate.within(_USABLE):
            raise Unsupported(ensemble.UNRESOLVED)
        if chances[:, -1].mean() > _ROUGH or not abs(drift) < 4 * rate.error + _ROUGH:
            raise Unsupported(_UNSTEADY)
        error = np.hypot(rate.error, drift / 2) + chances[:, -1].mean()
        self.mean_time = Value(np.log(times[2] - times[0]) - rate.log, error, rate.method, (STEADY_RATE(),))
        self.ever = _better(self.ever, Value(0.0, _ROUGH, rate.method, (STEADY_RATE(),)))

    def _rest(self) -> tuple[float, float] | None:
        """When the rate equations come to rest, and their relaxation time there. None if the target could be lost."""
        model, scale = self.process.model, self.process.scale
        if not model.is_constant or self.target.reads_time:
            return None
        system, q = live_system(model), self.start / scale
        ending = Flow(system, [], q).follow(q)
        if ending.rest is None or not (rate := -np.linalg.eigvals(jacobian(system, ending.rest)).real.max()) > 0:
            return None
        mortal = Faces.of(system).mortal
        counts = np.ceil(ending.rest * scale).astype(np.int64) * ~np.vstack([mortal, np.diag(mortal)])
        if (self.reach.hopeless(counts) & ~self.target.holds(counts / scale)).any():
            return None
        is_away = (np.abs(ending.q - ending.rest) * scale > np.sqrt(ending.rest * scale + 1)).any(axis=1)
        return float(ending.t[is_away].max(initial=0.0)), 1 / rate

    def _gaussian(self) -> None:
        """Where the rate equations cross the surface, the time of arrival is nearly normal."""
        q = self.start / self.process.scale
        if self.escape(None).action > 0 or (t := crossing_time(self.process.model, self.target, q)) is None:
            return
        path = rate_course(self.process.model, t * np.array([1 - 2e-3, 1 - 1e-3]), q, noise=True)
        margins = self.target.margin(path.q, t * np.array([1 - 2e-3, 1 - 1e-3]), path.variables)
        if not np.isfinite(covariances_of(path)).all():
            return
        axes = square_root(covariances_of(path)[1] / self.process.volume)
        moved = [self.target.margin(path.q[1] + side * axes, t, path.variables[1]) for side in (1, -1)]
        spread = np.linalg.norm(moved[0] - moved[1]) / 2 / abs(margins[1] - margins[0]) * 1e-3  # relative to t
        if not 0 < spread < _ROUGH / 2:
            return
        method, caveats = Method.LINEAR_NOISE.value, (GAUSSIAN(),)
        lattice = (
            np.abs(self.target.gradients(path.q[1], t) / self.process.scale).max() / abs(np.diff(margins)[0]) * 1e-3
        )
        error = 4 * spread**2 + lattice + CROSSING_ERROR
        self.mean_time = _better(self.mean_time, Value(np.log(t), error, method, caveats))
        self.ever = _better(self.ever, Value(0.0, EXACT, method, caveats))
        z = (self.times / t - 1) / spread
        errors = np.exp(-(z**2) / 2 - log_ndtr(z)) * (error / spread + spread * z**2) / np.sqrt(2 * np.pi) + EXACT
        self._keep(
            Value(log_ndtr(a), b, method, caveats) if a > -_DEVIATIONS else Value()
            for a, b in zip(z, errors, strict=True)
        )


def crossing_time(model: Model, target: Condition, q: Array) -> float | None:
    """When the rate equations first meet the condition. None if they are not seen to."""
    low, high = 0.0, 1e-3 * (q.max() or 1.0) / (np.abs(model.rates(q) @ np.abs(model.changes)).max() or 1.0)
    is_bracketed = False
    for _ in range(_MOST_HORIZONS):
        times = np.linspace(low, high, _SCAN + 1)
        path = rate_course(model, times, q)
        holds = target.holds(path.q, times, path.variables) & np.isfinite(path.q).all(axis=1)
        if holds.any():
            low, high, is_bracketed = times[max(int(holds.argmax()) - 1, 0)], times[holds.argmax()], True
        if is_bracketed and (high - low <= CROSSING_ERROR * high or not holds.any()):
            return float(high)
        if not is_bracketed:
            if not path.complete or len(path.firings) > _SCAN:
                return None
            low, high = high, 16 * high
    return None


def _try(method: Callable[[], None], reasons: list[str], is_needed: bool) -> None:
    try:
        if is_needed:
            method()
    except Unsupported as reason:
        reasons.append(str(reason))


def _better(old: Value, new: Value) -> Value:
    return new if new.within(_USABLE) and not old.within(new.error) else old


def _with(value: Value, caveat: Diagnostic) -> Value:
    return value._replace(caveats=(*value.caveats, caveat)) if value.method else value


@np.errstate(all="ignore")
def _extended(rows: list[Array], lost: float) -> Eventual:
    """What is still to come, if each span repeats the last on a smaller scale.

    A row has a time, the chances by then of arrival, of no hope and of neither, and the integral of the first.
    """
    spans, arrived, given_up, _, integrals = np.diff(rows[-3:], axis=0).T
    left, ended = np.array(rows)[-2:, 3], arrived + given_up.clip(0)
    log_rates, log_shares = np.log(np.log1p(ended / left) / spans), np.log(arrived / ended)
    error = np.ptp(log_rates) + np.ptp(log_shares) + (lost + 1e-15 * rows[-1][1:3].sum()) / arrived[1]
    chance = np.log(left[1]) + log_shares[1]
    if left[1] < EXACT**2 * rows[-1][1]:  # next to nothing is left
        return Eventual(NEVER, EXACT**2, NEVER, EXACT / 2)
    waited = spans[1] * (np.exp(chance) + rows[-1][1]) - integrals[1]  # in the last span, by all that ever arrive
    return Eventual(chance, error, np.log(waited * left[1] / ended[1]), error)


def _absorbed(window: Window) -> Value:
    """The truth is between what has been absorbed, and that plus what was lost."""
    if not window.absorbed > 0:
        return Value()
    error = (window.lost + window.absorbed_error) / window.absorbed + window.step_error
    error += min(window.relative_error, 2 * STEP_TOLERANCE)  # that of the rare states on the way
    return Value(min(np.log(window.absorbed), 0.0), error + _ROUNDING, _PROJECTED)


def _counted(arrivals: int, runs: int) -> Value:
    if arrivals < _FEWEST_ARRIVALS:
        return Value()
    share = arrivals / runs
    return Value(np.log(share), float(ensemble.share_error(np.array(share), runs)) / share, Method.SAMPLING.value)


def _replicated(chances: Array) -> Value:
    """The mean of unbiased estimates. Their distribution is skewed, which widens the interval."""
    if not (mean := chances.mean()) > 0:
        return Value()
    error = (chances / mean).std(ddof=1) / np.sqrt(len(chances))
    return Value(min(np.log(mean), 0.0), error * (_STUDENT + _SKEW * error) + _ROUNDING, Method.SPLITTING.value)
