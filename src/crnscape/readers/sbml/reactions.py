"""The reactions of an SBML model, and the refusal of whatever else would change its dynamics."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

import libsbml
from sympy import Expr, S, Symbol

from crnscape.errors import InputError
from crnscape.model.names import INITIAL, checked_holds, checked_settings, listing
from crnscape.model.source import Source
from crnscape.readers import limits
from crnscape.readers.laws.formulas import number, symbols_of
from crnscape.readers.laws.kinetics import KineticModel, Reaction
from crnscape.readers.sbml.document import read_document
from crnscape.readers.sbml.events import Events, event_names
from crnscape.readers.sbml.index import Index, Spell, declared_units, is_concentration, is_point
from crnscape.readers.sbml.mathml import names_in, summands
from crnscape.readers.sbml.scope import NameScope, blame
from crnscape.readers.units import Declared

Side = dict[str, float]


class Sbml:
    def __init__(self, text: str, source: Source, spell: Spell = str) -> None:
        hold, ignore_events, self._all_species = source.hold, source.ignore_events, source.all_species
        self._document, self.warnings = read_document(text)  # libsbml frees the model along with its document
        self.model = self._document.getModel()
        self._index = Index(self.model, spell)
        self._settable = self._index.settable()
        self._labels = _labels(self._settable)
        self._events = [] if ignore_events else list(self.model.events)
        if self._events or re.search(r"symbols/time|\bci\b[^<>]*>\s*time\s*<|formula=.*\btime\b", text):
            self._settable.setdefault(self._index.time, None)
        self._held = checked_holds(hold, self._index.variables, _labels(self._index.variables))
        self._refuse_other_dynamics()
        if ignore_events and self.model.getNumEvents():
            names = event_names(self._index, self.model.events)
            self.warnings.append(f"The events ({names}) are ignored: what they would change keeps its first value.")
        if self.model.getNumConstraints():
            self.warnings.append("The file's constraints are not checked. They change no rate.")
        self.title = " ".join(self.model.getName().split())

    def checked(self, settings: Mapping[str, float]) -> dict[str, float]:
        if "time" not in self._settable and self._index.time in self._settable:  # the file's own time is a species
            settings = {self._index.time if name == "time" else name: value for name, value in settings.items()}
        return checked_settings(settings, self._settable, self._labels)

    def _refuse_other_dynamics(self) -> None:
        for reaction in self.model.reactions:
            if reaction.isSetFast() and reaction.getFast():
                raise InputError(
                    f"the reaction {self._index.spell(reaction.getId())} is marked as fast, which is not supported. "
                    "Remove the mark, and give it its real rate law",
                    line=reaction.getLine(),
                )
        if self.model.getNumReactions() > 1 and not any(map(_has_law, self.model.reactions)):
            raise InputError(
                "no reaction has a rate law, as in a pathway map or a flux-balance model. Give each reaction one"
            )
        if not self.model.getNumReactions() and not self._index.equations:
            raise InputError("the model has no reactions and no differential equations")
        limits.check_size(len(self._index.variables), 0)
        if len(self._events) > limits.EVENTS:
            raise InputError(f"the model has more than {limits.EVENTS:,} events, the limit. Write one that repeats")

    def kinetics(self, settings: Mapping[str, float]) -> KineticModel:
        index, scope = self._index, NameScope(self._index, self._held, settings)
        events = Events(scope, self._events)
        reactions = {index.spell(reaction.getId()): reaction for reaction in self.model.reactions}
        sides = {name: self._sides(scope, name, reaction) for name, reaction in reactions.items()}
        changed = {
            name: {s for s, _ in left.items() ^ right.items() if s in scope.reacting}
            for name, (left, right) in sides.items()
        }
        scope.reacting = set().union(*changed.values())
        scope.changing = moving = {*scope.reacting, *scope.integrated}
        species = tuple(name for name in index.variables if name in moving)
        sizes = {name: self._size(scope, name) for name in species}
        kept = [self._reaction(scope, name, *sides[name]) for name in reactions if changed[name]]
        kept += [term for name in scope.integrated for term in _terms(scope, name, sizes[name])]
        read = {name: formula for (name, at_start), formula in scope.resolved.items() if not at_start}
        initial = {name: scope.start(name) for name in species if scope.has_start(name)}
        observables = _observables(scope) if self._all_species else {}
        written, inputs = events.written()
        if Symbol(index.time) in scope.values:
            scope.notes.append("Time is frozen at the value set, and with it every input that depends on time.")

        as_amounts = [name for name in species if scope.varying_size(name) is not None]
        idle = [name for name in reactions if not changed[name]]
        notes = [*scope.notes, *events.notes(), *_notes(scope, read, idle, as_amounts)]
        warnings = [*self.warnings, *scope.warnings, *_rule_warnings(scope, sides.values()), *events.warnings()]
        return KineticModel(
            species=species,
            sizes=tuple(sizes.values()),
            initial=initial,
            reactions=tuple(kept),
            values={
                Symbol(name): scope.values[Symbol(name)] for name in self._settable if Symbol(name) in scope.values
            },
            structural=frozenset(scope.structural),
            decisive=frozenset(scope.decisive),
            followers={name: formula for name, formula in read.items() if name in index.variables.keys() - moving},
            assigned=tuple(
                formula for name, formula in read.items() if name in index.species and index.is_assigned(name)
            ),
            refusals=scope.refusals,
            units=self._units(species, as_amounts, settings),
            notes=tuple(dict.fromkeys(notes)),
            warnings=tuple(dict.fromkeys(warnings)),
            events=written,
            inputs=inputs,
            observables=observables,
            molecular=frozenset(index.species),
            frozen_time=Symbol(index.time) if index.time in settings else None,
        )

    def _units(self, species: Sequence[str], as_amounts: Sequence[str], settings: Mapping[str, float]) -> Declared:
        # A scope of its own, as a size that only the units need scales no jump.
        scope = NameScope(self._index, self._held, settings)
        sizes = {}
        for name in (self._index.spell(compartment.getId()) for compartment in self.model.compartments):
            with suppress(InputError):  # a species that is an amount can do without a size
                if not is_point(self._index.elements[name]):
                    sizes[name] = scope.size_of(name)
        conversions = {name: self._conversion(scope, name) for name in species}
        declared = declared_units(self._index, sizes, conversions, as_amounts)
        return declared._replace(depends_on=frozenset(symbol.name for symbol in scope.structural))

    def _size(self, scope: NameScope, name: str) -> float:
        """The amount in one unit of q, in the unit that the reactions' rates are in."""
        species = self._index.species.get(name)
        if species is None or not is_concentration(species) or scope.varying_size(name) is not None:
            return 1 / self._conversion(scope, name)
        size, home = scope.size(species), self._index.spell(species.getCompartment())
        if name in self._index.equations and (now := scope.changed_size(home)) is not None:
            if symbols_of(now) <= scope.values.keys():  # time is frozen
                size = scope.size_of(home, at_start=False)
            else:
                scope.warnings.append(
                    f"{name} is a concentration with a rate rule, and its compartment {home} changes in size. "
                    "Its molecules are counted at the initial size."
                )
        return size / self._conversion(scope, name)

    def _conversion(self, scope: NameScope, name: str) -> float:
        """The species' units of amount in one unit of the reactions' extent."""
        species = self._index.species.get(name)
        factor = species is not None and (species.getConversionFactor() or self.model.getConversionFactor())
        if not factor:
            return 1.0
        with blame(f"the species {name}", species):
            value = scope.fixed(scope.name(self._index.spell(factor)), "the conversion factor")
            if not 0 < value < math.inf:
                raise InputError(
                    f"the conversion factor {self._index.spell(factor)} is {value:g}, but must be positive"
                )
        if value != 1:
            scope.warnings.append(
                "Conversion factors are read as changes of unit: each reaction still makes whole molecules, and V is "
                "the number of them in one unit of the rates' amount. If one is a yield, make it a stoichiometry."
            )
        return value

    def _sides(self, scope: NameScope, name: str, reaction: libsbml.Reaction) -> tuple[Side, Side]:
        sides: tuple[Side, Side] = {}, {}
        for which, references in enumerate((reaction.reactants, reaction.products)):
            for reference in references:
                species = self._index.spell(reference.getSpecies())
                with blame(f"the reaction {name}", reference):
                    if species not in self._index.species:
                        raise InputError(f"the species {species} is not defined")
                    count = self._stoichiometry(scope, species, reference) if species in scope.reacting else 1.0
                if count:
                    side = sides[which if count > 0 else 1 - which]
                    side[species] = side.get(species, 0) + abs(count)
        return sides

    def _stoichiometry(self, scope: NameScope, species: str, reference: libsbml.SpeciesReference) -> float:
        what, name = f"the stoichiometry of {species}", self._index.spell(reference.getId())
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().getMath() is not None:
            count = scope.fixed(scope.formula(reference.getStoichiometryMath().getMath(), False), what)
        elif name and scope.is_given(name):
            count = scope.fixed(scope.name(name), what)
        elif math.isnan(count := reference.getStoichiometry() / (reference.getDenominator() or math.nan)):
            scope.warnings.append(f"A stoichiometry of {species} is not given, and is taken as 1.")
            return 1.0
        if not abs(count) <= limits.JUMP:
            raise InputError(f"{what} is {count:g}, beyond the limit of {limits.JUMP:g}. Rescale {species}")
        return count

    def _reaction(self, scope: NameScope, name: str, left: Side, right: Side) -> Reaction:
        law = scope.name(name)

        def symbols(side: Side) -> frozenset[Symbol]:
            read = [scope.resolved.get((s, False), S.Zero) for s in side]
            return frozenset().union(*map(symbols_of, read))

        reactants, products = ({s: n for s, n in side.items() if s in scope.reacting} for side in (left, right))
        line = self._index.elements[name].getLine()
        return Reaction(name, reactants, products, law, line, symbols(left), symbols(right))


