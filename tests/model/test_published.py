"""The sample from BioModels, as far as reading goes."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from crnscape.errors import InputError
from crnscape.readers.load import load
from tests.model.writing import drift
from tests.support import biomodel

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.errors.CrnscapeWarning")  # they are read off the models


@pytest.mark.parametrize("number", [26, 27, 204, 233, 507, 573])
def test_the_reference_points_are_at_rest(number):
    model = load(biomodel(number))
    assert model.warnings == ()
    for escape in json.loads(biomodel(number).with_suffix(".json").read_text())["escapes"]:
        for point in escape["stable"], escape["saddle"]:
            q, listed = [point.get(s, 0) for s in model.species], [s in point for s in model.species]
            assert (np.abs(drift(model, q)) <= 1e-8 * model.rates(q) @ np.abs(model.changes))[listed].all()


@pytest.mark.parametrize(("number", "reverse"), [(12, 0), (26, 6), (27, 0), (150, 2), (204, 1), (485, 0), (742, 1)])
def test_the_number_of_reverse_jumps(number, reverse):
    assert sum(jump.name.endswith("(reverse)") for jump in load(biomodel(number)).jumps) == reverse


def test_a_tiny_compartment_changes_no_drift():
    tiny, unit = load(biomodel(150)), load(biomodel(150), {"geometry": 1})
    q = [1e-7, 2e-7, 3e-7, 4e-7]
    assert_allclose(drift(tiny, q), drift(unit, q), rtol=1e-13)
    assert_allclose(tiny.rates(q), 1e-12 * unit.rates(q), rtol=1e-13)


def test_a_dummy_species_is_named():
    assert any("--hold ES" in warning for warning in load(biomodel(485)).warnings)
    held = load(biomodel(485), hold=["ES"])
    assert held.species == ("X",)
    assert not any("--hold" in warning for warning in held.warnings)


def test_events_are_refused_unless_ignored():
    with pytest.raises(InputError, match="events"):
        load(biomodel(318))
    assert len(load(biomodel(318), ignore_events=True).species) == 7


def test_a_negative_rate_is_named_and_reversed():
    model = load(biomodel(742))
    assert "immune_stimulation is always negative" in model.warnings[0]
    assert (model.rates([5, 7]) > 0).all()
