"""What the minimisers and the verdict may ask of an end of a path. docs/code.md says how to add a kind."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import nan
from typing import ClassVar

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.candidate import Route
from crnscape.escapes.elements.mesh import Mesh
from crnscape.escapes.elements.newton import Condition, Minimum
from crnscape.escapes.prefactors.estimates import Prefactor
from crnscape.escapes.result import Escape
from crnscape.model.system import System

FIRST, LAST = 0, -1  # the sides of a path, as indices of its rows
# The refinement works in ln x. Where an amount is zero, this share of its value at the other end stands in for it.
BOUNDARY_GAP = 1e-15
SAME_POINT = 1e-7  # the relative distance at which two fixed points are told apart


@dataclass(frozen=True, eq=False)
class End:
    """A path that is held at the point x, and gets there in a finite time. Each kind of end overrides what differs."""

    system: System
    x: Array  # (d,)
    side: int  # FIRST or LAST
    inner: Array  # (d,): x, with positive stand-ins for its zeros

    at_rest: ClassVar[bool] = False  # a route creeps up to it, and `prepared` supplies that stretch
    absorbing: ClassVar[bool] = False  # there is no return from it

    # The condition.

    @cached_property
    def condition(self) -> Condition:
        """What holds the last point of a path. The first is always held where the mesh has it."""
        return Condition.held(len(self.x))

    def fallback(self) -> "End | None":
        """A stricter end to solve for, if the path that this one allows cannot be `completed`."""
        return None

    def arrival(self, mesh: Mesh) -> Array:
        """(d,): the point that is recorded as this end of the path on `mesh`."""
        return self.x

    def includes(self, x: Array, extent: Array) -> bool:
        """Whether the fixed point x is this end, on a path of this extent in each coordinate."""
        return bool((np.abs(self.x - x) <= SAME_POINT * np.maximum(x, extent)).all())

    def final_momentum(self, p: Array) -> Array:
        """The momentum at this end, of a path that comes up to it with the momentum p."""
        return p

    def momenta(self, x: Array, p: Array, minimum: Minimum, error: float) -> None:
        """Fills in this side's row of p, which like x has a row for each end and each node of the `minimum`."""
        p[self.side] = self.final_momentum(minimum.force(self.side) / (self.inner if self.side else -self.inner))

    def completed(self, escape: Escape) -> Escape | None:
        """The escape with whatever follows its climb. None if that does not lead here after all."""
        return escape

    # The first guess.

    def departures(self, towards: Array, offset: float) -> list[Array]:
        """The points from which the rate equations leave this end, the likelier to lead `towards` a point first.

        From a fixed point, they lie along its unstable direction, at this relative offset.
        """
        unit = np.where(self.x > 0, self.x, towards)
        jacobian = self.system.jacobian(self.x) * unit / unit[:, None]
        if not np.isfinite(jacobian).all():
            return []
        rates, modes = np.linalg.eig(jacobian)
        if (fastest := rates[(k := rates.real.argmax())]).imag or fastest.real <= 0:
            return []
        step = modes[:, k].real * (offset / np.abs(modes[:, k]).max())
        step[(self.x == 0) & (np.abs(step) < 1e-10 * offset)] = 0  # a branch within a face stays exactly in it
        step *= np.copysign(1, step @ np.tanh((towards - self.x) / unit))
        return [x for x in (self.x + step * unit, self.x - step * unit) if x.min() >= 0]

    def routes(self, start: Array) -> Iterator[Route]:
        """First guesses from the point `start` that suit this kind of end, and are tried ahead of the usual ones."""
        return iter(())

    def spiral(self, first: "End", most_elements: int) -> Mesh | None:
        """A whole first mesh from the end `first`, where the way here takes more turns than a descent can grow."""
        return None

    def approached(self, route: Route) -> Route:
        """The route, with its last stretch as a path would take it."""
        return route

    def prepared(self, mesh: Mesh) -> Mesh:
        """A first mesh, with the elements that this end adds to it."""
        return mesh

    @property
    def ringing(self) -> Array:
        """(modes, 2): the rate of decay and the frequency of each oscillation that a first mesh must resolve."""
        return np.empty((0, 2))

    # The truncation.

    def truncation(self, minimum: Minimum) -> float:
        """A bound on what the action would change by if the path had all the time it wants at this end."""
        return 0.0

    def lengthened(self, mesh: Mesh, factor: float) -> Mesh:
        """The mesh with enough time added at this end to lower the truncation by this factor."""
        return mesh

    def shortened(self, mesh: Mesh, negligible: float) -> Mesh:
        """The mesh without the elements at this end that are worth far less than a `negligible` action."""
        return mesh

    def shortcut(self, minimum: Minimum, least: float) -> Mesh | None:
        """The path without a last loop that it need not make, if that would save more than the action `least`."""
        return None

    # The rate.

    def prefactor(self, escape: Escape, finer: Iterable[Escape]) -> Prefactor:
        """Of an escape to this end. `finer` yields the same path on ever finer meshes."""
        return Prefactor(nan, nan, "the path does not lead to a saddle with one unstable direction")


def stand_in(x: Array, other: Array) -> Array:
    """x with its zeros replaced by a trace of what the `other` end of the path has."""
    if x.all():
        return x
    return np.where(x > 0, x, BOUNDARY_GAP * np.where(other > 0, other, max(x.max(), other.max())))
