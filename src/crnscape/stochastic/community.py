"""What `--finite-size` is asked about: the attractors that hold the same species, and the paths out of them.

Trajectories pass between the attractors of one community. One that leaves it has died out or run away, for good.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Kind
from crnscape.dynamics.states import Outcome
from crnscape.dynamics.symmetries import symmetries
from crnscape.escapes.filters import interpolate
from crnscape.escapes.result import Escape
from crnscape.model.model import Model
from crnscape.model.names import listing
from crnscape.model.structure import expand
from crnscape.network.chain import NEVER, beyond
from crnscape.network.columns import Caveats
from crnscape.network.extinctions import stable_without_invaders
from crnscape.network.rates import MarkovChain
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved
from crnscape.stochastic.cores import Core, mean_propensities, path_lengths
from crnscape.stochastic.process import NO_CEILING, TOO_FEW, Absorption, JumpProcess, Unsupported
from crnscape.stochastic.reporters import balanced, holding, influences, switches
from crnscape.stochastic.result import DYING, Mode, ModePair

MODE_UNLISTED = Code(
    "mode_unlisted",
    Kind.DOUBT,
    "a mode may be missing, as the rate equations also settle on something that is no listed state",
)
NOT_SEARCHED = Code(
    "modes_not_searched", Kind.DOUBT, "under periodic forcing, any modes that a slow promoter makes are not looked for"
)
WASHED_OUT = Code("washed_out", Kind.DESCRIPTION, "at this volume the noise washes out the attractors {ids}")
UNINVADED = Code(
    "uninvaded", Kind.DESCRIPTION, "fixed point {id}, which is stable as long as no absent species is added"
)
FROM_INITIAL = Code(
    "from_initial", Kind.DESCRIPTION, "the file's initial values, as no stable state holds any species that react"
)

_LOWEST_BARRIER = 0.1  # e-folds
_PROMOTER = 4  # copies, at most
_SCARCE = 100  # if every count in every attractor is larger, the noise makes no modes of its own
_PROBES = 32  # states at which a propensity must be zero to count as switched off
_CEILING_FACTOR, _CEILING_MARGIN = 4, 100  # on the largest count in any state or escape: nothing returns from there
_NODES_PER_LENGTH = 20  # a path that crosses each species' range once has length √d
_FEWEST_NODES, _MOST_NODES = 24, 400
PAST_SADDLE = 2.0  # e-folds of height past the saddle, where the noise often turns a trajectory back at small volumes
_MOST_IMAGES = 24
_SAMPLES = 4000  # of a mode's states, over which the rates of its reporters are averaged


@dataclass(frozen=True, eq=False)
class TransitionPath:
    """An escape and the relaxation beyond it, discretised. Near a node the committor goes as exp(height + V·p·Δq)."""

    source: int
    target: int  # a mode, or DYING
    exponent: float  # V·action, or NaN where no escape is known
    log_rate: float  # the asymptotic one, or NaN
    q: Array  # (nodes, species)
    p: Array  # (nodes, species)
    heights: Array  # (nodes,), in e-folds
    times: Array | None = None  # (nodes,), under periodic forcing. The path then ends with the escape.


@dataclass(frozen=True, eq=False)
class Community:
    volume: float
    present: Mask  # (species,), without the reporters
    reporters: Mask  # (species,): those that are held fixed, as they act on nothing that matters
    reporter_changes: Array  # (jumps, reporters): what the jumps would do to their amounts
    promoters: Mask  # (species,): those that stand for the setting of a promoter, as the conserved totals allow so few
    dimension: int  # of the states that hold only the species that are present
    absorption: Absorption
    is_spared: bool  # the rate equations could lose a species, but no jump takes the last of it
    modes: tuple[Mode, ...]
    cores: tuple[Core, ...]  # of each mode
    paths: tuple[TransitionPath, ...]
    axes: Indices  # the one or two species over which the distribution is tabulated

    def process(self, model: Model) -> JumpProcess:
        return JumpProcess(holding(model, self.reporters), self.volume, self.absorption)

    def mean_amounts(self, process: JumpProcess, counts: Indices, weights: Array) -> Array:
        """(species,): the mean q of these states, whose weights add up to 1, with the reporters that go with it."""
        q = weights @ counts / process.scale
        if self.reporters.any():
            rows = np.searchsorted(np.cumsum(weights), (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
            samples, guess = counts[rows] / process.scale, self.modes[0].q[self.reporters]
            q[self.reporters] = balanced(process.model, self.reporter_changes, self.reporters, samples, guess)
        return q

    def beyond(self, source: int, target: int) -> list[int]:
        """The modes that lie on the far side of the target: on the line, or else on every chain of escapes.

        A trajectory that gets to one has passed the target, even if it jumped over its core or slipped by.
        """
        if target == DYING:
            return []
        if self.dimension == 1:
            starts = np.array([core.start for core in self.cores]) - self.cores[target].start
            return np.flatnonzero(starts @ starts[source] < 0).tolist()
        return beyond(self.joined[:-1, :-1], source, target)

    @property
    def joined(self) -> Mask:
        """(modes + 1, modes + 1): whether a path leads from one to another. The last stands for dying out."""
        found = np.zeros((len(self.modes) + 1,) * 2, dtype=bool)
        for path in self.paths:
            found[path.source, path.target] = True
        return found

    @property
    def asymptotic_rates(self) -> Array:
        """(modes, modes + 1): the logarithms of those along the paths, with dying out last. NaN if unknown."""
        rates = np.full((len(self.modes), len(self.modes) + 1), NEVER)
        for path in self.paths:
            rates[path.source, path.target] = np.logaddexp(rates[path.source, path.target], path.log_rate)
        return rates

    def rising(self, counts: Array) -> list[int]:
        """The order in which modes with these mean counts are numbered."""
        return np.lexsort(counts.round(1)[:, self.axes].T).tolist()

    @property
    def wanted(self) -> list[ModePair]:
        """Each passage that could happen."""
        modes = range(len(self.modes))
        return [(a, b) for a in modes for b in ([*modes, DYING] if self.absorption else modes) if a != b]

    @property
    def is_scarce(self) -> bool:
        """Whether there could be modes that have no fixed point."""
        return min(core.start[self.present].min() for core in self.cores) < _SCARCE


def communities(solved: Solved, volume: float) -> list[Community]:
    """The one with the most species first. An attractor at which no reaction can happen is in none."""
    process = JumpProcess(solved.model, volume)
    groups: dict[tuple[bool, ...], list[int]] = {}
    for attractor in solved.attractors.tolist():
        groups.setdefault(tuple(solved.coordinates[attractor] > 0), []).append(attractor)
    for face, ids in groups.items():
        ids += stable_without_invaders(solved, np.array(face))
    found = [_community(solved, process, np.array(present), ids) for present, ids in groups.items()]
    if not any(found) and solved.model.initial_given:
        if (path := solved.portrait.cycles.initial) and path.outcome == Outcome.UNBOUNDED:
            raise Unsupported("there is no stable state, and from the initial values the amounts grow without bound")
        present = expand(process.changes, process.initial > 0, partial(_firing, solved, process)).species
        found = [_community(solved, process, present, [])]
    return sorted(filter(None, found), key=lambda community: -community.present.sum())


def _community(solved: Solved, process: JumpProcess, present: Mask, attractors: list[int]) -> Community | None:
    live = _firing(solved, process, present)
    if not live.any():
        return None
    siphons = _siphons(solved, process, present)
    extinct = [siphon for siphon in siphons if _can_empty(solved, process, present, siphon)]
    ceilings = _ceilings(solved, process, attractors)
    absorption = Absorption(np.array(extinct, dtype=bool).reshape(-1, len(present)), ceilings)
    promoters = present & (process.largest_counts <= _PROMOTER)
    reporters = _reporters(solved, process, present, promoters, absorption)
    process = JumpProcess(holding(solved.model, reporters), process.volume) if reporters.any() else process
    dimension = int(np.linalg.matrix_rank(process.changes[live]))
    # On a line, single steps cannot miss the start, and the passage is the classical one between two states.
    # A lone mode is no target, and its trajectories return sooner to a wide core.
    is_ladder = (
        dimension == 1 < len(attractors)
        and not solved.model.period
        and (np.abs(process.changes[live][:, process.system.independent]) <= process.steps).all()
    )
    caveats: Caveats = (MODE_UNLISTED(),) if Routes.of(solved).has_unlisted else ()
    modes, cores = list[Mode](), list[Core]()
    if solved.model.period and (promoters & ~reporters & process.system.basis.any(axis=1)).any():
        caveats += (NOT_SEARCHED(),)
    if ignored := washed_out(solved, process.volume, attractors):
        caveats += (WASHED_OUT(ids=listing(map(str, ignored))),)
    for attractor in sorted(set(attractors) - set(ignored)):
        core, q = Core.of(process, solved.portrait, attractor, dimension), solved.coordinates[attractor]
        core = replace(core, start=_living_start(process, core.start, absorption.extinct, q))
        if is_ladder:
            centres, shapes = _one_state(process, core.start)
            core = replace(core, centres=centres, shapes=shapes)
        if not any((core.start == other.start).all() for other in cores):  # at small counts two may be one state
            cores.append(core)
            mode = Mode(attractor, q, core.relaxation_time, caveats=caveats)
            if not solved.portrait.attracts(attractor):
                mode = replace(mode, attractor=None, caveats=(*caveats, UNINVADED(id=attractor)))
            modes.append(mode)
    if not attractors:
        cores.append(_initial_core(process))
        modes.append(Mode(None, solved.model.initial, cores[0].relaxation_time, caveats=(FROM_INITIAL(),)))
    index: dict[int | None, int] = {mode.attractor: k for k, mode in enumerate(modes) if mode.attractor is not None}
    return Community(
        volume=process.volume,
        present=present & ~reporters,
        reporters=reporters,
        reporter_changes=solved.model.changes[:, reporters],
        promoters=promoters & ~reporters,
        dimension=dimension,
        absorption=absorption,
        is_spared=bool(siphons) and not extinct,
        modes=tuple(modes),
        cores=tuple(cores),
        paths=tuple(_transition_paths(solved, process, index, absorption, ignored)),
        axes=_axes(solved, process.system.independent),
    )


def washed_out(solved: Solved, volume: float, attractors: list[int]) -> list[int]:
    """The forced orbits whose barrier is too low for the noise to notice, as many subharmonics' are. One is kept."""
    if not solved.model.period or not attractors:
        return []
    barriers = dict.fromkeys(attractors, np.inf)
    for pair, escape in solved.every_escape:
        if pair.stable in barriers:
            barriers[pair.stable] = np.fmin(barriers[pair.stable], volume * escape.action)
    return [id for id in attractors if barriers[id] < min(_LOWEST_BARRIER, max(barriers.values()))]


