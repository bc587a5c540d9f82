"""One piece of the finite-size work."""

from collections.abc import Callable
from dataclasses import dataclass

from crnscape.finite_size.master.solve import solve_master_equation
from crnscape.finite_size.plan import Piece
from crnscape.finite_size.result import Answer
from crnscape.model.model import Model
from crnscape.simulation.expressions import Unsupported


@dataclass(frozen=True, eq=False)
class Result:
    answer: Answer | None = None  # of the master equation
    refusal: str = ""


def solve_piece(model: Model, piece: Piece, progress: Callable[[float], None] | None = None) -> Result:
    """`progress` is told the fraction done, a few times a second while sampling."""
    try:
        return Result(solve_master_equation(model, piece.community, piece.goals))
    except Unsupported as reason:
        return Result(refusal=str(reason))
