"""Models from a file with any rate laws, at one choice of settings after another, with as little work as each needs.

The laws are split into jumps, which are checked and put on the tape. New values repeat only the steps that they affect.
"""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
from sympy import Expr, S, Symbol
from sympy.core.parameters import distribute

from crnscape.arrays import Array, Mask
from crnscape.errors import InputError
from crnscape.model.events import Event
from crnscape.model.laws import Laws
from crnscape.model.model import Jump, Model
from crnscape.model.names import FROZEN, INITIAL, listing, without_effect
from crnscape.model.source import Source
from crnscape.model.tape import Op, Tape
from crnscape.model.units import Units
from crnscape.readers import limits
from crnscape.readers.laws.counting import counting_factors
from crnscape.readers.laws.equations import assumption, invariants, negative_variable
from crnscape.readers.laws.essentials import (
    check_initial_values,
    essentials,
    in_one_unit,
    unchecked_losses,
    warnings_about,
)
from crnscape.readers.laws.events import emit_event, recrossing
from crnscape.readers.laws.formulas import TIME, emit, evaluate, is_driven, symbols_of, written
from crnscape.readers.laws.jumps import one_way_jumps
from crnscape.readers.laws.kinetics import KineticModel, ParsedFile, WrittenEvent
from crnscape.readers.laws.signs import Signs, finite_form, sign_determining
from crnscape.readers.totals import Totals
from crnscape.readers.units import Overrides

_TRIAL_STARTS = 6  # beside the initial values, to see whether a state has less than one of a counted species
_ABSENT = 1e-9  # molecules: less is what the integrator leaves of a species that has died out
_KEPT = 8  # recent assemblies; a sweep or a fit needs one
_REACH = 1e6  # the factor by which a parameter may move without a new reading; far beyond it, a law may overflow
_STEPS = 1500  # enough to come to rest, or for a few periods of an oscillation
_FOR_EVER = 1e15  # units of time
_TOLERANCE = 1e-6
_AT_REST = 1e-7  # the net rate of change, over the sum of the gains and losses


@dataclass(frozen=True)
class _Reading:
    """What the formulas leave open. It is settled at the file's own values, so that a whole sweep reads alike."""

    dummies: frozenset[str] = frozenset()  # sources and sinks that are left out, though a conserved total ties them
    mass_action: bool = False  # whether X·(X − 1) is read as the propensity of X²


@dataclass(frozen=True)
class Formulas:
    """A file's formulas, which stand until a setting replaces one of them, or changes a size, a jump or an event."""

    settings: dict[str, float]
    kinetics: KineticModel
    signs: Signs
    suspects: list[str]  # species that may be dummies
    invariants: Array | None  # if it has equations
    units: Units

    def at(self, settings: dict[str, float]) -> "Formulas | None":
        """The same at other values, or None if the file must be read again."""
        changed = self.kinetics.only_moves(self.settings, settings)
        if changed is None:
            return None
        values = {symbol: changed.get(symbol, value) for symbol, value in self.kinetics.values.items()}
        kinetics = replace(self.kinetics, values=values)
        return replace(self, settings=settings, kinetics=kinetics, signs=self.signs.moved(values))


