"""Models from SBML and Antimony: net laws are split into jumps, checked, and put on the tape."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from sympy import Expr, S, Symbol
from sympy.core.parameters import distribute

from crnscape.errors import InputError
from crnscape.model.laws import Laws
from crnscape.model.model import Builder, Jump, Model
from crnscape.model.names import INITIAL, listing, without_effect
from crnscape.model.source import Source
from crnscape.model.tape import Op, Tape
from crnscape.readers import limits
from crnscape.readers.laws.finite import finite_form
from crnscape.readers.laws.formulas import emit, symbols_of, written
from crnscape.readers.laws.kinetics import Kinetics
from crnscape.readers.laws.remainders import Remainders
from crnscape.readers.laws.signs import Signs
from crnscape.readers.laws.split import split
from crnscape.readers.sbml import antimony_text
from crnscape.readers.sbml.doubts import doubts_about
from crnscape.readers.sbml.mathml import TOO_DEEP
from crnscape.readers.sbml.reactions import Sbml
from crnscape.readers.totals import Totals
from crnscape.readers.units import Overrides, taken_units


def from_sbml(name: str, source: Source, units: Overrides) -> Builder:
    return RateLaws(name, Sbml(source.text, source.hold, source.ignore_events), units).at


def from_antimony(name: str, source: Source, units: Overrides) -> Builder:
    text = source.text
    sbml = antimony_text.to_sbml(text)
    unread = antimony_text.unread_modules(text, sbml)

    @contextmanager
    def as_written() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            cause = " ".join([error.cause.rstrip(".") + ".", *unread]) if unread else error.cause
            raise InputError(cause, line=antimony_text.source_line(text, sbml, error.line)) from None

    with as_written():
        document = Sbml(sbml, source.hold, source.ignore_events, antimony_text.spell)
    document.warnings += unread
    return as_written()(RateLaws(name, document, units).at)


class RateLaws:
    """A file with any rate laws, which gives a model for each choice of settings."""

    def __init__(self, name: str, source: Sbml, units: Overrides) -> None:
        self._name, self._source, self._units = source.title or name, source, units
        self._last: tuple[dict[str, float], Kinetics, Totals, Signs] | None = None
        self._laws: dict[object, Laws] = {}

    def at(self, settings: Mapping[str, float]) -> Model:
        try:
            with distribute(False):  # or sympy would turn 2·(T − X) into 2·T − 2·X, and lose how it was written
                return self._at(self._source.checked(settings))
        except RecursionError:
            raise InputError(TOO_DEEP) from None

    def _kinetics(self, settings: dict[str, float]) -> tuple[Kinetics, Totals, Signs]:
        """The file's formulas stand until a setting replaces another one, or changes a size or a stoichiometry."""
        if self._last is not None:
            before, kinetics, totals, signs = self._last
            changed = {Symbol(name) for name, _ in before.items() ^ settings.items()}
            if before.keys() == settings.keys() and not changed & kinetics.structural:
                values = {symbol: settings.get(symbol.name, value) for symbol, value in kinetics.values.items()}
                return replace(kinetics, values=values), totals, signs.moved(values)
        kinetics = self._source.kinetics(settings)
        totals = Totals(kinetics.species, [Jump(r.name, r.reactants, r.products, "") for r in kinetics.reactions])
        self._last = settings, kinetics, totals, Signs(kinetics.species, kinetics.values)
        return self._last[1:]

    def _at(self, settings: dict[str, float]) -> Model:
        kinetics, totals, signs = self._kinetics(settings)
        reactions = tuple(replace(r, law=finite_form(r.law, signs)) for r in kinetics.reactions)
        kinetics = replace(kinetics, reactions=reactions)
        _check_values(kinetics, signs)
        warnings = [*kinetics.warnings, *totals.check(kinetics.initial)]
        remainders = Remainders(kinetics, signs, totals.members)
        jumps, rates, notes = [], [], []
        for reaction in reactions:
            forward, backward, warning = split(reaction, signs, remainders)
            if forward != 0 or backward == 0:
                jumps.append(Jump(reaction.name, reaction.reactants, reaction.products, written(forward)))
                rates.append(forward)
            if backward != 0:
                name = f"{reaction.name} (reverse)"
                jumps.append(Jump(name, reaction.products, reaction.reactants, written(backward)))
                rates.append(backward)
            warnings += [warning] * bool(warning)
            notes += [reaction.name] * (forward != 0 and backward != 0)
        notes = [f"Split into forward and reverse jumps: {listing(notes, most=len(notes))}."] if notes else []

        matter = [*rates, *(kinetics.initial.get(name, S.Zero) for name in totals.members)]
        used = frozenset().union(*map(symbols_of, matter))
        # A size or a stoichiometry also scales the jumps, which the derivatives on the tape would leave out.
        parameters = [symbol for symbol in kinetics.values if symbol in used - kinetics.structural]
        scales = {s: value for s, value in kinetics.values.items() if s in kinetics.structural}
        if fixed := [f"{s.name} = {value:.10g}" for s, value in scales.items() if s in used or value != 1]:
            notes.append(f"Settable, but with no sensitivity, as the size of a jump depends on it: {listing(fixed)}.")
        effective = {symbol.name for symbol in used | kinetics.structural} | {INITIAL + s for s in kinetics.species}
        warnings += without_effect([name for name in settings if name not in effective])
        warnings += doubts_about(jumps, rates, signs, totals)
        return Model(
            self._name,
            kinetics.species,
            kinetics.sizes,
            {symbol.name: kinetics.values[symbol] for symbol in parameters},
            tuple(jumps),
            self._differentiate(kinetics, rates, parameters),
            tuple(warnings),
            (*notes, *kinetics.notes),
            remainders.rows,
            taken_units(self._source.units(kinetics.species, settings), self._units),
            initial_given=bool(kinetics.initial),
            settings=settings,
        )

    def _differentiate(self, kinetics: Kinetics, rates: list[Expr], parameters: list[Symbol]) -> Laws:
        initial = [kinetics.initial.get(name, S.Zero) for name in kinetics.species]
        fixed = {symbol: value for symbol, value in kinetics.values.items() if symbol not in parameters}
        key = (kinetics.species, tuple(rates), tuple(initial), tuple(parameters), tuple(fixed.items()))
        if key not in self._laws:
            tape = Tape()
            steps = {Symbol(name): tape.variable(Op.SPECIES, i) for i, name in enumerate(kinetics.species)}
            steps |= {symbol: tape.variable(Op.PARAMETER, k) for k, symbol in enumerate(parameters)}
            steps |= {symbol: tape.constant(value) for symbol, value in fixed.items()}
            emitted = ([emit(tape, formula, steps) for formula in formulas] for formulas in (rates, initial))
            self._laws[key] = Laws.differentiate(tape, *emitted)
        return self._laws[key]


def _check_values(kinetics: Kinetics, signs: Signs) -> None:
    limits.check_derivatives(len(symbols_of(r.law) & signs.species.keys()) for r in kinetics.reactions)
    for name, formula in kinetics.initial.items():
        if not 0 <= (value := signs.value(formula)) < np.inf:
            raise InputError(f"the initial value of {name} is {value:g}, but an amount must be finite and not negative")
    for reaction in kinetics.reactions:
        if signs.is_undefined(reaction.law):
            raise InputError(
                f"the rate of {reaction.name} is infinite or undefined at these values. Look for a division by zero",
                line=reaction.line,
            )
