"""The phase diagram of a sweep of two parameters: its boundaries, over the most stable state and over the barriers.

The boundaries cut a fine raster into regions. Each pixel takes after the value of the sweep that is nearest without
crossing one. Where no boundaries are known, that gives a cell for each value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, to_rgb
from matplotlib.ticker import MaxNLocator
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from crnscape.arrays import Array, Indices, Mask
from crnscape.diagnostics import Kind
from crnscape.figures import style
from crnscape.figures.footnotes import excerpt
from crnscape.figures.projection import Scale
from crnscape.figures.sheet import Notes, Sheet, colour_bar, label_panels
from crnscape.figures.source import doubted, most_stable
from crnscape.figures.sweep_view import SweepView, within
from crnscape.model.names import listing
from crnscape.network.rates import NO_BARRIER

_PIXELS = 300  # along each side
_SLIVER = 150  # pixels: a region that is smaller, and holds no value, takes after its surroundings
_STATES = 3  # that get a panel
_PHASES = 12  # that get a colour
_FEWEST = 4  # values, through which contours are drawn
_DOTTED = 400  # with more values, their dots would hide the contours
_HEIGHTS = ListedColormap(colormaps["YlGnBu"](np.linspace(0.06, 0.72, 256)))  # light enough for black curves
_CURVES: dict[str, style.Style] = {
    "fold": {"label": "fold"},
    "hopf": {"label": "Hopf point", "ls": (0, (4, 1.5))},
    "branch_point": {"label": "branch point", "ls": (0, (5, 1.2, 1, 1.2))},
    "coexistence": {"label": "coexistence", "ls": (0, (1, 1.2))},
}
_POINTS = {"cusp": "o", "Bogdanov-Takens point": "s"}
_POINT: style.Style = {"ls": "", "ms": 4.5, "mfc": "white", "mec": style.INK, "mew": 0.9, "zorder": 6}


@dataclass(frozen=True, eq=False)
class Plane:
    sweep: SweepView
    cases: pd.DataFrame
    keys: Sequence[str]
    scales: Sequence[Scale]
    looks: Mapping[str, style.Style]  # of the states, by label
    note: str  # on what is held

    @cached_property
    def boundaries(self) -> pd.DataFrame:
        return self.sweep.curves("boundaries", self.cases, self.keys)

    @cached_property
    def axes(self) -> list[Array]:
        """The parameters at the pixels."""
        spaced = (np.geomspace if scale.name == "log" else np.linspace for scale in self.scales)
        return [f(self.cases[k].min(), self.cases[k].max(), _PIXELS) for f, k in zip(spaced, self.keys, strict=True)]

    def pixels(self, rows: pd.DataFrame) -> Array:
        """(rows, 2): the row and the column of the raster, with fractions."""
        along = zip(self.keys, self.axes, strict=True)
        return np.column_stack([np.interp(rows[key], axis, np.arange(_PIXELS)) for key, axis in along])[:, ::-1]

    def curves(self, kind: str = "") -> list[pd.DataFrame]:
        """Of one kind, or all."""
        every = [] if self.boundaries.empty else [rows for _, rows in self.boundaries.groupby("curve")]
        return [rows for rows in every if kind in ("", rows["kind"].iloc[0])]

    @cached_property
    def walls(self) -> Mask:
        """The pixels on the boundaries at which an attractor takes part."""
        walls = np.zeros((_PIXELS, _PIXELS), dtype=bool)
        for rows in self.curves():
            corners, matters = self.pixels(rows), rows["of_attractor"].to_numpy()
            for a, b in np.stack([corners[:-1], corners[1:]], axis=1)[matters[:-1] & matters[1:]]:
                walls[tuple(np.linspace(a, b, 2 + int(3 * np.abs(b - a).max())).round().astype(int).T)] = True
        return walls

    @cached_property
    def _steps(self) -> sparse.csr_array:
        """The distance from each open pixel to the open ones around it."""
        index, is_open, edges = np.arange(_PIXELS**2).reshape(_PIXELS, -1), ~self.walls, []
        low, high, whole = slice(None, -1), slice(1, None), slice(None)
        for a, b in ((low, whole), (high, whole)), ((whole, low), (whole, high)):
            edges.append(
                np.c_[index[a].ravel(), index[b].ravel(), index[a].ravel() * 0 + 5][(is_open[a] & is_open[b]).ravel()]
            )
        is_clear = (is_open[low, low] & is_open[low, high] & is_open[high, low] & is_open[high, high]).ravel()
        for a, b in ((low, low), (high, high)), ((low, high), (high, low)):
            edges.append(np.c_[index[a].ravel(), index[b].ravel(), index[a].ravel() * 0 + 7][is_clear])
        first, second, length = np.concatenate(edges).T
        steps = sparse.csr_array((length.astype(float), (first, second)), shape=(index.size, index.size))
        return steps + steps.T

    @cached_property
    def nearest(self) -> Indices:
        """For each pixel, the position in `cases` of its value. It is −1 in a region that holds none."""
        at = self.pixels(self.cases).round().astype(int)
        # A value right beside a boundary may have its pixel on the wrong side.
        is_clear = ~ndimage.binary_dilation(self.walls, np.ones((3, 3)))[tuple(at.T)]
        owners = np.full(_PIXELS**2 + 1, -1)
        owners[at[is_clear] @ [_PIXELS, 1]] = np.flatnonzero(is_clear)
        sources = dijkstra(self._steps, indices=np.flatnonzero(owners >= 0), min_only=True, return_predecessors=True)[2]
        found = owners[sources.clip(-1)].reshape(_PIXELS, -1)
        regions = ndimage.label(~self.walls)[0]
        is_open = ~self.walls & ((found >= 0) | (np.bincount(regions.ravel())[regions] > _SLIVER))
        return np.asarray(found[tuple(ndimage.distance_transform_edt(~is_open, return_indices=True)[1])])

    def spread(self, cases: pd.Series) -> Mask:
        """The pixels that take after these cases."""
        return np.asarray(np.append(self.cases["case"].isin(cases), False)[self.nearest])

    def rounded(self, code: Indices) -> Indices:
        """Within a region, a border between two values' pixels is known only roughly, and gets no corners."""
        if self.boundaries.empty:
            return code
        regions, width = ndimage.label(~self.walls)[0], _PIXELS / len(self.cases) ** 0.5 / 2
        code = code.copy()
        for region in (regions == k for k in np.flatnonzero(np.bincount(regions.ravel()) > _SLIVER) if k):
            if len(kinds := np.unique(code[region])) > 1:
                near = [ndimage.gaussian_filter((region & (code == kind)).astype(float), width) for kind in kinds]
                smooth = kinds[np.argmax(near, axis=0)]
                at = tuple(self.pixels(self.cases).round().astype(int).T)
                if (smooth[at] == code[at])[region[at]].all():  # every value keeps its own colour
                    code[region] = smooth[region]
        return code


