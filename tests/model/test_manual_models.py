"""The examples of docs/models.md and docs/units.md do what they say."""

import re

import pytest

from crnscape.model.describe import describe
from crnscape.readers.load import load
from tests.model.writing import drift
from tests.support import ROOT

MODELS, UNITS = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("models.md", "units.md"))


def block(page, language):
    return re.search(rf"(?ms)^```{language}\n(.*?)^```", page)[1]


def test_the_worked_example(read):
    model = read(block(MODELS, "crn"), name="switch.crn", hold=["F"])
    assert block(MODELS, "console") == f"$ crnscape check switch.crn --hold F\n{describe(model)}\n"
    assert drift(model, [[1], [2], [3]]).tolist() == [[0], [0], [0]]


def test_the_antimony_example_is_the_bundled_toggle(read):
    assert drift(read(block(MODELS, "antimony")), [2, 3]).tolist() == drift(load("toggle"), [2, 3]).tolist()


def test_the_equations_have_the_jumps_in_the_table(read):
    shown = re.findall(r"`(\w -> \w)` at (?:the rate )?`(.*?)`", MODELS)
    rows = re.findall(r"(\w -> \w) +(\S+)", describe(read(block(MODELS, "equations"))))
    assert (len(shown), sorted(shown)) == (4, sorted(rows))


def test_the_example_with_events(read):
    model = read(block(MODELS, "events"))
    assert ([event.name for event in model.events], model.species) == (["induce", "division"], ("X",))


def test_the_declared_units(read):
    assert block(UNITS, "console") in describe(read(block(UNITS, "antimony")))


@pytest.mark.parametrize("option", ["cell-volume", "concentration-unit", "time-unit"])
def test_the_spellings(option):
    row = re.search(rf"(?m)^\| `--{option}` \| (.*)", UNITS)[1]
    for text in re.findall("`(.*?)`", row):
        if option == "cell-volume":
            assert load("schlogl1", concentration_unit="nM").volume_for(text) > 0
        else:
            units = load("schlogl1", **{option.replace("-", "_"): text}).units
            assert units.time or units.labels
