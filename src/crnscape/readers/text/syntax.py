"""The syntax of reaction text: `X1 + 2 X2 --k--> 3 X2`, `k = 1/441` and `initial X1 = 4`."""

import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from crnscape.errors import InputError
from crnscape.model.names import INITIAL, quoted
from crnscape.readers import limits
from crnscape.readers.decode import plain_dashes

_NAME = r"[^\W\d¼½¾⅐-⅞¹²³]\w*"
_NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_FRACTION = re.compile(rf"({_NUMBER})(?: ?/ ?({_NUMBER}))?")
_TERM = re.compile(rf"(?:([0-9]+) ?[*×·]? ?)?({_NAME})")
_DEFINED = re.compile(rf"((?i:initial)[ .])?({_NAME})")
_EMPTY = ("0", "∅", "Ø", "⌀")  # the last two are what keyboards offer for ∅
_EXAMPLE = "as in 'A + B --k--> C'"


class Constant(NamedTuple):
    value: float | str  # a number, or the name of another constant
    line: int


class Reaction(NamedTuple):
    name: str
    reactants: dict[str, int]
    products: dict[str, int]
    constant: str
    line: int


@dataclass
class Scheme:
    """What a file says. Constants go by the names that `--set` takes: k, r3.k, initial.X."""

    reactions: list[Reaction] = field(default_factory=list)
    constants: dict[str, Constant] = field(default_factory=dict)
    species: dict[str, None] = field(default_factory=dict)  # in the order of their first reaction


def parse(text: str) -> Scheme:
    scheme = Scheme()
    for number, line in enumerate(plain_dashes(text).split("\n"), start=1):
        statement = " ".join(line.partition("#")[0].split())
        try:
            if ">" in statement:
                _add_reaction(scheme, statement, number)
            elif "=" in statement:
                _add_definition(scheme, statement, number)
            elif statement:
                raise InputError(
                    f"{quoted(statement)} is neither a reaction, {_EXAMPLE}, nor a value, as in 'k = 2'. "
                    "A comment begins with #"
                )
        except InputError as error:
            raise InputError(error.cause, line=number) from None
    return scheme


def _add_reaction(scheme: Scheme, statement: str, line: int) -> None:
    if "<" in statement:
        raise InputError(f"an arrow points to the right only. Write each direction on its own line, {_EXAMPLE}")
    if statement.count(">") > 1:
        raise InputError("there is more than one arrow. Write each reaction on its own line")
    before, _, right = statement.partition(">")
    left, _, shaft = before.partition("-")
    written = shaft.strip("-").strip()
    if not written.strip("- "):
        raise InputError(f"the rate constant is missing. It goes inside the arrow, {_EXAMPLE}")
    if re.match(r"\(? ?- ?[\w.]", written):
        raise InputError(f"the rate constant {quoted(written)} is negative. Write the reverse reaction instead")
    name = f"r{len(scheme.reactions) + 1}"
    reactants, products, constant = _side(left, "left"), _side(right, "right"), _constant(written)
    if not isinstance(constant, str):
        scheme.constants[f"{name}.k"] = Constant(constant, line)
        constant = f"{name}.k"
    scheme.reactions.append(Reaction(name, reactants, products, constant, line))
    scheme.species.update(dict.fromkeys([*reactants, *products]))
    limits.check_size(len(scheme.species), len(scheme.reactions))


def _add_definition(scheme: Scheme, statement: str, line: int) -> None:
    left, _, right = (part.strip() for part in statement.partition("="))
    match = _DEFINED.fullmatch(left)
    if not match:
        raise InputError(f"{quoted(left)} is not a name. Write 'k = 2' for a constant, or 'initial X = 4'")
    name = INITIAL + match[2] if match[1] else match[2]
    if not right:
        raise InputError(f"the value of {left} is missing")
    constant = Constant(_constant(right), line)
    first = scheme.constants.setdefault(name, constant)
    if first.value != constant.value:
        raise InputError(f"{left} already has another value, on line {first.line}")
    if len(scheme.constants) > 2 * limits.REACTIONS:
        raise InputError(f"there are more than {2 * limits.REACTIONS:,} constants. Remove those that are not used")


def _side(text: str, which: str) -> dict[str, int]:
    text = text.strip()
    if text in _EMPTY:
        return {}
    if not text:
        raise InputError(f"the {which} side is blank. Write 0 for an empty side")
    side: dict[str, int] = {}
    for term in map(str.strip, text.split("+")):
        match = _TERM.fullmatch(term)
        if not match or match[2] in _EMPTY:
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


def _constant(text: str) -> float | str:
    if re.fullmatch(_NAME, text):
        return text
    match = _FRACTION.fullmatch(text)
    if not match:
        if re.search("[0-9],[0-9]", text):
            raise InputError(
                f"the comma in {quoted(text)} is ambiguous. "
                "Write a decimal point for a decimal comma, and no separator between thousands"
            )
        raise InputError(
            f"{quoted(text)} is not a number, a fraction or a name. Write 1.5e-3, 1/441 or k, with no unit; "
            "for a formula, use Antimony or SBML"
        )
    top, bottom = _number(match[1]), _number(match[2] or "1")
    if bottom == 0:
        raise InputError(f"{quoted(text)} divides by zero")
    return _in_range(top / bottom, top != 0, text)


def _number(text: str) -> float:
    return _in_range(float(text), bool(text.lower().partition("e")[0].strip("+-0.")), text)


def _in_range(value: float, nonzero: bool, text: str) -> float:
    if math.isinf(value) or nonzero and value == 0:
        raise InputError(f"{quoted(text)} is beyond the range of floating-point numbers. Use other units")
    return value + 0.0
