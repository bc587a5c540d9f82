"""Arithmetic on numbers and constants, such as `beta/N` and `1.5×10^-3`. It is parsed, and never run as code."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from crnscape.errors import InputError
from crnscape.model.names import quoted
from crnscape.model.tape import Op, Tape
from crnscape.readers import limits
from crnscape.readers.decode import SUPERSCRIPTS, plain_operators

Value = TypeVar("Value")
Postfix = list[float | str | Op]  # numbers, names, and operations on the two values before them

NAME = rf"(?![\d¼½¾⅐-⅞])(?:[^\W{SUPERSCRIPTS}]|[₊₋])+"
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_LETTER_FOR_TIMES = re.compile(r"(?<![\w.])([0-9.]+) ?x ?(?=10\^)")  # 1.5 x 10^3
_FUNCTIONS: dict[str, Postfix] = {  # what follows the argument; a function ignores its second operand
    "exp": [0.0, Op.EXP],
    "ln": [0.0, Op.LOG],
    "log10": [0.0, Op.LOG, math.log(10), Op.DIVIDE],
    "log2": [0.0, Op.LOG, math.log(2), Op.DIVIDE],
    "sqrt": [0.5, Op.POWER],
    "sin": [0.0, Op.SIN],
    "cos": [0.0, Op.COS],
}
_OPERATIONS: dict[Op, Callable[[float, float], float]] = {
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    Op.DIVIDE: operator.truediv,
    Op.POWER: math.pow,
    Op.EXP: lambda a, _: math.exp(a),
    Op.LOG: lambda a, _: math.log(a),
    Op.SIN: lambda a, _: math.sin(a),
    Op.COS: lambda a, _: math.cos(a),
}
_OUT_OF_RANGE = "is beyond the range of floating-point numbers. Use other units"


class Formula(NamedTuple):
    text: str
    postfix: Postfix

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(item for item in self.postfix if isinstance(item, str)))

    @property
    def is_name(self) -> bool:
        return len(self.postfix) == 1 and isinstance(self.postfix[0], str)

    def renamed(self, names: Mapping[str, str]) -> "Formula":
        return Formula(self.text, [names.get(item, item) if isinstance(item, str) else item for item in self.postfix])

    def value(self, values: Mapping[str, float]) -> float:
        try:
            result = self._fold(values, float, lambda op, a, b: _OPERATIONS[op](a, b))
        except ZeroDivisionError:
            raise InputError(f"{quoted(self.text)} divides by zero") from None
        except ValueError:
            raise InputError(f"{quoted(self.text)} takes a root or a logarithm that is not a real number") from None
        except OverflowError:
            result = math.inf
        if not math.isfinite(result):
            raise InputError(f"{quoted(self.text)} {_OUT_OF_RANGE}")
        return result + 0.0  # never −0

    def emit(self, tape: Tape, steps: Mapping[str, int]) -> int:
        """Put it on the tape, given the step of each name."""
        return self._fold(steps, tape.constant, tape.apply)

    def _fold(
        self, names: Mapping[str, Value], number: Callable[[float], Value], apply: Callable[[Op, Value, Value], Value]
    ) -> Value:
        stack: list[Value] = []
        for item in self.postfix:
            if isinstance(item, Op):
                stack[-2:] = [apply(item, stack[-2], stack[-1])]
            else:
                stack.append(names[item] if isinstance(item, str) else number(item))
        return stack[0]


def formula(text: str) -> Formula:
    """One without names is worked out at once."""
    if re.search("[0-9],[0-9]", text):
        raise InputError(
            f"the comma in {quoted(text)} is ambiguous. "
            "Write a decimal point for a decimal comma, and no separator between thousands"
        )
    parsed = Formula(text, Parser(text).whole())
    return parsed if parsed.names else Formula(text, [parsed.value({})])


class Parser:
    """Recursive descent, with the usual precedence: −a^b is −(a^b), and a^b^c is a^(b^c)."""

    token = re.compile(rf"{NUMBER}|(?:initial\.)?{NAME}|\S")
    advice = (
        "Write 1.5e-3, k or 2*k/(1 + K), with no unit: --time-unit and --concentration-unit give those. "
        "A comment begins with #"
    )

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = self.token.findall(_LETTER_FOR_TIMES.sub(r"\1*", plain_operators(text)))[::-1]  # the next last
        if len(self._tokens) > limits.FORMULA_TERMS:
            raise InputError(f"a formula has more than {limits.FORMULA_TERMS:,} terms, the limit. Simplify it")

    def whole(self) -> Postfix:
        result = self._sum(0)
        if self._tokens:
            raise self._unexpected()
        return result

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in wanted else ""

    def _sum(self, depth: int) -> Postfix:
        result = self._product(depth)
        while sign := self._take("+", "-"):
            result += [*self._product(depth), Op.ADD if sign == "+" else Op.SUBTRACT]
        return result

    def _product(self, depth: int) -> Postfix:
        result = self._power(depth)
        while sign := self._take("*", "/"):
            result += [*self._power(depth), Op.MULTIPLY if sign == "*" else Op.DIVIDE]
        return result

    def _power(self, depth: int) -> Postfix:
        if depth > limits.NESTING:
            raise InputError(f"a formula is nested more than {limits.NESTING} levels deep, the limit. Simplify it")
        if sign := self._take("+", "-"):
            operand = self._power(depth + 1)
            return operand if sign == "+" else [0.0, *operand, Op.SUBTRACT]
        base = self._operand(depth)
        return [*base, *self._power(depth + 1), Op.POWER] if self._take("^") else base

    def _operand(self, depth: int) -> Postfix:
        if self._take("("):
            inside = self._sum(depth + 1)
            if not self._take(")"):
                raise self._unexpected()
            return inside
        if not self._tokens or not re.match(f"{NUMBER}|{NAME}", self._tokens[-1]):
            raise self._unexpected()
        token = self._tokens.pop()
        if re.fullmatch(NUMBER, token):
            return [_number(token)]
        if self._tokens[-1:] != ["("]:
            return [token]
        if token not in _FUNCTIONS:
            raise InputError(
                f"there is no function {quoted(token)}. There are {', '.join(_FUNCTIONS)}, and a product needs its *"
            )
        return [*self._operand(depth), *_FUNCTIONS[token]]

    def _unexpected(self) -> InputError:
        place = f"at {quoted(self._tokens[-1])}" if self._tokens else "at its end"
        return InputError(f"cannot read {quoted(self._text)} {place}. {self.advice}")


def _number(text: str) -> float:
    value, is_zero = float(text), not text.lower().partition("e")[0].strip("0.")
    if math.isinf(value) or value == 0 and not is_zero:
        raise InputError(f"{quoted(text)} {_OUT_OF_RANGE}")
    return value