def draw_phases(ax: Axes, plane: Plane) -> None:
    """In the colour of the most stable state, which is pale where it has no rival."""
    states = within(plane.sweep.states, plane.cases)
    best = states[most_stable(states)].groupby("case")["label"].agg(lambda labels: tuple(sorted(set(labels))))
    counts = plane.cases.set_index("case")["attractors"]
    phases = [(best.get(case, ()), count) for case, count in counts.items()]
    ranked = pd.Series(phases).value_counts().index.tolist()
    shown = sorted(ranked[:_PHASES])
    looks = [_phase_look(plane, *phase) for phase in shown]
    looks += [(style.GREY, "others"), ("white", "holds no value of the sweep")]
    code = np.array([*(shown.index(phase) if phase in shown else len(shown) for phase in phases), len(shown) + 1])
    raster = plane.rounded(code[plane.nearest])
    for index in np.unique(raster):
        colour, label = looks[index]
        ax.contourf(*plane.axes, raster == index, [0.45, 2], colors=[colour])
        style.key(ax, label, {"ls": "", "marker": "s", "ms": 8, "mfc": colour, "mec": style.GREY, "mew": 0.4})
    _finish(ax, plane, states, "most stable state")


def _phase_look(plane: Plane, labels: tuple[str, ...], count: int) -> tuple[str | tuple[float, ...], str]:
    if not labels:
        return (style.PALE, "the most stable is not known") if count else ("#F2F2F2", "no stable state")
    colour = np.mean([to_rgb(plane.looks[label]["color"]) for label in labels], axis=0)
    white = 0.75 * 0.5 ** (count - 1)
    names = listing(dict.fromkeys(plane.looks[label]["label"].strip() for label in labels), 3)
    words = "alone" if count == 1 else f"tie, of {count} stable" if len(labels) > 1 else f"of {count} stable"
    return tuple((colour + white * (1 - colour)).tolist()), style.listed(f"{names}, {words}")


