"""The curves of a sweep of two parameters, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from crnscape.readers.load import loader
from tests.fixed_points.networks import builder
from tests.sweep.followed import BRUSSELATOR, SELKOV, TOGGLE, table


@pytest.fixture(scope="module")
def schlogl():
    return table("boundaries", loader("schlogl1"), k0=[4, 9], k1=[9.5, 12.5])


def schlogl_folds(k1):
    x = 2 + np.multiply.outer([1, -1], np.sqrt(np.maximum(4 - k1 / 3, 0)))
    return x**3 - 6 * x**2 + k1 * x


def test_folds_up_to_their_cusp(schlogl):
    folds = schlogl[schlogl.kind == "fold"]
    errors = np.abs(schlogl_folds(folds.param_k1.to_numpy()) / folds.param_k0.to_numpy() - 1)
    assert errors.min(axis=0).max() < 1e-7
    assert folds.curve.nunique() == 1 and (errors.argmin(axis=0) == [[0], [1]]).sum(axis=1).min() > 20
    (cusp,) = folds[folds.event == "cusp"].itertuples()
    assert (cusp.param_k0, cusp.param_k1) == pytest.approx((8, 12), rel=1e-7)


def test_coexistence_is_where_the_quadrature_vanishes(schlogl):
    def difference(k0, k1):
        low, _, high = np.sort(np.roots([1, -6, k1, -k0]).real)
        return quad(lambda x: np.log((k1 * x + x**3) / (k0 + 6 * x**2)), low, high, epsabs=1e-14)[0]

    line = schlogl[schlogl.kind == "coexistence"].sort_values("param_k1")
    assert line.curve.nunique() == 1 and len(line) > 10
    assert (line.param_k0.iloc[0], line.event.iloc[-1]) == (4, "cusp")
    for k0, k1 in line[["param_k0", "param_k1"]].to_numpy()[:-1]:
        assert k0 == pytest.approx(brentq(difference, *schlogl_folds(k1) + [1e-9, -1e-9], (k1,)), rel=1e-6)


def test_hopf_points_of_the_brusselator():
    rows = table("boundaries", builder(BRUSSELATOR), a=[0.5, 2], b=[1, 4])
    assert set(rows.kind) == {"hopf"} and rows.param_b.tolist() == pytest.approx(1 + rows.param_a**2, rel=1e-9)
    assert (rows.param_a.min(), rows.param_b.max()) == (0.5, 4)


def test_hopf_points_of_glycolysis_turn_back():
    rows = table("boundaries", builder(SELKOV), a=[0.01, 0.14], b=[0.1, 1.2])
    a, b = rows.param_a, rows.param_b
    assert np.abs(b**4 + (2 * a - 1) * b**2 + a + a**2).max() < 1e-9
    assert rows.curve.nunique() == 1 and a.max() == pytest.approx(1 / 8, rel=1e-3)


@pytest.mark.slow
def test_hopf_points_end_at_a_bogdanov_takens_point():
    """That of the Gray–Scott model is at f = k = 1/16, on its folds f = 4(f + k)²."""
    build = builder("f = 0.05 | k = 0.05 | 0 --f--> U | U --f--> 0 | U + 2V --1--> 3V | V --f--> 0 | V --k--> 0")
    rows = table("boundaries", build, k=[0.03, 0.07], f=[0.03, 0.1])
    folds, hopf = (rows[rows.kind == kind] for kind in ("fold", "hopf"))
    assert folds.param_f.tolist() == pytest.approx(4 * (folds.param_f + folds.param_k) ** 2, rel=1e-7)
    f, k = hopf.param_f, hopf.param_k
    assert ((f + k) ** 2).tolist() == pytest.approx(f * np.sqrt(k), rel=1e-6)
    for curve in folds, hopf:
        (point,) = curve[curve.event == "Bogdanov-Takens point"].itertuples()
        assert (point.param_f, point.param_k) == pytest.approx((1 / 16, 1 / 16), rel=1e-6)


@pytest.mark.slow
def test_pitchforks_of_a_symmetric_toggle():
    rows = table("boundaries", builder(TOGGLE.format("a")), a=[1, 4], n=[1.5, 4])
    n = rows.param_n
    assert set(rows.kind) == {"branch_point"}
    assert rows.param_a.tolist() == pytest.approx(n * (n - 1) ** (-1 - 1 / n), rel=1e-7)


@pytest.mark.slow
def test_mirror_images_coexist_on_the_diagonal():
    rows = table("boundaries", builder(TOGGLE.format("c")), a=[1, 3.5, 6], c=[1, 3.5, 6]).query("kind == 'coexistence'")
    assert rows.param_a.tolist() == pytest.approx(rows.param_c.tolist(), rel=1e-6)
    assert (rows.param_a.min(), rows.param_a.max()) == pytest.approx((2, 6), rel=1e-6)


@pytest.mark.slow
def test_three_lines_of_coexistence_meet_in_a_triple_point():
    """Two genes that each activate themselves and repress the other have a third state, with both on."""
    made = "=> {0}; {2}*{0}^4/(1/16 + {0}^4) + 1/(1 + 16*{1}^4) | {0} => ; {0} | {0} = 1"
    build = builder(f"a = 1 | c = 1 | {made.format('G', 'P', 'a')} | {made.format('P', 'G', 'c')}")
    ends = table("boundaries", build, a=[0.5, 1.5, 2.5], c=[0.5, 1.5, 2.5]).query("event == 'triple point'")
    assert ends.curve.nunique() == 3
    assert ends[["param_a", "param_c"]].to_numpy() == pytest.approx(ends.param_a.iloc[0], rel=1e-5)  # by symmetry
