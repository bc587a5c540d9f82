"""`--simulate`: plain Gillespie trajectories, as an independent check of the landscape and the switching times.

Each seeded replicate is reduced, as it goes, to the time spent in each place. Errors come from their scatter.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.special import gammaincinv, logsumexp

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Code, Diagnostic, Kind
from crnscape.escapes.result import Status
from crnscape.model.model import Model
from crnscape.network.caveats import CAN_DIE_OUT, UNCONVERGED_ESCAPE
from crnscape.network.chain import beyond
from crnscape.network.columns import Columns, caveat_columns, flagged, from_rows, named, stacked
from crnscape.network.grid import MAX_AXES, axis_species, grid_axes, grid_points
from crnscape.network.rates import MarkovChain, checked_volumes
from crnscape.network.routes import Routes
from crnscape.network.solved import Solved
from crnscape.stochastic.community import washed_out
from crnscape.stochastic.cores import Core, mean_total_rate, path_fractions
from crnscape.stochastic.options import SimulationOptions
from crnscape.stochastic.process import (
    TOTAL_ROUNDED,
    UNDEFINED_LAW,
    Absorption,
    JumpProcess,
    Stop,
    Unsupported,
    event_stream,
)

NO_START = Code("no_simulation_start", Kind.DOUBT, "no simulation: there is no stable state to start from")
NO_SIMULATION = Code("no_simulation", Kind.DOUBT, "no simulation at V = {volume:g}: {reason}")
CUT_SHORT = Code("simulation_cut_short", Kind.DOUBT, f"a replicate was cut short, as {UNDEFINED_LAW}")
UNMIXED = Code("unmixed", Kind.DOUBT, "too few switches to weigh the basins against each other")
TOO_SHORT = Code("too_short", Kind.DOUBT, "the replicates lasted too few relaxation times to be stationary")
IN_SIMULATION = Code(
    "in_simulation",
    Kind.DOUBT,
    "in the simulation at V = {volume:g}, {doubt}",
    explains=(CUT_SHORT.name, UNMIXED.name, TOO_SHORT.name),
)
CENSORED = Code("censored", Kind.DESCRIPTION, "no switch was seen, so there is only a lower limit")
INDIRECT = Code("no_direct_escape", Kind.DESCRIPTION, "no escape leads there directly")
RESTARTED = Code(
    "restarted", Kind.DESCRIPTION, "conditional on survival: a trajectory that died out or was absorbed began anew"
)
MORE_EVENTS = Code("more_simulation_events", Kind.ADVICE, "lower the simulation's volume, or allow it more events")

_SWITCHES = 200  # out of each attractor, that the default volume should allow: a sampling error of 7%
_DEFAULT_COUNT = 100  # of the most plentiful species, at the default volume of a network without barriers
_CELLS = {1: 120, 2: 60}  # on each axis of the grid, at most
_PATH_POINTS = 21
_EVENTS_PER_SAMPLE = 100  # then tallying costs a fraction of what simulating does
_SAMPLES_PER_VISIT = 10  # at least, in a relaxation time, so that no visit to an attractor goes unseen
_FIRST_BATCH, _LARGEST_BATCH = 256, 32_768  # samples; few after a restart, in case the trajectory soon ends again
_HOPELESS = 100  # times a replicate's events: an attractor that takes longer to leave will not be left
_SAMPLE_COST, _BATCH_COST = 20, 20_000  # in events: they bound the work also where little or nothing happens
_ENOUGH_SWITCHES, _ENOUGH_RELAXATIONS = 5, 20  # out of each attractor, and times; both for each replicate


@dataclass(frozen=True, eq=False)
class Setup:
    """Where the replicates at one volume start, and where they tally the time: cores, boxes on the paths, a grid."""

    volume: float
    cores: tuple[Core, ...]  # of each attractor
    absorbing: Mask  # (attractors,): a trajectory that gets there begins anew
    extinct: Mask  # (ways to die out, species): so does one in which all of these are gone
    log_exit_events: Array  # (attractors,): ln of the events in which each is left, by the asymptotic rates
    path_rows: Indices  # (points, 2): the pair, and the point of its escape. Each path begins on its attractor.
    boxes: Indices  # (points, d): their centres, as positions
    half_width: Indices  # (d,): of every box
    edges: tuple[Array, ...]  # of the grid's cells, between the states; none above two species

    @property
    def is_home(self) -> Mask:
        """(attractors,): those at which trajectories begin. One that the noise washes out has an empty core."""
        return ~self.absorbing & np.array([len(core.centres) > 0 for core in self.cores])


@dataclass(frozen=True, eq=False)
class Replicate:
    setup: Setup
    index: int
    seed: int
    events: int


@dataclass(frozen=True, eq=False)
class Tally:
    events: int
    waiting: Array  # (attractors,): the time during which each was the last one visited. The sum is all the time.
    switches: Indices  # (attractors, attractors + 1): the last column counts extinctions
    boxes: Array  # (path points,): the time in each
    cells: Array  # the time in each cell of the grid
    stop: Stop


def plan_simulation(
    solved: Solved, volumes: Sequence[float], options: SimulationOptions
) -> tuple[list[Replicate], list[Diagnostic]]:
    """Independent pieces of work, and the reason for each volume that has none."""
    if not len(solved.attractors):
        return [], [NO_START()]
    wanted = volumes if options.volume is None else [options.volume]
    replicates, refusals, events = [], [], int(options.events / options.replicates)
    for volume in checked_volumes(wanted) or [default_volume(solved, options.events)]:
        try:
            setup = _setup(solved, JumpProcess(solved.model, volume))
        except Unsupported as reason:
            refusals.append(NO_SIMULATION(volume=volume, reason=str(reason)))
        else:
            replicates += [Replicate(setup, index, options.seed, events) for index in range(options.replicates)]
    return replicates, refusals


def default_volume(solved: Solved, events: float) -> float:
    """The largest volume, to two digits, at which these events should show enough switches for a comparison."""
    routes = Routes.of(solved)
    links = [link for link in routes.links if 0 < link.escape.action < np.inf]
    if not links:
        most = (np.vstack([solved.coordinates, solved.model.initial]) * solved.model.sizes).max()
        return float(f"{_DEFAULT_COUNT / (most or 1.0):.2g}")
    sources, actions = np.array([link.source for link in links]), np.array([link.escape.action for link in links])
    rates = np.array([mean_total_rate(solved.model, solved.portrait[id]) for id in routes.ids[sources].tolist()])

    def excess(volume: float) -> float:
        """The logarithm of the events that it takes to leave every attractor once, over those allowed for that."""
        each = np.log(volume * rates) - list(map(MarkovChain(routes, volume).log_rate, links))
        return logsumexp([-logsumexp(-each[sources == a]) for a in set(sources)]) - np.log(events / _SWITCHES)

    barrier = max(actions[sources == a].min() for a in set(sources))
    low, high = 2 / barrier, 100 / barrier  # below the first there are no distinct states
    volume = low if excess(low) >= 0 else high if excess(high) <= 0 else brentq(excess, low, high, xtol=1e-6 * low)
    return float(f"{volume:.2g}")


def _setup(solved: Solved, process: JumpProcess) -> Setup:
    routes, species, dimension = Routes.of(solved), len(process.scale), process.system.dimension
    cores = tuple(Core.of(process, solved.portrait, attractor, dimension) for attractor in routes.ids.tolist())
    ignored = np.isin(routes.ids, washed_out(solved, process.volume, routes.ids[~routes.absorbing].tolist()))
    cores = tuple(
        replace(c, centres=c.centres[:0], shapes=c.shapes[:0]) if out else c
        for c, out in zip(cores, ignored, strict=True)
    )
    fractions = np.linspace(0, 1, _PATH_POINTS)[:-1]
    rows = [
        (pair, point)
        for pair, escape in enumerate(solved.escapes)
        if len(escape.q) and not solved.model.period  # a forced escape's NEP is that of a phase
        for point in np.unique([*np.searchsorted(path_fractions(escape.q), fractions), len(escape.q) - 1])
    ]
    on_paths = np.array([solved.escapes[pair].q[point] for pair, point in rows]).reshape(-1, species)
    narrowest = np.sqrt([core.covariance.diagonal() for core in cores])[~routes.absorbing].min(axis=0)
    log_exit_rates = np.logaddexp.reduce(MarkovChain(routes, process.volume).log_rates, axis=1)
    return Setup(
        volume=process.volume,
        cores=cores,
        absorbing=routes.absorbing,
        extinct=np.array([link.dying for link in routes.links if link.dying.any()], dtype=bool).reshape(-1, species),
        log_exit_events=np.log([core.event_rate or 1.0 for core in cores]) - log_exit_rates,
        path_rows=np.array(rows, dtype=np.int64).reshape(-1, 2),
        boxes=np.rint(process.positions(on_paths * process.scale)).astype(np.int64),
        # Small against the fluctuations, but wider with more species, or a box would hardly ever be visited.
        half_width=(narrowest * dimension / 8).astype(np.int64),
        edges=tuple(_cell_edges(solved, process)) if dimension <= MAX_AXES else (),
    )


def _cell_edges(solved: Solved, process: JumpProcess) -> Iterator[Array]:
    """Cells of whole states. Those of an evenly spaced axis are all the same size."""
    values = np.column_stack(grid_axes(solved, process.system, _CELLS[process.system.dimension] + 1, {}))
    for axis in (values / process.spacing - process.origin / process.steps).T:
        low, high, widths = max(np.floor(axis[0]), 0.0), np.ceil(axis[-1]) + 1, np.diff(axis)
        if np.allclose(widths, widths[0]):
            width = np.ceil(widths[0])
            yield np.arange(low, high + width, width) - 0.5
        else:
            yield np.unique([low, *axis[1:-1].clip(0).round(), high]) - 0.5


def simulate(model: Model, replicate: Replicate, progress: Callable[[float], None] | None = None) -> Tally:
    """`progress` is told the fraction done, a few times a second."""
    setup, n = replicate.setup, len(replicate.setup.cores)
    homes = np.flatnonzero(setup.is_home)
    home = last = homes[replicate.index % len(homes)]
    start = setup.cores[home].start
    process = JumpProcess(model, setup.volume, Absorption.by_extinction(setup.extinct[setup.extinct @ start > 0]))
    stream = event_stream(np.random.default_rng([replicate.seed, replicate.index]), replicate.events)
    # A trajectory that waited where it will never get out would show no further switch, so it begins anew.
    is_deep = np.isfinite(setup.log_exit_events) & (setup.log_exit_events > np.log(_HOPELESS * replicate.events))
    ends = np.append(setup.absorbing | is_deep & (np.arange(n) != home), True)
    least_frequency = _SAMPLES_PER_VISIT / min(core.relaxation_time for core in setup.cores)
    waiting, switches = np.zeros(n), np.zeros((n, n + 1), dtype=np.int64)
    boxes, cells = np.zeros(len(setup.boxes)), np.zeros([len(edge) - 1 for edge in setup.edges])
    state, batch, overhead, phases, at_phase = start, _FIRST_BATCH, 0, setup.cores[0].phases, None
    while (work := max(replicate.events - stream.events, overhead)) < replicate.events:
        if progress:
            progress(work / replicate.events)
        interval = 1 / np.fmax(least_frequency, process.propensities(state).sum() / _EVENTS_PER_SAMPLE)
        if model.period:  # a batch is whole periods, as it begins at the time 0, and has each phase of the cores
            per_period = phases * int(np.clip(model.period / phases / interval, 1, _LARGEST_BATCH // phases))
            interval, batch = model.period / per_period, per_period * -(-batch // per_period)
            at_phase = np.arange(1, batch + 1) % per_period * phases / per_period
        counts, stop = process.trajectory(stream, state, interval * np.arange(1, batch + 1))
        overhead += _SAMPLE_COST * batch + _BATCH_COST
        positions = process.positions(counts)
        visited = _last_visited(setup.cores, positions, at_phase, stop, last, ends)
        has_ended = bool(ends[visited[-1]])
        before, after = visited[:-1], visited[1:]
        waiting += interval * np.bincount(before, minlength=n)
        np.add.at(switches, (before[before != after], after[before != after]), 1)
        _add_time(setup, positions[: len(after) - has_ended], interval, boxes, cells)
        if stop in (Stop.EXHAUSTED, Stop.UNDEFINED):
            break
        if has_ended:
            state, last, batch = start, home, max(len(after), _FIRST_BATCH)
        else:
            state, last, batch = counts[-1], after[-1], min(2 * batch, _LARGEST_BATCH)
    if progress:
        progress(1.0)
    return Tally(int(replicate.events - stream.events), waiting, switches, boxes, cells, stop)


def _last_visited(
    cores: Sequence[Core], positions: Array, phases: Array | None, stop: Stop, last: int, ends: Mask
) -> Indices:
    """The attractor last visited, before the first sample and at each. It stops at the first of the `ends`."""
    inside = np.full(len(positions), -1)
    for k, core in enumerate(cores):
        for phase in range(core.phases):
            rows = np.arange(len(positions)) if phases is None else np.flatnonzero(phases[: len(positions)] == phase)
            inside[rows[core.holds(positions[rows], phase)]] = k
    if stop is Stop.ABSORBED:
        inside[-1] = len(cores)
    is_over = (inside >= 0) & ends[inside]
    inside = np.append(last, inside[: is_over.argmax() + 1] if is_over.any() else inside)
    return inside[np.maximum.accumulate(np.where(inside >= 0, np.arange(len(inside)), 0))]


def _add_time(setup: Setup, positions: Array, interval: float, boxes: Array, cells: Array) -> None:
    if setup.edges:
        cells += interval * np.histogramdd(positions, setup.edges)[0]
    if len(boxes) and len(positions):
        reach = setup.half_width + 0.5
        tree = KDTree(positions / reach, leafsize=64, balanced_tree=False, compact_nodes=False)
        boxes += interval * tree.query_ball_point(setup.boxes / reach, 1.0, p=np.inf, return_length=True)


def simulation_tables(solved: Solved, replicates: Sequence[Replicate], tallies: Sequence[Tally]) -> dict[str, Columns]:
    """The tallies beside what the paths predict. There are no tables without replicates."""
    groups = _by_volume(replicates, tallies).items()
    makers = {"simulated_occupancy": _occupancy, "simulated_paths": _paths, "simulated_switching": _switching}
    return {name: stacked([make(solved, *group) for group in groups]) for name, make in makers.items() if groups}


def simulation_doubts(solved: Solved, replicates: Sequence[Replicate], tallies: Sequence[Tally]) -> list[Diagnostic]:
    doubts = [
        IN_SIMULATION(volume=setup.volume, doubt=caveat)
        for setup, group in _by_volume(replicates, tallies).items()
        for caveat in _caveats(setup, group)
        if caveat.kind is Kind.DOUBT
    ]
    needs_events = any(doubt.values["doubt"].code != CUT_SHORT for doubt in doubts)
    return [*doubts, MORE_EVENTS()] if needs_events else doubts


def _by_volume(replicates: Sequence[Replicate], tallies: Sequence[Tally]) -> dict[Setup, list[Tally]]:
    groups: dict[float, tuple[Setup, list[Tally]]] = {}
    for replicate, tally in zip(replicates, tallies, strict=True):
        groups.setdefault(replicate.setup.volume, (replicate.setup, []))[1].append(tally)
    return dict(groups.values())


def _caveats(setup: Setup, tallies: Sequence[Tally]) -> list[Diagnostic]:
    """What keeps the time spent in each place from being its stationary probability."""
    switches, is_left = np.sum([tally.switches for tally in tallies], axis=0), setup.is_home
    relaxation_time = max(core.relaxation_time for core in setup.cores)
    applies = {
        CUT_SHORT: any(tally.stop is Stop.UNDEFINED for tally in tallies),
        TOO_SHORT: min(tally.waiting.sum() for tally in tallies) < _ENOUGH_RELAXATIONS * relaxation_time,
        UNMIXED: is_left.sum() > 1 and switches[is_left].sum(axis=1).min() < _ENOUGH_SWITCHES * len(tallies),
        RESTARTED: switches[:, np.append(setup.absorbing, True)].any(),
    }
    return [code() for code, holds in applies.items() if holds]


def _ratio(above: Array, below: Array) -> tuple[Array, Array]:
    """The ratio estimator Σ above / Σ below over the replicates on the first axis, and its standard error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = above.sum(axis=0) / below.sum(axis=0)
        scatter = (above - ratio * below).std(axis=0, ddof=1)
        return ratio, scatter / np.sqrt(len(above)) / below.mean(axis=0)


