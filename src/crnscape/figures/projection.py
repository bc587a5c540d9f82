"""Where a point of the state space goes on the page, and the labels and arrowheads that find a place beside it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.patches import FancyArrowPatch
from matplotlib.scale import SymmetricalLogTransform
from matplotlib.text import Text

from crnscape.arrays import Array, Mask
from crnscape.figures import style
from crnscape.figures.view import View, arc_length, resampled
from crnscape.model.names import listing
from crnscape.network.axes import Scene, largest, leading, merit, on_page, suits_logarithm

_DECADES = 2.0  # amounts that span more get a logarithmic axis
_DEEP = 1e3  # a logarithmic axis that must also show zero is linear from this far below the scarcest state
_DWARFED = 0.4  # the share of an axis that the states and the escapes get at least
_MARGIN = 0.07
_DIRECTIONS = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1)], dtype=float)
_GAPS = (4.0, 7.0, 11.0)  # points between a mark's centre and its label
_MARK = 3.0  # points: the radius kept free round each mark


@dataclass(frozen=True)
class Scale:
    """Linear, logarithmic, or logarithmic with a linear piece up to `floor`, which lets zero be shown."""

    name: str = "linear"
    floor: float = 1.0

    @classmethod
    def suiting(cls, values: Any, decades: float = _DECADES) -> "Scale":
        finite = np.asarray(values, dtype=float)[np.isfinite(values)]
        positive = finite[finite > 0]
        if len(positive) < 2 or finite.min() < 0 or positive.max() < positive.min() * 10**decades:
            return cls()
        return cls("log" if finite.min() > 0 else "symlog", 10 ** np.floor(np.log10(positive.min())))

    @classmethod
    def of_amounts(cls, amounts: Any, wanted: str = "auto", limits: Sequence[float] | None = None) -> "Scale":
        """The `wanted` one for an axis with states at these amounts. "auto" is the one that spaces them more evenly."""
        amounts = np.asarray(amounts, dtype=float).ravel()
        if wanted == "linear" or wanted == "auto" and (limits and not limits[0] or not suits_logarithm(amounts)):
            return cls()
        lowest = limits[0] if limits else amounts[amounts > 0].min(initial=np.inf)
        name = "log" if limits or (amounts > 0).all() else "symlog"
        return cls(name, 10 ** np.floor(np.log10(lowest))) if 0 < lowest < np.inf else cls()

    def inverse(self, places: Array) -> Array:
        if self.name == "symlog":
            return SymmetricalLogTransform(10, self.floor, 1).inverted().transform(places)
        return 10**places if self.name == "log" else places

    def __call__(self, values: Array) -> Array:
        """Proportional to the distance on the page."""
        if self.name == "log":
            return np.log10(np.maximum(values, 1e-6 * self.floor))
        return SymmetricalLogTransform(10, self.floor, 1).transform(values) if self.name == "symlog" else values

    def apply(self, ax: Axes, which: str) -> None:
        options = {"linthresh": self.floor} if self.name == "symlog" else {}
        getattr(ax, f"set_{which}scale")(self.name, **options)


@dataclass(frozen=True, eq=False)
class Projection:
    """One or two linear combinations of the species. With one, the vertical axis is free for a height."""

    weights: Array  # (species, axes)
    labels: tuple[str, ...]
    scales: tuple[Scale, ...]
    note: str = ""  # says which projection this is, where it hides something
    species: tuple[str, ...] = ()  # those of the axes, unless these are sums
    limits: tuple[Sequence[float] | None, ...] = (None, None)  # of each axis, unless it is to show all that is drawn

    @classmethod
    def onto(cls, view: View, species: Sequence[str], scales: Sequence[Scale] = ()) -> "Projection":
        """Within the user's ranges. Without `scales`, they are the user's, or those that suit the states."""
        columns, frame = [view.species.index(name) for name in species], view.frame
        shown = " and ".join(species)
        note = f"Projected onto {shown}, of {len(view.species)} species." if len(species) < len(view.species) else ""
        limits = tuple(map(frame.ranges.get, species))
        if not scales:
            amounts = scene_of(view).landmarks[:, columns].T
            scales = [Scale.of_amounts(own, frame.scale, ends) for own, ends in zip(amounts, limits, strict=True)]
            if frame.scale == "log":
                scales = [s if ends else _deep(view, k) for s, ends, k in zip(scales, limits, columns, strict=True)]
        labels = tuple(style.amount_label(view.units, name) for name in species)
        return cls(np.eye(len(view.species))[:, columns], labels, tuple(scales), note, tuple(species), limits)

    @classmethod
    def choose(cls, view: View) -> "Projection":
        """The user's species, or the two that keep the points apart, or two sums if those part more points."""
        if wanted := [name for name in view.frame.axes if name in view.species]:
            return cls.onto(view, wanted)
        if not len(view.places) or view.dimension == len(view.species) <= 2:
            return cls.onto(view, view.species[:2])
        scene = scene_of(view)
        if view.dimension < 2:
            return cls.onto(view, [view.species[leading(scene.cloud, 1)[0]]])
        best, sums = cls.onto(view, [view.species[k] for k in scene.ranked_pairs()[0]]), cls._sums(view, scene.cloud)
        clashes = [merit(*(one._flat(one(q)) for q in (scene.points, scene.cloud)))[0] for one in (best, sums)]
        return sums if clashes[1] < clashes[0] / 2 and not view.frame.ranges else best

    def around_escapes(self, view: View) -> "Projection":
        """With limits on each axis on which relaxations or distant points would dwarf the states and the escapes."""
        climbs = [route.climb if len(route.q) else view.places[list(route.ends)] for route in view.routes]
        core = np.vstack([view.extremes([*view.attractors.index, *view.cycles]), *climbs])
        whole = np.vstack([core, view.q, *(one.q for group in (view.routes, view.branches) for one in group)])
        limits, flat = list(self.limits), [self._flat(self(q)) for q in (core, whole)]
        for k, scale in enumerate(self.scales if len(core) else ()):
            low, high = flat[0][:, k].min(), flat[0][:, k].max()
            if limits[k] is None and 1e-6 * abs(high) < high - low < _DWARFED * np.ptp(flat[1][:, k]):
                limits[k] = scale.inverse(np.array([low, high]) + _MARGIN * (high - low) * np.array([-1, 1])).tolist()
        return replace(self, limits=tuple(limits))

    def around_relaxations(self, view: View) -> "Projection":
        """Logarithmic on each axis on which the relaxations would dwarf the states and the escapes."""
        if view.frame.scale != "auto" or not self.species:
            return self
        cuts = zip(self.species, self.scales, self.limits, self.around_escapes(view).limits, strict=False)
        scales = (old if cut == own else _deep(view, view.species.index(name)) for name, old, own, cut in cuts)
        return replace(self, scales=tuple(scales))

    def shows(self, xy: Array) -> Mask:
        """Which points are within the limits."""
        low, high = np.transpose([ends or (-np.inf, np.inf) for ends in (*self.limits, None)[:2]])
        return np.asarray(~((xy < low) | (xy > high)).any(axis=1))

    def notes(self, view: View) -> list[str]:
        """Which projection this is, and which of the network's points it leaves out."""
        hidden = np.flatnonzero(view.in_network & ~self.shows(self(view.q))).tolist()
        deaths = {route.ends[1] for route in view.routes if route.row["extinction"]}
        names = {k: f"{k} (extinction)" if k in deaths else view.label(k) for k in hidden}
        places = [f"{names[k]} at ({', '.join(f'{v:.3g}' for v in view.q[k] @ self.weights)})" for k in hidden]
        return [self.note, f"Beyond the axes: fixed point {listing(places, 3)}." if hidden else ""]

    @classmethod
    def _sums(cls, view: View, cloud: Array) -> "Projection":
        """Unequal weights part the states that a permutation of species maps onto each other."""
        count, unit = len(view.species), largest(cloud)
        is_scaled = bool(unit.max() > 3 * unit.min())
        ramp = np.geomspace(1, 2.0 ** min(count - 1, 3), count)
        weights = np.column_stack([np.full(count, 1 / count), ramp / ramp.sum() - 1 / count])
        scaled = ", each divided by its largest amount" if is_scaled else ""
        note = (
            f"Projected onto two sums of the {count} species{scaled}. "
            f"The weights rise geometrically from 1 for {view.species[0]} to {ramp[-1]:g} for {view.species[-1]}."
        )
        labels = f"mean of the {count} species", "weighted mean − mean"
        return cls(weights / unit[:, None] if is_scaled else weights, labels, (Scale(), Scale()), note)

    @property
    def is_line(self) -> bool:
        return len(self.labels) == 1

    def __call__(self, q: Array, height: Array | float = 0.0) -> Array:
        """(points, 2), in the units of the axes."""
        xy = q @ self.weights
        return np.column_stack([xy, np.broadcast_to(height, len(q))]) if self.is_line else xy

    def apply(self, ax: Axes) -> None:
        ax.margins(_MARGIN)
        for which, label, scale, limits in zip("xy", self.labels, self.scales, self.limits, strict=False):
            scale.apply(ax, which)
            ax.set(**{f"{which}label": label} | ({f"{which}lim": tuple(limits)} if limits else {}))

    def page(self, xy: Array, extent: Array) -> Array:
        """Positions on a page that runs from 0 to 1 over those of the points `extent` that are shown."""
        shown = self.shows(extent[:, :2])
        return on_page(self._flat(xy), self._flat(extent[shown] if shown.sum() > 1 else extent))

    def _flat(self, xy: Array) -> Array:
        """Proportional to the distances on the page."""
        return np.column_stack([scale(xy[:, k]) for k, scale in enumerate([*self.scales, Scale()][:2])])


