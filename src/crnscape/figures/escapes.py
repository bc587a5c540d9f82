"""Figures of the escapes: the NEP along them, their barrier tree, their descents and their sensitivities."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from crnscape.arrays import Array
from crnscape.figures import style
from crnscape.figures.projection import Scale, spread
from crnscape.figures.source import DAGGER
from crnscape.figures.view import EscapeView, View, class_name

DISTANCE = "distance along the escape (share of its length)"
RISE = "NEP above the start"
_NAMED = 16

_NUMBERED = 90  # leaves that have room for an id

RANKED = 10
SENSITIVITY = "d action / d ln(parameter)"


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
        look = style.UNCONVERGED | {"label": f"{DAGGER} unconverged"} if route.doubted else look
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
        ax.annotate(
            style.plain(class_name(classes[index]), 48),
            *where,
            textcoords="axes fraction",
            va="center",
            arrowprops=leader,
        )


def _end(view: View, route: EscapeView) -> str:
    return "extinction" if route.row["extinction"] else "unstable cycle" if route.ends[1] in view.cycles else "saddle"


@dataclass(eq=False)
class Basin:
    """A stable state at its NEP, or several basins at the lowest NEP that joins them."""

    level: float
    states: list[int]  # from left to right
    parts: list["Basin"] = field(default_factory=list)
    doubted: bool = False


def basins(view: View) -> list[Basin]:
    """One tree for each piece of the network. States with no finite NEP are left out."""
    states = view.attractors[np.isfinite(view.attractors["nep"])]
    top = {state.Index: Basin(state.nep, [state.Index], doubted=state.doubted) for state in states.itertuples()}
    passes = [
        (states["nep"][route.ends[0]] + route.row["action"], route.ends[0], int(route.row["target"]), route.doubted)
        for route in view.routes
        if len(route.q) and route.ends[0] in top and route.row["target"] in top
    ]
    for level, source, target, is_doubted in sorted(passes):
        if top[source] is not top[target]:
            # Basins that join at one level, as mirror images do, hang from one bar.
            sides = top[source], top[target]
            is_bar = [bool(side.parts) and np.isclose(side.level, level, rtol=1e-6, atol=0) for side in sides]
            parts = [part for side, bar in zip(sides, is_bar, strict=True) for part in (side.parts if bar else [side])]
            is_doubted |= any(side.doubted for side, bar in zip(sides, is_bar, strict=True) if bar)
            parts.sort(key=lambda part: (round(states["nep"][part.states].min(), 9), min(part.states)))
            parts = parts[1::2][::-1] + parts[::2]  # the deepest in the middle
            joined = Basin(level, [state for part in parts for state in part.states], parts, is_doubted)
            top |= dict.fromkeys(joined.states, joined)
    return list(dict.fromkeys(top.values()))


def draw_barrier_tree(ax: Axes, view: View) -> None:
    roots = basins(view)
    order = [state for root in roots for state in root.states]
    place = {state: index for index, state in enumerate(order)}

    def middle(basin: Basin) -> float:
        """A basin's stem rises from its deepest state."""
        return middle(basin.parts[len(basin.parts) // 2]) if basin.parts else place[basin.states[0]]

    bars: dict[bool, list[tuple[float, float]]] = {False: [], True: []}
    pending = list(roots)
    while pending:
        basin = pending.pop()
        pending += basin.parts
        for part in basin.parts:
            corner = [(middle(part), basin.level), (middle(basin), basin.level), (np.nan, np.nan)]
            bars[basin.doubted] += [(middle(part), part.level), *corner]
    if bars[False]:
        ax.plot(*np.transpose(bars[False]), label="lowest way between basins", **style.varied(style.ESCAPE, lw=0.9))
    if bars[True]:
        ax.plot(*np.transpose(bars[True]), label="by an unconverged escape", **style.UNCONVERGED)
    states, size = view.attractors.loc[order], float(np.clip(300 / len(order), 2, style.STABLE["ms"]))
    ax.plot(states["nep"].to_numpy(), label="stable state", **style.varied(style.STABLE, ms=size))
    if (unsure := states["doubted"].to_numpy()).any():
        ax.plot(np.flatnonzero(unsure), states["nep"][unsure], label=style.DOUBT_LABEL, **style.DOUBTED)
    ax.set(xlabel="stable state", ylabel="NEP", xlim=(-0.8, len(order) - 0.2), xticks=[])
    if len(order) <= _NUMBERED:
        crowded: style.Style = {"rotation": 90, "fontsize": 5.5} if len(order) > 20 else {}
        ax.set_xticks(range(len(order)), [style.plain(view.label(state), 24) for state in order], **crowded)


def excess(history: pd.DataFrame, action: float) -> Array:
    """How far each iteration is from the final action, relatively. Empty where it is not off at all."""
    gap = np.abs(history["action"].to_numpy() - action) / (abs(action) or 1.0)
    return np.where(gap > 0, gap, np.nan)


def draw_descent(ax: Axes, history: pd.DataFrame, action: float, doubted: bool = False) -> None:
    """One escape's rows of `history`, against the `action` that it ended with. May be called again to overlay."""
    iteration = history["iteration"].to_numpy()
    dots: style.Style = {"marker": ".", "ms": 3} if len(history) < 30 else {}
    look = style.UNCONVERGED if doubted else style.ESCAPE
    label = style.qualified("|action / final action − 1|", doubted)
    ax.plot(iteration, excess(history, action), label=label, **look | dots)
    ax.plot(iteration, _positive(history["step"]), color=style.GREY, lw=0.5, alpha=0.7, zorder=1, label="step", **dots)
    if (history["cutoff"] > 0).any():  # only the paper's own step has a filter
        ax.plot(iteration, _positive(history["cutoff"]), color=style.GREEN, lw=0.9, label="filter cutoff", **dots)
    if (history["delta"] > 0).any():
        ax.plot(iteration, _positive(history["delta"]), "s", ms=3, color=style.ORANGE, label="distance Δ")
    for annealed in iteration[1:][np.diff(history["points"]) != 0]:
        ax.axvline(annealed, color=style.PALE, lw=0.8, zorder=0, label="more points")
    ax.set(yscale="log", xlabel="iteration")
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.yaxis.set_major_locator(LogLocator(numticks=6))
    ax.yaxis.set_minor_locator(NullLocator())


def refinement(view: View, route: EscapeView) -> tuple[Array, Array]:
    """The iterations of Newton's method, counted on from those of AFGD, and their excess. None without refinement."""
    if "refinement" not in view.tables:
        return np.empty(0), np.empty(0)
    rows = view.rows("refinement", route)
    return route.row["afgd_iterations"] + 1 + rows["iteration"].to_numpy(), excess(rows, route.row["action"])


def draw_refinement(ax: Axes, view: View, route: EscapeView) -> None:
    """Newton's steps, down to the stated error of the result. What lies below that has no meaning."""
    iteration, gap = refinement(view, route)
    if not len(iteration):
        return
    colour, error = style.VERMILION if route.doubted else style.BLUE, route.row["action_error"] / route.row["action"]
    dots: style.Style = {"marker": "o", "ms": 3, "mfc": "white", "mew": 0.7} if len(gap) < 30 else {}
    ax.plot(iteration, np.fmax(gap, error), color=colour, lw=0.7, label="Newton's method", **dots)
    ax.plot(iteration[-1] + 1, error, "*", ms=7, color=colour, label=style.qualified("final error", route.doubted))


def _positive(values: Sequence[float]) -> Array:
    return np.where(np.asarray(values) > 0, values, np.nan)


def ranked(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of the parameters that have an effect, the largest in size first."""
    rows = rows[np.isfinite(rows["log_derivative"]) & (rows["log_derivative"] != 0)]
    return rows.iloc[np.argsort(-rows["log_derivative"].abs().to_numpy(), kind="stable")]


def draw_sensitivities(ax: Axes, rows: pd.DataFrame, doubted: bool = False) -> None:
    """One escape's rows of `sensitivities`."""
    top = ranked(rows).head(RANKED)
    values, places = top["log_derivative"].to_numpy(), np.arange(len(top))
    look: style.Style = {"hatch": "////", "edgecolor": style.VERMILION, "lw": 0.6} if doubted else {}
    signs = ("raises", values >= 0, style.BLUE), ("lowers", values < 0, style.ORANGE)
    for effect, chosen, colour in signs:
        if chosen.any():
            label = style.qualified(f"an increase {effect} the barrier", doubted)
            ax.barh(places[chosen], values[chosen], 0.7, color=colour, label=label, **look)
    ax.axvline(0, color=style.INK, lw=0.6)
    ax.set_yticks(places, [style.plain(name, 22) for name in top["parameter"]])
    ax.set(ylim=(len(top) - 0.4, -0.6), xlabel=SENSITIVITY)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