def _reporters(solved: Solved, process: JumpProcess, present: Mask, promoters: Mask, absorption: Absorption) -> Mask:
    """(species,): those that act on no switch, no promoter, and nothing that can die out or run away.

    Where that would leave only promoters, or nothing, the species of the distribution are kept with all that they need.
    """
    acts_on, changing = influences(process), present & process.system.basis.any(axis=1)
    lost = absorption.extinct.any(axis=0) | (absorption.ceilings < NO_CEILING)
    needed = acts_on @ (changing & (lost | promoters | switches(acts_on, solved.coordinates)))
    if not len(solved.attractors):
        needed = present
    elif not (needed & changing & ~promoters).any():
        needed |= acts_on[:, _axes(solved, process.system.independent)].any(axis=1)
    return changing & ~needed if (changing & needed).any() else np.zeros_like(present)


def _living_start(process: JumpProcess, start: Indices, gone: Mask, q: Array) -> Indices:
    if not (gone @ start).all():
        start = process.nearest(np.where(gone[gone @ start == 0].any(axis=0), np.maximum(q, 1 / process.scale), q))
    if not (gone @ start).all():
        raise Unsupported(TOO_FEW)
    return start


def _one_state(process: JumpProcess, counts: Indices) -> tuple[Array, Array]:
    """The centres and shapes of a core that holds nothing else."""
    return process.positions(counts)[None], 2 * np.eye(process.system.dimension)[None]


