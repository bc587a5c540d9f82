"""From a file's kinetics to a network of molecules that can come to rest.

Waste, counters, dummy sources and clocks are left out. What is legal in SBML, but makes a poor network, gets a warning.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from sympy import Add, Expr, Float, Function, S, Symbol

from crnscape.errors import InputError
from crnscape.model.names import listing
from crnscape.model.units import Units
from crnscape.readers.laws.equations import negative_variable
from crnscape.readers.laws.events import as_clock, needed_by, with_needed_events
from crnscape.readers.laws.formulas import KINKED, TIME, number, symbols_of, written
from crnscape.readers.laws.kinetics import UNDEFINED, KineticModel, Reaction
from crnscape.readers.laws.signs import Signs
from crnscape.readers.totals import Step, Totals, piling_note, unread_species
from crnscape.readers.units import Conversion, Overrides

_LATE, _LATER = 1e30, 3.7e33  # two readings of a clock, whose eighth powers are still finite


def essentials(kinetics: KineticModel, dummies: Collection[str], all_species: bool) -> tuple[KineticModel, list[str]]:
    """What is left, and the species in it that may be dummies too. What it needs but cannot be read is refused.

    With `all_species`, only the dummies are left out.
    """
    if not kinetics.species:
        raise InputError(
            "nothing changes in this model, so there is nothing to compute. Each species is a boundary species, is "
            "constant or held, is given by an assignment rule, or is in no reaction that makes or removes it"
        )
    kinetics, suspects = _without_unread(_with_clocks_as_time(kinetics, all_species), dummies, all_species)
    needed = needed_by([*map(Symbol, kinetics.species), *(r.law for r in kinetics.reactions)], kinetics)
    for symbol, refusal in kinetics.refusals.items():
        if symbol in needed:
            check_initial_values(kinetics, Signs.of(kinetics))  # first, as no option mends them
            raise refusal.with_traceback(None)
    known = {*map(Symbol, kinetics.species), *kinetics.values, *kinetics.inputs, TIME, UNDEFINED} - {*kinetics.refusals}
    shown = {name: f for name, f in kinetics.observables.items() if needed_by([f], kinetics) <= known}
    kinetics = _without_gaps(with_needed_events(replace(kinetics, observables=shown)))
    kinetics = _deciding(kinetics, [*kinetics.inputs.values(), *(f for e in kinetics.events for f in e.formulas)])
    return kinetics if all_species or kinetics.events else _without_clocks(kinetics), suspects


def in_one_unit(kinetics: KineticModel, given: Overrides) -> tuple[KineticModel, Units]:
    """The same drift, with every rate in the one unit of amount that V counts the molecules of. And the units."""
    group_of = {name: [name] for name in kinetics.species}
    for first, *others in (reaction.changes for reaction in kinetics.reactions):
        for name in others:
            if group_of[name] is not group_of[first]:
                group_of |= dict.fromkeys(joined := group_of[first] + group_of[name], joined)
    conversion = Conversion(kinetics.units, given, list(dict.fromkeys(map(tuple, group_of.values()))))
    if not (factors := conversion.factors):
        return kinetics, conversion.units

    def rescaled(reaction: Reaction) -> Reaction:
        factor = number(factors.get(next(iter(reaction.changes)), 1.0))
        return replace(reaction, law=Add(*[factor * term for term in Add.make_args(reaction.law)]))

    return replace(
        kinetics,
        sizes=tuple(size * factors.get(name, 1.0) for name, size in zip(kinetics.species, kinetics.sizes, strict=True)),
        reactions=tuple(map(rescaled, kinetics.reactions)),
        structural=kinetics.structural.union(map(Symbol, kinetics.units.depends_on)),
    ), conversion.units


def check_initial_values(kinetics: KineticModel, signs: Signs) -> None:
    for name, formula in kinetics.initial.items():
        value = signs.value(formula)
        if value < 0 and name in kinetics.variables:
            raise negative_variable(name, f": it starts at {value:g}")
        if not 0 <= value < np.inf:
            raise InputError(f"the initial value of {name} is {value:g}, but an amount must be finite and not negative")


def _with_clocks_as_time(kinetics: KineticModel, all_species: bool) -> KineticModel:
    """An age, or a size that grows by itself, has no noise. It is replaced by its formula in the time."""
    for name in kinetics.variables if kinetics.frozen_time is None else ():
        if len(kinetics.species) > 1 and (found := as_clock(kinetics, name, all_species)):
            now, kinetics = found
            kinetics = _substituted(_without(kinetics, [name]), {Symbol(name): now})
            note = f"{name} is no number of molecules: it follows its equation exactly, without noise."
            observables = {name: now, **kinetics.observables} if all_species else kinetics.observables
            kinetics = replace(kinetics, notes=(*kinetics.notes, note), observables=observables)
    return kinetics


def _without_unread(
    kinetics: KineticModel, dummies: Collection[str], all_species: bool
) -> tuple[KineticModel, list[str]]:
    steps = [Step(r.changes, [s.name for s in symbols_of(r.law) if s != TIME]) for r in kinetics.reactions]
    wanted, falling = set[str](), list[str]()
    if all_species:  # one that falls below zero is no amount, and comes back as a dummy
        wanted, falling = _counters(kinetics, {*unread_species(kinetics.species, steps).piling} - {*dummies})
    while True:  # what is kept needs all that its events read
        piling, drained, tied = unread_species(kinetics.species, steps, dummies, wanted)
        left = _without(kinetics, {*piling, *drained})
        roots = [*map(Symbol, left.species), *(reaction.law for reaction in left.reactions)]
        needed = needed_by(roots, kinetics)
        if not (lacking := {name for name in (*piling, *drained) if Symbol(name) in needed}):
            break
        wanted, dummies = wanted | lacking, {*dummies} - lacking
    warnings = []
    if drained:
        users = [reaction for reaction in kinetics.reactions if any(reaction.change(name) < 0 for name in drained)]
        holds = " ".join(f"--hold {name}" for name in drained[:3]) + (" ..." if len(drained) > 3 else "")
        warnings.append(
            f"No rate depends on {listing(drained)}, which {listing(r.name for r in users)} would use up. That is "
            f"taken for a dummy source or sink, which makes a false conserved total, and is left out as with "
            f"{holds}. If mass action is meant, the rate of {users[0].name} is {_mass_action_form(users[0])}."
        )
    notes = (*kinetics.notes, *piling_note(piling))
    return replace(left, notes=notes, warnings=(*kinetics.warnings, *warnings)), tied + falling


def _counters(kinetics: KineticModel, piling: Collection[str]) -> tuple[set[str], list[str]]:
    """Of the species that no steady state needs, those that can be followed, and among them those that can fall."""
    signs = Signs.of(kinetics)
    readable = [name for name in piling if needed_by([Symbol(name)], kinetics).isdisjoint(kinetics.refusals)]
    found = {name for name in readable if signs.value(kinetics.initial.get(name, S.Zero)) >= 0}
    falling = {name for r in kinetics.reactions if r.is_term and -1 in signs.taken(r.law) for name in r.products}
    return found, sorted(found & falling)


def _mass_action_form(reaction: Reaction) -> str:
    """The law, times the reactants that it lacks."""
    lacking = {
        name: count for name, count in reaction.reactants.items() if Symbol(name) not in symbols_of(reaction.law)
    }
    law = written(reaction.law)
    law = "(...)" if len(law) > 40 else f"({law})" if reaction.law.is_Add else law
    return "*".join([law, *(name if count == 1 else f"{name}^{count:g}" for name, count in lacking.items())])


def _without(kinetics: KineticModel, gone: Collection[str]) -> KineticModel:
    def kept(by_species: Mapping) -> dict:
        return {name: value for name, value in by_species.items() if name not in gone}

    reactions = [replace(r, reactants=kept(r.reactants), products=kept(r.products)) for r in kinetics.reactions]
    sizes = kept(dict(zip(kinetics.species, kinetics.sizes, strict=True)))
    return replace(
        kinetics,
        species=tuple(sizes),
        sizes=tuple(sizes.values()),
        initial=kept(kinetics.initial),
        units=kinetics.units._replace(quantities=kept(kinetics.units.quantities)),
        reactions=tuple(reaction for reaction in reactions if reaction.changes),
    )


def _substituted(kinetics: KineticModel, values: Mapping[Symbol, Expr]) -> KineticModel:
    return replace(
        kinetics,
        initial={name: formula.xreplace(values) for name, formula in kinetics.initial.items()},
        reactions=tuple(replace(reaction, law=reaction.law.xreplace(values)) for reaction in kinetics.reactions),
        followers={name: formula.xreplace(values) for name, formula in kinetics.followers.items()},
        assigned=tuple(formula.xreplace(values) for formula in kinetics.assigned),
        events=tuple(event.with_formulas(lambda formula: formula.xreplace(values)) for event in kinetics.events),
        inputs={symbol: start.xreplace(values) for symbol, start in kinetics.inputs.items()},
        observables={name: formula.xreplace(values) for name, formula in kinetics.observables.items()},
    )


def _deciding(kinetics: KineticModel, formulas: Iterable[Expr]) -> KineticModel:
    """The same, marked to be read again if a number in these formulas changes."""
    return replace(kinetics, decisive=kinetics.decisive.union(*map(symbols_of, formulas)))


def _without_gaps(kinetics: KineticModel) -> KineticModel:
    """Zero where no piece of a piecewise formula applies, with a warning if there is such a place."""
    signs = Signs.of(kinetics)
    formulas = {f"the rate of {reaction.name}": reaction.law for reaction in kinetics.reactions}
    formulas |= {f"the initial value of {name}": formula for name, formula in kinetics.initial.items()}
    formulas = {what: formula for what, formula in formulas.items() if UNDEFINED in symbols_of(formula)}
    kinetics = _deciding(kinetics, formulas.values())
    gaps = [what for what, formula in formulas.items() if not _agree(formula, UNDEFINED, 0, 1, signs)]
    warning = (
        f"A piecewise formula in {listing(gaps)} has no 'otherwise'. SBML leaves it undefined where no piece applies, "
        "and 0 is taken there. Add the value that is meant."
    )
    warnings = (*kinetics.warnings, warning) if gaps else kinetics.warnings
    return replace(_substituted(kinetics, {UNDEFINED: S.Zero}), warnings=warnings)


def _without_clocks(kinetics: KineticModel) -> KineticModel:
    """A species that grows at a constant rate is a clock. If the rates that read it level off, take their limit."""
    signs = Signs.of(kinetics)
    changing, reading = defaultdict[str, list[Reaction]](list), defaultdict[Symbol, list[Reaction]](list)
    for reaction in kinetics.reactions:
        for name in reaction.changes:
            changing[name].append(reaction)
        for symbol in symbols_of(reaction.law):
            reading[symbol].append(reaction)
    for name in kinetics.species if len(kinetics.species) > 1 else ():
        clock, ticks, readers = Symbol(name), changing[name], reading[Symbol(name)]
        if not readers or any(signs.varies(reaction.law) for reaction in ticks):
            continue
        kinetics = _deciding(kinetics, [reaction.law for reaction in (*ticks, *readers)])
        if any(reaction.change(name) * signs.value(reaction.law) <= 0 for reaction in ticks):
            continue
        if all(_agree(reaction.law, clock, _LATE, _LATER, signs) for reaction in readers):
            note = (
                f"{name} is a clock: it grows at a constant rate. The rates that read it level off, and are taken at "
                f"their limit. For an earlier moment, use --hold {name} --set initial.{name}=..."
            )
            later = _substituted(_without(kinetics, [name]), {clock: Float(_LATE)})
            return _without_clocks(replace(later, notes=(*kinetics.notes, note)))
        warning = (
            f"{name} grows at a constant rate, like time, and the rate of {readers[0].name} goes on changing with "
            f"it. To freeze it at one moment, use --hold {name} --set initial.{name}=100."
        )
        kinetics = replace(kinetics, warnings=tuple(dict.fromkeys([*kinetics.warnings, warning])))
    return kinetics


def _agree(formula: Expr, symbol: Symbol, one: float, other: float, signs: Signs) -> bool:
    """Whether the formula is the same at two values of a symbol, over amounts that are small beside a late clock."""
    points, stand_in = signs.cloud.clip(max=_LATE**0.4), Symbol("#varied")
    names, formula = [species.name for species in signs.species], formula.xreplace({symbol: stand_in})
    first, second = (
        Signs(names, {**signs.values, stand_in: value}, signs.inputs).at(formula, points) for value in (one, other)
    )
    known = np.isfinite(first) | np.isfinite(second)
    return bool(known.any()) and np.allclose(first[known], second[known], rtol=1e-12, atol=0)


def unchecked_losses(jumps: Sequence[Reaction], signs: Signs) -> dict[str, list[str]]:
    """By species, the jumps that can take it below zero: those whose rate stays on without it, or turns negative."""
    unchecked: dict[str, list[str]] = {}
    for jump in jumps:
        for name in jump.reactants | jump.products:
            drains = jump.change(name) < 0 or jump.change(name) > 0 and -1 in signs.taken(jump.law)
            if drains and not signs.needs(jump.law, [name]):
                unchecked.setdefault(name, []).append(jump.name)
    return unchecked


def warnings_about(
    jumps: Sequence[Reaction], kinetics: KineticModel, signs: Signs, totals: Totals, all_species: bool
) -> list[str]:
    read = {symbol.name for jump in jumps for symbol in symbols_of(jump.law)}
    losing = [replace(jump, products={s: n for s, n in jump.products.items() if s in jump.reactants}) for jump in jumps]
    unchecked = unchecked_losses(losing, signs)
    dummies = [name for name in unchecked if name not in read and name in totals.members]
    # A constant in place of a law, as in A + B -> C; k, is the commonest mistake of those who expect mass action.
    bare = [r for r in kinetics.reactions if unchecked.keys() & r.reactants.keys() and not signs.varies(r.law)]
    warnings = []
    if bare and read.isdisjoint(kinetics.species):
        forms = listing((f"{_mass_action_form(reaction)} for {reaction.name}" for reaction in bare), most=4)
        warnings.append(
            "The rates lack their reactants: what is written is the whole rate law, and not a rate constant. "
            f"For mass action, write {forms}."
        )
        unchecked = {}
    for name, culprits in unchecked.items():
        if name in dummies:
            warnings.append(
                f"{name} looks like a dummy source or sink: it is used up by {listing(culprits)}, but no rate depends "
                f"on it. It makes a false conserved total, which cuts off states. If so, use --hold {name}."
            )
        else:
            warnings.append(f"The rate of {listing(culprits)} is not zero without {name}, which can turn negative.")
        if own := [reaction for reaction in bare if name in reaction.reactants]:
            warnings[-1] += f" For mass action, the rate of {own[0].name} is {_mass_action_form(own[0])}."
    removing = [jump.changes for jump in jumps if signs.taken(jump.law)]
    # A rate such as X·ln(K/X) removes its own product where it is negative.
    removing += [dict.fromkeys(jump.products, -1.0) for jump in jumps if _reverses(jump, signs)]
    warnings += [] if all_species or kinetics.events else totals.accumulating(removing, bounded=not dummies)
    if kinked := [jump.name for jump in jumps if _is_kinked(jump.law, signs)]:
        warnings.append(
            f"The rate of {listing(kinked)} has a kink or a step. The methods assume smooth rates, so a path that "
            "crosses it may not converge."
        )
    counts = {jump.name: [*jump.reactants.values(), *jump.products.values()] for jump in jumps}
    if fractional := [name for name, numbers in counts.items() if any(n != round(n) for n in numbers)]:
        warnings.append(f"A stoichiometry of {listing(fractional)} is not whole. It is taken as the size of the jump.")
    return warnings


def _reverses(jump: Reaction, signs: Signs) -> bool:
    return any(symbol.name in jump.products for symbol in symbols_of(jump.law)) and -1 in signs.taken(jump.law)


def _is_kinked(rate: Expr, signs: Signs) -> bool:
    return signs.once(rate, "kinked", lambda: any(f.name in KINKED and signs.varies(f) for f in rate.atoms(Function)))
