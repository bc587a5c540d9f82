"""First guesses of a path from a fixed point, as curves and as the lists that the scheduler works through."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from math import ceil, inf, log
from typing import Any

import numpy as np

from crnscape.arrays import Array
from crnscape.escapes.candidate import Route
from crnscape.escapes.ends import BOUNDARY_GAP, Boundary, FreePoint, HeldBoundary, RestingPoint, decline
from crnscape.escapes.filters import space_uniform_sampling
from crnscape.escapes.lift import Trajectory, lift_curve
from crnscape.escapes.mesh import DEGREE, RICHER, Mesh, basis_of
from crnscape.escapes.meshing import first_mesh
from crnscape.escapes.newton import Budget, Newton, sizes_of
from crnscape.escapes.options import AfgdOptions, EscapeOptions
from crnscape.escapes.problem import Problem
from crnscape.escapes.result import Escape
from crnscape.escapes.spiral import relaxation_into, spiral_to_extinction

Relaxation = tuple[Array, Array]  # t and q, from the end of an escape down to its start
Curve = tuple[str, Trajectory]  # a lifted curve, with its name

MOST_GUESSES = 4  # that Newton's method is started from
TURNING = 0.05  # radians for each e-fold, below which a mode is taken not to turn
WEAK = 0.1  # a mode is weakly damped if it loses less than this many e-folds in a radian
# Of a relaxation: how near to a fixed point it begins and ends, the error of a step, and the range that is followed.
NEAR, ROUGH, TRACE, FAR = 1e-4, 1e-7, 1e-30, 1e12
MOST_STEPS = 20_000
COIL_SIZES = 0.2, 0.4, 0.7  # of a spiral's last turn, as shares of the way to the end
PACE_RATIO, MOST_PACES = 4.0, 8  # of the declines that are tried
NEARBY = 0.2  # a warm start keeps its mesh while neither end moves by more than this share of the path's extent in ln x


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """Where Newton's method starts. The ends belong to the guess, as a path is held at a chosen phase of a cycle."""

    name: str
    problem: Problem
    mesh: Mesh
    estimate: float = inf  # the action that it is expected to lead to
    is_decisive: bool = False  # whether the search may end with it. Otherwise the next guess is tried in any case.
    is_warm: bool = False  # whether it is the solution of a nearby problem
    record: Mapping[str, Any] = field(default_factory=dict)  # fields of the Escape that tell how it was made

    def action(self) -> float:
        return Newton(self.problem.system, self.problem.last.condition, Budget()).evaluate(self.mesh).action


def point_guesses(
    problem: Problem,
    options: EscapeOptions,
    curves: Sequence[Curve],
    relaxations: Sequence[Relaxation],
    record: Mapping[str, Any],
) -> Iterator[FirstGuess]:
    """The most promising first. Each mesh is laid only when it is asked for. The first of the `curves` is the best."""
    spiral = _spiral(problem, options.max_elements)

    def meshes() -> Iterator[tuple[str, Mesh]]:
        if spiral:
            yield "spiral of reversed turns", spiral
        if _has_free_survivors(problem) and len(problem.start) > 1 and (found := list(declines(problem))):
            yield "steady decline", min(found, key=FirstGuess.action).mesh
        yield from ((name, first_mesh(problem, path.t, path.x)) for name, path in curves[:1])
        # In its own time, a relaxation keeps to a stiff model's slow manifold, which even segments cut across.
        for relaxation in relaxations:
            yield (
                "reversed relaxation, in its own time",
                first_mesh(problem, *reversed_relaxation(problem, *relaxation)),
            )
        yield from ((name, first_mesh(problem, path.t, path.x)) for name, path in curves[1:])

    most = 2 if spiral else MOST_GUESSES  # one smooth route shows whether the turns are needless
    least = 1 + len(relaxations) if len(relaxations) > 1 else 1  # where both branches return, both are tried
    estimate = curves[0][1].action if curves else inf
    for count, (name, mesh) in enumerate(islice(meshes(), most), 1):
        yield FirstGuess(name, problem, mesh, estimate, is_decisive=count >= least, record=record)


def lifted_curves(problem: Problem, options: AfgdOptions, relaxations: Sequence[Relaxation]) -> list[Curve]:
    """The curves that AFGD can start from, the cheapest first. Failing the kind that is asked for, a line."""
    kind, curves = options.guess, []
    if kind in ("auto", "spiral"):
        curves += [(f"spiral {k}", x) for k, x in enumerate(spirals(problem, options.points), 1)]
    if kind in ("auto", "relaxation"):
        curves += [("reversed relaxation", reversed_relaxation(problem, *one).x) for one in relaxations]
    if kind in ("auto", "straight") or not curves:
        curves.append(("straight line", straight(problem, options.points)))
    even = ((name, space_uniform_sampling(problem.system, x, options.points)) for name, x in curves)
    lifted = ((name, lift_curve(problem.system, x, smooth=options.smooth_momenta)) for name, x in even)
    return sorted(((name, path) for name, path in lifted if path.possible), key=lambda curve: curve[1].action)


