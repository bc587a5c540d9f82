"""What a figure of a network does not show, or shows with a doubt, in sentences for its footnote."""

from collections.abc import Sequence

import pandas as pd

from crnscape.figures.canvas import style
from crnscape.figures.canvas.sheet import Notes
from crnscape.figures.views.network import View
from crnscape.figures.views.paths import Route
from crnscape.figures.views.standing import separated
from crnscape.model.names import listing
from crnscape.network.caveats import CONDITIONAL, ELSEWHERE, INCOMPLETE, TRY_FINITE_SIZE, UNLISTED

_CAVEATS = 5  # in one footnote


def pathless(view: View) -> Notes:
    """The escapes that no figure can show."""
    return [*_of_status(view, "infinite", "Impossible, as no reaction leads out"), *failed(view)]


def failed(view: View) -> Notes:
    return _of_status(view, "failed", "No path was found")


def limits(view: View) -> Notes:
    """What a figure of the whole network does not show."""
    notes = pathless(view)
    if routes := [route for route in view.routes if route.row["mirror_images"]]:
        notes.append(f"One of several mirror images is shown for {_some(routes)}.")
    if view.having(CONDITIONAL):
        notes.append("The NEP of the stable states is conditional on survival.")
    if len(unknown := view.attractors["caveat"][view.attractors["nep"].isna()]):
        reason = unknown.iloc[0].partition("; ")[0]
        notes.append(f"The NEP of state {listing(map(str, unknown.index), 4)} is unknown{reason and ': '}{reason}.")
    if view.attractors["doubted"].any():
        notes.append(f"{style.DAGGER} The NEP of the stable states {style.DOUBT_LABEL}.")
    return notes


def unlisted(view: View) -> Notes:
    """Why the states that are drawn may not be all."""
    reasons = [caveat for caveat in (UNLISTED, ELSEWHERE, INCOMPLETE) if view.having(caveat)]
    return ["No stable state was found." * view.attractors.empty, *(f"{reason.capitalize()}." for reason in reasons)]


def caveats_by_volume(view: View, *tables: pd.DataFrame) -> Notes:
    """Each different caveat of these rows once, with the sizes at which it applies unless those are all."""
    volumes: dict[str, set[float]] = {}
    every: set[float] = set()
    for table in tables:
        for volume, caveat in table[["volume", "caveat"]].drop_duplicates().itertuples(index=False):
            every.add(volume)
            for part in separated([caveat]):
                volumes.setdefault(part, set()).add(volume)
    parts = [part for part in separated(volumes) if part != TRY_FINITE_SIZE]
    together: dict[str, list[str]] = {}
    for part in parts[:_CAVEATS]:
        at = f" at {listing(map(view.sizes.name, sorted(volumes[part])), 4)}" * (volumes[part] != every)
        together.setdefault(at, []).append(part)
    notes = [f"Caveat{'s' * (len(said) > 1)}{at}: {'; '.join(said)}." for at, said in sorted(together.items())]
    return [*notes, f"The tables have {len(parts) - _CAVEATS} more." * (len(parts) > _CAVEATS)]


def _of_status(view: View, status: str, words: str) -> Notes:
    routes = [route for route in view.routes if route.row["status"] == status]
    return [f"{words}: {_some(routes)}."] if routes else []


def _some(routes: Sequence[Route]) -> str:
    return listing((route.name for route in routes), 4)
