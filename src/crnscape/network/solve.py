"""A whole network in one process. The workflow takes the same steps, as jobs."""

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
    found = portrait(model, solver, seed, near and near.portrait)
    wanted = wanted_escapes(model, found)
    classes = pair_classes(model, found, wanted) if symmetry else [(k, None) for k in range(len(wanted))]
    distinct = progress(dict.fromkeys(k for k, _ in classes), "Escapes")
    first = {k: solve_pair(model, found, wanted[k], options) for k in distinct}
    escapes = [first[k] if order is None else permuted(first[k], order) for k, order in classes]
    return Solved.of(model, found, list(zip(wanted, escapes, strict=True)))
