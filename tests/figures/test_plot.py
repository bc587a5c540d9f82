"""The same figures on a user's axes."""

import matplotlib
import pytest
from matplotlib.figure import Figure

import crnscape
from tests.figures.drawn import labelled, network_of


def test_a_figure_keeps_to_the_users_axes_and_leaves_their_settings():
    settings, figure = dict(matplotlib.rcParams), Figure((8, 3))
    left, right = figure.subplots(1, 2)
    assert network_of("schlogl1", 300).plot(ax=left) is figure
    assert labelled(left, "stable state")[:, 0] == pytest.approx([1, 3])
    assert not right.has_data() and tuple(figure.get_size_inches()) == (8, 3) and not figure.legends
    assert dict(matplotlib.rcParams) == settings


def test_several_panels_divide_the_place_of_the_axes():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    network_of("schlogl1", 300).plot("sensitivities", ax=right)
    panels = [ax for ax in figure.axes if ax not in (left, right)]
    assert len(panels) == 2 and all(panel.get_position().x0 > left.get_position().x1 for panel in panels)


def test_one_escape_rises_to_its_action():
    ax = Figure().subplots()
    network_of("schlogl1", 300).escape(0, 1).plot(ax=ax)
    assert labelled(ax, "escape")[-1] == pytest.approx([2, 0.0134602959], rel=1e-3)


def test_a_figure_that_there_is_not_names_those_that_there_are():
    with pytest.raises(crnscape.InputError, match="no figure 'cycles'.*heteroclinic_network"):
        network_of("schlogl1", 300).plot("cycles")
