"""The attractors that hold the same species, and the ways in which they can lose some for good.

Walks pass between the attractors of one community. A walk that leaves it has died out, and cannot return.
"""

from dataclasses import dataclass, replace

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.finite_size.process import Process
from crnscape.finite_size.result import DYING, Mode
from crnscape.finite_size.trails import Trail, trails
from crnscape.simulation.expressions import Unsupported
from crnscape.simulation.gillespie import Counted
from crnscape.simulation.places import Core, Lattice, Places

FROM_INITIAL = "the file's initial values, as no stable state holds any species that react"
_PROBES = 32  # states at which a propensity must be zero to count as switched off


@dataclass(frozen=True, eq=False)
class Community:
    volume: float
    present: Mask  # (species,)
    dimension: int  # of the states that hold only these
    gone: Mask  # (ways to die out, species): those that are then all absent
    is_spared: bool  # the rate equations could lose a species, but no jump takes its last molecules
    lattice: Lattice
    modes: tuple[Mode, ...]
    cores: tuple[Core, ...]  # of each mode
    trails: tuple[Trail, ...]
    axes: Indices  # the one or two species over which the distribution is tabulated
    totals_rounded: bool

    @property
    def wanted(self) -> list[tuple[int, int]]:
        """(source, target) of each passage that could happen."""
        modes = range(len(self.modes))
        return [(a, b) for a in modes for b in [*modes, *[DYING] * bool(len(self.gone))] if a != b]

    def relaxation_events(self, counted: Counted, mode: int) -> float:
        """The jumps that fire in one relaxation time of a mode."""
        core = self.cores[mode]
        rates = np.nansum(counted.model.rates(self.modes[mode].q).clip(0)) * self.volume
        return float(max(rates * core.relaxation_time, 1.0))


def communities(places: Places) -> list[Community]:
    """The one with the most species first. An attractor at which no reaction can happen is in none."""
    solved, process = places.solved, Process(places.counted)
    groups: dict[tuple[bool, ...], list[int]] = {}
    for attractor in solved.attractors.tolist():
        groups.setdefault(tuple(solved.coordinates[attractor] > 0), []).append(attractor)
    found = [_community(places, process, np.array(present), ids) for present, ids in groups.items()]
    if not any(found) and solved.model.initial_given:
        present = places.initial > 0
        while (made := _made(places, process, present)).any():
            present = present | made
        found = [_community(places, process, present, [])]
    return sorted(filter(None, found), key=lambda community: -community.present.sum())


def _community(places: Places, process: Process, present: Mask, attractors: list[int]) -> Community | None:
    live = _firing(process, _probes(places, present))
    if not live.any():
        return None
    dimension = int(np.linalg.matrix_rank(process.changes[live]))
    losses = _losses(places, process, present)
    gone = np.array([way for way in losses if _can_happen(places, process, present, way)], dtype=bool)
    gone = gone.reshape(-1, len(present))
    modes, cores = list[Mode](), list[Core]()
    for attractor in attractors:
        core, q = places.core(attractor, dimension), places.solved.coordinates[attractor]
        start = _living_start(places, core.start, gone, q)
        if not any((start == other.start).all() for other in cores):  # with few molecules two may be one state
            cores.append(replace(core, start=start))
            modes.append(Mode(attractor, q, core.relaxation_time))
    if not attractors:
        cores.append(_initial_core(places, process))
        modes.append(Mode(None, places.solved.model.initial, cores[0].relaxation_time, caveat=FROM_INITIAL))
    index = {mode.attractor: k for k, mode in enumerate(modes) if mode.attractor is not None}
    ways = trails(places.solved, places.volume, index, bool(len(gone)))
    return Community(
        places.volume, present, dimension, gone, bool(losses) and not len(gone), places.lattice, tuple(modes),
        tuple(cores), tuple(ways), _axes(places), places.totals_rounded,
    )  # fmt: skip


def _probes(places: Places, present: Mask) -> Indices:
    """States in which just these species are present, from a few molecules to many more than in any attractor."""
    most = np.vstack([places.solved.coordinates, places.solved.model.initial]).max(axis=0) * places.counted.scale
    shares = np.random.default_rng(0).random((_PROBES, len(present)))
    shares[: _PROBES // 2] **= 0.1  # half of them crowded, for a jump that needs many of several species
    return np.rint(np.minimum(3 * most + 100, 1e15) ** shares).astype(np.int64) * present


def _firing(process: Process, counts: Indices) -> Mask:
    return np.asarray((process.propensities(counts) > 0).any(axis=0))


def _made(places: Places, process: Process, present: Mask) -> Mask:
    """The absent species that these can make."""
    return (process.changes[_firing(process, _probes(places, present))] > 0).any(axis=0) & ~present


def _losses(places: Places, process: Process, present: Mask) -> list[Mask]:
    """The least sets of species that nothing makes once they are all absent."""
    faces = {tuple(face) for face in (*places.solved.fixed_points.faces, *(places.solved.coordinates > 0))}
    found: list[Mask] = []
    for lost in sorted((present & ~np.array(face) for face in sorted(faces)), key=np.count_nonzero):
        is_new = lost.any() and not any((lost >= smaller).all() for smaller in found)
        if is_new and not (_made(places, process, present & ~lost) & lost).any():
            found.append(lost)
    return found


def _can_happen(places: Places, process: Process, present: Mask, lost: Mask) -> bool:
    """False if no jump can take the last molecules of these species, as 2 A -> A cannot."""
    steps = np.gcd.reduce(process.changes[:, lost], axis=0)
    if np.where(steps > 0, places.initial[lost] % steps.clip(1), places.initial[lost]).any():
        return False
    before = _probes(places, present)
    for r, change in enumerate(process.changes[:, lost]):
        before[:, lost] = -change
        if change.max() <= 0 and change.any() and _firing(process, before)[r]:
            return True
    return False


def _living_start(places: Places, start: Indices, gone: Mask, q: Array) -> Indices:
    if not (gone @ start).all():
        start = places.nearest(
            np.where(gone[gone @ start == 0].any(axis=0), np.maximum(q, 1 / places.counted.scale), q)
        )
    if not (gone @ start).all():
        raise Unsupported("there are too few molecules to place the system at a stable state")
    return start


def _initial_core(places: Places, process: Process) -> Core:
    """A single state. For want of a relaxation, its time is that in which as many jumps fire as it has molecules."""
    start, identity = places.initial, np.eye(places.system.dimension)
    if not (pace := process.finite_propensities(start).sum()):
        raise Unsupported("no reaction can happen from the initial values")
    turnover = float((start.sum() + 1) / pace)
    return Core(
        start,
        places.lattice.positions(start)[None],
        2 * identity[None],
        np.diag(start[places.lattice.independent] + 0.25),
        turnover,
    )


def _axes(places: Places) -> Indices:
    """The independent species, or the two of them that differ most between the states, and else are most plentiful."""
    independent, solved = places.lattice.independent, places.solved
    amounts = (solved.coordinates if len(solved.coordinates) else solved.model.initial[None]) * solved.model.sizes
    weight = (np.ptp(amounts, axis=0) + 0.1 * amounts.max(axis=0))[independent]
    return np.sort(independent[np.argsort(-weight, kind="stable")[:2]])
