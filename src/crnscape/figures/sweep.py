"""The figures that a sweep adds: curves against one parameter, the phase diagram of two, and scenarios."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import BoundaryNorm, ListedColormap, to_rgb
from matplotlib.ticker import MaxNLocator

from crnscape.arrays import Array, Indices
from crnscape.diagnostics import Kind
from crnscape.figures import style
from crnscape.figures.footnotes import excerpt
from crnscape.figures.projection import Scale
from crnscape.figures.sheet import Notes, Page, Sheet, colour_bar, panels
from crnscape.figures.source import doubted, most_stable
from crnscape.figures.sweep_view import SweepView, place, within
from crnscape.figures.view import with_unit
from crnscape.model.names import listing
from crnscape.pipeline.config import LABEL

_SPECIES = 4  # panels of a bifurcation diagram

_EVENT_LINES: dict[str, Any] = {
    "fold": (0, (1, 1.5)),
    "stability": (0, (5, 1.5, 1, 1.5)),
    "coexistence": "-",
    "cycle_end": (0, (7, 3)),
}
_COLOURED = 12  # stable branches that get a look of their own
_UNSTABLE: style.Style = {"color": style.GREY, "lw": 0.8, "ls": (0, (3, 2)), "zorder": 2}
_UNSTABLE_CYCLE: style.Style = _UNSTABLE | {"color": style.INK, "marker": "o", "ms": 2.5, "mfc": "white", "mew": 0.5}
_CAVEAT: style.Style = {"ls": "", "marker": ".", "ms": 3, "color": style.INK, "zorder": 5}
_FINITE: style.Style = {"ls": "", "marker": "x", "ms": 4, "mew": 0.8, "color": style.INK, "elinewidth": 0.8}
_CHECKED: style.Style = _FINITE | {"marker": "s", "ms": 2.5, "capsize": 3, "zorder": 6}
_MARKED = 40  # with more values, the marks would merge into a thick line

NAMED_SCENARIOS = 40
_PHASES = 12  # that get a colour of their own


@dataclass(frozen=True, eq=False)
class Line:
    """The values of a sweep along one parameter."""

    sweep: SweepView
    parameter: str
    cases: pd.DataFrame

    @property
    def key(self) -> str:
        return f"param_{self.parameter}"

    @cached_property
    def values(self) -> Array:
        return np.unique(self.cases[self.key])

    def curves(self, table: pd.DataFrame, by: list[str]) -> Iterator[tuple[int, pd.DataFrame]]:
        """Each group's branch, and its rows at all the values. Where it is absent they are empty, so lines break."""
        for (branch, *_), rows in within(table, self.cases).groupby(by):
            yield branch, rows.drop_duplicates(self.key).set_index(self.key).reindex(self.values)


def branch_look(sweep: SweepView, branch: int) -> style.Style:
    """A stable branch has the same colour and marker in every figure."""
    is_cycle = branch in sweep.cycles["branch"].to_numpy()
    if len(sweep.stable_branches) > _COLOURED:
        colour, label = (style.GREEN, "stable cycle") if is_cycle else (style.BLUE, "stable state")
        return {"color": colour, "marker": "o", "label": label}
    label = with_unit(f"stable branch {branch}", style.plain(sweep.name_of(branch)) or ("cycle" if is_cycle else ""))
    return style.series(sweep.stable_branches.index(branch)) | {"label": label}


def parameter_scale(values: Array) -> Scale:
    """Logarithmic if that spaces the values more evenly."""
    scale = Scale.suiting(values, 1)
    return scale if len(values) > 2 and _unevenness(scale(values)) < _unevenness(values) else Scale()


