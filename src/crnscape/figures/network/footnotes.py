"""What a figure of a network does not show, or shows with a doubt, in sentences for its footnote."""

from collections.abc import Sequence

from crnscape.figures.canvas import style
from crnscape.figures.canvas.sheet import Notes
from crnscape.figures.views.network import View
from crnscape.figures.views.paths import Route
from crnscape.model.names import listing
from crnscape.network.caveats import CONDITIONAL, TRY_FINITE_SIZE

_CAVEATS = 5  # in one footnote


def pathless(view: View) -> Notes:
    """The escapes that no figure can show."""
    notes = []
    for status, words in (("infinite", "Impossible, as no reaction leads out"), ("failed", "No path was found")):
        if routes := [route for route in view.routes if route.row["status"] == status]:
            notes.append(f"{words}: {_some(routes)}.")
    return notes


def limits(view: View) -> Notes:
    """What a figure of the whole network does not show."""
    notes = pathless(view)
    if routes := [route for route in view.routes if route.row["mirror_images"]]:
        notes.append(f"One of several mirror images is shown for {_some(routes)}.")
    if view.attractors["caveat"].str.contains(CONDITIONAL).any():
        notes.append("The NEP of the stable states is conditional on survival.")
    if len(unknown := view.attractors["caveat"][view.attractors["nep"].isna()]):
        reason = unknown.iloc[0].partition("; ")[0]
        notes.append(f"The NEP of state {listing(map(str, unknown.index), 4)} is unknown{reason and ': '}{reason}.")
    if view.attractors["doubted"].any():
        notes.append(f"{style.DAGGER} The NEP of the stable states {style.DOUBT_LABEL}.")
    return notes


def _some(routes: Sequence[Route]) -> str:
    return listing((route.name for route in routes), 4)


def caveats_by_volume(view: View, *tables: str) -> Notes:
    """Each different caveat of these tables once, with the volumes at which it applies unless those are all."""
    found: dict[str, set[float]] = {}
    every: set[float] = set()
    for table in filter(view.has, tables):
        for volume, caveat in view.tables[table][["volume", "caveat"]].drop_duplicates().itertuples(index=False):
            every.add(volume)
            for part in set(caveat.split("; ")) - {"", TRY_FINITE_SIZE}:
                found.setdefault(part, set()).add(volume)
    notes = []
    for part in sorted(found)[:_CAVEATS]:
        at = f" at V = {listing(map(view.size, sorted(found[part])), 4)}" * (found[part] != every)
        notes.append(f"Caveat{at}: {part}.")
    return [*notes, f"The tables have {len(found) - _CAVEATS} more." * (len(found) > _CAVEATS)]
