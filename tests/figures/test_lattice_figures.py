"""What the figures of a lattice show."""

import numpy as np
import pytest

import crnscape
from crnscape.figures.lattice import Layout
from tests.figures.drawn import assert_legible, labelled, model_of, pages_of, printed, quietly
from tests.support import case

SCHLOGL = "0 <=> X, 6.2, 11\n2 X <=> 3 X, 6, 1\ninitial X = 1\n"


def test_a_ring_shows_its_nucleus_in_the_middle_and_then_growing():
    network = quietly(crnscape.heteroclinic_network, crnscape.load(case("ring.crn"), {"N": 70}))
    pages = pages_of(network)
    assert "70 copies" in assert_legible(pages["nucleus"])
    sites, profile = labelled(printed(pages["nucleus"])[0].axes[0], "saddle").T
    assert profile.max() == pytest.approx(2.21, abs=0.03) and abs(sites[profile.argmax()] - sites.mean()) <= 1
    assert "time" in assert_legible(pages["escape_in_space"])
    rows = printed(pages["escape_in_space"])[0].axes[0].collections[0].get_array()
    assert rows[0].max() < 1.2 and rows[-1].min() > profile.max()
    assert "first of 70 sites" in assert_legible(pages["reactions"])


@pytest.mark.slow
def test_a_grid_has_snapshots(tmp_path):
    model = model_of(tmp_path, f"lattice grid 6 x 7\ndiffuse X, 0.8\n{SCHLOGL}")
    pages = pages_of(quietly(crnscape.heteroclinic_network, model))
    assert "column" in assert_legible(pages["nucleus"]) and "beyond" in assert_legible(pages["escape_in_space"])
    totals = [ax.collections[0].get_array().sum() for ax in printed(pages["escape_in_space"])[0].axes[:5]]
    assert (np.diff(totals) > 0).all()


def test_a_ring_that_is_written_out_is_laid_out_too():
    layout = Layout.of(crnscape.load(case("ring20.crn")))
    assert layout.wraps and layout.columns.ravel().tolist() == list(range(20))
    assert Layout.of(crnscape.load("schlogl6")) is None