def first_guesses(problem: Problem, options: AfgdOptions, relaxation: Relaxation | None) -> list[Trajectory]:
    """`lifted_curves`, without their names."""
    return [path for _, path in lifted_curves(problem, options, [relaxation] if relaxation else [])]


def straight(problem: Problem, points: int) -> Array:
    return problem.start + np.linspace(0, 1, points)[:, None] * (problem.end - problem.start)


def spirals(problem: Problem, points: int = 0) -> list[Array]:
    """Curves that wind out of the start as the linearised escape does, and go on straight from where they point at
    the end. There are none where the slowest mode does not turn. The paper leaves the size to trial: here are a few."""
    if not isinstance(problem.first, RestingPoint):
        return []
    centre, (covariance, eigenvalues, _) = problem.first.inner, problem.first.linear
    if abs((least := eigenvalues[np.abs(eigenvalues.real).argmin()]).imag) <= TURNING * abs(least.real):
        return []
    # In relative changes y = δx/x, an escape leaves by ẏ = −W Jᵀ W⁻¹ y. Back in time it winds in from any point.
    jacobian = problem.system.jacobian(centre) * centre / centre[:, None]
    inverse = np.linalg.pinv(covariance)
    rates, modes = np.linalg.eig(-covariance @ jacobian.T @ inverse)
    slowest = rates.real.argmin()
    rate, mode = rates[slowest], modes[:, slowest]
    if abs(rate.imag) <= TURNING * abs(rate.real):
        return []
    goal = (problem.end - problem.start) / centre
    period = 2 * np.pi / abs(rate.imag)
    phases = np.exp(1j * rate.imag * np.linspace(0, period, 72, endpoint=False))[:, None]
    curves = []
    for size in COIL_SIZES:
        tips = phases * mode * size * np.sqrt((goal @ inverse @ goal) / (mode.conj() @ inverse @ mode).real)
        heading, ahead = (rate * tips).real, goal - tips.real
        alignment = ((heading @ inverse) * ahead).sum(axis=1) / np.sqrt(
            ((heading @ inverse) * heading).sum(axis=1) * ((ahead @ inverse) * ahead).sum(axis=1)
        )
        duration = min(4 / rate.real, 30 * period)
        times = np.linspace(-duration, 0, 4 * points + int(40 * duration / period) + 40)[:, None]
        coil = centre * (1 + (tips[alignment.argmax()] * np.exp(rate * times)).real)
        line = coil[-1] + np.linspace(0, 1, 20)[1:, None] * (problem.end - coil[-1])
        curves.append(np.concatenate([[problem.start], coil, line]))
    return curves


def reversed_relaxation(problem: Problem, t: Array, q: Array) -> Route:
    """Under detailed balance this is the escape itself."""
    x = problem.system.coordinates(q)[::-1].copy()
    x[0], x[-1] = problem.start, problem.end
    return Route(t[-1] - t[::-1], x)


def traced_relaxation(problem: Problem) -> Relaxation | None:
    """The rate equations from the end, if they lead to the start. From a saddle, either branch may.

    It is only a guess, so it is traced more roughly than a network's relaxations are.
    """
    system, first, last = problem.system, problem.first, problem.last
    start, end = system.amounts(first.x), system.amounts(last.x)
    scale = np.where(start > 0, start, np.where(end > 0, end, start.max()))
    reach = NEAR * min(np.abs((end - start) / scale).max(), 1)
    for x in [last.x] if isinstance(last, FreePoint) else _unstable_branches(problem, reach):
        track = relaxation_into(
            system, x, start, reach * scale, tolerance=ROUGH, floor=TRACE * scale, far=FAR * (scale + end),
            steps=MOST_STEPS,
        )  # fmt: skip
        if track is not None and len(track) > 2:
            return track.thinned()
    return None


def _unstable_branches(problem: Problem, offset: float) -> list[Array]:
    """The points at this relative offset from the end along its unstable mode, the one towards the start first."""
    saddle, start = problem.end, problem.first.inner
    unit = np.where(saddle > 0, saddle, start)
    jacobian = problem.system.jacobian(saddle) * unit / unit[:, None]
    if not np.isfinite(jacobian).all():
        return []
    rates, modes = np.linalg.eig(jacobian)
    if (fastest := rates[(k := rates.real.argmax())]).imag or fastest.real <= 0:
        return []
    step = modes[:, k].real * (offset / np.abs(modes[:, k]).max())
    step[(saddle == 0) & (np.abs(step) < 1e-10 * offset)] = 0  # a branch within a face stays exactly in it
    step *= np.copysign(1, step @ np.tanh((start - saddle) / unit))
    return [x for x in (saddle + step * unit, saddle - step * unit) if x.min() >= 0]


