"""From a net rate law to one-way rates, on which the noise depends. The `reversible` flag plays no part."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from sympy import Add, Expr, Mul, S

from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.model.names import listing
from crnscape.readers.laws.counting import counts_molecules
from crnscape.readers.laws.formulas import count_terms, written
from crnscape.readers.laws.kinetics import Reaction
from crnscape.readers.laws.remainders import Remainders, is_exchange, is_factored
from crnscape.readers.laws.signs import Signs

_AMBIGUOUS = "The split of {reaction} is ambiguous: "
_SETTLE = "The barriers depend on this. To settle it, write each jump as its own reaction."
_ALWAYS_NEGATIVE = Code(
    "rate_always_negative",
    Kind.DOUBT,
    "The rate of {reaction} is always negative, so it is read as the reverse reaction.",
)
_NO_REVERSE = Code(
    "no_reverse_reaction",
    Kind.DOUBT,
    "The rate of {reaction} can be negative, but its negative part goes on without {part}, so it is no reverse "
    "reaction. It is kept as one jump, which is valid only where the rate is positive.",
)
_COUNTING = Code(
    "falling_factorial",
    Kind.DOUBT,
    "The factor {part} in the rate of {reaction} is read as counting molecules, not as a reverse reaction. It is taken "
    "as written, so the rate is negative at the smallest amounts, and the barriers are those at the model's own size "
    "(--volume 1).",
)
_UNSIGNED = Code(
    "rate_changes_sign",
    Kind.DOUBT,
    _AMBIGUOUS + "its rate can be negative, in a way that is not forward minus backward. The results hold only where "
    "it is positive. Write each direction as its own reaction.",
)
_OPENED = Code(
    "factor_split",
    Kind.DOUBT,
    _AMBIGUOUS + "the factor {part} is read as forward minus backward, though it may belong to one rate. " + _SETTLE,
)
_POOL = Code(
    "factor_kept",
    Kind.DOUBT,
    _AMBIGUOUS + "the factor {part} never turns negative, so it is read as what is left of a pool, within one rate. "
    "The barriers depend on this. If it is a reverse reaction, write that as its own.",
)
_NEEDS_REACTANTS = Code(
    "reverse_needs_reactants",
    Kind.DOUBT,
    _AMBIGUOUS + "its negative part is read as the reverse reaction, though it needs the reactants. " + _SETTLE,
)


def warnings_of(doubts: Iterable[Diagnostic]) -> list[str]:
    """One for each code, which explains its first case and names the others."""
    by_code: dict[Code, dict[str, Diagnostic]] = {}
    for doubt in doubts:
        by_code.setdefault(doubt.code, {}).setdefault(doubt.values["reaction"], doubt)
    warnings = []
    for cases in by_code.values():
        first, *others = cases
        likewise = f" The same holds for {listing(others, most=50)}." if others else ""
        warnings.append(cases[first].text + likewise)
    return warnings


class Split(NamedTuple):
    """law = forward − backward. Either may be zero."""

    forward: Expr
    backward: Expr
    doubt: Diagnostic | None = None


def split(reaction: Reaction, signs: Signs, remainders: Remainders) -> Split:
    question = reaction.name, remainders.verdict
    return signs.once(reaction.law, question, lambda: _split(reaction, signs, remainders))


def _split(reaction: Reaction, signs: Signs, remainders: Remainders) -> Split:
    parts = _Parts(reaction, signs, remainders)
    forward, backward = parts.of(reaction.law, None)
    name, law = reaction.name, reaction.law
    if backward != 0 and forward == 0:
        if 1 in signs.taken(law, remainders.inside):  # as −X·ln(X/K) is, for all its minus sign
            return Split(law, S.Zero, parts.doubt(law, S.Zero))
        return Split(S.Zero, backward, _ALWAYS_NEGATIVE(reaction=name))
    if backward != 0 and reaction.products and not signs.needs(backward, reaction.products):
        return Split(law, S.Zero, _NO_REVERSE(reaction=name, part=listing(reaction.products)))
    return Split(forward, backward, parts.doubt(forward, backward))


def split_term(term: Reaction, signs: Signs, remainders: Remainders) -> Split:
    """The gain and the loss in a term of a differential equation.

    It is multiplied out, so that r·x·(1 − x/K) is r·x − r·x²/K, unless that gives a loss which goes on without x.
    """

    def work_out() -> Split:
        parts = _Parts(term, signs, remainders, opens_all=True)
        gain, loss = parts.of(term.law, None)
        if gain != 0 and loss != 0 and not signs.needs(loss, term.products):
            parts = _Parts(term, signs, remainders)
            gain, loss = parts.of(term.law, None)
        if gain == 0 and 1 in signs.taken(term.law, remainders.inside):  # as in `_split`
            gain, loss = term.law, S.Zero
        return Split(gain, loss, parts.negative_doubt(gain, loss))

    return signs.once(term.law, (term.name, remainders.verdict), work_out)


class _Parts:
    """Multiplies a law out as far as needed to part its positive terms from its negative ones."""

    def __init__(self, reaction: Reaction, signs: Signs, remainders: Remainders, opens_all: bool = False) -> None:
        self._reaction, self._signs, self._remainders = reaction, signs, remainders
        self._opens_all = opens_all  # also b − d, and a Total − X that is a remainder only by the dynamics
        self._counting: list[Expr] = []  # X − 1 in X·(X − 1)
        self._kept: list[Expr] = []  # remainders that could also be read as two rates
        self._opened: list[Expr] = []  # the other way round
        self._unsigned = False  # whether a part that was taken as positive may not be

    def of(self, formula: Expr, product: Expr | None) -> tuple[Expr, Expr]:
        signs, remainders = self._signs, self._remainders
        if formula in signs.species or signs.values.get(formula, -1) >= 0:
            return formula, S.Zero
        is_fraction = formula.is_Add and any(term.is_Number for term in formula.args)  # 1 − f
        is_opened = signs.varies(formula) or self._opens_all and not is_fraction
        if self._is_open_logarithm(formula):
            return self._logarithm(formula)
        if not is_opened or not (formula.is_Add or formula.is_Mul):
            taken = signs.taken(formula)
            self._unsigned |= len(taken) == 2
            return (S.Zero, -formula) if taken == {-1} else (formula, S.Zero)
        if formula.is_Add and not self._reaction.is_term and counts_molecules(formula, product, signs):
            self._counting.append(formula)
            return formula, S.Zero
        exchanges = formula.is_Add and is_exchange(formula, self._reaction)
        is_pool = formula in remainders.certain or formula in remainders.likely and not self._opens_all
        if is_pool and not exchanges and signs.taken(formula) != {-1}:
            if formula in remainders.likely:
                self._kept.append(formula)
            self._unsigned = True
            return formula, S.Zero

        opened = len(self._opened)
        parts = [self.of(part, formula if formula.is_Mul else None) for part in formula.args]
        if all(minus == 0 for _, minus in parts):
            return formula, S.Zero
        plus, minus = (Add(*side) for side in zip(*parts, strict=True)) if formula.is_Add else _multiplied(parts)
        count_terms(plus)  # refuses a law that blows up
        if plus == 0 or minus == 0:
            return (formula, S.Zero) if minus == 0 else (S.Zero, minus)
        is_factor = formula.is_Add and not exchanges and is_factored(formula, product, signs)
        # A direction whose rate constant is zero is still a direction: it has a sensitivity.
        taken = signs.taken(formula)
        if len(taken) == 1 and signs.varies(formula) and (is_factor or signs.taken(plus) and signs.taken(minus)):
            del self._opened[opened:]
            return (formula, S.Zero) if taken == {1} else (S.Zero, -formula)
        if is_factor:
            self._opened.append(formula)
        return plus, minus

    def _is_open_logarithm(self, formula: Expr) -> bool:
        """Whether it is a logarithm of both signs in a net rate: a term of an equation, or a law that is a sum."""
        if formula.func.__name__ != "ln" or len(self._signs.taken(formula)) < 2:
            return False
        return self._opens_all or any(total.has(formula) for total in self._reaction.law.atoms(Add))

    def _logarithm(self, formula: Expr) -> tuple[Expr, Expr]:
        """Gompertz's −ln(x/K) is (x/K − ln(x/K)) − x/K: both parts are positive, and the loss is the logistic one."""
        (ratio,), reaction = formula.args, self._reaction
        self._opened.append(formula)
        if self._signs.needs(ratio, {*reaction.reactants, *reaction.products}) and self._signs.value(ratio) != inf:
            return ratio, ratio - formula
        return 1 / ratio + formula, 1 / ratio

    def negative_doubt(self, forward: Expr, backward: Expr) -> Diagnostic | None:
        inside = self._remainders.inside
        if self._unsigned and any(-1 in self._signs.taken(rate, inside) for rate in (forward, backward)):
            return _UNSIGNED(reaction=self._reaction.name)
        return None

    def doubt(self, forward: Expr, backward: Expr) -> Diagnostic | None:
        """The gravest one."""
        reaction, signs = self._reaction, self._signs
        if self._counting:
            return _COUNTING(reaction=reaction.name, part=written(self._counting[0]))
        if negative := self.negative_doubt(forward, backward):
            return negative
        if self._opened:
            return _OPENED(reaction=reaction.name, part=written(self._opened[0]))
        if self._kept:
            return _POOL(reaction=reaction.name, part=written(self._kept[0]))
        used_up = [name for name in reaction.reactants if reaction.change(name) < 0]
        if signs.taken(backward) and any(signs.needs(backward, [name]) for name in used_up):
            return _NEEDS_REACTANTS(reaction=reaction.name)
        return None


def _multiplied(factors: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
    """The parts of a product. The factors of one sign stay outside, as they were written."""
    mixed = [(plus, minus) for plus, minus in factors if plus != 0 and minus != 0]
    outside = [plus + minus for plus, minus in factors if plus == 0 or minus == 0]
    if len(mixed) > 1:  # by halves, so that the result grows as the square of the factors and not exponentially
        (a, b), (c, d) = _multiplied(mixed[: len(mixed) // 2]), _multiplied(mixed[len(mixed) // 2 :])
        mixed = [(a * c + b * d, a * d + b * c)]
    sides = [Mul(*outside, side) for side in (mixed[0] if mixed else (S.One, S.Zero))]
    flipped = sum(plus == 0 for plus, _ in factors) % 2
    return sides[flipped], sides[1 - flipped]
