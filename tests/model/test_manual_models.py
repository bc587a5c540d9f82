"""The examples of docs/models.md do what it says."""

import re

from crnscape.model.describe import describe
from crnscape.readers.load import load
from tests.model.writing import drift
from tests.support import ROOT

BLOCKS = dict(re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / "docs" / "models.md").read_text(encoding="utf-8")))


def test_the_worked_example(read):
    model = read(BLOCKS["crn"], name="switch.crn", hold=["F"])
    assert BLOCKS["console"] == f"$ crnscape check switch.crn --hold F\n{describe(model)}\n"
    assert drift(model, [[1], [2], [3]]).tolist() == [[0], [0], [0]]


def test_the_antimony_example_is_the_bundled_toggle(read):
    assert drift(read(BLOCKS["antimony"]), [2, 3]).tolist() == drift(load("toggle"), [2, 3]).tolist()