def declines(problem: Problem) -> Iterator[FirstGuess]:
    """Of an extinction: the seeds fall at a steady pace, and the other species follow the rate equations.

    The paces range from the turnover of the seeds down to the slowest relaxation at the start.
    """
    assert isinstance(problem.last, Boundary)
    system, start, seeds = problem.system, problem.first.inner, problem.last.seeds
    H = system.derivatives(start)
    turnover = (H.H_pp.diagonal() * sizes_of(system) / start)[seeds].min() / 2
    slowest = min(np.abs(np.linalg.eigvals(H.H_px)).min(), turnover / PACE_RATIO)
    if not 0 < slowest < turnover < inf:
        return
    for pace in np.geomspace(turnover, slowest, min(ceil(log(turnover / slowest, PACE_RATIO)) + 1, MOST_PACES)):
        route = decline(system, start, seeds, pace, -log(BOUNDARY_GAP), isinstance(problem.first, RestingPoint))
        yield FirstGuess(f"steady decline at the rate {pace:.3g}", problem, first_mesh(problem, *route))


def _has_free_survivors(problem: Problem) -> bool:
    return problem.is_extinction and not isinstance(problem.last, HeldBoundary)


def _spiral(problem: Problem, most_elements: int) -> Mesh | None:
    """Of an extinction from a weakly damped focus."""
    first, last = problem.first, problem.last
    if not _has_free_survivors(problem) or not isinstance(first, RestingPoint):
        return None
    assert isinstance(last, Boundary)
    weak = [frequency for decay, frequency in first.oscillations.tolist() if decay < WEAK * frequency]
    if not weak or not (climb := spiral_to_extinction(problem.system, first.inner, last.seeds, most_elements)):
        return None
    mesh = climb.mesh()
    return first.rested(last.declined(mesh, max(weak), np.log(mesh.last / last.inner)[last.seeds].max()))


def warm_start(problem: Problem, earlier: Escape) -> FirstGuess | None:
    """An escape at nearby parameters or with a nearby end, stretched to join these ends. None if it is of no use."""
    try:
        mesh = _stretched(problem, earlier)
    except (np.linalg.LinAlgError, ArithmeticError):
        return None
    return FirstGuess("warm start", problem, mesh, earlier.action, is_warm=True) if mesh else None


def _stretched(problem: Problem, guess: Escape) -> Mesh | None:
    if len(guess.t) < 4 or guess.q.shape[1] != len(problem.system.offset) or not 0 < guess.action < np.inf:
        return None
    x = problem.system.coordinates(guess.q)
    old, new = x[[0, -1]], np.array([problem.start, problem.end])
    if ((old > 0) != (new > 0)).any():
        return None
    shift = np.log(np.divide(new, old, out=np.ones_like(new), where=new > 0))
    rows = guess.summit % len(x) + 1 if guess.summit >= 0 else np.flatnonzero(guess.weights)[-1] + 2
    x = x[:rows] * np.exp(shift[0] + (guess.nep[:rows, None] / guess.action) * (shift[1] - shift[0]))
    durations = _durations(guess.weights[1 : rows - 1])
    if durations is not None and x[1:-1].min() > 0:
        u = problem.chart.u(x[1:-1])
        if np.abs(shift).max() <= NEARBY * np.abs(u).max():
            coefficients = _from_nodes() @ u.reshape(len(durations), RICHER + 2, -1)
            first, last = (problem.chart.u(end.inner) for end in (problem.first, problem.last))
            coefficients[0, 0] = first
            coefficients[-1, -1] = np.where(problem.last.condition.free, coefficients[-1, -1], last)
            return Mesh.of(problem.chart, coefficients, durations)
    return first_mesh(problem, guess.t[:rows], x)


def _durations(weights: Array) -> Array | None:
    """Those of the elements, if these are the weights of a refined path. Its mesh can then be read off its points."""
    if not len(weights) or len(weights) % (RICHER + 2):
        return None
    durations = weights.reshape(-1, RICHER + 2) / basis_of(RICHER).weights
    same = np.abs(durations - durations[:, :1]) < 1e-6 * durations
    return durations[:, 0] if same.all() else None


@cache
def _from_nodes() -> Array:
    """From u at the nodes of the richer degree to the coefficients of the lower: the last bubbles are left out."""
    return np.linalg.pinv(basis_of(RICHER).value).astype(float)[[*range(DEGREE), -1]]
