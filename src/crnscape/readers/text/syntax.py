"""The statements of reaction text: reactions, `k = 1/441` and `initial X1 = 4`."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from crnscape.errors import InputError
from crnscape.model.names import INITIAL, quoted
from crnscape.readers import limits
from crnscape.readers.decode import plain_dashes
from crnscape.readers.text.arithmetic import NAME, Formula, formula
from crnscape.readers.text.arrows import EXAMPLE, Side, arrow

_COMMENT = re.compile(r"#.*|^\s*(?://|%).*")  # within a line, // and % could be arithmetic
_LABEL = re.compile(rf"({NAME}) ?: ")
_DEFINED = re.compile(rf"((?i:initial)[ .])?({NAME})( ?\(0\))?")
_NEXT_DEFINITION = re.compile(r",(?=[^,=]*[^\W\d][^,=]*=)")  # the comma in k1 = 1, k2 = 2


class Constant(NamedTuple):
    formula: Formula
    line: int


class Reaction(NamedTuple):
    """One direction."""

    name: str
    reactants: Side
    products: Side
    constant: str
    line: int

    def change(self, species: str) -> int:
        return self.products.get(species, 0) - self.reactants.get(species, 0)


@dataclass
class Scheme:
    """What a file says. Constants go by the names that `--set` takes: k, r3.k, initial.X."""

    reactions: list[Reaction] = field(default_factory=list)
    constants: dict[str, Constant] = field(default_factory=dict)

    @property
    def species(self) -> list[str]:
        """In the order of their first reaction."""
        return list(dict.fromkeys(name for r in self.reactions for name in (*r.reactants, *r.products)))


def parse(text: str) -> Scheme:
    reader = _Reader()
    for number, line in enumerate(plain_dashes(text).split("\n"), start=1):
        try:
            for statement in _COMMENT.sub("", line).split(";"):
                reader.add(" ".join(statement.split()), number)
        except InputError as error:
            raise InputError(error.cause, line=number) from None
    if not reader.scheme.reactions:
        raise InputError(
            "there are no reactions. A reaction is a line such as 'A + B --k--> C', and an equation one such as "
            "x' = a - b*x"
        )
    return reader.scheme


class _Reader:
    def __init__(self) -> None:
        self.scheme = Scheme()
        self._names: set[str] = set()  # of the reactions
        self._species: set[str] = set()

    def add(self, statement: str, line: int) -> None:
        if ">" in statement:
            self._add_reaction(statement, line)
        elif "<" in statement:
            raise InputError(f"an arrow cannot point to the left alone. Turn the reaction round, {EXAMPLE}")
        elif "=" in statement:
            for definition in _NEXT_DEFINITION.split(statement):
                self._define(definition, line)
        elif statement:
            raise InputError(
                f"{quoted(statement)} is neither a reaction, {EXAMPLE}, nor a value, as in 'k = 2'. "
                "A comment begins with #"
            )

    def _add_reaction(self, statement: str, line: int) -> None:
        label = _LABEL.match(statement)
        name = label[1] if label else f"r{len(self._names) + 1}"
        if name in self._names:
            raise InputError(f"there are two reactions called {name}. Rename one")
        left, right, constants = arrow(statement[label.end() if label else 0 :])
        directions = [(name, left, right, "k")]
        if len(constants) == 2:
            directions = [(name, left, right, "kf"), (f"{name} (reverse)", right, left, "kr")]
        for (title, reactants, products, key), written in zip(directions, constants, strict=True):
            constant = self._rate_constant(written, f"{name}.{key}", line)
            self.scheme.reactions.append(Reaction(title, reactants, products, constant, line))
        self._names.add(name)
        self._species.update(left, right)
        limits.check_size(len(self._species), len(self.scheme.reactions))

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
