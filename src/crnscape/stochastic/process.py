"""A model at one volume as a Markov jump process on whole counts, and Gillespie's algorithm for it.

The simulation, the master equation and splitting all take their propensities and their lattice of states from here.
kernel/process.h and kernel/gillespie.c hold the C side.
"""

import copy
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from functools import cached_property
from math import lcm
from typing import Any, NamedTuple

import numpy as np

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.faces import live_system
from crnscape.kernel.switches import lists, program, switches
from crnscape.model.conditions import Condition
from crnscape.model.conservation import conservation_laws
from crnscape.model.model import Model
from crnscape.model.system import System
from crnscape.model.tape import Op
from crnscape.model.timeline import Timeline

TOTAL_ROUNDED = Code("total_rounded", Kind.DESCRIPTION, "a conserved total was rounded to a whole number")
UNDEFINED_LAW = "a rate law is not a finite number in a state that the system can reach"
TOO_FEW = "the counts are too small to place the system at a stable state"
NO_CEILING = np.iinfo(np.int64).max
_MAX_COUNT = 1e15  # whole numbers are exact in a double up to here
_MAX_CHANGE = 1e9  # the kernel holds a change in 32 bits
_propensities, _trajectory = kernel.function("propensities"), kernel.function("trajectory")
_simulate = kernel.function("simulate")


class Unsupported(Exception):
    """The model has no usable jump process at this volume. The message says why."""


class Stop(IntEnum):
    """Why a trajectory stopped, as in kernel/stepper.h."""

    ABSORBED = -1
    FROZEN = -2  # no reaction can fire
    UNDEFINED = -3  # a propensity, or what an event gives, is not finite
    EXHAUSTED = -4  # its stream has no events left
    RUNNING = -5  # it reached the last time that was asked for
    REACHED = -6  # the target holds
    CASCADE = -7  # events fire without end


class Runs(NamedTuple):
    """Trajectories at some times. Once one has stopped, its last state is repeated."""

    counts: Indices  # (runs, times, species)
    variables: Array  # (runs, times, variables)
    stop: Indices  # (runs,): each a `Stop`
    time: Array  # (runs,): when each ended. This and the next two are the state from which it can go on
    last: Indices  # (runs, species)
    memory: Array  # (runs, ...): the variables, the triggers, and the events that wait


@dataclass(frozen=True, eq=False)
class Absorption:
    """The states in which a trajectory is lost for good. Tables and messages call them all dying out."""

    extinct: Mask  # (ways, species): all the species of one row are absent
    ceilings: Indices  # (species,): one count has reached this, and is running away

    @classmethod
    def by_extinction(cls, extinct: Mask) -> "Absorption":
        return cls(extinct, np.full(extinct.shape[1], NO_CEILING))

    @property
    def runaways(self) -> Indices:
        return np.flatnonzero(self.ceilings < NO_CEILING)

    def __bool__(self) -> bool:
        return bool(len(self.extinct) or len(self.runaways))


