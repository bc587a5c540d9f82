"""The answer of a network or of a sweep in words, for the report. Each paragraph has a heading of a word or two."""

from collections.abc import Iterable, Mapping
from itertools import chain
from math import inf, isnan, log
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crnscape.diagnostics import Diagnostic
from crnscape.figures.source import doubted, most_stable, why_unranked
from crnscape.figures.view import EscapeView, Estimate, Modes, View
from crnscape.model.lattice import Lattice
from crnscape.model.names import listing
from crnscape.network.caveats import INCOMPLETE, NO_RIVAL
from crnscape.report.numbers import (
    NOTABLE_ERROR,
    counted,
    duration,
    estimated_duration,
    estimated_error,
    located,
    measured,
    relative_error,
    stated,
    sure_digits,
    unit_note,
)
from crnscape.report.summary import inventory
from crnscape.report.tables import amount, checks_note, period_spread, shown_species

Words = Iterable[str | Diagnostic]  # sentences, and the caveats of the rows that they come from
LISTED = 6  # states, events or volumes in one paragraph; the tables have the rest
UNSURE = "This rests on an escape that did not converge."


class Paragraph(NamedTuple):
    heading: str
    text: str
    caveats: list[Diagnostic]


def paragraphs(words: Mapping[str, Words]) -> list[Paragraph]:
    """Those that have any text."""
    found = []
    for heading, parts in words.items():
        parts = list(parts)
        if text := " ".join(part for part in parts if isinstance(part, str)):
            found.append(Paragraph(heading, text, [part for part in parts if isinstance(part, Diagnostic)]))
    return found


def capitalised(text: str) -> str:
    """A user's name within it keeps its case."""
    return text[:1].upper() + text[1:]


def network_answer(view: View, lattice: Lattice | None, complete: bool) -> list[Paragraph]:
    words = {
        "At finite size": _finite_size(view),
        "States": _states(view, lattice, complete),
        "Cycles": _cycles(view),
        "Most stable": _most_stable(view, lattice),
        "Lifetimes": _lifetimes(view),
        "Barriers": _barriers(view),
    }
    return paragraphs(words)


def _finite_size(view: View) -> Words:
    """The times at the first size. The table, which follows at once, has the others and those from the escapes."""
    modes = Modes(view)
    if not modes.rows:
        return
    volume = modes.rows[0]["volume"]
    count = sum(mode["volume"] == volume for mode in modes.rows)
    yield f"{_at(view, volume)} the system has {counted(count, 'long-lived mode')}."
    said = [row for row in modes.passages if row["volume"] == volume][:LISTED]
    for row in said:
        start, end = modes.called(volume, row["source"]), modes.called(volume, row["target"])
        time: str = duration(row["log_mean_time"], view.units, sure_digits(row["log_error"]), "infinite")
        if row["log_error"] > NOTABLE_ERROR:
            time += f", with an error of {relative_error(row['log_error']).removeprefix('± ')}"
        yield f"The mean time from {start} to {end} is {time}."
    if said:
        yield f"These rest on no asymptotic formula. {unit_note(view.units)}".strip()
    if len(modes.passages) > len(said):
        yield f"The table below has {len(modes.passages) - len(said)} more."
    yield from (caveat for row in said or modes.rows for caveat in row["diagnostics"])


def _states(view: View, lattice: Lattice | None, complete: bool) -> Words:
    yield f"The rate equations have {inventory(view, complete)}."
    if view.attractors.empty:
        yield "No stable state was found, so there is no barrier and no lifetime."
    for state in view.attractors.index if len(view.attractors) <= LISTED else ():
        yield f"{capitalised(view.called(state))} has {_amounts(view, lattice, state)}."
    if len(view.attractors) > 1 and "from_initial" in view.attractors:
        for state in view.attractors.index[view.attractors["from_initial"]]:
            yield f"The initial values lead to {view.called(state)}."
    if view.any_state_has(NO_RIVAL):
        yield from (NO_RIVAL().sentence, NO_RIVAL())
    if not complete:
        yield INCOMPLETE()


def _amounts(view: View, lattice: Lattice | None, state: int) -> str:
    species = shown_species(view, lattice)
    return located(list(species), [amount(view, state, names, 4) for names in species.values()], view.units)


def _cycles(view: View) -> Words:
    for number, cycle in list(view.cycles.items())[:LISTED]:
        kind = "unstable" if cycle["unstable_directions"] else "stable"
        yield f"Cycle {number} is {kind}, with a period of {duration(log(cycle['period']), view.units, 6)}."
        if cycle["period_variance"] >= 0:
            yield f"At system size V, one period varies by {100 * period_spread(cycle, 1.0):.3g}%/√V."
    clocks = view.records("clocks")[:LISTED]
    for clock in clocks:
        lost = f"loses its phase after about {stated(clock['coherent_periods'], 3)} periods"
        fate = "keeps its phase for an unknown time" if isnan(clock["coherent_periods"]) else lost
        yield f"{_at(view, clock['volume'])}, cycle {clock['id']} {fate}."
    yield from (caveat for row in (*view.cycles.values(), *clocks) for caveat in row["diagnostics"])


