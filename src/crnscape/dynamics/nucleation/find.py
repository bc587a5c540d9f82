"""The stable states of a lattice or a large network, and the critical nuclei on the edges of their basins.

The uniform states come from the quotient model, which is small, and others from relaxations. Droplets of one state
within another, at each sort of place, lead to the nuclei. One nucleus of each kind is listed, with its number of
copies. A pattern that a nucleus leads to is listed with its own nuclei, but the patterns beyond those are not.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Diagnostic, Kind, has
from crnscape.dynamics.balance import BILLION, WorkLimit
from crnscape.dynamics.faces import into_class
from crnscape.dynamics.flow.follow import CLOSE, Ending
from crnscape.dynamics.flow.recurrence import Tail
from crnscape.dynamics.nucleation.copies import Nucleus, differ_everywhere, is_local, worth_solving
from crnscape.dynamics.nucleation.droplets import Droplets
from crnscape.dynamics.nucleation.equations import SparseEquations
from crnscape.dynamics.nucleation.sites import Sites
from crnscape.dynamics.scales import typical_amounts
from crnscape.dynamics.states import (
    FROM_INITIAL,
    NUCLEATION,
    Cycles,
    FixedPoint,
    FixedPoints,
    Outcome,
    Relaxation,
    Stability,
)
from crnscape.dynamics.symmetries import images
from crnscape.model.model import Model
from crnscape.model.structure import PROBES, can_appear
from crnscape.progress import progress

BUDGET = 40 * BILLION  # beside the spectra of a few points
STARTS = 16  # of relaxations, where the uniform states are not known
STEPS, STEPS_PER_SPECIES = 3000, 10  # of a trajectory, in which a front must cross the lattice
MOST_STATES, MOST_PATTERNS = 8, 4  # that relaxations lead to, and that nuclei do
SEEDS, MOST_SEEDS = 8000, 64  # droplets that are tried in one state: the first over the number of species
PATIENCE, IDLE_SHARE = 8, 0.2  # droplets that give nothing new, and off a lattice their share of the work that is left
# The escape on which a front crosses the lattice is dear. It is solved up to the first number of species, or up to the
# second if its rough action is below this multiple of any other's.
ANY_FRONTS, CLOSE_FRONTS, CLOSE_CALL = 24, 100, 1.1
SAME = 1e-6  # the relative difference of two roots that are one, or images of each other

BY_NUCLEATION = Code(
    "by_nucleation",
    Kind.DOUBT,
    "the model is too large to list every fixed point. Stable states and one critical nucleus of each kind are listed, "
    "from a search that is not proven complete",
)
CUT_SHORT = Code("nuclei_cut_short", Kind.FAILURE, "the search for nuclei reached the bound on its work")
MORE_STATES = Code("more_states", Kind.DOUBT, "there are more stable states than the {most} that are listed")
NO_REST = Code(
    "no_rest",
    Kind.FAILURE,
    "a relaxation keeps returning to where it was, as on a cycle. Cycles are not computed for a model this large",
)
UNFINISHED = Code(
    "relaxation_unfinished",
    Kind.DOUBT,
    "a relaxation had not come to rest within its steps, so an attractor may be missing",
)
NOT_ISOLATED = Code(
    "zero_mode_at_rest",
    Kind.SCOPE,
    "the rate equations come to rest at a point with a zero eigenvalue, as on a continuum or in a pattern that slides. "
    "No escape from it is computed",
)
UNTRIED = Code(
    "places_untried",
    Kind.DOUBT,
    "the lifetime may be too long, as droplets were tried at only the {tried} weakest of {count} different places",
)
UPPER_BOUND = Code(
    "barrier_is_bound",
    Kind.DOUBT,
    "the barrier is an upper bound: it is that of the route on which all sites switch together, and the one on which "
    "a front crosses the lattice is not computed",
)
FRONT_IS_CHEAPER = Code(
    "front_not_computed",
    Kind.FAILURE,
    "the barrier is unknown: the route on which a front crosses the lattice is not computed, and seems to cost only "
    "about {estimate:.2g}",
)


@dataclass(frozen=True, eq=False)
class Uniform:
    """The portrait of the quotient model."""

    classes: Indices
    points: FixedPoints
    cycles: Cycles


class Search:
    def __init__(self, model: Model, is_lattice: bool, seed: int) -> None:
        self.model, self.is_lattice, self.random = model, is_lattice, np.random.default_rng(seed)
        self.sites = Sites.of(model)
        self.equations = SparseEquations(model, WorkLimit(BUDGET + 12 * len(model.species) ** 3), is_lattice)
        self.steps = STEPS + STEPS_PER_SPECIES * len(model.species) * is_lattice
        self.points: dict[int, FixedPoint] = {}
        self.phases: list[Array] = []  # the states that droplets are made of
        self.branches: dict[int, list[Relaxation]] = {}  # by saddle
        self.said: list[Diagnostic] = []
        self.caveats: list[tuple[int, Diagnostic]] = []
        self.fronts: list[tuple[int, int]] = []
        self._twins: dict[tuple[int, int], list[Array]] = defaultdict(list)  # by stable state and saddle
        self._classified: list[FixedPoint] = []

    @property
    def stable(self) -> list[FixedPoint]:
        return [point for point in self.points.values() if point.kind == Stability.STABLE]

    def add_uniform(self, uniform: Uniform) -> None:
        for point in uniform.points:
            self._list(self._classify(point.q[uniform.classes]))
            self.phases += [point.q[uniform.classes]] if point.kind == Stability.STABLE else []
        for branch in uniform.cycles.relaxations:
            if branch.saddle < len(uniform.points):
                target = None if branch.outcome == Outcome.CYCLE else branch.target
                lifted = replace(branch, target=target, q=branch.q[:, uniform.classes])
                self.branches.setdefault(branch.saddle, []).append(lifted)
        if uniform.cycles.irregular or any(cycle.is_stable for cycle in uniform.cycles.orbits):
            self.said.append(NO_REST())
        self.said += [each for each in uniform.points.diagnostics if each.kind is Kind.SCOPE]

    def relax_from_many_starts(self, by_kind: bool) -> None:
        """`by_kind`, all sites start alike. Otherwise a lattice that pins would give nothing but random patterns."""
        kinds = self.sites.kinds if by_kind else np.arange(len(self.model.species))
        shifts = np.geomspace(0.3, 4, STARTS)[:, None] * self.random.normal(size=(STARTS, kinds.max() + 1))[:, kinds]
        shifts[:6] = np.array([-1, 1, -3, 3, -6, 6])[:, None] + shifts[:6] * (not by_kind)
        starts = into_class(self.equations.system, typical_amounts(self.model) * np.exp(shifts))
        share, unfinished = self.equations.budget.left / 2, 0
        for start in progress(starts, "Relaxing from many starts"):
            if self.equations.budget.left > share and unfinished < 2 and not has(self.said, NO_REST, NOT_ISOLATED):
                ending = self.settle(start)[0]
                unfinished += ending.is_running
                self.said += [MORE_STATES(most=MOST_STATES)] if ending.outcome == Outcome.PATTERN else []

    def settle(self, start: Array, room: int = MOST_STATES) -> tuple[Ending, bool]:
        """Where the start leads, and whether to only an image of that. Up to `room` stable states are listed."""
        ending = self.equations.follow(start, self.stable, self.steps)
        for _ in range(3):
            if ending.rest is None or (root := self.equations.root_near(ending.rest)) is None:
                break
            point, ending = self._classify(root), replace(ending, rest=None)
            if point.kind == Stability.STABLE:
                known = self._known(point.q, self.points.values())
                if known is None and len(self.stable) < room:
                    known = self._list(point)
                if known is None:
                    return replace(ending, outcome=Outcome.PATTERN), False
                return Ending(Outcome.FIXED_POINT, ending.track, known.id), not self._is_same(point.q, known.q)
            if not point.unstable_directions:
                self.said.append(NOT_ISOLATED())
                return replace(ending, outcome=Outcome.CONTINUUM), False
            # Only a symmetry, or the absence of a species, holds it at a saddle. Noise breaks the first.
            pushed = into_class(self.equations.system, root * np.exp(1e-3 * self.random.normal(size=(1, len(root)))))
            onward = self.equations.follow(next(iter(pushed), root), self.stable, self.steps)
            if onward.rest is not None and self._is_same(onward.rest, root):
                listed = self._known(root, self.points.values()) or self._list(point)
                return Ending(Outcome.FIXED_POINT, ending.track, listed.id), False
            ending = replace(onward, track=ending.track.followed_by(onward.track))
        if ending.is_running and self.equations.budget:
            turns = Tail(ending.track[len(ending.track) // 2 :]).closes(1e-2, self.equations.flow.floor)
            self.said.append(NO_REST() if turns else UNFINISHED())
        return ending, False

    def explore(self, home: FixedPoint, first: Collection[int]) -> None:
        """Lists the saddles that droplets in this state lead to, and those on the way to the `first` states."""
        is_first = home.id in first
        others = [*self.phases, *(point.q for point in self.stable if is_first and point.id in first)]
        for other in {q.tobytes(): q for q in reversed(others)}.values():
            droplets = Droplets(self.equations, self.stable, home, other, self._classify)
            if not droplets.differs.any():
                continue
            if any(other is phase for phase in self.phases):
                # Beyond half of a lattice, a droplet is one of this state within the other.
                is_mutual = is_first and self.is_lattice and any(self._is_same(other, each.q) for each in self.stable)
                self._try_places(droplets, 0.5 if is_mutual else 1, is_first)
            if is_first and not self._has_uniform_route(home, other):
                for saddle in droplets.between(home.q, other):
                    self._add_saddle(home, saddle, is_first)
                    if self.is_lattice and any(is_local(self.sites, saddle.q, q) for q in (home.q, other)):
                        break

    def _has_uniform_route(self, home: FixedPoint, other: Array) -> bool:
        ends = {home.id, *(point.id for point in self.stable if self._is_same(point.q, other))}
        between = (self.points[id].q for id, both in self.branches.items() if {b.target for b in both} >= ends)
        return any(not (is_local(self.sites, q, home.q) or is_local(self.sites, q, other)) for q in between)

    def _try_places(self, droplets: Droplets, largest: float, is_first: bool) -> None:
        """One of each sort. Of many, the weakest first. In a pattern it ends once several give nothing new."""
        home, most = droplets.home, int(np.clip(SEEDS // len(self.model.species), PATIENCE, MOST_SEEDS))
        seeds, idle = self.sites.places(home.q, droplets.differs & (self.is_lattice or droplets.in_loops())), 0
        is_thorough = self.is_lattice and differ_everywhere(self.sites, home.q, droplets.other)
        if len(seeds) > PATIENCE:
            weakness = droplets.susceptibility()
            is_weak = self.is_lattice & (
                weakness >= self.sites.graph.astype(bool).multiply(weakness).max(axis=1).toarray()
            )
            # A place that is weaker than its neighbours stands for them.
            seeds.sort(key=lambda seed: (not is_weak[seed], -weakness[seed]))
        spared = 0.0 if self.is_lattice else (1 - IDLE_SHARE) * self.equations.budget.left
        for seed in progress(seeds[:most], "Droplets"):
            known = len(self.points)
            for saddle in list(droplets.around(seed, largest))[-1:]:
                self._add_saddle(home, saddle, is_first)
            idle = 0 if len(self.points) > known else idle + 1
            if not is_thorough and (idle == PATIENCE or idle and self.equations.budget.left < spared):
                return
        if self.is_lattice and len(seeds) > most:
            self.caveats.append((home.id, UNTRIED(tried=most, count=len(seeds))))

    def _add_saddle(self, home: FixedPoint, saddle: FixedPoint, is_first: bool) -> None:
        """If it is new to this state, and on the edge of its basin."""
        own = [
            self.points[id] for id, both in self.branches.items() if any(b.target == home.id and b.copies for b in both)
        ]
        if known := self._known(saddle.q, own):
            self._twins[home.id, known.id].append(saddle.q)
        if known or saddle.eigenvalues[0].imag or not saddle.unstable_directions:
            return
        if self.is_lattice:
            saddle = replace(saddle, q=self.equations.symmetrised(saddle.q))
        room = np.abs((saddle.q - home.q) / self.equations.scale(saddle.q)).max()
        offset = 10 * CLOSE * min(room, 1.0) * self.equations.mode(saddle, 0)
        offset *= np.sign(offset @ ((home.q - saddle.q) / (home.q + saddle.q + 1e-300) ** 2)) or 1.0
        back = self.settle(np.maximum(saddle.q + offset, 0), room=0)
        away = self.settle(np.maximum(saddle.q - offset, 0), 3 * MOST_STATES * (is_first and back[0].target == home.id))
        if [ending.target for ending, _ in (back, away)].count(home.id) == 1:
            id = self._list(saddle).id
            self.branches[id] = [
                replace(end.leaving(id), copies=int(not is_image and (is_first or end.target == home.id)))
                for end, is_image in (back, away)
            ]

    def choose(self, home: FixedPoint, first: Collection[int]) -> None:
        """Counts the copies of the saddles around this state. Those that cannot matter, or cost too much, get none."""
        nuclei, fronts = list[Nucleus](), list[Nucleus]()
        for id, both in self.branches.items():
            for branch, beyond in zip(both, both[::-1], strict=True):
                if branch.target == home.id and branch.copies:
                    action = self.equations.rough_action(branch.t, branch.q)
                    nucleus = Nucleus(
                        self.points[id],
                        beyond.target if beyond.target in first else None,
                        action,
                        self._twins[home.id, id],
                    )
                    (fronts if self._needs_front(home, nucleus) else nuclei).append(nucleus)
        fronts.sort(key=lambda nucleus: nucleus.action)
        copies, doubts = worth_solving(self.sites, home.q, nuclei, self.is_lattice)
        if any(self.points[id].unstable_directions > 1 for id in copies):  # the way to any other then leads past that
            self.fronts += [(home.id, id) for id in copies if self.points[id].unstable_directions == 1]
        ratio = fronts[0].action / min((one.action for one in nuclei), default=np.inf) if fronts else np.inf
        if fronts and len(home.q) <= (CLOSE_FRONTS if ratio < CLOSE_CALL else ANY_FRONTS):
            # Rough actions rank fronts badly. The smallest nucleus, as at the end of a chain, needs the fewest fronts.
            smallest = max(fronts, key=lambda one: np.abs(one.point.q - home.q).sum())  # so the farthest from here
            wanted = [smallest, fronts[0]] if len(home.q) <= ANY_FRONTS else [smallest]
            for front in {one.point.id: one for one in wanted}.values():
                self.fronts.append((home.id, front.point.id))
                copies |= worth_solving(self.sites, home.q, [front], self.is_lattice)[0]
        elif ratio < 1:
            copies, doubts = {}, [FRONT_IS_CHEAPER(estimate=fronts[0].action)]
        elif self.is_lattice and copies and all(self.points[id].unstable_directions > 1 for id in copies):
            doubts.append(UPPER_BOUND())
        self.caveats += [(home.id, doubt) for doubt in doubts]
        for id, both in self.branches.items():
            both[:] = [replace(b, copies=copies.get(id, 0)) if b.target == home.id and b.copies else b for b in both]

    def keep_patterns(self, first: Collection[int]) -> None:
        """Those beyond the nuclei that were chosen, if they are few. Any other is no longer listed."""
        chosen = [both for both in self.branches.values() if any(b.copies and b.target in first for b in both)]
        beyond = [b for both in chosen for b in both if b.target not in first]
        patterns = {point.id for point in self.stable} - set(first)
        reached = patterns.intersection(branch.target for branch in beyond)
        is_few = len(reached) <= MOST_PATTERNS and all(branch.outcome != Outcome.PATTERN for branch in beyond)
        gone = patterns - reached if is_few else patterns
        self.points = {id: point for id, point in self.points.items() if id not in gone}
        for both in self.branches.values():
            both[:] = [replace(b, target=None, outcome=Outcome.PATTERN) if b.target in gone else b for b in both]

    def _needs_front(self, home: FixedPoint, nucleus: Nucleus) -> bool:
        """Whether it is a small nucleus of this state within the other, which must first take over every site."""
        if not self.is_lattice or nucleus.target is None or nucleus.point.q[~can_appear(self.model, home.q)].any():
            return False
        q, other = nucleus.point.q, self.points[nucleus.target].q
        return (
            differ_everywhere(self.sites, home.q, other)
            and is_local(self.sites, q, other)
            and not is_local(self.sites, q, home.q)
        )

    def _is_same(self, a: Array, b: Array) -> bool:
        return bool((np.abs(a - b) <= SAME * self.equations.scale(b)).all())

    def _known(self, q: Array, among: Iterable[FixedPoint]) -> FixedPoint | None:
        """The same root, or on a lattice one that has the same amounts in other sites."""

        def unplaced(point: Array) -> Array:
            return point[np.lexsort((point, self.sites.kinds))] if self.is_lattice else point

        own, scale = unplaced(q), unplaced(self.equations.scale(q)).clip(1e-3 * self.equations.flow.smallest.min())
        return next((point for point in among if (np.abs(unplaced(point.q) - own) <= 100 * SAME * scale).all()), None)

    def _classify(self, q: Array) -> FixedPoint:
        """Images share their spectrum, which is the dearest part of a large model."""
        if (known := self._known(q, self._classified)) is None:
            self._classified.append(known := self.equations.classified(q))
        return replace(known, q=q)

    def _list(self, point: FixedPoint) -> FixedPoint:
        id = max(self.points, default=-1) + 1
        return self.points.setdefault(id, replace(point, id=id))

    def _faces(self) -> tuple[Mask, ...]:
        """The interior, and what is left if all that can die out does. No escape is computed to the second."""
        model, made = self.model, (self.model.sparse_stoichiometry > 0).astype(float)
        left = (np.abs(self.equations.laws).sum(axis=0) > 0) & (model.initial > 0)
        while (new := ~left & ((model.rates(PROBES * typical_amounts(model) * left) > 0).any(axis=0) @ made > 0)).any():
            left |= new
        return (np.ones(len(left), dtype=bool), *([] if left.all() else [left]))

    def result(self, initial: Relaxation, uniform: Uniform | None) -> tuple[FixedPoints, Cycles]:
        """Without the saddles that no escape ends at. The points are in the order of the first species' mean."""
        idle = {id for id, both in self.branches.items() if not any(b.copies and b.target is not None for b in both)}
        idle -= {initial.target, *range(len(uniform.points) if uniform else 0)}
        idle -= {branch.target for both in self.branches.values() for branch in both}
        kinds = self.sites.kinds.astype(float)
        by_name = kinds == kinds[np.argmin(self.model.species)]
        kept = sorted(
            (point for point in self.points.values() if point.id not in idle), key=lambda point: point.q[by_name].mean()
        )
        ids: dict[int | None, int] = {point.id: id for id, point in enumerate(kept)}
        branches = [
            replace(branch, saddle=ids[point.id], target=ids.get(branch.target))
            for point in kept
            for branch in self.branches.get(point.id, ())
        ]
        initial = replace(initial, target=ids.get(initial.target))
        said = [BY_NUCLEATION(), *dict.fromkeys(self.said), *([] if self.equations.budget else [CUT_SHORT()])]
        points = FixedPoints(
            tuple(replace(point, id=id) for id, point in enumerate(kept)),
            NUCLEATION,
            False,
            diagnostics=tuple(said),
            faces=tuple(face[uniform.classes] for face in uniform.points.faces) if uniform else self._faces(),
            initial=initial,
            continuum=NOT_ISOLATED() in said or bool(uniform and uniform.points.continuum),
            caveats=tuple((ids[id], caveat) for id, caveat in dict.fromkeys(self.caveats)),
            fronts=tuple((ids[stable], ids[saddle]) for stable, saddle in self.fronts),
            has_images=self.is_lattice and any(images(self.model, each.q, kinds) > 1 for each in self.stable),
        )
        return points, Cycles(relaxations=tuple(branches), initial=initial, irregular=int(NO_REST() in said))


@np.errstate(all="ignore")
def find_nuclei(model: Model, is_lattice: bool, uniform: Uniform | None, seed: int = 0) -> tuple[FixedPoints, Cycles]:
    search = Search(model, is_lattice, seed)
    if uniform:
        search.add_uniform(uniform)
    else:
        search.relax_from_many_starts(by_kind=True)
    initial = search.settle(np.array(model.initial), MOST_STATES + 1)[0].leaving(FROM_INITIAL)
    if len(search.stable) < 2 or not is_lattice:  # a pattern may be the only rival, and alike parts may switch apart
        search.relax_from_many_starts(by_kind=False)
    first = search.stable
    ids = [home.id for home in first]
    if len(search.phases) < 2:  # as in a lattice with disorder, where no state is quite uniform
        new = (point.q for point in first if not any(np.array_equal(point.q, q) for q in search.phases))
        search.phases += islice(new, 2 if is_lattice else None)
    for home in first:
        search.explore(home, ids)
    for home in first:
        search.choose(home, ids)
    search.keep_patterns(ids)
    for home in search.stable[len(first) :]:
        search.explore(home, ids)
        search.choose(home, ids)
    return search.result(initial, uniform)
