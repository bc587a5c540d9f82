"""A lattice's nuclei and escapes, laid out in space."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from crnscape.arrays import Array, Indices
from crnscape.figures import style
from crnscape.figures.footnotes import excerpt, pathless
from crnscape.figures.reactions import reactions_page
from crnscape.figures.sheet import Notes, Page, Sheet, colour_bar, label_panels, panels
from crnscape.figures.view import EscapeView, View, leading
from crnscape.model.model import Model
from crnscape.network.portrait import MOST_SITES

_ESCAPES, _SPECIES = 6, 3
_MOST_DRAWN = 150  # species in a reaction diagram
_ROWS = 3  # of snapshots
_SPENT = (0.1, 0.4, 0.8, 1.0)  # the shares of the action at which snapshots are taken
_FALLEN = 0.25  # and the share of the way from the saddle to the next state
_IDLE = 0.01  # the share of the way, at either end, that is too slow to be worth drawing
_WIDTHS = 4  # of a nucleus, on either side, that a long lattice is cut down to
_CUT = "Only the sites around a nucleus are shown, and on a ring or a torus it is moved to the middle."


class Layout(NamedTuple):
    columns: Indices  # (*shape, site species): where each is among the model's species
    names: tuple[str, ...]  # of one site's species
    wraps: bool

    @classmethod
    def of(cls, model: Model) -> "Layout | None":
        """One that is written by hand is laid out along a line, in the order of the file."""
        if lattice := model.lattice:
            columns = np.arange(len(model.species)).reshape(*lattice.shape, -1)
            return cls(columns, lattice.species, lattice.kind in ("ring", "torus")) if lattice.sites > 1 else None
        if len(model.species) <= MOST_SITES:
            return None
        from crnscape.dynamics.nucleation.sites import Sites  # slow to import

        sites = Sites.of(model)
        kinds = [
            np.flatnonzero(sites.kinds == kind) for kind in np.flatnonzero(np.bincount(sites.kinds) == sites.count)
        ]
        if sites.count <= MOST_SITES or not kinds:
            return None
        columns = np.column_stack(kinds)
        wraps = bool(sites.graph[columns[0], columns[-1]].any())
        return cls(columns, tuple(f"{model.species[k]} to {model.species[z]}" for k, z in columns[[0, -1]].T), wraps)

    def ranked(self, q: Array, count: int) -> list[int]:
        """The site species that vary most over these states."""
        return leading(q[:, self.columns].reshape(-1, len(self.names)), count)

    def around(self, route: EscapeView, species: int) -> tuple[Indices, list[Indices]]:
        """The columns of one species near the escape's nucleus, and the number of each site along each axis."""
        columns = self.columns[..., species]
        first, last = route.q[0, columns], route.q[-1, columns]
        height, is_uniform = np.abs(last - first), np.ptp(last) <= 1e-6 * last.max()
        is_local = np.median(height) < height.max() / 2
        height = height if is_local else height.max() - height  # the nucleus is then what is left of the state
        numbers = []
        for axis, peak in enumerate(map(int, np.unravel_index(height.argmax(), height.shape))):
            sites, profile = np.arange(height.shape[axis]), np.moveaxis(height, axis, 0).reshape(height.shape[axis], -1)
            reach = _WIDTHS * (profile.max(axis=1) > height.max() / 2).sum() + 8 if is_local else len(sites)
            if self.wraps and not is_uniform:
                columns, peak = np.roll(columns, len(sites) // 2 - peak, axis), len(sites) // 2
            numbers.append(sites[np.abs(sites - peak) <= reach])
        return columns[np.ix_(*numbers)], [each + 1 for each in numbers]


def lattice_pages(view: View, model: Model) -> Iterator[tuple[str, Page]]:
    """None unless the model has sites and an escape between fixed points."""
    routes = [group[0] for group in view.classes if not view.winds(group[0])]
    if routes and list(model.species) == view.species and (layout := Layout.of(model)):
        yield "nucleus", partial(_nuclei, view, layout, routes)
        yield "escape_in_space", partial(_snapshots if layout.columns.ndim > 2 else _kymographs, view, layout, routes)


def diagram_pages(model: Model) -> Iterator[tuple[str, Page]]:
    """The reaction diagram. That of a lattice shows one site, and a network too large to read has none."""
    if layout := Layout.of(model):
        yield "reactions", partial(_one_site, model, layout)
    elif len(model.species) <= _MOST_DRAWN:
        yield "reactions", partial(reactions_page, model)


def _one_site(model: Model, layout: Layout, sheet: Sheet) -> Notes:
    from crnscape.dynamics.quotient import quotient  # slow to import

    columns, first = layout.columns.reshape(-1, len(layout.names)), np.arange(len(model.species))
    first[columns] = columns[0]
    notes = reactions_page(quotient(model, np.unique(first, return_inverse=True)[1]), sheet)
    return [f"The first of {len(columns)} sites. Hops between sites are not shown.", *notes]


def _title(route: EscapeView) -> str:
    copies = route.row.get("copies", 1)
    return f"{route.name}: {route.row['action']:.4g}" + (f", {copies:,.0f} copies" if copies > 1 else "")


def _notes(view: View, routes: list[EscapeView], shown: int) -> Notes:
    return [excerpt(shown, len(routes), "different barriers, the lowest"), *pathless(view)]


def _amount(view: View, layout: Layout, species: int) -> str:
    unit = view.units.of(view.species[int(layout.columns[..., species].flat[0])])
    return style.plain(layout.names[species]) + (f" ({unit})" if unit else "")


def _colours(view: View, layout: Layout, routes: list[EscapeView], species: int) -> style.Style:
    q = np.vstack([view.q[view.attractors.index], *(route.q for route in routes)])[:, layout.columns[..., species]]
    return {"cmap": "cividis", "norm": Normalize(q.min(), q.max()), "rasterized": True}


def _whole_sites(ax: Axes, both: bool = False) -> None:
    for axis in (ax.xaxis, ax.yaxis)[: 1 + both]:
        axis.set_major_locator(MaxNLocator("auto", integer=True))


def _draw_grid(ax: Axes, q: Array, numbers: list[Indices], colours: style.Style) -> None:
    ax.pcolormesh(numbers[1], numbers[0], q, shading="nearest", **colours)
    ax.set(aspect="equal", ylim=(numbers[0][-1] + 0.5, numbers[0][0] - 0.5))
    _whole_sites(ax, both=True)


def _nuclei(view: View, layout: Layout, routes: list[EscapeView], sheet: Sheet) -> Notes:
    shown, is_grid = routes[:_ESCAPES], layout.columns.ndim > 2
    states = np.vstack([route.q[[0, -1]] for route in shown])
    (main,), species = layout.ranked(states, 1), layout.ranked(states, _SPECIES)
    axes = panels(sheet, len(shown), sharey=not is_grid)
    for ax, route in zip(axes, shown, strict=True):
        columns, numbers = layout.around(route, main)
        ax.set_title(_title(route))
        if is_grid:
            _draw_grid(ax, route.q[-1, columns], numbers, _colours(view, layout, shown, main))
            continue
        site = np.argsort(layout.columns[:, main])[np.searchsorted(np.sort(layout.columns[:, main]), columns)]
        for index, k in enumerate(species):
            own, name = layout.columns[site, k], "" if len(species) == 1 else f"{style.plain(layout.names[k])} in the "
            look: style.Style = {"color": style.SERIES[index], "lw": 1.2}
            ax.plot(numbers[0], route.q[-1, own], marker="o", ms=2.5, label=f"{name}saddle", **look)
            ax.plot(numbers[0], route.q[0, own], ls=":", label=f"{name}state that is left", **look)
        _whole_sites(ax)
    if is_grid:
        colour_bar(axes[-1], axes[-1].collections[0], _amount(view, layout, main))
        label_panels(axes, "column", "row")
    else:
        label_panels(axes, "site", _amount(view, layout, main) if len(species) == 1 else "amount")
    count = 1 if is_grid else len(species)
    some = excerpt(count, len(layout.names), "species of a site, those that vary most")
    return ["Each title has the escape and its barrier.", _CUT, some, *_notes(view, routes, len(shown))]


def _fall(view: View, route: EscapeView) -> tuple[Array, Array]:
    """The times and the states of the relaxation beyond the saddle. It may have no rows."""
    paths = view.tables["paths"]
    beyond = (paths["kind"] == "relaxation") & (paths["saddle"] == route.ends[1]) & (paths["stable"] != route.ends[0])
    return paths.loc[beyond, "t"].to_numpy(), view.coordinates(paths[beyond])


def _under_way(t: Array, q: Array) -> tuple[Array, Array]:
    """Without the slow beginning and end, and from the time 0."""
    way = np.append(0, np.cumsum(np.abs(np.diff(q, axis=0)).max(axis=1)))
    first, last = np.searchsorted(way, way[-1] * np.array([_IDLE, 1 - _IDLE]))
    kept = slice(max(first - 1, 0), last + 1)
    return t[kept] - t[kept][0], q[kept]


def _kymographs(view: View, layout: Layout, routes: list[EscapeView], sheet: Sheet) -> Notes:
    shown = routes[:_ESCAPES]
    (species,) = layout.ranked(np.vstack([route.q for route in shown]), 1)
    axes, colours = panels(sheet, len(shown)), _colours(view, layout, shown, species)
    for ax, route in zip(axes, shown, strict=True):
        columns, (sites,) = layout.around(route, species)
        t, q = _under_way(view.rows("paths", route).query("kind == 'escape'")["t"].to_numpy(), route.q[:, columns])
        t, (later, fall) = t - t[-1], _fall(view, route)
        if len(later) > 1:
            later, fall = _under_way(later, fall[:, columns])
            t, q = np.append(t, later[1:]), np.vstack([q, fall[1:]])
        ax.pcolormesh(sites, t, q, shading="nearest", **colours)
        ax.axhline(0, color="white", lw=0.7, ls="--")
        ax.set_title(_title(route))
        _whole_sites(ax)
    colour_bar(axes[-1], axes[-1].collections[0], _amount(view, layout, species))
    label_panels(axes, "site", f"time ({view.units.time})" if view.units.time else "time")
    meaning = "The escape climbs to the saddle at time 0, where its long wait is left out, and relaxes from there."
    return [meaning, _CUT, *_notes(view, routes, len(shown))]


def _snapshots(view: View, layout: Layout, routes: list[EscapeView], sheet: Sheet) -> Notes:
    shown = routes[:_ROWS]
    (species,) = layout.ranked(np.vstack([route.q for route in shown]), 1)
    colours = _colours(view, layout, shown, species)
    sheet.set_size_inches(style.WIDE, 0.9 + 1.45 * len(shown))
    grid = sheet.subplots(len(shown), len(_SPENT) + 1, squeeze=False, sharey="row")
    for axes, route in zip(grid, shown, strict=True):
        columns, numbers = layout.around(route, species)
        rows = np.searchsorted(np.maximum.accumulate(route.nep), route.nep[-1] * np.array(_SPENT[:-1]))
        states, fall = [*route.q[rows], route.q[-1]], _fall(view, route)[1]
        if len(fall):
            way = np.abs(fall - fall[0]).sum(axis=1)
            states.append(fall[np.argmax(way >= _FALLEN * way[-1])])
        axes[-1].set_visible(len(states) == len(axes))
        for ax, q in zip(axes, states, strict=False):
            _draw_grid(ax, q[columns], numbers, colours)
        axes[0].set_ylabel(route.name)
    for ax, title in zip(grid[0], [*(f"{share:.0%} spent" for share in _SPENT[:-1]), "saddle", "beyond"], strict=True):
        ax.set_title(title)
    colour_bar(grid[0, -2 + grid[0, -1].get_visible()], grid[0, 0].collections[0], _amount(view, layout, species))
    meaning = "A row is an escape, after shares of its action and on the way down. The axes are columns and rows."
    return [meaning, _CUT, *_notes(view, routes, len(shown))]
