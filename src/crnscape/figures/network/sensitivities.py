"""Which parameters move a barrier most."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from crnscape.figures.canvas import style

RANKED = 10
SENSITIVITY = "d action / d ln(parameter)"


def ranked(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of the parameters that have an effect, the largest in size first."""
    rows = rows[np.isfinite(rows["log_derivative"]) & (rows["log_derivative"] != 0)]
    return rows.iloc[np.argsort(-rows["log_derivative"].abs().to_numpy(), kind="stable")]


def draw_sensitivities(ax: Axes, rows: pd.DataFrame, doubted: bool = False) -> None:
    """One escape's rows of `sensitivities`."""
    top = ranked(rows).head(RANKED)
    values, places = top["log_derivative"].to_numpy(), np.arange(len(top))
    look: style.Style = {"hatch": "////", "edgecolor": style.VERMILION, "lw": 0.6} if doubted else {}
    signs = ("raises", values >= 0, style.BLUE), ("lowers", values < 0, style.ORANGE)
    for effect, chosen, colour in signs:
        if chosen.any():
            label = f"an increase {effect} the barrier" + f", unconverged ({style.DAGGER})" * doubted
            ax.barh(places[chosen], values[chosen], 0.7, color=colour, label=label, **look)
    ax.axvline(0, color=style.INK, lw=0.6)
    ax.set_yticks(places, [style.plain(name, 22) for name in top["parameter"]])
    ax.set(ylim=(len(top) - 0.4, -0.6), xlabel=SENSITIVITY)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
