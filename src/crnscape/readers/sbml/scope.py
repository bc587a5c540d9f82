"""What each name in an SBML model stands for, in terms of the species that change and the settable numbers.

With `time` set, the inputs are frozen. Events may then only switch inputs at fixed moments.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager

import libsbml
from sympy import Add, Expr, Function, S, Symbol

from crnscape.errors import InputError
from crnscape.model.names import INITIAL, listing, suggestion
from crnscape.readers.laws.formulas import TIME, Input, evaluate, number, symbols_of
from crnscape.readers.laws.kinetics import UNDEFINED
from crnscape.readers.sbml.index import Index, is_concentration, stated
from crnscape.readers.sbml.mathml import Translator, stated_number

Inputs = Callable[[str], Expr | None]  # the formula of a name that events switch, and None for any other


@contextmanager
def blame(what: str, element: libsbml.SBase) -> Iterator[None]:
    """Say where a fault lies, unless something further in has."""
    try:
        yield
    except InputError as error:
        if error.line is not None:
            raise
        raise InputError(f"in {what}, {error.cause}", line=element.getLine()) from None


class NameScope:
    """Names are resolved on demand, so that a rule which no rate reads, such as an observable, refuses nothing."""

    def __init__(self, index: Index, held: Collection[str], settings: Mapping[str, float]) -> None:
        self.index, self.held, self.settings = index, held, settings
        self.reacting = {
            name
            for name, species in index.species.items()
            if not (name in held or name in index.rules or species.getBoundaryCondition() or species.getConstant())
        }
        self.integrated = [name for name, rule in index.equations.items() if name not in held and not _is_zero(rule)]
        self.changing = {*self.reacting, *self.integrated}  # the reader narrows this down to what does change
        self.inputs: Inputs = lambda _: None
        self.values: dict[Symbol, float] = {UNDEFINED: 0.0}
        self.structural: set[Symbol] = set()  # this and the next as in `KineticModel`
        self.decisive: set[Symbol] = set()
        self.resolved: dict[tuple[str, bool], Expr] = {}
        self.refusals: dict[Symbol, InputError] = {}  # as in `KineticModel`
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._translator = Translator({f.getId(): f for f in index.model.function_definitions}, self._constant)
        self._pending: list[tuple[str, bool]] = []

    def name(self, name: str, at_start: bool = False) -> Expr:
        key = name, at_start
        if key in self._pending:
            cycle = [other for other, _ in self._pending[self._pending.index(key) :]]
            raise InputError(f"{name} is defined by itself, through {listing(cycle)}")
        if key not in self.resolved:
            self._pending.append(key)
            try:
                self.resolved[key] = self._resolve(name, at_start)
            finally:
                self._pending.pop()
        return self.resolved[key]

    def formula(self, node: libsbml.ASTNode, at_start: bool, reaction: libsbml.Reaction | None = None) -> Expr:
        local = self.index.local_parameters(reaction) if reaction else {}
        by_id = {parameter.getId(): name for name, parameter in local.items()}

        def lookup(key: str | None) -> Expr:
            if key in by_id:
                return self._number(by_id[key], stated(local[by_id[key]]))
            return self._global(key, at_start)

        return self._translator.formula(node, lookup)

    def _global(self, key: str | None, at_start: bool) -> Expr:
        """Older files write time as a plain name, which they do not define."""
        if key is None or key == "time" and key not in self.index.elements:
            return S.Zero if at_start else self._time()
        return self.name(self.index.spell(key), at_start)

    def _time(self) -> Expr:
        """A parameter like any other, if it is set."""
        return self._number(self.index.time, math.nan) if self.index.time in self.settings else TIME

    def fixed(self, formula: Expr, what: str) -> float:
        """The value of a size or a stoichiometry, which the jumps are built on."""
        if varying := sorted((s for s in symbols_of(formula) if s not in self.values), key=str):
            can_freeze = all(isinstance(symbol, Input) for symbol in varying)
            way = f", or freeze it at one moment with --set {self.index.time}=100" if can_freeze else ""
            raise self.refusals.get(varying[0]) or InputError(
                f"{what} varies with {listing(map(str, varying))}, which is not supported. Make it a constant{way}"
            )
        return self._built_on(formula)

    def _constant(self, formula: Expr) -> float | None:
        return self._built_on(formula) if symbols_of(formula) <= self.values.keys() else None

    def _built_on(self, formula: Expr) -> float:
        self.structural |= symbols_of(formula)
        return float(evaluate(formula, self.values))

    def is_given(self, name: str) -> bool:
        """Whether a rule, an initial assignment, a setting or an event replaces the number in the file."""
        index = self.index
        return name in index.rules or name in index.starts or name in self.settings or self.inputs(name) is not None

    def size(self, species: libsbml.Species) -> float:
        """Of its compartment, at the start."""
        with blame(f"the species {self.index.spell(species.getId())}", species):
            return self.size_of(self.index.spell(species.getCompartment()))

    def size_of(self, compartment: str, at_start: bool = True) -> float:
        size = self.fixed(self.name(compartment, at_start), f"the size of the compartment {compartment}")
        if not 0 < size < math.inf:
            raise InputError(f"the size of the compartment {compartment} is {size:g}, but must be positive")
        return size

    def varying_size(self, name: str) -> Expr | None:
        """The size of a species' compartment, if that changes and so dilutes the species. Otherwise None.

        Such a species is followed as an amount, which only its reactions change.
        """
        species = self.index.species.get(name)
        if species is None or not is_concentration(species) or name in self.index.rules or name in self.held:
            return None
        return self.changed_size(self.index.spell(species.getCompartment()))

    def changed_size(self, compartment: str) -> Expr | None:
        """Its size, unless that is the same as at the start."""
        if compartment not in self.index.rules and self.inputs(compartment) is None:
            return None
        size = self.name(compartment)
        return None if size == self.name(compartment, at_start=True) else size

    def start(self, name: str) -> Expr:
        """The initial value of a coordinate."""
        value = self.name(name, at_start=True)
        return value if self.varying_size(name) is None else value * number(self.size(self.index.species[name]))

    def has_start(self, name: str) -> bool:
        is_stated = not math.isnan(stated(self.index.variables[name]))
        return is_stated or INITIAL + name in self.settings or name in self.index.starts

    def _resolve(self, name: str, at_start: bool) -> Expr:
        index = self.index
        element = index.elements.get(name)
        if element is None:
            raise InputError(f"{name} is not defined. {suggestion(name, index.elements).rstrip('.')}")
        if isinstance(element, libsbml.Reaction):
            return self._law(name, element, at_start)
        rule, setting = index.rules.get(name), INITIAL + name if name in index.variables else name
        if not at_start and (size := self.varying_size(name)) is not None:
            if name not in self.changing and (amount := self.inputs(name)) is not None:
                if not isinstance(amount, Input):
                    raise InputError(f"events set {name}, in a compartment whose size varies. Do not set the time")
                return amount / size
            return (Symbol(name) if name in self.changing else self.start(name)) / size
        if name in self.changing and not at_start:
            return Symbol(name)
        if setting in self.settings:
            return self._number(setting, math.nan)
        if rule is not None and rule.isAssignment():
            with blame(f"the rule for {name}", rule):
                return self.formula(rule.getMath(), at_start or name in self.held)
        if rule is not None and rule.isAlgebraic():
            with blame(f"the algebraic rule for {name}", rule):
                return self._solved(name, rule, at_start or name in self.held)
        if not at_start and (switched := self.inputs(name)) is not None:
            return switched
        if name in index.starts:
            with blame(f"the initial assignment to {name}", index.starts[name]):
                return self.formula(index.starts[name].getMath(), True)
        if isinstance(element, libsbml.SpeciesReference):
            return number(1.0 if math.isnan(element.getStoichiometry()) else element.getStoichiometry())
        if isinstance(element, libsbml.Species):
            return self._number(setting, self._start(name, element))
        if isinstance(element, libsbml.Compartment):
            if not element.isSetSize():
                self.warnings.append(f"The compartment {name} has no size, and is given a size of 1.")
                self.decisive.add(Symbol(name))
            return self._number(setting, element.getSize() if element.isSetSize() else 1.0)
        return self._number(setting, stated(element))

    def _solved(self, name: str, rule: libsbml.Rule, at_start: bool) -> Expr:
        """The value at which the rule's formula is zero."""
        unknown = Symbol("#unknown")

        def lookup(key: str | None) -> Expr:
            return unknown if key and self.index.spell(key) == name else self._global(key, at_start)

        formula = self._translator.formula(rule.getMath(), lookup)
        is_hidden = any(unknown in symbols_of(part) for part in formula.atoms(Function))
        if is_hidden or (slope := formula.diff(unknown)) == 0 or unknown in symbols_of(slope):
            raise InputError(f"the formula is not linear in {name}. Solve it, and write an assignment rule")
        rest = formula.xreplace({unknown: S.Zero})
        return Add(*[-term for term in Add.make_args(rest)]) / slope

    def _law(self, name: str, reaction: libsbml.Reaction, at_start: bool) -> Expr:
        law = reaction.getKineticLaw()
        if law is None or law.getMath() is None:
            raise InputError(f"the reaction {name} has a missing rate law. Give it one", line=reaction.getLine())
        with blame(f"the rate law of {name}", law):
            return self.formula(law.getMath(), at_start, reaction)

    def _start(self, name: str, species: libsbml.Species) -> float:
        """The stated initial value, as the rate laws read it."""
        value = stated(species)
        # Files are often saved at the end of a simulation, which leaves an empty pool just below zero.
        if value < 0 and any(-value < 1e-12 * stated(other) for other in self.index.species.values()):
            self.warnings.append(f"The initial value of {name}, {value:g}, is taken as 0.")
            return 0.0
        if species.isSetInitialAmount():
            return value / (self.size(species) if is_concentration(species) else 1)
        return value * (1 if is_concentration(species) else self.size(species))

    def _number(self, name: str, in_file: float) -> Expr:
        value = self.settings.get(name, in_file)
        if math.isinf(value) and not name.startswith(INITIAL):
            self.notes.append(f"{name} is infinite, so the rates are taken at that limit.")
            return stated_number(value)
        if not math.isfinite(value):
            raise InputError(f"{name} has no finite value. Give it one in the file, or with --set {name}=...")
        self.values[Symbol(name)] = value
        return Symbol(name)


def _is_zero(rule: libsbml.Rule) -> bool:
    return rule.getMath().isNumber() and rule.getMath().getValue() == 0
