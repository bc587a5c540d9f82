"""Roots whose Jacobian is singular: multiple roots, and points of a continuum."""

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.fixed_points.balance import NOISE, Balance
from crnscape.fixed_points.classify import BLUR, conditioning
from crnscape.fixed_points.closeness import separation
from crnscape.fixed_points.polish import newton_step, polish_all

REACH = 30 * BLUR  # well outside the blur of a multiple root


def slides(balance: Balance, q: Array, direction: Array) -> Mask:
    """Pushed along its weak direction, a multiple root is found again, while a point of a continuum stays there."""
    stays, returns = np.zeros((2, len(q)), dtype=bool)
    for pushed in q * np.exp(REACH * np.array([direction, -direction])):
        moved = polish_all(balance, pushed)
        is_simple = np.isfinite(moved).all(axis=1)
        is_simple[is_simple] = ~conditioning(balance, moved[is_simple]).singular
        stays |= newton_step(balance, pushed)[1] | ~is_simple & (separation(moved, pushed) < separation(moved, q))
        returns |= separation(moved, q) < np.where(is_simple, 2 * REACH, 3 * BLUR)
    return stays | ~returns


@np.errstate(all="ignore")
def centred(balance: Balance, q: Array, direction: Array) -> Array:
    """A multiple root to about ten digits, where Newton's method gives five for a triple one.

    With the other equations solved, one is left along the weak direction. Rounding scatters its roots, but hardly
    moves their mean. Where more than one direction is weak this fails, and q is returned.
    """
    here = balance.linearise(q[None])
    used = np.abs(here.rows[0]) @ np.abs(balance.terms(q[None])[0][0]) > 0
    if not used.any():
        return q
    matrix, across = here.jacobian[0, used] * q, np.eye(len(q)) - np.outer(direction, direction)
    weak = np.linalg.svd(matrix)[0][:, -1:]
    inverse = np.linalg.pinv(np.hstack([matrix @ across, weak]), rcond=1e-7)

    def slaved(distances: Array) -> tuple[Array, Array]:
        """The points at these distances along the direction, and the residual that is left at each."""
        y = distances[:, None] * direction
        for _ in range(12):
            step = balance.linearise(q * np.exp(y), here.rows).residual[:, used] @ inverse.T
            y -= step[:, :-1] @ across
        return q * np.exp(y), step[:, -1]

    nodes = np.polynomial.chebyshev.chebpts1(11)
    left = slaved(REACH / 3 * nodes)[1]
    if not np.isfinite(left).all():
        return q
    roots = REACH / 3 * np.polynomial.Chebyshev.fit(nodes, left, 7, domain=(-1, 1)).roots()
    near = roots[np.abs(roots) < 2 * BLUR]
    if not len(near):
        return q
    centre = slaved(near.real.mean(keepdims=True))[0]
    return centre[0] if (np.abs(balance.linearise(centre).residual) <= 2 * NOISE).all() else q
