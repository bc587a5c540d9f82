"""ln(lifetime) against the system size: the asymptotic line of each state, and the points found at finite size."""

from math import inf, isfinite, log

import numpy as np
from matplotlib.axes import Axes

from crnscape.arrays import Array
from crnscape.figures.canvas import style
from crnscape.figures.canvas.projection import Scale
from crnscape.figures.canvas.sheet import Notes, Sheet
from crnscape.figures.network.footnotes import caveats_by_volume
from crnscape.figures.views.network import View
from crnscape.figures.views.standing import doubted
from crnscape.model import spelling
from crnscape.network.rates import LEAST_EXPONENT, NO_BARRIER

_STATES = 12  # that get a line
_BEYOND = 1.25  # the lines run on to this multiple of the largest volume
_SPANS = {"1 s": 1.0, "1 min": spelling.MINUTE, "1 hour": spelling.HOUR, "1 day": spelling.DAY} | {
    name: years * spelling.YEAR for name, years in (("1 year", 1), ("1,000 years", 1e3), ("10⁹ years", 1e9))
}
_APART = 0.05  # of the height: the least gap between two named spans of time


def has_lifetimes(view: View) -> bool:
    tables = (view.tables[name] for name in ("lifetimes", "modes") if view.has(name))
    return any(np.isfinite(table["log_lifetime"]).any() for table in tables)


def lifetimes_page(view: View, sheet: Sheet) -> Notes:
    ax, states = sheet.subplots(), _distinct(view)
    volumes = np.unique(view.tables["lifetimes" if view.has("lifetimes") else "modes"]["volume"])
    scale = Scale.suiting(volumes)
    scale.apply(ax, "x")
    sizes = np.geomspace(volumes[0] / (_BEYOND if scale.name == "log" else 100), _BEYOND * volumes[-1], 300)
    looks: dict[int, style.Style] = {}
    for index, group in enumerate(states[:_STATES]):
        looks |= dict.fromkeys(group, style.series(index))
        _draw_asymptote(ax, view, group, np.union1d(sizes, volumes), style.series(index)["color"])
    _draw_modes(ax, view, looks)
    ax.set(xlabel="system size V", ylabel=f"ln(lifetime / {view.units.time})" if view.units.time else "ln(lifetime)")
    ax.set_xlim(sizes[0] if scale.name == "log" else 0, sizes[-1])
    _name_real_units(ax, view)
    some = f"The {_STATES} longest-lived of {len(states)} different states." * (len(states) > _STATES)
    return [some, *caveats_by_volume(view, "lifetimes", "modes")]


def asymptote(view: View, state: int, sizes: Array) -> Array:
    """ln(lifetime) at any sizes: the sum over the state's escapes, shifted to pass through the table's own values.

    The shift takes in what only the network knows, such as a stand-in for a missing prefactor. NaN without a value.
    """
    barrier = view.attractors["barrier"][state]
    escapes = [e for e in view.escapes if e["stable"] == state != e["target"] and barrier <= e["action"] < inf]
    lives = view.tables["lifetimes"].query("id == @state").sort_values("volume")
    lives = lives[np.isfinite(lives["log_lifetime"])]
    if lives.empty or not escapes:
        return np.full(len(sizes), np.nan)

    def summed(volume: Array) -> Array:
        factors = [
            log(e["prefactor"]) + e["prefactor_power"] * np.log(volume) if e["prefactor"] > 0 else 0.0 for e in escapes
        ]
        return -np.logaddexp.reduce([factor - volume * e["action"] for factor, e in zip(factors, escapes, strict=True)])

    known = lives["volume"].to_numpy()
    return summed(sizes) + np.interp(sizes, known, lives["log_lifetime"].to_numpy() - summed(known))


