"""Where each escape leads, and which results each weakness of an escape can affect."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crnscape.arrays import Array, Indices, Mask
from crnscape.escapes.result import Escape, Status
from crnscape.fixed_points.result import Pair, Relaxation
from crnscape.network import chain
from crnscape.network.extinctions import uncharted
from crnscape.network.solved import Solved

Texts = NDArray[np.object_]
Flags = Mapping[str, Mask]  # a caveat, and where it applies

CONDITIONAL = "conditional on survival: "  # begins the caveat of each escape that leads to no stable point
EXTINCTION = f"{CONDITIONAL}an escape leads to extinction"
ABSORPTION = f"{CONDITIONAL}an escape leads to an absorbing state"
FORK = "an escape leads on to another saddle, whose two branches are taken as equally likely"
INCOMPLETE = "the list of fixed points is not proven complete"
UNCHARTED = "species may die out by a route that is not counted, as the rest then settles at no ordinary fixed point"
_BY_STATUS = {Status.FAILED: "depends on an escape that failed", Status.UNCONVERGED: "depends on an unconverged escape"}
_BY_OUTCOME = {
    "fixed_point": "a fixed point that is not stable",
    "cycle": "a cycle, an attractor that is not a point",
    "unbounded": "unbounded growth",
    "outside": "negative amounts",
    "unresolved": "an attractor that could not be identified",
}


class Link(NamedTuple):
    """One way out of an attractor's basin. Its ends count attractors, and one past the last means lost."""

    escape: Escape
    source: int
    target: int
    share: float  # of the escape's rate
    caveat: str


