"""libRoadRunner as an outside judge of what an SBML file means."""

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.model.writing import drift


def assert_same_dynamics(model, sbml, *, until=0, fixed=None, amounts=()):
    """The initial values agree, and so does the drift, there and at a second state.

    The judge first runs `until` that time, and takes the `fixed` values. The `amounts` are coordinates that the file
    has as concentrations.
    """
    runner = pytest.importorskip("roadrunner").RoadRunner(sbml)
    document = libsbml.readSBMLFromString(sbml)
    compartments = {
        species.getId(): species.getCompartment()
        for species in document.getModel().species
        if not species.getHasOnlySubstanceUnits() and species.getId() not in amounts
    }
    selections = [f"[{name}]" if name in compartments else name for name in model.species]
    assert_allclose(model.initial, [runner[selection] for selection in selections], rtol=1e-12, atol=1e-20)
    if until:
        runner.simulate(0, until, 2)
    least = model.initial[model.initial > 0].min(initial=1.0)
    elsewhere = (model.initial + least / 100) * np.random.default_rng(0).uniform(0.7, 0.95, len(selections))
    for q in model.initial, elsewhere:
        for selection, value in [*(fixed or {}).items(), *zip(selections, q, strict=True)]:
            runner[selection] = value
        sizes = [runner[compartments[name]] if name in compartments else 1 for name in model.species]
        rates = {runner.model.getStateVectorId(k): rate for k, rate in enumerate(runner.getRatesOfChange())}
        expected = np.array([rates[name] for name in model.species]) / sizes
        known = np.isfinite(expected)  # 0/0 at the start, which crnscape takes as 0
        assert known.all() or q is model.initial
        gross = np.abs(model.rates(q)) @ np.abs(model.changes)
        assert (np.abs(drift(model, q) - expected) <= 1e-9 * gross)[known].all(), (drift(model, q), expected)