def _most_stable(view: View, lattice: Lattice | None) -> Words:
    states = view.attractors
    if len(states) < 2:
        return
    best = states[most_stable(states)]
    if best.empty:
        yield f"The states cannot be ranked{why_unranked(states['diagnostics'].iloc[0])}."
        return
    if len(best) > 1:
        yield f"States {listing(map(str, best.index), LISTED)} are equally the most stable, with an NEP of 0."
    else:
        state = best.index[0]
        yield f"{capitalised(view.called(state))} ({_amounts(view, lattice, state)}) is the most stable."
    others = states["nep"].drop(best.index)
    if len(others) and np.isfinite(others.min()):
        yield (
            f"The next is {view.called(others.idxmin())}, whose non-equilibrium potential (NEP) is higher by "
            f"{stated(others.min(), 4)}. At system size V, a state's share of the time goes as exp(−V·NEP)."
        )
    if len(unknown := others.index[others.isna()]):
        yield f"The NEP of state {listing(map(str, unknown), LISTED)} is unknown."
    if best["doubted"].any():
        yield UNSURE
    yield from chain(*best["diagnostics"])


def _barriers(view: View) -> Words:
    if len(view.attractors) and not view.escapes:
        yield "No way out of a stable state was found: neither a saddle nor an unstable cycle on the edge of its basin."
    classes = view.classes
    if len(classes) == 1:
        yield f"The barrier is {_barrier(view, classes[0])}."
    elif classes:
        yield f"The lowest is {_barrier(view, classes[0])}. The highest is {_barrier(view, classes[-1])}."
    if classes:
        yield "At system size V, the rate of an escape goes as exp(−V·barrier)."
    if view.rivals:
        pairs = listing(dict.fromkeys("{} → {}".format(*route.ends) for route in view.rivals), LISTED)
        yield f"There is more than one route for {pairs}."
    if closed := [route.name for route in view.routes if route.row["status"] == "infinite"]:
        yield f"The barrier is infinite for {listing(closed, LISTED)}, as no reaction leads that way."
    if unsure := sum(route.doubted for route in view.routes):
        yield f"{unsure} of the {len(view.routes)} escapes did not converge."
    said = {group[0].ends for group in classes[:1] + classes[-1:]}
    deaths = [
        e for e in view.escapes if e["extinction"] and e["action"] < inf and (e["stable"], e["saddle"]) not in said
    ]
    for row in sorted(deaths, key=lambda row: row["action"])[:LISTED]:
        where = f"{capitalised(view.called(row['stable']))} can die out at fixed point {row['saddle']}"
        yield f"{where}, over a barrier of {_height(row)}."


def _barrier(view: View, group: list[EscapeView]) -> str:
    alike = f" ({counted(len(group) - 1, 'other escape')} alike)" if len(group) > 1 else ""
    return f"{_height(group[0].row)}, from {way(view, group[0].row)}{alike}"


def _height(escape: dict[Any, Any]) -> str:
    height = measured(escape["action"], escape["action_error"], 5)
    return f"{height} (unconverged)" if escape["status"] == "unconverged" else height


def way(view: View, escape: dict[Any, Any]) -> str:
    """Such as "state 0 over saddle 1 to state 2"."""
    start = view.called(escape["stable"])
    if escape["extinction"]:
        return f"{start} to extinction at {view.called(escape['saddle'], 'fixed point')}"
    beyond = "" if pd.isna(escape["target"]) else f" to {view.called(escape['target'])}"
    return f"{start} over {view.called(escape['saddle'], 'saddle')}{beyond}"


def _lifetimes(view: View) -> Words:
    if not view.has("lifetimes"):
        if view.classes:
            yield "A state's lifetime grows as exp(V·barrier)."
        return
    lives = view.tables["lifetimes"]
    for volume, rows in list(lives.groupby("volume"))[:LISTED]:
        known = rows.dropna(subset="log_lifetime").sort_values(["log_lifetime", "id"]).to_dict("records")
        at = _at(view, volume)
        if len(known) > 1:
            yield f"{at}, {_lasts(view, known[-1])}, the longest, and {_lasts(view, known[0])}, the shortest."
        elif known:
            yield f"{at}, {_lasts(view, known[0])}."
        if len(unknown := rows["id"][rows["log_lifetime"].isna()]):
            yield f"{at}, the lifetime of state {listing(map(str, unknown), LISTED)} is unknown."
        for row in rows[np.isfinite(rows["log_survival_time"])].nlargest(1, "log_survival_time").to_dict("records"):
            yield f"From {view.called(row['id'])}, extinction takes {_about(view, row, 'log_survival_time')}."
    if lives["log_lifetime"].notna().any():
        yield "Lifetimes are mean times to leave a basin."
        yield from filter(None, [checks_note(view.records("lifetimes")), unit_note(view.units)])
    if doubted(lives).any():
        yield UNSURE
    yield from chain(*lives["diagnostics"])


def _at(view: View, volume: float) -> str:
    return f"At {view.sizes.name(volume)}"


def _lasts(view: View, row: dict[Any, Any]) -> str:
    return f"{view.called(row['id'])} lasts {_about(view, row, 'log_lifetime')}"


def _about(view: View, row: dict[Any, Any], column: str) -> str:
    time, error = estimated_duration(estimate := Estimate.of(row, column), view.units), estimated_error(estimate)
    return (f"about {time}" if time[0].isdigit() else time) + (error and f" ({error})")