def draw_bifurcation_diagram(ax: Axes, line: Line, species: str) -> None:
    x, column = line.values, f"q_{species}"
    points = within(line.sweep.points, line.cases)
    Scale.suiting(within(line.sweep.places, line.cases)[f"max_{species}"]).apply(ax, "y")
    unstable = []
    for branch, rows in line.curves(line.sweep.points, ["branch"]):
        y, is_stable = rows[column].to_numpy(), (rows["kind"] == "stable").to_numpy(bool)
        if is_stable.any():
            _draw_branch(ax, line, branch, np.where(is_stable, y, np.nan))
            colour = branch_look(line.sweep, branch)["color"]
            for k in np.flatnonzero(is_stable[1:] != is_stable[:-1]):
                # The branch is stable up to the event between the two values, if that was located.
                between = [e.value for e in line.sweep.events if e.kind == "stability" and x[k] <= e.value <= x[k + 1]]
                ends = [x[k] if is_stable[k] else x[k + 1], *(between if len(between) == 1 else ())]
                ax.plot(ends, np.interp(ends, x[k : k + 2], y[k : k + 2]), color=colour, zorder=3)
        touches = np.convolve(~is_stable & np.isfinite(y), [1, 1, 1])[1:-1] > 0
        unstable.append(np.column_stack([np.append(x, np.nan), np.append(np.where(touches, y, np.nan), np.nan)]))
    others = points[points["kind"] != "stable"]
    if len(others):
        # Mirror images coincide here, and their dashes would fill each other's gaps.
        distinct = {np.round(curve[:, 1] / points[column].abs().max(), 6).tobytes(): curve for curve in unstable}
        ax.plot(*np.concatenate(list(distinct.values())).T, label="not stable", **_UNSTABLE)
        if len(x) <= _MARKED:
            ax.plot(others[line.key], others[column], ".", ms=2.5, color=style.GREY, zorder=2)
    _draw_cycles(ax, line, f"min_{species}", f"max_{species}")
    _frame(ax, line, style.amount_label(line.sweep.units, species))


def _draw_cycles(ax: Axes, line: Line, *columns: str) -> None:
    """A curve for each column of `cycles`. Two are the ends of a range, which is filled where the cycle is stable."""
    for branch, rows in line.curves(line.sweep.cycles, ["branch"]):
        curves, directions = rows[list(columns)].to_numpy(float).T, rows["unstable_directions"].to_numpy(float)
        is_stable, is_unstable = directions == 0, directions > 0
        for y in curves:
            if is_stable.any():
                _draw_branch(ax, line, branch, np.where(is_stable, y, np.nan))
            if is_unstable.any():
                ax.plot(line.values, np.where(is_unstable, y, np.nan), label="unstable cycle", **_UNSTABLE_CYCLE)
        if is_stable.any() and len(curves) == 2:
            colour = branch_look(line.sweep, branch)["color"]
            ax.fill_between(line.values, curves[0], curves[1], where=is_stable.tolist(), color=colour, alpha=0.15, lw=0)


def draw_periods(ax: Axes, line: Line) -> None:
    _draw_cycles(ax, line, "period")
    _frame(ax, line, with_unit("period", line.sweep.units.time))


def draw_barriers(ax: Axes, line: Line) -> None:
    """Every escape's action, in the colour of the state that it leaves."""
    actions = within(line.sweep.escapes, line.cases)["action"]
    Scale.suiting(actions[actions > 0]).apply(ax, "y")
    _draw_values(ax, line, line.sweep.escapes, ["branch", "saddle_branch"], "action", "unconverged or failed escape")
    _frame(ax, line, "barrier (action)")


def draw_potentials(ax: Axes, line: Line) -> None:
    _draw_values(ax, line, line.sweep.states, ["branch"], "nep", style.DOUBT_LABEL)
    _frame(ax, line, "NEP")


def draw_lifetimes(ax: Axes, line: Line) -> None:
    _draw_values(ax, line, line.sweep.lifetimes, ["branch"], "log_lifetime", style.DOUBT_LABEL)
    rows = within(line.sweep.lifetimes, line.cases)
    if len(rough := rows[doubted(rows, Kind.DOUBT) & np.isfinite(rows["log_lifetime"])]):
        ax.plot(rough[line.key], rough["log_lifetime"], label="has a caveat in the table", **_CAVEAT)
    if len(checked := rows[np.isfinite(rows["log_lifetime"] + rows["log_lifetime_error"])]):
        points = checked[line.key], checked["log_lifetime"], checked["log_lifetime_error"]
        ax.errorbar(*points, label="checked, with its error", **_CHECKED)
    if len(exact := rows[np.isfinite(rows["finite_log_lifetime"])]):
        points = exact[line.key], exact["finite_log_lifetime"], exact["finite_error"].fillna(0)
        ax.errorbar(*points, label="at finite size, with its error", **_FINITE)
    _frame(ax, line, f"{style.lifetime_label(line.sweep.units)} at {style.plain(line.sweep.size)}")


