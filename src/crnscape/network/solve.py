"""A whole network in one process. The workflow takes the same steps, as jobs."""

from dataclasses import dataclass
from numbers import Integral

from crnscape.errors import InputError
from crnscape.escapes.options import EscapeOptions
from crnscape.model.model import Model
from crnscape.network.extinctions import wanted_escapes
from crnscape.network.pair import solve_pair
from crnscape.network.portrait import portrait
from crnscape.network.solved import Solved
from crnscape.network.symmetry import pair_classes, permuted
from crnscape.progress import progress


def solve_network(
    model: Model,
    options: EscapeOptions,
    *,
    solver: str = "auto",
    symmetry: bool = True,
    seed: int = 0,
    near: Solved | None = None,
) -> Solved:
    """`near` is the network at nearby parameters, which may save time and changes no result."""
    found = portrait(model, solver, seed, near.portrait if near else None)
    wanted = wanted_escapes(model, found)
    classes = pair_classes(model, found, wanted) if symmetry else [(k, None) for k in range(len(wanted))]
    distinct = progress(dict.fromkeys(k for k, _ in classes), "Escapes")
    first = {k: solve_pair(model, found, wanted[k], options) for k in distinct}
    escapes = [first[k] if order is None else permuted(first[k], order) for k, order in classes]
    return Solved.of(model, found, list(zip(wanted, escapes, strict=True)))


@dataclass(frozen=True)
class Method:
    """The arguments of `solve_network`, kept for the networks that follow."""

    escape: EscapeOptions = EscapeOptions()
    solver: str = "auto"
    symmetry: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.seed, Integral) or not 0 <= int(self.seed) < 2**31:
            raise InputError(f"seed must be a whole number from 0 to {2**31 - 1}, not {self.seed!r}")

    def solve(self, model: Model, near: Solved | None = None) -> Solved:
        seed = int(self.seed)
        return solve_network(model, self.escape, solver=self.solver, symmetry=self.symmetry, seed=seed, near=near)