class RateLaws:
    """A file with any rate laws, which gives a model for each choice of settings."""

    def __init__(self, name: str, document: ParsedFile, source: Source) -> None:
        self._name, self._document, self._source = document.title or name, document, source
        self._last: dict[frozenset[str], Formulas] = {}  # by the dummies that they leave out
        self._assemblies: deque[Assembly] = deque(maxlen=_KEPT)  # the latest first

    def at(self, settings: Mapping[str, float]) -> Model:
        checked = self._document.checked(settings)
        try:
            with distribute(False):  # or sympy would turn 2·(T − X) into 2·T − 2·X, and lose how it was written
                for assembly in self._assemblies:
                    if model := assembly.moved(checked):
                        return model
                formulas = self._formulas(checked, frozenset())
                is_open = formulas.suspects or _counting(formulas)
                assembly = self._assemble(checked, self._reading if is_open else _Reading())
        except RecursionError:
            raise InputError(limits.TOO_DEEP) from None
        self._assemblies.appendleft(assembly)
        return assembly.model

    def _assemble(self, settings: dict[str, float], reading: _Reading) -> "Assembly":
        formulas = self._formulas(settings, reading.dummies)
        return Assembly(self._name, formulas, reading.mass_action, self._source)

    @cached_property
    def _reading(self) -> _Reading:
        latest = self._last[frozenset()]
        try:
            dummies = self._false_totals()
            formulas = self._formulas({}, dummies)
            short = bool(_counting(formulas)) and _runs_short(
                self._assemble({}, _Reading(dummies, True)).model, formulas
            )
            return _Reading(dummies, mass_action=short)
        except InputError:  # the file's own values do not make a model
            return _Reading(frozenset(latest.suspects), mass_action=True)

    def _false_totals(self) -> frozenset[str]:
        """The suspects that start empty or are drawn below zero. A large reservoir is harmless, and stays."""
        dummies, suspects = frozenset[str](), self._formulas({}, frozenset()).suspects
        while suspects:
            model = self._assemble({}, _Reading(dummies)).model
            empty = [name for name in suspects if model.initial[model.species.index(name)] == 0]
            found = empty or _trial_run(model, model.initial, np.isin(model.species, suspects)).negative
            dummies = dummies.union(found)
            suspects = self._formulas({}, dummies).suspects if found else []
        return dummies

    def _formulas(self, settings: dict[str, float], dummies: frozenset[str]) -> Formulas:
        formulas = self._last[dummies].at(settings) if dummies in self._last else None
        if formulas is None:
            kinetics, suspects = essentials(self._document.kinetics(settings), dummies, self._source.all_species)
            kinetics, units = in_one_unit(kinetics, Overrides.of(self._source))
            totals = None
            if kinetics.variables:
                totals, weights = invariants(kinetics)
                kinetics = replace(kinetics, structural=kinetics.structural | weights)
            formulas = Formulas(settings, kinetics, Signs.of(kinetics), suspects, totals, units)
        self._last[dummies] = formulas
        return formulas


def _counting(formulas: Formulas) -> list[Expr]:
    laws = [reaction.law for reaction in formulas.kinetics.reactions if not reaction.is_term]
    return [factor for law in laws for factor in counting_factors(law, formulas.signs)]


def _runs_short(model: Model, formulas: Formulas) -> bool:
    """Whether the model can come to rest on a fraction of a molecule, where a factor such as X − 1 is negative."""
    free = ~np.isin(model.species, Totals(model.species, model.jumps).members)
    starts = 10 ** np.random.default_rng(0).uniform(-1, 3, (_TRIAL_STARTS, len(free)))
    signs = formulas.signs
    ends = np.array([_trial_run(model, q).end for q in (model.initial, *np.where(free, starts, model.initial))]).T
    for factor in _counting(formulas):
        rows = [signs.species[symbol] for symbol in symbols_of(factor) if symbol in signs.species]
        if ((signs.at(factor, ends) < 0) & (ends[rows] > _ABSENT)).any():
            return True
    return False