def _deep(view: View, column: int) -> Scale:
    """Logarithmic for a species, down to where a path that all but loses it would take up the page."""
    states = scene_of(view).landmarks[:, column]
    lowest = states[states > 0].min(initial=np.inf)
    if lowest == np.inf:
        return Scale()
    paths = [states, *(one.q[:, column] for group in (view.routes, view.branches, view.orbits) for one in group)]
    sinks = np.concatenate(paths).min() < lowest / _DEEP
    return Scale("symlog" if sinks else "log", 10 ** np.floor(np.log10(lowest / (_DEEP if sinks else 1))))


def scene_of(view: View) -> Scene:
    points = view.q[view.in_network] if view.in_network.any() else view.q
    paths = [route.climb for route in view.routes if len(route.q)]
    paths = paths or [branch.q for branch in view.branches if branch.outcome == "fixed_point"]
    return Scene(points, [orbit.q for orbit in view.orbits], paths)


class Labels(Artist):
    """In order of importance. One that would cover a mark or an earlier label is left out."""

    def __init__(self, ax: Axes, marks: Array, lines: Iterable[Array] = ()) -> None:
        super().__init__()
        self._ax, self._marks, self._lines = ax, marks, [line for line in lines if len(line) > 1]
        self._anchors: list[Array] = []
        self.texts: list[Text] = []
        self.set(zorder=8, in_layout=False)
        ax.add_artist(self)

    def add(self, xy: Array | Sequence[float], text: str, **look: Any) -> None:
        backing = {"boxstyle": "round,pad=0.08", "fc": "white", "ec": "none", "alpha": 0.7}
        label = Text(text=text, ha="center", va="center", bbox=backing, **{"fontsize": 7.5, **look})
        label.set(figure=self._ax.figure, transform=self._ax.transAxes)
        self._anchors.append(np.asarray(xy, dtype=float))
        self.texts.append(label)

    def draw(self, renderer: RendererBase) -> None:
        point, to_page, frame = self._ax.figure.dpi / 72, self._ax.transData.transform, self._ax.bbox
        marks = to_page(self._marks)
        ink = np.concatenate([np.empty((0, 2)), *(_dotted(to_page(line), 1.5 * point) for line in self._lines)])
        taken = np.column_stack([marks, np.full(marks.shape, _MARK * point)])  # centres and half sizes
        for anchor, text in zip(map(to_page, self._anchors), self.texts, strict=True):
            text.set_visible(True)
            half = np.array(text.get_window_extent(renderer).size) / 2 + 0.4 * point
            slant = np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True) ** 0.5
            places = np.concatenate([anchor + _DIRECTIONS * (half + gap * point / slant) for gap in _GAPS])
            near = ink[(np.abs(ink - anchor) < 2 * half + (_GAPS[-1] + 3) * point).all(axis=1)]
            crossed = (np.abs(places[:, None] - near) < half + 2 * point).all(axis=2).sum(axis=1)
            cost = crossed + np.arange(len(places)) / 6  # of places that cross as little ink, the nearer is better
            covers = (np.abs(places[:, None] - taken[:, :2]) < half + taken[:, 2:]).all(axis=2).any(axis=1)
            outside = ((places - half < frame.min) | (places + half > np.add(frame.max, 2 * point))).any(axis=1)
            gaps = np.linalg.norm((np.abs(places[:, None] - np.vstack([anchor, marks])) - half).clip(0), axis=2)
            misleads = gaps.min(axis=1) < gaps[:, 0] - 0.5 * point  # it is nearer to another mark than to its own
            cost[covers | outside | misleads] = np.inf
            text.set_visible(bool(np.isfinite(anchor).all() and np.isfinite(cost.min())))
            if text.get_visible():
                best = places[cost.argmin()]
                taken = np.vstack([taken, [*best, *half]])
                text.set_position(tuple((best - frame.min) / frame.size))
                text.draw(renderer)


