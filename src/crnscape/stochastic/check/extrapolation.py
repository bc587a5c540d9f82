"""The gap between the exact ln(rate) and the asymptotic one at one size, from the gaps at others.

If the route and its prefactor are right, the gap falls to zero: as 1/V in the end, and more slowly before that where a
saddle is flat or a focus weakly damped. A wrong or missing prefactor leaves a constant and a multiple of ln V. A missed
route makes the gap grow in proportion to V. Each combination of these terms, at each order of size, is a Gaussian
process. They are weighted by how well they explain the gaps that were measured (Bayesian model averaging), so a gap
that is plainly falling gives a small error, and an unclear one a large error.
"""

from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

from crnscape.arrays import Array

_NEAREST = 4  # sizes that count
_NOISE = 0.003  # of a gap, as the centres and the cores are rounded to the lattice
_SMOOTH = 2.0  # the range of ln V over which the falling term keeps its form
# The prior chance of each power of 1/V, and of each standard deviation of a term at the nearest measured size.
_POWERS = {1.0: 0.7, 0.5: 0.2, 0.2: 0.1}
_FALLING = {0.01: 0.15, 0.03: 0.2, 0.1: 0.25, 0.3: 0.2, 1.0: 0.15, 3.0: 0.05}
_CONSTANT = {True: {0.0: 0.9, 0.3: 0.07, 2.0: 0.03}, False: {2.0: 0.8, 8.0: 0.2}}  # by whether the prefactor is trusted
_GROWING = {0.0: 0.95, 0.3: 0.02, 1.5: 0.02, 10.0: 0.01}
# The falling term is expected to be at least this over V·action, although it may be seen just where it changes sign.
_USUAL, _USUAL_BELOW = 0.7, 1.5
_BY_LOGARITHM = 0.25  # the multiple of ln V, over the constant


def gap_at(
    volume: float, sizes: Array, gaps: Array, errors: Array, action: float, is_trusted: bool
) -> tuple[float, float]:
    """The median, and an error that twice over holds 95% of the posterior."""
    nearest = np.argsort(np.abs(np.log(sizes / volume)), kind="stable")[:_NEAREST]
    gaps, x = gaps[nearest], np.log(np.append(sizes[nearest], volume) / sizes[nearest[0]])
    terms = np.array(list(product(*(each.items() for each in (_POWERS, _FALLING, _CONSTANT[is_trusted], _GROWING)))))
    power, falling, constant, growing = terms[:, :, 0].T[:, :, None, None]
    together, apart = np.add.outer(x, x), np.subtract.outer(x, x)
    usual = _USUAL / max(sizes[nearest[0]] * action, _USUAL_BELOW)
    covariance = (falling**2 + usual**2) * np.exp(-power * together - (apart / _SMOOTH) ** 2 / 2)
    covariance += constant**2 * (1 + _BY_LOGARITHM**2 * np.outer(x, x)) + growing**2 * np.exp(together)
    seen, across = covariance[:, :-1, :-1] + np.diag(errors[nearest] ** 2 + _NOISE**2), covariance[:, -1, :-1]
    inverse = np.linalg.inv(seen)
    misfit = inverse @ gaps @ gaps + np.linalg.slogdet(seen)[1]
    weights = softmax(np.log(terms[:, :, 1]).sum(axis=1) - misfit / 2)
    influence = np.einsum("ki,kij->kj", across, inverse)
    means = influence @ gaps
    deviations = np.sqrt((covariance[:, -1, -1] - (influence * across).sum(axis=1)).clip(1e-12))
    far = (np.abs(means) + 5 * deviations).max()

    def below(gap: float) -> float:
        return float(weights @ ndtr((gap - means) / deviations))

    median = brentq(lambda gap: below(gap) - 0.5, -far, far)
    return median, brentq(lambda width: below(median + width) - below(median - width) - 0.95, 0, 2 * far) / 2
