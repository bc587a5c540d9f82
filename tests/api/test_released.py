"""The names that commit b91d719 offered are all still there. `released.json` was read off that commit."""

import inspect
import json
from pathlib import Path

import pytest

import crnscape
from crnscape.run.results import Results
from tests.support import ROOT

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


@pytest.fixture(scope="module")
def examples():
    model = crnscape.load("schlogl2")
    return {
        "Model": model,
        "Network": crnscape.heteroclinic_network(model, volumes=[100]),
        "Escape": crnscape.escape(model, [1, 1], [1.5, 1.2]),
        "Results": Results.open(ROOT / "tests" / "workflow" / "format1"),
        "AfgdOptions": crnscape.AfgdOptions(),
    }


@pytest.mark.parametrize("name", RELEASED["arguments"])
def test_arguments_keep_their_names_and_places(name, examples):
    owner, _, own = name.rpartition(".")
    now = list(inspect.signature(getattr(examples[owner] if owner else crnscape, own)).parameters)
    positional, keywords = (part.split() for part in RELEASED["arguments"][name].split("*"))
    assert now[: len(positional)] == positional and set(keywords) <= set(now)


def test_members_and_columns_are_kept(examples):
    for owner, members in RELEASED["members"].items():
        assert [name for name in members.split() if not hasattr(examples[owner], name)] == []
    for table, columns in RELEASED["columns"].items():
        assert list(examples["Network"].tables[table])[: len(columns.split())] == columns.split()