def _initial_core(process: JumpProcess) -> Core:
    """For want of a relaxation, its time is that in which as many jumps fire as its counts add up to."""
    start = process.initial
    if not (event_rate := float(mean_propensities(process, start).sum())) > 0:
        raise Unsupported("no reaction can happen from the initial values")
    covariance = np.diag(start[process.system.independent].astype(float) + 0.25)
    return Core(start, *_one_state(process, start), covariance, float(start.sum() + 1) / event_rate, event_rate)


def _axes(solved: Solved, independent: Indices) -> Indices:
    """The independent species, or the two of them that differ most between the states, and else are most plentiful."""
    amounts = (solved.coordinates if len(solved.coordinates) else solved.model.initial[None]) * solved.model.sizes
    weight = (np.ptp(amounts, axis=0) + 0.1 * amounts.max(axis=0))[independent]
    weight = weight.astype(np.float32)  # mirror images then tie, and the first is taken whatever their last digits
    return np.sort(independent[np.argsort(-weight, kind="stable")[:2]])


def _firing(solved: Solved, process: JumpProcess, present: Mask) -> Mask:
    """(jumps,): those that can fire while just these species are present."""
    return np.asarray((mean_propensities(process, _probes(solved, process, present)) > 0).any(axis=0))


def _siphons(solved: Solved, process: JumpProcess, present: Mask) -> list[Mask]:
    """The minimal siphons: the least sets of species that nothing makes once they are all absent.

    They are looked for among what each face lacks, which may include what is merely made by something that is lost.
    """

    def made_from(given: Mask) -> Mask:
        return expand(process.changes, given, partial(_firing, solved, process)).species

    faces = {tuple(face) for face in (*solved.fixed_points.faces, *(solved.coordinates > 0))}
    found: list[Mask] = []
    for face in sorted(faces, key=lambda face: (-sum(face), face)):
        left = made_from(present & np.array(face))
        for species in np.flatnonzero(present & ~left):
            if not any(siphon[species] for siphon in found):
                most = left
                for other in np.eye(len(present), dtype=bool)[present & ~left]:
                    if not (most & other).any() and not (more := made_from(most | other))[species]:
                        most = more
                found.append(present & ~most)
    return [own for own in found if not any((own >= other).all() for other in found if other is not own)]


