"""What a notebook needs: figures on its own axes, displays, help, and the results of a run."""

import inspect
import re
from dataclasses import fields, is_dataclass

import pandas as pd
import pytest
from matplotlib.figure import Figure

import crnscape
from tests.support import ROOT, case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


@pytest.fixture(scope="module")
def network():
    return crnscape.heteroclinic_network(crnscape.load("toggle"), volumes=[100])


def test_plots_go_onto_the_users_axes(network):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    escape = network.escape(0, 1)
    assert network.plot(ax=left) is figure and escape.plot(ax=right) is figure
    assert left.lines or left.collections
    assert (right.get_xlabel(), right.get_ylabel()) == (left.get_xlabel(), left.get_ylabel()) != ("", "")
    with pytest.raises(crnscape.InputError, match="network"):
        network.plot("netwrok")


def test_each_figure_that_is_listed_can_be_drawn(network):
    assert len(network.figures) > 3 and all(network.plot(name).axes for name in network.figures)


def test_displays_show_the_answer(network):
    escape = network.escape(0, 1)
    assert "make_u" in network.model._repr_html_()
    assert f"{escape.action:.3g}"[:5] in network._repr_html_() and f"{escape.action:.3g}"[:5] in escape._repr_html_()


def test_the_extras_are_seeded_and_say_which_option_gives_them(network):
    with pytest.raises(AttributeError, match="finite_size=True"):
        _ = network.passages
    model = crnscape.load(case("sizes/sis.crn"))
    sampled = {"method": "sampling", "events": 200_000}

    def time(seed):
        found = crnscape.heteroclinic_network(model, volumes=[30], finite_size=sampled, seed=seed)
        return found.passages.log_mean_time.item()

    assert time(1) == time(1) != time(2)
    assert len(network.at(landscape={"points": 3}).landscape) == 9


def public_things():
    for name in crnscape.__all__:
        thing = getattr(crnscape, name)
        yield name, thing
        for own, member in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            function = getattr(member, "fget", getattr(member, "func", member))
            if not own.startswith("_") and str(getattr(function, "__module__", "")).startswith("crnscape"):
                yield from [(f"{name}.{own}", function)] * inspect.isroutine(function)


def test_help_explains_every_public_argument_and_field():
    missing = []
    for name, thing in public_things():
        words = set(re.findall(r"\w+", inspect.getdoc(thing) or ""))
        if is_dataclass(thing):
            parts = [part.name for part in fields(thing)]
        else:
            parts = [] if inspect.isclass(thing) else list(inspect.signature(thing).parameters)
        parts = [part for part in parts if part not in ("self", "cls") and not part.startswith("_")]
        missing += [f"{name}: {part}" for part in parts if part not in words] if words else [name]
    assert missing == []


def test_a_folder_of_the_first_format_opens_whole():
    folder = ROOT / "tests" / "workflow" / "format1"
    found = crnscape.open_results(folder)
    assert isinstance(found, crnscape.Network) and found.summary == (folder / "summary.txt").read_text()
    assert found.at(600).lifetimes.id.tolist() == found.attractors.id.tolist()
    for file in folder.glob("*.csv"):
        stored = pd.read_csv(file).select_dtypes("number").dropna(axis=1)
        pd.testing.assert_frame_equal(found.tables[file.stem][stored.columns], stored, check_dtype=False)
    assert found.plot().axes and "<table" in found._repr_html_()
