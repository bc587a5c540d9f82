"""Jumps for differential equations, which give the drift but not the noise.

By the usual convention each positive term is a birth and each negative one a death, and a term that leaves one
variable and enters another is one conversion. The drift is the file's whatever the jumps, but the barriers are not.

The jumps must conserve the totals that the equations conserve. If they did not, the noise would move a total that the
drift never restores, and every fixed point would lie on a line.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from sympy import Add, Expr, Mul, S, Symbol

from crnscape.arrays import Array
from crnscape.diagnostics import Diagnostic
from crnscape.errors import InputError
from crnscape.model.names import listing
from crnscape.readers.laws.formulas import Values, evaluate, number, symbols_of
from crnscape.readers.laws.kinetics import KineticModel, Reaction
from crnscape.readers.laws.remainders import Remainders
from crnscape.readers.laws.signs import Signs
from crnscape.readers.laws.split import split_term

Changes = dict[str, float]
_MOST_SUMMANDS = 64  # of one term; a term that multiplies out to more stays whole, and is matched whole
_ROUNDING = 1e-11  # of a net rate, relative to its terms
_CONFIRMED = 1e-7  # the same for a total whose weights are themselves computed


class _Entry(NamedTuple):
    """A multiple of some rate in the equation of one variable."""

    variable: str
    times: float  # negative for a loss
    part: int  # which gain or loss of which term it comes from
    summand: Expr


def negative_variable(name: str, when: str, line: int | None = None) -> InputError:
    return InputError(
        f"{name} goes negative{when}. Only amounts have noise that can be read from their equations. If it is a "
        "voltage or a deviation, shift it so that it stays positive, or use --hold if nothing depends on it",
        line=line,
    )


def assumption(variables: Sequence[str]) -> str:
    return f"the noise of {listing(variables, most=4)} is assumed from the terms of the equations"


def jumps_of_terms(
    terms: Sequence[Reaction], signs: Signs, remainders: Remainders, conserves: Callable[[Changes], bool]
) -> tuple[list[Reaction], list[Diagnostic]]:
    """The jumps, in the order of the terms, and any doubts. `conserves` tells if a jump keeps the conserved totals."""
    entries: dict[Expr, list[_Entry]] = {}
    parts: list[Reaction] = []  # the gain and the loss of each term
    doubts = []
    for term in terms:
        (variable,) = term.products
        gain, loss, doubt = split_term(term, signs, remainders)
        if doubt:
            doubts.append(doubt)
        directions = [(sign, part) for sign, part in ((1.0, gain), (-1.0, loss)) if part != 0]
        for sign, part in directions or [(1.0, gain)]:  # a term of zero still makes its variable a coordinate
            for summand in _summands(part, signs):
                times, rate = summand.as_coeff_Mul()
                if times <= 0:  # its sign is that of a negative parameter, or there is no rate at all
                    times, rate = S.One, summand
                entries.setdefault(rate, []).append(_Entry(variable, sign * float(times), len(parts), summand))
            parts.append(Reaction.of("", {variable: sign}, part))

    multiples = [changes for rate, found in entries.items() if (changes := _by_order(rate, found))]
    jumps: list[tuple[int, Reaction]] = []
    unmatched: dict[int, list[Expr]] = {}
    for rate, found in entries.items():
        conversions, left = _matched(found, multiples)
        apart = [changes for changes, _ in conversions] + [{entry.variable: 1.0} for entry in left]
        if not all(map(conserves, apart)) and (together := _together(found)) and conserves(together[0]):
            conversions, left = [together], []  # as A + B → 0 is one jump, if A − B is conserved
        jumps += [(found[0].part, Reaction.of("", changes, number(times) * rate)) for changes, times in conversions]
        for entry in left:
            unmatched.setdefault(entry.part, []).append(entry.summand)
    for k, summands in unmatched.items():  # a part that went into no conversion is shown as it was written
        is_whole = len(summands) == len(_summands(parts[k].law, signs))
        jumps.append((k, parts[k] if is_whole else replace(parts[k], law=Add(*summands))))
    return [jump for _, jump in sorted(jumps, key=itemgetter(0))], doubts


def named(jumps: Iterable[Reaction]) -> list[Reaction]:
    """The jumps, each called after what it does, and numbered where that is not enough."""
    result, counts = [], dict[str, int]()
    for jump in jumps:
        lost, made = "+".join(jump.reactants), "+".join(jump.products)
        name = f"{lost} to {made}" if lost and made else f"death of {lost}" if lost else f"birth of {made}"
        counts[name] = counts.get(name, 0) + 1
        result.append(replace(jump, name=name if counts[name] == 1 else f"{name} ({counts[name]})"))
    return result


def _summands(rate: Expr, signs: Signs) -> list[Expr]:
    """A one-way rate multiplied out, as far as each part is one too: (a + b)·x may go two ways, but (1 − f)·x not."""
    if rate.is_Add and not any(-1 in signs.taken(part) or part.could_extract_minus_sign() for part in rate.args):
        return [summand for part in rate.args for summand in _summands(part, signs)]
    if rate.is_Mul:
        factors = [_summands(factor, signs) for factor in rate.args]
        if 1 < math.prod(map(len, factors)) <= _MOST_SUMMANDS:
            return [Mul(*choice) for choice in product(*factors)]
    return [rate]


def _matched(entries: list[_Entry], multiples: list[Changes]) -> tuple[list[tuple[Changes, float]], list[_Entry]]:
    """The conversions among the entries of one rate, each with its multiple of that rate, and the entries left over."""
    whole, least = _in_multiples(entries)
    if len(whole) == len(entries) and (whole in multiples or {name: -n for name, n in whole.items()} in multiples):
        return [(whole, least)], []  # 2 M → D, or the way back

    conversions, left = [], []
    by_size: dict[str, list[_Entry]] = {}
    for entry in entries:
        by_size.setdefault(f"{abs(entry.times):.12g}", []).append(entry)
    for same in by_size.values():
        changes, size = _in_multiples(same)
        if len(changes) == len(same) and len(set(changes.values())) == 2:
            conversions.append((changes, size))
        else:
            left += same

    losses, gains = [entry for entry in left if entry.times < 0], [entry for entry in left if entry.times > 0]
    balanced = len(losses) == 1 and math.isclose(-losses[0].times, sum(gain.times for gain in gains), rel_tol=1e-12)
    if balanced and all(gain.variable != losses[0].variable for gain in gains):  # 3·x leaves, as 2·x and x
        return conversions + [({losses[0].variable: -1.0, gain.variable: 1.0}, gain.times) for gain in gains], []
    return conversions, left


def _in_multiples(entries: list[_Entry]) -> tuple[Changes, float]:
    """Each variable's entry as a multiple of the smallest, and that one."""
    least = min(abs(entry.times) for entry in entries)
    return {entry.variable: round(entry.times / least, 9) for entry in entries}, least


