"""Whether a model's rates repeat in time, and with what period. It is read from the formulas, and not from samples."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.model.tape import CLOCK, Op

_ROUNDING = 1e-9  # between two periods, and between a rate and the same a period later
_GIVEN = 1e-5  # the relative error of a period that was typed in
_LARGEST_DENOMINATOR = 400  # of the ratio of two periods that have a common one. A day and a year do
_MOST_DIVISIONS = 24  # of a common period, in the search for the least
_JUST_AFTER_0 = 1e-100
_PHASES = (np.arange(1, 65) * (math.sqrt(5) - 1) / 2) % 1  # evenly spread, and in step with no divisor


class _Drift(NamedTuple):
    """A formula f with f(t + period) = f(t) + slope·period. If the period is 0, any will do."""

    slope: float = 0.0
    period: float = 0.0


def with_period(model: Model, given: float | None) -> Model:
    """The model with the period of its rates, if they have one. Rates that only seem to vary become constant."""
    if not model.reads_time or model.events:
        if given and model.events:
            raise InputError("a period is given, but the events of this model do not repeat as inputs. Leave it out")
        return model
    period = _common_period(model)
    if period == 0:
        return model if model.observables else replace(model, laws=model.laws.at_time(1.0))
    if period is not None:
        period /= next(k for k in range(_MOST_DIVISIONS, 0, -1) if k == 1 or repeats(model, period / k, period))
    if given is None:
        return replace(model, period=period)
    if period is not None and math.isclose(given, max(round(given / period), 1) * period, rel_tol=_GIVEN):
        return replace(model, period=period)
    if not repeats(model, given, 1000 * given):
        own = f"Their period is {period:.10g}" if period else "Check it, or follow them in time with --until"
        raise InputError(f"the rates do not repeat with the period {given:.10g}. {own}")
    return replace(model, period=given)


def repeats(model: Model, period: float, span: float) -> bool:
    """Whether the rates are the same a period later, at sample times up to `span` and between any two breakpoints."""
    edges = np.concatenate([[0], model.breakpoints(0, span), [span]])
    middles = (edges[:-1] + edges[1:])[np.diff(edges) > _ROUNDING * span] / 2
    times = np.concatenate([period * _PHASES, span * _PHASES, middles, middles[middles > period] - period])
    scale = np.where(model.initial > 0, model.initial, model.initial.max() or 1.0)
    q = scale * 10 ** np.random.default_rng(0).uniform(-2, 2, (4, len(times), len(scale)))
    now, later = model.rates(q, times), model.rates(q, times + period)
    largest = np.abs(model.rates(q, times[::-1])) + np.abs(now)  # a rate may pass through zero
    with np.errstate(invalid="ignore"):
        return not (np.abs(later - now) > _ROUNDING * max(span / period, 100) * largest).any()


def _common_period(model: Model) -> float | None:
    """One with which all the rates repeat: 0 if they are constant, and None if their formulas show none."""
    laws, tape = model.laws, model.tape
    values = kernel.run_tape(laws.steps, model.tape_values, model.initial, np.arange(len(laws.steps)), _JUST_AFTER_0)
    drifts: dict[int, _Drift | None] = {}
    for step in tape.needed(laws.rates.tolist()):
        drifts[step] = _drift(model, step, drifts, values) if CLOCK in tape.variables[step] else _Drift()
    period: float | None = 0.0
    for drift in map(drifts.get, laws.rates.tolist()):
        period = None if drift is None or drift.slope or period is None else _multiple(period, drift.period)
    return period


def _drift(model: Model, step: int, drifts: dict[int, _Drift | None], values: Array) -> _Drift | None:
    """That of a step, from those of its operands. `values` are those just after time 0."""
    op, a, b = model.laws.steps[step].tolist()
    if op == Op.TIME:
        return _Drift(1.0)
    first, second = drifts[a], drifts[b]
    is_number = [drifts[k] == _Drift() and not model.tape.reads(k, Op.SPECIES) for k in (a, b)]
    if op == Op.MULTIPLY and is_number[1] and values[b] == 0:
        return _Drift()
    if op in (Op.MULTIPLY, Op.DIVIDE) and is_number[0] and values[a] == 0:
        return _Drift()
    if first is None or second is None or (period := _multiple(first.period, second.period)) is None:
        return None
    if not first.slope and not second.slope:
        return _Drift(0.0, period)
    match op:
        case Op.ADD | Op.SUBTRACT:
            slope = first.slope + (second.slope if op == Op.ADD else -second.slope)
            return _Drift(slope if abs(slope) > 1e-13 * abs(first.slope) else 0.0, period)
        case Op.MULTIPLY if any(is_number):
            return _Drift(first.slope * values[b] if is_number[1] else second.slope * values[a], period)
        case Op.DIVIDE if is_number[1] and values[b]:
            return _Drift(first.slope / values[b], period)
        case Op.SIN | Op.COS | Op.FLOOR:
            period = _multiple(period, (1 if op == Op.FLOOR else 2 * math.pi) / abs(first.slope))
            return None if period is None else _Drift(first.slope if op == Op.FLOOR else 0.0, period)
        case Op.STEP if not period and first.slope * values[a] >= 0:  # it never switches after time 0
            return _Drift()
    return None


def _multiple(a: float, b: float) -> float | None:
    """The least common multiple of two periods, or None if they are incommensurate."""
    if not a or not b:
        return float(a or b)
    if not math.isfinite(a * b):
        return None
    ratio = Fraction(max(a, b) / min(a, b)).limit_denominator(_LARGEST_DENOMINATOR)
    return float(max(a, b) * ratio.denominator) if math.isclose(ratio * min(a, b), max(a, b), rel_tol=1e-12) else None
