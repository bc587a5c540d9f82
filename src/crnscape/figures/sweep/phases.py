"""Sweeps that are not a line: the phase diagram of two parameters, and tables of scenarios."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import BoundaryNorm, ListedColormap, to_rgb
from matplotlib.ticker import MaxNLocator

from crnscape.arrays import Indices
from crnscape.figures.canvas import style
from crnscape.figures.canvas.projection import Scale
from crnscape.figures.canvas.sheet import colour_bar
from crnscape.figures.sweep.lines import branch_look, parameter_scale
from crnscape.figures.views.standing import most_stable
from crnscape.figures.views.sweep import Sweep, place, within
from crnscape.results import LABEL

NAMED_SCENARIOS = 40
_PHASES = 12  # that get a colour of their own


def draw_phases(ax: Axes, sweep: Sweep, cases: pd.DataFrame, keys: list[str]) -> None:
    """Each value's cell, in the colour of its most stable branch."""
    least, species = sweep.states[most_stable(sweep.states)], sweep.leading_species(1)[0]
    best = least.groupby("case")["branch"].agg(lambda branches: tuple(sorted(branches))).reindex(cases["case"])
    colours, labels = ["white"], ["no stable state, or unknown"]
    code = np.zeros(len(cases), dtype=np.int64)
    for rank, branches in enumerate(best.value_counts().index):
        at = np.array([found == branches for found in best])
        if rank <= _PHASES:
            amounts = within(sweep.states, cases[at]).query("branch in @branches")
            named = f"branch {branches[0]}" if len(branches) == 1 else f"branches {_listed(branches)} tie"
            span = " to ".join(
                dict.fromkeys(
                    f"{value:.3g}" for value in (amounts[f"min_{species}"].min(), amounts[f"max_{species}"].max())
                )
            )
            labels.append(f"{named} ({style.plain(species, 16)}: {span})" if rank < _PHASES else "other branches")
            colours.append(_free_colour(sweep, branches, colours) if rank < _PHASES else style.GREY)
        code[at] = len(colours) - 1
    _cells(ax, cases, keys, code, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(colours) - 0.5)
    for index in np.unique(code):
        style.key(ax, labels[index], {"ls": "", "marker": "s", "ms": 8, "mfc": colours[index], "mec": style.GREY})
    if len(unsure := within(cases, sweep.states[sweep.states["doubted"]])):
        look = style.varied(style.DOUBTED, marker="X", mfc=style.VERMILION, mec="white", mew=0.5)
        ax.plot(*unsure[keys].to_numpy().T, label=style.DOUBT_LABEL, **look)


def draw_counts(ax: Axes, cases: pd.DataFrame, keys: list[str]) -> None:
    """The number of stable states at each value."""
    counts, code = np.unique(cases["attractors"], return_inverse=True)
    greys = ListedColormap([str(shade) for shade in np.linspace(0.9, 0.25, len(counts))])
    mesh = _cells(ax, cases, keys, code, cmap=greys, norm=BoundaryNorm(np.arange(len(counts) + 1) - 0.5, len(counts)))
    bar = colour_bar(ax, mesh, "stable states")
    ticks = range(0, len(counts), len(counts) // 12 + 1)
    bar.set_ticks(list(ticks), labels=[str(counts[k]) for k in ticks])
    bar.minorticks_off()


def draw_scenarios(ax: Axes, sweep: Sweep, cases: pd.DataFrame, keys: list[str], column: str, label: str) -> None:
    """A row for each scenario, with one column of `states` for each of its stable states."""
    states = within(sweep.states, cases)
    row = states["case"].map({case: index + 1 for index, case in enumerate(cases["case"])})
    # States of equal value would hide each other on one line.
    siblings = states.groupby("case")["id"]
    row = row + 0.5 * ((siblings.cumcount() + 0.5) / siblings.transform("size") - 0.5)
    (Scale() if column == "nep" else Scale.suiting(states[column])).apply(ax, "x")
    finite, size = np.isfinite(states[column]), 4.5 if len(cases) <= NAMED_SCENARIOS else 2
    for branch, at in states[finite].groupby("branch").groups.items():
        look = branch_look(sweep, branch)
        ax.plot(states[column][at], row[at], ls="", ms=size, **look)
        if column.startswith("max_") and states["period"][at].notna().any():  # a cycle's range
            ax.hlines(row[at], states[f"min_{column[4:]}"][at], states[column][at], color=look["color"], lw=1)
    if (unsure := finite & states["doubted"]).any() and not column.startswith("max_"):
        ax.plot(states[column][unsure], row[unsure], label=style.DOUBT_LABEL, **style.varied(style.DOUBTED, ms=7))
    edge: style.Style = {"ls": "", "transform": ax.get_yaxis_transform(), "clip_on": False}
    if (infinite := np.isinf(states[column])).any():
        ax.plot(np.ones(infinite.sum()), row[infinite], marker="4", color=style.INK, label="infinite", **edge)
    if (unknown := states[column].isna()).any():
        ax.plot(np.ones(unknown.sum()), row[unknown], label="unknown", **style.varied(style.DOUBTED | edge, marker="+"))
    ax.set(ylim=(len(cases) + 0.5, 0.5), xlabel=label)
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(3))
    if len(cases) <= NAMED_SCENARIOS:
        values = cases[keys].to_dict("records")
        names = [style.plain(value.pop(LABEL, "") or place(value), 32) for value in values]
        ax.set_yticks(range(1, len(cases) + 1), names)
        ax.grid(axis="y", color=style.PALE, lw=0.5)
    else:
        ax.set_ylabel("row of the table of scenarios")
        ax.label_outer()


def _cells(ax: Axes, cases: pd.DataFrame, keys: list[str], code: Indices, **colouring: Any) -> QuadMesh:
    table = cases.assign(code=code).pivot(index=keys[1], columns=keys[0], values="code")
    edges = []
    for which, key, values in zip("xy", keys, (table.columns.to_numpy(), table.index.to_numpy()), strict=True):
        scale = parameter_scale(values) if values.min() > 0 else Scale()
        scale.apply(ax, which)
        even = scale(values)
        middles = (even[1:] + even[:-1]) / 2
        bounds = np.concatenate([[2 * even[0] - middles[0]], middles, [2 * even[-1] - middles[-1]]])
        edges.append(10**bounds if scale.name == "log" else bounds)
        getattr(ax, f"set_{which}label")(style.plain(key.removeprefix("param_")))
    ax.spines[:].set_visible(True)
    return ax.pcolormesh(*edges, table.to_numpy(), rasterized=table.size > 2500, **colouring)


def _free_colour(sweep: Sweep, branches: tuple[int, ...], used: list[str]) -> str:
    """A branch's own colour. A tie, or a branch whose colour is in use, gets a tint that is not."""
    own = branch_look(sweep, branches[0])["color"]
    tints = [_tint(colour, share) for share in (0.45, 0.7) for colour in (own, *style.SERIES)]
    return next(colour for colour in [*[own] * (len(branches) == 1), *tints, style.YELLOW] if colour not in used)


def _tint(colour: str, white: float) -> str:
    return "#" + "".join(f"{round(255 * (part + white * (1 - part))):02X}" for part in to_rgb(colour))


def _listed(branches: tuple[int, ...]) -> str:
    return ", ".join(map(str, branches)) if len(branches) < 5 else f"{branches[0]} and {len(branches) - 1} more"
