"""The states with the relaxations between them (the proxy network), or with the escapes (the heteroclinic network)."""

import numpy as np
from matplotlib.axes import Axes

from crnscape.figures.canvas import style
from crnscape.figures.canvas.projection import Projection
from crnscape.figures.network.paths import draw_escapes, draw_relaxations, nep_label
from crnscape.figures.network.states import draw_fixed_points
from crnscape.figures.views.network import View


def draw_proxy_network(ax: Axes, view: View, projection: Projection) -> None:
    """The fixed points, and the relaxations from the saddles."""
    projection.apply(ax)
    lines = draw_relaxations(ax, view, projection)
    draw_fixed_points(ax, view, projection, lines)
    if len(view.places) == 1 and not view.orbits:  # a lone point has no extent to set the scale by
        ax.update_datalim(projection(np.array([[0.0], [2.0]]) * np.where(view.q > 0, view.q, 0.5)))
    if projection.is_line:
        ax.set(yticks=[], ylim=(-1, 1))
        ax.spines["left"].set_visible(False)


def draw_network(ax: Axes, view: View, projection: Projection, coloured: bool = True) -> None:
    """The escapes, coloured by the NEP along them or in one colour. With one axis, the NEP is their height."""
    projection.apply(ax)
    is_plain = projection.is_line or len(view.routes) > style.CROWD or view.orbits  # spirals would hide the escapes
    lines = [] if is_plain else draw_relaxations(ax, view, projection, False)
    lines += draw_escapes(ax, view, projection, coloured and not projection.is_line)
    draw_fixed_points(ax, view, projection, lines, heights=view.levels)
    if projection.is_line:
        ax.set_ylabel(nep_label(view))
        ax.margins(y=0.12)
