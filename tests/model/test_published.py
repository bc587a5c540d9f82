"""The sample from BioModels, as far as reading goes."""

import json

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose

from crnscape.errors import InputError
from crnscape.readers.load import load, loader
from tests.model.roadrunner_judge import assert_same_dynamics
from tests.model.writing import drift
from tests.support import BIOMODELS, biomodel

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.errors.CrnscapeWarning")  # they are read off the models

NEGATIVE = {20: "V", 346: "x"}
TIMED = (312, 208, 174)
LATE_CLOCKS = {464: {"s12": 1e9}}
READABLE = sorted({int(path.stem[5:]) for path in BIOMODELS.glob("BIOMD*.xml")} - NEGATIVE.keys())


@pytest.mark.parametrize("number", [26, 27, 204, 233, 507, 573])
def test_the_reference_points_are_at_rest(number):
    model = load(biomodel(number), count_pairs=True)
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


def test_events_leave_no_steady_state_unless_ignored():
    with pytest.raises(InputError, match="events"):
        load(biomodel(318)).require_steady()
    assert len(load(biomodel(318), ignore_events=True).species) == 7


def test_a_negative_rate_is_named_and_reversed():
    model = load(biomodel(742))
    assert "immune_stimulation is always negative" in model.warnings[0]
    assert (model.rates([5, 7]) > 0).all()


@pytest.mark.parametrize("number", [6, 550, 1079, 274, 252, 670])
def test_equations_are_read_and_their_noise_is_called_an_assumption(number):
    model = load(biomodel(number))
    assert model.assumptions
    assert any(jump.name.startswith("birth of") for jump in model.jumps)


@pytest.mark.parametrize(("number", "variable"), NEGATIVE.items())
def test_a_variable_that_goes_negative_is_named(number, variable):
    with pytest.raises(InputError, match=f": {variable} goes negative"):
        load(biomodel(number))


@pytest.mark.parametrize("number", TIMED)
def test_time_is_read_and_can_be_set(number):
    assert load(biomodel(number)).reads_time
    assert load(biomodel(number), {"time": 100}).parameters["time"] == 100


@pytest.mark.parametrize(("number", "kept"), [(305, 2), (464, 4), (676, 11), (45, 3)])
def test_what_only_piles_up_is_left_out(number, kept):
    model = load(biomodel(number))
    assert len(model.species) == kept
    assert "only pile up" in " ".join(model.notes) or "dummy source" in model.warnings[0]
    assert not any("never removed" in warning for warning in model.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("number", READABLE)
def test_libroadrunner_reads_it_alike(number):
    until = 100 if number in (*TIMED, 318) else 0
    model = load(biomodel(number), {"time": until} if until else {})
    assert_same_dynamics(
        model, biomodel(number).read_text(encoding="utf-8"), until=until, fixed=LATE_CLOCKS.get(number)
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", sorted(set(READABLE) - {*TIMED, 318, 305}))
def test_libroadrunner_reads_it_alike_as_equations(read, number):
    """libsbml turns the reactions into rate rules, which gives many more files of that kind.

    Its result for 305 is invalid, as a rule there reads a reaction.
    """
    document = libsbml.readSBMLFromFile(str(biomodel(number)))
    for step in "promoteLocalParameters", "replaceReactions":
        options = libsbml.ConversionProperties()
        options.addOption(step, True)
        assert document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS
    text = libsbml.writeSBMLToString(document)
    assert_same_dynamics(read(text), text, fixed=LATE_CLOCKS.get(number))


@pytest.mark.slow
@pytest.mark.parametrize("number", sorted(set(READABLE) - {*TIMED, 318}))
def test_new_values_give_what_a_new_reading_gives(number):
    """Most skip the work of splitting the laws, which must change nothing."""
    model, rng = load(biomodel(number)), np.random.default_rng(number)
    names = rng.permutation(list(model.parameters))[:2].tolist()
    for factors in 10 ** rng.uniform(-2, 2, 2), (1, 1), 10 ** rng.uniform(-2, 2, 2):
        settings = {name: model.parameters[name] * factor for name, factor in zip(names, factors, strict=True)}
        assert outcome(model.at, settings) == outcome(loader(biomodel(number)), settings)


def outcome(build, settings):
    try:
        return build(settings).to_json()
    except InputError as error:
        return error.cause
