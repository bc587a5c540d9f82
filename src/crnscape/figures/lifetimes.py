"""ln(lifetime) against the size: each state's estimates, its asymptotic line, and the points at finite size."""

from math import inf, isfinite, isnan, log
from operator import itemgetter

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from crnscape.arrays import Array
from crnscape.figures import style
from crnscape.figures.footnotes import caveats_by_volume, excerpt, failed
from crnscape.figures.projection import Scale
from crnscape.figures.sheet import Notes, Sheet
from crnscape.figures.source import doubted, having
from crnscape.figures.view import View, log_prefactor
from crnscape.model import spelling
from crnscape.model.names import listing
from crnscape.network.caveats import NO_PREFACTOR
from crnscape.network.rates import LEAST_EXPONENT, NO_BARRIER

_STATES = 12  # that get a line
_BEYOND = 1.25  # the lines run on to this multiple of the largest volume
_SPANS = {"1 s": 1.0, "1 min": spelling.MINUTE, "1 hour": spelling.HOUR, "1 day": spelling.DAY} | {
    name: years * spelling.YEAR for name, years in (("1 year", 1), ("1,000 years", 1e3), ("10⁹ years", 1e9))
}
_APART = 0.07  # of the height: the least gap between two named spans of time
_STEEPER, _PANELS = 10, 3  # lines whose slopes differ by more than this factor get panels of their own, up to so many
_ASYMPTOTIC: style.Style = {"ls": "", "marker": "o", "ms": 7, "mfc": "none", "mew": 0.8, "zorder": 3}
_FINITE: style.Style = {"ls": "", "marker": "s", "ms": 3.2, "zorder": 4}  # it fits inside the other
_ROUGH: style.Style = {"ls": ":"}


def has_lifetimes(view: View) -> bool:
    return _has_times(view, "lifetimes") or _has_times(view, "modes")


def _has_times(view: View, table: str) -> bool:
    return view.has(table) and bool(np.isfinite(view.tables[table]["log_lifetime"]).any())


def lifetimes_page(view: View, sheet: Sheet) -> Notes:
    lives = [view.tables[name] for name in ("lifetimes", "modes") if view.has(name)]
    volumes, states = np.unique(np.concatenate([table["volume"] for table in lives])), _distinct(view)
    scale = Scale.suiting(volumes)
    sizes = np.geomspace(volumes[0] / (_BEYOND if scale.name == "log" else 100), _BEYOND * volumes[-1], 300)
    tiers = _tiers(view, states[:_STATES])
    sheet.set_size_inches(style.SIZE[0], style.SIZE[1] + 1.2 * (len(tiers) - 1))
    axes = sheet.subplots(len(tiers), squeeze=False, sharex=True)[:, 0]
    homes: dict[int, tuple[Axes, str]] = {}
    for ax, tier in zip(axes, tiers, strict=True):
        for group in tier:
            colour = style.series(states.index(group))["color"]
            homes |= dict.fromkeys(group, (ax, colour))
            _draw_asymptote(ax, view, group, np.union1d(sizes, volumes), colour)
    _draw_modes(axes[-1], view, homes)
    for ax in axes:
        scale.apply(ax, "x")
        ax.set_xlim(sizes[0] if scale.name == "log" else 0, sizes[-1])
        ax.set_ylabel(style.lifetime_label(view.units))
        _mark_familiar_times(ax, view)
    axes[-1].set_xlabel("system size V")
    _mark_cells(axes[0], view)
    _explain_marks(axes[-1], view)
    some = excerpt(_STATES, len(states), "different states, the longest-lived")
    mortal = [table[table["log_lifetime"] != inf] for table in lives]
    return [some, *_left_out(view), *failed(view), *caveats_by_volume(view, *mortal)]


