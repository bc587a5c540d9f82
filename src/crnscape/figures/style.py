"""One look for every figure: the palette, the marks, and the page that is saved as PNG and PDF."""

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.rcsetup
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from crnscape.files import atomic

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, SKY, YELLOW = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#F0E442"
VERMILION = "#D55E00"  # kept for what did not converge
INK, GREY, PALE = "#1A1A1A", "#7F7F7F", "#D9D9D9"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, SKY, INK)
NEP_COLOURS = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.92, 256)))  # its yellow fades on white
BACKDROP_COLOURS = ListedColormap(matplotlib.colormaps["Blues_r"](np.linspace(0.45, 1, 256)))

WIDE = 7.0  # inches: two columns of a journal
DPI = 300

Style = dict[str, Any]
STABLE: Style = {"ls": "", "marker": "o", "ms": 6.5, "mfc": INK, "mec": "white", "mew": 0.6, "zorder": 6}
SADDLE: Style = {"ls": "", "marker": "D", "ms": 4.8, "mfc": "white", "mec": INK, "mew": 0.9, "zorder": 5}
UNSTABLE: Style = {"ls": "", "marker": "^", "ms": 5.5, "mfc": "white", "mec": GREY, "mew": 0.8, "zorder": 1.8}
NONHYPERBOLIC: Style = {"ls": "", "marker": "*", "ms": 9, "mfc": PURPLE, "mec": INK, "mew": 0.5, "zorder": 5}
ESCAPE: Style = {"color": BLUE, "lw": 1.6, "zorder": 3}
RELAXATION: Style = {"color": GREY, "lw": 0.8, "zorder": 2}
UNCONVERGED: Style = {"color": VERMILION, "lw": 1.4, "ls": (0, (3, 1.5)), "zorder": 4}
FAILED: Style = {"color": VERMILION, "lw": 1.2, "ls": (0, (1, 1.5)), "zorder": 4}
DOUBTED: Style = {"ls": "", "marker": "x", "ms": 5, "mec": VERMILION, "mew": 1.2, "zorder": 7}
SIMULATED: Style = {"ls": "", "marker": "o", "ms": 2.8, "color": ORANGE, "elinewidth": 0.8, "zorder": 4}
DAGGER = "†"  # after the name of whatever did not converge, or depends on something that did not
DOUBT_LABEL = "depends on an unconverged or failed escape"

_FALLBACK_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "WenQuanYi Zen Hei", "Droid Sans Fallback")
_RC = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.labelsize": 8.5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=SERIES),
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.use_mathtext": True,
    "axes.formatter.min_exponent": 3,
    "xtick.labelsize": 7.5,
    "ytick.labelsize": 7.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.fontsize": 7.5,
    "legend.columnspacing": 1.4,
    "legend.handletextpad": 0.5,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@contextmanager
def drawing(stem: Path, width: float = WIDE, height: float = 3.5) -> Iterator[Figure]:
    """A figure in this style, whatever the user's matplotlibrc says. On leaving, it is saved as PNG and PDF."""
    with matplotlib.style.context(["default", _RC, {"font.family": _fonts()}]):
        figure = Figure((width, height), dpi=DPI, layout="constrained")
        FigureCanvasAgg(figure)
        yield figure
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine("none")  # or each format would pay for the layout again, and differ a little
        for suffix, metadata in ((".png", {}), (".pdf", {"CreationDate": None})):
            with atomic(stem.with_name(stem.name + suffix)) as draft:
                figure.savefig(draft, metadata=metadata)


def _fonts() -> list[str]:
    """Matplotlib's own font, which has no East Asian scripts, and then any installed one that does."""
    installed = {font.name for font in fontManager.ttflist}
    return ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]


def plain(text: object, longest: int = 40) -> str:
    """A user's words as a label: on one line, shortened in the middle, and never read as mathtext."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    if len(line) > longest:
        line = f"{line[: longest // 2]}…{line[len(line) - (longest - 1) // 2 :]}"
    return line.replace("$", r"\$")


def varied(look: Style, **changes: Any) -> Style:
    return look | changes


def series(index: int) -> Style:
    """Colour and marker for one of several like things. The two cycle out of step, so that 30 can be told apart."""
    return {"color": SERIES[index % len(SERIES)], "marker": "os^vP"[index % 5]}


def key(ax: Axes, label: str, style: Style) -> None:
    """An entry for the legend, where what it stands for has no simple artist of its own."""
    ax.plot([], [], label=label, **style)


def legend(figure: Figure, axes: Iterable[Axes] | None = None) -> None:
    """Each label once, above the panels, where it can hide nothing."""
    entries: dict[str, Any] = {}
    for ax in axes or figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= {label: handle for label, handle in zip(labels, handles, strict=True) if label not in entries}
    for columns in range(len(entries), 0, -1):
        box = figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns)
        if columns == 1 or box.get_window_extent().width < 0.97 * figure.bbox.width:
            return
        box.remove()


def footnote(figure: Figure, sentences: Sequence[str]) -> None:
    """What a reader must know even if the figure travels without its caption."""
    if text := " ".join(filter(None, sentences)):
        lines = textwrap.fill(text, int(figure.get_figwidth() * 19), break_long_words=False)
        figure.supxlabel(lines, x=0.01, ha="left", fontsize=6.5, color="#444444", parse_math=False)


def panels(figure: Figure, count: int, columns: int = 3, **shared: Any) -> list[Axes]:
    """A grid with this many panels, and the figure's height to suit."""
    columns = 2 if count == 4 and columns == 3 else min(count, columns)
    rows = -(-count // columns)
    figure.set_size_inches(min(WIDE, 1.9 + 2.6 * columns), 0.9 + rows * (2.3 if rows == 1 else 1.8))
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for index in range(count, len(grid)):
        grid[index].remove()
        grid[index - columns].tick_params(labelbottom=True)
    return grid[:count]


def label_panels(axes: Sequence[Axes], x: str, y: str) -> None:
    """Name the axes along the bottom and the left of a grid."""
    for index, ax in enumerate(axes):
        place = ax.get_subplotspec()
        assert place is not None
        ax.set_xlabel(x if index + place.get_gridspec().ncols >= len(axes) else "")
        ax.set_ylabel(y if place.is_first_col() else "")
