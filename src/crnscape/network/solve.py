"""Solving a network: its portrait, and then one escape of each symmetry class.

`solve_network` takes these stages in one process, and the workflow takes the same ones as jobs.
"""

from collections.abc import Iterable, Iterator, Sequence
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
    escapes = [(pair, one if order is None else one.permuted(order, model.species)) for pair, one, order in classes]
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

    def portraits(self, models: Sequence[Model]) -> Iterator[Portrait]:
        """Those of one stretch of a sweep."""
        found: dict[int, Portrait] = {}
        for index, near, between in stretch_order(len(models)):
            known = None if near is None else found[near]
            found[index] = portrait(models[index], self.solver, int(self.seed), known, [found[k] for k in between])
            if index < len(models) - 1:
                yield found[index]
        yield found[len(models) - 1]

    def along(self, models: Sequence[Model]) -> Iterator[tuple[Solved, bool]]:
        """The networks of one stretch of a sweep, each with whether any of its escapes took a search."""
        stretch, escapes = Stretch(self.escape), dict[Pair, Escape]()
        for model, found in zip(models, self.portraits(models), strict=True):
            classes = escape_classes(model, found, self.symmetry)
            earlier = escapes if stretch.carries(model, found, classes) else {}
            distinct = progress(dict.fromkeys(first for _, first, _ in classes), "Escapes")
            both = {first: carried_pair(model, found, first, self.escape, earlier.get(first)) for first in distinct}
            escapes = {first: escape for first, (escape, _) in both.items()}
            each = [(pair, escapes[first], order) for pair, first, order in classes]
            yield assemble(model, found, each, self.escape), any(is_searched for _, is_searched in both.values())


def stretch_order(count: int) -> Iterator[tuple[int, int | None, tuple[int, ...]]]:
    """The portraits of a stretch in the order in which they are found: each index, with its `near` and `between`."""
    yield 0, None, ()
    if count > 1:
        yield count - 1, 0, ()
    yield from ((index, index - 1, (0, count - 1)) for index in range(1, count - 1))
