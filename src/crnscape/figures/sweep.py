"""The figures that a sweep adds: curves against one parameter, the phase diagram of two, and scenarios."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from crnscape.arrays import Array, Mask
from crnscape.diagnostics import Kind
from crnscape.figures import style
from crnscape.figures.footnotes import excerpt
from crnscape.figures.phases import Plane, phases_page
from crnscape.figures.projection import Scale
from crnscape.figures.sheet import Notes, Page, Sheet, panels
from crnscape.figures.source import doubted
from crnscape.figures.sweep_view import SweepView, place, within
from crnscape.figures.view import with_unit
from crnscape.pipeline.config import LABEL

_SPECIES = 4  # panels of a bifurcation diagram

_EVENT_LINES: dict[str, Any] = {
    "fold": (0, (1, 1.5)),
    "stability": (0, (5, 1.5, 1, 1.5)),
    "coexistence": "-",
    "cycle_end": (0, (7, 3)),
}
_EVENT_MARKS = {"fold": "o", "Hopf point": "s", "branch point": "D", "fold of cycles": "h", "period doubling": "v"}
_EVENT: style.Style = {"ls": "", "ms": 4.5, "mfc": "white", "mec": style.INK, "mew": 0.9, "zorder": 6}
_OPEN: style.Style = {"ms": 3.5, "mew": 0.7, "mfc": "none"}  # as the marks of mirror images lie on each other
_COLOURED = 12  # stable states that get a look of their own
_BETWEEN: style.Style = {"color": style.INK, "label": "stable, between the values"}
_UNSTABLE: style.Style = {"color": style.GREY, "lw": 0.9, "ls": (0, (3, 2)), "zorder": 2, "label": "unstable"}
_UNSTABLE_CYCLE = _UNSTABLE | {"color": style.INK, "ls": (0, (1, 1.3)), "label": "unstable cycle"}
_CAVEAT: style.Style = {"ls": "", "marker": ".", "ms": 3, "color": style.INK, "zorder": 5}
_FINITE: style.Style = {"ls": "", "marker": "x", "ms": 4, "mew": 0.8, "color": style.INK, "elinewidth": 0.8}
_CHECKED: style.Style = _FINITE | {"marker": "s", "ms": 2.5, "capsize": 3, "zorder": 6}
_MARKED = 40  # with more values, the marks would merge into a thick line

NAMED_SCENARIOS = 40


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

    @cached_property
    def looks(self) -> dict[str, style.Style]:
        return state_looks(self.sweep)

    @cached_property
    def followed(self) -> pd.DataFrame:
        """The rows of `continuation`, if there are any, with a range for the amounts of points too."""
        rows = self.sweep.curves("continuation", self.cases, [self.key])
        if rows.empty:
            return rows
        species = [name[2:] for name in rows if name.startswith("q_")]
        ranges = {f"{end}_{s}": rows[f"{end}_{s}"].fillna(rows[f"q_{s}"]) for end in ("min", "max") for s in species}
        return rows.assign(**ranges)

    def branches(self) -> Iterator[pd.DataFrame]:
        """The rows of each branch, with `is_stable`. One that was not followed joins its states at the values."""
        if not self.followed.empty:
            yield from (rows for _, rows in self.followed.groupby(["curve", "branch"], sort=False))
        places = within(self.sweep.places, self.cases).merge(self.cases[["case", self.key]], on="case")
        places = places[~places["branch"].isin(self.followed.get("branch", []))]
        is_stable = places.set_index(["case", "id"]).index.isin(self.sweep.states.set_index(["case", "id"]).index)
        for branch, rows in places.assign(is_stable=is_stable).groupby("branch"):
            yield self.at_every_value(rows).assign(branch=branch)

    def zeros(self, kind: str) -> dict[float, set[int]]:
        """The branches that take part in each event of this kind that was well located, by its value."""
        return {e.value: set(e.branches) for e in self.sweep.events if e.kind == kind and not e.diagnostics}

    def at_every_value(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Where there is no row there is an empty one, so that lines break."""
        return rows.drop_duplicates(self.key).set_index(self.key).reindex(self.values).reset_index()


def state_looks(sweep: SweepView) -> dict[str, style.Style]:
    """By `label`. A stable state has the same colour and marker in every figure."""
    states = sweep.states.sort_values("branch", kind="stable").groupby("label", sort=False)["period"]
    are_cycles = states.count() == states.size()
    if len(are_cycles) > _COLOURED:
        alike = {True: (style.GREEN, "stable cycle"), False: (style.BLUE, "stable state")}
        return {
            str(name): {"color": alike[x][0], "marker": "o", "label": alike[x][1]} for name, x in are_cycles.items()
        }
    return {
        str(name): style.series(k) | {"label": style.listed(with_unit(style.plain(name), "cycle" if is_cycle else ""))}
        for k, (name, is_cycle) in enumerate(are_cycles.items())
    }