def _interpolated(at: Array, values: Array, where: Mask) -> Array:
    """By a thin-plate spline, at the pixels `where`. It is NaN there if too few values are known."""
    from scipy.interpolate import RBFInterpolator  # slow to import

    if len(at) < _FEWEST or np.linalg.matrix_rank(at - at[0], 1e-6) < 2:
        return np.full(where.sum(), np.nan)
    return np.asarray(RBFInterpolator(at, values, None if len(at) < 600 else 40, smoothing=1e-3)(np.argwhere(where)))


def _border(plane: Plane, kind: str, one: Mask, other: Mask) -> Array:
    """(points, 2): the points of the curves of this kind that lie between two sets of pixels, some pixels apart."""
    points = np.concatenate([np.zeros((0, 2)), *map(plane.pixels, plane.curves(kind))])
    points = points[np.unique((points / 4).round(), axis=0, return_index=True)[1]]
    is_between = ndimage.binary_dilation(one, iterations=2) & ndimage.binary_dilation(other, iterations=2)
    return np.asarray(points[is_between[tuple(points.round().astype(int).T)]])


def barrier_field(plane: Plane, label: str) -> Array:
    """The least action out of a state, at the pixels. It is NaN where there is none, or too few values have one.

    Each saddle's action is smooth, and vanishes as the 3/2 power of the distance to the fold at which the saddle meets
    the state. So its 2/3 power is interpolated, with zeros along that fold.
    """
    sweep, field = plane.sweep, np.full((_PIXELS, _PIXELS), np.inf)
    states, escapes = (within(table[table["label"] == label], plane.cases) for table in (sweep.states, sweep.escapes))
    lacks_state = ~plane.spread(states["case"]) & (plane.nearest >= 0)
    by_saddle = escapes[~np.isinf(escapes["action"])].groupby("saddle_branch", dropna=False)
    for saddle, rows in by_saddle:
        where = plane.spread(rows["case"])
        neither = lacks_state & ~plane.spread(sweep.places["case"][sweep.places["branch"] == saddle])
        known = rows[rows["action"].notna() & ~rows["doubted"]].sort_values("action").drop_duplicates("case")
        zeros = [_border(plane, kind, where, neither) for kind in ("fold", "hopf")]
        # At a branch point the saddle may go on, and is known to take part only if it is the state's one.
        zeros.append(_border(plane, "branch_point", where, lacks_state if len(by_saddle) == 1 else neither))
        at = np.concatenate([plane.pixels(known), *(zeros if len(known) > 1 else ())])
        roots = np.append(known["action"] ** (2 / 3), np.zeros(len(at) - len(known)))
        field[where] = np.minimum(field[where], _interpolated(at, roots, where).clip(0) ** 1.5)
    return np.where(np.isinf(field), np.nan, field)


def _lifetime_field(plane: Plane, rows: pd.DataFrame) -> Array:
    """The logarithm of one state's lifetime, as V·barrier and a smooth rest."""
    known = rows[np.isfinite(rows["log_lifetime"] + rows["barrier"]) & ~rows["doubted"]].drop_duplicates("case")
    volume = rows["volume"].median()
    field = volume * barrier_field(plane, rows["label"].iloc[0])
    field[field < NO_BARRIER] = np.nan
    rest = (known["log_lifetime"] - volume * known["barrier"]).to_numpy()
    field[np.isfinite(field)] += _interpolated(plane.pixels(known), rest, np.isfinite(field))
    return field


def _levels(values: Array, from_zero: bool) -> Array:
    """Barriers span decades, and get the round numbers of the highest two."""
    if not from_zero or values.max() <= 0:
        return np.asarray(MaxNLocator(12).tick_values(values.min(), values.max() + 1e-9))
    steps = np.outer(10.0 ** (np.floor(np.log10(values.max())) + np.arange(-2, 2)), [1, 1.5, 2, 3, 5, 7]).ravel()
    return np.append(0, steps[: steps.searchsorted(values.max()) + 1][-12:])


