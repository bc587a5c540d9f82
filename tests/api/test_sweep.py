"""`parameter_sweep`."""

import numpy as np
import pandas as pd
import pytest

import crnscape
from crnscape import InputError

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.CrnscapeWarning")


@pytest.fixture(scope="module")
def model():
    return crnscape.load("schlogl1")


@pytest.fixture(scope="module")
def sweep(model):
    return crnscape.parameter_sweep(model, {"k0": np.linspace(5.4, 6.6, 13)}, volumes=[100])


def test_the_folds_and_the_coexistence_are_where_the_closed_forms_put_them(sweep):
    assert sweep.bifurcations.param_k0.tolist() == pytest.approx([6 - 2 / 27**0.5, 6.1026787430, 6 + 2 / 27**0.5])
    assert sweep.networks.attractors.tolist() == [1] * 3 + [2] * 7 + [1] * 3
    assert sweep.fixed_points.branch.nunique() == 3


def test_a_value_has_the_result_of_a_single_network(model, sweep):
    alone = crnscape.heteroclinic_network(model.at({"k0": 6.1}), volumes=[100])
    rows = sweep.escapes[np.isclose(sweep.escapes.param_k0, 6.1)]
    assert rows.action.tolist() == pytest.approx(alone.escapes.action.tolist(), rel=1e-9)
    pd.testing.assert_frame_equal(sweep.network({"k0": 6.1}).lifetimes, alone.lifetimes)
    with pytest.raises(InputError, match="no network at"):
        sweep.network({"k0": 6.15})


def test_a_doubt_that_differs_only_in_its_numbers_is_said_once(sweep):
    (text,) = (text for text in sweep.doubts if "holds from about" in text)
    assert text.startswith("At k0 = 5.7, and likewise at 3 more: ")


def test_scenarios_keep_their_names(model):
    rows = [{"scenario": "wild type"}, {"scenario": "<b>mutant</b>", "k0": 5}]
    found = crnscape.parameter_sweep(model, scenarios=rows)
    assert found.networks[["scenario", "param_k0", "attractors"]].to_numpy().tolist() == [
        ["wild type", 6, 2],
        ["<b>mutant</b>", 5, 1],
    ]
    assert len(found.network("wild type").escapes) == 2
    assert "&lt;b&gt;mutant" in found._repr_html_() and "<b>mutant" not in found._repr_html_()


def test_two_parameters_give_a_grid(model):
    found = crnscape.parameter_sweep(model, {"k0": "5:6:2", "k3": [1, 2]})
    assert found.networks[["param_k0", "param_k3"]].to_numpy().tolist() == [[5, 1], [5, 2], [6, 1], [6, 2]]


@pytest.mark.parametrize(
    ("values", "cause"),
    [({"k9": [1]}, "k9"), ({}, "nothing to sweep"), ([1, 2], "by the parameter's name"), ({"k0": [-1]}, "negative")],
)
def test_bad_values_name_their_cause(model, values, cause):
    with pytest.raises(InputError, match=cause):
        crnscape.parameter_sweep(model, values)
