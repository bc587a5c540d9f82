"""The sparse forms of a system, against dense linear algebra on the model's own arrays."""

import re

import numpy as np
import pytest

import crnscape
from crnscape.model.system import System


def random_network(folder, seed, species, is_closed):
    rng = np.random.default_rng(seed)
    lines, used = [], set()
    for _ in range(species * 3 // 4):
        a, b, c, d = rng.choice(species, 4, replace=False)
        lines.append(f"S{a} + S{b} <=> S{c} + S{d}, 2, 3" if rng.random() < 0.5 else f"2 S{a} <=> S{b} + S{c}, 1, 2")
        used |= set(re.findall(r"S\d+", lines[-1]))
    lines += [f"initial {name} = 1" for name in sorted(used)]
    if not is_closed:
        lines += [f"0 <=> S{i}, 1, 2" for i in range(species)]
    (path := folder / "random.crn").write_text("\n".join(lines))
    model = crnscape.load(path)
    return model, rng.uniform(0.5, 2, len(model.species)), rng


@pytest.mark.filterwarnings("ignore::crnscape.errors.CrnscapeWarning")
@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("seed, species", [(0, 8), (1, 30), (2, 70), (3, 90)])
def test_coordinates_and_sparse_derivatives(tmp_path, seed, species, is_closed):
    model, q, rng = random_network(tmp_path, seed, species, is_closed)
    system = System.of(model, q, amounts=q)
    ranks = [np.linalg.matrix_rank(model.changes[:, np.argsort(q)[: k + 1]]) for k in range(len(q))]
    assert sorted(np.argsort(q)[np.diff(ranks, prepend=0) > 0]) == system.independent.tolist()
    assert system.jumps @ system.basis.T == pytest.approx(model.changes)
    assert model.changes @ system.conservation_laws.T == pytest.approx(0, abs=1e-9)
    p = 0.1 * rng.normal(size=(3, system.dimension))
    assert system.momenta(p) == pytest.approx(p @ np.linalg.pinv(system.basis))

    x = np.tile(system.coordinates(q), (3, 1))
    dense, sparse = system.derivatives(x, p), system.sparse_derivatives(x, p)
    assert np.allclose(sparse.H, np.expm1(p @ system.jumps.T) @ model.rates(q))
    for whole, thin in zip(dense[1:3], sparse[1:3], strict=True):
        assert thin == pytest.approx(whole)
    for whole, thin in zip(dense[3:], sparse[3:], strict=True):
        blocks = thin.toarray().reshape(3, system.dimension, 3, -1)
        assert np.allclose(blocks[range(3), :, range(3)], whole)
    jacobian = System.unreduced(model).sparse_jacobian(q).toarray()
    assert np.allclose(jacobian, model.changes.T @ model.rates_by_species(q))
