"""Arrowheads that show the direction of a curve."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from crnscape.arrays import Array
from crnscape.figures.canvas import style
from crnscape.figures.views.curves import arc_length


def arrowhead(
    ax: Axes, line: Array, page: Array, colour: object, size: float = 10, share: float = 0.535, zorder: float = 3.5
) -> None:
    """At this share of the line's length on the page. Just past the middle, it misses one that comes the other way."""
    along = arc_length(page)
    if along[-1] > 0.04:  # or the head would hide the line
        spots = share * along[-1] + np.array([0, 1e-4 * along[-1]])
        tail, head = zip(*(np.interp(spots, along, column) for column in line.T), strict=True)
        look: style.Style = {"arrowstyle": "-|>", "mutation_scale": size, "color": colour, "lw": 0, "zorder": zorder}
        ax.add_artist(FancyArrowPatch(tail, head, shrinkA=0, shrinkB=0, in_layout=False, **look))