@dataclass(frozen=True, eq=False)
class Routes:
    ids: Indices  # of the attractors
    links: list[Link]  # none for an escape that is impossible, or that falls back to where it began
    complete: bool  # the list of fixed points
    uncharted: Mask  # (n,): the attractors that may die out by a route that no link stands for

    @classmethod
    def of(cls, solved: Solved) -> "Routes":
        ids, branches = solved.attractors, defaultdict(list)
        index = {point: k for k, point in enumerate(ids.tolist())}
        for relaxation in solved.relaxations:
            branches[relaxation.saddle].append(relaxation)
        links = [
            Link(escape, index[pair.stable], len(ids) if end is None else index[end], share, caveat)
            for pair, escape in zip(solved.pairs, solved.escapes, strict=True)
            if escape.status is not Status.INFINITE
            for end, share, caveat in _destinations(solved, branches, pair, escape)
            if end != pair.stable
        ]
        links += [
            Link(escape, index[pair.stable], len(ids), 1.0, EXTINCTION)
            for pair, escape in solved.extinctions
            if escape.status is not Status.INFINITE
        ]
        return cls(ids, links, solved.fixed_points.complete, uncharted(solved))

    @cached_property
    def absorbing(self) -> Mask:
        """(n,): the attractors that an escape leads into, and none out of."""
        return (self.adjacent.sum(axis=1) == 0) & (self.adjacent[:, :-1].sum(axis=0) > 0)

    def surviving(self) -> "Routes":
        """The network without its absorbing states, in which a fall into one counts as a loss."""
        kept = np.append(~self.absorbing, True)
        index = np.where(kept, np.cumsum(kept) - 1, kept.sum() - 1).tolist()
        links = [
            Link(escape, index[source], index[target], share, caveat if kept[target] else ABSORPTION)
            for escape, source, target, share, caveat in self.links
        ]
        return Routes(self.ids[kept[:-1]], links, self.complete, self.uncharted[kept[:-1]])

    @property
    def uncertainty(self) -> float:
        """How far apart two actions may be, and yet be equal."""
        errors = [2 * link.escape.action_error + 1e-14 * link.escape.action for link in self.links]
        return max(filter(np.isfinite, errors), default=0.0)

    def total(self, log_rates: Iterable[float], add: np.ufunc) -> Array:
        """(n, n + 1): the sum over parallel links of a rate for each. A failed escape's, being NaN, is left out."""
        total = np.full((len(self.ids), len(self.ids) + 1), chain.NEVER)
        for link, rate in zip(self.links, log_rates, strict=True):
            if not np.isnan(rate):
                total[link.source, link.target] = add(total[link.source, link.target], rate)
        return total

    @cached_property
    def known(self) -> Mask:
        """(n, n + 1): the links that have an action."""
        return self.total((-link.escape.action for link in self.links), np.maximum) > chain.NEVER

    @cached_property
    def adjacent(self) -> Mask:
        """(n, n + 1): all links, those of failed escapes too."""
        return self.total((0.0 for _ in self.links), np.maximum) > chain.NEVER

    @cached_property
    def reach(self) -> Mask:
        """(n, n): whether a leads to b by any route."""
        return chain.closure(self.adjacent[:, :-1])

    @cached_property
    def same_piece(self) -> Mask:
        """(n, n): whether a and b are joined at all."""
        piece = chain.pieces(self.adjacent[:, :-1])
        return piece[:, None] == piece

    @cached_property
    def undetermined(self) -> Mask:
        """(n,): where the long run is unknown, as a failed escape is the only route between two attractors."""
        return self.same_piece @ (self.reach != chain.closure(self.known[:, :-1])).any(axis=1)

    def sources(self, links: Iterable[Link]) -> Mask:
        """(n,): the attractors that these links leave."""
        found = np.zeros(len(self.ids), dtype=bool)
        found[[link.source for link in links]] = True
        return found

    @cached_property
    def flags(self) -> Flags:
        """For each caveat, the attractors whose own escapes give rise to it."""
        found = defaultdict(list)
        for link in self.links:
            for caveat in filter(None, (_BY_STATUS.get(link.escape.status), link.caveat)):
                found[caveat].append(link)
        flags = {caveat: self.sources(links) for caveat, links in sorted(found.items())}
        return flags | {INCOMPLETE: np.full(len(self.ids), not self.complete), UNCHARTED: self.uncharted}

    def passes(self, through: Mask) -> Mask:
        """(n, n): whether a walk from a may have to leave one of the attractors `through` before it arrives at b."""
        under_way = ~np.eye(len(self.ids), dtype=bool)
        found, steps = under_way & through[:, None], self.adjacent[:, :-1].astype(np.float32)
        while not np.array_equal(further := found | under_way & (steps @ found > 0), found):
            found = further
        return found


def words(flags: Flags, rows: int) -> Texts:
    """The `caveat` column: in each row, the caveats that apply to it."""
    column = np.full(rows, "", dtype=object)
    for caveat, applies in flags.items():
        column[applies] = [f"{before}; {caveat}" if before else caveat for before in column[applies]]
    return column


def _destinations(
    solved: Solved, branches: Mapping[int, list[Relaxation]], pair: Pair, escape: Escape
) -> Iterator[tuple[int | None, float, str]]:
    """(stable point or None, share, caveat) for each end that the system may come to beyond the saddle."""
    if pair.target is not None:
        yield pair.target, 1.0, ""
        return
    points = solved.fixed_points.points
    pending = [(branch, 1.0, {pair.saddle}) for branch in branches[pair.saddle] if branch.target != pair.stable]
    while pending:
        branch, share, passed = pending.pop()
        end = None if branch.target is None else points[branch.target]
        if escape.extinction or branch.outcome == "outside" and not points[branch.saddle].q.all():
            yield None, share, EXTINCTION
        elif end is not None and end.kind == "stable":
            yield end.id, share, FORK
        elif end is not None and end.id in branches and end.id not in passed and end.q.all():
            # A plane of symmetry can carry a branch exactly onto another saddle, which noise then leaves either way.
            pending += [(onward, share / 2, passed | {end.id}) for onward in branches[end.id]]
        else:
            yield None, share, f"{CONDITIONAL}an escape leads to {_BY_OUTCOME[branch.outcome]}"