def _potential(density: Array, error: Array, volume: float) -> tuple[Array, Array]:
    """−ln(density)/V and its error. They are empty where nothing was seen."""
    seen = np.where((density > 0) & (density < np.inf), density, np.nan)
    return 0.0 - np.log(seen) / volume, error / seen / volume


def _occupancy(solved: Solved, setup: Setup, tallies: Sequence[Tally]) -> Columns:
    process, x, states = JumpProcess(solved.model, setup.volume), np.empty((0, len(setup.half_width))), np.empty(0)
    if setup.edges:
        centres = grid_points([(edge[1:] + edge[:-1]) / 2 for edge in setup.edges])
        x = (centres + process.origin / process.steps) * process.spacing
        states = grid_points([np.diff(edge) for edge in setup.edges]).prod(axis=1)
    time = np.array([tally.cells.ravel()[: len(x)] for tally in tallies])
    probability, error = _ratio(time, np.array([[tally.waiting.sum()] for tally in tallies]))
    peak = (probability / states).max(initial=0.0) or 1.0
    nep, nep_error = _potential(probability / states / peak, error / states / peak, setup.volume)
    return (
        {"volume": np.full(len(x), setup.volume)}
        | named("q", axis_species(process.system), x)
        | {"probability": probability, "probability_error": error, "nep": nep, "nep_error": nep_error}
        | caveat_columns([_caveats(setup, tallies)] * len(x))
    )


