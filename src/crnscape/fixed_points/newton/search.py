"""A seeded search for the positive roots on one face: damped Newton from many starts, for any rate laws.

It solves log(gain/loss) = 0 in the logarithms of the amounts. Those equations are nearly linear wherever one term
leads on each side, so a start may be many decades from its root.
"""

import numpy as np

from crnscape.arrays import Array, Mask
from crnscape.errors import InputError
from crnscape.fixed_points.newton.balance import Balance
from crnscape.fixed_points.newton.roots import Roots
from crnscape.fixed_points.scales import typical_amounts

STARTS = 192  # in one round, or fewer in a large model
ENTRIES = 1_500_000  # of all the starts' equations together
MAX_POINTS = 5000
STAGES, STEPS = 4, 10  # each stage combines the equations afresh, which also frees a start from a local minimum


def search(roots: Roots, present: Mask, random: np.random.Generator, patience: int) -> None:
    """Adds to the roots until `patience` rounds in a row bring none."""
    if not present.any():
        roots.add(np.zeros((1, len(present))))
        return
    model = roots.balance.system.model
    centre = np.log(typical_amounts(model))[present]
    count = min(max(ENTRIES // (len(present) * (len(present) + len(model.jumps))), 8), STARTS)
    idle, before, is_sampled = 0, len(roots.q), False
    while idle < patience:
        known = np.log(roots.on(present)[:, present])
        idle = 0 if roots.add(descend(roots.balance, present, _starts(centre, known, count, random))).new else idle + 1
        is_swamped = len(roots.q) - before > MAX_POINTS
        if len(known) > MAX_POINTS // 10 and not is_sampled:
            # If nearly all of a fresh sample is new, the points in hand are far less than a tenth of them all.
            spread = known.std(axis=0) * random.normal(size=(count, len(centre)))
            sample = descend(roots.balance, present, known.mean(axis=0) + spread)
            is_swamped |= roots.add(sample).new > max(0.97 * len(sample), count / 3)
            is_sampled = True
        if is_swamped:
            raise InputError(
                f"the model has more than {MAX_POINTS:,} fixed points, which is the limit of the search. Cut it down, "
                "or ask for single escapes with crnscape.escape"
            )


def check(roots: Roots, present: Mask, random: np.random.Generator, suspects: Array) -> None:
    """A short search for what a homotopy missed, which also starts from the logarithms where its paths stalled."""
    if len(suspects := np.unique(suspects.round(), axis=0)):
        roots.add(descend(roots.balance, present, random.permutation(suspects)[:STARTS]))
    search(roots, present, random, patience=2)


def _starts(centre: Array, known: Array, count: int, random: np.random.Generator) -> Array:
    """Logarithms: around the typical amounts, and around, between and mixed from the roots that are known."""
    shape = (count // 4, len(centre))

    def scatter(least: float, most: float) -> Array:
        return np.geomspace(least, most, shape[0])[:, None] * random.normal(size=shape)

    def pick() -> Array:
        return random.choice(known, shape[0]) if len(known) else centre + scatter(0.3, 10)

    between = pick()
    between += random.uniform(size=(shape[0], 1)) * (pick() - between) + scatter(0.01, 1)
    mixed = np.where(random.uniform(size=shape) < 0.5, pick(), pick()) + scatter(0.01, 1)
    return np.vstack([centre + scatter(0.1, 15), pick() + scatter(0.1, 10), between, mixed])


@np.errstate(all="ignore")
def descend(balance: Balance, present: Mask, y: Array) -> Array:
    """(fewer points, species): the distinct amounts near a root that the starts y, which are logarithms, reach."""

    def amounts(y: Array) -> Array:
        q = np.zeros((len(y), len(present)))
        q[:, present] = np.exp(y)
        return q

    def equations(y: Array, rows: Array) -> tuple[Array, Array, Array]:
        q = amounts(y)
        values, slopes = balance.terms(q)
        signed = rows * values[:, None]
        sides = []
        for side in (signed > 0, signed < 0):
            total = (signed * side).sum(axis=2, keepdims=True)
            total[total == 0] = 1e-300
            sides.append((np.log(np.abs(total[..., 0])), (rows * side / total) @ slopes))
        residual, matrix = sides[0][0] - sides[1][0], ((sides[0][1] - sides[1][1]) * q[:, None])[..., present]
        merit = (residual**2).sum(axis=1)
        return residual, matrix, np.where(np.isfinite(merit + matrix.sum(axis=(1, 2))), merit, np.inf)

    arrived = []
    for _ in range(STAGES):
        rows = balance.coefficients(np.abs(balance.terms(amounts(y))[0]))
        residual, matrix, merit = equations(y, rows)
        radius = np.full(len(y), 3.0)
        for _ in range(STEPS):
            arrived.append(y[merit < 1e-20])
            going = (merit >= 1e-20) & (merit < np.inf)
            y, rows, residual, matrix, merit, radius = (a[going] for a in (y, rows, residual, matrix, merit, radius))
            if not len(y):
                break
            normal = matrix.mT @ matrix
            normal += (1e-13 * normal.max(axis=(1, 2), keepdims=True) + 1e-30) * np.eye(y.shape[1])
            step = -np.linalg.solve(normal, matrix.mT @ residual[..., None])[..., 0]
            length = np.abs(step).max(axis=1)
            trial = y + step * np.minimum(1, radius / length)[:, None]
            new = equations(trial, rows)
            better = new[2] < merit
            y[better], residual[better], matrix[better], merit[better] = (a[better] for a in (trial, *new))
            radius = np.where(better, np.minimum(2 * radius, 20), np.minimum(radius, length) / 4)
        if not len(y):
            break
    else:
        arrived.append(y[merit < 1e-12])  # a multiple root is approached slowly
    ends = np.vstack(arrived)
    return amounts(ends[np.unique(ends.round(7), axis=0, return_index=True)[1]])
