"""One look for every figure: the palette, the marks and the type."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib.rcsetup
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from crnscape.figures.views import standing
from crnscape.figures.views.species import with_unit
from crnscape.model.units import Units

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE, SKY, YELLOW = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#F0E442"
VERMILION = "#D55E00"  # kept for what did not converge
INK, GREY, PALE = "#1A1A1A", "#7F7F7F", "#D9D9D9"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, SKY, INK)
NEP_COLOURS = ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 0.92, 256)))  # its yellow fades on white
BACKDROP_COLOURS = ListedColormap(matplotlib.colormaps["Blues_r"](np.linspace(0.45, 1, 256)))

WIDE = 7.0  # inches: two columns of a journal
SIZE = 5.0, 3.6  # inches, unless a page asks for another
CROWD = 60  # with more paths or points, lines are thin and have no arrowheads, and only stable states are numbered

Style = dict[str, Any]
STABLE: Style = {"ls": "", "marker": "o", "ms": 6.5, "mfc": INK, "mec": "white", "mew": 0.6, "zorder": 6}
SADDLE: Style = {"ls": "", "marker": "D", "ms": 4.8, "mfc": "white", "mec": INK, "mew": 0.9, "zorder": 5}
UNSTABLE: Style = {"ls": "", "marker": "^", "ms": 5.5, "mfc": "white", "mec": GREY, "mew": 0.8, "zorder": 1.8}
NONHYPERBOLIC: Style = {"ls": "", "marker": "*", "ms": 9, "mfc": PURPLE, "mec": INK, "mew": 0.5, "zorder": 5}
ESCAPE: Style = {"color": BLUE, "lw": 1.6, "zorder": 3}
RELAXATION: Style = {"color": GREY, "lw": 0.8, "zorder": 2}
STABLE_CYCLE: Style = {"color": INK, "lw": 1.5, "zorder": 4.5}
UNSTABLE_CYCLE: Style = {"color": INK, "lw": 1.0, "ls": (0, (4, 2)), "zorder": 4.5}
UNCONVERGED: Style = {"color": VERMILION, "lw": 1.4, "ls": (0, (3, 1.5)), "zorder": 4}
FAILED: Style = {"color": VERMILION, "lw": 1.2, "ls": (0, (1, 1.5)), "zorder": 4}
DOUBTED: Style = {"ls": "", "marker": "x", "ms": 5, "mec": VERMILION, "mew": 1.2, "zorder": 7}
SIMULATED: Style = {"ls": "", "marker": "o", "ms": 2.8, "color": ORANGE, "elinewidth": 0.8, "zorder": 4}
DAGGER = standing.DAGGER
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


def applied(families: Sequence[str]) -> AbstractContextManager[None]:
    """Within this, new figures have the project's style. Afterwards matplotlib's settings are as they were."""
    return matplotlib.style.context(["default", _RC, {"font.family": list(families)}])


def plain(text: object, longest: int = 40) -> str:
    """A user's words as a label: on one line, shortened in the middle, and never read as mathtext."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    if len(line) > longest:
        line = f"{line[: longest // 2]}…{line[len(line) - (longest - 1) // 2 :]}"
    return line.replace("$", r"\$")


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