@dataclass(frozen=True, eq=False)
class JumpProcess:
    """A state is an array of counts: of molecules or individuals, or of parts of one if a stoichiometry is a fraction.

    A mass-action propensity is a constant times falling factorials. Any other is V·a_r(q) as written, but zero where
    that is negative or the jump would make a count negative. A state's *position* on the lattice of the stoichiometric
    class is the counts of the independent species, in units of the least step that each can take.
    """

    model: Model
    volume: float
    absorption: Absorption | None = None
    target: Condition | None = None  # it ends a trajectory. Unless it reads the time, its states are absorbing

    @cached_property
    def scale(self) -> Array:
        """(species,): the counts in one unit of q."""
        return self.volume * np.array(self.model.sizes) * self._parts

    @cached_property
    def changes(self) -> Indices:
        """(jumps, species), in counts."""
        exact = self.model.stoichiometry * self._parts
        if not np.allclose(exact, exact.round(), rtol=1e-9, atol=0) or np.abs(exact).max() > _MAX_CHANGE:
            raise Unsupported("a stoichiometry is not a small whole number or a simple fraction")
        return exact.round().astype(np.int64)

    def propensities(self, counts: Indices, t: float = 0.0) -> Array:
        """(states, jumps), for counts (states, species) at the time t. Not finite where a law is undefined."""
        counts = np.ascontiguousarray(counts, dtype=np.int64).reshape(-1, len(self.scale))
        result = np.empty((len(counts), len(self.changes)))
        _propensities(self.at(t).compiled, len(counts), counts, result)
        return result

    def at(self, t: float) -> "JumpProcess":
        """The same, but that outside a simulation its `compiled` has the propensities of the time t, and not of 0."""
        if not t or not self.model.reads_time:
            return self
        fields, other = self._fields | {"values": self.timeline.values(float(t))}, copy.copy(self)
        vars(other)["compiled"] = kernel.struct("Process")(**fields)
        return other

    def finite_propensities(self, counts: Indices) -> Array:
        result = self.propensities(counts)
        if not np.isfinite(result).all():
            raise Unsupported(UNDEFINED_LAW)
        return result

    def trajectory(self, stream: Any, start: Indices, times: Array, time: float = 0.0) -> tuple[Indices, Stop]:
        """(≤ times, species): one exact trajectory from `time`, at these rising times. It draws on an `event_stream`.

        It ends with the first state that is absorbing, or before the first time that it cannot reach.
        """
        states, written = np.empty((len(times), len(start)), dtype=np.int64), np.zeros(1, dtype=np.int64)
        stop = _trajectory(self.compiled, stream, time, start, self.memory, len(times), times, states, written)
        return states[: written[0]], Stop(stop)

    def runs(
        self, stream: Any, counts: Indices, times: Array, time: Array | float = 0.0, memory: Array | None = None
    ) -> Runs:
        """Exact trajectories from `counts` (runs, species) at `time`, written down at these rising times.

        Each ends where it is absorbed or reaches the target. Without a `memory` it begins afresh.
        """
        last, times = np.array(counts, dtype=np.int64, order="C", ndmin=2), np.array(times, dtype=float)
        shape, memory = (len(last), len(times)), self.memory if memory is None else memory
        found = Runs(
            np.empty((*shape, len(self.scale)), dtype=np.int64),
            np.empty((*shape, len(self.model.variables))),
            np.empty(len(last), dtype=np.int64),
            np.full(len(last), time, dtype=float),
            last,
            np.full((len(last), len(self.memory)), memory, dtype=float),
        )
        _simulate(self.compiled, stream, len(last), found.time, last, found.memory, len(times), times, *found[:3])
        return found

    @cached_property
    def memory(self) -> Array:
        """That of a trajectory which begins afresh."""
        return self.timeline.memory

    @cached_property
    def system(self) -> System:
        # What is off at the start may be switched on.
        system = live_system(self.model) if self.model.is_steady else System.of(self.model, amounts=self.model.initial)
        if not system.dimension:
            raise Unsupported("no reaction can happen")
        return system

    @cached_property
    def initial(self) -> Indices:
        return np.rint(self._counts(self.model.initial)).astype(np.int64)

    @cached_property
    def steps(self) -> Indices:
        """(d,): counts[independent] = origin + steps·position."""
        return np.gcd.reduce(self._live_changes[:, self.system.independent], axis=0)

    @cached_property
    def origin(self) -> Indices:
        return self.initial[self.system.independent] % self.steps

    @property
    def spacing(self) -> Array:
        """(d,): that of the lattice, in q."""
        return self.steps / self.scale[self.system.independent]

    def positions(self, counts: Array | Indices) -> Array:
        return (counts[..., self.system.independent] - self.origin) / self.steps

    @property
    def totals_rounded(self) -> bool:
        """Whether a conserved total is not a whole number at this volume."""
        laws = self.system.conservation_laws
        return not np.allclose(laws @ (self.initial / self.scale), laws @ self.model.initial, rtol=1e-9, atol=0)

    @cached_property
    def largest_counts(self) -> Array:
        """(species,): those that the conserved totals allow."""
        laws = conservation_laws(self._live_changes.astype(float))
        sums = laws[(laws >= 0).all(axis=1)]
        most = np.divide((sums @ self.initial)[:, None], sums, out=np.full(sums.shape, np.inf), where=sums > 0)
        return most.min(axis=0, initial=np.inf)

    def nearest(self, q: Array) -> Indices:
        """Counts close to q that differ from the initial ones by whole jumps, so that all starts share their totals."""
        target, changes = self._counts(q), self._live_changes
        firings = np.linalg.lstsq(changes.T.astype(float), target - self.initial, rcond=None)[0]
        counts = self.initial + np.rint(firings).astype(np.int64) @ changes
        moves = np.vstack([np.zeros_like(counts), changes, -changes])
        # A species that is absent at the target must stay so, and none may be negative.
        weights = np.where(target == 0, 1e3, 1.0)
        while True:
            options = counts + moves
            best = (weights * (options - target) ** 2 - 1e9 * np.minimum(options, 0)).sum(axis=1).argmin()
            if best == 0:
                break
            counts = options[best]
        if counts.min() < 0:
            raise Unsupported(TOO_FEW)
        return counts

    @cached_property
    def reads(self) -> Mask:
        """(jumps, species): those that each propensity reads or needs."""
        reads = self._needed > 0
        for row, root in zip(reads, self.model.laws.rates, strict=True):
            row[self.model.tape.reads(root, Op.SPECIES)] = True
        return reads

    @cached_property
    def timeline(self) -> Timeline:
        return self._roots[0]

    @cached_property
    def compiled(self) -> Any:
        """`Process` in kernel/process.h."""
        return kernel.struct("Process")(**self._fields)

    @cached_property
    def _is_law(self) -> Mask:
        """(jumps,): those that are taken as written. A jump that changes nothing is given no propensity."""
        is_counted = np.array([jump.mass_action for jump in self.model.jumps]) & (self._parts == 1).all()
        return self.changes.any(axis=1) & ~is_counted

    @cached_property
    def _needed(self) -> Indices:
        reactants = [[round(jump.reactants.get(s, 0)) for s in self.model.species] for jump in self.model.jumps]
        return np.where(self._is_law[:, None], np.maximum(-self.changes, 0), reactants)

    @cached_property
    def _roots(self) -> tuple[Timeline, Indices]:
        """For each jump, the step of its law or of a rate constant that changes, or else −1."""
        model, tape = self.model, self.model.laws.to_tape()
        one_count = {
            step: tape.constant(1 / self.scale[i])
            for step, (op, i, _) in enumerate(model.laws.steps.tolist())
            if op == Op.SPECIES
        }
        roots = np.where(self._is_law, model.laws.rates, -1).astype(np.int32)
        for r in np.flatnonzero(self.changes.any(axis=1) & ~self._is_law):
            if model.is_driven(rate := int(model.laws.rates[r])):
                roots[r] = tape.copied(rate, tape, one_count)
        guards = [tape.copied(self.target.step, self.target.model.tape, {})] if self.target else []
        return Timeline(model, self.scale, tape, roots[roots >= 0].tolist(), guards), roots

    @cached_property
    def _fields(self) -> dict[str, Any]:
        (line, roots), changes, is_law = self._roots, self.changes, self._is_law
        tape, moves, is_counted = line.tape, changes.any(axis=1), (roots >= 0) & ~is_law
        absorption = self.absorption or Absorption.by_extinction(np.empty((0, len(self.scale)), dtype=bool))
        taken = [
            [n for k, most in enumerate(needs) if most for j in range(most - 1 if law else 0, most) for n in (k, j)]
            for needs, law in zip(self._needed.tolist(), is_law, strict=True)
        ]
        laws = [tape.needed([root] if root >= 0 else []) for root in roots.tolist()]
        at_one_count = np.where(is_counted, 1.0, self.model.rates(1 / self.scale, 0.0))
        guarded = sorted({i for guard in line.guards for i in tape.reads(guard, Op.SPECIES)})
        mixed = tape.switches(line.guards, with_species=True)
        return {
            "species": len(self.scale),
            "jumps": len(changes),
            "tape_length": len(tape.steps),
            "volume": self.volume,
            "steps": line.model.laws.steps,
            "values": line.compiled.values,
            "unit": 1 / self.scale,
            "constant": np.where(moves & ~is_law, self.volume * at_one_count, moves),
            "root": roots,
            "change": changes.astype(np.int32, order="C"),
            "ceiling": absorption.ceilings,
            "taken": lists(taken),
            "program": lists([[step for step in law if tape.reads(step, Op.SPECIES)] for law in laws]),
            "changed": lists([*map(np.flatnonzero, changes)]),
            "affected": lists([np.flatnonzero(self.reads[:, change != 0].any(axis=1)) for change in changes]),
            "extinct": lists([*map(np.flatnonzero, absorption.extinct)]),
            "timeline": line.compiled,
            "is_driven": not self.model.is_constant or bool(self.target and self.target.reads_time),
            "target": line.guards[0] if self.target else -1,
            "is_timed": np.array([root >= 0 and bool(tape.reads(root, Op.TIME)) for root in roots], dtype=np.int32),
            "is_counted": is_counted.astype(np.int32),
            "is_guarded": changes[:, guarded].any(axis=1).astype(np.int32),
            "guards": program([s for s in line.changing(line.guards) if mixed[0] or tape.reads(s, Op.SPECIES)]),
            "mixed": switches(*mixed),
            "clock": line.clock,
            "fixed_target": program(tape.needed(line.guards[:1] if self.target and not self.target.reads_time else [])),
        }

    @cached_property
    def _parts(self) -> Indices:
        """(species,): the counts in one molecule."""
        columns = map(set, self.model.stoichiometry.T.tolist())
        return np.array([lcm(*(Fraction(x).limit_denominator(1000).denominator for x in own)) for own in columns])

    @cached_property
    def _live_changes(self) -> Indices:
        return self.changes[self.system.jumps.any(axis=1)]

    def _counts(self, q: Array) -> Array:
        counts = q * self.scale
        if counts.max() > _MAX_COUNT:
            raise Unsupported(f"a count would be above {_MAX_COUNT:g}")
        return counts


def event_stream(rng: np.random.Generator, events: float) -> Any:
    """The kernel's random numbers. Its attribute `events` counts down, and trajectories stop when none are left."""
    seed = tuple(rng.integers(1, 2**64, size=4, dtype=np.uint64).tolist())
    return kernel.struct("Stream")(random=seed, events=events)