def _can_empty(solved: Solved, process: JumpProcess, present: Mask, lost: Mask) -> bool:
    """False if no jump can take the last of these species, as 2 A -> A cannot."""
    steps = np.gcd.reduce(process.changes[:, lost], axis=0)
    if np.where(steps > 0, process.initial[lost] % steps.clip(1), process.initial[lost]).any():
        return False
    before = _probes(solved, process, present)
    for r, change in enumerate(process.changes[:, lost]):
        before[:, lost] = -change
        if change.max() <= 0 and change.any() and (mean_propensities(process, before)[:, r] > 0).any():
            return True
    return False


def _ceilings(solved: Solved, process: JumpProcess, attractors: list[int]) -> Indices:
    """(species,): counts far beyond each saddle past which the amounts grow without bound."""
    saddles = {pair.saddle for pair in solved.pairs if pair.stable in attractors}
    visited = np.vstack([solved.model.initial, *(s.q for s in solved.portrait.states), *(e.q for e in solved.escapes)])
    far = np.rint(_CEILING_FACTOR * visited.max(axis=0) * process.scale + _CEILING_MARGIN).clip(max=1e18)
    found = np.full(len(far), NO_CEILING)
    for branch in solved.relaxations:
        if branch.saddle in saddles and branch.outcome == Outcome.UNBOUNDED:
            fastest = (branch.q[-1] * process.scale / far).argmax()
            found[fastest] = far[fastest]
    return found


