"""Which attractor leads to which, what is known of that, and which results each weakness can affect."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.states import Outcome, Pair, Relaxation
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.rivals import LOWER, is_lower
from crnscape.escapes.verdict import SPIRAL_TURNS, turns
from crnscape.model.structure import can_appear, closure, components, is_frozen
from crnscape.network import caveats, chain
from crnscape.network.columns import Flags
from crnscape.network.extinctions import can_vanish, common_step, fatal_faces, is_charted, surviving_share, troughs
from crnscape.network.solved import Solved

_NO_WAY_OUT = Code("no_way_out", Kind.DOUBT, "no way out was found, though none is ruled out")
_IN_STEPS = Code("in_steps", Kind.DOUBT, "the count of {species} reaches zero only from a multiple of {step}")
BY_STATUS = {Status.FAILED: caveats.FAILED_ESCAPE(), Status.UNCONVERGED: caveats.UNCONVERGED_ESCAPE()}
CLOSE = 0.1  # the share of its action by which dying in a trough may exceed what `troughs` estimates
_DIES = caveats.EXTINCTION()
_BY_OUTCOME = {
    Outcome.FIXED_POINT: "a fixed point that is not stable",
    Outcome.CYCLE: "an oscillation that is no listed stable cycle",
    Outcome.PATTERN: "a further stable pattern, which is not listed",
    Outcome.UNBOUNDED: "unbounded growth",
    Outcome.CONTINUUM: "a continuum of fixed points",
    Outcome.OUTSIDE: "negative amounts",
    Outcome.UNRESOLVED: "an attractor that could not be identified",
}


class Link(NamedTuple):
    """One way out of an attractor's basin. Its ends count attractors, and one past the last means lost."""

    escape: Escape
    source: int
    target: int
    share: float  # of the escape's rate. It is above 1 for a nucleus with copies.
    fate: Diagnostic | None  # what lies beyond the saddle, unless that is simply the target
    dying: Mask  # (species,): those that are gone at the escape's end, if it is an extinction
    pair: Pair

    @property
    def extinction(self) -> bool:
        return self.fate == _DIES


def _links(solved: Solved) -> list[Link]:
    """There is none for an escape that is impossible, that falls back to where it began, or that repeats another."""
    index = {id: k for k, id in enumerate(solved.attractors.tolist())}
    present, branches = solved.coordinates > 0, defaultdict(list)
    for relaxation in solved.relaxations:
        branches[relaxation.saddle].append(relaxation)
    found, bordering = [], set(solved.pairs)
    for pair, least in solved.every_escape:
        if least.status is Status.INFINITE:
            continue
        ends = _destinations(solved, branches, pair, least) if pair in bordering or pair.target is not None else None
        for end, share, fate in ends or [(None, 1.0, _DIES)]:
            dying = present[pair.stable] & ~present[pair.saddle] & (fate == _DIES)
            if end != pair.stable:
                source, target = index[pair.stable], len(index) if end is None else index[end]
                share *= solved.portrait.copies(pair)
                found += [
                    Link(escape, source, target, share, fate, dying, pair) for escape in _additive(solved, pair, least)
                ]
    found = [link for link in found if not any(_repeats(link, twin) for twin in passed_by(link, found))]
    found = [link for link in found if not any(_is_above(solved, link, other) for other in found)]
    deaths = [link for link in found if link.extinction and link.escape.has_prefactor]
    found = [link for link in found if not any(_follows(link, death) for death in deaths)]
    return _without_chains(found, len(index), bordering)


def _repeats(link: Link, twin: Link) -> bool:
    """Whether an indirect link leads where one that it passes by does, or goes on for free from that one's dying."""
    is_free = link.escape.extinction and twin.escape.extinction and not is_lower(twin.escape, link.escape)
    return link.target == twin.target or is_free


def _is_above(solved: Solved, link: Link, other: Link) -> bool:
    """Whether it ends at a saddle with several unstable directions, and the other crosses that edge at a lower pass."""
    is_ridge = link.pair.target is not None and solved.portrait[link.pair.saddle].unstable_directions > 1
    return (
        is_ridge and link.source == other.source and other.escape.has_prefactor and is_lower(other.escape, link.escape)
    )


def _follows(link: Link, death: Link) -> bool:
    """Whether it is the same `death` at a higher cost and with no prefactor, which takes the survivors elsewhere."""
    is_same = link.source == death.source and np.array_equal(link.dying, death.dying)
    return is_same and not link.escape.has_prefactor and death.escape.action <= link.escape.action