def _paths(solved: Solved, setup: Setup, tallies: Sequence[Tally]) -> Columns:
    species, shared = solved.model.species, _caveats(setup, tallies)
    rows, caveats, q = [], [], np.empty((len(setup.path_rows), len(species)))
    for k, (index, point) in enumerate(setup.path_rows):
        pair, escape = solved.pairs[index], solved.escapes[index]
        rows.append((setup.volume, pair.stable, pair.saddle, path_fractions(escape.q)[point], escape.nep[point]))
        caveats.append([UNCONVERGED_ESCAPE(), *shared] if escape.status is Status.UNCONVERGED else shared)
        q[k] = escape.q[point]
    columns = from_rows({"volume": float, "stable": int, "saddle": int, "distance": float, "nep": float}, rows)
    # A box next to the boundary holds fewer states.
    states = (np.minimum(setup.boxes, setup.half_width) + setup.half_width + 1).prod(axis=1, dtype=float)
    density = np.array([tally.boxes for tally in tallies]) / states.clip(1)
    pairs = setup.path_rows[:, 0]
    nep, error = _potential(*_ratio(density, density[:, np.searchsorted(pairs, pairs)]), setup.volume)
    values = {"nep": columns.pop("nep"), "simulated_nep": nep, "simulated_nep_error": error}
    return columns | named("q", species, q) | values | caveat_columns(caveats)