def asymptote(view: View, state: int, sizes: Array) -> Array:
    """ln(lifetime) at any sizes: the sum over the state's routes. NaN if the table has no value.

    It is shifted through the table's unchecked values, which takes in what only the network knows, such as a stand-in
    for a missing prefactor. Checked values are not the formula's, and place it only where a prefactor is missing.
    """
    barrier = view.attractors["barrier"][state]
    escapes = [e for e in view.escapes if e["stable"] == state != e["target"] and barrier <= e["action"] < inf]
    ends = {(e["stable"], e["saddle"]) for e in escapes}
    escapes += [route.row for route in view.rivals if route.ends in ends and route.row["share"]]
    lives = view.tables["lifetimes"].query("id == @state").sort_values("volume")
    lives = lives[np.isfinite(lives["log_lifetime"])]
    if lives.empty or not escapes:
        return np.full(len(sizes), np.nan)

    def summed(volume: Array) -> Array:
        factors = [np.nan_to_num(log_prefactor(e) + e["prefactor_power"] * np.log(volume)) for e in escapes]
        return -np.logaddexp.reduce([factor - volume * e["action"] for factor, e in zip(factors, escapes, strict=True)])

    if isfinite(log_prefactor(min(escapes, key=itemgetter("action")))):
        lives = lives.drop(_checked(lives).index)
    if lives.empty:
        return summed(sizes)
    known = lives["volume"].to_numpy()
    return summed(sizes) + np.interp(sizes, known, lives["log_lifetime"].to_numpy() - summed(known))


def _distinct(view: View) -> list[list[int]]:
    """The states that have a lifetime, the longest first. Those that agree at every volume go together."""
    groups: dict[tuple[str, ...], list[int]] = {}
    states = view.attractors.sort_values("barrier", ascending=False, kind="stable")
    lives = view.tables["lifetimes"].groupby("id")["log_lifetime"].agg(list)
    sampled = {mode["attractor"] for mode in view.records("modes") if isfinite(mode["log_lifetime"])}
    for state, barrier in states["barrier"].items():
        if barrier != inf and (state in sampled or np.isfinite(lives[state]).any()):
            groups.setdefault(tuple(f"{value:.6g}" for value in (barrier, *lives[state])), []).append(state)
    return [sorted(group) for group in groups.values()]


def _tiers(view: View, states: list[list[int]]) -> list[list[list[int]]]:
    """The states of each panel. A much steeper line would press the others flat, so it has a panel above them."""
    tiers: list[list[list[int]]] = []
    barriers = view.attractors["barrier"]
    for group in states:
        if not tiers or (barriers[tiers[-1][0][0]] > _STEEPER * barriers[group[0]] and len(tiers) < _PANELS):
            tiers.append([])
        tiers[-1].append(group)
    return tiers or [[]]


def _draw_asymptote(ax: Axes, view: View, group: list[int], sizes: Array, colour: str) -> None:
    state, lives = group[0], view.tables["lifetimes"]
    lives = lives[lives["id"] == state]
    exponents, line = sizes * view.attractors["barrier"][state], asymptote(view, state, sizes)
    label = f"{view.called(state)} and {len(group) - 1} alike" if len(group) > 1 else view.called(state)
    label = style.plain(label, 60)
    look: style.Style = {"color": colour}
    if np.isnan(line).all() and view.has("modes") and not np.isfinite(lives["log_lifetime"]).any():
        style.key(ax, label, look | _FINITE)
        return
    if doubted(lives).any():
        label, look["ls"] = style.qualified(label, True), style.UNCONVERGED["ls"]
    elif having(lives, NO_PREFACTOR).any():
        label, look["ls"] = f"{label}, known in its slope only", "-."
    is_sound = exponents >= LEAST_EXPONENT
    is_rough = (exponents >= NO_BARRIER) & ~np.append(False, is_sound[:-1])
    ax.plot(sizes, np.where(is_sound, line, np.nan), label=label, **look)
    ax.plot(sizes[is_rough], line[is_rough], color=colour, **_ROUGH)
    ax.plot(lives["volume"].to_numpy(), lives["log_lifetime"].to_numpy(), color=colour, **_ASYMPTOTIC)
    if len(checked := _checked(lives)):
        points = checked[["volume", "log_lifetime", "log_lifetime_error"]].to_numpy().T
        ax.errorbar(*points, color=colour, ls="", capsize=5, elinewidth=0.8, zorder=3)


