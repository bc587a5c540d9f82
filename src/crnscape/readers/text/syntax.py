"""The statements of reaction text: `A + 2 B --k--> C`, `A + B <=> 2 A, kf, kr`, `k = 1/441` and `initial X1 = 4`.

And those of a lattice: `lattice ring N` and `diffuse X, 0.5`. Neither has an arrow, so both words may also be names.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from crnscape.errors import InputError, located
from crnscape.model.lattice import DIMENSIONS
from crnscape.model.names import INITIAL, quoted, suggestion
from crnscape.readers import limits
from crnscape.readers.decode import plain_dashes
from crnscape.readers.text.arithmetic import NAME, Formula, formula

_COMMENT = re.compile(r"#.*|^\s*(?://|%).*")  # within a line, // and % could be arithmetic
_LABEL = re.compile(rf"({NAME}) ?: ")
_DEFINED = re.compile(rf"((?i:initial)[ .])?({NAME})( ?\(0\))?")
_NEXT_DEFINITION = re.compile(r",(?=[^,=]*[^\W\d][^,=]*=)")  # the comma in k1 = 1, k2 = 2
Side = dict[str, int]

_EXAMPLE = "as in 'A + B --k--> C' or 'A + B -> C, k'"
_TWO_WAY_EXAMPLE = "as in 'A + B <=> C, kf, kr'"
_TERM = re.compile(rf"(?:([0-9]+) ?[*×·]? ?)?({NAME})")
_EMPTY = ("0", "∅", "⌀", "{}")  # the signs for an empty side that cannot be names
_BARE_ARROW = re.compile(r"(<?)[-=]+ ?>")
_IN_SPACE = re.compile(r"(?i)(lattice|diffuse)(?: ?: ?| (?![=(])|$)(.*)")  # not `lattice = 2`, nor `lattice (0) = 2`
_BY = re.compile(r"(?i) ?× ?| (?:x|by) |(?<=[0-9)]) ?x ?(?=[0-9(])")  # between rows and columns
_LATTICES = "'lattice ring 200', 'chain 50', 'grid 20 x 20', 'torus 20 x 20' or 'complete 6'"


class Constant(NamedTuple):
    formula: Formula
    line: int


class WrittenReaction(NamedTuple):
    """One direction."""

    name: str
    reactants: Side
    products: Side
    constant: str
    line: int

    def change(self, species: str) -> int:
        return self.products.get(species, 0) - self.reactants.get(species, 0)


class WrittenLattice(NamedTuple):
    kind: str
    size: tuple[str, ...]  # the constants that give its sites, or its rows and columns
    line: int


class Diffusion(NamedTuple):
    constant: str
    line: int


@dataclass
class Scheme:
    """What a file says. Constants go by the names that `--set` takes: k, r3.k, initial.X."""

    reactions: list[WrittenReaction] = field(default_factory=list)
    constants: dict[str, Constant] = field(default_factory=dict)
    lattice: WrittenLattice | None = None
    diffusion: dict[str, Diffusion] = field(default_factory=dict)  # by species

    @property
    def species(self) -> list[str]:
        """In the order of their first reaction."""
        return list(dict.fromkeys(name for r in self.reactions for name in (*r.reactants, *r.products)))


def parse(text: str) -> Scheme:
    reader = _StatementReader()
    for number, line in enumerate(plain_dashes(text).split("\n"), start=1):
        with located(line=number):
            for statement in _COMMENT.sub("", line).split(";"):
                reader.add(" ".join(statement.split()), number)
    if not reader.scheme.reactions:
        raise InputError(
            "there are no reactions. A reaction is a line such as 'A + B --k--> C', and an equation one such as "
            "x' = a - b*x"
        )
    scheme, species = reader.scheme, reader.scheme.species
    for name, (_, number) in scheme.diffusion.items():
        if scheme.lattice is None:
            raise InputError(f"{name} has nowhere to diffuse. Add a line such as {_LATTICES}", line=number)
        if name not in species:
            raise InputError(f"{quoted(name)} is in no reaction. {suggestion(name, species)}", line=number)
    return scheme


class _StatementReader:
    def __init__(self) -> None:
        self.scheme = Scheme()
        self._names: set[str] = set()  # of the reactions
        self._species: set[str] = set()

    def add(self, statement: str, line: int) -> None:
        if ">" in statement:
            self._add_reaction(statement, line)
        elif "<" in statement:
            raise InputError(f"an arrow cannot point to the left alone. Turn the reaction round, {_EXAMPLE}")
        elif found := _IN_SPACE.fullmatch(statement):
            (self._add_lattice if found[1].lower() == "lattice" else self._add_diffusion)(found[2], line)
        elif "=" in statement:
            for definition in _NEXT_DEFINITION.split(statement):
                self._define(definition, line)
        elif statement:
            raise InputError(
                f"{quoted(statement)} is neither a reaction, {_EXAMPLE}, nor a value, as in 'k = 2'. "
                "A comment begins with #"
            )

    def _add_reaction(self, statement: str, line: int) -> None:
        label = _LABEL.match(statement)
        name = label[1] if label else f"r{len(self._names) + 1}"
        if name in self._names:
            raise InputError(f"there are two reactions called {name}. Rename one")
        left, right, constants = _arrow(statement[label.end() if label else 0 :])
        directions = [(name, left, right, "k")]
        if len(constants) == 2:
            directions = [(name, left, right, "kf"), (f"{name} (reverse)", right, left, "kr")]
        for (title, reactants, products, key), written in zip(directions, constants, strict=True):
            constant = self._rate_constant(written, f"{name}.{key}", line)
            self.scheme.reactions.append(WrittenReaction(title, reactants, products, constant, line))
        self._names.add(name)
        self._species.update(left, right)
        limits.check_size(len(self._species), len(self.scheme.reactions))

    def _add_lattice(self, text: str, line: int) -> None:
        if first := self.scheme.lattice:
            raise InputError(f"there is already a lattice, on line {first.line}. A model has one")
        word, size = re.split(r"[ ,:]+|$", text, maxsplit=1)
        if (kind := word.lower()) not in DIMENSIONS:
            raise InputError(f"{quoted(word)} is no kind of lattice. Write {_LATTICES}")
        sides = [side.strip() for side in _BY.split(size)]
        keys = ["size"] if DIMENSIONS[kind] == 1 else ["rows", "columns"]
        if len(sides) != len(keys) or not all(sides):
            wanted = "its number of sites" if len(keys) == 1 else "its rows and columns"
            raise InputError(f"'lattice {kind}' is followed by {wanted}, as in {_LATTICES}")
        names = [self._rate_constant(side, f"lattice.{key}", line) for side, key in zip(sides, keys, strict=True)]
        self.scheme.lattice = WrittenLattice(kind, tuple(names), line)

    def _add_diffusion(self, text: str, line: int) -> None:
        name, _, tail = text.partition(",")
        if not re.fullmatch(NAME, name := name.strip()) or not tail.strip() or "," in tail:
            raise InputError(
                "write one species, a comma and its rate of hopping to each neighbour, as in 'diffuse X, 0.5'. "
                "A number has a decimal point"
            )
        if first := self.scheme.diffusion.get(name):
            raise InputError(f"{name} already diffuses, on line {first.line}")
        self.scheme.diffusion[name] = Diffusion(self._rate_constant(tail.strip(), f"diffuse.{name}", line), line)

    def _rate_constant(self, written: str, local_name: str, line: int) -> str:
        """Its name. A number or a formula has none of its own, and is called after its reaction."""
        if "=" in written:  # A -> B, k = 2
            return self._define(written, line)
        parsed = formula(written)
        if parsed.is_name:
            return parsed.names[0]
        self.scheme.constants[local_name] = Constant(parsed, line)
        return local_name

    def _define(self, statement: str, line: int) -> str:
        left, _, right = (part.strip() for part in statement.partition("="))
        match = _DEFINED.fullmatch(left)
        if not match:
            is_equation = re.search(r"['’′]$|/ ?dt$", left)
            advice = "Equations are read only in Antimony, where a reaction has its whole rate: 'A -> B; k*A'"
            advice = advice if is_equation else "Write 'k = 2' for a constant, or 'initial X = 4'"
            raise InputError(f"{quoted(left)} is not a name. {advice}")
        name = INITIAL + match[2] if match[1] or match[3] else match[2]
        if not right:
            raise InputError(f"the value of {left} is missing")
        constant = Constant(formula(right), line)
        first = self.scheme.constants.setdefault(name, constant)
        if first.formula.postfix != constant.formula.postfix:
            raise InputError(f"{left} already has another value, on line {first.line}")
        if len(self.scheme.constants) > 2 * limits.REACTIONS:
            raise InputError(f"there are more than {2 * limits.REACTIONS:,} constants. Remove those that are not used")
        return name


class _Arrow(NamedTuple):
    left: Side
    right: Side
    constants: list[str]  # as written: the forward one, and the reverse one of a two-way arrow


def _arrow(statement: str) -> _Arrow:
    if statement.count(">") > 1:
        raise InputError("there is more than one arrow. Write each reaction on its own line")
    before, _, after = statement.partition(">")
    right, _, tail = after.partition(",")
    left, shaft = re.split("(?=[-<=>])", before + ">", maxsplit=1)
    if bare := _BARE_ARROW.fullmatch(shaft):
        constants = _after_comma(tail, count=2 if bare[1] else 1)
    elif "<" in statement:
        raise InputError(f"the constants of each direction follow the reaction, {_TWO_WAY_EXAMPLE}")
    else:
        constants = [_inside(left, shaft)]
        if tail:
            raise InputError(f"there is a constant both inside the arrow and after a comma. Write one, {_EXAMPLE}")
    return _Arrow(_side(left, "left"), _side(right, "right"), constants)


def _inside(left: str, shaft: str) -> str:
    """The constant within the arrow. A dash next to it is never a sign."""
    written = shaft.removesuffix(">").strip().strip("-").strip()
    if not written.strip("- "):
        raise InputError(f"the rate constant is missing. Write it {_EXAMPLE}")
    if re.match(r"\(? ?- ?[\w.]", written):
        raise InputError(f"the rate constant {quoted(written)} is negative. Write the reverse reaction instead")
    has_hyphen = left[-1:].isalnum() and re.match(r"-\w[^-]* -", shaft)  # IL-2 -k-> 0 is not IL at the rate 2 − k
    if has_hyphen or "--" in written or "=" in shaft:
        raise InputError(
            f"cannot tell where the arrow begins in {quoted(left + shaft)}. "
            f"A name cannot hold a dash, so write _ for it. An arrow is written {_EXAMPLE}"
        )
    return written


def _after_comma(tail: str, count: int) -> list[str]:
    in_brackets = re.fullmatch(r"\(([^()]*,[^()]*)\)", tail.strip())
    constants = [part.strip() for part in (in_brackets[1] if in_brackets else tail).split(",")]
    if re.fullmatch(r" [0-9]+,[0-9]+|0,[0-9]+", tail) or len(constants) > count and re.search("[0-9],[0-9]", tail):
        raise InputError(
            f"the comma in {quoted(tail)} is ambiguous. "
            "Write a decimal point for a decimal comma, and a space after a comma that parts two constants"
        )
    if count == 2 and (len(constants) != 2 or not all(constants)):
        raise InputError(f"a two-way arrow needs a rate constant for each direction, {_TWO_WAY_EXAMPLE}")
    if not all(constants):
        raise InputError(f"the rate constant is missing. Write it {_EXAMPLE}")
    if len(constants) > count:
        raise InputError(f"a one-way arrow takes one rate constant. Two need a two-way arrow, {_TWO_WAY_EXAMPLE}")
    return constants


def _side(text: str, which: str) -> Side:
    text = text.strip()
    if text in _EMPTY:
        return {}
    if not text:
        raise InputError(f"the {which} side is blank. Write 0 for an empty side")
    side: Side = {}
    for term in map(str.strip, text.split("+")):
        match = _TERM.fullmatch(term)
        if not match:
            if re.match(r"[0-9]*[.,/][0-9]", term):
                raise InputError(f"the number of molecules in {quoted(term)} must be a whole number")
            raise InputError(
                f"cannot read {quoted(term or text)} on the {which} side. A side is 0, or terms such as '2 X' "
                "joined by +, and a name is made of letters, digits and underscores"
            )
        count = float(match[1] or 1)
        if count == 0 or sum(side.values()) + count > limits.STOICHIOMETRY:
            raise InputError(
                f"at {quoted(term)}, the number of molecules on a side must be from 1 to {limits.STOICHIOMETRY}. "
                "Check the term, or split the reaction into steps"
            )
        side[match[2]] = side.get(match[2], 0) + int(count)
    return side