def _amount_axis(ax: Axes, which: str, sweep: SweepView, species: str, amounts: pd.Series) -> None:
    """With the scale and the range that the user asked for."""
    frame = sweep.source.frame
    Scale.of_amounts(amounts.dropna().to_numpy(), frame.scale, frame.ranges.get(species)).apply(ax, which)
    ax.set(**{f"{which}label": style.amount_label(sweep.units, species)})
    if species in frame.ranges:
        ax.set(**{f"{which}lim": frame.ranges[species]})


def parameter_scale(values: Array) -> Scale:
    """Logarithmic if that spaces the values more evenly."""
    scale = Scale.suiting(values, 1)
    return scale if len(values) > 2 and _unevenness(scale(values)) < _unevenness(values) else Scale()


def draw_bifurcation_diagram(ax: Axes, line: Line, species: str) -> None:
    _draw_branches(ax, line, [f"min_{species}", f"max_{species}"])
    _frame(ax, line, "", are_marked=not line.followed.empty)
    amounts = within(line.sweep.places, line.cases)[f"max_{species}"]
    _amount_axis(ax, "y", line.sweep, species, amounts)
    if not line.followed.empty and species not in line.sweep.source.frame.ranges:
        # A branch that runs off to zero or to infinity leaves the figure.
        rows = line.followed[(line.followed["event"].fillna("") != "") | (line.followed["kind"] == "cycle")]
        known = np.r_[amounts.dropna(), rows[f"max_{species}"]]
        (bottom, top), is_linear = ax.get_ylim(), ax.get_yscale() == "linear"
        if top > (highest := known.max(initial=0) * 10) > 0:
            ax.set_ylim(-highest / 20 if is_linear else bottom, highest)
        if ax.get_yscale() == "log":
            ax.set_ylim(bottom=max(bottom, known[known > 0].min() / 100))


def draw_periods(ax: Axes, line: Line) -> None:
    _draw_branches(ax, line, ["period"])
    _frame(ax, line, with_unit("period", line.sweep.units.time), are_marked=not line.followed.empty)
    periods = pd.concat([rows["period"] for rows in line.branches()])
    Scale.suiting(periods, 1.3).apply(ax, "y")  # a period grows without bound towards a loop


