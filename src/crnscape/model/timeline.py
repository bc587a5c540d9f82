"""A model's inputs and events, ready to be carried out: the Python side of kernel/timeline.h."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Indices
from crnscape.kernel.switches import bounds, lists, program, switches
from crnscape.model.events import NONE, Event
from crnscape.model.model import Model
from crnscape.model.tape import Op, Tape

WHOLE = 1e-12  # as in kernel/timeline.c
_SLOTS = {False: 2, True: 64}  # firings of one event that can wait at once, without a delay and with one
_WORK = 1e6  # bounds, in the search for one switch
_MOST_PIECES = 100_000
_NEGLIGIBLE = 0.05  # a change by this share of a function is no pulse. The function that makes one changes by far more
_settle = kernel.function("settle_amounts")


class EventFailure(Exception):
    """The events cannot be followed. The message says why."""


CASCADE = "events fire without end at one moment, or more than 64 firings of one wait for their delay"
UNDEFINED_EVENT = "an event gives a value that is not a finite number, or has a negative delay"


class Action(NamedTuple):
    """An event fires, or is carried out."""

    event: int
    slot: int  # its place in the memory, where its time and its values wait
    is_done: bool
    q: Array  # just before, as are the variables
    variables: Array


class Share(NamedTuple):
    """Each molecule of `source` that earlier shares have left goes into one new value with the chance `of_rest`."""

    assignment: int
    source: int
    chance: Array  # of all its molecules
    of_rest: Array


class Timeline:
    """`scale` is the amount in one unit of q. `tape` begins with the model's, and holds the `rates` and any `guards`.

    A guard is a formula that must be known at all times, as a trigger is.
    """

    def __init__(
        self,
        model: Model,
        scale: Array,
        tape: Tape | None = None,
        rates: Sequence[int] | None = None,
        guards: Sequence[int] = (),
    ) -> None:
        self.tape = tape = tape or model.laws.to_tape()
        self.scale, self.guards = scale, [*guards, *(event.trigger for event in model.events)]
        self._rates = model.laws.rates.tolist() if rates is None else list(rates)
        self._shares = [self._slopes(event, len(model.species)) for event in model.events]
        self.model = model.with_tape(tape)
        # The largest parts of the rates that read the time and no species.
        needed = tape.needed(rate for rate in self._rates if tape.reads(rate, Op.TIME))
        mixed = [step for step in needed if tape.reads(step, Op.SPECIES) and tape.steps[step][0] != Op.SPECIES]
        parts = {*self._rates, *(int(part) for step in mixed for part in tape.steps[step][1:])}.intersection(needed)
        self.inputs = sorted(step for step in parts if not tape.reads(step, Op.SPECIES))

    def _slopes(self, event: Event, species: int) -> list[tuple[int, int, int]]:
        """Rows (assignment, source, step), where a new amount is linear in one that is assigned: its own first."""
        tape, assigned = self.tape, {a.target: k for k, a in enumerate(event.assignments) if a.target < species}
        rows = [
            (source, target != source, k, tape.derivative(event.assignments[k].step, (Op.SPECIES, source)))
            for target, k in assigned.items()
            for source in assigned.keys() & tape.reads(event.assignments[k].step, Op.SPECIES)
        ]
        return [
            (k, source, step)
            for source, _, k, step in sorted(rows)
            if not assigned.keys() & tape.reads(step, Op.SPECIES)
        ]

    @cached_property
    def _table(self) -> tuple[Indices, int]:
        """Each event's row in the kernel, and the length of the memory."""
        rows, place = [], len(self.model.variables) + len(self.model.events)
        for event in self.model.events:
            slots = _SLOTS[event.delay != NONE]
            rows.append(
                (event.trigger, event.delay, event.priority, event.persistent, event.uses_trigger_values, slots, place)
            )
            place += slots * (1 + len(event.assignments))
        return np.array(rows, dtype=np.int32), place

    @property
    def memory(self) -> Array:
        """That of a trajectory before time 0."""
        known = [*self.model.variables.values(), *(event.initially_true for event in self.model.events)]
        return np.concatenate([known, np.full(self._table[1] - len(known), np.inf)])

    def values(self, t: float = 0.0, variables: Array | None = None) -> Array:
        """Of every step, at the initial amounts."""
        return self.model.evaluate(np.arange(len(self.model.laws.steps)), self.model.initial, t, variables)

    def changing(self, formulas: Sequence[int]) -> list[int]:
        """Their steps that read a species, a variable or the time."""
        model, tape = self.model, self.tape
        return [s for s in tape.needed(formulas) if tape.reads(s, Op.SPECIES) or model.is_driven(s)]

    @cached_property
    def compiled(self) -> Any:
        model, tape, (table, memory) = self.model, self.tape, self._table
        formulas = [step for e in model.events for step in (*e.timing, *(a.step for a in e.assignments))]
        formulas += [step for rows in self._shares for *_, step in rows]
        rates = [] if model.is_constant else self.changing(self._rates)
        varying = {*self.changing([*formulas, *self.guards]), *(s for s in rates if not tape.reads(s, Op.SPECIES))}
        return kernel.struct("Timeline")(
            species=len(model.species), events=len(model.events), variable_count=len(model.variables),
            parameters=len(model.parameters), memory=memory, tape_length=len(model.laws.steps),
            steps=model.laws.steps, values=self.values(), unit=1 / self.scale, table=table,
            assignments=lists([[n for row in event.assignments for n in row] for event in model.events]),
            shares=lists([[n for row in rows for n in row] for rows in self._shares]),
            varying=program(sorted(varying)),
            switches=switches(*tape.switches([*self._rates, *self.guards])),
        )  # fmt: skip

    def settle(self, t: float, end: float, q: Array, memory: Array) -> tuple[list[Action], float]:
        """Carries out what is due at t, on real amounts. It changes q and the memory in place.

        Also gives the next time up to `end` at which an input switches or an event is due, or else infinity.
        """
        n, amounts, later = len(q), q * self.scale, np.empty(1)
        log = np.empty((100 + 4 * len(self.model.events), 3 + n + len(self.model.variables)))
        count = _settle(self.compiled, t, end, _WORK, amounts, memory, len(log), log, later)
        if count < 0:
            raise EventFailure(CASCADE if count == -1 else UNDEFINED_EVENT)
        if np.isnan(later[0]):
            raise EventFailure("it cannot be decided when a comparison with the time next changes")
        q[:] = amounts / self.scale
        actions = [Action(int(r[0]), int(r[1]), bool(r[2]), r[3 : 3 + n] / self.scale, r[3 + n :]) for r in log[:count]]
        return actions, float(later[0])

    def shares(self, event: int, q: Array, t: float, variables: Array) -> Iterator[Share]:
        """How an event deals out the molecules of the states q (..., species), as `make_whole` in timeline.c does."""
        assignments, last, left = self.model.events[event].assignments, None, np.ones(())
        for k, source, step in self._shares[event]:
            left, last, target = left if source == last else np.ones(()), source, assignments[k].target
            share = (
                self.model.evaluate(np.array([step]), q, t, variables)[..., 0] * self.scale[target] / self.scale[source]
            )
            chance = np.where(share > 1, share % 1, share) if source == target else share
            chance = np.where((chance > 0) & (chance <= left + WHOLE), chance, 0)
            of_rest = np.where(chance > left - WHOLE, chance > 0, chance / np.maximum(left, WHOLE))
            yield Share(k, source, chance, of_rest)
            left = np.where((share > 1) & (chance > 0), 0, left - chance)

    def is_constant(self, begin: float, end: float, values: Array) -> bool:
        """Whether the rates stay as they are from `begin` to just before `end`, given the tape's `values`."""
        low, high = self._bounds(values, begin, end)[self.inputs].T
        return bool((low == high).all())

    def pieces(self, begin: float, end: float, variables: Array) -> Array:
        """The edges of pieces in which no smooth pulse can hide from a solver that stops at each.

        In a piece, no phase advances by over a quarter turn, and every steep function of the time is nearly monotone.
        """
        steps, timed = self.tape.steps, [s for s in self.clock.step if self.tape.reads(s, Op.TIME)]
        phases = [int(steps[s][1]) for s in timed if steps[s][0] in (Op.SIN, Op.COS)]
        steep = np.array([s for s in timed if steps[s][0] in (Op.EXP, Op.TANH, Op.POWER, Op.DIVIDE)], dtype=int)
        values, edges, span = self.values(begin, variables), [begin], end - begin

        def is_plain(a: float, b: float) -> bool:
            widths = np.diff(self._bounds(values, a, b))[:, 0]
            first, middle, last = (self._bounds(values, t, t)[steep, 0] for t in (a, (a + b) / 2, np.nextafter(b, a)))
            rise = np.abs(last - first) + _NEGLIGIBLE * np.abs(first) + 1e-30
            is_steep = (widths[steep] > 2 * rise) | (np.abs(2 * middle - first - last) > 0.8 * rise)
            return not (is_steep.any() or (widths[phases] > np.pi / 2).any())

        for _ in range(4 * _MOST_PIECES):
            if (t := edges[-1]) >= end:
                return np.array(edges)
            with np.errstate(all="ignore"):
                is_done = span <= 1e-9 * (end - begin) or is_plain(t, min(t + span, end))
            edges += [min(max(t + span, np.nextafter(t, end)), end)] if is_done else []
            span *= 1.5 if is_done else 0.5
        raise EventFailure(f"the inputs rise and fall too often: over {_MOST_PIECES // 4:,} times")

    def _bounds(self, values: Array, begin: float, end: float) -> Array:
        return bounds(self.model.laws.steps, values, self.clock, begin, np.nextafter(end, begin))

    @cached_property
    def clock(self) -> Any:
        return program(self.tape.needed(self.inputs))