def _distinct(view: View) -> list[list[int]]:
    """The states that have a lifetime, the longest first. Those that agree at every volume go together."""
    groups: dict[tuple[str, ...], list[int]] = {}
    states = view.attractors.sort_values("barrier", ascending=False, kind="stable")
    lives = view.tables["lifetimes"].groupby("id")["log_lifetime"].agg(list)
    for state, barrier in states["barrier"].items():
        if isfinite(barrier):
            groups.setdefault(tuple(f"{value:.6g}" for value in (barrier, *lives[state])), []).append(state)
    return [sorted(group) for group in groups.values()]


def _draw_asymptote(ax: Axes, view: View, group: list[int], sizes: Array, colour: str) -> None:
    state, lives = group[0], view.tables["lifetimes"]
    lives = lives[lives["id"] == state]
    exponents, line = sizes * view.attractors["barrier"][state], asymptote(view, state, sizes)
    name = view.called(state) + f" and {len(group) - 1} alike" * (len(group) > 1)
    if np.isnan(line).all():
        if view.has("modes"):
            style.key(ax, name, {"color": colour})
        return
    is_doubted = bool(doubted(lives).any())
    look: style.Style = {"color": colour, "ls": style.UNCONVERGED["ls"] if is_doubted else "-"}
    is_sound = exponents >= LEAST_EXPONENT
    label = name + f", unconverged ({style.DAGGER})" * is_doubted
    ax.plot(sizes, np.where(is_sound, line, np.nan), label=label, **look)
    if (is_rough := (exponents >= NO_BARRIER) & ~np.append(False, is_sound[:-1])).sum() > 1:
        ax.plot(sizes[is_rough], line[is_rough], color=colour, ls=":")
        style.key(ax, f"rough: V·barrier is below {LEAST_EXPONENT:g}", {"color": style.GREY, "ls": ":"})
    mark: style.Style = {"ls": "", "marker": "o", "ms": 4, "mfc": "white", "zorder": 3}
    ax.plot(lives["volume"].to_numpy(), lives["log_lifetime"].to_numpy(), color=colour, **mark)
    style.key(ax, "asymptotic, as in the table", mark | {"color": style.GREY})


def _draw_modes(ax: Axes, view: View, looks: dict[int, style.Style]) -> None:
    """Each in the colour of its state."""
    mark: style.Style = {"ls": "", "marker": "s", "ms": 4, "zorder": 4}
    for mode in (mode for mode in view.records("modes") if isfinite(mode["log_lifetime"])):
        point, error = (mode["volume"], mode["log_lifetime"]), mode["log_lifetime_error"]
        colour = looks.get(mode["attractor"], {"color": style.INK})["color"]
        ax.errorbar(*point, error if isfinite(error) else None, color=colour, capsize=2, elinewidth=0.8, **mark)
        style.key(ax, "at finite size, with its error", mark | {"color": style.GREY})
        if mode["attractor"] not in looks:
            side = (-1) ** mode["id"]  # so that the names of two that are close stay apart
            place: style.Style = {"textcoords": "offset points", "va": "center", "ha": "left" if side > 0 else "right"}
            ax.annotate(f"mode {mode['id']}", point, (6 * side, 0), fontsize="small", **place)


def _name_real_units(ax: Axes, view: View) -> None:
    """Familiar spans of time as level lines, and the sizes that were given as cells along the top."""
    low, high = ax.get_ylim()
    if high - low < 2:  # a lone point has no extent to set the scale by
        low, high = ax.set_ylim((low + high) / 2 - 1, (low + high) / 2 + 1)
    last = -inf
    for name, seconds in _SPANS.items() if view.units.seconds else ():
        level = log(seconds / (view.units.seconds or 1.0))
        if low < level < high and level - last > _APART * (high - low):
            ax.axhline(last := level, color=style.PALE, lw=0.6, zorder=0)
            ax.text(1.01, level, name, transform=ax.get_yaxis_transform(), va="center", fontsize="small")
    if view.cell_volumes:
        top = ax.secondary_xaxis("top")
        top.set_xticks(list(view.cell_volumes.values()), [style.plain(cell, 12) for cell in view.cell_volumes])
        top.minorticks_off()
        top.spines["top"].set_visible(False)
