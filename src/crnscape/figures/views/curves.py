"""Polylines: their length, and new points along them."""

from collections.abc import Sequence

import numpy as np

from crnscape.arrays import Array


def arc_length(points: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])[: len(points)]


def resampled(rows: Array, along: Array, count: int) -> Array:
    """(count, columns): the rows at even steps of `along`."""
    steps = np.linspace(along[0], along[-1], count)
    return np.column_stack([np.interp(steps, along, column) for column in rows.T])


def joined(lines: Sequence[Array]) -> Array:
    """The first two columns of several lines as one line with gaps, which draws far faster than many."""
    return np.concatenate([part for line in lines for part in (line[:, :2], np.full((1, 2), np.nan))])