def _probes(solved: Solved, process: JumpProcess, present: Mask) -> Indices:
    """States in which just these species are present, from small counts to far larger ones than in any attractor."""
    most = np.vstack([solved.coordinates, solved.model.initial]).max(axis=0) * process.scale
    shares = np.random.default_rng(0).random((_PROBES, len(present)))
    shares[: _PROBES // 2] **= 0.1  # half of them crowded, for a jump that needs many of several species
    return np.rint(np.minimum(3 * most + 100, 1e15) ** shares).astype(np.int64) * present


def _transition_paths(
    solved: Solved, process: JumpProcess, index: Mapping[int | None, int], absorption: Absorption, ignored: list[int]
) -> Iterator[TransitionPath]:
    """`index` gives the mode of each attractor of a community. An escape to anywhere else is a way of being lost."""
    volume, routes = process.volume, Routes.of(solved).at(process.volume)
    markov, ids = MarkovChain(routes, volume), [*routes.ids.tolist(), None]
    for link in routes.links:
        source, target, escape = ids[link.source], ids[link.target], link.escape
        beyond = [b for b in solved.relaxations if b.saddle == link.pair.saddle and b.target == target]
        dies = len(absorption.extinct) and (target is not None or link.extinction)
        is_lost = dies or any(branch.outcome == Outcome.UNBOUNDED for branch in beyond) and len(absorption.runaways)
        if (
            source not in index
            or target in ignored
            or not (target in index or is_lost)
            or not np.isfinite(escape.action)
        ):
            continue
        descents = [b.q[(b.q * process.scale < absorption.ceilings).all(axis=1)] for b in beyond[:1]]
        nodes: tuple[Array, Array, Array, Array | None]
        if solved.model.period:
            nodes = escape.q, escape.p, volume * escape.nep, escape.t
        else:
            nodes = *_nodes(escape, [] if link.extinction else descents, volume), None
        ends = index[source], index.get(target, DYING)
        path = TransitionPath(*ends, volume * escape.action, markov.log_rate(link), *nodes)
        yield _with_images(solved.model, path, escape) if escape.mirror_images and path.times is None else path


def _nodes(escape: Escape, descents: list[Array], volume: float) -> tuple[Array, Array, Array]:
    rows = [_spaced(np.column_stack([escape.q, escape.p, volume * escape.nep]), escape.q, 1.0)]
    for q in descents:
        down = _spaced(np.column_stack([q, np.zeros_like(q), np.zeros(len(q))]), q, 0.5)[1:]
        down[:, -1] = volume * escape.action + PAST_SADDLE * np.arange(1, len(down) + 1) / len(down)
        rows.append(down)
    q, p, heights = np.split(np.vstack(rows), [escape.q.shape[1], -1], axis=1)
    return q, p, heights[:, 0]


def _spaced(values: Array, q: Array, density: float) -> Array:
    """The values at even distances along the path q."""
    length = path_lengths(q)
    count = int(density * np.clip(_NODES_PER_LENGTH * length[-1], _FEWEST_NODES, _MOST_NODES))
    return interpolate(np.linspace(0, length[-1], count), length, values)


def _with_images(model: Model, path: TransitionPath, escape: Escape) -> TransitionPath:
    """Trajectories take each mirror image of the escape equally often, so all must count as progress."""
    generators, orders = symmetries(model, [escape.q[0], escape.q[-1]]), [tuple(range(len(model.species)))]
    for order in orders:
        images = dict.fromkeys(tuple(np.array(order)[generator].tolist()) for generator in generators)
        orders += [image for image in images if image not in orders][: _MOST_IMAGES - len(orders)]
    q, p = (np.vstack([values[:, order] for order in orders]) for values in (path.q, path.p))
    return replace(path, q=q, p=p, heights=np.tile(path.heights, len(orders)))
