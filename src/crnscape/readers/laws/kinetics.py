"""A network with any rate laws, as its file states it: net laws, with functions and rules written out."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from sympy import Expr, Symbol

from crnscape.errors import InputError
from crnscape.model.names import INITIAL
from crnscape.readers.units import Declared

UNDEFINED = Symbol("#undefined")  # the value of a piecewise formula where none of its pieces applies


@dataclass(frozen=True)
class Reaction:
    """As the file states it, or one direction of that, which is a jump."""

    name: str
    reactants: dict[str, float]  # of the species that change
    products: dict[str, float]
    law: Expr  # the rate, in amount per time
    line: int | None = None
    sources: frozenset[Symbol] = frozenset()  # the symbols that stand for its reactants, held ones too
    sinks: frozenset[Symbol] = frozenset()  # and for its products
    is_term: bool = False  # of a differential equation, whose variable is its one product
    mass_action: bool = False  # as in `Jump`

    @classmethod
    def of(cls, name: str, changes: Mapping[str, float], law: Expr) -> "Reaction":
        return cls(name, {s: -n for s, n in changes.items() if n < 0}, {s: n for s, n in changes.items() if n > 0}, law)

    def change(self, species: str) -> float:
        return self.products.get(species, 0) - self.reactants.get(species, 0)

    @property
    def changes(self) -> dict[str, float]:
        return {name: change for name in self.reactants | self.products if (change := self.change(name))}


@dataclass(frozen=True)
class WrittenEvent:
    """As `Event`, with formulas. A target is a species or an `Input`."""

    name: str
    text: str
    trigger: Expr
    assignments: dict[Symbol, Expr]
    delay: Expr | None
    priority: Expr | None
    flags: tuple[bool, bool, bool]  # the last three fields of `Event`
    late: dict[Symbol, Expr] = field(default_factory=dict)  # further assignments, which are worked out when made

    @property
    def targets(self) -> set[Symbol]:
        return {*self.assignments, *self.late}

    @property
    def formulas(self) -> list[Expr]:
        timing = [part for part in (self.trigger, self.delay, self.priority) if part is not None]
        return [*timing, *self.assignments.values(), *self.late.values()]

    def only(self, targets: Collection[Symbol]) -> "WrittenEvent":
        early, late = ({s: f for s, f in part.items() if s in targets} for part in (self.assignments, self.late))
        return replace(self, assignments=early, late=late)

    def with_formulas(self, change: Callable[[Expr], Expr]) -> "WrittenEvent":
        early, late = ({s: change(f) for s, f in part.items()} for part in (self.assignments, self.late))
        trigger, delay, priority = (f if f is None else change(f) for f in (self.trigger, self.delay, self.priority))
        return WrittenEvent(self.name, self.text, trigger, early, delay, priority, self.flags, late)

    def __hash__(self) -> int:
        return hash((self.name, *self.formulas))


@dataclass(frozen=True)
class KineticModel:
    """The symbols are the species that change and the settable numbers, each under the name that users know.

    A variable of a differential equation counts as a species.
    """

    species: tuple[str, ...]
    sizes: tuple[float, ...]
    initial: Mapping[str, Expr]  # for the species that have a value
    reactions: tuple[Reaction, ...]
    values: Mapping[Symbol, float]  # in the file's order
    structural: frozenset[Symbol]  # the numbers that went into a size, a stoichiometry, a delay or a factorial
    decisive: frozenset[Symbol]  # others whose setting changes the reading, such as the moment of an event
    followers: Mapping[str, Expr]  # what rates read beside the species: held species, and those that a rule gives
    assigned: tuple[Expr, ...]  # the formulas of species that a rule gives, which are amounts and so not negative
    refusals: Mapping[Symbol, InputError]  # what cannot be read, which matters only if the model turns out to need it
    units: Declared
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    events: tuple[WrittenEvent, ...]
    inputs: Mapping[Symbol, Expr]  # the initial value of each number that events set
    observables: Mapping[str, Expr]  # what a time course shows beside the species
    molecular: frozenset[str]  # what the file declares as species, and not as parameters or compartments
    frozen_time: Symbol | None  # the setting at which the inputs are frozen

    @property
    def built_on(self) -> frozenset[Symbol]:
        """The numbers that went into more than the formulas, so that a new value needs a new reading of the file."""
        return self.structural.union(self.decisive, map(Symbol, self.units.depends_on))

    def only_moves(self, before: Mapping[str, float], after: Mapping[str, float]) -> dict[Symbol, float] | None:
        """The values in which the settings `after` differ from those that this was read at, if no formula does."""
        changed = {Symbol(name): value for name, value in after.items() if before.get(name) != value}
        # A name without a value here may have a formula to replace. An initial value may have been converted.
        is_plain = all(
            Symbol(name) in self.values and not name.startswith(INITIAL) for name in after.keys() - before.keys()
        )
        return changed if is_plain and before.keys() <= after.keys() and self.built_on.isdisjoint(changed) else None

    @property
    def variables(self) -> list[str]:
        """The species that equations change, and no reactions."""
        return list(dict.fromkeys(name for r in self.reactions if r.is_term for name in r.products))


class ParsedFile(Protocol):
    """A parsed file with any rate laws. This is all that a format has to give for `RateLaws` to make models of it."""

    title: str

    def checked(self, settings: Mapping[str, float]) -> dict[str, float]:
        """The settings as floats. An unknown name or a bad value is refused."""

    def kinetics(self, settings: Mapping[str, float]) -> KineticModel:
        """The formulas at those settings."""
