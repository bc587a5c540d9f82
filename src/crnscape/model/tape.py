"""Formulas as a flat list of arithmetic steps, which can be differentiated, stored and run without symbolic algebra.

A tape is data: the kernel interprets it, and nothing that a user wrote is ever executed.
"""

from collections.abc import Callable, Collection, Iterable
from enum import IntEnum


class Op(IntEnum):
    """The order matches `enum op` in kernel/operation.h. Stored models hold these numbers."""

    CONSTANT = 0  # (number, -)
    SPECIES = 1  # (index, -)
    PARAMETER = 2  # (index, -)
    ADD = 3
    SUBTRACT = 4
    MULTIPLY = 5  # zero times anything is zero, so a branch that is switched off may be undefined
    DIVIDE = 6  # zero over anything is zero: x·y/(x + y) vanishes at the origin
    POWER = 7
    EXP = 8
    LOG = 9
    SIN = 10
    COS = 11
    TANH = 12
    STEP = 13  # 1 where the argument is positive, else 0; piecewise laws, abs, min and max are built from it
    FLOOR = 14
    TIME = 15  # (0, -)


INPUTS = (Op.CONSTANT, Op.SPECIES, Op.PARAMETER, Op.TIME)  # the operands of all other steps are earlier steps

Step = tuple[Op, float, int]
Variable = tuple[Op, int]
CLOCK: Variable = (Op.TIME, 0)
_TIE = 1e-13  # two sides of a comparison that differ by less than this share of their terms are equal


