"""What the reactions' structure alone says about a process's target: from where it can never be reached.

Only the comparisons that are linear in the amounts are used. Whatever is not shown to be impossible counts as possible.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import LinearConstraint, milp

from crnscape.arrays import Array, Indices, Mask
from crnscape.model.conditions import Condition
from crnscape.model.structure import expand
from crnscape.stochastic.process import JumpProcess

_PROBES = 64  # states at which a propensity must be zero to count as switched off
_TIE = 1e-5  # of a count
_MOST_NODES = 200  # of the branch and bound


def by_face(counts: Indices) -> list[Indices]:
    """The rows, grouped by the species that they lack."""
    packed = np.packbits(counts > 0, axis=1)
    faces = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
    return np.split(np.argsort(faces), np.cumsum(np.bincount(faces))[:-1])


class Reach:
    def __init__(self, process: JumpProcess, target: Condition, start: Indices) -> None:
        self.process, self.target, self.start = process, target, start
        self._applies = process.model.is_steady and not target.reads_time
        shares = np.random.default_rng(0).random((_PROBES, len(start)))
        shares[: _PROBES // 2] **= 0.1  # half of them crowded, for a jump that needs many of several species
        self._probes = np.rint(np.minimum(10.0 * start.max() + 100 * process.scale + 100, 1e15) ** shares).astype(int)
        self._live: dict[bytes, Mask] = {}

    @cached_property
    def _slopes(self) -> Array:
        """(atoms, species): of each margin by the counts. NaN where it is not linear."""
        slopes = self.target.gradients(self._probes / self.process.scale) / self.process.scale
        margins = self.target.margins(self._probes / self.process.scale)
        straight = margins[0] + (self._probes - self._probes[0]) @ slopes[0].T
        is_linear = (np.abs(margins - straight) <= 1e-9 * (np.abs(margins) + np.abs(margins[0]))).all(axis=0)
        return np.where((is_linear & (slopes == slopes[0]).all(axis=(0, 2)))[:, None], slopes[0], np.nan)

    @cached_property
    def _least_margins(self) -> Array:
        """(atoms,): each fails below this, whatever the rounding. NaN where it is not linear."""
        return np.where(self.target.strict, _TIE, -_TIE) * np.abs(self._slopes).max(axis=1)

    def hopeless(self, counts: Indices) -> Mask:
        """(states,): in each clause some comparison fails, and no jump that can still fire brings it nearer."""
        found = np.zeros(len(counts), dtype=bool)
        if not self._applies or not len(counts):
            return found
        fails = self.target.margins(counts / self.process.scale) < self._least_margins
        gains = self.process.changes @ self._slopes.T
        helps = ~(gains <= 1e-12 * np.abs(self._slopes).sum(axis=1))
        for rows in by_face(counts):
            live = self._live_jumps(counts[rows])
            stuck = fails[rows] & ~helps[live].any(axis=0) | (not live.any())
            found[rows] = np.all([stuck[:, list(clause)].any(axis=1) for clause in self.target.clauses], axis=0)
        return found

    def is_impossible(self) -> bool:
        """Whether no whole numbers of firings could meet a clause (the state equation of a Petri net)."""
        if not self._applies:
            return False
        if self.hopeless(self.start[None])[0]:
            return True
        return not any(map(self._may_hold, self.target.clauses))

    def _may_hold(self, clause: tuple[int, ...]) -> bool:
        atoms = [atom for atom in clause if np.isfinite(self._slopes[atom]).all() and self._slopes[atom].any()]
        if not atoms or self.start.max() > 1e9:
            return True
        changes = self.process.changes[self._live_jumps(self.start[None])].T.astype(float)
        unit = np.abs(self._slopes[atoms]).max(axis=1)  # so that a margin is about a count
        least = (self._least_margins - self.target.margins(self.start / self.process.scale))[atoms] / unit
        constraints = [
            LinearConstraint(changes, -self.start),
            LinearConstraint(self._slopes[atoms] @ changes / unit[:, None], least),
        ]
        firings = changes.shape[1]
        found = milp(np.zeros(firings), constraints=constraints, integrality=1, options={"node_limit": _MOST_NODES})
        return bool(found.status != 2)

    def _live_jumps(self, counts: Indices) -> Mask:
        """(jumps,): those that can ever fire from these states, which all lack the same species."""
        process, present = self.process, counts[0] > 0

        def firing(present: Mask) -> Mask:
            probes = self._probes * present
            lacks_reactant = (process.changes[:, ~present] < 0).any(axis=1)
            return np.asarray(~(process.model.rates(probes / process.scale) <= 0).all(axis=0) & ~lacks_reactant)

        if (key := present.tobytes()) not in self._live:
            self._live[key] = expand(process.changes, present, firing).jumps
        if self._live[key].all() or not process.propensities(counts)[:, ~self._live[key]].any():
            return self._live[key]
        return np.ones(len(process.changes), dtype=bool)  # a law that is on only between the probes
