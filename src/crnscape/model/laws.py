"""The rate laws of a model with all the derivatives that later stages need, built once and stored as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from crnscape.arrays import Array, Indices
from crnscape.model.frozen import read_only
from crnscape.model.tape import Op, Tape


@dataclass(frozen=True, eq=False)
class Laws:
    """A tape, and the steps on it that hold each result. Derivatives are sparse: only those not identically zero."""

    steps: Indices  # (steps, 3): op, first operand, second operand
    constants: Array  # (steps,): the value of each CONSTANT step
    rates: Indices  # (jumps,): the step of a_r
    gradient: Indices  # rows (r, i, step) of ∂a_r/∂q_i
    hessian: Indices  # rows (r, i, j, step) of ∂²a_r/∂q_i∂q_j, with j ≤ i
    by_parameter: Indices  # rows (r, k, step) of ∂a_r/∂θ_k
    initial: Indices  # (species,): the step of each initial value, a formula in the parameters
    initial_by_parameter: Indices  # rows (i, k, step)

    def __post_init__(self) -> None:
        for field in fields(self):
            read_only(getattr(self, field.name))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))  # a copy is read-only too

    @classmethod
    def differentiate(cls, tape: Tape, rates: Sequence[int], initial: Sequence[int]) -> "Laws":
        """Lower derivatives come first on the tape, so that the kernel can stop as soon as it has what it needs."""

        def partials(formulas: Sequence[int], kind: Op) -> list[tuple[int, int, int]]:
            rows = [
                (row, index, tape.derivative(formula, (kind, index)))
                for row, formula in enumerate(formulas)
                for of_kind, index in sorted(tape.variables[formula])
                if of_kind == kind
            ]
            return [row for row in rows if row[2] != tape.zero]

        gradient = partials(rates, Op.SPECIES)
        second = partials([step for *_, step in gradient], Op.SPECIES)
        hessian = [(*gradient[row][:2], j, step) for row, j, step in second if j <= gradient[row][1]]
        by_parameter, initial_by_parameter = partials(rates, Op.PARAMETER), partials(initial, Op.PARAMETER)
        return cls.from_json(
            {
                **_stored(tape),
                "rates": rates,
                "gradient": gradient,
                "hessian": hessian,
                "by_parameter": by_parameter,
                "initial": initial,
                "initial_by_parameter": initial_by_parameter,
            }
        )

    def to_tape(self) -> Tape:
        """A new tape with these steps, to which formulas can be added."""
        rows = zip(self.steps.tolist(), self.constants.tolist(), strict=True)
        return Tape.of((Op(op), number if op == Op.CONSTANT else a, b) for (op, a, b), number in rows)

    def on(self, tape: Tape) -> "Laws":
        """The same laws, with all the steps of a tape that `to_tape` began."""
        return self.from_json(vars(self) | _stored(tape))

    def at_time(self, t: float) -> "Laws":
        """With a number in place of the time, and without the derivatives by parameters that change with it."""
        tape, is_time = self.to_tape(), self.steps[:, 0] == Op.TIME
        lasting = [not tape.reads(step, Op.TIME) for step in self.by_parameter[:, 2]]
        return replace(
            self,
            steps=np.where(is_time[:, None], 0, self.steps),
            constants=np.where(is_time, t, self.constants),
            by_parameter=self.by_parameter[np.array(lasting, dtype=bool)],
        )

    def to_json(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Laws":
        widths = {"steps": [3], "gradient": [3], "hessian": [4], "by_parameter": [3], "initial_by_parameter": [3]}
        tables = {
            name: np.array(data[name], dtype=np.int32).reshape(-1, *widths.get(name, ()))
            for name in (*widths, "rates", "initial")
        }
        return cls(constants=np.array(data["constants"], dtype=float), **tables)

    def values(self, parameters: Array) -> Array:
        """The number that each CONSTANT and PARAMETER step stands for."""
        values = self.constants.copy()
        is_parameter = self.steps[:, 0] == Op.PARAMETER
        values[is_parameter] = parameters[self.steps[is_parameter, 1]]
        return values


def _stored(tape: Tape) -> dict[str, Any]:
    return {
        "steps": [(op, 0 if op == Op.CONSTANT else a, b) for op, a, b in tape.steps],
        "constants": [a if op == Op.CONSTANT else 0.0 for op, a, _ in tape.steps],
    }
