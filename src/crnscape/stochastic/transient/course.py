"""`--until`: the mean, spread and quantiles of each species over time, and the share in each state.

The master equation is tried first, and then exact simulation. Where a run has too many events for that, the counts are
large, and the linear-noise approximation about the rate equations takes over.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.course import Course as RateCourse
from crnscape.dynamics.course import course as rate_course
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.network.caveats import assumptions
from crnscape.network.columns import Columns, caveat_columns, named, stacked
from crnscape.network.portrait import Portrait
from crnscape.readers.conditions import condition
from crnscape.stochastic.process import JumpProcess, Stop, Unsupported, event_stream
from crnscape.stochastic.transient.basins import BasinShares
from crnscape.stochastic.transient.ensemble import FEWEST_RUNS, TooCostly, plain_runs, share_error
from crnscape.stochastic.transient.options import Method, TransientOptions, located, wanted_volumes
from crnscape.stochastic.transient.start import checked_start, rounding, start_amounts, start_counts
from crnscape.stochastic.transient.window import FULL_WORK, TOO_LARGE, Window, Work

NO_COURSE = Code("no_time_course", Kind.FAILURE, "there is no time course, as {reason}")
BROKE_OFF = Code("course_broke_off", Kind.FAILURE, "the rate equations broke off: {reason}")
APPROXIMATE = Code(
    "linear_noise",
    Kind.DESCRIPTION,
    "too many events to simulate, so the means follow the rate equations, with Gaussian noise and no rare switches",
)
TOO_NOISY = Code(
    "too_noisy",
    Kind.FAILURE,
    "the noise in {species} is too large for the linear-noise approximation: allow simulation more events",
)
NO_SPREAD = Code("no_spread", Kind.FAILURE, "the linear noise could not be followed, so there are only the means")
FEW_RUNS = Code("few_runs", Kind.DOUBT, "only {runs} runs could be simulated, so the spread and quantiles are rough")
NO_BASINS = Code(
    "no_basins",
    Kind.ADVICE,
    "under periodic forcing the basins move: name the states by conditions to get their shares",
)
IN_COURSE = Code("in_time_course", Kind.DOUBT, "in the time course{where}, {doubt}")

_LEVELS = (0.05, 0.5, 0.95)
_COLUMNS = ("mean", "sd", "q05", "q50", "q95", "mean_error")
_ALLOWANCE = 1e-9  # that a step of the master equation may lose
_RESOLVED = 1e4  # times its error, for a share that has all its digits
_MOST_STATES, _DEVIATIONS = 3e6, 6  # the master equation is not tried if more states lie within so many deviations
_MOST_RUNS, _MOST_NUMBERS = 100_000, 2e7
_ENOUGH_RUNS = 200  # with fewer, the linear-noise approximation is the more exact where it holds
_SMALL_NOISE = 0.2  # the largest deviation of a species, over its largest mean
_INTEGRATION_ERROR = 1e-6  # relative, of the rate equations
_DRAWS = 4000  # from the Gaussian, for the shares
_SHOWN_RUNS, _SHOWN_TIMES = 5, 401


@dataclass(frozen=True, eq=False)
class CoursePiece:
    volume: float  # infinite for the rate equations
    options: TransientOptions
    start: Array | None
    names: tuple[str, ...]  # of the states
    conditions: tuple[str, ...]  # one for each state, or none if the states are the basins of `portrait`
    portrait: Portrait | None


@dataclass(frozen=True, eq=False)
class TimeCourse:
    method: str
    amounts: Array  # (times, species + observables, _COLUMNS)
    shares: Array  # (times, states, 2): the probability and its error
    caveats: tuple[Diagnostic, ...] = ()
    runs: Array | None = None  # (runs, _SHOWN_TIMES, species): q


def plan_course(
    model: Model,
    volumes: Sequence[float],
    options: TransientOptions,
    start: Array | None = None,
    regions: Mapping[str, str] | None = None,
    portrait: Portrait | None = None,
    names: Mapping[int, str] | None = None,
) -> tuple[list[CoursePiece], list[Diagnostic]]:
    """A piece for each volume. The states are the `regions`, or else the basins of `portrait`, with `names` by id."""
    if options.until is None:
        raise InputError("a time course needs the time `until` which it runs")
    regions, left_out = dict(regions or {}), []
    for text in regions.values():
        condition(text, model.with_all_species())
    if portrait and not regions and model.period:
        left_out.append(NO_BASINS())
    if regions or model.period or portrait is None or not len(portrait.attractors):
        states, portrait = tuple(regions), None
    else:
        states = tuple((names or {}).get(id, f"state {id}") for id in portrait.attractors.tolist())
    shared = options, checked_start(model, start), states, tuple(regions.values()), portrait
    return [CoursePiece(volume, *shared) for volume in wanted_volumes(volumes)], left_out


def solve_course(model: Model, piece: CoursePiece) -> TimeCourse:
    solver = _Solver(model, piece)
    try:
        return solver.solve()
    except Unsupported as reason:
        return solver.unknown(NO_COURSE(reason=str(reason)))


class _Moment(NamedTuple):
    amounts: Array
    shares: Array


class _Solver:
    def __init__(self, model: Model, piece: CoursePiece) -> None:
        self.given, self.model, self.piece, self.options = model, model.with_all_species(), piece, piece.options
        self.times, self.rng = piece.options.grid, np.random.default_rng(piece.options.seed)
        self.conditions = [condition(text, self.model) for text in piece.conditions]

    @cached_property
    def process(self) -> JumpProcess:
        return JumpProcess(self.model, self.piece.volume)

    @cached_property
    def start(self) -> Indices:
        return start_counts(self.given, self.process, self.piece.start)

    def solve(self) -> TimeCourse:
        q = start_amounts(self.given, self.model, self.piece.start)
        if self.piece.volume == np.inf:
            found = self._gaussian(rate_course(self.model, self.times, q))
            return replace(found, runs=rate_course(self.model, _shown_times(self.options), q).q[None])
        try:
            caveats, _ = rounding(self.process, self.start, q), self.process.changes
        except Unsupported:  # there are no whole counts, which the linear noise does without
            if not (self.options.may_project and self.options.may_sample):
                raise
            found, caveats = self._gaussian(rate_course(self.model, self.times, q, noise=True)), ()
        else:
            found = self._at_volume()
        found = replace(found, caveats=(*found.caveats, *caveats, *assumptions(self.model)))
        return found if found.method == Method.LINEAR_NOISE else replace(found, runs=self._shown_runs())

    def unknown(self, why: Diagnostic) -> TimeCourse:
        amounts = np.full((len(self.times), len(_quantities(self.model)), len(_COLUMNS)), np.nan)
        return TimeCourse("", amounts, np.full((len(self.times), len(self.piece.names), 2), np.nan), (why,))

    def _at_volume(self) -> TimeCourse:
        options = self.options
        if not options.may_project:
            return self._sampled(FEWEST_RUNS)
        if not options.may_sample:
            return self._projected()
        path = rate_course(self.model, self.times, self.start / self.process.scale, noise=True)
        try:
            way = (
                np.nan_to_num(np.ptp(path.q, axis=0)) * self.process.scale / np.abs(self.process.changes).max(initial=1)
            )
            if max(self._typical_states(path), way.max()) > _MOST_STATES:
                raise Unsupported(TOO_LARGE)
            return self._projected()
        except Unsupported:
            is_gaussian = np.isfinite(covariances_of(path)).all() and not self._noisy(path)
        try:
            return self._sampled(_ENOUGH_RUNS if is_gaussian else FEWEST_RUNS)
        except TooCostly:
            return self._gaussian(path)

    def _projected(self) -> TimeCourse:
        """While that is cheap, it goes deeper for the sake of a rare state."""
        work, allowance = Work(), _ALLOWANCE
        found = self._projected_to(allowance, work)
        work = Work(min(work.left, FULL_WORK / 5) if work.left > 0.98 * FULL_WORK and self.conditions else 0.0)
        while (found.shares[-1, :, 0] < _RESOLVED * allowance * len(self.times)).any() and allowance > 1e-100:
            try:
                found = self._projected_to(allowance := allowance**2, work)
            except Unsupported:
                break
        return found

    def _projected_to(self, allowance: float, work: Work) -> TimeCourse:
        window, moments = Window(self.process, self.start, allowance, work), []
        for t in window.through(self.times):
            q, p = window.counts / self.process.scale, window.p / window.p.sum()
            variables = window.stretch.variables
            values = self._values(q, t, variables)
            work.spend(100.0 * values.size)
            amounts = _statistics(values, p)
            # What was lost was somewhere near the edge of the set, and a step's error is spread as the states are.
            amounts[:, -1] = window.lost * np.ptp(values, axis=0) + 2 * window.step_error * amounts[:, 1]
            shares = self._shares(q, p, t, variables)
            shares[:, 1] += window.error_of(shares[:, 0])
            moments.append(_Moment(amounts, shares))
        return _joined(Method.MASTER_EQUATION, moments)

    def _sampled(self, fewest: int) -> TimeCourse:
        numbers = len(self.times) * (len(self.model.species) + len(self.model.variables))
        most = int(np.clip(_MOST_NUMBERS / numbers, FEWEST_RUNS, _MOST_RUNS))
        runs = plain_runs(self.process, self.start, self.times, self.rng, self.options.events, fewest, most)
        count, moments = len(runs.counts), []
        weights = np.full(count, 1 / count)
        for k, t in enumerate(self.times.tolist()):
            q, variables = runs.counts[:, k] / self.process.scale, runs.variables[:, k]
            amounts, shares = (
                _statistics(self._values(q, t, variables), weights),
                self._shares(q, weights, t, variables),
            )
            amounts[:, 1] *= np.sqrt(count / (count - 1))
            amounts[:, -1] = amounts[:, 1] / np.sqrt(count)
            shares[:, 1] = np.hypot(shares[:, 1], share_error(shares[:, 0], count) if t else 0.0)
            moments.append(_Moment(amounts, shares))
        return _joined(Method.SAMPLING, moments, [FEW_RUNS(runs=count)] if count < _ENOUGH_RUNS else [])

    def _gaussian(self, path: RateCourse) -> TimeCourse:
        """The error is the next order of the system-size expansion: the deviation, times twice the relative noise."""
        volume, moments, reached = self.piece.volume, [], np.isfinite(path.q.sum(axis=1))
        has_noise, blank = volume < np.inf, self.unknown(APPROXIMATE())
        covariances = covariances_of(path)
        noise = 2 * self._relative_noise(path).max() if has_noise else 0.0
        draws = self.rng.standard_normal((_DRAWS if has_noise and self.piece.names else 1, len(self.model.species)))
        for k, t in enumerate(self.times.tolist()):
            q, variables = path.q[k], path.variables[k]
            if not reached[k]:
                moments.append(_Moment(blank.amounts[0], blank.shares[0]))
                continue
            is_known = np.isfinite(covariances[k]).all()
            axes = square_root(covariances[k] / volume) if is_known and has_noise else np.zeros((1, len(q)))
            mean = self._values(q[None], t, variables)[0]
            moved = self._values(q + axes, t, variables) - self._values(q - axes, t, variables)
            sd = np.linalg.norm(moved, axis=0) / 2
            quantiles = mean + ndtri(_LEVELS)[:, None] * sd
            quantiles[:, : len(q)] = quantiles[:, : len(q)].clip(0)
            shares = self._shares(
                (q + draws[:, : len(axes)] @ axes).clip(0), np.full(len(draws), 1 / len(draws)), t, variables
            )
            if axes.any():
                shares[:, 1] += share_error(shares[:, 0], _DRAWS) + noise * np.sqrt(shares[:, 0] * (1 - shares[:, 0]))
            error = noise * sd + _INTEGRATION_ERROR * np.abs(mean)
            moments.append(_Moment(np.column_stack([mean, sd, *quantiles, error]), shares))
            if not is_known:
                moments[-1].amounts[:, 1:] = shares[:] = np.nan
        caveats = [] if reached.all() else [BROKE_OFF(reason=path.failure)]
        if not has_noise:
            return _joined(Method.RATE_EQUATIONS, moments, caveats)
        caveats += [TOO_NOISY(species=noisy)] if (noisy := self._noisy(path)) else []
        caveats += [] if np.isfinite(covariances[reached]).all() else [NO_SPREAD()]
        return _joined(Method.LINEAR_NOISE, moments, [*caveats, APPROXIMATE()])

    def _relative_noise(self, path: RateCourse) -> Array:
        """(species,)."""
        variances = np.nan_to_num(np.diagonal(covariances_of(path), axis1=1, axis2=2)).max(axis=0) / self.piece.volume
        return np.sqrt(variances.clip(0)) / np.maximum(np.nan_to_num(path.q).max(axis=0), 1 / self.process.scale)

    def _noisy(self, path: RateCourse) -> tuple[str, ...]:
        return tuple(np.array(self.model.species)[self._relative_noise(path) > _SMALL_NOISE].tolist())

    def _typical_states(self, path: RateCourse) -> float:
        """How many lie within the linear noise, at the median time. Unstable directions count only up to the means."""
        scale, logs = self.process.scale, [0.0]
        for q, covariance in zip(path.q, covariances_of(path), strict=True):
            if np.isfinite(covariance).all() and np.isfinite(q).all():
                variances = np.linalg.eigvalsh(covariance * np.outer(scale, scale) / self.piece.volume)
                radii = _DEVIATIONS * np.sqrt(variances[variances > max(0.05, 1e-12 * variances.max())])
                radii = np.minimum(radii, (q * scale).max() + _DEVIATIONS)
                logs.append(np.log(np.sqrt(np.pi) * radii).sum() - gammaln(len(radii) / 2 + 1))
        return float(np.exp(min(np.median(logs), 700)))

    def _values(self, q: Array, t: float, variables: Array) -> Array:
        return np.hstack([q, self.model.observe(q, t, variables)])

    @cached_property
    def _basins(self) -> BasinShares | None:
        if self.piece.portrait is None:
            return None
        return BasinShares(self.given.frozen(), self.piece.portrait, len(self.times), self.rng)

    def _shares(self, q: Array, weights: Array, t: float, variables: Array) -> Array:
        if self._basins is None:
            shares = np.minimum([weights @ each.holds(q, t, variables) for each in self.conditions], 1.0)
            return np.column_stack([shares, np.zeros(len(shares))])
        own = [self.model.species.index(name) for name in self._basins.species]
        points, merged = np.unique(q[:, own], axis=0, return_inverse=True)
        return np.column_stack(self._basins(points, np.bincount(merged.ravel(), weights).astype(float)))

    def _shown_runs(self) -> Array:
        """As many as a tenth of the events allows."""
        stream = event_stream(self.rng, self.options.events / 10)
        runs = self.process.runs(stream, np.tile(self.start, (_SHOWN_RUNS, 1)), _shown_times(self.options))
        return runs.counts[runs.stop == Stop.RUNNING] / self.process.scale


def covariances_of(path: RateCourse) -> Array:
    """Zero if the noise was not asked for."""
    return np.zeros((*path.q.shape, path.q.shape[1])) if path.covariance is None else path.covariance


def square_root(covariance: Array) -> Array:
    """Rows whose outer products add up to it. Each species is scaled first, so that a scarce one keeps its digits."""
    unit = np.sqrt(covariance.diagonal().clip(1e-300))
    variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    return (axes * np.sqrt(variances.clip(0))).T * np.where(covariance.diagonal() > 0, unit, 0.0)


def _statistics(values: Array, weights: Array) -> Array:
    """(columns, _COLUMNS), with the error left for the caller."""
    mean = values[0] + weights @ (values - values[0])  # a constant is then exact
    quantiles = np.quantile(values, _LEVELS, axis=0, weights=weights, method="inverted_cdf")
    return np.column_stack([mean, np.sqrt(weights @ (values - mean) ** 2), *quantiles, np.zeros(len(mean))])


def _joined(method: Method, moments: Sequence[_Moment], caveats: Sequence[Diagnostic] = ()) -> TimeCourse:
    amounts, shares = map(np.array, zip(*moments, strict=True))
    return TimeCourse(method.value, amounts, shares, tuple(caveats))


def _shown_times(options: TransientOptions) -> Array:
    return replace(options, times=_SHOWN_TIMES).grid


def _quantities(model: Model) -> tuple[str, ...]:
    return (*model.species, *model.observables)


def course_tables(model: Model, pieces: Sequence[CoursePiece], results: Sequence[TimeCourse]) -> dict[str, Columns]:
    model, blocks = model.with_all_species(), list[dict[str, Columns]]()
    for piece, found in zip(pieces, results, strict=True):
        runs = np.empty((0, _SHOWN_TIMES, len(model.species))) if found.runs is None else found.runs
        shown = {
            "volume": np.full(len(runs) * _SHOWN_TIMES, piece.volume),
            "run": np.repeat(np.arange(len(runs)), _SHOWN_TIMES),
            "time": np.tile(_shown_times(piece.options), len(runs)),
        }
        blocks.append(
            {
                "amounts_over_time": _rows(piece, found, "species", _quantities(model), _COLUMNS, found.amounts),
                "states_over_time": _rows(piece, found, "name", piece.names, ("probability", "error"), found.shares),
                "sample_runs": shown | named("q", model.species, runs.reshape(-1, len(model.species))),
            }
        )
    return {name: stacked([block[name] for block in blocks]) for name in (blocks[0] if blocks else ())}


def _rows(
    piece: CoursePiece, found: TimeCourse, key: str, names: Sequence[str], columns: Sequence[str], values: Array
) -> Columns:
    times, count = piece.options.grid, len(piece.options.grid) * len(names)
    return (
        {"volume": np.full(count, piece.volume), "time": np.repeat(times, len(names))}
        | {key: np.tile(np.array(names, dtype=object), len(times))}
        | dict(zip(columns, values.reshape(count, len(columns)).T, strict=True))
        | {"method": np.full(count, found.method, dtype=object)}
        | caveat_columns([found.caveats] * count)
    )


def course_doubts(model: Model, pieces: Sequence[CoursePiece], results: Sequence[TimeCourse]) -> list[Diagnostic]:
    return [
        located(IN_COURSE, piece.volume, caveat)
        for piece, found in zip(pieces, results, strict=True)
        for caveat in found.caveats
    ]