def _checked(lives: pd.DataFrame) -> pd.DataFrame:
    return lives[np.isfinite(lives["log_lifetime"] + lives.get("log_lifetime_error", np.nan))]


def _draw_modes(lowest: Axes, view: View, homes: dict[int, tuple[Axes, str]]) -> None:
    """Each in the panel and the colour of its state. One that has no line is named, in the `lowest` panel."""
    for mode in (mode for mode in view.records("modes") if isfinite(mode["log_lifetime"])):
        point, error = (mode["volume"], mode["log_lifetime"]), mode["log_lifetime_error"]
        ax, colour = homes.get(mode["attractor"], (lowest, style.INK))
        ax.errorbar(*point, error if isfinite(error) else None, color=colour, capsize=2, elinewidth=0.8, **_FINITE)
        if mode["attractor"] not in homes:
            side = (-1) ** mode["id"]  # so that the names of two that are close stay apart
            place: style.Style = {"textcoords": "offset points", "va": "center", "ha": "left" if side > 0 else "right"}
            ax.annotate(f"mode {mode['id']}", point, (6 * side, 0), fontsize="small", **place)


def _explain_marks(ax: Axes, view: View) -> None:
    grey = {"color": style.GREY}
    if _has_times(view, "lifetimes"):
        lives = view.tables["lifetimes"]
        count, total = len(_checked(lives)), np.isfinite(lives["log_lifetime"]).sum()
        label = "estimate, with its error" + (" if checked" if count < total else "")
        style.key(ax, label if count else "unchecked", _ASYMPTOTIC | grey)
        style.key(ax, "asymptotic formula", grey)
        style.key(ax, f"rough: V·barrier is below {LEAST_EXPONENT:g}", _ROUGH | grey)
    if _has_times(view, "modes"):
        style.key(ax, "at finite size, with its error", _FINITE | grey)


def _left_out(view: View) -> Notes:
    """The states and modes that have no mark at some size, and why."""
    notes = []
    for table, what, noun in (("lifetimes", "", "state"), ("modes", "finite-size ", "mode")):
        rows = view.records(table)
        if unknown := sorted({row["id"] for row in rows if isnan(row["log_lifetime"])}):
            notes.append(f"Where {noun} {listing(map(str, unknown), 4)} has no mark, its {what}lifetime is unknown.")
        if endless := sorted({row["id"] for row in rows if row["log_lifetime"] == inf}):
            notes.append(f"{noun.capitalize()} {listing(map(str, endless), 4)} lasts for ever.")
    return notes


def _mark_familiar_times(ax: Axes, view: View) -> None:
    """An hour, a day and so on, as level lines."""
    low, high = ax.get_ylim()
    if high - low < 2:  # a lone point has no extent to set the scale by
        low, high = ax.set_ylim((low + high) / 2 - 1, (low + high) / 2 + 1)
    last = -inf
    for name, seconds in _SPANS.items() if view.units.seconds else ():
        level = log(seconds / (view.units.seconds or 1.0))
        if low < level < high and level - last > _APART * (high - low):
            ax.axhline(last := level, color=style.PALE, lw=0.6, zorder=0)
            ax.text(1.01, level, name, transform=ax.get_yaxis_transform(), va="center", fontsize="small")


def _mark_cells(ax: Axes, view: View) -> None:
    """The sizes that were given as real volumes, along the top."""
    for volume in view.sizes.cells.values():
        ax.axvline(volume, color=style.PALE, lw=0.6, zorder=0)
        name = style.plain(view.sizes.name(volume), 17)
        ax.text(volume, 1.01, name, transform=ax.get_xaxis_transform(), ha="center", va="bottom", fontsize="small")