def _together(entries: list[_Entry]) -> tuple[Changes, float] | None:
    """All the entries of one rate as one jump, with its multiple of that rate. None if they cancel."""
    net: dict[str, _Entry] = {}
    for entry in entries:
        earlier = net[entry.variable].times if entry.variable in net else 0
        net[entry.variable] = entry._replace(times=earlier + entry.times)
    remaining = [entry for entry in net.values() if entry.times]
    return _in_multiples(remaining) if remaining else None


def _by_order(rate: Expr, entries: list[_Entry]) -> Changes | None:
    """The change of a conversion in which each variable loses as many molecules as its power in the rate."""
    changes, powers = _in_multiples(entries)[0], rate.as_powers_dict()
    lost = {variable: -count for variable, count in changes.items() if count < 0}
    fits = all(powers.get(Symbol(variable)) == round(count) for variable, count in lost.items())
    whole = all(count % 1 == 0 for count in changes.values())
    return changes if fits and whole and len(lost) < len(changes) and max(lost.values(), default=0) > 1 else None


def invariants(kinetics: KineticModel) -> tuple[Array, frozenset[Symbol]]:
    """(totals, species): weights of amounts whose sum no value changes, and the parameters that the weights rest on."""
    random = np.random.default_rng(0)
    count = 4 * len(kinetics.species) + 16
    used = frozenset().union(*(symbols_of(reaction.law) for reaction in kinetics.reactions))
    free = [symbol for symbol in kinetics.values if symbol in used - kinetics.structural]
    amounts = {Symbol(name): np.exp(random.uniform(-2, 2, count)) for name in kinetics.species}
    signs = Signs.of(kinetics)
    inputs = {symbol: np.resize(samples, count) for symbol, samples in signs.inputs.items()}
    starts = {Symbol(name): signs.value(formula) for name, formula in kinetics.initial.items()}
    near_start = {symbol: amount * (starts.get(symbol) or 1) for symbol, amount in amounts.items()}
    generic = {symbol: random.uniform(0.5, 2) for symbol in free}

    def totals(varied: Sequence[Symbol], values: Mapping[Symbol, float]) -> Array:
        each = {symbol: random.uniform(0.5, 2, count) for symbol in varied} | inputs
        found = np.eye(len(kinetics.species))
        # In some units one term dwarfs the rest at amounts near 1, so a total must hold at the model's own scale too.
        for sample, tolerance in (amounts, _ROUNDING), (near_start, _CONFIRMED):
            if len(found):
                found = _conserved(kinetics, {**kinetics.values, **values, **sample, **each}, count, found, tolerance)
        return found

    always, at_one_choice = totals(free, {}), totals([], generic)
    if len(at_one_choice) <= len(always):
        return always, frozenset()
    # Such as the ratio of two volumes, by which a flux is scaled in one of two equations.
    weights = frozenset(symbol for symbol in free if len(totals([symbol], generic)) < len(at_one_choice))
    return totals([symbol for symbol in free if symbol not in weights], {}), weights