def spread(heights: Array, gap: float, low: float = 0.0, high: float = 1.0) -> Array:
    """Heights for a column of labels: near those wanted, in their order, and at least `gap` apart."""
    order = np.argsort(heights, kind="stable")
    steps = gap * np.arange(len(order))
    raised = np.maximum.accumulate(heights[order] - steps)
    lowered = np.minimum.accumulate((heights[order] - steps)[::-1])[::-1]
    placed = np.empty(len(order))
    placed[order] = np.clip((raised + lowered) / 2, low, max(low, high - steps.max(initial=0.0))) + steps
    return placed


def _dotted(line: Array, step: float) -> Array:
    line = line[np.isfinite(line).all(axis=1)]
    if len(line) < 2:
        return line
    along = arc_length(line)
    return resampled(line, along, int(min(along[-1] / step, 2000)) + 2)


def arrowhead(
    ax: Axes, line: Array, page: Array, colour: object, size: float = 10, share: float = 0.535, zorder: float = 3.5
) -> None:
    """At this share of the line's length on the page. Just past the middle, it misses one that comes the other way."""
    along = arc_length(page)
    if along[-1] > 0.04:  # or the head would hide the line
        spots = share * along[-1] + np.array([0, 1e-4 * along[-1]])
        tail, head = zip(*(np.interp(spots, along, column) for column in line.T), strict=True)
        look: style.Style = {"arrowstyle": "-|>", "mutation_scale": size, "color": colour, "lw": 0, "zorder": zorder}
        ax.add_artist(FancyArrowPatch(tail, head, shrinkA=0, shrinkB=0, in_layout=False, **look))
