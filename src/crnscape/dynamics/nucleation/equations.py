"""The rate equations of a large model, in sparse matrices: trajectories, Newton's method and the spectrum of a root."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array, linalg, vstack

from crnscape.arrays import Array, Indices
from crnscape.dynamics.balance import Balance, WorkLimit
from crnscape.dynamics.faces import live_system
from crnscape.dynamics.flow.equations import FLOOR, ROUGH, Equations, joined
from crnscape.dynamics.flow.follow import CLOSE, Ending
from crnscape.dynamics.quotient import class_means, invariant_classes
from crnscape.dynamics.scales import separation
from crnscape.dynamics.states import Complex, FixedPoint, Outcome, Stability
from crnscape.kernel.rosenbrock import Halt, Stops, Track, step_cost
from crnscape.model.model import Model
from crnscape.model.structure import NEUTRAL

# On a lattice, a mode of a saddle that grows at less than this share of the fastest is the sliding of the nucleus.
# The barriers at its positions then differ by some millionths.
SLIDING = 1e-4
SHIFT = 1e-10  # of each species' turnover, on the diagonal of Newton's matrix. A zero mode then moves by rounding only.
NEWTON_STEPS = 40
STRETCH = 25  # steps of the integrator between two looks at a trajectory, at first
CALL = 200_000  # the operations that could be done in the time that Python takes for one call of the kernel
ROUGH_POINTS = 200
KEPT_NUMBERS = 10**7  # of a track. A longer one is thinned.
_OUTCOMES: dict[int, Outcome] = {Halt.FAR: Outcome.UNBOUNDED, Halt.NEGATIVE: Outcome.OUTSIDE}


class SparseEquations:
    """Every species is an unknown, and the conservation laws take the place of the dependent ones' equations."""

    def __init__(self, model: Model, budget: WorkLimit, can_slide: bool) -> None:
        self.model, self.budget, self.can_slide, self.system = model, budget, can_slide, live_system(model)
        self.whole = Balance.of(self.system).unreduced
        self.flow = Equations(self.system, model.initial[None], trace=FLOOR)
        self.laws = csr_array(self.system.conservation_laws)
        self.step_cost = step_cost(self.whole.compiled)

    def scale(self, q: Array) -> Array:
        """What a change of each amount is relative to. The far tail of a nucleus has no digits of its own."""
        return np.where(q > FLOOR * self.flow.smallest, q, self.flow.smallest)

    def jacobian(self, q: Array) -> csr_array:
        matrix = self.whole.sparse_jacobian(q)
        matrix.data[~np.isfinite(matrix.data)] = 0  # such as that of √x at 0
        return matrix

    def follow(
        self,
        start: Array,
        stable: Sequence[FixedPoint],
        steps: int,
        tolerance: float = ROUGH,
        is_decided: Callable[[Array], bool] | None = None,
    ) -> Ending:
        """To one of the `stable` points, to `rest` elsewhere, or until its outcome `is_decided`."""
        q = np.array([point.q for point in stable]).reshape(len(stable), len(start))
        apart = separation(q[:, None], q)
        radii = CLOSE * self.scale(q) * apart.min(initial=1.0, where=apart > 0)
        stops, tracks, taken = Stops(np.stack([q, radii, 0 * q], axis=1), len(q)), [Track.point(start)], 0
        time, step, halt = 0.0, 0.0, int(Halt.RUNNING)
        while halt == Halt.RUNNING and taken < steps and self.budget:
            stretch = min(STRETCH + taken // 4, 8 * STRETCH)
            more, halt = self.flow.run(tracks[-1].q[-1], stretch, stops, tolerance, time=time, first_step=step)
            self.budget.spend(len(more) * self.step_cost + CALL)
            if len(more) > 1:
                taken, time, step = taken + len(more) - 1, more.t[-1], more.t[-1] - more.t[-2]
                stride = 1 + 4 * taken * len(start) // KEPT_NUMBERS
                kept = more[1:][::-stride][::-1]
                tracks.append(Track(kept.t, kept.terms.copy()))
            if halt == Halt.RUNNING and is_decided and is_decided(tracks[-1].q[-1]):
                return Ending(Outcome.UNRESOLVED, joined(tracks))
        track = joined(tracks)
        if halt >= 0:
            return Ending(Outcome.FIXED_POINT, track, stable[halt].id)
        if halt in _OUTCOMES:
            return Ending(_OUTCOMES[halt], track)
        if halt == Halt.RESTING:
            moving = np.flatnonzero((np.abs(track.q - track.q[-1]) > CLOSE * self.scale(track.q[-1])).any(axis=1))
            return Ending(Outcome.UNRESOLVED, track[: moving.max(initial=0) + 2], rest=track.q[-1])
        return Ending(Outcome.UNRESOLVED, track, is_running=halt == Halt.RUNNING)

    @cached_property
    def _independent(self) -> csr_array:
        return eye_array(len(self.model.species), format="csr")[self.system.independent]

    def implicit_step(self, q: Array, rate: float = 0.0) -> Array:
        """The change in a linearly implicit Euler step of length 1/`rate`. At 0 that is Newton's. NaN if it fails."""
        jacobian, scale = self.jacobian(q), self.scale(q)
        shifted = diags_array(rate + SHIFT * np.abs(jacobian.diagonal())) - jacobian
        matrix = vstack([self._independent @ shifted, self.laws]) @ diags_array(scale)
        right = np.append(self._independent @ self.flow.drift(q), self.laws @ (self.model.initial - q))
        self.budget.spend(4 * self.step_cost + 10 * CALL)
        try:
            return linalg.splu(csc_array(matrix)).solve(right) * scale
        except RuntimeError:  # it is singular
            return np.full(len(q), np.nan)

    def root_near(self, q: Array, classes: Indices | None = None) -> Array | None:
        """Newton's method, on the subspace of these invariant classes if there are any."""
        last = np.inf
        for _ in range(NEWTON_STEPS):
            step = self.implicit_step(q)
            size = np.abs(step / self.scale(q)).max()
            if not np.isfinite(size):
                return None
            q = np.maximum(
                q + step / max(1.0, 2 * np.abs(step / np.maximum(q, self.flow.largest)).max()), 0.1 * q * (size > 1e-6)
            )
            q = q if classes is None else class_means(q, classes)[classes]
            if size < 1e-13 or size > last / 2 and self._imbalance(q) < 1e-12:
                return self._with_zeros(q) if self._imbalance(q) < 1e-10 and self.model.admits(q) else None
            last = size
        return None

    def _imbalance(self, q: Array) -> float:
        """The largest drift, as a share of all that makes and removes the species."""
        gross = np.abs(self.model.rates(q)) @ abs(self.whole.sparse_jumps) + abs(self.jacobian(q)) @ self.scale(q)
        return float(np.abs(self.flow.drift(q) / (gross + 1e-300)).max())

    def _with_zeros(self, q: Array) -> Array:
        """Without the traces of species that nothing would make."""
        gone = q < 1e-14 * self.flow.smallest
        while (made := gone & (self.flow.drift(q * ~gone) > 0)).any():
            gone &= ~made
        return np.where(gone, 0.0, np.maximum(q, 1e-100 * self.flow.smallest))

    def symmetrised(self, root: Array) -> Array:
        """With the amounts exactly equal that are so by symmetry, although a zero mode lets rounding part them."""
        order = np.argsort(root)
        colours = np.zeros(len(root), dtype=int)
        colours[order[1:]] = np.cumsum(np.diff(root[order]) > 1e-5 * self.scale(root)[order[1:]])
        classes = invariant_classes(self.model, colours)
        found = self.root_near(class_means(root, classes)[classes], classes)
        return root if found is None or np.abs((found - root) / self.scale(root)).max() > 1e-3 else found

    def _reduced(self, q: Array) -> csr_array:
        """The Jacobian on the stoichiometric class."""
        return csr_array(self._independent @ self.jacobian(q) @ self.system.sparse_basis)

    def classified(self, q: Array) -> FixedPoint:
        """A root with all its eigenvalues, and with the id -1. A nucleus's sliding is no unstable direction."""
        matrix = self._reduced(q)
        is_symmetric = not (matrix - matrix.T).count_nonzero()
        found = (np.linalg.eigvalsh if is_symmetric else np.linalg.eigvals)(matrix.toarray())
        self.budget.spend(len(found) ** 3 * (0.2 if is_symmetric else 2))
        eigenvalues: Complex = np.sort(found.astype(complex))[::-1]
        zero, leading = NEUTRAL * np.abs(eigenvalues).max(initial=0.0), eigenvalues.real.max(initial=-np.inf)
        unstable = int((eigenvalues.real > max(zero, SLIDING * leading * self.can_slide)).sum())
        if leading < -zero:
            kind = Stability.STABLE
        elif not unstable or not self.can_slide and (np.abs(eigenvalues.real) <= zero).any():
            kind = Stability.NONHYPERBOLIC
        else:
            kind = Stability.REPELLER if unstable == len(eigenvalues) > 1 else Stability.SADDLE
        return FixedPoint(-1, q, eigenvalues, unstable, kind)

    def mode(self, point: FixedPoint, number: int) -> Array:
        """The direction of a real eigenvalue, by inverse iteration. It changes the amounts by their scale at most."""
        matrix = self._reduced(point.q)
        shift = point.eigenvalues[number].real + 1e-9 * abs(point.eigenvalues[0])
        factors = linalg.splu(csc_array(matrix - shift * eye_array(matrix.shape[0])))
        vector = np.random.default_rng(0).uniform(size=matrix.shape[0])
        for _ in range(3):
            vector = factors.solve(vector / np.abs(vector).max())
        direction = self.system.sparse_basis @ vector
        relative = direction / np.maximum(self.scale(point.q), self.flow.smallest * 1e-3)
        return np.asarray(direction / relative[np.abs(relative).argmax()])

    def rough_action(self, t: Array, q: Array) -> float:
        """That of climbing back along a relaxation, in the diffusion approximation. It serves to rank nuclei."""
        rows = np.unique(np.linspace(0, len(t) - 1, ROUGH_POINTS).astype(int))
        drift = self.system.coordinates(self.flow.drift(q[rows]))
        noise = self.system.sparse_derivatives(self.system.coordinates(q[rows]), 0 * drift).H_pp
        noise += diags_array(1e-10 * noise.diagonal() + 1e-100)
        momenta = 2 * linalg.spsolve(csc_array(noise), drift.ravel()).reshape(drift.shape)
        return float(np.trapezoid((momenta * drift).sum(axis=1), t[rows]))
