"""What each name in an SBML model stands for, in terms of the species that change and the settable numbers."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager

import libsbml
from sympy import Expr, S, Symbol

from crnscape.errors import InputError
from crnscape.model.names import INITIAL, listing, suggestion
from crnscape.readers.laws.formulas import evaluate, number, symbols_of
from crnscape.readers.laws.kinetics import UNDEFINED
from crnscape.readers.sbml.mathml import Translator, stated_number

Inputs = Callable[[str], Expr | None]  # the formula of a name that events switch, and None for any other
Spell = Callable[[str], str]  # from an id to the name that users know


class Index:
    """The elements of a model by name."""

    def __init__(self, model: libsbml.Model, spell: Spell) -> None:
        self.model, self.spell = model, spell
        self.elements: dict[str, libsbml.SBase] = {}
        self.rules: dict[str, libsbml.Rule] = {}
        self.starts: dict[str, libsbml.InitialAssignment] = {}
        references = [ref for r in model.reactions for ref in (*r.reactants, *r.products) if ref.isSetId()]
        for element in (*model.compartments, *model.parameters, *model.species, *model.reactions, *references):
            self._add(self.elements, element.getId(), element, "is defined twice")
        # From level 3 version 2 on, an element may be left without mathematics, and then says nothing.
        may_be_empty = (model.getLevel(), model.getVersion()) >= (3, 2)
        for rule in model.rules:
            if not rule.isAlgebraic() and (rule.isSetMath() or not may_be_empty):
                self._add(self.rules, rule.getVariable(), rule, "has two rules")
        for start in model.initial_assignments:
            if start.isSetMath() or not may_be_empty:
                self._add(self.starts, start.getSymbol(), start, "has two initial assignments")
        for name, element in (self.rules | self.starts).items():
            if name not in self.elements or element.getMath() is None:
                raise InputError(f"the formula for {name} is empty, or {name} is not defined", line=element.getLine())
        self.species = {spell(s.getId()): s for s in model.species}
        self.equations = {name: rule for name, rule in self.rules.items() if rule.isRate()}
        self.variables = self.species | {name: self.elements[name] for name in self.equations}  # with initial values
        self.time = "_time" if "time" in self.variables else "time"  # the name under which time is set

    def _add(self, table: dict[str, libsbml.SBase], key: str, element: libsbml.SBase, fault: str) -> None:
        if table.setdefault(self.spell(key), element) is not element:
            raise InputError(f"{self.spell(key)} {fault}", line=element.getLine())

    def local_parameters(self, reaction: libsbml.Reaction) -> dict[str, libsbml.Parameter]:
        """By the names that `--set` takes."""
        law = reaction.getKineticLaw()
        local = map(law.getParameter, range(law.getNumParameters())) if law else []
        return {f"{self.spell(reaction.getId())}.{self.spell(p.getId())}": p for p in local}

    def settable(self) -> dict[str, libsbml.SBase]:
        found = {self.spell(e.getId()): e for e in (*self.model.parameters, *self.model.compartments)}
        found = {name: element for name, element in found.items() if name not in self.variables}
        for reaction in self.model.reactions:
            found |= self.local_parameters(reaction)
        return found | {INITIAL + name: element for name, element in self.variables.items()}


@contextmanager
def blame(what: str, element: libsbml.SBase) -> Iterator[None]:
    """Say where a fault lies, unless something further in has."""
    try:
        yield
    except InputError as error:
        if error.line is not None:
            raise
        raise InputError(f"in {what}, {error.cause}", line=element.getLine()) from None


class Scope:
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
        self.structural: set[Symbol] = set()
        self.resolved: dict[tuple[str, bool], Expr] = {}
        self.time_readers: list[str] = []  # the rules and reactions in which time itself appears
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._translator = Translator({f.getId(): f for f in index.model.function_definitions})
        self._pending: list[tuple[str, bool]] = []

    def name(self, name: str, at_start: bool = False) -> Expr:
        key = name, at_start
        if key in self._pending:
            cycle = [other for other, _ in self._pending[self._pending.index(key) :]]
            raise InputError(f"{name} is defined by itself, through {listing(cycle)}")
        if key not in self.resolved:
            self._pending.append(key)
            self.resolved[key] = self._resolve(name, at_start)
            self._pending.pop()
        return self.resolved[key]

    def formula(self, node: libsbml.ASTNode, at_start: bool, reaction: libsbml.Reaction | None = None) -> Expr:
        local = self.index.local_parameters(reaction) if reaction else {}
        by_id = {parameter.getId(): name for name, parameter in local.items()}

        def lookup(key: str | None) -> Expr:
            if key is None:
                return S.Zero if at_start else self._time()
            if key in by_id:
                return self._number(by_id[key], _stated(local[by_id[key]]))
            return self.name(self.index.spell(key), at_start)

        return self._translator.formula(node, lookup)

    def _time(self) -> Expr:
        """A parameter like any other, if it is set. If not, it has no value, and a rate that needs it is refused."""
        self.time_readers += [name for name, _ in self._pending[-1:]]
        return self._number(self.index.time, math.nan) if self.index.time in self.settings else Symbol(self.index.time)

    def fixed(self, formula: Expr, what: str) -> float:
        """The value of a size or a stoichiometry, which the jumps are built on."""
        if varying := sorted(s.name for s in symbols_of(formula) if s not in self.values):
            raise InputError(f"{what} varies with {listing(varying)}, which is not supported. Make it a constant")
        self.structural |= symbols_of(formula)
        return float(evaluate(formula, self.values))

    def size(self, species: libsbml.Species) -> float:
        name = self.index.spell(species.getCompartment())
        with blame(f"the species {self.index.spell(species.getId())}", species):
            size = self.fixed(self.name(name), f"the size of the compartment {name}")
            if not 0 < size < math.inf:
                raise InputError(f"the size of the compartment {name} is {size:g}, but must be positive")
        return size

    def has_start(self, name: str) -> bool:
        stated = not math.isnan(_stated(self.index.variables[name]))
        return stated or INITIAL + name in self.settings or name in self.index.starts

    def _resolve(self, name: str, at_start: bool) -> Expr:
        index = self.index
        element = index.elements.get(name)
        if element is None:
            raise InputError(f"{name} is not defined. {suggestion(name, index.elements).rstrip('.')}")
        if isinstance(element, libsbml.Reaction):
            return self._law(name, element, at_start)
        rule, setting = index.rules.get(name), INITIAL + name if name in index.variables else name
        if name in self.changing and not at_start:
            return Symbol(name)
        if setting in self.settings:
            return self._number(setting, math.nan)
        if rule is not None and rule.isAssignment():
            with blame(f"the rule for {name}", rule):
                return self.formula(rule.getMath(), at_start or name in self.held)
        if not at_start and (switched := self.inputs(name)) is not None:
            return switched
        if name in index.starts:
            with blame(f"the initial assignment to {name}", index.starts[name]):
                return self.formula(index.starts[name].getMath(), True)
        if isinstance(element, libsbml.SpeciesReference):
            return number(element.getStoichiometry())
        if isinstance(element, libsbml.Species):
            return self._number(setting, self._start(name, element))
        if isinstance(element, libsbml.Compartment):
            if not element.isSetSize():
                self.warnings.append(f"The compartment {name} has no size, and is given a size of 1.")
            return self._number(setting, element.getSize() if element.isSetSize() else 1.0)
        return self._number(setting, _stated(element))

    def _law(self, name: str, reaction: libsbml.Reaction, at_start: bool) -> Expr:
        law = reaction.getKineticLaw()
        if law is None or law.getMath() is None:
            raise InputError(f"the reaction {name} has a missing rate law. Give it one", line=reaction.getLine())
        with blame(f"the rate law of {name}", law):
            return self.formula(law.getMath(), at_start, reaction)

    def _start(self, name: str, species: libsbml.Species) -> float:
        """The stated initial value, as the rate laws read it."""
        value = _stated(species)
        # Files are often saved at the end of a simulation, which leaves an empty pool just below zero.
        if value < 0 and any(-value < 1e-12 * _stated(other) for other in self.index.species.values()):
            self.warnings.append(f"The initial value of {name}, {value:g}, is taken as 0.")
            return 0.0
        if species.isSetInitialAmount():
            return value / (self.size(species) if is_concentration(species) else 1)
        return value * (1 if is_concentration(species) else self.size(species))

    def _number(self, name: str, stated: float) -> Expr:
        value = self.settings.get(name, stated)
        if math.isinf(value) and not name.startswith(INITIAL):
            self.notes.append(f"{name} is infinite, so the rates are taken at that limit.")
            return stated_number(value)
        if not math.isfinite(value):
            raise InputError(f"{name} has no finite value. Give it one in the file, or with --set {name}=...")
        self.values[Symbol(name)] = value
        return Symbol(name)


def is_concentration(species: libsbml.Species) -> bool:
    """Whether the species' name stands for its amount over its compartment's size, and not for the amount."""
    compartment = species.getModel().getCompartment(species.getCompartment())
    is_point = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
    return not species.getHasOnlySubstanceUnits() and not (is_point and not compartment.isSetSize())


def _is_zero(rule: libsbml.Rule) -> bool:
    return rule.getMath().isNumber() and rule.getMath().getValue() == 0


def _stated(element: libsbml.SBase) -> float:
    """The number in the file, or NaN. Where there is none, libsbml gives 0 at level 2."""
    if isinstance(element, libsbml.Compartment):
        return element.getSize() if element.isSetSize() else math.nan
    if isinstance(element, libsbml.SpeciesReference):
        return element.getStoichiometry()
    if not isinstance(element, libsbml.Species):
        return element.getValue() if element.isSetValue() else math.nan
    if element.isSetInitialAmount():
        return element.getInitialAmount()
    return element.getInitialConcentration() if element.isSetInitialConcentration() else math.nan
