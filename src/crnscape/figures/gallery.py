"""The figures of a run: which of them it gets, and how each fills its page."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from crnscape.figures import style
from crnscape.figures.draws_view import Draws, has_draws
from crnscape.figures.escapes import (
    DISTANCE,
    RANKED,
    RISE,
    SENSITIVITY,
    draw_barrier_tree,
    draw_descent,
    draw_profiles,
    draw_refinement,
    draw_sensitivities,
    ranked,
)
from crnscape.figures.footnotes import caveats_by_volume, excerpt, limits, pathless
from crnscape.figures.forced import forced_page
from crnscape.figures.grids import (
    distribution_page,
    draw_occupancy,
    draw_simulated_path,
    draw_switching,
    landscape_page,
    size_panels,
)
from crnscape.figures.lattice import diagram_pages, lattice_pages
from crnscape.figures.lifetimes import has_lifetimes, lifetimes_page
from crnscape.figures.plane import cycles_page, network_page, proxy_page
from crnscape.figures.projection import Projection
from crnscape.figures.sheet import Notes, Page, Sheet, label_panels, panels
from crnscape.figures.source import Source, has_network, is_sweep
from crnscape.figures.sweep import sweep_pages
from crnscape.figures.sweep_view import SweepView
from crnscape.figures.time import swept_time_pages, time_pages
from crnscape.figures.uncertainty import uncertainty_pages
from crnscape.figures.view import EscapeView, View, class_name, species_of
from crnscape.model.model import Model
from crnscape.model.names import listing

_AT_FINITE_SIZE = ("lifetimes", "distribution")

_PANELS = 12  # on one page


class Entry(NamedTuple):
    name: str
    section: str  # of the report: sweep, time, finite_size, network or model
    page: Page
    notes: Notes  # that open its footnote


class Gallery:
    def __init__(self, source: Source, model: Model | None = None) -> None:
        self.model = model or source.model()
        self.has_network = has_network(source)
        self.sweep = SweepView(source, self.model.units, self.model) if is_sweep(source) else None
        self.view = self.sweep.view() if self.sweep else View.of(source, self.model)
        self.where = self.sweep.where if self.sweep else ""

    @cached_property
    def projection(self) -> Projection:
        return Projection.choose(self.view)

    def __iter__(self) -> Iterator[Entry]:
        where = [self.where and f"At {self.where}."]
        for name, page in swept_time_pages(self.sweep) if self.sweep else ():
            yield Entry(name, "sweep", page, [])
        for name, page in self._sweep_pages(self.sweep) if self.sweep and self.has_network else ():
            yield Entry(name, "sweep", page, [])
        for name, page in time_pages(self.view):
            yield Entry(name, "time", page, where)
        for name, page in lattice_pages(self.view, self.model) if self.has_network else ():
            yield Entry(name, "network", page, where)
        for name, page in network_pages(self.view, self.projection) if self.has_network else ():
            section = "finite_size" if name in _AT_FINITE_SIZE and self.view.has("modes") else "network"
            yield Entry(name, section, page, where)
        for name, page in diagram_pages(self.model):
            yield Entry(name, "model", page, [])

    @staticmethod
    def _sweep_pages(sweep: SweepView) -> Iterator[tuple[str, Page]]:
        """The draws of one constant are also a sweep of it."""
        if is_drawn := has_draws(sweep.source):
            yield from uncertainty_pages(Draws(sweep.source, sweep.units))
        if not is_drawn or len(sweep.source.swept) == 1:
            yield from sweep_pages(sweep)


def network_pages(view: View, projection: Projection) -> Iterator[tuple[str, Page]]:
    """A figure with nothing to show is left out."""
    if len(view.places):
        yield "proxy_network", partial(proxy_page, view, projection)
    if view.routes:
        yield "heteroclinic_network", partial(network_page, view, projection)
    if view.orbits:
        yield "cycles", partial(cycles_page, view)
    if view.period and view.classes:
        yield "forced_escapes", partial(forced_page, view, view.period)
    if has_lifetimes(view):
        yield "lifetimes", partial(lifetimes_page, view)
    if view.has("distribution"):
        yield "distribution", partial(distribution_page, view)
    if view.classes:
        yield "nep", partial(_profiles, view)
    if view.classes and np.isfinite(view.attractors["nep"]).sum() > 2:
        yield "barrier_tree", partial(_tree, view)
    if view.has("history") and any(len(view.rows("history", group[0])) for group in view.classes):
        yield "descent", partial(_descents, view)
    if groups := [group for group in view.classes if len(ranked(view.rows("sensitivities", group[0])))]:
        yield "sensitivities", partial(_sensitivities, view, groups)
    if view.has("landscape") and species_of(view.tables["landscape"]):
        yield "landscape", partial(landscape_page, view)
    if view.has("simulated_occupancy"):
        yield "simulated_occupancy", partial(_occupancy, view)
    if view.has("simulated_paths"):
        yield "simulated_paths", partial(_simulated_paths, view)
    if view.has("simulated_switching") and np.isfinite(view.tables["simulated_switching"]["predicted_log_time"]).any():
        yield "simulated_switching", partial(_switching, view)


def _profiles(view: View, sheet: Sheet) -> Notes:
    draw_profiles(sheet.subplots(), view)
    winds = any(map(view.winds, view.routes))
    return ["The length of an escape that winds about a cycle counts every turn." if winds else "", *limits(view)]


def _tree(view: View, sheet: Sheet) -> Notes:
    sheet.set_size_inches(float(np.clip(2.5 + 0.2 * len(view.attractors), 4, style.WIDE)), style.SIZE[1])
    draw_barrier_tree(sheet.subplots(), view)
    left_out = {"unknown": view.attractors["nep"].isna().sum(), "infinite": np.isinf(view.attractors["nep"]).sum()}
    notes = [f"Stable states left out, as their NEP is {why}: {count}." for why, count in left_out.items() if count]
    return [*notes, *pathless(view)]


def _descents(view: View, sheet: Sheet) -> Notes:
    """Every descent is shown: past a page of classes, neighbours in height share a panel."""
    history = view.tables["history"]
    rows, actions = history.groupby(["stable", "saddle"]).indices, history["action"].to_numpy(np.float32)
    classes = [kept for group in view.classes if (kept := [route for route in group if route.ends in rows])]
    shares = np.array_split(np.arange(len(classes)), min(len(classes), _PANELS))
    axes = panels(sheet, len(shares), sharey=True)
    for ax, share in zip(axes, shares, strict=True):
        routes = [route for index in share for route in classes[index]]
        distinct = {actions[rows[route.ends]].tobytes(): route for route in routes}
        for route in distinct.values():
            draw_descent(ax, history.iloc[rows[route.ends]], route.row["action"], route.doubted)
            draw_refinement(ax, view, route)
        title = class_name(routes) if len(share) == 1 else f"{routes[0].name} and {len(routes) - 1} more"
        ax.set_title(style.plain(title, 48))
    label_panels(axes, "iteration", "value (see legend)")
    others = [route.name for route in view.routes if len(route.q) and route.ends not in rows]
    return [f"Found without a descent: {listing(others, 4)}." if others else "", *pathless(view)]


def _per_class(sheet: Sheet, view: View, groups: list[list[EscapeView]]) -> tuple[list[Axes], Notes]:
    axes = panels(sheet, min(len(groups), _PANELS))
    for ax, group in zip(axes, groups, strict=False):
        ax.set_title(style.plain(class_name(group), 48))
    return axes, [excerpt(_PANELS, len(groups), "different barriers, the lowest"), *pathless(view)]


def _sensitivities(view: View, groups: list[list[EscapeView]], sheet: Sheet) -> Notes:
    axes, notes = _per_class(sheet, view, groups)
    for ax, (route, *_) in zip(axes, groups, strict=False):
        draw_sensitivities(ax, view.rows("sensitivities", route), route.doubted)
    label_panels(axes, SENSITIVITY, "")
    count = view.tables["sensitivities"]["parameter"].nunique()
    if any(len(group) > 1 for group in groups):
        notes.append("Each panel is for the first escape in its title.")
    return [*notes, excerpt(RANKED, count, "parameters, those with the largest effect")]


def _occupancy(view: View, sheet: Sheet) -> Notes:
    grid = view.tables["simulated_occupancy"]
    volumes = np.unique(grid["volume"])
    axes = size_panels(sheet, len(volumes))
    notes = []
    for ax, volume in zip(axes, volumes, strict=True):
        draw_occupancy(ax, view, volume)
        ax.set_title(style.plain(size := view.sizes.name(volume)))
        errors = grid["nep_error"][(grid["volume"] == volume) & (grid["nep_error"] > 0)]
        if len(species_of(grid)) > 1 and len(errors):
            notes.append(f"Standard error at {size}: median {errors.median():.1g}, largest {errors.max():.1g}.")
    return [*notes, *caveats_by_volume(view, grid)]


def _simulated_paths(view: View, sheet: Sheet) -> Notes:
    groups = [group[:1] for group in view.classes]
    axes, notes = _per_class(sheet, view, groups)
    for ax, (route,) in zip(axes, groups, strict=False):
        draw_simulated_path(ax, view, route)
    label_panels(axes, "distance along the escape" if len(axes) > 1 else DISTANCE, RISE)
    return [*notes, *caveats_by_volume(view, view.tables["simulated_paths"])]


def _switching(view: View, sheet: Sheet) -> Notes:
    sheet.set_size_inches(4.5, 4.3)
    rows = view.tables["simulated_switching"]
    draw_switching(sheet.subplots(), rows, view.sizes, view.units.time)
    missing = int((~np.isfinite(rows["predicted_log_time"])).sum())
    notes = [f"Switches left out, as they have no prediction: {missing}."] if missing else []
    return [*notes, *caveats_by_volume(view, rows)]
