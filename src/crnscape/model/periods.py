"""Whether a model's rates repeat in time, and with what period.

The period of a formula is derived step by step. That of events is found by following them.
"""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array
from crnscape.errors import InputError
from crnscape.model.laws import Laws
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.model.tape import CLOCK, Op, Tape
from crnscape.model.timeline import EventFailure, Timeline

_ROUNDING = 1e-9  # between two periods, and between a rate and the same a period later
_GIVEN = 1e-5  # the relative error of a period that was typed in
_LARGEST_DENOMINATOR = 400  # of the ratio of two periods that have a common one. A day and a year do
_MOST_DIVISIONS = 24  # of a common period, in the search for the least
_MOMENTS, _LONGEST_CYCLE = 2000, 100  # at which events are followed to see whether they repeat, and in one period
_JUST_AFTER_0 = 1e-100
_PHASES = (np.arange(1, 65) * (math.sqrt(5) - 1) / 2) % 1  # evenly spread, and in step with no divisor


class _Drift(NamedTuple):
    """A formula f with f(t + period) = f(t) + slope·period. If the period is 0, any will do."""

    slope: float = 0.0
    period: float = 0.0


def with_period(model: Model, given: float | None, all_species: bool) -> Model:
    """The model with the period of its rates, if they have one. Rates that only seem to vary become constant.

    A model for a time course, with `all_species`, keeps its events and its formulas as they are.
    """
    if model.events and not all_species:
        model = _events_as_rates(model)
        if given and model.events:
            raise InputError("a period is given, but the events do not just switch inputs in a cycle. Leave it out")
    if model.events or not model.reads_time:
        return model
    period = model.period or _common_period(model)
    if period == 0:
        return model if all_species else replace(model, laws=model.laws.at_time(1.0))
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
    return _agree(model, times, times + period, None, None, _ROUNDING * max(span / period, 100))


def _agree(model: Model, one: Array, other: Array, at_one: Array | None, at_other: Array | None, share: float) -> bool:
    """Whether the rates at two sets of times, with these variables, are the same for some states."""
    scale = np.where(model.initial > 0, model.initial, model.initial.max() or 1.0)
    rates, random = model.laws.rates, np.random.default_rng(0)
    for q in scale * 10 ** random.uniform(-2, 2, (4, len(scale))):
        first, second = model.evaluate(rates, q, one, at_one), model.evaluate(rates, q, other, at_other)
        largest = np.nan_to_num(np.abs(first), posinf=0).max(axis=0)
        with np.errstate(invalid="ignore"):
            if (np.abs(second - first) > share * largest).any():
                return False
    return True


def _events_as_rates(model: Model) -> Model:
    """If its events only switch inputs, and come to do so in a cycle: the model with that cycle in its rate laws."""
    n, formulas = len(model.species), [s for e in model.events for s in (*e.timing, *(a.step for a in e.assignments))]
    if any(a.target < n for e in model.events for a in e.assignments) or any(
        model.tape.reads(s, Op.SPECIES) for s in formulas
    ):
        return model
    line, t, moments = Timeline(model, np.ones(n), rates=()), 0.0, list[Array]()
    memory = line.memory
    try:
        for _ in range(4 * _MOMENTS):
            actions, later = line.settle(t, math.inf, model.initial.copy(), memory)
            moments += [np.append(t, memory[: len(model.variables)])] if actions else []
            if len(moments) == _MOMENTS or (t := later) == math.inf:
                break
    except EventFailure:
        return model
    if len(moments) < _MOMENTS:
        return model
    times, values = np.array(moments)[_MOMENTS // 2 :, 0], np.array(moments)[_MOMENTS // 2 :, 1:]
    rows = np.repeat(np.flatnonzero(np.diff(times[:-_LONGEST_CYCLE]) > _ROUNDING * times[-1]), 8)
    inside = times[rows] + np.diff(times)[rows] * np.resize(_PHASES, len(rows))
    for k in range(1, _LONGEST_CYCLE):
        period = float(f"{(times[k:] - times[:-k]).mean():.12g}")
        is_in_step = len(rows) and np.allclose(times[k:] - times[:-k], period, rtol=_ROUNDING, atol=0)
        if is_in_step and _agree(model, inside, inside + period, values[rows], values[rows + k], 1e3 * _ROUNDING):
            return _with_cycle(model, formulas, period, times, values)
    return model


def _with_cycle(model: Model, formulas: list[int], period: float, times: Array, values: Array) -> Model:
    """The variables take these `values` from these times on, and one period of that stands for all."""
    old, tape = model.tape, Tape()
    f, number, time = tape.apply, tape.constant, tape.variable(Op.TIME, 0)
    phase = f(Op.SUBTRACT, time, f(Op.MULTIPLY, number(period), f(Op.FLOOR, f(Op.DIVIDE, time, number(period)))))
    begin = period * math.ceil(times[0] / period + 0.5)
    phases = np.round((times - begin) / period, 10)
    rows = np.arange(np.searchsorted(phases, 0, "right") - 1, np.searchsorted(phases, 1))
    before = [tape.zero, *(f(Op.STEP, f(Op.SUBTRACT, number(period * p), phase)) for p in phases[rows[1:]]), tape.one]
    # The events' own parameters decide the cycle, and so have no derivative on the tape.
    decisive = {k for step in formulas for k in old.reads(step, Op.PARAMETER)}
    parameters = {name: value for k, (name, value) in enumerate(model.parameters.items()) if k not in decisive}
    names, replaced = list(model.parameters), {}
    for step in old.needed([*model.laws.rates.tolist(), *model.laws.initial.tolist()]):
        op, k = old.steps[step][0], int(old.steps[step][1]) if old.steps[step][0] == Op.PARAMETER else 0
        if op == Op.TIME:
            replaced[step] = f(Op.ADD, phase, number(begin))
        elif op == Op.PARAMETER and k < len(names):
            is_kept = names[k] in parameters
            replaced[step] = (
                tape.variable(op, [*parameters].index(names[k])) if is_kept else number(model.tape_values[step])
            )
        elif op == Op.PARAMETER:
            replaced[step] = tape.zero
            for value, first, last in zip(values[rows, k - len(names)], before, before[1:], strict=False):
                replaced[step] = f(Op.ADD, replaced[step], f(Op.MULTIPLY, number(value), f(Op.SUBTRACT, last, first)))
    rates, initial = (
        [tape.copied(s, old, replaced) for s in own.tolist()] for own in (model.laws.rates, model.laws.initial)
    )
    note = (
        f"The events ({listing(event.name for event in model.events)}) come to repeat with the period {period:.10g}, "
        f"as seen up to the time {times[-1]:.3g}. Steady states and lifetimes take that cycle for all times. A time "
        "course follows the events themselves."
    )
    cyclic = replace(
        model, laws=Laws.differentiate(tape, rates, initial), parameters=parameters, events=(), variables={},
        period=period, notes=(*model.notes, note),
    )  # fmt: skip
    return model if repeats(cyclic, period * _PHASES[0], period) else cyclic  # the rates may have ceased to change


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