class Assembly:
    """The `model` at the settings of `formulas`. The flag is that of `one_way_jumps`."""

    def __init__(self, name: str, formulas: Formulas, mass_action: bool, source: Source) -> None:
        self._signs = signs = formulas.signs
        self._determines_a_sign: dict[Symbol, bool] = {}
        reactions = tuple(replace(r, law=finite_form(r.law, signs)) for r in formulas.kinetics.reactions)
        self._kinetics = kinetics = replace(formulas.kinetics, reactions=reactions)
        _check_values(kinetics, signs)
        self._found = found = one_way_jumps(kinetics, signs, formulas.invariants, mass_action, source.count_pairs)
        rates = tuple(jump.law for jump in found.jumps)
        jumps = tuple(Jump(j.name, j.reactants, j.products, written(j.law), j.mass_action) for j in found.jumps)
        totals = Totals(kinetics.species, jumps)
        given = {*kinetics.initial, *(target.name for event in kinetics.events for target in event.targets)}
        warnings = [*kinetics.warnings, *totals.check(given), *found.warnings]

        initial = {name: kinetics.initial.get(name, S.Zero) for name in kinetics.species}
        of_events = [formula for event in kinetics.events for formula in event.formulas]
        in_totals = [initial[name] for name in totals.members]
        self._used = frozenset().union(*map(symbols_of, [*rates, *in_totals, *of_events]))
        # A size or a stoichiometry also scales the jumps, which the derivatives on the tape would leave out.
        sensitive = self._used - kinetics.structural
        parameters = {symbol: value for symbol, value in kinetics.values.items() if symbol in sensitive}
        fixed = tuple((symbol, value) for symbol, value in kinetics.values.items() if symbol not in parameters)
        starts = frozenset().union(*map(symbols_of, initial.values()))
        effective = {symbol.name for symbol in self._used | starts | kinetics.structural | kinetics.decisive}
        effective |= {INITIAL + name for name in initial}
        warnings += without_effect([name for name in formulas.settings if name not in effective])
        laws, events, observables = _differentiate(
            tuple(initial.items()),
            rates,
            (*parameters, *kinetics.inputs),
            fixed,
            kinetics.events,
            tuple(kinetics.observables.items()),
        )
        assumptions = [assumption(kinetics.variables)] if kinetics.variables else []
        assumptions += recrossing(kinetics.events, kinetics.species)
        assumptions += [FROZEN] if kinetics.frozen_time and kinetics.frozen_time.name in effective else []
        self.model = Model(
            name,
            kinetics.species,
            kinetics.sizes,
            {symbol.name: value for symbol, value in parameters.items()},
            jumps,
            laws,
            warnings=(*warnings, *warnings_about(found.jumps, kinetics, signs, totals, source.all_species)),
            notes=self._notes(kinetics.values),
            bounds=found.bounds,
            units=formulas.units,
            assumptions=tuple(assumptions),
            initial_given=bool(kinetics.initial),
            settings=formulas.settings,
            events=events,
            variables={symbol.name: signs.value(start) for symbol, start in kinetics.inputs.items()},
            observables=observables,
        )
        self._at_risk = [name for name in unchecked_losses(found.jumps, signs) if name in kinetics.variables]
        self._refuse_negative(self.model)

    def moved(self, settings: dict[str, float]) -> Model | None:
        """The model at other settings, or None if they could change how the laws are read."""
        changed = self._kinetics.only_moves(self.model.settings, settings)
        if changed is None or not all(self._may_move(symbol, value) for symbol, value in changed.items()):
            return None
        notes = self._notes({**self._kinetics.values, **changed}) if self._kinetics.followers else self.model.notes
        parameters = {**self.model.parameters, **{symbol.name: value for symbol, value in changed.items()}}
        model = replace(self.model, parameters=parameters, notes=notes, settings=settings)
        if not (np.isfinite(model.initial) & (model.initial >= 0)).all():
            return None
        self._refuse_negative(model)
        return model

    def _may_move(self, symbol: Symbol, value: float) -> bool:
        before = self.model.parameters.get(symbol.name)
        if not before or not 1 / _REACH < value / before < _REACH or symbol in self._found.decided_by:
            return False
        if symbol not in self._determines_a_sign:
            laws = [reaction.law for reaction in self._kinetics.reactions if symbol in symbols_of(reaction.law)]
            self._determines_a_sign[symbol] = any(symbol in sign_determining(law, self._signs) for law in laws)
        return not self._determines_a_sign[symbol]

    def _notes(self, values: Mapping[Symbol, float]) -> tuple[str, ...]:
        kinetics, notes = self._kinetics, []
        scales = {symbol: value for symbol, value in values.items() if symbol in kinetics.structural}
        if shown := [f"{s.name} = {value:.10g}" for s, value in scales.items() if s in self._used or value != 1]:
            notes.append(f"Settable, but with no sensitivity, as the jumps are built on it: {listing(shown)}.")
        for name, formula in kinetics.followers.items():
            if symbols_of(formula) <= values.keys():
                value = values[formula] if formula.is_Symbol else float(evaluate(formula, values))
                notes.append(f"{name} stays at {written(formula)} = {value:.10g}.")
            elif not formula.is_Symbol or formula.name != name:
                notes.append(f"{name} follows its rule: {written(formula)}.")
        return (*self._found.notes, *notes, *kinetics.notes)

    def _refuse_negative(self, model: Model) -> None:
        if not self._at_risk or model.events:  # the run knows no events
            return
        if negative := _trial_run(model, model.initial, np.isin(model.species, self._at_risk)).negative:
            line = next(r.line for r in self._kinetics.reactions if negative[0] in r.products)
            raise negative_variable(negative[0], ", from the initial values", line)


