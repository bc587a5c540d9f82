"""The NEP along each escape."""

import numpy as np
from matplotlib.axes import Axes

from crnscape.figures.canvas import style
from crnscape.figures.canvas.labels import spread
from crnscape.figures.canvas.projection import Scale
from crnscape.figures.views.network import View
from crnscape.figures.views.paths import Route, class_name

DISTANCE = "distance along the escape (share of its length)"
RISE = "NEP above the start"
_NAMED = 16


def draw_profiles(ax: Axes, view: View) -> None:
    """One curve for each class of escapes, from its stable state to its saddle, named at its end."""
    classes = view.classes
    heights = np.array([group[0].nep[-1] for group in classes])
    scale = Scale.suiting(heights[heights > 0])
    scale.apply(ax, "y")
    colours = []
    for index, (route, *_) in enumerate(classes):
        look = style.ESCAPE | {"color": style.series(index)["color"]}
        look = look if len(classes) <= _NAMED else style.ESCAPE | {"lw": 0.5}
        look = style.UNCONVERGED | {"label": f"{style.DAGGER} unconverged"} if route.doubted else look
        ax.plot(route.distance, route.nep, **look)
        colours.append(look["color"])
    ends = dict.fromkeys(_end(view, group[0]) for group in classes)
    ax.plot(np.ones(len(heights)), heights, clip_on=False, label=" or ".join(ends), **style.SADDLE)
    low, high = (scale.floor / 30, 2 * heights.max()) if scale.name == "log" else (0.0, 1.05 * heights.max() or 1.0)
    ax.set(xlim=(0, 1), ylim=(low, high), xlabel=DISTANCE, ylabel=RISE)

    # Of too many to name, the lowest and the highest still are.
    named = list(range(len(classes))) if len(classes) <= _NAMED else [0, len(classes) - 1]
    bottom, top = scale(np.array([low, high]))
    places = spread((scale(heights[named]) - bottom) / (top - bottom), 0.055)
    for index, place in zip(named, places, strict=True):
        leader = {"arrowstyle": "-", "color": colours[index], "lw": 0.7, "relpos": (0, 0.5), "shrinkB": 4}
        where = (1, heights[index]), (1.07, place)
        ax.annotate(class_name(classes[index]), *where, textcoords="axes fraction", va="center", arrowprops=leader)


def _end(view: View, route: Route) -> str:
    return "extinction" if route.row["extinction"] else "unstable cycle" if route.ends[1] in view.cycles else "saddle"
