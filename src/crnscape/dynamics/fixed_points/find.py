"""All the fixed points of a model, with a statement of how far the list can be trusted.

Where homotopy cannot list them all, a search runs, with a bounded amount of work. Relaxations from many starts find the
attractors, on whatever face they lie. Newton's method then searches the faces in the order in which they matter: those
of the attractors, those onto which an attractor can lose species, the rest. Last, edge tracking looks for the saddles
between attractors that are not yet joined.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.balance import BILLION, Balance, WorkLimit
from crnscape.dynamics.classify import classify, has_zero_eigenvalue, index_sum
from crnscape.dynamics.faces import Faces, into_class, live_system
from crnscape.dynamics.fixed_points.homotopy.rational import NoPolynomials
from crnscape.dynamics.fixed_points.homotopy.solve import Homotopy, require
from crnscape.dynamics.fixed_points.roots import MAX_POINTS, Roots, Swamped, descend, search
from crnscape.dynamics.flow.edge import along_edge, edge_unit, unjoined
from crnscape.dynamics.flow.equations import ROUGH
from crnscape.dynamics.flow.follow import MAX_STEPS, TOLERANCE, Ending, Flow
from crnscape.dynamics.flow.relax import branches
from crnscape.dynamics.scales import separation, typical_amounts
from crnscape.dynamics.states import FROM_INITIAL, FixedPoints, Outcome, PathAccount, Relaxation, Stability
from crnscape.errors import InputError
from crnscape.model.model import Model
from crnscape.model.system import System
from crnscape.progress import progress

ROUGH_STEPS = 3000
INITIAL_BUDGET, SEARCH_BUDGET = 10 * BILLION, 3 * BILLION
CONTINUUM_SHARE = 0.2  # of each budget, once it is known that the list cannot be the answer
FEWEST_STEPS = 1000  # that the initial values are followed for, however large the model
SAME_ROOT = 1e-7  # the relative distance between two polished copies of a root, at most
SEEDS = 16  # points of a trajectory that never rests, from which Newton's method looks for the roots that it circles
MOST_STARTS = 48  # of relaxations. A small model gets two for each independent species.
PATIENCE, LONG_PATIENCE = 4, 16  # rounds without a new root on a main face. Other faces get a quarter.
MAX_EDGES, EDGE_ROUNDS = 12, 4  # edges of basins that are tracked, and the rounds of bisection on each
TOUCHING, DISCONTINUOUS = 1e-5, 0.01  # a relative distance, and a change over it that no continuous law would make

SOLVERS = ("auto", "phcpy", "bertini", "search")
MAX_FACES = 1024  # that are listed. Beyond them the attractors show which faces matter.
FEW_FACES = 16  # with more, it pays to see first whether the initial values lead to a continuum
NAMED_SPECIES = 8  # in a sentence that gives a point

SEARCHED = Code(
    "searched",
    Kind.DOUBT,
    "the fixed points come from a search, because {reason}. The list is not proven complete",
)
SWAMPED = Code(
    "too_many_points",
    Kind.DOUBT,
    "there are more than {most:,} fixed points. Only those that some relaxations reach are listed, with saddles "
    "between them",
)
INDEX_SUM = Code(
    "index_sum",
    Kind.DOUBT,
    "the indices of the fixed points add up to {total} and not 1: a point is missing, or the flow is not bounded",
)
MISSED = Code(
    "homotopy_missed",
    Kind.DOUBT,
    "homotopy missed a point that the initial values lead to, so others may be missing",
)
CONTINUUM = Code(
    "continuum",
    Kind.SCOPE,
    "there is a continuum of fixed points, {where} {point}. Only isolated points are listed",
)
JUMP = Code(
    "rate_jumps",
    Kind.DOUBT,
    "the rate of {reaction} has a jump or a pole near {point}. That divides two basins with no saddle between them, so "
    "no escape across it is computed",
)
CONSTANT = Code(
    "constant_species",
    Kind.DESCRIPTION,
    "no reaction that can fire changes {species}, so the initial value is kept",
)


class Explorer:
    """Follows trajectories among the roots found so far, and adds to them each root at which one comes to rest."""

    def __init__(self, system: System) -> None:
        self.system, self.roots, self.budget = system, Roots(Balance.of(system)), WorkLimit()
        self.faces, self.has_all_faces = Faces.of(system).listed(MAX_FACES)
        self.discontinuities: list[Diagnostic] = []
        self._flow: Flow | None = None
        self._initial: tuple[Flow, Ending] | None = None

    @property
    def flow(self) -> Flow:
        """Among the roots as they are now. Their ids change whenever one is added."""
        points = self.roots.fixed_points()
        if self._flow is None or self._flow.points is not points:
            self._flow = Flow(self.system, points, self.system.model.initial)
        return self._flow

    def from_initial(self) -> Relaxation:
        """Where the initial values lead. A point at which they rest is among the roots afterwards."""
        flow, ending = self._initial or self._follow_initial()
        if flow is not self.flow and ending.outcome in (Outcome.FIXED_POINT, Outcome.UNRESOLVED):
            # Among other roots its end has another id, or it may now be seen to arrive.
            end = ending.rest if ending.target is None else flow.q[ending.target]
            same = [] if end is None else np.flatnonzero(separation(self.flow.q, end) < SAME_ROOT).tolist()
            if len(same) == 1:
                ending = replace(ending, target=same[0], outcome=Outcome.FIXED_POINT, rest=None)
                self._initial = self.flow, ending
            else:
                ending = self._follow_initial()[1]
        is_beside_continuum = ending.rest is not None and self.roots.continuum is not None
        if is_beside_continuum and has_zero_eigenvalue(*classify(self.system, np.array([ending.rest]))):
            ending = replace(ending, outcome=Outcome.CONTINUUM)  # it is where the continuum meets the boundary
        return ending.leaving(FROM_INITIAL)

    def relax_from_many_starts(self, random: np.random.Generator) -> None:
        """From the initial values, and from points up to some decades from the amounts that are known."""
        self.from_initial()
        most = MOST_STARTS if self.roots.continuum is None else int(CONTINUUM_SHARE * MOST_STARTS)
        model, count = self.system.model, min(2 * self.system.dimension, most)
        centres = np.vstack([typical_amounts(model), model.initial, self.roots.q])
        centres = np.where(centres > 0, centres, centres[0])[random.integers(len(centres), size=count)]
        scattered = centres * np.exp(np.geomspace(1, 5, count)[:, None] * random.normal(size=centres.shape))
        starts = into_class(self.system, scattered * Faces.of(self.system).interior)
        for start in progress(starts, "Relaxing from many starts"):
            if self.budget:
                self._settle(start)

    def search_faces(self, random: np.random.Generator) -> None:
        """Searches again, and for longer, if the indices show that a point is missing."""
        roots, faces = self.roots, Faces.of(self.system)
        budget = WorkLimit(SEARCH_BUDGET * (1 if roots.continuum is None else CONTINUUM_SHARE))
        stable = [point.q for point in roots.fixed_points() if point.kind == Stability.STABLE]
        main = _each_once([faces.interior, *(q > 0 for q in stable)])
        walking = WorkLimit()
        below = _each_once([face for own in main if not self.has_all_faces for face in faces.below(own, walking)])
        known = _each_once([*main, *below, *sorted(self.faces, key=lambda face: -face.sum())])
        for face in below:  # what is left of an attractor relaxes to where its dying out ends
            left = [q * face for q in stable if (face <= (q > 0)).all()]
            for start in into_class(self.system, left[0][None]) if left and self.budget else ():
                self._settle(start)
        for patience in (PATIENCE, LONG_PATIENCE):
            for place, face in enumerate(progress(known, "Searching for fixed points")):
                if budget and faces.can_balance(face):
                    search(roots, face, random, patience if place < len(main) else patience // 4, budget)
            if roots.continuum is not None or index_sum(self.system, roots.fixed_points()) in (1, None):
                break
        if not self.has_all_faces:
            self.faces = known

    def join_basins(self) -> None:
        """Tracks the edges between stable states that no chain of known saddles joins, the nearest first."""
        tried: set[bytes] = set()
        for _ in progress(range(MAX_EDGES), "Edges of basins"):
            apart = [pair for pair in self._unjoined() if self.flow.q[pair].tobytes() not in tried]
            if not apart:
                return
            tried.add(self.flow.q[apart[0]].tobytes())
            self._track_edge(*apart[0])

    def _unjoined(self) -> list[list[int]]:
        """Pairs of stable points, by rising distance. None once the budget is spent."""
        flow, found = self.flow, list[Relaxation]()
        q, smallest, stable = flow.q, flow.equations.smallest, flow.attractors()
        saddles = [point for point in flow.points if point.kind == Stability.SADDLE and point.unstable_directions == 1]
        for count, saddle in enumerate(saddles):
            # It takes one saddle fewer than there are states to join them all.
            if not self.budget or count % max(len(stable) - 1, 1) == 0 and not unjoined(stable, found):
                break
            found += [ending.leaving(saddle.id) for ending in branches(flow, saddle) if ending.target in stable]
            self._charge()
        pairs = list(map(list, unjoined(stable, found))) if self.budget else []
        return sorted(pairs, key=lambda pair: (np.ptp(q[pair], axis=0) / (q[pair].sum(axis=0) + smallest)).sum())

    def _track_edge(self, home: int, other: int) -> None:
        """Follows the edge of the basin of the stable point `home`, until a root is added."""
        flow, (inside, outside) = self.flow, self.flow.q[[home, other]]

        sides = {True: inside, False: outside}  # the latest starts, by whether they lead home

        def settle(start: Array) -> Ending | None:
            if self.flow is not flow or not self.budget:
                return None
            ending = self._settle(start)
            sides[ending.target == home] = start
            return ending

        unit, seen = edge_unit(inside, outside, flow.equations.floor), 0
        for edge in islice(along_edge(settle, home, inside, outside, unit), EDGE_ROUNDS):
            self._descend_from(edge.q[(seen + len(edge)) // 2 :])
            self.roots.add(edge.q[-1:])  # also for a saddle on the boundary, which the descent cannot reach
            seen = len(edge)
        if self.flow is flow and np.allclose(sides[True], sides[False], rtol=TOUCHING, atol=0):
            self.discontinuities += _discontinuity(self.system.model, np.array(list(sides.values())))

    def _follow_initial(self) -> tuple[Flow, Ending]:
        """A large model can afford fewer steps, so it takes longer ones with a looser tolerance."""
        steps = int(np.clip(INITIAL_BUDGET // self.roots.balance.step_cost, FEWEST_STEPS, MAX_STEPS))
        tolerance = TOLERANCE * (MAX_STEPS / steps) ** 2.5  # 1e-4 at the fewest
        flow = self.flow
        ending = flow.follow(np.array(self.system.model.initial), steps, tolerance=tolerance)
        self._initial = flow, ending
        flow.steps = 0  # it has a budget of its own
        self._note(ending)
        return flow, ending

    def _settle(self, start: Array) -> Ending:
        """A rough trajectory from the start. Its target is an id in `flow` as it was before the call."""
        ending = self.flow.follow(start, ROUGH_STEPS, tolerance=ROUGH)
        self._charge()
        self._note(ending)
        return ending

    def _descend_from(self, q: Array) -> None:
        """Newton's method from some of the points q of a trajectory, on the face that it is on."""
        present = q.min(axis=0) > 0
        if present.any():
            chosen = np.unique(np.linspace(0, len(q) - 1, SEEDS).astype(int))
            descend(self.roots, present, np.log(q[chosen][:, present]), self.budget)

    def _note(self, ending: Ending) -> None:
        if ending.outcome == Outcome.CONTINUUM:
            self.roots.meet_continuum(ending.rest)
        elif ending.rest is not None:
            self.roots.add(ending.rest[None], are_roots=True)
        elif ending.outcome in (Outcome.CYCLE, Outcome.UNRESOLVED):
            self._descend_from(ending.track.q[len(ending.track) // 2 :])

    def _charge(self) -> None:
        """For the integrator's steps since the last time."""
        self.budget.spend(self.flow.steps * self.roots.balance.step_cost)
        self.flow.steps = 0


def _discontinuity(model: Model, q: Array) -> list[Diagnostic]:
    """If a rate differs between the two neighbouring points q by a good part of all that changes some species."""
    flows = model.rates(q)[..., None] * np.abs(model.changes)
    shares = np.ptp(flows, axis=0) / flows.sum(axis=1).max(axis=0).clip(np.finfo(float).tiny)
    if not shares.max() > DISCONTINUOUS:
        return []
    return [JUMP(reaction=model.jumps[int(shares.max(axis=1).argmax())].name, point=_spelled(model, q[0]))]


def _each_once(faces: list[Mask]) -> list[Mask]:
    return list({face.tobytes(): face for face in faces}.values())


def find_fixed_points(
    model: Model, solver: str = "auto", seed: int = 0, near: FixedPoints | None = None, threads: int = 1
) -> FixedPoints:
    """The real, non-negative roots of the rate equations, in the class of the model's initial values.

    `near` is the result at nearby parameters. It may save time, and changes no point.
    """
    if solver not in SOLVERS:
        raise InputError(f"unknown solver {solver!r}: choose one of {', '.join(SOLVERS)}")
    if not model.species:
        raise InputError("nothing changes in this model, so it has no fixed points to find")
    require(solver)
    system, random = live_system(model), np.random.default_rng(seed)
    explorer = Explorer(system)
    homotopy = Homotopy(explorer.roots, solver, threads)
    ran, account, complex_roots = "search", PathAccount(), {}
    try:
        try:
            doubts = _by_homotopy(homotopy, explorer, random, near)
            ran, account, complex_roots = homotopy.solver, homotopy.account, homotopy.complex_roots
        except NoPolynomials as reason:
            explorer.relax_from_many_starts(random)
            explorer.search_faces(random)
            doubts = [SEARCHED(reason=str(reason))]
            if (total := index_sum(system, explorer.roots.fixed_points())) not in (1, None):
                doubts.append(INDEX_SUM(total=total))
    except Swamped:
        explorer, doubts = Explorer(system), [SWAMPED(most=MAX_POINTS)]
        explorer.relax_from_many_starts(random)
    if doubts:
        explorer.join_basins()
        doubts += explorer.discontinuities[:1]

    roots, initial = explorer.roots, explorer.from_initial()
    notes = homotopy.advice(is_complete=not doubts)
    if roots.continuum is not None:
        # It explains every other doubt: no path of a homotopy ends cleanly on it.
        doubts, notes = [_about_continuum(model, roots.continuum, initial)], []
        account = account._replace(singular=account.singular + account.lost, lost=0)
    if constant := [name for name, moves in zip(model.species, roots.balance.moving, strict=True) if not moves]:
        notes.append(CONSTANT(species=", ".join(constant)))
    return FixedPoints(
        tuple(roots.fixed_points()), ran, not doubts, account, (*doubts, *notes), tuple(explorer.faces), initial,
        roots.continuum is not None, complex_roots,
    )  # fmt: skip


def _by_homotopy(
    homotopy: Homotopy, explorer: Explorer, random: np.random.Generator, near: FixedPoints | None
) -> list[Diagnostic]:
    """Returns what is left in doubt, or raises NoPolynomials with the reason why the search must run."""
    if homotopy.wanted == "search":
        raise NoPolynomials("it was asked for")
    if not explorer.has_all_faces:
        raise NoPolynomials("too many sets of species can be absent together, or must be ruled out, to solve each")
    if len(explorer.faces) > FEW_FACES and explorer.from_initial().outcome == Outcome.CONTINUUM:
        raise NoPolynomials("they are not isolated")
    doubts = homotopy.solve(explorer.faces, random, near)
    listed = len(explorer.roots.q)
    explorer.from_initial()
    if len(explorer.roots.q) > listed:
        doubts.append(MISSED())
    if doubts:
        explorer.relax_from_many_starts(random)
    return doubts


def _about_continuum(model: Model, through: Array, initial: Relaxation) -> Diagnostic:
    if initial.outcome != Outcome.CONTINUUM:
        return CONTINUUM(where="through", point=_spelled(model, through))
    where = "so where the model comes to rest depends on where it starts. The initial values lead to"
    return CONTINUUM(where=where, point=_spelled(model, initial.q[-1]))


def _spelled(model: Model, q: Array) -> str:
    """A point in words. Of many species, those with the most molecules are named."""
    named = np.sort(np.argsort(-q * model.sizes, kind="stable")[:NAMED_SPECIES])
    text = ", ".join(f"{model.species[i]} = {q[i]:.4g}" for i in named)
    return text if len(named) == len(q) else f"{text} (the most abundant of {len(q)} species)"
