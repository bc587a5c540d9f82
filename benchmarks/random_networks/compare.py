"""One random network's times beside the exact ones."""

import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import crnscape
from benchmarks.random_networks.draw import RandomNetwork, draw
from benchmarks.random_networks.exact import Box

MOST_STATES = {1: 20_000, 2: 60_000, 3: 20_000}  # in the larger box, by the number of species
_WIDER = 1.25  # the larger box, along each axis
_WALLS = 0.02  # an exact ln T counts only if the two boxes agree to this
_EXPONENTS = 5, 40  # the range of V·action of the least barrier, as far as a box holds that

Key = tuple[str, int, int]  # a column, the attractor that is left, and the target or else -1


class Trial(NamedTuple):
    network: RandomNetwork
    solved: crnscape.Network  # without a volume
    volume: float


def trial(seed: int) -> Trial | None:
    """None if there is a cycle, or if no box holds a volume at which some barrier is high enough."""
    network = draw(seed)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (path := Path(folder, f"random{seed}.ant")).write_text(network.antimony)
        solved = crnscape.heteroclinic_network(crnscape.load(path))
    barriers = solved.attractors.barrier[np.isfinite(solved.attractors.barrier)]
    if barriers.empty or len(solved.cycles):
        return None
    volume = np.exp(np.random.default_rng([seed, 1]).uniform(*np.log(_EXPONENTS))) / barriers.min()
    while _shape(network, solved, volume, _WIDER).prod() > MOST_STATES[len(network.species)] and volume > 1:
        volume *= 0.95
    return Trial(network, solved, float(f"{volume:.3g}")) if volume * barriers.max() >= _EXPONENTS[0] else None


class Comparison(NamedTuple):
    seed: int
    species: int
    key: Key
    exact: float  # all are logarithms
    formula: float
    best: float
    error: float


def compared(seed: int, found: Trial) -> Iterator[Comparison]:
    """Each time out of an attractor whose V·action is high enough. A mean time that is proved infinite is left out."""
    with warnings.catch_warnings(action="ignore"):
        checked, bare = found.solved.at(found.volume), found.solved.at(found.volume, check=False)
    barriers = checked.attractors.set_index("id").barrier

    def cell(network: crnscape.Network, column: str, source: int, target: int) -> float:
        if target < 0:
            return network.lifetimes.set_index("id").loc[source, column]
        return network.rates.set_index(["source", "target"]).loc[(source, target), column]

    for key, exact in exact_times(*found).items():
        best, error = cell(checked, *key), cell(checked, f"{key[0]}_error", *key[1:])
        if found.volume * barriers[key[1]] >= _EXPONENTS[0] and not (key[2] >= 0 and best == np.inf):
            yield Comparison(seed, len(found.network.species), key, exact, cell(bare, *key), best, error)


def exact_times(network: RandomNetwork, solved: crnscape.Network, volume: float) -> dict[Key, float]:
    """Only the places of the fixed points are crnscape's."""
    near, far = (dict(_on_box(network, solved, volume, width)) for width in (1, _WIDER))
    return {key: time for key, time in far.items() if abs(time - near[key]) < _WALLS}


def _places(solved: crnscape.Network) -> np.ndarray:
    return solved.fixed_points.filter(regex="^q_").to_numpy()


def _shape(network: RandomNetwork, solved: crnscape.Network, volume: float, width: float) -> np.ndarray:
    most, burst = _places(solved).max(axis=0).clip(0.5) * volume, network.changes.max(axis=0)
    return np.ceil(width * (1.3 * most + 3 * np.sqrt(most * burst))).astype(int)


def _on_box(
    network: RandomNetwork, solved: crnscape.Network, volume: float, width: float
) -> Iterator[tuple[Key, float]]:
    places, attractors = _places(solved), solved.attractors.id.tolist()
    for present in {tuple(places[id] > 0) for id in attractors if places[id].any()}:
        ids = [id for id in attractors if tuple(places[id] > 0) == present]
        box = Box(network, volume, places[ids], _shape(network, solved, volume, width))
        for id, q in enumerate(places):  # a trajectory is lost at a point that only an absent species could upset
            if id not in ids and tuple(q > 0) == present and network.is_stable_among_present(q):
                box.dead |= box.near(q * volume, np.delete(places, id, axis=0) * volume)
        cores = [box.core(k, np.delete(places, id, axis=0) * volume) for k, id in enumerate(ids)]
        solved_for: dict[bytes, np.ndarray] = {}
        for k, id in enumerate(ids):
            targets = {("log_mean_time", id, other): cores[j] for j, other in enumerate(ids) if j != k}
            targets["log_lifetime", id, -1] = np.any([box.dead, *targets.values()], axis=0)
            targets["log_survival_time", id, -1] = box.dead
            for key, target in targets.items():
                if target.any():
                    if target.tobytes() not in solved_for:
                        solved_for[target.tobytes()] = box.log_times(target)
                    yield key, float(solved_for[target.tobytes()][k])