def _draw_branches(ax: Axes, line: Line, columns: list[str]) -> None:
    """A curve for each column. Two are the ends of a range, which is filled where a cycle is stable."""
    states = within(line.sweep.states, line.cases).dropna(subset=columns)
    drawn = set()
    for rows in line.branches():
        x, y, is_cycle = rows[line.key].to_numpy(), rows[columns].to_numpy(float), rows["period"].notna().any()
        y = y if is_cycle else y[:, :1]
        for look, part in _stretches(line, rows, states) if np.isfinite(y).any() else ():
            look = look or (_UNSTABLE_CYCLE if is_cycle else _UNSTABLE)
            # Mirror images coincide here, and their dashes would fill each other's gaps.
            extent = look["label"], *(f"{end:.3g}" for each in (x[part], y[part]) for end in (each.min(), each.max()))
            if extent not in drawn or "ls" not in look:
                is_alone = part.stop - part.start == 1 and "ls" in look
                ax.plot(x[part], y[part], **style.varied(look, marker="." if is_alone else "", ms=3))
            if y.shape[1] == 2 and "ls" not in look:
                ax.fill_between(x[part], *y[part].T, color=look["color"], alpha=0.15, lw=0)
            drawn.add(extent)
    for label, rows in states.groupby("label"):
        look, rows = line.looks[str(label)], rows.iloc[:: 1 if len(line.values) <= _MARKED else len(line.values) // 8]
        ax.plot(rows[line.key], rows[columns], **style.varied(look | _OPEN, ls="", label=None))
        style.key(ax, look["label"], {"color": look["color"], "marker": look["marker"]} | _OPEN)
    if not line.followed.empty:
        rows = line.followed.dropna(subset=columns)
        for event, at in rows[rows["event"].fillna("") != ""].groupby("event"):
            look = style.varied(_EVENT, marker=_EVENT_MARKS.get(str(event), "^"), label=event)
            ax.plot(np.repeat(at[line.key], len(columns)), at[columns].to_numpy().ravel(), **look)
        if len(lost := rows[doubted(rows, Kind.DOUBT)]):
            ax.plot(lost[line.key], lost[columns], label="could not be followed further", **style.DOUBTED)


def _stretches(line: Line, rows: pd.DataFrame, states: pd.DataFrame) -> Iterator[tuple[style.Style | None, slice]]:
    """The parts of a branch, each with the look of the stable state at the nearest value, or None if unstable."""
    own = states[states["branch"] == rows["branch"].iloc[0]].sort_values(line.key)
    x, is_stable = rows[line.key].to_numpy(), rows["is_stable"].eq(True).to_numpy()
    looks = [line.looks[label] for label in own["label"]] or [_BETWEEN]
    values = own[line.key].to_numpy()
    nearest = ((values[1:] + values[:-1]) / 2).searchsorted(x)
    for exists, run in groupby(range(len(x)), rows["is_stable"].notna().to_numpy().__getitem__):
        first, *rest = run
        steps = [(k - 1, k) for k in rest] or [(first, first)]
        for look, part in groupby(steps, lambda step: looks[nearest[step[0]]] if is_stable[[*step]].all() else None):
            ends = np.ravel(list(part))
            if exists:
                yield look, slice(ends[0], ends[-1] + 1)


def draw_barriers(ax: Axes, line: Line) -> None:
    """Every escape's action, in the colour of the state that it leaves. It vanishes where that meets the saddle."""
    actions = within(line.sweep.escapes, line.cases)["action"]
    (scale := Scale.suiting(actions[actions > 0], 3)).apply(ax, "y")
    folds = line.zeros("fold") if scale.name == "linear" else {}
    by = ["branch", "saddle_branch"]
    _draw_values(ax, line, line.sweep.escapes, by, "action", "unconverged or failed escape", folds)
    _frame(ax, line, "barrier (action)")


def draw_potentials(ax: Axes, line: Line) -> None:
    _draw_values(ax, line, line.sweep.states, ["branch"], "nep", style.DOUBT_LABEL, line.zeros("coexistence"))
    _frame(ax, line, "NEP")


def draw_lifetimes(ax: Axes, line: Line) -> None:
    _draw_values(ax, line, line.sweep.lifetimes, ["branch"], "log_lifetime", style.DOUBT_LABEL, {})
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


def _draw_values(
    ax: Axes, line: Line, table: pd.DataFrame, by: list[str], column: str, doubt: str, zeros: Mapping[float, set[int]]
) -> None:
    """A curve for each group of branches. It is 0 at those of the `zeros` at which they all take part."""
    rows = within(table, line.cases)
    for branches, group in rows.groupby(by):
        every = line.at_every_value(group)
        at = [value for value, taking_part in zeros.items() if taking_part.issuperset(branches)]
        every = every.set_index(line.key).reindex(np.union1d(line.values, at))
        y, labels = every[column].mask(every.index.isin(at), 0.0), every["label"]
        for label in group["label"].unique():  # where the name changes along a branch, the line runs on to there
            is_near = (labels == label) | (labels.ffill().shift().bfill() == label)
            _draw_series(
                ax, line.looks[label], y.where(is_near & np.isfinite(y)), (labels == label).to_numpy(), branches[0]
            )
    edge: style.Style = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    if len(unsure := rows[rows["doubted"] & np.isfinite(rows[column])]):
        ax.plot(unsure[line.key], unsure[column], label=doubt, **style.DOUBTED)
    for unknown, words, colour in _unknown(rows, line.cases, column):
        look = style.varied(style.DOUBTED | edge, marker="+", mec=colour)
        ax.plot(rows[line.key][unknown], np.zeros(unknown.sum()), label=f"{words} (on the axis)", **look)
    if len(infinite := rows[line.key][np.isinf(rows[column])]):
        ax.plot(infinite, np.ones(len(infinite)), "2", color=style.INK, label="infinite (at the top)", **edge)


def _unknown(rows: pd.DataFrame, cases: pd.DataFrame, column: str) -> Iterator[tuple[pd.Series, str, str]]:
    """The rows in which a column is empty, by the reason, with its words and its colour."""
    is_alone = rows["case"].isin(cases["case"][cases["attractors"] == 1]) & ~rows["doubted"]
    for these, words, colour in (~is_alone, "not known", style.VERMILION), (is_alone, "no rival found", style.GREY):
        if (unknown := rows[column].isna() & these).any():
            yield unknown, words, colour


def _draw_series(ax: Axes, look: style.Style, y: pd.Series, has_mark: Mask, branch: int) -> None:
    """Of many values only some have a mark."""
    is_alone = y.notna() & y.shift().isna() & y.shift(-1).isna()
    stride = 1 if len(y) <= _MARKED else len(y) // 8
    marks = has_mark & (is_alone | ((np.arange(len(y)) + branch * (stride // 7 + 1)) % stride == 0))
    ax.plot(y.index, y, markevery=marks.tolist(), zorder=3, **look | _OPEN)


def _frame(ax: Axes, line: Line, ylabel: str, are_marked: bool = False) -> None:
    """Events get a vertical line, unless they `are_marked` on the curves."""
    parameter_scale(line.values).apply(ax, "x")
    ax.update_datalim(np.column_stack([line.values, line.values]), updatey=False)
    for kind, value, name, caveats, _ in line.sweep.events:
        label = "coexistence" if kind == "coexistence" else name
        colour, label = (style.VERMILION, f"{label}, with a caveat") if caveats else (style.GREY, label)
        if kind == "coexistence" or not are_marked:
            ax.axvline(value, color=colour, lw=0.6, zorder=1, label=label, ls=_EVENT_LINES.get(kind, ":"))
    ax.autoscale_view()
    if ax.get_xscale() == "linear":
        ax.locator_params("x", nbins=6, integer=line.followed.empty and not (line.values % 1).any())
    ax.set(xlabel=style.plain(line.parameter), ylabel=ylabel)


def _unevenness(values: Array) -> float:
    return float(np.diff(values).max() / np.ptp(values))


def draw_scenarios(ax: Axes, sweep: SweepView, cases: pd.DataFrame, keys: list[str], column: str, label: str) -> None:
    """A row for each scenario, with one column of `states` for each of its stable states."""
    states = within(sweep.states, cases)
    row = states["case"].map({case: index + 1 for index, case in enumerate(cases["case"])})
    # States of equal value would hide each other on one line.
    siblings = states.groupby("case")["id"]
    row = row + 0.5 * ((siblings.cumcount() + 0.5) / siblings.transform("size") - 0.5)
    finite, size = np.isfinite(states[column]), 4.5 if len(cases) <= NAMED_SCENARIOS else 2
    for name, look in state_looks(sweep).items():
        at = finite & (states["label"] == name)
        if not at.any():
            continue
        ax.plot(states[column][at], row[at], ls="", ms=size, **look)
        if column.startswith("max_") and states["period"][at].notna().any():  # a cycle's range
            ax.hlines(row[at], states[f"min_{column[4:]}"][at], states[column][at], color=look["color"], lw=1)
    if (unsure := finite & states["doubted"]).any() and not column.startswith("max_"):
        ax.plot(states[column][unsure], row[unsure], label=style.DOUBT_LABEL, **style.varied(style.DOUBTED, ms=7))
    edge: style.Style = {"ls": "", "transform": ax.get_yaxis_transform(), "clip_on": False}
    if (infinite := np.isinf(states[column])).any():
        ax.plot(np.ones(infinite.sum()), row[infinite], marker="4", color=style.INK, label="infinite", **edge)
    for unknown, words, colour in _unknown(states, cases, column):
        look = style.varied(style.DOUBTED | edge, marker="+", mec=colour)
        ax.plot(np.ones(unknown.sum()), row[unknown], label=words, **look)
    if column.startswith("max_"):
        _amount_axis(ax, "x", sweep, column[4:], states[column])
    else:
        (Scale() if column == "nep" else Scale.suiting(states[column])).apply(ax, "x")
        ax.set_xlabel(label)
        if ax.get_xscale() == "linear":
            ax.update_datalim([(0, 1)])
            ax.autoscale_view()
    ax.set_ylim(len(cases) + 0.5, 0.5)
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
        keys = [f"param_{name}" for name in grid if name in axes[:2]]
        cases, note = sweep.cut(keys)
        scales = [parameter_scale(np.unique(cases[key])) if cases[key].min() > 0 else Scale() for key in keys]
        plane = Plane(sweep, cases, keys, scales, state_looks(sweep), note)
        yield "phase_diagram", partial(phases_page, plane, "barrier")
        if np.isfinite(within(sweep.lifetimes, cases)["log_lifetime"]).any():
            yield "phase_lifetimes", partial(phases_page, plane, "log_lifetime")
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
    notes = [
        note,
        "" if line.sweep.source.frame.axes else excerpt(len(shown), len(every), "species, those that vary most"),
    ]
    if line.followed.empty:
        notes.append("Straight lines join the states at the values of the sweep.")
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


def _scenarios_page(sweep: SweepView, keys: list[str], sheet: Sheet) -> Notes:
    cases, note = sweep.cut(keys)
    sheet.set_size_inches(style.WIDE, float(np.clip(1.4 + 0.25 * min(len(cases), NAMED_SCENARIOS), 2.2, 9)))
    columns = {f"max_{name}": "" for name in sweep.leading_species(2)} | {"nep": "NEP", "barrier": "least barrier"}
    for ax, (column, label) in zip(sheet.subplots(1, len(columns), sharey=True), columns.items(), strict=True):
        draw_scenarios(ax, sweep, cases, keys, column, label)
    return [note]
