import numpy as np
import pytest

from crnscape.stochastic.check.extrapolation import gap_at

SIZES = np.array([20.0, 40.0, 80.0])


def estimate(law, volume, has_prefactor=True, sizes=SIZES):
    return gap_at(volume, sizes, law(sizes), np.zeros(len(sizes)), 0.2, has_prefactor)


@pytest.mark.parametrize("volume", [60, 160, 800])
@pytest.mark.parametrize(
    ("law", "has_prefactor"),
    [
        (lambda v: -4 / v + 30 / v**2, True),
        (lambda v: 3 / np.sqrt(v), True),
        (lambda v: 0.7 - 4 / v, True),  # a second route as good as the first
        (lambda v: 0.05 * v - 0.5, True),  # a cheaper one
        (lambda v: 1 + np.log(v) / 2 - 2 / v, False),
    ],
)
def test_each_kind_of_gap_is_covered(law, has_prefactor, volume):
    gap, error = estimate(law, volume, has_prefactor)
    assert abs(gap - law(volume)) <= 2 * error


def test_a_gap_that_falls_as_it_should_leaves_a_small_error_at_any_size():
    gap, error = estimate(lambda v: -4 / v, 1e9)
    assert abs(gap) < 0.01 and error < 0.05


def test_a_gap_that_grows_gives_the_missing_action():
    gap, error = estimate(lambda v: 0.05 * v - 0.5, 8000)
    assert gap / 8000 == pytest.approx(0.05, rel=0.1) and error < 0.2 * gap


def test_one_large_gap_leaves_a_large_error():
    assert estimate(lambda v: 0 * v + 1.5, 800, sizes=SIZES[-1:])[1] > 1