def _draw_values(ax: Axes, line: Line, table: pd.DataFrame, by: list[str], column: str, doubt: str) -> None:
    for branch, rows in line.curves(table, by):
        _draw_branch(ax, line, branch, rows[column].to_numpy())
    rows = within(table, line.cases)
    edge: style.Style = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    if len(unsure := rows[rows["doubted"] & np.isfinite(rows[column])]):
        ax.plot(unsure[line.key], unsure[column], label=doubt, **style.DOUBTED)
    if len(unknown := rows[line.key][rows[column].isna()]):
        look = style.varied(style.DOUBTED | edge, marker="+")
        ax.plot(unknown, np.zeros(len(unknown)), label="not known (on the axis)", **look)
    if len(infinite := rows[line.key][np.isinf(rows[column])]):
        ax.plot(infinite, np.ones(len(infinite)), "2", color=style.INK, label="infinite (at the top)", **edge)


def _draw_branch(ax: Axes, line: Line, branch: int, y: Array) -> None:
    """Open marks, as the curves of mirror images lie on each other. Of many values only some have one."""
    is_drawn = np.isfinite(y)
    is_alone = is_drawn & (np.convolve(is_drawn, [1, 1, 1])[1:-1] == 1)
    stride = 1 if len(y) <= _MARKED else len(y) // 8
    marks = np.flatnonzero(is_alone | ((np.arange(len(y)) + branch * (stride // 7 + 1)) % stride == 0)).tolist()
    look = style.varied(branch_look(line.sweep, branch), ms=4, mew=0.8, mfc="none", markevery=marks, zorder=3)
    ax.plot(line.values, np.where(is_drawn, y, np.nan), **look)


def _frame(ax: Axes, line: Line, ylabel: str) -> None:
    parameter_scale(line.values).apply(ax, "x")
    ax.update_datalim(np.column_stack([line.values, line.values]), updatey=False)
    for kind, value, name, caveats in line.sweep.events:
        label = "coexistence" if kind == "coexistence" else name
        colour, label = (style.VERMILION, f"{label}, with a caveat") if caveats else (style.INK, label)
        ax.axvline(value, color=colour, lw=0.6, zorder=1, label=label, ls=_EVENT_LINES.get(kind, ":"))
    ax.autoscale_view()
    ax.set(xlabel=style.plain(line.parameter), ylabel=ylabel)


def _unevenness(values: Array) -> float:
    return float(np.diff(values).max() / np.ptp(values))


def draw_phases(ax: Axes, sweep: SweepView, cases: pd.DataFrame, keys: list[str]) -> None:
    """Each value's cell, in the colour of its most stable branch."""
    least, species = sweep.states[most_stable(sweep.states)], sweep.leading_species(1)[0]
    best = least.groupby("case")["branch"].agg(lambda branches: tuple(sorted(branches))).reindex(cases["case"])
    colours, labels = ["white"], ["no stable state, or unknown"]
    code = np.zeros(len(cases), dtype=np.int64)
    for rank, branches in enumerate(best.value_counts().index):
        at = np.array([found == branches for found in best])
        if rank <= _PHASES:
            amounts = within(sweep.states, cases[at]).query("branch in @branches")
            named = f"branch {branches[0]}" if len(branches) == 1 else f"branches {listing(map(str, branches), 4)} tie"
            ends = amounts[f"min_{species}"].min(), amounts[f"max_{species}"].max()
            span = " to ".join(dict.fromkeys(f"{value:.3g}" for value in ends))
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


def draw_scenarios(ax: Axes, sweep: SweepView, cases: pd.DataFrame, keys: list[str], column: str, label: str) -> None:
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


def _free_colour(sweep: SweepView, branches: tuple[int, ...], used: list[str]) -> str:
    """A branch's own colour. A tie, or a branch whose colour is in use, gets a tint that is not."""
    own = branch_look(sweep, branches[0])["color"]
    tints = [_tint(colour, share) for share in (0.45, 0.7) for colour in (own, *style.SERIES)]
    choices = [own, *tints] if len(branches) == 1 else tints
    return next(colour for colour in [*choices, style.YELLOW] if colour not in used)


def _tint(colour: str, white: float) -> str:
    return "#" + "".join(f"{round(255 * (part + white * (1 - part))):02X}" for part in to_rgb(colour))


def _axes(sweep: SweepView) -> list[str]:
    """The parameters of the grid that have several values, the one with the most first."""
    lengths = {name: len(set(values)) for name, values in sweep.source.config.get("sweep", {}).items()}
    return sorted((name for name in lengths if lengths[name] > 1), key=lambda name: -lengths[name])


def line_of(sweep: SweepView) -> tuple[Line | None, str]:
    """The values that curves run along, and a sentence on what is held. Scenarios of several parameters have none."""
    if len(swept := sweep.source.swept) == 1:
        return Line(sweep, swept[0], sweep.cases), ""
    if not (axes := _axes(sweep)):
        return None, ""
    cases, note = sweep.cut([f"param_{axes[0]}"])
    return Line(sweep, axes[0], cases), note


def sweep_pages(sweep: SweepView) -> Iterator[tuple[str, Page]]:
    """Beyond the parameters that a figure has room for, it shows a cut, and says which."""
    grid, axes = sweep.source.config.get("sweep", {}), _axes(sweep)
    if len(axes) > 1:
        yield "phase_diagram", partial(_phases_page, sweep, [f"param_{name}" for name in grid if name in axes[:2]])
    if sweep.source.config.get("scenarios"):
        yield "scenarios", partial(_scenarios_page, sweep, [key for key in sweep.keys if key[6:] not in grid])
    line, note = line_of(sweep)
    if line is None:
        return
    lives = sweep.lifetimes
    for name, table, page in (
        ("bifurcation_diagram", sweep.places, _bifurcations),
        ("sweep_periods", sweep.cycles, partial(_single, draw_periods)),
        ("sweep_barriers", sweep.escapes, partial(_single, draw_barriers)),
        ("sweep_nep", sweep.states[sweep.states.duplicated("case")], partial(_single, draw_potentials)),
        ("sweep_lifetimes", lives[np.isfinite(lives["log_lifetime"])], _lifetimes),
    ):
        if len(line.values) > 1 and len(within(table, line.cases)):
            yield name, partial(page, line, note)


def _bifurcations(line: Line, note: str, sheet: Sheet) -> Notes:
    every = line.sweep.source.species
    shown = line.sweep.leading_species(_SPECIES)
    axes = panels(sheet, len(shown), sharex=True)
    sheet.set_size_inches((5.0, 3.6) if len(shown) == 1 else (style.WIDE, 3.3 if len(shown) < 4 else 5.4))
    for ax, species in zip(axes, shown, strict=True):
        draw_bifurcation_diagram(ax, line, species)
    for ax in axes[:2] if len(axes) == 4 else ():
        ax.set_xlabel("")
    notes = [note, excerpt(len(shown), len(every), "species, those that vary most")]
    if count := int((~line.cases["complete"]).sum()):
        notes.append(f"At {count} of the {len(line.cases)} values the list of fixed points is not proven complete.")
    return notes


def _single(draw: Callable[[Axes, Line], None], line: Line, note: str, sheet: Sheet) -> Notes:
    draw(sheet.subplots(), line)
    return [note]


def _lifetimes(line: Line, note: str, sheet: Sheet) -> Notes:
    draw_lifetimes(sheet.subplots(), line)
    rows = within(line.sweep.lifetimes, line.cases)
    is_unchecked = np.isfinite(rows["log_lifetime"]) & rows["log_lifetime_error"].isna()
    return [note, "A lifetime with no error bar is unchecked." if is_unchecked.any() else ""]


def _phases_page(sweep: SweepView, keys: list[str], sheet: Sheet) -> Notes:
    cases, note = sweep.cut(keys)
    sheet.set_size_inches(style.WIDE, 3.6)
    left, right = sheet.subplots(1, 2)
    draw_phases(left, sweep, cases, keys)
    draw_counts(right, cases, keys)
    left.set_title("most stable state")
    right.set_title("number of stable states")
    return [note]


def _scenarios_page(sweep: SweepView, keys: list[str], sheet: Sheet) -> Notes:
    cases, note = sweep.cut(keys)
    sheet.set_size_inches(style.WIDE, float(np.clip(1.4 + 0.25 * min(len(cases), NAMED_SCENARIOS), 2.2, 9)))
    species = sweep.leading_species(1)[0]
    columns = {
        f"max_{species}": style.amount_label(sweep.units, species),
        "nep": "NEP",
        "barrier": "lowest barrier out",
    }
    for ax, (column, label) in zip(sheet.subplots(1, 3, sharey=True), columns.items(), strict=True):
        draw_scenarios(ax, sweep, cases, keys, column, label)
    return [note]
