"""Models from SBML and Antimony: net laws and equations become jumps, which are checked and put on the tape."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from sympy import Expr, S, Symbol
from sympy.core.parameters import distribute

from crnscape.arrays import Array
from crnscape.errors import InputError
from crnscape.model.laws import Laws
from crnscape.model.model import Jump, Model
from crnscape.model.names import INITIAL, listing, without_effect
from crnscape.model.tape import Op, Tape
from crnscape.readers import limits
from crnscape.readers.laws.counting import counting_factors
from crnscape.readers.laws.doubts import doubts_about, unchecked_losses
from crnscape.readers.laws.equations import assumption
from crnscape.readers.laws.essentials import essentials
from crnscape.readers.laws.finite import finite_form
from crnscape.readers.laws.formulas import emit, symbols_of, written
from crnscape.readers.laws.invariants import invariants
from crnscape.readers.laws.jumps import one_way_jumps
from crnscape.readers.laws.kinetics import Kinetics
from crnscape.readers.laws.signs import Signs
from crnscape.readers.sbml.mathml import TOO_DEEP
from crnscape.readers.sbml.reactions import Sbml
from crnscape.readers.totals import Totals
from crnscape.readers.trial import trial_run
from crnscape.readers.units import Overrides, taken_units

_TRIAL_STARTS = 6  # beside the initial values, to see whether a state has less than one of a counted species
_ABSENT = 1e-9  # molecules: less is what the integrator leaves of a species that has died out
_ONLY_AMOUNTS = (
    "Only amounts have noise that can be read from their equations. If it is a voltage or a deviation, shift it so "
    "that it stays positive, or use --hold if nothing depends on it"
)


@dataclass(frozen=True)
class _Reading:
    """What the formulas leave open. It is settled at the file's own values, so that a whole sweep reads alike."""

    dummies: frozenset[str] = frozenset()  # sources and sinks that are left out, though a conserved total ties them
    mass_action: bool = False  # whether X·(X − 1) is read as the propensity of X²


@dataclass(frozen=True)
class _Formulas:
    """A file's formulas, which stand until a setting replaces one of them, or changes a size, a jump or an event."""

    settings: dict[str, float]
    kinetics: Kinetics
    signs: Signs
    suspects: list[str]  # species that may be dummies
    invariants: Array | None  # if it has equations

    def at(self, settings: dict[str, float]) -> "_Formulas | None":
        changed = {Symbol(name) for name, _ in self.settings.items() ^ settings.items()}
        if self.settings.keys() != settings.keys() or changed & (self.kinetics.structural | self.kinetics.timing):
            return None
        values = {symbol: settings.get(symbol.name, value) for symbol, value in self.kinetics.values.items()}
        kinetics = replace(self.kinetics, values=values)
        return replace(self, settings=settings, kinetics=kinetics, signs=self.signs.moved(values))


class RateLaws:
    """A file with any rate laws, which gives a model for each choice of settings."""

    def __init__(self, name: str, source: Sbml, units: Overrides) -> None:
        self._name, self._source, self._units = source.title or name, source, units
        self._last: dict[frozenset[str], _Formulas] = {}

    def at(self, settings: Mapping[str, float]) -> Model:
        try:
            with distribute(False):  # or sympy would turn 2·(T − X) into 2·T − 2·X, and lose how it was written
                checked = self._source.checked(settings)
                formulas = self._formulas(checked, frozenset())
                is_open = formulas.suspects or _counting(formulas)
                return self._model(checked, self._reading if is_open else _Reading())
        except RecursionError:
            raise InputError(TOO_DEEP) from None

    @cached_property
    def _reading(self) -> _Reading:
        latest = self._last[frozenset()]
        try:
            dummies = self._false_totals()
            formulas = self._formulas({}, dummies)
            short = bool(_counting(formulas)) and _runs_short(self._model({}, _Reading(dummies, True)), formulas)
            return _Reading(dummies, mass_action=short)
        except InputError:  # the file's own values do not make a model
            return _Reading(frozenset(latest.suspects), mass_action=True)

    def _false_totals(self) -> frozenset[str]:
        """The suspects that start empty or are drawn below zero. A large reservoir is harmless, and stays."""
        dummies, suspects = frozenset[str](), self._formulas({}, frozenset()).suspects
        while suspects:
            model = self._model({}, _Reading(dummies))
            empty = [name for name in suspects if model.initial[model.species.index(name)] == 0]
            found = empty or trial_run(model, model.initial, np.isin(model.species, suspects)).negative
            dummies = dummies.union(found)
            suspects = self._formulas({}, dummies).suspects if found else []
        return dummies

    def _formulas(self, settings: dict[str, float], dummies: frozenset[str]) -> _Formulas:
        formulas = self._last[dummies].at(settings) if dummies in self._last else None
        if formulas is None:
            kinetics, suspects = essentials(self._source.kinetics(settings), dummies)
            totals = None
            if kinetics.variables:
                totals, weights = invariants(kinetics)
                kinetics = replace(kinetics, structural=kinetics.structural | weights)
            formulas = _Formulas(settings, kinetics, Signs(kinetics.species, kinetics.values), suspects, totals)
        self._last[dummies] = formulas
        return formulas

    def _model(self, settings: dict[str, float], reading: _Reading) -> Model:
        formulas = self._formulas(settings, reading.dummies)
        kinetics, signs = formulas.kinetics, formulas.signs
        reactions = tuple(replace(r, law=finite_form(r.law, signs)) for r in kinetics.reactions)
        kinetics = replace(kinetics, reactions=reactions)
        _check_values(kinetics, signs)
        found = one_way_jumps(kinetics, signs, formulas.invariants, reading.mass_action)
        rates = tuple(jump.rate for jump in found.jumps)
        jumps = tuple(Jump(j.name, j.reactants, j.products, written(j.rate), j.mass_action) for j in found.jumps)
        totals = Totals(kinetics.species, jumps)
        warnings = [*kinetics.warnings, *totals.check(kinetics.initial), *found.warnings]

        initial = {name: kinetics.initial.get(name, S.Zero) for name in kinetics.species}
        used = frozenset().union(*map(symbols_of, [*rates, *(initial[name] for name in totals.members)]))
        # A size or a stoichiometry also scales the jumps, which the derivatives on the tape would leave out.
        parameters = {
            symbol: value for symbol, value in kinetics.values.items() if symbol in used - kinetics.structural
        }
        fixed = tuple((symbol, value) for symbol, value in kinetics.values.items() if symbol not in parameters)
        effective = {symbol.name for symbol in used | kinetics.structural | kinetics.timing}
        warnings += without_effect(
            [name for name in settings if name not in effective | {INITIAL + s for s in initial}]
        )
        model = Model(
            self._name,
            kinetics.species,
            kinetics.sizes,
            {symbol.name: value for symbol, value in parameters.items()},
            jumps,
            _differentiate(tuple(initial.items()), rates, tuple(parameters), fixed),
            warnings=(*warnings, *doubts_about(found.jumps, kinetics, signs, totals)),
            notes=(*found.notes, *_value_notes(kinetics, signs, used), *kinetics.notes),
            bounds=found.bounds,
            units=taken_units(self._source.units(kinetics.species, settings), self._units),
            assumptions=(assumption(kinetics.variables),) if kinetics.variables else (),
            initial_given=bool(kinetics.initial),
            settings=settings,
        )
        if at_risk := [name for name in unchecked_losses(found.jumps, signs) if name in kinetics.variables]:
            _refuse_negative(model, at_risk, kinetics)
        return model


