"""One reaction as it is written: `A + 2 B --k--> C`, `A + B -> C, k` or `A + B <=> 2 A, kf, kr`."""

import re
from typing import NamedTuple

from crnscape.errors import InputError
from crnscape.model.names import quoted
from crnscape.readers import limits
from crnscape.readers.text.arithmetic import NAME

Side = dict[str, int]

EXAMPLE = "as in 'A + B --k--> C' or 'A + B -> C, k'"
_TWO_WAY_EXAMPLE = "as in 'A + B <=> C, kf, kr'"
_TERM = re.compile(rf"(?:([0-9]+) ?[*×·]? ?)?({NAME})")
_EMPTY = ("0", "∅", "⌀", "{}")  # the signs for an empty side that cannot be names
_BARE_ARROW = re.compile(r"(<?)[-=]+ ?>")


class Arrow(NamedTuple):
    left: Side
    right: Side
    constants: list[str]  # as written: the forward one, and the reverse one of a two-way arrow


def arrow(statement: str) -> Arrow:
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
            raise InputError(f"there is a constant both inside the arrow and after a comma. Write one, {EXAMPLE}")
    return Arrow(_side(left, "left"), _side(right, "right"), constants)


def _inside(left: str, shaft: str) -> str:
    """The constant within the arrow. A dash next to it is never a sign."""
    written = shaft.removesuffix(">").strip().strip("-").strip()
    if not written.strip("- "):
        raise InputError(f"the rate constant is missing. Write it {EXAMPLE}")
    if re.match(r"\(? ?- ?[\w.]", written):
        raise InputError(f"the rate constant {quoted(written)} is negative. Write the reverse reaction instead")
    has_hyphen = left[-1:].isalnum() and re.match(r"-\w[^-]* -", shaft)  # IL-2 -k-> 0 is not IL at the rate 2 − k
    if has_hyphen or "--" in written or "=" in shaft:
        raise InputError(
            f"cannot tell where the arrow begins in {quoted(left + shaft)}. "
            f"A name cannot hold a dash, so write _ for it. An arrow is written {EXAMPLE}"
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
        raise InputError(f"the rate constant is missing. Write it {EXAMPLE}")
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