def _arrivals(routes: Routes, switches: Indices, dimension: int) -> Indices:
    """The switches, to which are added those that jumped over a core, or slipped by it, to an attractor beyond."""
    found = switches.copy()
    for source, target in np.argwhere(routes.adjacent[:, :-1]):
        passed = switches[source, beyond(routes.adjacent[:, :-1], source, target)].sum()
        found[source, target] += passed if dimension == 1 or passed < switches[source, target] else 0
    return found


def _switching(solved: Solved, setup: Setup, tallies: Sequence[Tally]) -> Columns:
    """The time waited for each kind of switch, over their number. A wait that was cut short counts too."""
    routes, switches = Routes.of(solved), np.sum([tally.switches for tally in tallies], axis=0)
    waiting = np.sum([tally.waiting for tally in tallies], axis=0)
    markov, expected = MarkovChain(routes, setup.volume, advise=False), routes.adjacent.copy()
    expected[:, -1] = routes.sources(link for link in routes.links if link.extinction)
    source, target = np.nonzero((expected | (switches > 0)) & (waiting > 0)[:, None])
    seen, waited = _arrivals(routes, switches, len(setup.half_width))[source, target], waiting[source]
    with np.errstate(divide="ignore"):
        time = np.where(seen > 0, np.log(waited / seen), np.nan)
        # Garwood's exact 95% interval for the mean of a Poisson count (1936).
        low = np.log(waited / gammaincinv(seen + 1, 0.975))
        high = np.where(seen > 0, np.log(waited / gammaincinv(seen, 0.025)), np.inf)
    unknown = (routes.adjacent & ~routes.known)[source, target] | markov.timeless[source]
    flags = {
        CENSORED(): seen == 0,
        INDIRECT(): ~routes.adjacent[source, target],
        TOTAL_ROUNDED(): np.full(len(seen), JumpProcess(solved.model, setup.volume).totals_rounded),
        CUT_SHORT(): np.full(len(seen), CUT_SHORT() in _caveats(setup, tallies)),
    }
    flags |= {caveat: at[source] for caveat, at in markov.unconditional.items()}
    flags.pop(CAN_DIE_OUT(), None)  # it has a row of its own
    return {
        "volume": np.full(len(seen), setup.volume),
        "source": routes.ids[source],
        "target": np.append(routes.ids, np.nan)[target],
        "switches": seen,
        "waiting_time": waited,
        "log_time": time,
        "log_time_low": low,
        "log_time_high": high,
        "predicted_log_time": np.where(unknown, np.nan, -markov.log_rates[source, target]),
    } | caveat_columns(flagged(flags, len(seen)))
