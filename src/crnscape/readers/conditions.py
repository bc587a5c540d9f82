"""The text of a condition, such as `u > v and w < 3`. It is parsed, and never run as code."""

import math
import re
import unicodedata

from crnscape.errors import InputError
from crnscape.model.conditions import Atom, Condition
from crnscape.model.model import Model
from crnscape.model.names import quoted, suggestion
from crnscape.model.tape import Op
from crnscape.readers import limits
from crnscape.readers.text.arithmetic import NAME, NUMBER, Formula, Parser

_SPELLINGS = {"≥": ">=", "≤": "<=", "≠": "!=", "=": "==", "&&": "and", "&": "and", "||": "or", "|": "or", "!": "not"}
_SPELLINGS |= {"AND": "and", "OR": "or", "NOT": "not"}
_RELATIONS = (">", ">=", "<", "<=", "==", "!=")
_OPPOSITE = dict(zip(_RELATIONS, ("<=", "<", ">=", ">", "!=", "=="), strict=True))


_Clauses = list[list[Atom]]  # the disjunctive normal form


def condition(text: str, model: Model) -> Condition:
    """Comparisons of arithmetic, joined by `and`, `or` and `not`. They read species, parameters and the time."""
    if not isinstance(text, str):
        raise InputError(f"a condition is text such as 'X > 40', and not {quoted(str(text))}")
    try:
        parser = _Parser(unicodedata.normalize("NFC", text), model)
        clauses = parser.clauses()
    except InputError as error:
        raise InputError(f"in the condition {quoted(text)}, {error.cause}") from None
    atoms = list(dict.fromkeys(atom for clause in clauses for atom in clause))
    numbered = tuple(dict.fromkeys(tuple(sorted({*map(atoms.index, clause)})) for clause in clauses))
    return Condition.of(" ".join(text.split()), model, parser.tape, atoms, numbered)


class _Parser(Parser):
    """A negation is handed down to the comparisons, by De Morgan's laws."""

    token = re.compile(rf"{NUMBER}|(?:{NAME}\.)?{NAME}|[<>=!]=|&&|\|\||\S")
    advice = "Write comparisons such as X >= 40 or 2*u < v + 1, joined by and, or and not"

    def __init__(self, text: str, model: Model) -> None:
        super().__init__(text)
        self.tape = tape = model.laws.to_tape()
        self._names = {"time": tape.variable(Op.TIME, 0), "pi": tape.constant(math.pi)}
        self._constants, numbers = len(model.parameters), [*model.parameters, *model.variables]
        self._names |= {name: tape.variable(Op.PARAMETER, k) for k, name in enumerate(numbers)}
        self._names |= {**model.observables, **{s: tape.variable(Op.SPECIES, i) for i, s in enumerate(model.species)}}
        self._tokens = [token if token in self._names else _SPELLINGS.get(token, token) for token in self._tokens]

    def clauses(self) -> _Clauses:
        result = self._joined("or", False, 0)
        if self._tokens:
            raise self._unexpected()
        tape, margins = self.tape, [atom.margin for clause in result for atom in clause]
        read = {(op, k) for margin in margins for op, k in tape.variables[margin]}
        if all(op == Op.PARAMETER and k < self._constants for op, k in read):
            raise InputError("no species appears, nor anything else that changes")
        return result

    def _joined(self, word: str, negated: bool, depth: int) -> _Clauses:
        parts: list[_Clauses] = []
        while not parts or self._take(word):
            parts.append(self._joined("and", negated, depth) if word == "or" else self._negation(negated, depth))
        return _join(parts, every=(word == "and") != negated)

    def _negation(self, negated: bool, depth: int) -> _Clauses:
        while self._take("not"):
            negated = not negated
        if not self._opens_condition():
            return self._comparison(negated, depth)
        if depth > limits.NESTING:
            raise InputError(f"parentheses are nested more than {limits.NESTING} levels deep, the limit")
        self._take("(")
        inside = self._joined("or", negated, depth + 1)
        if not self._take(")"):
            raise self._unexpected()
        return inside

    def _opens_condition(self) -> bool:
        """Whether parentheses come next, with a comparison inside, as against (X + Y) > 3."""
        level = 0
        for token in reversed(self._tokens):
            level += (token == "(") - (token == ")")
            if level <= 0 or token in _RELATIONS:
                break
        return level > 0

    def _comparison(self, negated: bool, depth: int) -> _Clauses:
        """Or a chain of them, such as 1 < X < 3."""
        left, parts = self._side(depth), list[_Clauses]()
        while relation := self._take(*_RELATIONS):
            right, relation = self._side(depth), _OPPOSITE[relation] if negated else relation
            above, below = (
                Atom(self.tape.apply(Op.SUBTRACT, a, b), relation in (">", "<", "!="))
                for a, b in ((left, right), (right, left))
            )
            parts.append({">": [[above]], "<": [[below]], "=": [[above, below]], "!": [[above], [below]]}[relation[0]])
            left = right
        if not parts:
            raise self._unexpected()
        return _join(parts, every=not negated)

    def _side(self, depth: int) -> int:
        formula = Formula(self._text, self._sum(depth))
        for name in formula.names:
            if name not in self._names:
                hint = suggestion(name, self._names).rstrip(".")
                raise InputError(f"{quoted(name)} is no species or parameter. {hint}")
        if not formula.names:
            formula.value({})  # refuses 1/0
        return formula.emit(self.tape, self._names)


def _join(parts: list[_Clauses], every: bool) -> _Clauses:
    """That every part holds, or else that any does."""
    result = parts[0]
    for part in parts[1:]:
        result = [first + second for first in result for second in part] if every else result + part
        if sum(map(len, result)) > limits.COMPARISONS:
            raise InputError(f"there are over {limits.COMPARISONS} comparisons once it is multiplied out, the limit")
    return result
