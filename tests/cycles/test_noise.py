"""What is said of a cycle's noise, against Gillespie runs of reactions that are written out again here."""

import numpy as np
import pytest
import rebop

from tests.cycles.solved import network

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
