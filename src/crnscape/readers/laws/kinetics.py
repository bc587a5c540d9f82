"""A network with any rate laws, as its file states it: net laws, with functions and rules written out."""

from dataclasses import dataclass

from sympy import Expr, Symbol


@dataclass(frozen=True)
class Reaction:
    name: str
    reactants: dict[str, float]  # of the species that change
    products: dict[str, float]
    law: Expr  # the net rate, in amount per time
    sources: frozenset[Symbol]  # the symbols that stand for its reactants, held ones too
    sinks: frozenset[Symbol]  # and for its products
    line: int | None

    def change(self, species: str) -> float:
        return self.products.get(species, 0) - self.reactants.get(species, 0)


@dataclass(frozen=True)
class Kinetics:
    """The symbols are the species that change and the settable numbers, each under the name that users know."""

    species: tuple[str, ...]
    sizes: tuple[float, ...]
    initial: dict[str, Expr]  # for the species that have a value
    reactions: tuple[Reaction, ...]
    values: dict[Symbol, float]  # in the file's order
    structural: frozenset[Symbol]  # the numbers that sizes and stoichiometries were computed from
    assigned: tuple[Expr, ...]  # the formulas of species that a rule gives, which are amounts and so not negative
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