def _notes(scope: NameScope, read: Collection[str], idle: Sequence[str], as_amounts: Sequence[str]) -> Iterator[str]:
    """Given the names that the rates read, the reactions that change nothing, and the species that are diluted."""
    if unread := [name for name in scope.index.species if name not in scope.changing and name not in read]:
        yield f"No reaction changes {listing(unread)}, and no rate reads it."
    for name in idle:
        yield f"{name} changes no species, and is left out."
    for label, name in _labels(scope.index.variables).items():
        if name in scope.changing:
            yield f"{name} is labelled {label}."
    if as_amounts:
        yield (
            f"The compartment of {listing(as_amounts)} changes in size, so q is the amount, and not the "
            "concentration. An initial value that is set is still a concentration."
        )


def _observables(scope: NameScope) -> dict[str, Expr]:
    """The species that no jump changes, and what rules give or events set, as far as each can be read."""
    index, found = scope.index, {}
    for name in (name for name in index.elements if name not in scope.changing):
        if name in index.species or name in index.rules or scope.inputs(name) is not None:
            with suppress(InputError):
                found[name] = scope.name(name)
    return found


def _rule_warnings(scope: NameScope, sides: Iterable[tuple[Side, Side]]) -> Iterator[str]:
    index = scope.index
    for name in (setting.removeprefix(INITIAL) for setting in scope.settings):
        if index.is_assigned(name) and name != index.time:
            yield f"The rule for {name} is replaced by the value set."
    for name in (name for left, right in sides for name in left | right if left.get(name) != right.get(name)):
        if name in index.rules and not index.species[name].getBoundaryCondition():
            yield (
                f"{name} has a rule, so the reactions do not change it. "
                "SBML asks that it be marked as a boundary species."
            )


