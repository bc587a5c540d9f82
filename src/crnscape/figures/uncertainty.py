"""The draws of uncertain constants: how far each state's numbers spread, and which constants cause that."""

from collections.abc import Iterator
from functools import partial
from math import log

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from crnscape.diagnostics import Code, Kind
from crnscape.figures import style
from crnscape.figures.draws_view import QUANTITIES, Draws
from crnscape.figures.footnotes import excerpt
from crnscape.figures.projection import Scale
from crnscape.figures.sheet import Notes, Page, Sheet
from crnscape.figures.source import doubted
from crnscape.model.names import listing
from crnscape.pipeline.uncertainty import QUANTILES

_ROWS, _STATES, _CONSTANTS, _CAVEATS = 12, 4, 10, 2  # in one figure
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread the dots evenly across a row
_MEDIAN: style.Style = {"ls": "", "marker": "o", "ms": 4.5, "mfc": style.INK, "mec": "white", "mew": 0.5, "zorder": 5}
_NOMINAL: style.Style = {"ls": "", "marker": "D", "ms": 4, "mfc": "white", "mec": style.INK, "mew": 0.8, "zorder": 4}


def uncertainty_pages(draws: Draws) -> Iterator[tuple[str, Page]]:
    if np.isfinite(draws.spread["q50"]).any():
        is_line = len(draws.source.config["sweep"]) == 1 and not draws.source.config["scenarios"]
        yield "uncertainty", partial(_bands if is_line else _strips, draws)
    if draws.sources["variance_share"].notna().any():
        yield "uncertainty_sources", partial(_sources, draws)


def _quantities(rows: pd.DataFrame, column: str) -> list[str]:
    """Those that have a value. The occupancy of a lone state is always 1, and gets no panel beside another."""
    known = [name for name in QUANTITIES if np.isfinite(rows[column][rows["quantity"] == name]).any()]
    return [name for name in known if name != "occupancy" or rows["name"].nunique() > 1] or known


def _axis(ax: Axes, which: str, draws: Draws, quantity: str) -> float:
    """Labels and scales it, and returns what to multiply the values by. A lifetime is drawn as its log10."""
    unit = f" / {draws.units.time}" if draws.units.time else ""
    ax.set(**{f"{which}label": f"log₁₀(lifetime{unit})" if quantity == "log_lifetime" else quantity})
    if quantity == "barrier":
        heights = draws.spread.loc[draws.spread["quantity"] == quantity, "q50"].to_numpy()
        if (heights := heights[np.isfinite(heights)]).min() > 0 and Scale.suiting(heights).name == "log":
            ax.set(**{f"{which}scale": "log"})
    return 1 / log(10) if quantity == "log_lifetime" else 1.0


def _strips(draws: Draws, sheet: Sheet) -> Notes:
    """A row for each state, with a dot for each draw."""
    every = draws.spread.drop_duplicates(["first", "name"])
    states, names = every.head(_ROWS), list(dict.fromkeys(every["name"]))
    quantities = _quantities(draws.spread, "q50")
    sheet.set_size_inches(min(style.WIDE, 2.4 + 2.2 * len(quantities)), 1.7 + 0.55 * len(states))
    axes = sheet.subplots(1, len(quantities), squeeze=False, sharey=True)[0]
    spread = draws.spread.set_index(["first", "name", "quantity"])
    values = draws.values.groupby(["first", "name", "quantity"])
    for ax, quantity in zip(axes, quantities, strict=True):
        factor = _axis(ax, "x", draws, quantity)
        for y, (first, name) in enumerate(zip(states["first"], states["name"], strict=True)):
            rows, row = values.get_group((first, name, quantity)), spread.loc[first, name, quantity]
            x, dots = factor * rows["value"].to_numpy(), y + 0.1 + 0.3 * (_GOLDEN * np.arange(len(rows)) % 1)
            colour, is_doubted = style.series(names.index(name))["color"], doubted(rows)
            ax.plot(x[~is_doubted], dots[~is_doubted], "o", ms=1.8, mew=0, color=colour, alpha=0.6)
            if (is_doubted & np.isfinite(x)).any():
                ax.plot(x[is_doubted], dots[is_doubted], label=style.DOUBT_LABEL, **style.varied(style.DOUBTED, ms=3))
            low, median, high = factor * row[list(QUANTILES)].to_numpy(float)
            ax.plot([low, high], [y - 0.08] * 2, color=style.INK, lw=1.1, label="5% to 95% of the draws")
            ax.plot(median, y - 0.08, label="median", **_MEDIAN)
            ax.plot(factor * row["nominal"], y - 0.28, label="at the given values", **_NOMINAL)
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
    lines = [[draws.where(row), row["name"], f"in {row['share']:.0%} of draws"] for _, row in states.iterrows()]
    axes[0].set_yticks(
        range(len(states)), ["\n".join(style.plain(part, 28) for part in each if part) for each in lines]
    )
    axes[0].set_ylim(len(states) - 0.45, -0.5)
    return [*_notes(draws), excerpt(len(states), len(every), "states")]