def _counting(formulas: _Formulas) -> list[Expr]:
    laws = [reaction.law for reaction in formulas.kinetics.reactions if not reaction.is_term]
    return [factor for law in laws for factor in counting_factors(law, formulas.signs)]


def _runs_short(model: Model, formulas: _Formulas) -> bool:
    """Whether the model can come to rest on a fraction of a molecule, where a factor such as X − 1 is negative."""
    free = ~np.isin(model.species, Totals(model.species, model.jumps).members)
    starts = 10 ** np.random.default_rng(0).uniform(-1, 3, (_TRIAL_STARTS, len(free)))
    signs = formulas.signs
    ends = np.array([trial_run(model, q).end for q in (model.initial, *np.where(free, starts, model.initial))]).T
    for factor in _counting(formulas):
        rows = [signs.species[symbol] for symbol in symbols_of(factor) if symbol in signs.species]
        if ((signs.at(factor, ends) < 0) & (ends[rows] > _ABSENT)).any():
            return True
    return False


def _value_notes(kinetics: Kinetics, signs: Signs, used: frozenset[Symbol]) -> list[str]:
    notes = []
    scales = {symbol: value for symbol, value in kinetics.values.items() if symbol in kinetics.structural}
    if fixed := [f"{symbol.name} = {value:.10g}" for symbol, value in scales.items() if symbol in used or value != 1]:
        notes.append(f"Settable, but with no sensitivity, as the size of a jump depends on it: {listing(fixed)}.")
    for name, formula in kinetics.followers.items():
        if symbols_of(formula) <= kinetics.values.keys():
            notes.append(f"{name} stays at {written(formula)} = {signs.value(formula):.10g}.")
        elif formula != Symbol(name):
            notes.append(f"{name} follows its rule: {written(formula)}.")
    return notes


@lru_cache(maxsize=16)
def _differentiate(
    initial: tuple[tuple[str, Expr], ...],
    rates: tuple[Expr, ...],
    parameters: tuple[Symbol, ...],
    fixed: tuple[tuple[Symbol, float], ...],
) -> Laws:
    tape = Tape()
    steps = {Symbol(name): tape.variable(Op.SPECIES, i) for i, (name, _) in enumerate(initial)}
    steps |= {symbol: tape.variable(Op.PARAMETER, k) for k, symbol in enumerate(parameters)}
    steps |= {symbol: tape.constant(value) for symbol, value in fixed}
    return Laws.differentiate(
        tape, [emit(tape, rate, steps) for rate in rates], [emit(tape, formula, steps) for _, formula in initial]
    )


def _check_values(kinetics: Kinetics, signs: Signs) -> None:
    limits.check_derivatives(len(symbols_of(r.law) & signs.species.keys()) for r in kinetics.reactions)
    for name, formula in kinetics.initial.items():
        value = signs.value(formula)
        if value < 0 and name in kinetics.variables:
            raise InputError(f"{name} goes negative: it starts at {value:g}. {_ONLY_AMOUNTS}")
        if not 0 <= value < np.inf:
            raise InputError(f"the initial value of {name} is {value:g}, but an amount must be finite and not negative")
    for reaction in kinetics.reactions:
        if signs.is_undefined(reaction.law):
            raise InputError(
                f"the rate of {reaction.name} is infinite or undefined at these values. Look for a division by zero",
                line=reaction.line,
            )


def _refuse_negative(model: Model, at_risk: list[str], kinetics: Kinetics) -> None:
    if negative := trial_run(model, model.initial, np.isin(model.species, at_risk)).negative:
        line = next(r.line for r in kinetics.reactions if negative[0] in r.products)
        raise InputError(f"{negative[0]} goes negative, from the initial values. {_ONLY_AMOUNTS}", line=line)
