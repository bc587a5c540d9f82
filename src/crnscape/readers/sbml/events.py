"""The events of an SBML model: as they are written, or with `time` set, as the values that they have given inputs."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import libsbml
from sympy import Expr, Function, Symbol

from crnscape.errors import InputError
from crnscape.model.names import INITIAL, listing
from crnscape.readers.laws.events import in_words
from crnscape.readers.laws.formulas import RELATIONS, TIME, Input, evaluate, number, symbols_of
from crnscape.readers.laws.kinetics import WrittenEvent
from crnscape.readers.sbml.index import Index
from crnscape.readers.sbml.scope import NameScope, blame


class _Unclear(Exception):
    """An event is more than a switch at a fixed moment. The message says why."""


class _Switch(NamedTuple):
    moment: float
    just_after: bool  # as for time > 5, which at time 5 has not yet happened
    formula: Expr  # which may read the input's earlier value


def event_names(index: Index, events: Iterable[libsbml.Event]) -> str:
    return listing(_name(index, event, k) for k, event in enumerate(events))


def _name(index: Index, event: libsbml.Event, place: int) -> str:
    return index.spell(event.getId()) or event.getName() or f"number {place + 1}"


def _is_triggered(event: libsbml.Event) -> bool:
    return bool(event.isSetTrigger() and event.getTrigger().isSetMath())


class Events:
    """Gives `scope` the inputs as it asks for them, so that an event refuses nothing unless a rate depends on it."""

    def __init__(self, scope: NameScope, events: Sequence[libsbml.Event]) -> None:
        self._scope, self._index = scope, scope.index
        self._events, self._now = events, scope.settings.get(self._index.time)
        self._by_target: dict[str, list[tuple[libsbml.Event, libsbml.ASTNode]]] = {}
        for event in events:
            for assignment in event.event_assignments if _is_triggered(event) else ():
                if assignment.isSetMath():
                    target = self._index.spell(assignment.getVariable())
                    self._by_target.setdefault(target, []).append((event, assignment.getMath()))
        self._frozen: dict[str, None] = {}
        scope.inputs = self._input

        # The events' own formulas are read where time and all that events change are unknowns.
        settings = {name: value for name, value in scope.settings.items() if name != self._index.time}
        self._own = NameScope(self._index, scope.held, settings) if events else scope
        if events:
            self._own.inputs = lambda name: Symbol(name) if name in self._by_target else None

    def _refusals(self) -> dict[Symbol, InputError]:
        changing = [name for name in self._by_target if name in self._scope.changing and self._may_change(name)]
        return {Symbol(n): self._refusal(n, f"they change {n}, which is no input") for n in changing}

    def written(self) -> tuple[tuple[WrittenEvent, ...], dict[Symbol, Expr]]:
        """The events that may fire, and the initial value of each input that they set. None if the time is set.

        What cannot be read refuses its target.
        """
        scope, events, inputs = self._scope, [], {}
        if self._now is not None:
            scope.refusals |= self._refusals()
            return (), {}
        targets = {name: Symbol(name) if name in scope.changing else self._input(name) for name in self._by_target}
        for name, target in targets.items():
            if isinstance(target, Input):
                with self._refusing([target]):
                    inputs[target] = scope.start(name)
        for place, event in enumerate(self._events):
            nodes = {self._index.spell(a.getVariable()): a.getMath() for a in event.event_assignments if a.isSetMath()}
            nodes = {name: node for name, node in nodes.items() if targets.get(name) is not None}
            if nodes and self._may_fire(event):
                with self._refusing([targets[name] for name in nodes]):
                    events.append(self._written(_name(self._index, event, place), event, nodes, targets))
        return tuple(events), inputs

    def _written(
        self, name: str, event: libsbml.Event, nodes: dict[str, libsbml.ASTNode], targets: dict[str, Symbol]
    ) -> WrittenEvent:
        scope, trigger = self._scope, event.getTrigger()
        with blame(f"the event {name}", event):
            condition, delay, priority = (
                scope.formula(part.getMath(), False) if part is not None and part.isSetMath() else None
                for part in (trigger, event.getDelay(), event.getPriority())
            )
            delay = None if delay == 0 else delay
            values = {target: scope.formula(node, False) for target, node in nodes.items()}
            for target in values:
                if target not in self._index.elements or self._index.is_assigned(target):
                    raise InputError(f"{target} is set, but it is not defined, or a rule gives it")
            # A concentration in a compartment that varies is followed as an amount, which the old size gives.
            amounts = {targets[s]: value * (scope.varying_size(s) or 1) for s, value in values.items()}
        flags = trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()
        return WrittenEvent(name, in_words(condition, delay, values), condition, amounts, delay, priority, flags)

    @contextmanager
    def _refusing(self, targets: list[Symbol]) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            cause = f"{error.cause}. Use --ignore-events to read the model without its events"
            self._scope.refusals |= dict.fromkeys(targets, InputError(cause, line=error.line))

    def _may_change(self, name: str) -> bool:
        return any(self._may_fire(event) for event, _ in self._by_target[name])

    def _may_fire(self, event: libsbml.Event) -> bool:
        """One that a parameter switches off never does."""
        try:
            return _is_triggered(event) and bool(self._firings(event.getTrigger()))
        except _Unclear:
            return True

    def notes(self) -> list[str]:
        read = {name for name, at_start in self._scope.resolved if not at_start}
        unread = [name for name in self._by_target if name not in read and name not in self._scope.changing]
        notes = [f"The events that change {listing(unread)} are left out, as no rate reads it."] if unread else []
        if idle := [_name(self._index, e, k) for k, e in enumerate(self._events) if not self._may_fire(e)]:
            notes.append(
                f"The event {listing(idle)} never fires. A trigger that is true from the start fires only if the file "
                "says that it was false before (t0=false in Antimony)."
            )
        return notes + [f"{name} has the value that the events have given it by the time set." for name in self._frozen]

    def warnings(self) -> list[str]:
        fixed = [name for name in self._by_target if name not in self._scope.changing and self._is_set(name)]
        return [f"The events that change {listing(fixed)} are replaced by the value set or held."] if fixed else []

    def _is_set(self, name: str) -> bool:
        setting = INITIAL + name if name in self._index.variables else name
        return setting in self._scope.settings or name in self._scope.held

    def _input(self, name: str) -> Expr | None:
        if name not in self._by_target or self._is_set(name):
            return None
        self._scope.decisive.add(Symbol(name))  # setting it replaces its events
        if self._now is None:
            return Input(name) if self._may_change(name) else None
        try:
            switches = self._switches(name)
        except _Unclear as reason:
            self._scope.refusals[Symbol(name)] = self._refusal(name, str(reason))
            return Symbol(name)
        if not switches:
            return None
        value, now, time = self._scope.name(name, at_start=True), self._now, Symbol(self._index.time)
        for moment, just_after, formula in switches:
            if moment < now or moment == now and not just_after:
                value = formula.xreplace({Symbol(name): value})
        self._scope.values |= self._own.values | {time: now}
        self._scope.decisive.add(time)
        self._frozen[name] = None
        return value

    def _switches(self, name: str) -> list[_Switch]:
        """In the order in which they happen."""
        if isinstance(self._index.elements.get(name), libsbml.Compartment):
            raise _Unclear(f"they change the size of {name}")
        switches = []
        for event, node in self._by_target[name]:
            formula = self._read(node, f"the value given to {name}", TIME, Symbol(name))
            delay = 0.0
            if event.isSetDelay() and event.getDelay().isSetMath():
                delay = self._value(self._read(event.getDelay().getMath(), "a delay"))
                if symbols_of(formula) - self._own.values.keys() or not event.getTrigger().getPersistent():
                    raise _Unclear(f"what a delayed one gives to {name} depends on what happens meanwhile")
            for moment, just_after in self._firings(event.getTrigger()):
                switches.append(_Switch(moment + delay, just_after, formula.xreplace({TIME: number(moment)})))
        switches.sort(key=lambda switch: switch[:2])
        if any(first[:2] == second[:2] and first != second for first, second in pairwise(switches)):
            raise _Unclear(f"two of them change {name} at the same moment")
        return switches

    def _firings(self, trigger: libsbml.Trigger) -> list[tuple[float, bool]]:
        """The moments at which it turns true, and whether it does so only just after each."""
        condition = self._read(trigger.getMath(), "a trigger", TIME)
        edges, comparisons = {0.0: None}, {}  # by each comparison with time, its moment and its slope there
        for part in condition.atoms(Function):
            if part.name in RELATIONS and TIME in symbols_of(part):
                gap = part.args[0] - part.args[1]
                if not gap.is_polynomial(TIME) or TIME in symbols_of(slope := gap.diff(TIME)):
                    raise _Unclear("a trigger is no plain comparison of time with a constant")
                if rise := self._value(slope):
                    comparisons[part] = -self._value(gap) / rise, rise
                    edges[max(comparisons[part][0], 0.0)] = None

        firings, was_true = [], trigger.getInitialValue()
        for now, just_after in sorted((edge, after) for edge in edges for after in (False, True)):
            # Each comparison is decided by the order of the moments, which rounding cannot upset.
            sides = {
                part: part.func(number(rise * ((now - moment) or just_after)), 0)
                for part, (moment, rise) in comparisons.items()
            }
            is_true = bool(self._value(condition.xreplace(sides)))
            if is_true and not was_true:
                firings.append((now, just_after))
            was_true = is_true
        return firings

    def _read(self, node: libsbml.ASTNode, what: str, *allowed: Symbol) -> Expr:
        try:
            formula = self._own.formula(node, False)
        except InputError as error:
            raise _Unclear(f"in {what}, {error.cause}") from None
        if unknown := sorted(s.name for s in symbols_of(formula) if s not in self._own.values and s not in allowed):
            raise _Unclear(f"{what} depends on {listing(unknown)}")
        return formula

    def _value(self, formula: Expr) -> float:
        """At time 0."""
        self._scope.decisive |= symbols_of(formula)
        self._scope.values |= self._own.values
        return float(evaluate(formula, self._own.values | {TIME: 0.0}))

    def _refusal(self, name: str, reason: str) -> InputError:
        events = [event for event, _ in self._by_target[name]]
        return InputError(
            f"the model has events ({event_names(self._index, events)}) that do more than switch an input at a fixed "
            f"time, so they cannot be frozen: {reason}. Leave the time unset, and follow them with --until. Or use "
            "--ignore-events to read it without them, and --set for the values that they would give",
            line=events[0].getLine(),
        )
