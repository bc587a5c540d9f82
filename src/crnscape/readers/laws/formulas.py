"""Rate laws as sympy trees: how they go onto a tape, are evaluated, and are printed.

Sympy only keeps sums, products and powers in order. Every other function is opaque to it, so that it neither
evaluates nor rewrites one, and no text is ever parsed by it.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce

import numpy as np
from sympy import Expr, Float, Function, Integer, Mul, Symbol
from sympy.printing.str import StrPrinter

from crnscape import kernel
from crnscape.arrays import Array
from crnscape.errors import InputError
from crnscape.model.laws import Laws
from crnscape.model.tape import Op, Tape
from crnscape.readers import limits

Values = Mapping[Symbol, float | Array]
EXACT = 10_000  # larger integers become floats, so that sympy never works out a huge power exactly


class Input(Symbol):
    """The present value of the time, or of a number that events set. The `Symbol` of that name is its initial value."""


TIME = Input("time")


def is_driven(formula: Expr) -> bool:
    """Whether it changes with time, or by events."""
    return any(isinstance(symbol, Input) for symbol in symbols_of(formula))


def call(name: str, *arguments: Expr) -> Expr:
    return _function(name)(*arguments)


def number(value: float) -> Expr:
    if not math.isfinite(value):
        raise InputError("a formula holds or gives a number that is infinite, undefined or not real, such as 1/0")
    return Integer(int(value)) if value == int(value) and abs(value) <= EXACT else Float(value)


def _arctangent(tangent: Expr) -> Expr:
    """The kernel has none. Four halvings of the angle bring it below 0.1, where eight terms give every digit."""
    return 16 * call("small_arctan", reduce(lambda t, _: call("half_angle", t), range(4), tangent))


_function = lru_cache(maxsize=None)(Function)
_PRIMITIVE = {
    "exp": Op.EXP, "ln": Op.LOG, "sin": Op.SIN, "cos": Op.COS, "tanh": Op.TANH, "step": Op.STEP, "floor": Op.FLOOR,
}  # fmt: skip
_DEFINED: dict[str, Callable[..., Expr]] = {  # a condition is 1 where it holds, else 0
    "gt": lambda a, b: call("step", a - b),
    "lt": lambda a, b: call("gt", b, a),
    "geq": lambda a, b: 1 - call("gt", b, a),
    "leq": lambda a, b: 1 - call("gt", a, b),
    "neq": lambda a, b: call("gt", a, b) + call("gt", b, a),
    "eq": lambda a, b: 1 - call("neq", a, b),
    "not": lambda a: call("eq", a, 0),
    "and": lambda a, b: (1 - call("not", a)) * (1 - call("not", b)),
    "or": lambda a, b: 1 - call("not", a) * call("not", b),
    "xor": lambda a, b: call("neq", call("not", a), call("not", b)),
    "implies": lambda a, b: call("or", call("not", a), b),
    "max": lambda a, b: call("geq", a, b) * a + call("lt", a, b) * b,
    "min": lambda a, b: call("leq", a, b) * a + call("gt", a, b) * b,
    "abs": lambda a: call("max", a, -a),
    "ceiling": lambda a: -call("floor", -a),
    "quotient": lambda a, b: call("floor", call("abs", a / b)) * (call("step", a / b) - call("step", -a / b)),
    "rem": lambda a, b: a - b * call("quotient", a, b),
    "tan": lambda a: call("sin", a) / call("cos", a),
    "cot": lambda a: call("cos", a) / call("sin", a),
    "sec": lambda a: 1 / call("cos", a),
    "csc": lambda a: 1 / call("sin", a),
    "cosh": lambda a: (call("exp", a) + call("exp", -a)) / 2,
    "sinh": lambda a: call("tanh", a) * call("cosh", a),
    "coth": lambda a: 1 / call("tanh", a),
    "sech": lambda a: 1 / call("cosh", a),
    "csch": lambda a: 1 / call("sinh", a),
    "half_angle": lambda a: a / (1 + (1 + a**2) ** 0.5),
    "small_arctan": lambda a: a * reduce(lambda rest, n: 1 / n - a**2 * rest, range(15, 0, -2), 0),
    "arctan": _arctangent,
    "arcsin": lambda a: 2 * call("arctan", a / (1 + (1 - a**2) ** 0.5)),
    "arccos": lambda a: math.pi / 2 - call("arcsin", a),
    "arccot": lambda a: call("arctan", 1 / a),
    "arcsec": lambda a: call("arccos", 1 / a),
    "arccsc": lambda a: call("arcsin", 1 / a),
    "arcsinh": lambda a: call("ln", a + (a**2 + 1) ** 0.5),
    "arccosh": lambda a: call("ln", a + (a**2 - 1) ** 0.5),
    "arctanh": lambda a: call("ln", (1 + a) / (1 - a)) / 2,
    "arccoth": lambda a: call("arctanh", 1 / a),
    "arcsech": lambda a: call("arccosh", 1 / a),
    "arccsch": lambda a: call("arcsinh", 1 / a),
}
ARITY = dict.fromkeys(_PRIMITIVE, 1) | {name: body.__code__.co_argcount for name, body in _DEFINED.items()}
RELATIONS = ("gt", "lt", "geq", "leq", "eq", "neq")
KINKED = {*RELATIONS, "max", "min", "abs", "floor", "ceiling", "quotient", "rem"}


def emit(tape: Tape, formula: Expr, steps: dict[Expr, int]) -> int:
    """Put a formula on the tape. `steps` holds the step of every symbol, and gains those of the parts."""
    if formula not in steps:
        steps[formula] = _emit(tape, formula, steps)
    return steps[formula]


def _emit(tape: Tape, formula: Expr, steps: dict[Expr, int]) -> int:
    def fold(op: Op, parts: list[Expr], empty: int) -> int:
        # Parts without species come first, so that they are combined once and drop out of every derivative.
        ordered = sorted((emit(tape, part, steps) for part in parts), key=lambda step: _reads_species(tape, step))
        return reduce(lambda a, b: tape.apply(op, a, b), ordered, empty)

    if formula.is_Number:
        return tape.constant(float(formula))
    if formula.is_Add:
        taken = [-term for term in formula.args if _has_minus(term)]
        added = [term for term in formula.args if not _has_minus(term)]
        return tape.apply(Op.SUBTRACT, fold(Op.ADD, added, tape.zero), fold(Op.ADD, taken, tape.zero))
    if formula.is_Mul or _is_divisor(formula):
        factors = Mul.make_args(formula)
        above = fold(Op.MULTIPLY, [f for f in factors if not _is_divisor(f)], tape.one)
        below = fold(Op.MULTIPLY, [f.base**-f.exp for f in factors if _is_divisor(f)], tape.one)
        return tape.apply(Op.DIVIDE, above, below)
    if formula.is_Pow:
        return tape.apply(Op.POWER, emit(tape, formula.base, steps), emit(tape, formula.exp, steps))
    if formula.name in _PRIMITIVE:
        return tape.apply(_PRIMITIVE[formula.name], emit(tape, formula.args[0], steps))
    # Stand-ins keep sympy from cancelling within the definition, where an argument may be zero.
    stand_ins = [Symbol(f"#{emit(tape, argument, steps)}") for argument in formula.args]
    steps.update({stand_in: steps[argument] for stand_in, argument in zip(stand_ins, formula.args, strict=True)})
    return emit(tape, _DEFINED[formula.name](*stand_ins), steps)


def _reads_species(tape: Tape, step: int) -> bool:
    return any(kind == Op.SPECIES for kind, _ in tape.variables[step])


def _has_minus(term: Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def _is_divisor(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_Number and factor.exp < 0)


@lru_cache(maxsize=20_000)
def symbols_of(formula: Expr) -> frozenset[Symbol]:
    return frozenset([formula]) if formula.is_Symbol else frozenset().union(*map(symbols_of, formula.args))


@lru_cache(maxsize=limits.MODEL_TERMS)
def count_terms(formula: Expr) -> int:
    """The size of a formula when written out, or an error beyond the limit. Parts that repeat cost nothing."""
    terms = 1 + sum(map(count_terms, formula.args))
    if terms > limits.FORMULA_TERMS:
        raise InputError(
            f"a formula has more than {limits.FORMULA_TERMS:,} terms once it is written out, which is the limit. "
            "Simplify it"
        )
    return terms


@lru_cache(maxsize=5_000)
def _compiled(formula: Expr) -> tuple[list[Symbol], Laws]:
    tape, symbols = Tape(), sorted(symbols_of(formula), key=lambda symbol: symbol.name)
    result = emit(tape, formula, {symbol: tape.variable(Op.SPECIES, i) for i, symbol in enumerate(symbols)})
    return symbols, Laws.differentiate(tape, [], [result])  # as an initial value, which is not differentiated


def evaluate(formula: Expr, values: Values, shape: tuple[int, ...] = ()) -> Array:
    """The value of a formula, by the same arithmetic as the model's rates. Arrays in `values` have this shape."""
    symbols, laws = _compiled(formula)
    points = np.empty((*shape, len(symbols)))
    for column, symbol in enumerate(symbols):
        points[..., column] = values[symbol]
    return kernel.run_tape(laws.steps, laws.constants, points, laws.initial)[..., 0]


class _Printer(StrPrinter):
    def _print(self, expr: Expr, **options: object) -> str:
        if isinstance(expr, Function):  # sympy would go by the name, and take it for one of its own
            return f"{expr.name}({', '.join(map(self._print, expr.args))})"
        return f"{float(expr):.15g}" if isinstance(expr, Float) else super()._print(expr, **options)


@lru_cache(maxsize=5_000)
def written(formula: Expr) -> str:
    return _Printer().doprint(formula).replace("**", "^")
