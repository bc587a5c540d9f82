"""Fixed points and cycles, the relaxations between them, and the pairs that these define."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from math import nan
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Diagnostic

Complex: TypeAlias = NDArray[np.complex128]
FROM_INITIAL = -1
NUCLEATION = "nucleation"  # the solver that lists only stable states, and one nucleus of each kind


class Stability(StrEnum):
    STABLE = "stable"
    SADDLE = "saddle"  # also the unstable point of a line, since it lies between two basins
    REPELLER = "repeller"
    NONHYPERBOLIC = "nonhyperbolic"


class Outcome(StrEnum):
    FIXED_POINT = "fixed_point"
    CYCLE = "cycle"
    CONTINUUM = "continuum"  # it came to rest on a continuum of fixed points
    PATTERN = "pattern"  # at a stable pattern of a lattice, which is not listed
    UNBOUNDED = "unbounded"
    OUTSIDE = "outside"  # an amount became negative
    UNRESOLVED = "unresolved"


@dataclass(frozen=True, eq=False)
class FixedPoint:
    id: int
    q: Array  # (species,), with exact zeros on the boundary
    eigenvalues: Complex  # on the stoichiometric class, by falling real part
    unstable_directions: int
    kind: Stability


class PathAccount(NamedTuple):
    """Where the paths of a homotopy ended. The counts add up to the number of paths."""

    regular: int = 0  # at a simple root, real or complex
    singular: int = 0  # at a multiple root, or on a continuum
    diverged: int = 0  # at infinity, or at a zero amount: the boundary is solved on its own
    false: int = 0  # where a denominator vanishes
    lost: int = 0


@dataclass(frozen=True, eq=False)
class FixedPoints:
    """The real, non-negative roots of the rate equations. `points[i].id` is i."""

    points: tuple[FixedPoint, ...]
    solver: str  # the one that ran: "phcpy", "bertini", "search" or "nucleation"
    complete: bool
    paths: PathAccount = field(default_factory=PathAccount)
    diagnostics: tuple[Diagnostic, ...] = ()  # if the list is not complete, the first says why
    faces: tuple[Mask, ...] = ()  # the sets of species that can be present while the others stay absent
    initial: "Relaxation | None" = None  # from the file's initial values
    continuum: bool = False  # whether fixed points were met that are not isolated
    # By the bytes of each face: the logarithms of its polynomials' simple roots, as guesses for nearby parameters.
    complex_roots: dict[bytes, Complex] = field(default_factory=dict, repr=False)
    caveats: tuple[tuple[int, Diagnostic], ...] = ()  # on the ways out of single stable points, with their ids
    fronts: tuple[tuple[int, int], ...] = ()  # the stable points and saddles between which a front crosses a lattice
    has_images: bool = False  # whether a stable point stands for its images under the symmetries too

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[FixedPoint]:
        return iter(self.points)

    def __getitem__(self, id: int) -> FixedPoint:
        return self.points[id]


@dataclass(frozen=True, eq=False)
class Relaxation:
    """One of the two branches that leave a saddle with one unstable direction, or the path from the initial values."""

    saddle: int  # FROM_INITIAL for the initial values
    target: int | None  # the fixed point that it reaches, which need not be stable
    outcome: Outcome
    t: Array  # (points,), from 0. Under forcing it is the model's own time, from the phase at which it sets out.
    q: Array  # (points, species), from next to the saddle
    # How many saddles on the edge of the target's basin this one stands for, where only one of a kind is listed. It is
    # 0 if no escape is to climb against this branch.
    copies: int = 1


class Pair(NamedTuple):
    stable: int
    saddle: int
    target: int | None  # the stable point that the saddle's other branch reaches


@dataclass(frozen=True, eq=False)
class Cycle:
    id: int  # cycles are numbered on from the fixed points
    period: float
    t: Array  # (points,), from 0 to the period
    q: Array  # (points, species): the last point is the first again. An absent species is exactly zero.
    multipliers: Complex  # the eigenvalues of the monodromy matrix, without any trivial 1, by falling modulus
    unstable_directions: int
    lowest: Array  # (species,): the range of each amount
    highest: Array
    period_variance: float = nan  # V times the variance of one period, if the cycle is stable and not forced
    diagnostics: tuple[Diagnostic, ...] = ()
    is_forced: bool = False  # whether it keeps time with rates that repeat. It may then be constant.

    @property
    def is_stable(self) -> bool:
        return self.unstable_directions == 0


@dataclass(frozen=True, eq=False)
class Cycles:
    """The cycles of a model, and its relaxations once those that end on a cycle have it as their target."""

    orbits: tuple[Cycle, ...] = ()
    relaxations: tuple[Relaxation, ...] = ()  # two from each saddle, and each cycle, with one unstable direction
    initial: Relaxation | None = None  # from the file's initial values
    irregular: int = 0  # how many attractors were met that are neither a point nor a limit cycle
    diagnostics: tuple[Diagnostic, ...] = ()