def _conserved(kinetics: KineticModel, values: Values, count: int, sums: Array, tolerance: float) -> Array:
    """The combinations of these `sums` of amounts that have no drift at the `count` points in `values`."""
    changes = np.array([[reaction.change(name) for name in kinetics.species] for reaction in kinetics.reactions])
    rates = np.column_stack([evaluate(reaction.law, values, (count,)) for reaction in kinetics.reactions])
    rates = rates[np.isfinite(rates).all(axis=1)]
    if len(rates) <= len(kinetics.species):
        return sums if tolerance == _CONFIRMED else sums[:0]
    drift, gross = rates @ changes @ sums.T, np.abs(rates) @ np.abs(changes) @ np.abs(sums.T)
    scale = np.median(gross, axis=0)
    scale[scale == 0] = 1
    heights = (gross / scale).max(axis=1, keepdims=True).clip(1)
    _, singular, directions = np.linalg.svd(drift / scale / heights, full_matrices=False)
    found = _reduced(directions[singular < tolerance], range(len(scale)))[0] / scale @ sums
    return found / np.abs(found).max(axis=1, keepdims=True)


def _reduced(rows: Array, order: Sequence[int]) -> tuple[Array, list[int]]:
    """Rows of the same span that are the identity in the first possible columns of `order`, and those columns."""
    rows, pivots = rows.copy(), list[int]()
    for column in order:
        done = len(pivots)
        if done < len(rows) and (size := np.abs(rows[done:, column]) / np.abs(rows[done:]).max(axis=1)).max() > 1e-8:
            best = done + int(size.argmax())
            rows[[done, best]] = rows[[best, done]]
            pivot = rows[done] / rows[done, column]
            rows -= np.outer(rows[:, column], pivot)
            rows[done] = pivot
            pivots.append(column)
    rows[np.abs(rows) < 1e-8 * np.abs(rows).max(axis=1, keepdims=True)] = 0
    return rows, pivots


def conserves(totals: Array, species: Sequence[str], changes: Mapping[str, float]) -> bool:
    """Whether a jump with these changes leaves every total as it is."""
    row = np.array([changes.get(name, 0) for name in species])
    return bool((np.abs(totals @ row) <= 1e-9 * np.abs(totals) @ np.abs(row)).all())


def conserving(jumps: list[Reaction], totals: Array, kinetics: KineticModel, signs: Signs) -> list[Reaction]:
    """The jumps, with one variable of each total that they break made to follow the others. The drift stays the same.

    The variables chosen are those with which the fewest jumps take from a species that their rate does not need.
    """
    species = kinetics.species
    changes = np.array([[jump.change(name) for name in species] for jump in jumps])
    broken = [not conserves(totals, species, dict(zip(species, row, strict=True))) for row in changes]
    if not any(broken):
        return jumps

    def following(order: list[int]) -> list[Reaction]:
        laws, dependent = _reduced(totals, order)
        mended = changes.copy()
        mended[:, dependent] -= changes @ laws.T
        rows = [{s: float(f"{n:.11g}") for s, n in zip(species, row, strict=True) if abs(n) > 1e-9} for row in mended]
        return [
            Reaction.of(jump.name, row, jump.law) if breaks else jump
            for jump, row, breaks in zip(jumps, rows, broken, strict=True)
            if row
        ]

    def faults(order: list[int]) -> tuple[int, int]:
        mended = following(order)
        unneeded = sum(not signs.needs(j.law, [name]) for j in mended for name in j.reactants if j.change(name) < 0)
        return unneeded, sum(count % 1 != 0 for j in mended for count in (*j.reactants.values(), *j.products.values()))

    order = [species.index(name) for name in kinetics.variables]
    others = [k for k in range(len(species)) if k not in order]
    for candidate in [k for k in order if totals[:, k].any()]:
        order = min(order, [candidate, *(k for k in order if k != candidate)], key=lambda first: faults(first + others))
    return following(order + others)
