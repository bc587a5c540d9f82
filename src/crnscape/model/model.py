"""A reaction network as one-way jumps with rates: what every reader produces and every later stage consumes."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from crnscape import kernel
from crnscape.arrays import Array, Indices, Mask
from crnscape.errors import InputError
from crnscape.kernel.switches import breakpoints, switches
from crnscape.model.describe import as_html
from crnscape.model.events import Event
from crnscape.model.frozen import FrozenDict, read_only
from crnscape.model.lattice import Lattice
from crnscape.model.laws import Laws
from crnscape.model.names import checked_settings, listing
from crnscape.model.source import Source
from crnscape.model.tape import Op, Tape
from crnscape.model.units import Units

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ROUNDING = 1e-9  # by which a state on a bound may seem to be beyond it, relative to the terms of the bound
_PHASES = 32  # the even pieces of a period, over which a rate is averaged


@dataclass(frozen=True)
class Jump:
    """One direction of one reaction.

    Attributes:
        name: That of its reaction, with "(reverse)" for the way back. A jump that is assumed for an equation is
            called after what it does, such as "birth of X".
        reactants: The molecules that it takes, by species. Those that are held or left out do not appear.
        products: The molecules that it gives.
        law: Its rate in amount per time, for people to read.
        mass_action: Whether its propensity at size V has the falling factorials n(n − 1)… of the reactants.
    """

    name: str
    reactants: Mapping[str, float]
    products: Mapping[str, float]
    law: str
    mass_action: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "reactants", FrozenDict(self.reactants))
        object.__setattr__(self, "products", FrozenDict(self.products))


def _entries(jumps: Sequence[Jump], species: Sequence[str]) -> tuple[Array, tuple[Indices, Indices]]:
    """The changes in molecules that are not zero, and the jump and the species of each."""
    index = {name: i for i, name in enumerate(species)}
    rows = [
        (change, r, index[name])
        for r, jump in enumerate(jumps)
        for name in {*jump.reactants, *jump.products}
        if name in index and (change := jump.products.get(name, 0) - jump.reactants.get(name, 0))
    ]
    changes, jump_of, species_of = np.array(rows, dtype=float).reshape(-1, 3).T
    return changes, (jump_of.astype(int), species_of.astype(int))


def stoichiometry_of(jumps: Sequence[Jump], species: Sequence[str]) -> Array:
    """(jumps, species): the change in molecules."""
    matrix, (changes, places) = np.zeros((len(jumps), len(species))), _entries(jumps, species)
    matrix[places] = changes
    return matrix


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reaction network at fixed values of its parameters. `crnscape.load` makes one.

    It cannot be changed: `at` gives a new one. Arrays of coordinates q have the species on their last axis, and rates
    are in amount per time. At system size V, a species has q·size·V molecules.

    Attributes:
        name: The title in the file, or else the file's name.
        species: The names of the species that change, in the file's order. Each is one coordinate of q.
        sizes: For each species, the amount in one unit of q: its compartment's size for a concentration, else 1.
        parameters: The numbers that the rates and conserved totals read, by the names that `at` takes. Read-only.
        jumps: The one-way steps, each with its `name`, `reactants`, `products` and `law`.
        laws: The rates and their derivatives, in the form that the kernel runs.
        warnings: Doubts about how the file was read.
        notes: What else was decided in reading it.
        bounds: Rows (c, *w) for which c + w·q ≥ 0 in every state, from factors such as Total − X in the laws.
        units: The real units of time and of each species, as far as they are known.
        assumptions: Caveats on every number that rests on the noise, where the file gives only equations.
        initial_given: Whether the file or a setting gives any species an initial value.
        settings: The values that were set in place of the file's. Read-only.
        source: The file's text and the options that it was read with, which `at` needs.
        period: That of the rates, if they read the time and repeat, and there are no events.
        events: What happens at a stroke, at some time or when the state meets a condition.
        variables: The initial values of the numbers that events set and that are no molecules, such as parameters.
        observables: By name, the steps of what a rule gives or an event sets. `with_all_species` fills it.
        lattice: The sites that reaction text declares, with their `kind`, `shape` and `species`. Otherwise None.

    Example:
        >>> model = crnscape.load("schlogl1")
        >>> model.at({"k0": 6.1}).parameters["k0"]
        6.1
    """

    name: str
    species: tuple[str, ...]
    sizes: tuple[float, ...]
    parameters: Mapping[str, float]  # in the order that `laws` indexes them
    jumps: tuple[Jump, ...]
    laws: Laws
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    bounds: tuple[tuple[float, ...], ...] = ()
    units: Units = Units()
    assumptions: tuple[str, ...] = ()
    initial_given: bool = True
    settings: Mapping[str, float] = field(default_factory=dict)
    source: Source | None = None
    period: float | None = None
    events: tuple[Event, ...] = ()
    variables: Mapping[str, float] = field(default_factory=dict)  # `laws` indexes them after the parameters
    observables: Mapping[str, int] = field(default_factory=dict)
    lattice: Lattice | None = None

    def __post_init__(self) -> None:
        for name in ("parameters", "settings", "variables", "observables"):
            object.__setattr__(self, name, FrozenDict(getattr(self, name)))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, part.name) for part in fields(self))  # a copy makes its own caches

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: species {listing(self.species)}; {len(self.jumps)} jumps>"

    def _repr_html_(self) -> str:
        return as_html(self)

    @cached_property
    def stoichiometry(self) -> Array:
        """(jumps, species): the change in molecules."""
        return read_only(stoichiometry_of(self.jumps, self.species))

    @cached_property
    def changes(self) -> Array:
        """(jumps, species): ν_r, the change in q at V = 1."""
        return self.stoichiometry if set(self.sizes) == {1} else read_only(self.stoichiometry / np.array(self.sizes))

    @cached_property
    def sparse_stoichiometry(self) -> "csr_array":
        """`stoichiometry` as a sparse array, for a large model."""
        from scipy.sparse import csr_array  # slow to import

        return csr_array(_entries(self.jumps, self.species), shape=(len(self.jumps), len(self.species)))

    @cached_property
    def sparse_changes(self) -> "csr_array":
        """`changes` as a sparse array."""
        changes = self.sparse_stoichiometry.copy()
        changes.data /= np.array(self.sizes)[changes.indices]
        return changes

    @cached_property
    def tape_values(self) -> Array:
        """(steps,): the constants and parameters of `laws`, where the kernel looks for them."""
        numbers = [*self.parameters.values(), *self.variables.values()]
        return read_only(self.laws.values(np.array(numbers, dtype=float)))

    @cached_property
    def tape(self) -> Tape:
        """That of `laws`, to look up what a step reads. `laws.to_tape` gives one to add to."""
        return self.laws.to_tape()

    @cached_property
    def reads_time(self) -> bool:
        """Whether a rate does."""
        return Op.TIME in self.laws.steps[:, 0] and any(self.tape.reads(rate, Op.TIME) for rate in self.laws.rates)

    def is_driven(self, step: int) -> bool:
        """Whether a formula reads the time or a variable.

        Args:
            step: Its last step on the tape.
        """
        reads = self.tape.reads
        return bool(reads(step, Op.TIME)) or any(k >= len(self.parameters) for k in reads(step, Op.PARAMETER))

    def with_tape(self, tape: Tape) -> "Model":
        """The same model, with further formulas.

        Args:
            tape: One that `laws.to_tape` began.
        """
        return self if len(tape.steps) == len(self.laws.steps) else replace(self, laws=self.laws.on(tape))

    @property
    def is_constant(self) -> bool:
        """Whether the conditions stay the same: no rate reads the time, and there are no events."""
        return not self.events and not self.reads_time

    @property
    def is_steady(self) -> bool:
        """Whether the conditions are constant or periodic, as attractors and lifetimes need."""
        return self.is_constant or self.period is not None

    def require_steady(self) -> None:
        """Refuse a model that is neither constant nor periodic.

        Raises:
            InputError: With what can be asked of it instead.
        """
        if self.is_steady:
            return
        timed = [self.jumps[r].name for r, rate in enumerate(self.laws.rates) if self.tape.reads(rate, Op.TIME)]
        cause = f"the rate of {listing(timed, most=4)} changes with time, and is not known to repeat"
        ways = ["Follow it in time with --until 100, and --reach for a first passage"]
        if self.events:
            cause = f"the model has events ({listing((event.name for event in self.events), most=6)})"
            ways.append("read it without them with --ignore-events, and --set for the values that they would give")
        else:
            ways.append("give the period with --period, if it has one")
        for name in ("_time", "time"):  # the first is known only where the second means something else
            with suppress(InputError):
                if self.at({name: 100}).is_constant:
                    triggers = switches(*self.tape.switches(event.trigger for event in self.events))
                    later = 2 * max(breakpoints(self.laws.steps, self.tape_values, triggers, 0, np.inf), default=0)
                    moment = f"{name}={later if later > 1e-300 else 100:.12g}"
                    ways.append(f"freeze the inputs at one moment with --set {moment}, or at several with --sweep")
                    break
        file = self.source.file if self.source else None
        raise InputError(f"{cause}, so there are no steady states. {'. Or '.join(ways)}", file)

    def with_all_species(self) -> "Model":
        """The model for a time course. It keeps clocks and the species that only pile up, and has `observables`."""
        return self if self.source is None else self.source.with_all_species.build(self.settings)

    def frozen(self, t: float = 0.0, variables: ArrayLike | None = None) -> "Model":
        """A constant model, with the rates that this one has at one moment. It has no events.

        Args:
            t: The moment.
            variables: Their values then. By default, the initial ones.
        """
        if self.is_constant:
            return self
        return replace(self.between_events(variables), laws=self.laws.at_time(t), period=None)

    def between_events(self, variables: ArrayLike | None = None) -> "Model":
        """The model without its events and its `source`.

        Args:
            variables: The values that they keep. By default, the initial ones.
        """
        values = self.variables.values() if variables is None else np.asarray(variables, dtype=float).tolist()
        return replace(self, events=(), source=None, variables=dict(zip(self.variables, values, strict=True)))

    def breakpoints(self, begin: float, end: float) -> Array:
        """The times after `begin` and up to `end` at which a rate jumps or has a kink, events aside.

        Each is the first floating-point number of the new piece.

        Args:
            begin: The first time.
            end: The last time.
        """
        if not self.reads_time:
            return np.empty(0)
        watched = switches(*self.tape.switches(self.laws.rates.tolist()))
        return breakpoints(self.laws.steps, self.tape_values, watched, begin, end)

    @cached_property
    def initial(self) -> Array:
        """(species,): the initial q, which fixes the conserved totals. Zero where the file gives none."""
        return read_only(self.evaluate(self.laws.initial, np.zeros(len(self.species))))

    def admits(self, q: ArrayLike) -> Mask:
        """(...): whether q is within the `bounds`. Beyond them the laws mean nothing, and their roots are false.

        Args:
            q: (..., species): one state or an array of them, in the order of `species`.
        """
        rows = np.array(self.bounds, dtype=float).reshape(-1, 1 + len(self.species))
        terms = np.asarray(q, dtype=float)[..., None, :] * rows[:, 1:]
        return (rows[:, 0] + terms.sum(axis=-1) >= -_ROUNDING * np.abs(terms).sum(axis=-1)).all(axis=-1)

    def rates(self, q: ArrayLike, t: ArrayLike | None = None) -> Array:
        """(..., jumps): the rate a_r(q) of each jump. `rates(q) @ changes` is the drift dq/dt.

        Args:
            q: (..., species): one state or an array of them, in the order of `species`.
            t: (...): the time. Without it, periodic rates are averaged over a period, and others are taken at 0.
        """
        return self._averaged(self.laws.rates, q, t)

    def rates_by_species(self, q: ArrayLike, t: ArrayLike | None = None) -> Array:
        """(..., jumps, species): ∂a_r/∂q_i, how each rate moves with each species.

        Args:
            q: (..., species): one state or an array of them, in the order of `species`.
            t: (...): the time, as for `rates`.
        """
        return self._matrix(q, t, self.laws.gradient, len(self.jumps), len(self.species))

    def rates_by_parameter(self, q: ArrayLike, t: ArrayLike | None = None) -> Array:
        """(..., jumps, parameters): ∂a_r/∂θ_k, how each rate moves with each of the `parameters`.

        Args:
            q: (..., species): one state or an array of them, in the order of `species`.
            t: (...): the time, as for `rates`.
        """
        return self._matrix(q, t, self.laws.by_parameter, len(self.jumps), len(self.parameters))

    def initial_by_parameter(self) -> Array:
        """(species, parameters): how the initial values, and so the conserved totals, move with each parameter."""
        return self._matrix(self.initial, 0, self.laws.initial_by_parameter, len(self.species), len(self.parameters))

    def observe(self, q: ArrayLike, t: ArrayLike = 0.0, variables: ArrayLike | None = None) -> Array:
        """(..., observables): their values.

        Args:
            q: (..., species): one state or an array of them, in the order of `species`.
            t: (...): the time.
            variables: (..., variables): their values. By default, the initial ones.
        """
        return self.evaluate(np.array(list(self.observables.values()), dtype=int), q, t, variables)

    def evaluate(self, steps: Indices, q: ArrayLike, t: ArrayLike = 0.0, variables: ArrayLike | None = None) -> Array:
        """(..., steps): the values of formulas on the tape.

        Args:
            steps: The last step of each.
            q: (..., species): one state or an array of them, in the order of `species`.
            t: (...): the time.
            variables: (..., variables): their values. By default, the initial ones.
        """
        points = np.asarray(q, dtype=float)
        if points.shape[-1:] != (len(self.species),):
            raise ValueError(f"expected {len(self.species)} coordinates, got an array of shape {points.shape}")
        if variables is None and isinstance(t, float | int):
            return kernel.run_tape(self.laws.steps, self.tape_values, points, steps, t)
        # What differs from point to point goes to the kernel as further species.
        own = np.asarray(list(self.variables.values()) if variables is None else variables, dtype=float)
        parts = points, own, np.asarray(t, dtype=float)[..., None]
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        points = np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)
        return kernel.run_tape(self._inputs_as_species, self.tape_values, points, steps)

    @cached_property
    def _inputs_as_species(self) -> Indices:
        steps = self.laws.steps.copy()
        is_variable = (steps[:, 0] == Op.PARAMETER) & (steps[:, 1] >= len(self.parameters))
        steps[is_variable, 0] = Op.SPECIES
        steps[is_variable, 1] += len(self.species) - len(self.parameters)
        steps[steps[:, 0] == Op.TIME] = Op.SPECIES, len(self.species) + len(self.variables), 0
        return steps

    @cached_property
    def _pieces_of_period(self) -> Array:
        """The edges of pieces that are short, and within which the rates are smooth."""
        return np.union1d(np.linspace(0, self.period or 0, _PHASES + 1), self.breakpoints(0, self.period or 0))

    def _averaged(self, steps: Indices, q: ArrayLike, t: ArrayLike | None) -> Array:
        if t is not None or self.period is None:
            return self.evaluate(steps, q, 0.0 if t is None else t)
        edges = self._pieces_of_period
        values = self.evaluate(steps, np.asarray(q, dtype=float)[..., None, :], (edges[:-1] + edges[1:]) / 2)
        return np.asarray(np.diff(edges) / self.period @ values)

    def _matrix(self, q: ArrayLike, t: ArrayLike | None, entries: Indices, rows: int, columns: int) -> Array:
        entries = entries[entries[:, 1] < columns] if self.variables else entries
        values = self._averaged(entries[:, 2], q, t)
        matrix = np.zeros((*values.shape[:-1], rows, columns))
        matrix[..., entries[:, 0], entries[:, 1]] = values
        return matrix

    def at(self, parameters: Mapping[str, float]) -> "Model":
        """A new model with some values changed: the same as loading the file with them, but without reading it.

        Args:
            parameters: The new values, by the names `k`, `REACTION.k`, `r3.k`, `initial.X` and `time`. Whatever is
                computed from one follows it. Values that were set before are kept.

        Returns:
            The new model. This one stays as it is.

        Raises:
            InputError: For an unknown name, or a value that the file could not have held.
        """
        if self.source is not None:
            return self.source.build({**self.settings, **parameters})
        if not all(jump.mass_action for jump in self.jumps):  # how any other law is split depends on the values
            raise InputError("this model was stored without its file's text, which new values need. Load it again")
        changed = checked_settings(parameters, self.parameters)
        if negative := [name for name, value in changed.items() if value < 0]:
            raise InputError(f"{listing(negative)} cannot be negative")
        return replace(self, parameters={**self.parameters, **changed}, settings={**self.settings, **changed})

    def volume_for(self, cell_volume: str) -> float:
        """The system size V of a cell, which is the number of molecules in one unit of amount.

        Args:
            cell_volume: Such as "1 fL" or "40 µm³": the volume of the compartment `units.compartment`, at the start.
                The others scale along. "declared" takes the file's own size.

        Raises:
            InputError: If this is no volume, or if the model's units are not known. The message says what to give.
        """
        return self.units.volume_for(cell_volume)

    def volume_warnings(self, volume: float, states: ArrayLike | None = None) -> list[str]:
        """A warning, with advice, if the numbers of molecules are absurd for a cell.

        Args:
            volume: The system size V.
            states: (states, species): the q to judge by. By default, the initial values.
        """
        at_rest = states is not None and np.size(states) > 0
        molecules = np.asarray(states if at_rest else self.initial) * self.sizes * volume
        return self.units.volume_warnings(volume, self.species, molecules, at_rest)

    def to_json(self) -> dict[str, Any]:
        """Plain data that `json.dumps` takes, and from which `from_json` makes the same model."""
        return {part.name: getattr(self, part.name) for part in fields(self)} | {
            "jumps": [asdict(jump) for jump in self.jumps],
            "laws": self.laws.to_json(),
            "units": asdict(self.units),
            "events": [asdict(event) for event in self.events],
            "source": self.source and asdict(self.source),
            "lattice": self.lattice and asdict(self.lattice),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Model":
        """The model that `to_json` gave `data` for, in this release or an earlier one.

        Args:
            data: What `to_json` returned, or that after a trip through `json`.
        """
        source, lattice = data.get("source"), data.get("lattice")
        parts: dict[str, Any] = _with_tuples(data) | {
            "jumps": tuple(Jump(**jump) for jump in data["jumps"]),
            "laws": Laws.from_json(data["laws"]),
            "bounds": tuple(map(tuple, data["bounds"])),
            "units": Units(**data.get("units", {})),
            "events": tuple(map(Event.from_json, data.get("events", ()))),
            "source": source and Source(**_with_tuples(source)),
            "lattice": lattice and Lattice(**_with_tuples(lattice)),
        }
        return cls(**parts)


def _with_tuples(data: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in data.items()}


Builder = Callable[[Mapping[str, float]], Model]  # a model at any settings of its parameters
