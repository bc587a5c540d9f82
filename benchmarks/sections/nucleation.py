"""The time to nucleate on a ring, from a pinned nucleus to one that slides: the formula against forward flux sampling.

The sampling (Allen, Warren and ten Wolde, 2005) knows nothing of the path. Its coordinate is the sum of the cubes.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.markdown import figure, small, table
from crnscape.escapes.cycles.ripple import log_correction
from crnscape.escapes.options import EscapeOptions
from crnscape.model.model import Model
from crnscape.network.pair import solve_pair
from crnscape.network.portrait import portrait
from crnscape.readers.load import load
from crnscape.stochastic.process import JumpProcess, event_stream

# A site rests at 0.3 or at 3, and has its saddle at 1.
RING = "d = 1\nlattice ring 14\ndiffuse X, d\n0 <=> X, 0.9, 4.2\n2 X <=> 3 X, 4.3, 1\ninitial X = 0.3\n"
HOPS = 0.25, 0.6, 1.2, 2, 5
EXPONENT = 15
REPLICATES, TRIALS = 5, 400
INTERVAL = 0.1  # of time, between two looks at a trajectory
RATIO = 1.5  # of one interface's excess over the mean to that of the one before


def measure(quick: bool) -> str:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "ring.crn").write_text(RING)
        ring = load(path)
    rows = [compared(ring.at({"d": d}), EXPONENT, TRIALS // (4 if quick else 1)) for d in HOPS]
    return table(["d", "action", "pinning/action", "V", "ln T", "sampled"], rows)


def compared(model: Model, exponent: float, trials: int) -> list[object]:
    states = portrait(model)
    pair = min(states.pairs(), key=lambda pair: states[pair.stable].q.sum())
    escape = solve_pair(model, states, pair, EscapeOptions())
    volume = round(exponent / escape.action)
    log_rate = escape.log_prefactor + escape.prefactor_power * np.log(volume) + log_correction(escape, volume)
    formula = volume * escape.action - log_rate - np.log(states.copies(pair))
    logs = [log_time(model, states[pair.stable].q, volume, trials, seed) for seed in range(REPLICATES)]
    rates = np.exp(formula - np.array(logs))  # each is unbiased, which its logarithm is not
    sampled = f"{formula - np.log(rates.mean()):.2f} ± {rates.std(ddof=1) / rates.mean() / np.sqrt(len(rates)):.2f}"
    pinning = small(escape.pinning[0] / escape.action) if escape.pinning else "pinned"
    return [model.parameters["d"], figure(escape.action), pinning, volume, f"{formula:.2f}", sampled]


def log_time(model: Model, low: np.ndarray, volume: float, trials: int, seed: int) -> float:
    rng = np.random.default_rng(seed)
    process, stream = JumpProcess(model, volume), event_stream(rng, np.inf)

    def height(counts: np.ndarray) -> np.ndarray:
        return ((counts / volume) ** 3).sum(axis=1)

    def leave(counts: np.ndarray, bottom: float, top: float) -> float:
        """Moves the counts on until each is seen outside these heights. Gives the mean time that this took."""
        looks = 0
        while (inside := (bottom < height(counts)) & (height(counts) < top)).any():
            counts[inside] = process.runs(stream, counts[inside], np.array([INTERVAL])).last
            looks += inside.sum()
        return INTERVAL * looks / len(counts)

    counts = process.runs(stream, np.tile(np.rint(low * volume), (trials, 1)), np.array([2.0])).last
    home, excess = np.median(height(counts)), (step := height(counts).std())
    for _ in range(2):  # the second round begins where the first ended, as in a steady state
        period = leave(counts, home, np.inf) + leave(counts, 0, home + excess)
    switched = 27 * np.sqrt(model.parameters["d"])  # a droplet at the high state, from which there is no way back
    log_rate = -np.log(period)
    while excess < switched:
        excess = min(max(excess + step, RATIO * excess), switched)
        leave(counts := counts[rng.integers(len(counts), size=trials)], home, home + excess)
        counts = counts[height(counts) > home]
        log_rate += np.log(len(counts) / trials)
    return float(-log_rate)
