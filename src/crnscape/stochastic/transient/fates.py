"""Where the initial values really end up: the chance of first settling at each attractor, or of first dying out.

The rate equations give one answer. It is taken as certain if the linear noise about their trajectory comes near neither
another basin nor the loss of a population. Otherwise a few thousand exact runs are followed to the attractors' cores.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnscape.arrays import Indices, Mask
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.dynamics.course import course as rate_course
from crnscape.dynamics.faces import Faces
from crnscape.model.conservation import conservation_laws
from crnscape.model.model import Model
from crnscape.model.structure import can_appear
from crnscape.network.columns import Columns, caveat_columns, from_rows
from crnscape.network.portrait import Portrait, centre, relaxation_rate
from crnscape.network.rates import checked_volumes
from crnscape.network.solved import Solved
from crnscape.stochastic.cores import Core
from crnscape.stochastic.process import JumpProcess, Unsupported, event_stream
from crnscape.stochastic.transient.basins import NOWHERE, BasinShares
from crnscape.stochastic.transient.course import covariances_of, square_root
from crnscape.stochastic.transient.ensemble import share_error
from crnscape.stochastic.transient.options import Method
from crnscape.stochastic.transient.reach import by_face

FATES = Code("fates", Kind.DOUBT, "at V = {volume:g} the initial values have more than one fate: {fates}")
OTHER_FATE = Code(
    "other_fate", Kind.DOUBT, "at V = {volume:g} the initial values do not go where the rate equations lead: {fates}"
)
UNKNOWN_FATE = Code(
    "unknown_fate",
    Kind.DESCRIPTION,
    "at V = {volume:g} noise may decide where the initial values lead, but a short simulation did not get there",
)
UNDECIDED = Code("fate_undecided", Kind.DESCRIPTION, "these runs had not settled when their events were used up")
EXTRAPOLATED = Code(
    "fate_by_flow", Kind.DESCRIPTION, "runs that had left the noise behind were finished by the rate equations"
)

_DIES_OUT, _UNDECIDED = NOWHERE, -2  # beside the places of the attractors
_DEVIATIONS = 4.0  # of the linear noise, within which nothing else may happen
_LOOKS, _MOST_AXES = 6, 3  # times at which the noise is held against the basins, and its widest axes
_SCAN = 100  # times at which it is held against extinction
_EVENTS, _ROUND_COST = 2.5e7, 3000  # about a second
_MOST_RUNS, _PILOT_RUNS = 10_000, 200
_CHECKS_PER_RELAXATION = 8
_TRIED = 4  # of the unsettled runs, the scarcest and the outermost, which must all be plainly certain
_ALL_BUT_CERTAIN = 0.99


@dataclass(frozen=True, eq=False)
class FatesPiece:
    volume: float
    portrait: Portrait
    seed: int


@dataclass(frozen=True, eq=False)
class Fates:
    runs: Indices  # (attractors + 2,): how many met each fate, and last were undecided and died out
    expected: int  # the place of the attractor that the rate equations reach, or NOWHERE
    is_extrapolated: bool = False


def plan_fates(solved: Solved, volumes: Sequence[float], seed: int = 0) -> tuple[list[FatesPiece], list[Diagnostic]]:
    """A piece for each volume at which the fate is not plainly certain."""
    model, pieces = solved.model, list[FatesPiece]()
    if not model.initial_given or not model.is_constant or not len(solved.attractors):
        return [], []
    for volume in checked_volumes(volumes):
        try:
            follower = _Follower(model, piece := FatesPiece(volume, solved.portrait, seed))
            if not follower.is_certain(follower.process.initial):
                pieces.append(piece)
        except Unsupported:
            continue  # there is no process in whole counts, and the fate is that of the rate equations
    return pieces, []


def solve_fates(model: Model, piece: FatesPiece) -> Fates:
    return _Follower(model, piece).solve()


class _Follower:
    def __init__(self, model: Model, piece: FatesPiece) -> None:
        self.model, self.process, self.portrait = model, JumpProcess(model, piece.volume), piece.portrait
        self.rng, self.attractors = (
            np.random.default_rng(piece.seed),
            [piece.portrait[id] for id in piece.portrait.attractors],
        )
        self.present = np.array([centre(state) > 0 for state in self.attractors])
        self._possible: dict[bytes, Mask] = {}

    @cached_property
    def basins(self) -> BasinShares:
        return BasinShares(self.model, self.portrait, 1, self.rng)

    @cached_property
    def cores(self) -> list[Core]:
        dimension = self.process.system.dimension
        return [Core.of(self.process, self.portrait, state.id, dimension) for state in self.attractors]

    @cached_property
    def expected(self) -> int:
        return self.basins.label(self.model.initial)

    @cached_property
    def mortal(self) -> Mask:
        """(species,): those whose loss could be for good. The forms of a gene are not, if each can make the others."""
        mortal, laws = (
            Faces.of(self.process.system).mortal.copy(),
            conservation_laws(self.process.changes.astype(float)),
        )
        for law in laws[(laws >= 0).all(axis=1) & (laws @ self.process.initial > 0)] > 0:
            if all(self._can_reach(~law | alone).all() for alone in np.diag(law)[law]):
                mortal &= ~law
        return mortal

    def is_certain(self, counts: Indices) -> bool:
        """Whether the linear noise from these counts stays clear of any other fate than the rate equations'."""
        if len(self.attractors) == 1 and not (self.mortal & self.present[0]).any():
            return True
        if (fate := self._fates(counts[None])[0]) != _UNDECIDED:
            return bool(fate == self.expected)
        if (label := self.basins.label(q := counts / self.process.scale)) == NOWHERE:
            return False
        times = self.basins.arrival_times(q, _SCAN)
        path = rate_course(self.model, times, q, noise=True)
        if not np.isfinite(covariances := covariances_of(path) / self.process.volume).all():
            return False
        deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(0))
        is_safe = (path.q > _DEVIATIONS * deviations) & (path.q * self.process.scale > _DEVIATIONS**2)
        is_safe |= ~(self.mortal & self.present[label])
        if not all(self._can_reach(safe)[label] for safe in is_safe & (path.q > 0)):
            return False
        for k in range(0, len(times), len(times) // _LOOKS) if len(self.attractors) > 1 else ():
            axes = square_root(covariances[k])[-_MOST_AXES:] * _DEVIATIONS
            points = np.maximum(path.q[k] + np.vstack([axes, -axes]), path.q[k] / 100)
            if any(self.basins.label(point) != label for point in points):
                return False
        return True

    def solve(self) -> Fates:
        fates, counts, spent = self._follow(_PILOT_RUNS, _EVENTS / 2)
        more = min(int(_PILOT_RUNS * (0.7 * _EVENTS / (spent + 1) - 1)), _MOST_RUNS - _PILOT_RUNS)
        if (fates != _UNDECIDED).all() and more > 0:
            later = self._follow(more, _EVENTS - spent)
            fates, counts = np.append(fates, later[0]), np.vstack([counts, later[1]])
        is_extrapolated = self._finish(fates, counts)
        runs = np.bincount(fates % (len(self.attractors) + 2), minlength=len(self.attractors) + 2)
        return Fates(runs, self.expected, is_extrapolated)

    def _follow(self, count: int, events: float) -> tuple[Indices, Indices, float]:
        """The fate and the last counts of each run, and the events that they took."""
        process, stream = self.process, event_stream(self.rng, events)
        counts = np.tile(process.initial, (count, 1))
        fates, times = self._fates(counts), np.zeros(count)
        longest = min(1 / relaxation_rate(state) for state in self.attractors) / _CHECKS_PER_RELAXATION
        while stream.events > 0:
            running = np.flatnonzero(fates == _UNDECIDED)
            rates = process.propensities(counts[running]).sum(axis=1)
            running, rates = (part[(rates > 0) & (rates < np.inf)] for part in (running, rates))
            if not len(running):
                break
            steps = np.maximum(np.maximum(longest, times[running] / 100), 1 / rates)
            steps = np.minimum(steps, events / 100 / len(running) / rates)  # so that all have their share of the events
            runs = process.runs(stream, counts[running], steps.max(keepdims=True), steps.max() - steps)
            stream.events -= _ROUND_COST + 4 * len(running) * len(self.cores)
            counts[running], fates[running] = runs.last, self._fates(runs.last)
            times[running] += steps
        return fates, counts, events - stream.events

    def _fates(self, counts: Indices) -> Indices:
        fates, positions = np.full(len(counts), _UNDECIDED), self.process.positions(counts)
        reachable = np.empty((len(counts), len(self.attractors)), dtype=bool)
        for rows in by_face(counts):
            reachable[rows] = self._can_reach(counts[rows[0]] > 0)
        fates[~reachable.any(axis=1)] = _DIES_OUT
        for label, core in enumerate(self.cores):
            fates[core.holds(positions) & reachable[:, label] & ~counts[:, ~self.present[label]].any(axis=1)] = label
        return fates

    def _can_reach(self, present: Mask) -> Mask:
        """(attractors,): those whose species are all there, or can be made."""
        if (key := present.tobytes()) not in self._possible:
            q = present * (self.model.initial + 1 / self.process.scale)
            self._possible[key] = np.asarray((self.present <= can_appear(self.model, q)).all(axis=1))
        return self._possible[key]

    def _finish(self, fates: Indices, counts: Indices) -> bool:
        """Gives the unsettled runs the fates of the rate equations, if the most doubtful of them are certain."""
        rows = np.flatnonzero(fates == _UNDECIDED)[: 2 * _PILOT_RUNS]
        if not len(rows) or (fates == _UNDECIDED).sum() > len(rows):
            return False
        labels = np.array([self.basins.label(q) for q in counts[rows] / self.process.scale])
        for label in set(labels.tolist()) - {NOWHERE}:
            own = rows[labels == label]
            doubtful = {*counts[own].argmin(axis=0).tolist(), *counts[own].argmax(axis=0).tolist()}
            if all(self.is_certain(counts[own[k]]) for k in sorted(doubtful)[:_TRIED]):
                fates[own] = label
        return bool((fates[rows] != _UNDECIDED).any())


def _outcomes(piece: FatesPiece, found: Fates) -> list[tuple[int | None, str, float, float]]:
    """The attractor, the fate, its chance and the error."""
    ids, total = piece.portrait.attractors.tolist(), int(found.runs.sum())
    names = ["settles" if centre(piece.portrait[id]).any() else "dies_out" for id in ids] + ["undecided", "dies_out"]
    rows = zip([*ids, None, None], names, found.runs / total, share_error(found.runs / total, total), strict=True)
    return [row for row in rows if row[0] is not None or row[2] > 0]


def fates_tables(model: Model, pieces: Sequence[FatesPiece], results: Sequence[Fates]) -> dict[str, Columns]:
    rows, caveats = [], []
    for piece, found in zip(pieces, results, strict=True):
        for outcome in _outcomes(piece, found):
            rows.append((piece.volume, *outcome, Method.SAMPLING.value))
            is_finished = found.is_extrapolated and outcome[0] is not None
            caveats.append([UNDECIDED()] if outcome[1] == "undecided" else [EXTRAPOLATED()] if is_finished else [])
    types = {"volume": float, "attractor": float, "fate": str, "probability": float, "error": float, "method": str}
    return {"fates": from_rows(types, rows) | caveat_columns(caveats)}


def fates_doubts(model: Model, pieces: Sequence[FatesPiece], results: Sequence[Fates]) -> list[Diagnostic]:
    """A sentence for each volume at which some runs met another fate than that of the rate equations."""
    doubts = []
    for piece, found in zip(pieces, results, strict=True):
        least = (1 - _ALL_BUT_CERTAIN) * found.runs.sum()
        if found.runs.sum() - found.runs[_UNDECIDED] - found.runs[found.expected] <= least:
            doubts += [UNKNOWN_FATE(volume=piece.volume)] if found.runs[_UNDECIDED] > least else []
            continue
        outcomes = sorted((row for row in _outcomes(piece, found) if row[2] >= 0.005), key=lambda row: -row[2])
        words = {"dies_out": "die out first", "undecided": "had not settled", "settles": "settle at state {}"}
        fates = tuple(
            f"{chance:.0%} ± {max(error, 0.01):.0%} {words[fate].format(id)}" for id, fate, chance, error in outcomes
        )
        doubts.append((FATES if len(fates) > 1 else OTHER_FATE)(volume=piece.volume, fates=fates))
    return doubts