@lru_cache(maxsize=16)
def _differentiate(
    initial: tuple[tuple[str, Expr], ...],
    rates: tuple[Expr, ...],
    parameters: tuple[Symbol, ...],
    fixed: tuple[tuple[Symbol, float], ...],
    events: tuple[WrittenEvent, ...],
    observables: tuple[tuple[str, Expr], ...],
) -> tuple[Laws, tuple[Event, ...], dict[str, int]]:
    """The `parameters` end with the inputs that events set."""
    tape = Tape()
    steps = {Symbol(name): tape.variable(Op.SPECIES, i) for i, (name, _) in enumerate(initial)}
    steps |= {symbol: tape.variable(Op.PARAMETER, k) for k, symbol in enumerate(parameters)}
    steps |= {symbol: tape.constant(value) for symbol, value in fixed}
    others = [*(formula for event in events for formula in event.formulas), *(formula for _, formula in observables)]
    if any(TIME in symbols_of(formula) for formula in (*rates, *others)):
        steps[TIME] = tape.variable(Op.TIME, 0)
    laws = Laws.differentiate(
        tape, [emit(tape, rate, steps) for rate in rates], [emit(tape, formula, steps) for _, formula in initial]
    )
    targets = [*(Symbol(name) for name, _ in initial), *filter(is_driven, parameters)]
    emitted = tuple(emit_event(tape, event, steps, targets) for event in events)
    shown = {name: emit(tape, formula, steps) for name, formula in observables}
    return laws.on(tape) if others else laws, emitted, shown


def _check_values(kinetics: KineticModel, signs: Signs) -> None:
    limits.check_derivatives(len(symbols_of(r.law) & signs.species.keys()) for r in kinetics.reactions)
    check_initial_values(kinetics, signs)
    for reaction in kinetics.reactions:
        if signs.is_undefined(reaction.law):
            raise InputError(
                f"the rate of {reaction.name} is infinite or undefined at these values. Look for a division by zero",
                line=reaction.line,
            )


class _Trial(NamedTuple):
    end: Array  # (species,)
    negative: list[str]  # the watched species that the equations took below zero, which ended the run


def _trial_run(model: Model, start: Array, watched: Mask | None = None) -> _Trial:
    """A short run of the rate equations, for the few questions about a file that its formulas alone do not settle."""
    from scipy.integrate import LSODA  # slow to import, and most files need no run

    changes, peak = model.changes, np.array(start)
    floor = _TOLERANCE**2 * min(peak[peak > 0], default=1.0)
    with catch_warnings(action="ignore"), np.errstate(all="ignore"):  # a run that fails has shown nothing
        run = LSODA(
            lambda t, q: model.rates(q, t) @ changes,
            0,
            np.array(start),
            _FOR_EVER,
            rtol=_TOLERANCE,
            atol=floor,
            jac=lambda t, q: changes.T @ np.nan_to_num(model.rates_by_species(q, t), posinf=0, neginf=0),
        )
        q = peak.copy()
        for step in range(_STEPS):
            run.step()
            if run.status != "running" or not np.isfinite(run.y).all():
                break
            q, peak = run.y, np.maximum(peak, run.y)
            if watched is not None and (below := watched & (q < -_TOLERANCE * peak - floor / _TOLERANCE)).any():
                below &= model.rates(q.clip(0), run.t) @ changes < 0  # or else it is the integrator's error
                if below.any():
                    return _Trial(q, [model.species[k] for k in np.flatnonzero(below)])
            if step % 16 == 0 and _rests(model, q):
                break
    return _Trial(q, [])


def _rests(model: Model, q: Array) -> bool:
    rates = model.rates(q)
    return bool((np.abs(rates @ model.changes) <= _AT_REST * np.abs(rates) @ np.abs(model.changes)).all())
