"""`heteroclinic_network`, and the tables as a user meets them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from crnscape.api.network import Network, heteroclinic_network
from crnscape.errors import CrnscapeWarning
from crnscape.escapes.options import AfgdOptions
from tests.network.networks import LOGISTIC, frames, made_up, model_of, solved
from tests.support import reference


def test_the_tables_of_two_schlogl_compartments():
    with warnings.catch_warnings(action="error"):
        network = heteroclinic_network(model_of("schlogl2"))
    assert {name: len(getattr(network, name)) for name in reference("schlogl2")["rows"]} == reference("schlogl2")[
        "rows"
    ]
    assert network.doubts == [] and (network.attractors.caveat == "").all()
    assert len(network.eigenvalues) == 18 and len(network.relaxations) == 8 and network.rates.empty
    q = network.fixed_points.set_index("id").filter(regex="^q_")
    for row in network.escapes.itertuples():
        rows = f"stable == {row.stable} and saddle == {row.saddle}"
        path, down = (network.paths.query(f"kind == '{kind}' and {rows}") for kind in ("escape", "relaxation"))
        x, p = path[["q_X1", "q_X2"]].to_numpy(), path[["p_X1", "p_X2"]].to_numpy()
        assert x[[0, -1]] == pytest.approx(q.loc[[row.stable, row.saddle]].to_numpy())
        assert np.trapezoid(p, x, axis=0).sum() == pytest.approx(row.action, rel=1e-2)
        assert (path.t.iloc[0], path.nep.iloc[0], path.nep.iloc[-1]) == pytest.approx((0, 0, row.action))
        assert down[["q_X1", "q_X2"]].to_numpy()[[-1, 0]] == pytest.approx(x[[0, -1]], abs=1e-3)
        assert len(network.history.query(rows)) == row.afgd_iterations + 1
        first, *_, last = network.refinement.query(rows).action
        assert first > last == pytest.approx(row.action, rel=1e-8)


def test_volumes_can_be_added_afterwards():
    network = Network(solved("schlogl1"))
    assert network.at(2000, 3000).occupancy.volume.tolist() == [2000, 2000, 3000, 3000]
    with pytest.warns(CrnscapeWarning, match="At V = 10 "):
        network.at(10)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(network)).escapes, network.escapes)
    with pytest.raises(AttributeError, match="no table"):
        _ = network.escaped


def test_an_unconverged_escape_returns_and_warns():
    with pytest.warns(CrnscapeWarning, match="did not converge"):
        network = heteroclinic_network(model_of("selkov"), refine=False, afgd=AfgdOptions(max_iterations=2))
    assert network.attractors.caveat.str.contains("unconverged").all()


def test_no_attractor_is_a_normal_result():
    with pytest.warns(CrnscapeWarning, match="no stable fixed point"):
        network = heteroclinic_network(model_of("A --2--> 2 A\nA --1--> 0\n"), volumes=[100])
    assert network.fixed_points.kind.tolist() == ["saddle"]
    assert all(network.tables[name].empty for name in ("escapes", "attractors", "rates", "occupancy"))


def test_columns_keep_their_types_when_a_table_is_empty():
    full, empty = frames(made_up(2, [(0, 1, 1, 1)]), 10), frames(made_up(0, []))
    for name, table in full.items():
        assert empty[name].empty and empty[name].dtypes.to_dict() == table.dtypes.to_dict()
    assert frames(solved(LOGISTIC))["relaxations"].target.dtype == "Int64"
