"""An escape of a large system: its first guesses, and the verdict on the least path that they lead to."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import log, nan, sqrt

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Kind, has
from crnscape.escapes import verdict
from crnscape.escapes.candidate import allowed_residual
from crnscape.escapes.ends import SAME_POINT
from crnscape.escapes.guess import Relaxation
from crnscape.escapes.options import EscapeOptions
from crnscape.escapes.prefactor import NO_SADDLE
from crnscape.escapes.problem import is_fixed, reachable
from crnscape.escapes.result import Attempt, Escape, Status
from crnscape.escapes.rivals import merged
from crnscape.escapes.scheduler import OUT_OF_WORK
from crnscape.escapes.space import Space
from crnscape.escapes.sparse.action import Action
from crnscape.escapes.sparse.refinement import Minimum, first_path, refine
from crnscape.escapes.sparse.slides import cells, slides
from crnscape.model.model import Model

Guess = tuple[str, Array, Array | None]  # a name, a curve (points, species) and its times if it has any

SHIFTED = Code(
    "nucleus_shifted", Kind.DESCRIPTION, "the path ends at the same nucleus half a site away, which costs less to reach"
)
TOO_LARGE = Code("dying_out_too_large", Kind.FAILURE, "there are too many species to solve for their dying out")

STRAIGHT = 101  # points of a straight line, which crowd towards its ends


def sparse_escape(
    model: Model,
    start: Array,
    end: Array,
    options: EscapeOptions,
    relaxations: Sequence[Relaxation],
    attempts: list[Attempt],
    *,
    prefactor: bool,
    guess: Escape | None,
    route: Array | None,
) -> Escape | None:
    """As `solve_escape`, whose log gains the `attempts`. None if no guess has a finite action."""
    if ((end == 0) & (start > 0)).any():
        return Escape.without_path(Status.FAILED, len(start), TOO_LARGE())
    space, at_rest = Space.of(reachable(model, start, end)), is_fixed(model, end)
    found: list[Escape] = []
    for guesses in _guesses(space, start, end, options, relaxations, guess, route):
        for name, curve, t in guesses:
            minimum = refine(space, first_path(space, curve, t, at_rest), at_rest, options)
            if minimum is None:
                attempts.append(Attempt(name, "sparse", "verdict", nan, nan, nan, "no path"))
                continue
            escape = replace(_judged(minimum, end, at_rest, options, prefactor), guess=name)
            attempts.append(Attempt(name, "sparse", "verdict", nan, escape.action, escape.action_error, escape.status))
            found.append(escape)
        if any(one.status is not Status.UNCONVERGED or has(one.diagnostics, OUT_OF_WORK) for one in found):
            break
    return merged(model, found) if found else None


def _guesses(
    space: Space,
    start: Array,
    end: Array,
    options: EscapeOptions,
    relaxations: Sequence[Relaxation],
    guess: Escape | None,
    route: Array | None,
) -> Iterator[list[Guess]]:
    """In lists, each of which is tried in full. The next is tried only if none has converged or used up the work."""

    def joined(curve: Array) -> Array:
        """Moved so that it joins the ends, within their class. Scaling each amount keeps it positive."""
        lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(np.sqrt(curve.clip(0)), axis=0), axis=1)))
        share = lengths[:, None] / lengths[-1]
        ratios = np.nan_to_num(np.array([start, end]) / curve[[0, -1]], nan=1, posinf=1)
        curve = space.reduced.amounts(space.reduced.coordinates(curve * ((1 - share) * ratios[0] + share * ratios[1])))
        return np.vstack([start, curve[1:-1], end])

    if route is not None:
        yield [("given route", joined(route), None)]
        return
    if guess is not None and len(guess.t) > 2 and not has(guess.diagnostics, SHIFTED):
        yield [("warm start", joined(guess.q), guess.t)]
    if options.afgd.guess in ("auto", "relaxation"):
        yield [("relaxation", joined(q[::-1]), -t[::-1]) for t, q in relaxations if len(t) > 2]
    shares = (1 - np.cos(np.linspace(0, np.pi, STRAIGHT)))[:, None] / 2
    yield [("straight", start + shares * (end - start), None)]


def _judged(minimum: Minimum, end: Array, at_rest: bool, options: EscapeOptions, prefactor: bool) -> Escape:
    action, tolerance = minimum.action, options.target
    path, space, mesh = action.path, action.space, action.path.mesh
    model, value = space.system.model, action.value
    reached = end if np.allclose(path.q[-1], end, 1e-9, 1e-12 * end.max()) else path.q[-1]
    q, p = np.vstack([path.start, path.q[:-1], reached]), np.vstack([0 * end, path.p])
    if at_rest:
        p[-1] = 0
    escape = Escape(
        Status.CONVERGED, value, minimum.error, np.append(0, mesh.t - mesh.edges[0]), q,
        space.reduced.momenta(p[:, space.reduced.independent]),
        np.maximum.accumulate(np.append(0, mesh.running(action.lagrangian))).clip(0, value), np.append(0, mesh.weights),
        hamiltonian_residual=float(mesh.weights[:, 0] @ np.abs(action.H.H)) / value,
        gradient_residual=sqrt(min(abs(minimum.newton.decrement) / value, 1)),
        refinement=np.array(minimum.newton.history),
    )  # fmt: skip
    if reached is not end:
        escape = escape.noting(SHIFTED())
    if not minimum.error <= tolerance * value:
        escape = escape.demoted(
            Status.UNCONVERGED, verdict.INACCURATE(error=minimum.error / value, tolerance=tolerance)
        )
        if minimum.newton.is_spent:
            escape = escape.noting(OUT_OF_WORK())
    elif escape.hamiltonian_residual > allowed_residual(tolerance):
        escape = escape.demoted(Status.UNCONVERGED, verdict.NONZERO_ENERGY())
    elif (via := _fixed_point_on(action, minimum.error)) is not None:
        escape = escape.demoted(Status.INDIRECT, verdict.through_point(model, via))

    def with_prefactor(escape: Escape) -> Escape:
        from crnscape.escapes.sparse.prefactor import with_prefactor  # slow to import

        if not at_rest:
            return escape.without_prefactor(NO_SADDLE())
        escape = with_prefactor(escape, action, ways := slides(model, path.start, reached), minimum.rises)
        share = cells(model, path.start, end, reached, len(ways)) if ways else 1.0
        return replace(escape, log_prefactor=escape.log_prefactor + log(share))

    return verdict.concluded(escape, space.reduced, tolerance, with_prefactor if prefactor else None)


def _fixed_point_on(action: Action, error: float) -> Array | None:
    """A fixed point, other than the ends, that the path would touch at a negligible extra action."""
    path, within = action.path, min(verdict.TOUCH_ERRORS * error, verdict.TOUCH_SHARE * action.value)
    speeds = np.sqrt(np.vecdot(path.velocity, action.noise.solve(path.velocity)).clip(0))
    extent = np.ptp(path.q, axis=0)
    for index in verdict.dips(speeds):
        q = action.space.root_near(path.q[index])
        if q is None or any((np.abs(q - end) <= SAME_POINT * np.maximum(q, extent)).all() for end in path.q[[0, -1]]):
            continue
        offsets = path.q - q
        distance = sqrt(max(np.vecdot(offsets, action.noise.solve(offsets))[index], 0))
        if distance * speeds[index] < within:
            return q
    return None