def _has_law(reaction: libsbml.Reaction) -> bool:
    law = reaction.getKineticLaw()
    return law is not None and law.isSetMath() and "FLUX_VALUE" not in names_in(law.getMath())  # COBRA's placeholder


def _terms(scope: NameScope, name: str, size: float) -> list[Reaction]:
    """A differential equation, as one reaction for each of its terms."""
    rule = scope.index.equations[name]
    try:
        with blame(f"the equation of {name}", rule):
            laws = [sign * number(size) * scope.formula(node, False) for node, sign in summands(rule.getMath())]
    except InputError as error:  # it may be only a counter, which nothing reads
        scope.refusals[Symbol(name)], laws = error, []
    # The sizes are numbers here, so that a flux between two compartments is the same term in both equations.
    sizes = {symbol: number(scope.values[symbol]) for symbol in scope.structural}
    laws = [law.xreplace(sizes) for law in laws if law != 0] or [S.Zero]
    return [Reaction(f"{name}'", {}, {name: 1.0}, law, rule.getLine(), is_term=True) for law in laws]


def _labels(elements: Mapping[str, libsbml.SBase]) -> dict[str, str]:
    """Names by the labels that editors show in their place."""
    labels = {name: " ".join(element.getName().split()) for name, element in elements.items()}
    labels = {name: label for name, label in labels.items() if label not in ("", name)}
    return {INITIAL + label if name.startswith(INITIAL) else label: name for name, label in labels.items()}
