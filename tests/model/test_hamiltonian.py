"""The compiled Hamiltonian against its formula and against finite differences."""

import numpy as np
import pytest

import crnscape
from crnscape.model.system import System

LAWS = """
A => B; 2*A^2.5/(1 + A^2.5)
B => A; B*exp(-C)
A + B => C; A*B*(2 + sin(C))*(2 + cos(A))
C => A + B; ln(1 + C)*(1 + tanh(B)) + C^(1 + A)
A = 1; B = 2; C = 0.5
"""


@pytest.mark.parametrize("seed", range(5))
def test_derivatives_on_a_conserved_class(tmp_path, seed):
    (tmp_path / "laws.ant").write_text(LAWS)
    system = System.of(crnscape.load(tmp_path / "laws.ant"))
    rng = np.random.default_rng(seed)
    x, p = rng.uniform(0.3, 1.5, 2), rng.normal(size=2) * 10.0 ** (-seed / 2)

    def formula(x, p):
        A, B = x
        C = (4 - A - B) / 2
        rates = [2 * A**2.5 / (1 + A**2.5), B * np.exp(-C), A * B * (2 + np.sin(C)) * (2 + np.cos(A))]
        rates.append(np.log1p(C) * (1 + np.tanh(B)) + C ** (1 + A))
        return np.expm1(np.array([[-1, 1], [1, -1], [-1, -1], [1, 1]]) @ p) @ rates

    def slope(f, at):
        return np.stack([(f(at + step) - f(at - step)) / 2e-5 for step in 1e-5 * np.eye(2)], axis=-1)

    H = system.derivatives(x, p)
    assert float(H.H) == pytest.approx(formula(x, p), rel=1e-12)
    assert H.H_p == pytest.approx(slope(lambda p: formula(x, p), p), abs=1e-7)
    assert H.H_x == pytest.approx(slope(lambda x: formula(x, p), x), abs=1e-7)
    assert H.H_pp == pytest.approx(slope(lambda p: system.derivatives(x, p).H_p, p), abs=1e-7)
    assert H.H_px == pytest.approx(slope(lambda x: system.derivatives(x, p).H_p, x), abs=1e-7)
    assert H.H_xx == pytest.approx(slope(lambda x: system.derivatives(x, p).H_x, x), abs=1e-7)


def test_a_wrong_shape_never_reaches_the_kernel():
    with pytest.raises(ValueError, match="expected 2 coordinates"):
        System.of(crnscape.load("selkov")).drift(np.ones(3))