def _additive(solved: Solved, pair: Pair, least: Escape) -> list[Escape]:
    """The least minimum, and each rival whose rate adds to it.

    Minima that differ in their number of turns, or in their phase on a cycle, lie in one valley of the action, and
    the prefactor of the least stands for all of it. An indirect rival has no prefactor, and continues another route.
    """
    if solved.portrait.is_cycle(pair.stable) or solved.portrait.is_cycle(pair.saddle):
        return [least]
    routes = [least, *(rival for rival in least.rivals if rival.has_prefactor)]
    spirals = [route for route in routes if len(routes) > 1 and turns(route.q) >= SPIRAL_TURNS]
    return [route for route in routes if route not in spirals[1:]]


def _without_chains(links: list[Link], count: int, bordering: set[Pair]) -> list[Link]:
    """Without the routes that only string other links together, as by dying out from the next attractor.

    Such a route has no prefactor, and is no faster than the chain. From each attractor on the way, that costs only
    what its next step exceeds the attractor's barrier by.
    """
    doubtful = [link for link in links if link.pair not in bordering and not link.escape.has_prefactor]
    if not doubtful:
        return links
    costs = np.full((count, count + 1), np.inf)
    for link in links:
        costs[link.source, link.target] = np.fmin(costs[link.source, link.target], link.escape.action)
    excess = costs - np.nan_to_num(costs.min(axis=1, keepdims=True), posinf=0.0)
    for link in sorted(doubtful, key=lambda link: -link.escape.action):
        onward = np.where(np.arange(count + 1) == link.target, 0.0, np.inf)
        for _ in range(count):
            onward[:-1] = np.minimum(onward[:-1], (excess + onward).min(axis=1))
            onward[link.source] = np.inf
        onward[link.target] = np.inf
        if (costs[link.source] + onward).min() <= (1 + LOWER) * link.escape.action:
            links = [other for other in links if other is not link]
            costs[link.source, link.target] = excess[link.source, link.target] = np.inf
    return links


def passed_by(link: Link, others: list[Link]) -> list[Link]:
    """The ways out that an indirect escape may take first. Its rate is then part of theirs, and must not be added."""
    escape = link.escape
    if escape.status is not Status.INDIRECT:
        return []
    return [
        other
        for other in others
        if other.source == link.source
        and other.escape.status is not Status.INDIRECT
        and other.escape.action <= escape.action + 2 * (escape.action_error + other.escape.action_error)
    ]


def lost_species(solved: Solved, link: Link) -> tuple[str, ...]:
    return tuple(np.array(solved.model.species)[link.dying].tolist())


def _destinations(
    solved: Solved, branches: Mapping[int, list[Relaxation]], pair: Pair, escape: Escape
) -> Iterator[tuple[int | None, float, Diagnostic | None]]:
    """(attractor or None, share, fate) for each end that the system may come to beyond the saddle."""
    if pair.target is not None:
        yield pair.target, 1.0, None
        return
    inside = np.asarray((solved.coordinates > 0).all(axis=1))
    pending = [(branch, 1.0, {pair.saddle}) for branch in branches[pair.saddle] if branch.target != pair.stable]
    while pending:
        branch, share, passed = pending.pop()
        end = branch.target
        if escape.extinction or branch.outcome == Outcome.OUTSIDE and not inside[branch.saddle]:
            yield None, share, _DIES
        elif solved.portrait.attracts(end):
            yield end, share, caveats.FORK()
        elif end is not None and end in branches and end not in passed and inside[end]:
            # A plane of symmetry can carry a branch exactly onto another saddle, which noise then leaves either way.
            pending += [(onward, share / 2, passed | {end}) for onward in branches[end]]
        else:
            reached = _BY_OUTCOME.get(branch.outcome, _BY_OUTCOME[Outcome.UNRESOLVED])
            yield None, share, caveats.LOST(end=reached)


