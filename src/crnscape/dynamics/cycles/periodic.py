"""A cycle as the numerics hold it, and its first guesses: a trajectory that closes, or a Hopf point's normal form."""

from dataclasses import dataclass
from functools import cached_property
from math import nan

import numpy as np

from crnscape.arrays import Array
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.cycles.collocation import ACCURACY, WEIGHTS, Orbit, converge, resolve
from crnscape.dynamics.cycles.floquet import Floquet
from crnscape.dynamics.flow.equations import Equations
from crnscape.dynamics.flow.recurrence import Tail
from crnscape.dynamics.states import Cycle
from crnscape.model.system import System

SAME = 1e-2  # the distance, in swings, within which two orbits of equal period are one

ROUGH_PERIOD = Code("rough_period", Kind.DOUBT, "its period is good to only {error:.0e}")

PROBE = 2e-3  # the relative size of the ellipse in `hopf_guess`: its cube is far above rounding, and its square small
WIDEST = 0.4  # the relative amplitude beyond which the normal form says nothing
_TURN = np.exp(2j * np.pi * np.arange(8) / 8)


@dataclass(frozen=True, eq=False)
class Periodic:
    orbit: Orbit
    floquet: Floquet
    error: float  # of the period, relative

    @classmethod
    def near(cls, guess: Orbit | None) -> "Periodic | None":
        """The periodic orbit that Newton's method reaches from a guess."""
        orbit = converge(guess if guess.is_forced else guess.from_fastest()) if guess else None
        resolved = resolve(_once_round(orbit)) if orbit else None
        if resolved and (shorter := _once_round(resolved[0])) is not resolved[0]:  # coarse turns differed
            resolved = resolve(shorter)
        if resolved is None:
            return None
        orbit, error = resolved
        with np.errstate(all="ignore"):
            try:
                floquet = Floquet.of(orbit)
                is_finite = np.isfinite(floquet.multipliers).all()
            except np.linalg.LinAlgError:
                return None
        return cls(orbit, floquet, error) if is_finite else None

    @classmethod
    def closing(cls, equations: Equations, tail: Tail, gap: float, backward: bool = False) -> "Periodic | None":
        """The periodic orbit near a trajectory that closes to within `gap`. It may have been followed `backward`."""
        if (t := tail.loop(gap)) is None or equations.has_deep_trough(tail.track.q):
            return None
        sign, elements = -1 if backward else 1, max(2 * len(t) // 3, 10)  # two for three of the integrator's steps
        edges = np.unique(np.interp(np.linspace(0, len(t) - 1, elements + 1), np.arange(len(t)), t))
        return cls.near(Orbit.along(equations, sign * edges[::sign], lambda t: tail.track.at(sign * t)))

    @classmethod
    def of(cls, equations: Equations, cycle: Cycle, system: System | None = None) -> "Periodic":
        orbit = Orbit.stored(equations, cycle.t, cycle.q, system)
        return cls(orbit, Floquet.of(orbit), 0.0)

    @property
    def q(self) -> Array:
        return self.orbit.path[1]

    @cached_property
    def swing(self) -> Array:
        """(species,)."""
        return np.abs(self.orbit.system.basis) @ (self.orbit.swing * ~self.orbit.absent)

    @cached_property
    def centre(self) -> Array:
        """(species,): the mean over time."""
        return self.orbit.system.amounts(self.orbit.durations @ (WEIGHTS @ self.orbit.x) / self.orbit.period)

    @property
    def is_stable(self) -> bool:
        return self.floquet.unstable_directions == 0

    def is_same(self, other: "Periodic") -> bool:
        return (
            abs(self.orbit.period / other.orbit.period - 1) < 1e-6 + 10 * (self.error + other.error)
            and self.floquet.unstable_directions == other.floquet.unstable_directions
            and bool(other.orbit.distance(self.q[:1])[0] < SAME)
        )

    def beside(self, offset: float, element: int = 0) -> Array:
        """The amounts so many swings from an element's start, in the direction that grows most or decays least."""
        orbit, floquet = self.orbit, self.floquet
        direction = floquet.frames[element] @ floquet.dominant_mode[0][element]
        direction[orbit.absent & (np.abs(direction) < 1e-10)] = 0  # a branch within a face stays exactly in it
        direction *= orbit.units[element] / np.abs(direction).max()  # a scarce species moves by a share of its amount
        return orbit.system.amounts(orbit.values[element, 0] + offset * direction)

    def as_cycle(self, id: int) -> Cycle:
        diagnostics = (ROUGH_PERIOD(error=self.error),) if self.error > ACCURACY and not self.orbit.is_forced else ()
        variance = self.floquet.period_variance if self.is_stable and not self.orbit.is_forced else nan
        forcing = self.orbit.system.model.period
        period = forcing * round(self.orbit.period / forcing) if forcing else self.orbit.period
        return Cycle(
            id, period, *self.orbit.path, self.floquet.multipliers, self.floquet.unstable_directions,
            *self.orbit.extremes(), variance, diagnostics, self.orbit.is_forced,
        )  # fmt: skip


def _once_round(orbit: Orbit) -> Orbit:
    """A path whose deviations alternate closes best after several turns, and so may the orbit that is found from it."""
    probes = orbit.edges[:-1]
    forcing = orbit.system.model.period
    for turns in range(12, 1, -1):
        period = orbit.period / turns
        if forcing and round(orbit.period / forcing) % turns:
            continue
        if (np.abs(orbit.at(probes + period) - orbit.at(probes)) < 1e-4 * orbit.swing).all():
            return (
                converge(orbit.on(np.append(probes[probes < (1 - 1e-9 if forcing else 0.999) * period], period)))
                or orbit
            )
    return orbit


@np.errstate(all="ignore")
def hopf_guess(equations: Equations, q: Array) -> Orbit | None:
    """The cycle around the fixed point q, if its least damped oscillation predicts a small one.

    The rate equations approach such a cycle too slowly to find it, so it comes from the normal form
    dz/dt = λz + c·z|z|² (Kuznetsov, Elements of Applied Bifurcation Theory, 5.4). In place of third derivatives,
    c is read from the harmonics of the drift around a small ellipse.
    """
    system = equations.system_for(q)
    centre = system.coordinates(q)
    present = centre > 0
    unit = centre[present]
    jacobian = system.jacobian(centre)[np.ix_(present, present)] * unit / unit[:, None]
    if not np.isfinite(jacobian).all():
        return None
    rates, vectors = np.linalg.eig(jacobian)
    turning = np.flatnonzero(rates.imag > 0)
    if not len(turning):
        return None
    mode = turning[np.abs(rates.real / rates.imag)[turning].argmin()]
    rate, size = rates[mode], np.abs(vectors[:, mode]).max()

    def path(z: np.ndarray, shift: np.ndarray, overtone: np.ndarray) -> Array:
        x, z = np.zeros((*z.shape, len(centre))), z[..., None]
        x[..., present] = unit * (1 + (z * vectors[:, mode] / size + z**2 * overtone + np.abs(z) ** 2 * shift).real)
        return x

    def harmonics(shift: np.ndarray, overtone: np.ndarray) -> np.ndarray:
        return np.fft.fft(system.drift(path(PROBE * _TURN, shift, overtone))[:, present] / unit, axis=0) / len(_TURN)

    try:
        plain = harmonics(0 * unit, 0 * unit) / PROBE**2
        shift = -np.linalg.solve(jacobian, plain[0])
        overtone = np.linalg.solve(2j * rate.imag * np.eye(len(unit)) - jacobian, 2 * plain[2])
        along_mode = np.linalg.solve(vectors, 2 * harmonics(shift, overtone)[1])[mode] * size
    except np.linalg.LinAlgError:
        return None
    cubic = (along_mode / PROBE - rate) / PROBE**2
    radius = np.sqrt(-rate.real / cubic.real)
    frequency = rate.imag + cubic.imag * radius**2
    if not (0 < radius < WIDEST and frequency > 0):
        return None
    return Orbit.along(
        equations,
        np.linspace(0, 2 * np.pi / frequency, 13),
        lambda t: np.maximum(system.amounts(path(radius * np.exp(1j * frequency * t), shift, overtone)), 1e-3 * q),
    )