def _finish(ax: Axes, plane: Plane, rows: pd.DataFrame, title: str) -> None:
    """The boundaries, and a mark on each of the `rows` that did not converge."""
    for curve in plane.curves():
        look: style.Style = {"color": style.INK, "lw": 1.1, "zorder": 4} | _CURVES.get(curve["kind"].iloc[0], {})
        xy, matters = curve[list(plane.keys)].to_numpy(), curve["of_attractor"].to_numpy()
        if matters.any():
            ax.plot(*np.where(matters[:, None], xy, np.nan).T, **look)
        if not matters.all():
            label = f"{look['label']} of unstable states"
            ax.plot(*xy.T, **style.varied(look, color=style.GREY, lw=0.5, zorder=3, label=label))
        for event, at in curve[curve["event"].fillna("") != ""].groupby("event"):
            ax.plot(*at[list(plane.keys)].to_numpy().T, marker=_POINTS.get(str(event), "^"), label=event, **_POINT)
        for kind, label in (Kind.FAILURE, style.DOUBT_LABEL), (Kind.DOUBT, "could not be followed further"):
            if (is_marked := doubted(curve, kind) & ~doubted(curve, Kind(kind - 1))).any():
                ax.plot(
                    *xy[is_marked].T,
                    label=label,
                    **style.varied(style.DOUBTED, marker="x" if kind == Kind.FAILURE else "+"),
                )
    if len(unsure := within(plane.cases, rows[rows["doubted"]])):
        ax.plot(*unsure[list(plane.keys)].to_numpy().T, label=style.DOUBT_LABEL, clip_on=False, **style.DOUBTED)
    if len(plane.cases) <= _DOTTED:
        dots: style.Style = {"ls": "", "marker": ".", "ms": 2, "mew": 0, "color": style.INK, "clip_on": False}
        ax.plot(*plane.cases[list(plane.keys)].to_numpy().T, label="values of the sweep", **dots)
    for which, scale in zip("xy", plane.scales, strict=True):
        scale.apply(ax, which)
    ax.set(xlim=plane.axes[0][[0, -1]], ylim=plane.axes[1][[0, -1]])
    ax.set_title(title)
    ax.spines[:].set_visible(True)


def phases_page(plane: Plane, column: str, sheet: Sheet) -> Notes:
    """`column` is "barrier" or "log_lifetime". It gets a panel for each of the states that have it at most values."""
    sweep = plane.sweep
    rows, quantity = within(sweep.states, plane.cases), "barrier"
    if column != "barrier":
        rows = (
            within(sweep.lifetimes, plane.cases)
            .drop(columns="barrier", errors="ignore")
            .merge(rows[["case", "id", "barrier"]])
        )
        quantity = f"{style.lifetime_label(sweep.units)} at {style.plain(sweep.size)}"
    finite = rows[np.isfinite(rows[column])]
    counts = finite["label"].value_counts()
    labels = [label for label in plane.looks if label in counts.index[:_STATES]]
    shape = (2, 2) if len(labels) == _STATES else (1, 1 + len(labels))
    sheet.set_size_inches((style.WIDE, 6.2) if shape[0] > 1 else (style.WIDE, 3.3) if labels else (5.0, 4.0))
    first, *others = axes = list(sheet.subplots(*shape, squeeze=False, sharex=True, sharey=True).flat)
    draw_phases(first, plane)
    fields = [
        barrier_field(plane, label) if column == "barrier" else _lifetime_field(plane, rows[rows["label"] == label])
        for label in labels
    ]
    if labels:
        values = np.concatenate([finite[column][finite["label"].isin(labels)], *(f[np.isfinite(f)] for f in fields)])
        levels = _levels(values, from_zero=column == "barrier")
        colours = ScalarMappable(BoundaryNorm(levels, _HEIGHTS.N), _HEIGHTS)
        colour_bar(others[-1], colours, quantity, ticks=levels[::2], format="%g").minorticks_off()
    for ax, label, field in zip(others, labels, fields, strict=True):
        own = finite[finite["label"] == label]
        if np.isfinite(field).any():
            ax.contourf(*plane.axes, field, levels, cmap=colours.cmap, norm=colours.norm)
        if len(own := own[np.isnan(field[tuple(plane.pixels(own).round().astype(int).T)])]):
            ax.scatter(
                *own[list(plane.keys)].to_numpy().T,
                30,
                colours.to_rgba(own[column]),
                ec=style.INK,
                lw=0.4,
                zorder=5,
                clip_on=False,
            )
        _finish(ax, plane, rows[rows["label"] == label], f"out of {style.plain(label, 24)}")
    label_panels(axes, *(style.plain(key.removeprefix("param_")) for key in plane.keys))
    return [
        plane.note,
        "Contours are interpolated between the values." if any(np.isfinite(each).any() for each in fields) else "",
        f"No lifetime is given where V·barrier is below {NO_BARRIER:g}." if column != "barrier" else "",
        "No boundary was traced, so each value has a cell." if plane.boundaries.empty else "",
        excerpt(len(labels), len(counts), "states"),
    ]
