"""The lift as the paper makes it: a constrained optimisation for each segment, here by SciPy's SLSQP."""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from crnscape.arrays import Array
from crnscape.model.system import System


def lift_by_segments(system: System, x: Array) -> Array:
    """The momentum on each segment of the curve x. Each solve starts from the line through the last two answers."""
    p = np.zeros((len(x) - 1, x.shape[1]))
    for n in range(len(p)):
        p[n] = _momentum(system, (x[n] + x[n + 1]) / 2, x[n + 1] - x[n], 2 * p[n - 1] - p[n - 2] if n > 1 else p[n])
    return p


def _momentum(system: System, x: Array, dx: Array, guess: Array) -> Array:
    """Maximises p·dx subject to H(p, x) ≤ 0.

    SLSQP starts from a unit Hessian, so it is given coordinates z in which the set H ≤ 0 is nearly the unit ball.
    """
    _, drift, _, noise, *_ = system.compiled.derivatives(x, np.zeros(len(x)))
    whitening = np.linalg.inv(np.linalg.cholesky(noise)).T
    radius = np.linalg.norm(drift @ whitening)
    frame = radius * whitening  # p = guess + frame·z
    slope = -dx @ frame / np.linalg.norm(dx @ frame)

    @lru_cache(maxsize=1)
    def slack(z: bytes) -> tuple[Array, Array]:
        H, H_p, *_ = system.compiled.derivatives(x, guess + frame @ np.frombuffer(z))
        return -H / radius**2, -H_p @ frame / radius**2

    inside = {"type": "ineq", "fun": lambda z: slack(z.tobytes())[0], "jac": lambda z: slack(z.tobytes())[1]}
    found = minimize(
        lambda z: slope @ z, np.zeros(len(x)), jac=lambda _: slope, method="SLSQP", constraints=inside, tol=1e-6
    )
    return guess + frame @ found.x
