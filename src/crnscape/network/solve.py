"""Solving a network: its portrait, and then one escape of each symmetry class.

`solve_network` takes these stages in one process, and the workflow takes the same ones as jobs.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral

from crnscape.arrays import Indices
from crnscape.dynamics.states import Pair
from crnscape.errors import InputError
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.network.carry import Stretch, carried_pair, with_routes_of
from crnscape.network.extinctions import wanted_escapes
from crnscape.network.pair import solve_pair, with_shortcuts, without_idle
from crnscape.network.portrait import Portrait, portrait
from crnscape.network.solved import Solved
from crnscape.network.symmetry import pair_classes
from crnscape.progress import progress


def escape_classes(model: Model, found: Portrait, symmetry: bool) -> list[tuple[Pair, Pair, Indices | None]]:
    """Each pair that needs an escape, the first pair of its class, and the permutation from that one, if it differs."""
    wanted = wanted_escapes(model, found)
    if not (symmetry and wanted):
        return [(pair, pair, None) for pair in wanted]
    classes = zip(wanted, pair_classes(model, found, wanted), strict=True)
    return [(pair, wanted[k], None if pair == wanted[k] else order) for pair, (k, order) in classes]


def assemble(
    model: Model,
    found: Portrait,
    classes: Iterable[tuple[Pair, Escape, Indices | None]],
    options: EscapeOptions = EscapeOptions(),  # noqa: B008, as it is frozen
) -> Solved:
    """The network, from `escape_classes` with the escape of each class in place of its first pair."""
    escapes = [(pair, escape if order is None else escape.permuted(order)) for pair, escape, order in classes]
    return with_shortcuts(without_idle(Solved.of(model, found, escapes)), options)


def solve_network(
    model: Model,
    options: EscapeOptions,
    *,
    solver: str = "auto",
    symmetry: bool = True,
    seed: int = 0,
    near: Solved | None = None,
) -> Solved:
    """`near` is the network at nearby parameters. It may save time, and its routes are tried too."""
    found = portrait(model, solver, seed, near.portrait if near else None)
    classes = escape_classes(model, found, symmetry)
    distinct = progress(dict.fromkeys(first for _, first, _ in classes), "Escapes")
    escapes = {first: solve_pair(model, found, first, options) for first in distinct}
    solved = assemble(model, found, [(pair, escapes[first], order) for pair, first, order in classes], options)
    return with_routes_of(solved, near, options) if near else solved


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

    def along(self, models: Iterable[Model]) -> Iterator[tuple[Solved, bool]]:
        """The networks of one stretch of a sweep, each with whether any of its escapes took a search."""
        stretch, found, escapes = Stretch(self.escape), None, dict[Pair, Escape]()
        for model in models:
            found = portrait(model, self.solver, int(self.seed), found)
            classes = escape_classes(model, found, self.symmetry)
            earlier = escapes if stretch.carries(model, found, classes) else {}
            distinct = progress(dict.fromkeys(first for _, first, _ in classes), "Escapes")
            both = {first: carried_pair(model, found, first, self.escape, earlier.get(first)) for first in distinct}
            escapes = {first: escape for first, (escape, _) in both.items()}
            solved = assemble(
                model, found, [(pair, escapes[first], order) for pair, first, order in classes], self.escape
            )
            yield solved, any(is_searched for _, is_searched in both.values())
