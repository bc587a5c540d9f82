import numpy as np
import pytest
from scipy.integrate import quad

import crnscape
from crnscape.errors import InputError
from crnscape.paper.shooting import shoot
from tests.support import MODELS, reference

SELKOV = crnscape.load(MODELS / "selkov.crn")
STABLE, SADDLE = np.array([80.0, 2.0]), np.array([68.0, 8.0])


@pytest.mark.slow
def test_an_escape_of_selkov_has_the_reference_action():
    (wanted,) = (row["action"] for row in reference("selkov")["escapes"] if row["stable"]["X1"] == STABLE[0])
    shots = shoot(SELKOV, STABLE, SADDLE, rays=6)
    assert shots.escape.action == pytest.approx(wanted, rel=1e-8)
    assert shots.escape.q[[0, -1]] == pytest.approx(np.array([STABLE, SADDLE]), abs=0.01)
    for ray in [shots.escape, *shots.fan]:
        rates = SELKOV.rates(ray.q)
        assert np.abs((np.expm1(ray.p @ SELKOV.changes.T) * rates).sum(axis=1)).max() < 1e-10 * rates.max()


def test_an_uncoupled_compartment_escapes_as_in_one_dimension():
    def momentum(x):
        return np.log((11 * x + x**3) / (6 + 6 * x**2))

    model = crnscape.load(MODELS / "schlogl2.crn", {"d": 0})
    hit = shoot(model, np.array([1.0, 3.0]), np.array([2.0, 3.0]), rays=7).escape
    assert hit.action == pytest.approx(quad(momentum, 1, 2)[0], rel=1e-8)
    on_the_way = hit.q[:, 0] < 1.99  # closer to the saddle, a shot turns away
    assert hit.p[on_the_way, 0] == pytest.approx(momentum(hit.q[on_the_way, 0]), abs=1e-7)


def test_a_fan_that_encloses_no_hit_gives_no_escape():
    shots = shoot(SELKOV, STABLE, SADDLE, rays=1)
    assert shots.escape is None
    assert len(shots.fan) == 1


@pytest.mark.parametrize("name", ["schlogl1", "schlogl3"])
def test_other_dimensions_are_refused(name):
    model = crnscape.load(MODELS / f"{name}.crn")
    with pytest.raises(InputError, match="two species"):
        shoot(model, np.ones(len(model.species)), np.full(len(model.species), 2.0))