def _bands(draws: Draws, sheet: Sheet) -> Notes:
    """The quantiles along a sweep."""
    (key,), quantities = draws.labels, _quantities(draws.spread, "q50")
    sheet.set_size_inches(style.WIDE if len(quantities) > 1 else style.SIZE[0], 4.8)
    grid = sheet.subplots(2, 2 if len(quantities) > 1 else 1, squeeze=False, sharex=True)
    shares, *axes = grid.flat
    values, names = np.unique(draws.spread[key]), list(dict.fromkeys(draws.spread["name"]))
    for k, name in enumerate(names[:_ROWS]):
        own, look = draws.spread[draws.spread["name"] == name], style.series(k) | {"ms": 3}
        share = own.groupby(key)["share"].first().reindex(values, fill_value=0)
        shares.plot(values, share.to_numpy(), label=style.listed(style.plain(name)), **look)
        for ax, quantity in zip(axes, quantities, strict=False):
            rows = own[own["quantity"] == quantity]
            quantiles = _axis(ax, "y", draws, quantity) * rows.set_index(key)[list(QUANTILES)]
            low, median, high = quantiles.reindex(values).to_numpy().T
            ax.fill_between(values, low, high, color=look["color"], alpha=0.2, lw=0)
            ax.plot(values, median, **look)
            if (unsure := doubted(rows)).any():
                ax.plot(quantiles["q50"][unsure], label=style.DOUBT_LABEL, **style.DOUBTED)
    shares.set(ylabel="share of draws with the state", ylim=(-0.03, 1.03))
    for ax in axes[len(quantities) :]:
        ax.set_visible(False)
    for ax in grid[-1]:
        Scale.suiting(values).apply(ax, "x")
        ax.set_xlabel(style.plain(key.removeprefix("param_")))
    return ["Lines are medians, and bands hold 5% to 95% of the draws.", *_notes(draws)]


def _sources(draws: Draws, sheet: Sheet) -> Notes:
    rows = draws.sources.dropna(subset="variance_share")
    rows = rows[rows["first"] == rows["first"].mode()[0]]  # where the most is known
    names, quantities = list(dict.fromkeys(rows["name"])), _quantities(rows, "variance_share")
    largest = rows.groupby("parameter")["variance_share"].mean().sort_values(ascending=False, kind="stable")
    constants, shown = largest.index[:_CONSTANTS], names[:_STATES]
    height = 1.0 + len(shown) * (0.55 + 0.16 * len(constants))
    sheet.set_size_inches(min(style.WIDE, 2.2 + 2.0 * len(quantities)), height)
    grid = sheet.subplots(len(shown), len(quantities), squeeze=False, sharex=True, sharey=True)
    for (i, j), ax in np.ndenumerate(grid):
        own = rows[(rows["name"] == shown[i]) & (rows["quantity"] == quantities[j])]
        is_doubted, own = bool(doubted(own).any()), own.set_index("parameter").reindex(constants)
        ax.set_title(style.qualified(f"{style.plain(shown[i], 22)}: {QUANTITIES[quantities[j]]}", is_doubted))
        signs = ("raises", own["coefficient"] >= 0, style.BLUE), ("lowers", own["coefficient"] < 0, style.ORANGE)
        for effect, chosen, colour in signs:
            if chosen.any():
                shares = own["variance_share"][chosen]
                ax.barh(np.flatnonzero(chosen), shares, 0.7, color=colour, label=f"an increase {effect} it")
        if own["variance_share"].isna().all():
            ax.text(0.5, 0.5, "not known", transform=ax.transAxes, ha="center", color=style.GREY)
        ax.tick_params(axis="y", length=0)
        ax.set_xlabel("share of the variance" if i == len(shown) - 1 else "")
    grid[0, 0].set_yticks(range(len(constants)), [style.plain(name, 22) for name in constants])
    grid[0, 0].set_ylim(len(constants) - 0.4, -0.6)
    grid[0, 0].xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    grid[0, 0].xaxis.set_major_formatter(PercentFormatter(1, 0))
    where = ", ".join(filter(None, [draws.where(rows.iloc[0]), draws.size]))
    some = excerpt(len(shown), len(names), "states"), excerpt(len(constants), len(largest), "constants, the largest")
    return [where and f"At {where}.", *some, *_caveats(rows)]


def _notes(draws: Draws) -> Notes:
    at = f" Lifetimes and occupancies are at {draws.size}." if draws.size else ""
    notes = [f"{draws.source.config['draws']} draws of {draws.varied}.{at}"]
    rows = draws.spread.groupby(["first", "name"], sort=False)[["no_rival", "unknown"]].max()
    counts = rows.groupby("name", sort=False).sum()
    for column, why in ("no_rival", "the state has no rival"), ("unknown", "a value is unknown"):
        if listed := [f"{count} for {name}" for name, count in counts[column].items() if count]:
            notes.append(f"Draws left out, as {why}: {listing(listed, 4)}.")
    return [*notes, *_caveats(draws.spread)]


def _caveats(rows: pd.DataFrame) -> Notes:
    """The gravest, each code once."""
    found: dict[Code, str] = {}
    for name, diagnostics in zip(rows["name"], rows["diagnostics"], strict=True):
        for each in (each for each in diagnostics if each.kind <= Kind.DOUBT):
            found.setdefault(each.code, f"Caveat for {name}: {each}.")
    notes = [found[code] for code in sorted(found, key=lambda code: code.kind)]
    return [*notes[:_CAVEATS], "The tables have more." if notes[_CAVEATS:] else ""]
