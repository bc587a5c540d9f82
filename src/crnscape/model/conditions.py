"""A condition on the state, such as `P >= 40`, as steps on a model's tape. readers/conditions.py reads its text."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crnscape.arrays import Array, Indices, Mask
from crnscape.model.model import Model
from crnscape.model.tape import Op, Tape

Clauses = tuple[tuple[int, ...], ...]


class Atom(NamedTuple):
    margin: int  # its step
    is_strict: bool


@dataclass(frozen=True, eq=False)
class Condition:
    """It holds where all the atoms of one clause do. An atom holds where its margin is positive, or is not negative.

    In the methods q is (..., species), the time t is (...), and `variables` is (..., variables).
    """

    text: str
    model: Model  # whose tape goes on with the steps below
    step: int  # 1 where it holds, and else 0
    clauses: Clauses
    margin_steps: Indices  # (atoms,)
    strict: tuple[bool, ...]  # for each atom, whether its margin must be positive

    @classmethod
    def of(cls, text: str, model: Model, tape: Tape, atoms: Sequence[Atom], clauses: Clauses) -> "Condition":
        """The atoms are on a tape that begins with the model's."""
        f = tape.apply

        def negated(step: int) -> int:
            return f(Op.SUBTRACT, tape.one, step)

        def all_of(steps: list[int]) -> int:
            return reduce(lambda a, b: f(Op.MULTIPLY, a, b), steps)

        holds = [
            f(Op.STEP, margin) if is_strict else negated(f(Op.STEP, f(Op.SUBTRACT, tape.zero, margin)))
            for margin, is_strict in atoms
        ]
        step = tape.with_ties(negated(all_of([negated(all_of([holds[k] for k in clause])) for clause in clauses])))
        margins, strict = zip(*atoms, strict=True)
        return cls(text, model.with_tape(tape), step, clauses, np.array(margins), strict)

    @property
    def species(self) -> Mask:
        """(species,): those that it reads."""
        return np.isin(np.arange(len(self.model.species)), self.model.tape.reads(self.step, Op.SPECIES))

    @property
    def reads_time(self) -> bool:
        """Whether it reads the time or a variable, and so can change while the counts do not."""
        return self.model.is_driven(self.step)

    def holds(self, q: ArrayLike, t: ArrayLike = 0.0, variables: ArrayLike | None = None) -> Mask:
        """(...). Sides that differ only by rounding are equal."""
        return np.asarray(self.model.evaluate(np.array([self.step]), q, t, variables)[..., 0] != 0)

    def margins(self, q: ArrayLike, t: ArrayLike = 0.0, variables: ArrayLike | None = None) -> Array:
        """(..., atoms)."""
        return self.model.evaluate(self.margin_steps, q, t, variables)

    def margin(self, q: ArrayLike, t: ArrayLike = 0.0, variables: ArrayLike | None = None) -> Array:
        """(...): positive inside, negative outside, and zero on the surface."""
        margins = self.margins(q, t, variables)
        return np.asarray(np.max([margins[..., clause].min(axis=-1) for clause in self.clauses], axis=0))

    def gradients(self, q: ArrayLike, t: ArrayLike = 0.0) -> Array:
        """(..., atoms, species): of the margins."""
        model, first, _ = self._derivatives
        return _shaped(model.evaluate(first.ravel(), q, t), first.shape)

    def hessians(self, q: ArrayLike, t: ArrayLike = 0.0) -> Array:
        """(..., atoms, species, species)."""
        model, _, second = self._derivatives
        return _shaped(model.evaluate(second.ravel(), q, t), second.shape)

    @cached_property
    def _derivatives(self) -> tuple[Model, Indices, Indices]:
        tape = self.model.laws.to_tape()

        def by_species(steps: Indices) -> Indices:
            result = np.full((*steps.shape, len(self.model.species)), tape.zero)
            for place, step in np.ndenumerate(steps):
                for i in tape.reads(int(step), Op.SPECIES):
                    result[(*place, i)] = tape.derivative(int(step), (Op.SPECIES, i))
            return result

        second = by_species(first := by_species(self.margin_steps))
        return self.model.with_tape(tape), first, second


def _shaped(values: Array, shape: tuple[int, ...]) -> Array:
    return values.reshape(*values.shape[:-1], *shape)
