"""The barrier tree, or disconnectivity graph: at what NEP the basins join."""

from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes

from crnscape.figures.canvas import style
from crnscape.figures.views.network import View

_NUMBERED = 90  # leaves that have room for an id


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
        ax.set_xticks(range(len(order)), map(str, order), **crowded)
