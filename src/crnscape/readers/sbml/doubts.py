"""What is legal in SBML, but makes a poor network of molecules."""

from sympy import Expr, Function

from crnscape.model.model import Jump
from crnscape.model.names import listing
from crnscape.readers.laws.formulas import KINKED, symbols_of
from crnscape.readers.laws.signs import Signs
from crnscape.readers.totals import Totals


def doubts_about(jumps: list[Jump], rates: list[Expr], signs: Signs, totals: Totals) -> list[str]:
    doubts = []
    read = {symbol.name for rate in rates for symbol in symbols_of(rate)}
    unchecked: dict[str, list[str]] = {}  # the jumps that use a species up at a rate which stays on without it
    for jump, rate in zip(jumps, rates, strict=True):
        for name, count in jump.reactants.items():
            if count > jump.products.get(name, 0) and not signs.needs(rate, [name]):
                unchecked.setdefault(name, []).append(jump.name)
    dummies = [name for name in unchecked if name not in read and name in totals.members]
    for name, culprits in unchecked.items():
        if name in dummies:
            doubts.append(
                f"{name} looks like a dummy source or sink: it is used up by {listing(culprits)}, but no rate depends "
                f"on it. It makes a false conserved total, which cuts off states. If so, use --hold {name}."
            )
        else:
            hint = "" if name in read else f" If it is only a source, use --hold {name}."
            doubts.append(f"The rate of {listing(culprits)} is not zero without {name}, which can turn negative.{hint}")
    limiting = [  # a rate such as X·ln(K/X) removes its own product where it is negative
        Jump(jump.name, jump.products, {}, "")
        for jump, rate in zip(jumps, rates, strict=True)
        if _reverses(rate, jump, signs)
    ]
    doubts += totals.accumulating([*jumps, *limiting], bounded=not dummies)
    if kinked := [jump.name for jump, rate in zip(jumps, rates, strict=True) if _is_kinked(rate, signs)]:
        doubts.append(
            f"The rate of {listing(kinked)} has a kink or a step. The methods assume smooth rates, so a path that "
            "crosses it may not converge."
        )
    counts = {jump.name: [*jump.reactants.values(), *jump.products.values()] for jump in jumps}
    if fractional := [name for name, numbers in counts.items() if any(n != round(n) for n in numbers)]:
        doubts.append(f"A stoichiometry of {listing(fractional)} is not whole. It is taken as the size of the jump.")
    return doubts


def _reverses(rate: Expr, jump: Jump, signs: Signs) -> bool:
    reads_product = any(symbol.name in jump.products for symbol in symbols_of(rate))
    return reads_product and signs.once(rate, "negative", lambda: -1 in signs.taken(rate))


def _is_kinked(rate: Expr, signs: Signs) -> bool:
    return signs.once(rate, "kinked", lambda: any(f.name in KINKED and signs.varies(f) for f in rate.atoms(Function)))
