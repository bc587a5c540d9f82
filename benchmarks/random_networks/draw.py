"""Networks of one to three species, with switches, populations, bursts, and time scales that differ by up to 100."""

from typing import NamedTuple

import numpy as np
import sympy

NAMES = "XYZ"
Jumps = list[tuple[dict[int, int], sympy.Expr]]  # the change in each species that changes, and the rate


class RandomNetwork(NamedTuple):
    """At size V a jump's propensity is V·rate(counts/V)."""

    species: tuple[sympy.Symbol, ...]
    changes: np.ndarray  # (jumps, species)
    rates: tuple[sympy.Expr, ...]

    @property
    def antimony(self) -> str:
        def side(change: np.ndarray) -> str:
            return " + ".join(f"{count} {name}" for count, name in zip(change, self.species, strict=True) if count > 0)

        lines = [f"{side(-c)} => {side(c)}; {rate}" for c, rate in zip(self.changes, self.rates, strict=True)]
        return "\n".join([*lines, *(f"{name} = 1" for name in self.species), ""]).replace("**", "^")

    def is_stable_among_present(self, q: np.ndarray) -> bool:
        drift = sympy.Matrix(self.changes.T) * sympy.Matrix(self.rates)
        jacobian = np.array(drift.jacobian(self.species).subs(zip(self.species, q, strict=True)), dtype=float)
        return bool(np.linalg.eigvals(jacobian[np.ix_(q > 0, q > 0)]).real.max() < 0)

    def propensities(self, counts: np.ndarray, volume: float) -> np.ndarray:
        """(jumps, states), for counts (species, states)."""
        rates = sympy.lambdify(self.species, self.rates)(*(counts / volume))
        return volume * np.array([np.broadcast_to(rate, counts.shape[1]) for rate in rates])


def draw(seed: int) -> RandomNetwork:
    """The first species is a switch or a population. Many draws have one state all the same, and no way out of it."""
    rng = np.random.default_rng(seed)
    species = tuple(sympy.symbols(list(NAMES[: rng.choice([1, 2, 3], p=[0.2, 0.6, 0.2])])))
    parts, jumps = _Parts(rng, species), Jumps()
    for k in range(len(species)):
        kinds = [parts.gene, parts.cubic, parts.population, parts.population]
        kinds += [parts.follower, parts.follower, parts.predator] if k else [parts.gene]
        pace = parts.number(0.1, 10) if k else 1
        jumps += [(change, pace * rate) for change, rate in kinds[rng.integers(len(kinds))](k)]
    if len(species) > 1 and rng.random() < 0.2:
        hop = parts.number(0.02, 1)
        jumps += [({0: -1, 1: 1}, hop * species[0]), ({0: 1, 1: -1}, hop * species[1])]
    changes = np.array([[change.get(k, 0) for k in range(len(species))] for change, _ in jumps])
    return RandomNetwork(species, changes, tuple(rate for _, rate in jumps))


class _Parts(NamedTuple):
    """The jumps of one species of each kind. Amounts are of order one."""

    rng: np.random.Generator
    species: tuple[sympy.Symbol, ...]

    def number(self, low: float, high: float) -> sympy.Float:
        return sympy.Float(f"{np.exp(self.rng.uniform(np.log(low), np.log(high))):.3g}", 6)

    def hill(self, x: sympy.Expr, low: float, high: float, powers: tuple[int, ...] = (1, 2, 4, 8)) -> sympy.Expr:
        power = int(self.rng.choice(powers))
        return x**power / (self.number(low, high) ** power + x**power)

    def control(self, k: int) -> sympy.Expr:
        """Between 0 and 1. It rises or falls with another species."""
        others = [name for name in self.species if name != self.species[k]]
        if not others:
            return sympy.Integer(1)
        rising = self.hill(others[self.rng.integers(len(others))], 0.3, 3)
        return rising if self.rng.random() < 0.5 else 1 - rising

    def made(self, k: int, rate: sympy.Expr) -> Jumps:
        burst = int(self.rng.choice([1, 1, 1, 2, 4]))
        return [({k: burst}, rate / burst)]

    def gene(self, k: int) -> Jumps:
        x, share = self.species[k], self.number(0.1, 0.9)
        rate = self.number(1.6, 3) * self.hill(x, 0.9, 1.3, (2, 4, 6)) * (1 - share + share * self.control(k))
        if self.rng.random() < 0.2:
            rate += self.number(2, 3) * self.hill(x, 3, 3.8, (8,))
        return [*self.made(k, self.number(0.05, 0.4) + rate), ({k: -1}, x)]

    def cubic(self, k: int) -> Jumps:
        """Schlögl's model, whose roots would be a, b and c but for the control."""
        x, (a, b, c) = self.species[k], (self.number(0.15, 0.5), self.number(0.9, 1.5), self.number(2, 3))
        inflow = a * b * c * (0.7 + 0.6 * self.control(k))
        return [({k: 1}, (inflow + (a + b + c) * x**2) / 3), ({k: -1}, ((a * b + b * c + c * a) * x + x**3) / 3)]

    def population(self, k: int) -> Jumps:
        x = self.species[k]
        births = self.number(1.8, 4.5) * x * (self.hill(x, 0.1, 0.5, (1,)) if self.rng.random() < 0.25 else 1)
        stress = self.number(0.3, 8) * self.control(k) if len(self.species) > 1 else 0
        return [*self.made(k, births), ({k: -1}, x * (1 + x + stress))]

    def follower(self, k: int) -> Jumps:
        rate = self.number(0.1, 1) + self.number(0.3, 2.5) * self.control(k) * int(self.rng.random() < 0.7)
        return [*self.made(k, rate), ({k: -1}, self.species[k])]

    def predator(self, k: int) -> Jumps:
        """Or an infection, if what it takes is a supply of hosts."""
        prey, x = int(self.rng.integers(k)), self.species[k]
        return [({prey: -1, k: 1}, self.number(0.8, 3) * self.species[prey] * x), ({k: -1}, x)]
