"""Events in a file's kinetics: which of them matter, the clocks that they read, and their way onto the tape."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from sympy import Add, Expr, Function, S, Symbol

from crnscape.model.events import NONE, Assignment, Event
from crnscape.model.names import listing
from crnscape.model.tape import Tape
from crnscape.readers.laws.formulas import TIME, Input, call, emit, number, symbols_of, written
from crnscape.readers.laws.kinetics import KineticModel, WrittenEvent

_REPEATING = ("sin", "cos", "floor", "ceiling", "rem", "quotient")
_SIGNS = {"gt": ">", "lt": "<", "geq": ">=", "leq": "<=", "eq": "==", "neq": "!=", "and": "and", "or": "or"}


def needed_by(formulas: Iterable[Expr], kinetics: KineticModel) -> set[Symbol]:
    """All that these formulas read, all that is read by the events that change any of it, and so on."""
    needed, before = set[Symbol]().union(*map(symbols_of, formulas)), -1
    while len(needed) > before:
        before = len(needed)
        for event in kinetics.events:
            needed.update(*map(symbols_of, event.only(needed).formulas if needed & event.targets else ()))
    return needed


def with_needed_events(kinetics: KineticModel) -> KineticModel:
    """Without the assignments to what no species, rate or observable depends on."""
    roots = [*map(Symbol, kinetics.species), *(r.law for r in kinetics.reactions), *kinetics.observables.values()]
    needed = needed_by(roots, kinetics)
    events = tuple(event.only(needed) for event in kinetics.events if needed & event.targets)
    inputs = {symbol: start for symbol, start in kinetics.inputs.items() if symbol in needed}
    return replace(kinetics, events=events, inputs=inputs)


def as_clock(kinetics: KineticModel, name: str, all_species: bool) -> tuple[Expr, KineticModel] | None:
    """A variable as a formula of the time, and the events that keep that right, if it is no number of molecules.

    Its equation must be x' = a·x + b, and it must be an age (a = 0), a compartment, or a size that a trigger reads.
    """
    x, terms = Symbol(name), [reaction for reaction in kinetics.reactions if reaction.change(name)]
    rate = Add(*[term.law for term in terms]) / number(kinetics.sizes[kinetics.species.index(name)])
    if not all(term.is_term for term in terms) or any(x in symbols_of(part) for part in rate.atoms(Function)):
        return None
    a, b = rate.diff(x), rate.xreplace({x: S.Zero})
    if x in kinetics.refusals or not symbols_of(a) | symbols_of(b) <= {*kinetics.values, *kinetics.inputs}:
        return None
    is_trigger = any(x in symbols_of(event.trigger) for event in kinetics.events)
    has_events = is_trigger or any(x in event.targets for event in kinetics.events)
    if a == 0:
        waves = [f for r in kinetics.reactions for f in r.law.atoms(Function) if f.name in _REPEATING]
        is_clock = has_events or all_species or any(x in symbols_of(wave) for wave in waves)
    elif name in kinetics.units.compartments:
        is_clock = has_events or all_species
    else:
        is_clock = b == 0 and is_trigger and not all(reaction.is_term for reaction in kinetics.reactions)
    if not is_clock or name in kinetics.molecular and rate != 1:
        return None

    def grown(start: Expr, span: Expr) -> Expr:
        if a == 0:
            return start + b * span
        factor = call("exp", a * span)
        return start * factor + b * ((factor - 1) / a + call("eq", a, 0) * span)

    start, moving = kinetics.initial.get(name, S.Zero), {x, *symbols_of(rate)}
    if not any(moving & event.targets for event in kinetics.events):
        return grown(start, TIME), kinetics
    last, since = Input(f"{name}0"), Input(f"t0({name})")  # its value at the last event that changed its course
    now = grown(last, TIME - since)

    def resetting(event: WrittenEvent) -> WrittenEvent:
        given = {last if target == x else target: value for target, value in event.assignments.items()}
        late = {since: TIME} | ({} if last in given else {last: now})
        return replace(event, assignments=given, late=event.late | late) if moving & event.targets else event

    inputs = {**kinetics.inputs, last: start, since: S.Zero}
    return now, replace(kinetics, events=tuple(map(resetting, kinetics.events)), inputs=inputs)


def recrossing(events: Iterable[WrittenEvent], species: Collection[str]) -> list[str]:
    """A caveat on the events that leave the state at the threshold of their trigger."""
    names = []
    for event in events:
        read = symbols_of(event.trigger)
        if any(Symbol(name) in read for name in species) and (
            event.delay is not None or read.isdisjoint(event.targets)
        ):
            names.append(event.name)
    if not names:
        return []
    return [
        f"noise can cross the threshold of the event {listing(names, most=4)} several times in passing it, either way, "
        "and a simulation fires it each time, which the rate equations do not"
    ]


def in_words(trigger: Expr, delay: Expr | None, assignments: dict[str, Expr]) -> str:
    def condition(formula: Expr, is_inside: bool = False) -> str:
        if not isinstance(formula, Function) or formula.name not in _SIGNS:
            return written(formula)
        text = f" {_SIGNS[formula.name]} ".join(condition(part, True) for part in formula.args)
        return f"({text})" if is_inside and formula.name in ("and", "or") else text

    after = "" if delay is None else f"{written(delay)} after "
    return f"at {after}{condition(trigger)}: " + ", ".join(f"{name} = {written(f)}" for name, f in assignments.items())


def emit_event(tape: Tape, event: WrittenEvent, steps: dict[Expr, int], targets: Collection[Symbol]) -> Event:
    """`targets` are the species, and then the variables."""
    place = {symbol: k for k, symbol in enumerate(targets)}
    assignments = [
        Assignment(place[target], emit(tape, formula, steps), target in event.late)
        for target, formula in (event.assignments | event.late).items()
    ]
    delay, priority = (NONE if part is None else emit(tape, part, steps) for part in (event.delay, event.priority))
    trigger = tape.with_ties(emit(tape, event.trigger, steps))
    return Event(event.name, event.text, trigger, tuple(assignments), delay, priority, *event.flags)