class Tape:
    """Steps in the order of evaluation. A formula is the index of its last step, and equal formulas share it."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.variables: list[frozenset[Variable]] = []
        self._index: dict[Step, int] = {}
        self._derivatives: dict[tuple[int, Variable], int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    @classmethod
    def of(cls, steps: Iterable[Step]) -> "Tape":
        """One that begins with these steps, each in its place."""
        tape = cls()
        for op, a, b in list(steps)[len(tape.steps) :]:
            tape._index.setdefault((op, a, b), len(tape.steps))
            tape.steps.append((op, a, b))
            if op in INPUTS:
                tape.variables.append(frozenset([] if op == Op.CONSTANT else [(op, int(a))]))
            else:
                first, second = tape.variables[int(a)], tape.variables[b]
                tape.variables.append(first if second <= first else first | second)
        return tape

    def _append(self, step: Step, variables: frozenset[Variable]) -> int:
        if step not in self._index:
            self._index[step] = len(self.steps)
            self.steps.append(step)
            self.variables.append(variables)
        return self._index[step]

    def constant(self, value: float) -> int:
        return self._append((Op.CONSTANT, float(value), 0), frozenset())

    def variable(self, kind: Op, index: int) -> int:
        return self._append((kind, index, 0), frozenset([(kind, index)]))

    def apply(self, op: Op, a: int, b: int = 0) -> int:
        """The formula op(a, b), less any additions of zero and multiplications by one."""
        zero, one = self.zero, self.one
        if op in (Op.ADD, Op.MULTIPLY):
            a, b = max(a, b), min(a, b)
        if op in (Op.ADD, Op.SUBTRACT) and b == zero or op in (Op.MULTIPLY, Op.DIVIDE, Op.POWER) and b == one:
            return a
        if op == Op.MULTIPLY and b == zero or op == Op.DIVIDE and a == zero:
            return zero
        if op == Op.POWER:
            kind, exponent, _ = self.steps[b]
            if kind == Op.CONSTANT and exponent in range(9):  # products are exact at zero, and quicker
                return self.apply(Op.MULTIPLY, self.apply(op, a, self.constant(exponent - 1)), a) if exponent else one
        return self._append((op, a, b), self.variables[a] | self.variables[b])

    def reads(self, formula: int, kind: Op) -> list[int]:
        """The indices of the species or the parameters that it reads."""
        return sorted(index for of_kind, index in self.variables[formula] if of_kind == kind)

    def needed(self, formulas: Iterable[int]) -> list[int]:
        """The steps of these formulas, in the order of evaluation."""
        found, pending = set(), list(formulas)
        while pending:
            if (step := pending.pop()) not in found:
                found.add(step)
                op, a, b = self.steps[step]
                pending += [] if op in INPUTS else [int(a), b]
        return sorted(found)

    def comparisons(self, formulas: Iterable[int], kinds: Collection[Op]) -> list[int]:
        """The STEP and FLOOR steps in these formulas whose argument moves smoothly with an input of these kinds."""
        moves, found = set(), []
        for step in self.needed(formulas):
            op, a, b = self.steps[step]
            if op in (Op.STEP, Op.FLOOR):
                found += [step] if a in moves else []
            elif op in kinds or op not in INPUTS and (a in moves or b in moves):
                moves.add(step)
        return found

    def switches(self, formulas: Iterable[int], with_species: bool = False) -> tuple[list[int], list[int]]:
        """The comparisons with the time that read no species, or else those that do. And all the steps they need."""
        found = [s for s in self.comparisons(formulas, [Op.TIME]) if bool(self.reads(s, Op.SPECIES)) == with_species]
        return found, self.needed(found)

    def copied(self, formula: int, source: "Tape", replaced: dict[int, int], change: Callable[[int], int] = int) -> int:
        """A formula of `source`, on this tape. `replaced` has the new place of some steps, and gains the others.

        Each new step is replaced in turn by what `change` makes of it.
        """
        for step in source.needed([formula]):
            op, a, b = own = source.steps[step]
            if step not in replaced and op in INPUTS:
                replaced[step] = self._append(own, source.variables[step])
            elif step not in replaced:
                replaced[step] = change(self.apply(op, replaced[int(a)], replaced[b]))
        return replaced[formula]

    def with_ties(self, formula: int) -> int:
        """The formula in which no comparison of amounts is decided by rounding: 0.1 + 0.2 is not above 0.3."""
        f = self.apply

        def size(step: int) -> int:
            terms, total = [step], self.zero
            for term in terms:  # grows as it goes
                op, a, b = self.steps[term]
                if op in (Op.ADD, Op.SUBTRACT):
                    terms += [part for part in (int(a), b) if part not in terms]
                else:
                    sign = f(Op.SUBTRACT, f(Op.MULTIPLY, self.constant(2), f(Op.STEP, term)), self.one)
                    total = f(Op.ADD, total, f(Op.MULTIPLY, sign, term))
            return total

        def tied(step: int) -> int:
            op, gap, _ = self.steps[step]
            if op != Op.STEP or not self.reads(step, Op.SPECIES):
                return step
            is_tie = f(Op.STEP, f(Op.SUBTRACT, f(Op.MULTIPLY, self.constant(_TIE), size(int(gap))), int(gap)))
            return f(Op.MULTIPLY, step, f(Op.SUBTRACT, self.one, is_tie))

        return self.copied(formula, self, {}, tied)

    def derivative(self, formula: int, by: Variable) -> int:
        pending = [formula]  # an explicit stack, as a long sum is deeper than Python's recursion limit
        while pending:
            node = pending[-1]
            op, a, b = self.steps[node]
            depends = op not in INPUTS and by in self.variables[node]
            missing = [child for child in (int(a), b) if (child, by) not in self._derivatives] if depends else []
            if missing:
                pending += missing
                continue
            pending.pop()
            if depends:
                slope = self._chain(node, self._derivatives[int(a), by], self._derivatives[b, by])
            else:
                slope = self.one if by in self.variables[node] else self.zero
            self._derivatives[node, by] = slope
        return self._derivatives[formula, by]

    def _chain(self, node: int, da: int, db: int) -> int:
        op, first, b = self.steps[node]
        a, f = int(first), self.apply
        match op:
            case Op.ADD | Op.SUBTRACT:
                return f(op, da, db)
            case Op.MULTIPLY:
                return f(Op.ADD, f(Op.MULTIPLY, da, b), f(Op.MULTIPLY, a, db))
            case Op.DIVIDE:
                # Not (da − node·db)/b, which cancels to noise where a saturating law has levelled off.
                return f(Op.DIVIDE, f(Op.DIVIDE, f(Op.SUBTRACT, f(Op.MULTIPLY, da, b), f(Op.MULTIPLY, a, db)), b), b)
            case Op.POWER:  # b·a^(b−1), not b·a^b/a, so that it is finite at a = 0
                by_base = f(Op.MULTIPLY, f(Op.MULTIPLY, b, f(Op.POWER, a, f(Op.SUBTRACT, b, self.one))), da)
                if db == self.zero:
                    return by_base
                return f(Op.ADD, by_base, f(Op.MULTIPLY, f(Op.MULTIPLY, node, f(Op.LOG, a)), db))
            case Op.EXP:
                return f(Op.MULTIPLY, node, da)
            case Op.LOG:
                return f(Op.DIVIDE, da, a)
            case Op.SIN:
                return f(Op.MULTIPLY, f(Op.COS, a), da)
            case Op.COS:
                return f(Op.SUBTRACT, self.zero, f(Op.MULTIPLY, f(Op.SIN, a), da))
            case Op.TANH:
                return f(Op.MULTIPLY, f(Op.SUBTRACT, self.one, f(Op.MULTIPLY, node, node)), da)
        return self.zero  # STEP and FLOOR are flat almost everywhere
