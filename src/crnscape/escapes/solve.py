"""An escape from a fixed point: the problems that are posed for it, and the guesses that the scheduler gets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics import states as dynamics
from crnscape.escapes.candidate import Candidate
from crnscape.escapes.descent import Descended, checked
from crnscape.escapes.ends import FreePoint, HeldBoundary
from crnscape.escapes.guess import FirstGuess, Relaxation, traced_relaxation, warm_start
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.prefactor import point_prefactor
from crnscape.escapes.problem import Problem, is_fixed, is_lattice
from crnscape.escapes.refinement import Refined
from crnscape.escapes.reporters import at_rest, reporters, with_reporters
from crnscape.escapes.result import Escape, Status
from crnscape.escapes.rivals import merged
from crnscape.escapes.scheduler import Scheduler
from crnscape.escapes.search import along, other_routes
from crnscape.model.model import Model
from crnscape.model.system import LARGE

# Another method in place of the default. It may use the relaxation as a first guess. None means that it found no path.
Minimiser = Callable[[Problem, EscapeOptions, Relaxation | None], Candidate | None]

NO_GUESS = Code(
    "no_first_guess",
    Kind.FAILURE,
    "no first guess has a finite action: each needs a reaction that cannot occur, or meets a negative rate",
)
DETOUR = Code(
    "detour",
    Kind.DESCRIPTION,
    "the path runs through another fixed point on the boundary, where other species all but die out",
)

SAME_ROOT = 1e-10  # relative: the precision of a polished root
MOST_DENSE, FEW_SITES = 500, 12  # species that the dense method takes: of any model, and of a lattice
AFFORDABLE = 100  # species, up to which it also takes an escape that the sparse method does not finish
LONG_DESCENT = 1e-3  # the tolerance of AFGD where Newton's method could start from no guess


def solve_escape(
    model: Model,
    start: Array,
    end: Array,
    options: EscapeOptions = EscapeOptions(),  # noqa: B008, as it is frozen
    *relaxations: Relaxation | None,
    prefactor: bool = True,
    guess: Escape | None = None,
    minimiser: Minimiser | None = None,
    route: Array | None = None,
    points: Sequence[dynamics.FixedPoint] = (),
) -> Escape:
    """The path of least action from the fixed point `start` to any point `end`, both exact.

    Each of the `relaxations` is (t, q) from `end` down to `start`. One is traced here if none is given. `guess` is an
    earlier escape, at nearby parameters or with a nearby end, which stands in for the usual guesses if it converges.
    `route` is a rough curve (points, species) from `start`, and is then the only guess.

    Other routes to a fixed point are searched for, unless there is a `guess`. Given the network's fixed `points` they
    always are, but for those through another attractor or saddle. `minimiser` takes the place of AFGD and Newton's
    method. A numerical failure is a status, never an exception.
    """
    if (np.abs(start - end) <= SAME_ROOT * end).all():
        zero = np.zeros(1)
        return Escape(Status.CONVERGED, 0.0, 0.0, zero, start[None], np.zeros((1, len(start))), zero, zero)
    scheduler = Scheduler(options, prefactor=point_prefactor if prefactor else None)

    def ways_down(problem: Problem) -> list[Relaxation]:
        if (given := list(filter(None, relaxations))) or options.afgd.guess not in ("auto", "relaxation"):
            return given
        return list(filter(None, [traced_relaxation(problem)]))

    def guesses(problem: Problem) -> Iterator[FirstGuess]:
        if route is not None:
            yield from along(problem, route, options.afgd)
            return
        if guess is not None and (warm := warm_start(problem, guess)):
            yield warm
        yield from Descended(problem, options, ways_down(problem)).guesses()

    def others(problem: Problem, known: Sequence[Refined]) -> Iterator[FirstGuess]:
        if isinstance(problem.last, FreePoint) or route is not None or options.afgd.guess != "auto":
            return
        yield from filter(None, (warm_start(problem, rival) for rival in (guess.rivals if guess else ())))
        if guess is None or points:
            yield from other_routes(problem, known, points, options.afgd)

    def solved(problem: Problem) -> Escape | None:
        if minimiser:
            found = minimiser(problem, options, next(iter(ways_down(problem)), None))
            return scheduler.judge("another minimiser", problem, found)
        if not options.refine:
            found = Descended(problem, options, ways_down(problem), options.target).candidate(
                scheduler, partial(others, problem)
            )
            return scheduler.judge("AFGD alone", problem, found)
        return scheduler.solve(guesses(problem), partial(others, problem))

    def escapes() -> Iterator[Escape | None]:
        is_default = not (minimiser or options.afgd.is_filtered)
        is_large_network = len(start) > LARGE and not model.lattice and is_fixed(model, end)
        if is_default and is_large_network and (followers := _dispensable(model, start, end)).any():
            yield without(followers)
        if not is_default or not _is_sparse(model, start, end):
            yield from dense_escapes()
            return
        from crnscape.escapes.sparse.solve import sparse_escape  # slow to import

        given, log = list(filter(None, relaxations)), scheduler.attempts
        found = sparse_escape(model, start, end, options, given, log, prefactor=prefactor, guess=guess, route=route)
        # The dense method has more first guesses, and follows a stiff path that lingers in fewer steps.
        if (not found or found.status is Status.UNCONVERGED) and len(start) <= AFFORDABLE and not is_lattice(start):
            both = list(filter(None, [next(filter(None, dense_escapes()), None), found]))
            found = merged(model, both) if both else None
        yield found

    def without(followers: Mask) -> Escape | None:
        """In a model of the other species alone, which may be small enough for the dense method."""
        from crnscape.dynamics.quotient import quotient  # slow to import

        kept = np.flatnonzero(~followers)
        small = solve_escape(
            quotient(model, np.where(followers, -1, np.cumsum(~followers) - 1)), start[kept], end[kept], options,
            *((t, q[:, kept]) for t, q in filter(None, relaxations)), prefactor=prefactor,
            guess=guess and guess.permuted(kept), route=None if route is None else route[:, kept],
            points=[replace(point, q=point.q[kept]) for point in points],
        )  # fmt: skip
        for row in small.attempts:
            scheduler.attempts.append(row._replace(problem=f"{row.problem}, without reporters".lstrip(", ")))
        if len(small.t) < 2:
            return None
        return _in_whole_model(model, at_rest(small, followers, start), followers, start, end)

    def dense_escapes() -> Iterator[Escape | None]:
        whole = Problem.between(model, start, end)
        for scheduler.label, problem, followers in _problems(whole, start, end):
            escape = solved(problem)
            yield escape and _in_whole_model(model, escape, followers, start, end)
        # Newton's method may start from a longer descent. If it does not, AFGD's own path is the best there is.
        if options.refine and not minimiser and route is None:
            scheduler.label, longer = "", Descended(whole, options, ways_down(whole), LONG_DESCENT)
            if longer.descent:
                escape = scheduler.solve(longer.guesses())
                escape = escape or scheduler.judge("AFGD alone", whole, checked(whole, longer.descent, None, options))
                yield escape and _in_whole_model(model, escape, None, start, end)

    return scheduler.result(escapes(), len(start), NO_GUESS())


def _dispensable(model: Model, start: Array, end: Array) -> Mask:
    """The reporters, or none if nothing else differs between the ends."""
    followers = reporters(model, end)
    return followers & (start != end)[~followers].any()


def _is_sparse(model: Model, start: Array, end: Array) -> bool:
    """Whether the escape is one for sparse/. The dense method keeps what it can do, as it searches for other routes."""
    if len(start) > MOST_DENSE:
        return True
    if ((end == 0) & (start > 0)).any():
        return False
    if not is_lattice(start):
        return len(start) > LARGE and int((~reporters(model, end)).sum()) > LARGE
    if len(start) > FEW_SITES or model.lattice:
        return True
    from crnscape.escapes.sparse.slides import slides

    return bool(slides(model, start, end))  # the dense method has no zero modes


def _problems(whole: Problem, start: Array, end: Array) -> Iterator[tuple[str, Problem, Mask | None]]:
    """The easiest first, each with its label and the species that it leaves out. A relaxed problem gives the escape
    only if its path leads to the end by itself: if the reporters arrive there, and the survivors of an extinction."""
    model = whole.system.model
    forms: list[tuple[str, Problem, Mask | None]] = [("", whole, None)]
    may_reduce = whole.system.dimension > 1 and not isinstance(whole.last, FreePoint)
    if may_reduce and (followers := _dispensable(model, start, end)).any():
        forms.insert(0, ("without reporters", Problem.between(model, start, end, followers), followers))
    for label, problem, left_out in forms:
        yield label, problem, left_out
        if problem.is_extinction:
            held = HeldBoundary(problem.system, problem.end, problem.last.side, problem.last.inner)
            yield f"survivors held, {label}".rstrip(", "), replace(problem, last=held), left_out


def _in_whole_model(model: Model, escape: Escape, followers: Mask | None, start: Array, end: Array) -> Escape | None:
    if followers is None:
        for one in (escape, *escape.rivals):
            one.q[0], one.q[-1] = start, end  # exactly, and not as the conservation laws give them back
        return escape
    if not (complete := with_reporters(model, escape, followers, end)):
        return None
    rivals = (with_reporters(model, rival, followers, end) for rival in escape.rivals)
    return replace(complete, rivals=tuple(filter(None, rivals)))


def with_detours(
    model: Model,
    direct: Escape,
    saddle: int,
    points: dynamics.FixedPoints,
    relaxations: Sequence[dynamics.Relaxation],
    escape_to: Callable[[int], Escape],
) -> Escape:
    """The extinction `direct` to the state `saddle`, or a cheaper one by way of other saddles on the boundary.

    A predator is often cheapest to lose by all but losing its prey, which then recovers. That route is the escape to
    another saddle, which `escape_to` gives by its id, followed by relaxations. It is far from every first guess.
    """
    if not direct.extinction:
        return direct
    detours, attempts = [], list(direct.attempts)
    ways: dict[int, list[tuple[dynamics.Relaxation, Array]]] = {saddle: []}  # on to the end, each with where it leads
    for target in (pending := [saddle]):
        for branch in relaxations:
            via = branch.saddle
            if branch.target != target or via in ways or via >= len(points) or points[via].q.all():
                continue
            ways[via], climb = (
                [(branch, points[target].q if target < len(points) else branch.q[-1]), *ways[target]],
                escape_to(via),
            )
            label = f"detour by way of state {via}"
            attempts += [row._replace(problem=f"{label}, {row.problem}".rstrip(", ")) for row in climb.attempts]
            if climb.extinction:
                pending.append(via)
            if len(climb.t):
                detour = replace(climb, guess=label, rivals=(), attempts=())
                for way in ways[via]:
                    detour = _then_relaxing(detour, *way)
                detours.append(detour)
    # They come first, as a tie means that the direct search found a detour too, without seeing the saddle on the way.
    return replace(merged(model, [*detours, direct]), attempts=tuple(attempts))


def _then_relaxing(escape: Escape, branch: dynamics.Relaxation, end: Array) -> Escape:
    step = np.diff(branch.t).mean()
    longer = escape.then_relaxing(step + np.append(branch.t, branch.t[-1] + step), np.vstack([branch.q, end]))
    return longer.demoted(Status.UNCONVERGED if escape.status is Status.UNCONVERGED else Status.INDIRECT, DETOUR())
