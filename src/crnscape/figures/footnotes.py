"""What a figure of a network does not show, or shows with a doubt, in sentences for its footnote."""

from collections.abc import Sequence
from math import inf

import pandas as pd

from crnscape.diagnostics import Diagnostic, Kind, caveat_text, gravest_first
from crnscape.figures import style
from crnscape.figures.sheet import Notes
from crnscape.figures.source import DAGGER, why_unranked
from crnscape.figures.view import EscapeView, View
from crnscape.model.names import listing
from crnscape.network.caveats import ELSEWHERE, INCOMPLETE, LOSSES, UNLISTED

_CAVEATS = 5  # in one footnote


def excerpt(shown: int, total: int, what: str) -> str:
    """Says so if a figure has room for only some things."""
    return f"Shown are {shown} of the {total} {what}." if shown < total else ""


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
    if view.any_state_has(*LOSSES):
        notes.append("The NEP of the stable states is conditional on survival.")
    if len(unknown := view.attractors["diagnostics"][view.attractors["nep"].isna()]):
        states = listing(map(str, unknown.index), 4)
        notes.append(f"The NEP of state {states} is unknown{why_unranked(unknown.iloc[0])}.")
    if view.attractors["doubted"].any():
        notes.append(f"{DAGGER} The NEP of the stable states {style.DOUBT_LABEL}.")
    return notes


def unlisted(view: View) -> Notes:
    """Why the states that are drawn may not be all."""
    words = {code: code().sentence for code in (UNLISTED, ELSEWHERE, INCOMPLETE)}
    words |= {INCOMPLETE: "The cycles come from a search, which may miss one."} if view.period else {}
    reasons = [sentence for code, sentence in words.items() if view.any_state_has(code)]
    return ["No stable state was found.", *reasons] if view.attractors.empty else reasons


def caveats_by_volume(view: View, *tables: pd.DataFrame) -> Notes:
    """Each caveat of these rows once, the gravest first, with the sizes at which it applies unless those are all."""
    rows = dict.fromkeys(
        row for table in tables for row in zip(table["volume"].fillna(inf), table["diagnostics"], strict=True)
    )
    every = {volume for volume, _ in rows}
    caveats = gravest_first(each for _, found in rows for each in found if each.kind is not Kind.ADVICE)
    together: dict[str, list[Diagnostic]] = {}
    for caveat in caveats[:_CAVEATS]:
        heading = "Note" if caveat.kind is Kind.DESCRIPTION else "Caveat"
        if (volumes := {volume for volume, found in rows if caveat in found}) != every:
            heading += f" at {listing(map(view.sizes.name, sorted(volumes)), 4)}"
        together.setdefault(heading, []).append(caveat)
    notes = [f"{heading}: {caveat_text(said)}." for heading, said in together.items()]
    return [*notes, f"The tables have {len(caveats) - _CAVEATS} more."] if len(caveats) > _CAVEATS else notes


def _of_status(view: View, status: str, words: str) -> Notes:
    routes = [route for route in view.routes if route.row["status"] == status]
    return [f"{words}: {_some(routes)}."] if routes else []


def _some(routes: Sequence[EscapeView]) -> str:
    return listing((route.name for route in routes), 4)
