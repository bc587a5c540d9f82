"""One look for every figure: the palette, the marks, the fonts and the labels of ticks."""

import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache
from math import floor, log10
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.rcsetup
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.font_manager import FontEntry, fontManager
from matplotlib.ticker import LogFormatter, ScalarFormatter

from crnscape.figures.source import DAGGER
from crnscape.figures.view import with_unit
from crnscape.files import atomic, digest
from crnscape.model.units import Units

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, SKY, YELLOW = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#F0E442"
VERMILION = "#D55E00"  # kept for what did not converge
INK, GREY, PALE = "#1A1A1A", "#7F7F7F", "#D9D9D9"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, SKY, INK)
NEP_COLOURS = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.92, 256)))  # its yellow fades on white
BACKDROP_COLOURS = ListedColormap(matplotlib.colormaps["Blues_r"](np.linspace(0.45, 1, 256)))
LANDSCAPE_COLOURS = ListedColormap(matplotlib.colormaps["YlOrBr_r"](np.linspace(0.2, 0.97, 256)))  # under blue escapes

WIDE = 7.0  # inches: two columns of a journal
SIZE = 5.0, 3.6  # inches, unless a page asks for another
CROWD = 60  # with more paths or points, lines are thin and have no arrowheads, and only stable states are numbered

Style = dict[str, Any]
STABLE: Style = {"ls": "", "marker": "o", "ms": 6.5, "mfc": INK, "mec": "white", "mew": 0.6, "zorder": 6}
SADDLE: Style = {"ls": "", "marker": "D", "ms": 4.8, "mfc": "white", "mec": INK, "mew": 0.9, "zorder": 5}
UNSTABLE: Style = {"ls": "", "marker": "^", "ms": 5.5, "mfc": "white", "mec": GREY, "mew": 0.8, "zorder": 1.8}
NONHYPERBOLIC: Style = {"ls": "", "marker": "*", "ms": 9, "mfc": PURPLE, "mec": INK, "mew": 0.5, "zorder": 5}
ESCAPE: Style = {"color": BLUE, "lw": 1.6, "zorder": 3}
RIVAL: Style = {"color": ORANGE, "lw": 0.9, "zorder": 2.5}
RELAXATION: Style = {"color": GREY, "lw": 0.8, "zorder": 2}
STABLE_CYCLE: Style = {"color": INK, "lw": 1.5, "zorder": 4.5}
UNSTABLE_CYCLE: Style = {"color": INK, "lw": 1.0, "ls": (0, (4, 2)), "zorder": 4.5}
UNCONVERGED: Style = {"color": VERMILION, "lw": 1.4, "ls": (0, (3, 1.5)), "zorder": 4}
FAILED: Style = {"color": VERMILION, "lw": 1.2, "ls": (0, (1, 1.5)), "zorder": 4}
DOUBTED: Style = {"ls": "", "marker": "x", "ms": 5, "mec": VERMILION, "mew": 1.2, "zorder": 7}
SIMULATED: Style = {"ls": "", "marker": "o", "ms": 2.8, "color": ORANGE, "elinewidth": 0.8, "zorder": 4}
DOUBT_LABEL = "depends on an unconverged or failed escape"

_RC = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # a fixed place spares measuring the whole axes at every drawing
    "axes.labelsize": 8.5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=SERIES),
    "axes.formatter.limits": (-4, 5),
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

_OWN = "DejaVu Sans"  # matplotlib's, which has no East Asian scripts
_EAST_ASIAN = ("Noto Sans CJK JP", "Arial Unicode MS", "WenQuanYi Zen Hei", "Droid Sans Fallback")
_EXCERPT = "DejaVu Sans, excerpt"
_WEIGHTS = {"DejaVuSans": 400, "DejaVuSans-Bold": 700}
_COMMON = "".join(map(chr, [*range(0x20, 0x7F), *range(0xA0, 0x100), *range(0x391, 0x3CA)])) + "⁰⁴⁵⁶⁷⁸⁹⁻−–→†…“”∅∞≈"

