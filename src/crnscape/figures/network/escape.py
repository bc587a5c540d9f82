"""One escape by itself, with no network around it."""

import numpy as np
import pandas as pd

from crnscape.escapes.result import Escape
from crnscape.figures.canvas import style
from crnscape.figures.canvas.labels import Labels
from crnscape.figures.canvas.projection import Projection
from crnscape.figures.canvas.sheet import Notes, Sheet
from crnscape.figures.network.paths import draw_escapes
from crnscape.figures.views.network import View
from crnscape.figures.views.species import largest
from crnscape.model.model import Model

_FLAT = 1e-6  # a path whose second extent is less than this share of its first lies on a line


def escape_page(model: Model, escape: Escape, sheet: Sheet) -> Notes:
    view = _network_of_one(model, escape)
    projection = Projection.choose(view)
    sheet.set_size_inches(5.0, 3.2 if projection.is_line else 4.3)
    projection.apply(ax := sheet.subplots())
    lines = draw_escapes(ax, view, projection, coloured=not projection.is_line)
    if projection.is_line:
        ax.set_ylabel("NEP above the start")
    ends = projection(view.q, escape.nep[[0, -1]])
    ax.plot(*ends[0], label="start", **style.STABLE)
    ax.plot(*ends[1], label="extinction" if escape.extinction else "end", **style.SADDLE)
    Labels(ax, ends, lines).add(ends[1], f"action {escape.action:.5g}")
    return [projection.note, f"The escape is {escape.status}: {escape.caveat}." * bool(escape.caveat)]


def _network_of_one(model: Model, escape: Escape) -> View:
    """The tables of a network whose only points are the two ends."""
    amounts = pd.DataFrame(escape.q, columns=[f"q_{name}" for name in model.species])
    extents = np.linalg.svd((escape.q - escape.q[0]) / largest(escape.q), compute_uv=False)
    ends = {"stable": 0, "saddle": 1}
    tables = {
        "fixed_points": amounts.iloc[[0, -1]].assign(id=[0, 1], kind=["stable", "saddle"]),
        "eigenvalues": pd.DataFrame({"id": [0] * max(int((extents > _FLAT * extents[0]).sum()), 1)}),  # the dimension
        "relaxations": pd.DataFrame(columns=["saddle", "target"]),
        "attractors": pd.DataFrame({"id": [0], "nep": 0.0, "caveat": ""}),
        "escapes": pd.DataFrame([ends | {"action": escape.action, "status": str(escape.status)}]),
        "paths": amounts.assign(kind="escape", side=np.nan, nep=escape.nep, **ends),
    }
    return View(tables, model.units)
