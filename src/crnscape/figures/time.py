"""What happens by when: the time course, the shares of the states and the first passages, also along a sweep."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from math import inf, log
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator

from crnscape.arrays import Array
from crnscape.diagnostics import Kind
from crnscape.figures import style
from crnscape.figures.footnotes import caveats_by_volume, excerpt
from crnscape.figures.sheet import Notes, Page, Sheet, colour_bar, label_panels, panels
from crnscape.figures.source import doubted, method_name
from crnscape.figures.sweep import NAMED_SCENARIOS, line_of, parameter_scale
from crnscape.figures.sweep_view import SweepView, place, within
from crnscape.figures.view import View, importance, species_of, varying_species, with_unit
from crnscape.model.names import listing
from crnscape.pipeline.config import LABEL

_PANELS = 6
_SIZES = 3  # that get a column of panels each
_RUNS = 5
_RARE = log(0.02)  # a panel with a curve that stays below this chance has a logarithmic axis
_DECADES = 4  # shown below the lowest curve's end. Early chances fall without bound
_RUN: style.Style = {"color": style.GREY, "lw": 0.45, "alpha": 0.75, "zorder": 2}
_BAND: style.Style = {"alpha": 0.2, "lw": 0, "zorder": 1}
_POINTS: style.Style = {"ms": 3.5, "mfc": "white", "mew": 0.9, "lw": 1.1, "elinewidth": 0.8}
_BESIDE: style.Style = {"ha": "right", "va": "center"}
_MARKED = 25  # with fewer times, each has a mark


def time_pages(view: View) -> Iterator[tuple[str, Page]]:
    if _has(view, "amounts_over_time", "mean"):
        yield "time_course", partial(_course_page, view)
    if _has(view, "states_over_time", "probability"):
        yield "states_over_time", partial(_shares_page, view)
    if _has(view, "first_passage", "log_probability"):
        yield "first_passage", partial(_passage_page, view)
    if view.has("passage_paths"):
        yield "passage_paths", partial(_paths_page, view)


def _has(view: View, table: str, column: str) -> bool:
    return view.has(table) and bool(view.tables[table][column].notna().any())


def _time_label(view: View | SweepView) -> str:
    return with_unit("time", style.plain(view.units.time))


def _size(view: View, volume: float) -> str:
    return style.plain(view.sizes.name(volume)) if np.isfinite(volume) else "rate equations"


def _notes(view: View, *tables: pd.DataFrame) -> Notes:
    methods = listing(dict.fromkeys(method_name(name) for table in tables for name in table["method"] if name))
    return [f"Method: {methods}.", *caveats_by_volume(view, *tables)]


def _curve(ax: Axes, rows: pd.DataFrame, y: Any, label: str, colour: Any) -> None:
    """Against time. One that did not converge is dashed."""
    is_doubted = bool(doubted(rows).any())
    look: style.Style = {"marker": "o" if len(rows) < _MARKED else ""}
    look["ls"] = style.UNCONVERGED["ls"] if is_doubted else "-"
    label = label and style.qualified(label, is_doubted)
    ax.plot(rows["time"].to_numpy(), np.asarray(y), color=colour, label=label, ms=2.5, zorder=3, **look)


def _time_axis(ax: Axes, times: pd.Series) -> None:
    """Logarithmic if the times were asked for so."""
    values = np.unique(times)
    scale = parameter_scale(values[values > 0])
    scale.apply(ax, "x")
    ax.set_xlim(values[values > 0][0] if scale.name == "log" else 0, values[-1])


def _course_page(view: View, sheet: Sheet) -> Notes:
    rows = view.tables["amounts_over_time"]
    sizes = rows["volume"].unique()
    names = varying_species(rows, _PANELS if len(sizes) == 1 else 4, view.species)
    volumes = sizes[:_SIZES]
    columns = len(volumes) if len(volumes) > 1 else 3
    axes = panels(sheet, len(names) * len(volumes), columns, sharex=True, sharey="row" if len(volumes) > 1 else False)
    label_panels(axes, _time_label(view), "")
    for index, ax in enumerate(axes):
        name, volume = names[index // len(volumes)], volumes[index % len(volumes)]
        draw_course(ax, view, name, volume)
        ax.set_ylabel("" if index % len(volumes) else style.amount_label(view.units, name, 24))
        ax.set_title(_size(view, volume) if index < len(volumes) else "")
    some = excerpt(len(names), rows["species"].nunique(), "species, those that vary most")
    return [some, excerpt(len(volumes), len(sizes), "sizes"), *_notes(view, rows)]


def draw_course(ax: Axes, view: View, species: str, volume: float) -> None:
    rows = view.tables["amounts_over_time"]
    rows = rows[(rows["species"] == species) & (rows["volume"] == volume)]
    _curve(ax, rows, rows["mean"], "mean" if np.isfinite(volume) else "", style.BLUE)
    if np.isfinite(volume):
        ax.fill_between(rows["time"], rows["q05"], rows["q95"], color=style.BLUE, label="5% to 95% of runs", **_BAND)
    if np.isfinite(volume) and view.has("sample_runs") and f"q_{species}" in (runs := view.tables["sample_runs"]):
        for _, run in list(runs[runs["volume"] == volume].groupby("run"))[:_RUNS]:
            ax.plot(run["time"].to_numpy(), run[f"q_{species}"].to_numpy(), label="single runs", **_RUN)
    _time_axis(ax, rows["time"])


def _shares_page(view: View, sheet: Sheet) -> Notes:
    rows = view.tables["states_over_time"]
    volumes, names = rows["volume"].unique(), rows["name"].unique()
    axes = panels(sheet, min(len(volumes), _PANELS), sharex=True)
    for ax, volume in zip(axes, volumes, strict=False):
        groups = [rows[(rows["volume"] == volume) & (rows["name"] == name)] for name in names[: len(style.SERIES)]]
        peaks = np.array([group["probability"].max() for group in groups])
        for group, name, colour in zip(groups, names, style.SERIES, strict=False):
            share, error = group["probability"], group["error"].fillna(0)
            _curve(ax, group, share, style.listed(style.plain(name)), colour)
            ax.fill_between(group["time"], (share - error).clip(0), (share + error).clip(0, 1), color=colour, **_BAND)
        if len(rare := peaks[(peaks > 0) & (peaks < np.exp(_RARE))]) and peaks.max() > 10 * rare.min():
            ax.set_yscale("log", nonpositive="mask")
            ax.set_ylim(rare.min() / 100, 2 * peaks.max())
        else:
            ax.set_ylim(np.array([-0.02, 1.02]) * (1.05 * peaks.max() if 0 < peaks.max() < 0.5 else 1))
        _time_axis(ax, rows["time"])
        ax.set_title(_size(view, volume))
    label_panels(axes, _time_label(view), "share of the runs")
    some = [excerpt(len(style.SERIES), len(names), "states"), excerpt(_PANELS, len(volumes), "sizes")]
    return [*some, *_notes(view, rows)]


def _chance_axis(ax: Axes, ends: Array) -> Callable[[Any], Array]:
    """An axis for curves that end at these ln(chance), and the heights on it. Powers of ten pass floating point."""
    ends = ends[np.isfinite(ends)]
    if not len(ends) or ends.min() > _RARE:
        ax.set_ylim(np.array([-0.02, 1.05]) * np.exp(ends.max() if len(ends) else 0))
        return lambda logarithms: np.exp(np.asarray(logarithms, dtype=float))
    low, high = ends.min() / log(10), ends.max() / log(10)
    ax.set_ylim(1.3 * low - _DECADES, min(high + 0.5 - 0.04 * low, -0.04 * low))
    _decades(ax)
    return lambda logarithms: np.asarray(logarithms, dtype=float) / log(10)


def _decades(ax: Axes) -> None:
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda power, _: style.power_of_ten(power) if power else "1"))


def _passage_page(view: View, sheet: Sheet) -> Notes:
    rows = view.tables["first_passage"]
    conditions, volumes = rows["condition"].unique(), rows["volume"].unique()
    if not np.isfinite(rows["time"]).any():
        means = view.tables["first_passage_times"]
        _passage_panels(sheet, view, rows, means, lambda own: own["volume"].to_numpy(), _volume_axis)
        return _notes(view, rows, means)
    axes = panels(sheet, min(len(conditions), _PANELS), sharex=True)
    for ax, condition in zip(axes, conditions, strict=False):
        own = rows[rows["condition"] == condition]
        timed, ever = own[own["time"] < inf], own[own["time"] == inf].set_index("volume")["log_probability"]
        height = _chance_axis(ax, timed.groupby("volume")["log_probability"].max().to_numpy())
        for volume, colour in zip(volumes, style.SERIES, strict=False):
            _draw_chances(ax, timed[timed["volume"] == volume], height, _size(view, volume), colour)
            if ever.get(volume, 0.0) < -1e-3 and height(ever[volume]) < ax.get_ylim()[1]:
                ax.axhline(float(height(ever[volume])), color=colour, lw=0.6, ls=":", label="ever")
        _time_axis(ax, timed["time"])
        ax.set_title(style.plain(condition))
    label_panels(axes, _time_label(view), "chance of passage by then")
    some = [excerpt(_PANELS, len(conditions), "conditions"), excerpt(len(style.SERIES), len(volumes), "sizes")]
    return [*some, *_notes(view, rows[rows["time"].between(0, inf, "neither")])]


def _draw_chances(ax: Axes, rows: pd.DataFrame, height: Callable[[Any], Array], label: str, colour: Any) -> None:
    chance, error = rows["log_probability"].to_numpy(), rows["log_error"].fillna(0).to_numpy()
    _curve(ax, rows, height(chance), label, colour)
    ax.fill_between(rows["time"], height(chance - error), height(np.minimum(chance + error, 0)), color=colour, **_BAND)


def _volume_axis(ax: Axes) -> None:
    ax.set_xlim(left=0, right=1.1 * ax.get_xlim()[1])
    ax.set_xlabel("system size V")


def _passage_panels(
    sheet: Sheet,
    view: View | SweepView,
    chances: pd.DataFrame,
    means: pd.DataFrame,
    x_of: Callable[[pd.DataFrame], Array],
    frame: Callable[[Axes], None],
    line: str = "-",
) -> None:
    """The chance by the last time, the chance ever and the mean time, each against something else than time."""
    until = chances["time"][chances["time"] < inf].max()
    ever = chances[chances["time"] == inf]
    quantities = [
        (f"chance of passage by t = {until:g}", chances[chances["time"] == until], "log_probability"),
        ("chance of passage ever", ever, "log_probability"),
        (with_unit("mean time of passage", style.plain(view.units.time)), means, "log_mean_time"),
    ]
    known = [(label, rows, column) for label, rows, column in quantities if np.isfinite(rows[column]).any()]
    # That it is certain to happen some time is not worth a panel.
    shown = [each for each in known if each[1] is not ever or ever["log_probability"].min() < -1e-6]
    shown = shown or known or quantities[1:2]
    for ax, (label, rows, column) in zip(panels(sheet, len(shown)), shown, strict=True):
        values = rows[column][np.isfinite(rows[column])]
        is_wide = len(values) > 0 and (np.ptp(values) > log(100) or np.abs(values).max() > log(1e100))
        for index, (condition, own) in enumerate(list(rows.groupby("condition", sort=False))[: len(style.SERIES)]):
            own = own.iloc[np.argsort(x_of(own))]
            y, error = own[column].where(np.isfinite(own[column])).to_numpy(), own["log_error"].fillna(0).to_numpy()
            y, error = (y / log(10), error / log(10)) if is_wide else (np.exp(y), np.exp(y) * error)
            _draw_points(ax, own, x_of(own), y, error, style.listed(style.plain(condition)), index, line)
            if len(own) == 1 and np.isfinite(y[0]) and not is_wide:  # a lone point is read as a number
                ax.annotate(f"{y[0]:.4g}", (x_of(own)[0], y[0]), (-6, 0), textcoords="offset points", **_BESIDE)
        if is_wide:
            ax.set_ylim(np.floor(ax.get_ylim()[0]), np.ceil(values.max() / log(10)) + 0.1)
            _decades(ax)
        else:
            ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
        ax.set_ylabel(label)
        frame(ax)


def _draw_points(ax: Axes, rows: pd.DataFrame, x: Array, y: Any, error: Any, label: str, index: int, line: str) -> None:
    ax.errorbar(x, y, error, label=label, ls=line, **style.series(index) | _POINTS)
    if (unsure := doubted(rows)).any():
        ax.plot(x[unsure], np.asarray(y)[unsure], label="unconverged", **style.DOUBTED)


def _paths_page(view: View, sheet: Sheet) -> Notes:
    """A panel for each condition and species. Those that the conditions name come first."""
    paths, results = view.tables["passage_paths"], view.tables["first_passage_times"].drop_duplicates("condition")
    conditions, species = paths["condition"].unique(), species_of(paths)
    words = set(re.findall(r"\w+", " ".join(conditions)))
    weights = importance(paths[[f"q_{name}" for name in species]].to_numpy()) + 2 * np.isin(species, list(words))
    shown = [species[k] for k in np.argsort(-weights, kind="stable")[:_SIZES]]
    drawn = conditions[: _PANELS if len(shown) == 1 else 4]
    axes = panels(sheet, len(drawn) * len(shown), len(shown) if len(shown) > 1 else 3)
    label_panels(axes, _time_label(view), "")
    for ax, (condition, name) in zip(axes, product(drawn, shown), strict=True):
        path, result = paths[paths["condition"] == condition], results[results["condition"] == condition]
        ax.plot(path["t"].to_numpy(), path[f"q_{name}"].to_numpy(), marker="o", ms=4, markevery=[-1], **style.ESCAPE)
        ax.set_ylabel(style.amount_label(view.units, name, 24))
        if name == shown[0]:
            ax.set_title(f"{style.plain(condition, 22)}: action {result['action'].iloc[0]:.5g}")
    free = "An action of 0 means that the rate equations get there." if (results["action"] == 0).any() else ""
    some = [excerpt(len(shown), len(species), "species"), excerpt(len(drawn), len(conditions), "conditions")]
    return [*some, free, *caveats_by_volume(view, results[doubted(results, Kind.DOUBT)])]


class _Values:
    """The values of a sweep as an axis, and as the colours of curves: those along one parameter, or the scenarios."""

    def __init__(self, sweep: SweepView) -> None:
        self.sweep, (self.line, self.note) = sweep, line_of(sweep)
        self.cases = self.line.cases if self.line else sweep.cases.head(NAMED_SCENARIOS)
        self.note = self.note or excerpt(len(self.cases), len(sweep.cases), "scenarios")
        positions = self.cases[self.line.key].to_numpy() if self.line else np.arange(len(self.cases))
        self._positions = dict(zip(self.cases["case"], positions, strict=True))
        self.joined = "-" if self.line else ""
        is_log = self.line and parameter_scale(self.line.values).name == "log"
        self._colours = ScalarMappable((LogNorm if is_log else Normalize)(*np.sort(positions)[[0, -1]].tolist()))
        self._colours.set_cmap(style.NEP_COLOURS)

    def rows(self, table: str) -> pd.DataFrame:
        return within(self.sweep.in_time(table), self.cases)

    def x(self, rows: pd.DataFrame) -> Array:
        return rows["case"].map(self._positions).to_numpy()

    @property
    def names(self) -> list[str]:
        values = self.cases[self.sweep.keys].to_dict("records")
        return [style.plain(value.pop(LABEL, "") or place(value), 20) for value in values]

    def frame(self, ax: Axes) -> None:
        if self.line:
            parameter_scale(self.line.values).apply(ax, "x")
            ax.set_xlabel(style.plain(self.line.parameter))
        else:
            ax.set_xticks(range(len(self.cases)), self.names, rotation=90 if len(self.cases) > 3 else 0)
            ax.set_xlim(-0.5, len(self.cases) - 0.5)

    def curves(self, ax: Axes, rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, str, Any]]:
        """The rows of each value, with a label and a colour. It then adds the axis of time, and any colour bar."""
        is_named = not self.line and len(self.cases) <= len(style.SERIES)
        for _, own in rows.groupby("case"):
            x = self.x(own)[0]
            yield own, *((style.listed(self.names[x]), style.SERIES[x]) if is_named else ("", self._colours.to_rgba(x)))
        if not is_named:
            bar = colour_bar(ax, self._colours, "")
            bar.ax.set_title(style.plain(self.line.parameter, 16) if self.line else "scenario")
        _time_axis(ax, rows["time"])
        ax.set_xlabel(_time_label(self.sweep))

    def notes(self, rows: pd.DataFrame) -> Notes:
        size, caveats = self.sweep.size_of(rows), caveats_by_volume(self.sweep.view(), rows.assign(volume=inf))
        if rows.groupby("case")["caveat"].agg(frozenset).nunique() > 1:
            caveats.append("That holds at only some of the values, which the table tells.")
        return [size and f"At {size}.", self.note, *caveats]


def swept_time_pages(sweep: SweepView) -> Iterator[tuple[str, Page]]:
    for name, table, column, page in (
        ("sweep_time_course", "amounts_over_time", "mean", _swept_course),
        ("sweep_states", "states_over_time", "probability", _swept_shares),
        ("sweep_first_passage", "first_passage", "log_probability", _swept_passage),
    ):
        is_there = table in sweep.source.tables and len(sweep.cases) > 1
        if is_there and (values := _Values(sweep)).rows(table)[column].notna().any():
            yield name, partial(page, values)


def _pairs(sheet: Sheet, count: int) -> Sequence[Sequence[Axes]]:
    """For each of some things, a panel against time and one against the sweep, on one scale."""
    sheet.set_size_inches(style.WIDE, 0.9 + 2.1 * count)
    grid = sheet.subplots(count, 2, squeeze=False, sharey="row")
    for ax in grid[:, 1]:
        ax.tick_params(labelleft=True)
    return list(grid)


def _swept_course(values: _Values, sheet: Sheet) -> Notes:
    rows = values.rows("amounts_over_time")
    species, until = values.sweep.source.species, rows["time"].max()
    names = varying_species(rows, min(_SIZES, len(species)) or 1, species)
    for (left, right), name in zip(_pairs(sheet, len(names)), names, strict=True):
        own = rows[rows["species"] == name]
        for curve, label, colour in values.curves(left, own):
            _curve(left, curve, curve["mean"], label, colour)
        ends = own[own["time"] == until]
        ends = ends.iloc[np.argsort(values.x(ends))]
        _draw_points(right, ends, values.x(ends), ends["mean"], None, "mean", 5, values.joined)
        if np.isfinite(ends["volume"]).any():
            right.vlines(values.x(ends), ends["q05"], ends["q95"], color=style.PALE, lw=4, label="5% to 95% of runs")
        left.set_ylabel(f"mean of {style.amount_label(values.sweep.units, name, 20)}")
        right.set_title(f"at t = {until:g}")
        values.frame(right)
    return [excerpt(len(names), rows["species"].nunique(), "species, those that vary most"), *values.notes(rows)]


def _swept_shares(values: _Values, sheet: Sheet) -> Notes:
    rows = values.rows("states_over_time")
    names, until = rows["name"].unique(), rows["time"].max()
    for (left, right), name in zip(_pairs(sheet, min(len(names), _SIZES)), names, strict=False):
        own = rows[rows["name"] == name]
        for curve, label, colour in values.curves(left, own):
            _curve(left, curve, curve["probability"], label, colour)
        ends = own[own["time"] == until]
        ends = ends.iloc[np.argsort(values.x(ends))]
        _draw_points(right, ends, values.x(ends), ends["probability"], ends["error"].fillna(0), "", 5, values.joined)
        left.set_ylabel(f"share in “{style.plain(name, 20)}”")
        right.set_title(f"at t = {until:g}")
        values.frame(right)
    ids = "" if values.sweep.source.config.get("state") else "States are numbered anew at each value, unless named."
    return [excerpt(_SIZES, len(names), "states"), ids, *values.notes(rows)]


def _swept_passage(values: _Values, sheet: Sheet) -> Notes:
    chances, means = values.rows("first_passage"), values.rows("first_passage_times")
    _passage_panels(sheet, values.sweep, chances, means, values.x, values.frame, values.joined)
    return values.notes(pd.concat([chances, means]))
