"""What a fit can be asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

State = Mapping[str, float] | Sequence[float]


@dataclass(frozen=True)
class Barrier:
    """The least action out of a state. Its lifetime grows with the system size V as exp(V·action).

    Attributes:
        state: Amounts of some or all of the species, such as `{"X": 1}`. The stable state that is nearest to them at
            the starting parameters is meant, and it is followed as it moves.
        action: The barrier that is wanted.
        error: Its standard error, if it is a measurement. Without one it is to be met exactly.
    """

    state: State
    action: float
    error: float | None = None


@dataclass(frozen=True)
class Occupancy:
    """The share of the time that is spent in a state, as in the table `occupancy`.

    Attributes:
        state: As for `Barrier`.
        probability: The share that is wanted, between 0 and 1.
        volume: The system size V, or a real volume such as "1 fL". With a very large V, such as 1e9, equal
            occupancies mean equal NEPs.
        error: The standard error of the probability, if it is a measurement.
    """

    state: State
    probability: float
    volume: float | str
    error: float | None = None


@dataclass(frozen=True)
class Lifetime:
    """The mean time until a state is left, as in the table `lifetimes`. It is the asymptotic time.

    Attributes:
        state: As for `Barrier`.
        time: The lifetime that is wanted, in the model's unit of time. If that unit is known, also text: "1 week".
        volume: The system size V, or a real volume such as "1 fL".
        error: The standard error of the time, in either form, if it is a measurement.
    """

    state: State
    time: float | str
    volume: float | str
    error: float | str | None = None


@dataclass(frozen=True)
class Position:
    """Where a stable fixed point lies.

    Attributes:
        state: As for `Barrier`.
        amounts: The amounts that are wanted, of one species or of several.
        error: Their standard error, if they are measurements: one for all, or one for each species.
    """

    state: State
    amounts: State
    error: float | Mapping[str, float] | None = None


Target = Barrier | Occupancy | Lifetime | Position
