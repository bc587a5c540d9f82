"""Newton's method, from a point near a fixed point onto it."""

import numpy as np

from crnscape.arrays import Array
from crnscape.fixed_points.balance import NOISE, Balance
from crnscape.model.system import System

MAX_STEPS = 80  # a multiple root is approached by a constant factor at each


def polish(system: System, q: Array) -> Array | None:
    """The root in the system's class that Newton's method reaches from q, with exact zeros on the boundary."""
    root = polish_all(Balance(system), np.array(q, dtype=float)[None])[0]
    return root if np.isfinite(root).all() else None


@np.errstate(all="ignore")
def polish_all(balance: Balance, starts: Array) -> Array:
    """(points, species): the root reached from each start, or a row of NaN."""
    roots = np.full(starts.shape, np.nan)
    q, index = np.maximum(starts, 0.0), np.arange(len(starts))
    peak, last_move = q, np.full(len(q), 1e-10)
    for _ in range(MAX_STEPS):
        if not len(q):
            break
        here = balance.linearise(q)
        unit = np.divide(1, here.influence, out=np.zeros_like(q), where=here.influence > 0)
        matrix = here.jacobian * unit[:, None]
        valid = np.isfinite(matrix).all(axis=(1, 2)) & np.isfinite(here.residual + q).all(axis=1)
        matrix[~valid] = 0
        step = -unit * _least_squares(matrix, here.residual)
        move = np.nan_to_num(np.abs(step) / q).max(axis=1)
        at_noise = (np.abs(here.residual) <= NOISE).all(axis=1)

        # An amount on its way to zero never settles in relative terms, so it is put there. If that is wrong, the
        # reactions that make it bring it back.
        fading = (step < -0.1 * q) & (q + step <= peak * np.where(at_noise, 1e-3, 1e-10)[:, None])
        vanishing = (q > 0) & (fading | (at_noise[:, None] & (q < NOISE * unit)))
        # Within the noise, a step that does not shrink is noise too, and at a multiple root it can be long.
        done = valid & at_noise & ~vanishing.any(axis=1) & ((move >= last_move) | (move < 1e-15))
        roots[index[done]] = q[done]

        q = np.where(vanishing, 0.0, np.maximum(q + step, 0.0))
        peak = np.where(vanishing, 0.0, np.maximum(peak, q))
        going = valid & ~done
        q, index, peak, last_move = q[going], index[going], peak[going], 0.9 * np.minimum(move[going], 1e-2)
    return roots


def _least_squares(matrix: Array, right: Array) -> Array:
    """The shortest solutions. The entries are at most 1, so a singular value is negligible in absolute terms."""
    u, sigma, vt = np.linalg.svd(matrix)
    along = np.where(sigma > NOISE, (right[:, None] @ u)[:, 0] / sigma, 0.0)
    return (along[:, None] @ vt)[:, 0]
