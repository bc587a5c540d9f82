"""What is said of a cycle's noise, against Gillespie runs of reactions that are written out again here."""

from functools import partial

import numpy as np
import pytest
import rebop
from scipy.special import i0e

from tests.cycles.solved import escape_with_cycle, network

pytestmark = pytest.mark.slow


def simulator(*reactions):
    """Each reaction is (constant for molecule numbers, reactants, products), with a letter for each molecule."""
    runs = rebop.Gillespie()
    for constant, reactants, products in reactions:
        runs.add_reaction(constant, list(reactants), list(products))
    return runs


def test_the_period_variance_and_the_coherence_are_those_of_gillespie_runs():
    volume, turns, step = 2000, 4000, 0.02
    runs = simulator((volume, "", "X"), (3, "X", "Y"), (1 / volume**2, "XXY", "XXX"), (1, "X", ""))
    found = network("brusselator.crn").at(volume)
    (cycle,) = found.cycles.itertuples()
    samples = int(turns * cycle.period / step)
    x = runs.run({"X": volume, "Y": volume}, samples * step, samples, rng=1)["X"].to_numpy() / volume
    # A spike is timed as it passes 2.5, having been below 1.
    decided = np.flatnonzero((x > 2.5) | (x < 1))
    spikes = step * decided[1:][np.diff(np.sign(x[decided] - 2)) > 0]
    assert np.diff(spikes).mean() == pytest.approx(cycle.period, rel=5e-3)
    # Where in a turn the spike is timed adds a jitter, which does not pile up. What a further turn adds is free of it.
    one, two = (spikes[lag:] - spikes[:-lag] for lag in (1, 2))
    assert volume * (two.var() - one.var()) == pytest.approx(cycle.period_variance, rel=0.1)  # three standard errors
    one, two = (np.abs(np.exp(2j * np.pi * times / cycle.period).mean()) for times in (one, two))
    assert found.clocks.coherent_periods[0] == pytest.approx(1 / np.log(one / two), rel=0.1)


def autocatalysis(a, b, c, e, volume):
    return simulator(
        (a * volume, "", "X"), (b, "X", ""), (c * volume, "", "Y"), (1, "Y", ""),
        (1 / volume**2, "XYY", "YYY"), (e / volume**2, "YYY", "XYY"),
    )  # fmt: skip


def driven(volume):
    return simulator(
        (6 * volume, "", "Z"), (11, "Z", ""), (6 / volume, "ZZ", "ZZZ"), (1 / volume**2, "ZZZ", "ZZ"),
        (1, "Z", "ZX"), (3, "X", "Y"), (1 / volume**2, "XXY", "XXX"), (1, "X", ""),
    )  # fmt: skip


@pytest.mark.parametrize(
    ("name", "runs_at", "volume", "start", "has_left"),
    [
        (
            "oscillator.crn",
            partial(autocatalysis, 0.97, 0.094, 0.014, 0.039),
            3000,
            (0.44757, 1.33519),
            lambda q: q["Y"] < 0.025,
        ),
        (
            "ringed_focus.crn",
            partial(autocatalysis, 1.28, 0.38, 0.00407, 0.0287),
            3000,
            (1.25688, 0.806455),
            lambda q: q["Y"] < 0.02,
        ),
        ("driven.crn", driven, 100, (1, 3.6151, 1.33451), lambda q: q["Z"] > 2.8),
    ],
)
def test_simulated_times_grow_with_the_volume_as_the_action_says(name, runs_at, volume, start, has_left):
    """The runs begin on the attractor. The phase at which the escape leaves it would change with the processor."""
    (_, escape), species, rng = escape_with_cycle(name), network(name).model.species, np.random.default_rng(1)
    stretch = 4.0

    def log_time(size, escapes):
        runs, stretches = runs_at(size), 0
        for _ in range(escapes):
            counts = dict(zip(species, np.rint(size * np.array(start)).astype(int).tolist(), strict=True))
            while not has_left({key: count / size for key, count in counts.items()}):
                path, stretches = runs.run(counts, stretch, 1, rng=rng), stretches + 1
                counts = {key: int(path[key].to_numpy()[-1]) for key in species}
        return np.log(stretches * stretch / escapes)

    growth = log_time(3 * volume, 36) - log_time(volume, 100)
    phases = np.log(i0e(volume * escape.ripple) / i0e(3 * volume * escape.ripple))  # ever fewer of them count
    assert growth == pytest.approx(2 * volume * escape.action + phases, abs=3 * np.sqrt(1 / 36 + 1 / 100))
