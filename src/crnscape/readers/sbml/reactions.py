"""The reactions of an SBML model, and the refusal of whatever else would change its dynamics."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import libsbml
from sympy import Expr, S, Symbol

from crnscape.errors import InputError
from crnscape.model.names import INITIAL, checked_holds, checked_settings, listing
from crnscape.readers import limits
from crnscape.readers.laws.formulas import evaluate, symbols_of, written
from crnscape.readers.laws.kinetics import Kinetics, Reaction
from crnscape.readers.sbml.declared_units import declared_units
from crnscape.readers.sbml.document import read_document
from crnscape.readers.sbml.scope import Index, Scope, Spell, blame, is_concentration
from crnscape.readers.units import Declared

Side = dict[str, float]


class Sbml:
    def __init__(self, text: str, hold: Sequence[str], ignore_events: bool, spell: Spell = str) -> None:
        self._document = read_document(text)  # libsbml frees the model along with its document
        self._model = self._document.getModel()
        self._index = Index(self._model, spell)
        self._settable = self._index.settable()
        self._held = checked_holds(hold, self._index.species, _labels(self._index.species))
        self.warnings = self._events(ignore_events)
        self._refuse_other_dynamics()
        if self._model.getNumConstraints():
            self.warnings.append("The file's constraints are not checked. They change no rate.")
        self.title = " ".join(self._model.getName().split())

    def checked(self, settings: Mapping[str, float]) -> dict[str, float]:
        return checked_settings(settings, self._settable, _labels(self._settable))

    def _events(self, ignore: bool) -> list[str]:
        events = list(self._model.events)
        names = listing(self._index.spell(e.getId()) or e.getName() or f"number {k + 1}" for k, e in enumerate(events))
        if events and not ignore:
            raise InputError(
                f"the model has events ({names}), which are not supported. "
                "Use --ignore-events to read it without them, and --set for the values that they would give",
                line=events[0].getLine(),
            )
        return [f"The events ({names}) are ignored: what they would change keeps its first value."] if events else []

    def _refuse_other_dynamics(self) -> None:
        for rule in self._model.rules:
            name = self._index.spell(rule.getVariable())
            if rule.isAlgebraic():
                raise InputError(
                    "the model has an algebraic rule, which is not supported. Solve it, and write an assignment rule",
                    line=rule.getLine(),
                )
            if rule.isRate() and name not in self._held:
                raise InputError(
                    f"{name} has a rate rule, which is not supported: a net rate does not say how large the noise "
                    "is. Write it as reactions, one for each gain and loss",
                    line=rule.getLine(),
                )
        for reaction in self._model.reactions:
            if reaction.isSetFast() and reaction.getFast():
                raise InputError(
                    f"the reaction {self._index.spell(reaction.getId())} is marked as fast, which is not supported. "
                    "Remove the mark, and give it its real rate law",
                    line=reaction.getLine(),
                )
        if not self._model.getNumReactions():
            raise InputError("the model has no reactions")

    def kinetics(self, settings: Mapping[str, float]) -> Kinetics:
        index, scope = self._index, Scope(self._index, self._held, settings)
        reactions = {index.spell(reaction.getId()): reaction for reaction in self._model.reactions}
        sides = {name: self._sides(scope, name, reaction) for name, reaction in reactions.items()}
        changed = {
            name: {s for s, _ in left.items() ^ right.items() if s in scope.changing}
            for name, (left, right) in sides.items()
        }
        scope.changing = moving = set().union(*changed.values())
        species = tuple(name for name in index.species if name in moving)
        self._refuse_conversion(scope, species)
        kept = [self._reaction(scope, name, *sides[name]) for name in reactions if changed[name]]
        sizes = tuple(scope.size(s) if is_concentration(s) else 1.0 for s in map(index.species.get, species))
        read = {name: formula for (name, at_start), formula in scope.resolved.items() if not at_start}
        initial = {name: scope.name(name, at_start=True) for name in species if scope.has_start(name)}

        notes = [
            self._note(name, formula, scope) for name, formula in read.items() if name in index.species.keys() - moving
        ]
        if unread := [name for name in index.species if name not in moving and name not in read]:
            notes.append(f"No reaction changes {listing(unread)}, and no rate reads it.")
        notes += [f"{name} changes no species, and is left out." for name in reactions if not changed[name]]
        notes += [f"{name} is labelled {label}." for label, name in _labels(index.species).items() if name in moving]
        replaced = [name for name in settings if name.removeprefix(INITIAL) in index.rules]
        warnings = [f"The rule for {name.removeprefix(INITIAL)} is replaced by the value set." for name in replaced]
        return Kinetics(
            species,
            sizes,
            initial,
            tuple(kept),
            {Symbol(name): scope.values[Symbol(name)] for name in self._settable if Symbol(name) in scope.values},
            frozenset(scope.structural),
            tuple(formula for name, formula in read.items() if name in index.species and name in index.rules),
            tuple(notes),
            tuple(dict.fromkeys([*self.warnings, *scope.warnings, *warnings])),
        )

    def units(self, species: Sequence[str], settings: Mapping[str, float]) -> Declared:
        scope, sizes = Scope(self._index, self._held, settings), dict.fromkeys(species)
        for name in sizes.keys() & self._index.species.keys():
            with suppress(InputError):  # a species that is an amount can do without a size
                sizes[name] = scope.size(self._index.species[name])
        return declared_units(self._index, sizes)

    def _sides(self, scope: Scope, name: str, reaction: libsbml.Reaction) -> tuple[Side, Side]:
        sides: tuple[Side, Side] = {}, {}
        for which, references in enumerate((reaction.reactants, reaction.products)):
            for reference in references:
                species = self._index.spell(reference.getSpecies())
                with blame(f"the reaction {name}", reference):
                    if species not in self._index.species:
                        raise InputError(f"the species {species} is not defined")
                    count = self._stoichiometry(scope, species, reference) if species in scope.changing else 1.0
                if count:
                    side = sides[which if count > 0 else 1 - which]
                    side[species] = side.get(species, 0) + abs(count)
        return sides

    def _stoichiometry(self, scope: Scope, species: str, reference: libsbml.SpeciesReference) -> float:
        what, name = f"the stoichiometry of {species}", self._index.spell(reference.getId())
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().getMath() is not None:
            count = scope.fixed(scope.formula(reference.getStoichiometryMath().getMath(), False), what)
        elif name in self._index.rules or name in self._index.starts:
            count = scope.fixed(scope.name(name), what)
        elif math.isnan(count := reference.getStoichiometry() / (reference.getDenominator() or math.nan)):
            scope.warnings.append(f"A stoichiometry of {species} is not given, and is taken as 1.")
            return 1.0
        if not abs(count) <= limits.JUMP:
            raise InputError(f"{what} is {count:g}, beyond the limit of {limits.JUMP:g}. Rescale {species}")
        return count

    def _refuse_conversion(self, scope: Scope, species: Sequence[str]) -> None:
        for name in species:
            element = self._index.species[name]
            factor = self._index.spell(element.getConversionFactor() or self._model.getConversionFactor())
            with blame(f"the species {name}", element):
                if factor and scope.fixed(scope.name(factor), "the conversion factor") != 1:
                    raise InputError(
                        f"the conversion factor {factor} is not supported, as it leaves the size of a jump open. "
                        "Put it into the stoichiometries or into the rate laws"
                    )

    def _reaction(self, scope: Scope, name: str, left: Side, right: Side) -> Reaction:
        law = scope.name(name)

        def symbols(side: Side) -> frozenset[Symbol]:
            read = [scope.resolved.get((s, False), S.Zero) for s in side]
            return frozenset().union(*map(symbols_of, read))

        reactants, products = ({s: n for s, n in side.items() if s in scope.changing} for side in (left, right))
        line = self._index.elements[name].getLine()
        return Reaction(name, reactants, products, law, symbols(left), symbols(right), line)

    def _note(self, name: str, formula: Expr, scope: Scope) -> str:
        if symbols_of(formula) <= scope.values.keys():
            return f"{name} stays at {written(formula)} = {evaluate(formula, scope.values):.10g}."
        return f"{name} follows its rule: {written(formula)}."


def _labels(elements: Mapping[str, libsbml.SBase]) -> dict[str, str]:
    """Names by the labels that editors show in their place."""
    labels = {name: " ".join(element.getName().split()) for name, element in elements.items()}
    return {
        INITIAL * name.startswith(INITIAL) + label: name for name, label in labels.items() if label not in ("", name)
    }
