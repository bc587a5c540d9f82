"""`--reach`: the chance that a condition has held by each time and ever, the mean time, and the path of least action.

estimates.py has the methods at one volume. Where the passage is too rare for all of them, it is solved at smaller
volumes, and extrapolated with the action as the slope.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.escapes.forced.passage import passage_escape
from crnscape.escapes.result import Escape, Status
from crnscape.model.model import Model
from crnscape.network.caveats import assumptions
from crnscape.network.chain import NEVER
from crnscape.network.columns import Columns, caveat_columns, from_rows, named, stacked
from crnscape.readers.conditions import condition
from crnscape.stochastic.process import JumpProcess, Unsupported
from crnscape.stochastic.reporters import holding, influences
from crnscape.stochastic.transient.estimates import CROSSING_ERROR, EXACT, Estimates, Value, crossing_time, exactly
from crnscape.stochastic.transient.options import Method, TransientOptions, located, wanted_volumes
from crnscape.stochastic.transient.start import checked_start, rounding, start_amounts, start_counts

UNKNOWN = Code("passage_unknown", Kind.FAILURE, "{what} could not be found, as {reason}")
UNKNOWN_EVER = Code("passage_ever_unknown", Kind.DOUBT, "{what} could not be found, as {reason}")
TOO_RARE = Code("too_rare", Kind.DESCRIPTION, "a chance is left empty where it is too small to be resolved")
EXTRAPOLATED = Code(
    "passage_extrapolated", Kind.DESCRIPTION, "extrapolated from V = {volume:.3g}, with the action as the slope"
)
NO_ACTION = Code("no_passage_action", Kind.DESCRIPTION, "there is no action, as {reason}")
ROUGH_ACTION = Code("passage_action_unconverged", Kind.DOUBT, "the action is unconverged, and only an upper bound")
IN_PASSAGE = Code("in_first_passage", Kind.DOUBT, "for {condition}{where}, {doubt}")

_EXPONENTS = (6, 12, 24, 48, 96)  # V·action at the smaller volumes
_POWER_ERROR = 0.2  # of a power of V that is fitted to just two of them
_EFFORT = 0.2  # at each of them
_ALLOWED_GAP = 1.5  # between two of them and the slope, in e-folds. A larger one shows a route that was missed


@dataclass(frozen=True, eq=False)
class PassagePiece:
    volume: float  # infinite for the rate equations and the action alone
    condition: str
    options: TransientOptions
    start: Array | None


@dataclass(frozen=True, eq=False)
class FirstPassage:
    chances: tuple[Value, ...]  # by each time, and then ever. There are none without a volume
    mean_time: Value
    action: float
    path: Array  # (points, 1 + 2·species): t, q and p
    caveats: tuple[Diagnostic, ...]  # on the action


def plan_passage(
    model: Model,
    volumes: Sequence[float],
    options: TransientOptions,
    conditions: Sequence[str],
    start: Array | None = None,
) -> tuple[list[PassagePiece], list[Diagnostic]]:
    """A piece for each volume and condition."""
    texts, start = list(dict.fromkeys(conditions)), checked_start(model, start)
    for text in texts:
        condition(text, model.with_all_species())
    return [PassagePiece(volume, text, options, start) for volume in wanted_volumes(volumes) for text in texts], []


def solve_passage(model: Model, piece: PassagePiece) -> FirstPassage:
    return _Solver(model, piece).solve()


class _Solver:
    def __init__(self, model: Model, piece: PassagePiece) -> None:
        self.given, self.model, self.piece = model, model.with_all_species(), piece
        self.target, self.q = condition(piece.condition, self.model), start_amounts(model, self.model, piece.start)
        self.escape = cache(partial(passage_escape, self.model, self.q, self.target))  # of a duration, or None

    def solve(self) -> FirstPassage:
        """The action is that of ever arriving. Under inputs that do not repeat it is that of arriving by `until`."""
        escape = self.escape(None if self.model.is_steady else self.piece.options.until)
        caveats = {Status.FAILED: (NO_ACTION(reason=escape.caveat),), Status.UNCONVERGED: (ROUGH_ACTION(),)}
        chances, mean_time = self._deterministic(escape) if self.piece.volume == np.inf else self._at_volume(escape)
        path = np.column_stack([escape.t, escape.q, escape.p]).reshape(-1, 1 + 2 * len(self.q))
        return FirstPassage(chances, mean_time, escape.action, path, caveats.get(escape.status, ()))

    def _deterministic(self, escape: Escape) -> tuple[tuple[Value, ...], Value]:
        if self.target.holds(self.q):
            return (), exactly(NEVER)
        t = None if escape.action > 0 else crossing_time(self.model, self.target, self.q)
        return (), Value() if t is None else Value(np.log(t), CROSSING_ERROR, Method.RATE_EQUATIONS.value)

    def _at_volume(self, escape: Escape) -> tuple[tuple[Value, ...], Value]:
        options = self.piece.options
        try:
            found = self._estimates(self.piece.volume, options, 1.0).solve()
        except Unsupported as refusal:
            unknown = Value(caveats=(UNKNOWN(what="the first passage", reason=str(refusal)),))
            return (unknown,) * (len(options.grid) + 1), unknown
        if options.method == "auto":
            self._extrapolate(found, escape)
        in_time, reason = (
            ", and ".join(dict.fromkeys(each)) or "it is too rare" for each in (found.time_reasons, found.ever_reasons)
        )
        chances = [each if each.method else Value(caveats=(TOO_RARE(),)) for each in found.chances]
        if chances and not chances[-1].method:
            lacking = Value(caveats=(UNKNOWN(what="the chance by each time", reason=in_time),))
            chances = [each if each.method else lacking for each in chances]
        code = UNKNOWN_EVER if chances else UNKNOWN  # it was not all that was asked
        ever, mean_time = (
            each if each.method or each.caveats else Value(caveats=(code(what=what, reason=reason),))
            for each, what in ((found.ever, "the chance ever"), (found.mean_time, "the mean time"))
        )
        shared = (*rounding(found.process, found.start, self.q), *assumptions(self.model))
        *chances, mean_time = (each._replace(caveats=each.caveats + shared) for each in (*chances, ever, mean_time))
        return tuple(chances), mean_time

    def _estimates(self, volume: float, options: TransientOptions, effort: float) -> Estimates:
        """The species that the condition does not depend on are held fixed."""
        process = JumpProcess(self.model, volume, target=self.target)
        start = start_counts(self.given, process, self.piece.start)
        fewer = replace(process, model=holding(self.model, ~(influences(process) @ self.target.species)))
        if not self.model.events and (fewer.scale == process.scale).all():
            process = fewer
        return Estimates(
            process, self.target, start, replace(options, events=max(options.events * effort, 1e4)), self.escape, effort
        )

    def _extrapolate(self, found: Estimates, escape: Escape) -> None:
        options = self.piece.options
        if not found.mean_time.method and not found.mean_time.caveats and self.model.is_constant:
            ever: list[Value] = []

            def mean_time(volume: float) -> Value:
                smaller = self._estimates(volume, replace(options, until=None), _EFFORT).solve()
                ever.append(smaller.ever)
                return smaller.mean_time if smaller.ever.log > -EXACT else Value()

            found.mean_time = self._from_smaller(mean_time, escape, 1)
            if found.mean_time.method and not found.ever.method:
                found.ever = Value(0.0, ever[0].error, Method.ASYMPTOTIC.value, found.mean_time.caveats)
        if found.chances and not found.chances[-1].method and options.until:
            last = replace(options, times=(options.until,))
            by_then = self.escape(options.until)
            found.chances[-1] = self._from_smaller(
                lambda volume: self._estimates(volume, last, _EFFORT).solve(wants_ever=False).chances[-1], by_then, -1
            )

    def _from_smaller(self, solve: Callable[[float], Value], escape: Escape, sign: int) -> Value:
        """The logarithm is sign·V·action + b·ln V + c, with b between −1/2 and 1/2. Two volumes give b and c."""
        if escape.status not in (Status.CONVERGED, Status.INDIRECT) or not 0 < escape.action < np.inf:
            return Value()
        volume, known = self.piece.volume, list[tuple[float, Value]]()
        volumes, lattice = _smaller_volumes(volume, escape, np.array(self.model.sizes))
        for smaller in volumes:
            if not (value := solve(smaller)).method:
                break
            known.append((smaller, value._replace(log=value.log - sign * smaller * escape.action)))
            if len(known) > 1 and value.method != Method.MASTER_EQUATION:
                break
        if len(known) < 2:
            return Value()
        (_, before), (smaller, value) = known[-2:]
        steps, gaps = np.diff(np.log([each for each, _ in known])), np.diff([each.log for _, each in known])
        if abs(gaps[-1]) > _ALLOWED_GAP + 2 * lattice:
            return Value()
        powers, span = (gaps / steps).clip(-0.5, 0.5), np.log(volume / smaller)
        scatter = np.hypot(value.error, before.error) + lattice
        power_error = scatter / steps[-1] + (2 * abs(powers[-1] - powers[-2]) if len(powers) > 1 else _POWER_ERROR)
        unexplained = abs(gaps[-1] - powers[-1] * steps[-1])
        error = scatter + min(power_error + _POWER_ERROR / 10, 0.5) * span + unexplained + volume * escape.action_error
        log = sign * volume * escape.action + value.log + powers[-1] * span
        return Value(log, error, Method.ASYMPTOTIC.value, (*value.caveats, EXTRAPOLATED(volume=smaller)))


def _smaller_volumes(volume: float, escape: Escape, sizes: Array) -> tuple[list[float], float]:
    """Those to extrapolate from, and how far the surface's place between two whole counts may move a logarithm.

    A threshold on one species is given the same place at each volume.
    """
    volumes, worth = np.array(_EXPONENTS) / escape.action, np.abs(escape.p[-1] / sizes)  # e-folds for each count
    amount, lattice = float(f"{(escape.q[-1] * sizes)[worth.argmax()]:.8g}"), worth.max() / 2
    if np.count_nonzero(worth > 1e-6 * worth.max()) == 1 and volumes[0] * amount >= 1:
        volumes, lattice = (np.round(volumes * amount) + round(volume * amount, 6) % 1) / amount, 0.0
    return np.unique(volumes[volumes <= volume / 2]).tolist(), lattice if amount * volumes[0] >= 1 else 0.0


def passage_tables(model: Model, pieces: Sequence[PassagePiece], results: Sequence[FirstPassage]) -> dict[str, Columns]:
    both, species = list(zip(pieces, results, strict=True)), model.with_all_species().species
    rows = [
        (piece.volume, piece.condition, t, *value)
        for piece, found in both
        for t, value in zip([*piece.options.grid, np.inf], found.chances, strict=False)
    ]
    key, last = {"volume": float, "condition": str}, {"log_error": float, "method": str}
    chances = from_rows(key | {"time": float, "log_probability": float} | last, rows)
    times = from_rows(
        key | {"log_mean_time": float, "log_error": float, "action": float, "method": str},
        [
            (piece.volume, piece.condition, *found.mean_time[:2], found.action, found.mean_time.method)
            for piece, found in both
        ],
    )
    paths = {piece.condition: found.path for piece, found in both} or {"": np.empty((0, 1 + 2 * len(species)))}
    return {
        "first_passage": chances | caveat_columns(row[-1] for row in rows),
        "first_passage_times": times | caveat_columns(found.mean_time.caveats + found.caveats for found in results),
        "passage_paths": stacked([_path_rows(species, *item) for item in paths.items()]),
    }


def _path_rows(species: Sequence[str], text: str, path: Array) -> Columns:
    q, p = np.split(path[:, 1:], 2, axis=1)
    return (
        {"condition": np.full(len(path), text, dtype=object), "t": path[:, 0]}
        | named("q", species, q)
        | named("p", species, p)
    )


def passage_doubts(model: Model, pieces: Sequence[PassagePiece], results: Sequence[FirstPassage]) -> list[Diagnostic]:
    found: list[Diagnostic] = []
    for piece, result in zip(pieces, results, strict=True):
        caveats = dict.fromkeys(caveat for value in (*result.chances, result.mean_time) for caveat in value.caveats)
        found += [located(IN_PASSAGE, piece.volume, caveat, condition=piece.condition) for caveat in caveats]
        found += [located(IN_PASSAGE, np.inf, caveat, condition=piece.condition) for caveat in result.caveats]
    return list(dict.fromkeys(found))