@dataclass(frozen=True, eq=False)
class Routes:
    """Arrays count the n attractors. Where they have n + 1 columns, the last is for being lost from all of them."""

    solved: Solved
    ids: Indices  # of the attractors
    links: list[Link]
    blocked: list[Link]  # extinctions that never end, as the last individual cannot react

    @classmethod
    @lru_cache(maxsize=4)
    def of(cls, solved: Solved) -> "Routes":
        return cls(solved, solved.attractors, _links(solved), []).at(None)

    def at(self, volume: float | None) -> "Routes":
        """Without the extinctions that cannot end at this volume, or with None at any.

        At a volume, a link's share also allows for the populations that die out in a trough along its way.
        """
        model, q = self.solved.model, self.solved.coordinates[self.ids]
        kept, blocked = [], []
        for link, depths in zip(self.links, self._troughs if volume else [[]] * len(self.links), strict=True):
            if link.dying.any() and not can_vanish(model, q[link.source], link.dying, volume):
                blocked.append(link)
            elif volume and depths:
                kept.append(link._replace(share=link.share * surviving_share(volume * min(depths))))
            else:
                kept.append(link)
        if not blocked and all(new is old for new, old in zip(kept, self.links, strict=True)):
            return self
        return replace(self, links=kept, blocked=self.blocked + blocked)

    @cached_property
    def _troughs(self) -> list[list[float]]:
        """For each link, the depths of its `troughs`, where another link counts the dying out in them."""
        present = self.solved.coordinates > 0

        def is_counted(link: Link, population: Mask, depth: float) -> bool:
            return any(
                not present[other.pair.saddle if other.pair.target is None else other.pair.target, population].any()
                and not other.escape.action > (1 + CLOSE) * link.escape.action + depth
                for other in self.links
                if other.source == link.source
            )

        each = (troughs(self.solved.model, self.solved.fixed_points.faces, link.escape) for link in self.links)
        return [
            [depth for population, depth in found if is_counted(link, population, depth)]
            for link, found in zip(self.links, each, strict=True)
        ]

    def surviving(self) -> "Routes":
        """The network without its absorbing states, in which a fall into one counts as a loss."""
        kept = np.append(~self.absorbing, True)
        index = np.where(kept, np.cumsum(kept) - 1, kept.sum() - 1).tolist()

        def renumbered(link: Link) -> Link:
            fate = link.fate if kept[link.target] else caveats.LOST(end="an absorbing state")
            return link._replace(source=index[link.source], target=index[link.target], fate=fate)

        blocked = [renumbered(link) for link in self.blocked if kept[link.source]]
        return Routes(self.solved, self.ids[kept[:-1]], list(map(renumbered, self.links)), blocked)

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

    def sources(self, links: Iterable[Link]) -> Mask:
        """(n,): the attractors that these links leave."""
        found = np.zeros(len(self.ids), dtype=bool)
        found[[link.source for link in links]] = True
        return found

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
        """(n, n): whether links lead from a to b."""
        return closure(self.adjacent[:, :-1])

    @cached_property
    def possible(self) -> Mask:
        """(n, n): whether the reactions might lead from a to b. It is false only where they provably cannot."""
        solved, q = self.solved, self.solved.coordinates[self.ids]
        available = np.array([can_appear(solved.model, state) for state in q], dtype=bool).reshape(q.shape)
        never = ~available @ (q > 0).T
        never[[is_frozen(solved.model, state) for state in q]] = True
        # If a cannot get to a saddle and b can, then a cannot get to b, nor to any state that leads to b.
        index = {id: k for k, id in enumerate(self.ids.tolist())}
        arrives: dict[tuple, Status] = {pair[:2]: escape.status for pair, escape in solved.every_escape}
        for pair in solved.pairs:
            stuck, other = arrives[pair[:2]] is Status.INFINITE, arrives.get((pair.target, pair.saddle))
            if stuck and other is not Status.INFINITE and pair.stable in index and pair.target in index:
                never[index[pair.stable], index[pair.target]] = True
        return self.reach | ~(never @ self.reach.T)

    @cached_property
    def unmapped(self) -> Mask:
        """(n, n): whether a might lead to b, although no way was found."""
        return self.possible & ~self.reach

    @cached_property
    def fatal(self) -> list[list[Mask]]:
        """For each attractor, the faces onto which it can fall for good."""
        q = self.solved.coordinates[self.ids] > 0
        closed = {(link.source, (q[link.source] & ~link.dying).tobytes()) for link in self.blocked}
        return [
            [face for face in fatal_faces(self.solved, id) if (k, face.tobytes()) not in closed]
            for k, id in enumerate(self.ids.tolist())
        ]

    @cached_property
    def mortal(self) -> Mask:
        """(n,): the attractors from which it is not ruled out that a population dies, or the system is lost."""
        own = np.array([bool(faces) for faces in self.fatal], dtype=bool) | self.adjacent[:, -1]
        return self.possible @ own

    @cached_property
    def uncharted(self) -> Mask:
        """(n,): the attractors that may die out by a route that no link stands for."""
        return np.array([not all(is_charted(self.solved, face) for face in faces) for faces in self.fatal], dtype=bool)

    @cached_property
    def sealed(self) -> Mask:
        """(n,): the attractors that nothing can lead out of.

        Either no reaction can happen there, or every fixed point is known and each way towards one is impossible.
        """
        solved = self.solved
        frozen = np.array([is_frozen(solved.model, q) for q in solved.coordinates[self.ids]], dtype=bool)
        tried = [pair.stable for pair, escape in solved.every_escape if escape.status is Status.INFINITE]
        barred = np.isin(self.ids, tried) | self.sources(self.blocked)
        leaky = self.adjacent.any(axis=1) | self.unmapped.any(axis=1) | self.mortal
        return frozen | barred & ~leaky & (solved.fixed_points.complete and not self.has_unlisted)

    @cached_property
    def absorbing(self) -> Mask:
        """(n,): the attractors that an escape leads into, and from which there is no way to any other."""
        stays = ~self.adjacent.any(axis=1) & ~self.unmapped.any(axis=1)
        return np.asarray(stays & self.adjacent[:, :-1].any(axis=0))

    @cached_property
    def has_unlisted(self) -> bool:
        """Whether the rate equations were seen to settle on something that is not among the states."""
        cycles = self.solved.portrait.cycles
        met = [*cycles.relaxations, *filter(None, [cycles.initial])]
        harmless = Outcome.UNBOUNDED, Outcome.OUTSIDE
        return bool(cycles.irregular) or any(path.target is None and path.outcome not in harmless for path in met)

    @cached_property
    def same_piece(self) -> Mask:
        """(n, n): whether a and b may be joined at all."""
        piece = components(self.possible, "weak")
        return piece[:, None] == piece

    @cached_property
    def undetermined(self) -> Mask:
        """(n,): where the long run is unknown, as a way between two attractors has no action, or one is unlisted."""
        return self.same_piece @ (self.possible != closure(self.known[:, :-1])).any(axis=1) | self.has_unlisted

    @cached_property
    def caveats(self) -> Flags:
        """For each caveat, the attractors whose own escapes give rise to it."""
        solved, found = self.solved, defaultdict(list)
        for link in self.links:
            for caveat in filter(None, (BY_STATUS.get(link.escape.status), link.fate, self._in_steps(link))):
                found[caveat].append(link)
        for link in self.blocked:
            found[caveats.LAST_ONE_STAYS(species=lost_species(solved, link))].append(link)
        initial = solved.portrait.cycles.initial
        everywhere = {
            caveats.INCOMPLETE(): not solved.fixed_points.complete,
            caveats.UNLISTED(): self.has_unlisted,
            caveats.ELSEWHERE(): initial is not None and initial.target is None and not self.has_unlisted,
            **dict.fromkeys(caveats.assumptions(solved.model), True),
        }
        of_nuclei: Flags = defaultdict(lambda: np.zeros(len(self.ids), dtype=bool))
        for id, caveat in solved.fixed_points.caveats:
            of_nuclei[caveat] |= self.ids == id
        no_way_out = ~self.adjacent.any(axis=1) & ~self.sealed & ~self.uncharted
        is_alone = len(solved.attractors) == 1 and not (self.has_unlisted or solved.fixed_points.has_images)
        return {
            **{caveat: self.sources(some) for caveat, some in found.items()},
            **of_nuclei,
            caveats.NO_RIVAL(): ~self.adjacent.any(axis=1) & ~self.sealed & is_alone,
            caveats.NO_EDGE(): no_way_out & (not is_alone) & ~self.absorbing | self.unmapped.any(axis=1),
            _NO_WAY_OUT(): no_way_out & self.absorbing,
            caveats.UNCHARTED(): self.uncharted,
            **{caveat: np.full(len(self.ids), applies) for caveat, applies in everywhere.items()},
        }

    def _in_steps(self, link: Link) -> Diagnostic | None:
        step = common_step(self.solved.model, link.dying) if link.dying.any() else 1
        return _IN_STEPS(species=lost_species(self.solved, link), step=step) if step > 1 else None

    def passes(self, through: Mask) -> Mask:
        """(n, n): whether a walk from a may have to leave one of the attractors `through` before it arrives at b."""
        under_way = ~np.eye(len(self.ids), dtype=bool)
        found, steps = under_way & through[:, None], self.adjacent[:, :-1].astype(np.float32)
        while found.any() and not np.array_equal(further := found | under_way & (steps @ found > 0), found):
            found = further
        return found