_RAISED = str.maketrans("0123456789-−", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁻", "+")
_WRITTEN_OUT = 3  # numbers from 10⁻² to below 10³ need no exponent


def applied(families: Sequence[str]) -> AbstractContextManager[None]:
    """Within this, new figures have the project's style. Afterwards matplotlib's settings are as they were."""
    return matplotlib.style.context(["default", _RC, {"font.family": list(families)}])


def plain(text: object, longest: int = 40) -> str:
    """A user's words as a label: on one line, shortened in the middle, and never read as mathtext."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    if len(line) > longest:
        line = f"{line[: longest // 2]}…{line[len(line) - (longest - 1) // 2 :]}"
    return line.replace("$", r"\$")


def qualified(label: str, doubted: bool) -> str:
    """A label that says so if what it names did not converge."""
    return f"{label}, unconverged ({DAGGER})" if doubted else label


def listed(label: str) -> str:
    """A label that begins with a user's name. A legend would leave out one that begins with an underscore."""
    return f" {label}"


def amount_label(units: Units, species: str, longest: int = 40) -> str:
    """A species' name for an axis, with its unit if that is known."""
    return with_unit(plain(species, longest), plain(units.of(species)))


def lifetime_label(units: Units) -> str:
    return f"ln(lifetime / {plain(units.time)})" if units.time else "ln(lifetime)"


def varied(look: Style, **changes: Any) -> Style:
    return look | changes


def series(index: int) -> Style:
    """Colour and marker for one of several like things. The two cycle out of step, so that 30 can be told apart."""
    return {"color": SERIES[index % len(SERIES)], "marker": "os^vP"[index % 5]}


def key(ax: Axes, label: str, style: Style) -> None:
    """An entry for the legend, where what it stands for has no simple artist of its own."""
    ax.plot([], [], label=label, **style)


def families() -> list[str]:
    """Each letter is taken from the first of these that has it."""
    installed = {font.name for font in fontManager.ttflist}
    return [_OWN, *(name for name in _EAST_ASIAN if name in installed)]


@cache
def quick_families() -> list[str]:
    """The same letters, with the common ones in a small font of their own.

    A PDF file embeds only the letters that it uses. To cut them out of the whole font takes as long as to draw the
    figure twice, and out of an excerpt almost no time. The excerpt is made once, in matplotlib's cache.
    """
    try:
        entries = [
            FontEntry(str(_excerpt(stem)), name=_EXCERPT, weight=weight, size="scalable")
            for stem, weight in _WEIGHTS.items()
        ]
    except OSError:  # no room for it, or a matplotlib that was packaged without its fonts
        return families()
    fontManager.ttflist.extend(entries)
    return [_EXCERPT, *families()]


def _excerpt(stem: str) -> Path:
    from fontTools import subset

    path = Path(matplotlib.get_cachedir()) / "crnscape" / f"{stem}-{digest(matplotlib.__version__, _COMMON)}.ttf"
    if not path.exists():
        # Kerning stays, in its older and smaller table.
        options = subset.Options(legacy_kern=True, glyph_names=True, notdef_outline=True, name_IDs=["*"])
        options.drop_tables += ["GPOS", "GSUB", "GDEF", "MATH", "FFTM"]
        cutter = subset.Subsetter(options)
        cutter.populate(text=_COMMON)
        with subset.load_font(Path(matplotlib.get_data_path()) / "fonts" / "ttf" / f"{stem}.ttf", options) as font:
            cutter.subset(font)
            with atomic(path) as draft:
                subset.save_font(font, draft, options)
    return path


def power_of_ten(exponent: float) -> str:
    return "10" + f"{exponent + 0.0:.0f}".translate(_RAISED)


class _Logarithmic(LogFormatter):
    """Labels the ticks that matplotlib would."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if x == 0:
            return "0"
        if not super().__call__(x, pos):
            return ""
        exponent = floor(log10(abs(x)) + 1e-9)
        if abs(exponent) < _WRITTEN_OUT:
            return self.fix_minus(f"{x:g}")
        factor = f"{abs(x) / 10.0**exponent:g}"
        size = power_of_ten(exponent) if factor == "1" else f"{factor}×{power_of_ten(exponent)}"
        return f"−{size}" if x < 0 else size


class _Linear(ScalarFormatter):
    def get_offset(self) -> str:
        """The common factor, such as ×10⁶ in place of 1e6."""
        return re.sub(r"^1e([−\d]+)", lambda power: "×10" + power[1].translate(_RAISED), super().get_offset())


def plain_ticks(ax: Axes) -> None:
    """Replaces the formatters that matplotlib chose, and keeps any other.

    Matplotlib sets exponents with its parser of TeX, which would take a quarter of the time of all the drawing.
    """
    if ax.get_title("left"):  # a common factor would lie under it, and goes above the tick labels
        ax.yaxis.get_offset_text().set_horizontalalignment("right")
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_formatter(), LogFormatter):
            axis.set_major_formatter(_Logarithmic())
        elif type(axis.get_major_formatter()) is ScalarFormatter:
            axis.set_major_formatter(_Linear(useOffset=False, useMathText=False))
        if isinstance(axis.get_minor_formatter(), LogFormatter):
            axis.set_minor_formatter(_Logarithmic())
